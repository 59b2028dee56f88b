"""The first particles: draws from the path's start, enough of which have a likelihood."""

import math

import torch

from torchsmc._core import allocation, draws
from torchsmc._core.errors import SamplingError
from torchsmc.inference.particles import Particles
from torchsmc.inference.references.paths import Drawer, Path
from torchsmc.inference.runtime.ranks import Ranks
from torchsmc.inference.runtime.shards import Piece, Shards
from torchsmc.inference.settings import Settings
from torchsmc.inference.state import State

_MOST_ROUNDS = 30
#: Rounds without a single survivor before the model is given up on.
_HOPELESS_ROUNDS = 3
_FEW_SURVIVORS = 30


def _drawn(
    drawer: Drawer, shards: Shards, dim: int, dtype: torch.dtype, generator: torch.Generator
) -> Particles:
    coordinates = allocation.empty((shards.held, dim), dtype, generator.device)

    def draw(piece: Piece) -> tuple[torch.Tensor, ...]:
        own = coordinates[piece.rows]
        own.copy_(draws.normal(own.shape, piece.generator, dtype))
        return drawer(own, piece.generator).tensors()[1:]

    return Particles(coordinates, *map(torch.cat, zip(*shards.each(draw, generator), strict=True)))


def first_particles(
    path: Path, ranks: Ranks, settings: Settings, state: State, generator: torch.Generator
) -> tuple[Particles, Shards]:
    """Draw the particles, and redraw those without a likelihood until half have one.

    The share of draws that had one is a factor of the evidence, and goes into the `state`.
    """
    count = tried = max(path.first_draws(settings.particles), ranks.size)
    shards = Shards.of(ranks, count, path.block)
    like = (path.target.prior.dim, settings.dtype, generator)
    particles, drawer = _drawn(lambda points, _: path.evaluate(points), shards, *like), None

    def redraw(piece: Piece) -> None:
        own = particles[piece.rows]
        fresh = draws.normal(own.coordinates.shape, piece.generator, settings.dtype)
        if (dead := own.log_likelihood.isinf()).any():
            for old, new in zip(own.tensors(), path.evaluate(fresh[dead]).tensors(), strict=True):
                old[dead] = new

    for round_ in range(1, _MOST_ROUNDS + 1):
        living = int(shards.rows(particles.log_likelihood).isfinite().sum())
        if 2 * living >= count or round_ == (_MOST_ROUNDS if living else _HOPELESS_ROUNDS):
            break
        shards.each(redraw, generator)
        tried += count - living
    while living and (more := path.further_draws(particles, shards, settings.particles)):
        drawer = drawer or path.drawer(particles, shards, generator)
        added = Shards.of(shards.ranks, more, path.block)
        extra, shards = _drawn(drawer, added, *like), shards.followed_by(added)
        particles = Particles(
            *map(torch.cat, zip(particles.tensors(), extra.tensors(), strict=True))
        )
        living = living + int(added.rows(extra.log_likelihood).isfinite().sum())
        tried = tried + more
    state.drawn = shards.count
    if not living:
        cause = (
            path.target.first_failure() if state.failed_evaluations else "the likelihood was -inf"
        )
        raise SamplingError(
            f"All {tried:,} draws from the prior failed or have likelihood zero. The first cause: "
            f"{cause}. Try the model on prior.sample(1), or narrow the prior to where it works."
        )
    if living < min(_FEW_SURVIVORS, count / 2):
        state.warnings.append(
            f"Only {living} of {tried:,} draws from the prior have a likelihood, so parts of the "
            "posterior may be missing. Use more particles, or narrow the prior."
        )
    state.log_support = math.log(living / tried)
    # The first stage's weights answer for those without a likelihood that are still there.
    state.support_variance = 1 / shards.count - 1 / tried
    # What heavy draws weighed is left out of the stages' evidence, and so counts as its error.
    state.support_variance += (
        path.replace_heavy_draws(particles, shards, settings.particles, generator) ** 2
    )
    return particles, shards
