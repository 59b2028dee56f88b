"""Each sample, well and particle either counts or is counted as left out.

The wells lie in a strip with one uncertain head at its west end, whose heads have closed forms.
"""

import itertools
import subprocess

import flopy
import numpy as np
import pytest
import torch

import torchsmc
from tests.analysis.test_forecasts import ASKED, GRID, SITE, rows, strip, written
from tests.groundwater.modflow.made import MODFLOW, mf6, needs_modflow, simulation
from tests.helpers import long
from torchsmc import InputError, Posterior, load_problem
from torchsmc.analysis.accounts import Cause
from torchsmc.analysis.forecasts import answer
from torchsmc.groundwater.modflow.companions import _time_range
from torchsmc.report.words import of_forecast

HEAD = """[modflow]\nsimulation = "model"\nexecutable = "none"\n[prior]\nstd = 1e-9\nlength = 500
[[parameters]]\nname = "lake"\nof = "stage"\nstd = 1
[heads]\nfile = "heads.csv"\nnoise = 0.2\ntime = 1\n"""
#: The west end's head in each sample, less the model's 10 m.
SHIFTS = np.linspace(-1.9, 1.9, 20)


def basin(folder, *, newton=False, water_table=False, periods=((1.0, 1, 1.0),), layers=1):
    """Five cells in a row, with a conductance of 100 m²/d between them while they are confined."""
    whole, model = simulation(folder, periods, newton)
    bottoms = np.linspace(10, 0, layers + 1)[1:]
    grid = {"nlay": layers, "nrow": 1, "ncol": 5, "delr": 100, "delc": 100, "top": 10}
    mf6.ModflowGwfdis(model, length_units="meters", botm=bottoms, **grid)
    mf6.ModflowGwfnpf(model, k=10.0, k33=1e-3, icelltype=int(water_table))
    mf6.ModflowGwfic(model, strt=10)
    mf6.ModflowGwfchd(model, stress_period_data=[[(layers - 1, 0, 0), 10]])
    mf6.ModflowGwfoc(model, head_filerecord="m.hds", saverecord=[("HEAD", "ALL")])
    if len(periods) > 1:
        mf6.ModflowGwfsto(model, ss=1e-2, steady_state={0: True}, transient={1: True})
    return whole, model


def loaded(folder, whole, text, first=HEAD):
    whole.write_simulation(silent=True)
    (folder / "heads.csv").write_text("well,layer,row,column,head\nA,1,1,2,10\n")
    (folder / "site.toml").write_text(first + text)
    return load_problem(folder / "site.toml")


def answered(problem, shifts=SHIFTS):
    """The answers for samples that are given, and differ only in their first parameter."""
    points = torch.zeros(len(shifts), problem.prior.dim, dtype=torch.float64)
    name = next(name for name in problem.prior.named if name != "u")
    points[:, problem.prior.named[name].coordinates] = torch.tensor(shifts)[:, None]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchsmc.analysis.forecasts._sources", lambda *_: {})
        patch.setattr("torchsmc.analysis.forecasts._PRIOR_DRAWS", 2)
        return answer(problem, type("Samples", (), {"coordinates": points}))


def well(keys, *forecasts, scenario=""):
    text = f'[[scenarios]]\nname = "s"\nwells = [{{ row = 1, {keys} }}]\n{scenario}\n'
    return text + "".join(
        f'[[forecasts]]\nname = "f{n}"\nscenario = "s"\n{each}\n'
        for n, each in enumerate(forecasts)
    )


LEVEL = "head = { row = 1, column = 2 }\nthreshold = 8.6"


def test_a_head_below_the_model_is_a_failure_and_makes_the_risk_a_range(tmp_path):
    """The well's head is 10 + shift − 4 × 2.25, and that of the second cell 7.75 + shift."""
    text = well("column = 5, rate = -225", LEVEL, scenario="drawdown_limit = 4")
    answers = answered(loaded(tmp_path, basin(tmp_path / "model")[0], text))
    forecast, failed = answers.forecasts["f0"], SHIFTS < -1
    assert forecast.account.left_out == {Cause.HEAD_TOO_LOW: 5}
    assert (answers.failures["s"].cause.numpy() == Cause.HEAD_TOO_LOW * failed).all()
    np.testing.assert_allclose(forecast.samples, np.where(failed, np.nan, 7.75 + SHIFTS), 1e-6)
    row = forecast.statistics()
    assert (row["probability_below_min"], row["probability_below_max"]) == (9 / 20, 14 / 20)
    assert np.isnan(row["probability_below"]) and "is 45 to 70 %" in of_forecast(forecast)
    assert "does not deliver its rate in 5 of 20" in " ".join(answers.warnings)
    least, most = (
        answers.maps[f"probability of a drawdown over 4 in s, at {end}"]
        for end in ("least", "most")
    )
    assert {*zip(least.ravel(), most.ravel(), strict=True)} == {(0, 0.25), (0.75, 1)}


