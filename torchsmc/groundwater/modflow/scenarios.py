"""A model's scenarios: another simulation, more wells, or both."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.errors import InputError, suggestion
from torchsmc.groundwater.modflow import new_wells
from torchsmc.groundwater.modflow.checked_twin import CheckedTwin
from torchsmc.groundwater.modflow.clock import Clock, start_of
from torchsmc.groundwater.modflow.files.blocks import number
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.files.staging import simulation_folder
from torchsmc.groundwater.modflow.gauges import Gauges
from torchsmc.groundwater.modflow.georeference import units_of
from torchsmc.groundwater.modflow.model import ModflowModel
from torchsmc.groundwater.modflow.new_wells import PlacedWell
from torchsmc.groundwater.modflow.observations import RunObservation
from torchsmc.groundwater.modflow.parameter_map import ParameterMap
from torchsmc.groundwater.modflow.parameters import middles
from torchsmc.groundwater.modflow.program import read_source
from torchsmc.groundwater.modflow.tables import TableReader
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.groundwater.modflow.wells import downward
from torchsmc.groundwater.problem_file.asked import ScenarioKeys
from torchsmc.groundwater.problem_file.questions import well_in_words
from torchsmc.groundwater.problem_file.unknowns import identifier
from torchsmc.problem.factors import carried
from torchsmc.problem.observations import HEAD, Observation
from torchsmc.problem.parameters import FIELD, Parameters
from torchsmc.problem.pumping import MAX_SHORTFALL
from torchsmc.problem.questions import Quantity, Scenario
from torchsmc.tables import stamps

#: A well's layer is in doubt if another would change a forecast by more than this share of what
#: the scenario's wells do to it.
_LAYER_SHARE = 0.05
#: From a scenario's model to the quantities that are forecast in it.
Asked = Callable[[ModflowModel], list[Quantity]]


class ScenarioBuilder:
    """Makes the scenario of some `keys` from the calibrated `model`.

    Its twin is checked against MODFLOW at the `points`, in the `prior`'s coordinates, of which the
    first is the prior's centre. Messages begin with `where`.
    """

    def __init__(
        self,
        model: ModflowModel,
        reader: TableReader,
        prior: Parameters,
        points: Tensor,
        keys: ScenarioKeys,
        where: str,
    ) -> None:
        self.model, self.reader, self.prior, self.keys, self.where = (
            model,
            reader,
            prior,
            keys,
            where,
        )
        self.units, self.notes, self.warnings = reader.units, reader.unknowns.notes, list[str]()
        program = model.checked_twin.program
        self.executable = program.executable if program else None
        self.source = self._other(keys.simulation) if keys.simulation else model.source
        self.redrawn = self._redrawn()
        self.periods = self._periods()
        (self.samples,) = carried(prior, points, [self.periods], torch.Generator().manual_seed(0))

    def scenario(self, asked: Asked) -> Scenario:
        """The scenario, with its wells. `asked` gives its forecasts, which a layer may bear on."""
        model = self._with_wells(asked) if self.keys.wells else self._model([])
        checked_twin, known = model.checked_twin, self.model.checked_twin.warnings
        self.notes += [f"{self.where}: {note}" for note in checked_twin.notes]
        self.warnings += [f"{self.where}: {t}" for t in checked_twin.warnings if t not in known]
        for factor in checked_twin.parameter_map.factors:
            if not factor.selection.targets(self.source):
                self.notes.append(f"{self.where} has nothing that {factor.name} acts on.")
        return Scenario(self.keys.name, model, self.periods, redrawn=self.redrawn)

    def _model(self, wells: Sequence[PlacedWell]) -> ModflowModel:
        """The scenario's simulation with those `wells`, and with its twin checked."""
        source = new_wells.with_wells(self.source, wells) if wells else self.source
        base, size = self.model.checked_twin, self.source.model.size
        shift = np.log(source.model.cells.k[:size] / base.source.model.cells.k[:size])
        parameter_map = ParameterMap(
            source, base.parameter_map.factors, shift if shift.any() else None
        )
        checked_twin = CheckedTwin(
            source, parameter_map, base.keys, self.executable, self.reader.least, self.samples
        )
        gauges = Gauges(source, self.reader.georeference, self.units)
        names = {well.boundname: well.keys.name or "" for well in wells}
        return ModflowModel(checked_twin, gauges, names, not self.keys.own_wells_may_dry)

    def _redrawn(self) -> tuple[str, ...]:
        """The names of the factors that the scenario draws anew from their prior.

        A factor on K is refused, because it is a part of the field.
        """
        of_k, names = self.prior.named[FIELD].needs, self.keys.redraw or ()
        factors = self.model.checked_twin.parameter_map.factors
        known = [each.name for each in factors if each.name not in of_k]
        for name in (name for name in names if identifier(name) not in known):
            cause = "acts on K" if identifier(name) in of_k else "is not one of [[parameters]]"
            raise InputError(
                f"redraw has {name!r}, which {cause}. {suggestion(name, known) if known else ''}"
            )
        return tuple(map(identifier, names))

    def _other(self, simulation: str) -> Source:
        """Read a scenario's own `simulation`, which must have the model's grid and units."""
        folder = simulation_folder(self.reader.document.path.parent, simulation)
        source = read_source(Files(folder, self.model.checked_twin.keys.model), self.executable)
        self.reader.document.simulations[simulation] = source.files.checksum
        one, other = self.model.source.layout, source.layout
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
            ours, theirs = (each.grid.options.get(key) for each in (self.model.source, source))
            if ours and theirs and not np.isclose(number(ours[0]), number(theirs[0]), 0, 0.01):
                raise InputError(f"its grid has another {key} than the model's.")
        its_units = units_of(source, None)
        for kind in ("length", "time"):
            if (unit := getattr(its_units, kind)) not in (None, getattr(self.units, kind) or unit):
                raise InputError(f"its unit of {kind} is the {unit}, which is not the model's.")
        stated = self.model.source.timing.options().get("START_DATE_TIME")
        if stated and source.start == " ".join(stated):  # The problem file may say how to read it.
            source.start = self.model.source.start
        return source

    def _periods(self) -> np.ndarray | None:
        """The middles of the scenario's periods on the model's clock; None if they are its own."""
        in_scenario = middles(self.source) + (self._start() if self.keys.simulation else 0.0)
        return None if np.array_equal(in_scenario, middles(self.model.source)) else in_scenario

    def _start(self) -> float:
        """When the scenario's simulation starts on the model's clock.

        That must be known if a factor that varies in time carries over to it.
        """
        source, clock, start = self.source, Clock(self.model.source, self.units), self.keys.start
        if isinstance(start, str):
            source.start = source.start or start
            start = float(clock.times(stamps.stamps_of([start]), "start").begins[0])
            if np.isnan(start):
                raise InputError(f"start is {self.keys.start!r}. Write a date as 2006-10-31.")
        elif start is None and source.start and clock.has_dates:
            with suppress(InputError):  # Dates that are not clear settle nothing.
                apart = start_of(source)[0] - start_of(clock.source)[0]
                start = apart / self.units.size("time")
        factors = self.model.checked_twin.parameter_map.factors
        in_time = ", ".join(
            each.name
            for each in factors
            if "period" in each.axes and each.name not in self.redrawn
            if each.selection.targets(source)
        )
        unit = f" {self.units.symbol('time')}".rstrip()
        if start is None and in_time:
            raise InputError(
                f"no dates tell when its simulation starts on the model's clock, and {in_time} "
                "varies in time. Add one of these to the scenario:"
                f"\n    start = {clock.end:.10g}    # it follows the model's end"
                "\n    start = 0    # it repeats the model's own time"
            )
        said = [f"starts at the model's time {start:.10g}{unit}"] if start is not None else []
        said += ["begins from its own starting heads"] * (not source.model.steps[0].steady)
        if said:
            self.notes.append(f"{self.where}: its simulation {', and '.join(said)}.")
        return start or 0.0

    def _at_centre(self, model: ModflowModel, observations: Sequence[Observation]) -> list[Tensor]:
        """The twin's readings `[1, m]` of each of the `observations` at the prior's centre."""
        centre = {name: part[:1] for name, part in self.samples.items()}
        with torch.no_grad():
            solution = model.solver(observations, by_twin=True)(centre)
            return [each.read(solution) for each in observations]

    def _with_wells(self, asked: Asked) -> ModflowModel:
        """The scenario's model with its wells, each of which is restated in a note."""
        keys, source = self.keys, self.source
        labels = [f"well {well.name or count!r}" for count, well in enumerate(keys.wells, 1)]
        wells = [
            PlacedWell(
                well,
                boundname,
                self.reader.locator.cell_at(well, label),
                new_wells.start_of(well, source, self.units, label),
            )
            for well, boundname, label in zip(
                keys.wells, new_wells.boundnames(keys.wells), labels, strict=True
            )
        ]
        by_node = len(source.layout.shape) == 1
        columns = {
            n: list(dict.fromkeys(downward(source.layout, np.array([well.cell]))[0].tolist()))
            for n, well in enumerate(wells)
            if well.keys.layer is None and not (by_node and well.keys.cell)
        }
        columns = {n: cells for n, cells in columns.items() if len(cells) > 1}
        without = self._model([]) if columns and keys.simulation else self.model
        for n, cells in columns.items():
            columns[n] = self._wet(without, cells, wells[n].start.step) or cells[-1:]
            wells[n] = wells[n]._replace(cell=columns[n][0])
        for well, label in zip(wells, labels, strict=True):
            if new_wells.is_held(source, well.cell, well.start):
                raise InputError(
                    f"{label} is in {source.layout.name(well.cell)}, which has a fixed head (CHD). "
                    "There it pumps nothing from the aquifer, and changes no head. Move it."
                )
        model = self._model(wells)
        failing = self._failing(model)
        for n, cells in columns.items():
            others = [[*wells[:n], wells[n]._replace(cell=c), *wells[n + 1 :]] for c in cells[1:]]
            if others and not failing and self._differ(model, without, others, asked):
                layers = (source.layout.layers[cells] + 1).tolist()
                raise InputError(
                    f"{labels[n]} has no layer, and the results depend on it. Add one of these to "
                    "the well:" + "".join(f"\n    layer = {layer}" for layer in layers)
                )
        for n, (well, label) in enumerate(zip(wells, labels, strict=True)):
            place = source.layout.name(well.cell)
            if n in columns:
                place += f" (the {'highest' if columns[n][1:] else 'only'} wet cell there)"
            said = well_in_words(self.reader.document, keys, n, self.units)
            self.notes.append(f"{self.where}: {label} {said} in {place}, {well.start.words}.")
        self.warnings += [
            f"{self.where}: at the prior's mean, {label} cannot pump its rate: it runs dry, or its "
            "head is below the model. Such samples are failures. Check its rate, its unit and its "
            "layer."
            for label in failing
        ]
        return model

    def _wet(self, model: ModflowModel, cells: list[int], step: int) -> list[int]:
        """Those of the `cells` that are wet in that time `step`, at the prior's centre."""
        source = model.source
        readout = Readout(np.array(cells), np.full(len(cells), source.model.steps[step].end))
        heads = RunObservation(HEAD, (), np.empty((len(cells), 0)), "", readout.times, readout)
        wet = self._at_centre(model, [heads])[0][0].numpy() > source.layout.bottom[cells]
        return np.array(cells)[wet | ~source.model.cells.converts[cells]].tolist()

    def _failing(self, model: ModflowModel) -> list[str]:
        """What messages call the new wells that do not deliver at the prior's centre."""
        if (pumping := model.pumping) is None:
            return []
        short = pumping.shortfall(self._at_centre(model, [pumping.levels])[0])[0].numpy()
        wells = (pumping.wells[n] for n in np.unique(pumping.well[short > MAX_SHORTFALL]))
        return [well.label for well in wells if well.is_new]

    def _differ(
        self,
        model: ModflowModel,
        without: ModflowModel,
        others: list[list[PlacedWell]],
        asked: Asked,
    ) -> bool:
        """Whether any of the `others`, in place of a `model`'s wells, would change its results.

        The forecasts are compared at the prior's centre, and with the model `without` new wells.
        Maps alone, and what only MODFLOW can give, are taken to change.
        """

        def read(model: ModflowModel) -> list[Tensor]:
            return self._at_centre(model, [each.observation for each in asked(model)])

        quantities = asked(model)
        if not quantities or any(getattr(q.observation, "by_program", False) for q in quantities):
            return True
        ours = read(model)
        allowed = [
            _LAYER_SHARE * (one - other).abs().max()
            for one, other in zip(ours, read(without), strict=True)
        ]
        return not all(
            (one - other).abs().max() <= most
            for wells in others
            for one, other, most in zip(ours, read(self._model(wells)), allowed, strict=True)
        )
