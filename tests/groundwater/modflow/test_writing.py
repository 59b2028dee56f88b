"""A sample's files give what the model gives with those inputs typed in, as MODFLOW runs both."""

import re

import numpy as np
import pytest
import torch

from tests.groundwater.modflow.made import needs_modflow
from tests.groundwater.modflow.test_files import HEADS, PLAIN, modflows, typed
from tests.groundwater.modflow.test_reading import problem
from tests.helpers import long
from torchsmc import InputError
from torchsmc.groundwater.modflow import writing_check
from torchsmc.groundwater.modflow.files import blocks

pytestmark = needs_modflow
#: The factors of the three periods, for a parameter that varies in time.
IN_TIME = (2.0, 0.5, 1.5)


def block(name, *lines):
    return "\n".join([f"BEGIN {name}", *lines, f"END {name.split()[0]}", ""])


def periods(*bodies):
    return "".join(block(f"PERIOD {n}", b) for n, b in enumerate(bodies, 1) if b is not None)


def listed(kind, *bodies, options=""):
    text = block("OPTIONS", options) + block("DIMENSIONS", "MAXBOUND 3") + periods(*bodies)
    return [(f"m.{kind}", None, text)]


def rain(*bodies, options=""):
    return [("m.rch", None, block("OPTIONS", "READASARRAYS", options) + periods(*bodies))]


def series(method, times, **values):
    head = block("ATTRIBUTES", f"NAMES {' '.join(values)}", f"METHOD {method}")
    rows = (" ".join(map(str, row)) for row in zip(times, *values.values(), strict=True))
    return [("m.ts", None, head + block("TIMESERIES", *rows))]


def arrays(name, factor, method="LINEAR"):
    rows = {t: factor * r * np.arange(1, 7).reshape(2, 3) for t, r in ((0, 1), (14, 4), (30, 2))}
    text = block("ATTRIBUTES", f"NAME {name}", f"METHOD {method}", "SFAC 1e-4") + "".join(
        block(f"TIME {t}", "INTERNAL", *(" ".join(map(str, row)) for row in array))
        for t, array in rows.items()
    )
    return [(f"{name}.tas", None, text)]


def steps(*lines):
    return [("m.tdis", "10 1 1\n10 1 1\n10 1 1", "\n".join(lines))]


def steady(*numbers):
    kinds = ("STEADY-STATE" if n in numbers else "TRANSIENT" for n in (1, 2, 3))
    return [("m.sto", "BEGIN PERIOD 1\nTRANSIENT\nEND PERIOD\n", periods(*kinds))]


def npf(options, tvk, **given):
    grid = (f"{name}\nCONSTANT {value}" for name, value in given.items())
    text = block("OPTIONS", "TVK6 FILEIN m.tvk" * bool(tvk), options)
    return [
        ("m.npf", None, text + block("GRIDDATA", "ICELLTYPE\nCONSTANT 0", *grid)),
        ("m.tvk", None, block("OPTIONS", TS * (" k\n" in tvk)) + tvk),
    ]


def added(kind):
    return [("m.nam", "OC6", f"{kind.upper()}6 m.{kind}\nOC6")]


TS, TIMES, RATES = "TS6 FILEIN m.ts", (0, 7, 20, 30), np.array([-10.0, -90, -30, -120])
SEVERAL = steps("10 3 1.2", "10 2 1", "10 1 1")
ADAPTIVE = [
    ("m.tdis", "END OPTIONS", "ATS6 FILEIN m.ats\nEND OPTIONS"),
    (
        "m.ats",
        None,
        block("DIMENSIONS", "MAXATS 3")
        + block("PERIODDATA", *(f"{n} 1.5 1.5 1.5 1 0" for n in (1, 2, 3))),
    ),
]
#: Ways to cut the time into steps.
CLOCKS = {
    "several steps": SEVERAL,
    "adaptive steps": ADAPTIVE,
    "a first period of no length": steps("0 1 1", "20 3 1", "10 2 1") + steady(1),
    "a later period of no length": steps("20 3 1", "0 1 1", "10 2 1") + steady(2),
}


