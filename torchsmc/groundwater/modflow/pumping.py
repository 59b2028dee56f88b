"""The wells of a MODFLOW model, and the water level that each needs in order to deliver."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.observations import RunObservation
from torchsmc.groundwater.modflow.selection import NEW_WELLS
from torchsmc.groundwater.modflow.twin.packages.base import Package, When
from torchsmc.groundwater.modflow.twin.packages.maw import Bore, MultiAquiferWell
from torchsmc.groundwater.modflow.twin.packages.wel import ReducedFlow, WellPackage
from torchsmc.groundwater.modflow.twin.readout import TIME_ROUNDING, Gauge, Readout
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, Term
from torchsmc.problem.pumping import WellAtWork, WellRates

#: MODFLOW holds a well at its HEAD_LIMIT only to within its closure. So it counts as being at that
#: limit within this share of its cell's thickness.
_AT_LIMIT = 1e-4


class _Entries(NamedTuple):
    """Some wells in one time step, with the arrays of a `WellRates`.

    A `number` is that of a WEL's cell, or of a MAW's well.
    """

    package: np.ndarray
    number: np.ndarray
    rate: np.ndarray
    floor: np.ndarray
    fade: np.ndarray
    is_cut: np.ndarray


def base_of(source: Source) -> np.ndarray:
    """For each cell, the level below which its head is below the model.

    It is the bottom of the cell's column. A confined model whose heads start no higher than that
    has only nominal elevations, as a model of drawdowns has, and so no such level: −∞.
    """
    layout, cells = source.layout, source.model.cells
    lowest = np.full(layout.columns.max() + 1, np.inf)
    np.minimum.at(lowest, layout.columns, layout.bottom)
    base = lowest[layout.columns]
    is_nominal = not cells.converts.any() and (cells.start[: len(base)] <= base).all()
    return np.full(len(base), -np.inf) if is_nominal else base


def pumping_of(source: Source, own: bool, names: dict[str, str]) -> WellRates | None:
    """The wells that a scenario has added to a `source`, and its `own` if asked; None for none.

    `names` has what the problem file calls each boundname of the new wells.
    """
    steps, size = source.model.steps, source.model.size
    floors = np.where(source.model.cells.converts[:size], source.layout.bottom, base_of(source))
    parts = []
    for number, (each, when) in enumerate(zip(steps, source.whens, strict=True)):
        for package, term in _well_terms(source, each.stresses):
            if own or package.file.name == NEW_WELLS:
                entries = _entries(package, term, when, floors)
                parts.append((*entries, np.full(len(entries.rate), number)))
    if not any(len(part[0]) for part in parts):
        return None
    packages, numbers, rate, floor, fade, is_cut, step = map(
        np.concatenate, zip(*parts, strict=True)
    )
    distinct, first, well = np.unique(
        packages * 2**32 + numbers, return_index=True, return_inverse=True
    )
    wells, places, gauges = [], [], list[Gauge]()
    for key, period in zip(distinct.tolist(), (steps[n].period for n in step[first]), strict=True):
        package, number = source.packages[key >> 32], key % 2**32
        wells.append(_well(source, package, number, period, names))
        places.append(size + len(gauges) if isinstance(package, MultiAquiferWell) else number)
        if isinstance(package, MultiAquiferWell):
            gauges.append(package.gauge("head", [str(number + 1)]))
    ends = np.array([each.end for each in steps])
    readout = Readout(np.array(places)[well], ends[step], tuple(gauges))
    levels = RunObservation(
        "level", (), np.empty((len(well), 0)), "", readout.times, readout, lambda read, _: read
    )
    # The reading of a step of no length is at that step's start.
    slack = TIME_ROUNDING * ends[-1]
    starts = np.append(-np.inf, np.minimum(ends[:-1] + slack, ends[1:] - slack))
    return WellRates(wells, levels, well, step, rate, floor, fade, is_cut, starts)


def is_of_wells(source: Source, package: int) -> bool:
    """Whether the `package` with that number is a WEL or a MAW of the model that is calibrated."""
    found = source.packages[package]
    return (
        isinstance(found, WellPackage | MultiAquiferWell) and found.file.model == source.files.name
    )


def _well_terms(source: Source, stresses: int) -> Iterator[tuple[Package, Term]]:
    """Each term among those `stresses` that has the rates of the calibrated model's wells."""
    for term in source.model.stresses[stresses]:
        if (given := term.inputs.get("rate")) and is_of_wells(source, given.package):
            yield source.packages[given.package], term


def _entries(package: Package, term: Term, when: When, floors: np.ndarray) -> _Entries:
    """The wells of a `term` that have a rate. `floors` has the least head that each cell allows."""
    law: Any = term.condition
    at, cells = term.reads[0], package.cells
    if isinstance(law, Bore):
        assert isinstance(package, MultiAquiferWell)
        rate, number = np.minimum(law.rate, 0), package.features
        limit = package.words("HEAD_LIMIT", when.period, "OFF")
        limit[np.char.upper(limit.astype(str)) == "OFF"] = -np.inf
        limit = package.file.numbers(limit, when)
        limit = limit + _AT_LIMIT * (cells.top - cells.bottom)[package.near]
        cut = np.maximum(limit, np.where(law.reduction >= 0, law.pump, -np.inf))
        bottom = np.where(np.isfinite(floors[package.near]), package.data["bottom"], -np.inf)
        floor, is_cut = np.maximum(cut, bottom), cut >= bottom
        fade = np.where((floor == law.pump) & (law.reduction > 0), law.reduction, 0.0)
    else:
        rate, number, is_cut = law.rate * law.scale, at, isinstance(law, ReducedFlow)
        # A well that injects fails only in a cell that has become inactive.
        floor = np.where(rate < 0, floors[at], -np.inf)
        fade = law.height if is_cut else np.zeros(len(at))
    columns = np.broadcast_arrays(package.number, number, np.abs(rate), floor, fade, is_cut)
    return _Entries(*(column[(at >= 0) & (rate != 0)] for column in columns))


def _well(
    source: Source, package: Package, number: int, period: int, names: dict[str, str]
) -> WellAtWork:
    """The well with that `number` in a MAW, or the one in that cell of a WEL, in a `period`."""
    if isinstance(package, MultiAquiferWell):
        place = f"{source.layout.name(package.near[number])}, of MAW"
        boundnames = package.data["boundname"][number : number + 1]
    else:
        place, rows = source.layout.name(number), package.rows(EXCHANGE, period)
        boundnames = rows["boundname"][rows["cell"] == number]
    is_new, name = package.file.name == NEW_WELLS, str(boundnames[0])
    called = names.get(name, "") if is_new else name.lower()
    called = called and repr(called)
    label = " ".join(filter(None, ["the new well" if is_new else "the well", called, "in", place]))
    return WellAtWork(f"{place}, new" if is_new else place, label, is_new)
