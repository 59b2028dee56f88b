"""Putting two tables together by the wells' names, never by their rows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from torchsmc._core.errors import InputError
from torchsmc.tables.headers import NAME, Column, matches, with_units
from torchsmc.tables.numbers import Cell, as_text, is_number
from torchsmc.tables.rows import PREVIEW, Row, Sheet
from torchsmc.tables.unit_names import dimensions, parse_unit


class Joined(NamedTuple):
    """A `sheet` with the wanted columns of another, and any `warnings`.

    Attributes:
        titles, cells: The other's remaining columns of numbers or units, and their cells by rows.
        remarks: The other's rows above its titles.
    """

    sheet: Sheet
    warnings: list[str]
    titles: list[str]
    cells: dict[int, list[Cell]]
    remarks: list[Row]


def well_key(cell: Cell) -> str:
    """A name without what typing and spreadsheets change: letter case, spaces, leading zeros."""
    text = "".join(as_text(cell).casefold().split())
    return text.lstrip("0") or text if text.isdigit() else text


def _by_name(rows: Iterable[Row], place: int, wanted: Sequence[int], where: str) -> dict[str, Row]:
    by_well: dict[str, Row] = {}
    for row in rows:
        if (key := well_key(row.at(place))) and not row.is_comment:
            earlier = by_well.setdefault(key, row)
            if any(earlier.at(column) != row.at(column) for column in wanted):
                raise InputError(
                    f"{where}, rows {earlier.number} and {row.number}: the well "
                    f"{as_text(row.at(place))!r} is listed twice, and the rows differ. Keep one."
                )
    return by_well


def _is_length(cell: Cell) -> bool:
    return (unit := parse_unit(as_text(cell))) is not None and dimensions(unit) == (1, 0)


def _unmatched(names: list[str], where: str) -> list[str]:
    names = list(dict.fromkeys(names))
    listed = ", ".join(names[:6]) + ", …" * (len(names) > 6)
    return [f"{len(names)} wells are not in {where}, and were left out: {listed}."] * bool(names)


def _titled(sheet: Sheet, name: Column) -> tuple[int, Row, list[Row]] | None:
    """The place of the names, the header and the body; None if there is no column of names."""
    for index, row in enumerate(sheet.rows[:PREVIEW]):
        if len(row.filled) > 1 and (places := matches(name, row.cells)):
            return places[0], *with_units(row, sheet.rows[index + 1 :])
    return None


def joined(
    sheet: Sheet, others: Sequence[Sheet], path: Path, columns: Sequence[Column]
) -> Joined | None:
    """`sheet` with the wanted columns that it lacks, from the one of `others` that has most.

    None if `sheet` has no column of names.
    """
    name = next((column for column in columns if column.role == "name"), NAME)
    if (titled := _titled(sheet, name)) is None:
        return None
    place, header, body = titled
    lacking = [column for column in columns if not matches(column, header.cells)]
    titled_others = ((other, _titled(other, name) or _titled(other, NAME)) for other in others)
    candidates = [(*found, other.rows) for other, found in titled_others if found]
    if not candidates:
        raise InputError(f"{path} has no column of wells' names to join by. Title it 'well'.")
    offers = [
        sorted({p for c in lacking for p in matches(c, found[1].cells)}) for found in candidates
    ]
    wanted = max(offers, key=len)
    if others[0].name and wanted and sum(len(offer) == len(wanted) for offer in offers) > 1:
        raise InputError(
            f'{path} has several sheets to join. Choose with join = {{ file = "…", sheet = "…" }}.'
        )
    key, titles, rows, all_rows = candidates[offers.index(wanted)]
    register, width = _by_name(rows, key, wanted, str(path)), len(header.cells)
    merged, missing = [Row(header.number, [*header.cells, *map(titles.at, wanted)])], []
    rest = [
        at
        for at, title in enumerate(titles.cells)
        if at not in (key, *wanted) and title not in header.cells
        if any(is_number(cell := row.at(at)) or _is_length(cell) for row in rows[:PREVIEW])
    ]
    beside = {}
    for row in body:
        if match := register.get(well_key(row.at(place))):
            if any(cell != "" for cell in row.cells[width:]):
                raise InputError(
                    f"Row {row.number} has {len(row.cells)} cells for {width} columns."
                )
            merged.append(Row(row.number, [*map(row.at, range(width)), *map(match.at, wanted)]))
            beside[row.number] = list(map(match.at, rest))
        elif len(row.filled) > 1 and not row.is_comment:
            missing.append(as_text(row.at(place)) or f"row {row.number}")
    if wanted and len(merged) == 1:
        raise InputError(f"No well's name is in {path} too, so the tables cannot be joined.")
    if not wanted:
        return Joined(sheet, [], [], {}, [])
    others_titles = [str(titles.at(at)) for at in rest]
    remarks = [row for row in all_rows[:PREVIEW] if row.number < titles.number]
    return Joined(
        replace(sheet, rows=merged), _unmatched(missing, str(path)), others_titles, beside, remarks
    )


def side_by_side(
    path: Path, header: Row, body: list[Row], places: dict[str, int]
) -> tuple[list[Row], list[str]]:
    """Match the rows of tables that lie side by side, each with its own column of names.

    Returns the rows and any warnings.

    The name's place is changed to that of the table which has the values.
    """
    names = [place for place, title in enumerate(header.cells) if matches(NAME, [title])]
    # Two columns of names that share none are two ways to name one table's wells.
    keys = [{well_key(row.at(place)) for row in body} - {""} for place in names]
    names = [
        p for p, wells in zip(names, keys, strict=True) if sum(bool(wells & k) for k in keys) > 1
    ]
    if len(names) < 2:
        return body, []
    gaps = [place for place, title in enumerate(header.cells) if title == ""]
    cuts = [next((gap for gap in gaps if low < gap < high), high) for low, high in pairwise(names)]
    blocks = [range(*ends) for ends in pairwise([0, *cuts, len(header.cells)])]
    lead = next(
        i for i, block in enumerate(blocks) if places.get("value", places.get("x", 0)) in block
    )
    places["name"], width, missing = names[lead], len(header.cells), []
    rows = [
        Row(row.number, list(map(row.at, range(width))))
        for row in body
        if row.at(names[lead]) != ""
    ]
    for name, block in zip(names, blocks, strict=True):
        wanted = [place for place in places.values() if place in block]
        if name == names[lead] or not wanted:
            continue
        register = _by_name(body, name, wanted, str(path))
        missing += [
            as_text(r.at(names[lead])) for r in rows if well_key(r.at(names[lead])) not in register
        ]
        rows = [row for row in rows if well_key(row.at(names[lead])) in register]
        for row in rows:
            row.cells[block.start : block.stop] = map(
                register[well_key(row.at(names[lead]))].at, block
            )
    return rows, _unmatched(missing, f"both tables of {path}")
