"""RIV: rivers with a given stage."""

import numpy as np

from torchsmc.flow.layered.packages.base import ListPackage, Table
from torchsmc.flow.layered.terms import Boundary, HeadDependentFlow


class River(ListPackage):
    """The inflow is conductance × (stage − head), with the head no lower than the bed's bottom."""

    kinds, columns = ("RIV",), ("cond", "stage", "rbot")
    groups = {"cond": ("conductance",)}

    def from_rows(
        self, table: Table, conductance: np.ndarray, stage: np.ndarray, bottom: np.ndarray
    ) -> list[Boundary]:
        """One condition."""
        return [Boundary(table["cell"], HeadDependentFlow(conductance, stage, low=bottom))]
