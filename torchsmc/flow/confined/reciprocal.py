"""The response in one well to a unit inflow at another, with its derivatives by reciprocity.

If φ and ψ are the heads under unit inflows at the two wells, the response changes by
−Σ δconductance Δφ Δψ over the faces, and by −Σ δleakage φ ψ over the cells. So a few wells need
one solve each for all derivatives, and no factor has to be kept.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsmc._core import tangents
from torchsmc.flow.confined.steady import SteadyFlow
from torchsmc.linear.solver import Accuracy

#: So many samples at a time keep their faces' numbers in the cache.
_SAMPLES = 16


class Reciprocal(NamedTuple):
    """Some pairs of wells, under several leakages that are linear in a sample's `numbers`.

    Attributes:
        wells: Their cells. The first `pumps` of them are those that a pair begins with.
        pairs: `[2, pairs]`, places among the `wells`.
        known, leaks: The leakage `[cells]`, and `[leakages, numbers, cells]` for a unit of each.
    """

    flow: SteadyFlow
    wells: Tensor
    pumps: int
    pairs: Tensor
    known: Tensor
    leaks: Tensor

    def __call__(self, field: Tensor, numbers: Tensor) -> Tensor:
        """ln T `[batch, cells]` and the `numbers` → `[batch, leakages, pairs]`."""
        trace = tangents.active()
        if trace is None or (changes := trace.tangent(field)) is None:
            if torch.is_grad_enabled() and (field.requires_grad or numbers.requires_grad):
                return _Tracked.apply(field, numbers, self)
            return torch.stack([self.read(h) for h in self.heads(field, numbers, self.pumps)], 1)
        moved, pieces = trace.tangent(numbers), []
        with torch.no_grad():
            for first in range(0, len(field), _SAMPLES):
                rows = slice(first, first + _SAMPLES)
                own = changes if changes.shape[1] == 1 else changes[:, rows]
                pieces.append(self._linearised(field[rows], numbers[rows], own.double()))
            values, tangent, by_numbers = (torch.cat(parts) for parts in zip(*pieces, strict=True))
            if moved is not None:
                tangent += by_numbers @ moved.permute(1, 2, 0)[:, None]
        return trace.source(values, lambda: tangent.movedim(3, 0))

    def heads(self, field: Tensor, numbers: Tensor, count: int) -> Iterator[Tensor]:
        """For each leakage, `[batch, count, cells]`: under a unit inflow at so many wells."""
        pattern, cells = self.flow.pattern, torch.arange(field.shape[1], device=field.device)
        loads = pattern.freed((self.wells[:count, None] == cells).double())[None]
        for leaks in self.leaks:
            leakage = torch.addmm(self.known, numbers.detach(), leaks)
            yield self.flow.system(field.detach(), leakage, Accuracy()).solve(loads)

    def read(self, heads: Tensor) -> Tensor:
        """The pairs' responses, `[batch, pairs]`."""
        return heads[:, self.pairs[0], self.wells[self.pairs[1]]]

    def conductances(self, field: Tensor) -> Tensor:
        """`[batch, faces]`."""
        shapes = torch.as_tensor(self.flow.mesh.shapes, device=field.device)
        return shapes * self.flow.pattern.means(field.detach()).exp()

    def _linearised(self, field: Tensor, numbers: Tensor, changes: Tensor) -> list[Tensor]:
        """The responses; and their derivatives along `changes` of the field, and by the numbers."""
        pattern, (one, other), found = self.flow.pattern, self.pairs, []
        weights = self.conductances(field)[:, None]
        directions = pattern.means(changes).permute(1, 2, 0).squeeze(0)
        for heads, leaks in zip(
            self.heads(field, numbers, len(self.wells)), self.leaks, strict=True
        ):
            drops = pattern.drops(heads)
            products = (drops[:, : self.pumps] * weights)[:, one].mul_(drops[:, other])
            by_numbers = (heads[:, one] * heads[:, other]) @ leaks.T
            found.append((self.read(heads), -(products @ directions), -by_numbers))
        return [torch.stack(parts, 1) for parts in zip(*found, strict=True)]


class _Tracked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, numbers: Tensor, wells: Reciprocal) -> Tensor:
        ctx.wells, ctx.weights = wells, wells.conductances(field)
        ctx.heads = list(wells.heads(field, numbers, len(wells.wells)))
        return torch.stack(list(map(wells.read, ctx.heads)), 1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor, Tensor, None]:
        wells: Reciprocal = ctx.wells
        pattern, count = wells.flow.pattern, len(wells.wells)
        chosen = torch.nn.functional.one_hot(
            wells.pairs[0] * count + wells.pairs[1], wells.pumps * count
        )
        mixes = (cotangents @ chosen.to(cotangents)).unflatten(2, (wells.pumps, count))
        on_faces, by_numbers = torch.zeros_like(ctx.weights), cotangents.new_zeros(())
        for heads, mix, leaks in zip(ctx.heads, mixes.unbind(1), wells.leaks, strict=True):
            pumped, adjoint = heads[:, : wells.pumps], mix @ heads
            on_faces += (pattern.drops(pumped) * pattern.drops(adjoint)).sum(1)
            by_numbers = by_numbers - (pumped * adjoint).sum(1) @ leaks.T
        return pattern.spread(on_faces * ctx.weights, 1) / -2, by_numbers, None
