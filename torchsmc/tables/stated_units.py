"""A column's unit, where the table says it elsewhere than at the end of that column's title.

What is unmistakable is used: the problem file's key `unit`, a column of units, the title's words.
Any other unit that the table mentions is a hint, which stops the run if it is not the one assumed.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.tables.doubts import ColumnName, Doubt, assignment
from torchsmc.tables.headers import USGS_UNITS
from torchsmc.tables.layout import StatedUnit, Table
from torchsmc.tables.numbers import as_text
from torchsmc.tables.unit_names import (
    POWER_OF_TEN,
    dimensions,
    in_si,
    in_words,
    is_pressure,
    length_and_time,
    parse_unit,
    plain_text,
    power_in,
)
from torchsmc.tables.units import KINDS, Units
from torchsmc.tables.unused import ColumnCells, measured, spare_columns
from torchsmc.tables.usable import TableRows

_LENGTH = (1, 0)
#: A column of units has at most so many different cells.
_MAX_UNITS = 12
#: Units are sought in so many different lines of a table's notes, or cells of a column.
_MAX_TEXTS = 200
#: A unit is written in at most so many words, as "million gallons per day" nearly is.
_MAX_WORDS = 5
#: In running text, only these are taken for lengths: "in", "foot", "point" and "chain" are words.
_LENGTH_IN_TEXT = re.compile(
    r"(?<![^\W_]|['’./^])(?<!\d )(?<!\d-)"
    r"([cm]?m|ft|FT|(?i:feet|(?:centi|milli)?met(?:er|re)s|inches))"
    r"(?i:a?m?sl|a[ho]d|bg[ls]|btoc)?(?![^\W_]|[/^²³]| per )"
)
#: A note that gives the unit of the times, as "elapsed time in hours" and "time (min)" do.
_TIMES_IN = re.compile(r"(?i)\btimes?\b[^.,;]{0,30}?(?:\bin |[(\[])([a-z]+)\b(?!\W*\d)")
#: Short words about a slash, as in `l/seg`, are a unit, whether or not it is a known one.
_QUOTIENT = re.compile(r"(?<![^\W_])[^\W\d_]{1,3}\^?[23]?/[^\W\d_]{1,5}\b")
#: Initials, grades and the word "in" look like units.
_MISTAKABLE = re.compile(r"[A-Z]{1,2}|in|a|y")


def _unit(cell: str) -> Any | None:
    return parse_unit(USGS_UNITS.get(cell, cell).strip("()[] ")) if cell else None


def _same(one: Any, other: Any) -> bool:
    return bool(np.isclose(in_si(one), in_si(other), 1e-4, 0))


def _mentioned(text: str, powers: tuple[int, int], amounts: bool = True) -> Iterator[str]:
    """The units of those `powers` of length and time in running `text`, but for amounts' own.

    In a text without `amounts`, such as a title, "1000 m3/d" is a unit.
    """
    if powers == _LENGTH:
        yield from _LENGTH_IN_TEXT.findall(text[:500])
        return
    words = re.findall(
        r"(?:[^\s,;:=()\[\]\"_]|(?<=\d),(?=000))+", re.sub(r" ?/ ?", "/", plain_text(text[:500]))
    )
    start = 0
    while start < len(words):
        ends = range(min(start + _MAX_WORDS, len(words)), start, -1)
        phrases = ((end, " ".join(words[start:end]).rstrip(".")) for end in ends)
        fitting = (p for p in phrases if (u := parse_unit(p[1])) and dimensions(u) == powers)
        end, phrase = next(fitting, (start + 1, ""))
        before = words[max(start - 1, 0) : start + amounts]
        if phrase and not any(re.fullmatch(r"[+-]?[\d.,]+", word) for word in before):
            yield phrase
        start = end


def read_unit(
    found: TableRows, role: str, kind: str, given: ColumnName | None = None, titled: bool = True
) -> None:
    """Find the unit of the column `role` in the rows `found`, and record it in `table.stated`.

    Args:
        kind: What the column holds, as in `KINDS`.
        given: The problem file's key `unit`: a unit, or a column of them.
        titled: Whether the title may hold a unit. An observation's name, as `well_m`, has none.
    """
    table, powers = found.table, KINDS[kind][:2]
    table.stated.pop(role, None)
    if isinstance(given, str) and parse_unit(given) is not None:
        table.stated[role] = StatedUnit(given, "the problem file")
        return
    if given is not None:
        if (place := table.place_of(given)) is None:
            raise InputError(f"{table.source}: unit is {given!r}, which is no unit and no column.")
        _use(found, role, ColumnCells(table, place, found.kept))
        return
    said = {*_mentioned(table.title(role), powers, amounts=False)}
    in_thousands = any((scale := POWER_OF_TEN.match(text)) and scale["word"] for text in said)
    if not titled or ((in_thousands or _unit(table.unit(role)) is None) and len(said) == 1):
        table.stated[role] = StatedUnit(min(said) if titled else "", "its title")
    known = _unit(table.unit(role)) is not None
    if titled and all(powers):
        _check_title(table, role)
    own, doubtful = _columns_of_units(found, role, powers)
    if known:
        doubtful = own
    elif len({tuple(map(_unit, column.texts)) for column in own}) == 1:
        _use(found, role, own[0])
        return
    hints = [
        (USGS_UNITS.get(text, text), _about(table, role, each), each.name)
        for each in {column.place: column for column in (*own, *doubtful)}.values()
        for text in each.distinct
        if (unit := _unit(text)) is not None and (dimensions(unit) == powers or each in own)
    ]
    stated = table.stated.get(role, StatedUnit(table.unit(role), "its title"))
    table.stated[role] = stated._replace(
        hints=(*hints, *(_hints(found, role, powers) if not known else ()))
    )


def _check_title(table: Table, role: str) -> None:
    """Stop if the title of a column of rates, K or T says more of its unit than was read.

    A power of ten beside the name may have been applied to the numbers, or may still have to be.
    """
    title, text = plain_text(table.title(role)), table.unit(role)
    unit = _unit(text)
    scale = POWER_OF_TEN.search(title.replace("_", " "))
    if scale and not (unit is not None and POWER_OF_TEN.match(plain_text(text))):
        power, own = power_in(scale), text if unit is not None else "…"
        lines = [assignment("unit", f"1e{each} {own}") for each in (power, -power)]
        said = f"{title!r} has a factor, by which its numbers may be multiplied or divided."
        table.doubts.append(Doubt(said, lines[0], None, lines[1]))
    elif unit is None and not text and (quotient := _QUOTIENT.search(title)):
        raise InputError(
            f"{table.source}, column {title!r}: the unit {quotient[0]!r} is not known, or does not "
            'fit. Give it in the table\'s section, as unit = "…".'
        )


def read_unit_of_times(found: TableRows) -> None:
    """Use any column or note that gives the unit of a numeric column of times."""
    table = found.table
    if "time" in table.numbers and not table.unit("time"):
        read_unit(found, "time", "time")
        if (scales := (stated := table.stated["time"]).scales) is not None:
            table.numbers["time"] = table.numbers["time"] * scales
        elif len(noted := {text for text, _, column in stated.hints if column is None}) == 1:
            table.stated["time"] = StatedUnit(noted.pop(), "a note in the table")


def _about(table: Table, role: str, column: ColumnCells) -> str:
    return f"{column.quoted()} was not used, and could be the unit of {table.title(role)!r}."


def _columns_of_units(
    found: TableRows, role: str, powers: tuple[int, int]
) -> tuple[list[ColumnCells], list[ColumnCells]]:
    """The columns of units that are surely those of `role`, and those that may be."""
    table, own, doubtful = found.table, [], []
    taken = [place for name, place in table.places.items() if name.startswith("unit")]
    spare = spare_columns(table, found.kept)
    rivals = [column for column in measured(spare) if not column.unit and column.distinct[1:]]
    for column in (*spare, *(ColumnCells(table, place, found.kept) for place in taken)):
        if len(column.distinct) > _MAX_UNITS:
            continue
        if column.numbers is not None and not USGS_UNITS.keys() & column.distinct:
            continue
        units = {text: unit for text in column.distinct if (unit := _unit(text)) is not None}
        fitting = [text for text, unit in units.items() if dimensions(unit) == powers]
        # A unit of another kind is this column's, and a mistake, if it can be no other column's.
        foreign = any(all(dimensions(u) or (0,)) or is_pressure(u) for u in units.values())
        if not fitting and not (foreign and not measured(spare) and role != "time"):
            continue
        about = column.is_about(role, rivals if powers == _LENGTH or role == "time" else [])
        mostly = 2 * sum(text in units for text in column.texts) > len(column.texts)
        clear = mostly and not all(map(_MISTAKABLE.fullmatch, fitting or units))
        if about and clear:
            own.append(column)
        elif about is not False and fitting:
            doubtful.append(column)
    return own, doubtful


def _use(found: TableRows, role: str, column: ColumnCells) -> None:
    """Take each row's unit from `column`."""
    table = found.table
    if column.place not in table.places.values():
        table.places[table.free_role("unit")] = column.place
    label = next(name for name, place in table.places.items() if place == column.place)
    # A dry well may have no unit beside it, for it has no number.
    texts = np.array(column.texts)
    usual = max(column.distinct[:_MAX_UNITS] or [""], key=column.texts.count)
    blank = (texts == "") & np.isnan(found.column(role))
    units = [_unit(text) for text in np.where(blank, usual, texts).tolist()]
    found.refuse(np.array([unit is None for unit in units]), label, "is not a known unit.")
    lead = _unit(usual)
    assert lead is not None
    advice = assignment("only", {str(column.name): usual})
    found.refuse(
        np.array([unit is None or unit.dimensionality != lead.dimensionality for unit in units]),
        label,
        f"is not the same kind of unit as {usual}. To read only the rows in that, write {advice}.",
    )
    scales = np.ones(len(table.rows))
    sizes = {unit: in_si(unit) / in_si(lead) for unit in set(units)}
    scales[found.kept] = [sizes[unit] for unit in units]
    origin = f"the column {column.name!r}"
    table.stated[role] = StatedUnit(USGS_UNITS.get(usual, usual).strip("()[] "), origin, scales)


