"""From a problem file to a problem. Defaults scale with the data, so units do not matter."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import nn

from torchsmc.darcy import Darcy, Flux, Head, Well
from torchsmc.darcy.conditions import SIDES, complete
from torchsmc.errors import InputError
from torchsmc.grid import Grid, PointValues
from torchsmc.io.headers import Column
from torchsmc.io.observations import HEAD_NAMES, TRANSMISSIVITY_NAMES, Observations, read_points
from torchsmc.io.problem_file import Measurements, ProblemFile, Unknown, read_problem_file
from torchsmc.priors import FieldPrior, GaussianPrior, LogNormalPrior
from torchsmc.problems.problem import Flow, Problem, data_checksum, tolerance_for
from torchsmc.problems.site_model import LEVEL, SiteData, SitePrior
from torchsmc.report.scene import Scene

_MARGIN = 0.1
_CELLS = 24
_WIDEN = "Widen [domain], or leave it out."


def load_site(path: Path, cells: int | None = None) -> Problem:
    """Read a problem file and its tables. `cells`, along the longer side, overrides the file's."""
    return _Site(path, read_problem_file(path), cells).problem()


def _measurements(folder: Path, section: Measurements, usual: tuple[str, ...]) -> Observations:
    columns = [Column("value", section.value, usual)]
    if isinstance(section.noise, str) and section.noise.casefold() != "unknown":
        columns.append(Column("noise", section.noise))
    return read_points(_beside(folder, section.file), section.x, section.y, *columns)


def _beside(folder: Path, name: str) -> Path:
    path = folder / Path(name).expanduser()
    return path if path.exists() else folder / name.replace("\\", "/")


