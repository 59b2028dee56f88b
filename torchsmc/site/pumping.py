"""The tables of pumping tests: the wells, the tests, and the drawdowns."""

from dataclasses import dataclass, replace

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.inputs import columns
from torchsmc.inputs.problem_file import Document
from torchsmc.inputs.readings import MAX_DATA, Readings
from torchsmc.inputs.schema import PumpingTests, Sites
from torchsmc.inputs.tables.headers import NAME, Column
from torchsmc.inputs.tables.joining import well_key
from torchsmc.inputs.tables.reading import read_table
from torchsmc.inputs.tables.usable import TableRows, coordinates, usable_rows
from torchsmc.inputs.units import Units

#: A logger's readings are averaged into so many bins of the time's logarithm, for each curve.
_BINS = 40
_NAMED = replace(NAME, optional=False)
_TEST = Column("test", None, ("testname", "testid", "pumpingtest"), text=True)
_WELL = Column(
    "well", None, ("observationwell", "obswell", "piezometer", *NAME.usual, "name"), text=True
)
_TIME = Column("time", None, ("t", "elapsed", "elapsedtime"), optional=True)


@dataclass(frozen=True)
class PumpingTables:
    """As they were read."""

    wells: TableRows
    tests: TableRows
    drawdowns: TableRows

    @classmethod
    def read(cls, document: Document, section: PumpingTests) -> "PumpingTables":
        """The three tables."""
        wanted = {
            "wells": [
                *coordinates(),
                _NAMED,
                Column("radius", None, ("r", "rw", "wellradius"), True),
            ],
            "tests": [
                Column("rate", None, ("q", "discharge", "pumpingrate")),
                Column("name", None, ("test", "id", *_TEST.usual), text=True),
                Column("pumped_well", None, ("well", "pumpingwell", "pump"), text=True),
                Column("duration", optional=True),
            ],
            "file": [Column("drawdown", None, ("s", "dd", "value")), _TEST, _WELL, _TIME],
        }
        tables = [
            read_table(
                columns.source_of(document, section if key == "file" else getattr(section, key)),
                roles,
            )
            for key, roles in wanted.items()
        ]
        return cls(
            *(usable_rows(table, ("x", "y", "rate", "drawdown", "time")) for table in tables)
        )


def read_questions(document: Document, section: Sites) -> TableRows | None:
    """The table to predict, if it asks for drawdowns."""
    for number_of in ([replace(_TIME, optional=False)], []):
        try:
            table = read_table(columns.source_of(document, section), [*number_of, _TEST, _WELL])
        except InputError:
            continue
        return usable_rows(table, ("time",))
    return None


@dataclass(frozen=True)
class Questions:
    """Drawdowns that are asked for: the number of each one's test and well, its time, its row."""

    tests: np.ndarray
    wells: np.ndarray
    times: np.ndarray | None
    rows: TableRows

    @property
    def curves(self) -> np.ndarray:
        """The number of each one's curve, which is a test seen in a well."""
        return np.unique(self.tests * (self.wells.max() + 1) + self.wells, return_inverse=True)[1]


