"""Finding a table among a file's rows: its header, its columns, and which rows hold data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.tables.doubts import ColumnName, Doubt
from torchsmc.tables.headers import USGS_UNITS, Column, matches, split_unit, with_units
from torchsmc.tables.joining import side_by_side
from torchsmc.tables.limits import mentions_a_limit
from torchsmc.tables.meanings import meaning_of
from torchsmc.tables.numbers import PLAIN, Cell, counts_rows, is_missing, is_number
from torchsmc.tables.rows import Row, Sheet

_FOOTER_ROWS = 6
_USGS_FEET = ("lev_va", "sl_lev_va", "alt_va")
#: The data begin within so many rows.
_MOST_ABOVE = 20_000
_BEGINS_AS_NUMBER = re.compile(r"[(+-]?\d")
_STATISTIC = re.compile(
    r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|min(imum)?|max(imum)?|count):?",
    re.IGNORECASE,
)


class LayoutError(InputError):
    """The columns were not found in one reading of the file; another may have them.

    Attributes:
        role, titles: The first column that is lacking, and those that there are, if it got so far.
        lacking: How many columns are lacking.
    """

    def __init__(
        self, message: str, role: str = "", titles: Sequence[str] = (), lacking: int = 0
    ) -> None:
        super().__init__(message)
        self.role, self.titles, self.lacking = role, titles, lacking


class StatedUnit(NamedTuple):
    """A column's unit, `text`, and the `origin` that states it.

    Attributes:
        scales: If each row has a unit of its own, its size in that of `text`.
        hints: Other units that the table mentions: each with a sentence, and its column if any.
    """

    text: str
    origin: str
    scales: np.ndarray | None = None
    hints: tuple[tuple[str, str, ColumnName | None], ...] = ()


class Limits(NamedTuple):
    """What a table says of the readings in one column that are only limits.

    Attributes:
        sides, states: For each row, those of its `Limit`.
        said: The words of each row that has one, by its index.
    """

    sides: np.ndarray
    states: np.ndarray
    said: dict[int, str]


@dataclass
class Table:
    """A table's data rows, and the wanted columns.

    Attributes:
        places: Each wanted role's place in a row.
        numbers: Each numeric role's values, with NaN where a cell is blank.
        notes: What was assumed or passed over.
        warnings: What may have been misread.
        guessed: Whether a column was taken without its title's saying so.
        angles: The roles whose cells were written as degrees.
        ignored: The places of the columns that the problem file sets aside.
        remarks: The rows that hold no data: titles, comments and footers.
        stated, limits: Any unit that is not simply the title's, and any limits, by role.
        doubts: What could change the readings' meaning, and was not used.
    """

    path: Path
    header: list[str]
    places: dict[str, int]
    rows: list[Row] = field(default_factory=list)
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sheet: str = ""
    guessed: bool = False
    angles: set[str] = field(default_factory=set)
    ignored: set[int] = field(default_factory=set)
    remarks: list[Row] = field(default_factory=list)
    stated: dict[str, StatedUnit] = field(default_factory=dict)
    limits: dict[str, Limits] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)

    def free_role(self, role: str) -> str:
        """`role`, with a number after it if another column has that role already."""
        taken = sum(name.startswith(role) for name in self.places)
        return f"{role} {taken + 1}" if taken else role

    def place_of(self, name: ColumnName) -> int | None:
        """The place of the column that a problem file calls `name`; None if there is none."""
        return next(iter(matches(Column("", name), self.header)), None)

    def title(self, role: str) -> str:
        """The column's title."""
        return self.header[self.places[role]]

    def unit(self, role: str) -> str:
        """The column's unit, if its title or anything else has stated one."""
        if role in self.stated:
            return self.stated[role].text
        title = self.title(role)
        coded = (USGS_UNITS[part] for part in title.split("_") if part in USGS_UNITS)
        return split_unit(title)[1] or next(coded, "ft" if title in _USGS_FEET else "")

    def cell(self, row: Row, role: str) -> Cell:
        """The row's cell in that column; blank if the row ends before it."""
        return row.at(self.places[role])

    def where(self, row: Row, role: str) -> str:
        """The start of a message about one cell."""
        return f"{self.source}, row {row.number}, column {self.title(role)!r}"

    @property
    def source(self) -> str:
        """The file, and the sheet if it has several."""
        return f"{self.path}, sheet {self.sheet!r}" if self.sheet else str(self.path)