@needs_modflow
@pytest.mark.parametrize("exact", ["twin", *long("modflow")])
def test_the_samples_left_out_are_those_in_which_modflow_cuts_a_neighbours_rate(tmp_path, exact):
    def made(folder, level, *more):
        whole, model = basin(folder, newton=True, water_table=True)
        model.chd.stress_period_data = {0: [[(0, 0, 0), level]]}
        own = mf6.ModflowGwfwel(model, auto_flow_reduce=0.4, stress_period_data=[[(0, 0, 4), -30]])
        own.obs.initialize(filename="w.obs", continuous={"w.csv": [("q", "wel", (0, 0, 4))]})
        for entry in more:
            mf6.ModflowGwfwel(model, pname="more", filename="more.wel", stress_period_data=[entry])
        return whole

    shifts, delivered = np.array([-1.7, -1.5, 0.5]), []
    for shift in shifts:
        made(folder := tmp_path / str(shift), 10 + shift, [(0, 0, 1), -250]).write_simulation()
        subprocess.run([MODFLOW], cwd=folder, check=True, capture_output=True)
        delivered.append(-float(rows(folder / "w.csv")[0]["Q"]))
    text = well("column = 2, rate = -250", LEVEL, 'flow = "wel_0"')
    first = HEAD.replace('executable = "none"', f'exact = "{exact}"')
    answers = answered(loaded(tmp_path, made(tmp_path / "model", 10), text, first), shifts)
    lost = 30 - np.array(delivered)
    assert lost[0] > 2.5 > lost[1] > 1  # A loss of 1 % of the new rate fails a sample.
    assert (answers.forecasts["f0"].account.cause == Cause.WELL_SHORT * (lost > 2.5)).all()
    np.testing.assert_allclose(answers.failures["s"].shortfall[:, 0], lost / 30, atol=1e-3)
    np.testing.assert_allclose(answers.forecasts["f1"].samples, -np.array(delivered), atol=0.03)


def test_a_well_that_is_dry_in_the_model_as_it_is_fails_no_scenario(tmp_path):
    whole, model = basin(tmp_path / "model", water_table=True, layers=2)
    model.ic.strt, model.chd.stress_period_data = 4, {0: [[(1, 0, 0), 4]]}
    mf6.ModflowGwfwel(model, boundnames=True, stress_period_data=[[(0, 0, 3), -50, "old"]])
    problem = loaded(tmp_path, whole, well("column = 5, rate = -1", LEVEL))
    assert "in layer 2, row 1, column 5 (the only wet cell there)" in " ".join(problem.notes)
    answers = answered(problem, np.array([-0.5, 0.5]))
    assert not answers.forecasts["f0"].account.left_out
    assert "the well 'old' in layer 1, row 1, column 4 (short in 2)" in " ".join(answers.warnings)
    problem = loaded(tmp_path, whole, well("column = 5, layer = 1, rate = -1", LEVEL))
    assert "cannot pump its rate" in " ".join(problem.warnings)
    forecast = answered(problem, np.array([-0.5, 0.5])).forecasts["f0"]
    assert "is 0 to 100 %" in of_forecast(forecast) and np.isnan(forecast.statistics()["mean"])


@pytest.mark.parametrize(("level", "fails"), [(10, True), (6.5, False)])
def test_a_drought_fails_by_a_well_that_delivers_in_the_model_as_it_is(tmp_path, level, fails):
    """The well's rate fades below 6 m. At its full rate Dupuit gives it √(level² − 16) m."""
    for name, west in (("drought", 6), ("model", level)):
        whole, model = basin(tmp_path / name, newton=True, water_table=True)
        model.chd.stress_period_data = {0: [[(0, 0, 0), west]]}
        mf6.ModflowGwfwel(model, auto_flow_reduce=0.6, stress_period_data=[[(0, 0, 4), -20]])
        whole.write_simulation(silent=True)
    text = '[[scenarios]]\nname = "s"\nsimulation = "drought"\n'
    text += f'[[forecasts]]\nname = "f"\nscenario = "s"\n{LEVEL}'
    answers = answered(loaded(tmp_path, whole, text), np.zeros(2))
    assert answers.forecasts["f"].account.left_out == ({Cause.WELL_SHORT: 2} if fails else {})
    assert "column 5 (short in 2)" in answers.warnings[0]


