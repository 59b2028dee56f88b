"""The ground and the bottom at each well of a table: the limits of flowing and of dry wells."""

import re

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.tables.censoring import in_state
from torchsmc.tables.doubts import ColumnName, Doubt, assignment
from torchsmc.tables.limits import WaterState
from torchsmc.tables.meanings import Meaning, meaning_of, words_of
from torchsmc.tables.units import Units
from torchsmc.tables.unused import ColumnCells, measured, spare_columns
from torchsmc.tables.usable import TableRows

_BOTTOM = re.compile(r"\b(bot\w*|base|scbot|bos|td)\b|\b(well|total|bore\w*|hole) depth\b")
#: A title that says so counts downward from the ground.
A_DEPTH = re.compile(r"(?i)depth|below|bg[ls]|bls|btoc|^td\b")
#: A title that says so is of the top of a well's casing, from which depths may be measured.
_CASING = re.compile(r"\b(b?toc|b?mp|casing|collar|stick ?up|(measuring|reference) point)\b")
#: A dry well's bottom is at most this far below the other heads, or as far as they range. It is in
#: the heads' unit, and serves only to tell a column of depths from one of elevations.
_REACH = 10.0


def _lengths(
    found: TableRows, column: ColumnCells, role: str, factors: np.ndarray, units: Units
) -> np.ndarray:
    """The `column` in the heads' unit. It is given that `role`, for the user to see."""
    found.table.places[role] = column.place
    numbers = np.full(len(factors), np.nan) if column.numbers is None else column.numbers
    return numbers * (units.of_column(found.table, role, "head") if column.unit else factors)


def check_reference(found: TableRows) -> None:
    """Make depths count from the casing, if their title says so and the table has the ground.

    A column of the casings' heights is added to the ground. One of their levels becomes a doubt.
    """
    table = found.table
    of_depth, of_ground = (_CASING.search(words_of(table.title(r))) for r in ("depth", "ground"))
    if not of_depth or of_ground:
        return
    for column in measured(spare_columns(table, found.kept)):
        words, heights = words_of(column.title), ColumnCells(table, column.place).numbers
        if heights is None or not _CASING.search(words) or re.search(r"diam|depth|length", words):
            continue
        grounds = table.numbers["ground"]
        is_height = np.nanmedian(np.abs(heights)) < np.nanmedian(np.abs(heights - grounds))
        if is_height and column.unit in ("", table.unit("ground")):
            table.places["casing's height"] = column.place
            found.refuse(np.isnan(heights[found.kept]), "casing's height", "is no height.")
            table.numbers["ground"] = grounds + heights
            table.notes.append(f"Added {column.title!r} to {table.title('ground')!r}.")
            return
        text = (
            f"{table.title('depth')!r} counts from the casing, and {column.quoted()} was not used. "
            "The level that it counts from must have a column of its own."
        )
        lines = (assignment("ground", name) for name in (column.name, table.title("ground")))
        table.doubts.append(Doubt(text, next(lines), None, next(lines)))


def grounds_of(found: TableRows, factors: np.ndarray, units: Units) -> np.ndarray:
    """The level of the ground or the casing at each well `[m]`; NaN if the table has none.

    A column without a unit is converted by the readings' `factors`.
    """
    if "ground" in found.table.numbers:
        return factors * found.column("ground")
    spare = measured(spare_columns(found.table, found.kept))
    columns = [column for column in spare if meaning_of(column.title) == Meaning.GROUND]
    each = [_lengths(found, column, "well's top", factors, units) for column in columns]
    # A casing's height above the ground is no level.
    heads = (factors * found.column("value"))[np.isfinite(found.column("value"))]
    levels = [top for top in each if not len(heads) or np.nanmax(top) >= np.median(heads)]
    if not levels:
        found.table.places.pop("well's top", None)
    return np.fmin.reduce(levels) if levels else np.full(len(factors), np.nan)


def bottoms_of(
    found: TableRows,
    role: str,
    heads: np.ndarray,
    factors: np.ndarray,
    units: Units,
    given: ColumnName | None,
    grounds: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray] | None,
) -> np.ndarray:
    """The level `[m]` below which each dry well's water lies; NaN if it is not known.

    It is that of the column `given`, or of one whose title and values are those of the wells'
    bottoms, or else the bottom in `cells`.

    Args:
        heads, grounds: At each well, NaN where they are not known.
        cells: In a model, its top at each well, and the bottom of the well's screen or cell.
    """
    table, unknown = found.table, np.full(len(heads), np.nan)
    top, fallback = cells or (unknown, unknown)
    dry = in_state(found, role, WaterState.DRY) & np.isnan(heads)
    if not dry.any() or (given is None and "screen bottom" in table.places):
        return fallback
    spare = measured(spare_columns(table, found.kept))
    columns = [column for column in spare if _BOTTOM.search(words_of(column.title))]
    if given is not None:
        if (place := table.place_of(given)) is None:
            raise InputError(f"{table.source} has no column {given!r}, which bottom names.")
        columns = [ColumnCells(table, place, found.kept)]
    wet = heads[np.isfinite(heads)]
    for column in columns:
        lengths = _lengths(found, column, "well's bottom", factors, units)
        depths = np.where(np.isnan(grounds), top, grounds) - lengths
        for levels in [depths] if A_DEPTH.search(column.title) else [lengths, depths]:
            # Water stands above the bottom of a wet well, and not far below that of a dry one.
            far = len(wet) and (levels[dry] < wet.min() - max(np.ptp(wet), _REACH)).any()
            if np.isfinite(levels[dry]).any() and not far and not (levels > heads + _REACH).any():
                return np.where(np.isnan(levels), fallback, levels)
        del table.places["well's bottom"]
    if given is not None:
        raise InputError(
            f"{table.source}: the column {given!r} does not fit the heads as the wells' bottoms. "
            "If it holds depths, the table needs the level of the ground too."
        )
    return fallback
