"""The unknowns of a problem, and the prior that joins them."""

from collections.abc import Iterable, Sequence
from graphlib import TopologicalSorter
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.tangents import affine
from torchsmc._core.tensors import ArrayLike, Values
from torchsmc.priors import JointPrior, Prior

#: The name of the field among the values.
FIELD = "u"


class Parameter:
    """An unknown number or vector, which the model finds among the values under its `name`.

    A new kind of unknown is a subclass that defines `value`.

    Attributes:
        unit: The unit of its values, if it has one and that is known.
        needs: The names of the other parameters that its value depends on.
        derived: What its `values` have beside its own.
        coordinates: Its slice of the whitened coordinates, which `Parameters` gives it.
        axes: In a result, the name of each of its axes, and their labels unless they count from 1.
        active: If its last axis is the cells of a model: where those are in the model's arrays.
    """

    needs: tuple[str, ...] = ()
    derived: tuple["Derived", ...] = ()
    coordinates: slice
    active: np.ndarray | None = None

    def __init__(self, name: str, prior: Prior, unit: str = "") -> None:
        self.name, self.prior, self.unit = name, prior, unit
        self.axes: dict[str, Sequence[Any] | None] = {}

    def value(self, coordinates: Tensor, values: Values) -> Tensor:
        """The parameter's value `[batch, ...]`, from its `coordinates` and others' `values`."""
        return self.prior(coordinates)

    def values(self, coordinates: Tensor, values: Values) -> dict[str, Tensor]:
        """Its `value` under its name, and any that are `derived` with it."""
        return {self.name: self.value(coordinates, values)}

    def stored(self, values: Tensor) -> Tensor:
        """The `values` as a result has them: as the model's arrays, with NaN outside its cells."""
        if self.active is None:
            return values
        arrays = values.new_full((*values.shape[:-1], *self.active.shape), torch.nan)
        arrays[..., torch.from_numpy(self.active).to(values.device)] = values
        return arrays

    def restored(self, stored: Tensor) -> Tensor:
        """A result's arrays as values in the cells, `[..., cells]`. Other shapes are unchanged."""
        if self.active is None or stored.shape[-self.active.ndim :] != self.active.shape:
            return stored
        return stored[..., torch.from_numpy(self.active).to(stored.device)]

    @property
    def median(self) -> float:
        """The prior's median, for a single number."""
        return float(self.prior(torch.zeros(1, 1, dtype=torch.float64, device="cpu")))


class Derived(Parameter):
    """A value that another parameter works out beside its own. It has no coordinates or prior."""

    def __init__(self, name: str) -> None:
        self.name, self.unit, self.axes = name, "", {}


class Changes(Protocol):
    """What the parameters of some `names` make of a field."""

    names: tuple[str, ...]

    def __call__(self, field: Tensor, values: Values) -> Tensor:
        """The `field` after the parameters have acted on it, given their `values`."""


class Field(Parameter):
    """The field of ln T or ln K, whose mean, `std` and `length` may be among the `unknowns`.

    It includes any `changes` by factors on it.
    """

    def __init__(
        self, prior: Prior, mean: str, unknowns: Iterable[str], changes: Changes | None = None
    ) -> None:
        super().__init__(FIELD, prior)
        self.mean, self.changes = mean, changes
        self.shaping = tuple(name for name in unknowns if name in ("std", "length"))
        self.needs = (*self.shaping, *{mean} & {*unknowns}, *(changes.names if changes else ()))

    def value(self, coordinates: Tensor, values: Values) -> Tensor:
        """The field for `coordinates`, given the mean, std, length and factors among `values`."""
        field = self.prior(coordinates, **{name: values[name] for name in self.shaping})
        if self.mean in self.needs:
            field = affine(
                lambda u, mean: u + mean.view(-1, *[1] * (u.ndim - 1)), field, values[self.mean]
            )
        return self.changes(field, values) if self.changes else field


class Parameters(JointPrior):
    """The joint prior of some parameters, of which one is the `Field`.

    Attributes:
        named: Each parameter by its name, in the order of the values: the field is last.
    """

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        given = {parameter.name: parameter for parameter in parameters}
        super().__init__({name: parameter.prior for name, parameter in given.items()})
        every = {name: given[name] for name in self.parts}
        for each in (each for parameter in given.values() for each in parameter.derived):
            if every.setdefault(each.name, each) is not each:
                raise InputError(f"The results need the name {each.name!r}. Rename that parameter.")
        self.named = {name: every[name] for name in sorted(every, key=FIELD.__eq__)}
        for name, coordinates in self._slices().items():
            given[name].coordinates = coordinates
        needs = {name: parameter.needs for name, parameter in given.items()}
        self._order = list(TopologicalSorter(needs).static_order())
        self._shaped[FIELD] = {name: name for name in ("std", "length") if name in needs[FIELD]}
        self._spread = self._spread_of(FIELD, "std") if "std" in given[FIELD].needs else None

    def forward(self, coordinates: ArrayLike) -> dict[str, Tensor]:
        """Coordinates `[batch, dim]` → each parameter's values."""
        shares, values = self._shares(coordinates), dict[str, Tensor]()
        for name in self._order:
            values |= self.named[name].values(shares[name], values)
        return {name: values[name] for name in self.named}
