"""The instant or the interval that a date, a time of day or a pair of them stands for."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchsmc.tables.dates import span_of

DAY = 86400.0
CLOCK = re.compile(r"(?i)(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d*)?))?\s*(?:([ap])\.?m\b\.?)?")
_OFFSET = re.compile(r"(?i)(?:z|utc|gmt)|(?:utc|gmt)?\s*([-+−])(\d\d?)(?::?(\d\d))?")
#: The short name of a zone. Many are shared, as CST is by Chicago and China.
ABBREVIATION = re.compile(r"[A-Z]{1,4}T|ME(S?)Z")
_EPOCH = datetime.datetime(1970, 1, 1)
#: The offsets in hours of the names that RFC 5322 fixes, and that the USGS writes.
_AMERICAN = {
    f"{zone}{kind}T": hours + (kind == "D")
    for zone, hours in zip("ECMP", range(-5, -9, -1), strict=True)
    for kind in "SD"
}


class Stamps(NamedTuple):
    """Times as they were written, in seconds since 1970 on their own clocks. Each is `[m]`.

    Attributes:
        begins, ends: They are equal for an instant, and NaN for a text that is no date.
        offsets: How far each clock is ahead of UTC. It is NaN if that is not stated, and infinite
            if the zone has a name that does not tell it.
    """

    begins: np.ndarray
    ends: np.ndarray
    offsets: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """The length of each interval, which is 0 for an instant."""
        return self.ends - self.begins


def offset_of(text: str) -> float | None:
    """A zone's offset in seconds; infinite if its name does not tell, and None if it is no zone."""
    text = text.strip(" ()[]")
    if found := _OFFSET.fullmatch(text):
        seconds = 3600 * int(found[2] or 0) + 60 * int(found[3] or 0)
        return (seconds if found[1] == "+" else -seconds) if seconds < DAY else None
    if ABBREVIATION.fullmatch(text):
        return 3600 * _AMERICAN.get(text, np.inf)
    return None


def zone_named(name: str) -> datetime.tzinfo:
    """The zone with that offset, such as `+10:00`, or that name, such as `Europe/Berlin`."""
    if (offset := offset_of(name)) is not None and not ABBREVIATION.fullmatch(name.strip()):
        return datetime.timezone(datetime.timedelta(seconds=offset))
    with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        if "/" in name or offset == 0:
            return zoneinfo.ZoneInfo(name.replace("GMT", "UTC"))
    raise ValueError('write an offset from UTC, as "+10:00", or a place, as "Europe/Berlin".')


def offsets_in(zone: datetime.tzinfo, seconds: np.ndarray) -> np.ndarray:
    """The offsets of a `zone` at times `seconds` `[m]` on its own clock."""
    distinct, places = np.unique(np.nan_to_num(seconds), return_inverse=True)
    offsets = (zone.utcoffset(_EPOCH + datetime.timedelta(seconds=each)) for each in distinct)
    return np.array([each.total_seconds() if each else 0.0 for each in offsets])[places]


def time_of_day(text: str) -> tuple[float, float] | None:
    """The seconds since midnight, and the zone's offset, of a text that holds nothing else."""
    text = re.sub(r"(?i)^(\d\d?)(?=\s*[ap]\.?m)", r"\1:00", text.strip())
    text = re.sub(r"^(\d\d?) ?h ?(?=[0-5]\d$)", r"\1:", text)
    if (clock := CLOCK.match(text)) is None:
        return None
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    seconds = 3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
    rest = re.sub(r"(?i)^(h|hrs|uhr)\b", "", text[clock.end() :]).strip()
    offset = offset_of(rest) if rest else np.nan
    return None if offset is None else (seconds, offset)


def _seconds(day: datetime.date) -> float:
    return DAY * (day - _EPOCH.date()).days


def _one(text: str, day_first: bool) -> tuple[float, float, float] | None:
    """The begin, the end and the offset of a single date, which may have a time of day."""
    if re.fullmatch(r"\d{5}\.\d+", text) and (span := span_of(text)):  # A spreadsheet's number.
        instant = _seconds(span[0]) + round(DAY * float(text[5:]), 2)
        return instant, instant, np.nan
    if clock := re.search(r"(?i)(?<![\d:+])\d\d?(:\d\d| ?h ?\d\d$|\s*[ap]\.?m\b)", text):
        span = span_of(text[: clock.start()].rstrip(" Tt,_@"), day_first)
        if span and span[0] == span[1] and (within := time_of_day(text[clock.start() :])):
            return _seconds(span[0]) + within[0], _seconds(span[0]) + within[0], within[1]
    if span := span_of(text, day_first):
        return _seconds(span[0]), _seconds(span[1]) + DAY, np.nan
    with suppress(ValueError):  # The forms without colons, such as 20230514T0500Z.
        moment = datetime.datetime.fromisoformat(re.sub(r"^(\d{8})(?=\d)", r"\1T", text.upper()))
        instant, offset = (moment.replace(tzinfo=None) - _EPOCH).total_seconds(), moment.utcoffset()
        return instant, instant, np.nan if offset is None else offset.total_seconds()
    return None


def _stamp(text: str, day_first: bool) -> tuple[float, float, float]:
    """The begin, the end and the offset of a date, or of two with a slash, a dash or "to"."""
    for mark in re.finditer(r"\s+(?:to|-)\s+|\s*(?:--|–|/)\s*", text):
        sides = text[: mark.start()], text[mark.end() :]
        if all(re.search(r"\d{4}", side) and not side.isdigit() for side in sides):
            first, last = (_one(side, day_first) for side in sides)
            if first and last and first[0] < last[1]:
                return first[0], last[1] - np.nan_to_num(last[2] - first[2]), first[2]
    return _one(text, day_first) or (np.nan,) * 3


def stamps_of(texts: Sequence[str], day_first: bool = True) -> Stamps:
    """What each text stands for. A day, a month or a year without a time of day is all of it."""
    known = {text: _stamp(text.strip(), day_first) for text in set(texts)}
    return Stamps(*np.array([known[text] for text in texts], float).reshape(-1, 3).T)


def seconds_of(texts: Sequence[str], day_first: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """When each text begins, since 1970 or for a time of day alone since midnight; and offsets."""
    begins, _, offsets = stamps_of(texts, day_first)
    for row in np.flatnonzero(np.isnan(begins)).tolist():
        begins[row], offsets[row] = time_of_day(texts[row]) or (np.nan, np.nan)
    return begins, offsets


def calendar_span(seconds: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The begins and the ends of the "day", "month" or "year" in which each of the times lies."""
    first = np.floor(seconds).astype("datetime64[s]").astype(f"datetime64[{unit[0].upper()}]")
    begins, ends = ((first + step).astype("datetime64[s]").astype(float) for step in (0, 1))
    return begins, ends
