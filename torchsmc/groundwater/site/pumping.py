"""Pumping tests in the site's units: the wells, the schedules, and the drawdowns."""

from dataclasses import dataclass

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.groundwater.problem_file.conversion import Converted
from torchsmc.groundwater.problem_file.readings import MAX_DATA, Readings, means_of
from torchsmc.groundwater.site.logs import PumpingTables
from torchsmc.groundwater.site.schedules import Schedules
from torchsmc.tables.censoring import account, bound_levels
from torchsmc.tables.joining import well_key
from torchsmc.tables.units import Units
from torchsmc.tables.usable import TableRows, warn_of_limits

#: A logger's readings are averaged into so many bins of the time's logarithm, for each rate.
_BINS = 40


@dataclass(frozen=True)
class AskedDrawdowns:
    """Drawdowns that are asked for: the number of each one's test and well, its time, its row."""

    tests: np.ndarray
    wells: np.ndarray
    times: np.ndarray | None
    rows: TableRows

    @property
    def curves(self) -> np.ndarray:
        """The number of each one's curve, which is a test seen in a well."""
        return np.unique(self.tests * (self.wells.max() + 1) + self.wells, return_inverse=True)[1]

    def only(self, chosen: np.ndarray) -> "AskedDrawdowns":
        """The drawdowns that `chosen` selects, as a mask or as indices."""
        times = None if self.times is None else self.times[chosen]
        return AskedDrawdowns(self.tests[chosen], self.wells[chosen], times, self.rows.only(chosen))