def _hints(
    found: TableRows, role: str, powers: tuple[int, int]
) -> Iterator[tuple[str, str, ColumnName | None]]:
    """The units that the table mentions in its notes, its other titles and its remarks."""
    table, start = found.table, f"{found.table.title(role)!r} has no unit, and"
    rows = table.remarks[:_MAX_TEXTS] + table.remarks[-_MAX_TEXTS:]
    notes = {f"row {row.number}": " ".join(map(as_text, row.filled)) for row in rows}
    notes |= {"the file's name": table.path.stem, "the sheet's name": table.sheet}
    if powers == (0, 1):  # Every table's notes speak of days and hours.
        for where, text in notes.items():
            for word in _TIMES_IN.findall(text[:500]):
                if (unit := parse_unit(word)) is not None and dimensions(unit) == powers:
                    yield word, f"{start} {where} says {word!r}.", None
        return
    for where, text in notes.items():
        for unit in _mentioned(text, powers):
            yield unit, f"{start} {where} says {unit!r}.", None
    for place, title in enumerate(table.header):
        for unit in (
            _mentioned(title, powers) if place not in {*table.ignored, table.places[role]} else ()
        ):
            # Diameters and errors have small units of their own.
            if powers != _LENGTH or in_si(parse_unit(unit)) > 0.1:
                yield unit, f"{start} the column {title!r} beside it is in {unit}.", None
    for column in (each for each in spare_columns(table, found.kept) if each.numbers is None):
        for text in column.distinct[:_MAX_TEXTS]:
            for unit in _mentioned(text, powers):
                usual = 2 * column.texts.count(text) > len(column.texts)
                if usual or powers != _LENGTH or re.search(rf"(^|\bin |[(\[]){unit}\b", text):
                    yield unit, f"{start} the column {column.name!r} says {text[:80]!r}.", None


