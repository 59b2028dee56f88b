"""Finding when a table's readings were taken, by what its columns hold."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise, takewhile

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.tables import stamps
from torchsmc.tables.headers import Column
from torchsmc.tables.meanings import words_of
from torchsmc.tables.numbers import as_text, is_missing, is_number, to_number
from torchsmc.tables.stamps import DAY, Stamps
from torchsmc.tables.unused import unused
from torchsmc.tables.usable import TableRows

#: A date's parts may each have a column. Their values are small whole numbers, and tell nothing.
PARTS = [
    Column(f"time: {name}", None, (name, *others), optional=True, text=True)
    for name, *others in (
        ("year", "yr", "yyyy", "yearnu"),
        ("month", "mon", "mo", "monthnu"),
        ("day", "dd", "daynu"),
        ("hour", "hr", "hh"),
        ("minute",),
    )
]
#: A column is judged by so many of its cells.
_SAMPLE = 50
#: A time of day as `15.30`. It is a number too, so its title or a leading zero must confirm it.
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-3])[.,][0-5]\d")
#: A zone by its offset, but for that of one moment, such as when the table was made.
_ZONE = re.compile(
    r"(?i)(?<![a-z])(?<!:\d\d )(?<!:\d\d)(?:utc|gmt)(?:\s*[-+−]\d\d?(?::?\d\d)?|(?![a-z]))"
)
_MIDNIGHT = re.compile(r"[T ]00:00(:00)?$")


def _texts(rows: TableRows, place: int) -> list[str]:
    return [as_text(rows.table.rows[index].at(place)) for index in rows.kept]


def _holding(rows: TableRows, fits: Callable[[str], object]) -> list[int]:
    """The places of the columns, not read as something else, of which most cells are as `fits`."""
    table = rows.table
    timed = [place for role, place in table.places.items() if role.startswith(("time", "date"))]
    some = rows.only(np.arange(0, len(rows.kept), 1 + len(rows.kept) // _SAMPLE))
    places = []
    for place in sorted({*unused(table), *timed}):
        texts = [text for text in _texts(some, place) if not is_missing(text)]
        places += [place] * (2 * sum(bool(fits(text)) for text in texts) > len(texts))
    return places


def _is_date(text: str) -> bool:
    plausible = not is_number(text) or re.fullmatch(r"(19|20)\d{6}(\d{4}|\d{6})?", text)
    return bool(plausible) and any(
        np.isfinite(stamps.stamps_of([text], day_first).begins[0]) for day_first in (True, False)
    )


def date_columns(rows: TableRows) -> list[int]:
    """The places of the columns that hold dates."""
    return _holding(rows, _is_date)


def clock_columns(rows: TableRows) -> list[int]:
    """The places of the columns that hold times of day, and no dates."""
    return _holding(rows, lambda text: stamps.time_of_day(text) is not None)


def _from_parts(rows: TableRows) -> list[str] | None:
    """Each row's date, if the table has a column for the year, and perhaps for finer parts."""
    roles = list(takewhile(rows.table.places.__contains__, (part.role for part in PARTS[:3])))
    if not roles:
        return None
    rows.table.places["time"] = rows.table.places[roles[-1]]
    return [
        " ".join(reversed(parts)) if "".join(parts[1:2]).isalpha() else "-".join(parts)
        for parts in zip(*map(rows.texts, roles), strict=True)
    ]


def dates_in(
    rows: TableRows, place: int | None, role: str, clocks: Sequence[int]
) -> list[str] | None:
    """The dates in the column at `place`, or else in those of their parts; None if there are none.

    Each gets its time of day, if one of the columns `clocks` or an hour goes with it. The columns
    then count as read, under the `role`.
    """
    table = rows.table
    if place is not None:
        table.places[role] = place
    if (dates := _from_parts(rows) if place is None else _texts(rows, place)) is None:
        return None
    if any(":" in text and not _MIDNIGHT.search(text) for text in dates):
        return _with_halves(rows, dates)
    hour, minute = (part.role for part in PARTS[3:])
    if clocks:
        beside = table.places[role] + 1
        if len(clocks) > 1 and beside not in clocks:
            raise InputError(
                f"{table.source}: {_titles(rows, clocks)} each hold times of day. Put that of the "
                "readings next to their dates."
            )
        table.places[f"{role} of day"] = beside if beside in clocks else clocks[0]
        times = rows.texts(f"{role} of day")
    elif hour in table.places and role == "time":
        minutes = rows.texts(minute) if minute in table.places else ["0"] * len(dates)
        times = [f"{h}:{m:0>2}" for h, m in zip(rows.texts(hour), minutes, strict=True)]
    elif (beside := table.places[role] + 1) in _holding(rows, _DOTTED_CLOCK.fullmatch) and (
        re.search(r"time|zeit|uhr|heure|hora", table.header[beside].casefold())
        or any(re.match(r"0\d", text) for text in _texts(rows, beside))
    ):
        table.places[f"{role} of day"] = beside
        times = [re.sub("[.,]", ":", text) for text in _texts(rows, beside)]
    else:
        return dates
    pairs = zip(dates, times, strict=True)
    joined = [f"{_MIDNIGHT.sub('', d)} {'' if is_missing(t) else t}".strip() for d, t in pairs]
    return _with_halves(rows, joined)


def _with_halves(rows: TableRows, texts: list[str]) -> list[str]:
    """The `texts` of dates and times, with any "AM" and "PM" that has a column of its own."""
    if not (places := _holding(rows, re.compile(r"(?i)[ap]\.?m\.?").fullmatch)):
        return texts
    rows.table.places[rows.table.free_role("half of day")] = places[0]
    pairs = zip(texts, _texts(rows, places[0]), strict=True)
    return [f"{text} {half}".strip() if text[-1:].isdigit() else text for text, half in pairs]


