"""Funnels, unknown scales and narrow optima, against quadrature; and what is said if in doubt."""

import math
import time
import warnings

import numpy as np
import pytest
import torch

import torchsmc
from benchmarks.hard import family
from tests.helpers import LinearGaussian, command
from torchsmc import GaussianLikelihood, GaussianPrior, SamplingWarning, sample
from torchsmc.kernels import Move, Proposal
from torchsmc.linearised.reference import Linearised
from torchsmc.report.words import summary
from torchsmc.smc.diagnostics.correlation import drift


def assert_right(made, seed, **settings):
    posterior = sample(made.prior, made.likelihood, seed=seed, **settings)
    score = family.share_score(made, posterior.samples, len(posterior.coordinates) / 2)
    assert posterior.exact and family.is_right(made, score, posterior.log_evidence, 0)
    return posterior


@pytest.mark.parametrize("number", [14, 19, 9, 10], ids=["noise", "sparse", "spot", "line"])
def test_a_hard_problem_is_right(number):
    assert assert_right(family.problem(number)[2], number).settings["thorough"]


@pytest.mark.long
@pytest.mark.parametrize("number", range(28))
def test_each_kind_is_right_in_both_forms(number):
    made = family.problem(number)[2]
    posterior = sample(made.prior, made.likelihood, seed=number)
    score = family.share_score(made, posterior.samples, 500)
    assert family.is_right(made, score, posterior.log_evidence, posterior.log_evidence_error)


