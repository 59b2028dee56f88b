"""What the step works with, and the few things that it lets a larger run decide."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchsmc.kernels.base import Move
from torchsmc.kernels.delayed_acceptance import FirstStage
from torchsmc.kernels.particles import Particles
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.reference import Reference
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import State, Sweeps, Unsuitable

if TYPE_CHECKING:
    from torchsmc.smc.target import Target


class Population(NamedTuple):
    """The `particles` that are held here, and the `blocks` that all of them are cut into."""

    particles: Particles
    blocks: Blocks


@dataclass
class Context:
    """A run's settings and model, and all of its state but the particles.

    As it stands, it is the paper's run: one process, and one likelihood. A subclass may share the
    particles out, or give the moves a cheaper likelihood.
    """

    settings: Settings
    target: "Target"
    generator: torch.Generator
    reference: Reference
    state: State

    def blocks(self, count: int) -> Blocks:
        """How to cut up so many particles."""
        return Blocks.of(count, self.reference.block, even=self.settings.device.type == "cpu")

    def first_stage(
        self, old: Population, weights: Tensor, ancestors: Tensor
    ) -> FirstStage | Unsuitable | None:
        """The cheap likelihood of this stage's delayed acceptance, if there is to be any."""
        return None

    def gradient_source(self, points: Tensor) -> str:
        """The name of the model that has a gradient at these few `points`; empty if none has."""
        return "exact" if self.target.has_gradient(points) else ""

    def gradient(self, first_stage: FirstStage | None) -> Callable[[Tensor], Tensor]:
        """The log-likelihood's gradient, as the kernel gets it."""
        return self.target.gradient

    def deferring(self) -> AbstractContextManager[object]:
        """A block within which no evaluation makes the host wait for a GPU."""
        return self.target.deferring()

    def after_sweep(self, population: Population, temperature: float) -> None:
        """Do what may be done while no particle is moving, such as to improve the first stage."""

    def after_moves(self, population: Population, move: Move, temperature: float) -> None:
        """Make any further moves, once the particles have forgotten where the stage began."""

    def drifts(
        self,
        population: Population,
        temperature: float,
        spent: float,
        correlation: Callable[[], float],
    ) -> bool:
        """Whether to fit and move again, for the particles drift under other moves.

        The stage has `spent` so many evaluations on each particle, and `correlation` measures what
        they remember of its start.
        """
        return False

    def too_dear(self) -> Unsuitable | None:
        """Why further moves would cost more than they may, if they would."""
        return None

    def too_poor(self, sweeps: Sweeps, temperature: float) -> Unsuitable | None:
        """Why the `sweeps` made so far show that the first stage misleads, if they do."""
        return None
