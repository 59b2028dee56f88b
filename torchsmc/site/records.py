"""A problem file and its tables, read and brought into one plane and one set of units."""

from pathlib import Path

import numpy as np

from torchsmc.site import columns
from torchsmc.site.coordinates import Plane, crs_named, in_degrees, possible_degrees
from torchsmc.site.data import Readings, by_well
from torchsmc.site.outliers import outliers
from torchsmc.site.problem_file import Document
from torchsmc.site.tables.observations import Observations
from torchsmc.site.units import Units

#: A pump's cone of depression may be steep within this share of the site.
_CONE = 0.1


class Records:
    """Everything that the user has said of a site.

    Attributes:
        file: The problem file's keys, in `units`.
        probes: The measured ln T, if any.
        sites, site_points: Where to predict, if anywhere.
        pumps: The places of `[[wells]]`, `[n, 2]`.
        tables: Every table that was read, with its places.
        outliers: For each head that its neighbours contradict, what they suggest.
        spread: The heads' standard deviation, or a stand-in if they are all equal.
    """

    def __init__(self, path: Path) -> None:
        self.document = document = Document(path)
        draft = document.draft
        heads = columns.read_heads(document, draft.heads)
        probes = draft.transmissivities and columns.read_transmissivities(
            document, draft.transmissivities
        )
        self.sites = None
        if draft.predict:
            self.sites = columns.read_sites(document, draft.predict, draft.heads)

        crs = crs_named(draft.domain.crs) if draft.domain.crs else None
        degrees = in_degrees(heads, crs is not None and crs.is_geographic)
        self.plane = Plane.of(crs, degrees)
        stated = (draft.units.length, draft.units.time) if draft.units else (None, None)
        level = "value" if "value" in heads.table.places else "ground"
        rates = [(probes.table, "value")] if probes else []
        self.units = Units.of(stated, heads.table, (heads.table, level), rates, self.plane.unit)
        self.file = file = document.converted(self.units)

        self.tables: list[tuple[Observations, np.ndarray]] = []
        self.heads = self._heads(heads, self._located(heads, degrees))
        self.probes = self._probes(probes) if probes else None
        self.site_points = self._placed(self.sites) if self.sites else np.empty((0, 2))
        self.pumps = self.plane.stated(np.array([[w.x, w.y] for w in file.wells]).reshape(-1, 2))
        self.outliers = self._outliers()
        # With robust noise, the defaults must not be led by the readings that it will disown.
        self._trusted = np.delete(
            np.arange(len(self.heads.values)), list(self.outliers) if file.heads.robust else []
        )
        values = self.heads.values[self._trusted]
        self.spread = float(values.std()) or abs(float(values[0])) / 100 or 1.0

    def _outliers(self) -> dict[int, float]:
        """The wells nearest to a pump are in its cone, and are expected to differ."""
        points = self.heads.points
        found = outliers(points, self.heads.values)
        for pump in self.pumps if found else ():
            distances = np.linalg.norm(points - pump, axis=1)
            for index in np.flatnonzero(distances < _CONE * np.ptp(points, axis=0).max()):
                found.pop(int(index), None)
        return found

    def _placed(self, found: Observations) -> np.ndarray:
        return self._located(found, in_degrees(found, self.plane.degrees is not None))

    def _located(self, found: Observations, degrees: np.ndarray | None) -> np.ndarray:
        points, table = self.plane.places(found, degrees, self.units), found.table
        span, centre = np.ptp(points, axis=0).max(), np.abs(points.mean(0)).max()
        bare = degrees is None and not (table.unit("x") and table.unit("y"))
        if bare and possible_degrees(points) and 0 < span < min(10, centre / 4) and not self.tables:
            table.warnings.append(
                f"{table.source}: the coordinates look like degrees, but are treated as lengths. "
                "If "
                "they are degrees, title them longitude and latitude."
            )
        self.tables.append((found, points))
        return points

    def _column(self, found: Observations, role: str, kind: str) -> np.ndarray:
        return found.column(role) * self.units.of_column(found.table, role, kind)

    def _heads(self, found: Observations, points: np.ndarray) -> Readings:
        table, noise = found.table, None
        level = "value" if "value" in table.places else "ground"
        factor = self.units.of_column(table, level, "head")

        def alike(role: str) -> np.ndarray:
            """A column without a unit has that of the levels beside it."""
            return (
                self._column(found, role, "head")
                if table.unit(role)
                else factor * found.column(role)
            )

        values = factor * found.column(level)
        if level == "ground":
            depths = alike("depth")
            if np.median(depths) < 0:
                table.warnings.append(
                    f"{table.source}: most of {table.title('depth')!r} are negative, which puts "
                    "the "
                    "water above the ground. If they count downward as negative, change their sign."
                )
            values = values - depths
        if "noise" in table.numbers:
            noise = alike("noise")
        if "weight" in table.numbers:
            noise = factor / found.column("weight")
        return by_well("head", found, points, values, noise)

    def _probes(self, found: Observations) -> Readings:
        assert self.file.transmissivities is not None
        table = found.table
        values = columns.in_logarithms(found, self.file.transmissivities.log)
        values = values + np.log(self.units.of_column(table, "value", "transmissivity"))
        noise = 1 / found.column("weight") if "weight" in table.numbers else None
        if "noise" in table.numbers:
            noise = found.column("noise") * (
                np.log(10) if columns.logarithm_in(table.title("value")) == "10" else 1
            )
            if table.unit("noise") and not columns.logarithm_in(table.title("value")):
                noise = self._column(found, "noise", "transmissivity") / np.exp(values)
        return by_well("ln T", found, self._placed(found), values, noise)

    @property
    def notes(self) -> list[str]:
        """What was read, and what was passed over."""
        own = [note for found, _ in self.tables for note in (found.described(), *found.table.notes)]
        return [*own, *self.plane.notes, *self.units.notes]

    @property
    def warnings(self) -> list[str]:
        """What may have been misread."""
        own = [warning for found, _ in self.tables for warning in found.table.warnings]
        return [*own, *self.units.warnings]

    def scatter(self, *, bowl: bool = False) -> float:
        """The heads' scatter about a plane, or about a plane and a bowl."""
        points, values = self.heads.points[self._trusted], self.heads.values[self._trusted]
        offsets = points - points.mean(0)
        offsets = offsets / (np.abs(offsets).max() or 1)
        design = np.column_stack([np.ones(len(offsets)), offsets, bowl * np.square(offsets).sum(1)])
        residuals = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
        return max(float(residuals.std()), self.spread / 20)
