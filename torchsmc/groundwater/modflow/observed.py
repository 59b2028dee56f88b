"""Reads `[[observations]]`: a long table of names, times and values, or MODFLOW's wide one."""

from dataclasses import replace

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow import times
from torchsmc.groundwater.modflow.gauges import Gauges
from torchsmc.groundwater.modflow.observations import RunObservation
from torchsmc.groundwater.problem_file import columns
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.quantities import VALUE, Relative, Settled
from torchsmc.groundwater.problem_file.readings import Readings
from torchsmc.groundwater.problem_file.schema import Observed
from torchsmc.tables.headers import NAME, Column, split_unit
from torchsmc.tables.layout import LayoutError, Table
from torchsmc.tables.numbers import is_number
from torchsmc.tables.reading import read_table
from torchsmc.tables.unused import unheeded, unused
from torchsmc.tables.usable import TableRows, usable_rows

_NAMES = ("obsname", "obsnme", "observation", "obs", "gauge", "gage", "lake", *NAME.usual)
_VALUES = (
    "obsval",
    "observed",
    "measured",
    "flow",
    "discharge",
    "streamflow",
    "q",
    "stage",
    "head",
)


def _long(document: Document, section: Observed) -> TableRows:
    """The rows of a long table, each of which has one reading: a name, a time and a value."""
    name = replace(NAME, given=section.name, usual=_NAMES, optional=bool(section.observation))
    others = [column for column in columns.beside_readings(section) if column.role != "name"]
    required, source = (
        [Column("value", section.value, _VALUES), name],
        columns.source_of(document, section),
    )
    found = times.reread(
        lambda time: usable_rows(read_table(source, columns.distinct(required, time, others))),
        section,
    )
    return columns.chosen(found, section)


def _titled(document: Document, section: Observed, gauges: Gauges) -> str | None:
    """The title of the first column of numbers that is named after an observation, or None."""
    for sheet in columns.source_of(document, section).sheets():
        for row in (row for row in sheet.rows[:10] if not any(map(is_number, row.cells))):
            for place, title in enumerate(map(str, row.cells)):
                numbers = any(is_number(below.at(place)) for below in sheet.rows)
                if numbers and _name_in(title, gauges).lower() in gauges.lines:
                    return title
    return None


def _wide(
    document: Document, section: Observed, gauges: Gauges, titled: str, where: str
) -> tuple[TableRows, list[str]]:
    """The rows of a wide table, and the roles of its observations' columns, such as "column 3".

    A wide table has a row for each time, and a column for each observation.
    """
    source = columns.source_of(document, section)
    others = [column for column in columns.beside_readings(section) if column.role != "name"]
    others.append(Column("titled", titled, text=True))

    def read(value_columns: list[Column]) -> TableRows:
        def with_time(time: list[Column]) -> TableRows:
            table = read_table(source, columns.distinct(value_columns, time, others))
            del table.places["titled"]
            return TableRows(table, np.arange(len(table.rows)))

        return times.reread(with_time, section)

    table, roles = read([]).table, []
    for place, title in unused(table).items():
        numbers = any(is_number(row.at(place)) for row in table.rows)
        named = _name_in(title, gauges).lower() in gauges.lines
        if numbers and (named or not _is_told(table, title)):
            gauges.line(_name_in(title, gauges), f"{where}, {table.source}")
            roles.append(Column(f"column {place + 1}", place + 1, optional=True))
    return columns.chosen(read(roles), section), [column.role for column in roles]


def _rows(
    document: Document, section: Observed, gauges: Gauges, where: str
) -> tuple[TableRows, list[str], np.ndarray]:
    """For each reading of a long or wide table: its row, its name, and the role of its column."""
    stated = section.observation or section.name or section.value
    titled = None if stated else _titled(document, section, gauges)
    try:
        table_rows = _long(document, section)
    except LayoutError as error:
        if titled is None:
            if stated or not error.titles:
                raise
            known = list(dict.fromkeys(each[0].name for each in gauges.lines.values()))
            raise InputError(
                f"{error} A wide table has a column for each observation, and the model's are: "
                f"{', '.join(known[:40]) or 'none'}."
            ) from error
    else:
        names = (
            [section.observation] * len(table_rows.kept)
            if section.observation
            else table_rows.texts("name")
        )
        if titled is None or not all(is_number(name) or not name for name in names):
            return table_rows, names, np.full(len(names), "value")
    table_rows, roles = _wide(document, section, gauges, titled, where)
    usable = [np.isin(table_rows.kept, _usable(table_rows, each)) for each in roles]
    rows, role = np.nonzero(np.column_stack(usable))
    names = [_name_in(table_rows.table.title(each), gauges) for each in roles]
    return table_rows.only(rows), [names[n] for n in role], np.array(roles)[role]


def _is_told(table: Table, title: str) -> bool:
    """Whether one of the table's warnings already says that the column `title` is not used."""
    return any(repr(title[:60]) in text for text in unheeded(table))


def _name_in(title: str, gauges: Gauges) -> str:
    """The observation's name in a column's `title`, without any unit at its end.

    A title that is itself the name of an observation stays whole, even if it seems to have a unit.
    """
    return title if title.strip().lower() in gauges.lines else split_unit(title)[0]


def read_observed(
    document: Document, number: int, gauges: Gauges
) -> tuple[Observed, RunObservation, Readings]:
    """Entry `number` of `[[observations]]`: its keys in model units, observation and readings.

    A wide table is read row by row.
    """
    section, where = (document.draft.observations or ())[number], f"[[observations]] {number + 1}"
    table_rows, names, roles = _rows(document, section, gauges, where)
    table, units = table_rows.table, gauges.units
    lines = {name: gauges.line(name, f"{where}, {table.source}") for name in dict.fromkeys(names)}
    kinds = np.array([lines[name].quantity for name in names])
    values, noise = np.zeros(len(names)), np.ones(len(names))
    for role, kind in set(zip(roles.tolist(), kinds.tolist(), strict=True)):
        rows, bare = (roles == role) & (kinds == kind), table.title(role).lower() in gauges.lines
        factor = units.of_column(table, role, kind) if kind and not bare else 1.0
        values[rows] = factor * table_rows.column(role)[rows]
        stated = "noise" in table.numbers and table.unit("noise")
        noise[rows] = units.of_column(table, "noise", kind) if stated else factor
    given = None
    if "noise" in table.numbers or "weight" in table.numbers:
        given = noise * (
            table_rows.column("noise")
            if "noise" in table.numbers
            else 1 / table_rows.column("weight")
        )
    mixed = len(set(kinds)) > 1
    if mixed and given is None and not isinstance(section.noise, Relative):
        raise InputError(
            f"{where}: {table.source} has quantities of different units, such as "
            f"{' and '.join({line.quantity: name for name, line in lines.items()}.values())}, and "
            "one noise for all. Give each kind a table of its own, or a column of noise."
        )
    section = document.entry(
        Observed, "observations", number, Settled(units, {VALUE: "" if mixed else kinds[0]})
    )
    gauged = np.array([not lines[name].in_a_cell for name in names])
    when = times.of(table_rows, section, gauges.source, units, gauged)
    observation = gauges.observed(names, when, where)
    return (
        section,
        observation,
        Readings.of(kinds[0] or "length", table_rows, observation.points, values, given),
    )


def _usable(rows: TableRows, role: str) -> np.ndarray:
    """The rows with a reading in the column `role`. MODFLOW's mark of a dry cell is no reading."""
    return (
        usable_rows(rows.table, (role,)).kept
        if np.isfinite(rows.column(role)).any()
        else rows.kept[:0]
    )