class _Site:
    """Fills in what the file leaves out, and notes each assumption."""

    def __init__(self, path: Path, file: ProblemFile, cells: int | None) -> None:
        self.path, self.file = path, file
        self.notes: list[str] = []
        self.unknowns: dict[str, GaussianPrior] = {}
        self.heads = _measurements(path.parent, file.heads, HEAD_NAMES)
        self.probes = self.sites = None
        if file.transmissivities:
            self.probes = _measurements(path.parent, file.transmissivities, TRANSMISSIVITY_NAMES)
        if file.predict:
            x, y = file.predict.x or file.heads.x, file.predict.y or file.heads.y
            self.sites = read_points(_beside(path.parent, file.predict.file), x, y)
        self.tables = [table for table in (self.heads, self.probes, self.sites) if table]
        self.pumps = np.array([[well.x, well.y] for well in file.wells]).reshape(-1, 2)
        self.data = self.heads.column("value")
        self.spread = float(self.data.std()) or abs(float(self.data[0])) / 100 or 1.0
        self.grid = self._grid(cells)

    def assume(self, text: str) -> None:
        self.notes.append(f"Assumed {text}.")

    def quantity(self, name: str, given: float | Unknown) -> float | str:
        """The number; or, for an unknown, its name."""
        if not isinstance(given, Unknown):
            return given
        self.unknowns[name] = GaussianPrior(given.mean, given.std**2)
        return name

    def _grid(self, cells: int | None) -> Grid:
        domain = self.file.domain
        places = np.concatenate([self.pumps, *(table.points for table in self.tables)])
        extent = np.ptp(places, axis=0)
        if not extent.any() and not (domain.x and domain.y):
            raise InputError(
                f"All wells in {self.heads.table.path} are at one place. Give [domain] x and y."
            )
        margin = _MARGIN * np.maximum(extent, extent.max() / 2)
        around = np.stack([places.min(0) - margin, places.max(0) + margin], axis=1).tolist()
        bounds = [
            given or tuple(default)
            for given, default in zip((domain.x, domain.y), around, strict=True)
        ]
        for axis, given, (low, high) in zip("xy", (domain.x, domain.y), bounds, strict=True):
            if given is None:
                self.assume(
                    f"the domain {axis} = [{low:.8g}, {high:.8g}]: the wells' extent and a margin"
                )
        lengths = np.ptp(bounds, axis=1)
        counts = domain.cells
        if cells or counts is None:
            wanted = ((cells or _CELLS) * lengths / lengths.max()).round(6).round().clip(min=4)
            counts = (int(wanted[0]), int(wanted[1]))
            self.assume(f"{counts[0]} × {counts[1]} cells")
        grid = Grid(counts, bounds)
        for table in self.tables:
            table.check_inside(grid.bounds, _WIDEN)
        return grid

    def _boundary(self) -> dict[str, Head | Flux]:
        conditions: dict[str, Head | Flux] = {}
        for name in SIDES:
            side = getattr(self.file.boundary, name)
            if side is not None and side.head is not None:
                conditions[name] = Head(self.quantity(f"{name}_head", side.head))
            elif side is not None:
                conditions[name] = Flux(self.quantity(f"{name}_flux", side.flux))
        if open_sides := [name for name in SIDES if name not in conditions]:
            level = Unknown(mean=float(self.data.mean()), std=2 * self.spread)
            slope = Unknown(mean=0, std=5 * self.spread / max(self.grid.lengths))
            slopes = (
                self.quantity("boundary_slope_x", slope),
                self.quantity("boundary_slope_y", slope),
            )
            conditions |= dict.fromkeys(
                open_sides, Head(self.quantity("boundary_head", level), slopes)
            )
            self.assume(
                f"that the boundary heads ({', '.join(open_sides)}) follow one unknown plane: "
                f"{level.mean:.5g} ± {level.std:.3g} at the centre, with slopes 0 ± {slope.std:.3g}"
            )
        return complete(conditions)

    def _log_transmissivities(self) -> np.ndarray | None:
        if self.probes is None or self.file.transmissivities is None:
            return None
        values = self.probes.column("value")
        if self.file.transmissivities.log:
            return values
        mend = "is not a positive transmissivity. If these are natural logarithms, set log = true."
        self.probes.refuse(values <= 0, "value", mend)
        self.assume("that the transmissivities are not logarithms; their noise is that of ln T")
        return np.log(values)

    def _level(self, measured: np.ndarray | None, driven: float) -> float | Unknown:
        """The field's mean. `driven` is how far the sources move the heads where T = 1."""
        if self.file.prior.mean is not None:
            return self.file.prior.mean
        if measured is None and not driven:
            self.assume("a mean log-transmissivity of 0")
            return 0.0
        if measured is not None:
            centre, reason = float(measured.mean()), "around the measurements"
        else:
            centre, reason = (
                math.log(driven / self.spread),
                "around where the sources explain the heads",
            )
        self.assume(f"an unknown mean log-transmissivity, {centre:.3g} ± 2, {reason}")
        return Unknown(mean=centre, std=2)

    def _driven(
        self, source: float | str, boundary: dict[str, Head | Flux], wells: tuple[Well, ...]
    ) -> float:
        """The spread of the heads that the expected sources cause in a field with T = 1."""
        still = {name: Head() if isinstance(c, Head) else c for name, c in boundary.items()}
        darcy = Darcy(self.grid, source, boundary=still, wells=wells)
        expected = {name: self.unknowns[name].mean for name in darcy.unknowns}
        return float(darcy({"u": torch.zeros_like(self.grid.weights)[None], **expected}).std())

    def _noise(
        self, name: str, table: Observations, section: Measurements, typical: float
    ) -> np.ndarray | str:
        given = section.noise
        if "noise" in table.table.numbers:
            return table.column("noise")
        if isinstance(given, float):
            return np.full(len(table.kept), given)
        if isinstance(given, Unknown):  # A log-normal with that mean and standard deviation.
            variance = math.log1p((given.std / given.mean) ** 2)
            self.unknowns[name] = LogNormalPrior(
                given.mean * math.exp(-variance / 2), variance**0.5
            )
        else:
            self.unknowns[name] = LogNormalPrior(typical, 1.2)
            self.assume(
                f"an unknown {name.replace('_', ' ')}: about {typical:.3g}, within a factor of 10"
            )
        return name

    def _scatter(self, *, bowl: bool = False) -> float:
        """The heads' scatter about a plane, or about a plane and a bowl."""
        offsets = (self.heads.points - self.heads.points.mean(0)) / max(self.grid.lengths)
        design = np.column_stack([np.ones(len(offsets)), offsets, bowl * np.square(offsets).sum(1)])
        residuals = self.data - design @ np.linalg.lstsq(design, self.data, rcond=None)[0]
        return max(float(residuals.std()), self.spread / 20)

    def problem(self) -> Problem:
        file, grid = self.file, self.grid
        boundary = self._boundary()
        wells = tuple(
            Well(well.x, well.y, self.quantity(f"well_{number}_rate", well.rate))
            for number, well in enumerate(file.wells, start=1)
        )
        source = self.quantity("recharge", 0.0 if file.recharge is None else file.recharge)
        measured, driven = self._log_transmissivities(), self._driven(source, boundary, wells)
        level = self._level(measured, driven)
        centre = level.mean if isinstance(level, Unknown) else level
        if abs(centre) > 100:
            raise InputError(
                f"{self.path}: prior.mean is the mean of ln T, and {centre:g} cannot be one."
            )
        # Without a source no head can lie outside the boundary's; a mound's or a trough's do.
        unsaid = file.recharge is None and not (wells or file.boundary.model_fields_set)
        mounded = (
            unsaid and len(self.data) >= 12 and self._scatter(bowl=True) < 0.85 * self._scatter()
        )
        if mounded:
            curvature = 2 * self.spread * math.pi**2 * sum(length**-2 for length in grid.lengths)
            source = self.quantity("recharge", Unknown(mean=0, std=curvature))
            self.assume(
                f"an unknown uniform recharge, 0 ± {curvature:.3g} times the typical T, "
                "because the heads form a mound or a trough"
            )
        elif file.recharge is None:
            self.assume("no recharge")

        std, length = (
            file.prior.std or 1.0,
            file.prior.length or math.sqrt(math.prod(grid.lengths)) / 3,
        )
        if file.prior.std is None:
            self.assume("a standard deviation of 1 for the log-transmissivity")
        if file.prior.length is None:
            self.assume(f"a correlation length of {length:.4g}")
        fixed = 0.0 if isinstance(self.quantity(LEVEL, level), str) else centre
        field = FieldPrior.from_correlation(grid, std, length, fixed)

        guess = self._scatter() / 4
        values, noises = [self.data], [self._noise("noise", self.heads, file.heads, guess)]
        if self.probes and file.transmissivities and measured is not None:
            values.append(measured)
            noises.append(
                self._noise("transmissivity_noise", self.probes, file.transmissivities, 0.5)
            )
        probes = self.probes.points if self.probes else np.empty((0, 2))
        data = SiteData(values, noises, probes)
        known = not isinstance(noises[0], str)
        noise = float(np.min(noises[0])) if known else math.exp(self.unknowns["noise"].mean)
        flow = Flow(
            grid=grid,
            points=self.heads.points,
            noise=noise,
            tolerance=tolerance_for(noise if known else noise / 3, 2 * self.spread, len(self.data)),
            likelihood=data.likelihood,
            prior_on=lambda coarse: SitePrior(
                {**self.unknowns, "u": field.restricted(coarse)}, mounded
            ),
            prior_settings={"std": std, "length": length},
            source=source,
            boundary=boundary,
            wells=wells,
        )
        warnings = [warning for table in self.tables for warning in table.table.warnings]
        if measured is None and not driven:
            warnings.append(
                "The data cannot tell the level of transmissivity: heads alone fix only its "
                "pattern, and the level on the map is the prior's. Add a measured transmissivity, "
                "or a known recharge, flux or pumping rate."
            )
        heads = nn.Sequential(flow.solver(grid), PointValues(grid, flow.points))
        return Problem(
            prior=SitePrior({**self.unknowns, "u": field}, mounded),
            likelihood=data.likelihood(grid, heads),
            scene=self._scene(probes),
            settings={
                "site": file.model_dump(mode="json", exclude_none=True, warnings=False),
                "cells": list(grid.cells),
                "solver_tolerance": flow.tolerance,
                "data_checksum": data_checksum(flow.points, probes, *values),
            },
            flow=flow,
            sites=self.sites,
            notes=[*(note for table in self.tables for note in table.table.notes), *self.notes],
            warnings=warnings,
        )

    def _scene(self, probes: np.ndarray) -> Scene:
        table = self.heads.table
        x, y, value = (
            fallback if table.title(role).startswith("column ") else table.title(role)
            for role, fallback in (("x", "x"), ("y", "y"), ("value", "head"))
        )
        return Scene(
            title=self.path.name,
            grid=self.grid,
            field_label="log-transmissivity ln T",
            data_label=value,
            axis_labels=(x, y),
            points=self.heads.points,
            names=self.heads.names,
            probes=probes,
            pumps=self.pumps,
        )
