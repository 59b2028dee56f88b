"""Tables that say the same thing in other words give the same problem; others are named."""

import json

import numpy as np
import openpyxl
import pytest
import torch

import torchsmc
from tests.helpers import command
from torchsmc import InputError, load_problem
from torchsmc.analysis import residuals
from torchsmc.tables.unit_names import in_si, parse_unit

RANDOM = np.random.default_rng(5)
X, Y = 640_000 + np.linspace(90, 2900, 12), 4_400_000 + RANDOM.uniform(100, 1400, 12).round()
EXACT = 120 - (X - 640_000) / 300 + 3e-4 / 160 * (X - 640_000) * (643_000 - X) / 2
HEAD, GROUND = (EXACT + RANDOM.normal(0, 0.04, 12)).round(3), RANDOM.uniform(125, 135, 12).round(2)
NAMES = [f"MW-{number}" for number in range(12)]
WELLS = {"well": NAMES, "x (m)": X, "y (m)": Y}
PHYSICS = """recharge = {recharge}
domain = {{ x = [{0}, {1}], y = [{2}, {3}], cells = [10, 4] }}
boundary = {{ west.head = {west}, east.head = {east}, north.flux = 0, south.flux = {flux} }}
wells = [{{ x = {0}, y = {2}, rate = {rate} }}, {{ x = {well}, y = {3}, rate = {rate} }}]
{more}
[heads]
file = "heads.csv"
"""


def write(path, columns):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    path.write_text("\n".join(",".join(map(str, row)) for row in rows), encoding="utf-8")


def toml(heads="", per=1, **changed):
    numbers = {"recharge": 3e-4, "west": 120, "east": 110, "flux": 1e-3, "rate": -2, "more": ""}
    corners = np.array([640_000, 643_000, 4_400_000, 4_401_500]) / per
    return PHYSICS.format(*corners, well=641_000 / per, **numbers | changed) + heads


def site(folder, columns=None, text=None, **others):
    for name, table in {"heads": columns or {**WELLS, "head (m)": HEAD}, **others}.items():
        write(folder / f"{name}.csv", table)
    (folder / "site.toml").write_text(text or toml(), encoding="utf-8")
    return load_problem(folder / "site.toml")


def misfits(problem):
    """Of a few fields, in units of the noise."""
    generator = torch.Generator().manual_seed(0)
    values = problem.prior(torch.randn(3, problem.prior.dim, generator=generator).double())
    predictions = problem.likelihood.predict(values)
    return (predictions - problem.likelihood.data) / problem.likelihood.noise_levels(
        values, predictions
    )


def same(one, other):
    torch.testing.assert_close(misfits(one), misfits(other), rtol=1e-4, atol=1e-2)


FEET = 1 / 0.3048
SAME = {
    "km": ({"well": NAMES, "x_km": X / 1e3, "y_km": Y / 1e3, "head (m)": HEAD}, toml(per=1e3)),
    "one axis in km": ({"well": NAMES, "E (m)": X, "N (km)": Y / 1e3, "GWL (m asl)": HEAD}, toml()),
    "feet": ({**WELLS, "head (ft NAVD88)": HEAD * FEET}, toml(west=120 * FEET, east='"110 m"')),
    "feet, but [units]": ({**WELLS, "head_ft": HEAD * FEET}, toml(more='units.length = "m"')),
    "numbers with units": (None, toml(recharge='"109.575 mm/yr"', rate='"-83.3333 L/h"')),
    "depth and ground": ({**WELLS, "TOC (m)": GROUND, "DTW (ft)": (GROUND - HEAD) * FEET}, toml()),
    "depth beside elevation": (
        {**WELLS, "water level (m btoc)": GROUND - HEAD, "water level (m AHD)": HEAD},
        toml(),
    ),
    "named": ({**WELLS, "a": GROUND, "b": GROUND - HEAD}, toml('depth = "b"\nground = "a"')),
    "side by side": (
        {**WELLS, "": [""] * 12, "Well ID": NAMES[::-1], "head (m)": HEAD[::-1]},
        toml(),
    ),
    "one month": (
        {
            **{title: [*column, *column] for title, column in WELLS.items()},
            "date": ["25/10/2006"] * 12 + ["2007-04-01"] * 12,
            "head (m)": [*HEAD, *HEAD + 3],
        },
        toml('date = "2006-10"'),
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_site_in_other_words(name, tmp_path):
    clean, other = site(tmp_path), site(tmp_path, *SAME[name])
    order = [other.scene.names.index(well) for well in clean.scene.names]
    torch.testing.assert_close(misfits(other)[:, order], misfits(clean), rtol=1e-4, atol=1e-2)
    assert not other.warnings and any(note.startswith("Read ") for note in other.notes)


def test_an_unknown_recharge_is_reported_in_one_unit(tmp_path):
    text = {"recharge": "{ mean = 3e-4, std = 1e-4 }", "more": 'prior.mean = "160 m2/d"'}
    metres = site(tmp_path, text=toml(**text))
    same(metres, site(tmp_path, SAME["km"][0], toml(per=1e3, **text)))
    assert float(metres.prior.parts["u"].mean) == pytest.approx(np.log(160))


def test_two_files_are_joined_by_name(tmp_path):
    register = {title: [*column[::-1]] for title, column in WELLS.items()}
    readings = {"Well": [name.lower() for name in [*NAMES, "X9"]], "head (m)": [*HEAD, 99]}
    joined = site(tmp_path, readings, toml('join = "register.csv"'), register=register)
    same(joined, site(tmp_path))
    assert "left out: x9" in joined.warnings[0]


@pytest.mark.parametrize(
    ("title", "values", "key"),
    [
        ("log10 T (m2/d)", np.log10([150, 170]), ""),
        ("lnT", np.log([150, 170]), ""),
        ("T (ft2/d)", np.array([150, 170]) * FEET**2, '[units]\nlength = "m"'),
        ("Transmissivity [m²/s]", np.array([150, 170]) / 86400, '[units]\ntime = "d"'),
    ],
)
def test_transmissivities_in_any_form(title, values, key, tmp_path):
    text = toml(f'[transmissivities]\nfile = "t.csv"\n{key}')
    problem = site(tmp_path, text=text, t={"x": X[:2], "y": Y[:2], title: values})
    assert problem.likelihood.data[12:].exp().tolist() == pytest.approx([150, 170])


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("gpd/ft", 1.4374e-7),
        ("sq ft/day", 1.07526e-6),
        ("m3 h-1", 1 / 3600),
        ("ML/d", 1000 / 86400),
        ("mAOD", 1),
        ("m a.s.l.", 1),
        ("US survey feet", 1200 / 3937),
        ("in per year", 8.0488e-10),
        ("UTM 32N", None),
        ("m**9**9**9", None),
    ],
)
def test_units_as_people_write_them(text, size):
    unit = parse_unit(text)
    assert (unit and in_si(unit)) == (size and pytest.approx(size, rel=1e-4))


