"""Tables of heads and flows, as what to read from a run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.flow.layered.readout import Gauge, Readout
from torchsmc.inputs import columns
from torchsmc.inputs.coordinates import in_degrees
from torchsmc.inputs.problem_file import Document
from torchsmc.inputs.readings import MAX_DATA, Readings
from torchsmc.inputs.schema import Flows, Heads, Sites
from torchsmc.inputs.tables.headers import NAME, Column, stem_of
from torchsmc.inputs.tables.observations import Observations, coordinates, usable_rows
from torchsmc.inputs.tables.reading import read_table
from torchsmc.inputs.units import Units
from torchsmc.modflow import times
from torchsmc.modflow.packages import COLUMNS
from torchsmc.modflow.placing import Placing
from torchsmc.modflow.reading import Source

_USUAL = {
    "row": ("irow",),
    "column": ("col", "icol"),
    "cell": ("node", "icell2d", "cell2d", "icpl", "cellid"),
    "layer": ("lay", "ilay", "modellayer"),
}
_PLACES = ("value", "x", "y", "row", "column", "cell", "layer")
#: Flows whose title is one of these leave the aquifer, which MODFLOW counts as negative.
_OUTWARD = ("gain", "discharge", "outflow", "baseflow")
_WITH_FLOWS = (*COLUMNS, "SFR", "LAK", "MAW", "UZF")


class Asked(NamedTuple):
    """The rows of one table: as `Readout` has them, and as the user knows them."""

    found: Observations
    places: np.ndarray
    times: np.ndarray
    points: np.ndarray


class Questions:
    """Reads the tables. `gauges` collects those that they name."""

    def __init__(self, document: Document, source: Source, placing: Placing, units: Units) -> None:
        self.document, self.source, self.placing, self.units = document, source, placing, units
        self.layout, self.gauges = source.layout, dict[str, Gauge]()
        self.tables: list[Observations] = []

    def readout(self, *asked: Asked) -> Readout:
        """Of all those rows, in turn."""
        places, when = (np.concatenate([getattr(a, n) for a in asked]) for n in ("places", "times"))
        return Readout(places, when, tuple(self.gauges.values()))

    def heads(self, section: Heads) -> tuple[Asked, Readings]:
        """Each row is a datum of its own."""
        found = times.reread(
            lambda time: columns.read_heads(self.document, section, self._choices(section, time)),
            section,
        )
        asked = self._located(found, section)
        return asked, _readings("head", asked, *columns.head_values(asked.found, self.units))

    def sites(self, section: Sites) -> Asked:
        """Where and when to predict heads."""
        source, name = columns.source_of(self.document, section), replace(NAME, given=section.name)

        def read(time: list[Column]) -> Observations:
            return usable_rows(
                read_table(source, *([*c, name] for c in self._choices(section, time)))
            )

        return self._located(times.reread(read, section), section)

    def _choices(self, section: Sites, time: list[Column]) -> list[list[Column]]:
        """The ways to say where: by the grid's own numbers, or by x and y."""

        def column(role: str) -> Column:
            given = getattr(section, role)
            return Column(role, given, _USUAL[role], optional=role == "layer" and given is None)

        own = ["row", "column"] if "row" in self.layout.dimensions else ["cell"]
        ways = [[*map(column, own)], coordinates(section.x, section.y)]
        ways = (
            ways[1:] if section.x or section.y else ways[: 1 + (self.placing.centres is not None)]
        )
        layer = [] if isinstance(section.layer, int) else [column("layer")]
        return [[*way, *layer, *time] for way in ways]

    def _located(self, found: Observations, section: Sites) -> Asked:
        table, layout = found.table, self.layout
        if table.header[0] == "column 1" and not (section.x or section.row or section.cell):
            raise InputError(f"{table.source} has no header. Title its columns: row, column, head.")
        found = found.only(np.isin(found.kept, usable_rows(table, _PLACES[3:]).kept))
        self.tables.append(found)

        def counted(role: str, most: int) -> np.ndarray:
            own = found.column(role)
            found.refuse(
                (own % 1 != 0) | (own < 1) | (own > most),
                role,
                f"is not a {role} of the model, 1 to {most:,}.",
            )
            return own.astype(int) - 1

        role = next(role for role in ("row", "cell", "x") if role in table.places)
        points = np.full((len(found.kept), 2), np.nan)
        if role == "cell" and len(layout.shape) == 1:
            cells, layers = layout.cells_of(counted("cell", layout.shape[0])), None
        else:
            if role == "x":
                points = self.placing.plane.places(found, in_degrees(found, False), self.units)
                plan = self.placing.columns_at(points)
                found.refuse(plan < 0, "x", self._outside())
            else:
                sizes = zip(layout.dimensions[1:], layout.shape[1:], strict=True)
                plan = np.ravel_multi_index([counted(*pair) for pair in sizes], layout.shape[1:])
            depth = int(layout.layers.max()) + 1 if len(layout.shape) == 1 else layout.shape[0]
            layers = counted("layer", depth) if "layer" in table.places else None
            if isinstance(section.layer, int):
                layers = np.full(len(plan), section.layer - 1)
            elif layers is None and depth > 1:
                table.notes.append(f"{table.source} has no layers: assumed the highest active one.")
            cells = self._cells(plan, layers)
        advice = (
            "is in a cell that is not active. Correct its place or its layer, or leave the row out."
        )
        found.refuse(cells < 0, role, advice)
        if role != "x" and self.placing.centres is not None:
            points = self.placing.centres[layout.columns[cells]]
        return Asked(found, cells, times.of(found, section, self.source, self.units), points)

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

    def flows(self, section: Flows) -> tuple[Asked, Readings]:
        """Into the aquifer, unless the column's title says that they leave it."""
        value = Column("value", section.value, ("flow", "flux", "q", "rate", "inflow", *_OUTWARD))
        package = (
            []
            if section.package
            else [Column("package", None, ("boundname", "boundary"), text=True)]
        )
        source, others = columns.source_of(self.document, section), columns.beside_readings(section)

        def read(time: list[Column]) -> Observations:
            return usable_rows(read_table(source, columns.distinct([value], package, time, others)))

        self.tables.append(found := columns.chosen(times.reread(read, section), section))
        table, factor = found.table, self.units.of_column(found.table, "value", "rate")
        sign = -1 if stem_of(table.title("value")).endswith(_OUTWARD) else 1
        way = "into the aquifer" if sign > 0 else "out of the aquifer"
        table.notes.append(f"Took a positive {table.title('value')!r} to flow {way}.")
        noise = factor / found.column("weight") if "weight" in table.numbers else None
        if "noise" in table.numbers:
            own = self.units.of_column(table, "noise", "rate") if table.unit("noise") else factor
            noise = own * found.column("noise")
        names = [section.package] * len(found.kept) if section.package else found.texts("package")
        places = np.array([self._gauge(name.strip().upper()) for name in names])
        when = times.of(found, section, self.source, self.units)
        asked = Asked(found, places, when, np.full((len(names), 2), np.nan))
        return asked, _readings("flow", asked, sign * factor * found.column("value"), noise)

    def _gauge(self, name: str) -> int:
        """The place of a package by its name or its kind, or of the rows with that boundname."""
        if name not in self.gauges:
            known = self.known_gauges()
            if name not in known:
                choices = suggestion(name, map(str.lower, list(known)[:40]))
                raise InputError(
                    f"flows: the model has no package or boundname {name[:60]!r}. {choices}"
                )
            self.gauges[name] = known[name]
        return len(self.layout.nodes) + list(self.gauges).index(name)

    def known_gauges(self) -> dict[str, Gauge]:
        """A kind or a boundname counts only if it belongs to one package."""
        source, by_name, others = self.source, {}, dict[str, list[Gauge]]()
        for number, package in enumerate(source.packages):
            if package.kind not in _WITH_FLOWS:
                continue
            by_name[package.name] = Gauge(number)
            others.setdefault(package.kind, []).append(Gauge(number))
            tables = source.tables(package) if package.kind in COLUMNS else []
            if package.kind == "SFR":
                tables = [package.table(package.parsed.packagedata.array)] * len(source.periods)
            names = [np.char.upper(np.asarray(table.get("boundname", []), str)) for table in tables]
            for name in {str(own) for each in names for own in np.unique(each)} - {"NONE", ""}:
                rows = tuple(np.flatnonzero(each == name) for each in names)
                others.setdefault(name, []).append(Gauge(number, rows))
        return by_name | {
            n: own[0] for n, own in others.items() if len(own) == 1 and n not in by_name
        }


def _readings(kind: str, asked: Asked, values: np.ndarray, noise: np.ndarray | None) -> Readings:
    if len(values) > MAX_DATA:
        raise InputError(
            f"{asked.found.table.source} has {len(values):,} readings, and the limit is "
            f"{MAX_DATA:,}. Average them over the model's time steps."
        )
    return Readings(kind, asked.found, asked.points, values, noise, np.zeros(len(values)))
