"""When each reading of a table was taken: at an instant, or as the mean over an interval."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.clock import Clock
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.twin.readout import Times
from torchsmc.groundwater.problem_file.schema import Sites
from torchsmc.tables import stamps, time_columns
from torchsmc.tables.headers import Column
from torchsmc.tables.layout import StatedUnit
from torchsmc.tables.numbers import as_text, is_missing, is_number
from torchsmc.tables.stamps import DAY, Stamps
from torchsmc.tables.unit_names import in_si, length_and_time, parse_unit
from torchsmc.tables.units import Units
from torchsmc.tables.usable import TableRows

_USUAL = ("totim", "modeltime", "elapsed", "elapsedtime", "days", "date", "datetime")


def reread(read: Callable[[list[Column]], TableRows], section: Sites) -> TableRows:
    """A table's rows, from `read` with the columns of times that the `section` needs.

    Those are read as text, which may be dates, and again as numbers if they hold only those.
    """
    if isinstance(section.time, float):
        return read([])
    columns = [Column("time", section.time, _USUAL, optional=section.time is None, text=True)]
    columns += [Column("until", section.until, text=True)] * (section.until is not None)
    rows = read(columns + time_columns.PARTS * (section.time is None))
    table = rows.table
    year, *within_year = (part.role for part in time_columns.PARTS[:3])
    for role in within_year if year not in table.places else ():
        table.places.pop(role, None)
    if "time" not in table.places or "date" in table.title("time").casefold():
        return rows
    if not all(is_number(text) or is_missing(text) for text in rows.texts("time")):
        return rows
    return read([Column(each.role, table.places[each.role] + 1) for each in columns])


def span(given: float | str, source: Source, units: Units, where: str) -> tuple[float, float]:
    """The begin and the end, on the model's clock, of a time or a date in the problem file."""
    return Clock(source, units).span(given, where)


def moment(given: float | str, source: Source, units: Units, where: str) -> float:
    """The time on the model's clock at which a time or a date in the problem file begins."""
    return span(given, source, units, where)[0]


def of(
    rows: TableRows, section: Sites, source: Source, units: Units, gauged: np.ndarray | bool = False
) -> Times:
    """The instant or the interval of each row, on the model's clock.

    A table needs no times if the model has one time step, or if its `section` gives one for all.

    Args:
        gauged: Which rows are of a gauge, whose value holds for the whole of a time step. A date
            stands for such a reading's whole day, and for the start of the day in any other.
    """
    clock, table, count = Clock(source, units), rows.table, len(rows.kept)
    if isinstance(section.time, float):
        return Times.at(np.full(count, clock.span(section.time, "time")[0]))
    if clock.is_timeless:
        return Times.at(np.full(count, clock.end))
    reader = _Reader(rows, section, clock)
    times = reader.numbered() if "time" in table.numbers else reader.dated(gauged)
    if times is None and len(clock.edges) > 2:
        raise InputError(
            f"{table.source} has no column of times, and the model has {len(clock.edges) - 1} time "
            f'steps. Add one, or name it with time = "…", or give one time for all rows, such as '
            f"time = {clock.end:g} for the end."
        )
    if times is None:
        return Times.at(np.full(count, clock.end))
    rows.refuse(~clock.holds(times), "time", f"is not within the simulation, {clock.range}.")
    if (lengths := times.lengths[times.lengths > 0]).size:
        sizes = " to ".join(dict.fromkeys(f"{each:.4g}" for each in (lengths.min(), lengths.max())))
        table.notes.append(
            f"{table.source}: took {len(lengths):,} readings as means over "
            f"{sizes}{units.label('time')}."
        )
    return times._replace(ends=times.ends.clip(min=0))


def calendar_factors(
    rows: TableRows, roles: Sequence[str], when: Times, units: Units
) -> np.ndarray:
    """What turns a rate per mean month or year into one per the month or year that it is of, `[m]`.

    `roles` has each reading's column. A volume per month of February is that of 28 days.
    """
    of_roles = {role: parse_unit(rows.table.unit(role)) for role in set(roles)}
    periods = {r: length_and_time(u)[1] if u is not None else None for r, u in of_roles.items()}
    sizes = {r: in_si(p) if p in ("month", "year") else np.nan for r, p in periods.items()}
    if np.isnan(means := np.array([sizes[role] for role in roles])).all():
        return np.ones(len(means))
    lengths = when.lengths * units.size("time")
    return np.where(np.abs(lengths - means) < 3 * DAY, means / np.maximum(lengths, DAY), 1.0)


