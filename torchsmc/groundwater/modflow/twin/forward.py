"""A simulation as a function that torch can differentiate once. Here the batch comes first."""

from collections.abc import Callable
from functools import cache
from threading import Event
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsmc._core import tangents
from torchsmc._core.jacobian import active_tape
from torchsmc._core.tensors import without_autocast
from torchsmc._core.threads import side_by_side
from torchsmc.groundwater.modflow.twin.medium import Medium
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.groundwater.modflow.twin.run import ReadoutSchedule, TwinRun
from torchsmc.groundwater.modflow.twin.simulation import Simulation
from torchsmc.linear import library
from torchsmc.linear.factors import BUDGET

#: On a CPU, a batch has about this many faces × samples for each thread, so that its arrays stay in
#: the cache.
_CPU_BATCH_NUMBERS = 2**18
#: On a GPU, which solves one batch at a time, a batch has about this many faces × samples.
_GPU_BATCH_NUMBERS = 2**26
#: A thread that works apart solves at most this many samples together, because all of them
#: iterate as long as the slowest.
_MAX_SAMPLES_PER_THREAD = 8
#: A thread's batch is a multiple of this many samples, which fill the widest vector instructions.
_BATCH_MULTIPLE = 16


class Forward:
    """Maps θ, in parts `[batch, any]` of which the first is ln K, to answers `[batch, m]`."""

    def __init__(self, simulation: Simulation, readout: Readout) -> None:
        self.simulation = simulation
        self._schedule = cache(lambda device: ReadoutSchedule(readout, simulation.network(device)))

    def runs(self, parts: tuple[Tensor, ...], keep: bool) -> list[TwinRun]:
        """Solve the batch in pieces, and return each piece's run. Derivatives need `keep`."""
        simulation, device, threads = self.simulation, parts[0].device, torch.get_num_threads()
        faces = 1 + len(simulation.model.faces.ends)
        size = max(_CPU_BATCH_NUMBERS // faces // _BATCH_MULTIPLE, 1) * _BATCH_MULTIPLE * threads
        if device.type != "cpu":
            size = max(_GPU_BATCH_NUMBERS // faces, 1)
        if apart := _apart(simulation, device):
            size = min(-(-len(parts[0]) // threads), _lanes())
        with torch.inference_mode(False):
            network, schedule = simulation.network(device), self._schedule(device)

        def run(pieces: tuple[Tensor, ...], stop: Event) -> TwinRun:
            with torch.inference_mode(False), torch.no_grad(), without_autocast():
                theta = torch.cat([piece.detach().T.double() for piece in pieces]).contiguous()
                return TwinRun(simulation, schedule, Medium.of(network, theta), keep, stop)

        return _each(run, list(zip(*(part.split(size) for part in parts), strict=True)), apart)

    def __call__(self, *parts: Tensor) -> Tensor:
        """The answers `[batch, m]` in float64; NaN for a sample that has no solution.

        A dry cell reads the readout's `dry`.
        """
        if (tape := active_tape()) is not None:
            if tape.solution:
                return tape.replayed(parts)
            runs = self.runs(parts, True)
            size = runs[0].answers.shape[1]
            tape.solution_of = lambda sample: runs[sample // size].only(sample % size)
            return _joined(runs)
        trace = tangents.active()
        if trace is None or not any(part.requires_grad for part in parts):
            tracked = torch.is_grad_enabled() and any(part.requires_grad for part in parts)
            return _Adjoint.apply(self.runs(parts, tracked), *parts)
        runs, changes = self.runs(parts, True), [trace.tangent(part) for part in parts]

        def tangent() -> Tensor:
            known = [change.detach() for change in changes if change is not None]
            count, shared = len(known[0]), all(change.shape[1] == 1 for change in known)
            first, products = 0, []
            for run in runs:
                samples, columns = slice(first, first := first + run.answers.shape[1]), []
                for part, change in zip(parts, changes, strict=True):
                    change = part.new_zeros(count, 1, part.shape[1]) if change is None else change
                    whole = change if shared else change.expand(-1, len(part), -1)[:, samples]
                    columns.append(whole.detach().double().permute(2, 0, 1))
                with torch.no_grad():
                    products.append(run.jvp(torch.cat(columns).contiguous()))
            return torch.cat(products, 2).permute(1, 2, 0)

        return trace.source(_joined(runs), tangent)


def samples_at_once() -> int:
    """How many samples take no longer than a few do."""
    return _lanes() * torch.get_num_threads()


def _lanes() -> int:
    """How many samples one thread solves side by side."""
    code = library.installed("float")
    return min(code.lanes, _MAX_SAMPLES_PER_THREAD) if code else 1


def _apart(simulation: Simulation, device: torch.device) -> bool:
    """Whether each thread takes samples of its own through all the steps, and waits for none."""
    return simulation.model.has_many_cell_steps and device.type == "cpu"


def _each(work: Callable[[Any, Event], Any], pieces: list[Any], apart: bool) -> list[Any]:
    return side_by_side(work, pieces) if apart else [work(piece, Event()) for piece in pieces]


def _joined(runs: list[TwinRun]) -> Tensor:
    return torch.cat([run.answers.T for run in runs])


class _Adjoint(torch.autograd.Function):
    """The answers of finished runs, with the adjoint method as their backward pass."""

    @staticmethod
    def forward(ctx: Any, runs: list[TwinRun], *parts: Tensor) -> Tensor:
        ctx.runs, ctx.sizes, ctx.again = runs, [part.shape[1] for part in parts], False
        return _joined(runs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        """The gradient of Σ `weights` × answers by each part of θ.

        From the second call on, the runs keep their factors as far as there is room for them.
        """
        room = BUDGET / 2
        sizes = [run.answers.shape[1] for run in ctx.runs]
        pairs = list(zip(ctx.runs, weights.T.split(sizes, 1), strict=True))
        for run, its_weights in pairs:
            pattern = run.network.pattern
            # Both triangles of the factors, and about so many arrays over the links and the nodes.
            numbers = 2 * pattern.tree.panels.sum() + 6 * len(pattern.links) + 8 * pattern.nodes
            room -= (
                torch.float64.itemsize * numbers * its_weights.shape[1] * len(run.schedule.steps)
            )
            run.remembers = room > 0 and ctx.again
        ctx.again = True

        @torch.no_grad()
        def gradient(pair: tuple[TwinRun, Tensor], stop: Event) -> Tensor:
            return pair[0].vjps([pair[1][:, None].contiguous()])[0][:, 0]

        gradients = _each(gradient, pairs, _apart(ctx.runs[0].simulation, weights.device))
        return None, *torch.cat(gradients, 1).T.split(ctx.sizes, 1)
