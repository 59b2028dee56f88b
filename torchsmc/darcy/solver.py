"""A whole batch: chunks on the fast path, stragglers after them, and the adjoint."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsmc import pages
from torchsmc.darcy import direct
from torchsmc.darcy.iterative import ConjugateGradients
from torchsmc.darcy.stencil import Stencil, onto_nodes, outflow

#: Nodes in a chunk: what fits a CPU's cache, and what fills a GPU.
_CHUNK_NODES = {"cpu": 2**19, "cuda": 2**24}
#: Fewer samples than this make the matrix products too thin.
_LEAST_CHUNK = 32
_MAX_CHUNK_NODES = 2**24
#: The most iterations of each pass, before a sample is set aside.
_QUICK = (40, 24, 16)


def _rows(tensor: Tensor, rows: slice | Tensor) -> Tensor:
    """The rows of a batch, or the one row that the batch shares."""
    return tensor if len(tensor) == 1 else tensor[rows]


def _pieces(count: int, most: int) -> Iterator[slice]:
    size = math.ceil(count / math.ceil(count / most)) if count else 1
    return (slice(start, start + size) for start in range(0, count, size))


class Solver:
    """Solves batches on one device, and counts the samples that the fast path could not."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil = stencil
        self.iterative = ConjugateGradients(stencil)
        nodes = stencil.areas.numel()
        wanted = _CHUNK_NODES.get(stencil.device.type, _MAX_CHUNK_NODES) // nodes
        self.chunk = max(1, min(max(wanted, _LEAST_CHUNK), _MAX_CHUNK_NODES // nodes))
        self.direct_chunk = max(1, 2**23 // (nodes * stencil.grid.shape[1]))
        self.fallbacks = self.failures = 0

    def solve(
        self, log_permeability: Tensor, load: Tensor, heads: Tensor | None, tolerance: float
    ) -> Tensor:
        """The heads; arguments as for `ConjugateGradients.solve`. NaN where there is none."""
        out = pages.empty(log_permeability.shape, log_permeability.dtype, self.stencil.device)
        if not len(out):
            return out
        level = None
        if heads is not None:
            # Only differences of head drive the flow; a high datum must not cost them digits.
            given = ~self.stencil.is_free
            level = (heads * given).sum((1, 2), keepdim=True) / given.sum()
            heads = (heads - level) * given

        def inputs(rows: slice | Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
            given_heads = None if heads is None else _rows(heads, rows)
            return log_permeability[rows], _rows(load, rows), given_heads

        flags = []
        for piece in _pieces(len(out), self.chunk):
            part = out[piece]
            flags.append(
                self.iterative.solve(*inputs(piece), tolerance, _QUICK, len(part) // 32, part)
            )
        solved = torch.cat(flags)
        # The stragglers of all chunks go on together, so that none holds its own chunk up.
        left = (~solved).nonzero()[:, 0]
        patient = (64,) * (2 + min(self.stencil.grid.cells) // 48)
        for rows in (left[piece] for piece in _pieces(len(left), self.chunk)):
            part = out[rows]
            solved[rows] = self.iterative.solve(*inputs(rows), tolerance, patient, 0, part)
            out[rows] = part
        if len(left):
            left = (~solved).nonzero()[:, 0]
        for rows in (left[piece] for piece in _pieces(len(left), self.direct_chunk)):
            out[rows] = direct.solve(self.stencil, *inputs(rows)).to(out.dtype)
            self.fallbacks += len(rows)
            self.failures += int(out[rows].sum((1, 2)).isnan().sum())
        return out if level is None else out.add_(level)


class Solve(torch.autograd.Function):
    """`Solver.solve`, with gradients from one more solve: the matrix is its own adjoint."""

    @staticmethod
    def forward(
        ctx: Any,
        log_permeability: Tensor,
        load: Tensor,
        heads: Tensor | None,
        solver: Solver,
        tolerances: tuple[float, float],
    ) -> Tensor:
        """Solve, to the first tolerance; the second is the adjoint's."""
        head = solver.solve(log_permeability, load, heads, tolerances[0])
        ctx.save_for_backward(log_permeability, head)
        ctx.solver, ctx.tolerance = solver, tolerances[1]
        return head

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """With A λ = gradient, each face gives its two nodes −½ conductance × Δhead × Δλ."""
        log_permeability, head = ctx.saved_tensors
        stencil = ctx.solver.stencil
        failures = ctx.solver.failures
        adjoint = ctx.solver.solve(log_permeability, gradient / stencil.areas, None, ctx.tolerance)
        ctx.solver.failures = failures  # The forward solve has counted them.
        conductances = stencil.conductances(log_permeability)
        _, wants_load, wants_heads, *_ = ctx.needs_input_grad
        of_load = adjoint * stencil.areas if wants_load else None
        of_heads = None
        if wants_heads:
            of_heads = ((gradient - outflow(conductances, adjoint)) * ~stencil.is_free).double()
        across_x, across_y = (
            conductance.mul_(head.diff(dim=axis)).mul_(adjoint.diff(dim=axis))
            for axis, conductance in enumerate(conductances, start=1)
        )
        return onto_nodes(across_x, across_y, 1).mul_(-0.5), of_load, of_heads, None, None
