"""A model's scenarios, and what can be forecast in them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.errors import InputError, suggestion
from torchsmc.groundwater.modflow import times
from torchsmc.groundwater.modflow.checked_twin import INSTALL, CheckedTwin
from torchsmc.groundwater.modflow.clock import start_of
from torchsmc.groundwater.modflow.companions import Concentration, TravelTime, companion
from torchsmc.groundwater.modflow.files.blocks import block, number
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.files.staging import simulation_folder
from torchsmc.groundwater.modflow.gauges import Gauges
from torchsmc.groundwater.modflow.georeference import units_of
from torchsmc.groundwater.modflow.model import ModflowModel
from torchsmc.groundwater.modflow.observations import RunObservation
from torchsmc.groundwater.modflow.parameter_map import ParameterMap
from torchsmc.groundwater.modflow.parameters import middles
from torchsmc.groundwater.modflow.program import read_source
from torchsmc.groundwater.modflow.selection import NEW_WELLS
from torchsmc.groundwater.modflow.tables import TableReader
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE
from torchsmc.groundwater.modflow.wells import Wells
from torchsmc.groundwater.problem_file.asked import ForecastKeys, NewWell, ScenarioKeys
from torchsmc.groundwater.problem_file.unknowns import identifier
from torchsmc.problem.factors import carried
from torchsmc.problem.model import Model
from torchsmc.problem.parameters import FIELD, Parameters
from torchsmc.problem.questions import Quantity, Scenario

#: A forecast that only MODFLOW can give takes this many samples, unless the problem file says.
_SAMPLES = 100
_TAKEN = {"min": "least", "max": "greatest", "mean": "mean"}


class Asker:
    """Makes the scenarios of a `model`, and the quantities to forecast in them.

    Each scenario's twin is checked against MODFLOW at the `points`, in the `prior`'s coordinates.
    """

    def __init__(
        self, model: ModflowModel, reader: TableReader, prior: Parameters, points: Tensor
    ) -> None:
        self.model, self.reader, self.prior, self.points = model, reader, prior, points
        self.source, self.units, self.warnings = model.source, reader.units, list[str]()
        program = model.checked_twin.program
        self.executable = program.executable if program else None

    def varied(self, keys: ScenarioKeys, where: str) -> Scenario:
        """The scenario of `keys`: read its simulation, add its wells, and check its twin."""
        base, checked_twin, notes = self.source, self.model.checked_twin, self.reader.unknowns.notes
        try:
            source = self._other(keys.simulation) if keys.simulation else base
            if keys.wells:
                source = self._with_wells(source, keys.wells)
            periods, redrawn = self._periods(source, keys, where), self._redrawn(keys)
            shift = np.log(
                source.model.cells.k[: base.model.size] / base.model.cells.k[: base.model.size]
            )
            parameter_map = ParameterMap(
                source, checked_twin.parameter_map.factors, shift if shift.any() else None
            )
            generator = torch.Generator().manual_seed(0)
            (samples,) = carried(self.prior, self.points, [periods], generator)
            new_twin = CheckedTwin(
                source,
                parameter_map,
                checked_twin.keys,
                self.executable,
                self.reader.least,
                samples,
            )
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
        notes += [f"{where}: {note}" for note in new_twin.notes]
        self.warnings += [
            f"{where}: {text}" for text in new_twin.warnings if text not in checked_twin.warnings
        ]
        for factor in (
            each for each in parameter_map.factors if not each.selection.targets(source)
        ):
            notes.append(f"{where} has nothing that {factor.name} acts on.")
        gauges = Gauges(source, self.reader.georeference, self.units)
        return Scenario(keys.name, ModflowModel(new_twin, gauges), periods, redrawn=redrawn)

    def _redrawn(self, keys: ScenarioKeys) -> tuple[str, ...]:
        """The names of the factors that a scenario draws anew from their prior.

        A factor on K is refused, because it is a part of the field.
        """
        of_k = self.prior.named[FIELD].needs
        known = [
            each.name
            for each in self.model.checked_twin.parameter_map.factors
            if each.name not in of_k
        ]
        for name in (name for name in keys.redraw or () if identifier(name) not in known):
            cause = "acts on K" if identifier(name) in of_k else "is not one of [[parameters]]"
            raise InputError(
                f"redraw has {name!r}, which {cause}. {suggestion(name, known) if known else ''}"
            )
        return tuple(map(identifier, keys.redraw or ()))

    def _other(self, simulation: str) -> Source:
        """Read a scenario's own `simulation`, which must have the model's grid and units."""
        folder = simulation_folder(self.reader.document.path.parent, simulation)
        source = read_source(Files(folder, self.model.checked_twin.keys.model), self.executable)
        self.reader.document.simulations[simulation] = source.files.checksum
        one, other = self.source.layout, source.layout
        if one.shape != other.shape:
            shapes = (" × ".join(map(str, each.shape)) for each in (other, one))
            raise InputError(
                "its grid has {} cells, and the model's {}. They must be the same.".format(*shapes)
            )
        if not (
            np.array_equal(one.nodes, other.nodes) and np.allclose(one.area, other.area, rtol=1e-4)
        ):
            raise InputError(
                "its grid has other active cells, or cells of other sizes, than the model's."
            )
        for key in ("XORIGIN", "YORIGIN", "ANGROT"):
            ours, theirs = (each.grid.options.get(key) for each in (self.source, source))
            if ours and theirs and not np.isclose(number(ours[0]), number(theirs[0]), 0, 0.01):
                raise InputError(f"its grid has another {key} than the model's.")
        its_units = units_of(source, None)
        for kind in ("length", "time"):
            if (unit := getattr(its_units, kind)) not in (None, getattr(self.units, kind) or unit):
                raise InputError(f"its unit of {kind} is the {unit}, which is not the model's.")
        return source

    def _with_wells(self, source: Source, wells: Sequence[NewWell]) -> Source:
        """A new copy of the `source`, with one more WEL package for a scenario's `wells`.

        Each well pumps from the beginning of the period in which it starts.
        """
        files, layout = Files(source.files.source, source.files.name), source.layout
        ends, rows = np.array(list({w.period: w.end for w in source.whens}.values())), []
        for count, well in enumerate(wells, 1):
            cell = self.reader.locator.cell_at(well, f"well {well.name or count}")
            indices = (
                str(index + 1) for index in np.unravel_index(layout.nodes[cell], layout.shape)
            )
            start = (
                times.moment(well.start, source, self.units, "a well's start") if well.start else 0
            )
            period = min(int(ends.searchsorted(start * (1 + 1e-9), "right")), len(ends) - 1) * bool(
                start
            )
            name = identifier(well.name or f"new_{count}").encode("ascii", "replace").decode()[:40]
            rows.append((period, f"{' '.join(indices)} {well.rate!r} {name}"))
        text = block("OPTIONS", ["BOUNDNAMES"]) + block("DIMENSIONS", [f"MAXBOUND {len(rows)}"])
        for period in sorted({period for period, _ in rows}):
            text += block(f"PERIOD {period + 1}", [line for first, line in rows if first <= period])
        files.add_package("WEL6", NEW_WELLS, text)
        with_wells = Source(files)
        with_wells.start = source.start
        return with_wells

    def _periods(self, source: Source, keys: ScenarioKeys, where: str) -> np.ndarray | None:
        """The middles of a scenario's periods on the model's clock; None if they are its own."""
        start = keys.start
        if start is None:
            apart = start_of(source)[0] - start_of(self.source)[0]
            start = apart / self.units.size("time") if apart == apart and self.units.time else 0.0
            if keys.simulation and any("period" in each.axes for each in self.prior.named.values()):
                self.reader.unknowns.assume(f"that {where} starts at the model's time {start:g}")
        in_scenario, in_model = middles(source) + start, middles(self.source)
        return None if np.array_equal(in_scenario, in_model) else in_scenario

    def observed(self, model: Model, keys: ForecastKeys, where: str) -> Quantity:
        """The quantity that a forecast's `keys` ask for, in the `model` of one scenario."""
        assert isinstance(model, ModflowModel)
        source, gauges, (when, weights, during) = (
            model.source,
            model.gauges,
            self._when(model.source, keys, where),
        )
        observation: RunObservation
        if spot := keys.head or keys.concentration:
            cell = self.reader.locator.cell_at(spot, where)
            what = f"{'head' if keys.head else 'concentration'} in {source.layout.name(cell)}"
        if keys.head:
            places = np.full((len(when), 1), cell)
            wells = Wells(np.full(len(when), keys.name), np.full((len(when), 2), np.nan), places)
            observation, kind = wells.heads(source, "", when), "head"
        elif keys.concentration:
            name_file = companion(source, "GWT", keys.concentration.model, where)
            observation, kind = Concentration(source, name_file, cell, when), ""
        elif keys.flow:
            observation, kind = (
                gauges.flows([keys.flow.strip().upper()] * len(when), when, where),
                "rate",
            )
            what = f"flow into the aquifer from {keys.flow}"
        elif keys.observation:
            line = gauges.line(keys.observation, where)
            observation, kind = (
                gauges.observed([keys.observation] * len(when), when, where),
                line.quantity,
            )
            what = f"{line.type} at {line.name}"
        else:
            name_file, take = companion(source, "PRT", keys.travel_time, where), keys.take or "min"
            observation, kind = (
                TravelTime(source, name_file, _sinks(source, keys.to, where), take),
                "time",
            )
            what, during = f"{_TAKEN[take]} travel time" + f" to {keys.to}" * bool(keys.to), ""
        if observation.by_program and model.checked_twin.program is None:
            raise InputError(f"{where} needs MODFLOW itself, which was not found. {INSTALL}")
        samples = keys.samples or (_SAMPLES if observation.by_program else None)
        return Quantity(observation, what + during, kind, weights, samples, bool(keys.travel_time))

    def _when(
        self, source: Source, keys: ForecastKeys, where: str
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """The times to read, the length that each stands for, and those times in words."""
        ends = np.array([step.end for step in source.model.steps])
        given = (
            keys.time
            if isinstance(keys.time, tuple)
            else [ends[-1] if keys.time is None else keys.time]
        )
        span = [times.moment(each, source, self.units, where) for each in given]
        if span[0] > span[-1]:
            raise InputError(f"{where}: write its time as [from, to].")
        when = np.unique([*span, *ends[(span[0] < ends) & (ends < span[-1])]])
        words = [
            each if isinstance(each, str) else f"{each:g} {self.units.symbol('time')}".strip()
            for each in given
        ]
        during = f" from {words[0]} to {words[-1]}" if len(given) > 1 else f" at {words[0]}"
        weights = np.diff(when, prepend=when[0]) if len(when) > 1 else np.ones(1)
        return when, weights, during * (len(ends) > 1)


def _sinks(source: Source, name: str | None, where: str) -> np.ndarray | None:
    """The cells of the packages of that name or kind, or of the rows with that boundname."""
    cells: dict[str, list[np.ndarray]] = {}
    for package in source.packages if name else ():
        if package.has_flows and (file := package.file).model == source.files.name:
            for table in (package.rows(EXCHANGE, period) for period in {0, *file.periods}):
                for key in {file.name, file.kind, *np.unique(table["boundname"]).tolist()} - {""}:
                    rows = (table["boundname"] == key) | (key in (file.name, file.kind))
                    cells.setdefault(key.lower(), []).append(table["cell"][rows])
    if name and (matches := cells.get(name.lower()) or cells.get(identifier(name).lower())) is None:
        advice = suggestion(name, list(cells)[:40])
        raise InputError(f"{where}: the model has no package or boundname {name[:60]!r}. {advice}")
    return np.concatenate(matches) if name and matches else None
