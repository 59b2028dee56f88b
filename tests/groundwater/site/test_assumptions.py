"""A site assumes nothing that its tables may say, and counts their limits as data."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from tests.groundwater.site.made import HEADS, POINTS, at_the_mean, site
from tests.tables.settling import csv, offered
from torchsmc import InputError
from torchsmc.examples.unit_square import from_file

FOOT, COUNT = 0.3048, len(HEADS)
RANDOM = np.random.default_rng(1)
WELLS = {"well": [f"W{n}" for n in range(COUNT)], "x (m)": POINTS[:, 0], "y (m)": POINTS[:, 1]}
GROUND = (HEADS + RANDOM.uniform(0.4, 9, COUNT)).round(2)


def each(*cells):
    return list(np.resize(np.array(cells, object), COUNT))


def instead(column, **cells):
    """The `column` with other cells in some rows, which are named as `_3`."""
    return [cells.get(f"_{row}", cell) for row, cell in enumerate(column)]


@pytest.fixture
def heads(tmp_path):
    def load(columns, keys="", above=""):
        (tmp_path / "heads.csv").write_text(above + csv(WELLS | columns), encoding="utf-8")
        start = 'units.length = "m"\ndomain.cells = [4, 4]\n[heads]\nfile = "heads.csv"\n'
        return site(tmp_path, start + keys)

    return load


ORDINARY = {
    "": range(COUNT),
    "owner": each("M. Field", "Ft Worth Water", "county"),
    "remarks": each("", "20 m from the road", "", "pump removed", "a few feet off the track"),
    "permit": RANDOM.integers(10_000, 99_999, COUNT),
    "visits": each(1, 2, 1, 12, 3, 4),
    "zone": each(1, 2, 5),
    "Z": GROUND,
    "to water": (GROUND - HEADS).round(2),
    "drilled": each("1987-05-02", "2003-11-30", "1964-01-15"),
    "year built": each(1987, 2003, 1964),
    "TD": RANDOM.uniform(8, 120, COUNT).round(1),
    "diameter": each(0.05, 0.1, 0.15),
    "bore (mm)": each(50, 100, 150),
    "stickup": RANDOM.uniform(0.3, 0.9, COUNT).round(2),
    "warmth": RANDOM.uniform(8, 14, COUNT).round(1),
    "nitrate (mg/L)": each("<0.5", 0.7, 3.1, 0.2),
    "location accuracy (m)": each(30, 280, 15),
    "method": each("M", "T", "A"),
    "season": each("wet", "dry"),
    "aquifer": each("chalk", "gravel"),
    "type": each("artesian", "water table"),
}


def test_an_ordinary_table_runs_whatever_else_it_holds(heads):
    problem = heads({"head": HEADS} | ORDINARY, above="Survey of the valley, 40 km north\n")
    assert problem.data[0].values.tolist() == HEADS.tolist() and problem.data[0].censored is None
    assert "Not used: '', 'owner', 'remarks'" in problem.notes[0]
    assert any("'head'" in note and "is in metres" in note for note in problem.notes)


@pytest.mark.parametrize(
    ("title", "cells", "key", "noise"),
    [
        ("give or take", each(0.02, 1.5), "noise", [0.02, 1.5]),
        ("Genauigkeit", each("±0.05", "±0.5"), "noise", [0.05, 0.5]),
        ("tol_cm", each(2, 50), "noise", [0.02, 0.5]),
        ("u", np.geomspace(0.011, 0.83, COUNT).round(3), "noise", [0.011, 0.015]),
        ("std", each(0.05), "noise", [0.05, 0.05]),
        ("weight", each(1, 0.5), "weight", [1, 2]),
        ("poids", each(50, 2), "weight", [0.02, 0.5]),
    ],
)
def test_a_column_that_could_be_the_errors_stops_the_run(heads, title, cells, key, noise):
    columns = {"head (m)": HEADS, title: cells}
    use, ignore = offered(lambda: heads(columns), repr(title))
    assert (use, ignore) == (f'{key} = "{title}"', f'ignore = ["{title}"]')
    assert heads(columns, use).data[0].noise.fixed[:2] == pytest.approx(noise)
    assert heads(columns, ignore).data[0].noise.fixed is None
    assert heads(columns, "noise = 0.1").data[0].noise.fixed[0] == 0.1


IN_FEET = HEADS / FOOT
MIXED = np.where(np.arange(COUNT) % 2, HEADS, IN_FEET)


@pytest.mark.parametrize(
    "columns",
    [
        {"head": IN_FEET, "Einheit": each("ft")},
        {"head": MIXED, "u": each("feet", "m AHD"), "Z": GROUND},
        {"head": IN_FEET, "TD": GROUND, "TD unit": each("m"), "head unit": each("ft")},
        {"head in feet above datum": IN_FEET},
        {"head (ft; measured)": IN_FEET},
        {"head": IN_FEET, "parameter": each("62611")},
        {"ground": GROUND / FOOT, "DTW": GROUND / FOOT - IN_FEET, "uom": each("ft")},
    ],
)
def test_an_unmistakable_unit_is_used(heads, columns):
    problem = heads(columns)
    assert problem.data[0].values == pytest.approx(HEADS)
    assert any("feet" in note and "converted to metres" in note for note in problem.notes)


@pytest.mark.parametrize(
    ("columns", "above", "named"),
    [
        ({"head": IN_FEET}, "# All levels are in feet.\n", "row 1"),
        ({"head": IN_FEET, "what": each("Level of water; feet")}, "", "'what'"),
        ({"head": IN_FEET, "TD": GROUND, "u": each("ft")}, "", "'u'"),
        ({"head": IN_FEET, "by": each("FT")}, "", "'by'"),
        ({"head": IN_FEET, "TD (ft)": GROUND}, "", "'TD (ft)'"),
        ({"head (m)": IN_FEET, "u": each("ft")}, "", "'u'"),
    ],
)
def test_a_unit_that_may_be_meant_stops_the_run(heads, columns, above, named):
    use, otherwise = offered(lambda: heads(columns, "", above), named)
    assert heads(columns, use, above).data[0].values == pytest.approx(HEADS)
    assert heads(columns, otherwise, above).data[0].values == pytest.approx(IN_FEET)


def test_a_column_of_units_can_show_that_rows_are_no_heads(heads):
    with pytest.raises(InputError, match="is a depth to water"):
        heads({"value": GROUND - HEADS, "code": each("72019")})
    columns = {"value": HEADS, "u": each("m", "m", "kPa")}
    with pytest.raises(InputError, match=r'kPa is not the same kind.*only = \{ u = "m" \}'):
        heads(columns)
    assert len(heads(columns, 'only = { u = "m" }').data[0].values) == 11


@pytest.mark.parametrize(
    ("columns", "limit", "side"),
    [
        ({"head": instead(HEADS, _2="<101.5")}, 101.5, -1),
        ({"head (ft)": instead(IN_FEET, _2="> 30 m")}, 30, 1),
        ({"head": instead(HEADS, _2=101.5), "q": instead(each(""), _2="<")}, 101.5, -1),
        ({"head": instead(HEADS, _2=101.5), "q": instead(each(""), _2="Well dry")}, 101.5, -1),
        ({"head": instead(HEADS, _2="Flowing"), "ground": GROUND}, GROUND[2], 1),
        ({"head": instead(HEADS, _2="dry"), "screen bottom": each(96.5)}, 96.5, -1),
        (
            {"head": instead(HEADS, _2=-9999), "q": instead(each("ok"), _2="dry - silted up")}
            | {"ground": GROUND, "bottom": each(14)},
            GROUND[2] - 14,
            -1,
        ),
        ({"ground": GROUND, "DTW": instead(GROUND - HEADS, _2=">5")}, GROUND[2] - 5, -1),
        ({"ground": GROUND, "DTW": instead(GROUND - HEADS, _2="artesian")}, GROUND[2], 1),
    ],
)
def test_a_limit_is_a_datum(heads, columns, limit, side):
    problem = heads(columns, "noise = 0.5")
    (data,), values = problem.data, at_the_mean(problem)
    assert data.values == pytest.approx(instead(HEADS, _2=limit))
    assert data.censored.tolist() == instead([0] * COUNT, _2=side)
    margins = (problem.likelihood.predict(values)[0].numpy() - data.values) / 0.5
    logs = instead(
        stats.norm.logpdf(margins) - np.log(0.5), _2=stats.norm.logcdf(side * margins[2])
    )
    assert float(problem.likelihood(values)) == pytest.approx(sum(logs))


@pytest.mark.parametrize(
    ("columns", "quoted"),
    [
        ({"head": instead(HEADS, _2="Dry")}, "'Dry'"),
        ({"head": instead(HEADS, _2="dry"), "bottom": each(14)}, "'dry'"),
        ({"head": instead(HEADS, _2=""), "q": instead(each(""), _2="it seemed dry")}, "seemed dry"),
    ],
)
def test_a_word_without_a_limit_is_quoted(heads, columns, quoted):
    problem = heads(columns)
    assert problem.data[0].values.tolist() == np.delete(HEADS, 2).tolist()
    assert "left out 1 row (row 4)" in problem.warnings[0] and quoted in problem.warnings[0]


def test_dry_in_a_full_column_may_be_the_weather(heads):
    columns = {"head": HEADS, "sky": each("rain", "dry")}
    use, ignore = offered(lambda: heads(columns), "'sky'")
    assert heads(columns, use).data[0].censored.tolist() == each(0, -1)
    assert heads(columns, ignore).data[0].censored is None


def test_a_limit_among_a_wells_readings_gives_their_likeliest_mean(heads):
    shifts = [0.3, -0.2, 0.1]
    columns = {title: [*cells] * 3 for title, cells in WELLS.items()}
    columns["head"] = [head + shift for shift in shifts for head in HEADS]
    columns["head"][COUNT] = f"<{HEADS[0] - 0.2}"
    columns["head"][1::COUNT] = [f"<{HEADS[1] + shift}" for shift in shifts]
    (data,) = heads(columns).data
    spread = data.noise.scatter[0] * 3**0.5

    def misfit(mean):
        exact = stats.norm.logpdf([0.3, 0.1], mean, spread).sum()
        return -exact - stats.norm.logcdf(-0.2, mean, spread)

    assert data.values[0] - HEADS[0] == pytest.approx(optimize.minimize_scalar(misfit).x, abs=1e-4)
    assert data.censored.tolist() == instead([0] * COUNT, _1=-1)


def test_limits_of_transmissivities_are_logarithms(heads, tmp_path):
    table = {"x": POINTS[:3, 0], "y": POINTS[:3, 1], "T": [90, "<1e-2", ">5"]}
    (tmp_path / "t.csv").write_text(csv(table | {"units": ["m2/d", "m2/d", "m2/h"]}))
    data = heads({"head": HEADS}, '[transmissivities]\nfile = "t.csv"').data[1]
    assert np.exp(data.values) == pytest.approx([90, 0.01, 120])
    assert data.censored.tolist() == [0, -1, 1]


@pytest.fixture
def pumping(tmp_path):
    def load(tests, drawdowns, keys='tests = "tests.csv"'):
        wells = "name,x (m),y (m)\nP,0,0\nA,20,0\nB,0,45\nC,-90,0\n"
        for name, text in {"wells": wells, "tests": tests, "drawdowns": drawdowns}.items():
            (tmp_path / f"{name}.csv").write_text(text)
        start = 'units = { length = "m", time = "d" }\n'
        start += '[pumping_tests]\nwells = "wells.csv"\nfile = "drawdowns.csv"\n'
        return site(tmp_path, start + keys)

    return load


def test_the_units_and_limits_of_pumping_tests(pumping):
    steady = "test,well,drawdown,u\nT,A,80,cm\nT,B,0.5,m\nT,C,<1,ft\n"
    problem = pumping("name,well,rate,u\nT,P,5,L/s\n", steady)
    assert problem.data[0].values == pytest.approx([0.8, 0.5, FOOT])
    assert problem.data[0].censored.tolist() == [0, 0, -1]
    assert problem.model.records.pumping.schedules.of[0].rates == pytest.approx([432])
    noted = "Rates in litres per second\nname,well,rate\nT,P,5\n"
    curve = "test,well,time,u,drawdown (m)\nT,A,1,min,<0.01\nT,A,30,min,0.4\nT,A,2,h,0.6\n"
    use, _ = offered(lambda: pumping(noted, curve), "row 1")
    assert use == 'tests = { file = "tests.csv", unit = "litres per second" }'
    problem = pumping(noted, curve, use)
    assert problem.model.records.pumping.asked.times == pytest.approx([1 / 48, 1 / 12])
    assert "left out 1 row (row 2) marked '<0.01'" in problem.warnings[0]


def test_a_pumping_tests_times_and_stop_under_any_title(pumping):
    rows = zip((1, 3, 10, 30, 70, 200), (0.2, 0.4, 0.6, 0.8, 0.2, 0.05), strict=True)
    curve = "test,well,since,drawdown (m)\n" + "".join(f"T,A,{t},{s}\n" for t, s in rows)
    tests, keys = "name,well,rate (L/s),ran (h)\nT,P,5,1\n", 'tests = "tests.csv"\n'
    time, _ = offered(lambda: pumping(tests, curve), "'since'")
    duration, ignore = offered(lambda: pumping(tests, curve, keys + time), "'ran (h)'")
    problem = pumping(tests, curve, f"{keys}{time}\n{duration}")
    assert problem.model.records.pumping.schedules.of[0].times == pytest.approx([0, 1 / 24])
    assert "recovers" in " ".join(pumping(tests, curve, f"{time}\n{ignore}").warnings)


def test_a_joined_tables_columns_count_too(tmp_path):
    (tmp_path / "wells.csv").write_text(csv(WELLS | {"tol": each(0.02, 1), "base": each(96.5)}))
    (tmp_path / "h.csv").write_text(csv({"well": WELLS["well"], "head": instead(HEADS, _2="dry")}))
    keys = 'domain.cells = [4, 4]\n[heads]\nfile = "h.csv"\njoin = "wells.csv"\n'
    use, ignore = offered(lambda: site(tmp_path, keys), "'tol'")
    assert site(tmp_path, keys + use).data[0].noise.fixed[:2].tolist() == [0.02, 1]
    assert site(tmp_path, keys + ignore).data[0].values[2] == 96.5


def test_limits_in_a_table_of_observations(tmp_path):
    (tmp_path / "w.csv").write_text("x,y,value\n0.3,0.4,0.06\n0.6,0.5,<0.07\n0.2,0.2,dry\n")
    problem = from_file(tmp_path / "w.csv", 0.01, cells=6)
    values = at_the_mean(problem)
    first, second = problem.likelihood.predict(values)[0].tolist()
    expected = stats.norm.logpdf(0.06, first, 0.01) + stats.norm.logcdf(0.07, second, 0.01)
    torch.testing.assert_close(float(problem.likelihood(values)), float(expected))
    assert "'dry'" in problem.warnings[0]