@pytest.mark.parametrize("may_dry", [False, True])
def test_a_multi_aquifer_well_that_a_scenario_draws_below_its_pump(tmp_path, may_dry):
    """Its head is 10 + shift − 2.1 − 3 × 0.1 − 0.1, and its rate fades below 7 m."""
    whole, model = basin(tmp_path / "model")
    mf6.ModflowGwfmaw(
        model,
        packagedata=[(0, 0.1, 0, 10, "specified", 1)],
        connectiondata=[(0, 0, (0, 0, 4), 10, 0, 100, 0)],
        perioddata=[(0, "rate", -10), (0, "rate_scaling", 6.999, 0.001)],
    )
    scenario = "own_wells_may_dry = true" * may_dry
    problem = loaded(tmp_path, whole, well("column = 2, rate = -200", LEVEL, scenario=scenario))
    shifts = np.array([-1.5, -1.0, -0.4, 1.0])
    cause = answered(problem, shifts).forecasts["f0"].account.cause
    assert (cause == Cause.WELL_SHORT * (shifts < -0.5) * (not may_dry)).all()


def test_a_failure_bears_only_on_the_times_after_it(tmp_path):
    whole, _ = basin(tmp_path / "model", periods=[(1.0, 1, 1.0), (10.0, 1, 1.0), (10.0, 1, 1.0)])
    asked = [f"{LEVEL}\ntime = {time}" for time in (11, 21, '[1, 21]\ntake = "min"')]
    answers = answered(loaded(tmp_path, whole, well("column = 5, rate = -1e4, start = 11", *asked)))
    early, late, lowest = (each.statistics() for each in answers.forecasts.values())
    assert (early["left_out"], late["left_out"], lowest["left_out"]) == (0, 20, 20)
    # Three samples are below the threshold before the well fails, whatever follows.
    assert early["probability_below"] == lowest["probability_below_min"] == 3 / 20
    assert answers.series["f2"].statistics()["left_out"].tolist() == [0, 20]


@pytest.mark.parametrize("asked", ["head = { row = 1, column = 5 }", 'observation = "rim"'])
def test_a_place_that_is_dry_is_below_any_threshold_above_its_base(tmp_path, asked):
    whole, model = basin(tmp_path / "model")
    model.dis.botm = np.array([[[0, 0, 0, 0, 9.0]]])
    mf6.ModflowUtlobs(model, continuous={"h.csv": [("rim", "head", (0, 0, 4))]})
    text = "".join(f'[[forecasts]]\nname = "{t}"\n{asked}\nthreshold = {t}\n' for t in (9.4, 8.5))
    above, below = answered(loaded(tmp_path, whole, text)).forecasts.values()
    assert above.account.left_out == {Cause.DRY: 5}
    assert above.statistics()["probability_below"] == np.mean(10 + SHIFTS < 9.4)
    assert above.statistics()["mean_max"] == pytest.approx(np.maximum(10 + SHIFTS, 9).mean())
    assert "is 0 to 25 %" in of_forecast(below)


def test_a_model_of_drawdowns_has_no_base(tmp_path):
    whole, model = basin(tmp_path / "model")
    model.ic.strt, model.chd.stress_period_data = 0, {0: [[(0, 0, 0), 0]]}
    answers = answered(loaded(tmp_path, whole, well("column = 5, rate = -225", LEVEL)), SHIFTS[10:])
    np.testing.assert_allclose(answers.forecasts["f0"].samples, SHIFTS[10:] - 2.25, atol=1e-6)


