"""A batch's run through a model's time steps, with its tangents and its adjoint."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.tensors import CPU, add_at
from torchsmc.flow.layered import newton
from torchsmc.flow.layered.aquifer import Task
from torchsmc.flow.layered.balance import Balance, Setting
from torchsmc.flow.layered.chord import Chord, Plan
from torchsmc.flow.layered.medium import Medium
from torchsmc.flow.layered.model import Model
from torchsmc.flow.layered.network import Network
from torchsmc.flow.layered.readout import Counts, Readout
from torchsmc.flow.layered.sensitivity import Change, Solved

#: Tangents are taken for so many directions at once that the nodes' are about this many numbers.
_TANGENT_NUMBERS = 2**20


class State(NamedTuple):
    """After a step: the nodes' values `[nodes, batch]`, and which are dry, if any."""

    x: Tensor
    dry: Tensor | None


class Simulation:
    """Runs `model`, until Newton's steps are below `tolerance`.

    Their error is then of the order of its square, over a saturated thickness. That of the chord
    method is a hundredth of it.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model, self.tolerance = model, tolerance
        self.network = cache(lambda device: Network(model, device))
        self._guides: list[State] = []
        self._extras: list[Tensor] = []
        self._plans: list[Plan] = []

    def setting(self, number: int, device: torch.device) -> Setting:
        """Of that step."""
        extra = self._extras[number].to(device) if self._extras else None
        return Setting(self.model.steps[number], extra)

    def guide_by(self, theta: Tensor) -> bool:
        """Let every run's iterations start from the solution for one θ; say whether it has one."""
        self._guides, self._plans = [], []
        states = list(self.states(medium := Medium.of(self.network(CPU), theta[:, None])))
        if not states[-1].x.isfinite().all():
            return False
        self._guides = states
        self._plan(medium)
        return True

    def _plan(self, medium: Medium) -> None:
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
            balance = Balance(Setting(step, None, pinned), medium, old, dry if dry.any() else None)
            old = balance.with_fixed_heads(network.bottom.where(dry, x))
            if network.size > size:
                old = newton.with_pinned(balance, old, self.tolerance)
            extras.append(-balance.at(old, Task.GAIN)[0] * (pinned & ~dry & ~balance.period.fixed))
            self._guides.append(State(old, balance.dry))
        self._extras = extras
        self._plan(medium)

    def states(self, medium: Medium) -> Iterator[State]:
        """Step by step."""
        device, state = medium.k.device, State(medium.start(), None)
        before, chord = State(medium.network.start, None), Chord(self.tolerance)
        for number in range(len(self.model.steps)):
            guess, dry = None, state.dry
            if self._guides:
                guide = self._guides[number]
                guess = state.x + (guide.x.to(device) - before.x.to(device))
                if self._extras:
                    dry = None if guide.dry is None else guide.dry.to(device).expand_as(guess)
                elif _count(guide.dry) > _count(before.dry):
                    guess = None
                before = guide
            balance = Balance(self.setting(number, device), medium, state.x, dry)
            if (
                guess is None
                or dry is not None
                or not self._plans
                or self._plans[number] == Plan.NEWTON
            ):
                yield (state := State(*newton.solved(balance, guess, self.tolerance)))
                continue
            renew = self._plans[number] == Plan.NEW_FACTORS
            x = chord.solved(balance, balance.with_fixed_heads(guess), renew)
            if len(rows := (x[0].isnan() & state.x[0].isfinite()).nonzero()[:, 0]):
                x[:, rows], fallen = newton.solved(
                    balance.only(rows), guess[:, rows], self.tolerance
                )
                if fallen is not None:
                    dry = torch.zeros_like(x, dtype=torch.bool).index_copy_(1, rows, fallen)
            yield (state := State(x, dry))


def _count(dry: Tensor | None) -> int:
    return 0 if dry is None else int(dry.sum())


