"""Where a scenario's wells lie and when they start, what its times mean, and how it is restated."""

import subprocess

import flopy
import numpy as np
import pytest

from tests.analysis.test_accounts import HEAD, LEVEL, answered, basin, loaded, well
from tests.analysis.test_forecasts import ASKED, SITE, written
from tests.groundwater.modflow.made import MODFLOW, mf6, needs_modflow
from torchsmc import InputError, load_problem

#: A steady day, and then the first three months of 2023.
MONTHS = [(1.0, 1, 1.0), (31.0, 1, 1.0), (28.0, 2, 1.0), (31.0, 1, 1.0)]
NONE = np.zeros(2)


def dated(folder, start="2022-12-31"):
    whole, model = basin(folder, periods=MONTHS)
    whole.tdis.start_date_time = start
    return whole, model


@pytest.mark.parametrize(
    ("start", "rates", "said"),
    [
        ("", [0, 1, 1, 1, 1], "from the time 1 d, the start of period 2, the first that is"),
        (", start = 0", [1, 1, 1, 1, 1], "for all of period 1, which is steady"),
        (', start = "2023-02"', [0, 0, 1, 1, 1], "the time 32 d, the start of period 3"),
        (", start = 2023-02-22", [0, 0, 0, 0.5, 1], "the time 53 d, within period 3"),
    ],
)
def test_a_well_pumps_from_its_start_and_no_earlier(tmp_path, start, rates, said):
    keys = f'column = 5, name = "Süd 1", rate = "-0.5 L/s"{start}'
    text = well(keys, 'flow = "süd 1"\ntime = [0, 91]\ntake = "mean"')
    problem = loaded(tmp_path, dated(tmp_path / "model")[0], text)
    (note,) = (note for note in problem.notes if " pumps " in note)
    assert "well 'Süd 1' pumps 43.2 m³/d (0.5 L/s) in layer 1, row 1, column 5" in note
    assert said in note
    series = answered(problem, NONE).series["f0"]
    assert series.times.tolist() == [1, 32, 46, 60, 91]
    np.testing.assert_allclose(series.samples[0], -43.2 * np.array(rates), atol=1e-9)


@needs_modflow
def test_modflow_too_starts_a_well_within_a_period(tmp_path):
    whole, model = dated(tmp_path / "own")
    model.simulation.tdis.nper = 5
    whole.tdis.perioddata = [*MONTHS[:2], (14.0, 1, 1.0), (14.0, 1, 1.0), MONTHS[3]]
    mf6.ModflowGwfwel(model, stress_period_data={3: [[(0, 0, 4), -20]], 4: [[(0, 0, 4), -40]]})
    whole.write_simulation(silent=True)
    subprocess.run([MODFLOW], cwd=tmp_path / "own", check=True, capture_output=True)
    own = flopy.utils.HeadFile(tmp_path / "own/m.hds").get_alldata()[-1, 0, 0, 1]
    first = HEAD.replace('executable = "none"', 'exact = "modflow"')
    text = well("column = 5, rate = -40, start = 53", LEVEL)
    problem = loaded(tmp_path, dated(tmp_path / "model")[0], text, first)
    assert answered(problem, NONE).forecasts["f0"].samples == pytest.approx(own, abs=1e-6)


def test_a_spans_start_is_open_and_a_month_is_all_of_it(tmp_path):
    whole, model = dated(tmp_path / "model")
    rates = {n: [[(0, 0, 4), rate]] for n, rate in enumerate([-1, -40, -20, -10])}
    mf6.ModflowGwfwel(model, stress_period_data=rates)
    asked = {
        'time = [2023-02-01, 2023-04-01]\ntake = "min"': -20,
        'time = ["2023-02", "2023-03"]\ntake = "max"': -10,
        'time = "2023-02"': -20,
        'time = "2023-01"\ntake = "max"': -40,
        'time = [30, 34]\ntake = "mean"': -30,
        "time = 2023-02-01": -40,
    }
    text = "".join(
        f'[[forecasts]]\nname = "f{n}"\nflow = "wel"\n{t}\n' for n, t in enumerate(asked)
    )
    forecasts = answered(loaded(tmp_path, whole, text), NONE).forecasts.values()
    assert [each.samples[0] for each in forecasts] == pytest.approx(list(asked.values()))


