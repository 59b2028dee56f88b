"""The tables that a problem file names, and what can be read off them without a model."""

from pathlib import Path

import numpy as np

from torchsmc.grid import Grid
from torchsmc.io.headers import Column
from torchsmc.io.observations import HEAD_NAMES, TRANSMISSIVITY_NAMES, Observations, read_points
from torchsmc.io.problem_file import Measurements, ProblemFile
from torchsmc.report.scene import Scene


def _beside(folder: Path, name: str) -> Path:
    path = folder / Path(name).expanduser()
    return path if path.exists() else folder / name.replace("\\", "/")


def _measurements(folder: Path, section: Measurements, usual: tuple[str, ...]) -> Observations:
    columns = [Column("value", section.value, usual)]
    if isinstance(section.noise, str) and section.noise.casefold() != "unknown":
        columns.append(Column("noise", section.noise))
    return read_points(_beside(folder, section.file), section.x, section.y, *columns)


class SiteTables:
    """A site's measurements and places.

    Attributes:
        probes: The measured transmissivities, if any.
        sites: Where to predict, if anywhere.
        given: Those of the three tables that the file has.
        spread: The heads' standard deviation, or a stand-in if they are all equal.
    """

    def __init__(self, folder: Path, file: ProblemFile) -> None:
        self.heads = _measurements(folder, file.heads, HEAD_NAMES)
        self.probes = self.sites = None
        if file.transmissivities:
            self.probes = _measurements(folder, file.transmissivities, TRANSMISSIVITY_NAMES)
        if file.predict:
            x, y = file.predict.x or file.heads.x, file.predict.y or file.heads.y
            self.sites = read_points(_beside(folder, file.predict.file), x, y)
        self.given = [table for table in (self.heads, self.probes, self.sites) if table]
        self.pumps = np.array([[well.x, well.y] for well in file.wells]).reshape(-1, 2)
        self.probe_points = self.probes.points if self.probes else np.empty((0, 2))
        self.data = self.heads.column("value")
        self.spread = float(self.data.std()) or abs(float(self.data[0])) / 100 or 1.0

    def scatter(self, grid: Grid, *, bowl: bool = False) -> float:
        """The heads' scatter about a plane, or about a plane and a bowl."""
        offsets = (self.heads.points - self.heads.points.mean(0)) / max(grid.lengths)
        design = np.column_stack([np.ones(len(offsets)), offsets, bowl * np.square(offsets).sum(1)])
        residuals = self.data - design @ np.linalg.lstsq(design, self.data, rcond=None)[0]
        return max(float(residuals.std()), self.spread / 20)

    def scene(self, title: str, grid: Grid) -> Scene:
        """What the report shows, labelled as the table of heads is."""
        table = self.heads.table
        x, y, value = (
            fallback if table.title(role).startswith("column ") else table.title(role)
            for role, fallback in (("x", "x"), ("y", "y"), ("value", "head"))
        )
        return Scene(
            title=title,
            grid=grid,
            field_label="log-transmissivity ln T",
            data_label=value,
            axis_labels=(x, y),
            points=self.heads.points,
            names=self.heads.names,
            probes=self.probe_points,
            pumps=self.pumps,
        )
