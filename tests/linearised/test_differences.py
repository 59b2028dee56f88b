"""The linearised start for models that have no gradient."""

import pytest
import torch

from tests.curved import DIM, TRAPS, Hidden, hidden, manifold_of
from torchsmc import GaussianLikelihood, sample
from torchsmc.linearised.constrained_hmc import ConstrainedHMC
from torchsmc.linearised.differences import Differences
from torchsmc.smc.target import Target

PROBLEM = Hidden(manifold_of, 1.0, 0.02)


@pytest.mark.parametrize("digits", [15, 6])
def test_the_rto_map_samples_a_curved_manifold_even_from_printed_numbers(digits):
    exact, rows = PROBLEM.likelihood, []

    def simulator(z):
        rows.append(len(z.numpy()))
        return exact.model(z).round(decimals=digits)

    posterior = sample(
        PROBLEM.prior,
        GaussianLikelihood(simulator, exact.data, exact.noise),
        seed=0,
        thorough=False,
    )
    assert posterior.start == "linearised" and sum(rows) <= posterior.exact_evaluations < 50_000
    PROBLEM.check(posterior)


@pytest.mark.long
@pytest.mark.parametrize("name", TRAPS)
def test_a_trap_loses_no_mass(name):
    problem = TRAPS[name]()
    problem.check(sample(problem.prior, hidden(problem.likelihood), seed=0))


def test_a_noisy_model_is_found_out():
    exact = PROBLEM.likelihood
    noisy = GaussianLikelihood(
        lambda z: exact.model(z) + 0.01 * (1e9 * z[:, :4].numpy().sum(1)[:, None] % 1),
        exact.data,
        0.3,
    )
    posterior = sample(PROBLEM.prior, noisy, seed=0, particles=200)
    assert "finite differences" in posterior.settings["why_not_linearised"]


def test_moves_within_a_few_directions_keep_the_posterior(generator):
    exact = sample(PROBLEM.prior, PROBLEM.likelihood, particles=3000, seed=1)
    target = Target(PROBLEM.prior, hidden(PROBLEM.likelihood), 10**5)
    model, unit = Differences(target, torch.float64), torch.ones(DIM).double()
    model.choose_step(generator)
    particles, nobody = target.evaluate(exact.coordinates.clone()), unit[:0].long()
    informed = model.spectrum(exact.coordinates[:1], nobody, generator, model.dim).right
    moves = ConstrainedHMC(
        model, unit[:4].diag(), 0 * unit, unit, 0.1 * torch.ones(DIM + 4).double()
    )
    for _ in range(4):
        model.focus(informed, nobody, generator)
        before = particles.coordinates.clone()
        assert moves.path(particles, generator).mean() > 0.3 and len(model.basis) < DIM / 2
        torch.testing.assert_close(model.confined(moved := particles.coordinates - before), moved)
    assert PROBLEM.errors(particles.coordinates, exact.effective_samples) < 4
