"""The first particles: draws from the reference, enough of which have a likelihood."""

import math

import torch

from torchsmc._core import allocation, draws
from torchsmc._core.errors import SamplingError
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.particles import Particles
from torchsmc.smc.blocks import Blocks, Piece
from torchsmc.smc.context import Context, Population
from torchsmc.smc.reference import Drawer
from torchsmc.smc.state import Finding


def _drawn(
    drawer: Drawer, blocks: Blocks, dim: int, dtype: torch.dtype, generator: torch.Generator
) -> Particles:
    coordinates = allocation.empty((blocks.held, dim), dtype, generator.device)

    def draw(piece: Piece) -> tuple[torch.Tensor, ...]:
        rows = coordinates[piece.rows]
        rows.copy_(draws.normal(rows.shape, piece.generator, dtype))
        return drawer(rows, piece.generator).tensors()[1:]

    return Particles(coordinates, *map(torch.cat, zip(*blocks.each(draw, generator), strict=True)))


def first_particles(run: Context) -> Population:
    """Draw the particles, and redraw those without a likelihood until half have one.

    The share of draws that had one is a factor of the evidence, and goes into the state.
    """
    reference, settings, state, generator = run.reference, run.settings, run.state, run.generator
    count = tried = max(
        reference.first_draws(settings.particles), run.blocks(settings.particles).holders
    )
    blocks, like = run.blocks(count), (reference.dim, settings.dtype, generator)
    particles, drawer = _drawn(lambda points, _: reference.evaluate(points), blocks, *like), None

    def redraw(piece: Piece) -> None:
        some = particles[piece.rows]
        fresh = draws.normal(some.coordinates.shape, piece.generator, settings.dtype)
        if (dead := some.log_likelihood.isinf()).any():
            some.put(dead, reference.evaluate(fresh[dead]))

    for round_ in range(1, TUNING.max_iterations + 1):
        living = int(blocks.rows(particles.log_likelihood).isfinite().sum())
        if 2 * living >= count or round_ == (
            TUNING.max_iterations if living else TUNING.max_rounds
        ):
            break
        blocks.each(redraw, generator)
        tried += count - living
    while living and (
        more := reference.further_draws(particles, blocks, settings.particles, state)
    ):
        drawer, added = drawer or reference.drawer(particles, blocks, generator), run.blocks(more)
        extra, blocks, tried = _drawn(drawer, added, *like), blocks.followed_by(added), tried + more
        particles = Particles.joined([particles, extra])
        living += int(added.rows(extra.log_likelihood).isfinite().sum())
    state.drawn = blocks.count
    if not living:
        cause = (
            run.target.first_failure() if state.failed_evaluations else "the likelihood was -inf"
        )
        raise SamplingError(
            f"All {tried:,} draws from the prior failed or have likelihood zero. The first cause: "
            f"{cause}. Try the model on prior.sample(1), or narrow the prior to where it works."
        )
    if living < min(TUNING.few_points, count / 2):
        text = (
            f"Only {living} of {tried:,} draws from the prior have a likelihood, so parts of the "
            "posterior may be missing. Use more particles, or narrow the prior."
        )
        state.findings.append(Finding("few-survivors", text))
    state.log_support = math.log(living / tried)
    # The first stage's weights answer for those without a likelihood that are still there.
    state.support_variance = 1 / blocks.count - 1 / tried
    return Population(particles, blocks)