def test_failed_samples_reach_every_file_as_a_range(tmp_path):
    problem = load_problem(written(tmp_path, SITE + ASKED))
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=50, seed=0, descents=0)
    west, east = (posterior.samples[f"{side}_head"] for side in ("west", "east"))
    flow, failed = problem.questions.scenarios[1].model.natural, west > 12.3
    right, below = flow.numbers, 0.3 * west + 0.7 * east - 0.3 < 10.4
    flow.numbers = lambda v: right(v).where(v["west_head"][:, None] <= 12.3, torch.nan)
    said = torchsmc.write_results(problem, posterior, out := tmp_path / "out")
    least, most = int((below & ~failed).sum()), int((below | failed).sum())
    assert f"pumped found no solution on {failed.sum()} of 50" in said and 0 < least < most < 50
    for text in (said, (out / "report.html").read_text("utf-8")):
        assert f"below 10.4 m is {2 * least} to {2 * most} %" in text
    row = rows(out / "forecasts.csv")[0]
    assert [50 * float(row[f"probability_below_{end}"]) for end in ("min", "max")] == pytest.approx(
        [least, most]
    )
    assert (row["probability_below"], int(row["left_out"])) == ("", failed.sum())
    stored = Posterior.load(out)
    assert stored.forecasts["level"].isnan().equal(failed)
    assert stored.forecast_ranges["level"].isinf().all(1).equal(failed)
    assert stored.forecast_causes["level"].tolist() == (Cause.NO_SOLUTION * failed).tolist()


@pytest.mark.parametrize("take", ["min", "max", "mean"])
@pytest.mark.parametrize("all_count", [False, True])
def test_a_travel_times_range_is_that_of_all_that_the_particles_may_yet_do(take, all_count):
    random = np.random.default_rng(0)
    for _ in range(30):
        arrived, ages = (random.uniform(0, 9, random.integers(4)) for _ in range(2))
        futures = [[[age], [np.inf], *[[]] * (not all_count)] for age in ages]
        times = [np.concatenate([arrived, *each]) for each in itertools.product(*futures)]
        values = [getattr(each, take)() if len(each) else np.inf for each in times]
        assert _time_range(arrived, ages, take, all_count) == pytest.approx(
            (min(values), max(values))
        )


def with_particles(whole, points, grid=None, **options):
    particles = mf6.ModflowPrt(whole, modelname="prt")
    grid(particles) if grid else mf6.ModflowPrtdis(particles, **GRID)
    mf6.ModflowPrtmip(particles, porosity=0.2)
    releases = {"nreleasepts": len(points), "packagedata": points, "perioddata": {0: ["FIRST"]}}
    mf6.ModflowPrtprp(particles, **releases, **options)
    mf6.ModflowPrtoc(particles, trackcsv_filerecord="tracks.csv")
    mf6.ModflowGwfprt(whole, exgtype="GWF6-PRT6", exgmnamea="m", exgmnameb="prt")
    whole.register_solution_package(mf6.ModflowEms(whole, filename="p.ems"), ["prt"])


def travel(*takes):
    asked = 'travel_time = "prt"\nto = "east"\nthreshold = 4000\nsamples = 2\n'
    return "".join(f'[[forecasts]]\nname = "{take}"\ntake = "{take}"\n{asked}' for take in takes)


TRACKED = HEAD.replace('executable = "none"\n', "")


@needs_modflow
@pytest.mark.parametrize("flow", ["steady", "transient", *long("stopped")])
def test_particles_that_are_still_moving_are_tracked_on_or_make_a_range(tmp_path, flow):
    """They move 0.1 m/d, and need 2,500 and 5,500 days. Two start in each period."""
    whole, model = strip(tmp_path / "model", [(1.0, 1, 1.0), (2999.0, 1, 1.0)])
    if flow == "transient":
        mf6.ModflowGwfsto(model, ss=1e-9, steady_state={0: True}, transient={1: True})
    points = [(0, (0, 0, 4), 450, 50, 2.5), (1, (0, 0, 7), 750, 50, 2.5)]
    with_particles(whole, points, stoptraveltime=3000 if flow == "stopped" else None)
    answers = answered(loaded(tmp_path, whole, travel("min", "max"), TRACKED), np.zeros(2))
    first, last = answers.forecasts.values()
    assert (
        first.samples == pytest.approx(2500, 1e-3) and first.statistics()["probability_below"] == 1
    )
    if flow == "steady":
        assert last.samples == pytest.approx(5500, 1e-3) and not answers.warnings
        return
    assert last.account.low == pytest.approx(2500, 1e-3) and np.isinf(last.account.high).all()
    assert "at least 2500 d" in of_forecast(last) and "0 to 100 %" in of_forecast(last)
    assert "up to 2 of the 4 particles are still moving" in answers.warnings[0]
    zones = (
        answers.maps[f"probability of the capture zone of max, at {e}"] for e in ("least", "most")
    )
    assert [zone[:, 0].tolist() for zone in zones] == [[0] * 7 + [1] * 4, [0] * 4 + [1] * 7]