def pumped(method, factors=None):
    if factors is None:
        return listed("wel", "2 2 3 q", options=TS) + series(method, TIMES, q=RATES)
    rates = {f"q{n}": factor * RATES for n, factor in enumerate(factors)}
    return listed("wel", *(f"2 2 3 {n}" for n in rates), options=TS) + series(
        method, TIMES, **rates
    )


def rained(factors=None, method="LINEAR"):
    names = {"r": 1} if factors is None else {f"r{n}": f for n, f in enumerate(factors)}
    options = "\n".join(f"TAS6 FILEIN {name}.tas" for name in names)
    files = [file for name, factor in names.items() for file in arrays(name, factor, method)]
    return rain(*(f"RECHARGE TIMEARRAYSERIES {name}" for name in names), options=options) + files


def with_aux(*rates):
    rest = "\nshare\nINTERNAL\n1 2 3\n0 1 2"
    bodies = (f"IRCH\nCONSTANT 2\nRECHARGE\nCONSTANT {rate}{rest}" for rate in rates)
    return rain(*bodies, options="AUXILIARY share\nAUXMULTNAME share")


def with_tvk(f):
    tvk = periods(None, f"2 2 3 K {f}\n2 2 2 K33 {0.1 * f}", "2 1 3 K k")
    return npf("", tvk, K=5 * f, K33=0.01 * f) + series("LINEAR", (0, 30), k=(f, 9 * f))


def with_ratios(k, ratio):
    tvk = periods(None, f"2 2 3 K {k}\n2 2 3 K33 {0.1 * ratio}\n1 2 3 K33 {0.2 * ratio}")
    return npf("K33OVERK", tvk, K=5 * k, K33=0.002 * ratio)


def with_tvs(own, later):
    return [
        ("m.sto", "BEGIN GRIDDATA", block("OPTIONS", "TVS6 FILEIN m.tvs") + "BEGIN GRIDDATA"),
        ("m.sto", "1e-4", str(own)),
        *steady(),  # MODFLOW heeds TVS only in periods for which STO has a block.
        ("m.tvs", None, block("OPTIONS") + periods(None, f"2 2 3 SS {later}")),
    ]


def multiplied(kind, body, more=""):
    return listed(kind, body, options=f"AUXILIARY m\nAUXMULTNAME m\n{more}")


def deep_well(*bodies):
    text = block("OPTIONS", TS) + block("DIMENSIONS", "NMAWWELLS 2")
    text += block("PACKAGEDATA", "1 0.1 0 28 THIEM 1", "2 0.1 0 28 THIEM 1")
    text += block("CONNECTIONDATA", "1 1 2 1 3 10 0 0 0", "2 1 2 2 1 10 0 0 0")
    return [*added("maw"), *SEVERAL, ("m.maw", None, text + periods(*bodies))]


def creek(k, *bodies):
    text = block("OPTIONS", TS, "TIME_CONVERSION 86400") + block("DIMENSIONS", "NREACHES 1")
    text += block("PACKAGEDATA", f"1 1 2 3 100 2 1e-3 28.5 1 {k} 0.03 0 1 0")
    text += block("CONNECTIONDATA", "1") + periods(*bodies)
    return [*added("sfr"), *SEVERAL, ("m.sfr", None, text)]


