"""A site's facies and logs: what the file means, the posterior, and the results."""

import csv
import math
import re
import shutil

import numpy as np
import pytest
import rasterio
import torch
import xarray
from scipy.stats import multivariate_normal, norm

import torchsmc
from tests.groundwater.site.made import check_derivatives, site, valley
from tests.helpers import ROOT, command, long
from torchsmc import InputError
from torchsmc.smc.diagnostics.folds import principal_values

SITE = """
recharge = 3e-4
domain = { x = [0, 1000], y = [0, 800], cells = [10, 8] }
boundary = { west.head = 20, east.head = 17, north.flux = 0, south.flux = 0 }
heads = { file = "heads.csv", noise = 0.3 }
"""
PRIOR = 'prior = { pattern = "channels", length = 1200 }\n'
FACIES = (
    'facies = [{ name = "sand", share = 0.35, t = 200 }, { name = "silt", share = 0.65, t = 20 }]\n'
)
LOGGED = 'boreholes.file = "logs.csv"\n'
LOGS = "well,x,y,facies\nB1,300,400,sand\nB2,700,200,silt\n"
THREE = """facies = [
    { name = "gravel", share = { mean = 0.2, std = 0.05 }, t = { mean = 900, std = 300 } },
    { name = "fine sand", share = 0.3, t = "unknown", std = "unknown" },
    { name = "silt", share = 0.5, t = 20, std = 0.4 },
]
"""


def made(folder, text=PRIOR + FACIES + LOGGED, logs=LOGS, noise=0.3):
    (folder / "heads.csv").write_text(
        "x,y,head\n200,200,19.9\n400,600,19.4\n600,300,19.2\n800,500,18.6"
    )
    (folder / "logs.csv").write_text(logs)
    return site(folder, SITE.replace("0.3", str(noise)) + text)


def draws(problem, count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(count, problem.prior.dim, generator=generator).double()


@pytest.mark.parametrize("pattern", ["lenses", "channels"])
def test_the_prior_has_the_stated_shares_values_and_bearing(tmp_path, pattern):
    prior = f'prior = {{ pattern = "{pattern}", length = [2400, 800], bearing = 0 }}\n'
    problem = made(tmp_path, prior + THREE)
    values, chances = problem.prior(points := draws(problem, 3000)), problem.geology.chances(points)
    assert torch.allclose(chances.sum(1), torch.ones(1).double())
    assert chances.mean((0, 2)).tolist() == pytest.approx([0.2, 0.3, 0.5], abs=0.025)
    for name, mean, std in (("gravel_share", 0.2, 0.05), ("gravel_t", 900, 300)):
        assert [values[name].mean(), values[name].std()] == pytest.approx([mean, std], rel=0.07)
    silt = values["u"][chances[:, 2] > 1 - 1e-15]
    assert [silt.mean(), silt.std()] == pytest.approx([math.log(20), 0.4], abs=0.04)
    east, north = (values["u"].view(-1, 11, 9).diff(dim=axis).square().mean() for axis in (1, 2))
    assert east > 3 * north


def test_shares_that_are_all_unknown_are_reported_as_they_sum_to_one(tmp_path):
    problem = made(tmp_path, re.sub(r"0\.[36]5", '"unknown"', FACIES))
    values = problem.prior(draws(problem, 20))
    assert torch.allclose(values["sand_share"] + values["silt_share"], torch.ones(1).double())


@pytest.mark.parametrize("pattern", ["lenses", "channels"])
def test_channels_fold_however_much_their_facies_vary(tmp_path, pattern):
    varied = FACIES.replace("t = 200", "t = 30, std = 1").replace("t = 20 ", "t = 20, std = 1 ")
    problem = made(tmp_path, PRIOR.replace("channels", pattern) + varied)
    assert (principal_values(problem.prior, draws(problem, 1), 10) is None) == (pattern == "lenses")


def test_the_derivatives_hold_with_every_unknown_and_a_factor(tmp_path):
    prior = 'prior = { pattern = "channels", length = "unknown", anisotropy = 2, smoothness = 4 }\n'
    factor = 'parameters = [{ of = "t", std = 0.2, bounds = [1, 5000] }]\n'
    check_derivatives(
        made(tmp_path, prior + THREE + LOGGED + factor, LOGS.replace("sand", "gravel"), 1e-4)
    )


@pytest.mark.parametrize("pattern", ["lenses", "channels"])
def test_the_evidence_of_two_logs_is_a_bivariate_normals(tmp_path, pattern):
    logs = "x,y,facies\n300,400,sand\n500,400,silt\n"
    problem = made(tmp_path, PRIOR.replace("channels", pattern) + FACIES + LOGGED, logs)
    reach = math.sqrt(20) * 200 / 1200
    correlation = (1 + reach + reach**2 / 3) * math.exp(-reach)
    pair = multivariate_normal([0, 0], [[1, correlation], [correlation, 1]])
    cut = norm.ppf(0.675 if pattern == "channels" else 0.35)
    expected = pair.cdf([cut, 9], lower_limit=[-cut if pattern == "channels" else -9, cut])
    expected *= 2 if pattern == "channels" else 1
    chance = torch.special.ndtr(problem.prior(draws(problem, 10_000))["logs"]).prod(1)
    assert abs(chance.mean() - expected) < 4.5 * math.sqrt(expected / 10_000)
    found = problem.geology.record()["logs"]["log_evidence"]
    assert found == pytest.approx(math.log(expected), abs=0.3)


@pytest.mark.parametrize("length", long("1500", "{ mean = 1500, std = 500 }"))
def test_the_evidence_of_logs_with_unknown_shares_is_their_mean_chance(tmp_path, length):
    prior = f'prior = {{ pattern = "channels", length = {length}, smoothness = 6 }}\n'
    logs = "x,y,facies\n300,400,gravel\n350,470,Fine Sand\n800,100,silt\n"
    problem = made(tmp_path, prior + THREE + LOGGED, logs)
    chance = torch.special.ndtr(problem.prior(draws(problem, 10_000))["logs"]).prod(1)
    found = problem.geology.record()["logs"]["log_evidence"]
    assert found == pytest.approx(math.log(chance.mean()), abs=0.35)


@pytest.mark.parametrize("pattern", ["channels", *long("lenses")])
def test_the_default_run_agrees_with_importance_sampling(tmp_path, pattern):
    problem = made(tmp_path, PRIOR.replace("channels", pattern) + FACIES + LOGGED)
    points = draws(problem, 30_000 if pattern == "channels" else 100_000)
    heads = problem.likelihood.predict(problem.prior(points))[:, :4].numpy()
    # The logs are at nodes, so their likelihood is those nodes' chance of the logged facies.
    sand = problem.geology.chances(points)[:, 0].numpy()
    weights = sand[:, 3 * 9 + 4] * (1 - sand[:, 7 * 9 + 2])
    weights *= norm.pdf([19.9, 19.4, 19.2, 18.6], heads, 0.3).prod(1)
    assert weights.sum() ** 2 / (weights @ weights) > 1000
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=400, seed=0)
    assert posterior.exact and not posterior.warnings
    assert posterior.settings["why_not_linearised"] is None and posterior.start == "prior"
    assert posterior.log_evidence == pytest.approx(math.log(weights.mean()), abs=0.3)
    found = problem.geology.chances(posterior.coordinates)[:, 0].mean(0).numpy()
    assert np.sqrt(np.mean((found - weights @ sand / weights.sum()) ** 2)) < 0.05


