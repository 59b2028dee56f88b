"""A site's natural flow, and what is observed of it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from itertools import zip_longest
from operator import mul
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.tangents import Probes, affine
from torchsmc._core.tensors import Values
from torchsmc.darcy.aquifer import Aquifer
from torchsmc.darcy.heads import Heads
from torchsmc.groundwater.site.lattice import Lattice
from torchsmc.groundwater.site.stresses import BalanceItem
from torchsmc.problem.observations import HEAD, Observation


class NaturalFlow:
    """The site's steady flow, as a function from the unknowns' values to its heads.

    Args:
        names: The unknowns of the aquifer's terms; `part.3` is an entry of a vector, and `a*b` a
            product.
        scales: The factor from an unknown's unit to the model's, where that is not 1.
    """

    def __init__(self, aquifer: Aquifer, names: Sequence[str], scales: Mapping[str, float]) -> None:
        self.aquifer, self.names, self.scales = aquifer, names, scales

    def numbers(self, values: Values) -> Tensor:
        """The multiplier of each of the aquifer's terms, `[batch, terms]`. The first is 1."""
        one = values["u"].new_ones(len(values["u"]), 1, dtype=torch.float64)
        terms = [[each.partition(".") for each in name.split("*")] for name in self.names]
        columns, firsts = [one], dict[str, int]()
        for part in dict.fromkeys(part for term in terms for part, _, _ in term):
            firsts[part] = sum(column.shape[1] for column in columns)
            columns.append(values[part].double().view(len(one), -1) * self.scales.get(part, 1.0))
        places = [[0], *([firsts[part] + int(entry or 0) for part, _, entry in t] for t in terms)]
        table = torch.cat(columns, 1)
        if places == [[place] for place in range(table.shape[1])]:
            return table
        return reduce(mul, (table[:, list(each)] for each in zip_longest(*places, fillvalue=0)))

    def __call__(self, values: Values) -> Heads:
        """Solve for the heads, given the unknowns' `values`."""
        return self.aquifer.heads(values["u"], self.numbers(values))


class SiteSolution:
    """Some samples' `values`. Their heads are solved for when they are first read."""

    def __init__(self, flow: NaturalFlow | None, values: Values) -> None:
        self.flow, self.values = flow, values

    @cached_property
    def heads(self) -> Heads:
        """The samples' heads in every cell."""
        assert self.flow is not None
        return self.flow(self.values)


class AtPoints(Observation):
    """A quantity that is interpolated between the lattice's cells."""

    def __init__(
        self, kind: str, names: Sequence[str], points: np.ndarray, unit: str, lattice: Lattice
    ) -> None:
        super().__init__(kind, names, points, unit)
        self.lattice, probes = lattice, lattice.probes(points)
        self.register_derived("corners", probes.nodes)
        self.register_derived("shares", probes.shares)

    def probes(self, beside: Tensor) -> Probes:
        """The cells around each point and their shares, on the device of `beside`."""
        like = beside.new_empty(0, dtype=torch.float64)
        return Probes(self.constant("corners", like), self.constant("shares", like))

    def pieces(self, size: int) -> Iterator[Self]:
        """The observation in groups of at most `size` points, each of which reads only its own."""
        for points in np.array_split(self.points, math.ceil(self.size / size)):
            yield type(self)(self.kind, (), points, self.unit, self.lattice)


class HeadAt(AtPoints):
    """The head in wells."""

    def read(self, solution: SiteSolution) -> Tensor:
        """The heads at the points, `[batch, m]`."""
        field = solution.values["u"]
        return solution.heads.at(self.probes(field))[:, 0].to(field.dtype)


class FieldAt(AtPoints):
    """The log-transmissivity in wells."""

    def read(self, solution: SiteSolution) -> Tensor:
        """ln T at the points, `[batch, m]`."""
        probes = self.probes(field := solution.values["u"])
        return affine(lambda u: probes.read(u.flatten(1)).to(u), field)


class HeadBy(Observation):
    """The head at `points`, by a surrogate that maps the values straight to it."""

    def __init__(self, points: np.ndarray, heads: Callable[[Values], Tensor]) -> None:
        super().__init__(HEAD, (), points)
        self.heads = heads

    def read(self, solution: SiteSolution) -> Tensor:
        """The surrogate's heads at the points, `[batch, m]`."""
        return self.heads(solution.values)


class HeadInCells(Observation):
    """The head in every cell."""

    def read(self, solution: SiteSolution) -> Tensor:
        """The heads in every cell, `[batch, cells]`."""
        return solution.heads.at()[:, 0]


class Inflows(Observation):
    """The flow into the aquifer from each line, side and source.

    The model's flows are divided by `scale`, which brings them into `unit`.
    """

    def __init__(self, accounts: dict[str, BalanceItem], unit: str, scale: float) -> None:
        super().__init__("flow", list(accounts), np.full((len(accounts), 2), np.nan), unit)
        self.accounts, self.scale = accounts, scale

    def read(self, solution: SiteSolution) -> Tensor:
        """The inflow of each item of the water balance, `[batch, accounts]`."""
        flow, values = solution.flow, solution.values
        assert flow is not None
        numbers, columns = flow.numbers(values), []
        fixed, reaches = flow.aquifer.exchange(values["u"].double(), numbers)
        for account in self.accounts.values():
            given = numbers.new_tensor([account.inflow.get(n, 0.0) for n in ("", *flow.names)])
            exchanged = fixed[:, account.cells].sum(1) + reaches[:, account.reaches].sum(1)
            columns.append(numbers @ given + exchanged)
        return torch.stack(columns, 1) / self.scale