def test_without_plain_steps_the_funnel_is_lost(monkeypatch):
    monkeypatch.setattr("torchsmc.run.checking.stage_drifts", lambda *_: False)
    with warnings.catch_warnings(action="ignore"), pytest.raises(AssertionError):
        assert_right(family.problem(14)[2], 14)


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_of_the_noise_is_covered_in_many_dimensions(seed):
    """There are too many unknowns for a long check, so the map itself must cover the plateau."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(12, 300)) * 0.7 ** np.arange(12)[:, None] / math.sqrt(300)
    assert assert_right(family.with_unknown_noise(random, matrix), seed).start == "linearised"


@pytest.mark.parametrize("form", ["residuals", "callable"])
def test_an_unknown_noise_in_many_dimensions_without_a_gradient(form):
    random = np.random.default_rng(5)
    made = family.with_unknown_noise(random, random.normal(size=(6, 200)) / math.sqrt(200))
    given = made.likelihood
    made.likelihood = GaussianLikelihood(
        lambda v: given.model({"x": v["x"].detach()}), given.data, given.noise
    )
    made = made.as_callable(False) if form == "callable" else made
    posterior = sample(made.prior, made.likelihood, particles=200, seed=0)
    score = family.share_score(made, posterior.samples, 100)
    assert family.is_right(made, score, posterior.log_evidence, posterior.log_evidence_error)
    assert posterior.start == ("prior" if form == "callable" else "linearised")


@pytest.mark.parametrize("stops_at", [10, 40])
def test_a_run_that_is_resumed_early_is_as_thorough(stops_at, tmp_path):
    made, calls = family.problem(12)[2], []

    def model(x):
        calls.append(len(x))
        if len(calls) == stops_at:
            raise KeyboardInterrupt
        return made.likelihood.model(x)

    problem = made.prior, GaussianLikelihood(model, made.likelihood.data, 0.3)
    with pytest.raises(KeyboardInterrupt):
        sample(*problem, particles=100, seed=0, checkpoint=tmp_path)
    resumed = sample(*problem, particles=100, checkpoint=tmp_path)
    assert resumed.settings["thorough"]
    assert torch.equal(resumed.samples, sample(*problem, particles=100, seed=0).samples)


def test_a_place_that_is_found_late_gets_its_weight_and_its_evidence(monkeypatch):
    """A spike holds a millionth of the prior, and no first particle is near it."""

    def likelihood(x):
        spike = -((x[:, 0] - 1) / 3e-4).square() / 2 - (x[:, 1] / 0.01).square() / 2
        return torch.logaddexp(0 * spike, 16 + spike)

    mass = math.exp(16 - 0.5) * 3e-4 * 0.01
    posterior = sample(GaussianPrior([0.0, 0.0], 1), likelihood, seed=0)
    share = ((posterior.samples[:, 0] - 1).abs() < 2e-3).double().mean()
    assert share == pytest.approx(mass / (1 + mass), abs=0.05)
    assert posterior.log_evidence == pytest.approx(math.log1p(mass), abs=0.15)


def test_the_drift_is_a_standard_score(generator):
    start, noise = torch.randn(2, 4000, 3, generator=generator, dtype=torch.float64)
    stationary = 0.9 * start + math.sqrt(0.19) * noise
    assert drift(start, stationary) < 4 < drift(start, stationary + 0.05)
    assert drift(start, 1.08 * stationary) > 4 and drift(start, start) == 0


def test_samples_that_still_drift_are_not_exact():
    class Stuck(Move):
        def propose(self, coordinates, first, generator):
            return Proposal(coordinates.clone())

    kernel = type("Kernel", (), {"calibrate": lambda *_: Stuck()})()
    problem = LinearGaussian(dim=8, data=8, noise=0.05)
    with pytest.warns(SamplingWarning):
        posterior = sample(problem.prior, problem.likelihood, kernel=kernel, steps=20, seed=0)
    assert posterior.diagnostics["not-arrived"] in posterior.approximations


def test_a_start_whose_samples_drift_is_given_up(monkeypatch):
    arrive = Linearised.arrive

    def shifted(self, *given):
        arrival = arrive(self, *given)
        return arrival._replace(posterior=self.target.evaluate(arrival.posterior.coordinates + 1))

    monkeypatch.setattr(Linearised, "arrive", shifted)
    problem = LinearGaussian()
    posterior = sample(problem.prior, problem.likelihood, seed=0)
    assert posterior.start == "prior" and "drifted" in posterior.settings["why_not_linearised"]
    problem.check(posterior)


@pytest.mark.filterwarnings("ignore::torchsmc.SamplingWarning")
def test_a_start_that_does_not_pay_is_left(tune):
    tune(typical_batches=2)
    made = family.problem(12)[2]
    posterior = sample(made.prior, made.likelihood, particles=200, seed=0, thorough=False, steps=2)
    assert (
        posterior.start == "prior"
        and "an effective sample costs" in posterior.settings["why_not_linearised"]
    )


def test_a_slow_model_is_checked_briefly_and_says_so(monkeypatch):
    problem, now = LinearGaussian(), [0.0]

    def slow(values):
        now[0] += len(values)
        return problem.black_box(values)

    quick = sample(problem.prior, problem.black_box, seed=0)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    dear = sample(problem.prior, slow, seed=0)
    assert quick.settings["thorough"] and quick.settings["checked"]["steps"] >= 100
    assert not dear.settings["thorough"] and dear.exact_evaluations < quick.exact_evaluations / 4
    steps = dear.settings["checked"]["steps"]
    assert f"1,000 samples did not drift in {steps} further" in " ".join(summary(dear, []).split())
    assert torch.equal(sample(problem.prior, slow, seed=0, thorough=True).samples, quick.samples)


def test_samples_that_cannot_fit_the_data_are_a_warning():
    likelihood = GaussianLikelihood(lambda x: x.expand(-1, 3), [0.0, 1.0, -1.0], 0.1)
    with pytest.warns(SamplingWarning, match="their χ² is 200, for 3 data"):
        posterior = torchsmc.sample(GaussianPrior([0.0], 1), likelihood, seed=0)
    assert posterior.exact and list(posterior.diagnostics) == ["poor-fit"]


@pytest.mark.parametrize("flag", ["--thorough", "--no-thorough"])
def test_the_command_takes_the_choice_and_says_what_it_checked(flag, tmp_path):
    result = command("--grid", 6, "--particles", 100, flag, "--out", tmp_path)
    assert result.exit_code == 0 and "samples did not drift in" in result.output, result.output
    assert torchsmc.Posterior.load(tmp_path).settings["thorough"] == (flag == "--thorough")