class Pumping:
    """The tests, in the site's units.

    Attributes:
        points, radii: The wells' places and radii; a radius is NaN if it is not given.
        pumped: The number of each test's well.
        asked, readings: Where and when each drawdown was read, and its value.
        recovers: Whether the water comes back in a test whose pump is not said to have stopped.
    """

    def __init__(self, tables: PumpingTables, points: np.ndarray, units: Units) -> None:
        self.tables, self.points, self.units = tables, points, units
        wells, tests, found = tables.wells, tables.tests, tables.drawdowns
        self._wells, self.radii = _numbered(wells), self._optional(wells, "radius", "place")
        wells.refuse(self.radii <= 0, "radius", "is not a radius.")
        pumped = _lookup(tests, "pumped_well", self._wells, wells)
        self.schedules = Schedules(tests, pumped, found, units)
        self.pumped = pumped[self.schedules.rows]
        asked = self._questions(found)
        asked, values, sides = self._limited(asked, self._drawdowns(asked))
        if asked.times is not None and (early := asked.times <= 0).any():
            found.table.notes.append(
                f"{found.table.source}: left out {early.sum()} readings from before the start."
            )
            if early.all():
                raise InputError(f"{found.table.source} has no reading at a positive time.")
            asked, values, sides = asked.only(~early), values[~early], sides[~early]
        self.recovers = False
        found.table.warnings += self._doubts(asked, values)
        self.asked, values, sides = self._thinned(asked, values, sides)
        if len(values) > MAX_DATA:
            raise InputError(
                f"{found.table.source} has {len(values):,} readings; the limit is {MAX_DATA:,}."
            )
        for test in np.unique(self.asked.tests):
            if values[self.asked.tests == test].mean() * self.schedules.of[test].rates.sum() < 0:
                raise InputError(
                    f"In the test {tests.names[self.schedules.rows[test]]!r} the water moves the "
                    "wrong way. Here a positive rate extracts, a positive drawdown is a fall, and "
                    "a level is an elevation; change a sign, or title a depth to water so."
                )
        at = points[self.asked.wells]
        self.readings = Readings.of("drawdown", at, Converted(self.asked.rows, values, None, sides))

    def _limited(
        self, asked: AskedDrawdowns, values: np.ndarray
    ) -> tuple[AskedDrawdowns, np.ndarray, np.ndarray]:
        """The drawdowns that are exact or, in a steady test, have a limit; and their sides."""
        found, role = asked.rows, self.tables.reading
        rises, sides = bound_levels(found, role, -values, 1 if role == "level" else -1)
        if asked.times is not None and sides.any():
            said = {row: found.table.limits[role].said[row] for row in found.kept[sides != 0]}
            warn_of_limits(found.table, said, "A curve in time takes only exact readings.")
            asked, rises, sides = asked.only(sides == 0), rises[sides == 0], sides[sides == 0]
        account(asked.rows, role, rises, sides)
        if not (known := np.isfinite(rises)).any():
            raise InputError(f"{found.table.warnings[-1]} No reading is left.")
        return asked.only(known), -rises[known], -sides[known]

    def _optional(self, found: TableRows, role: str, kind: str) -> np.ndarray:
        if role not in found.table.numbers:
            return np.full(len(found.kept), np.nan)
        return found.column(role) * self.units.of_rows(found, role, kind)

    def _questions(self, found: TableRows) -> AskedDrawdowns:
        tests = _lookup(found, "test", self.schedules.numbers, self.tables.tests)
        wells = _lookup(found, "well", self._wells, self.tables.wells)
        times = self.schedules.times(found, tests, wells)
        if times is None and any(
            np.count_nonzero(self.schedules.of[n].rates) > 1 for n in set(tests)
        ):
            raise InputError(
                f"{found.table.source} needs a column of times, for its test has several rates."
            )
        return AskedDrawdowns(tests, wells, times, found)

    def questions(self, found: TableRows) -> AskedDrawdowns:
        """The drawdowns that a table asks for, by its columns test, well and perhaps time."""
        if (asked := self._questions(found)).times is not None:
            found.refuse(asked.times <= 0, "time", "is not after the test's start.")
        return asked

    def _drawdowns(self, asked: AskedDrawdowns) -> np.ndarray:
        """The readings as drawdowns `[m]`. A level or a depth is taken from its static value.

        That is the one in its row, or else its well's, or else one read before the start.
        """
        found, role = asked.rows, self.tables.reading
        values = self._optional(found, role, "head")
        if role == "drawdown":
            return values
        scale, static = (self.units.of_rows(found, role, "head"), np.full(len(values), np.nan))
        for rows, which in ((found, slice(None)), (self.tables.wells, asked.wells)):
            if "static" in rows.table.numbers:
                given = scale * rows.column("static")[which]
                if rows.table.unit("static"):
                    given = self._optional(rows, "static", "head")[which]
                static = np.where(np.isnan(static), given, static)
        curves = asked.curves
        for curve in np.unique(curves[np.isnan(static)]):
            in_curve = curves == curve
            before = (
                values[in_curve & (asked.times <= 0)] if asked.times is not None else values[:0]
            )
            known = np.append(static[in_curve & np.isfinite(static)], before[-1:])
            static[in_curve & np.isnan(static)] = known[0] if len(known) else np.nan
        advice = (
            "has no static level to go with it. Add a column static level, here or to the wells."
        )
        found.refuse(np.isnan(static), role, advice)
        found.table.notes.append(
            f"{found.table.source}: took each drawdown as the "
            f"{'fall' if role == 'level' else 'rise'} of {found.table.title(role)!r} from its "
            "static value."
        )
        return static - values if role == "level" else values - static

    def changes(self, asked: AskedDrawdowns) -> tuple[np.ndarray, np.ndarray]:
        """How long before each drawdown its pump's rate changed, and by how much.

        Both arrays are `[m, changes]`, with 0 for a change that has not yet happened.
        """
        schedules = self.schedules.of
        times, changes = np.zeros((2, len(schedules), max(len(each.times) for each in schedules)))
        for test, (when, rates) in enumerate(schedules):
            times[test, : len(when)], changes[test, : len(when)] = when, np.diff(rates, prepend=0)
        if asked.times is None:
            steady = np.array([each.rates[each.rates != 0][:1] for each in schedules])[asked.tests]
            return np.full(steady.shape, np.inf), steady
        since = asked.times[:, None] - times[asked.tests]
        past = (since > 1e-12 * asked.times[:, None]) & (changes[asked.tests] != 0)
        return since * past, changes[asked.tests] * past

    def _doubts(self, asked: AskedDrawdowns, values: np.ndarray) -> list[str]:
        """A warning if a curve suggests a stop, or a passing of time, that the tables omit."""
        curves, source, changed = asked.curves, asked.rows.table.source, self.changes(asked)[1]
        order = curves.argsort(kind="stable")
        for rows in np.split(order, np.bincount(curves).cumsum()[:-1]):
            well, sizes = (
                asked.rows.texts("well")[rows[0]] if len(rows) > 3 else "",
                np.abs(values[rows]),
            )
            if len(rows) < 4 or np.ptp(sizes) < 0.3 * np.abs(values).max():
                continue
            if asked.times is None:
                return [
                    f"{source} has no column of times, so its tests were read as steady; but "
                    f"the drawdown in {well} changes from row to row. Title the times 'time (min)'."
                ]
            steps, sizes = (
                np.diff(asked.times[rows]),
                sizes[asked.times[rows].argsort(kind="stable")],
            )
            if (steps < 0).sum() == 1 and asked.times[rows][steps.argmin() + 1] < np.median(
                asked.times[rows]
            ) / 2:
                return [
                    f"{source}: the times in {well} start again part of the way. If the later "
                    "rows are a recovery, say so in a column phase."
                ]
            if (
                np.count_nonzero(changed[rows], axis=1).max() == 1
                and sizes[-2:].max() < 0.6 * sizes[:-2].max()
            ):
                self.recovers = True
                return [
                    f"{source}: the water in {well} recovers, but its pump is not said to "
                    "have stopped. Give the test a duration."
                ]
        return []

    def _thinned(
        self, asked: AskedDrawdowns, values: np.ndarray, sides: np.ndarray
    ) -> tuple[AskedDrawdowns, np.ndarray, np.ndarray]:
        """Average a steady test's repeated readings, and the neighbours along a logger's curve."""
        since, changes = self.changes(asked)
        latest = np.where(changes != 0, since, np.inf).min(1)
        logs = np.zeros(len(values)) if asked.times is None else np.log(latest.clip(max=1e300))
        parts = np.unique(
            asked.curves * (changes.shape[1] + 1) + (changes != 0).sum(1), return_inverse=True
        )[1]
        bins = np.unique(logs, return_inverse=True)[1]
        for part in np.flatnonzero(np.bincount(parts) > _BINS):
            its_logs = logs[parts == part]
            bins[parts == part] = (its_logs - its_logs.min()) / (np.ptp(its_logs) + 1e-9) * _BINS
        _, first, group, counts = np.unique(parts * (bins.max() + 1) + bins, True, True, True)
        if len(first) == len(values):
            return asked, values, sides
        table, thinned = asked.rows.table, asked.only(first)
        table.notes.append(
            f"{table.source}: averaged {len(values):,} readings into {len(first):,}."
        )
        if thinned.times is not None:
            thinned.times[:] = (
                thinned.times - latest[first] + np.exp(np.bincount(group, logs) / counts)
            )
        return thinned, *means_of(group, values, sides, np.ones(len(values)))[:2]


def _numbered(found: TableRows) -> dict[str, int]:
    keys = [well_key(name) for name in found.texts("name")]
    found.refuse(np.array(keys) == "", "name", "is blank; each well needs a name.")
    numbers = {key: number for number, key in reversed(list(enumerate(keys)))}
    twice = np.array([numbers[key] != number for number, key in enumerate(keys)])
    found.refuse(twice, "name", "names an earlier well too.")
    return numbers


def _lookup(found: TableRows, role: str, numbers: dict[str, int], listed: TableRows) -> np.ndarray:
    texts = found.texts(role)
    indices = np.array([numbers.get(well_key(text), -1) for text in texts])
    choices = suggestion(texts[indices.argmin()], dict.fromkeys(listed.names[:40]))
    found.refuse(indices < 0, role, f"is not in {listed.table.source}. {choices}")
    return indices