@needs_modflow
def test_a_particle_that_ends_within_a_part_of_a_polygonal_sink_has_arrived(tmp_path):
    """A row of hexagons, whose last has a general head."""
    whole, model = simulation(tmp_path / "model")
    corners = [(0, 60), (50, 30), (50, -30), (0, -60), (-50, -30), (-50, 30)]
    centres = [(100 * n + 50 * (row % 2), 90 * row) for row in range(3) for n in range(5)]
    rings = [[(x + dx, y + dy) for dx, dy in corners] for x, y in centres]
    points = list(dict.fromkeys(point for ring in rings for point in ring))
    cells = [[n, *centres[n], 6, *map(points.index, ring)] for n, ring in enumerate(rings)]
    grid = {"nlay": 1, "ncpl": 15, "top": 5, "botm": 0, "cell2d": cells}
    grid["vertices"] = [[n, *point] for n, point in enumerate(points)]
    mf6.ModflowGwfdisv(model, **grid), mf6.ModflowGwfic(model, strt=11)
    mf6.ModflowGwfnpf(model, k=10.0)
    ends = [[(0, n), 12, 500, "west"] for n in (0, 5, 10)]
    ends += [[(0, n), 10, 500, "east"] for n in (4, 9, 14)]
    mf6.ModflowGwfghb(model, boundnames=True, stress_period_data=ends)
    starts = [
        (n, (0, c), centres[c][0] + 7, centres[c][1] + 11, 2.5)
        for n, c in enumerate((1, 2, 6, 7, 11, 12))
    ]
    with_particles(whole, starts, lambda prt: mf6.ModflowPrtdisv(prt, **grid), extend_tracking=True)
    whole.write_simulation(silent=True)
    subprocess.run([MODFLOW], cwd=tmp_path / "model", check=True, capture_output=True)
    ended = [row for row in rows(tmp_path / "model/tracks.csv") if row["ireason"] == "3"]
    assert "9" in {row["istatus"] for row in ended} and len(ended) == 6
    (tmp_path / "cells.csv").write_text("cell,head\n2,11\n")
    problem = loaded(tmp_path, whole, travel("mean"), TRACKED.replace("heads.csv", "cells.csv"))
    own = np.mean([float(row["t"]) for row in ended])
    assert answered(problem, np.zeros(2)).forecasts["mean"].samples == pytest.approx(own, 1e-3)


@needs_modflow
def test_a_concentration_is_of_the_calibrated_flow_and_begins_at_its_initial_value(tmp_path):
    whole, _ = strip(tmp_path / "model", [(2000.0, 1, 1.0)])
    salt = mf6.ModflowGwt(whole, modelname="salt")
    mf6.ModflowGwtdis(salt, **GRID), mf6.ModflowGwtic(salt, strt=0.1), mf6.ModflowGwtadv(salt)
    mf6.ModflowGwtmst(salt, porosity=0.2), mf6.ModflowGwtssm(salt)
    mf6.ModflowGwtcnc(salt, stress_period_data=[[(0, 0, 0), 1.0]])
    mf6.ModflowGwtoc(salt, concentration_filerecord="c.ucn", saverecord=[("CONCENTRATION", "ALL")])
    mf6.ModflowGwfgwt(whole, exgtype="GWF6-GWT6", exgmnamea="m", exgmnameb="salt")
    solver = mf6.ModflowIms(whole, filename="t.ims", linear_acceleration="bicgstab")
    whole.register_solution_package(solver, ["salt"])
    text = '[[forecasts]]\nname = "c"\nconcentration = { row = 1, column = 2 }\ntime = 500\n'
    problem = loaded(tmp_path, whole, text, TRACKED)
    subprocess.run([MODFLOW], cwd=tmp_path / "model", check=True, capture_output=True)
    end = flopy.utils.HeadFile(tmp_path / "model/c.ucn", text="CONCENTRATION").get_data()[0, 0, 1]
    samples = answered(problem, np.zeros(2)).forecasts["c"].samples
    assert end > 0.5 and samples == pytest.approx(0.75 * 0.1 + 0.25 * end, 1e-4)
    names = tmp_path / "model/mfsim.nam"
    text = names.read_text().replace("m.nam  m", "m.nam  m\ngwf6 m.nam other")
    names.write_text(text.replace("  m  salt", "  other  salt"))
    chosen = 'model = "m"\nexecutable = "none"\n[prior]'
    (tmp_path / "site.toml").write_text(problem.text.replace("[prior]", chosen))
    with pytest.raises(InputError, match="takes its flows from the flow model 'other'"):
        load_problem(tmp_path / "site.toml")