class Schedule:
    """For the start and each step that a `readout` needs: which answers, places and shares.

    Attributes:
        counts: For each of those steps, what its gauges count.
    """

    def __init__(self, readout: Readout, network: Network) -> None:
        model, self.size, self.dry = network.model, len(readout.places), readout.dry
        ends, _, steady, *_ = map(np.array, zip(*model.steps, strict=True))
        table = readout.shares(ends, steady, model.size)
        cuts = table.indptr[1 : table.indptr.argmax()]
        columns = (table.indices.astype(int), readout.places[table.indices], table.data[:, None])
        pieces = (
            [torch.tensor(piece, device=network.device) for piece in np.split(column, cuts)]
            for column in columns
        )
        self.start, *self.steps = zip(*pieces, strict=True)
        counts = cache(lambda period, gauged: Counts(network, period, readout.gauges * gauged))
        self.counts = [
            counts(network.period(step), bool((places >= model.size).any()))
            for step, (_, places, _) in zip(model.steps, self.steps, strict=False)
        ]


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
        self.network, self.remembers = medium.network, False
        self.answers = medium.k.new_zeros(schedule.size, medium.k.shape[1])
        self._states = {-1: State(medium.start(), None)}
        self._solved: dict[int, Solved] = {}
        rows, places, shares = schedule.start
        self.answers[rows] += shares * self._states[-1].x[places]
        steps = zip(schedule.steps, simulation.states(medium), strict=False)
        for number, ((rows, places, shares), state) in enumerate(steps):
            self._states[number] = state
            if len(rows):
                self.answers[rows] += shares * self._step(number).answers(schedule.dry)[places]
            if not keep:
                del self._states[number - 1]

    def _step(self, number: int) -> Solved:
        if (solved := self._solved.get(number)) is None:
            (x, dry), old = self._states[number], self._states[number - 1].x
            balance = Balance(self.simulation.setting(number, x.device), self.medium, old, dry)
            solved = Solved(balance, x, self.schedule.counts[number])
        if self.remembers:
            self._solved[number] = solved
        return solved

    def jvp(self, theta: Tensor) -> Tensor:
        """The answers' tangents `[m, directions, batch]`, for those of θ."""
        network, (count, batch) = self.network, (theta.shape[1], self.answers.shape[1])
        size, cells = (
            max(_TANGENT_NUMBERS // (network.size * batch) // 4 * 4, 4),
            network.model.size,
        )
        total = self.answers.new_zeros(len(self.answers), count, batch)
        changes, olds = [], []
        for piece, own in zip(theta.split(size, 1), total.split(size, 1), strict=True):
            piece = torch.cat([piece, torch.zeros_like(piece[:1])])
            changes.append(
                Change(piece, {n: piece[places] for n, places in network.places.items()})
            )
            olds.append(piece.new_zeros(network.size, *piece.shape[1:]))
            olds[-1][: network.cells] = changes[-1].cells.get("strt", 0)
            rows, places, shares = self.schedule.start
            own[rows] += shares[..., None] * olds[-1][places]
        for number, (rows, places, shares) in enumerate(self.schedule.steps):
            solved, gauged = self._step(number), places >= cells
            for index, own in enumerate(total.split(size, 1)):
                olds[index], gauges = solved.jvp(changes[index], olds[index])
                moved = olds[index][places.clamp(max=cells - 1)]
                moved[gauged] = gauges[places[gauged] - cells]
                own[rows] += shares[..., None] * moved
        return total

    def vjp(self, weights: Tensor) -> Tensor:
        """The gradients `[θ, columns, batch]` of Σ `weights` `[m, columns, batch]` × `answers`."""
        network, cells = self.network, self.network.model.size

        def zeros(rows: int) -> Tensor:
            return weights.new_zeros(rows, *weights.shape[1:])

        total = Change(
            zeros(len(self.medium.theta)), {n: zeros(network.cells) for n in network.places}
        )
        on_x = zeros(network.size)
        for number, (rows, places, shares) in reversed(list(enumerate(self.schedule.steps))):
            solved, gauged = self._step(number), places >= cells
            on_gauges, given = zeros(solved.counts.size), shares[..., None] * weights[rows]
            add_at(on_x, places[~gauged], given[~gauged])
            add_at(on_gauges, places[gauged] - cells, given[gauged])
            on_x = solved.vjp(on_x, on_gauges, total)
        rows, places, shares = self.schedule.start
        add_at(on_x, places, shares[..., None] * weights[rows])
        for name, gradient in total.cells.items():
            add_at(
                total.theta,
                network.places[name],
                on_x[: network.cells] if name == "strt" else gradient,
            )
        return total.theta[:-1]
