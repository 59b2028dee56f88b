"""WEL: wells with a given rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchsmc.groundwater.modflow.twin.cells import smoothstep
from torchsmc.groundwater.modflow.twin.packages.base import Input, Table
from torchsmc.groundwater.modflow.twin.packages.lists import ListPackage
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, Condition, Local, SpecifiedFlow, Term

#: MODFLOW takes this for AUTO_FLOW_REDUCE if the file's number is not positive.
_DEFAULT_REDUCTION = 0.1


@dataclass(frozen=True)
class ReducedFlow(Condition):
    """A `rate` that goes smoothly to zero within a `height` above the cell's `bottom`."""

    rate: Any
    scale: Any
    bottom: Any
    height: Any

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The inflow, `rate` × `scale` × smoothstep((head − `bottom`) / `height`)."""
        share = smoothstep((at.values[0] - self.bottom) / self.height)
        return {EXCHANGE: self.rate * self.scale * share}


class WellPackage(ListPackage):
    """WEL, whose wells have given rates. With AUTO_FLOW_REDUCE they pump less as a cell dries."""

    kinds, columns = ("WEL",), ("q",)
    options = "MOVER AUTO_FLOW_REDUCE AUTO_FLOW_REDUCE_CSV FLOW_REDUCTION_LENGTH"
    inputs = {"q": Input(("pumping",))}

    def from_rows(self, where: np.ndarray, scale: np.ndarray, numbers: Table) -> list[Term]:
        """The terms of the wells that keep their rate, and of those whose rate may be reduced."""
        rate, cells, options = numbers["q"], self.cells, self.file.options
        if "AUTO_FLOW_REDUCE" not in options:
            return [self.term(SpecifiedFlow(rate, scale), where, {"rate": "q"})]
        share = float(self.file.numbers(options["AUTO_FLOW_REDUCE"][:1])[0])
        height = (min(share, 1) if share > 0 else _DEFAULT_REDUCTION) * (cells.top - cells.bottom)[
            where
        ]
        if "FLOW_REDUCTION_LENGTH" in options:
            height = np.full(len(where), share if share > 0 else _DEFAULT_REDUCTION)
        reduced = cells.converts[where] & (rate * scale < 0)
        falling = ReducedFlow(rate, scale, cells.bottom[where], height)
        return [
            self.term(SpecifiedFlow(rate, scale), np.where(reduced, -1, where), {"rate": "q"}),
            self.term(falling, np.where(reduced, where, -1), {"rate": "q"}),
        ]
