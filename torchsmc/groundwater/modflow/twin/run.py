"""A batch that has been run through a model's time steps: its answers, and their derivatives."""

import copy
from collections.abc import Sequence
from concurrent.futures import CancelledError
from functools import cache
from threading import Event

import numpy as np
import torch
from torch import Tensor

from torchsmc._core import devices
from torchsmc._core.sums import add_at
from torchsmc.groundwater.modflow.twin.balance import Balance
from torchsmc.groundwater.modflow.twin.medium import Medium
from torchsmc.groundwater.modflow.twin.network import NodeNetwork
from torchsmc.groundwater.modflow.twin.readout import Counts, Readout
from torchsmc.groundwater.modflow.twin.sensitivity import Change, Solved
from torchsmc.groundwater.modflow.twin.simulation import NodeState, Simulation

#: Tangents are taken in pieces with about this many nodes × directions × samples.
_TANGENT_NUMBERS = 2**20
#: Tangents are solved in multiples of this many directions, which fill a vector of doubles.
_DIRECTION_MULTIPLE = 4


class ReadoutSchedule:
    """Which answers of a `readout` the start and each time step add to, from where, and how much.

    Attributes:
        counts: For each of those steps, what its gauges count.
        gauged, in_cells: For each step, which of its places are gauges, and which are cells.
    """

    def __init__(self, readout: Readout, network: NodeNetwork) -> None:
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
        self.gauged = [(places >= model.size).nonzero()[:, 0] for _, places, _ in self.steps]
        self.in_cells = [(places < model.size).nonzero()[:, 0] for _, places, _ in self.steps]
        counts = cache(lambda period, gauged: Counts(network, period, readout.gauges * gauged))
        self.counts = [
            counts(network.period(step), len(gauged) > 0)
            for step, gauged in zip(model.steps, self.gauged, strict=False)
        ]


