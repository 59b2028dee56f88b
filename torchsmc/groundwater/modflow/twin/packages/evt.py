"""EVT: evapotranspiration."""

from itertools import pairwise

import numpy as np

from torchsmc.groundwater.modflow.twin.packages.base import Input, Table
from torchsmc.groundwater.modflow.twin.packages.lists import ListPackage
from torchsmc.groundwater.modflow.twin.terms import HeadDependentFlow, Term

#: A segment spans at least this share of its elevation, so that one of no depth has a finite slope.
_MIN_SEGMENT_SHARE = 1e-9


class Evapotranspiration(ListPackage):
    """EVT, whose outflow falls from its full rate at the surface to 0 at the extinction depth."""

    kinds, columns = ("EVT",), ("surface", "rate", "depth")
    options = "FIXED_CELL SURF_RATE_SPECIFIED"
    inputs = {"rate": Input(("evapotranspiration",))}

    def listed(self) -> tuple[str, ...]:
        """The columns after the cell; with segments, also each break's PXDP and PETM."""
        breaks = range(self.file.dimension("NSEG", 1) - 1)
        segments = (f"{name}{n}" for name in ("pxdp_", "petm_") for n in breaks)
        return (*self.columns, *segments, *["petm0"] * ("SURF_RATE_SPECIFIED" in self.file.options))

    def from_rows(self, cells: np.ndarray, scale: np.ndarray, numbers: Table) -> list[Term]:
        """A term for each segment of the rate's curve: a drain that acts between its two depths."""
        depths, shares = (
            [column for name, column in numbers.items() if name.startswith(prefix)]
            for prefix in ("pxdp_", "petm_")
        )
        keys = {"falls": "FIXED_CELL" not in self.file.options, "areal": True}
        rate, area, terms = numbers["rate"], scale * self.cells.area[cells], []
        levels = (numbers["surface"] - numbers["depth"] * depth for depth in (0, *depths, 1))
        full = numbers.get("petm0", 1) if depths else 1
        for (high, upper), (low, lower) in pairwise(zip(levels, (full, *shares, 0), strict=True)):
            low = np.minimum(low, high - _MIN_SEGMENT_SHARE * (1 + np.abs(high)))
            drain = HeadDependentFlow(rate, area * (upper - lower) / (high - low), low, low, high)
            terms.append(self.term(drain, cells, {"conductance": "rate"}, **keys))
        return terms
