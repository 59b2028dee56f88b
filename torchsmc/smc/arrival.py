"""Whether the particles have arrived at their target, and not merely forgotten their start.

An exact move leaves the target unchanged. So if particles drift under plain steps, which owe
nothing to the mixture that moved them, they were not yet a sample of it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.metropolis import metropolis_step
from torchsmc.kernels.particles import Particles, tempered
from torchsmc.kernels.plain import PlainSteps
from torchsmc.kernels.rescaling import Rescaling, frame
from torchsmc.mixture.scales import scales_by_slope, scales_by_spread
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

    def features(some: Particles) -> Tensor:
        leading = some.coordinates[:, : TUNING.small_dimension].double()
        return blocks.rows(torch.column_stack([leading, some.log_likelihood]))

    def sweeps(some: Particles, most: int) -> Iterator[int]:
        """Move those particles by up to so many steps, and yield their number after each sweep."""

        def sweep(piece: Piece) -> Tensor:
            tested = (move, target.evaluate, temperature, piece.generator)
            with target.deferring():
                for _ in range(min(length, most - steps)):
                    metropolis_step(some[piece.rows], piece.first, *tested)
            return move.report()[0]

        for steps in range(0, most, length := 2 * len(move.kinds)):
            move.hear(blocks.total(blocks.each(sweep, run.generator)))
            yield min(steps + length, most)
            for scale in rescalings:
                scale.remember(blocks.rows(scale.viewed(some.coordinates)))
                if not (steps // length + 1) % TUNING.max_rounds:
                    scale.fit()

    start = now = features(particles)
    failed_before = run.state.failed_evaluations
    scales, rescalings = (
        _scales(run, population, start[:, :-1]) if most >= TUNING.checking_steps else ([], [])
    )
    move = PlainSteps(start[:, :-1], run.state.learnt.shortest_steps, rescalings)
    if scales and temperature == 1 and most > least:
        # Too few particles are deep in a neck to show its shape, so copies go there first. Where
        # two scales act together, no fit is close, and everything takes longer.
        least *= len(rescalings) ** 2
        move.tilt = torch.stack([scale.into_the_neck() for scale in rescalings]).sum(0)
        for _ in sweeps(Particles(*map(torch.clone, particles.tensors())), least):
            pass
        move.tilt = None
    for steps in sweeps(particles, most):
        if steps >= min(most, least * (2 if scales else 1)):
            # It goes on while a scale is slow to forget its start, but not if that is hopeless.
            largest = drift(start, now := features(particles))
            memory = _memory(start[:, scales], now[:, scales]) if scales else 0
            if not (
                1 / math.e < memory < math.exp(-steps / most) and Check(steps, largest).arrived
            ):
                break
    run.state.failed_in_checks += run.state.failed_evaluations - failed_before
    if _spread_a_find(
        population, tempered(start[:, -1], temperature), tempered(now[:, -1], temperature)
    ):
        return Check(steps, math.inf)
    creep = drift(start[:, scales], now[:, scales]) if scales else 0
    return Check(steps, largest, creep > TUNING.cluster_standard_errors)


def _scales(
    run: Context, population: Population, leading: Tensor
) -> tuple[list[int], list[Rescaling]]:
    """The `leading` coordinates that both halves show to be scales, and their steps."""
    (particles, blocks), middle = population, len(leading) // 2
    # An effect that only more points than these would show is too weak to need steps of its own.
    every = max(middle // TUNING.regression_points, 1)
    by_spread = [scales_by_spread(half[::every]) for half in (leading[middle:], leading[:middle])]
    if [] in by_spread:
        return [], []
    count = min(TUNING.few_points, middle)
    rows = torch.arange(count, device=leading.device) * middle // count
    points = blocks.rows(particles.coordinates, torch.cat([middle + rows, rows]))
    gradients = _gradients(run, points).chunk(2)
    by_slope = map(scales_by_slope, points[:, : leading.shape[1]].double().chunk(2), gradients)
    found = [
        list(dict.fromkeys([*(spread or []), *slope]))[:2]
        for spread, slope in zip(by_spread, by_slope, strict=True)
    ]
    rescalings = []
    most = min(middle // 2, TUNING.small_dimension)
    for number in range(max(map(len, found)) if all(found) else 0):
        pairs = zip(found, gradients, strict=True)
        scale = Rescaling(
            [frame(columns[number % len(columns)], slopes, most) for columns, slopes in pairs],
            [],
            [],
        )
        scale.remember(blocks.rows(scale.viewed(particles.coordinates)))
        scale.fit()
        rescalings.append(scale)
    return sorted({*found[0], *found[1]}) if rescalings else [], rescalings


def _gradients(run: Context, points: Tensor) -> Tensor:
    """The log-likelihood's gradients at `points`; or differences, in leading coordinates."""
    if run.state.gradient_from == "exact":
        return run.target.gradient(points).double()
    width = min(points.shape[1], TUNING.max_kernel_coordinates)
    # A central difference is exact for a quadratic, however narrow a neck it steps across.
    steps = torch.eye(width, points.shape[1]).to(points) * torch.finfo(points.dtype).eps ** (1 / 4)
    ends = (points[:, None] + torch.cat([steps, -steps])).flatten(0, 1)
    ahead, behind = run.target.evaluate(ends).log_likelihood.view(len(points), 2, -1).unbind(1)
    return (ahead - behind).nan_to_num(0, 0, 0)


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