def listed(rows: Sequence[Row]) -> str:
    """A count of rows with their numbers, such as `3 rows (rows 4, 9, 17)`."""
    numbers = ", ".join(str(row.number) for row in rows[:6]) + (", …" if len(rows) > 6 else "")
    return f"{len(rows)} row{'s' * (len(rows) != 1)} (row{'s' * (len(rows) != 1)} {numbers})"


def lay_out(
    path: Path, sheet: Sheet, columns: Sequence[Column], ignore: Sequence[ColumnName] = ()
) -> Table:
    """The table in one reading of a file, with its numbers still unread.

    The columns in `ignore` are taken for nothing that the problem file does not name them for.
    """
    rows = [row for row in sheet.rows if any(row.cells) or row.filled]
    if sheet.delimiter.startswith(" "):  # A comment sign before a header is no column.
        rows = [_unsigned(row) for row in rows]
    needed = [column for column in columns if not column.optional]
    named = [column for column in needed if not isinstance(column.given, int)]
    numeric = [column.role for column in needed if not column.text]
    first = next(
        (i for i, row in enumerate(rows[:_MOST_ABOVE]) if _is_data(row, len(numeric))), None
    )
    # The header is the row above the data that fits most names; a units row may lie between.
    above = rows[:50] if first is None else rows[max(first - 50, 0) : first + 10]
    skipped = 0 if first is None else max(first - 50, 0)
    fits = [sum(bool(matches(column, row.cells)) for column in named) for row in above]
    best = max(
        range(len(above)), key=lambda i: (fits[i], not above[i].is_comment, -i), default=None
    )
    if best is not None and fits[best] >= min(2, len(named)) > 0:
        header, body = with_units(above[best], rows[skipped + best + 1 :])
    elif first is None:
        raise LayoutError(
            f"{path} has no row with {len(numeric)} numbers. It needs the columns "
            f"{', '.join(str(column.given or column.role) for column in needed)}, separated by "
            "commas, semicolons, tabs or spaces."
        )
    else:
        previous = rows[first - 1] if first else Row(0, [])
        if first > 1 and not with_units(rows[first - 2], [previous])[1]:
            previous = with_units(rows[first - 2], [previous])[0]
        # pandas gives its index no title.
        enough = len(previous.filled) + (previous.at(0) == "") >= len(rows[first].filled)
        titled = enough and bool(previous.filled) and not previous.is_comment
        header, body = previous if titled else Row(0, []), rows[first:]
    table = _placed(path, header, body, columns, ignore)
    start = header.number or (body[0].number if body else 0)
    table.remarks = [row for row in rows[:_MOST_ABOVE] if row.number < start]
    if "x" in table.places:
        body, table.warnings = side_by_side(path, header, body, table.places)
    _collect(table, header, body, numeric, sheet.delimiter)
    return table


def _unsigned(row: Row) -> Row:
    if row.is_comment and len(row.cells) > 1 and not str(row.cells[0]).strip("#%!/"):
        return Row(row.number, [f"# {row.cells[1]}", *row.cells[2:]], row.spans[1:])
    return row


def _is_data(row: Row, count: int) -> bool:
    return not row.is_comment and sum(map(is_number, row.cells)) >= count


