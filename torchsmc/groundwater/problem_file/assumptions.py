"""Nothing that matters is assumed while the file may say it.

Every table passes through `check` once it has been read. Where its unit, its noise or the identity
of its series was left to a default, and an unused column or row could be that, the run stops.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from torchsmc.groundwater.problem_file.readings import Readings
from torchsmc.groundwater.problem_file.schema import TableFile
from torchsmc.tables.doubts import Doubt, Place, assignment, stop
from torchsmc.tables.lookalikes import like_errors, like_quantities, like_sites
from torchsmc.tables.stated_units import settle_unit
from torchsmc.tables.unit_names import in_si, parse_unit
from torchsmc.tables.units import Units
from torchsmc.tables.usable import TableRows

#: The roles of the columns that hold readings.
_READINGS = ("value", "depth", "ground", "drawdown", "level")
#: A large error of a level is a metre, or this share of the levels' standard deviation if more.
_LARGE_OF_SPREAD = 0.1
#: A large error of a flow is this share of the flows' mean size.
_LARGE_OF_FLOW = 0.5
#: A large error of the logarithm of K or T.
_LARGE_OF_LOGARITHM = 1.0


def place_of(section: TableFile, heading: str, key: str = "") -> Place:
    """Where the `section`'s keys stand: under `heading`, or there in the braces of `key`."""
    own = section.model_dump(mode="json", exclude_unset=True, warnings=False) if key else {}
    return Place(heading, section.ignore or (), (key, own) if key else None)


def check(
    found: TableRows, place: Place, units: Units, kinds: Mapping[str, str], *doubts: Doubt
) -> None:
    """Restate the unit of each role in `kinds`, and stop at any doubt."""
    table = found.table
    of_units = [
        doubt
        for role, kind in kinds.items()
        if role in table.numbers
        for doubt in settle_unit(table, role, kind, units)
    ]
    stop(table.source, [*of_units, *table.doubts, *doubts], place)


def check_readings(
    found: TableRows,
    section: TableFile,
    heading: str,
    units: Units,
    read: Readings,
    kind: str,
    *doubts: Doubt,
) -> None:
    """`check` a table of measurements of that `kind`, and its noise if that is left to the default.

    Args:
        found: The table's rows, before any were averaged.
    """
    kinds = dict.fromkeys(_READINGS, kind) if kind else {}
    if all(getattr(section, key, None) is None for key in ("noise", "weight")):
        doubts += tuple(_of_noise(found, read, units))
    if kind == "head" or not read.quantity:
        doubts += tuple(like_quantities(found, of_levels=kind == "head"))
    if "time" in found.table.numbers and found.table.unit("time"):
        kinds["time"] = "time"
    check(found, place_of(section, heading), units, kinds, *doubts)


def _of_noise(found: TableRows, read: Readings, units: Units) -> Iterator[Doubt]:
    """The doubts about unused columns that could hold the errors of what was `read`."""
    table, quantity = found.table, read.quantity
    if not quantity:
        return like_errors(found, np.zeros(len(found.kept)), _LARGE_OF_LOGARITHM, None)
    role = next(role for role in table.numbers if role in _READINGS or role.startswith("column "))
    # A column of errors without a unit would be read in that of the readings.
    own, usual = parse_unit(table.unit(role)), units.unit(quantity)
    factor = in_si(own) / in_si(usual) if own is not None and usual is not None else 1.0
    unit = own or usual or (parse_unit("m") if quantity == "head" else None)
    large = _LARGE_OF_FLOW * float(np.abs(read.values).mean()) / factor
    if quantity == "head":
        large = max(1 / in_si(unit), _LARGE_OF_SPREAD * float(read.values.std()) / factor)
    return like_errors(found, found.column(role), large, unit)


def check_series(
    found: TableRows, place: Place, series: np.ndarray, readings: np.ndarray, key: str = "only"
) -> None:
    """Stop if the rows that are given to one gauge or well may be those of several sites.

    Args:
        series, readings: Each row's gauge or well, and its reading, `[m]`.
        key: The key that would settle it: "only" picks one site's rows, and "name" tells all apart.
    """
    doubts = []
    for column, sign in like_sites(found, series, readings):
        text = (
            f"{column.quoted()} could tell several sites apart, for {sign}; but their rows would "
            "count as one series."
        )
        value = column.name if key == "name" else {str(column.name): column.distinct[0]}
        doubts.append(Doubt(text, assignment(key, value), column.name))
    stop(found.table.source, doubts, place)
