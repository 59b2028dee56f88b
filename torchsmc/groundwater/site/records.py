"""A problem file and its tables, read and brought into one plane and one set of units."""

from collections.abc import Iterator

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.problem_file import assumptions, boreholes, columns
from torchsmc.groundwater.problem_file.conversion import difference_values, head_values, log_values
from torchsmc.groundwater.problem_file.differences import pairs_in, read_differences
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.plane import plane_of
from torchsmc.groundwater.problem_file.readings import Readings, by_well
from torchsmc.groundwater.problem_file.schema import BoreholeTable, DifferenceTable, UnitNames
from torchsmc.groundwater.site.geometry import named_lines, outline_of
from torchsmc.groundwater.site.logs import PumpingTables, read_questions
from torchsmc.groundwater.site.outliers import outliers
from torchsmc.groundwater.site.pumping import Pumping
from torchsmc.tables.gis.coordinates import in_degrees, look_like_degrees
from torchsmc.tables.gis.layers import gis, in_plane, read_layer
from torchsmc.tables.units import Units
from torchsmc.tables.usable import TableRows, coordinates

#: A pump's cone of depression may be steep within this share of the site.
_CONE = 0.1


class Records:
    """Everything that the user has said of a site.

    Attributes:
        file: The problem file's keys, in `units`.
        probes: The measured ln T, if any.
        logs: A row for each borehole, if there are any; their places, and their facies.
        differences, pairs: Any measured differences of heads; the names and places of their wells.
        sites: The table to predict, if any: heads at `site_points`, or the drawdowns `questions`.
        candidates: The table of places for a new well, if any, and those places.
        outline: A shapely area, if any.
        lines: For each of `[[lines]]` its name, its keys and its shapes.
        projected: Whether the wells were given in degrees.
        pumps: The places of `[[wells]]`, `[n, 2]`.
        tables: Every table that was read, with its places.
        outliers: For each head that its neighbours contradict, what they suggest.
        spread: The heads' standard deviation, or a stand-in if they are all equal.
    """

    def __init__(self, document: Document) -> None:
        self.document, path = document, document.path
        draft, self.cautions = document.draft, list[str]()
        heads = columns.read_heads(document, draft.heads) if draft.heads else None
        probes, tests = None, None
        if draft.transmissivities:
            probes = columns.read_transmissivities(document, draft.transmissivities)
        if draft.pumping_tests:
            tests = PumpingTables.read(document, draft.pumping_tests)
        asked = read_questions(document, draft.predict) if tests and draft.predict else None
        self.sites = asked
        if draft.predict and asked is None:
            if heads is None:
                raise InputError(
                    f"{draft.predict.file} needs the columns test and well: only drawdowns can be "
                    "predicted without [heads]."
                )
            self.sites = columns.read_sites(document, draft.predict, draft.heads)
        files = [
            (draft.domain.outline, draft.domain.layer),
            *((n.file, n.layer) for n in draft.lines or ()),
        ]
        layers = [
            read_layer(document.beside(file), layer) if file else None for file, layer in files
        ]

        leading = heads or (tests.wells if tests else None)
        assert leading is not None
        self.plane, degrees = plane_of(draft.domain, leading, list(filter(None, layers)))
        self.projected = degrees is not None
        self.units = self._units(leading, probes, tests)
        self.file = file = document.converted(self.units)

        self.tables: list[tuple[TableRows, np.ndarray]] = []
        self.heads, self._unaveraged = None, dict[str, TableRows]()
        if heads and file.heads:
            read = head_values(heads, self.units, file.heads.bottom)
            wet_or_limited, heads = np.isin(heads.kept, read.rows.kept), read.rows
            points = self._located(heads, None if degrees is None else degrees[wet_or_limited])
            self.heads, self._unaveraged["heads"] = by_well("head", points, read), heads
        else:
            points = self._located(leading, degrees)
        self.probes = self._probes(probes) if probes else None
        self.logs = self._logs(file.boreholes) if file.boreholes else None
        self.differences, self.pairs = None, list[tuple[list[str], np.ndarray]]()
        if file.differences and heads:
            self.differences = self._differences(file.differences, heads, points)
        self.pumping = None
        if tests:
            self.pumping = Pumping(
                tests, self._placed(tests.wells) if heads else points, self.units
            )
        self.questions = self.pumping.questions(asked) if self.pumping and asked else None
        self.site_points = (
            self._placed(self.sites) if self.sites and not asked else np.empty((0, 2))
        )
        self.candidates = None
        if file.data_worth:  # They have no part in the domain, which a new question must not move.
            found = columns.read_sites(document, file.data_worth, file.heads)
            degrees = in_degrees(found, self.plane.degrees is not None)
            self.candidates = (found, self.plane.places(found, degrees, self.units))
        self.pumps = self.plane.stated(np.array([[w.x, w.y] for w in file.wells]).reshape(-1, 2))
        self.pump_names = [well.name or f"[[wells]] {n}" for n, well in enumerate(file.wells, 1)]
        self._layers = [layer and in_plane(layer, self.plane) for layer in layers]
        self.outline = None
        if self._layers[0] is not None:
            self.outline, self.cautions = outline_of(self._layers[0])
        self.lines = named_lines(file.lines or (), self._layers[1:], self.plane, path)

        self._check()
        self.outliers: dict[int, float] = {}
        self.spread = 1.0
        if self.heads and file.heads:
            self.outliers = self._outliers(self.heads)
            # With robust noise, the defaults must not be led by the readings that it will disown.
            disowned = list(self.outliers) if file.heads.robust else []
            self._trusted = np.delete(np.arange(len(self.heads.values)), disowned)
            values = self.heads.values[self._trusted]
            self.spread = float(values.std()) or abs(float(values[0])) / 100 or 1.0

    def _units(
        self, leading: TableRows, probes: TableRows | None, tests: PumpingTables | None
    ) -> Units:
        stated = self.document.draft.units or UnitNames()
        levels = (leading.table, "value" if "value" in leading.table.places else "ground")
        rates = [(probes.table, "value")] if probes else []
        if tests:
            drawdowns = tests.drawdowns.table
            levels = (drawdowns, tests.reading) if leading is tests.wells else levels
            rates += [
                (tests.tests.table, "rate"),
                *[(drawdowns, "time")] * ("time" in drawdowns.numbers),
            ]
        return Units.of((stated.length, stated.time), leading.table, levels, rates, self.plane.unit)

    def _check(self) -> None:
        """Stop if a table may say what was assumed of it."""
        file, units = self.file, self.units
        for key, read, kind in (
            ("heads", self.heads, "head"),
            ("transmissivities", self.probes, "transmissivity"),
            ("differences", self.differences, "head"),
        ):
            if read is not None:
                found, section = self._unaveraged.get(key, read.source), getattr(file, key)
                assumptions.check_readings(found, section, f"[{key}]", units, read, kind)
        if self.pumping and file.pumping_tests:
            self.pumping.tables.check(file.pumping_tests, units, self.pumping.recovers)

    def places(self) -> Iterator[tuple[object, list[str], np.ndarray]]:
        """Each set of wells: where it was given, their names and their places."""
        for data in filter(None, (self.heads, self.probes)):
            yield data.source.table.source, data.wells, data.points
        if self.logs:
            yield self.logs[0].table.source, self.logs[0].names, self.logs[1]
        for names, points in self.pairs if self.differences else ():
            yield self.document.path, names, points
        if self.pumping:
            wells = self.pumping.tables.wells
            yield wells.table.source, wells.names, self.pumping.points
        if self.sites and not self.questions:
            yield self.sites.table.source, self.sites.names, self.site_points
        yield self.document.path, self.pump_names, self.pumps

    def _outliers(self, heads: Readings) -> dict[int, float]:
        """The outlying heads and what their neighbours suggest, except in a pump's cone."""
        points = heads.points
        exact = np.arange(len(points)) if heads.sides is None else np.flatnonzero(heads.sides == 0)
        far = outliers(points[exact], heads.values[exact])
        suggested = {int(exact[index]): level for index, level in far.items()}
        for pump in self.pumps if suggested else ():
            distances = np.linalg.norm(points - pump, axis=1)
            for index in np.flatnonzero(distances < _CONE * np.ptp(points, axis=0).max()):
                suggested.pop(int(index), None)
        return suggested

    def _placed(self, found: TableRows) -> np.ndarray:
        return self._located(found, in_degrees(found, self.plane.degrees is not None))

    def _located(self, found: TableRows, degrees: np.ndarray | None) -> np.ndarray:
        points, table = self.plane.places(found, degrees, self.units), found.table
        bare = degrees is None and not (table.unit("x") and table.unit("y"))
        if bare and look_like_degrees(points) and not self.tables:
            table.warnings.append(
                f"{table.source}: the coordinates look like degrees, but are treated as lengths. "
                "If they are degrees, title them longitude and latitude."
            )
        self.tables.append((found, points))
        return points

    def _probes(self, found: TableRows) -> Readings:
        assert self.file.transmissivities is not None
        read = log_values(found, self.file.transmissivities.log, self.units, "transmissivity")
        self._unaveraged["transmissivities"] = read.rows
        return by_well("ln T", self._placed(read.rows), read)

    def _logs(self, section: BoreholeTable) -> tuple[TableRows, np.ndarray, np.ndarray]:
        """One row for each place that was logged, those places, and the thickest facies there."""
        heads = self.file.heads or section
        titles = [(section.x or keys.x, section.y or keys.y) for keys in (heads, section)]
        rows = boreholes.read_logs(self.document, section, [coordinates(*xy) for xy in titles])
        points, count = self._placed(rows), len(rows.kept)
        facies = boreholes.facies_of(rows, [each.name for each in self.file.facies or ()])
        ends, thickness = None, np.ones(count)
        if boreholes.has_depths(rows):
            ends = boreholes.levels_of(rows, section, self.units, None)
            thickness = ends[0] - ends[1] + 1e-9
        places = np.unique(points @ [1, 1j], return_inverse=True)[1]
        pieces = boreholes.LoggedParts(np.arange(count), np.zeros(count, int), thickness)
        chosen = boreholes.one_for_each_cell(rows, facies, places, pieces, ends)
        return rows.only(chosen), points[chosen], facies[chosen]

    def _differences(
        self, section: DifferenceTable, wells: TableRows, points: np.ndarray
    ) -> Readings:
        if section.wells:
            wells = columns.read_sites(self.document, section.wells, self.file.heads)
            points = self._placed(wells)
        read = difference_values(read_differences(self.document, section, []), self.units)
        found, names = read.rows, np.array(wells.names)
        self.pairs = [
            (names[rows].tolist(), points[rows]) for rows in pairs_in(found, wells, points)
        ]
        return Readings.of("difference", self.pairs[0][1], read)

    def _read(self) -> list[TableRows]:
        tests = self.pumping.tables if self.pumping else None
        return [
            *(found for found, _ in self.tables),
            *([self.differences.source] if self.differences else []),
            *(self.candidates[:1] if self.candidates else ()),
            *((tests.tests, tests.drawdowns) if tests else ()),
            *([self.sites] if self.sites and self.questions else []),
        ]

    @property
    def notes(self) -> list[str]:
        """What was read, and what was passed over."""
        read = [note for found in self._read() for note in (found.described(), *found.table.notes)]
        read += [note for layer in filter(None, self._layers) for note in layer.notes]
        return [*read, *self.plane.notes, *self.units.notes]

    @property
    def warnings(self) -> list[str]:
        """What may have been misread."""
        read = [warning for found in self._read() for warning in found.table.warnings]
        return [*read, *self.plane.warnings, *self.units.warnings, *self.cautions]

    def scatter(self, *, bowl: bool = False) -> float:
        """The heads' scatter about a plane, or about a plane and a bowl that fits the outline."""
        assert self.heads is not None
        points, values = self.heads.points[self._trusted], self.heads.values[self._trusted]
        offsets = points - points.mean(0)
        offsets = offsets / (np.abs(offsets).max() or 1)
        depth = np.square(offsets).sum(1)
        if bowl and self.outline is not None:
            depth = gis("shapely").distance(self.outline.boundary, gis("shapely").points(points))
        design = np.column_stack([np.ones(len(offsets)), offsets, bowl * depth])
        residuals = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
        return max(float(residuals.std()), self.spread / 20)
