"""Plain Metropolis steps, which reach where a fitted mixture does not.

Draws from a fit forget their start at once, but never leave what was fitted. These steps are local,
or come from the prior, and their sizes range over decades. So if a part of the target has no
particles, they drift into it. Each half of the particles takes its step sizes from the other half.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import HIGH_ACCEPTANCE, Move, Proposal, noise_like
from torchsmc.kernels.fitted import steered
from torchsmc.kernels.rescaling import Rescaling, Step


class PlainSteps(Move):
    """Makes one kind of step after another, each for all the particles.

    Args:
        leading: All the particles' leading coordinates, `[n, few]`. Only pCN and the steps of a
            scale move the others.
        shortest: The shortest step of each kind, which adapts from sweep to sweep, in place.
        scales: The steps of each scale that has been found.

    Attributes:
        kinds: The names of the steps, in their turn.
        turn: Whose turn it is.
        tilt: The slopes of a linear term that is added to the log target, if any.
    """

    name = "plain steps"

    def __init__(
        self, leading: Tensor, shortest: dict[str, float], scales: Sequence[Rescaling] = ()
    ) -> None:
        self.middle, self.width, self.shortest = len(leading) // 2, leading.shape[1], shortest
        self.others = torch.stack(
            [leading[self.middle : 2 * self.middle], leading[: self.middle]]
        ).double()
        self.spreads, ordered = self.others.std(1), self.others.sort(1).values
        ranks = torch.linspace(
            0, self.middle - 1, 1 + math.isqrt(self.middle), device=leading.device
        )
        self.edges = ordered[:, ranks.round().long()].mT
        self.steps: dict[str, Callable[[Tensor, Tensor, Tensor, torch.Generator], Step]] = {
            "walk": self._walk,
            "difference": self._difference,
            "redraw": self._redraw,
            "pcn": self._crank_nicolson,
        }
        for number, scale in enumerate(scales):
            self.steps[f"rescale {number}"] = partial(scale.step, True)
            self.steps[f"refresh {number}"] = partial(scale.step, False)
        if scales and scales[0].leaves_room:
            self.steps["beside"] = scales[0].step_beside
        self.kinds, self.turn = list(self.steps), 0
        self.tilt: Tensor | None = None
        self._sums = self.others.new_zeros(2, len(self.kinds))

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        """The next kind of step, with a size for each particle that is uniform in its logarithm."""
        kind, points = self.kinds[self.turn % len(self.kinds)], coordinates.double()
        numbers = torch.arange(first, first + len(points), device=points.device)
        # The sizes reach beyond 1, so that a share of the steps is as long as can be.
        log_shortest = math.log(self.shortest.get(kind, 1 / TUNING.trial_draws))
        sizes = (log_shortest + (1 - log_shortest) * draws.uniform(len(points), generator)).exp()
        moved, log_ratio = self.steps[kind](
            points, (numbers >= self.middle).long(), sizes, generator
        )
        log_ratio = log_ratio + ((points - moved) * (points + moved)).sum(1) / 2
        if self.tilt is not None:
            log_ratio += (moved - points)[:, : len(self.tilt)] @ self.tilt
        return Proposal(moved.to(coordinates), log_ratio)

    def observe(self, coordinates: Tensor, proposal: Proposal, probability: Tensor) -> None:
        """Tally this kind's acceptance, and pass the turn on."""
        self._sums[0, self.turn % len(self.kinds)] += probability.sum()
        self._sums[1, self.turn % len(self.kinds)] += len(probability)
        self.turn += 1

    def report(self) -> list[Tensor]:
        """Hand over the tallies of whole turns, to be summed over the ranks."""
        sums, self._sums, self.turn = self._sums, torch.zeros_like(self._sums), 0
        return [sums.flatten()]

    def hear(self, total: Tensor) -> None:
        """Steer each kind's shortest step, so that a fair share of its steps is accepted."""
        for kind, accepted, count in zip(self.kinds, *total.view(2, -1).tolist(), strict=True):
            if count:
                before = self.shortest.get(kind, 1 / TUNING.trial_draws)
                self.shortest[kind] = min(steered(before, accepted / count, HIGH_ACCEPTANCE), 1.0)

    def _choice(self, count: int, choices: int, generator: torch.Generator) -> Tensor:
        return (choices * draws.uniform(count, generator)).long()

    def _walk(
        self, points: Tensor, half: Tensor, sizes: Tensor, generator: torch.Generator
    ) -> Step:
        """A random walk in one coordinate, as long as the particles' spread or as the prior's."""
        columns = self._choice(len(points), self.width, generator)
        units = self.spreads[half, columns] ** draws.uniform(len(points), generator).round()
        change = sizes * units * draws.normal((len(points),), generator, points.dtype)
        return points.scatter_add(1, columns[:, None], change[:, None]), 0.0

    def _difference(
        self, points: Tensor, half: Tensor, sizes: Tensor, generator: torch.Generator
    ) -> Step:
        """A share of the difference of two other particles (ter Braak). All of it crosses modes."""
        first, second = (self._choice(len(points), self.middle, generator) for _ in range(2))
        change = (self.others[half, first] - self.others[half, second]) * sizes.clamp(max=1)[
            :, None
        ]
        # Two copies differ by nothing, so there is a little noise besides.
        change += (
            TUNING.difference_step**2
            * sizes[:, None]
            * self.spreads[half]
            * noise_like(change, generator)
        )
        return points + torch.nn.functional.pad(change, (0, points.shape[1] - self.width)), 0.0

    def _redraw(self, points: Tensor, half: Tensor, _: Tensor, generator: torch.Generator) -> Step:
        """One coordinate anew: from the other particles' histogram, or twice as wide as the prior.

        This switches the unknowns of a sparse prior on and off, one at a time.
        """
        count, bins, share = len(points), self.edges.shape[2] - 1, TUNING.defensive_share
        columns = self._choice(count, self.width, generator)
        edges, levels = self.edges[half, columns], bins * draws.uniform(count, generator)[:, None]
        low, high = (edges.gather(1, levels.long() + end) for end in (0, 1))
        wide = 2 * draws.normal((count, 1), generator, points.dtype)
        new = wide.where(
            draws.uniform(count, generator)[:, None] < share, low.lerp(high, levels.frac())
        )
        both = torch.cat([points.gather(1, columns[:, None]), new], 1)
        place = torch.searchsorted(edges.contiguous(), both)
        widths = edges.diff(dim=1).gather(1, (place - 1).clamp(0, bins - 1))
        histogram = (1 / (bins * widths)).where((place > 0) & (place <= bins), 0)
        density = (1 - share) * histogram + share * (-both.square() / 8).exp() / math.sqrt(
            8 * math.pi
        )
        return points.scatter(1, columns[:, None], new), (density[:, 0] / density[:, 1]).log()

    def _crank_nicolson(
        self, points: Tensor, _: Tensor, sizes: Tensor, generator: torch.Generator
    ) -> Step:
        """A pCN step in all the coordinates. The longest is a fresh draw from the prior."""
        sizes = sizes.clamp(max=1)[:, None]
        moved = points * (1 - sizes.square()).sqrt() + sizes * noise_like(points, generator)
        return moved, ((moved - points) * (moved + points)).sum(1) / 2