def settle_unit(table: Table, role: str, kind: str, units: Units) -> list[Doubt]:
    """Say in words which unit the column `role` was read in. Return the doubts about that."""
    stated, usual = table.stated.get(role, StatedUnit("", "")), units.unit(kind)
    own, title = _unit(table.unit(role)), table.title(role)
    if own is not None:
        mixed = stated.scales is not None and (stated.scales != 1).any()
        into = usual is not None and dimensions(own) and (mixed or not _same(own, usual))
        note = (
            f"{table.source}: {title!r} is in {in_words(own)}{' or other units' * bool(mixed)}, as "
            f"{stated.origin or 'its title'} says"
            + (f"; converted to {in_words(usual)}." if into else ".")
        )
    elif usual is not None:
        note = f"Assumed that {title!r} in {table.source} is in {in_words(usual)}."
    else:
        note = f"{table.source}: {title!r} has no unit, and nothing is converted."
    table.notes += [note] * (note not in table.notes)
    doubts, assumed = [], usual if own is None else own
    for text, sentence, column in stated.hints:
        if (unit := _unit(text)) is None or (assumed is not None and _same(unit, assumed)):
            continue
        # Without any stated unit nothing is converted, which is right for such as ft and m³/s.
        if assumed is None and (dimensions(unit) == _LENGTH or all(length_and_time(unit))):
            continue
        sentence += f" It would be read in {in_words(assumed)}." if assumed else ""
        otherwise = assignment("unit", in_words(assumed) if assumed else "m3/d")
        line = assignment("unit", text if column is None else column)
        doubts.append(Doubt(sentence, line, column, otherwise * (column is None)))
    return doubts
