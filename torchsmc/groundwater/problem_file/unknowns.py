"""From the numbers of a problem file to parameters, with a note of all that was assumed."""

import math
import re

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.problem_file.quantities import Relative, Unknown
from torchsmc.groundwater.problem_file.readings import Readings
from torchsmc.groundwater.problem_file.schema import (
    FieldSettings,
    Measurements,
    PumpingTests,
    Uncertain,
)
from torchsmc.priors import GaussianPrior, LogNormalPrior, Prior
from torchsmc.problem.drift import SharedNoise, Size
from torchsmc.problem.facies import FaciesField, FaciesInCells
from torchsmc.problem.factors import Factor, check_spread
from torchsmc.problem.noise import Noise
from torchsmc.problem.observations import Observation
from torchsmc.problem.parameters import Changes, Field, Parameter, Parameters
from torchsmc.tables.units import Units

#: An error in per cent is of at least this share of its well's or gauge's mean reading.
_MIN_SHARE_OF_MEAN = 0.05
#: The names of a result's axes, and that of its field.
_RESERVED = "u k x y chain draw layer row column cell node period"


def identifier(text: str) -> str:
    """A name that a result and Python both allow."""
    return re.sub(r"\W|^(?=\d)", "_", text)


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
        if isinstance(self.parameters.get(name), Factor):
            raise InputError(f"A parameter is named {name!r}, as another unknown is. Rename it.")
        self.parameters[name] = Parameter(name, prior, kind and self.units.symbol(kind))
        return name

    def quantity(self, name: str, given: float | Unknown, kind: str = "") -> float | str:
        """The `given` number, or else the `name` of a normal unknown, which is added."""
        if isinstance(given, Unknown):
            return self.add(name, GaussianPrior(given.mean, given.std**2), kind)
        return given

    def positive(
        self, name: str, given: object, typical: float, log_std: float, kind: str = ""
    ) -> float | str:
        """The `given` number, or else the `name` of a log-normal unknown, which is added.

        Unless `given` states its mean and std, its median is `typical` and ln has `log_std`.
        """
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

    def name_for(self, keys: Uncertain, offset: bool) -> str:
        """The name of one of `[[parameters]]`: the one given, or else one such as `k_factor`."""
        usual = f"{keys.of.lower()}_{'offset' if offset else 'factor'}"
        usual += f"_by_{keys.by}" * (keys.by != "all") + "_in_time" * bool(keys.in_time)
        name = identifier(keys.name or usual)
        if name in self.parameters or name in _RESERVED.split():
            raise InputError(
                f"[[parameters]]: the name {name!r} is taken. Give each a name of its own."
            )
        if keys.name and name != keys.name:
            self.notes.append(f"The parameter {keys.name!r} is {name} in the results.")
        return name

    def _size(self, name: str, given: object, typical: float, log_std: float, kind: str) -> Size:
        size = self.positive(name, given, typical, log_std, kind)
        return self.parameters[size] if isinstance(size, str) else size

    def _error(self, name: str, given: object, data: Readings, typical: float) -> Size:
        """A standard deviation: stated, in per cent of each reading, or the unknown `name`."""
        if not isinstance(given, Relative):
            return self._size(name, given, typical, 1.2, data.quantity)
        if not data.quantity:  # Of a logarithm.
            return math.log1p(given.percent / 100)
        sizes, well = np.abs(data.values), np.unique(data.wells, return_inverse=True)[1]
        means = (np.bincount(well, sizes) / np.bincount(well))[well]
        if not sizes.any():
            raise InputError(
                f"{data.source.table.source}: every reading is zero, so an error in per cent is "
                "none. Give it as a number."
            )
        least = _MIN_SHARE_OF_MEAN * np.where(means > 0, means, sizes.mean())
        if count := int((sizes < least).sum()):
            self.assume(
                f"that the error of {count} readings near zero in {data.source.table.source} is "
                f"{given.percent:g} % of a twentieth of their mean"
            )
        return given.percent / 100 * np.maximum(sizes, least)

    def noise(
        self, name: str, data: Readings, section: Measurements | PumpingTests, typical: float
    ) -> Noise:
        """A table's errors. If neither it nor the file states them, they are the unknown `name`."""
        std = self._error(name, section.noise, data, typical) if data.noise is None else data.noise
        std = np.full(len(data.values), std) if isinstance(std, float) else std
        return Noise(std, data.scatter, bool(section.robust))

    def shared(
        self,
        prefix: str,
        noise: Noise,
        data: Readings,
        section: Measurements,
        of: Observation,
        typical: float,
    ) -> Noise:
        """The `noise`, with the section's drift and offset if it has any.

        The names of their unknowns begin with `prefix`.
        """
        drift, offset = getattr(section, "drift", None), getattr(section, "offset", None)
        if not (drift or offset):
            return noise
        assert of.series is not None and of.times is not None
        sizes: list[Size] = [0.0, 1.0, 0.0]
        if drift:
            if not (span := float(np.ptp(of.times))):
                raise InputError(
                    f"{data.source.table.source}: a drift needs readings at several times. For an "
                    "error that a well's readings share, give an offset."
                )
            sizes[0] = self._error(f"{prefix}drift", drift.std, data, typical)
            sizes[1] = self._size(f"{prefix}drift_time", drift.time, span / 10, 1.2, "time")
        if offset:
            sizes[2] = self._error(f"{prefix}offset", offset, data, typical)
        return SharedNoise(noise, of.series, of.times, *sizes)

    def correlation(self, given: FieldSettings, usual: float, of: str) -> dict[str, float]:
        """The `std` and `length` of the field `of`, or their medians; and any `smoothness`.

        Of two lengths it is the first. Where each layer has a `std`, it is 1.
        """
        stated = 1.0 if isinstance(given.std, tuple) else given.std
        along = given.length[0] if isinstance(given.length, tuple) else given.length
        if given.std and not isinstance(given.std, str):
            check_spread(np.array(getattr(given.std, "mean", given.std)), "prior.std")
        std = self.positive("std", stated or 1.0, 1.0, 0.5)
        length = self.positive("length", along or usual, usual, 0.7, "place")
        if given.std is None:
            self.assume(f"a standard deviation of 1 for {of}")
        if given.length is None:
            self.assume(f"a correlation length of {usual:.4g}")
        smoothness = {} if given.smoothness is None else {"smoothness": given.smoothness}
        return {"std": self.median(std), "length": self.median(length), **smoothness}

    def prior(self, field: Prior, mean: str, changes: Changes | None = None) -> Parameters:
        """The joint prior, once all unknowns are met. `mean` names the field's, if unknown."""
        plain = [name for name, each in self.parameters.items() if not isinstance(each, Factor)]
        whole = (
            FaciesField(field, mean, plain, changes)
            if isinstance(field, FaciesInCells)
            else Field(field, mean, plain, changes)
        )
        return Parameters([*self.parameters.values(), whole])
