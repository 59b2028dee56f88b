"""A table's censored readings: those of which only a limit is known.

`read_limits` finds them, in the readings' own cells or in a column of qualifiers. A word such as
"dry" becomes a limit once it is known what was measured, in `bound_levels` or `bound_flows`.
"""

import re

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.tables.doubts import ColumnName, Doubt, assignment
from torchsmc.tables.layout import Limits, Table, listed
from torchsmc.tables.limits import Limit, WaterState, limit_in
from torchsmc.tables.meanings import words_of
from torchsmc.tables.numbers import as_text, decimal_marks, is_number, to_number
from torchsmc.tables.unit_names import dimensions, in_si, parse_unit
from torchsmc.tables.unused import ColumnCells, measured, spare_columns
from torchsmc.tables.usable import TableRows, like_markers, warn_of_limits

_YES = ("yes", "y", "true", "t", "1", "x")
_NO = ("no", "n", "false", "f", "0")
#: The USGS's codes of a well's status that make its reading a limit.
_USGS_STATES = {"d": "dry", "f": "flowing"}


def read_limits(
    table: Table, role: str, qualifier: ColumnName | None, of_flows: bool, remarks: bool = True
) -> None:
    """Record the limits of the column `role`, and put their numbers among its own.

    Args:
        qualifier: The column of remarks that the problem file names, if any.
        of_flows: Whether the readings are known to be flows.
        remarks: Whether other columns may qualify the readings.
    """
    numbers = table.numbers[role]
    cells = (table.cell(table.rows[index], role) for index in np.flatnonzero(np.isnan(numbers)))
    pairs = zip(np.flatnonzero(np.isnan(numbers)).tolist(), cells, strict=True)
    said = {index: as_text(cell) for index, cell in pairs if limit_in(cell)}
    for column in _qualifiers(table, role, qualifier, of_flows) if remarks else ():
        if column.place not in table.places.values():
            table.places[table.free_role("qualifier")] = column.place
        said = {index: text for index, text in enumerate(column.texts) if limit_in(text)} | said
    if not said:
        return
    limits = Limits(np.zeros(len(numbers), int), np.full(len(numbers), None), said)
    marks = decimal_marks(table.cell(row, role) for row in table.rows)
    for index, text in list(said.items()):
        limit = limit_in(text)
        assert limit is not None
        stated = _number(limit, marks, table.unit(role))
        # A marker, or a zero beside the word "dry", only fills the cell.
        filler = like_markers(numbers[index]) or (
            limit.state == WaterState.DRY and not numbers[index]
        )
        if (
            limit.number
            and np.isfinite(numbers[index])
            and numbers[index] not in (0, stated)
            and not filler
        ):
            del said[index]  # The remark is about something else.
            continue
        numbers[index] = stated if limit.number or filler else numbers[index]
        limits.sides[index], limits.states[index] = limit.side, limit.state
    table.limits[role] = limits


def _number(limit: Limit, marks: set[str], unit: str) -> float:
    """The limit in its column's `unit`; NaN if it has no number, or an ambiguous one."""
    marks = decimal_marks([limit.number]) or marks or ({"."} - {"." * ("," in limit.number)})
    number = to_number(limit.number, min(marks)) if len(marks) == 1 else None
    if number is None or (own := parse_unit(limit.unit)) is None:
        return np.nan if number is None else number
    usual = parse_unit(unit)
    fits = usual is not None and dimensions(usual) == dimensions(own)
    return number * in_si(own) / in_si(usual) if fits else np.nan


def _in_words(column: ColumnCells) -> ColumnCells:
    """The `column` with words for its codes: a "yes" under the title "dry" is "dry"."""
    state = re.sub(r"^(is|was) | flag$", "", words_of(column.title))
    codes = _USGS_STATES if column.title == "lev_status_cd" else {}
    if limit_in(state) and {text.casefold() for text in column.distinct} <= {*_YES, *_NO}:
        codes = dict.fromkeys(_YES, state)
    if codes:
        column.texts = [
            codes.get(text.casefold(), "" if text.casefold() in _NO or len(text) == 1 else text)
            for text in column.texts
        ]
        column.distinct = [text for text in dict.fromkeys(column.texts) if text]
    return column


