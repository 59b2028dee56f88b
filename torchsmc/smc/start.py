"""The first particles: draws from the path's start, enough of which have a likelihood."""

import math

import torch

from torchsmc import draws, pages
from torchsmc.errors import SamplingError
from torchsmc.smc.paths import Path
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import Ledger, Particles

_MOST_ROUNDS = 30
#: Rounds without a single survivor before the model is given up on.
_HOPELESS_ROUNDS = 3
_FEW_SURVIVORS = 30


def first_particles(
    path: Path, settings: Settings, ledger: Ledger, generator: torch.Generator
) -> Particles:
    """Draw the particles, and redraw those without a likelihood until half have one.

    The share of draws that had one is a factor of the evidence, and goes into the `ledger`.
    """
    count, dim, rows = settings.particles, path.target.prior.dim, 4 * path.rows

    def drawn(size: int) -> Particles:
        coordinates = pages.empty((size, dim), settings.dtype, settings.device)
        for chunk in coordinates.split(rows):
            chunk.copy_(draws.normal(chunk.shape, generator, settings.dtype))
        return path.evaluate(coordinates)

    particles, tried = drawn(count), count
    for round_ in range(1, _MOST_ROUNDS + 1):
        dead = particles.log_likelihood.isinf().nonzero()[:, 0]
        living = count - len(dead)
        if 2 * living >= count or round_ == (_MOST_ROUNDS if living else _HOPELESS_ROUNDS):
            break
        for old, new in zip(particles.tensors(), drawn(len(dead)).tensors(), strict=True):
            old[dead] = new
        tried += len(dead)
    while living and (more := path.further_draws(particles, count)):
        extra = drawn(more)
        particles = Particles(
            *map(torch.cat, zip(particles.tensors(), extra.tensors(), strict=True))
        )
        living, tried = living + int(extra.log_likelihood.isfinite().sum()), tried + more
    ledger.drawn = len(particles)
    if not living:
        cause = (
            path.target.first_failure() if ledger.failed_evaluations else "the likelihood was -inf"
        )
        raise SamplingError(
            f"All {tried:,} draws from the prior failed or have likelihood zero. The first cause: "
            f"{cause}. Try the model on prior.sample(1), or narrow the prior to where it works."
        )
    if living < min(_FEW_SURVIVORS, count / 2):
        ledger.warnings.append(
            f"Only {living} of {tried:,} draws from the prior have a likelihood, so parts of the "
            "posterior may be missing. Use more particles, or narrow the prior."
        )
    ledger.log_support = math.log(living / tried)
    ledger.support_variance = 1 / living - 1 / tried
    return particles
