"""Where a model lies: its units, its origin and rotation, and which column is under a point."""

import math
from dataclasses import replace

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc._core.grid import Grid
from torchsmc.groundwater.modflow.files.blocks import number
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.problem_file.schema import ProblemFile, UnitNames
from torchsmc.problem.model import Placement
from torchsmc.tables.gis.coordinates import GPS, Plane, crs_named
from torchsmc.tables.gis.layers import gis
from torchsmc.tables.unit_names import in_si
from torchsmc.tables.units import Units, named_unit

_LENGTHS = {"FEET": "foot", "METERS": "meter", "CENTIMETERS": "centimeter"}
_TIMES = {f"{name.upper()}S": name for name in ("second", "minute", "hour", "day", "year")}
#: A map has about this many pixels at most.
_MAX_PIXELS = 250_000
#: Within that limit, a map has this many pixels across one of the model's smallest cells.
_PIXELS_PER_CELL = 4


class ModelUnits(Units):
    """The units of a MODFLOW model, whose prior is on K where a plain site's is on T."""

    def factor(self, text: str, kind: str) -> float:
        """The factor from the unit `text` to the model's. A "transmissivity" has the unit of K."""
        return super().factor(text, "recharge" if kind == "transmissivity" else kind)


def units_of(source: Source, stated: UnitNames | None) -> ModelUnits:
    """The model's units of length and time, or where it names none, those `stated` in `[units]`."""
    stated, unit_names = stated or UnitNames(), []
    kinds = (
        ("length", (1, 0), source.grid.options, _LENGTHS),
        ("time", (0, 1), source.timing.options(), _TIMES),
    )
    for kind, powers, options, names in kinds:
        modelled = names.get("".join(options.get(f"{kind.upper()}_UNITS", [])[:1]).upper())
        given = named_unit(getattr(stated, kind), kind, powers)
        if modelled and given and modelled != given:
            raise InputError(
                f"units.{kind} is {given}, but the model's is {modelled}. Leave it out."
            )
        unit_names.append(modelled or given)
    return ModelUnits(unit_names[0], unit_names[0], unit_names[0], unit_names[1])


class Georeference:
    """A model's plan in the world's coordinates.

    Attributes:
        centres: The centres of its columns, `[columns, 2]`; None for a DISU without vertices.
        rotation: The rotation of its grid, in degrees anticlockwise.
        units: The model's units, but with places in the unit of its CRS.
    """

    def __init__(self, source: Source, file: ProblemFile, units: Units) -> None:
        options, self.layout, self.plan = source.grid.options, source.layout, source.layout.plan
        x, y, degrees = (
            number(options.get(name, ["0"])[0]) for name in ("XORIGIN", "YORIGIN", "ANGROT")
        )
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        self._origin = np.array([x, y])
        self._turn = np.array([[cos, sin], [-sin, cos]])
        self.rotation = degrees
        named = file.domain.crs or " ".join(options.get("CRS", ()))
        crs = crs_named(f"EPSG:{named}" if named.isdigit() else named) if named else None
        if crs is not None and crs.is_geographic:
            raise InputError(f"The model's CRS, {crs.name}, is in degrees; it must be in lengths.")
        self.plane = Plane(crs, crs and crs_named(file.domain.degrees or GPS))
        map_unit, self._scale, self.units = self.plane.unit, 1.0, units
        if crs and map_unit and units.length and map_unit.removeprefix("survey_") != units.length:
            self._scale, self.units = (
                in_si(units.length) / in_si(map_unit),
                replace(units, place=map_unit),
            )
            self.plane.notes.append(
                f"The model's unit is the {units.length}, and that of {crs.name} the {map_unit}: "
                "the grid's origin and the wells' places were taken to be in the latter."
            )
        self._smallest = self._scale * float(np.quantile(source.layout.area, 0.05)) ** 0.5
        self.centres = None if self.plan.centres is None else self.in_world(self.plan.centres)

    def in_world(self, points: np.ndarray) -> np.ndarray:
        """The world's coordinates `[n, 2]` of `points` that are given in the grid's own."""
        return self._scale * points @ self._turn + self._origin

    def columns_at(self, points: np.ndarray) -> np.ndarray:
        """The column under each of the world's `points` `[n, 2]`, or −1 outside the grid."""
        local = (points - self._origin) @ self._turn.T / self._scale
        if self.plan.edges is not None:
            x, y = self.plan.edges
            inside = (
                (local >= -1e-9 * x[-1]) & (local <= np.array([x[-1], y[0]]) * (1 + 1e-9))
            ).all(1)
            row, column = (-y[1:-1]).searchsorted(-local[:, 1]), x[1:-1].searchsorted(local[:, 0])
            return np.where(inside, row * (len(x) - 1) + column, -1)
        shapely, under = gis("shapely"), np.full(len(points), -1)
        tree = shapely.STRtree([shapely.Polygon(ring) for ring in self.plan.rings or ()])
        which, columns = tree.query(shapely.points(local), "intersects")
        under[which] = columns
        return under

    def placement(self) -> Placement:
        """Where the active cells lie in MODFLOW's arrays, and which column is under each pixel."""
        layout = self.layout
        active = np.isin(np.arange(math.prod(layout.shape)), layout.nodes).reshape(layout.shape)
        grid, columns = (None, np.empty(0, int)) if self.centres is None else self._raster()
        return Placement(active, grid, columns, self.plane.crs, layout.dimensions)

    def _raster(self) -> tuple[Grid, np.ndarray]:
        """A grid whose nodes are a map's pixels, north up; and the column under each, `[x, y]`."""
        if self.plan.edges is None:
            corners, steps = np.concatenate(self.plan.rings or []), None
        else:
            x, y = self.plan.edges
            corners = np.stack(np.meshgrid(x[[0, -1]], y[[0, -1]]), -1).reshape(-1, 2)
            steps = (np.diff(x), np.diff(y))
        corners = self.in_world(corners)
        low, span = corners.min(0), np.ptp(corners, axis=0)
        counts = np.ceil(
            span / max(self._smallest / _PIXELS_PER_CELL, (span.prod() / _MAX_PIXELS) ** 0.5)
        )
        if steps and not self.rotation and all(np.allclose(widths, widths[0]) for widths in steps):
            counts = np.array([len(widths) * (1 + (len(widths) < 2)) for widths in steps])
        counts = counts.astype(int).clip(2, 4096)
        half = span / counts / 2
        grid = Grid((counts - 1).tolist(), np.column_stack([low + half, low + span - half]))
        return grid, self.columns_at(grid.nodes.numpy().reshape(-1, 2)).reshape(grid.shape)
