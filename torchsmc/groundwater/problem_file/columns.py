"""Reading each of a site's tables for what its columns mean."""

from dataclasses import replace

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.schema import HeadTable, Measurements, Sites, TableFile
from torchsmc.groundwater.problem_file.well_ends import check_reference
from torchsmc.tables import dates
from torchsmc.tables.censoring import read_limits
from torchsmc.tables.doubts import Doubt, assignment
from torchsmc.tables.headers import NAME, Column
from torchsmc.tables.layout import LayoutError, Table, listed
from torchsmc.tables.meanings import Meaning, is_vertical, meaning_of, words_of
from torchsmc.tables.numbers import as_text
from torchsmc.tables.reading import TableSource, read_table
from torchsmc.tables.stated_units import read_unit
from torchsmc.tables.usable import HEAD, TableRows, coordinates, usable_rows

_DATES = (
    "datetime",
    "levdt",
    "datum",
    "time",
    "day",
    "sampledate",
    "measurementdate",
    "readingdate",
)
_TRANSMISSIVITY = Column("value", None, ("transmissivity", "t"), meaning=Meaning.TRANSMISSIVITY)
_CONDUCTIVITY = Column("value", None, ("conductivity", "kh", "hk"), meaning=Meaning.CONDUCTIVITY)
_A_DEPTH = (
    "is a depth to water, which rises where the head falls. Add the level that it is measured from "
    '(with join, if another table has it), and name both: depth = "…" and ground = "…".'
)
_A_CONDUCTIVITY = (
    "is a conductivity K, and T is K times the aquifer's thickness. Add a column of T."
)


def source_of(document: Document, section: TableFile, *avoid: Meaning) -> TableSource:
    """Where the section's table is."""
    join = getattr(section, "join", None)
    return TableSource(
        document.beside(section.file),
        section.sheet,
        join and source_of(document, join),
        avoid,
        section.ignore or (),
        tuple((section.only or {}).items()),
    )


def with_readings(table: Table, section: Measurements, role: str, kind: str) -> TableRows:
    """The rows that have a reading or a limit in the column `role`, and that `section` chooses.

    The column's unit is sought if its `kind` is given.
    """
    read_limits(table, role, section.qualifier, of_flows=kind == "rate")
    found = chosen(usable_rows(table, (role, "ground", "x", "y")), section)
    if kind:
        read_unit(found, role, kind, section.unit)
    return found


def beside_readings(section: Measurements) -> list[Column]:
    """The columns that may accompany a reading: its noise or weight, its date and its name."""
    columns = []
    if isinstance(section.noise, str) and section.noise.casefold() != "unknown":
        columns.append(Column("noise", section.noise))
    if section.weight is not None:
        columns.append(Column("weight", section.weight))
    dated = Column("date", None, _DATES, optional=section.date is None, text=True)
    return [*columns, dated, _name(section)]


def _name(section: Sites) -> Column:
    return replace(NAME, given=section.name, optional=section.name is None)


def distinct(*groups: list[Column]) -> list[Column]:
    """The groups' columns in one list. If one has the role `time`, no date goes by that title."""
    columns = [column for group in groups for column in group]
    timed = any(column.role == "time" for column in columns)
    return [
        replace(c, usual=tuple(set(c.usual) - {"time"})) if timed and c.role == "date" else c
        for c in columns
    ]


def _read(
    source: TableSource,
    section: Measurements,
    readings: list[list[Column]],
    wrong: dict[Meaning, str],
    places: list[list[Column]] | None = None,
) -> Table:
    """Read a table with the first layout of `places` and `readings` that fits.

    If its values have one of the `wrong` meanings, it is refused with that meaning's message.
    """
    others, places = beside_readings(section), places or [coordinates(section.x, section.y)]
    try:
        table = read_table(
            source, *(distinct(at, reading, others) for at in places for reading in readings)
        )
    except LayoutError as error:
        mistaken = [title for title in error.titles if meaning_of(title) in wrong]
        if error.role != "value" or section.value is not None or not mistaken:
            raise
        title = mistaken[0]
    else:
        if "value" not in table.places or meaning_of(title := table.title("value")) not in wrong:
            return table
    raise InputError(
        f"{source.path}: the column {title!r} {wrong[meaning_of(title) or Meaning.OTHER]}"
    )


def read_heads(
    document: Document, section: HeadTable, places: list[list[Column]] | None = None
) -> TableRows:
    """The usable rows of a table of heads, with the role `value`, or `depth` and `ground`.

    The wells are located by the first set of columns in `places` that the table has.
    """
    levels = [replace(HEAD, given=section.value)]
    depths = [
        Column("depth", section.depth, meaning=Meaning.WATER_DEPTH),
        Column("ground", section.ground, meaning=Meaning.GROUND),
    ]
    readings = [levels] if section.value is not None else [levels, depths]
    readings = [depths] if section.depth is not None or section.ground is not None else readings
    table = _read(
        source_of(document, section), section, readings, {Meaning.WATER_DEPTH: _A_DEPTH}, places
    )
    if "value" not in table.places:
        table.notes.append(
            f"Took each head as {table.title('ground')!r} less {table.title('depth')!r}."
        )
    elif (meaning := meaning_of(table.title("value"))) not in (None, Meaning.HEAD, Meaning.OTHER):
        assert meaning is not None
        table.warnings.append(
            f"{table.source}: {table.title('value')!r} is read as the head, but its title says "
            f"that it is {meaning.value}."
        )
    if "value" in table.places:
        found = with_readings(table, section, "value", "head")
        if meaning_of(unit := table.unit("value")) in (Meaning.DEPTH, Meaning.WATER_DEPTH):
            raise InputError(f"{table.source}: {table.title('value')!r}, in {unit}, {_A_DEPTH}")
        for row in table.remarks if section.value is None and not unit else ():
            note = " ".join(map(as_text, row.filled))
            if words_of(title := table.title("value")) in words_of(note) and (
                meaning_of(note) == Meaning.WATER_DEPTH
            ):
                text = f"row {row.number} says that {title!r} may be a depth, and not a head."
                lines = (assignment(key, title) for key in ("depth", "value"))
                table.doubts.insert(0, Doubt(text, next(lines), None, next(lines)))
        return found
    found = with_readings(table, section, "depth", "")
    if section.ground is None:
        check_reference(found)
    bare = [role for role in ("depth", "ground") if not table.unit(role)] or ["depth"]
    for role in bare:
        read_unit(found, role, "head", section.unit)
    return found