PUMPING, TIMED = 'of = "pumping"', "\nin_time = 10"
#: Each has a parameter's keys, its values, the user's model, and the model with those typed in.
CASES = {
    **{
        f"a {method} series, {clock}{', in time' * timed}": (
            PUMPING + TIMED * timed,
            IN_TIME if timed else 2,
            pumped(method) + changes,
            pumped(method, IN_TIME if timed else [2]) + changes,
        )
        for method in ("LINEAR", "STEPWISE", "LINEAREND")
        for clock, changes in CLOCKS.items()
        for timed in (False, True)
    },
    **{
        f"a series of arrays, {clock}{', in time' * timed}": (
            'of = "recharge"' + TIMED * timed,
            IN_TIME if timed else 2,
            rained() + changes,
            rained(IN_TIME if timed else [2]) + changes,
        )
        for clock, changes in CLOCKS.items()
        for timed in (False, True)
    },
    "auxiliary arrays in added periods": (
        'of = "recharge"' + TIMED,
        IN_TIME,
        with_aux(1e-3),
        with_aux(*(1e-3 * f for f in IN_TIME)),
    ),
    "recharge that a later block moves out of the factor's layer": (
        'of = "recharge"\nlayers = [1]',
        2,
        rain("IRCH\nCONSTANT 1\nRECHARGE\nCONSTANT 1e-3", "IRCH\nCONSTANT 2"),
        rain("RECHARGE\nCONSTANT 2e-3", "IRCH\nCONSTANT 2\nRECHARGE\nCONSTANT 1e-3"),
    ),
    "a file that two packages share": (
        'of = "wel-2"',
        2,
        added("wel") + listed("wel", "2 2 3 -40"),
        listed("wel", "2 2 3 -120"),
    ),
    "a series with gaps, and a name like ours": (
        PUMPING,
        2,
        listed("wel", "2 2 3 smc_1\n1 2 1 b", options=TS)
        + SEVERAL
        + series("LINEAR", TIMES, smc_1=RATES, b=(-5, 3e30, 3e30, -50)),
        listed("wel", "2 2 3 a\n1 2 1 b", options=TS)
        + SEVERAL
        + series("LINEAR", TIMES, a=2 * RATES, b=(-10, 3e30, 3e30, -100)),
    ),
    "a bound on a series of arrays": (
        'of = "recharge"\nbounds = [0, 5e-4]',
        2,
        rained(method="STEPWISE") + steps("7 2 1", "7 2 1", "16 2 1"),
        rain("RECHARGE\nINTERNAL FACTOR 1e-4\n2 4 5\n5 5 5", None, "RECHARGE\nCONSTANT 5e-4")
        + steps("7 2 1", "7 2 1", "16 2 1"),
    ),
    "rows after an included file": (
        PUMPING,
        2,
        [*listed("wel", "OPEN/CLOSE w.txt\n2 2 3 -40"), ("w.txt", None, "1 2 1 -25")],
        listed("wel", "1 2 1 -50\n2 2 3 -80"),
    ),
    "K through TVK": ('of = "k"', 2, with_tvk(1), with_tvk(2)),
    "K through TVK with ratios": ('of = "k"', 2, with_ratios(1, 1), with_ratios(2, 1)),
    "a ratio through TVK": ('of = "k33"', 2, with_ratios(1, 1), with_ratios(1, 2)),
    "K22 that only follows TVK's K": (
        'of = "k22"',
        2,
        npf("", periods(None, "2 2 3 K 1\n2 1 3 K22 50"), K=5),
        npf("", periods(None, "2 2 3 K 1\n2 2 3 K22 2"), K=5, K22=10),
    ),
    "a bound on K33 through its ratio and TVK": (
        'of = "k33"\nbounds = ["0.001 m/d", "0.3 m/d"]',
        2,
        with_ratios(1, 1),
        npf("K33OVERK", periods(None, "2 2 3 K 1\n2 2 3 K33 0.2\n1 2 3 K33 0.06"), K=5, K33=0.004),
    ),
    "storage through TVS": ('of = "ss"', 2, with_tvs(1e-4, 1e-3), with_tvs(2e-4, 2e-3)),
    "storage that only TVS gives": ('of = "ss"', 2, with_tvs(0, 1e-3), with_tvs(0, 2e-3)),
    "a bound on a specific storage that is typed as a coefficient": (
        'of = "ss"\nbounds = [1e-6, 1.5e-5]',
        2,
        [("m.sto", "BEGIN GRID", block("OPTIONS", "STORAGECOEFFICIENT") + "BEGIN GRID")],
        [("m.sto", "SS\nCONSTANT 1e-4", "SS LAYERED\nCONSTANT 1e-5\nCONSTANT 1.5e-5")],
    ),
    "a bound on a rate times its multiplier": (
        PUMPING + "\nbounds = [-100, -1]",
        2,
        multiplied("wel", "2 2 3 -1 80\n2 1 3 -1 20\n1 1 3 -1 0"),
        listed("wel", "2 2 3 -100\n2 1 3 -40"),
    ),
    "a bound on a series that is sometimes off": (
        PUMPING + "\nbounds = [-100, -30]",
        2,
        listed("wel", "2 2 3 q", options=TS)
        + series("STEPWISE", (0, 5, 10, 15, 30), q=(0, -80, -10, 0, 0))
        + steps(*["10 2 1"] * 3),
        listed("wel", "2 2 3 q", options=TS)
        + series("STEPWISE", (0, 5, 10, 15, 30), q=(0, -100, -30, 0, 0))
        + steps(*["10 2 1"] * 3),
    ),
    "a bound on a series in adaptive steps": (
        PUMPING + "\nbounds = [-110, 0]",
        2,
        listed("wel", "2 2 3 q", options=TS) + series("LINEAR", (0, 30), q=(-10, -100)) + ADAPTIVE,
        listed("wel", "2 2 3 q", options=TS)
        + series("LINEAR", (0, 15, 30), q=(-20, -110, -110))
        + ADAPTIVE,
    ),
    "an offset on a head times its multiplier": (
        'of = "chd"',
        2,
        added("chd") + multiplied("chd", "1 2 3 2 14"),
        added("chd") + listed("chd", "1 2 3 30"),
    ),
    "an offset on a head whose multiplier is a series": (
        'of = "chd"',
        2,
        added("chd")
        + multiplied("chd", "1 2 3 2 h", TS)
        + series("LINEAR", (0, 30), h=(14, 12))
        + SEVERAL,
        added("chd")
        + listed("chd", "1 2 3 h", options=TS)
        + series("LINEAR", (0, 30), h=(30, 26))
        + SEVERAL,
    ),
    "an offset on a series in adaptive steps": (
        'of = "stage"',
        2,
        listed("ghb", "1 1 1 h 50", options=TS) + series("LINEAR", (0, 30), h=(28, 25)) + ADAPTIVE,
        listed("ghb", "1 1 1 h 50", options=TS) + series("LINEAR", (0, 30), h=(30, 27)) + ADAPTIVE,
    ),
    "a multi-aquifer well's series, in time": (
        'of = "maw"' + TIMED,
        IN_TIME,
        deep_well("1 RATE q", None, "2 RATE -10") + series("LINEAR", TIMES, q=RATES),
        deep_well("1 RATE a", "1 RATE b", "1 RATE c\n2 RATE -15")
        + series("LINEAR", TIMES, **{n: f * RATES for n, f in zip("abc", IN_TIME, strict=True)}),
    ),
    "a streambed's series": (
        'of = "streambed"',
        2,
        creek("k", "1 INFLOW 900", None, "1 BEDK 0.2") + series("LINEAR", (0, 30), k=(0.1, 0.4)),
        creek("k", "1 INFLOW 900", None, "1 BEDK 0.4") + series("LINEAR", (0, 30), k=(0.2, 0.8)),
    ),
    "named wells that share a cell": (
        PUMPING + '\nby = "entry"',
        (2, 0.5),
        listed(
            "wel",
            "2 2 3 -30 town",
            "2 2 3 -40 farm\n2 2 3 -30 town",
            "2 2 3 -8 farm",
            options="BOUNDNAMES",
        ),
        listed("wel", "2 2 3 -60", "2 2 3 -80", "2 2 3 -4"),
    ),
    "a named well that is deepened": (
        PUMPING + '\nby = "entry"',
        (2, 0.5),
        listed("wel", "1 2 3 -30 town", "2 2 3 -30 town\n1 2 3 -8 farm", options="BOUNDNAMES"),
        listed("wel", "1 2 3 -60", "2 2 3 -60\n1 2 3 -4"),
    ),
}


