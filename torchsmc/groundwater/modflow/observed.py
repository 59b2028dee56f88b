"""Reads `[[observations]]`: a long table of names, times and values, or MODFLOW's wide one."""

import difflib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow import times
from torchsmc.groundwater.modflow.files.reading import Files
from torchsmc.groundwater.modflow.gauges import Gauges, ObsLine
from torchsmc.groundwater.modflow.observations import RunObservation
from torchsmc.groundwater.problem_file import assumptions, columns
from torchsmc.groundwater.problem_file.conversion import Converted, stated_noise
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.quantities import VALUE, Relative, Settled
from torchsmc.groundwater.problem_file.readings import Readings
from torchsmc.groundwater.problem_file.schema import Observed
from torchsmc.tables import censoring
from torchsmc.tables.doubts import Doubt, assignment
from torchsmc.tables.headers import NAME, Column, split_unit
from torchsmc.tables.layout import LayoutError
from torchsmc.tables.meanings import Meaning, meaning_of
from torchsmc.tables.numbers import is_number
from torchsmc.tables.reading import read_table
from torchsmc.tables.stated_units import read_unit, read_unit_of_times, settle_unit
from torchsmc.tables.unit_names import dimensions, parse_unit
from torchsmc.tables.units import KINDS
from torchsmc.tables.unused import measured, spare_columns, unused
from torchsmc.tables.usable import TableRows, usable_rows

_NAMES = ("obsname", "obsnme", "observation", "obs", "gauge", "gage", "lake", *NAME.usual)
_TRANSPORT = ("GWT6", "GWE6")
_VALUES = ("obsval", "observed", "measured")
_FLOWS, _LEVELS = ("flow", "discharge", "streamflow", "q"), ("stage", "head")


def _long(document: Document, section: Observed, gauges: Gauges) -> TableRows:
    """The rows of a long table, each of which has one reading: a name, a time and a value."""
    name = replace(NAME, given=section.name, usual=_NAMES, optional=bool(section.observation))
    others = [column for column in columns.beside_readings(section) if column.role != "name"]
    kinds = {n.quantity for n in gauges.lines.get((section.observation or "").strip().lower(), ())}
    usual = (*_VALUES, *_FLOWS * (kinds != {"head"}), *_LEVELS * (kinds != {"rate"}))
    required, source = (
        [Column("value", section.value, usual), name],
        columns.source_of(document, section),
    )

    def read(time: list[Column]) -> TableRows:
        table = read_table(source, columns.distinct(required, time, others))
        names = (
            {section.observation}
            if section.observation
            else {str(table.cell(row, "name")) for row in table.rows}
        )
        lines = [line for name in names for line in gauges.lines.get(name.strip().lower(), ())]
        of_flows = all(line.quantity == "rate" for line in lines)
        censoring.read_limits(table, "value", section.qualifier, of_flows)
        return columns.chosen(usable_rows(table), section)

    return times.reread(read, section)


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
    for column in spare_columns(table):
        if _name_in(column.title, gauges).lower() in gauges.lines:
            gauges.line(_name_in(column.title, gauges), f"{where}, {table.source}")
            roles.append(Column(f"column {column.place + 1}", column.place + 1, optional=True))
    found = read(roles)
    for role in roles:
        # Beside several readings, a remark could be about any of them.
        qualifiers = len(roles) == 1 or section.qualifier is not None
        kind = gauges.line(_name_in(found.table.title(role.role), gauges), where).quantity
        censoring.read_limits(found.table, role.role, section.qualifier, kind == "rate", qualifiers)
    return columns.chosen(found, section), [column.role for column in roles]


def _refuse_misnamed(found: TableRows, gauges: Gauges, where: str) -> None:
    """Refuse a wide table's unused column if it could be an observation that the table lacks."""
    table, read = found.table, [role for role in found.table.places if role.startswith("column ")]
    names = {_name_in(table.title(role), gauges).lower() for role in read}
    others = {lines[0].name for lines in gauges.lines.values()} - names
    for column in measured(spare_columns(table, found.kept)):
        assert column.numbers is not None
        name, unit = split_unit(column.title)[0].lower(), parse_unit(column.unit)
        near = difflib.get_close_matches(name, others, 1)
        counts = not column.unit and not np.nan_to_num(column.numbers % 1).any()
        kinds = {KINDS[gauges.lines[each][0].quantity or "head"][:2] for each in others}
        explained = meaning_of(column.title) not in (None, Meaning.HEAD, Meaning.DRAWDOWN)
        foreign = column.unit and (unit is None or dimensions(unit) not in kinds)
        if near or (others and not (counts or explained or foreign)):
            try:
                gauges.line(_name_in(column.title, gauges), f"{where}, {table.source}")
            except InputError as error:
                ignore = assignment(
                    "ignore", [*(table.header[n] for n in table.ignored), column.name]
                )
                raise InputError(f"{error} If it is no observation, write: {ignore}") from error


def _transport_observations(files: Files) -> dict[str, str]:
    """The model of each name in the OBS files of the simulation's GWT and GWE models."""
    found = dict[str, str]()
    for kind, file, model, *_ in (n for n in files.simulation.lines("MODELS") if len(n) > 2):
        packages = files.stage.file(file).lines("PACKAGES") if kind.upper() in _TRANSPORT else []
        for package_kind, name, *_ in (line for line in packages if len(line) > 1):
            own = files.stage.file(name).options().get("OBS6", [])[1:2]
            for obs in [name] if package_kind.upper() == "OBS6" else own:
                for block in files.stage.file(obs).blocks("CONTINUOUS"):
                    found |= {line[0].lower(): model for line in block.lines()}
    return found


