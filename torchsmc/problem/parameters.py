"""The unknowns of a problem, and the prior that joins them."""

from collections.abc import Iterable
from graphlib import TopologicalSorter

import torch
from torch import Tensor

from torchsmc._core.tangents import affine
from torchsmc._core.tensors import ArrayLike, Values
from torchsmc.priors import JointPrior, Prior
from torchsmc.priors.base import Spread

#: The name of the field among the values.
FIELD = "u"


class Parameter:
    """An unknown number or vector, which the model finds among the values under its `name`.

    A new kind of unknown is a subclass that defines `value`.

    Attributes:
        unit: Of its values, if it has one and that is known.
        needs: The names of the other parameters that its value depends on.
        coordinates: Its slice of the whitened coordinates, which `Parameters` gives it.
    """

    needs: tuple[str, ...] = ()
    coordinates: slice

    def __init__(self, name: str, prior: Prior, unit: str = "") -> None:
        self.name, self.prior, self.unit = name, prior, unit

    def value(self, coordinates: Tensor, values: Values) -> Tensor:
        """`[batch, ...]`, from its own `coordinates` and the `values` that it needs."""
        return self.prior(coordinates)

    @property
    def median(self) -> float:
        """The prior's median, for a single number."""
        return float(self.prior(torch.zeros(1, 1, dtype=torch.float64, device="cpu")))


class Field(Parameter):
    """The field of ln T or ln K, whose mean, `std` and `length` may be among the `unknowns`."""

    def __init__(self, prior: Prior, mean: str, unknowns: Iterable[str]) -> None:
        super().__init__(FIELD, prior)
        self.mean = mean
        self.needs = tuple(name for name in unknowns if name in (mean, "std", "length"))

    def value(self, coordinates: Tensor, values: Values) -> Tensor:
        """The field, shaped and shifted by those unknowns."""
        field = self.prior(coordinates, **{n: values[n] for n in self.needs if n != self.mean})
        if self.mean not in self.needs:
            return field
        return affine(
            lambda u, mean: u + mean.view(-1, *[1] * (u.ndim - 1)), field, values[self.mean]
        )


class Parameters(JointPrior):
    """The joint prior of some parameters, of which one is the `Field`.

    Attributes:
        named: Each parameter by its name, in the order of the values: the field is last.
    """

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        given = {parameter.name: parameter for parameter in parameters}
        super().__init__({name: parameter.prior for name, parameter in given.items()})
        self.named = {name: given[name] for name in sorted(self.parts, key=FIELD.__eq__)}
        for name, coordinates in self._slices().items():
            given[name].coordinates = coordinates
        needs = {name: parameter.needs for name, parameter in given.items()}
        self._order = list(TopologicalSorter(needs).static_order())
        self._spread = None
        if std := given.get("std"):
            low, high = std.prior(torch.tensor([[0.0], [1.0]], device="cpu").double()).log()
            self._spread = Spread(
                std.coordinates.start, float(high - low), given[FIELD].coordinates
            )

    def forward(self, coordinates: ArrayLike) -> dict[str, Tensor]:
        """Coordinates `[batch, dim]` → each parameter's values."""
        shares, values = self._shares(coordinates), dict[str, Tensor]()
        for name in self._order:
            values[name] = self.named[name].value(shares[name], values)
        return {name: values[name] for name in self.named}
