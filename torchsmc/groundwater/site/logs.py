"""The tables of pumping tests as they are logged: which column holds what, and on which clock."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.problem_file import assumptions, columns
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.schema import PumpingTests, Sites
from torchsmc.tables.censoring import read_limits
from torchsmc.tables.doubts import ColumnName, Doubt, assignment, stop
from torchsmc.tables.headers import NAME, Column
from torchsmc.tables.layout import LayoutError, Table
from torchsmc.tables.meanings import Meaning, meaning_of, words_of
from torchsmc.tables.numbers import is_missing, is_number
from torchsmc.tables.reading import TableSource, read_table
from torchsmc.tables.stated_units import read_unit, read_unit_of_times
from torchsmc.tables.time_columns import clock_columns, date_columns
from torchsmc.tables.units import Units
from torchsmc.tables.unused import ColumnCells, measured, spare_columns, unused
from torchsmc.tables.usable import TableRows, coordinates, usable_rows

_TEST = Column("test", None, ("testname", "testid", "pumpingtest"), text=True)
_WELL = Column(
    "well", None, ("observationwell", "obswell", "piezometer", *NAME.usual, "name"), text=True
)
_DRAWDOWN = Column("drawdown", None, ("s", "dd", "value"), pattern=r"^(?!.*\bmax).*\bdraw ?down\b")
_READINGS = ("drawdown", "level", "depth")
_STATIC = r"\b(static|initial|rest|swl|pre ?test|before)\b"
#: A time with such a title counts from when the pump stopped.
SINCE_STOP = r"(?i)\b(off|stop\w*|shut\w*|ceased|recovery)\b|^t ?['′]"
RECOVERY = re.compile(r"(?i)recov|rebound|\boff\b|wiederanstieg|remont|^r(ec)?$")
_RECOVERS = re.compile(r"(?i)recov|rebound|wiederanstieg|remont")
_PHASE = r"\b(phase|stage|period|status|state|type|mode|part|pump\w*)\b"
_TIMES = (
    r"\b(time|elapsed|min(ute)?s?|h(ou)?rs?|sec(ond)?s?|days?|zeit|temps|tiempo|date\w*|datum|clock|"
    r"timestamp)\b|^t\b"
)
_DATE = re.compile(r"\b(date\w*|datum|timestamp)\b")
_SCHEDULE = {
    "duration": r"\b(duration|dauer|length|pumping (time|period))\b",
    "stop": r"\b(off|stop\w*|shut\w*|end\w*|until|finish\w*)\b|^to\b",
    "start": r"\b(start\w*|begin\w*|pump on)\b|^(from|on|time|date\w*|elapsed)\b",
}


def _is_numeric(table: Table, place: int) -> bool:
    cells = (row.at(place) for row in table.rows)
    dated = _DATE.search(words_of(table.header[place]))
    return not dated and all(is_number(cell) or is_missing(cell) for cell in cells)


def _named(table: Table, name: ColumnName, key: str) -> int:
    """The place of the column that the problem file's `key` names."""
    if (place := table.place_of(name)) is None:
        raise InputError(f"{table.source} has no column {name!r}, which {key} names.")
    return place


def _moments(table: Table, role: str, places: Sequence[int]) -> list[Column]:
    """The columns of one moment: a number; or else a date, a time of day, or both."""
    if numeric := [place for place in places if _is_numeric(table, place)]:
        place = min(numeric, key=lambda n: bool(re.search(SINCE_STOP, table.header[n])))
        return [Column(role, place + 1, optional=True)]
    roles = (role, f"{role} of day")
    return [
        Column(r, place + 1, optional=True, text=True)
        for r, place in zip(roles, places, strict=False)
    ]


def _with_times(source: TableSource, known: list[Column], time: ColumnName | None = None) -> Table:
    """A table of readings, with whichever columns give their times and their phases."""
    others = unused(table := read_table(source, known))
    timed = [n for n, title in others.items() if re.search(_TIMES, words_of(title))]
    timed = [n for n in timed if any(re.search(r"\d", str(row.at(n))) for row in table.rows)]
    timed = timed if time is None else [_named(table, time, "time")]
    more = _moments(table, "time", timed)
    for place in sorted(others.keys() - set(timed)):
        cells = ColumnCells(table, place)
        # A remark may speak of a recovery too, but leaves most rows blank.
        phases = "" not in cells.texts and any(_RECOVERS.match(text) for text in cells.distinct)
        titled = re.search(_PHASE, words_of(others[place]))
        if phases or (titled and any(map(RECOVERY.search, cells.distinct))):
            more.append(Column("phase", place + 1, optional=True, text=True))
            break
    return read_table(source, [*known, *more]) if more else table


