"""A large model from its folder to its report, tried on a small one."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch

import torchsmc
from tests.groundwater.modflow.made import basin, needs_modflow
from tests.helpers import command
from torchsmc import InputError, Posterior, load_problem
from torchsmc.groundwater.modflow.files import lists
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.problem.factors import carried

pytestmark = pytest.mark.usefixtures("exact_is_out_of_reach")

PROBLEM = """
parameters = [
  { name = "sy", of = "specific_yield", by = "cell", std = 0.3, length = 2000 },
  { name = "start", of = "starting_head", std = 1 },
  { name = "weather", of = "recharge", std = 0.2, in_time = 60 },
  { name = "level", of = "k", std = 0.1 },
]
[modflow]
simulation = "model"
[prior]
std = 0.4
length = 2000
[heads]
file = "heads.csv"
noise = 0.3
drift = { std = "unknown", time = 60 }
[[scenarios]]
name = "dry"
simulation = "dry"
start = 1000
redraw = ["start"]
[[forecasts]]
name = "spring"
scenario = "dry"
flow = "spring"
time = [30, 240]
take = "max"
"""


@pytest.fixture
def file(tmp_path):
    """Its data are those of a draw from the prior."""
    basin(tmp_path / "model"), basin(tmp_path / "dry", 8, 0.2)
    (path := tmp_path / "site.toml").write_text(PROBLEM)
    rows = [
        (f"w{i}{j}", i, j, t, 90.0 + i) for i in (3, 6, 11) for j in (2, 8) for t in (60, 120, 180)
    ]
    table = pandas.DataFrame(rows, columns=["well", "row", "column", "time", "head"])
    table.to_csv(tmp_path / "heads.csv", index=False)
    (tmp_path / "quick.toml").write_text(
        PROBLEM.replace("[modflow]", '[modflow]\nexecutable = "no"')
    )
    problem, generator = load_problem(tmp_path / "quick.toml"), torch.Generator().manual_seed(1)
    heads = problem.likelihood.predict(problem.prior.sample(1, generator))[0]
    table["head"] = (heads + 0.3 * torch.randn(len(heads), generator=generator)).numpy()
    table.to_csv(tmp_path / "heads.csv", index=False)
    return path


@needs_modflow
def test_a_run_says_what_it_left_out_and_answers_the_questions(file, large):
    out = file.parent / "out"
    arguments = [
        "--problem",
        file,
        "--particles",
        120,
        "--seed",
        0,
        "--time",
        "10min",
        "--out",
        out,
    ]
    result = command(*arguments)
    assert result.exit_code == 0, result.output
    assert "only in the first 2 of its 6 periods" in result.output
    summary, posterior = json.loads((out / "summary.json").read_text()), Posterior.load(out)
    record = summary["settings"]["modflow"]
    assert record["exact_model"] == "twin" and record["periods_checked"] == 2
    assert record["largest_difference"].keys() == {"own files", "before", "after"}
    assert not posterior.exact and "low-rank" in posterior.diagnostics
    errors = posterior.predictions.mean(0).numpy() - posterior.observed["value"]
    assert np.abs(errors).max() < 1.5
    series = pandas.read_csv(out / "forecast_series.csv")
    assert series.time.tolist() == list(range(60, 241, 30))
    assert series["mean"].max() == pytest.approx(
        float(posterior.forecasts["spring"].mean()), rel=0.02
    )
    assert (series.upper - series.lower < series.prior_upper - series.prior_lower).all()
    assert "Its course in time" in (out / "report.html").read_text()
    with (file.parent / "model/m.drn").open("a") as changed:
        changed.write("# Another model.\n")
    assert "the model changed" in command(*arguments, "--resume").output


@pytest.mark.long
def test_forecasts_stop_when_the_time_is_up_and_say_so(file, large):
    problem = load_problem(file.with_name("quick.toml"))
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=48, time=600, seed=0)
    found = []
    for seconds in (None, 0):
        out = file.parent / str(seconds)
        said = torchsmc.write_results(problem, posterior, out, time=seconds)
        assert ("those of 32 of the 48 samples" in " ".join(said.split())) == (seconds == 0)
        found.append(Posterior.load(out).forecasts["spring"])
    solved = found[1].isfinite()
    assert found[0].isfinite().all() and solved.sum() == 32
    assert torch.equal(found[0][solved], found[1][solved])


@pytest.mark.filterwarnings("ignore::torchsmc.SamplingWarning")
@pytest.mark.parametrize("steady", [False, True])
def test_a_model_of_any_size_gets_approximate_samples(file, steady):
    problem = quick_problem(file)
    if steady:
        problem = load_problem(Path(__file__).parents[3] / "examples/modflow/site.toml")
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=16, time=600, seed=0)
    noise = problem.likelihood.noise_levels(posterior.samples, posterior.predictions)
    errors = (posterior.predictions - problem.likelihood.data) / noise
    assert "rung-2" in posterior.diagnostics and errors.square().mean(1).median() < 3


def test_check_says_what_time_to_give(file, large):
    result = command(
        "--problem", file.with_name("quick.toml"), "--check", "--out", file.parent / "o"
    )
    assert result.exit_code == 0 and "100 approximate samples will take" in result.output


@pytest.mark.long
def test_its_samples_are_near_the_exact_ones(file, request):
    problem = load_problem(quick := file.with_name("quick.toml"))
    exact = torchsmc.sample(problem.prior, problem.likelihood, particles=300, descents=0, seed=0)
    request.getfixturevalue("large")
    problem = load_problem(quick)
    ours = torchsmc.sample(problem.prior, problem.likelihood, particles=200, time=600, seed=0)
    assert ((ours.mean["u"] - exact.mean["u"]) / exact.std["u"]).square().mean().sqrt() < 0.25
    assert 0.85 < (ours.std["u"] / exact.std["u"]).mean() < 1.15


def test_a_factor_that_is_redrawn_forgets_its_posterior(file):
    problem, generator = (
        load_problem(file.with_name("quick.toml")),
        torch.Generator().manual_seed(0),
    )
    points, scenarios = torch.ones(2000, problem.prior.dim).double(), problem.questions.scenarios
    periods, names = ([getattr(each, key) for each in scenarios] for key in ("times", "redrawn"))
    same, other = carried(problem.prior, points, periods, generator, names)
    assert (same["start"] == 1).all() and torch.equal(same["sy"], other["sy"])
    assert abs(other["start"].mean()) < 0.1 and other["start"].std() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(("name", "said"), [("strat", "not one of"), ("level", "acts on K")])
def test_what_cannot_be_redrawn_is_refused(file, name, said):
    quick = file.with_name("quick.toml")
    quick.write_text(quick.read_text().replace('["start"]', f'["{name}"]'))
    with pytest.raises(InputError, match=said):
        load_problem(quick)


@pytest.mark.parametrize(
    "lines",
    [
        "1 1 1 1e-3 North\n\n  1\t2  3 .5 south\n1 2 3 -2 NORTH extra",
        "1 1 1 1d-3 a\n1 2 3 1.0-3 b",
        "1 1 1 1 named\n1 2 3 2",
        "1 1 1 1 7",
    ],
)
def test_a_list_reads_the_same_in_c_and_word_by_word(tmp_path, monkeypatch, lines):
    grids = {"cell": (Source(Files(basin(tmp_path, 1))).layout, 0)}
    fast = lists.Rows("list", lines, ["cell", "rate"], grids, True)
    monkeypatch.setattr(lists, "_plain_columns", lambda *_: None)
    slow = lists.Rows("list", lines, ["cell", "rate"], grids, True)
    assert {n: c.tolist() for n, c in fast.items()} == {n: c.tolist() for n, c in slow.items()}
    assert fast["rate"].dtype == float and fast["cell"][0] == 0


def quick_problem(file, old="", new=""):
    text = (file.parent / "quick.toml").read_text()
    (path := file.with_name("changed.toml")).write_text(text.replace(old, new))
    return load_problem(path)


def test_one_thread_without_the_compiled_solver(file, large, monkeypatch):
    monkeypatch.setattr("torchsmc.linear.library.installed", lambda *_: None)
    problem = quick_problem(file)
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=4, time=600, seed=0)
    assert len(posterior.coordinates) == 4 and posterior.log_likelihood.isfinite().all()


@pytest.mark.filterwarnings("ignore::torchsmc.SamplingWarning")
def test_an_unknown_std_is_not_blown_up(file, large):
    """The truth has 0.4, and the prior is about 1, within a factor of 3."""
    problem = quick_problem(file, "std = 0.4", 'std = "unknown"')
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=40, time=600, seed=0)
    assert 0.2 < posterior.samples["std"].median() < 0.9


def test_the_priors_correlation_does_not_depend_on_the_models_size(file, monkeypatch):
    def correlations():
        prior = quick_problem(file).prior.parts["u"]
        root = prior(torch.eye(prior.dim, dtype=torch.float64)) - prior.mean
        return root.T @ root / 0.4**2

    exact = correlations()
    monkeypatch.setattr("torchsmc.groundwater.modflow.field._MAX_EXACT_COLUMNS", 0)
    assert (correlations() - exact).abs().max() < 0.04