@pytest.mark.parametrize(("k33", "in_doubt"), [(1e-3, True), (100, False)])
def test_a_well_has_no_default_layer_where_its_forecast_depends_on_it(tmp_path, k33, in_doubt):
    whole, model = basin(tmp_path / "model", layers=2)
    model.npf.k33 = k33
    text = well("column = 5, rate = 10", LEVEL)
    if in_doubt:
        with pytest.raises(
            InputError, match=r"well 1 has no layer.*\n    layer = 1\n    layer = 2"
        ):
            loaded(tmp_path, whole, text)
    else:
        notes = " ".join(loaded(tmp_path, whole, text).notes)
        assert "injects 10 m³/d, for its rate is positive, in layer 1" in notes


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (well("column = 1, rate = -1", LEVEL), "has a fixed head"),
        (well("column = 2, rate = -1, start = 91", LEVEL), "when the simulation ends"),
        (well('column = 2, rate = -1, name = "chd_0"', 'flow = "chd_0"'), "Rename the well"),
        (well('column = 2, rate = -1, start = "1 Feb 2023"', LEVEL), "Write a date as 2024-08-01"),
        *(
            (well("column = 2, rate = -1", f"{LEVEL}\ntime = {time}"), "Write a date as 2024-08-01")
            for time in ('"01/02/2023"', '"1.2.2023"', '"February"', "12:00:00", '["2023", 40]')
        ),
        (well("column = 2, rate = -1", LEVEL).replace('"f0"', '"."'), "cannot hold the name"),
        (
            "".join(well("column = 2, rate = -1").replace('"s"', n) for n in ('"a 1"', '"a_1"')),
            "their maps would have the same name",
        ),
    ],
    ids=lambda text: text[-22:],
)
def test_what_is_refused_on_reading(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        loaded(tmp_path, dated(tmp_path / "model")[0], text)


def test_a_simulations_start_is_never_assumed_where_a_factor_varies_in_time(tmp_path):
    whole, _ = dated(tmp_path / "model")
    text, first = '[[scenarios]]\nname = "s"\nsimulation = "next"\n', HEAD
    dated(tmp_path / "next", None)[0].write_simulation(silent=True)
    assert loaded(tmp_path, whole, text, first).questions.scenarios[1].times is None
    first = HEAD.replace("std = 1\n", "std = 1\nin_time = 30\n")
    with pytest.raises(
        InputError, match=r"lake varies in time.*\n    start = 91 .*\n    start = 0"
    ):
        loaded(tmp_path, whole, text, first)
    given = loaded(tmp_path, whole, text + "start = 2023-04-01", first)
    dated(tmp_path / "next", "2023-04-01")[0].write_simulation(silent=True)
    for problem in (given, loaded(tmp_path, whole, text, first)):
        assert problem.questions.scenarios[1].times.tolist() == [91.5, 107.5, 137, 166.5]
        assert "starts at the model's time 91 d" in " ".join(problem.notes)


def test_a_sites_wells_are_restated_named_and_kept_off_a_fixed_head(tmp_path):
    text = SITE + ASKED.replace("rate = -5", 'rate = "-5 m3/d", name = "well 2"')
    text += '[[forecasts]]\nname = "own"\nflow = "well 2"\nscenario = "pumped"\n'
    problem = load_problem(written(tmp_path, text))
    assert "well 'well 2' pumps 5 m³/d at (500, 50)" in " ".join(problem.notes)
    assert answered(problem, NONE).forecasts["own"].samples == pytest.approx(-5)
    with pytest.raises(InputError, match="is on a fixed head"):
        load_problem(written(tmp_path, text.replace("x = 500, y = 50,", "x = 0, y = 50,")))
