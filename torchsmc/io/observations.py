"""Measurements at points, from a table: what is skipped, and what looks wrong."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchsmc.errors import InputError
from torchsmc.io.headers import NAME, X_NAMES, Y_NAMES, Column, split_unit
from torchsmc.io.layout import Table, listed
from torchsmc.io.tables import read_table

HEAD_NAMES = ("head", "heads", "h", "hydraulichead", "waterlevel", "level", "pressure", "w")
TRANSMISSIVITY_NAMES = ("transmissivity", "t")
_MARKERS = (999, 999.9, 999.25, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 8888)


@dataclass(frozen=True)
class Observations:
    """The usable rows of a table.

    Attributes:
        table: Where they came from, with its notes and warnings.
        kept: `[m]`, their places among the table's rows.
    """

    table: Table
    kept: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """`[m, 2]`."""
        return np.stack([self.column("x"), self.column("y")], axis=1)

    def column(self, role: str) -> np.ndarray:
        """`[m]`."""
        return self.table.numbers[role][self.kept]

    @property
    def names(self) -> list[str]:
        """Each well's name, or else its row."""
        rows = [self.table.rows[index] for index in self.kept]
        cells = [
            self.table.cell(row, "name") if "name" in self.table.places else "" for row in rows
        ]
        texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
        return [text or f"row {row.number}" for text, row in zip(texts, rows, strict=True)]

    def refuse(self, bad: np.ndarray, role: str, complaint: str) -> None:
        """Raise for the first of the `bad` rows `[m]`, if there is one."""
        if bad.any():
            row = self.table.rows[self.kept[bad.argmax()]]
            others = f" {bad.sum() - 1} more rows are like it." if bad.sum() > 1 else ""
            cell = self.table.cell(row, role)
            raise InputError(f"{self.table.where(row, role)}: {cell} {complaint}{others}")

    def check_inside(self, bounds: tuple[tuple[float, float], ...], mend: str) -> None:
        """Refuse a point outside the domain."""
        for role, (low, high) in zip("xy", bounds, strict=True):
            slack = 5e-8 * (high - low)
            outside = (self.column(role) < low - slack) | (self.column(role) > high + slack)
            self.refuse(outside, role, f"is outside the domain, {low:.10g} to {high:.10g}. {mend}")


def read_points(
    path: Path, x: str | int | None = None, y: str | int | None = None, *more: Column
) -> Observations:
    """The rows that have coordinates and, if one is asked for, a value."""
    table = read_table(path, [Column("x", x, X_NAMES), Column("y", y, Y_NAMES), *more, NAME])
    usable = np.ones(len(table.rows), dtype=bool)
    for role in [role for role in ("value", "x", "y") if role in table.numbers]:
        blank = np.isnan(table.numbers[role]) & usable
        if blank.any():
            rows = [table.rows[index] for index in blank.nonzero()[0]]
            table.notes.append(
                f"{path}: skipped {listed(rows)} without a value in {table.title(role)!r}."
            )
        usable &= ~blank
        usable &= ~_markers(table, role, usable)
    if not usable.any():
        raise InputError(
            f"{path} has no row with all its values. If they are formulas, open the workbook and "
            "save it, so that their results are stored."
        )
    observations = Observations(table, usable.nonzero()[0])
    _check_coordinates(observations)
    if "noise" in table.numbers:
        _check_noise(observations)
    return observations


def _markers(table: Table, role: str, usable: np.ndarray) -> np.ndarray:
    """The rows whose value is a marker such as −9999, far from all the others."""
    values = table.numbers[role]
    marked = (np.isin(np.abs(values), _MARKERS) | (np.abs(values) >= 1e29)) & usable
    others = values[usable & ~marked]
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


def _check_coordinates(observations: Observations) -> None:
    table, points = observations.table, observations.points
    units = [table.unit(role).casefold() for role in "xy"]
    titles = [split_unit(table.title(role))[0].casefold() for role in "xy"]
    span, centre = np.ptp(points, axis=0), np.abs(points.mean(0))
    possible = (np.abs(points).max(0) <= (360, 90)).all()
    labelled = titles[0].startswith("lon") or units[0].startswith(("deg", "°"))
    if possible and (labelled or (not all(units) and 0 < span.max() < min(10, centre.max() / 4))):
        table.warnings.append(
            f"{table.path}: the coordinates look like degrees of longitude and latitude. They are "
            "treated as lengths, which distorts distances; project them, to UTM for instance."
        )
    if all(units) and units[0] != units[1]:
        table.warnings.append(
            f"{table.path}: x is in {units[0]} and y in {units[1]}; use one unit."
        )


def _check_noise(observations: Observations) -> None:
    table, noise = observations.table, observations.column("noise")
    bad = ~(noise > 0)
    if bad.any():
        raise InputError(
            f"{table.where(table.rows[observations.kept[bad.argmax()]], 'noise')}: every row needs "
            f"a positive noise, but of {len(noise)} rows this column is blank in "
            f"{np.isnan(noise).sum()} and zero or negative in {(noise <= 0).sum()}. Fill it in, or "
            'set noise to a number or to "unknown".'
        )
