"""Delayed acceptance: many steps against a cheap likelihood, then one exact solve.

The cheap chain is reversible for its own tempered posterior. Accepting its end with the ratio of
exact / cheap tempered likelihood keeps the exact one, however poor the cheap likelihood is.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.metropolis import Metropolis, metropolis, metropolis_step
from torchsmc.kernels.particles import Particles, tempered


class FirstStage(Protocol):
    """Cheap log weights, from the leading `dim` coordinates.

    It may have a `screen(start, end, temperature)`, which says which steps are worth evaluating,
    and must say the same of each one's reverse. One that learns has a `solve(numbers, points)`,
    which keeps those particles' exact solves, and is told the number of the `first` that moves.
    """

    dim: int

    def evaluate(self, coordinates: Tensor) -> Particles:
        """Particles with those, which are always finite."""
        ...


@dataclass
class DelayedAcceptance:
    """A kernel that makes another `kernel`'s steps on a `cheap` target, and then one exact test."""

    kernel: Metropolis
    cheap: FirstStage

    def steps(self, wanted: int) -> int:
        """How many proposals one call makes, if so many are `wanted`.

        Hamiltonian paths are dear, so it makes fewer of them, or only one.
        """
        return min(
            wanted, max(2 * TUNING.max_iterations // getattr(self.kernel.move, "cost", 1), 1)
        )

    def __call__(
        self, particles: Particles, first: int, steps: int, generator: torch.Generator
    ) -> Tensor:
        """Move `particles` in place. Returns `[3]`: the sum of their mean cheap acceptance, the
        number that reached the second stage, and the sum of their chances of passing it."""
        cheap: Any = self.cheap
        move, temperature, cheap.first = self.kernel.move, self.kernel.temperature, first
        solve = getattr(cheap, "solve", lambda _, points: self.kernel.evaluate(points))
        dim = particles.coordinates.shape[1]
        seen = dim if move.reach is None else max(move.reach, cheap.dim)
        walkers = cheap.evaluate(particles.coordinates[:, :seen].clone())
        error_before = particles.log_likelihood - walkers.log_likelihood
        persistence, acceptance = torch.ones_like(error_before), torch.zeros_like(error_before)
        moved = torch.zeros_like(error_before, dtype=torch.bool)
        screen = getattr(cheap, "screen", None)

        def evaluate(points: Tensor) -> Particles:
            if screen is None:
                return cheap.evaluate(points)
            rows = screen(walkers.coordinates, points, temperature).nonzero()[:, 0]
            values = torch.full_like(error_before, -torch.inf)
            values[rows] = cheap.evaluate(points[rows]).log_likelihood
            return Particles(points, values, walkers.predictions)

        for _ in range(steps):
            proposal, accepted, probability = metropolis_step(
                walkers, first, move, evaluate, temperature, generator
            )
            persistence = (persistence * proposal.persistence).where(accepted, persistence)
            acceptance += probability / steps
            moved |= accepted

        # The unseen coordinates' accepted pCN steps add up to a single one.
        ends, kept = particles.coordinates.clone(), persistence[:, None].to(particles.coordinates)
        noise = draws.normal((len(ends), dim - seen), generator, ends.dtype)
        ends[:, seen:].mul_(kept).addcmul_(noise, (1 - kept.square()).sqrt())
        ends[:, :seen] = walkers.coordinates
        rows, log_ratio = moved.nonzero()[:, 0], torch.full_like(error_before, -torch.inf)
        if len(rows):
            proposed = solve(first + rows, ends[rows])
            error_after = proposed.log_likelihood - walkers.log_likelihood[rows]
            log_ratio[rows] = tempered(error_after - error_before[rows], temperature)
        accepted, passing = metropolis(log_ratio, generator)
        if len(rows):
            passed = accepted[rows].nonzero()[:, 0]
            particles.put(rows[passed], proposed[passed])
        cheap.first = None
        return torch.stack([acceptance.sum(), moved.sum(), passing.sum()])
