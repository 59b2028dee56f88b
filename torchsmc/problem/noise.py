"""Measurements and their errors."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsmc._core.constants import constant_like
from torchsmc._core.tensors import Values, field_of
from torchsmc.problem.observations import Observation
from torchsmc.problem.parameters import Parameter


class Noise:
    """The errors of one table's `m` measurements, which are independent.

    A subclass for correlated errors gives `levels` for independent combinations of them, and the
    map to those, whose determinant is 1, in `decorrelated`.

    Args:
        std: The standard deviations `[m]`, or one unknown for all.
        scatter: `[m]`, a known error beside that: the standard error of repeated readings.
        robust: Whether the errors follow Student's t, with the standard deviations as its scales.

    Attributes:
        recombines: Whether the map in `decorrelated` depends on unknowns.
    """

    independent, recombines = True, False

    def __init__(self, std: np.ndarray | Parameter, scatter: np.ndarray, robust: bool) -> None:
        self.std, self.scatter, self.robust = std, scatter, robust

    @property
    def fixed(self) -> np.ndarray | None:
        """The independent errors' standard deviations `[m]`; None if they depend on an unknown."""
        return None if isinstance(self.std, Parameter) else np.hypot(self.std, self.scatter)

    @property
    def typical(self) -> float:
        """The least standard deviation that is stated, or the unknown's median."""
        return self.std.median if isinstance(self.std, Parameter) else float(self.std.min())

    @property
    def least(self) -> float:
        """The least standard deviation to expect. A solver's error must be small beside it."""
        return self.typical / (3 if isinstance(self.std, Parameter) else 1)

    def _stated(self, values: Values) -> Tensor:
        """The standard deviations without the scatter, `[batch, m or 1]`."""
        if isinstance(self.std, Parameter):
            return values[self.std.name][:, None]
        like = field_of(values)
        return constant_like(self.std, like).expand(len(like), -1)

    def levels(self, values: Values) -> Tensor:
        """The standard deviations of the independent errors, `[batch, m]`."""
        std = self._stated(values)
        return std.hypot(constant_like(self.scatter, std))

    def decorrelated(self, errors: Tensor, values: Values, inverse: bool = False) -> Tensor:
        """The independent combinations of the measurements' `errors` `[..., batch, m]`."""
        return errors

    def without(self, censored: np.ndarray) -> tuple["Noise", np.ndarray]:
        """These errors, if the `censored` readings `[m]` tell nothing about the others' errors.

        Also each reading's *spell* `[m]`: censored readings with one number share their error.
        """
        assert self.independent
        return self, np.arange(len(censored))

    def of_each(self, values: Values) -> Tensor:
        """The standard deviation of each measurement itself, `[batch, m]`."""
        return self.levels(values)

    def of_new(self, values: Values, observation: Observation, readings: Tensor) -> Tensor:
        """The standard deviation of new measurements of `observation`, near the `readings`.

        By default it is the root mean square of the measured ones', `[batch, 1]`.
        """
        return self.of_each(values).square().mean(1, keepdim=True).sqrt()


class Data(NamedTuple):
    """One table of measurements: what was observed, the `values` `[m]`, and their errors.

    `section` is the table's in the problem file, as a message names it. If any reading is only a
    limit, `censored` `[m]` is −1 where it was at most its value, +1 where at least, and else 0.
    """

    observation: Observation
    values: np.ndarray
    noise: Noise
    section: str = ""
    censored: np.ndarray | None = None

    def nearest(self, predicted: np.ndarray) -> np.ndarray:
        """The readings `[m]`, with each censored one as near to its prediction as it may be."""
        if self.censored is None:
            return self.values
        return np.where(self.censored * (predicted - self.values) > 0, predicted, self.values)
