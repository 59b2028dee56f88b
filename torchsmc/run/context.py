"""What a whole run gives the step: ranks to hold the particles, and a surrogate for the moves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.kernels.base import Move, Pace
from torchsmc.kernels.delayed_acceptance import FirstStage
from torchsmc.multifidelity.use import SurrogateUse
from torchsmc.run import checking
from torchsmc.run.ranks import Ranks
from torchsmc.run.records import RunSettings, RunState
from torchsmc.run.shards import Shards
from torchsmc.run.shared import SharedTarget
from torchsmc.smc.context import Context, Population
from torchsmc.smc.diagnostics import findings
from torchsmc.smc.outliers import move_outliers
from torchsmc.smc.state import Sweeps, Unsuitable


@dataclass
class RunContext(Context):
    """The step's `Context`, with ranks and a surrogate.

    Attributes:
        holders: The ranks that share the particles out. A user's kernel may look at all of them,
            so then every rank holds them all, and only the evaluations are shared.
    """

    settings: RunSettings
    target: SharedTarget
    state: RunState
    surrogate: SurrogateUse
    holders: Ranks

    def blocks(self, count: int) -> Shards:
        """How to cut up so many particles, and which rank holds which."""
        return Shards.dealt(super().blocks(count), self.holders)

    @staticmethod
    def shards(population: Population) -> Shards:
        """The blocks of one of this run's populations."""
        assert isinstance(population.blocks, Shards)
        return population.blocks

    def first_stage(
        self, old: Population, weights: Tensor, ancestors: Tensor
    ) -> FirstStage | Unsuitable | None:
        """The surrogate, corrected for this stage, if it is to make the moves."""
        if teacher := self.surrogate.teaching(self.state):
            teacher.follow(*old, ancestors)
            return teacher
        return self.surrogate.first_stage(self.reference, *old, weights, self.state, self.generator)

    def gradient_source(self, points: Tensor) -> str:
        """`"surrogate"`, `"exact"`, or empty if neither has a gradient at these few `points`."""
        return self.surrogate.gradient_source(points, self.state)

    def gradient(self, first_stage: FirstStage | None) -> Callable[[Tensor], Tensor]:
        """The gradient of whichever log-likelihood the moves are made on."""
        return self.surrogate.gradient(first_stage, self.state)

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """A block within which neither model makes the host wait for a GPU."""
        with self.target.deferring(), (self.surrogate.cheap or self.target).deferring():
            yield

    def after_sweep(self, population: Population, temperature: float) -> None:
        """Teach the networks, if they make the moves, what the sweep has solved."""
        if teacher := self.surrogate.teaching(self.state):
            scatter = teacher.learn(population.blocks, temperature, self.generator)
            self.state.surrogate_scatter = scatter or self.state.surrogate_scatter

    def after_moves(self, population: Population, move: Move, temperature: float) -> None:
        """Move the particles that the fitted mixture has overlooked, unless plain steps will."""
        if move.fit is not None and not self.is_thorough():
            found = move_outliers(*population, move.fit, temperature, self.target, self.generator)
            move.pace = Pace() if found.moved else move.pace
            self.state.findings += findings.about_outliers(found.far * (temperature == 1))

    def drifts(
        self,
        population: Population,
        temperature: float,
        spent: float,
        correlation: Callable[[], float],
    ) -> bool:
        """Check by plain steps whether the particles have arrived, as far as their cost allows."""
        return checking.stage_drifts(
            self, self.is_thorough(), population, temperature, spent, correlation
        )

    def is_thorough(self) -> bool:
        """Whether evaluations are so cheap that many may go into checks. It is decided once."""
        if self.state.thorough is None:
            like = torch.empty(0, dtype=self.settings.dtype, device=self.settings.device)
            self.state.thorough = checking.is_thorough(
                self.settings,
                self.target.prior,
                lambda: self.surrogate.cheap is None and self.target.is_quick(like),
            )
        return self.state.thorough

    def too_dear(self) -> Unsuitable | None:
        """Whether the surrogate has come to cost more solves than it saves."""
        return self.surrogate.too_dear(self.reference, self.state)

    def too_poor(self, sweeps: Sweeps, temperature: float) -> Unsuitable | None:
        """Whether the exact model refuses most of the moves that were made on the surrogate."""
        return self.surrogate.too_poor(sweeps, temperature, self.state)
