"""A model's clock, which turns dates into its own times."""

import re

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.twin.readout import TIME_ROUNDING, Times
from torchsmc.tables import stamps
from torchsmc.tables.stamps import Stamps
from torchsmc.tables.units import Units


class Clock:
    """The clock of a `source`. Its start is read only when a date needs it.

    Attributes:
        edges: The start of the run and the end of each time step.
    """

    def __init__(self, source: Source, units: Units) -> None:
        self.source, self.units = source, units
        self.edges = np.array([0, *(step.end for step in source.model.steps)])
        self.end, self._slack = float(self.edges[-1]), TIME_ROUNDING * self.edges[-1]

    @property
    def is_timeless(self) -> bool:
        """Whether the model is one steady step, so that every time is that step's end."""
        return len(self.edges) == 2 and self.source.model.steps[0].steady

    @property
    def has_dates(self) -> bool:
        """Whether the model says when it starts, and in which unit its time runs."""
        return bool(self.source.start) and self.units.time is not None

    @property
    def range(self) -> str:
        """The times that the model runs through, in words."""
        dated = f", from {self.source.start}" * self.has_dates
        return f"from 0 to {self.end:g}{self.units.label('time')}{dated}"

    def holds(self, times: Times) -> np.ndarray:
        """Which of the `times` lie wholly within the simulation, `[m]`."""
        return (times.begins >= -self._slack) & (times.ends <= self.end + self._slack)

    def edge_at(self, times: np.ndarray) -> np.ndarray:
        """For each of the `times`, its place among the `edges`; −1 if it is none of them."""
        places = self.edges.searchsorted(times + self._slack, "right") - 1
        return np.where(times - self.edges[places] <= self._slack, places, -1)

    def times(self, found: Stamps, where: str) -> Times:
        """Some stamps on this clock. Those without a zone are on it already."""
        if not self.has_dates:
            raise InputError(
                f"{where} has dates, but the model's TDIS lacks START_DATE_TIME or TIME_UNITS. "
                'Add them, or start = "2006-10-31" under [modflow]; or give times since the start.'
            )
        start, offset = start_of(self.source)
        zoned = ~np.isnan(found.offsets)
        if np.isinf(found.offsets).any():
            raise InputError(
                f"{where} names a time zone that does not tell its offset from UTC. Add that "
                'offset to its section, as time_zone = "+10:00".'
            )
        if zoned.any() and not np.isfinite(offset):
            day = np.datetime64(round(start), "s")
            raise InputError(
                f"{where} has times in a stated time zone, and the model's start has none. Under "
                f"[modflow], give it the offset from UTC of the model's clock, with one of\n"
                f'    start = "{day}{_as_offset(found.offsets[zoned][0])}"    # as in this table\n'
                f'    start = "{day}+HH:MM"    # or another'
            )
        origin, unit = start + np.where(zoned, found.offsets - offset, 0), self.units.size("time")
        return Times((found.ends - origin) / unit, found.lengths / unit)

    def span(self, given: float | str, where: str) -> tuple[float, float]:
        """The begin and the end of a time or a date that is `given` in the problem file.

        A month or a year is all of it. A date without a time of day is that day's start.
        """
        if self.is_timeless:
            return self.end, self.end
        if not isinstance(given, str):
            times = Times.at(np.array([given], float))
        elif re.match(r"\d{4}-", given) and np.isfinite((found := stamps.stamps_of([given]))[0]):
            ends = np.where(found.lengths == stamps.DAY, found.begins, found.ends)
            times = self.times(found._replace(ends=ends), where)
        else:
            raise InputError(
                f"{where}: {given[:40]!r} is no time on the model's clock. Write a date as "
                '2006-10-31, a month as "2006-10", or a time since the start.'
            )
        if not self.holds(times):
            raise InputError(
                f"{where}: the time {given} is outside the simulation in "
                f"{self.source.files.source}, which runs {self.range}."
            )
        return max(float(times.begins[0]), 0.0), float(times.ends[0])


def start_of(source: Source) -> tuple[float, float]:
    """When a model starts, in seconds since 1970, and its offset from UTC; NaN if not stated."""
    one, other = (stamps.stamps_of([source.start], day_first) for day_first in (True, False))
    starts = sorted({each for each in (*one.begins, *other.begins) if np.isfinite(each)})
    if source.start and len(starts) != 1:
        days = [str(np.datetime64(round(each), "s")) for each in starts] or ["2006-10-31"]
        raise InputError(
            f"The START_DATE_TIME of {source.files.source}, {source.start[:40]!r}, "
            f"{'may have the day first or the month first' if starts else 'is no date'}. "
            f"Under [modflow], add{' one of' * bool(starts)}"
            + "".join(f'\n    start = "{day}"' for day in days)
        )
    return float(starts[0]) if starts else np.nan, float(np.fmax(one.offsets, other.offsets)[0])


def _as_offset(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"