def loaded(folder, changes, keys=PUMPING, settings="", more=""):
    parameter = f'[[parameters]]\nname = "p"\nstd = 1\n{keys}\n{more}'
    return problem(folder, HEADS, parameter, settings, typed(folder, changes), check=True)


#: Of the ways to combine a series, its steps and its factor, these are in the first tier.
QUICK = re.compile(
    "(LINEAR series|of arrays), adaptive|LINEAREND series, a first|STEPWISE series, a later"
)


@pytest.mark.parametrize(
    "case",
    [
        c if not re.match(r"a \w+ series,|a series of", c) or QUICK.search(c) else long(c)[0]
        for c in CASES
    ],
)
def test_a_parameter_acts_on_the_physical_quantity(tmp_path, case):
    compare(tmp_path, *CASES[case])


def compare(tmp_path, keys, value, own, by_hand):
    (tmp_path / "typed").mkdir()
    expected = modflows(typed(tmp_path / "typed", by_hand))
    made = loaded(tmp_path, own, keys)
    values = made.prior(torch.zeros(1, made.prior.dim, dtype=torch.float64))
    values["p"] = torch.tensor(value).double().reshape(values["p"].shape)
    values["u"] += np.log(value) if keys == 'of = "k"' else 0
    made.model.export(tmp_path, values)
    np.testing.assert_allclose(modflows(tmp_path / "modflow"), expected, rtol=0, atol=1e-6)
    assert np.abs(modflows(tmp_path / "model") - expected).max() > 1e-3
    if not made.model.checked_twin.lacking:
        assert made.surrogate is None and made.model.checked_twin.check(values, "") < 1e-4


