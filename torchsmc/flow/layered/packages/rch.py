"""RCH: recharge."""

import numpy as np

from torchsmc.flow.layered.packages.base import ListPackage, Table
from torchsmc.flow.layered.terms import Boundary, SpecifiedFlow


class Recharge(ListPackage):
    """The inflow is the recharge times the cell's area."""

    kinds, columns, options = ("RCH",), ("recharge",), "FIXED_CELL"
    groups = {"recharge": ("recharge",)}

    def from_rows(self, table: Table, recharge: np.ndarray) -> list[Boundary]:
        """One condition, which falls to the water table unless it is fixed to its cell."""
        cells, falls = table["cell"], "FIXED_CELL" not in self.file.options
        return [Boundary(cells, SpecifiedFlow(recharge * self.cells.area[cells]), falls)]
