"""A table's readings as data: in the site's units, with their errors and their limits."""

from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.problem_file.well_ends import bottoms_of, grounds_of
from torchsmc.tables import censoring
from torchsmc.tables.doubts import ColumnName
from torchsmc.tables.lookalikes import PER_CENT
from torchsmc.tables.meanings import logarithm_in
from torchsmc.tables.units import Units
from torchsmc.tables.usable import TableRows

#: An error in per cent is of at least this share of the mean reading.
_MIN_SHARE_OF_MEAN = 0.05


class Converted(NamedTuple):
    """The `rows` that are data, and for each its value, its noise if stated, and its side.

    A side is −1 if the reading was at most its value, +1 if at least, and 0 if it is exact.
    """

    rows: TableRows
    values: np.ndarray
    noise: np.ndarray | None
    sides: np.ndarray

    def scaled(self, factors: np.ndarray) -> "Converted":
        """With each value and its noise times its one of the `factors`."""
        noise = None if self.noise is None else factors * self.noise
        return self._replace(values=factors * self.values, noise=noise)

    def known(self) -> "Converted":
        """Without the rows whose limits are not known, of which a warning has told."""
        if not (known := np.isfinite(self.values)).any():
            raise InputError(f"{self.rows.table.warnings[-1]} No reading is left.")
        noise = None if self.noise is None else self.noise[known]
        return Converted(self.rows.only(known), self.values[known], noise, self.sides[known])


def _in_per_cent(found: TableRows) -> bool:
    return bool(PER_CENT.search(found.table.title("noise")))


def stated_noise(
    found: TableRows, factors: np.ndarray, values: np.ndarray, kind: str, units: Units
) -> np.ndarray | None:
    """The noise `[m]` in `units` that a column of errors or of weights gives; None without one.

    Such a column has the readings' unit, whose `factors` are given, unless it has one of its own.
    """
    table = found.table
    if "weight" in table.numbers:
        return factors / found.column("weight")
    if "noise" not in table.numbers:
        return None
    if _in_per_cent(found):
        sizes = np.nan_to_num(np.abs(values))
        return found.column("noise") / 100 * sizes.clip(min=_MIN_SHARE_OF_MEAN * sizes.mean())
    own = kind and table.unit("noise")
    return found.column("noise") * (units.of_rows(found, "noise", kind) if own else factors)


def head_values(
    found: TableRows,
    units: Units,
    bottom: ColumnName | None = None,
    cells: tuple[np.ndarray, np.ndarray] | None = None,
) -> Converted:
    """The heads in `units`, from levels or from depths to water.

    Args:
        bottom: The column of the wells' bottoms, if the problem file names one.
        cells: In a model, its top at each well, and the bottom of the well's screen or cell.
    """
    table = found.table
    role, level = ("value", "value") if "value" in table.places else ("depth", "ground")
    factors = units.of_rows(found, level, "head")
    values = factors * found.column(level)
    if level == "ground":
        depths = found.column("depth") * units.of_rows(found, "depth", "head", like="ground")
        if 2 * (depths < 0).sum() > np.isfinite(depths).sum():
            table.warnings.append(
                f"{table.source}: most of {table.title('depth')!r} are negative, which puts "
                "the water above the ground. If they count downward as negative, change their "
                "sign."
            )
        values = values - depths
    sides = found.sides(role)
    if role in table.limits:
        grounds = grounds_of(found, factors, units)
        bottoms = bottoms_of(found, role, values, factors, units, bottom, grounds, cells)
        upward = 1 if role == "value" else -1
        values, sides = censoring.bound_levels(found, role, values, upward, bottoms, grounds)
        censoring.account(found, role, values, sides)
    noise = stated_noise(found, factors, values, "head", units)
    return Converted(found, values, noise, sides).known()


def difference_values(found: TableRows, units: Units) -> Converted:
    """The differences of heads in `units`. A word such as "dry" gives them no limit."""
    factors, sides = units.of_rows(found, "value", "head"), found.sides("value")
    values = _without_words(found, factors * found.column("value"))
    censoring.account(found, "value", values, sides)
    noise = stated_noise(found, factors, values, "head", units)
    return Converted(found, values, noise, sides).known()


def _without_words(found: TableRows, values: np.ndarray) -> np.ndarray:
    """The `values`, with NaN where a word says that the well was dry or out of range."""
    states = censoring.WaterState.DRY, censoring.WaterState.LOW, censoring.WaterState.HIGH
    return np.where(censoring.in_state(found, "value", *states), np.nan, values)


def flow_values(found: TableRows, units: Units, sign: int) -> Converted:
    """The flows in `units`, times `sign`."""
    factors = units.of_rows(found, "value", "rate")
    flows, sides = censoring.bound_flows(found, "value", factors * found.column("value"))
    censoring.account(found, "value", flows, sides)
    noise = stated_noise(found, factors, flows, "rate", units)
    return Converted(found, sign * flows, noise, sign * sides).known()


def log_values(found: TableRows, said_to_be: bool, units: Units, kind: str) -> Converted:
    """The natural logarithms of a table's K or T in `units`.

    `said_to_be` is the key `log`: whether the file says that the values are logarithms already.
    """
    table, base = found.table, logarithm_in(found.table.title("value"))
    values = _in_logarithms(found, said_to_be) + np.log(units.of_rows(found, "value", kind))
    values, sides = _without_words(found, values), found.sides("value")
    censoring.account(found, "value", values, sides)
    noise = 1 / found.column("weight") if "weight" in table.numbers else None
    if "noise" in table.numbers:
        noise = found.column("noise") * (np.log(10) if base == "10" else 1)
        if _in_per_cent(found):
            noise = np.log1p(found.column("noise") / 100)
        elif table.unit("noise") and not base:
            noise = found.column("noise") * units.of_column(table, "noise", kind) / np.exp(values)
    return Converted(found, values, noise, sides).known()


def _in_logarithms(found: TableRows, said_to_be: bool) -> np.ndarray:
    """ln T, in the column's own unit. The title counts for more than the key `log`."""
    table, values = found.table, found.column("value")
    base, title = logarithm_in(table.title("value")), table.title("value")
    if base and title.lstrip().startswith(("-", "−")):
        raise InputError(
            f"{table.source}: {title!r} is the negative of a logarithm. Change the numbers' sign, "
            "and take it out of the title."
        )
    if base == "?" and not said_to_be:
        raise InputError(
            f"{table.source}: {title!r} does not say which logarithm it is. Title it 'log10 T' or "
            "'ln T'."
        )
    if base == "?":
        table.warnings.append(
            f"{table.source}: {title!r} was read as ln T. If it is to base 10, title it 'log10 T'."
        )
    if base == "10":
        table.notes.append(f"Converted {title!r} to natural logarithms.")
        return values * np.log(10)
    if base or said_to_be:
        found.refuse(
            np.abs(values) > 50, "value", "cannot be a logarithm of T. Leave out log = true."
        )
        return values
    advice = "is not a positive transmissivity. If these are natural logarithms, set log = true."
    found.refuse(values <= 0, "value", advice)
    table.notes.append(
        "Assumed that the transmissivities are not logarithms; their noise is that of ln T."
    )
    return np.log(values)
