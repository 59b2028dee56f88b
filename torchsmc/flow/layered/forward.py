"""A simulation as a function that torch can differentiate once. Here the batch comes first."""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsmc._core import tangents
from torchsmc._core.tensors import without_autocast
from torchsmc.flow.layered.network import Medium
from torchsmc.flow.layered.readout import Readout
from torchsmc.flow.layered.sensitivity import Change
from torchsmc.flow.layered.simulation import Run, Schedule, Simulation
from torchsmc.linear.factors import BUDGET

#: So many samples are solved together that their faces have about this many numbers, for each
#: thread. Those then stay in the cache.
_NUMBERS = {"cpu": 2**17, "cuda": 2**25}


class Forward:
    """ln K `[batch, cells]` and ln of the factors `[batch, factors]` → answers `[batch, m]`."""

    def __init__(self, simulation: Simulation, readout: Readout) -> None:
        self.simulation = simulation
        self._schedule = cache(lambda device: Schedule(readout, simulation.model, device))

    def runs(self, log_k: Tensor, log_factors: Tensor, keep: bool) -> list[Run]:
        """The batch, in pieces."""
        simulation, device = self.simulation, log_k.device
        size = _NUMBERS.get(device.type, _NUMBERS["cuda"]) // (1 + len(simulation.model.faces.ends))
        size = max(size // 4, 1) * 4 * torch.get_num_threads()
        runs = []
        with torch.inference_mode(False), torch.no_grad(), without_autocast():
            for pair in zip(log_k.split(size), log_factors.split(size), strict=True):
                columns = (
                    p.detach().T.double().clone(memory_format=torch.contiguous_format) for p in pair
                )
                medium = Medium.of(simulation.network(device), *columns)
                runs.append(Run(simulation, self._schedule(device), medium, keep))
        return runs

    def __call__(self, log_k: Tensor, log_factors: Tensor) -> Tensor:
        """In float64; NaN where there is no solution, or no water."""
        trace = tangents.active()
        if trace is None or (of_k := trace.tangent(log_k)) is None:
            tracked = torch.is_grad_enabled() and (log_k.requires_grad or log_factors.requires_grad)
            runs = self.runs(log_k, log_factors, tracked)
            return _Adjoint.apply(log_k, log_factors, runs)
        of_factors, runs = trace.tangent(log_factors), self.runs(log_k, log_factors, True)
        if of_factors is None:
            of_factors = of_k.new_zeros(len(of_k), 1, log_factors.shape[1])

        def tangent() -> Tensor:
            parts = [p.detach().double().permute(2, 0, 1) for p in (of_k, of_factors)]
            first = 0
            products = []
            for run in runs:
                samples = slice(first, first := first + run.answers.shape[1])
                change = Change(
                    *((p if p.shape[2] == 1 else p[..., samples]).contiguous() for p in parts)
                )
                products.append(run.jvp(change))
            return torch.cat(products, 2).permute(1, 2, 0)

        return trace.source(_joined(runs), tangent)


def _joined(runs: list[Run]) -> Tensor:
    return torch.cat([run.answers.T for run in runs])


class _Adjoint(torch.autograd.Function):
    """The answers of runs that have been made."""

    @staticmethod
    def forward(ctx: Any, log_k: Tensor, log_factors: Tensor, runs: list[Run]) -> Tensor:
        ctx.runs = runs
        return _joined(runs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, Tensor, None]:
        found, room = [], BUDGET / 2
        sizes = [run.answers.shape[1] for run in ctx.runs]
        for run, its_weights in zip(ctx.runs, weights.T.split(sizes, 1), strict=True):
            pattern = run.network.pattern
            numbers = 2 * pattern.tree.panels.sum() + 6 * len(pattern.links) + 8 * pattern.nodes
            room -= 8 * numbers * its_weights.shape[1] * len(run.schedule.steps)
            run.remembers = room > 0
            found.append(run.vjp(its_weights))
        by_k, by_factors = (torch.cat(part, 1).T for part in zip(*found, strict=True))
        return by_k, by_factors, None
