"""When each test's pump ran at which rate, and when each reading was taken on that clock."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.site.logs import RECOVERY, SINCE_STOP
from torchsmc.tables import stamps
from torchsmc.tables.joining import well_key
from torchsmc.tables.units import Units
from torchsmc.tables.usable import TableRows

_STEP = re.compile(r"(?i)step|stage|stufe|palier|recov")


class Schedule(NamedTuple):
    """A pump's `rates`, each from one of the `times`. The first of those is 0."""

    times: np.ndarray
    rates: np.ndarray

    def place(self, times: np.ndarray) -> np.ndarray:
        """The index of the rate that holds just before each of the positive `times`."""
        return (self.times.searchsorted(times * (1 - 1e-12)) - 1).clip(0)


def _stamps(found: TableRows, role: str) -> list[str] | None:
    """Each row's date or clock time in the column `role`; None if it is numeric or absent."""
    if role not in found.table.places or role in found.table.numbers:
        return None
    parts = [found.texts(each) for each in (role, f"{role} of day") if each in found.table.places]
    return [
        " ".join(sorted(texts, key=lambda text: ":" in text)).strip()
        for texts in zip(*parts, strict=True)
    ]


def _with_hours(minutes_and_seconds: re.Match[str]) -> str:
    hours, minutes = divmod(int(minutes_and_seconds[1]), 60)
    return f"{hours}:{minutes:02}:{minutes_and_seconds[2]}"


class PumpingClock:
    """Reads the moments of the tests and the readings, with the day and the month in one order."""

    def __init__(self, tests: TableRows, readings: TableRows, units: Units) -> None:
        columns = ((tests, "start"), (tests, "stop"), (readings, "time"))
        texts = [text for pair in columns for text in _stamps(*pair) or () if text]

        def doubt(day_first: bool) -> tuple[int, float]:
            seconds = stamps.seconds_of(texts, day_first)[0]
            known = seconds[np.isfinite(seconds)]
            return -len(known), float(np.ptp(known)) if len(known) else 0.0

        self.day_first, self.units = min((True, False), key=doubt), units
        seconds, offsets = stamps.seconds_of(texts, self.day_first)
        if len(stated := {*map(str, offsets[np.isfinite(seconds)])}) > 1 and stated & {
            "nan",
            "inf",
        }:
            raise InputError(
                f"Some times in {tests.table.source} and {readings.table.source} have an offset "
                "from UTC, and some have none. Give it for all, or put all on one clock."
            )

    @property
    def day(self) -> float:
        """The length of one day in the site's unit of time."""
        return stamps.DAY / self.units.size("time")

    def read(self, found: TableRows, role: str) -> np.ndarray:
        """The column `role` as times `[rows]` in the site's unit, with NaN where it is blank."""
        if role in found.table.numbers:
            return found.column(role) * self.units.of_column(found.table, role, "time")
        if (texts := _stamps(found, role)) is None:
            return np.full(len(found.kept), np.nan)
        if re.search(r"(?i)(?<![:\w])m\w*: ?s", found.table.title(role)):  # As in "time (mm:ss)".
            texts = [re.sub(r"^(\d+):(\d\d(?:[.,]\d*)?)$", _with_hours, text) for text in texts]
        seconds, offsets = stamps.seconds_of(texts, self.day_first)
        advice = "is neither a number nor a moment such as 2021-05-17 08:30."
        found.refuse(np.isnan(seconds) & (np.array(texts) != ""), role, advice)
        return (seconds - np.nan_to_num(offsets, posinf=0)) / self.units.size("time")

    def undated(self, found: TableRows, role: str) -> bool:
        """Whether the column `role` has times of day without dates."""
        texts = _stamps(found, role)
        return texts is not None and all(stamps.time_of_day(text) for text in texts if text)