class _Reader:
    """Reads the times of a table's `rows`, as its `section` says or as its columns show."""

    def __init__(self, rows: TableRows, section: Sites, clock: Clock) -> None:
        self.rows, self.section, self.clock, self.table = rows, section, clock, rows.table

    def _stop(self, doubt: str, *lines: str) -> InputError:
        settling = "".join(f"\n    {line}" for line in lines)
        return InputError(
            f"{self.table.source}: {doubt} Add one of these to its section:{settling}"
        )

    def _dates_of_the_run(self, *besides: int) -> dict[int, Stamps]:
        """The other columns of dates that all touch the simulation, by their places."""
        found = {}
        for place in {*time_columns.date_columns(self.rows)} - {*besides}:
            texts = [as_text(self.table.rows[index].at(place)) for index in self.rows.kept]
            for day_first in (True, False) * self.clock.has_dates:
                dates = stamps.stamps_of(texts, day_first)
                times = self.clock.times(dates._replace(offsets=np.nan * dates.offsets), "")
                if ((times.ends >= 0) & (times.begins <= self.clock.end)).all():
                    found[place] = dates
        return dict(sorted(found.items()))

    def _since_start(self, role: str) -> np.ndarray:
        """A column of numbers on the model's clock. Its title may be as "days since 2021-02-01"."""
        table, units = self.table, self.clock.units
        found = re.search(
            r"(?i)([a-z]+) (?:since|after|from) (\d{4}-[-\d :T]*\d)", table.title(role)
        )
        if found is None or parse_unit(found[1]) is None:
            return self.rows.column(role) * units.of_column(table, role, "time")
        origin = self.clock.times(stamps.stamps_of([found[2]]), table.source).begins[0]
        table.stated[role] = StatedUnit(found[1], "its title")
        return origin + self.rows.column(role) * units.of_column(table, role, "time")

    def _averaged_over(self) -> str | None:
        """The period whose means the titles of the columns that are read say they hold."""
        periods = (time_columns.averaged_over(self.table.title(role)) for role in self.table.places)
        return next(filter(None, periods), None)

    def _stop_at_means(self, period: str) -> InputError:
        return self._stop(
            f"a title says that the readings are means over one {period}, but not which.",
            f'interval = "1 {period} before"',
            f'interval = "1 {period} after"',
            'interval = "instant"',
        )

    def numbered(self) -> Times:
        """The times of a column of numbers, which count from the model's start."""
        rows, table, units, interval = (
            self.rows,
            self.table,
            self.clock.units,
            self.section.interval,
        )
        begins = ends = self._since_start("time")
        if self.section.until is not None:
            ends = self._since_start("until")
            rows.refuse(~(ends >= begins), "until", "is before its interval begins.")
        elif isinstance(interval, float):
            length = interval / units.size("time")
            begins, ends = begins + min(length, 0), ends + max(length, 0)
        elif interval not in (None, "instant"):
            raise InputError(
                f"{table.source} has no dates, so no {interval}. Give the interval's length, as "
                'interval = "1 d before", or the column of its ends, as until = "…".'
            )
        elif interval is None and (period := self._averaged_over()):
            raise self._stop_at_means(period)
        for place, dates in ({} if self.section.time else self._dates_of_the_run()).items():
            dated = self.clock.times(dates._replace(offsets=np.nan * dates.offsets), "")
            # Dates that say the same may be off by a day, as the ends of a day or of a month are.
            slack = DAY / units.size("time")
            if ((ends < dated.begins - slack) | (ends > dated.ends + slack)).any():
                raise self._stop(
                    f"{table.title('time')!r} is not the time since the model's start on the "
                    f"dates in {table.header[place]!r}. If it is a time of day, write it as 14:30.",
                    f'time = "{table.header[place]}"',
                    f'time = "{table.title("time")}"',
                )
        return Times(ends, ends - begins)

    def _stamps(self, role: str, texts: list[str]) -> Stamps:
        found = time_columns.read(self.rows, texts, role, self.section.day_first)
        if (found.lengths == 0).any():  # Among times of day, a spreadsheet drops that of midnight.
            found = found._replace(
                ends=np.where(time_columns.are_days(found), found.begins, found.ends)
            )
        if self.section.time_zone is None:
            return found
        own = stamps.offsets_in(stamps.zone_named(self.section.time_zone), found.begins)
        return found._replace(offsets=np.where(np.isfinite(found.offsets), found.offsets, own))

    def _first_stamps(self) -> Stamps | None:
        """The stamps of the column of dates, or of the first of two; None if there is none."""
        rows, table = self.rows, self.table
        clocks, place = time_columns.clock_columns(rows), table.places.get("time")
        if place is None or place in clocks:
            places = [*self._dates_of_the_run()] or time_columns.date_columns(rows)
            places = [each for each in places if each != table.places.get("until")]
            place = table.places["date"] if table.places.get("date") in places else None
            if place is None and len(places) > 1 and not self._is_a_pair(*places):
                titles = [table.header[each] for each in places]
                raise self._stop("several columns hold dates.", *(f'time = "{t}"' for t in titles))
            place = next(iter(places), None) if place is None else place
            clocks = [table.places["time"]] if "time" in table.places else clocks
        texts = time_columns.dates_in(rows, place, "time", clocks)
        return None if texts is None else self._stamps("time", texts)

    def _series(self) -> list[str]:
        """What tells one well's or gauge's rows from another's."""
        roles = {"name", "package", "minus", "x", "y", "layer", "row", "column", "cell"}
        columns = [self.rows.texts(role) for role in sorted(roles & self.table.places.keys())]
        return [repr(each) for each in zip(*columns, strict=True)] or [""] * len(self.rows.kept)

    def _is_a_pair(self, first: int, last: int, *others: int) -> bool:
        """Whether the columns at those places are the begins and the ends of intervals."""
        dates = self._dates_of_the_run()
        if others or not {first, last} <= dates.keys():
            return False
        return time_columns.spanning(dates[first], dates[last], self._series()) is not None

    def _with_ends(self, first: Stamps) -> Stamps | None:
        """The intervals that end on the dates of another column; None if there is no such one."""
        rows, table, stated = self.rows, self.table, self.section.until is not None
        if self.section.interval is not None and not stated:
            return None
        places = [table.places["until"]] if stated else self._dates_of_the_run(table.places["time"])
        for place in places:
            clocks = [place + 1] * (place + 1 in time_columns.clock_columns(rows))
            last = self._stamps("until", time_columns.dates_in(rows, place, "until", clocks) or [])
            spans, surely = time_columns.spanning(first, last, self._series()) or (None, False)
            if stated or surely:
                rows.refuse(last.ends < first.begins, "until", "is before its interval begins.")
                return spans or first._replace(ends=time_columns.ends_of(first, last)[1])
            if spans is not None and (spans.lengths > first.lengths).any():
                raise self._stop(
                    f"each reading may be the mean from {table.title('time')!r} to "
                    f"{table.title('until')!r}.",
                    f'until = "{table.title("until")}"',
                    'interval = "instant"',
                )
            for role in ("until", "until of day"):
                table.places.pop(role, None)
        return None

    def dated(self, gauged: np.ndarray | bool) -> Times | None:
        """The times of the table's dates; None if it has none."""
        if (found := self._first_stamps()) is None:
            return None
        if spans := self._with_ends(found):
            found = spans
        elif self.section.interval is not None:
            found = time_columns.as_means(found, self.section.interval)
        elif (period := self._averaged_over()) and (found.lengths <= DAY).all():
            if period not in ("day", "month", "year"):
                raise self._stop_at_means(period)
            found = time_columns.as_means(found, period)
        else:
            days = time_columns.are_days(found)
            whole = days & gauged & ~self._are_ends_of_steps(found, days & gauged)
            found = found._replace(ends=np.where(days & ~whole, found.begins, found.ends))
        return self.clock.times(found, self.table.source)

    def _are_ends_of_steps(self, found: Stamps, days: np.ndarray) -> np.bool_:
        """Whether a gauge's dates, in the rows `days`, are those on which MODFLOW's steps end.

        That shows if all of them are, and they do not follow each other day by day. But the first
        of each month may as well stand for that month.
        """
        clock, begins = self.clock, self.clock.times(found, self.table.source).begins[days]
        edges, dates = clock.edge_at(begins), np.unique(found.begins[days])
        on_edges, last = bool(days.any() and (edges >= 0).all()), len(clock.edges) - 1
        if not days.any() or (on_edges and edges.max() == last and edges.min() > 0):
            return np.bool_(days.any())
        steps = np.diff(clock.edges)[edges.clip(max=last - 1)] * clock.units.size("time")
        at_long_steps = on_edges and (steps > 1.5 * DAY).any()
        firsts = (dates == stamps.calendar_span(dates, "month")[0]).all()
        if (firsts and (at_long_steps or len(dates) > 2)) or (at_long_steps and not edges.min()):
            raise self._stop(
                f"the dates in {self.table.title('time')!r} may stand for more than their day.",
                'interval = "month"      # each is the mean of its month',
                'interval = "day"        # each is of that day',
                'interval = "instant"    # each is of the time step that ends as that day begins',
            )
        if at_long_steps:
            self.table.notes.append(
                f"{self.table.source}: every date is the end of a time step, so each reading is "
                'of the step before it. If it is of that day, add interval = "day".'
            )
        return np.bool_(at_long_steps)
