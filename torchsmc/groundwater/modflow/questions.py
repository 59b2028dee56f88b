"""What can be forecast in a MODFLOW model and in its scenarios."""

import numpy as np
from torch import Tensor

from torchsmc._core.errors import InputError, suggestion
from torchsmc.groundwater.modflow.checked_twin import INSTALL
from torchsmc.groundwater.modflow.clock import Clock
from torchsmc.groundwater.modflow.companions import Concentration, TravelTime, companion
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.gauge_checks import twin_differs
from torchsmc.groundwater.modflow.model import ModflowModel
from torchsmc.groundwater.modflow.observations import RunObservation
from torchsmc.groundwater.modflow.pumping import base_of, is_of_wells
from torchsmc.groundwater.modflow.scenarios import ScenarioBuilder
from torchsmc.groundwater.modflow.selection import NEW_WELLS
from torchsmc.groundwater.modflow.tables import TableReader
from torchsmc.groundwater.modflow.twin.readout import TIME_ROUNDING, Times
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE
from torchsmc.groundwater.modflow.wells import Wells
from torchsmc.groundwater.problem_file.asked import ForecastKeys, ScenarioKeys
from torchsmc.groundwater.problem_file.unknowns import identifier
from torchsmc.problem.model import Model
from torchsmc.problem.parameters import Parameters
from torchsmc.problem.questions import Quantity, Scenario

#: A forecast that only MODFLOW can give takes this many samples, unless the problem file says.
_SAMPLES = 100
#: Under ATS each sample has time steps of its own, which are shortest where a period begins. An
#: extreme is then sought at these shares of each nominal step.
_ADAPTIVE_SHARES = np.union1d(2.0 ** -np.arange(6, 16), np.arange(1, 33) / 32)
_TAKEN = {"min": "least", "max": "greatest", "mean": "mean"}


