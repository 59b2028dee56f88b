"""The wells that a scenario adds to a MODFLOW model: where they lie, and when they start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow import times
from torchsmc.groundwater.modflow.files.blocks import block
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.selection import NEW_WELLS
from torchsmc.groundwater.modflow.twin.readout import TIME_ROUNDING
from torchsmc.groundwater.problem_file.asked import NewWell
from torchsmc.groundwater.problem_file.unknowns import identifier
from torchsmc.tables.units import Units

#: MODFLOW keeps 40 characters of a boundname. The rest are for a number that tells two apart.
_BOUNDNAME_LENGTH = 34
#: The time series of the wells that start within a stress period.
_SERIES = "torchsmc-new_wells.ts"


class Start(NamedTuple):
    """When a well starts: the `time`, the number of its first time `step`, and that in `words`."""

    time: float
    step: int
    words: str


class PlacedWell(NamedTuple):
    """A scenario's well, with its `keys`, in the model."""

    keys: NewWell
    boundname: str
    cell: int
    start: Start


def boundnames(wells: Sequence[NewWell]) -> list[str]:
    """A name for each well that MODFLOW takes. Wells share one only if they share their name."""
    given: dict[str, str] = {}
    names = [(well.name or f"new_{n}").strip().casefold() for n, well in enumerate(wells, 1)]
    for count, name in enumerate(dict.fromkeys(names), 1):
        plain = identifier(name).encode("ascii", "replace").decode()[:_BOUNDNAME_LENGTH].upper()
        given[name] = f"{plain}.{count}" if plain in given.values() else plain
    return [given[name] for name in names]


def start_of(well: NewWell, source: Source, units: Units, where: str) -> Start:
    """When a `well` starts. Without a `start`, that is with the first transient period.

    The steady periods before that one stand for the past, in which a new well did not pump.
    """
    steps, whens, unit = source.model.steps, source.whens, f" {units.symbol('time')}".rstrip()
    if well.start is None or (len(steps) == 1 and steps[0].steady):
        number = next((n for n, step in enumerate(steps) if not step.steady), None)
        if number is None:
            return Start(0.0, 0, "for good, since the model is steady")
        time = whens[number].start
        words = f"the start of period {whens[number].period + 1}, the first that is transient"
        return Start(time, number, f"from the time {time:.10g}{unit}, {words}")
    time, slack = times.span(well.start, source, units, where)[0], TIME_ROUNDING * steps[-1].end
    later = (n for n, w in enumerate(whens) if w.end > time + slack or w.start >= time - slack)
    if (number := next(later, None)) is None:
        raise InputError(
            f"{where} starts at {well.start}, when the simulation ends, so it pumps nothing."
        )
    period, dated = whens[number].period, f"{well.start}, " * isinstance(well.start, str)
    first = next(n for n, when in enumerate(whens) if when.period == period)
    words = f"from {dated}the time {time:.10g}{unit}, "
    if steps[number].steady:
        words += f"and for all of period {period + 1}, which is steady"
        return Start(whens[first].start, first, words)
    if time <= whens[first].start + slack:
        return Start(whens[first].start, first, words + f"the start of period {period + 1}")
    words += f"within period {period + 1}"
    if time > whens[number].start + slack:
        words += ", with its volume in that time step spread over all of the step"
    return Start(time, number, words)


def is_held(source: Source, cell: int, start: Start) -> bool:
    """Whether the `cell` has a fixed head in any time step from the `start` on."""
    return any(
        term.condition.holds and cell in term.reads[0]
        for stresses in {step.stresses for step in source.model.steps[start.step :]}
        for term in source.model.stresses[stresses]
    )


def with_wells(source: Source, wells: Sequence[PlacedWell]) -> Source:
    """A new copy of the `source`, with one more WEL package for a scenario's `wells`.

    A well that starts within a period has a time series, so that it pumps just its own volume in
    the time step that holds its start.
    """
    files, layout = Files(source.files.source, source.files.name), source.layout
    options, rows, end = ["BOUNDNAMES"], [], source.whens[-1].end
    for count, well in enumerate(wells, 1):
        when, rate = source.whens[well.start.step], repr(well.keys.rate)
        indices = (str(n + 1) for n in np.unravel_index(layout.nodes[well.cell], layout.shape))
        if not (when.first and well.start.time == when.start):
            values = [(0.0, 0.0), (well.start.time, well.keys.rate), (2 * end, well.keys.rate)]
            rate, file = f"rate_{count}", f"{count}-{_SERIES}"
            text = block("ATTRIBUTES", [f"NAME {rate}", "METHOD STEPWISE"])
            text += block("TIMESERIES", [f"{float(time)!r} {value!r}" for time, value in values])
            (files.folder / file).write_text(text, "ascii")
            options.append(f"TS6 FILEIN {file}")
        rows.append((when.period, f"{' '.join(indices)} {rate} {well.boundname}"))
    text = block("OPTIONS", options) + block("DIMENSIONS", [f"MAXBOUND {len(rows)}"])
    for period in sorted({period for period, _ in rows}):
        text += block(f"PERIOD {period + 1}", [line for first, line in rows if first <= period])
    files.add_package("WEL6", NEW_WELLS, text)
    changed = Source(files)
    changed.start = source.start
    return changed