def read_transmissivities(document: Document, section: Measurements) -> TableRows:
    """The usable rows of a table of T, as written. `log_values` converts them to ln T."""
    readings = [[replace(_TRANSMISSIVITY, given=section.value)]]
    wrong = {Meaning.CONDUCTIVITY: _A_CONDUCTIVITY}
    table = _read(source_of(document, section), section, readings, wrong)
    return with_readings(table, section, "value", "transmissivity")


def read_conductivities(
    document: Document, section: Measurements, places: list[list[Column]], of_k: bool
) -> tuple[TableRows, bool]:
    """The usable rows of a table of K or T, as written, and whether they are K.

    `of_k` decides where the title does not. The wells are located by the first set of columns in
    `places` that the table has.
    """
    kinds = (_CONDUCTIVITY, _TRANSMISSIVITY)[:: 1 if of_k else -1]
    readings = [[replace(column, given=section.value)] for column in kinds]
    table = _read(source_of(document, section), section, readings, {}, places)
    if is_vertical(title := table.title("value")):
        raise InputError(
            f"{table.source}: {title!r} is a vertical conductivity, and only horizontal ones are "
            'data. Leave it out, or give the prior of a parameter with of = "k33".'
        )
    meaning = meaning_of(title)
    of_k = meaning == Meaning.CONDUCTIVITY or (of_k and meaning != Meaning.TRANSMISSIVITY)
    table.notes.append(f"Took {table.title('value')!r} for {'K' if of_k else 'T'}.")
    return with_readings(table, section, "value", "recharge" if of_k else "conductance"), of_k


def read_sites(document: Document, section: Sites, like: Sites | None, *more: Column) -> TableRows:
    """The rows of a table of places. Its x and y are first sought under the titles of `like`."""
    source = source_of(document, section, Meaning.HEAD, Meaning.WATER_DEPTH, Meaning.TRANSMISSIVITY)
    names = [(section.x or keys.x, section.y or keys.y) for keys in (like or section, section)]
    return usable_rows(
        read_table(source, *([*coordinates(*xy), *more, _name(section)] for xy in names))
    )


def chosen(found: TableRows, section: Measurements) -> TableRows:
    """The rows that lie within the section's dates and have a weight above zero."""
    table = found.table
    if section.date is not None:
        cells = [table.cell(table.rows[index], "date") for index in found.kept]
        inside, *other = dates.within(cells, section.date)
        if other:
            advice = "may have the day or the month first. Write the dates as 2006-10-31."
            found.refuse(np.nan_to_num(inside) != np.nan_to_num(other[0]), "date", advice)
        if np.isnan(inside).any():
            rows = [table.rows[index] for index in found.kept[np.isnan(inside)]]
            table.warnings.append(
                f"{table.source}: skipped {listed(rows)} without a date that can be read."
            )
        period = " to ".join(map(str, section.date))
        if not (inside == 1).any():
            raise InputError(
                f"{table.source} has no reading from {period}. Its first date is {cells[0]!r}."
            )
        table.notes.append(
            f"Kept {(inside == 1).sum():,} of {len(inside):,} readings, from {period}."
        )
        found = found.only(inside == 1)
    if section.weight is not None:
        weights = found.column("weight")
        found.refuse(~(weights >= 0), "weight", "is not a weight, which is zero or more.")
        if not weights.any():
            raise InputError(f"{table.source}: every weight is zero.")
        if not weights.all():
            table.notes.append(
                f"{table.source}: left out {(weights == 0).sum()} readings of weight zero."
            )
        found = found.only(weights > 0)
    if "noise" in table.numbers:
        _check_noise(found)
    return found


def _check_noise(found: TableRows) -> None:
    table, noise = found.table, found.column("noise")
    if (bad := ~(noise > 0)).any():
        raise InputError(
            f"{table.where(table.rows[found.kept[bad.argmax()]], 'noise')}: every row needs "
            f"a positive noise, but of {len(noise)} rows this column is blank in "
            f"{np.isnan(noise).sum()} and zero or negative in {(noise <= 0).sum()}. Fill it in, or "
            'set noise to a number or to "unknown".'
        )
    if meaning_of(title := table.title("noise")) == Meaning.WEIGHT:
        table.warnings.append(
            f"{table.source}: {title!r} is read as a standard deviation. If it is 1 / that, as in "
            f'PEST, write weight = "{title}" in place of noise.'
        )
    if "var" in title.casefold():
        table.warnings.append(
            f"{table.source}: {title!r} is read as a standard deviation, not a variance."
        )