class Pumping:
    """The tests, in the site's units.

    Attributes:
        points, radii: Of the wells; a radius is NaN if it is not given.
        pumped, rates, durations: Of the tests: the well's number, what it extracts, and for how
            long.
        asked, readings: The drawdowns.
    """

    def __init__(self, tables: PumpingTables, points: np.ndarray, units: Units) -> None:
        self.tables, self.points, self.units = tables, points, units
        wells, tests, found = tables.wells, tables.tests, tables.drawdowns
        self._wells, self._tests = _numbered(wells, "well"), _numbered(tests, "test")
        self.radii = self._optional(wells, "radius", "place", np.nan)
        wells.refuse(self.radii <= 0, "radius", "is not a radius.")
        self.pumped = self._lookup(tests, "pumped_well", self._wells, wells)
        self.rates = tests.column("rate") * units.of_column(tests.table, "rate", "rate")
        tests.refuse(self.rates == 0, "rate", "pumps nothing.")
        self.durations = self._optional(tests, "duration", "time", np.inf)

        if "time" in found.table.numbers and (early := found.column("time") <= 0).any():
            found.table.notes.append(
                f"{found.table.source}: left out {early.sum()} readings from before the start."
            )
            if early.all():
                raise InputError(f"{found.table.source} has no reading at a positive time.")
            found = found.only(~early)
        values = found.column("drawdown") * units.of_column(found.table, "drawdown", "head")
        self.asked, values = _thinned(self.questions(found), values)
        if len(values) > MAX_DATA:
            raise InputError(
                f"{found.table.source} has {len(values):,} readings; the limit is {MAX_DATA:,}."
            )
        for test in np.unique(self.asked.tests):
            if values[self.asked.tests == test].mean() * self.rates[test] < 0:
                raise InputError(
                    f"In the test {tests.names[test]!r} the water moves the wrong way. Here a "
                    "positive rate extracts, and a positive drawdown is a fall; change the sign "
                    "of one of them."
                )
        at = points[self.asked.wells]
        self.readings = Readings(
            "drawdown", self.asked.rows, at, values, None, np.zeros(len(values))
        )

    def _optional(self, found: TableRows, role: str, kind: str, blank: float) -> np.ndarray:
        if role not in found.table.numbers:
            return np.full(len(found.kept), blank)
        values = found.column(role) * self.units.of_column(found.table, role, kind)
        return np.where(np.isnan(values), blank, values)

    def _lookup(
        self, found: TableRows, role: str, numbers: dict[str, int], listed: TableRows
    ) -> np.ndarray:
        texts = found.texts(role)
        indices = np.array([numbers.get(well_key(text), -1) for text in texts])
        choices = suggestion(texts[indices.argmin()], listed.names[:40])
        found.refuse(indices < 0, role, f"is not in {listed.table.source}. {choices}")
        return indices

    def questions(self, found: TableRows) -> Questions:
        """From a table with the columns test, well and perhaps time."""
        times = (
            self._optional(found, "time", "time", np.nan) if "time" in found.table.numbers else None
        )
        if times is not None:
            found.refuse(times <= 0, "time", "is not after the test's start.")
        tests = self._lookup(found, "test", self._tests, self.tables.tests)
        wells = self._lookup(found, "well", self._wells, self.tables.wells)
        return Questions(tests, wells, times, found)


def _numbered(found: TableRows, what: str) -> dict[str, int]:
    keys = [well_key(name) for name in found.texts("name")]
    found.refuse(np.array(keys) == "", "name", f"is blank; each {what} needs a name.")
    numbers = {key: number for number, key in reversed(list(enumerate(keys)))}
    twice = np.array([numbers[key] != number for number, key in enumerate(keys)])
    found.refuse(twice, "name", f"names an earlier {what} too.")
    return numbers


def _thinned(asked: Questions, values: np.ndarray) -> tuple[Questions, np.ndarray]:
    """Average a steady test's repeated readings, and the neighbours along a logger's long curve."""
    curves = asked.curves
    logs = np.zeros(len(values)) if asked.times is None else np.log(asked.times)
    bins = np.unique(logs, return_inverse=True)[1]
    for curve in np.flatnonzero(np.bincount(curves) > _BINS):
        its_logs = logs[curves == curve]
        bins[curves == curve] = (its_logs - its_logs.min()) / (np.ptp(its_logs) + 1e-9) * _BINS
    _, first, group, counts = np.unique(curves * (bins.max() + 1) + bins, True, True, True)
    if len(first) == len(values):
        return asked, values
    found = asked.rows
    found.table.notes.append(
        f"{found.table.source}: averaged {len(values):,} readings into {len(first):,}."
    )
    times = None if asked.times is None else np.exp(np.bincount(group, logs) / counts)
    thinned = Questions(asked.tests[first], asked.wells[first], times, found.only(first))
    return thinned, np.bincount(group, values) / counts
