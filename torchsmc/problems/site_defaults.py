"""What a problem file leaves out. Defaults scale with the data, so units do not matter."""

import math

import numpy as np
import torch

from torchsmc.darcy import Darcy, Flux, Head, Well
from torchsmc.darcy.conditions import SIDES, complete
from torchsmc.errors import InputError
from torchsmc.grid import Grid
from torchsmc.io.observations import Observations
from torchsmc.io.problem_file import Measurements, ProblemFile, Unknown
from torchsmc.priors import GaussianPrior, LogNormalPrior
from torchsmc.problems.site_tables import SiteTables

_MARGIN = 0.1
_CELLS = 24
_WIDEN = "Widen [domain], or leave it out."


class Defaults:
    """Gives each part of the model as the file states it, or else assumes it.

    Attributes:
        notes: What has been assumed.
        unknowns: The priors of the unknown numbers met so far.
    """

    def __init__(self, file: ProblemFile, tables: SiteTables, cells: int | None) -> None:
        self.file, self.tables = file, tables
        self.notes: list[str] = []
        self.unknowns: dict[str, GaussianPrior] = {}
        self.grid = self._grid(cells)

    def _assume(self, text: str) -> None:
        self.notes.append(f"Assumed {text}.")

    def quantity(self, name: str, given: float | Unknown) -> float | str:
        """The number; or, for an unknown, its name."""
        if not isinstance(given, Unknown):
            return given
        self.unknowns[name] = GaussianPrior(given.mean, given.std**2)
        return name

    def _grid(self, cells: int | None) -> Grid:
        domain = self.file.domain
        places = np.concatenate([self.tables.pumps, *(table.points for table in self.tables.given)])
        extent = np.ptp(places, axis=0)
        if not extent.any() and not (domain.x and domain.y):
            path = self.tables.heads.table.path
            raise InputError(f"All wells in {path} are at one place. Give [domain] x and y.")
        margin = _MARGIN * np.maximum(extent, extent.max() / 2)
        around = np.stack([places.min(0) - margin, places.max(0) + margin], axis=1).tolist()
        bounds = [
            given or tuple(default)
            for given, default in zip((domain.x, domain.y), around, strict=True)
        ]
        for axis, given, (low, high) in zip("xy", (domain.x, domain.y), bounds, strict=True):
            if given is None:
                self._assume(
                    f"the domain {axis} = [{low:.8g}, {high:.8g}]: the wells' extent and a margin"
                )
        lengths = np.ptp(bounds, axis=1)
        counts = domain.cells
        if cells or counts is None:
            wanted = ((cells or _CELLS) * lengths / lengths.max()).round(6).round().clip(min=4)
            counts = (int(wanted[0]), int(wanted[1]))
            self._assume(f"{counts[0]} × {counts[1]} cells")
        grid = Grid(counts, bounds)
        for table in self.tables.given:
            table.check_inside(grid.bounds, _WIDEN)
        return grid

    def boundary(self) -> dict[str, Head | Flux]:
        """The given sides; on the others, the heads follow one unknown plane."""
        conditions: dict[str, Head | Flux] = {}
        for name in SIDES:
            side = getattr(self.file.boundary, name)
            if side is not None and side.head is not None:
                conditions[name] = Head(self.quantity(f"{name}_head", side.head))
            elif side is not None:
                conditions[name] = Flux(self.quantity(f"{name}_flux", side.flux))
        if open_sides := [name for name in SIDES if name not in conditions]:
            level = Unknown(mean=float(self.tables.data.mean()), std=2 * self.tables.spread)
            slope = Unknown(mean=0, std=5 * self.tables.spread / max(self.grid.lengths))
            slopes = (
                self.quantity("boundary_slope_x", slope),
                self.quantity("boundary_slope_y", slope),
            )
            conditions |= dict.fromkeys(
                open_sides, Head(self.quantity("boundary_head", level), slopes)
            )
            self._assume(
                f"that the boundary heads ({', '.join(open_sides)}) follow one unknown plane: "
                f"{level.mean:.5g} ± {level.std:.3g} at the centre, with slopes 0 ± {slope.std:.3g}"
            )
        return complete(conditions)

    def log_transmissivities(self) -> np.ndarray | None:
        """The measured ln T, if any."""
        if self.tables.probes is None or self.file.transmissivities is None:
            return None
        values = self.tables.probes.column("value")
        if self.file.transmissivities.log:
            return values
        mend = "is not a positive transmissivity. If these are natural logarithms, set log = true."
        self.tables.probes.refuse(values <= 0, "value", mend)
        self._assume("that the transmissivities are not logarithms; their noise is that of ln T")
        return np.log(values)

    def level(self, measured: np.ndarray | None, driven: float) -> float | Unknown:
        """The field's mean. `driven` is how far the sources move the heads where T = 1."""
        if self.file.prior.mean is not None:
            return self.file.prior.mean
        if measured is None and not driven:
            self._assume("a mean log-transmissivity of 0")
            return 0.0
        if measured is not None:
            centre, reason = float(measured.mean()), "around the measurements"
        else:
            centre, reason = (
                math.log(driven / self.tables.spread),
                "around where the sources explain the heads",
            )
        self._assume(f"an unknown mean log-transmissivity, {centre:.3g} ± 2, {reason}")
        return Unknown(mean=centre, std=2)

    def driven(
        self, source: float | str, boundary: dict[str, Head | Flux], wells: tuple[Well, ...]
    ) -> float:
        """The spread of the heads that the expected sources cause in a field with T = 1."""
        still = {name: Head() if isinstance(c, Head) else c for name, c in boundary.items()}
        darcy = Darcy(self.grid, source, boundary=still, wells=wells)
        expected = {name: self.unknowns[name].mean for name in darcy.unknowns}
        return float(darcy({"u": torch.zeros_like(self.grid.weights)[None], **expected}).std())

    def noise(
        self, name: str, table: Observations, section: Measurements, typical: float
    ) -> np.ndarray | str:
        """A table's standard deviations, or the name of their unknown."""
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
            self._assume(
                f"an unknown {name.replace('_', ' ')}: about {typical:.3g}, within a factor of 10"
            )
        return name

    def recharge_for_a_mound(self) -> float | str | None:
        """An unknown recharge, if the file has no physics and the heads need a source.

        Without a source no head can lie outside the boundary's; a mound's or a trough's do.
        """
        file, tables, grid = self.file, self.tables, self.grid
        if file.recharge is not None:
            return None
        unsaid = not (file.wells or file.boundary.model_fields_set)
        curved = tables.scatter(grid, bowl=True) < 0.85 * tables.scatter(grid)
        if not (unsaid and len(tables.data) >= 12 and curved):
            self._assume("no recharge")
            return None
        curvature = 2 * tables.spread * math.pi**2 * sum(length**-2 for length in grid.lengths)
        self._assume(
            f"an unknown uniform recharge, 0 ± {curvature:.3g} times the typical T, "
            "because the heads form a mound or a trough"
        )
        return self.quantity("recharge", Unknown(mean=0, std=curvature))

    def correlation(self) -> dict[str, float]:
        """The field's `std` and `length`."""
        given = self.file.prior
        length = given.length or math.sqrt(math.prod(self.grid.lengths)) / 3
        if given.std is None:
            self._assume("a standard deviation of 1 for the log-transmissivity")
        if given.length is None:
            self._assume(f"a correlation length of {length:.4g}")
        return {"std": given.std or 1.0, "length": length}