class Asker:
    """Makes the scenarios of a `model`, and the quantities to forecast in them.

    Each scenario's twin is checked against MODFLOW at the `points`, in the `prior`'s coordinates.
    """

    def __init__(
        self, model: ModflowModel, reader: TableReader, prior: Parameters, points: Tensor
    ) -> None:
        self.model, self.reader, self.prior, self.points = model, reader, prior, points
        self.units, self.warnings = reader.units, list[str]()

    def varied(self, keys: ScenarioKeys, where: str) -> Scenario:
        """The scenario of `keys`: read its simulation, add its wells, and check its twin."""

        def asked(model: ModflowModel) -> list[Quantity]:
            """The scenario's forecasts, but for those of what its new wells deliver."""
            names = ["new_wells", *(w.name or f"new_{n}" for n, w in enumerate(keys.wells, 1))]
            of_wells = {identifier(name.strip().casefold()) for name in names}
            return [
                self._quantity(model, each, f"[[forecasts]] {each.name}")
                for each in self.reader.document.converted(self.units).forecasts or ()
                if each.scenario == keys.name
                and identifier((each.flow or "").strip().casefold()) not in of_wells
            ]

        try:
            builder = ScenarioBuilder(self.model, self.reader, self.prior, self.points, keys, where)
            scenario = builder.scenario(asked)
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
        self.warnings += builder.warnings
        return scenario

    def observed(self, model: Model, keys: ForecastKeys, where: str) -> Quantity:
        """The quantity that a forecast's `keys` ask for, in the `model` of one scenario."""
        assert isinstance(model, ModflowModel)
        quantity, notes = self._quantity(model, keys, where), self.reader.unknowns.notes
        observation, twin = quantity.observation, model.checked_twin
        assert isinstance(observation, RunObservation)
        of_levels = quantity.kind == "head"
        if not observation.by_program and twin_differs(twin, observation.readout, of_levels):
            observation.by_program = True
            notes.append(
                f"{where}: MODFLOW itself gives it, because the twin's {quantity.text} differs "
                "from MODFLOW's."
            )
        if observation.by_program and twin.program is None:
            raise InputError(f"{where} needs MODFLOW itself, which was not found. {INSTALL}")
        if isinstance(observation, TravelTime) and observation.extended:
            notes.append(
                f"{where}: the flow is steady at the end, so particles that are still moving then "
                "are tracked on, as with EXTEND_TRACKING. STOPTRAVELTIME in PRP sets a limit."
            )
        samples = keys.samples or (_SAMPLES if observation.by_program else None)
        return quantity._replace(samples=samples)

    def _quantity(self, model: ModflowModel, keys: ForecastKeys, where: str) -> Quantity:
        source, gauges = model.source, model.gauges
        when, weights, during = self._when(source, keys, where)
        observation: RunObservation
        count = len(weights)
        if spot := keys.head or keys.concentration:
            cell = self.reader.locator.cell_at(spot, where)
            what = f"{'head' if keys.head else 'concentration'} in {source.layout.name(cell)}"
        if keys.head:
            places = np.full((count, 1), cell)
            wells = Wells(np.full(count, keys.name), np.full((count, 2), np.nan), places)
            observation, floor = wells.heads(source, "", when), float(base_of(source)[cell])
            return Quantity(observation, what + during, "head", weights, floor=floor)
        if keys.concentration:
            name_file = companion(source, "GWT", keys.concentration.model, where)
            return Quantity(
                Concentration(source, name_file, cell, when.ends), what + during, "", weights
            )
        if keys.travel_time:
            name_file, take = companion(source, "PRT", keys.travel_time, where), keys.take or "min"
            sinks = _sinks(source, keys.to and _boundname(model, keys.to, where), where)
            what = f"{_TAKEN[take]} travel time" + f" to {keys.to}" * bool(keys.to)
            return Quantity(TravelTime(source, name_file, sinks, take), what, "time", zone=True)
        if keys.flow:
            observation = gauges.flows([_boundname(model, keys.flow, where)] * count, when, where)
            what, kind = f"flow into the aquifer from {keys.flow}", "rate"
        else:
            assert keys.observation is not None
            line = gauges.line(keys.observation, where)
            observation = gauges.observed([keys.observation] * count, when, where)
            what, kind = f"{line.type} at {line.name}", line.quantity
            if line.in_a_cell and line.type == "head":
                floor = float(base_of(source)[line.package.file.cell(line.identifiers)])
                return Quantity(observation, what + during, kind, weights, floor=floor)
        of_wells = kind == "rate" and is_of_wells(source, observation.readout.gauges[0].package)
        return Quantity(observation, what + during, kind, weights, is_of_wells=of_wells)

    def _when(
        self, source: Source, keys: ForecastKeys, where: str
    ) -> tuple[Times, np.ndarray, str]:
        """The times to read, the length that each stands for, and those times in words.

        The time steps cut a span into pieces. Its mean is made of theirs, as a datum's is, and an
        extreme is sought at their ends. A start between two steps is open, for a reading at that
        instant belongs to the step before it.
        """
        # A concentration changes in time even where the flow is steady.
        clock = Clock(source, self.units)
        clock = _Running(source, self.units) if keys.concentration else clock
        time, ends, slack = keys.time, clock.edges[1:], TIME_ROUNDING * clock.end
        given = time if isinstance(time, tuple) else [clock.end if time is None else time]
        begin, end = clock.span(given[0], where)[0], clock.span(given[-1], where)[1]
        if begin > end:
            raise InputError(f"{where}: write its time as [from, to].")
        words = [
            each if isinstance(each, str) else f"{each:g} {self.units.symbol('time')}".strip()
            for each in given
        ]
        during = f" from {words[0]} to {words[-1]}" if len(given) > 1 else f" at {words[0]}"
        if len(given) == 1 and begin < end:
            during = f" in {words[0]}" if keys.take else f", as a mean over {words[0]}"
        of_extreme = keys.take in ("min", "max")
        if "ATS6" in source.timing.options() and (of_extreme or keys.concentration):
            ends = (
                clock.edges[:-1, None] + np.diff(clock.edges)[:, None] * _ADAPTIVE_SHARES
            ).ravel()
        ends = np.append(ends[(begin + slack < ends) & (ends < end - slack)], end)
        if of_extreme and begin < end and clock.edge_at(np.array([begin]))[0] < 0:
            ends = np.append(begin, ends)
        lengths = np.diff(ends, prepend=begin)
        weights = lengths if len(ends) > 1 else np.ones(1)
        when = Times.at(ends) if of_extreme else Times(ends, lengths)
        return when, weights, during * (not clock.is_timeless)


class _Running(Clock):
    """A clock on which the time counts even if the flow is one steady step."""

    is_timeless = False


def _boundname(model: ModflowModel, name: str, where: str) -> str:
    """What the `model` calls the package, the boundname or the scenario's well with that `name`."""
    typed = name.strip()
    for boundname, given in model.new_wells.items():
        if typed.casefold() == given.strip().casefold():
            if any(
                boundname in (package.file.name, *package.rows(EXCHANGE, period)["boundname"])
                for package in model.source.packages
                if package.has_flows and package.file.name != NEW_WELLS
                for period in {0, *package.file.periods}
            ):
                raise InputError(
                    f"{where}: both a new well and a part of the model are named {name[:60]!r}. "
                    "Rename the well."
                )
            return boundname
    return typed.upper()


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
