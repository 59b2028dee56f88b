"""Forecasts on a strip between two uncertain heads, where everything has a closed form."""

import csv
import subprocess

import flopy
import numpy as np
import pytest
import torch
import xarray
from scipy.stats import norm

import torchsmc
from benchmarks import forecasts
from tests.groundwater.modflow.made import MODFLOW, mf6, needs_modflow, simulation
from tests.helpers import command, long
from torchsmc import InputError, Posterior, load_problem

SITE = """[domain]\nx = [0, 1000]\ny = [0, 100]\ncells = [10, 2]
[prior]\nmean = "50 m2/d"\nstd = 1e-6\n[units]\nlength = "m"\ntime = "d"
[boundary]\nnorth = { flux = 0 }\nsouth = { flux = 0 }
west = { head = { mean = 12, std = 0.5 } }\neast = { head = { mean = 10, std = 0.5 } }
"""
MODEL = """[modflow]\nsimulation = "model"\n[prior]\nstd = 1e-6
[[parameters]]\nname = "ends"\nof = "stage"\nby = "entry"\nstd = 0.5
"""
ASKED = """[heads]\nfile = "heads.csv"\nnoise = 0.2
[[scenarios]]\nname = "pumped"\ndrawdown_limit = "30 cm"
wells = [{ x = 500, y = 0.001, rate = -2.5 }, { x = 500, y = 50, rate = -5 },
         { x = 500, y = 99.999, rate = -2.5 }]
[[forecasts]]\nname = "level"\nhead = { x = 700, y = 50 }\nscenario = "pumped"\nthreshold = 10.4
[[forecasts]]\nname = "fall"\nhead = { x = 700, y = 50 }\nscenario = "pumped"\nchange = true
[[forecasts]]\nname = "=inflow"\nflow = "west"
[data_worth]\ncandidates = "candidates.csv"\nnoise = "10 cm"
"""
GRID = {"nlay": 1, "nrow": 1, "ncol": 11, "delr": 100, "delc": 100, "top": 5, "botm": 0}


def strip(folder, periods=((1.0, 1, 1.0),), k=10.0, **grid):
    whole, model = simulation(folder, periods)
    mf6.ModflowGwfdis(model, length_units="meters", xorigin=-50, **GRID | grid)
    mf6.ModflowGwfnpf(model, k=k, save_specific_discharge=True, save_saturation=True)
    mf6.ModflowGwfic(model, strt=11)
    ends = [[(0, 0, 0), 12, "west"], [(0, 0, 10), 10, "east"]]
    mf6.ModflowGwfchd(model, boundnames=True, stress_period_data=ends)
    mf6.ModflowGwfoc(model, head_filerecord="m.hds", saverecord=[("HEAD", "ALL")])
    whole.write_simulation(silent=True)
    return whole, model


def written(folder, text):
    (folder / "heads.csv").write_text("well,x,y,head\nA,200,50,11.9\n")
    (folder / "candidates.csv").write_text("well,x,y\nwest,100,50\nnear,800,50\nnext,900,50\n")
    if not (folder / "model").exists():
        strip(folder / "model")
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


def rows(path):
    return list(csv.DictReader(path.open(encoding="utf-8")))


def along(*x):
    return np.array([1 - np.array(x) / 1000, np.array(x) / 1000]).T


def conditioned(covariance, x, noise):
    across = covariance @ along(x)[0]
    return covariance - np.outer(across, across) / (along(x)[0] @ across + noise**2), across


