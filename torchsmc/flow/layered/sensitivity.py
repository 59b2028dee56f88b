"""One solved step: its gauges, and how it changes with ln K, the factors and the step before.

A *change* has an axis for the directions before the batch's: `[cells, directions, batch or 1]`.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.flow.layered.balance import Balance, Entries
from torchsmc.flow.layered.readout import Gauge
from torchsmc.linear.directed import NativeLU, TorchLU, factorised


class Change(NamedTuple):
    """Of ln K, and of the factors' logarithms; or a gradient by them."""

    log_k: Tensor
    log_factors: Tensor


class Solved:
    """The `balance` at its solution `head`."""

    def __init__(self, balance: Balance, head: Tensor, gauges: tuple[Gauge, ...]) -> None:
        self.balance, self.head, self.gauges = balance, head, gauges
        self.network, self.period = balance.network, balance.period

    def _counted(self, entries: Entries) -> Tensor:
        """`[gauges, entries]`."""
        which = self.balance.step.stresses
        rows = [gauge.counts(entries.packages, entries.rows, which) for gauge in self.gauges]
        return self.head.new_tensor(np.reshape(rows, (len(rows), len(entries.cells))))

    @cached_property
    def _stresses(self) -> list[tuple[Entries, Tensor, Tensor, Tensor]]:
        """`Balance.stressed`, but nothing goes into a cell whose head is held."""
        found, free = [], ~self.balance.held.expand_as(self.head)
        for entries in self.period.flows:
            cells, inflow, leak = self.balance.stressed(entries, self.head)
            acts = free.gather(0, cells)
            found.append((entries, cells, inflow * acts, leak * acts))
        return found

    @cached_property
    def _supplied(self) -> Tensor:
        """`[gauges, faces]`: the sign with which a face's flow is drawn from their fixed cells."""
        marks = self.head.new_zeros(self.network.size, len(self.gauges))
        marks.index_add_(0, self.period.fix.cells, self._counted(self.period.fix).T)
        return torch.sub(*self.network.sides(marks)).T

    @cached_property
    def _faces(self) -> list[Tensor]:
        return self.balance.through_faces(self.network.water(self.head, self.balance.dry))

    def answers(self) -> Tensor:
        """`[cells + gauges, batch]`. A dry cell has no head."""
        dry = self.balance.dry
        head = self.head if dry is None else self.head.masked_fill(dry, torch.nan)
        if not self.gauges:
            return head
        flows = sum(self._counted(entries) @ inflow for entries, _, inflow, _ in self._stresses)
        return torch.cat([head, flows + self._supplied @ self._faces[0]])

    @cached_property
    def _by_k(self) -> list[Tensor]:
        balance, water = self.balance, self.network.water(self.head, self.balance.dry)
        each = [law.by_conductivity(balance.medium.k, water) for law in self.network.laws]
        sides = [torch.cat(side) for side in zip(*each, strict=True)]
        return sides if balance.open is None else [side * balance.open for side in sides]

    @cached_property
    def _by_factors(self) -> Tensor:
        """`[cells + gauges, factors, batch]`: of the cells' gains, and of the gauges."""
        balance, size, count = self.balance, self.network.size, len(self.balance.medium.factors) - 1
        table = self.head.new_zeros(count, size + len(self.gauges), self.head.shape[1])
        for number, column in enumerate(table):
            for entries, cells, inflow, _ in self._stresses:
                part = inflow * (entries.factors == number)[:, None]
                column.scatter_add_(0, cells, part)[size:] += self._counted(entries) @ part
        if count and not balance.step.steady:
            volumes = zip(balance.stored(balance.old), balance.stored(self.head), strict=True)
            numbers = (number for _, factors in self.network.stores for number in factors)
            for number, (old, new) in zip(numbers, volumes, strict=True):
                if number >= 0:
                    table[number, :size] += old[0] - new[0]
        return table.movedim(0, 1)

    @cached_property
    def _by_old(self) -> Tensor:
        return reduce(torch.add, (slope for _, slope in self.balance.stored(self.balance.old)))

    @cached_property
    def _gauges_by(self) -> list[Tensor]:
        """`[cells, gauges, batch]`: by the heads, and by ln K."""
        (_, forth, back), supplied = self._faces, self._supplied[..., None]
        by_head = [self.network.summed(signs * forth, -signs * back) for signs in supplied]
        for entries, cells, _, leak in self._stresses:
            for of_gauge, counted in zip(by_head, self._counted(entries), strict=True):
                if entries.condition.follows_head:
                    of_gauge.scatter_add_(0, cells, -counted[:, None] * leak)
        by_k = [self.network.summed(*(signs * side for side in self._by_k)) for signs in supplied]
        return [torch.stack(by_head, 1), torch.stack(by_k, 1)]

    @cached_property
    def _factors(self) -> NativeLU | TorchLU:
        return factorised(self.network.pattern, self.balance.at(self.head)[1], keep=True)

    def jvp(self, change: Change, sides: tuple[Tensor, Tensor], old: Tensor | None) -> Tensor:
        """The change of the `answers`, given those of ln K at the faces and of the old heads."""
        size, (first, second) = self.network.size, self._by_k
        loads = self.network.into_cells(
            (first[:, None] * sides[0]).addcmul_(second[:, None], sides[1])
        )
        if old is not None and not self.balance.step.steady:
            loads.addcmul_(self._by_old[:, None], old)
        factors = change.log_factors.expand(-1, *loads.shape[1:])
        scaled = torch.einsum("nfb,fdb->ndb", self._by_factors, factors) if len(factors) else None
        heads = self._factors.solve(loads if scaled is None else loads.add_(scaled[:size]))
        if not self.gauges:
            return heads
        pairs = zip(self._gauges_by, (heads, change.log_k.expand_as(heads)), strict=True)
        flows = torch.add(*(torch.einsum("ngb,ndb->gdb", *pair) for pair in pairs))
        return torch.cat([heads, flows if scaled is None else flows + scaled[size:]])

    def vjp(self, weights: Tensor) -> tuple[Change, Tensor | None]:
        """The gradient of Σ `weights` × `answers`; also by the old heads, if they have a part."""
        on_heads, on_gauges = weights.split([self.network.size, len(self.gauges)])
        direct = [(by * on_gauges).sum(1) for by in self._gauges_by] if self.gauges else [0, 0]
        adjoint = self._factors.solve((on_heads + direct[0])[:, None], transposed=True)[:, 0]
        rise = torch.sub(*self.network.sides(adjoint)).neg_()
        by_k = self.network.summed(*(rise * side for side in self._by_k)).add_(direct[1])
        by_factors = (self._by_factors * torch.cat([adjoint, on_gauges])[:, None]).sum(0)
        return Change(
            by_k, by_factors
        ), None if self.balance.step.steady else self._by_old * adjoint
