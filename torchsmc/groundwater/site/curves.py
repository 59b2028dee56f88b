"""The errors that the readings along one drawdown curve share.

A screen's depth, a nearby lens or a well's skin lifts or bends a whole curve. So each has an error
of its own, in proportion to its size, which drifts slowly with the logarithm of time.
"""

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.constants import constant, constant_like
from torchsmc._core.tensors import Values
from torchsmc.groundwater.problem_file.unknowns import Unknowns
from torchsmc.groundwater.site.drawdowns import Drawdowns
from torchsmc.problem.noise import Noise
from torchsmc.problem.observations import Observation

#: The name of the unknown relative error of an observation well's curve.
CURVE = "curve_error"
#: The name of the unknown relative error of a pumped well's curve.
PUMPED = "pumped_well_error"
#: That error keeps its correlation over about so many decades of time.
_DECADES = 0.7
#: This share of it changes from one reading to the next, as a pump's rate does.
_JITTER = 0.1


class CurveNoise(Noise):
    """The noise of each reading, and the error of its curve. Its unknowns are added to `unknowns`.

    Of steady readings, only those in a pumped well have such an error.
    """

    def __init__(
        self, noise: Noise, drawdowns: Drawdowns, values: np.ndarray, unknowns: Unknowns
    ) -> None:
        super().__init__(noise.std, noise.scatter, noise.robust)
        self.independent, sizes = drawdowns.times is None, np.abs(values)
        groups = [(PUMPED, drawdowns.in_pumped_well, 0.2)]
        if drawdowns.times is not None:
            members, axes, sizes = _eigenvectors(drawdowns.asked.curves, drawdowns.times, values)
            order = np.flatnonzero(members >= 0)[members[members >= 0].argsort()]
            self._members, self._axes, self._order = map(torch.from_numpy, (members, axes, order))
            groups.append((CURVE, ~drawdowns.in_pumped_well, 0.05))
        self._shared = {}
        for name, chosen, typical in groups:
            if chosen.any():
                unknowns.positive(name, None, typical, 1.0)
                self._shared[name] = torch.from_numpy(sizes * chosen)

    @property
    def fixed(self) -> np.ndarray | None:
        """The known noise of each reading; None if it, or the error of any curve, is unknown."""
        return None if self._shared else super().fixed

    def levels(self, values: Values) -> Tensor:
        """The standard deviations along the eigenvectors of each curve's covariance."""
        levels = super().levels(values)
        for name, sizes in self._shared.items():
            levels = levels.hypot(values[name][:, None] * constant_like(sizes, levels))
        return levels

    def _times(self, columns: Tensor, matrices: Tensor) -> Tensor:
        """Each curve's columns times its matrix."""
        rows = columns.flatten(0, -2)
        curves = rows[:, constant(self._members, columns.device)].transpose(0, 1)
        products = (curves @ matrices.to(columns)).transpose(0, 1).flatten(1)
        return products[:, constant(self._order, columns.device)].view_as(columns)

    def decorrelated(self, errors: Tensor, values: Values, inverse: bool = False) -> Tensor:
        """The `errors` `[..., batch, m]` along the eigenvectors of each curve's covariance.

        With `inverse`, such components are turned back into the readings' errors.
        """
        if self.independent:
            return errors
        axes = constant_like(self._axes, errors)
        return self._times(errors, axes.mT if inverse else axes)

    def of_each(self, values: Values) -> Tensor:
        """The standard deviation of each reading, `[batch, m]`."""
        levels = self.levels(values)
        if self.independent:
            return levels
        return self._times(levels.square(), self._axes.square().mT).sqrt()

    def of_new(self, values: Values, observation: Observation, readings: Tensor) -> Tensor:
        """The standard deviation of new drawdowns, whose curves have errors as measured ones do."""
        assert isinstance(observation, Drawdowns)
        noise = self._stated(values).square().mean(1, keepdim=True).sqrt()
        if not self._shared:
            return noise
        curves = observation.asked.curves
        squares = np.bincount(curves, readings.mean(0).square()) / np.bincount(curves)
        stand_in = values[PUMPED] * (not self.independent) if PUMPED in values else values[CURVE]
        other, pumped = (values.get(name, stand_in)[:, None] for name in (CURVE, PUMPED))
        relative = pumped.where(torch.from_numpy(observation.in_pumped_well), other)
        return noise.hypot(relative * torch.from_numpy(np.sqrt(squares)[curves]))


def _eigenvectors(
    curves: np.ndarray, times: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The error that a curve's readings share, as independent sums of them.

    Returns each curve's readings `[curves, n]`, padded with −1; their weights in those sums
    `[curves, n, n]`; and the shared error of each sum `[m]`, for each unit of relative error.
    """
    longest = np.bincount(curves).max()
    members, sizes = np.full((curves.max() + 1, longest), -1), np.zeros(len(values))
    weights = np.zeros((len(members), longest, longest))
    for curve in range(len(members)):
        rows = np.flatnonzero(curves == curve)
        logs, count = np.log10(times[rows]), len(rows)
        # Half of its variance is an offset, and half drifts.
        drift = np.exp(-0.5 * ((logs[:, None] - logs) / _DECADES) ** 2)
        variances, axes = np.linalg.eigh((1 + drift) / 2 + _JITTER**2 * np.eye(count))
        members[curve, :count], weights[curve, :count, :count] = rows, axes
        sizes[rows] = np.sqrt(variances.clip(min=0) * np.mean(values[rows] ** 2))
    return members, weights, sizes
