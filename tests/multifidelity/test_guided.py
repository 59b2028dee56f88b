"""A map from a surrogate, with exact weights: against quadrature, however wrong the surrogate."""

import math
from dataclasses import replace

import pytest
import torch

from tests.curved import DIM, TURN, Hidden, hidden, manifold_of
from torchsmc import GaussianLikelihood, GaussianPrior, SamplingWarning, Surrogate, sample
from torchsmc.linearised import laplace
from torchsmc.linearised.differences import Differences
from torchsmc.linearised.reference import Linearised
from torchsmc.multifidelity import guided, shear
from torchsmc.multifidelity.audit import Audit
from torchsmc.smc.target import Target

PROBLEM = Hidden(manifold_of, 1.0, 0.02)
EXACT = hidden(PROBLEM.likelihood)


def off_by(error):
    """A surrogate that errs in the curved datum, by a function of the two hidden coordinates."""

    def forward(z):
        own = error(*(z @ TURN[:, :2]).T)
        return PROBLEM.likelihood.model(z) + torch.nn.functional.pad(own[:, None], (0, 3))

    return GaussianLikelihood(forward, EXACT.data, EXACT.noise)


ERRORS = {
    "made the map": lambda x, y: 0.1 + 0.005 * y,
    "made the map, corrected by two solves for each draw": lambda x, y: 0.3 * y + 0.05 * y.square(),
}


@pytest.mark.parametrize("role", ERRORS)
def test_exact_solves_are_few_and_set_the_weights(role):
    posterior = sample(PROBLEM.prior, EXACT, surrogate=off_by(ERRORS[role]), particles=2000, seed=0)
    PROBLEM.check(posterior)
    assert posterior.settings["surrogate_role"] == role
    without = sample(PROBLEM.prior, EXACT, particles=2000, seed=0, thorough=False).exact_evaluations
    assert posterior.exact_evaluations < min(without / 2, 20_000)
    assert 0.5 < posterior.solves_saved / (without - posterior.exact_evaluations) < 2
    torch.testing.assert_close(posterior.log_likelihood, EXACT(posterior.samples))


def test_without_the_shears_factor_it_would_be_wrong(monkeypatch):
    monkeypatch.setattr(shear.Shear, "log_factor", lambda self, head: 0 * head[:, 0])
    with pytest.raises((AssertionError, SamplingWarning)):
        test_exact_solves_are_few_and_set_the_weights(list(ERRORS)[1])


def test_thinned_draws_make_up_for_those_that_were_not_solved(monkeypatch):
    """The foresight is spoilt on purpose, which may cost solves but no accuracy."""
    predicted_weights, thinned = guided.Guided.predicted_weights, []

    def spoilt(own, coordinates):
        thinned.append(len(coordinates))
        return predicted_weights(own, coordinates) - 3 * (coordinates @ TURN[:, 1] > 0)

    monkeypatch.setattr(guided.Guided, "predicted_weights", spoilt)
    monkeypatch.setattr(guided.Guided, "first_draws", lambda *_: 200)
    PROBLEM.check(
        sample(
            PROBLEM.prior, EXACT, surrogate=off_by(ERRORS["made the map"]), particles=3000, seed=0
        )
    )
    assert sum(thinned) > 2000


@pytest.mark.parametrize("twice", [False, True])
def test_a_shear_can_be_undone_and_keeps_volumes(twice, generator):
    likelihood = GaussianLikelihood(EXACT.model, EXACT.data, [0.02, 0.1, 0.7, 0.7])
    model = Differences(Target(PROBLEM.prior, likelihood, 999), torch.float64)
    model.choose_step(generator)
    rto = laplace.laplace_map(model, generator)

    def shift(x, shifted=False):
        return shear.Shear.at(model, rto, x, lambda z, _: z[:, :4].sin(), twice, shifted).shift

    x, unit = torch.randn(1, DIM, generator=generator).double(), torch.eye(DIM).double()
    torch.testing.assert_close(shift(x + shift(x), True), shift(x))
    assert (unit + (shift(x + 1e-7 * unit) - shift(x)) / 1e-7).det() == pytest.approx(1, abs=1e-3)


