"""From the numbers of a problem file to parameters, with a note of all that was assumed."""

import math

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.inputs.readings import Readings
from torchsmc.inputs.schema import FieldSettings, Measurements, PumpingTests, Unknown
from torchsmc.inputs.units import Units
from torchsmc.priors import GaussianPrior, LogNormalPrior, Prior
from torchsmc.problem.noise import Noise
from torchsmc.problem.parameters import Field, Parameter, Parameters


class Unknowns:
    """Collects the `parameters`, in the order of their coordinates, and `notes` for the user.

    A `kind` is one of those that `Units` knows, or empty for a number that has no unit.
    """

    def __init__(self, units: Units) -> None:
        self.units, self.parameters, self.notes = units, dict[str, Parameter](), list[str]()

    def assume(self, text: str) -> None:
        """Note an assumption, once."""
        if (note := f"Assumed {text}.") not in self.notes:
            self.notes.append(note)

    def add(self, name: str, prior: Prior, kind: str = "") -> str:
        """Add a plain parameter, and return its name."""
        self.parameters[name] = Parameter(name, prior, kind and self.units.symbol(kind))
        return name

    def quantity(self, name: str, given: float | Unknown, kind: str = "") -> float | str:
        """The number; or the name of a normal unknown."""
        if isinstance(given, Unknown):
            return self.add(name, GaussianPrior(given.mean, given.std**2), kind)
        return given

    def positive(
        self, name: str, given: object, typical: float, log_std: float, kind: str = ""
    ) -> float | str:
        """The number; or the name of a log-normal unknown, by default around `typical`."""
        if isinstance(given, float):
            return given
        if not isinstance(given, Unknown):
            factor = float(f"{math.exp(1.96 * log_std):.1g}")
            self.assume(
                f"an unknown {name.replace('_', ' ')}: about {typical:.3g}, within a factor of "
                f"{factor:g}"
            )
            return self.add(name, LogNormalPrior(typical, log_std), kind)
        if given.mean <= 0:
            raise InputError(f"The mean of {name} must be positive, not {given.mean:g}.")
        variance = math.log1p((given.std / given.mean) ** 2)
        median = given.mean * math.exp(-variance / 2)
        return self.add(name, LogNormalPrior(median, variance**0.5), kind)

    def median(self, value: float | str) -> float:
        """A number itself, or the prior's median for an unknown of that name."""
        return self.parameters[value].median if isinstance(value, str) else value

    def noise(
        self, name: str, data: Readings, section: Measurements | PumpingTests, typical: float
    ) -> Noise:
        """A table's errors. If neither it nor the file states them, they are the unknown `name`."""
        std: np.ndarray | Parameter | None = data.noise
        if std is None:
            kind = {"ln T": "", "flow": "rate"}.get(data.kind, "head")
            size = self.positive(name, section.noise, typical, 1.2, kind)
            std = (
                self.parameters[size] if isinstance(size, str) else np.full(len(data.values), size)
            )
        return Noise(std, data.scatter, bool(section.robust))

    def correlation(self, given: FieldSettings, usual: float, of: str) -> dict[str, float]:
        """The `std` and `length` of the field `of`, or their medians; and any `smoothness`."""
        std = self.positive("std", given.std or 1.0, 1.0, 0.5)
        length = self.positive("length", given.length or usual, usual, 0.7, "place")
        if given.std is None:
            self.assume(f"a standard deviation of 1 for {of}")
        if given.length is None:
            self.assume(f"a correlation length of {usual:.4g}")
        smoothness = {} if given.smoothness is None else {"smoothness": given.smoothness}
        return {"std": self.median(std), "length": self.median(length), **smoothness}

    def prior(self, field: Prior, mean: str) -> Parameters:
        """The joint prior, once all unknowns are met. `mean` names the field's, if unknown."""
        return Parameters([*self.parameters.values(), Field(field, mean, self.parameters)])
