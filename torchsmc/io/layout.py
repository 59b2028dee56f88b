"""Finding a table among a file's rows: its header, its columns, and which rows hold data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchsmc.errors import InputError, suggestion
from torchsmc.io.headers import Column, matches, split_unit
from torchsmc.io.numbers import Cell, is_missing, is_number
from torchsmc.io.sheets import Row, Sheet

_FOOTER_ROWS = 6
_STATISTIC = re.compile(
    r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|min(imum)?|max(imum)?|count):?",
    re.IGNORECASE,
)


class LayoutError(InputError):
    """The columns were not found in one reading of the file; another may have them."""


@dataclass
class Table:
    """A table's data rows, and the wanted columns.

    Attributes:
        places: Each wanted role's place in a row.
        numbers: Each numeric role's values, with NaN where a cell is blank.
        notes: What was assumed or passed over.
        warnings: What may have been misread.
    """

    path: Path
    header: list[str]
    places: dict[str, int]
    rows: list[Row] = field(default_factory=list)
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def title(self, role: str) -> str:
        """The column's title."""
        return self.header[self.places[role]]

    def unit(self, role: str) -> str:
        """The unit in the column's title, if any."""
        return split_unit(self.title(role))[1]

    def cell(self, row: Row, role: str) -> Cell:
        """The row's cell in that column; blank if the row ends before it."""
        place = self.places[role]
        return row.cells[place] if place < len(row.cells) else ""

    def where(self, row: Row, role: str) -> str:
        """The start of a message about one cell."""
        return f"{self.path}, row {row.number}, column {self.title(role)!r}"


def listed(rows: Sequence[Row]) -> str:
    """Such as `3 rows (4, 9, 17)`."""
    numbers = ", ".join(str(row.number) for row in rows[:6]) + (", …" if len(rows) > 6 else "")
    return f"{len(rows)} row{'s' * (len(rows) != 1)} (row{'s' * (len(rows) != 1)} {numbers})"


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]


def lay_out(path: Path, sheet: Sheet, columns: Sequence[Column]) -> Table:
    """The table in one reading of a file, with its numbers still unread."""
    rows = [row for row in sheet.rows if _filled(row)]
    if sheet.delimiter.startswith(" "):  # A comment sign before a header is no column.
        rows = [_unsigned(row) for row in rows]
    needed = [column for column in columns if not column.optional]
    named = [column for column in needed if not isinstance(column.given, int)]
    first = next((i for i, row in enumerate(rows) if _is_data(row, len(needed))), None)
    # The header is the row above the data that fits most names; a units row may lie between.
    above = rows[: 50 if first is None else first + 50]
    fits = [sum(bool(matches(column, row.cells)) for column in named) for row in above]
    best = max(
        range(len(above)), key=lambda i: (fits[i], not above[i].is_comment, -i), default=None
    )
    if best is not None and fits[best] >= min(2, len(named)) > 0:
        header, body = above[best], rows[best + 1 :]
    elif first is None:
        raise LayoutError(
            f"{path} has no row with {len(needed)} numbers. It needs the columns "
            f"{', '.join(str(column.given or column.role) for column in needed)}, separated by "
            "commas, semicolons, tabs or spaces."
        )
    else:
        previous = rows[first - 1] if first else Row(0, [])
        titled = len(_filled(previous)) >= len(_filled(rows[first])) and not previous.is_comment
        header, body = previous if titled else Row(0, []), rows[first:]
    table = _placed(path, header, body, columns)
    _collect(table, header, body, [column.role for column in needed], sheet.delimiter)
    return table


def _unsigned(row: Row) -> Row:
    if row.is_comment and len(row.cells) > 1 and not str(row.cells[0]).strip("#%!/"):
        return Row(row.number, [f"# {row.cells[1]}", *row.cells[2:]], row.spans[1:])
    return row


def _is_data(row: Row, count: int) -> bool:
    return not row.is_comment and sum(map(is_number, row.cells)) >= count


