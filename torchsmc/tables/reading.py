"""Reading columns of numbers from a table, however it was saved."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.tables.doubts import ColumnName
from torchsmc.tables.headers import DEGREES, Column, matches, split_unit, stem_of
from torchsmc.tables.joining import joined, well_key
from torchsmc.tables.layout import LayoutError, Table, lay_out
from torchsmc.tables.limits import mentions_a_limit
from torchsmc.tables.meanings import Meaning, meaning_of
from torchsmc.tables.numbers import (
    PLAIN,
    Cell,
    as_text,
    decimal_marks,
    is_missing,
    is_number,
    is_remark,
    to_angle,
    to_number,
)
from torchsmc.tables.rows import Row, Sheet
from torchsmc.tables.sheets import sheets

_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}", re.ASCII)


@dataclass(frozen=True)
class TableSource:
    """Where a table is.

    Attributes:
        sheet: Its name, or its number from 1; None for the one whose titles fit.
        join: Another table, with more columns for the same wells.
        avoid: Sheets that have a column of these meanings are taken only if there is no other.
        ignore: Columns that say nothing of the readings.
        only: Pairs of a column and a value. Only the rows that have all those values are read.
    """

    path: Path
    sheet: str | int | None = None
    join: "TableSource | None" = None
    avoid: tuple[Meaning, ...] = ()
    ignore: tuple[ColumnName, ...] = ()
    only: tuple[tuple[str, Cell], ...] = ()

    def sheets(self) -> Iterator[Sheet]:
        """The sheets of the file that may hold the table."""
        if self.sheet is None:
            return sheets(self.path)
        every = list(sheets(self.path))
        if not every or not every[0].name:
            raise InputError(
                f"{self.path} is not a workbook, so it has no sheets. Leave sheet out."
            )
        names = [sheet.name.strip().casefold() for sheet in every]
        wanted = str(self.sheet).strip().casefold()
        if wanted in names:
            return iter([every[names.index(wanted)]])
        if isinstance(self.sheet, int) and self.sheet <= len(every):
            return iter([every[self.sheet - 1]])
        choices = suggestion(str(self.sheet), (sheet.name for sheet in every))
        raise InputError(f"{self.path} has no sheet {self.sheet!r}. {choices}")


def read_table(source: TableSource, *choices: Sequence[Column]) -> Table:
    """Read the first of `choices` whose titles are there; failing that, the first by a guess."""
    path, failures, candidates = source.path, [], []
    others = list(source.join.sheets()) if source.join else []
    for sheet in source.sheets():
        for rank, columns in enumerate(choices):
            try:
                table = _laid_out(source, sheet, others, columns)
            except LayoutError as failure:
                failures.append((sheet.name, failure))
                continue
            avoided = any(meaning_of(title) in source.avoid for title in table.header)
            candidates.append(((table.guessed, sheet.hidden, avoided, rank), table, sheet, columns))
            if not table.guessed:
                break
        if candidates and not sheet.name:
            break
    if not candidates:
        searched = list(dict.fromkeys(name for name, _ in failures if name))
        where = f" No sheet has all the columns: {', '.join(searched)}." * (len(searched) > 1)
        if not failures:
            raise InputError(f"{path} has no table.")
        first = next((failure for _, failure in failures if failure.role and where), failures[0][1])
        # Of the sets of columns that were sought there, the user meant the one that lacks least.
        alike = [failure for _, failure in failures if failure.titles == first.titles]
        first = min(alike, key=lambda failure: failure.lacking) if first.role else first
        raise LayoutError(f"{first}{where}", first.role, first.titles)
    score, table, sheet, columns = min(candidates, key=lambda each: each[0])
    if len(tied := [other.name for its_score, _, other, _ in candidates if its_score == score]) > 1:
        raise InputError(
            f"{path}: the sheets {' and '.join(map(repr, tied))} each have these columns. Choose "
            f'one in the problem file, with sheet = "{tied[0]}".'
        )
    table.sheet = sheet.name
    for name, value in source.only:
        _keep_only(table, name, value)
    if sheet.code_page:
        table.notes.append(f"{path} is not UTF-8, and was read as {sheet.code_page}.")
    _parse(
        table,
        [c.role for c in columns if not c.text and c.role in table.places],
        columns,
        sheet.delimiter,
    )
    return table


def _keep_only(table: Table, name: str, value: Cell) -> None:
    """Keep the rows that have `value` in the column `name`, and count the others."""
    place = table.place_of(name)
    if place is None and name.isdecimal() and int(name) > 0:
        place = table.place_of(int(name))
    if place is None:
        raise InputError(
            f"{table.source} has no column {name!r}, which only names. "
            f"{suggestion(name, table.header[:40])}"
        )
    kept = [row for row in table.rows if well_key(row.at(place)) == well_key(value)]
    if not kept:
        choices = list(dict.fromkeys(as_text(row.at(place)) for row in table.rows))[:40]
        raise InputError(
            f"{table.source}: no row has {as_text(value)!r} in the column {name!r}. "
            f"{suggestion(as_text(value), choices)}"
        )
    table.notes.append(
        f"{table.source}: kept the {len(kept):,} rows with {as_text(value)!r} in {name!r}, and "
        f"left out {len(table.rows) - len(kept):,}."
    )
    table.rows = kept


def _laid_out(
    source: TableSource, sheet: Sheet, others: list[Sheet], columns: Sequence[Column]
) -> Table:
    if source.join is None:
        return lay_out(source.path, sheet, columns, source.ignore)
    value = next((column for column in columns if column.role == "value"), None)
    # Of a workbook's sheets, the one with the readings leads, for its wells may be repeated.
    if value and sheet.name and not any(matches(value, row.cells) for row in sheet.rows[:50]):
        raise LayoutError(f"{source.path} has no column {value.given or value.role!r}.")
    rest = [o for o in others if source.join.path != source.path or o.name != sheet.name]
    if (both := joined(sheet, rest, source.join.path, columns)) is None:
        raise LayoutError(f"{source.path} has no column of wells' names to join by.")
    table = lay_out(source.path, both.sheet, columns, source.ignore)
    table.warnings += both.warnings
    table.remarks += [row for row in sheet.rows if row.number < both.sheet.rows[0].number]
    table.remarks += both.remarks
    if both.titles and table.places.keys() & {"value", "depth"}:
        # The other table's columns may say as much of the readings as their own table's do.
        table.header += both.titles
        table.rows = [Row(row.number, row.cells + both.cells[row.number]) for row in table.rows]
        table.ignored |= {at for name in source.ignore if (at := table.place_of(name)) is not None}
    return table


def _parse(table: Table, roles: list[str], columns: Sequence[Column], delimiter: str) -> None:
    cells = {role: _bare_cells(table, role) for role in roles}
    for role in {"x", "y"} & {*roles}:
        cells[role] = _in_degrees(table, role, cells[role])
    texts = [cell for role in roles for cell in cells[role] if isinstance(cell, str)]
    if all(map(PLAIN.fullmatch, texts)) and not any(map(_dwarfed, cells.values())):
        table.numbers = {role: np.array(cells[role], float) for role in roles}
        return
    marks = {role: decimal_marks(cells[role]) for role in roles}
    anywhere, optional = set().union(*marks.values()), {c.role for c in columns if c.optional}
    for mark, other in (".,", ",."):
        if any(text.count(mark) > 1 and is_number(text) for text in texts):  # It groups thousands.
            marks = {role: shown or {other} for role, shown in marks.items()}
    for role in roles:
        decimal = _decimal_mark(table, role, cells[role], marks[role], anywhere, delimiter)
        values = []
        for row, cell in zip(table.rows, cells[role], strict=True):
            value = math.nan if is_missing(cell) else to_number(cell, decimal)
            if value is None and (role in optional or _stands_for_a_reading(role, cell)):
                value = math.nan
            if value is None or math.isinf(value):
                raise InputError(
                    f"{table.where(row, role)}: {str(cell)[:60]!r} is not a number. Correct it, or "
                    "leave the cell blank to skip the row."
                )
            values.append(value)
        table.numbers[role] = np.array(values)


def _dwarfed(cells: list[Cell]) -> bool:
    """Whether the only points in a column may group thousands, as in 1.300 beside 400 and 800."""
    pointed, whole = [], []
    for text in (cell.lstrip("+-") for cell in cells if isinstance(cell, str)):
        if _THOUSANDS.fullmatch(text):
            pointed.append(float(text))
        elif text.isascii() and text.isdecimal():
            whole += [float(text)] * bool(float(text))
        elif not is_missing(text):
            return False
    return bool(pointed and whole) and min(whole) > 20 * max(pointed)


def _stands_for_a_reading(role: str, cell: Cell) -> bool:
    """Whether a cell is a remark in place of a reading, such as `NM`, and so counts as blank.

    A number with a unit of its own is no remark: it is a reading that cannot be trusted.
    """
    unit = split_unit(str(cell))[1]
    return (
        role not in ("x", "y")
        and (is_remark(cell) or mentions_a_limit(cell))
        and not (unit and is_number(split_unit(str(cell))[0]))
    )


def _in_degrees(table: Table, role: str, cells: list[Cell]) -> list[Cell]:
    """Cells with minutes and seconds, or a point of the compass, as decimal degrees."""
    titled = stem_of(table.title(role)) in DEGREES
    converted = list(cells)
    for index, cell in enumerate(cells):
        if not isinstance(cell, str) or PLAIN.fullmatch(cell):
            continue
        marked = "°" in cell or "º" in cell
        if (marked or (titled and not is_number(cell))) and (angle := to_angle(cell)) is not None:
            converted[index] = angle
            table.angles.add(role)
    return converted


def _bare_cells(table: Table, role: str) -> list[Cell]:
    """A column's cells without trailing comments, and without a unit that they all share."""
    cells = [table.cell(row, role) for row in table.rows]
    if all(not isinstance(cell, str) or PLAIN.fullmatch(cell) for cell in cells):
        return cells
    cells = [cell.split(" #")[0] if isinstance(cell, str) else cell for cell in cells]
    if role == "noise":
        cells = [re.sub(r"^(±|\+/?-) ?", "", c) if isinstance(c, str) else c for c in cells]
        if all(str(cell).endswith("%") or is_missing(cell) for cell in cells):
            table.header[table.places[role]] += " (%)"
            return [str(cell).rstrip("% ") for cell in cells]
    units = {split_unit(str(cell))[1] for cell in cells if any(map(str.isdigit, str(cell)))}
    if len(units) == 1 and min(units).isalpha() and table.unit(role) in ("", *units):
        if not table.unit(role):
            table.header[table.places[role]] += f" ({min(units)})"
        return [cell if is_missing(cell) else split_unit(str(cell))[0] for cell in cells]
    return cells


