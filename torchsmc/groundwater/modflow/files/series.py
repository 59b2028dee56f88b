"""Time series and series of arrays, as they are during a time step."""

from typing import Literal, NamedTuple

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.files import arrays
from torchsmc.groundwater.modflow.files.blocks import InputFile, number

#: This number marks a time at which a time series has no value.
NO_DATA = 3e30
#: Two times that differ by less than this share are the same: sums of time steps are rounded.
_TIME_ROUNDING = 1e-12


class Series(NamedTuple):
    """`values` at some `times`, between which the `method` is STEPWISE, LINEAR or LINEAREND.

    `file` is the name of the file that it was read from, if any.
    """

    times: np.ndarray
    values: np.ndarray
    method: str
    file: str = ""

    def reaches(self, start: float, end: float) -> bool:
        """Whether it goes on for as long as MODFLOW needs for the step from `start` to `end`."""
        held = self.method == "STEPWISE" and end <= start
        return held or end * (1 - _TIME_ROUNDING) <= self.times[-1]

    def during(self, start: float, end: float) -> np.ndarray:
        """The series' mean from `start` to `end`; or for LINEAREND, its value at `end`."""
        if self.method == "LINEAREND" or end <= start:
            return self.at(np.array([end]), "left")[0]
        cuts = self.cuts(start, end)
        return np.diff(cuts) / (end - start) @ self.at((cuts[:-1] + cuts[1:]) / 2)

    def cuts(self, start: float, end: float) -> np.ndarray:
        """The times `start` and `end`, with the series' own times between them."""
        slack = _TIME_ROUNDING * end
        inner = self.times[(self.times > start + slack) & (self.times < end - slack)]
        return np.array([start, *inner, end])

    def at(self, times: np.ndarray, side: Literal["left", "right"] = "right") -> np.ndarray:
        """Its values at some `times`. At a jump, each is the value on that `side` of it."""
        nudged = times * (1 + _TIME_ROUNDING * (1 if side == "right" else -1))
        before = (self.times.searchsorted(nudged, side) - 1).clip(0)
        after = (before + 1).clip(max=len(self.times) - 1)
        span = (self.times[after] - self.times[before]).clip(1e-300)
        late = (times - self.times[before]).clip(0, span) / span * (self.method != "STEPWISE")
        return (self.values[before].T * (1 - late) + self.values[after].T * late).T


def series_in(file: InputFile, size: int) -> dict[str, Series]:
    """The series of a TS6 or TAS6 `file`, by name. A TAS6 file has arrays of that `size`."""
    given = {key.rstrip("S"): words for key, words in file.options("ATTRIBUTES").items()}
    names = [name.lower() for name in given.get("NAME", ())]
    if blocks := file.blocks("TIME"):
        times = np.array([number(block.heading[0]) for block in blocks])
        texts = (block.body.strip().partition("\n") for block in blocks)
        columns = [
            np.array([arrays.read(file, "array", head, rest, size) for head, _, rest in texts])
        ]
    else:
        rows = [list(map(number, line[: 1 + len(names)])) for line in file.lines("TIMESERIES")]
        if not rows or any(len(row) != 1 + len(names) for row in rows):
            raise InputError(f"{file.name} must have a time and {len(names)} values on each line.")
        times, *columns = np.array(rows).T
    series = {}
    for n, (name, values) in enumerate(zip(names, columns, strict=False)):
        method, factor = (
            given.get(key, [usual])[: n + 1][-1]
            for key, usual in (("METHOD", "LINEAR"), ("SFAC", "1"))
        )
        known = (values.reshape(len(times), -1) != NO_DATA).all(1)
        series[name] = Series(
            times[known], values[known] * number(factor), method.upper(), file.name
        )
    return series
