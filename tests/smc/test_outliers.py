import math

import pytest
import torch

import torchsmc
from torchsmc.mixture.gaussians import Gaussians
from torchsmc.mixture.reference import CrossFit, SubspaceMixture
from torchsmc.run import sampler
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.outliers import move_outliers
from torchsmc.smc.start import first_particles
from torchsmc.smc.target import Target


def two_modes(share, centres, widths):
    """The likelihood whose posterior is this mixture in the first four coordinates."""
    weights, centres, widths = (
        torch.tensor(part).double() for part in ([share, 1 - share], centres, widths)
    )

    def likelihood(values):
        head = values[:, :4].detach()
        misfits = (head[:, None] - centres).square().sum(2) / (2 * widths**2)
        return (weights.log() - 4 * widths.log() - misfits).logsumexp(1) + head.square().sum(1) / 2

    return likelihood


def test_outliers_move_and_keep_their_distribution(generator):
    prior = torchsmc.GaussianPrior(torch.zeros(4), 1)
    likelihood = two_modes(0.1, [[2.0] * 4, [0.0] * 4], [0.1, 0.5])
    target = Target(prior, likelihood, 10_000)
    start = torch.randn(20_000, 4, generator=generator).double() / 2
    start[::10] = 2 + start[::10] / 5
    unit = torch.eye(4).double()
    wide = Gaussians.of(unit[0, :1], 0 * unit[:1], unit[None] / 4)
    fit = CrossFit((SubspaceMixture(torch.arange(4), None, wide),) * 2, 10_000)
    particles = target.evaluate(start.clone())
    assert move_outliers(particles, Blocks.of(20_000, 4000), fit, 1.0, target, generator) == (
        2000,
        2000,
    )
    moved = (particles.coordinates != start).any(1)
    assert moved[::10].double().mean() > 0.95 and moved.sum() == moved[::10].sum()
    torch.testing.assert_close(particles.log_likelihood, likelihood(particles.coordinates))
    white, error = (particles.coordinates[::10] - 2) / 0.1, 4 / math.sqrt(8000)
    assert white.mean() == pytest.approx(0, abs=error)
    assert white.std() == pytest.approx(1, abs=error)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_mode_that_starts_with_few_particles_gets_its_weight(seed):
    likelihood = two_modes(0.5, [[1.0, -1.0, 1.0, 0.5], [0.0, 0.0, -0.5, 0.0]], [0.05, 0.13])
    prior = torchsmc.GaussianPrior(torch.zeros(20), 1)
    posterior = torchsmc.sample(prior, likelihood, particles=3000, seed=seed)
    assert (posterior.samples[:, 2] > 0.5).double().mean() == pytest.approx(0.5, abs=0.04)
    assert posterior.log_evidence == pytest.approx(0, abs=0.05)


def test_a_mode_that_was_never_fitted_is_a_warning(monkeypatch):
    def plant(run):
        first = first_particles(run)
        first.particles.coordinates[0] = 5.0
        return first._replace(particles=run.reference.evaluate(first.particles.coordinates))

    monkeypatch.setattr(sampler, "first_particles", plant)
    likelihood = two_modes(1e-28, [[5.0] * 4, [0.0] * 4], [0.01, 0.9])
    prior = torchsmc.GaussianPrior(torch.zeros(4), 1)
    with pytest.warns(torchsmc.SamplingWarning) as caught:
        torchsmc.sample(prior, likelihood, seed=0, thorough=False)
    assert any("seems to be another mode" in str(warning.message) for warning in caught)
    # The planted mode has no mass to speak of, and a thorough run gives it none.
    thorough = torchsmc.sample(prior, likelihood, seed=0)
    assert thorough.exact and (thorough.samples[:, 0] > 4.9).double().mean() < 0.01