@pytest.mark.parametrize("later", [None, "BHEAD\nINTERNAL\n27 11*3e30", ""])
def test_arrays_for_the_whole_grid_get_a_factor_in_time(tmp_path, later):
    first = "BHEAD\nINTERNAL\n28 11*3e30\nCOND\nINTERNAL\n50 11*3e30"
    own = listed("ghb", first, later, options="READARRAYGRID")
    rest = [f"1 1 1 {27 if later else 28} {50 * f}" * (later != "") for f in IN_TIME[1:]]
    compare(
        tmp_path, 'of = "conductance"' + TIMED, IN_TIME, own, listed("ghb", "1 1 1 28 100", *rest)
    )


def random_wells(random):
    """Two wells whose rates and multiplier are series, in periods of any length and steps."""
    lengths = random.uniform(11, 20, 3) * (random.permutation(3) > (random.random() < 0.5) - 1)
    lengths *= 30.1 / lengths.sum()
    counts = [int(random.integers(1, 4)) if length else 1 for length in lengths]
    times = [0, *np.sort(random.uniform(0, 30, 3)), 31]
    method = random.choice(["LINEAR", "STEPWISE", "LINEAREND"])
    rates = -random.uniform(5, 90, 5) * (random.random(5) > 0.2)
    bodies = ("2 2 3 q m\n1 2 1 -20 m", None, "1 2 1 q 0.5")[: random.integers(2, 4)]
    changes = listed("wel", *bodies, options=f"AUXILIARY m\nAUXMULTNAME m\n{TS}")
    changes += series(method, times, q=rates, m=random.uniform(0.5, 2, 5))
    changes += steps(*(f"{length} {n} 1.3" for length, n in zip(lengths, counts, strict=True)))
    return changes + steady(*(np.flatnonzero(lengths == 0) + 1))


@pytest.mark.parametrize("seed", [1, 2, *long(*range(3, 13))])
def test_the_files_and_the_twin_agree_on_random_series(tmp_path, seed):
    keys = (
        PUMPING + '\nby = "entry"' + TIMED * (seed % 2) + "\nbounds = [-70, -15]" * (seed % 3 > 0)
    )
    made = loaded(tmp_path, random_wells(np.random.default_rng(seed)), keys)
    values = made.prior.sample(3, torch.Generator().manual_seed(seed))
    assert made.surrogate is None and made.model.checked_twin.check(values, "") < 1e-4


def test_entries_are_labelled_by_name_and_refused_if_nothing_tells_them_apart(tmp_path):
    keys, _, own, _ = CASES["named wells that share a cell"]
    axes = loaded(tmp_path, own, keys).prior.named["p"].axes
    assert axes == {"p_entry": ["wel-1 2 2 3 town", "wel-1 2 2 3 farm"]}
    (tmp_path / "unnamed").mkdir()
    with pytest.raises(InputError, match=r"share the same cell.*period 1 has only some.*boundname"):
        loaded(tmp_path / "unnamed", listed("wel", "2 2 3 -30", "2 2 3 -40\n2 2 3 -30"), keys)


def transport(ssm):
    files = {"dis": PLAIN["m.dis"], "ic": PLAIN["m.ic"], "ssm": ssm, "adv": block("OPTIONS")}
    files["mst"] = block("GRIDDATA", "POROSITY\nCONSTANT 0.01")
    names = block("PACKAGES", *(f"{kind}6 t.{kind}" for kind in files))
    return [
        ("mfsim.nam", "END MODELS", "GWT6 t.nam t\nEND MODELS"),
        ("mfsim.nam", "END EXCHANGES", "GWF6-GWT6 t.exg m t\nEND EXCHANGES"),
        ("mfsim.nam", "END SOLUTIONGROUP", "IMS6 t.ims t\nEND SOLUTIONGROUP"),
        *((f"t.{k}", None, text) for k, text in {**files, "nam": names, "exg": ""}.items()),
        ("t.ims", None, PLAIN["m.ims"]),
    ]


