"""One time step's equations: what each cell gains from its faces, its stresses and its storage."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.flow.layered.laws import Water
from torchsmc.flow.layered.model import Step
from torchsmc.flow.layered.network import Medium, Network
from torchsmc.flow.layered.terms import Boundary, SpecifiedHead
from torchsmc.linear.directed import Directed

#: A leak this large holds a cell's head where it is. The solver subtracts nothing, so that is
#: exact.
_HOLDS = 1e150


class Entries:
    """A period's boundaries that have one kind of condition, joined to be worked out at once.

    Attributes:
        packages, rows: For each entry, the number of its package and of its row in that one's list.
        factors: The number of the unknown factor on its flow, or −1.
    """

    def __init__(self, network: Network, kind: Any, parts: list[tuple[int, Boundary]]) -> None:
        def joined(dtype: type, column: Callable[[int, Boundary], Any]) -> np.ndarray:
            columns = (part.active(column(package, part)) for package, part in parts)
            return np.concatenate([np.zeros(0, dtype), *columns])

        def factor(package: int, _: Boundary) -> int:
            scaled = "".join(network.model.packages[package].columns[:1])
            return network.model.factors.get((package, scaled), -1)

        self.condition = kind.joined([part for _, part in parts], network.device)
        self.packages = joined(int, lambda package, _: package)
        self.rows = joined(int, lambda _, part: np.arange(len(part.cells)))
        self.cells = network.column(joined(int, lambda _, part: part.cells))[:, 0]
        self.falls = network.column(joined(bool, lambda _, part: part.falls))
        self.factors = network.column(joined(int, factor))[:, 0]
        self.scaled = bool((self.factors >= 0).any())


class Period:
    """A period's boundaries: those that `fix` the head, that `follow` it, and are `constant`."""

    def __init__(self, network: Network, stresses: list[list[Boundary]]) -> None:
        by_kind = defaultdict(list)
        for package, boundaries in enumerate(stresses):
            for boundary in (each for each in boundaries if (each.cells >= 0).any()):
                by_kind[type(boundary.condition)].append((package, boundary))
        self.fix = Entries(network, SpecifiedHead, by_kind.pop(SpecifiedHead, []))
        self.flows = [Entries(network, *pair) for pair in by_kind.items()]
        self.follow = [entries for entries in self.flows if entries.condition.follows_head]
        self.constant = [entries for entries in self.flows if entries not in self.follow]
        self.fixed = torch.zeros_like(network.converts).index_fill_(0, self.fix.cells, True)
        converts = network.model.cells.converts.any()
        self.linear = not converts and all(entries.condition.linear for entries in self.flows)

    def with_fixed_heads(self, head: Tensor) -> Tensor:
        """`head` `[cells, batch]`, with the specified ones in their cells."""
        return head.index_copy(
            0, self.fix.cells, self.fix.condition.level.expand(-1, head.shape[1])
        )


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
        stores = () if self.step.steady else self.network.stores
        return self.period.linear and all(store.linear for store, _ in stores)

    def _places(self, entries: Entries) -> Tensor:
        cells = entries.cells[:, None].expand(-1, self.old.shape[1])
        while self.dry is not None:
            falling = entries.falls & self.dry.gather(0, cells)
            if torch.equal(lower := self.network.beneath[cells].where(falling, cells), cells):
                break
            cells = lower
        return cells

    @cached_property
    def places(self) -> dict[Entries, Tensor]:
        """The cells `[entries, batch]` that each kind of boundary acts on."""
        return {entries: self._places(entries) for entries in self.period.flows}

    def stressed(self, entries: Entries, head: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their `places`; and their inflow and minus its derivative, times their factor."""
        cells = self.places[entries]
        inflow, leak = entries.condition.inflow(head.gather(0, cells))
        if not entries.scaled:
            return cells, inflow, leak
        factors = self.medium.factors[entries.factors]
        return cells, inflow * factors, leak * factors

    def stored(self, head: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Every store's volumes over the step's length, and their derivatives by the head."""
        volumes = []
        for store, factors in () if self.step.steady else self.network.stores:
            scales = [(1 if n < 0 else self.medium.factors[n]) / self.step.length for n in factors]
            volumes += store.volumes(head, scales)
        return volumes

    @cached_property
    def _given(self) -> tuple[Tensor, Tensor]:
        """The inflow and the leak that the heads have no part in."""
        inflow = torch.zeros_like(self.old)
        for entries in self.period.constant:
            if self.dry is None and not entries.scaled:  # It is the same for every sample.
                rates = entries.condition.inflow(self.old[entries.cells, :1])[0]
                inflow += torch.zeros_like(inflow[:, :1]).index_add_(0, entries.cells, rates)
            else:
                inflow.scatter_add_(0, *self.stressed(entries, self.old)[:2])
        if self.setting.extra is not None:
            inflow += self.setting.extra
        for volume, _ in self.stored(self.old):
            inflow += volume
        return inflow, (self.held.double() * _HOLDS).expand_as(inflow)

    def through_faces(self, water: Water) -> list[Tensor]:
        """`Law.linearised`, for all the faces."""
        pairs = zip(self.network.laws, self.medium.prepared, strict=True)
        each = [law.linearised(prepared, water) for law, prepared in pairs if len(law.links)]
        parts = [part[0] if len(part) == 1 else torch.cat(part) for part in zip(*each, strict=True)]
        parts = parts or [water.head[:0]] * 3
        return parts if self.open is None else [part * self.open for part in parts]

    def at(self, head: Tensor, picard: bool = False) -> tuple[Tensor, Directed]:
        """Each cell's gain `[cells, batch]`, and minus its Jacobian."""
        water = self.network.water(head, self.dry)
        flows, forth, back = self.through_faces(water._replace(slope=None) if picard else water)
        gain = self.network.into_cells(flows).add_(self._given[0])
        leaks = self._given[1] + self._floor
        for entries in self.period.follow:
            cells, inflow, leak = self.stressed(entries, head)
            gain.scatter_add_(0, cells, inflow), leaks.scatter_add_(0, cells, leak)
        for volume, capacity in self.stored(head):
            gain -= volume
            leaks += capacity
        return gain, Directed(forth, back, leaks)

    @cached_property
    def _floor(self) -> Tensor:
        """Keeps the matrix regular where nothing can leave a cell. It moves no solution."""
        return self.medium.k * (1e-14 * self.network.thickness)
