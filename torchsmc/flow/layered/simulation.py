"""A batch's run through a model's time steps, with its tangents and its adjoint."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.tensors import CPU
from torchsmc.flow.layered import newton
from torchsmc.flow.layered.balance import Balance, Period, Setting
from torchsmc.flow.layered.model import Model
from torchsmc.flow.layered.network import Medium, Network
from torchsmc.flow.layered.readout import Readout
from torchsmc.flow.layered.sensitivity import Change, Solved

#: Tangents are taken for so many directions at once that their flows are about this many numbers.
_TANGENT_NUMBERS = 2**21


class State(NamedTuple):
    """After a step: the heads `[cells, batch]`, and which cells are dry, if any."""

    head: Tensor
    dry: Tensor | None


class Simulation:
    """Runs `model`, until Newton's steps are below `tolerance`.

    Their error is then of the order of its square, over a saturated thickness.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model, self.tolerance = model, tolerance
        self.network = cache(lambda device: Network(model, device))
        self._period = cache(lambda device, n: Period(self.network(device), model.stresses[n]))
        self._guides: list[State] = []
        self._extras: list[Tensor] = []

    def setting(self, number: int, device: torch.device) -> Setting:
        """Of that step."""
        step = self.model.steps[number]
        extra = self._extras[number].to(device) if self._extras else None
        return Setting(self.network(device), self._period(device, step.stresses), step, extra)

    def guide_by(self, log_k: Tensor, log_factors: Tensor) -> bool:
        """Let every run's iterations start from one sample's heads; say whether it has any."""
        self._guides = []
        states = list(self.states(Medium.of(self.network(CPU), log_k, log_factors)))
        self._guides = states if states[-1].head.isfinite().all() else []
        return bool(self._guides)

    def anchor_at(self, log_k: Tensor, log_factors: Tensor, heads: Tensor) -> None:
        """Add the inflows under which one sample has the `heads` `[steps, cells]`, NaN where dry.

        They stand in for whatever another program has, and this model lacks.
        """
        network, extras, self._extras, self._guides = self.network(CPU), [], [], []
        medium, old = Medium.of(network, log_k, log_factors), network.start
        for number, head in enumerate(heads[..., None]):
            dry = head.isnan()
            state = State(network.bottom.where(dry, head), dry if dry.any() else None)
            balance = Balance(self.setting(number, CPU), medium, old, state.dry)
            gain, old = balance.at(balance.period.with_fixed_heads(state.head))[0], state.head
            extras.append(-gain.masked_fill(balance.held, 0))
            self._guides.append(state)
        self._extras = extras

    def states(self, medium: Medium) -> Iterator[State]:
        """Step by step."""
        device, start = medium.k.device, self.network(medium.k.device).start
        state, before = State(start.expand_as(medium.k).contiguous(), None), State(start, None)
        for number in range(len(self.model.steps)):
            guess, dry = None, state.dry
            if self._guides:
                guide = self._guides[number]
                guess = state.head + (guide.head.to(device) - before.head.to(device))
                if self._extras:
                    dry = None if guide.dry is None else guide.dry.to(device).expand_as(guess)
                elif _count(guide.dry) > _count(before.dry):
                    guess = None
                before = guide
            balance = Balance(self.setting(number, device), medium, state.head, dry)
            yield (state := State(*newton.solved(balance, guess, self.tolerance)))


def _count(dry: Tensor | None) -> int:
    return 0 if dry is None else int(dry.sum())


class Schedule:
    """For the start and each step that a `readout` needs: which answers, places and shares."""

    def __init__(self, readout: Readout, model: Model, device: torch.device) -> None:
        ends, _, steady, _ = map(np.array, zip(*model.steps, strict=True))
        table = readout.shares(ends, steady, len(model.cells.top))
        cuts = table.indptr[1 : table.indptr.argmax()]
        columns = (table.indices.astype(int), readout.places[table.indices], table.data[:, None])
        pieces = ([torch.tensor(p, device=device) for p in np.split(c, cuts)] for c in columns)
        self.start, *self.steps = zip(*pieces, strict=True)
        self.size, self.gauges = len(readout.places), readout.gauges


class Run:
    """A batch that has been solved. Unless told to `keep` its heads, it has no derivatives.

    Attributes:
        answers: `[m, batch]`.
        remembers: Whether to keep each step's factors from one derivative to the next.
    """

    def __init__(
        self, simulation: Simulation, schedule: Schedule, medium: Medium, keep: bool
    ) -> None:
        self.simulation, self.schedule, self.medium = simulation, schedule, medium
        self.network, self.remembers = simulation.network(medium.k.device), False
        self.answers = medium.k.new_zeros(schedule.size, medium.k.shape[1])
        self._states = {-1: State(self.network.start.expand_as(medium.k).contiguous(), None)}
        self._solved: dict[int, Solved] = {}
        rows, places, shares = schedule.start
        self.answers[rows] += shares * self.network.start[places]
        steps = zip(schedule.steps, simulation.states(medium), strict=False)
        for number, ((rows, places, shares), state) in enumerate(steps):
            self._states[number] = state
            if len(rows):
                self.answers[rows] += shares * self._step(number).answers()[places]
            if not keep:
                del self._states[number - 1]

    def _step(self, number: int) -> Solved:
        if (solved := self._solved.get(number)) is None:
            (head, dry), old = self._states[number], self._states[number - 1].head
            balance = Balance(self.simulation.setting(number, head.device), self.medium, old, dry)
            solved = Solved(balance, head, self.schedule.gauges)
        if self.remembers:
            self._solved[number] = solved
        return solved

    def jvp(self, change: Change) -> Tensor:
        """The answers' tangents, `[m, directions, batch]`."""
        count, batch = change.log_k.shape[1], self.answers.shape[1]
        size = max(_TANGENT_NUMBERS // (1 + len(self.network.pattern.links) * batch) // 4 * 4, 4)
        pieces = [Change(*p) for p in zip(*(part.split(size, 1) for part in change), strict=True)]
        sides = [self.network.sides(piece.log_k) for piece in pieces]
        total = self.answers.new_zeros(len(self.answers), count, batch)
        old: list[Tensor | None] = [None] * len(pieces)
        for number, (rows, places, shares) in enumerate(self.schedule.steps):
            solved = self._step(number)
            for index, own in enumerate(total.split(size, 1)):
                moved = solved.jvp(pieces[index], sides[index], old[index])
                own[rows] += shares[..., None] * moved[places]
                old[index] = moved[: self.network.size]
        return total

    def vjp(self, weights: Tensor) -> Change:
        """The gradient of Σ `weights` × `answers`."""
        k, size, later = self.medium.k, self.network.size, None
        total = Change(torch.zeros_like(k), torch.zeros_like(self.medium.factors[:-1]))
        for number, (rows, places, shares) in reversed(list(enumerate(self.schedule.steps))):
            on_step = k.new_zeros(size + len(self.schedule.gauges), k.shape[1])
            on_step.index_add_(0, places, shares * weights[rows])
            if later is not None:
                on_step[:size] += later
            found, later = self._step(number).vjp(on_step)
            total = Change(*map(torch.add, total, found))
        return total
