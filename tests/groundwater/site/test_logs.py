"""Pumping tests as they are logged, against the laws of Theis and of Hantush and Jacob."""

import datetime
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import k0

import torchsmc
from tests.groundwater.site.made import check_derivatives, site, table
from tests.groundwater.site.test_pumping import TOML, Q, S, T, error, theis
from torchsmc import InputError

WELLS = {"A": 12.0, "B": 40.0}
START = datetime.datetime(2023, 3, 4, 22, 30)
MINUTES = [2, 6, 20, 55, 70, 110, 125, 170, 190, 260]
#: Minutes, and the rate from then on, as a share of Q.
STEPS, ONCE, ALWAYS = [(0, 0.5), (60, 1), (120, 1.5), (180, 0)], [(0, 1), (180, 0)], [(0, 1)]


def drawdown(well, minutes, schedule):
    changes = np.diff([rate for _, rate in schedule], prepend=0)
    return sum(
        change * theis(WELLS[well], 60 * (minutes - start))
        for (start, _), change in zip(schedule, changes, strict=True)
    )


def at(minutes, form="%Y-%m-%d %H:%M"):
    return (START + datetime.timedelta(minutes=minutes)).strftime(form)


def logged(folder, tests, row, schedule=ONCE, more="", minutes=MINUTES, wells=None):
    """`row` gives a reading's columns from its time and its drawdown."""
    table(
        folder / "wells.csv", name=["P", *WELLS], x=[0, *WELLS.values()], y=[0, 0, 0], **wells or {}
    )
    count = len(next(iter(tests.values())))
    table(folder / "tests.csv", **{"name": ["CRT"] * count, "well": ["P"] * count} | tests)
    rows = [
        {"test": "CRT", "well": w} | row(t, drawdown(w, t, schedule))
        for w in WELLS
        for t in minutes
    ]
    table(folder / "drawdowns.csv", **{title: [each[title] for each in rows] for title in rows[0]})
    return site(folder, f"units = {{ length = 'm', time = 's' }}\n{TOML}storage = {S}\n{more}")


def plain(minutes, value):
    return {"time (min)": minutes, "drawdown": value}


