"""Conjugate gradients behind the interface of a factorisation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc._core import allocation
from torchsmc._core.grid import Grid
from torchsmc.linear.factors import Factors
from torchsmc.linear.matrix import Matrix, Pattern, rows_of
from torchsmc.linear.rectangle.iterative import ConjugateGradients
from torchsmc.linear.rectangle.stencil import Stencil

#: Nodes in a chunk: what fits a CPU's cache, and what fills a GPU.
_CHUNK_NODES = {"cpu": 2**19, "cuda": 2**24}
#: Fewer samples than this make the matrix products too thin.
_LEAST_CHUNK = 32


def pinned_sides(grid: Grid, pattern: Pattern) -> frozenset[str] | None:
    """The sides that are pinned; None unless there are some, and no other node is."""
    pinned = pattern.pinned.reshape(grid.shape).copy()
    edges = {"west": pinned[0], "east": pinned[-1], "south": pinned[:, 0], "north": pinned[:, -1]}
    sides = frozenset(side for side, edge in edges.items() if edge.all())
    for side in sides:
        edges[side][:] = False
    return sides if sides and not pinned.any() and not pattern.pinned.all() else None


def products_are_single(device: torch.device) -> Tensor:
    """Whether float32 products keep their digits. Under TF32 or bfloat16 they do not."""
    probe = torch.full((64, 64), 1 + 2**-16, dtype=torch.float32, device=device)
    return torch.mm(probe, probe)[0, 0] > 64 + 2**-10


def _gradients(pattern: Pattern, grid: Grid, device: torch.device) -> ConjugateGradients:
    sides = pinned_sides(grid, pattern)
    assert sides is not None
    return ConjugateGradients(Stencil(grid, sides, device))


class Iterated(Factors):
    """The five-point scheme on `grid`. It keeps nothing, so each load is a solve of its own.

    Args:
        tolerances: For the first solve, and for later ones, which are derivatives.
        direct: Gives the factors of the samples that did not converge, or have many loads.
    """

    def __init__(
        self,
        pattern: Pattern,
        matrix: Matrix,
        grid: Grid,
        tolerances: tuple[float, float],
        direct: Callable[[Matrix, bool], Factors],
    ) -> None:
        super().__init__(pattern, matrix)
        self._method = pattern.once(_gradients, grid, matrix.weights.device)
        self._tolerance, self._later = tolerances
        self._direct = direct

    def solve(self, loads: Tensor, transposed: bool = False) -> Tensor:
        """A⁻¹ loads by conjugate gradients, or directly where those fail."""
        tolerance, self._tolerance = self._tolerance, self._later
        if loads.shape[1] != 1:
            return self._direct(self.matrix, False).solve(loads, transposed)
        if not transposed:
            return self._iterate(loads, tolerance)
        pattern, free_loads = self.pattern, self.pattern.freed(loads)
        solved = self._iterate(free_loads, tolerance)
        rest = loads - pattern.outflow(
            self.matrix.weights * pattern.scales(self.matrix), None, solved
        )
        return solved + (rest - pattern.freed(rest))

    def _iterate(self, loads: Tensor, tolerance: float) -> Tensor:
        stencil, count = self._method.stencil, self.matrix.samples
        assert self.matrix.exponents is not None
        fields, nodal = (x.reshape(-1, *stencil.grid.shape) for x in (self.matrix.exponents, loads))
        source, heads = nodal / stencil.areas, nodal.where(~stencil.is_free, 0)
        given = bool(heads.any())
        out = allocation.empty(fields.shape, fields.dtype, fields.device)
        most = _CHUNK_NODES["cuda"] // self.pattern.nodes
        wanted = _CHUNK_NODES.get(fields.device.type, _CHUNK_NODES["cuda"]) // self.pattern.nodes
        size = math.ceil(count / math.ceil(count / max(1, min(max(wanted, _LEAST_CHUNK), most))))
        flags = []
        for rows in (slice(first, first + size) for first in range(0, count, size)):
            inputs = (fields[rows], rows_of(source, rows), rows_of(heads, rows) if given else None)
            flags.append(self._method.solve(*inputs, tolerance, out[rows]))
        out, left = out.view(count, 1, -1), (~torch.cat(flags)).nonzero()[:, 0]
        if len(left):
            out[left] = self._direct(self.matrix.rows(left), True).solve(rows_of(loads, left))
        return out
