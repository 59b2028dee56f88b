"""Finding the wanted columns in a header."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from torchsmc.io.numbers import Cell

_UNIT = re.compile(
    r"\s*[(\[{]\s*(?P<bracketed>[^)\]}]*?)\s*[)\]}]$"
    r"|(?:\s*[_/,.\s]\s*|\s+in\s+)(?P<bare>(?:[kc]?m|ft|feet|met(?:er|re)s?|k?pa|deg|degrees)"
    r"(?:[_\s]?(?:am?sl|msl|ahd|aod))?|(?:m|ft)\^?2[/_](?:s|d|day))$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Column:
    """A column to read.

    Attributes:
        role: What it is for, such as `"x"`.
        given: The user's name for it, or its number from 1; None to go by the usual names.
        usual: Names that it often has.
        optional: Whether the table may lack it.
    """

    role: str
    given: str | int | None = None
    usual: tuple[str, ...] = ()
    optional: bool = False


X_NAMES = ("easting", "east", "xcoord", "xcoordinate", "utmx", "utme", "lon", "long", "longitude")
Y_NAMES = ("northing", "north", "ycoord", "ycoordinate", "utmy", "utmn", "lat", "latitude")
NAME = Column("name", None, ("well", "id", "wellid", "wellname", "site", "siteno", "station"), True)


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().lstrip("#%!/").split())


def _key(text: str) -> str:
    return re.sub(r"[\W_]+", "", _folded(text))


def split_unit(title: str) -> tuple[str, str]:
    """A title such as `head (m)` or `x_km` as its name and its unit."""
    title = unicodedata.normalize("NFKC", title)
    match = _UNIT.search(title)
    if match is None or not match.start():
        return title, ""
    return title[: match.start()], match["bracketed"] or match["bare"] or ""


def matches(column: Column, header: Sequence[Cell]) -> list[int]:
    """The places in `header` that fit `column` best."""
    if isinstance(column.given, int):
        return [column.given - 1] if column.given <= len(header) else []
    titles = [str(cell) for cell in header]
    stems = [_key(split_unit(title)[0]) for title in titles]
    name = column.given or column.role
    tests = [
        [title == name for title in titles],
        [_folded(title) == _folded(name) for title in titles],
        [_key(title) == _key(name) != "" for title in titles],
        [stem == _key(name) != "" for stem in stems],
    ]
    if column.given is None:
        tests.append([stem in column.usual for stem in stems])
    else:
        # The name has a unit and the title has none; a title with another unit is no match.
        tests.append([_key(title) == _key(split_unit(name)[0]) != "" for title in titles])
    for fits in tests:
        if places := [place for place, fit in enumerate(fits) if fit]:
            return places[:1] if column.optional else places
    return []
