"""SFR: streams whose stage follows their flow."""

import numpy as np

from torchsmc.flow.layered.packages.base import Package
from torchsmc.flow.layered.terms import Boundary, HeadDependentFlow


class Stream(Package):
    """The twin lacks its routing, and stands in with a river whose stage is its bed's top."""

    kinds, parsed, has_flows = ("SFR",), True, True

    def boundaries(self, period: int) -> list[Boundary]:
        """The same in every period."""
        if not (table := self.file.rows("packagedata")):
            return []
        length, width, k, thickness, top = (
            self.file.numbers(table[name]) for name in ("rlen", "rwid", "rhk", "rbth", "rtp")
        )
        bed = HeadDependentFlow(length * width * k / thickness, top, low=top - thickness)
        return [Boundary(table["cell"], bed)]

    def boundnames(self, period: int) -> np.ndarray:
        """Those of its reaches."""
        return np.asarray(self.file.rows("packagedata").get("boundname", []), str)