def _qualifiers(
    table: Table, role: str, given: ColumnName | None, of_flows: bool
) -> list[ColumnCells]:
    """The columns that unmistakably qualify the readings. One that may becomes a doubt."""
    if given is not None:
        if (place := table.place_of(given)) is None:
            raise InputError(f"{table.source} has no column {given!r}, which qualifier names.")
        return [_in_words(ColumnCells(table, place))]
    spare, found = spare_columns(table), []
    read = np.isfinite(table.numbers[role]) & ~like_markers(table.numbers[role])
    read &= table.numbers[role] != 0
    harmless = {WaterState.ARTESIAN, *[WaterState.FLOWING] * of_flows}
    for column in map(_in_words, spare):
        limits = {text: limit for text in column.distinct if (limit := limit_in(text))}
        if not limits or any(map(is_number, column.distinct)):  # It holds readings of its own.
            continue
        about = column.is_about(role, measured(spare))
        marked = np.array([text in limits for text in column.texts])
        of_readings = [limits[column.texts[index]] for index in np.flatnonzero(marked & read)]
        states = {limit.state for limit in of_readings}
        others = [text.casefold() for text in column.texts if text and text not in limits]
        # Such a word beside every reading, or "dry" beside a flow or in turn with "wet", names a
        # kind of well, a season or the weather.
        if of_readings and None not in states and marked.all() and len(states) == 1:
            continue
        if WaterState.DRY in states and (
            of_flows or any(text.startswith("wet") for text in others)
        ):
            continue
        signs = any(limit.side for limit in limits.values())
        if signs and about is False:
            continue
        # Remarks are few; where every row has a word, "dry" may be the weather and "LT" a person.
        worded = any(text.isalpha() or not limit.side for text, limit in limits.items())
        unclear = worded and "" not in column.texts and bool(states - harmless)
        bare_signs = any(not limit.number for limit in of_readings if limit.side)
        if of_readings and states <= harmless and read[marked].all():
            continue
        if unclear or (bare_signs and about is None):
            text = (
                f"{column.quoted()} was not used, and could say that some of "
                f"{table.title(role)!r} are only limits."
            )
            table.doubts.append(Doubt(text, assignment("qualifier", column.name), column.name))
        else:
            found.append(column)
    return found


def in_state(found: TableRows, role: str, *states: WaterState) -> np.ndarray:
    """Whether each of the rows `found` is in one of the `states`, `[m]`."""
    if (limits := found.table.limits.get(role)) is None:
        return np.zeros(len(found.kept), bool)
    return np.array([state in states for state in limits.states[found.kept]], bool)


def bound_levels(
    found: TableRows,
    role: str,
    levels: np.ndarray,
    upward: int = 1,
    bottom: np.ndarray | float = np.nan,
    top: np.ndarray | float = np.nan,
) -> tuple[np.ndarray, np.ndarray]:
    """The water `levels` `[m]` with each word's limit, or NaN if none is known; and their sides.

    A dry well's water is below its number, or else below its `bottom`. A flowing well's is above
    its number, or else above its `top`; a number beyond that is a measured pressure.

    Args:
        upward: +1 if the column `role` counts upward, as the `levels` do; −1 if it counts downward.
    """
    dry, flowing = (in_state(found, role, state) for state in (WaterState.DRY, WaterState.FLOWING))
    sides, blank = upward * found.sides(role), np.isnan(levels)
    flowing |= blank & in_state(found, role, WaterState.ARTESIAN)
    sides[dry | in_state(found, role, WaterState.LOW)] = -1
    sides[(flowing & ~(levels > top)) | in_state(found, role, WaterState.HIGH)] = 1
    return np.where(blank & dry, bottom, np.where(blank & flowing, top, levels)), sides


def bound_flows(found: TableRows, role: str, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `flows` `[m]` with each word's limit, or NaN if none is known; and their sides.

    A dry gauge has a flow of nothing. Among flows that are all negative, a positive limit is one of
    their size.
    """
    flows = np.where(in_state(found, role, WaterState.DRY) & np.isnan(flows), 0.0, flows)
    of_size = in_state(found, role, WaterState.HIGH).astype(int) - in_state(
        found, role, WaterState.LOW
    )
    sides = found.sides(role) + np.where(flows < 0, -of_size, of_size)
    if (flows[sides == 0] < 0).any() and not (flows[sides == 0] > 0).any():
        turned = np.where((sides != 0) & (flows > 0), -1, 1)
        return turned * flows, turned * sides
    return flows, sides


def account(found: TableRows, role: str, values: np.ndarray, sides: np.ndarray) -> None:
    """Count the censored readings, and warn of those whose `values` are NaN for want of a limit."""
    table = found.table
    if (limits := table.limits.get(role)) is None:
        return
    warn_of_limits(table, {index: limits.said[index] for index in found.kept[np.isnan(values)]})
    dry = in_state(found, role, WaterState.DRY) & (sides == 0)
    for chosen, what in ((sides != 0, "limits"), (dry, "a flow of nothing")):
        if len(rows := found.kept[chosen & np.isfinite(values)]):
            said = list(dict.fromkeys(repr(limits.said[index][:30]) for index in rows))[:6]
            table.notes.append(
                f"{table.source}: took {listed([table.rows[index] for index in rows])} of "
                f"{table.title(role)!r}, marked {', '.join(said)}, as {what}."
            )
