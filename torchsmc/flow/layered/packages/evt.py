"""EVT: evapotranspiration."""

from itertools import pairwise

import numpy as np

from torchsmc.flow.layered.packages.base import ListPackage, Table
from torchsmc.flow.layered.terms import Boundary, HeadDependentFlow


class Evapotranspiration(ListPackage):
    """The outflow falls from its full rate at the surface to zero at the extinction depth."""

    kinds, columns = ("EVT",), ("rate", "surface", "depth")
    options = "FIXED_CELL SURF_RATE_SPECIFIED"
    groups = {"rate": ("evapotranspiration",)}

    def from_rows(
        self, table: Table, rate: np.ndarray, surface: np.ndarray, depth: np.ndarray
    ) -> list[Boundary]:
        """For each segment of that curve, a drain that acts between its two depths."""
        cells, options, numbers = table["cell"], self.file.options, self.file.numbers
        given = [name for name in table if name != "petm0" and table[name][0] is not None]
        depths, shares = (
            [numbers(table[name]) for name in given if name.startswith(prefix)]
            for prefix in ("pxdp", "petm")
        )
        full = numbers(table["petm0"]) if "SURF_RATE_SPECIFIED" in options else 1
        points = zip(
            (surface - depth * d for d in (0, *depths, 1)), (full, *shares, 0), strict=False
        )
        segments = []
        for (high, upper), (low, lower) in pairwise(points):
            low = np.minimum(low, high - 1e-9 * (1 + np.abs(high)))
            conductance = rate * self.cells.area[cells] * (upper - lower) / (high - low)
            drain = HeadDependentFlow(conductance, low, low, high)
            segments.append(Boundary(cells, drain, "FIXED_CELL" not in options))
        return segments
