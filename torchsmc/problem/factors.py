"""Unknown factors and offsets on a model's inputs: what `[[parameters]]` asks for."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchsmc._core import tangents
from torchsmc._core.constants import constant, constant_like
from torchsmc._core.errors import InputError
from torchsmc._core.tensors import Values
from torchsmc.priors import Prior
from torchsmc.priors.periods import InTime
from torchsmc.problem.parameters import Parameter, Parameters

Limits = tuple[np.ndarray, np.ndarray]
#: Bounds are refused if they leave less than this share of the prior as it is.
_LEAST_KEPT = 0.05
#: A logarithm's standard deviation must be below this, which spans eight orders of magnitude.
_WIDEST_LOG_STD = 5.0
#: Bounds that are farther than so many standard deviations from the model's value are refused.
_FARTHEST = 6.0


class Factor(Parameter):
    """A factor, or else an `offset`, for each of some groups of a model's cells or entries.

    Its values are `[batch]` for a single one, `[batch, groups]`, or if they vary in time
    `[batch, periods]` and `[batch, periods, groups]`.

    Args:
        prior: The Gaussian prior, around zero, of its *change*: ln(factor), or the offset.
        std: The change's standard deviation in each group.
    """

    def __init__(
        self, name: str, prior: Prior, std: np.ndarray, offset: bool, unit: str = ""
    ) -> None:
        super().__init__(name, prior, unit)
        self.std, self.offset = std, offset
        self.periods = len(prior.times) if isinstance(prior, InTime) else 1
        self._levels: Tensor | None = None

    def truncate(self, limits: Limits) -> None:
        """Confine each group's change to `limits`, so that its prior is a truncated normal."""
        ends = np.stack(limits) / self.std
        if ((ends[0] > _FARTHEST) | (ends[1] < -_FARTHEST) | ~(ends[0] < ends[1])).any():
            raise InputError(
                f"The parameter {self.name!r} cannot bring the model's own values within its "
                "bounds. They bound the value and not the factor; check their unit and sign."
            )
        self._levels = torch.special.ndtr(torch.from_numpy(ends))

    def value(self, coordinates: Tensor, values: Values) -> Tensor:
        """The factors, or the offsets, for whitened `coordinates` `[batch, dim]`."""
        return self.of_change(self.prior(coordinates))

    def of_change(self, change: Tensor) -> Tensor:
        """The factors exp(`change`), or the offsets, from a change that is not yet truncated."""
        if self._levels is not None:
            std, (low, high) = (constant(part, change.device) for part in (self.std, self._levels))
            level = torch.lerp(low, high, torch.special.ndtr(change.double() / std))
            change = (std * torch.special.ndtri(level.clamp(1e-15, 1 - 1e-15))).to(change)
        return change if self.offset else tangents.exp(change)

    def change(self, values: Values) -> Tensor:
        """The factors' logarithms, or the offsets, among `values`: `[batch, periods × groups]`."""
        changes = values[self.name] if self.offset else tangents.log(values[self.name])
        return tangents.affine(lambda change: change.reshape(len(change), -1), changes)


def limits_of(own: np.ndarray, bounds: Sequence[Any], offset: bool) -> Limits:
    """The least and the greatest change that keep each of the model's `own` values in `bounds`.

    No factor moves a zero, so that has no limits.
    """
    if offset:
        return bounds[0] - own, bounds[1] - own
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = np.log(np.sort([bounds[0] / own, bounds[1] / own], 0).clip(min=0))
    return np.where(own == 0, -np.inf, low), np.where(own == 0, np.inf, high)


def check_spread(log_std: float | np.ndarray, key: str) -> None:
    """Raise `InputError` if a logarithm's standard deviation is absurd. `key` names it."""
    if (std := float(np.max(log_std))) >= _WIDEST_LOG_STD:
        raise InputError(
            f"{key} is {std:g}, but it is that of a natural logarithm: the values would range over "
            f"{2 * 1.96 * std / math.log(10):,.0f} orders of magnitude. For {std:g} %, write "
            f"{std / 100:g}; for a factor of {std:g} either way, write {math.log(std) / 1.96:.2f}."
        )