def test_the_results_map_the_facies_and_are_reused(tmp_path):
    made(tmp_path)
    options = ["--problem", tmp_path / "site.toml", "--particles", 200, "--out"]
    assert "within its reach" in command(*options, tmp_path / "check", "--check").output
    result = command(*options, out := tmp_path / "out")
    assert result.exit_code == 0 and "Warning" not in result.output, result.output
    with rasterio.open(out / "maps.tif") as maps:
        bands = [maps.descriptions.index(f"probability of {name}") for name in ("sand", "silt")]
        at_logs = np.array(list(maps.sample([(300, 400), (700, 200)])))[:, bands]
    assert at_logs.diagonal().min() > 0.85 and at_logs.sum(1) == pytest.approx(1)
    with xarray.open_dataset(out / "posterior.nc", group="maps") as maps:
        at_the_log = float(maps["probability_of_sand"].sel(x=300, y=400))
    with (out / "residuals.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["well"] == "B1")
    assert row["facies"] == "sand" and float(row["prediction"]) == pytest.approx(
        at_the_log, abs=1e-4
    )
    assert "At the 2 logs" in (out / "report.html").read_text()
    assert command(*options, tmp_path / "again", "--reuse", out).exit_code == 0
    (tmp_path / "logs.csv").write_text(LOGS.replace("silt", "sand"))
    for more in ([tmp_path / "other", "--reuse", out], [out, "--resume"]):
        assert (result := command(*options, *more)).exit_code == 2 and "logs.csv" in result.output


def test_a_time_limit_copes_with_logs_that_are_amply_met(tmp_path):
    problem = made(tmp_path, logs="x,y,facies\n300,400,sand\n700,200,silt\n900,700,sand")
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=50, time=1, seed=0)
    assert posterior.log_likelihood.isfinite().all()


