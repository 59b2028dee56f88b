"""Finding the wanted columns in a header."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from torchsmc.tables.meanings import Meaning, meaning_of, words_of
from torchsmc.tables.numbers import Cell, is_number
from torchsmc.tables.rows import Row
from torchsmc.tables.unit_names import dimensions, parse_unit, plain_text

_UNIT = re.compile(
    r" ?[(\[{] ?(?P<bracketed>[^(\[{)\]}]*?) ?[)\]}]$"
    r"|(?: ?[_/,. ] ?| in )(?P<bare>(?:[kcm]?m|ft|feet|met(?:er|re)s?|k?pa|deg|degrees|miles|"
    r"s|sec|seconds|min|minutes|hours|days|h|hrs?|d|i?gp[mhd]|[ui]s?gpm|"
    r"cf[smd]|cm[shd]|lp[smhd]|m[gl]d|afy|mcm)"
    r"(?:[_ ]?(?:am?sl|msl|ahd|aod|bg[ls]|btoc|navd88|ngvd29))?"
    r"|(?:[cm]?m|ft|[km]?l|m?gal)\^?[23]?(?:[/_]|(?<=[23]))(?:s|d|day|h|hr|min|yr|a)|gpd[/_]ft)$",
    re.IGNORECASE,
)
#: A title such as "minutes since pump on" names its unit too.
_ELAPSED = re.compile(r"(?i)(?:elapsed[ _])?(seconds|secs|minutes|mins|hours|hrs|days)(?![a-z])")
#: USGS RDB files have a row of widths and types under the titles.
_FORMAT = re.compile(r"\d{0,3}[sdnSDN]")
#: The units that the USGS's codes of parameters stand for, in a title or in a column of codes.
USGS_UNITS = {
    **dict.fromkeys(("00060", "00061", "72137"), "ft3/s"),
    **dict.fromkeys(("30208", "30209"), "m3/s"),
    **dict.fromkeys(("00065", "62610", "62611", "62614", "62615", "63160", "72020"), "ft"),
    **dict.fromkeys(("30207", "62612", "62613"), "m"),
    "72019": "ft below land surface",
    "30210": "m below land surface",
}


@dataclass(frozen=True)
class Column:
    """A column to read.

    Attributes:
        role: What it is for, such as `"x"`.
        given: The user's name for it, or its number from 1; None to go by the usual names.
        usual: Names that it often has.
        optional: Whether the table may lack it.
        text: Whether it holds names or dates, and not numbers.
        meaning: What it holds. A title that says so fits, and one that says otherwise does not.
        pattern: What the words of its title may match, if none of those names fits.
    """

    role: str
    given: str | int | None = None
    usual: tuple[str, ...] = ()
    optional: bool = False
    text: bool = False
    meaning: Meaning | None = None
    pattern: str = ""


_LONGITUDES = ("lon", "long", "lng", "longitude", "declongva", "longva", "londd", "longdd")
_LATITUDES = ("lat", "latitude", "declatva", "latva", "latdd")
DEGREES = (*_LONGITUDES, *_LATITUDES)
X_NAMES = (
    "easting",
    "east",
    "e",
    "xcoord",
    "xcoordinate",
    "utmx",
    "utme",
    "xutm",
    "rechtswert",
    *_LONGITUDES,
)
Y_NAMES = (
    "northing",
    "north",
    "n",
    "ycoord",
    "ycoordinate",
    "utmy",
    "utmn",
    "yutm",
    "hochwert",
    *_LATITUDES,
)
_WELLS = ("well", "id", "wellid", "wellname", "wellno", "site", "siteno", "siteid", "station")
NAME = Column("name", None, (*_WELLS, "bore", "boreid", "borehole", "piezometer"), True, True)


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().lstrip("#%!/").split())


def _key(text: str) -> str:
    return re.sub(r"[\W_]+", "", _folded(text))


def stem_of(title: str) -> str:
    """A title without its unit, its letter case and its punctuation."""
    return _key(split_unit(title)[0])


def split_unit(title: str) -> tuple[str, str]:
    """A title such as `head (m)` or `x_km` as its name and its unit."""
    title = " ".join(plain_text(title).split())[:200]
    match = _UNIT.search(title)
    if match is None or not match.start():
        elapsed = _ELAPSED.match(title)
        return title, elapsed[1] if elapsed else ""
    return title[: match.start()], match["bracketed"] or match["bare"] or ""


def with_units(header: Row, body: list[Row]) -> tuple[Row, list[Row]]:
    """Take a row of units under the titles into them, and drop an RDB file's row of formats."""
    below = body[0].filled if body else []
    if not below or any(map(is_number, below)) or len(body[0].cells) > len(header.cells):
        return header, body
    if len(below) == len(header.cells) > 1 and all(_FORMAT.fullmatch(str(cell)) for cell in below):
        return header, body[1:]
    texts = [str(body[0].at(place)).strip("()[] ") for place in range(len(header.cells))]
    units = [parse_unit(text) if text else None for text in texts]
    aligned = not header.spans or len(below) == len(header.cells)
    # A letter or a word alone at the start of a row is a heading.
    aligned &= len(below) > 1 or not texts[0] or "/" in texts[0]
    # A well or a test may be called A or S, which are units too; but no numbers stand under it.
    numeric = [
        any(is_number(row.at(place)) for row in body[1:20]) or not body[1:]
        for place in range(len(units))
    ]
    named = [stem_of(str(title)) in ("name", "test", *NAME.usual) for title in header.cells]
    columns = zip(units, numeric, named, strict=True)
    if not aligned or not any(
        u is not None and dimensions(u) and n and not w for u, n, w in columns
    ):
        return header, body
    # What stands under numbers is their unit, and is refused later if it is not a known one.
    titles = [
        f"{title} ({text})"
        if (unit is not None or (numbers and "/" in text)) and not split_unit(str(title))[1]
        else title
        for title, text, unit, numbers in zip(header.cells, texts, units, numeric, strict=True)
    ]
    return header._replace(cells=list(titles)), body[1:]


def matches(column: Column, header: Sequence[Cell]) -> list[int]:
    """The places in `header` that fit `column` best."""
    if isinstance(column.given, int):
        return [column.given - 1] if column.given <= len(header) else []
    titles = [str(cell)[:200] for cell in header]
    stems = list(map(stem_of, titles))
    name = column.given or column.role
    tests = [
        [title == name for title in titles],
        [_folded(title) == _folded(name) for title in titles],
        [_key(title) == _key(name) != "" for title in titles],
        [stem == _key(name) != "" for stem in stems],
    ]
    if column.given is None:
        # Projected coordinates are preferred to degrees beside them.
        tests.append([stem in column.usual and stem not in DEGREES for stem in stems])
        tests.append(
            [
                stem in column.usual or _key(t) in column.usual
                for stem, t in zip(stems, titles, strict=True)
            ]
        )
        if column.pattern:
            tests.append([bool(re.search(column.pattern, words_of(title))) for title in titles])
        if column.meaning is not None:
            meanings = [meaning_of(title) for title in titles]
            tests.append([meaning == column.meaning for meaning in meanings])
            allowed = [meaning in (None, column.meaning) for meaning in meanings]
            tests = [
                [fit and permitted for fit, permitted in zip(t, allowed, strict=True)]
                for t in tests
            ]
    else:
        # The name has a unit and the title has none; a title with another unit is no match.
        tests.append([_key(title) == _key(split_unit(name)[0]) != "" for title in titles])
    for fits in tests:
        if places := [place for place, fit in enumerate(fits) if fit]:
            return places[:1] if column.text else places
    return []