class TwinRun:
    """A batch that has been solved. Unless told to `keep` its heads, it has no derivatives.

    It gives up if another thread sets `stop`.

    Attributes:
        answers: `[m, batch]`.
        remembers: Whether to keep each step's factors from one derivative to the next.
    """

    def __init__(
        self,
        simulation: Simulation,
        schedule: ReadoutSchedule,
        medium: Medium,
        keep: bool,
        stop: Event,
    ) -> None:
        self.simulation, self.schedule, self.medium = simulation, schedule, medium
        self.network, self.remembers = medium.network, False
        self.answers = medium.k.new_zeros(schedule.size, medium.k.shape[1])
        self._states = {-1: NodeState(medium.start(), None)}
        self._solved: dict[int, Solved] = {}
        rows, places, shares = schedule.start
        self.answers[rows] += shares * self._states[-1].x[places]
        steps = zip(schedule.steps, simulation.states(medium), strict=False)
        for number, ((rows, places, shares), state) in enumerate(steps):
            if stop.is_set():
                raise CancelledError
            self._states[number] = state
            if len(rows):
                self.answers[rows] += shares * self._step(number).answers(schedule.dry)[places]
            if not keep:
                del self._states[number - 1]

    def only(self, sample: int) -> "TwinRun":
        """The run of one `sample`, with its derivatives. It shares no memory with the batch's."""
        one, rows = copy.copy(self), [sample]
        one.medium = Medium.of(self.network, self.medium.theta[:-1, rows])
        one.answers, one._solved = self.answers[:, rows], {}
        one._states = {
            number: NodeState(x[:, rows], None if dry is None else dry[:, rows])
            for number, (x, dry) in self._states.items()
        }
        return one

    def _step(self, number: int, single: bool = False) -> Solved:
        """The time step `number` at its solution, from which its answers and derivatives follow."""
        if (solved := self._solved.get(number)) is None:
            (x, dry), old = self._states[number], self._states[number - 1].x
            balance = Balance(self.simulation.setting(number, x.device), self.medium, old, dry)
            solved = Solved(balance, x, self.schedule.counts[number], single)
        if self.remembers:
            self._solved[number] = solved
        return solved

    def _change(self, theta: Tensor) -> Change:
        """The `Change` for a change `theta` of θ, which ends with a row of zeros.

        The change of an input whose entries lie together is a view of `theta`.
        """
        spans, places = self.network.spans, self.network.places
        return Change(theta, {name: theta[spans.get(name, at)] for name, at in places.items()})

    def jvp(self, theta: Tensor) -> Tensor:
        """The answers' tangents `[m, directions, batch]`, for θ's `[θ, directions, batch or 1]`."""
        numbers = devices.at_once(_TANGENT_NUMBERS, theta.device)
        fitting = numbers // (self.network.size * self.answers.shape[1])
        size = max(fitting // _DIRECTION_MULTIPLE, 1) * _DIRECTION_MULTIPLE
        return torch.cat(self.jvps(list(theta.split(size, 1))), 1)

    def jvps(self, pieces: list[Tensor]) -> list[Tensor]:
        """The answers' tangents `[m, directions, batch]` for each of the `pieces` of tangents of θ.

        The pieces share each time step's factors. The list `pieces` is emptied, to free their
        memory. The tangents of a single sample may be in single precision.
        """
        network, cells, batch = self.network, self.network.model.size, self.answers.shape[1]
        changes, olds, totals = [], [], []
        while pieces:
            piece = pieces.pop(0)
            changes.append(self._change(torch.cat([piece, torch.zeros_like(piece[:1])])))
            olds.append(piece.new_zeros(network.size, *piece.shape[1:]))
            olds[-1][: network.cells] = changes[-1].cells.get("strt", 0)
            totals.append(piece.new_zeros(len(self.answers), piece.shape[1], batch))
            rows, places, shares = self.schedule.start
            totals[-1][rows] += shares[..., None] * olds[-1][places]
        for number, (rows, places, shares) in enumerate(self.schedule.steps):
            solved = self._step(number, totals[0].dtype == torch.float32)
            gauged = self.schedule.gauged[number]
            for index, total in enumerate(totals):
                olds[index], gauges = solved.jvp(changes[index], olds[index])
                moved = olds[index][places.clamp(max=cells - 1)]
                moved[gauged] = gauges[places[gauged] - cells]
                total[rows] += shares[..., None] * moved
        return totals

    def vjps(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        """The gradients `[θ, columns, batch]` of Σ weights × `answers`, for each of the `pieces`.

        Each piece holds weights `[m, columns, batch]`.
        """
        network, cells = self.network, self.network.model.size

        def zeros(rows: int, like: Tensor) -> Tensor:
            return like.new_zeros(rows, *like.shape[1:])

        totals = [self._change(zeros(len(self.medium.theta), each)) for each in pieces]
        on_x = [zeros(network.size, each) for each in pieces]
        for number, (rows, places, shares) in reversed(list(enumerate(self.schedule.steps))):
            solved = self._step(number, pieces[0].dtype == torch.float32)
            gauged, in_cells = self.schedule.gauged[number], self.schedule.in_cells[number]
            for index, weights in enumerate(pieces):
                on_gauges = zeros(solved.counts.size, weights)
                given = shares[..., None].to(weights) * weights[rows]
                add_at(on_x[index], places[in_cells], given[in_cells])
                add_at(on_gauges, places[gauged] - cells, given[gauged])
                on_x[index] = solved.vjp(on_x[index], on_gauges, totals[index])
        rows, places, shares = self.schedule.start
        for weights, total, on_start in zip(pieces, totals, on_x, strict=True):
            add_at(on_start, places, shares[..., None].to(weights) * weights[rows])
            if "strt" in total.cells:
                total.cells["strt"] += on_start[: network.cells]
            for name in (name for name in total.cells if name not in network.spans):
                add_at(total.theta, network.places[name], total.cells[name])
        return [total.theta[:-1] for total in totals]
