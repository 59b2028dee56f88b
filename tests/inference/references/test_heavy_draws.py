"""One very heavy draw is replaced only if exact moves find no mass where it lies."""

from dataclasses import replace

import pytest
import torch

from torchsmc import GaussianLikelihood, GaussianPrior
from torchsmc.inference.references import rto_fit
from torchsmc.inference.references.linearised import LinearisedPath
from torchsmc.inference.references.residuals import Residuals
from torchsmc.inference.runtime.ranks import Ranks
from torchsmc.inference.runtime.shards import Shards
from torchsmc.inference.runtime.target import Target

DIM, COUNT = 12, 1000


def path_for(last_residual):
    """Ten data measure a coordinate each. The map is too narrow along the last, and blind there."""

    def forward(z):
        return torch.cat([z[:, :10], last_residual(z[:, -1:])], 1)

    likelihood = GaussianLikelihood(forward, torch.zeros(11), [0.1] * 10 + [1.0])
    prior = GaussianPrior(torch.zeros(DIM), 1)
    model = Residuals(Target(prior, likelihood, COUNT, Ranks(), lambda *_: None), torch.float64)
    rto = rto_fit.laplace_map(model, torch.Generator().manual_seed(0))
    rto.scale[-1] = 0.8
    none = torch.zeros(0)
    return LinearisedPath(model, rto_fit.FittedMap(replace(rto, curved=True), none, none))


@pytest.mark.parametrize("second_mode", [False, True])
def test_a_heavy_draw_is_replaced_and_a_mode_is_kept(second_mode, generator):
    # Beyond 4 the misfit of 6 vanishes, which leaves e¹⁸ × 3e-5 times the mass that is elsewhere.
    path = path_for(lambda y: 6 * (10 * (4 - y)).sigmoid() if second_mode else 0 * y)
    coordinates = torch.randn(COUNT, DIM, generator=generator, dtype=torch.float64)
    coordinates[7, -1] = 7.0
    particles = path.evaluate(coordinates)
    before = particles.log_likelihood.clone()
    share = float(before.softmax(0)[7])
    replaced = path.replace_heavy_draws(
        particles, Shards.of(Ranks(), COUNT, COUNT), COUNT, generator
    )
    assert share > 0.5 and replaced == (0 if second_mode else share)
    assert (particles.log_likelihood != before).nonzero().tolist() == ([] if second_mode else [[7]])
    again = path.evaluate(particles.coordinates).log_likelihood
    torch.testing.assert_close(particles.log_likelihood, again, rtol=0, atol=1e-3)
    if not second_mode:
        spread = again.softmax(0) @ path.leading(particles, None)[:, -1].square()
        assert spread == pytest.approx(1, abs=0.36)  # Three standard errors; it was 26.
