"""Writing one sample's values into a package's lists, or into the arrays that stand for them."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from torchsmc.groundwater.modflow.files.arrays import written
from torchsmc.groundwater.modflow.files.blocks import block
from torchsmc.groundwater.modflow.files.changes import Edits, InputChange, NewSeries, finer
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.files.series import NO_DATA, Series
from torchsmc.groundwater.modflow.twin.model import Adjustment
from torchsmc.groundwater.modflow.twin.packages.base import SETTING, When

#: The new word for each of some rows. An array is the one row 0, and its word is its whole text.
Words = dict[int, str]
#: An input of a list that has a keyword of its own in the PERIOD blocks too.
_KEYWORDS = {"rhk": "BEDK"}


class ListWriter:
    """Writes the `adjusted` inputs of the package with that `number`, for the sample `theta`.

    A row that names a time series gets a changed copy of it. If its change differs from period to
    period, or a bound is reached, it gets a series that has a piece for each period.
    """

    def __init__(
        self, source: Source, number: int, adjusted: dict[str, Adjustment], theta: np.ndarray
    ) -> None:
        self.file, self.package = source.inputs[number], source.packages[number]
        self.adjusted, self.theta, self.series = adjusted, theta, NewSeries(self.file)
        self.periods = [list(steps) for _, steps in groupby(source.whens, lambda when: when.period)]
        self.adaptive = "ATS6" in source.timing.options()
        # Periods that touch have their pieces in different series.
        self.turns = np.cumsum([steps[-1].end > steps[0].start for steps in self.periods]) % 2

    def edits(self, folder: Path) -> Edits:
        """The edits to the package's own file. Any new series are written into `folder`."""
        file, edits = self.file, Edits()
        where = {name: self._block_of(name) for name in self.adjusted}
        for name, title in where.items():
            if title not in ("PERIOD", SETTING):
                rows: Any = file.tables[title, None]
                lines = rows.written({name: self._words(name, self.periods[0])})
                edits[file.file.blocks(title)[0].span] = block(title, lines)
        if names := [name for name in where if where[name] in ("PERIOD", SETTING)]:
            spans = [each.span for each in file.blocks.values()] or [(len(file.file.text),) * 2]
            edits[spans[0][0], spans[-1][1]] = "\n".join(self._period_blocks(names))
        return edits | self.series.write(folder)

    def _block_of(self, name: str) -> str:
        """Where the input `name` is written: in its own block, or as a `SETTING` if it changes."""
        if keyword := _KEYWORDS.get(name):
            features: Any = self.package
            timed = any(self._series_in(self.package.rows(name, 0)[name]))
            if timed or self.adjusted[name].in_time or features.given(keyword, len(self.periods)):
                return SETTING
        return self.package.inputs[name].block

    def _period_blocks(self, names: list[str]) -> list[str]:
        """The user's PERIOD blocks with the sample's inputs `names`, and any that must be added."""
        texts, before = [], dict[str, Words]()
        in_time = any(self.adjusted[name].in_time for name in names)
        for period, steps in enumerate(self.periods):
            typed = period in self.file.blocks
            if typed or in_time or self.package.varies or not period:
                words = {name: self._words(name, steps) for name in names}
                if typed or (any(words.values()) and (in_time or words != before)):
                    texts.append(block(f"PERIOD {period + 1}", self._lines(period, words)))
                before = words
        return texts

    def _lines(self, period: int, words: dict[str, Words]) -> list[str]:
        """The lines of the sample's block for a `period`, with the new `words` for each input.

        A block that is added has all that the user's latest block has. Versions of MODFLOW differ
        in what they keep of the arrays that a block leaves out.
        """
        file, first = self.file, next(iter(words))
        if file.as_arrays:
            texts = {n: array.text for n, array in file.period_arrays[file.latest(period)].items()}
            return list((texts | {name: new[0] for name, new in words.items() if new}).values())
        if self.package.inputs[first].block == "PERIOD":
            return self.package.rows(first, period).written(words)  # type: ignore[attr-defined]
        typed = [file.blocks[period].body] if period in file.blocks else []
        return typed + [
            f"{row + 1} {_KEYWORDS.get(name, name)} {word}"
            for name, new in words.items()
            for row, word in new.items()
        ]

    def _series_in(self, column: np.ndarray) -> list[Series | None]:
        """The series that each row of a `column` names, or None. An array is one row."""
        words = column[:1] if self.file.as_arrays else column
        if column.dtype == float:
            return [None] * len(words)
        return [self.file.series.get(str(word).lower()) for word in words]

    def _during(self, name: str, when: When) -> tuple[np.ndarray, InputChange]:
        """The file's numbers for the input `name` in the time step `when`, and their change."""
        adjustment, table = self.adjusted[name], self.package.rows(name, when.period)
        amount = self.theta[adjustment.places(when.period)].sum(0)
        change = InputChange(amount, adjustment.offset, *adjustment.bounds(when.period, when.end))
        if column := self.file.multiplier(name):
            change = change._replace(multiplier=self.file.numbers(table[column], when))
        return self.file.numbers(table[name], when), change

    def _words(self, name: str, steps: list[When]) -> Words:
        """The new word for each adjusted row of the input `name`, in the period with those `steps`.

        It is a number, or the name of a new series.
        """
        table = self.package.rows(name, steps[0].period)
        chosen = self.adjusted[name].places(steps[0].period).max(0) >= 0
        if self.package.inputs[name].block == SETTING:  # No line is needed for what is never set.
            chosen &= table[name] != 0
        chosen |= self.file.as_arrays  # Else an earlier period's changed array might hold.
        if not chosen.any():
            return {}
        numbers, change = self._during(name, steps[0])
        values = change.applied(numbers)
        timed = self._new_series(name, steps, chosen) if self.package.varies else {}
        if not self.file.as_arrays:
            rows = np.flatnonzero(chosen)
            return dict(zip(rows.tolist(), map(repr, values[rows].tolist()), strict=True)) | timed
        if timed:
            return {0: f"  {name} TIMEARRAYSERIES {timed[0]}"}
        array = np.full(self.file.period_shape.size, NO_DATA)
        array[table["place"]] = values
        return {0: written(name, array)}

    def _new_series(self, name: str, steps: list[When], chosen: np.ndarray) -> Words:
        """The name of a new series for each `chosen` row that varies in the period of `steps`."""
        period, file, adjustment = steps[0].period, self.file, self.adjusted[name]
        table, column = self.package.rows(name, period), file.multiplier(name)
        own = self._series_in(table[name])
        scales = self._series_in(table[column]) if column else [None] * len(own)
        if not any(own) and not any(scales):
            return {}
        first = self._during(name, steps[0])
        each_step = (
            adjustment.in_time
            or adjustment.offset
            or any(
                InputChange(0, False, *adjustment.bounds(period, when.end)).bounded.any()
                for when in steps
            )
        )
        later = [self._during(name, when) for when in steps[1:] if each_step]
        values = np.array([change.applied(numbers) for numbers, change in (first, *later)])
        free = np.array([change.unbounded(numbers) for numbers, change in (first, *later)])
        low = np.max([change.low for _, change in (first, *later)], 0)
        high = np.min([change.high for _, change in (first, *later)], 0)
        change = first[1]._replace(low=low, high=high)
        # Under ATS a bound may be reached at any time, and else only in the steps that are known.
        bent = change.bounded if self.adaptive else (values != free).any(0)
        words = {}
        for row, (series, scale) in enumerate(zip(own, scales, strict=True)):
            rows = slice(None) if file.as_arrays else row
            uneven = bent[rows].any() or (scale is not None and adjustment.offset)
            if not (chosen[rows].any() and (series or (scale and uneven))):
                continue
            if not (uneven or adjustment.in_time):
                plain = InputChange(change.amount, change.offset)
                plain = plain._replace(multiplier=change.multiplier) if change.offset else plain
                words[row] = self.series.copy(str(table[name][row]).lower(), plain.only(rows))
            elif steps[-1].end > steps[0].start and (self.adaptive or len(steps) > 1):
                if self.adaptive:
                    parts = (series or first[0][rows], scale, change.only(rows))
                    piece = _at_any_time(*parts, steps[0].start, steps[-1].end, uneven)
                else:
                    times = np.array([*(when.start for when in steps), steps[-1].end])
                    piece = Series(times, values[[*range(len(steps)), -1], rows], "STEPWISE")
                words[row] = self.series.piece((name, row, self.turns[period]), piece)
        return words


def _at_any_time(
    own: Series | np.ndarray,
    scale: Series | None,
    change: InputChange,
    start: float,
    end: float,
    uneven: bool,
) -> Series:
    """The piece from `start` to `end` of a row's `own` series or number, after the `change`.

    `scale` is its multiplier's series, if any. The change is `uneven` if it varies with the value.
    """
    varying = [each for each in (own, scale if uneven else None) if isinstance(each, Series)]
    times = np.unique(np.concatenate([each.cuts(start, end) for each in varying]))
    times = finer(times) if uneven else times

    def sampled(series: Series) -> np.ndarray:
        return np.concatenate([series.at(times[:-1]), series.at(times[-1:], "left")])

    change = change._replace(multiplier=sampled(scale)) if scale and uneven else change
    numbers = sampled(own) if isinstance(own, Series) else np.array([own] * len(times))
    return Series(times, change.applied(numbers), varying[0].method)