def test_the_sheet_whose_titles_fit_is_taken_and_a_tie_is_refused(tmp_path):
    book = openpyxl.Workbook()
    sheets = {
        "Register": {**WELLS, "elevation of casing": GROUND},
        "Spring": {**WELLS, "head (m)": HEAD},
        "Tests": {**WELLS, "T (m2/d)": GROUND},
        "Autumn": {**WELLS, "head (m)": HEAD - 1},
    }
    for name, columns in sheets.items():
        sheet = book.create_sheet(name)
        for row in [list(columns), *zip(*columns.values(), strict=True)]:
            sheet.append(row)
    book.save(tmp_path / "all.xlsx")
    text = '[transmissivities]\nfile = "all.xlsx"\n[heads]\nfile = "all.xlsx"\n'
    with pytest.raises(InputError, match="'Spring' and 'Autumn' each have"):
        site(tmp_path, text=text)
    problem = site(tmp_path, text=text + 'sheet = "autumn"')
    assert problem.likelihood.data.tolist() == pytest.approx([*HEAD - 1, *np.log(GROUND)])


def changed(column, row, value):
    return [value if index == row else old for index, old in enumerate(column)]


BARE = '[heads]\nfile = "heads.csv"\n'
CLEAN = {**WELLS, "head (m)": HEAD}


