"""A run with a time limit. The clock counts the model's calls, so nothing here is timed."""

import time

import pytest
import torch

from tests.curved import Hidden, manifold_of
from tests.helpers import command
from torchsmc import (
    Darcy,
    FieldPrior,
    GaussianLikelihood,
    GaussianPrior,
    Grid,
    InputError,
    PointValues,
    Posterior,
    sample,
)
from torchsmc.run import progress
from torchsmc.run.records import RunState


@pytest.fixture
def problem(monkeypatch):
    """Each sample that its model is given takes a second."""
    made, now = Hidden(manifold_of, 1.0, 0.02), [0.0]
    model = made.likelihood.model

    def timed(z):
        now[0] += len(z)
        return model(z)

    made.likelihood = GaussianLikelihood(timed, made.likelihood.data, made.likelihood.noise)
    made.now = now
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return made


def chi_square(problem, posterior):
    errors = (posterior.predictions - problem.likelihood.data) / problem.likelihood.noise
    return float(errors.square().sum(1).mean())


@pytest.mark.filterwarnings("ignore:.*samples fit the data badly")
@pytest.mark.parametrize(("seconds", "rung", "count"), [(25, 1, 6), (200, 2, 60), (2000, 2, 300)])
def test_it_ends_in_time_on_the_rung_that_the_time_allows(problem, seconds, rung, count):
    posterior = sample(problem.prior, problem.likelihood, time=seconds, seed=0)
    assert problem.now[0] < 1.1 * seconds and len(posterior.samples) >= count
    assert not posterior.exact and next(iter(posterior.diagnostics)) == f"rung-{rung}"
    fit = seconds == 2000
    assert (chi_square(problem, posterior) < 6) == fit == (not posterior.warnings)


class Ticking(torch.autograd.Function):
    """The identity, which takes a second for each sample, gradient or tangent."""

    @staticmethod
    def forward(ctx, values, now):
        ctx.now = now
        now[0] += len(values)
        return values.clone()

    @staticmethod
    def backward(ctx, weights):
        return Ticking.apply(weights, ctx.now), None


@pytest.mark.filterwarnings("ignore:.*samples fit the data badly")
@pytest.mark.parametrize(
    ("derivatives", "seconds"), [("own", 1000), ("none", 3000), ("a surrogate's", 400)]
)
def test_a_users_slow_model_fits_many_data_in_its_time(
    derivatives, seconds, monkeypatch, generator
):
    """A whole Jacobian takes 300 s with gradients, and 289 s without."""
    grid, now = Grid((16, 16)), [0.0]
    prior = FieldPrior(grid, 0.01, scale=0.6)
    wells = torch.rand(300, 2, generator=generator, dtype=torch.float64)
    heads = torch.nn.Sequential(Darcy(grid), PointValues(grid, wells))
    data = heads(prior.sample(1, generator))[0] + 0.005 * torch.randn(300, generator=generator)

    def slow(field):
        return Ticking.apply(heads(field if derivatives == "own" else field.detach()), now)

    cheap = GaussianLikelihood(lambda field: 1.02 * heads(field), data, 0.005)
    more = {"surrogate": cheap} if derivatives == "a surrogate's" else {}
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    posterior = sample(prior, GaussianLikelihood(slow, data, 0.005), time=seconds, seed=0, **more)
    misfits = ((posterior.predictions - data) / 0.005).square().sum(1)
    assert now[0] <= seconds and len(misfits) >= 90 and misfits.median() < 375
    assert posterior.exact_evaluations >= 0.5 * seconds and "rung-2" in posterior.diagnostics


def test_a_model_without_a_slope_still_tempers(monkeypatch):
    likelihood = GaussianLikelihood(lambda z: z.detach().round(), [1.0], 0.1)
    posterior = sample(GaussianPrior([0.0], 1), likelihood, time=1e6, seed=0)
    assert posterior.exact and (posterior.samples.round() == 1).all()


def test_with_enough_time_it_is_the_run_without_a_limit(problem):
    limited, free = (sample(problem.prior, problem.likelihood, time=t, seed=0) for t in (1e7, None))
    assert limited.exact and torch.equal(limited.samples, free.samples)


def test_more_time_goes_on_to_the_exact_samples(problem, tmp_path):
    whole, results = sample(problem.prior, problem.likelihood, seed=0), []
    while not (results and results[-1].exact) and len(results) < 20:
        results.append(
            sample(problem.prior, problem.likelihood, time=4000, seed=0, checkpoint=tmp_path)
        )
    assert len(results) > 1 and torch.equal(results[-1].samples, whole.samples)


def test_from_the_prior_it_says_how_far_it_came(problem, tmp_path):
    posterior = sample(problem.prior, problem.likelihood, time=20_000, start="prior", seed=0)
    assert 0 < posterior.temperatures[-1] < 1 and list(posterior.diagnostics) == ["tempered"]
    posterior.save(tmp_path)
    assert Posterior.load(tmp_path).approximations == posterior.approximations


def test_a_time_that_is_none_is_refused(problem, tmp_path):
    with pytest.raises(InputError, match="time"):
        sample(problem.prior, problem.likelihood, time=0)
    result = command("--time", "soon", "--out", tmp_path)
    assert result.exit_code == 2 and "30min" in result.output


def test_the_command_labels_its_result_and_resumes(tmp_path):
    options = ["--example", "aquifer", "--grid", 8, "--particles", 100, "--out", tmp_path]
    first = command(*options, "--time", "0.001s")
    assert first.exit_code == 0 and "Approximate: The time ran out" in first.output, first.output
    assert command(*options, "--resume").exit_code == 0 and Posterior.load(tmp_path).exact


def test_the_progress_line_says_what_is_done_and_how_long_is_left():
    state = RunState(exact_evaluations=1000)
    state.announce("drawing", 4000)
    line = progress.status(state, progress.seconds_left(state, 60.0, 1000))
    assert line == "drawing  solves 1,000  about 4 min left"