def _placed(
    path: Path,
    header: Row,
    body: list[Row],
    columns: Sequence[Column],
    ignore: Sequence[ColumnName],
) -> Table:
    """Decide which column is which."""
    sample = [row for row in body[:200] if _is_data(row, 1 + any(c.role == "x" for c in columns))]
    width = len(header.cells) or max((len(row.cells) for row in sample), default=0)
    titles = [str(cell) for cell in header.cells] or [f"column {n + 1}" for n in range(width)]
    if header.is_comment and len(titles[0]) > 1:
        titles[0] = titles[0].lstrip("#%!/ ")
    table = Table(path, titles, {})
    table.ignored = {place for name in ignore for place in matches(Column("", name), titles)}
    heeded = ["" if place in table.ignored else title for place, title in enumerate(titles)]
    named = {place for c in columns if c.given is not None for place in matches(c, titles)}
    for column in columns:
        places = matches(column, heeded if column.given is None else titles)
        if len(places) > 1 and column.given is None:
            places = [place for place in places if place not in named] or places
        if len(places) > 1 and not column.optional:
            rivals = " and ".join(f"{place + 1} ({titles[place]!r})" for place in places)
            raise InputError(
                f"{path}, row {header.number}: the columns {rivals} could each be {column.role}. "
                "Rename one, or name the column in the problem file."
            )
        if len(places) == 1:
            table.places[column.role] = places[0]
    lacking = [
        column for column in columns if column.role not in table.places and not column.optional
    ]
    spare = [
        place
        for place in range(width)
        if place not in {*table.places.values(), *table.ignored}
        and (titles[place].strip() or not counts_rows("", [row.at(place) for row in sample]))
        and 2 * sum(is_number(row.cells[place]) for row in sample if place < len(row.cells))
        > len(sample)
    ]
    # Order tells columns apart only without a header; with one, only the value may go unnamed.
    guessable = not header.cells or [(c.role, c.given) for c in lacking] == [("value", None)]
    if header.cells and lacking and lacking[0].meaning is not None:
        guessable &= all(meaning_of(titles[place]) is None for place in spare)
    if lacking and guessable and len(spare) == len(lacking):
        table.guessed = True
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
        join = " If another table has it, name that with join." * (lacking[0].role == "x")
        join += ' To infer the noise, write "unknown".' * (lacking[0].role == "noise")
        raise LayoutError(
            f"{path}, row {header.number}: there is no column {wanted!r}. "
            f"{suggestion(wanted, (repr(title)[1:-1] for title in titles[:40] if title))} Rename "
            f'the column, or name it in the problem file with {lacking[0].role} = "…".{join}',
            lacking[0].role,
            titles,
            len(lacking),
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


def _is_plain(row: Row, width: int, places: list[int]) -> bool:
    """Whether it is plainly a row of data. Most are, and need no closer look."""
    cells = row.cells
    if len(cells) != width or row.is_comment or "\n" in "".join(map(str, cells)):
        return False
    return all(not isinstance(cell := cells[p], str) or PLAIN.fullmatch(cell) for p in places)


def _collect(table: Table, header: Row, body: list[Row], roles: list[str], delimiter: str) -> None:
    """Keep the data rows, and pass over comments, units and footers."""
    width = len(table.header)
    whole = [row.spans for row in (header, *body) if len(row.spans) == width]
    extents = [(min(s[0] for s in c), max(s[1] for s in c)) for c in zip(*whole, strict=True)]
    texts, commented, totals = [], [], []
    keys = [role for role in ("x", "y") if role in roles] or roles[:1]
    places, footer = [table.places[role] for role in keys], {r.number for r in body[-_FOOTER_ROWS:]}
    for row in body:
        if _is_plain(row, width, places) and row.number not in footer:
            table.rows.append(row)
            continue
        numeric = sum(map(is_number, row.cells))
        # "#3" is a well's name, and "# W3" a well that was taken out.
        if row.is_comment and not (str(row.cells[0])[1:2].isdigit() and all(places)):
            commented += [row] * (numeric >= len(roles))
            table.remarks.append(row)
            continue
        if row.number in footer and _STATISTIC.fullmatch(str(row.filled[0])):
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
        located = any(is_number(table.cell(row, role)) for role in keys)
        blank = all(is_missing(table.cell(row, role)) for role in keys)
        unreadable = any(
            character.isdigit() for role in keys for character in str(table.cell(row, role))
        )
        limited = "x" not in roles and len(row.filled) > 1 and any(map(mentions_a_limit, row.cells))
        if (
            located
            or (limited and (blank or mentions_a_limit(table.cell(row, keys[0])) if keys else True))
            or not roles
            or (blank and len(row.cells) >= width and table.rows and "value" not in roles)
        ):
            table.rows.append(row)
        elif (
            unreadable
            and len(row.filled) >= len(roles)
            and (
                numeric
                or "value" not in roles
                or (len(row.filled) > 1 and _BEGINS_AS_NUMBER.match(str(table.cell(row, keys[0]))))
            )
        ):
            table.rows.append(row)  # It is refused below, with its cell named.
        else:
            texts.append(row)
    if not table.rows:
        raise LayoutError(f"{table.path} has a header but no rows with numbers.")
    table.remarks += texts
    reasons = {
        "without coordinates" if "x" in roles else "without a number": texts,
        "marked as comments": commented,
        "of totals": totals,
    }
    for reason, rows in reasons.items():
        if rows:
            table.notes.append(f"{table.path}: skipped {listed(rows)} {reason}.")