RATES, NAMES = [Q / 2, Q, 1.5 * Q], ["Step 1", "Step 2", "Step 3"]
TIMED = {"rate": [Q], "duration (h)": [3]}
SHEETS = {
    "steps in one test": ({"rate": [*RATES, 0], "start (min)": [0, 60, 120, 180]}, plain, STEPS),
    "steps by their lengths": ({"rate": RATES, "duration (min)": [60] * 3}, plain, STEPS),
    "steps as tests": (
        {"name": NAMES, "rate": RATES, "from (h)": [0, 1, 2], "to (h)": [1, 2, 3]},
        lambda t, s: {"test": NAMES[min(t // 60, 2)]} | plain(t, s),
        STEPS,
    ),
    "each step on its own clock": (
        {"name": NAMES, "rate": RATES, "duration (min)": [60] * 3},
        lambda t, s: {"test": NAMES[n := min(t // 60, 2)]} | plain(t - 60 * n, s),
        STEPS,
    ),
    "a stop": ({"Q (L/s)": [1000 * Q], "pump off (min)": [180]}, plain, ONCE),
    "a recovery on the same clock": (
        TIMED,
        lambda t, s: {"phase": "recovery" if t > 180 else "pumping"} | plain(t, s),
        ONCE,
    ),
    "a recovery on its own clock": (
        TIMED,
        lambda t, s: {"Stage": "Recovery" if t > 180 else "Drawdown"} | plain(t % 180, s),
        ONCE,
    ),
    "a unit in words": (TIMED, lambda t, s: {"hours since pump on": t / 60, "s": s}, ONCE),
    "minutes and seconds": (TIMED, lambda t, s: {"time (mm:ss)": f"{t}:00", "s": s}, ONCE),
    "imperial gallons": (
        {"rate (Imperial gpm)": [60 * Q / 4.54609e-3], "duration (h)": [3]},
        plain,
        ONCE,
    ),
    "dates": (
        {"rate": [Q], "started": [at(0)], "stopped": [at(180)]},
        lambda t, s: {"Timestamp": at(t), "drawdown": s},
        ONCE,
    ),
    "a date and a time of day": (
        TIMED | {"start": [at(0, "%d/%m/%Y %H:%M")]},
        lambda t, s: {"Date": at(t, "%d/%m/%Y"), "Time": at(t, "%I:%M %p"), "drawdown": s},
        ONCE,
    ),
    "a clock past midnight": (
        {"rate": [Q], "pump on": [at(0, "%H:%M")], "pump off": [at(180, "%H:%M")]},
        lambda t, s: {"clock": at(t, "%H:%M"), "drawdown": s},
        ONCE,
    ),
    "levels": (TIMED, lambda t, s: {"t (min)": t, "SWL (m)": 31, "water level (m)": 31 - s}, ONCE),
    "depths": (
        TIMED,
        lambda t, s: {"time (min)": t, "depth to water (ft)": 9 + s / 0.3048, "static": 9},
        ONCE,
    ),
}


@pytest.mark.parametrize("sheet", SHEETS)
def test_a_field_sheet(tmp_path, sheet):
    problem, schedule = logged(tmp_path, *SHEETS[sheet]), SHEETS[sheet][2]
    expected = [drawdown(well, minutes, schedule) for well in WELLS for minutes in MINUTES]
    assert problem.likelihood.data.tolist() == pytest.approx(expected)
    assert error(problem) < 0.02 and not problem.warnings


def test_a_static_level_from_the_wells_or_from_before_the_start(tmp_path):
    def row(minutes, value):
        return {"time (min)": minutes, "head": 31 - value}

    assert error(logged(tmp_path, TIMED, row, wells={"static level": [30, 31, 31]})) < 0.02
    assert error(logged(tmp_path, TIMED, row, minutes=[-5, 0, *MINUTES])) < 0.02
    with pytest.raises(InputError, match="no static level"):
        logged(tmp_path, TIMED, row)


@pytest.mark.parametrize(
    ("tests", "row", "said"),
    [
        ({"rate": [Q]}, SHEETS["a recovery on its own clock"][1], "when its pump stopped"),
        (TIMED, SHEETS["dates"][1], "Add a column start"),
        ({"rate": RATES}, plain, "its start or its duration"),
        ({"rate": [400, 800, "1.300"], "start": [0, 1, 2]}, plain, "may be 1.3 or 1300"),
        ({"rate (bbl)": [Q]}, plain, "'bbl' is not known"),
    ],
)
def test_what_a_sheet_lacks_is_asked_for(tmp_path, tests, row, said):
    with pytest.raises(InputError, match=said):
        logged(tmp_path, tests, row)


@pytest.mark.parametrize(
    ("tests", "row", "said"),
    [
        ({"rate": [Q]}, plain, "recovers, but its pump is not said to have stopped"),
        (TIMED, lambda t, s: plain(t % 180, s), "start again"),
        (TIMED, lambda t, s: {"drawdown": s}, "read as steady"),
    ],
)
def test_a_curve_that_contradicts_its_sheet_warns(tmp_path, tests, row, said):
    assert said in " ".join(logged(tmp_path, tests, row).warnings)


RESISTANCE = 4e6


def hantush(distance, seconds):
    def rate(log_time):
        time = math.exp(log_time)
        return math.exp(-(distance**2) * S / (4 * T * time) - time / (S * RESISTANCE))

    return Q / (4 * math.pi * T) * quad(rate, -5, math.log(seconds))[0]


def leaky(folder, more=""):
    minutes, distances = np.geomspace(1, 1500, 12).tolist(), iter(np.repeat([*WELLS.values()], 12))
    return logged(
        folder,
        {"rate": [Q]},
        lambda t, _: plain(t, hantush(next(distances), 60 * t)),
        ALWAYS,
        more,
        minutes,
    )


def test_hantush_and_jacob(tmp_path):
    assert 'leakage = "unknown"' in " ".join(leaky(tmp_path).warnings)
    assert error(leaky(tmp_path, f'leakage = "{RESISTANCE / 86400} d"')) < 0.01
    problem = leaky(tmp_path, 'leakage = "unknown"')
    assert error(problem, resistance=RESISTANCE) < 0.01 and not problem.warnings
    check_derivatives(problem)


def test_de_glee(tmp_path):
    steady = iter(Q / (2 * math.pi * T) * k0(np.array([*WELLS.values()]) / (T * RESISTANCE) ** 0.5))
    more = f"leakage = {RESISTANCE}"
    assert (
        error(logged(tmp_path, {"rate": [Q]}, lambda *_: {"s": next(steady)}, ALWAYS, more, [1]))
        < 0.01
    )


@pytest.mark.long
def test_clean_readings_take_the_linearised_start_and_find_the_resistance(tmp_path):
    problem = leaky(tmp_path, 'leakage = "unknown"\nnoise = 0.003\n[domain]\ncells = [6, 6]')
    posterior = torchsmc.sample(
        problem.prior, problem.likelihood, particles=100, seed=0, descents=10
    )
    logs = posterior.samples["resistance"].log()
    assert posterior.start == "linearised"
    assert abs(logs.mean() - math.log(RESISTANCE)) < 3 * logs.std() < 2
