"""How the parameters' values become the twin's θ, and how θ changes the model's inputs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.constants import constant_like
from torchsmc._core.tangents import affine
from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.parameters import ModelFactor
from torchsmc.groundwater.modflow.selection import in_cells, values_during, values_of
from torchsmc.groundwater.modflow.twin.model import Adjustment, Input
from torchsmc.groundwater.modflow.twin.packages.base import When
from torchsmc.problem.factors import CellChanges, Limits, limits_of
from torchsmc.problem.parameters import FIELD


def _acting(source: Source, factors: Sequence[ModelFactor]) -> dict[Input, list[ModelFactor]]:
    """The factors that act on each input."""
    acting = defaultdict(list)
    for factor in factors:
        for target in factor.selection.targets(source):
            acting[target].append(factor)
    return acting


def _bounds(source: Source, target: Input, factors: Sequence[ModelFactor], when: When) -> Limits:
    """The least and the greatest value that the `factors` allow each of an input's rows."""
    values = values_during(source, target, when)
    low, high = np.full((2, len(values)), [[-np.inf], [np.inf]])
    for factor in factors:
        if bounds := factor.selection.keys.bounds:
            chosen = factor.groups(source, target, when.period) >= 0
            rows = chosen & ((values != 0) | factor.offset)
            low[rows], high[rows] = low[rows].clip(min=bounds[0]), high[rows].clip(max=bounds[1])
    return low, high


def _in_cells(source: Source, target: Input, factors: Sequence[ModelFactor]) -> CellChanges:
    """The changes that `factors` make to an array over the cells, with their limits.

    The limits are on the change from the model's own values; for K, they are on ln K itself.
    """
    groups, limits = [factor.groups(source, target, 0) for factor in factors], None
    if any(factor.selection.keys.bounds for factor in factors):
        values = np.ones(source.model.size) if target[1] == "k" else values_of(source, target, 0)
        limits = limits_of(
            values, _bounds(source, target, factors, source.whens[0]), factors[0].offset
        )
    return CellChanges(factors, groups, limits)


def on_conductivity(source: Source, factors: Sequence[ModelFactor]) -> CellChanges | None:
    """The changes that any of the `factors` make to the field of ln K; None if none acts on K."""
    on_k = ((t, some) for t, some in _acting(source, factors).items() if t[1] == "k")
    return next((_in_cells(source, *each) for each in on_k), None)


def adjustment(
    source: Source,
    target: Input,
    places: Callable[[int], np.ndarray],
    factors: Sequence[ModelFactor] = (),
) -> Adjustment:
    """The `Adjustment` of a list's input `target` by the entries of θ at `places(period)`.

    The input is kept within the bounds of the `factors`, and above the least that MODFLOW accepts.
    """
    package, name = source.packages[target[0]], target[1]
    offset, whens = package.inputs[name].offset, {(w.period, w.end): w for w in source.whens}
    firsts = [when for when in source.whens if when.first]
    stepwise = package.varies and (offset or any(each.selection.keys.bounds for each in factors))

    @cache
    def during(when: When) -> Limits:
        low, high = _bounds(source, target, factors, when)
        if offset:
            least = np.minimum(package.least(name, when), values_during(source, target, when))
            low = np.maximum(low, least)
        return low, np.maximum(low, high)

    def bounds(period: int, end: float) -> Limits:
        return during(whens[period, end] if stepwise else firsts[period])

    in_time = any(each.selection.keys.in_time for each in factors)
    return Adjustment(cache(places), offset, bounds, in_time)


