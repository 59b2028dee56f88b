"""Whether the particles have arrived at their target, and not merely forgotten their start.

An exact move leaves the target unchanged. So if particles drift under plain steps, which owe
nothing to the mixture that moved them, they were not yet a sample of it.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.metropolis import metropolis_step
from torchsmc.kernels.particles import tempered
from torchsmc.kernels.plain import PlainSteps
from torchsmc.smc.blocks import Piece
from torchsmc.smc.context import Context, Population
from torchsmc.smc.diagnostics.correlation import correlations, drift


class Check(NamedTuple):
    """What some plain steps have shown.

    Attributes:
        steps: How many each particle made.
        drift: The largest shift of a mean, in standard errors. It is infinite if a particle has
            found a far better place than all the others.
        creeping: Whether a scale has shifted enough to suspect that a neck is still filling.
    """

    steps: int
    drift: float
    creeping: bool = False

    @property
    def arrived(self) -> bool:
        """Whether chance explains the drift, among particles that may be relatives."""
        return self.drift <= TUNING.standard_errors


def checked(
    run: Context, population: Population, temperature: float, least: int, most: int
) -> Check:
    """Make from `least` to `most` plain steps, in place, and say whether the particles drifted.

    The particles are in the prior's coordinates. The steps go on beyond the least while a
    coordinate that scales the others still remembers its start, for those are the slowest.
    """
    (particles, blocks), target = population, run.target

    def features() -> Tensor:
        leading = particles.coordinates[:, : TUNING.small_dimension].double()
        return blocks.rows(torch.column_stack([leading, particles.log_likelihood]))

    start = now = features()
    move = PlainSteps(
        start[:, :-1], run.state.learnt.shortest_steps, most >= TUNING.max_inner_steps
    )

    def sweep(piece: Piece) -> Tensor:
        some = particles[piece.rows]
        with target.deferring():
            for _ in range(length):
                metropolis_step(
                    some, piece.first, move, target.evaluate, temperature, piece.generator
                )
        return move.report()[0]

    steps, largest, scales = 0, 0.0, move.scales
    # A neck is explored bit by bit, each fit of its scale leading the particles farther in.
    least = min(most, least * (TUNING.max_rounds if scales else 1))
    for number in itertools.count(1):
        length = min(2 * len(move.kinds), most - steps)
        move.hear(blocks.total(blocks.each(sweep, run.generator)))
        steps, now = steps + length, features()
        if steps >= least:
            largest = drift(start, now)
            # It goes on while a scale is slow to forget its start, but not if that is hopeless.
            memory = _memory(start[:, scales], now[:, scales]) if scales else 0
            hopeful = 1 / math.e < memory < math.exp(-steps / most)
            if not (hopeful and Check(steps, largest).arrived):
                break
        move.remember(now[:, :-1])
        if not number % TUNING.max_rounds:
            move.fit_scales()
    if _spread_a_find(
        population, tempered(start[:, -1], temperature), tempered(now[:, -1], temperature)
    ):
        return Check(steps, math.inf)
    creep = drift(start[:, scales], now[:, scales]) if scales else 0
    return Check(steps, largest, creep > TUNING.cluster_standard_errors)


def _memory(start: Tensor, now: Tensor) -> float:
    """The largest correlation of some scales `[n, k]` with their `start`, or of either tail.

    A neck holds few particles, and may be slow while all the others mix.
    """
    ranks = torch.cat([start, now], 1).argsort(0).argsort(0) / len(start)
    tails = [ranks < TUNING.overhead_share, ranks > 1 - TUNING.overhead_share]
    return max(float(correlations(*each.double().chunk(2, 1)).max()) for each in (ranks, *tails))


def _spread_a_find(population: Population, before: Tensor, after: Tensor) -> bool:
    """If a particle has found a far better place, copy it over some others, and say so.

    `before` and `after` are all the tempered log-likelihoods. One particle moves no mean, and is
    too few to be fitted. With its copies, the next mixture gives that place its true weight.
    """
    (particles, blocks), (best, finder) = population, after.max(0)
    chance = TUNING.standard_errors * max(float(before.max() - before.median()), 1)
    if not best > before.max() + chance:
        return False
    rows = torch.arange(0, blocks.count, round(1 / TUNING.defensive_share), device=after.device)
    blocks.put(particles, rows, blocks.particles(particles, finder.expand_as(rows)))
    return True