class Schedules:
    """Each pumping test's schedule of rates.

    Rows with one name are one test, and steps that follow each other share a clock.

    Attributes:
        numbers: Each test's number, by the `well_key` of its name.
        rows: Each test's first row.
        of: Each test's `Schedule`.
        offsets: When each test begins on that schedule's clock.
    """

    def __init__(
        self, tests: TableRows, wells: np.ndarray, readings: TableRows, units: Units
    ) -> None:
        self.tests, self.clock, table = tests, PumpingClock(tests, readings, units), tests.table
        keys = [well_key(name) for name in tests.texts("name")]
        tests.refuse(np.array(keys) == "", "name", "is blank; each test needs a name.")
        self.numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        test = np.array([self.numbers[key] for key in keys])
        self.rows = np.unique(test, return_index=True)[1]
        tests.refuse(
            wells != wells[self.rows][test], "name", "names an earlier test of another well too."
        )
        rates = tests.column("rate") * units.of_rows(tests, "rate", "rate")
        starts, stops, lengths = (
            self.clock.read(tests, role) for role in ("start", "stop", "duration")
        )
        self._dated = _stamps(tests, "start") is not None
        if _stamps(tests, "stop") is not None and not self._dated:
            raise InputError(
                f"{table.source} says at what time the pump stopped, but not when it started."
            )
        if self._dated and "stop" in table.numbers:
            stops, lengths = stops * np.nan, np.fmin(stops, lengths)
        stepped = np.array([bool(_STEP.search(name)) for name in tests.names]) | (rates == 0)
        sequences, latest = list[list[int]](), dict[object, list[int]]()
        for row in range(len(test)):
            before = latest.get(("test", test[row])) or latest.get(("well", wells[row]), [-1])
            last, named = before[-1], before[-1] >= 0 and test[before[-1]] == test[row]
            if np.isnan(starts[row]):
                follows = named or (
                    last >= 0 and stepped[row] and (stepped[last] or not rates[row])
                )
                if follows and np.isnan(stops[last]):
                    advice = (
                        "follows an earlier row of its test. Give each row its start or its "
                        "duration."
                    )
                    tests.refuse(np.arange(len(test)) == row if named else test < 0, "name", advice)
                    table.warnings.append(
                        f"{table.source}: {tests.names[row]!r} seems to be a step, but has no "
                        "start, so it was taken as a test of its own."
                    )
                    follows = False
                starts[row] = stops[last] if follows else 0
            else:
                if last >= 0 and self.clock.undated(tests, "start") and (named or stepped[row]):
                    starts[row] = starts[last] + (starts[row] - starts[last]) % self.clock.day
                near = (
                    not self._dated or stepped[row] or np.isclose(stops[last], starts[row], 0, 1e-6)
                )
                follows = named or (last >= 0 and starts[row] > starts[last] and near)
            if self.clock.undated(tests, "stop"):
                stops[row] = starts[row] + (stops[row] - starts[row]) % self.clock.day
            stops[row] = starts[row] + lengths[row] if np.isnan(stops[row]) else stops[row]
            sequences += [] if follows else [before := []]
            before.append(row)
            latest["test", test[row]] = latest["well", wells[row]] = before
        tests.refuse(stops <= starts, "name", "stops before it starts.")
        schedule_of, origins = dict[int, Schedule](), np.zeros(len(test))
        for rows in (np.array(each)[starts[each].argsort(kind="stable")] for each in sequences):
            tests.refuse(
                np.isin(np.arange(len(test)), rows) & ~rates[rows].any(), "rate", "pumps nothing."
            )
            origins[rows] = starts[rows[0]]
            schedule = _schedule(
                starts[rows] - origins[rows], stops[rows] - origins[rows], rates[rows]
            )
            schedule_of |= dict.fromkeys(test[rows].tolist(), schedule)
            if len(rows) > 1:
                names = ", ".join(dict.fromkeys(tests.names[row] for row in rows))
                table.notes.append(
                    f"{table.source}: took the {len(rows)} rows of {names} as one schedule of "
                    "rates."
                )
        self.of, self._origins = [schedule_of[n] for n in range(len(self.rows))], origins[self.rows]
        self.offsets = np.array(
            [(starts - origins)[test == n].min() for n in range(len(self.rows))]
        )

    def times(self, found: TableRows, tests: np.ndarray, wells: np.ndarray) -> np.ndarray | None:
        """Each reading's time since its test's schedule began, `[m]`; None for steady tests."""
        if "time" not in (table := found.table).places:
            return None
        times = self.clock.read(found, "time")
        found.refuse(np.isnan(times), "time", "is blank.")
        if "time" in table.numbers or (self.clock.undated(found, "time") and not self._dated):
            if "time" not in table.numbers and times.min() > self.clock.day / 24:
                self._need_start(found)
            return self._elapsed(found, times, tests)
        if not self._dated:
            if len(np.unique(times)) <= len(np.unique(tests)):
                return None  # Each test has one date, and is steady.
            self._need_start(found)
        times -= self._origins[tests]
        if self.clock.undated(found, "time") or self.clock.undated(self.tests, "start"):
            day = self.clock.day
            for curve in np.unique(curves := tests * (wells.max() + 1) + wells):
                in_curve, offset = curves == curve, self.offsets[tests[curves == curve][0]]
                first = (times[in_curve][0] - offset + day / 8) % day - day / 8 + offset
                steps = (
                    np.diff(times[in_curve]) % day
                    if self.clock.undated(found, "time")
                    else np.diff(times[in_curve])
                )
                times[in_curve] = first + np.append(0, steps.cumsum())
        return times

    def _need_start(self, found: TableRows) -> None:
        raise InputError(
            f"{found.table.source} has dates or clock times in {found.table.title('time')!r}. "
            "Add a "
            f"column start to {self.tests.table.source}, with the moment at which each pump "
            "started."
        )

    def _elapsed(self, found: TableRows, times: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """Elapsed `times`, brought onto their schedules' clocks.

        A step or a recovery has a clock of its own if any of its times is before it began.
        """
        table, own_clock = found.table, bool(re.search(SINCE_STOP, found.table.title("time")))
        phases = found.texts("phase") if "phase" in table.places else [""] * len(times)
        recovering = np.array([own_clock or bool(RECOVERY.search(phase)) for phase in phases])
        times, restarted = times - (0 if self._dated else self._origins[tests]), defaultdict(list)
        for test in np.unique(tests).tolist():
            schedule, name = self.of[test], self.tests.names[self.rows[test]]
            pumping, after = (tests == test) & ~recovering, (tests == test) & recovering
            if ((times[pumping] > 0) & (times[pumping] < self.offsets[test] * (1 - 1e-9))).any():
                times[pumping] += self.offsets[test]
                restarted["the start of their step"].append(name)
            if after.any() and schedule.rates[-1]:
                raise InputError(
                    f"{table.source} has the recovery of {name!r}, but {self.tests.table.source} "
                    "does not say when its pump stopped. Add a column duration."
                )
            if after.any() and (own_clock or times[after].min() < schedule.times[-1] * (1 - 1e-9)):
                times[after] += schedule.times[-1]
                restarted["when the pump stopped, in the recovery"].append(name)
        for since, names in restarted.items():
            table.notes.append(
                f"{table.source}: the times of {', '.join(names)} count from {since}."
            )
        return times


def _schedule(starts: np.ndarray, stops: np.ndarray, rates: np.ndarray) -> Schedule:
    """Each rate holds until its stop, or else until the next one starts."""
    pauses = stops < np.append(starts[1:], np.inf) * (1 - 1e-9)
    times, rates = np.append(starts, stops[pauses]), np.append(rates, 0 * stops[pauses])
    order = times.argsort(kind="stable")
    changes = np.diff(rates[order], prepend=np.nan) != 0
    return Schedule(times[order][changes], rates[order][changes])