def test_moves_along_the_surrogates_manifold_stay_exact(monkeypatch):
    monkeypatch.setattr(Linearised, "_probe", lambda *_: 0.1)
    posterior = sample(PROBLEM.prior, EXACT, surrogate=off_by(lambda x, y: 0.05 * y), seed=0)
    assert "constrained HMC" in posterior.stages[-1].move
    PROBLEM.check(posterior)


def test_a_trend_corrects_the_manifold_and_the_moves_on_it_stay_exact(monkeypatch):
    trend = torch.zeros(4, DIM, dtype=torch.float64).index_copy(
        0, torch.tensor([0]), -0.27 * TURN[None, :, 1].double()
    )
    take_out = Audit._take_out_the_mean

    def with_a_trend(self, rto):
        self.model.trend = trend
        return take_out(self, rto)

    monkeypatch.setattr(Audit, "_take_out_the_mean", with_a_trend)
    monkeypatch.setattr(Linearised, "_probe", lambda *_: 0.1)
    posterior = sample(PROBLEM.prior, EXACT, surrogate=off_by(lambda x, y: 0.3 * y), seed=0)
    assert "the network" in posterior.settings["surrogate_role"]
    assert "constrained HMC" in posterior.stages[-1].move
    PROBLEM.check(posterior)


def test_a_saved_run_whose_draws_a_network_shifted_begins_anew(tmp_path, monkeypatch):
    settings = {"surrogate": off_by(lambda x, y: 0.05 * y), "seed": 0, "checkpoint": tmp_path}
    tensors = guided.Guided.tensors

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        shifted = {"correction": torch.tensor(1)}
        patch.setattr(guided.Guided, "tensors", lambda self: tensors(self) | shifted)
        patch.setattr(Linearised, "arrive", stop)
        sample(PROBLEM.prior, EXACT, **settings)
    assert any(tmp_path.glob("state-*"))
    PROBLEM.check(sample(PROBLEM.prior, EXACT, **settings))


def test_coordinates_that_it_does_not_read():
    cheap = replace(
        Surrogate(EXACT, GaussianPrior(torch.zeros(DIM - 1), 1)),
        likelihood=GaussianLikelihood(
            lambda z: PROBLEM.likelihood.model(torch.nn.functional.pad(z, (0, 1))),
            EXACT.data,
            EXACT.noise,
        ),
    )
    posterior = sample(PROBLEM.prior, EXACT, surrogate=cheap, seed=0)
    assert posterior.solves_saved > 0
    PROBLEM.check(posterior)


@pytest.mark.long
@pytest.mark.parametrize(
    "error",
    [
        lambda x, y: x * math.nan,
        lambda x, y: (1.2 - y).sqrt() * 0,
        lambda x, y: -0.9 * manifold_of(x, y) + (9 * x).sin(),
    ],
    ids=["never a value", "a hole", "wrong"],
)
def test_a_bad_surrogate_is_dropped_wholly_and_costs_little(error):
    without = sample(PROBLEM.prior, PROBLEM.likelihood, seed=0)
    with pytest.warns(SamplingWarning, match="too poor"):
        posterior = sample(PROBLEM.prior, PROBLEM.likelihood, surrogate=off_by(error), seed=0)
    PROBLEM.check(posterior)
    assert posterior.start == "linearised" and posterior.settings["surrogate_role"] == "was dropped"
    assert posterior.exact_evaluations < 1.5 * without.exact_evaluations


def test_from_the_prior_a_dropped_surrogate_lends_no_gradient():
    calls = []

    def useless(z):
        calls.append(z.requires_grad)
        return z.sum(1) * math.nan

    def exact(z):
        calls.append(None)
        return PROBLEM.likelihood(z)

    with pytest.warns(SamplingWarning) as caught:
        sample(PROBLEM.prior, exact, surrogate=useless, particles=100, steps=1, seed=0)
    assert "no value" in str(caught[0].message) and calls[-5:] == [None] * 5 and True not in calls