def _placed(path: Path, header: Row, body: list[Row], columns: Sequence[Column]) -> Table:
    """Decide which column is which."""
    sample = [row for row in body[:200] if _is_data(row, 2)]
    width = len(header.cells) or max((len(row.cells) for row in sample), default=0)
    titles = [str(cell) for cell in header.cells] or [f"column {n + 1}" for n in range(width)]
    if header.is_comment and len(titles[0]) > 1:
        titles[0] = titles[0].lstrip("#%!/ ")
    table = Table(path, titles, {})
    for column in columns:
        places = matches(column, titles)
        if len(places) > 1:
            rivals = " and ".join(f"{place + 1} ({titles[place]!r})" for place in places)
            raise InputError(
                f"{path}, row {header.number}: the columns {rivals} could each be {column.role}. "
                "Rename one, or name the column in the problem file."
            )
        if places:
            table.places[column.role] = places[0]
    lacking = [
        column for column in columns if column.role not in table.places and not column.optional
    ]
    spare = [
        place
        for place in range(width)
        if place not in table.places.values()
        and 2 * sum(is_number(row.cells[place]) for row in sample if place < len(row.cells))
        > len(sample)
    ]
    # Order tells columns apart only without a header; with one, only the value may go unnamed.
    guessable = not header.cells or [(c.role, c.given) for c in lacking] == [("value", None)]
    if lacking and guessable and len(spare) == len(lacking):
        table.places |= {column.role: place for column, place in zip(lacking, spare, strict=True)}
        taken = ", ".join(f"{column.role} from {table.title(column.role)}" for column in lacking)
        table.notes.append(f"{path}{'' if header.cells else ' has no header'}: took {taken}.")
    elif lacking and not header.cells:
        raise LayoutError(
            f"{path} has no header, and {len(spare)} columns of numbers where "
            f"{', '.join(column.role for column in lacking)} are needed. Add a header row."
        )
    elif lacking:
        wanted = str(lacking[0].given or lacking[0].role)
        raise LayoutError(
            f"{path}, row {header.number}: there is no column {wanted!r}. "
            f"{suggestion(wanted, (repr(title)[1:-1] for title in titles[:40] if title))} Rename "
            f'the column, or name it in the problem file with {lacking[0].role} = "…".'
        )
    if len({table.places[c.role] for c in columns if not c.optional}) < sum(
        not c.optional for c in columns
    ):
        raise InputError(
            f"{path}: one column is named for two things. Name a different one for each."
        )
    return table


def _realigned(row: Row, extents: list[tuple[int, int]]) -> Row | None:
    """Put a row of aligned text with blank or spaced cells under its columns."""
    cells = [""] * len(extents)
    for cell, (start, end) in zip(row.cells, row.spans, strict=True):
        under = [place for place, (low, high) in enumerate(extents) if start < high and low < end]
        if len(under) != 1:
            return None
        cells[under[0]] = f"{cells[under[0]]} {cell}".strip()
    return Row(row.number, list(cells))


def _collect(table: Table, header: Row, body: list[Row], roles: list[str], delimiter: str) -> None:
    """Keep the data rows, and pass over comments, units and footers."""
    width = len(table.header)
    whole = [row.spans for row in (header, *body) if len(row.spans) == width]
    extents = [(min(s[0] for s in c), max(s[1] for s in c)) for c in zip(*whole, strict=True)]
    texts, commented, totals = [], [], []
    for row in body:
        numeric = sum(map(is_number, row.cells))
        # "#3" is a well's name, and "# W3" a well that was taken out.
        if row.is_comment and not (
            str(row.cells[0])[1:2].isdigit() and table.places["x"] * table.places["y"]
        ):
            commented += [row] * (numeric >= len(roles))
            continue
        if row in body[-_FOOTER_ROWS:] and _STATISTIC.fullmatch(str(_filled(row)[0])):
            totals.append(row)
            continue
        if row.spans and numeric >= 2 and len(row.cells) != width:
            remark = next((i for i, cell in enumerate(row.cells) if str(cell).startswith("#")), 0)
            mended = (
                Row(row.number, row.cells[:width]) if remark == width else _realigned(row, extents)
            )
            if mended is None:
                raise LayoutError(
                    f"{table.path}, row {row.number}: {len(row.cells)} cells for {width} columns. "
                    "Write NA in blank cells and quote names with spaces, or save it as CSV."
                )
            row = mended
        extra = [cell for cell in row.cells[width:] if cell != ""]
        if numeric >= 2 and extra and delimiter and not str(extra[0]).startswith("#"):
            raise LayoutError(
                f"{table.path}, row {row.number}: {len(row.cells)} cells for {width} columns. If "
                "it has decimal commas or a comma in a name, quote them or separate by semicolons."
            )
        if any(
            "\n" in str(cell) and str(cell).count(delimiter or "\0") >= width - 1
            for cell in row.cells
        ):
            raise LayoutError(
                f"{table.path}, row {row.number}: a quotation mark is left open. Close it."
            )
        located = any(is_number(table.cell(row, role)) for role in ("x", "y"))
        blank = all(is_missing(table.cell(row, role)) for role in ("x", "y"))
        unreadable = any(
            character.isdigit() for role in ("x", "y") for character in str(table.cell(row, role))
        )
        if located or (blank and len(row.cells) >= width and table.rows and "value" not in roles):
            table.rows.append(row)
        elif unreadable and len(_filled(row)) >= len(roles) and (numeric or "value" not in roles):
            table.rows.append(row)  # It is refused below, with its cell named.
        else:
            texts.append(row)
    if not table.rows:
        raise LayoutError(f"{table.path} has a header but no rows with coordinates.")
    reasons = {"without coordinates": texts, "marked as comments": commented, "of totals": totals}
    for reason, rows in reasons.items():
        if rows:
            table.notes.append(f"{table.path}: skipped {listed(rows)} {reason}.")
