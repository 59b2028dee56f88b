"""LAK: lakes whose stage follows their balance."""

import numpy as np

from torchsmc.flow.layered.packages.base import Package
from torchsmc.flow.layered.terms import Boundary, HeadDependentFlow


class Lake(Package):
    """The twin lacks its balance, and stands in for it with a stage at the starting heads."""

    kinds, parsed, has_flows = ("LAK",), True, True

    def boundaries(self, period: int) -> list[Boundary]:
        """The same in every period."""
        if not (table := self.file.rows("connectiondata")):
            return []
        where, cells = table["cell"], self.cells
        vertical = np.char.lower(table["claktype"].astype(str)) == "vertical"
        side = self.file.numbers(table["connwidth"]) * (cells.top - cells.bottom)[where]
        leakance = self.file.numbers(table["bedleak"])
        conductance = np.where(vertical, cells.area[where], side) * leakance * (leakance < 1e29)
        return [Boundary(where, HeadDependentFlow(conductance, cells.start[where]))]
