"""GHB: general-head boundaries."""

import numpy as np

from torchsmc.flow.layered.packages.base import ListPackage, Table
from torchsmc.flow.layered.terms import Boundary, HeadDependentFlow


class GeneralHead(ListPackage):
    """The inflow is conductance × (level − head)."""

    kinds, columns = ("GHB",), ("cond", "bhead")
    groups = {"cond": ("conductance",)}

    def from_rows(self, table: Table, conductance: np.ndarray, level: np.ndarray) -> list[Boundary]:
        """One condition."""
        return [Boundary(table["cell"], HeadDependentFlow(conductance, level))]