def check_bounds(
    factor: Factor, own: np.ndarray, std: Any, bounds: Sequence[float], clamped: bool, of: str = ""
) -> None:
    """Raise `InputError` if the `bounds` of a `factor` would move nearly all of its prior.

    Args:
        own, std: The prior's medians, and the standard deviations of their changes.
        clamped: Whether a value outside is set to the bound. If the prior is truncated instead,
            narrow bounds do no harm, and only the tail on their far side counts.
        of: The words for these values' place in the model, such as " in layer 2".
    """
    if not len(own):
        return
    above, below = (ndtr(limit / std) for limit in limits_of(own, bounds, factor.offset))
    if np.mean(below - above if clamped else np.minimum(below, 1 - above)) < _LEAST_KEPT:
        raise InputError(
            f"The bounds of {factor.name}, {bounds[0]:.3g} to {bounds[1]:.3g}, leave out nearly "
            f"all of its prior{of}, which is around {np.median(own):.3g}. They bound the value and "
            "not the factor; check their unit and sign."
            + " To bound only some layers, add layers = […]."
            * bool(of)
        )


class CellChanges:
    """The sum of some factors' changes in each cell, added to a property or to its logarithm.

    Args:
        groups: For each of the `factors`, its group in each cell, or −1.
        limits: The least and the greatest result in each cell.
    """

    def __init__(
        self, factors: Sequence[Factor], groups: Sequence[np.ndarray], limits: Limits | None = None
    ) -> None:
        self.factors, self.names = factors, tuple(factor.name for factor in factors)
        self.groups = [torch.from_numpy(each) for each in groups]
        self.limits: Any = limits and [torch.from_numpy(limit) for limit in limits]

    def _sum(self, *changes: Tensor) -> Tensor:
        padded = (torch.nn.functional.pad(change, (0, 1)) for change in changes)
        pairs = zip(padded, self.groups, strict=True)
        first, *rest = (change[:, constant(groups, change.device)] for change, groups in pairs)
        return sum(rest, first)

    def __call__(self, field: Tensor | None, values: Values) -> Tensor:
        """A `field` `[batch, ...]` plus the changes; for None, their sum `[batch, cells]`."""
        total = tangents.affine(self._sum, *(factor.change(values) for factor in self.factors))
        if field is not None:
            total = tangents.affine(lambda u, change: u + change.view(u.shape), field, total)
        if not self.limits:
            return total
        return total.clamp(
            *(constant_like(limit, total).view(total.shape[1:]) for limit in self.limits)
        )


def carried(
    prior: Parameters,
    coordinates: Tensor,
    periods: Sequence[np.ndarray | None],
    generator: torch.Generator,
    redrawn: Sequence[Sequence[str]] = (),
) -> list[Values]:
    """The values at some `coordinates`, for models with other `periods`: their middles, or None.

    A factor that varies in time goes on as one series for all of them, drawn from its prior given
    its values in the problem's own periods. The factors that are `redrawn` for a model come from
    one new draw of their prior, which all such models share.
    """
    per_model = _continued(prior, coordinates, periods, generator)
    if any(redrawn):
        fresh = torch.randn(coordinates.shape, generator=generator, dtype=coordinates.dtype)
        anew = _continued(prior, fresh.to(coordinates), periods, generator)
        for values, other, names in zip(per_model, anew, redrawn, strict=True):
            values |= {name: other[name] for name in names}
    return per_model


def _continued(
    prior: Parameters,
    coordinates: Tensor,
    periods: Sequence[np.ndarray | None],
    generator: torch.Generator,
) -> list[Values]:
    values = prior(coordinates)
    per_model, others = (
        [dict(values) for _ in periods],
        [each for each in periods if each is not None],
    )
    for name, factor in prior.named.items() if others else ():
        if isinstance(factor, Factor) and isinstance(factor.prior, InTime):
            every = np.unique(np.concatenate(others))
            drawn = factor.prior.continued(coordinates[:, factor.coordinates], every, generator)
            for model_values, times in zip(per_model, periods, strict=True):
                if times is not None:
                    model_values[name] = factor.of_change(drawn[:, every.searchsorted(times)])
    return per_model