def _titles(rows: TableRows, places: Sequence[int]) -> str:
    return " and ".join(repr(rows.table.header[place]) for place in places)


def read(rows: TableRows, texts: list[str], role: str, day_first: bool | None) -> Stamps:
    """The stamps of the `texts` in the column `role`, in its one order of the day and the month.

    An offset from UTC is the text's own, or that in a column of zones, or in the title or a note.
    """
    table = rows.table
    title = " ".join(table.title(each) for each in table.places if each.startswith(role))
    if day_first is None and (pattern := re.search(r"\b(dd? mm?|mm? dd?) yy", words_of(title))):
        day_first = pattern[1].startswith("d")
    orders = (True, False) if day_first is None else (day_first,)
    one, *others = sorted(
        (stamps.stamps_of(texts, order) for order in orders), key=lambda way: np.isnan(way[0]).sum()
    )
    advice = "is neither a time nor a date. Write dates as 2006-10-31, or 2006-10-31 14:30."
    rows.refuse(np.isnan(one.begins), role, advice)
    if others and not np.isnan(others[0].begins).any():
        advice = "may have the day or the month first. Add one of\n    day_first = true\n"
        rows.refuse(one.begins != others[0].begins, role, f"{advice}    day_first = false\n")
    stated = np.full(len(texts), np.nan)
    timed = bool((one.lengths == 0).any())
    notes = (" ".join(map(as_text, row.filled))[:500] for row in table.remarks[:_SAMPLE] * timed)
    noted = {
        word for note in notes if re.search(r"(?i)\btime", note) for word in _ZONE.findall(note)
    }
    titled = _ZONE.findall(title) + re.findall(r"(?<=\()[A-Z]+(?=\))", title)
    for word in [*noted] * (len(noted) == 1) + titled:
        stated[:] = stated if (offset := stamps.offset_of(word)) is None else offset
    if zones := _holding(rows, _is_zone) if timed else []:
        table.places["time zone"] = zones[0]
        stated = np.array([stamps.offset_of(text) for text in _texts(rows, zones[0])], float)
    for place in _holding(rows, re.compile(r"[-+]?1?\d(\.\d\d?)?").fullmatch) if timed else []:
        if _ZONE.search(table.header[place]) and "offset" in table.header[place].casefold():
            table.places["time zone"] = place
            stated = 3600 * np.array([to_number(text, ".") for text in _texts(rows, place)], float)
    return one._replace(offsets=np.where(np.isnan(one.offsets), stated, one.offsets))


def _is_zone(text: str) -> bool:
    """Whether it is surely a zone. A few capitals, or a signed number, may be anything."""
    named = re.fullmatch(r"[A-Z]{1,2}[SD]T|[CEW]ET|(UTC|GMT).*|[-+]\d\d:\d\d", text)
    return bool(named) and stamps.offset_of(text) is not None


def ends_of(first: Stamps, last: Stamps) -> tuple[np.ndarray, np.ndarray]:
    """When each of `last` begins and ends, on the clock of its one of `first`."""
    shift = np.nan_to_num(last.offsets - first.offsets, posinf=0, neginf=0)
    return last.begins - shift, last.ends - shift


def spanning(first: Stamps, last: Stamps, series: Sequence[str]) -> tuple[Stamps, bool] | None:
    """The intervals from each of `first` to its `last`, and whether they surely are intervals.

    They surely are if they follow each other, or are whole months. A last day belongs to its
    interval, unless the next one begins with it. It is None if any two of one `series` overlap.
    """
    months = stamps.calendar_span(first.begins, "month")
    candidates = []
    for ends in ends_of(first, last):
        spans = sorted(set(zip(series, first.begins, ends, strict=True)))
        gaps = np.array([b[1] - a[2] for a, b in pairwise(spans) if a[0] == b[0]])
        whole = (first.begins == months[0]).all() and (ends == months[1]).all()
        if (ends > first.begins).all() and (gaps >= 0).all():
            sure = whole or (len(gaps) > 0 and np.mean(gaps == 0) > 1 / 2)
            candidates.append((first._replace(ends=ends), bool(sure)))
    return max(reversed(candidates), key=lambda each: each[1], default=None)


def as_means(found: Stamps, interval: str | float) -> Stamps:
    """The stamps as "instant", as the "day", "month" or "year" that holds each, or as the
    `interval` of so many seconds after each; before it, if that is negative."""
    if isinstance(interval, float):
        edge = found.ends if interval < 0 else found.begins
        return Stamps(edge + min(interval, 0), edge + max(interval, 0), found.offsets)
    if interval == "instant":
        return found._replace(ends=found.begins)
    return Stamps(*stamps.calendar_span(found.begins, interval), found.offsets)


def averaged_over(title: str) -> str | None:
    """The "hour", "day", "week", "month" or "year" whose mean a `title` says that it holds."""
    words = words_of(title)
    found = re.search(
        r"\b(hour|dai|week|month|year)ly\b|\b(annual)\b|\b(week|month|year) (?=end|beg|start)",
        words,
    )
    if not found or not (found[3] or re.search(r"\b(mean|average|avg)\b", words)):
        return None
    return {"dai": "day", "annual": "year"}.get(period := found[found.lastindex or 0], period)


def are_days(found: Stamps) -> np.ndarray:
    """Which stamps are dates without a time of day, `[m]`."""
    return (found.lengths == DAY) & (found.begins % DAY == 0)