def _decimal_mark(
    table: Table, role: str, cells: list[Cell], shown: set[str], anywhere: set[str], delimiter: str
) -> str:
    """The column's decimal mark: by its own cells, else by the other columns'."""
    doubtful = [
        (row, cell)
        for row, cell in zip(table.rows, cells, strict=True)
        if isinstance(cell, str) and ("," in cell or "." in cell) and is_number(cell)
        if None not in (to_number(cell, "."), to_number(cell, ","))
    ]
    if len(shown) == 1:
        return min(shown)
    if len(shown) == 2:
        row, cell = next(
            p for p in zip(table.rows, cells, strict=True) if decimal_marks(p[1:]) == {","}
        )
        raise InputError(
            f"{table.where(row, role)}: {cell!r} has a decimal comma, but other rows have a "
            "decimal point. Use one of them throughout."
        )
    if not doubtful:
        return "."
    row, cell = doubtful[0]
    written = {mark for _, text in doubtful for mark in ".," if mark in text}
    plain = written == {"."} and not anywhere and not _dwarfed(cells)
    if len(written) == 1 and (written == anywhere or plain):
        return min(written)
    if written == {","} and delimiter == "," and "," not in anywhere and anywhere:
        return "."
    if written == {","} and delimiter == ";" and not anywhere:
        table.warnings.append(f"{table.where(row, role)}: {cell!r} was read with a decimal comma.")
        return ","
    raise InputError(
        f"{table.where(row, role)}: {cell!r} may be {to_number(cell, '.'):g} or "
        f"{to_number(cell, ','):g}. Save it with decimal points and no thousands separators."
    )
