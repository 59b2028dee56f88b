"""A site's units: which they are, and how a number in any other comes into them.

Places stay in the unit of the table's coordinates, and heads in that of its heads, so that results
read as the user's table does. Everything else is in one unit of length and one of time.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.tables.layout import Table
from torchsmc.tables.unit_names import dimensions, in_si, length_and_time, parse_unit, symbol
from torchsmc.tables.usable import TableRows

#: Each kind of number: its powers of length and of time, and what a message calls it.
KINDS = {
    "place": (1, 0, "a length"),
    "head": (1, 0, "a length"),
    "length": (1, 0, "a length"),
    "time": (0, 1, "a time"),
    "recharge": (1, -1, "a length per time, such as mm/yr"),
    "transmissivity": (2, -1, "an area per time, such as m2/d"),
    "rate": (3, -1, "a volume per time, such as L/s"),
    "conductance": (2, -1, "an area per time, such as m2/d"),
    "area": (2, 0, "an area"),
    "volume": (3, 0, "a volume"),
    "per length": (-1, 0, "one over a length, such as 1/m"),
    "per time": (0, -1, "one over a time, such as 1/d"),
}
#: What titles have in brackets that is no unit: a coordinate system, a datum, a date, a source.
_REMARK = re.compile(
    r"(?i)^(?!.*[/^])(.*\b(utm|epsg|wgs|nad|etrs|osgb|gda|mga|bng|rd|lv|gk|zone|local|grid|"
    r"navd|ngvd|a?msl|asl|a?od|ahd|nap|n?hn|nn|b?toc|bg[ls]|obs(erved)?|measured|mean|average|"
    r"median|corrected|static|east(ing)?|north(ing)?|spring|summer|autumn|fall|winter)(\d|\b)|.*\d{4})"
)
#: Coordinates may be in these units, but nobody measures a head in them.
_MAP_LENGTH_UNITS = ("kilometer", "mile")


def _length_in(table: Table | None, role: str) -> str | None:
    unit = (
        parse_unit(table.unit(role))
        if table and role in table.places and table.unit(role)
        else None
    )
    return None if unit is None else length_and_time(unit)[0]


def named_unit(text: str | None, key: str, powers: tuple[int, int]) -> str | None:
    """pint's name for what `[units]` gives under `key`."""
    if text is None:
        return None
    if (unit := parse_unit(text)) is None or dimensions(unit) != powers:
        raise InputError(f"units.{key} is {text[:60]!r}, which is not a unit of {key}.")
    return str(unit)


