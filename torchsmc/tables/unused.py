"""The columns of a table that were not read, and what their cells hold."""

import re
from functools import cached_property

import numpy as np

from torchsmc.tables.doubts import ColumnName
from torchsmc.tables.headers import split_unit
from torchsmc.tables.layout import Table
from torchsmc.tables.meanings import words_of
from torchsmc.tables.numbers import as_text, counts_rows, decimal_marks, is_missing, to_number

#: A number, perhaps after a sign of tolerance and before a unit: `±0.05`, `5 %`, `2 cm`.
_AMOUNT = re.compile(r"(?:±|\+/?-)?\s*([+-]?[\d.,]+(?:[eE][+-]?\d+)?)\s*(%|[a-z]{1,2})?")


def unused(table: Table) -> dict[int, str]:
    """The titles of the columns that hold anything and are neither read nor ignored, by place."""
    return {
        place: title
        for place, title in enumerate(table.header)
        if place not in table.places.values()
        and place not in table.ignored
        and not all(is_missing(row.at(place)) for row in table.rows)
    }


class ColumnCells:
    """What the column at `place` holds in some `rows` of a table, or in all.

    Attributes:
        texts: The cells `[m]`, with an empty text for each that has no value.
        distinct: The different cells that have a value, in the order of the rows.
    """

    def __init__(self, table: Table, place: int, rows: np.ndarray | None = None) -> None:
        self.table, self.place, self.title = table, place, table.header[place]
        chosen = table.rows if rows is None else [table.rows[index] for index in rows]
        cells = (row.at(place) for row in chosen)
        self.texts = ["" if is_missing(cell) else as_text(cell)[:200] for cell in cells]
        self.distinct = [text for text in dict.fromkeys(self.texts) if text]

    @property
    def name(self) -> ColumnName:
        """How a problem file names the column: by its title, or by its number if that won't do."""
        alone = self.title.strip() and self.table.header.count(self.title) == 1
        return self.title if alone else self.place + 1

    def quoted(self) -> str:
        """The column and its first values, for a message."""
        shown = ", ".join(text[:40] for text in self.distinct[:4]) + ", …" * bool(self.distinct[4:])
        return f"the column {self.name!r} ({shown})"

    @cached_property
    def _amounts(self) -> dict[str, re.Match[str]]:
        """The cells that are numbers; none unless most are."""
        if not any(map(_AMOUNT.fullmatch, self.distinct[:50])):
            return {}
        found = {text: match for text in self.distinct if (match := _AMOUNT.fullmatch(text))}
        most = 2 * sum(text in found for text in self.texts) > sum(map(bool, self.texts))
        return found if most else {}

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The cells' numbers `[m]`, with NaN for the others; None for a column of text or dates."""
        mark = max(decimal_marks(match[1] for match in self._amounts.values()), default=".")
        known = {text: to_number(match[1], mark) for text, match in self._amounts.items()}
        numbers = np.array([known.get(text) for text in self.texts], float)
        return numbers if np.isfinite(numbers).any() else None

    @property
    def unit(self) -> str:
        """The unit in the title, or else one that stands beside the numbers."""
        beside = (match[2] for match in self._amounts.values() if match[2])
        return split_unit(self.title)[1] or next(beside, "")

    @property
    def is_index(self) -> bool:
        """Whether the column merely numbers the rows."""
        return counts_rows(self.title, [row.at(self.place) for row in self.table.rows])

    def is_about(self, role: str, rivals: list["ColumnCells"]) -> bool | None:
        """Whether this column of units or qualifiers is that of `role`; None if it may be.

        It is that of a column whose title it repeats, or else of the one that it follows. Without
        `rivals`, which are other columns of numbers, it can only be that of `role`.
        """
        table, words = self.table, set(words_of(self.title).split())
        for place in (table.places[role], *(rival.place for rival in rivals)):
            if set() < set(words_of(split_unit(table.header[place])[0]).split()) < words:
                return place == table.places[role]
        if self.place - 1 in (table.places.get("x"), table.places.get("y")):
            return None
        return True if not rivals or self.place - 1 == table.places[role] else None


def spare_columns(table: Table, rows: np.ndarray | None = None) -> list[ColumnCells]:
    """The unused columns that hold anything in those `rows`, or in any."""
    every = (ColumnCells(table, place, rows) for place in unused(table))
    return [column for column in every if column.distinct]


def measured(columns: list[ColumnCells]) -> list[ColumnCells]:
    """Those of the `columns` that hold numbers, other than those of the rows."""
    return [column for column in columns if column.numbers is not None and not column.is_index]
