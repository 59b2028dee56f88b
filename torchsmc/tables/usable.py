"""Measurements at points, from a table: which rows can be used."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc._core.identity import checksum
from torchsmc.tables.headers import NAME, X_NAMES, Y_NAMES, Column
from torchsmc.tables.layout import Table, listed
from torchsmc.tables.limits import mentions_a_limit
from torchsmc.tables.meanings import Meaning
from torchsmc.tables.numbers import Cell, as_text
from torchsmc.tables.reading import TableSource, read_table
from torchsmc.tables.unused import unused

_HEADS = ("head", "heads", "h", "hydraulichead", "waterlevel", "level", "pressure", "w")
HEAD = Column("value", None, _HEADS, meaning=Meaning.HEAD)
_MARKERS = (999, 999.9, 999.25, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 8888)
_PLACES = ("x", "y", "row", "column", "cell", "layer", "ground", "time")


@dataclass(frozen=True)
class TableRows:
    """The usable rows of a table.

    Attributes:
        table: Where they came from, with its notes and warnings.
        kept: `[m]`, their places among the table's rows.
    """

    table: Table
    kept: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """The x and y of the usable rows, `[m, 2]`."""
        return np.stack([self.column("x"), self.column("y")], axis=1)

    def column(self, role: str) -> np.ndarray:
        """The usable rows' numbers in the column `role`, `[m]`."""
        return self.table.numbers[role][self.kept]

    def sides(self, role: str) -> np.ndarray:
        """For each row, −1 if its number in `role` follows a sign "<", +1 after ">", or else 0."""
        limits = self.table.limits.get(role)
        return np.zeros(len(self.kept), int) if limits is None else limits.sides[self.kept]

    @property
    def names(self) -> list[str]:
        """Each well's name, or else its row."""
        given = self.texts("name") if "name" in self.table.places else [""] * len(self.kept)
        numbers = (self.table.rows[index].number for index in self.kept)
        return [text or f"row {number}" for text, number in zip(given, numbers, strict=True)]

    def texts(self, role: str) -> list[str]:
        """A column of names or dates."""
        return [as_text(self.table.cell(self.table.rows[index], role)) for index in self.kept]

    @property
    def checksum(self) -> str:
        """Eight digits that identify the table's header and every cell."""
        cells = repr([self.table.header, *(row.cells for row in self.table.rows)])
        return f"{checksum(cells):08x}"

    def as_given(self) -> tuple[list[str], list[list[Cell]], np.ndarray]:
        """The header, every row's cells with x and y as they were understood, and `kept`."""
        table, width = self.table, len(self.table.header)
        rows = [[*row.cells, *[""] * width][:width] for row in table.rows]
        for role in {"x", "y"} & table.numbers.keys():
            for index, number in zip(self.kept, self.column(role).tolist(), strict=True):
                rows[index][table.places[role]] = number
        return list(table.header), rows, self.kept

    def only(self, chosen: np.ndarray) -> "TableRows":
        """The rows that `chosen` selects, as a mask or as indices."""
        return TableRows(self.table, self.kept[chosen])

    def described(self) -> str:
        """Which columns were read and which were not, for the user to check."""
        titles = ", ".join(f"{role} = {self.table.title(role)!r}" for role in self.table.places)
        others = [repr(title[:40]) for title in unused(self.table).values()]
        others += [f"{self.table.header[place][:40]!r} (ignored)" for place in self.table.ignored]
        left = f" Not used: {', '.join(others[:20])}{', …' * (len(others) > 20)}." * bool(others)
        return f"Read {len(self.kept):,} rows of {self.table.source}: {titles}.{left}"

    def refuse(self, bad: np.ndarray, role: str, complaint: str) -> None:
        """Raise for the first of the `bad` rows `[m]`, if there is one."""
        if bad.any():
            row = self.table.rows[self.kept[bad.argmax()]]
            others = f" {bad.sum() - 1} more rows are like it." if bad.sum() > 1 else ""
            cell = as_text(self.table.cell(row, role))
            well = f" (well {self.names[bad.argmax()]})" * ("name" in self.table.places)
            raise InputError(f"{self.table.where(row, role)}{well}: {cell} {complaint}{others}")

    def check_inside(self, bounds: tuple[tuple[float, float], ...], advice: str) -> None:
        """Refuse a point outside the domain."""
        for role, (low, high) in zip("xy", bounds, strict=True):
            slack = 5e-8 * (high - low)
            outside = (self.column(role) < low - slack) | (self.column(role) > high + slack)
            self.refuse(
                outside, role, f"is outside the domain, {low:.10g} to {high:.10g}. {advice}"
            )


