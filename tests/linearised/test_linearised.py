"""The linearised start against closed forms and quadrature, even where one map misses mass."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchsmc
from tests.curved import DIM, TRAPS, TURN, Hidden, manifold_of
from tests.helpers import LinearGaussian, long
from torchsmc import GaussianLikelihood, GaussianPrior, InputError, SamplingWarning, sample
from torchsmc._core.tuning import TUNING
from torchsmc.linearised import constrained_hmc, thinning
from torchsmc.linearised import reference as linearised
from torchsmc.linearised.residuals import Residuals
from torchsmc.smc.target import Target


@pytest.mark.parametrize("name", TRAPS)
@pytest.mark.parametrize("seed", [0, *long(1)])
def test_a_trap_loses_no_mass(name, seed):
    problem = TRAPS[name]()
    problem.check(sample(problem.prior, problem.likelihood, seed=seed))


@pytest.mark.filterwarnings("ignore::torchsmc.SamplingWarning")
@pytest.mark.parametrize("name", TRAPS)
@pytest.mark.long
def test_without_the_search_and_the_probe_it_would(name, monkeypatch, tune):
    monkeypatch.setattr(linearised.Linearised, "_probe", lambda *_: 0.0)
    monkeypatch.setattr(linearised.Linearised, "_move_until_mixed", lambda *_: 0)
    tune(max_lost_share=0.9, max_scatter=math.inf)
    problem = TRAPS[name]()
    posterior = sample(problem.prior, problem.likelihood, seed=0, descents=0)
    assert posterior.start == "linearised" and "no-search" in posterior.diagnostics
    with pytest.raises(AssertionError):
        problem.check(posterior)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rto_map_samples_a_curved_manifold(dtype):
    problem = Hidden(lambda x, y: x + 0.4 * y.square() + 0.2 * x**3, 1.0, 0.02)
    posterior = sample(problem.prior, problem.likelihood, seed=0, dtype=dtype)
    assert posterior.start == "linearised" and posterior.effective_samples > 500
    assert posterior.samples.dtype == dtype
    posterior = torchsmc.Posterior(**vars(posterior) | {"samples": posterior.samples.double()})
    problem.check(posterior)
    torch.testing.assert_close(
        posterior.log_likelihood, problem.likelihood(posterior.samples), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(("dim", "data"), [(5, 3), (40, 400), (300, 200)])
def test_a_linear_model_needs_only_the_laplace_approximation(dim, data):
    problem = LinearGaussian(dim, data, noise=0.05)
    posterior = sample(problem.prior, problem.likelihood, seed=0, thorough=False)
    assert posterior.start == "linearised" and posterior.exact_evaluations < 2000 + 15 * data
    assert posterior.log_evidence == pytest.approx(problem.log_evidence, abs=0.02)
    white = np.linalg.solve(
        np.linalg.cholesky(problem.covariance), (posterior.samples.numpy() - problem.mean).T
    )
    assert np.abs(white.mean(1)).max() < 0.15 and white.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("known", [0, 10])
def test_an_unknown_noise_has_its_closed_form(curved, known, generator, tune):
    tune(min_laplace_share=2 if curved else 0)
    # Thirty data each measure one coordinate, so given σ each is N(0, gain² + σ²).
    gains, is_known = 20 * 0.8 ** torch.arange(30.0).double(), torch.arange(30) < known
    data = (gains.square() + 1).sqrt() * torch.randn(30, generator=generator)
    likelihood = GaussianLikelihood(
        lambda z: gains * z[:, 1:], data, lambda z: z[:, :1].where(~is_known, 0).exp()
    )
    posterior = sample(GaussianPrior(torch.zeros(31), 1), likelihood, seed=0)
    normal, logs = torch.distributions.Normal, torch.linspace(-5, 5, 1001).double()
    spreads = (gains.square() + (2 * logs[:, None].where(~is_known, 0)).exp()).sqrt()
    joint = normal(0, spreads).log_prob(data).sum(1) + normal(0, 1).log_prob(logs)
    mean = float(joint.softmax(0) @ logs)
    spread = float(joint.softmax(0) @ (logs - mean).square()) ** 0.5
    assert posterior.start == "linearised"
    assert posterior.mean[0] == pytest.approx(mean, abs=0.15 * spread)
    assert posterior.std[0] == pytest.approx(spread, rel=0.12)
    assert posterior.log_evidence == pytest.approx(math.log(0.01 * joint.exp().sum()), abs=0.1)


@pytest.mark.parametrize("broken", [False, *long(True)])
def test_moves_by_constrained_hmc_keep_a_folded_posterior(broken, generator, monkeypatch):
    problem = TRAPS["fold"]()
    target = Target(problem.prior, problem.likelihood, 4000)
    turned = torch.randn(4000, DIM, generator=generator).double()
    turned[:, :2] = problem.nodes[problem.weights.multinomial(4000, True, generator=generator)]
    turned[:, 2:5] = (torch.tensor([0.5, 0, -1]) + 0.1 * 1.01**0.5 * turned[:, 2:5]) / 1.01
    particles, unit = target.evaluate(turned @ TURN.T), torch.ones(DIM).double()
    centre = 0.1 * torch.ones(DIM + 4).double()  # Exactness must not depend on it.
    moves = constrained_hmc.ConstrainedHMC(
        Residuals(target, torch.float64), unit[:4].diag(), 0 * unit, unit, centre
    )
    if broken:
        without_volume = lambda at: at.answers.log_likelihood - at.points.square().sum(1) / 2  # noqa: E731
        monkeypatch.setattr(constrained_hmc._Place, "log_density", without_volume)
    for _ in range(6):
        moves.adapt(acceptance := float(moves.path(particles, generator).mean()))
        assert acceptance > 0.2
    assert (problem.errors(particles.coordinates, 4000) > 4) == broken


def test_a_wrong_derivative_never_enters_a_weight():
    problem = Hidden(lambda x, y: x + 0.4 * y.square() * x.detach().cos(), 1.0, 0.02)
    with pytest.warns(SamplingWarning, match="given up, because the model's derivatives"):
        posterior = sample(problem.prior, problem.likelihood, seed=0, start="linearised")
    assert posterior.start == "prior"
    problem.check(posterior)


def test_a_model_that_is_differentiable_only_once():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = 3 * x.numpy() ** 2
            return x**3

        @staticmethod
        def backward(ctx, gradient):
            return torch.from_numpy(ctx.slope * gradient.detach().numpy())

    problem = Hidden(lambda x, y: x + 0.3 * Cube.apply(x + y), 1.0, 0.02)
    posterior = sample(problem.prior, problem.likelihood, seed=0)
    assert posterior.start == "linearised"
    problem.check(posterior)


@pytest.mark.parametrize("start", ["prior", "linearised"])
@pytest.mark.long
def test_effective_samples_and_the_evidences_error_match_the_scatter_between_seeds(start):
    problem = Hidden(lambda x, y: x + 0.2 * y.square() + 0.3 * x**3, 1.0, 0.2)
    settings = {
        "particles": 300,
        "steps": 8 if start == "prior" else 1,
        "start": start,
        "kernel": "pcn",
    }
    with warnings.catch_warnings(action="ignore"):
        runs = [sample(problem.prior, problem.likelihood, seed=s, **settings) for s in range(24)]
    means = torch.stack([run.coordinates[:, :20].mean(0) for run in runs])
    spread = torch.cat([run.coordinates[:, :20] for run in runs]).var(0)
    worth = float(1 / (means.var(0) / spread).mean())
    assert 0.25 < np.median([run.effective_samples for run in runs]) / worth < 1.2
    scatter = math.sqrt(np.mean([(run.log_evidence - problem.log_evidence) ** 2 for run in runs]))
    assert scatter < 1.5 * np.mean([run.log_evidence_error for run in runs])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"start": "linear"}, "Did you mean 'linearised'"),
        ({"start": "linearised", "likelihood": lambda x: x[:, 0]}, "needs a GaussianLikelihood"),
        ({"start": "linearised", "kernel": "hmc"}, "kernel 'hmc'"),
    ],
)
def test_a_start_that_cannot_be_had_is_refused(settings, cause):
    problem = LinearGaussian()
    with pytest.raises(InputError, match=cause):
        sample(**{"prior": problem.prior, "likelihood": problem.likelihood, **settings})


@pytest.mark.parametrize("name", ["fold", "two modes"])
def test_it_resumes_from_any_moment_even_across_a_fall_back(name, tmp_path):
    problem, calls = TRAPS[name](), [0, -1]
    honest = problem.likelihood.model

    def interrupted(values):
        calls[0] += 1
        if calls[0] == calls[1]:
            raise KeyboardInterrupt
        return honest(values)

    problem.likelihood.model = interrupted
    settings = {"particles": 200, "seed": 0, "steps": 2}
    with warnings.catch_warnings(action="ignore"):
        expected, total = sample(problem.prior, problem.likelihood, **settings), calls[0]
        for _ in range(5):
            calls[:] = 0, total // 6
            with pytest.raises(KeyboardInterrupt):
                sample(problem.prior, problem.likelihood, checkpoint=tmp_path, **settings)
        calls[1] = -1
        resumed = sample(problem.prior, problem.likelihood, checkpoint=tmp_path, **settings)
    assert torch.equal(resumed.samples, expected.samples)
    assert (resumed.start, resumed.exact_evaluations) == (
        expected.start,
        expected.exact_evaluations,
    )


@pytest.mark.parametrize("spoilt", [0, 3])
def test_draws_that_are_thinned_by_predicted_determinants_stay_exact(spoilt, monkeypatch):
    problem, fit, seen = Hidden(manifold_of, 1.0, 0.02), thinning.by_regression, []

    def by_regression(*arguments):
        seen.append(predict := fit(*arguments))
        return lambda x: predict(x) - spoilt * (x @ TURN[:, 1] > 0)

    monkeypatch.setitem(vars(TUNING), "many_directions", 2)
    monkeypatch.setattr(linearised.Linearised, "first_draws", lambda *_: 200)
    monkeypatch.setattr(thinning, "by_regression", by_regression)
    problem.check(sample(problem.prior, problem.likelihood, particles=3000, seed=0))
    assert seen
