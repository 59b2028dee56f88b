"""Finds the cells of a model in which the wells of a table lie."""

from dataclasses import replace

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow import screens
from torchsmc.groundwater.modflow.georeference import Georeference
from torchsmc.groundwater.modflow.wells import Wells, downward
from torchsmc.groundwater.problem_file.asked import Spot
from torchsmc.groundwater.problem_file.schema import Sites
from torchsmc.tables.doubts import Doubt, Place, assignment, stop
from torchsmc.tables.gis.coordinates import in_degrees
from torchsmc.tables.headers import Column, stem_of
from torchsmc.tables.lookalikes import like_layers
from torchsmc.tables.units import Units
from torchsmc.tables.unused import unused
from torchsmc.tables.usable import TableRows, coordinates, usable_rows

_USUAL = {
    "row": ("irow", "i"),
    "column": ("col", "icol", "j"),
    "cell": ("node", "icell2d", "cell2d", "icpl", "cellid"),
    "layer": ("lay", "ilay", "modellayer"),
}
_PLACES = ("value", "x", "y", "row", "column", "cell", "layer")
#: The values of the key `layer` that name no column: the highest active cell, and all of them.
_HIGHEST, _ALL = "highest", "all"


class WellLocator:
    """Finds wells by their coordinates or their indices, and by their layers or their screens."""

    def __init__(self, georeference: Georeference, units: Units) -> None:
        self.georeference, self.layout, self.units = georeference, georeference.layout, units
        self._from_zero = self._from_one = False

    def choices(self, section: Sites, time: list[Column]) -> list[list[Column]]:
        """The sets of columns by which a table may place its wells, in order of preference.

        A set has the grid's own indices, or x and y, and ends with the columns in `time`.
        """

        def column(role: str) -> Column:
            given = getattr(section, role)
            return Column(role, given, _USUAL[role], optional=role == "layer" and given is None)

        indices = ["row", "column"] if "row" in self.layout.dimensions else ["cell"]
        ways = [[*map(column, indices)], coordinates(section.x, section.y)]
        ways = (
            ways[1:]
            if section.x or section.y
            else ways[: 1 + (self.georeference.centres is not None)]
        )
        if isinstance(section.layer, int) or section.layer in (_HIGHEST, _ALL):
            return [[*way, *time] for way in ways]
        if section.screen:
            pairs = zip(screens.COLUMNS, section.screen, strict=True)
            ends = [replace(end, given=given, optional=False) for end, given in pairs]
            return [[*way, *ends, *time] for way in ways]
        layer = column("layer")
        # Beside i and j, a k is the layer. MODFLOW's own indices are preferred to those.
        own = [Column(role, role) for role in ("row", "column", "layer")]
        as_flopy = [Column("row", "i"), Column("column", "j"), Column("layer", "k"), *time]
        wanted = "row" in indices and not (section.x or section.y or section.layer)
        wanted &= section.row in (None, "i") and section.column in (None, "j")
        firsts = [[*own, *screens.COLUMNS, *time]] * (section.row is section.column is None)
        others = [[*way, layer, *screens.COLUMNS, *time] for way in ways]
        return [*firsts, as_flopy, *others] if wanted else others

    def _first_index(self, rows: TableRows, section: Sites, place: Place) -> int:
        """The number from which the table counts its cells' indices, which is 0 or 1.

        MODFLOW counts from 1. Columns titled k, i and j may be flopy's, which count from 0:
        an index of 0, or one that is the model's last, shows which they are.
        """
        table = rows.table
        roles = [role for role in _USUAL if role in table.numbers]
        if section.first_index is not None:
            return section.first_index
        if not any(stem_of(table.title(role)) in ("i", "j", "k") for role in roles):
            return 1
        self._from_zero |= any((rows.column(role) == 0).any() for role in roles)
        if self._from_zero:
            table.notes.append(f"{table.source}: counted the cells' indices from 0, as flopy does.")
            return 0
        sizes = dict(zip(self.layout.dimensions, self.layout.shape, strict=True))
        self._from_one |= any((rows.column(role) == sizes.get(role)).any() for role in roles)
        if not self._from_one:
            titles = ", ".join(repr(table.title(role)) for role in roles)
            text = f"the indices {titles} may count from 0, as in flopy, or from 1, as in MODFLOW."
            stop(table.source, [Doubt(text, "first_index = 0", None, "first_index = 1")], place)
        return 1

    def _ask_for_layers(
        self, rows: TableRows, plan: np.ndarray, place: Place, through: bool
    ) -> None:
        """Stop for a table without layers, unless each of its wells has only one cell to be in.

        With `through`, it stops only if an unused column could give the layers.
        """
        layout, highest = self.layout, self.cells(plan, None)
        if (highest < 0).any() or (column := downward(layout, highest)).shape[1] == 1:
            return
        count, otherwise = int(layout.layers.max()) + 1, _ALL if through else _HIGHEST
        start = f"no column gives the wells' layers, and the model has {count}."
        end = (
            f'"{_HIGHEST}" is each well\'s highest active cell, "{_ALL}" opens it to all layers, '
            "and a number is the layer of every well."
        )
        found = list(like_layers(rows, count, layout.top[highest], layout.bottom[column[:, -1]]))
        if not found and not through:
            others = ", ".join(repr(title[:40]) for title in [*unused(rows.table).values()][:20])
            text = "Add a column layer, or the columns screen top and screen bottom."
            found = [Doubt(text + f" Not used: {others}." * bool(others), "layer = 1")]
        doubts = [
            doubt._replace(
                text=f"{start} {doubt.text[0].upper()}{doubt.text[1:]} Otherwise, {end}",
                otherwise=assignment("layer", otherwise),
            )
            for doubt in found
        ]
        stop(rows.table.source, doubts, place)

    def wells(
        self, rows: TableRows, section: Sites, place: Place, through: bool = False
    ) -> tuple[Wells, TableRows]:
        """The wells of a table, and those of its rows that give a place.

        A well has no default layer. But with `through`, as for a transmissivity, one without a
        layer or a screen is open to all the cells of its column.
        """
        table, layout = rows.table, self.layout
        if table.header[0] == "column 1" and not (section.x or section.row or section.cell):
            raise InputError(f"{table.source} has no header. Title its columns: row, column, head.")
        rows = rows.only(np.isin(rows.kept, usable_rows(table, _PLACES[3:]).kept))
        first, crossed = self._first_index(rows, section, place), None

        def counted(role: str, most: int) -> np.ndarray:
            numbers = rows.column(role)
            rows.refuse(
                (numbers % 1 != 0) | (numbers < first) | (numbers >= most + first),
                role,
                f"is not a {role} of the model, {first} to {most + first - 1:,}."
                + " If the table counts from 0, set first_index = 0." * bool((numbers == 0).any()),
            )
            return numbers.astype(int) - first

        role = next(role for role in ("row", "cell", "x") if role in table.places)
        points = np.full((len(rows.kept), 2), np.nan)
        if role == "cell" and len(layout.shape) == 1:
            cells, layers = layout.cells_of(counted("cell", layout.shape[0])), None
        else:
            if role == "x":
                points = self.georeference.plane.places(
                    rows, in_degrees(rows, False), self.georeference.units
                )
                plan = self.georeference.columns_at(points)
                rows.refuse(plan < 0, "x", self.outside())
            else:
                sizes = zip(layout.dimensions[1:], layout.shape[1:], strict=True)
                plan = np.ravel_multi_index([counted(*pair) for pair in sizes], layout.shape[1:])
            depth = int(layout.layers.max()) + 1 if len(layout.shape) == 1 else layout.shape[0]
            layers = counted("layer", depth) if "layer" in table.places else None
            if isinstance(section.layer, int):
                layers = np.full(len(plan), section.layer - 1)
            ends = [each.role for each in screens.COLUMNS if each.role in table.places]
            if layers is None and len(ends) == 2:
                crossed = screens.screens_of(rows, plan, layout, self.units, bool(section.screen))
            else:
                table.places = {key: at for key, at in table.places.items() if key not in ends}
                if layers is None and section.layer is None:
                    self._ask_for_layers(rows, plan, place, through)
                    if through and depth > 1:
                        table.notes.append(f"{table.source} has no layers: assumed all of them.")
            cells = self.cells(plan, layers) if crossed is None else crossed[0][:, 0]
        advice = (
            "is in a cell that is not active. Correct its place or its layer, or leave the row out."
        )
        rows.refuse(cells < 0, role, advice)
        if role != "x" and self.georeference.centres is not None:
            points = self.georeference.centres[layout.columns[cells]]
        is_open = section.layer == _ALL or (through and layers is None and section.layer is None)
        open_to = downward(layout, cells) if is_open else cells[:, None]
        if crossed is None and section.layer == _ALL:
            bottom, filler = layout.bottom[open_to], np.diff(open_to, axis=1, prepend=-1) == 0
            crossed = open_to, np.where(filler, bottom, layout.top[open_to]), bottom
        given = (open_to, None) if crossed is None else (crossed[0], crossed[1:])
        return Wells(np.array(rows.names), points, given[0], given[1], "name" in table.places), rows

    def ends(self, wells: Wells) -> tuple[np.ndarray, np.ndarray]:
        """The model's top at each of the `wells`, and the bottom of its screen or of its cell."""
        layout, lowest = self.layout, wells.cells[:, -1]
        bottom = layout.bottom[lowest] if wells.screens is None else wells.screens[1][:, -1]
        return layout.top[self.cells(layout.columns[lowest], None)], bottom

    def cell_at(self, spot: Spot, where: str) -> int:
        """The cell at a `spot` of the problem file; without a layer, the highest active one."""
        layout, layers = self.layout, None if spot.layer is None else np.array([spot.layer - 1])
        indices = [each - 1 for each in (spot.row, spot.column, spot.cell) if each is not None]
        plan, stated = (
            layout.shape[1:] or layout.shape,
            spot.model_dump(include={*Spot.model_fields}, exclude_none=True),
        )
        said = f"{where}: {', '.join(f'{key} {number:.10g}' for key, number in stated.items())}"
        if not indices and self.georeference.centres is not None:
            column = self.georeference.columns_at(
                self.georeference.plane.stated(np.array([[spot.x, spot.y]]))
            )
            if column[0] < 0:
                raise InputError(f"{said} {self.outside()}")
        elif len(indices) == len(plan) and all(np.less(indices, plan)):
            column = np.array([np.ravel_multi_index(indices, plan)])
        else:
            sizes = (
                f"{size:,} {name}s"
                for size, name in zip(layout.shape, layout.dimensions, strict=True)
            )
            raise InputError(f"{said} is outside the model, which has {', '.join(sizes)}.")
        by_node = indices and len(layout.shape) == 1
        if (
            cell := int((layout.cells_of(column) if by_node else self.cells(column, layers))[0])
        ) < 0:
            raise InputError(f"{said} is not an active cell of the model.")
        return cell

    def outside(self) -> str:
        """The end of a message about a point outside the model, which gives the model's extent."""
        assert self.georeference.centres is not None
        (west, south), (east, north) = (
            self.georeference.centres.min(0),
            self.georeference.centres.max(0),
        )
        return (
            f"is outside the model, whose cells lie at x = {west:.10g} to {east:.10g} and y = "
            f"{south:.10g} to {north:.10g}, by its XORIGIN, YORIGIN and ANGROT."
        )

    def cells(self, plan: np.ndarray, layers: np.ndarray | None) -> np.ndarray:
        """The active cell in each column of `plan` and layer of `layers`, or −1 if there is none.

        Without `layers`, it is the highest active cell of each column.
        """
        layout = self.layout
        keys = layout.columns * 2**20 + layout.layers
        order = keys.argsort(kind="stable")
        wanted = plan * 2**20 + (0 if layers is None else layers)
        cells = order[keys[order].searchsorted(wanted).clip(max=len(order) - 1)]
        there = layout.columns[cells] == plan if layers is None else keys[cells] == wanted
        return np.where(there, cells, -1)