def _drawdowns(source: TableSource, time: ColumnName | None) -> Table:
    """Read a table with a `drawdown`; or with a `level` or `depth`, and perhaps a `static` one."""
    try:
        table, titles = _with_times(source, [_DRAWDOWN, _TEST, _WELL], time), list[str]()
    except LayoutError as error:
        if error.role != "drawdown":
            raise
        titles = list(error.titles)
    else:
        return table
    static = [title for title in titles if re.search(_STATIC, words_of(title))]
    for title in (title for title in titles if title not in static):
        meaning = meaning_of(title)
        if meaning in (Meaning.HEAD, Meaning.WATER_DEPTH) or re.match(
            r"(level|depth)\b", words_of(title)
        ):
            role = "depth" if meaning in (Meaning.WATER_DEPTH, Meaning.DEPTH) else "level"
            before = [Column("static", name) for name in static[:1]]
            return _with_times(source, [Column(role, title), *before, _TEST, _WELL], time)
    raise InputError(
        f"{source.path} has no column of drawdowns, of water levels or of depths to water. Title "
        f"one so. Its columns are: {', '.join(titles[:40])}."
    )


def _tests(source: TableSource, duration: ColumnName | None) -> Table:
    known = [
        Column("rate", None, ("q", "discharge", "pumpingrate"), pattern=r"\b(rate|yield)\b"),
        Column("name", None, ("test", "id", "step", *_TEST.usual), text=True),
        Column("pumped_well", None, ("well", "pumpingwell", "pump"), text=True),
    ]
    others, more = unused(table := read_table(source, known)), []
    for role, titles in _SCHEDULE.items():
        places = [n for n, title in others.items() if re.search(titles, words_of(title))]
        if role == "duration" and duration is not None:
            places = [_named(table, duration, role)]
        others = {n: title for n, title in others.items() if n not in places}
        more += _moments(table, role, places)
    return read_table(source, [*known, *more]) if more else table


@dataclass(frozen=True)
class PumpingTables:
    """The three tables of `[pumping_tests]`, as they were read."""

    wells: TableRows
    tests: TableRows
    drawdowns: TableRows

    @classmethod
    def read(cls, document: Document, section: PumpingTests) -> "PumpingTables":
        """Read the tables of the wells, the tests and the drawdowns."""
        wells, tests, readings = (
            columns.source_of(document, part) for part in (section.wells, section.tests, section)
        )
        more = [
            Column("radius", None, ("r", "rw", "wellradius"), True),
            Column("static", optional=True, pattern=_STATIC),
        ]
        listed = read_table(wells, [*coordinates(), replace(NAME, optional=False), *more])
        logged = _drawdowns(readings, section.time)
        role = next(role for role in _READINGS if role in logged.places)
        read_limits(logged, role, section.qualifier, of_flows=False)
        needed = ("x", "y", "rate", *_READINGS, "time")
        read = cls(
            *(
                usable_rows(table, needed)
                for table in (listed, _tests(tests, section.duration), logged)
            )
        )
        read_unit(read.tests, "rate", "rate", section.tests.unit)
        read_unit(read.drawdowns, role, "head", section.unit)
        read_unit_of_times(read.drawdowns)
        return read

    def check(self, section: PumpingTests, units: Units, recovers: bool) -> None:
        """Stop if a table may say what was assumed of it.

        `recovers` says that the water comes back in a test whose pump is not said to have stopped.
        """
        heading = "[pumping_tests]"
        place = assumptions.place_of(section.tests, heading, "tests")
        assumptions.check(self.tests, place, units, {"rate": "rate"})
        kinds = {self.reading: "head", "time": "time"}
        place = assumptions.place_of(section, heading)
        assumptions.check(self.drawdowns, place, units, kinds, *self._like_times())
        for column in measured(spare_columns(self.tests.table)) if recovers else ():
            text = (
                f"the water recovers, and {column.quoted()} could be how long the pump ran. Its "
                "unit goes in its title."
            )
            keys = assumptions.place_of(section.tests, heading, "tests").inline
            assert keys is not None
            ignoring = keys[1] | {"ignore": [*(section.tests.ignore or ()), column.name]}
            lines = assignment("duration", column.name), assignment("tests", ignoring)
            stop(column.table.source, [Doubt(text, lines[0], None, lines[1])], place)

    def _like_times(self) -> Iterator[Doubt]:
        """A doubt for each unused column that rises along every curve of tests without times."""
        found = self.drawdowns
        keys = list(zip(found.texts("test"), found.texts("well"), strict=True))
        if "time" in found.table.places or len(set(keys)) == len(keys):
            return
        curves = np.unique(list(map(repr, keys)), return_inverse=True)[1]
        order, stamped = curves.argsort(kind="stable"), date_columns(found) + clock_columns(found)
        for column in spare_columns(found.table, found.kept):
            rises = column.numbers is not None and not column.is_index
            if rises and column.numbers is not None:
                steps = np.diff(column.numbers[order])[np.diff(curves[order]) == 0]
                rises = 2 * (steps > 0).sum() > len(steps)
            if rises or (column.place in stamped and column.distinct[1:]):
                text = f"the tests would count as steady, but {column.quoted()} could be the time."
                yield Doubt(text, assignment("time", column.name), column.name)

    @property
    def reading(self) -> str:
        """The role of the column that has the readings."""
        return next(role for role in _READINGS if role in self.drawdowns.table.places)


def read_questions(document: Document, section: Sites) -> TableRows | None:
    """The table to predict, if it asks for drawdowns."""
    source = columns.source_of(document, section)
    try:
        read_table(source, [_TEST, _WELL])
    except InputError:
        return None
    found = usable_rows(_with_times(source, [_TEST, _WELL]), ("time",))
    read_unit_of_times(found)
    return found
