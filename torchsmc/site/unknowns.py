"""The numbers of a problem file that are to be inferred, and what was assumed of them."""

import math

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.inputs.readings import Readings
from torchsmc.inputs.schema import Unknown
from torchsmc.priors import GaussianPrior, LogNormalPrior


class Unknowns:
    """Collects the `unknowns`, by name, and `notes` for the user."""

    def __init__(self) -> None:
        self.unknowns: dict[str, GaussianPrior] = {}
        self.notes: list[str] = []

    def assume(self, text: str) -> None:
        """Note it, once."""
        if (note := f"Assumed {text}.") not in self.notes:
            self.notes.append(note)

    def positive(
        self, name: str, given: float | Unknown | str | None, typical: float, log_std: float
    ) -> float | str:
        """The number; or the name of a log-normal unknown, by default around `typical`."""
        if isinstance(given, float):
            return given
        if not isinstance(given, Unknown):
            self.unknowns[name] = LogNormalPrior(typical, log_std)
            factor = float(f"{math.exp(1.96 * log_std):.1g}")
            self.assume(
                f"an unknown {name.replace('_', ' ')}: about {typical:.3g}, within a factor of "
                f"{factor:g}"
            )
        elif given.mean <= 0:
            raise InputError(f"The mean of {name} must be positive, not {given.mean:g}.")
        else:  # With that mean and standard deviation.
            variance = math.log1p((given.std / given.mean) ** 2)
            self.unknowns[name] = LogNormalPrior(
                given.mean * math.exp(-variance / 2), variance**0.5
            )
        return name

    def quantity(self, name: str, given: float | Unknown) -> float | str:
        """The number; or, for an unknown, its name."""
        if not isinstance(given, Unknown):
            return given
        self.unknowns[name] = GaussianPrior(given.mean, given.std**2)
        return name

    def noise(
        self, name: str, data: Readings, given: float | Unknown | str | None, typical: float
    ) -> np.ndarray | str:
        """A table's standard deviations, or the name of their unknown."""
        if data.noise is not None:
            return data.noise
        noise = self.positive(name, given, typical, 1.2)
        return noise if isinstance(noise, str) else np.full(len(data.values), noise)
