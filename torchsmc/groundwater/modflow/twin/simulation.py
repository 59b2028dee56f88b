"""Solving a model's time steps in turn, for a batch."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.constants import constant
from torchsmc._core.tensors import CPU
from torchsmc.groundwater.modflow.twin import newton
from torchsmc.groundwater.modflow.twin.aquifer import Task
from torchsmc.groundwater.modflow.twin.balance import Balance, StepSetting
from torchsmc.groundwater.modflow.twin.chord import Chord, StepStrategy
from torchsmc.groundwater.modflow.twin.medium import Medium
from torchsmc.groundwater.modflow.twin.model import TwinModel
from torchsmc.groundwater.modflow.twin.network import NodeNetwork
from torchsmc.groundwater.modflow.twin.relaxed_chord import RelaxedChord


class NodeState(NamedTuple):
    """After a step: the nodes' values `[nodes, batch]`, and which are dry, if any."""

    x: Tensor
    dry: Tensor | None


class Simulation:
    """Solves the time steps of a `model`, each until Newton's steps are below `tolerance`.

    Their error is then of the order of its square, over a saturated thickness. That of the chord
    method is a hundredth of it, and that of the relaxed chord method under a half.

    Attributes:
        relaxes: Whether it uses the relaxed chord method, which needs no guide.
    """

    def __init__(self, model: TwinModel, tolerance: float) -> None:
        self.model, self.tolerance = model, tolerance
        self.network = cache(lambda device: NodeNetwork(model, device))
        self.relaxes = (
            model.has_many_cell_steps
            and not model.dries
            and len(model.nodes.start) == len(model.cells.top)
        )
        self._guides: list[NodeState] = []
        self._extras: list[Tensor] = []
        self._plans: list[StepStrategy] = []

    def setting(self, number: int, device: torch.device) -> StepSetting:
        """The time step `number`, with any extra inflow that `anchor_at` has added to it."""
        extra = constant(self._extras[number], device) if self._extras else None
        return StepSetting(self.model.steps[number], extra)

    def guide_by(self, theta: Tensor) -> bool:
        """Let every run's iterations start from the solution for one θ; say whether it has one."""
        if self.relaxes:
            return True
        self._guides, self._plans = [], []
        states = list(self.states(medium := Medium.of(self.network(CPU), theta[:, None])))
        if not states[-1].x.isfinite().all():
            return False
        self._guides = states
        self._plan(medium)
        return True

    def _plan(self, medium: Medium) -> None:
        """Choose each time step's strategy, by trying the chord method on the guide's `medium`."""
        chord, olds = Chord(self.tolerance), [medium.start(), *(each.x for each in self._guides)]
        self._plans = [
            chord.planned(Balance(self.setting(number, CPU), medium, olds[number], guide.dry))
            for number, guide in enumerate(self._guides)
        ]

    def guide_like(self, other: "Simulation") -> None:
        """Start from the same solution as another simulation of the same model."""
        self._guides = other._guides

    def anchor_at(self, theta: Tensor, heads: Tensor) -> None:
        """Add the inflows under which one θ gives the `heads` `[steps, cells]`, NaN where dry.

        They stand in for whatever another program has, and this model lacks.
        """
        network, extras, self._extras, self._guides = self.network(CPU), [], [], []
        medium, size = Medium.of(network, theta[:, None]), heads.shape[1]
        old, pinned = medium.start(), torch.arange(network.size)[:, None] < size
        for step, head in zip(self.model.steps, heads[..., None], strict=True):
            dry = (x := torch.cat([head, old[size:]])).isnan()
            balance = Balance(
                StepSetting(step, None, pinned), medium, old, dry if dry.any() else None
            )
            old = balance.with_fixed_heads(network.bottom.where(dry, x))
            if network.size > size:
                old = newton.with_pinned(balance, old, self.tolerance)
            extras.append(-balance.at(old, Task.GAIN)[0] * (pinned & ~dry & ~balance.period.fixed))
            self._guides.append(NodeState(old, balance.dry))
        self._extras = extras
        self._plan(medium)

    def states(self, medium: Medium) -> Iterator[NodeState]:
        """Solve the time steps in turn for a batch's `medium`, and yield the state after each."""
        device, state = medium.k.device, NodeState(medium.start(), None)
        before, chord = NodeState(medium.network.start, None), Chord(self.tolerance)
        relaxed = RelaxedChord(medium.network, self.tolerance) if self.relaxes else None
        for number in range(len(self.model.steps)):
            guess, dry = None, state.dry
            if self._guides:
                guide = self._guides[number]
                guess = state.x + (constant(guide.x, device) - constant(before.x, device))
                if self._extras:
                    dry = (
                        None if guide.dry is None else constant(guide.dry, device).expand_as(guess)
                    )
                elif _count(guide.dry) > _count(before.dry):
                    guess = None
                before = guide
            balance = Balance(self.setting(number, device), medium, state.x, dry)
            if relaxed and dry is None and not (balance.step.steady or balance.period.linear):
                yield (state := NodeState(relaxed.solved(balance), None))
                continue
            if (
                guess is None
                or dry is not None
                or not self._plans
                or self._plans[number] == StepStrategy.NEWTON
            ):
                yield (state := NodeState(*newton.solved(balance, guess, self.tolerance)))
                continue
            renew = self._plans[number] == StepStrategy.NEW_FACTORS
            x = chord.solved(balance, balance.with_fixed_heads(guess), renew)
            if len(rows := (x[0].isnan() & state.x[0].isfinite()).nonzero()[:, 0]):
                x[:, rows], fallen = newton.solved(
                    balance.only(rows), guess[:, rows], self.tolerance
                )
                if fallen is not None:
                    dry = torch.zeros_like(x, dtype=torch.bool).index_copy_(1, rows, fallen)
            yield (state := NodeState(x, dry))


def _count(dry: Tensor | None) -> int:
    return 0 if dry is None else int(dry.sum())
