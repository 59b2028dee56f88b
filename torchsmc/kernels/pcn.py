"""Preconditioned Crank–Nicolson, γz + βξ with γ = √(1 − β²). It keeps the prior on any grid."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsmc.kernels.base import Move, Proposal, Stage, SteppedMove, noise_like

#: So many accepted steps give their rate to a twentieth.
_ACCEPTED_TO_JUDGE = 400


@dataclass(frozen=True)
class PCN:
    """`"pcn"`: γz + βξ, which keeps the prior, and so is accepted with the likelihood ratio."""

    name: ClassVar[str] = "pcn"

    def calibrate(self, layer: Stage, generator: torch.Generator) -> Move:
        """The pCN move, with the step size β that the last stage left."""
        return (Stretching if layer.adaptive and layer.temperature == 1 else CrankNicolson)(layer)


class CrankNicolson(SteppedMove):
    """The proposal z′ = γz + βξ, with ξ ~ N(0, I) and γ = √(1 − β²), in every coordinate."""

    reach: int | None = 0

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        """γz + βξ for each row z of `coordinates` `[n, dim]`, with ξ from the prior."""
        step = noise_like(coordinates, generator).mul_(self.step_size)
        return Proposal(step.add_(coordinates, alpha=self.persistence), 0.0, self.persistence)


class Stretching(CrankNicolson):
    """The last stage's pCN, which doubles β while that raises the mean jump, acceptance × β².

    Where the data pin down only a few directions, the best steps are seldom accepted, and go
    several times as far as those of the paper's rule.
    """

    patient = True

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.best_jump = self.best_size = self.accepted = self.proposed = 0.0
        self.settled, self.retained = False, 1.0

    def steer(self, acceptance: float, steps: int, count: int, passing: float) -> None:
        """Hear of a sweep, and judge β once there have been enough to tell it from the best so far.

        It made so many `steps` for `count` particles, of which the share `passing` stood any second
        test. Each step that stands multiplies a free coordinate by γ.
        """
        self.retained *= (1 - acceptance * passing * (1 - self.persistence)) ** steps
        self.accepted += acceptance * steps * count
        self.proposed += steps * count
        to_break_even = self.proposed * self.best_jump / self.step_size**2
        if self.settled or max(self.accepted, to_break_even) < _ACCEPTED_TO_JUDGE:
            if not self.best_jump:
                super().steer(acceptance, steps, count, passing)
            return
        if self.accepted > to_break_even:
            self.best_size, self.settled = self.step_size, self.step_size == 1
            self.best_jump = self.step_size**2 * self.accepted / self.proposed
            self.step_size = min(2 * self.step_size, 1.0)
        else:
            self.step_size, self.settled = self.best_size, True
        self.accepted = self.proposed = 0.0
        self.relaxation = max(self.relaxation, 2 / self.best_jump)