@dataclass
class Units:
    """A site's units of places, of heads, and of length and time in everything else.

    Each is pint's name, or None for a unit that nothing has stated and nothing has yet needed.
    """

    place: str | None = None
    head: str | None = None
    length: str | None = None
    time: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    length_is_assumed: bool = False

    @classmethod
    def of(
        cls,
        stated: tuple[str | None, str | None],
        located: Table,
        levels: tuple[Table, str],
        rates: list[tuple[Table, str]],
        map_unit: str | None = None,
    ) -> "Units":
        """The units that `[units]` states, or else that the titles of the main tables imply.

        Args:
            located: The table whose coordinates lead, unless `map_unit` is that of a projection.
            levels: The table and the column whose heads or drawdowns lead.
            rates: Other columns, whose units may tell the length and the time.
        """
        length = named_unit(stated[0], "length", (1, 0))
        time = named_unit(stated[1], "time", (0, 1))
        parsed = [parse_unit(table.unit(role)) for table, role in rates if table.unit(role)]
        lengths, times = zip(
            (None, None), *(length_and_time(u) for u in parsed if u is not None), strict=True
        )
        place, head = map_unit or _length_in(located, "x"), _length_in(*levels)
        units = cls(
            map_unit or length or place,
            length or head,
            length,
            time or next(filter(None, times), None),
        )
        if (
            units.place in _MAP_LENGTH_UNITS
            and units.head is None
            and not levels[0].unit(levels[1])
        ):
            units.head = "meter" if units.place == "kilometer" else "foot"
            units.warnings.append(
                f"The coordinates are in {symbol(units.place)}, so the heads were taken to be in "
                f"{symbol(units.head)}. Put their unit in the column's title."
            )
        units.place, units.head = units.place or units.head, units.head or units.place
        common = "meter" if "meter" in (units.place, units.head) else units.head
        units.length = length or next(filter(None, lengths), None) or common
        units.place, units.head = units.place or units.length, units.head or units.length
        if len({units.place, units.head, units.length}) > 1:
            place, head, other = (symbol(str(n)) for n in (units.place, units.head, units.length))
            units.notes.append(
                f"Places are in {place} and heads in {head}, in the problem file too. "
                f"Transmissivity, recharge and rates are in {other}. To choose one unit for all, "
                "set [units] length."
            )
        return units

    def size(self, kind: str) -> float:
        """The size of this site's unit for that `kind` of number, in metres and seconds."""
        length, time, _ = KINDS[kind]
        if length and self.length is None:
            self.place = self.head = self.length = "meter"
            self.length_is_assumed = True
            self.warnings.append(
                "A number has a unit, but the tables state none: they were taken to be in metres. "
                'To say so, add length = "m" under [units].'
            )
        if time and self.time is None:
            self.time = "day"
            self.notes.append("Assumed days, for results and for bare numbers; see [units] time.")
        unit = {"place": self.place, "head": self.head}.get(kind, self.length)
        return _si(unit) ** length * _si(self.time) ** time

    def factor(self, text: str, kind: str) -> float:
        """The factor from the unit `text` to this site's, or a `ValueError` that says why not."""
        unit, (*powers, name) = parse_unit(text), KINDS[kind]
        if unit is None:
            raise ValueError(f"{text[:40]!r} is not a unit that is known here; it needs {name}.")
        if dimensions(unit) != tuple(powers):
            raise ValueError(f"the unit {text[:40]!r} does not fit: it needs {name}.")
        return float(f"{in_si(unit) / self.size(kind):.14g}")

    def of_column(self, table: Table, role: str, kind: str) -> float:
        """The factor from the unit in a column's title to this site's; 1 if it has none."""
        text = table.unit(role)
        if not text or (unit := parse_unit(text)) is None:
            if not re.search(r"[^\W\d]", text) or _REMARK.search(text):
                return 1.0
            raise InputError(
                f"{table.source}, column {table.title(role)!r}: the unit {text!r} is not known; it "
                f"needs {KINDS[kind][2]}. If that is no unit, take it out of the brackets."
            )
        if (
            kind == "head"
            and dimensions(unit) is None
            and not unit.dimensionless
            and self.time is None
        ):
            return (
                1.0  # Pressures, with a mobility in place of T, and nothing to reconcile them with.
            )
        unstated = self.length is None or self.length_is_assumed
        if unstated and kind == "head" and length_and_time(unit)[0] == "foot":
            raise InputError(
                f"{table.source}: {table.title(role)!r} is in feet, and nothing states the unit of "
                'the other lengths. Write one of these lines under [units]:\n    length = "ft"\n'
                '    length = "m"'
            )
        try:
            return self.factor(text, kind)
        except ValueError as error:
            raise InputError(f"{table.source}, column {table.title(role)!r}: {error}") from error

    def of_rows(self, found: TableRows, role: str, kind: str, like: str = "") -> np.ndarray:
        """The factor `[m]` from each row's unit in a column to this site's.

        A column without a unit has that of the column `like` beside it, if that is given.
        """
        table = found.table
        role = like if like and not table.unit(role) else role
        scales = table.stated[role].scales if role in table.stated else None
        each = np.ones(len(found.kept)) if scales is None else scales[found.kept]
        return self.of_column(table, role, kind) * each

    def unit(self, kind: str) -> Any | None:
        """The site's unit for that `kind` of number, as pint's; None if it is not known."""
        return parse_unit(self.symbol(kind))

    def forcing(self, places: int) -> float:
        """The factor that brings a source into a model whose places and heads keep their units.

        The source is spread over `places` dimensions: 0 for a rate, 1 for a flux, 2 for a recharge.
        """
        if len({self.place, self.head, self.length}) == 1:
            return 1.0
        return (_si(self.place) / _si(self.length)) ** places * _si(self.length) / _si(self.head)

    def symbol(self, kind: str) -> str:
        """The site's unit for that `kind` of number, such as `m²/d`; empty if it is not known."""
        return self.label(kind).strip(" ()")

    def label(self, kind: str) -> str:
        """The site's unit as the end of a label, such as ` (m²/d)`; empty if it is not known."""
        length, time, _ = KINDS[kind]
        if length < 0 or (length, time) == (0, -1):
            below = self.length if length else self.time
            return "" if below is None else f" (1/{symbol(below)})"
        unit = {"place": self.place, "head": self.head, "time": self.time}.get(kind, self.length)
        if unit is not None and not length:
            return f" ({symbol(unit)})"
        if unit is None or (time and self.time is None):
            return ""
        per = f"/{symbol(self.time)}" if time and self.time else ""
        return f" ({symbol(unit)}{' ²³'[length - 1].strip()}{per})"


def _si(name: str | None) -> float:
    return 1.0 if name is None else in_si(name)