@pytest.mark.parametrize("first", [SITE, MODEL], ids=["site", "modflow"])
def test_forecasts_risks_and_data_worth_against_closed_forms(tmp_path, first):
    out, path = tmp_path / "out", written(tmp_path, first + ASKED)
    result = command("--problem", path, "--particles", 1000, "--out", out)
    assert result.exit_code == 0 and "Gaussian approximation" in result.output, result.output
    covariance, across = conditioned(0.25 * np.eye(2), 200, 0.2)
    mean = [12, 10] + across * (11.9 - 11.6) / (along(200)[0] @ across + 0.04)
    (at,), (level, fall, inflow) = along(700), rows(out / "forecasts.csv")
    centre, std, error = at @ mean - 0.3, (at @ covariance @ at) ** 0.5, 4.5 * (2 / 1000) ** 0.5
    assert float(level["mean"]) == pytest.approx(centre, abs=error * std)
    assert float(level["upper"]) == pytest.approx(centre + 1.645 * std, abs=2 * error * std)
    assert float(level["prior_std"]) == pytest.approx(0.5 * np.linalg.norm(at), rel=error)
    assert float(level["probability_below"]) == pytest.approx(
        norm.cdf(10.4, centre, std), abs=error / 2
    )
    assert float(fall["mean"]) == pytest.approx(-0.3, abs=2e-3) and fall["probability_below"] == ""
    posterior = Posterior.load(out)
    assert inflow["name"] == "'=inflow" and float(inflow["mean"]) == pytest.approx(
        5 * (mean[0] - mean[1]), rel=0.1
    )
    heads = posterior.samples.get("ends")
    heads = (
        heads + torch.tensor([12, 10])
        if first == MODEL
        else torch.stack([posterior.samples[f"{n}_head"] for n in ("west", "east")], 1)
    )
    with xarray.open_dataset(out / "posterior.nc", group="forecasts") as group:
        np.testing.assert_allclose(group["level"][0], heads.numpy() @ at - 0.3, atol=2e-3)
    risk = posterior.maps["probability of a drawdown over 0.3 in pumped"][:, 0]
    assert risk[[2, 4, 5, 6, 8]].tolist() == [0, 1, 1, 1, 0]

    worth = [row for row in rows(out / "data_worth.csv") if row["forecast"] == "level"]
    for row, x in zip(worth, (100, 800, 900), strict=True):
        after = conditioned(covariance, x, 0.1)[0]
        assert float(row["std_after"]) == pytest.approx((at @ after @ at) ** 0.5, rel=error)
    shares = {
        r["name"]: float(r["share"])
        for r in rows(out / "uncertainty_sources.csv")
        if r["forecast"] == "level"
    }
    assert shares["A"] == pytest.approx(
        (at @ covariance @ along(200)[0] / 0.2 / std) ** 2, abs=0.05
    )


def test_two_neighbours_are_not_both_chosen(generator):
    a, b = torch.randn(2, 20_000, dtype=torch.float64, generator=generator)
    worth = torchsmc.data_worth(2 * a + b, torch.stack([a, a, b], 1), [0.1, 0.2, 0.1])
    assert worth.rank.tolist() == [1, 3, 2]
    np.testing.assert_allclose(worth.std_after**2, [1 + 4 / 101, 1 + 4 / 26, 4 + 1 / 101], 0.05)
    np.testing.assert_allclose(worth.std_in_turn[2] ** 2, 5 / 101, 0.05)
    with pytest.raises(InputError, match=r"must be \[n\]"):
        torchsmc.data_worth(a, a, 0.1)


@pytest.mark.long
def test_the_predicted_narrowing_is_that_of_real_reruns():
    for now, predicted, real in forecasts.narrowing(8, 500, 0):
        assert abs(predicted - np.sqrt(np.mean(real**2))) < 0.15 * now


@pytest.mark.parametrize("first", [SITE, *long(MODEL)], ids=["site", "modflow"])
def test_reuse_answers_new_questions_and_refuses_other_problems(tmp_path, first):
    before, out = first + ASKED.partition("[[scenarios]]")[0], tmp_path / "first"
    assert (
        command("--problem", written(tmp_path, before), "--particles", 50, "--out", out).exit_code
        == 0
    )
    again = ["--problem", written(tmp_path, first + ASKED), "--reuse", out, "--out"]
    result = command(*again, tmp_path / "second")
    assert result.exit_code == 0 and len(rows(tmp_path / "second/forecasts.csv")) == 3, (
        result.output
    )
    old, new = Posterior.load(out), Posterior.load(tmp_path / "second")
    assert torch.equal(old.coordinates, new.coordinates) and new.forecasts["level"].isfinite().all()
    answers = torchsmc.forecast(load_problem(tmp_path / "site.toml"), old)
    np.testing.assert_allclose(answers.forecasts["level"].samples, new.forecasts["level"])
    assert "--overwrite" in command(*again, out).output
    changes = [
        ("std = 0.5", "std = 0.6", "the prior of"),
        ("noise = 0.2", "noise = 0.3", "the noise"),
    ]
    for stated, other, said in changes:
        written(tmp_path, (first + ASKED).replace(stated, other))
        result = command(*again, tmp_path / "third")
        assert result.exit_code == 2 and said in " ".join(result.output.split())
    for table, said in (("200,50,11.8", "the data changed"), ("600,50,11.9", "places or times")):
        (
            written(tmp_path, first + ASKED),
            (tmp_path / "heads.csv").write_text(f"x,y,head\n{table}\n"),
        )
        assert said in " ".join(command(*again, tmp_path / "third").output.split())


