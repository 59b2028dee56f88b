"""Any model's results heed a time limit, by what its solves take on a clock that only they move."""

from types import SimpleNamespace

import pytest
import torch

import torchsmc
from tests.analysis.test_forecasts import ASKED, MODEL, SITE, written
from torchsmc import NumpyModel, load_problem
from torchsmc._core.cost import samples_at_once
from torchsmc.analysis import preview
from torchsmc.analysis.results import analyse, compact, solves_afterwards
from torchsmc.groundwater.modflow.export import ensemble_limit
from torchsmc.groundwater.site.model import SiteModel

PARTICLES = 200


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    text = SITE + ASKED + '[predict]\nfile = "candidates.csv"\n'
    problem = load_problem(written(tmp_path_factory.mktemp("site"), text))
    return problem, torchsmc.sample(problem.prior, problem.likelihood, particles=PARTICLES, seed=0)


@pytest.fixture
def clock(monkeypatch):
    """Each sample that a site solves again takes a second."""
    now, solver = SimpleNamespace(seconds=0.0), SiteModel.solver

    def slow(*arguments):
        def solve(values):
            now.seconds += len(values["u"])
            return solver(*arguments)(values)

        return solve

    monkeypatch.setattr(SiteModel, "solver", slow)
    monkeypatch.setattr(
        "torchsmc.analysis.pacing.time", SimpleNamespace(monotonic=lambda: now.seconds)
    )
    return now


def cuts(results):
    return [text for text in results.posterior.warnings if text.startswith("The time ran out")]


def test_the_reserved_solves_give_every_sample_its_forecast_in_time(run, clock):
    each, fixed = solves_afterwards(run[0], PARTICLES)
    results = analyse(*run, deadline := each * PARTICLES + fixed)
    level = results.answers.forecasts["level"].statistics()
    assert clock.seconds <= deadline and level["samples"] == PARTICLES
    maps, prior = cuts(results)
    assert "water balance are those of 32 of the 200" in maps and "64 of the 200 draws" in prior


def test_after_the_deadline_all_is_made_from_32_samples(run, clock):
    whole, late = analyse(*run), analyse(*run, 0)
    assert not cuts(whole) and len(cuts(late)) == 4
    assert all("32 of the 200" in text for text in cuts(late))
    first, second = (each.posterior.forecasts["level"] for each in (whole, late))
    solved = second.isfinite()
    assert solved.sum() == 32
    torch.testing.assert_close(first[solved], second[solved])
    assert not cuts(analyse(run[0], late.posterior))


def test_time_to_spare_changes_nothing(run, clock):
    whole, timed = analyse(*run), analyse(*run, 1e6)
    assert not cuts(timed)
    torch.testing.assert_close(whole.posterior.maps, timed.posterior.maps, equal_nan=True)
    torch.testing.assert_close(whole.predictions, timed.predictions)


def test_maps_of_drawdown_give_way_to_the_forecasts(run, clock, monkeypatch):
    def affordable(model, observations):
        return 100 if model.heads in observations else 4000

    monkeypatch.setattr(SiteModel, "affordable", affordable)
    each, fixed = solves_afterwards(run[0], PARTICLES)
    results = analyse(*run, deadline := each * PARTICLES + fixed)
    assert clock.seconds <= deadline and results.posterior.forecasts["level"].isfinite().all()
    assert any("drawdown are those of 32 of the 100" in text for text in cuts(results))


@pytest.mark.parametrize("seconds", [1e-4, 2])
def test_the_cost_quotes_approximate_samples_of_a_slow_site(run, monkeypatch, seconds):
    now = [0.0]
    monkeypatch.setattr("torchsmc._core.cost.time", SimpleNamespace(perf_counter=lambda: now[0]))
    with run[0].prior.register_forward_hook(
        lambda _, given, __: now.__setitem__(0, now[0] + seconds * len(given[0]))
    ):
        said = preview.cost(run[0], 1000, torch.device("cpu"))
    # 160 fixed solves, 200 for the descent, and for each sample 3 afterwards and 4 for its fit.
    assert f"one solve takes {'2 s' if seconds > 1 else '0.1 ms'}." in said
    assert ("100 approximate samples will take about 35 min" in said) == (seconds > 1), said


def test_what_goes_by_size(run, tmp_path):
    sizes = (49_999, 50_000)
    kinds = [compact(run[0], torch.zeros(2, size).double()).dtype for size in sizes]
    assert kinds == [torch.float64, torch.float32]
    twin = load_problem(written(tmp_path, MODEL + ASKED)).model.checked_twin
    assert [ensemble_limit(twin, {"ends": torch.zeros(1, n)}) for n in (2, 50_000)] == [None, 32]


def test_a_model_says_how_many_samples_it_solves_at_once(tmp_path):
    assert [samples_at_once(NumpyModel(abs, workers)) for workers in (0, 3)] == [1, 3]
    text = (MODEL + ASKED).replace("[modflow]", "[modflow]\nworkers = 5")
    problem = load_problem(written(tmp_path, text))
    solver, twin = problem.likelihood.model.solve, problem.model.checked_twin
    assert samples_at_once(problem.likelihood) == solver.run.samples_at_once
    assert twin.program is None or samples_at_once(twin.by_program(solver.readout)) == 5
