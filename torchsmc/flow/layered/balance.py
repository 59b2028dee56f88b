"""One time step's equations: what each cell gains from its faces, its stresses and its storage."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.flow.layered.laws import Water
from torchsmc.flow.layered.model import Step, Stresses
from torchsmc.flow.layered.network import Medium, Network
from torchsmc.linear.directed import Directed

#: A leak this large holds a cell's head where it is. The solver subtracts nothing, so that is
#: exact.
_HOLDS = 1e150


class Entries:
    """Some of a period's `Stresses`, as tensors `[entries, 1]`."""

    def __init__(self, network: Network, stresses: Stresses, chosen: np.ndarray) -> None:
        self.table = own = Stresses(*(column[chosen] for column in stresses))
        factors = np.array([*network.model.factors, *[-1] * (1 + own.packages.max(initial=0))])
        self.scaled = bool((factors[own.packages] >= 0).any())
        self.cells, self.factors = (
            network.column(a)[:, 0] for a in (own.cells, factors[own.packages])
        )
        self.rate, self.conductance, self.level, self.low, self.high = map(network.column, own[3:8])
        self.taper, self.falls = network.column(own.taper), network.column(own.falls)
        self.tapers, self.bottom = bool(own.taper.any()), network.bottom[self.cells]

    def inflow(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """For the heads at the entries; and minus its derivative by them."""
        held = head.clamp(self.low, self.high)
        rate, leak = self.rate, self.conductance * (held == head)
        if self.tapers:
            height = ((head - self.bottom) / self.taper).where(self.taper > 0, 1).clamp(0, 1)
            leak = leak - (6 * height * (1 - height) * rate / self.taper).nan_to_num(0)
            rate = rate * height.square() * (3 - 2 * height)
        return torch.addcmul(rate, self.conductance, self.level - held), leak


class Period:
    """A period's stresses: those that `follow` the head, are `constant`, or `fix` it."""

    def __init__(self, network: Network, stresses: Stresses) -> None:
        follows = ((stresses.conductance != 0) | (stresses.taper > 0)) & ~stresses.fixes
        kinds = (follows, ~(follows | stresses.fixes), stresses.fixes)
        self.follow, self.constant, self.fix = (Entries(network, stresses, own) for own in kinds)
        self.fixed = torch.zeros_like(network.converts).index_fill_(0, self.fix.cells, True)
        bounded = np.isfinite(stresses.low) | np.isfinite(stresses.high) | (stresses.taper > 0)
        self.linear = not (bounded.any() or network.model.cells.converts.any())


class Setting(NamedTuple):
    """What a step's equations are, for any sample. `extra` `[cells, 1]` is a further inflow."""

    network: Network
    period: Period
    step: Step
    extra: Tensor | None = None


class Balance:
    """A batch's equations, given the last step's heads `old` and the cells that are `dry`."""

    def __init__(self, setting: Setting, medium: Medium, old: Tensor, dry: Tensor | None) -> None:
        self.setting, self.medium, self.old, self.dry = setting, medium, old, dry
        self.network, self.period, self.step = setting[:3]
        self.held = self.period.fixed if dry is None else self.period.fixed | dry
        self.open = None if dry is None else ~torch.logical_or(*self.network.sides(dry))

    def only(self, samples: Tensor) -> "Balance":
        """Some of the batch."""
        dry = None if self.dry is None else self.dry[:, samples]
        return Balance(self.setting, self.medium.only(samples), self.old[:, samples], dry)

    def with_dry(self, dry: Tensor) -> "Balance":
        """The same, but for which cells are dry."""
        return Balance(self.setting, self.medium, self.old, dry)

    @property
    def linear(self) -> bool:
        """Whether one of Newton's steps solves them."""
        return self.period.linear and (
            self.step.steady or not self.network.model.cells.drains.any()
        )

    def places(self, entries: Entries) -> Tensor:
        """`[entries, batch]`: the cells that they act on."""
        cells = entries.cells[:, None].expand(-1, self.old.shape[1])
        while self.dry is not None:
            lower = self.network.beneath[cells].where(
                entries.falls & self.dry.gather(0, cells), cells
            )
            if torch.equal(lower, cells):
                break
            cells = lower
        return cells

    @cached_property
    def _followers(self) -> Tensor:
        return self.places(self.period.follow)

    def stressed(self, entries: Entries, head: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their `places`, and their `inflow` with its factor."""
        cells = self._followers if entries is self.period.follow else self.places(entries)
        inflow, leak = entries.inflow(head.gather(0, cells))
        factors = self.medium.factors[entries.factors] if entries.scaled else None
        return (
            (cells, inflow, leak) if factors is None else (cells, inflow * factors, leak * factors)
        )

    def stored(self, head: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The elastic and the drainable volume over the step's length, and their derivatives."""
        network, above = self.network, head - self.network.bottom
        elastic, drainable = (
            size / self.step.length * (1 if factor < 0 else self.medium.factors[factor])
            for size, factor in zip(
                (network.elastic, network.drainable), network.model.storage_factors, strict=True
            )
        )
        saturation, slope = network.filled((above / network.thickness).where(network.drains, 1))
        depth = saturation * network.thickness
        if network.model.formulation.ss_confined_only:
            pressed, pressure = saturation == 1, above - depth
            squeezed = (elastic * pressed * pressure, elastic * pressed)
        else:
            by_head = saturation.addcmul(slope / network.thickness, above - depth)
            squeezed = (
                above.sub_(depth, alpha=0.5).mul_(saturation).mul_(elastic),
                by_head.mul_(elastic),
            )
        return [squeezed, (depth.mul_(drainable), slope.mul_(drainable))]

    @cached_property
    def _given(self) -> tuple[Tensor, Tensor]:
        """The inflow and the leak that the heads have no part in."""
        entries, inflow = self.period.constant, torch.zeros_like(self.old)
        if self.dry is None and not entries.scaled:
            inflow += torch.zeros_like(inflow[:, :1]).index_add_(0, entries.cells, entries.rate)
        else:
            inflow.scatter_add_(0, *self.stressed(entries, self.old)[:2])
        if self.setting.extra is not None:
            inflow += self.setting.extra
        for volume, _ in () if self.step.steady else self.stored(self.old):
            inflow += volume
        return inflow, (self.held.double() * _HOLDS).expand_as(inflow)

    def through_faces(self, water: Water) -> list[Tensor]:
        """`Law.linearised`, for all the faces."""
        pairs = zip(self.network.laws, self.medium.prepared, strict=True)
        each = [law.linearised(own, water) for law, own in pairs if len(law.links)]
        parts = [part[0] if len(part) == 1 else torch.cat(part) for part in zip(*each, strict=True)]
        parts = parts or [water.head[:0]] * 3
        return parts if self.open is None else [part * self.open for part in parts]

    def at(self, head: Tensor, picard: bool = False) -> tuple[Tensor, Directed]:
        """Each cell's gain `[cells, batch]`, and minus its Jacobian."""
        water = self.network.water(head, self.dry)
        flows, forth, back = self.through_faces(water._replace(slope=None) if picard else water)
        cells, inflow, leak = self.stressed(self.period.follow, head)
        gain = self.network.into_cells(flows).add_(self._given[0]).scatter_add_(0, cells, inflow)
        leaks = self._given[1].scatter_add(0, cells, leak)
        for volume, capacity in () if self.step.steady else self.stored(head):
            gain -= volume
            leaks += capacity
        return gain, Directed(forth, back, leaks.add_(self._floor))

    @cached_property
    def _floor(self) -> Tensor:
        """Keeps the matrix regular where nothing can leave a cell. It moves no solution."""
        return self.medium.k * (1e-14 * self.network.thickness)