def spoiling(monkeypatch, name, old, new):
    """Let the check's copy of the file with that name be written wrongly."""
    write = writing_check.write_sample

    def spoiled(source, model, folder, theta):
        names, text = write(source, model, folder, theta), (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new))
        return names

    monkeypatch.setattr(writing_check, "write_sample", spoiled)


@pytest.mark.parametrize("lacking", [[], ADAPTIVE])
def test_files_that_lose_a_well_stop_the_run(tmp_path, monkeypatch, lacking):
    monkeypatch.setattr(blocks, "text_of", lambda path: path.read_text().replace("1 2 1 -25", ""))
    with pytest.raises(InputError, match=r"every factor at 1.*how m\.wel is read"):
        loaded(tmp_path, listed("wel", "2 2 3 -40\n1 2 1 -25") + lacking)


def test_files_that_keep_the_heads_and_swap_two_flows_stop_the_run(tmp_path, monkeypatch):
    spoiling(monkeypatch, "m.wel", "-30.0\n2 2 3 -40.0", "-40.0\n2 2 3 -30.0")
    with pytest.raises(InputError, match="flow WEL of WEL-1 differs by 10"):
        loaded(tmp_path, listed("wel", "2 2 3 -30\n2 2 3 -40"))


def test_files_that_change_only_a_concentration_stop_the_run(tmp_path, monkeypatch):
    spoiling(monkeypatch, "t.mst", "0.01", "0.02")
    well = listed("wel", "2 2 3 30 100", options="AUXILIARY c")
    with pytest.raises(InputError, match="concentration differs"):
        loaded(tmp_path, well + transport(block("SOURCES", "wel-1 AUX c")))


def test_a_large_model_is_checked_to_its_end_before_modflow_sets_a_weight(
    tmp_path, monkeypatch, large
):
    spoiling(monkeypatch, "m.wel", "-10.0", "-11.0")
    monkeypatch.setattr(writing_check, "_MAX_COMPARED", 20)
    with pytest.raises(InputError, match=r"every factor at 1.*at the time 30"):
        loaded(tmp_path, [], settings='exact = "modflow"')


def test_a_difference_that_is_the_solvers_own_does_not_stop_the_run(tmp_path, monkeypatch):
    spoiling(monkeypatch, "m.ic", "28", "20")
    loose = [("m.ims", "1e-8", "10"), ("m.ims", "1e-10", "1"), ("m.ims", "1e-8", "1e3")]
    made = loaded(tmp_path, steady(1, 2, 3) + loose, 'of = "k22"')
    assert not made.warnings and made.model.checked_twin.runs > 6


@pytest.mark.parametrize(
    ("row", "said"), [("q 1", "'q' in m.ts ends at the time 25"), ("-40 q", 'time series "Q"')]
)
def test_a_series_that_ends_after_the_shortened_check_is_refused(tmp_path, large, row, said):
    well = listed("wel", f"2 2 3 {row}", options=f"AUXILIARY c\n{TS}")
    with pytest.raises(InputError, match=said):
        loaded(tmp_path, well + series("LINEAR", (0, 25), q=(-10, -20)))


def test_the_series_of_a_source_of_solute_is_found(tmp_path):
    ssm = block("SOURCES") + block("FILEINPUT", "wel-1 SPC6 FILEIN m.spc")
    source = listed("spc", "1 CONCENTRATION c", options=TS) + series("LINEAR", (0, 30), c=(1, 2))
    made = loaded(tmp_path, transport(ssm) + source + listed("wel", "2 2 3 30"))
    assert made.surrogate is None and not made.warnings


def test_netcdf_input_is_named(tmp_path):
    with pytest.raises(InputError, match="STRT from a NetCDF file"):
        loaded(tmp_path, [("m.ic", "STRT\nCONSTANT 28", "STRT NETCDF")])
