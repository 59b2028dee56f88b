"""DRN: drains."""

import numpy as np

from torchsmc.flow.layered.packages.base import ListPackage, Table
from torchsmc.flow.layered.terms import Boundary, HeadDependentFlow


class Drain(ListPackage):
    """The outflow is conductance × (head − elevation), while that is positive."""

    kinds, columns = ("DRN",), ("cond", "elev")
    groups = {"cond": ("conductance",)}

    def from_rows(self, table: Table, conductance: np.ndarray, level: np.ndarray) -> list[Boundary]:
        """One condition."""
        return [Boundary(table["cell"], HeadDependentFlow(conductance, level, low=level))]