class ParameterMap:
    """Lays out θ: ln K in the cells, and then the changes that the other `factors` make.

    Args:
        shift: `[cells]`, what is added to the field of ln K in a scenario that has another K.

    Attributes:
        model: The source's `TwinModel`, with the changes that θ makes.
    """

    def __init__(
        self, source: Source, factors: Sequence[ModelFactor], shift: np.ndarray | None = None
    ) -> None:
        self.source, self.factors, self._shift = source, factors, shift
        self._size, self._firsts = source.model.size, dict[str, int]()
        self._parts: list[Callable[[Values], Tensor]] = []
        cell_places, adjustments = {}, {}
        acting = _acting(source, factors)
        for factor in factors:  # Their order in θ is that of the file.
            if any(factor in some and not self._is_summed(t, some) for t, some in acting.items()):
                periods = source.whens[-1].period + 1 if factor.selection.keys.in_time else 1
                self._firsts[factor.name] = self._add(factor.change, periods * len(factor.keys))
        for target, some in acting.items():
            if not in_cells(source, target):
                adjustments[target] = adjustment(
                    source, target, partial(self._places, target, some), some
                )
            elif not self._is_summed(target, some):
                cell_places[target[1]] = self._places(target, some, 0)[0]
            elif target[1] != "k":
                first = self._add(self._summed(target, some), source.model.size)
                cell_places[target[1]] = first + np.arange(source.model.size)
        cell_bounds = {
            target[1]: _bounds(source, target, some, source.whens[0])
            for target, some in acting.items()
            if in_cells(source, target)
        }
        self.model = replace(
            source.model, cell_places=cell_places, cell_bounds=cell_bounds, adjustments=adjustments
        )

    @property
    def unchanged(self) -> np.ndarray:
        """The θ of the model's own K, with every factor at 1 and every offset at 0."""
        log_k = np.log(self.model.cells.k[: self.model.size])
        return np.append(log_k, np.zeros(self._size - len(log_k)))

    def _add(self, part: Callable[[Values], Tensor], size: int) -> int:
        """Append a `part` with `size` entries to θ, and return the index of its first entry."""
        self._parts.append(part)
        self._size += size
        return self._size - size

    def _is_summed(self, target: Input, factors: Sequence[ModelFactor]) -> bool:
        """Whether an array's changes are summed beforehand, since each cell has one place in θ."""
        several = len(factors) > 1 or bool(factors[0].selection.keys.bounds)
        return in_cells(self.source, target) and (several or target[1] == "k")

    def _summed(self, target: Input, factors: Sequence[ModelFactor]) -> Callable[[Values], Tensor]:
        """A function from the parameters' values to the sum of an array's changes in each cell."""
        source, name = self.source, target[1]
        changes = _in_cells(source, target, factors)
        if not changes.limits or name not in ("k22", "k33"):
            return partial(changes, None)
        log_k = torch.from_numpy(np.log(source.model.cells.k[: source.model.size]))

        def bounded(values: Values) -> Tensor:
            """The change of K22 or K33 beyond following K, with the bounds on the product."""
            followed = (field := self._field(values)) - log_k.to(field)
            return changes(followed, values) - followed

        return bounded

    def _places(self, target: Input, factors: Sequence[ModelFactor], period: int) -> np.ndarray:
        """The entry of θ for each factor and each row of an input, `[factors, rows]`, or −1."""
        places = []
        for factor in factors:
            groups, first = factor.groups(self.source, target, period), self._firsts[factor.name]
            first += period * len(factor.keys) * bool(factor.selection.keys.in_time)
            places.append(np.where(groups < 0, -1, first + groups))
        return np.stack(places)

    def _field(self, values: Values) -> Tensor:
        if (shift := self._shift) is None:
            return values[FIELD]
        return affine(lambda u: u + constant_like(shift, u), values[FIELD])

    def parts(self, values: Values) -> list[Tensor]:
        """θ for the parameters' `values`, in parts `[batch, any]` of which the first is ln K."""
        return [self._field(values), *(part(values) for part in self._parts)]

    def theta(self, values: Values) -> Tensor:
        """θ for the parameters' `values`, as one tensor `[batch, entries]`."""
        return torch.cat(self.parts(values), 1)
