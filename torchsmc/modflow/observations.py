"""What is read from a run of the model: heads and flows, from the tables that name them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchsmc._core.errors import InputError, suggestion
from torchsmc._core.tensors import Values
from torchsmc.flow.layered.readout import Gauge, Readout
from torchsmc.flow.layered.terms import EXCHANGE
from torchsmc.inputs import columns
from torchsmc.inputs.coordinates import in_degrees
from torchsmc.inputs.problem_file import Document
from torchsmc.inputs.readings import MAX_DATA, Readings
from torchsmc.inputs.schema import Flows, Heads, Sites
from torchsmc.inputs.tables.headers import NAME, Column, stem_of
from torchsmc.inputs.tables.reading import read_table
from torchsmc.inputs.tables.usable import TableRows, coordinates, usable_rows
from torchsmc.inputs.units import Units
from torchsmc.modflow import screens, times
from torchsmc.modflow.placing import Placing
from torchsmc.modflow.reading import Source
from torchsmc.problem.observations import HEAD, Observation, Request

_USUAL = {
    "row": ("irow", "i"),
    "column": ("col", "icol", "j"),
    "cell": ("node", "icell2d", "cell2d", "icpl", "cellid"),
    "layer": ("lay", "ilay", "modellayer"),
}
_PLACES = ("value", "x", "y", "row", "column", "cell", "layer")
#: Flows whose title is one of these leave the aquifer, which MODFLOW counts as negative.
_OUTWARD = ("gain", "discharge", "outflow", "baseflow")
#: For a stream or a lake, only these say that a flow is its exchange with the aquifer.
_EXCHANGES = ("gain", "baseflow", "loss", "exchange", "leakage", "seepage", "flux")
_OF_A_STREAM = ("discharge", "outflow", "streamflow", "inflow")


class RunObservation(Observation):
    """Heads in cells, or flows through packages, which a run gives for their `readout`.

    Attributes:
        combined: From those answers and the parameters' values to the readings.
    """

    def __init__(
        self,
        kind: str,
        names: Sequence[str],
        points: np.ndarray,
        unit: str,
        readout: Readout,
        **columns: np.ndarray,
    ) -> None:
        times = readout.times.reshape(len(points), -1)[:, 0] if len(points) else readout.times
        super().__init__(kind, names, points, unit, times, **columns)
        self.readout = readout
        self.combined: Callable[[Tensor, Values], Tensor] = lambda answers, _: answers

    def read(self, solution: dict[Observation, Tensor]) -> Tensor:
        """`[batch, m]`."""
        return solution[self]


class Solver(nn.Module):
    """The parameters' values → each observation's readings, from one run of each sample.

    Args:
        run: From a readout to a forward model that gives its answers.
        cells: How many the model has.
    """

    def __init__(
        self, run: Callable[[Readout], nn.Module], observations: Sequence[Any], cells: int
    ) -> None:
        super().__init__()
        self.readout = Readout.joined([each.readout for each in observations], cells)
        self.run, self.observations = run(self.readout), tuple(observations)

    def forward(self, values: Values) -> dict[Observation, Tensor]:
        """Solve."""
        answers = self.run(values).split(
            [len(each.readout.places) for each in self.observations], 1
        )
        pairs = zip(self.observations, answers, strict=True)
        return {each: each.combined(own, values) for each, own in pairs}


class TableReader:
    """Makes observations of a problem file's tables, and keeps the `tables` that it has read."""

    def __init__(self, document: Document, source: Source, placing: Placing, units: Units) -> None:
        self.document, self.source, self.placing, self.units = document, source, placing, units
        self.layout, self.tables = source.layout, list[TableRows]()
        self._from_zero = False

    def heads(self, section: Heads) -> tuple[RunObservation, Readings]:
        """Measured heads. Each row is a datum of its own."""
        found = times.reread(
            lambda time: columns.read_heads(self.document, section, self._choices(section, time)),
            section,
        )
        heads, found = self._located(found, section)
        return heads, _readings(heads, found, *columns.head_values(found, self.units))

    def request(self, section: Sites) -> Request:
        """Where and when to predict heads."""
        source, name = columns.source_of(self.document, section), replace(NAME, given=section.name)

        def read(time: list[Column]) -> TableRows:
            return usable_rows(
                read_table(source, *([*c, name] for c in self._choices(section, time)))
            )

        heads, found = self._located(times.reread(read, section), section)
        return Request(heads, *found.as_given())

    def _choices(self, section: Sites, time: list[Column]) -> list[list[Column]]:
        """The ways to say where: by the grid's own numbers, or by x and y."""

        def column(role: str) -> Column:
            given = getattr(section, role)
            return Column(role, given, _USUAL[role], optional=role == "layer" and given is None)

        indices = ["row", "column"] if "row" in self.layout.dimensions else ["cell"]
        ways = [[*map(column, indices)], coordinates(section.x, section.y)]
        ways = (
            ways[1:] if section.x or section.y else ways[: 1 + (self.placing.centres is not None)]
        )
        if isinstance(section.layer, int):
            return [[*way, *time] for way in ways]
        layer = column("layer")
        # Beside i and j, a k is the layer.
        as_flopy = [Column("row", "i"), Column("column", "j"), Column("layer", "k"), *time]
        wanted = "row" in indices and not (section.x or section.y or section.layer)
        wanted &= section.row in (None, "i") and section.column in (None, "j")
        return [*[as_flopy] * wanted, *([*way, layer, *screens.COLUMNS, *time] for way in ways)]

    def _first_index(self, found: TableRows, section: Sites) -> int:
        """MODFLOW counts from 1. flopy, whose k, i and j a table may have, counts from 0."""
        table = found.table
        roles = [role for role in _USUAL if role in table.numbers]
        if section.first_index is not None:
            return section.first_index
        if not any(stem_of(table.title(role)) in ("i", "j", "k") for role in roles):
            return 1
        self._from_zero |= any((found.column(role) == 0).any() for role in roles)
        if self._from_zero:
            table.notes.append(f"{table.source}: counted the cells' indices from 0, as flopy does.")
        else:
            table.warnings.append(
                f"{table.source}: the cells' indices were counted from 1, as in MODFLOW. If they "
                "are flopy's, which count from 0, set first_index = 0; or else first_index = 1."
            )
        return 1 - self._from_zero

    def _located(self, found: TableRows, section: Sites) -> tuple[RunObservation, TableRows]:
        table, layout = found.table, self.layout
        if table.header[0] == "column 1" and not (section.x or section.row or section.cell):
            raise InputError(f"{table.source} has no header. Title its columns: row, column, head.")
        found = found.only(np.isin(found.kept, usable_rows(table, _PLACES[3:]).kept))
        self.tables.append(found)
        first, crossed = self._first_index(found, section), None

        def counted(role: str, most: int) -> np.ndarray:
            numbers = found.column(role)
            found.refuse(
                (numbers % 1 != 0) | (numbers < first) | (numbers >= most + first),
                role,
                f"is not a {role} of the model, {first} to {most + first - 1:,}."
                + " If the table counts from 0, set first_index = 0." * bool((numbers == 0).any()),
            )
            return numbers.astype(int) - first

        role = next(role for role in ("row", "cell", "x") if role in table.places)
        points = np.full((len(found.kept), 2), np.nan)
        if role == "cell" and len(layout.shape) == 1:
            cells, layers = layout.cells_of(counted("cell", layout.shape[0])), None
        else:
            if role == "x":
                points = self.placing.plane.places(
                    found, in_degrees(found, False), self.placing.units
                )
                plan = self.placing.columns_at(points)
                found.refuse(plan < 0, "x", self._outside())
            else:
                sizes = zip(layout.dimensions[1:], layout.shape[1:], strict=True)
                plan = np.ravel_multi_index([counted(*pair) for pair in sizes], layout.shape[1:])
            depth = int(layout.layers.max()) + 1 if len(layout.shape) == 1 else layout.shape[0]
            layers = counted("layer", depth) if "layer" in table.places else None
            if isinstance(section.layer, int):
                layers = np.full(len(plan), section.layer - 1)
            ends = [each.role for each in screens.COLUMNS if each.role in table.places]
            if layers is None and len(ends) == 2:
                crossed = screens.screens_of(found, plan, layout, self.units)
            else:
                table.places = {key: at for key, at in table.places.items() if key not in ends}
                if layers is None and depth > 1:
                    table.notes.append(
                        f"{table.source} has no layers: assumed the highest active one."
                    )
            cells = self._cells(plan, layers) if crossed is None else crossed[0][:, 0]
        advice = (
            "is in a cell that is not active. Correct its place or its layer, or leave the row out."
        )
        found.refuse(cells < 0, role, advice)
        if role != "x" and self.placing.centres is not None:
            points = self.placing.centres[layout.columns[cells]]
        read, when = (
            cells[:, None] if crossed is None else crossed[0],
            times.of(found, section, self.source, self.units),
        )
        readout = Readout(read.ravel(), when.repeat(read.shape[1]))
        indices = np.array(np.unravel_index(layout.nodes[cells], layout.shape), float) + 1
        named, unit = dict(zip(layout.dimensions, indices, strict=True)), self.units.symbol("head")
        heads = RunObservation(HEAD, found.names, points, unit, readout, **named)
        if crossed is not None:
            heads.combined = screens.Screens(self.source.model.cells, *crossed)
        return heads, found

    def _outside(self) -> str:
        assert self.placing.centres is not None
        (west, south), (east, north) = self.placing.centres.min(0), self.placing.centres.max(0)
        return (
            f"is outside the model, whose cells lie at x = {west:.10g} to {east:.10g} and y = "
            f"{south:.10g} to {north:.10g}, by its XORIGIN, YORIGIN and ANGROT."
        )

    def _cells(self, plan: np.ndarray, layers: np.ndarray | None) -> np.ndarray:
        layout = self.layout
        keys = layout.columns * 2**20 + layout.layers
        order = keys.argsort(kind="stable")
        wanted = plan * 2**20 + (0 if layers is None else layers)
        cells = order[keys[order].searchsorted(wanted).clip(max=len(order) - 1)]
        there = layout.columns[cells] == plan if layers is None else keys[cells] == wanted
        return np.where(there, cells, -1)

    def flows(self, section: Flows) -> tuple[RunObservation, Readings]:
        """Into the aquifer, unless the column's title says that they leave it."""
        value = Column(
            "value",
            section.value,
            ("flow", "flux", "q", "rate", "inflow", "loss", "exchange", "streamflow", *_OUTWARD),
        )
        package = (
            []
            if section.package
            else [Column("package", None, ("boundname", "boundary"), text=True)]
        )
        source, others = columns.source_of(self.document, section), columns.beside_readings(section)

        def read(time: list[Column]) -> TableRows:
            return usable_rows(read_table(source, columns.distinct([value], package, time, others)))

        self.tables.append(found := columns.chosen(times.reread(read, section), section))
        table, factor = found.table, self.units.of_column(found.table, "value", "rate")
        sign = -1 if stem_of(table.title("value")).endswith(_OUTWARD) else 1
        way = "into the aquifer" if sign > 0 else "out of the aquifer"
        table.notes.append(f"Took a positive {table.title('value')!r} to flow {way}.")
        noise = factor / found.column("weight") if "weight" in table.numbers else None
        if "noise" in table.numbers:
            scale = self.units.of_column(table, "noise", "rate") if table.unit("noise") else factor
            noise = scale * found.column("noise")
        names = [section.package] * len(found.kept) if section.package else found.texts("package")
        when = times.of(found, section, self.source, self.units)
        flows = self.gauged([name.strip().upper() for name in names], when)
        self._check_exchange(found, flows)
        return flows, _readings(flows, found, sign * factor * found.column("value"), noise)

    def _check_exchange(self, found: TableRows, flows: RunObservation) -> None:
        """A gauge on a stream measures all its water, and not its exchange with the aquifer."""
        packages = (self.source.packages[gauge.package] for gauge in flows.readout.gauges)
        routing, title = (
            next((each for each in packages if each.routes), None),
            found.table.title("value"),
        )
        if routing is None or any(word in stem_of(title) for word in _EXCHANGES):
            return
        question = (
            f"{found.table.source}: is {title!r} the streamflow at a gauge, or the exchange of "
            f"{routing.file.name} with the aquifer? [flows] takes only the exchange: give the gain "
            "between two gauges, and title it 'gain' or 'loss'."
        )
        if any(word in stem_of(title) for word in _OF_A_STREAM):
            raise InputError(question)
        found.table.warnings.append(question)

    def gauged(self, names: list[str], when: np.ndarray) -> RunObservation:
        """The flows through packages, by their name or kind, or through rows with a boundname."""
        known = self.known_gauges()
        numbers = {name: n for n, name in enumerate(dict.fromkeys(names))}
        for name in (name for name in numbers if name not in known):
            choices = suggestion(name, map(str.lower, list(known)[:40]))
            raise InputError(
                f"flows: the model has no package or boundname {name[:60]!r}. {choices}"
            )
        places = len(self.layout.nodes) + np.array([numbers[name] for name in names], int)
        readout = Readout(places, when, tuple(known[name] for name in numbers))
        nowhere, unit = np.full((len(names), 2), np.nan), self.units.symbol("rate")
        blanks = dict.fromkeys(self.layout.dimensions, nowhere[:, 0])
        return RunObservation("flow", [n.lower() for n in names], nowhere, unit, readout, **blanks)

    def known_gauges(self) -> dict[str, Gauge]:
        """A kind or a boundname counts only if it belongs to one package."""
        source, by_name, others = self.source, {}, dict[str, list[Gauge]]()
        for number, package in enumerate(source.packages):
            if not package.has_flows or (file := package.file).model != source.files.name:
                continue
            by_name[file.name] = Gauge(number)
            others.setdefault(file.kind, []).append(Gauge(number))
            listed = (package.rows(EXCHANGE, period)["boundname"] for period in {0, *file.periods})
            for name in {str(named) for each in listed for named in np.unique(each)} - {"NONE", ""}:
                others.setdefault(name, []).append(package.named(name))
        return by_name | {
            n: named[0] for n, named in others.items() if len(named) == 1 and n not in by_name
        }


def _readings(
    observation: Observation, found: TableRows, values: np.ndarray, noise: np.ndarray | None
) -> Readings:
    if len(values) > MAX_DATA:
        raise InputError(
            f"{found.table.source} has {len(values):,} readings, and the limit is {MAX_DATA:,}. "
            "Average them over the model's time steps."
        )
    scatter = np.zeros(len(values))
    return Readings(observation.kind, found, observation.points, values, noise, scatter)