@pytest.mark.parametrize(
    ("first", "more", "said"),
    [
        (SITE, "head = { x = 2000, y = 50 }", "outside the aquifer"),
        (SITE, 'flow = "river"', "no line, side or source 'river'.*west"),
        (SITE, 'flow = "west"\ntime = 3', "a site is steady"),
        (MODEL, "head = { x = 2000, y = 50 }", "outside the model"),
        (MODEL, "head = { row = 2, column = 1 }", "outside the model.*1 rows"),
        (MODEL, 'flow = "west"\nscenario = "pump"', "Did you mean 'pumped'"),
        (MODEL, 'flow = "west"\nthreshold = "1 m"', "volume per time"),
        (MODEL, 'flow = "west"\ntime = [1, 2]', "go together"),
        (MODEL, 'observation = "gauge"', "no OBS file"),
        (MODEL, 'travel_time = "prt"', "has no PRT model"),
        (MODEL, 'flow = "west"\n[[scenarios]]\nname = "o"\nsimulation = "wide"', "other sizes"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_refused_before_sampling(tmp_path, first, more, said):
    if "wide" in more:
        strip(tmp_path / "wide", delc=200)
    with pytest.raises(InputError, match=said):
        load_problem(written(tmp_path, f'{first}{ASKED}[[forecasts]]\nname = "f"\n{more}'))


def test_parameters_carry_over_and_go_on_in_time(tmp_path):
    """The later model has twice the K, and its periods begin where the first one's end."""
    (
        strip(tmp_path / "model", [(10.0, 1, 1.0)] * 2),
        strip(tmp_path / "later", [(10.0, 1, 1.0)] * 3, 20.0),
    )
    text = (
        MODEL.replace("1e-6", "0.3\nlength = 1e9") + 'in_time = 20\n[heads]\nfile = "heads.csv"\n'
    )
    text += (
        'noise = 0.02\ntime = 20\n[[scenarios]]\nname = "later"\nsimulation = "later"\nstart = 10\n'
    )
    asked = {"same": "time = 10", "new": "time = 30", "lowest": 'time = [5, 30]\ntake = "min"'}
    for name, keys in asked.items():
        text += f'[[forecasts]]\nname = "{name}"\nscenario = "later"\n{keys}\n'
        text += "head = { x = 200, y = 50 }\n"
    text += '[[forecasts]]\nname = "flow"\nflow = "west"\nscenario = "later"\ntime = 10\n'
    problem = load_problem(written(tmp_path, text))
    posterior = torchsmc.sample(problem.prior, problem.likelihood, seed=0, descents=0)
    found = {
        name: each.samples for name, each in torchsmc.forecast(problem, posterior).forecasts.items()
    }
    np.testing.assert_allclose(found["same"], posterior.predictions[:, 0], atol=1e-4)
    drop = 2 + posterior.samples["ends"][:, 1] @ torch.tensor([1.0, -1]).double()
    np.testing.assert_allclose(found["flow"], drop * posterior.samples["u"][:, 0].exp(), atol=1e-2)
    fresh = found["new"] - 11.6 - (found["same"] - 11.6) / np.e
    assert (
        fresh.std() == pytest.approx((0.17 * (1 - np.e**-2)) ** 0.5, rel=0.1)
        and abs(fresh.mean()) < 0.06
    )
    assert (found["lowest"] <= np.minimum(found["same"], found["new"]) + 1e-9).all()
    with pytest.raises(InputError, match="runs from 0 to 30"):
        load_problem(written(tmp_path, text.replace("time = 30", "time = 31")))


@needs_modflow
def test_travel_times_capture_zones_and_concentrations(tmp_path):
    whole, _ = strip(tmp_path / "model", [(2000.0, 4, 1.0)])
    particles, transport = (
        mf6.ModflowPrt(whole, modelname="prt"),
        mf6.ModflowGwt(whole, modelname="salt"),
    )
    mf6.ModflowPrtdis(particles, **GRID), mf6.ModflowPrtmip(particles, porosity=0.2)
    points = [(0, (0, 0, 4), 450, 50, 2.5), (1, (0, 0, 7), 750, 50, 2.5)]
    mf6.ModflowPrtprp(
        particles,
        nreleasepts=2,
        packagedata=points,
        perioddata={0: ["FIRST"]},
        extend_tracking=True,
    )
    (
        mf6.ModflowGwtdis(transport, **GRID),
        mf6.ModflowGwtic(transport, strt=0),
        mf6.ModflowGwtadv(transport),
    )
    mf6.ModflowGwtmst(transport, porosity=0.2), mf6.ModflowGwtssm(transport)
    mf6.ModflowGwtcnc(transport, stress_period_data=[[(0, 0, 0), 1.0]])
    mf6.ModflowGwtoc(
        transport, concentration_filerecord="c.ucn", saverecord=[("CONCENTRATION", "ALL")]
    )
    mf6.ModflowGwfprt(whole, exgtype="GWF6-PRT6", exgmnamea="m", exgmnameb="prt")
    mf6.ModflowGwfgwt(whole, exgtype="GWF6-GWT6", exgmnamea="m", exgmnameb="salt")
    whole.register_solution_package(mf6.ModflowEms(whole, filename="p.ems"), ["prt"])
    whole.register_solution_package(
        mf6.ModflowIms(whole, filename="t.ims", linear_acceleration="bicgstab"), ["salt"]
    )
    whole.write_simulation(silent=True)
    text = MODEL.replace("0.5", "0.2") + '[heads]\nfile = "heads.csv"\nnoise = 0.2\ntime = 2000\n'
    text += '[[forecasts]]\nname = "first"\ntravel_time = "prt"\nto = "east"\nsamples = 6\n'
    text += '[[forecasts]]\nname = "never"\ntravel_time = "prt"\nto = "west"\nsamples = 6\n'
    text += '[[forecasts]]\nname = "salt"\nconcentration = { x = 200, y = 50 }\nsamples = 6\n'
    out = tmp_path / "out"
    result = command(
        "--problem", written(tmp_path, text), "--particles", 40, "--export-sample", 0, "--out", out
    )
    assert result.exit_code == 0 and "no particle arrives" in result.output, result.output
    posterior = Posterior.load(out)
    times, drop = (
        posterior.forecasts["first"],
        2 + posterior.samples["ends"] @ torch.tensor([1.0, -1]).double(),
    )
    run = times.isfinite()
    assert run.sum() == 6 and posterior.forecasts["never"][run].isinf().all()
    np.testing.assert_allclose(times[run], 250 * 0.2 / (10 * drop[run] / 1000), rtol=1e-3)
    zone = posterior.maps["probability of the capture zone of first"][:, 0]
    assert zone.tolist() == [0] * 4 + [1] * 7
    subprocess.run([MODFLOW], cwd=out / "modflow/sample-0", check=True, capture_output=True)
    own = flopy.utils.HeadFile(out / "modflow/sample-0/c.ucn", text="CONCENTRATION").get_data()
    assert 0.1 < own[0, 0, 2] == pytest.approx(float(posterior.forecasts["salt"][0]))


@pytest.mark.parametrize("head", [11.9, 15])
def test_a_check_names_the_data_that_the_prior_cannot_reach(tmp_path, head):
    path = written(tmp_path, MODEL + ASKED)
    (tmp_path / "heads.csv").write_text(f"well,x,y,head\nfine,800,50,10.2\nodd,200,50,{head}\n")
    result = command("--problem", path, "--check", "--out", tmp_path / "out")
    assert ("in odd (15" in result.output) == (head == 15) and "fine (" not in result.output
    assert (tmp_path / "out/check.png").exists()
