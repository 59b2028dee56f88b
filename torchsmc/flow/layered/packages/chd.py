"""CHD: specified heads."""

import numpy as np

from torchsmc.flow.layered.packages.base import ListPackage, Table
from torchsmc.flow.layered.terms import Boundary, SpecifiedHead


class ConstantHead(ListPackage):
    """Each cell's head is given."""

    kinds, columns = ("CHD",), ("head",)

    def from_rows(self, table: Table, head: np.ndarray) -> list[Boundary]:
        """One condition."""
        return [Boundary(table["cell"], SpecifiedHead(head))]
