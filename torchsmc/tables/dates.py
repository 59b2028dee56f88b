"""Dates as people write them, and choosing readings by them."""

import calendar
import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from torchsmc.tables.numbers import Cell, as_text

#: The first and the last day that a date may mean: a month or a year stands for all of it.
Span = tuple[datetime.date, datetime.date]

_ISO = re.compile(r"(\d{4})(?:[-/.]?(\d\d?)(?:[-/.]?(\d\d?))?)?")
_LOCAL = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
_MONTH = re.compile(r"(\d\d?)[-/.](\d{4})")
_QUARTER = re.compile(r"(?i)(\d{4})[- ]?q([1-4])|q([1-4])[-/ ]?(\d{4})")
#: What may follow a date: its time of day, and its zone.
_AFTER = re.compile(r"(?<=\d)(?:[Tt]|\s+)(?:\d\d?[:.]\d\d|\d{4}Z|(?<=[Tt])\d).*")
_SPREADSHEETS_FIRST_DAY = datetime.date(1899, 12, 30)


def span_of(cell: Cell, day_first: bool = True) -> Span | None:
    """The first and the last day that a cell may mean; None if it is no date."""
    text = as_text(cell).strip()
    if month_first := _MONTH.fullmatch(text):
        text = f"{month_first[2]}-{month_first[1]}"
    with suppress(ValueError, OverflowError):
        if re.fullmatch(r"[A-Za-z]{3}-\d\d", text):  # A spreadsheet's usual way to show a month.
            text = f"{datetime.datetime.strptime(text, '%b-%y'):%Y-%m}"
        if re.fullmatch(r"\d{5}(\.\d*)?", text):
            return (_SPREADSHEETS_FIRST_DAY + datetime.timedelta(int(text[:5])),) * 2
        if found := _QUARTER.fullmatch(text):
            year, last = int(found[1] or found[4]), 3 * int(found[2] or found[3])
            days = calendar.monthrange(year, last)[1]
            return datetime.date(year, last - 2, 1), datetime.date(year, last, days)
        if found := _ISO.fullmatch(text):
            year, month, day = (int(part or 0) for part in found.groups())
            if day:
                return (datetime.date(year, month, day),) * 2
            after = datetime.date(year + (month in (0, 12)), month % 12 + 1, 1)
            return datetime.date(year, month or 1, 1), after - datetime.timedelta(1)
        if found := _LOCAL.fullmatch(text):
            day, month = (int(found[1]), int(found[3]))[
                :: 1 if day_first or found[2] == "." else -1
            ]
            year = datetime.datetime.strptime(found[4], "%Y" if found[4][2:] else "%y").year
            return (datetime.date(year, month, day),) * 2
        if (
            re.search(r"[A-Za-z]{3}", text)
            and re.search(r"\d", text)
            and re.fullmatch("[^:]{,39}", text)
        ):
            from dateutil.parser import parse

            ends = (datetime.datetime(1, 1, 1), datetime.datetime(1, 12, 31))
            first_day, last_day = (parse(text, default=end, ignoretz=True).date() for end in ends)
            return (first_day, last_day) if first_day.year > 1 else None
    return None


def within(cells: Sequence[Cell], period: Span) -> list[np.ndarray]:
    """1 for each cell that is within `period`, 0 if it is not, and NaN if it is no date.

    There are two answers if the cells do not show whether the day or the month comes first.
    """
    readings = []
    for day_first in (True, False):
        spans = {cell: span_of(_AFTER.sub("", as_text(cell)), day_first) for cell in set(cells)}
        inside = {
            c: np.nan if s is None else period[0] <= s[0] and s[1] <= period[1]
            for c, s in spans.items()
        }
        readings.append(np.array([inside[cell] for cell in cells], float))
    fewest = min(np.isnan(reading).sum() for reading in readings)
    return [reading for reading in readings if np.isnan(reading).sum() == fewest]
