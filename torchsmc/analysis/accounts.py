"""Each sample of a forecast either counts, or is left out for a `Cause`.

A sample that is left out is not dropped. Its value is only known to lie in a `Range`, which may be
the whole line, and so a probability or a mean over all the samples is a range too.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.problem.pumping import MAX_SHORTFALL, WellRates
from torchsmc.problem.questions import Forecast, Quantity

#: A probability is given as one number if the ends of its range are closer than this.
MAX_PROBABILITY_GAP = 0.01
#: Two models pump the same if their rates differ by less than this share, as written numbers may.
_ROUNDING = 1e-6


class Cause(IntEnum):
    """Why a sample is left out of a forecast. Results store these numbers."""

    COUNTS = 0
    NOT_RUN = 1
    NO_SOLUTION = 2
    WELL_SHORT = 3
    HEAD_TOO_LOW = 4
    DRY = 5
    NOT_ARRIVED = 6


class Range(NamedTuple):
    """The least and the greatest value that each sample may have, and any `cause` of a doubt."""

    low: Tensor
    high: Tensor
    cause: Tensor

    def less(self, other: "Range") -> "Range":
        """The range of this value less the `other`."""
        low, high = self.low - other.high, self.high - other.low
        cause = other.cause.where(
            (self.cause == Cause.COUNTS) | (other.cause == Cause.NOT_RUN), self.cause
        )
        # A time that never comes, less another such time, has no value.
        cause = cause.masked_fill(low.isnan() & (cause == Cause.COUNTS), Cause.NOT_ARRIVED)
        return Range(
            low.masked_fill(low.isnan(), -torch.inf),
            high.masked_fill(high.isnan(), torch.inf),
            cause,
        )

    def taken(self, quantity: Quantity, take: str | None) -> "Range":
        """The range of the least, greatest or mean of these readings `[samples, times]`."""
        low, high = (quantity.taken(end, take) for end in (self.low, self.high))
        first = (self.cause != Cause.COUNTS).int().argmax(1, keepdim=True)
        return Range(low, high, self.cause.gather(1, first)[:, 0] * (low != high))


class Failures(NamedTuple):
    """How a scenario fared on each sample, whatever is forecast in it.

    Attributes:
        cause: `[samples]`, the first `Cause` that the sample met, or `COUNTS`.
        since: `[samples]`, the time after which its wells' failure bears on a reading; else ∞.
        too_low_since: The same time, but only of a well that pumps on with its head too low.
        shortfall: `[samples, wells]`, the largest share of each well's rate that was missing.
    """

    cause: Tensor
    since: Tensor
    too_low_since: Tensor
    shortfall: Tensor

    @classmethod
    def alike(cls, count: int, cause: Cause, wells: int = 0) -> "Failures":
        """So many samples with one `cause`, in which none of the `wells` has failed."""
        never = torch.full((count,), torch.inf, dtype=torch.float64)
        shortfall = torch.zeros(count, wells, dtype=torch.float32)
        return cls(torch.full((count,), cause, dtype=torch.int8), never, never.clone(), shortfall)


def _gathered(values: Tensor, groups: np.ndarray, size: int, how: str) -> Tensor:
    """The `"sum"` or the `"amax"` of the `values` `[batch, m]` in each of so many groups."""
    index = torch.from_numpy(groups).expand_as(values)
    return values.new_zeros(len(values), size).scatter_reduce(1, index, values, how)


class WellCheck:
    """Finds the samples in which a scenario's wells do not deliver their rates.

    A new well must deliver its rate. The model's own wells fail if together they lose more than
    `MAX_SHORTFALL` of their pumping. One that falls short in the model as it is does not count,
    because it was calibrated as a well whose rate follows its head.

    But if the scenario changes the pumping in the same time steps, then all that the model's own
    wells lose beyond their usual loss cancels a part of that change. So it is judged against that.

    Args:
        pumping: The scenario's wells.
        usual: The wells of the model as it is, if it has any.
        same_steps: Whether both have the same time steps, and so can be compared step by step.
    """

    def __init__(self, pumping: WellRates, usual: WellRates | None, same_steps: bool) -> None:
        self.pumping, self.usual, steps = pumping, usual, len(pumping.starts)
        self._is_new = torch.tensor([well.is_new for well in pumping.wells])[pumping.well]
        self._whole = torch.from_numpy(np.bincount(pumping.step, pumping.rate, steps))
        self._changes_pumping = False
        if usual is None:
            return
        both = (pumping, usual)
        places = np.unique([w.place for each in both for w in each.wells], return_inverse=True)[1]
        ours, theirs = np.split(places, [len(pumping.wells)])
        keys = np.append(ours[pumping.well], theirs[usual.well])
        if same_steps:
            by_step = keys * steps + np.append(pumping.step, usual.step)
            distinct, groups = np.unique(by_step, return_inverse=True)
            change = np.abs(np.bincount(groups, np.append(pumping.rate, -usual.rate)))
            changed = np.bincount(distinct % steps, change).max()
            if changed > _ROUNDING * self._whole.max():
                keys, self._changes_pumping = groups, True
                self._whole = torch.full_like(self._whole, changed)
        self._groups, self._size = np.split(keys, [len(pumping.well)]), int(keys.max()) + 1

    def failures(self, levels: Tensor, usual_levels: Callable[[Tensor], Tensor]) -> Failures:
        """The failures of a batch whose wells have those `levels` `[batch, m]`.

        `usual_levels` solves the model as it is for the samples that a mask chooses. It is called
        only for those in which the model's own wells lose water.
        """
        pumping = self.pumping
        short = pumping.shortfall(levels)
        lost = short * ~self._is_new
        if self.usual is not None and (doubted := self._too_much(lost).any(1)).any():
            (ours, theirs), usual = self._groups, self.usual.shortfall(usual_levels(doubted))
            excused = _gathered(usual, theirs, self._size, "amax")[:, ours]
            excused = excused if self._changes_pumping else (excused > MAX_SHORTFALL).to(lost)
            lost[doubted] = (lost[doubted] - excused).clamp(min=0)
        failed = self._too_much(lost) | (self._is_new & (short > MAX_SHORTFALL))
        too_low = failed & levels.isfinite() & ~torch.from_numpy(pumping.is_cut)
        starts = torch.from_numpy(pumping.starts[pumping.step])
        since, too_low_since = (starts.where(each, torch.inf).amin(1) for each in (failed, too_low))
        cause = torch.where(too_low_since == since, Cause.HEAD_TOO_LOW, Cause.WELL_SHORT)
        return Failures(
            (cause * failed.any(1)).to(torch.int8),
            since,
            too_low_since,
            _gathered(short, pumping.well, len(pumping.wells), "amax").float(),
        )

    def _too_much(self, lost: Tensor) -> Tensor:
        """A mask of the shares `lost` `[batch, m]` that are part of too large a loss in a step."""
        step, rate = self.pumping.step, torch.from_numpy(self.pumping.rate)
        totals = _gathered(lost * rate, step, len(self._whole), "sum")
        return (lost > 0) & (totals > MAX_SHORTFALL * self._whole)[:, step]


def range_of(quantity: Quantity, readings: Tensor, failures: Failures) -> Range:
    """What a `quantity`'s `readings` tell, time by time, in a run with those `failures`."""
    low, high = quantity.ends(readings)
    doubt = Cause.NOT_ARRIVED if quantity.zone else Cause.DRY
    cause = ((low != high) * int(doubt)).to(torch.int8)
    cause = cause.masked_fill(high.isnan(), Cause.NO_SOLUTION)
    times = quantity.observation.times
    # What a well delivers is still true once the model has cut its rate.
    since = failures.too_low_since if quantity.is_of_wells else failures.since
    after = since[:, None] < (
        torch.inf if times is None else torch.from_numpy(times[: low.shape[1]])
    )
    unknown = after | (failures.cause == Cause.NOT_RUN)[:, None]
    cause = torch.where(unknown, failures.cause[:, None], cause)
    unknown = unknown | high.isnan()
    return Range(low.masked_fill(unknown, -torch.inf), high.masked_fill(unknown, torch.inf), cause)


def forecast_range(asked: Forecast, after: Range, before: Range | None) -> Range:
    """A forecast in each sample, from its scenario's readings and any baseline's, `before`.

    A change is taken time by time, if both have the same time steps.
    """
    if before is None or asked.before is None:
        return after.taken(asked.quantity, asked.take)
    if np.array_equal(asked.quantity.weights, asked.before.weights):
        return after.less(before).taken(asked.quantity, asked.take)
    return after.taken(asked.quantity, asked.take).less(before.taken(asked.before, asked.take))


def probability_below(low: np.ndarray, high: np.ndarray, threshold: float) -> tuple[float, float]:
    """The least and the greatest probability of being below a `threshold`, of values in ranges."""
    return float(np.mean(high < threshold)), float(np.mean(low < threshold))


def probability_maps(name: str, least: Tensor, most: Tensor) -> dict[str, Tensor]:
    """The map of a probability under its `name`; or, if it is a range, a map of each end."""
    if ((most - least) >= MAX_PROBABILITY_GAP).any():
        return {f"{name}, at least": least, f"{name}, at most": most}
    return {name: least / (1 - (most - least))}
