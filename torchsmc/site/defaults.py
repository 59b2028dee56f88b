"""What a problem file leaves out. Defaults scale with the data, so units do not matter."""

import math

import numpy as np
import torch

from torchsmc.darcy import Darcy, Flux, Head, Well
from torchsmc.darcy.conditions import SIDES, complete
from torchsmc.errors import InputError
from torchsmc.grid import Grid
from torchsmc.priors import GaussianPrior, LogNormalPrior
from torchsmc.site.data import Readings
from torchsmc.site.records import Records
from torchsmc.site.schema import Measurements, Unknown
from torchsmc.site.sense import likely_slip

_MARGIN = 0.1
_CELLS = 24
_WIDEN = "Widen [domain], or leave it out."


class Defaults:
    """Gives each part of the model as the file states it, or else assumes it.

    Attributes:
        notes: What has been assumed.
        unknowns: The priors of the unknown numbers met so far.
        scales: For those that are sources, the factor from their unit to the model's.
    """

    def __init__(self, records: Records, cells: int | None) -> None:
        self.file, self.records = records.file, records
        self.notes: list[str] = []
        self.unknowns: dict[str, GaussianPrior] = {}
        self.scales: dict[str, float] = {}
        self.grid = self._grid(cells)

    def _assume(self, text: str) -> None:
        self.notes.append(f"Assumed {text}.")

    def quantity(self, name: str, given: float | Unknown) -> float | str:
        """The number; or, for an unknown, its name."""
        if not isinstance(given, Unknown):
            return given
        self.unknowns[name] = GaussianPrior(given.mean, given.std**2)
        return name

    def source(self, name: str, given: float | Unknown, dimensions: int) -> float | str:
        """`quantity` for a rate, a flux or a recharge: over 0, 1 or 2 dimensions."""
        factor, value = self.records.units.forcing(dimensions), self.quantity(name, given)
        if isinstance(value, str):
            self.scales[name] = factor
        return value if isinstance(value, str) else factor * value

    def _grid(self, cells: int | None) -> Grid:
        domain = self.file.domain
        places = np.concatenate(
            [self.records.pumps, *(points for _, points in self.records.tables)]
        )
        extent = np.ptp(places, axis=0)
        if not extent.any() and not (domain.x and domain.y):
            path = self.records.heads.source.table.source
            raise InputError(f"All wells in {path} are at one place. Give [domain] x and y.")
        margin = _MARGIN * np.maximum(extent, extent.max() / 2)
        around = np.stack([places.min(0) - margin, places.max(0) + margin], axis=1).tolist()
        bounds = [
            given or tuple(default)
            for given, default in zip((domain.x, domain.y), around, strict=True)
        ]
        if domain.x and domain.y:
            corners = self.records.plane.stated(
                np.array([(x, y) for x in domain.x for y in domain.y])
            )
            bounds = list(zip(corners.min(0).tolist(), corners.max(0).tolist(), strict=True))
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
        low, high = np.array(grid.bounds).T
        for found, points in self.records.tables:
            outside = np.abs(points - (low + high) / 2) > (0.5 + 5e-8) * (high - low)
            slip = likely_slip(points[outside.any(1).argmax()], low, high)
            for role, beyond, *ends in zip("xy", outside.T, low, high, strict=True):
                limits = " to ".join(f"{end:.10g}" for end in ends)
                found.refuse(beyond, role, f"is outside the domain, {limits}. {slip or _WIDEN}")
        return grid

    def boundary(self) -> dict[str, Head | Flux]:
        """The given sides; on the others, the heads follow one unknown plane."""
        conditions: dict[str, Head | Flux] = {}
        for name in SIDES:
            side = getattr(self.file.boundary, name)
            if side is not None and side.head is not None:
                conditions[name] = Head(self.quantity(f"{name}_head", side.head))
            elif side is not None:
                conditions[name] = Flux(self.source(f"{name}_flux", side.flux, 1))
        if open_sides := [name for name in SIDES if name not in conditions]:
            level = Unknown(
                mean=float(self.records.heads.values.mean()), std=2 * self.records.spread
            )
            slope = Unknown(mean=0, std=5 * self.records.spread / max(self.grid.lengths))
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
                math.log(driven / self.records.spread),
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
        expected = {name: self.unknowns[name].mean * self.scales[name] for name in darcy.unknowns}
        return float(darcy({"u": torch.zeros_like(self.grid.weights)[None], **expected}).std())

    def noise(
        self, name: str, data: Readings, section: Measurements, typical: float
    ) -> np.ndarray | str:
        """A table's standard deviations, or the name of their unknown."""
        given = section.noise
        if data.noise is not None:
            return data.noise
        if isinstance(given, float):
            return np.full(len(data.values), given)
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
        file, records, grid = self.file, self.records, self.grid
        if file.recharge is not None:
            return None
        unsaid = not (file.wells or file.boundary.model_fields_set)
        curved = records.scatter(bowl=True) < 0.85 * records.scatter()
        if not (unsaid and len(records.heads.values) >= 12 and curved):
            self._assume("no recharge")
            return None
        curvature = 2 * records.spread * math.pi**2 * sum(length**-2 for length in grid.lengths)
        curvature /= records.units.forcing(2)
        self._assume(
            f"an unknown uniform recharge, 0 ± {curvature:.3g} times the typical T, "
            "because the heads form a mound or a trough"
        )
        return self.source("recharge", Unknown(mean=0, std=curvature), 2)

    def correlation(self) -> dict[str, float]:
        """The field's `std` and `length`."""
        given = self.file.prior
        length = given.length or math.sqrt(math.prod(self.grid.lengths)) / 3
        if given.std is None:
            self._assume("a standard deviation of 1 for the log-transmissivity")
        if given.length is None:
            self._assume(f"a correlation length of {length:.4g}")
        return {"std": given.std or 1.0, "length": length}