def _refuse_transport(texts: Iterable[str], gauges: Gauges, where: str) -> None:
    """Refuse `texts` that name an observation of a transport model, which is no kind of data."""
    theirs = _transport_observations(gauges.source.files)
    distinct = set(texts) if theirs else set()
    names = {part.strip().lower() for text in distinct for part in (text, split_unit(text)[0])}
    for name in sorted(names & theirs.keys() - gauges.lines.keys()):
        raise InputError(
            f"{where}: {name!r} is an observation of the transport model {theirs[name]!r}. "
            "Concentrations and temperatures are not yet data: leave those readings out. A "
            "concentration can be forecast, under [[forecasts]]."
        )


def _rows(
    document: Document, section: Observed, gauges: Gauges, where: str
) -> tuple[TableRows, list[str], np.ndarray]:
    """For each reading of a long or wide table: its row, its name, and the role of its column."""
    stated = section.observation or section.name or section.value
    titled = None if stated else _titled(document, section, gauges)
    try:
        table_rows = _long(document, section, gauges)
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
    try:
        table_rows, names, roles = _rows(document, section, gauges, where)
        table, units = table_rows.table, gauges.units
        lines = {
            name: gauges.line(name, f"{where}, {table.source}") for name in dict.fromkeys(names)
        }
    except InputError:
        rows = (
            row for sheet in columns.source_of(document, section).sheets() for row in sheet.rows
        )
        cells = (str(cell) for row in rows for cell in row.cells)
        _refuse_transport([section.observation] if section.observation else cells, gauges, where)
        raise
    read, doubts = _converted(table_rows, [lines[name] for name in names], roles, section, gauges)
    names = [name for name, value in zip(names, read.values, strict=True) if np.isfinite(value)]
    roles = roles[np.isfinite(read.values)]
    read, kinds = read.known(), np.array([lines[name].quantity for name in names])
    read_unit_of_times(table_rows := read.rows)
    mixed = len(set(kinds)) > 1
    if mixed and read.noise is None and not isinstance(section.noise, Relative):
        raise InputError(
            f"{where}: {table.source} has quantities of different units, such as "
            f"{' and '.join({line.quantity: name for name, line in lines.items()}.values())}, and "
            "one noise for all. Give each kind a table of its own, or a column of noise."
        )
    section = document.entry(
        Observed, "observations", number, Settled(units, {VALUE: "" if mixed else kinds[0]})
    )
    if "value" not in table.places or section.observation:
        place = assumptions.place_of(section, where)
        assumptions.check_series(table_rows, place, np.array(names), read.values)
    gauged = np.array([not lines[name].in_a_cell for name in names])
    when = times.of(table_rows, section, gauges.source, units, gauged)
    observation = gauges.observed(names, when, where)
    read = read.scaled(times.calendar_factors(table_rows, roles.tolist(), when, units))
    readings = Readings.of(kinds[0] or "length", observation.points, read)
    assumptions.check_readings(table_rows, section, where, units, readings, "", *doubts)
    if "value" not in table.places:
        _refuse_transport(unused(table).values(), gauges, where)
        _refuse_misnamed(table_rows, gauges, where)
    return section, observation, readings


def _converted(
    found: TableRows, lines: list[ObsLine], roles: np.ndarray, section: Observed, gauges: Gauges
) -> tuple[Converted, list[Doubt]]:
    """The readings of the `lines` in the model's units, and the doubts about the table's.

    Each reading is in its row of `found`, and in the column of its role. A value is NaN where the
    reading is a word without a limit.
    """
    table, units, doubts = found.table, gauges.units, list[Doubt]()
    values, noise, sides = np.zeros(len(lines)), np.zeros(len(lines)), np.zeros(len(lines), int)
    kinds = np.array([line.quantity for line in lines])
    distinct = {id(line): line for line in lines if line.in_a_cell and line.type == "head"}
    bottoms = {key: gauges.layout.bottom[gauges.cell(line)] for key, line in distinct.items()}
    upward = np.array([-1 if line.type == "drawdown" else 1 for line in lines])
    groups = zip(roles.tolist(), kinds.tolist(), upward.tolist(), strict=True)
    for role, kind, up in dict.fromkeys(groups):
        chosen = (roles == role) & (kinds == kind) & (upward == up)
        rows, factors = found.only(chosen), np.ones(chosen.sum())
        if kind:
            named = table.title(role).lower() in gauges.lines
            read_unit(rows, role, kind, section.unit, titled=not named)
            factors = units.of_rows(rows, role, kind)
            doubts += settle_unit(table, role, kind, units)
        read = factors * rows.column(role)
        if kind == "head":
            bottom = np.array([bottoms.get(id(lines[n]), np.nan) for n in np.flatnonzero(chosen)])
            read, side = censoring.bound_levels(rows, role, up * read, up, bottom)
            read, side = up * read, up * side
        else:
            read, side = censoring.bound_flows(rows, role, read)
        censoring.account(rows, role, read, side)
        values[chosen], sides[chosen] = read, side
        stated = stated_noise(rows, factors, read, kind, units)
        noise[chosen] = np.nan if stated is None else stated
    return Converted(found, values, None if np.isnan(noise).all() else noise, sides), doubts


def _usable(rows: TableRows, role: str) -> np.ndarray:
    """The rows with a reading in the column `role`. MODFLOW's mark of a dry cell is no reading."""
    return (
        usable_rows(rows.table, (role,)).kept
        if np.isfinite(rows.column(role)).any() or role in rows.table.limits
        else rows.kept[:0]
    )