def coordinates(x: str | int | None = None, y: str | int | None = None) -> list[Column]:
    """The columns x and y, under the given titles or numbers, or else under their usual names."""
    return [Column("x", x, X_NAMES), Column("y", y, Y_NAMES)]


def read_points(path: Path, *more: Column) -> TableRows:
    """The rows that have x, y, and the `more` columns."""
    return usable_rows(read_table(TableSource(path), [*coordinates(), *more, NAME]))


def usable_rows(table: Table, needed: Sequence[str] = ("value", "x", "y")) -> TableRows:
    """The rows with a number in each `needed` column that the table has, and no marker.

    A row with a limit that has been read counts as having a number.
    """
    usable, path, said = np.ones(len(table.rows), dtype=bool), table.source, ""
    for role in [role for role in needed if role in table.numbers]:
        blank = np.isnan(table.numbers[role]) & usable
        blank[list(table.limits[role].said if role in table.limits else ())] = False
        usable &= ~blank
        mentions = _mentions(table, role, blank) if role not in _PLACES else {}
        warn_of_limits(table, mentions)
        blank[list(mentions)] = False
        said = f" They say: {_quoted(mentions)}." if mentions else said
        if blank.any():
            rows = [table.rows[index] for index in blank.nonzero()[0]]
            words = list(
                dict.fromkeys(
                    str(table.cell(row, role))[:20] for row in rows if table.cell(row, role)
                )
            )
            said = f" They say: {', '.join(words[:6])}." * bool(words)
            table.notes.append(
                f"{path}: skipped {listed(rows)} without a value in {table.title(role)!r}.{said}"
            )
        usable &= ~_markers(table, role, usable)
    if not usable.any():
        raise InputError(
            f"{path} has no row with all its values.{said} If they are formulas, open the workbook "
            "and save it, so that their results are stored."
        )
    return TableRows(table, usable.nonzero()[0])


def _mentions(table: Table, role: str, blank: np.ndarray) -> dict[int, str]:
    """For each `blank` row that speaks of a limit, such as a dry well's, what it says."""
    places = [table.places[role], *unused(table)] if blank.any() else []
    places += [place for name, place in table.places.items() if name.startswith("qualifier")]
    cells = ((n, table.rows[n].at(place)) for place in places[::-1] for n in blank.nonzero()[0])
    return {int(index): str(cell) for index, cell in cells if mentions_a_limit(cell)}


def _quoted(said: dict[int, str]) -> str:
    return ", ".join(repr(text[:60]) for text in list(dict.fromkeys(said.values()))[:6])


def warn_of_limits(table: Table, said: dict[int, str], advice: str = "") -> None:
    """Warn that the rows at the indices of `said` are left out, and quote what they say."""
    rows = [table.rows[index] for index in sorted(said)]
    advice = advice or 'If a limit is known, write it as the value: "<12.5" or ">12.5".'
    text = f"{table.source}: left out {listed(rows)} marked {_quoted(said)}. {advice}"
    table.warnings += [text] * (bool(said) and text not in table.warnings)


def like_markers(values: np.ndarray) -> np.ndarray:
    """Whether each of the `values` is a number that often stands for a missing one."""
    return np.isin(np.abs(values), _MARKERS) | (np.abs(values) >= 1e29)


def _markers(table: Table, role: str, usable: np.ndarray) -> np.ndarray:
    """The rows whose value is a marker such as −9999, far from all the others."""
    values = table.numbers[role]
    marked = like_markers(values) & usable
    others = values[usable & ~marked & np.isfinite(values)]
    if len(others):
        reach = max(np.ptp(others), 0.05 * np.abs(others).max())
        marked &= (
            (values < others.min() - reach)
            | (values > others.max() + reach)
            | (values == -9999) & (role == "value")
        )
    if marked.any():
        rows = [table.rows[index] for index in marked.nonzero()[0]]
        table.warnings.append(
            f"{table.where(rows[0], role)}: {values[marked][0]:g} looks like a marker for a "
            f"missing value; skipped {listed(rows)}. If it is a measurement, change its last digit."
        )
    return marked
