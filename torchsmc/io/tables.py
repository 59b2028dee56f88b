"""Reading columns of numbers from a table, however it was saved."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsmc.errors import InputError
from torchsmc.io.headers import Column, split_unit
from torchsmc.io.layout import LayoutError, Table, lay_out
from torchsmc.io.numbers import Cell, decimal_marks, is_missing, is_number, to_number
from torchsmc.io.sheets import Sheet, sheets


def read_table(path: Path, columns: Sequence[Column]) -> Table:
    """Read `columns`. The optional ones are text; the others are numbers."""
    failures: list[LayoutError] = []
    found: list[tuple[Table, Sheet]] = []
    for sheet in sheets(
        path, [column.given for column in columns if isinstance(column.given, str)]
    ):
        try:
            found.append((lay_out(path, sheet, columns), sheet))
        except LayoutError as failure:
            failures.append(failure)
        if found and not sheet.name:
            break
    if not found:
        raise InputError(str(failures[0]) if failures else f"{path} has no table.")
    # A sheet whose titles fit is better than one whose columns had to be guessed.
    table, sheet = min(found, key=lambda pair: any("no header" in note for note in pair[0].notes))
    if len(found) > 1:
        table.warnings.append(
            f"{path} has {len(found)} sheets with these columns; only {sheet.name!r} was read."
        )
    if sheet.code_page:
        table.notes.append(f"{path} is not UTF-8, and was read as {sheet.code_page}.")
    _parse(table, [column.role for column in columns if not column.optional], sheet.delimiter)
    return table


def _parse(table: Table, roles: list[str], delimiter: str) -> None:
    cells = {role: _bare_cells(table, role) for role in roles}
    marks = {role: decimal_marks(cells[role]) for role in roles}
    anywhere = set().union(*marks.values())
    texts = [cell for role in roles for cell in cells[role] if isinstance(cell, str)]
    for mark, other in (".,", ",."):
        if any(text.count(mark) > 1 and is_number(text) for text in texts):  # It groups thousands.
            marks = {role: own or {other} for role, own in marks.items()}
    for role in roles:
        decimal = _decimal_mark(table, role, cells[role], marks[role], anywhere, delimiter)
        values = []
        for row, cell in zip(table.rows, cells[role], strict=True):
            value = math.nan if is_missing(cell) else to_number(cell, decimal)
            if value is None or math.isinf(value):
                raise InputError(
                    f"{table.where(row, role)}: {str(cell)[:60]!r} is not a number. Correct it, or "
                    "leave the cell blank to skip the row."
                )
            values.append(value)
        table.numbers[role] = np.array(values)


def _bare_cells(table: Table, role: str) -> list[Cell]:
    """A column's cells without trailing comments, and without a unit that they all share."""
    cells = [table.cell(row, role) for row in table.rows]
    cells = [cell.split(" #")[0] if isinstance(cell, str) else cell for cell in cells]
    units = {split_unit(str(cell))[1] for cell in cells if not is_missing(cell)}
    if len(units) == 1 and min(units).isalpha() and table.unit(role) in ("", *units):
        return [cell if is_missing(cell) else split_unit(str(cell))[0] for cell in cells]
    return cells


def _decimal_mark(
    table: Table, role: str, cells: list[Cell], own: set[str], anywhere: set[str], delimiter: str
) -> str:
    """The column's decimal mark: by its own cells, else by the other columns'."""
    doubtful = [
        (row, cell)
        for row, cell in zip(table.rows, cells, strict=True)
        if isinstance(cell, str) and ("," in cell or "." in cell) and is_number(cell)
        if None not in (to_number(cell, "."), to_number(cell, ","))
    ]
    if len(own) == 1:
        return min(own)
    if len(own) == 2:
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
    if len(written) == 1 and (written == anywhere or (written == {"."} and not anywhere)):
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