@pytest.mark.parametrize(
    ("columns", "text", "cause"),
    [
        ({**WELLS, "Depth to GW": GROUND - HEAD}, BARE, "is a depth to water"),
        ({**WELLS, "SWL (mbgl)": GROUND - HEAD}, BARE, "is a depth to water"),
        ({**WELLS, "ground elevation": GROUND}, BARE, "no column 'value'"),
        ({**WELLS, "head (m/d)": HEAD}, toml(recharge='"1 mm/d"'), "'m/d' does not fit"),
        (CLEAN, toml(recharge='"3 m3/d"'), "in recharge, the unit 'm3/d' does not fit"),
        (CLEAN, toml(rate='"3 buckets"'), "'buckets' is not a unit"),
        ({**CLEAN, "kf": GROUND}, BARE + '[transmissivities]\nfile = "heads.csv"', "thickness"),
        (
            {**CLEAN, "log T": HEAD / 50},
            BARE + '[transmissivities]\nfile = "heads.csv"',
            "which log",
        ),
        (CLEAN, BARE + "[prior]\nmean = 300", "write 5.7"),
        (CLEAN, BARE + "[prior]\nstd = 150", "far beyond"),
        ({**CLEAN, "x (m)": changed(X, 3, 64090)}, BARE, "MW-3.*x seems to have lost a digit"),
        ({**CLEAN, "x (m)": changed(X, 3, 0), "y (m)": changed(Y, 3, 0)}, BARE, "MW-3.*0 and 0"),
        (
            {**CLEAN, "x (m)": changed(X, 3, Y[3]), "y (m)": changed(Y, 3, X[3])},
            toml(),
            "MW-3.*swapped",
        ),
        ({**CLEAN, "date": ["03/04/2006"] * 12}, BARE + 'date = "2006-04"', "day or the month"),
        (
            {**CLEAN, "date": ["3 Apr 2006"] * 12},
            BARE + 'date = ["2007", "2009"]',
            "no reading from",
        ),
        (CLEAN, BARE + "a" + ".a" * 20_000 + " = 1", "dotted parts"),
        (CLEAN, "recharge = " + "9" * 5000, "not valid TOML"),
        (CLEAN, "recharge = " + "9" * 400 + "\n" + BARE, "too large"),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(columns, text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        site(tmp_path, columns, text)


@pytest.mark.parametrize(
    ("columns", "text", "doubt"),
    [
        ({**CLEAN, "wt": [25] * 12}, toml('noise = "wt"'), 'weight = "wt"'),
        (CLEAN, toml("noise = 50"), "more than the heads span"),
        (CLEAN, toml(more="prior.mean = 25"), "no aquifer"),
        (CLEAN, toml(more="prior.length = 1.2"), "another unit"),
        ({**WELLS, "head": GROUND - HEAD}, toml(), "Are they depths"),
        ({**WELLS, "ground": GROUND, "level": GROUND - HEAD}, BARE, "If it is a depth"),
        ({"x": X / 1e4, "y": Y / 1e5, "head": HEAD}, BARE, "look like degrees"),
    ],
)
def test_what_is_unlikely_is_a_warning(columns, text, doubt, tmp_path):
    assert any(doubt in warning for warning in site(tmp_path, columns, text).warnings)


def test_weights_are_inverse_noises(tmp_path):
    weighted = site(tmp_path, {**CLEAN, "w": [25] * 12}, toml('weight = "w"'))
    same(weighted, site(tmp_path, text=toml('noise = "4 cm"')))


def sampled(problem):
    return torchsmc.sample(problem.prior, problem.likelihood, particles=400, seed=0)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Even the best samples")
def test_outliers_that_hide_each_other_are_named_and_robust_noise_ignores_them(tmp_path):
    typed = {**WELLS, "head (m)": HEAD + 10 * np.isin(range(12), (4, 5))}
    assert "MW-4 reads" in (said := site(tmp_path, typed).warnings[0]) and "MW-5 reads" in said
    problem = site(tmp_path, typed, toml("robust = true"))
    posterior = sampled(problem)
    assert np.abs(posterior.predictions.mean(0).numpy() - EXACT).max() < 0.25
    assert posterior.mean["noise"] < sampled(site(tmp_path, typed, toml())).mean["noise"] / 10
    assert residuals.data_fits(problem, posterior)[0].flagged.nonzero()[0].tolist() == [4, 5]


def test_robust_noise_is_students(tmp_path):
    problem = site(tmp_path, text=toml("robust = true\nnoise = 0.3"))
    values = problem.prior.sample(3, torch.Generator().manual_seed(0))
    student = torch.distributions.StudentT(
        torch.tensor(2.0).double(), problem.likelihood.predict(values), 0.3
    )
    torch.testing.assert_close(
        problem.likelihood(values), student.log_prob(problem.likelihood.data).sum(1)
    )


def test_repeated_readings_share_their_wells_error(tmp_path):
    many = {title: np.tile(column, 30) for title, column in CLEAN.items()}
    many["head (m)"] += 0.005 * np.repeat([-1, 1] * 15, 12)
    repeated = site(tmp_path, many)
    assert any("360 in 12 wells" in note for note in repeated.notes)
    torch.testing.assert_close(misfits(repeated), misfits(site(tmp_path)), rtol=1e-2, atol=1e-2)


def test_a_source_in_the_wrong_unit_does_not_fit_and_says_so(tmp_path):
    problem = site(tmp_path, text=toml(recharge=0.3, more="prior = { mean = 5, std = 0.3 }"))
    said = residuals.misfit_warnings(problem, residuals.data_fits(problem, sampled(problem)))
    assert any("does not fit" in text and "units of recharge" in text for text in said)


@pytest.mark.long
def test_a_finished_run_says_what_has_changed(tmp_path):
    new = {"name": ["A"], "x": [641_000], "y": [4_400_500]}
    text, out = toml('[predict]\nfile = "new.csv"'), tmp_path / "out"
    arguments = ["--problem", tmp_path / "site.toml", "--particles", 60, "--resume", "--out", out]
    site(tmp_path, text=text, new=new)
    assert command(*arguments).exit_code == 0 and "finished already" in command(*arguments).stdout
    site(tmp_path, text=text, new={**new, "x": [642_000]})
    assert "the table to predict changed" in command(*arguments).stdout
    assert "642000" in (out / "predictions.csv").read_text()
    site(tmp_path, {title: column[:-1] for title, column in CLEAN.items()}, text, new=new)
    assert "number of data was 12 and is now 11" in command(*arguments).stderr
    summary = json.loads((out / "summary.json").read_text())
    for key in [key for key in summary["settings"]["request"] if " " in key or key == "inputs"]:
        del summary["settings"]["request"][key]  # As the first release wrote it.
    (out / "summary.json").write_text(json.dumps(summary))
    site(tmp_path, text=text, new={**new, "x": [641_500]})
    assert command(*arguments).exit_code == 0 and "641500" in (out / "predictions.csv").read_text()