def test_compare_takes_the_logs_as_given_beside_a_smooth_field(tmp_path):
    runs = {}
    for name, text, logs in (
        ("a", PRIOR + FACIES + LOGGED, LOGS),
        ("b", "prior = { mean = 7, std = 0.1 }\n", LOGS),
        ("c", PRIOR + FACIES + LOGGED, LOGS.replace("silt", "sand")),
    ):
        problem = made(tmp_path, text, logs)
        options = {"particles": 200 if name == "a" else 50, "start": "prior", "seed": 0}
        runs[name] = torchsmc.sample(problem.prior, problem.likelihood, **options)
    compared = torchsmc.compare({name: runs[name] for name in "ab"})
    of_logs = runs["a"].settings["logs"]["log_evidence"]
    assert compared["a"].log_evidence == pytest.approx(runs["a"].log_evidence - of_logs)
    assert "prefer channels ('a') to a smooth field ('b')" in repr(compared)
    assert "given the logs" in compared.verdict
    assert "cannot tell" in torchsmc.compare({"a": runs["a"], "again": runs["a"]}).verdict
    with pytest.raises(InputError, match="different logs"):
        torchsmc.compare({name: runs[name] for name in "ac"})


def test_a_log_with_depths_gives_its_thickest_facies(tmp_path):
    logs = "id;x;y;from;to;rock\nB1;300;400;0;2,5;silt\nB1;;;2,5;7;SAND\nB1;300;400;7;8;silt\n"
    problem = made(tmp_path, logs=logs + "B2;700;200;0;9;silt\nB3;10;10;0;9;\n")
    assert problem.data[-1].observation.columns["facies"].tolist() == ["sand", "silt"]
    assert "met several" in (notes := " ".join(problem.notes)) and "without a facies" in notes


def test_cells_that_blur_the_facies_are_warned_of(tmp_path):
    assert not made(tmp_path).warnings
    (warning,) = made(tmp_path, PRIOR.replace("1200", "150") + FACIES).warnings
    assert "too large for the facies: sand" in warning


def test_facies_go_with_an_outline_and_with_pumping_tests(tmp_path):
    facies = "[[facies]]\nname = 'sand'\nshare = 0.4\nt = 'unknown'\n"
    facies += "[[facies]]\nname = 'silt'\nshare = 0.6\nt = 20\n"
    check_derivatives(valley(tmp_path, "heads.noise = 1e-4\n" + facies))
    shutil.copytree(ROOT / "examples/pumping", tmp_path / "tests")
    text = (tmp_path / "tests/site.toml").read_text()
    values = (problem := site(tmp_path / "tests", text + facies)).prior(draws(problem, 2))
    mean = 0.4 * values["sand_t"].log() + 0.6 * math.log(20)
    assert torch.allclose(values["mean_log_transmissivity"], mean)
    assert problem.likelihood(values).isfinite().all()


@pytest.mark.parametrize(
    ("text", "logs", "said"),
    [
        (
            FACIES.replace("0.65", "0.5"),
            LOGS,
            "must sum to 1, and sum to 0.85: sand 0.35, silt 0.5",
        ),
        (FACIES.replace("0.35", "35"), LOGS, "the share of sand is 35"),
        (FACIES.replace("0.35", "{ mean = 0.35, std = 0.6 }"), LOGS, "must be below 0.48"),
        (THREE.replace("0.3,", '"unknown",').replace("0.5,", "0.8,"), LOGS, "leave nothing"),
        (FACIES.replace("t = 200", "k = 200"), LOGS, "'sand' of a site needs t"),
        (FACIES.replace("t = 200", 't = "2 m/d"'), LOGS, "m/d"),
        (FACIES.replace("silt", "Sand"), LOGS, "lists 'sand' twice"),
        (FACIES + "prior.std = 1", LOGS, "prior.std does not go with"),
        (PRIOR, LOGS, "prior.pattern needs the [[facies]]"),
        (LOGGED, LOGS, "[boreholes] needs the [[facies]]"),
        (FACIES + LOGGED, LOGS + "B3,5,5,clay", "(well B3): clay is not one of [[facies]]"),
        (FACIES + LOGGED, LOGS + "B3,300,400,silt", "row 2 (B1) has sand and row 4 (B3) has silt"),
        (FACIES + LOGGED, LOGS + "B3,3000,400,silt", "outside the domain"),
        (FACIES + LOGGED, "x,y,rock\n5,5,clay", "no column has the names of [[facies]]"),
        (FACIES + LOGGED, "x,y,main,minor\n5,5,SAND (fine),silt", "could each be the facies"),
        (FACIES + LOGGED, "x,y,upper,lower\n5,5,sand,silt", "could each be the facies"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, text, logs, said):
    with pytest.raises(InputError, match=re.escape(said)):
        made(tmp_path, text, logs)
