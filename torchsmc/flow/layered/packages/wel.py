"""WEL: wells with a given rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchsmc.flow.layered.packages.base import ListPackage, Table
from torchsmc.flow.layered.terms import Boundary, Condition, SpecifiedFlow


@dataclass(frozen=True)
class ReducedFlow(Condition):
    """A `rate` that goes smoothly to zero within a `height` above the cell's `bottom`."""

    rate: Any
    bottom: Any
    height: Any

    def inflow(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """rate × (3s² − 2s³), where s is the share of that height that is saturated."""
        share = ((head - self.bottom) / self.height).clamp(0, 1)
        slope = 6 * share * (1 - share) * self.rate / self.height
        return self.rate * share.square() * (3 - 2 * share), -slope


class Well(ListPackage):
    """With AUTO_FLOW_REDUCE, a well pumps less as its cell runs dry."""

    kinds, columns, options = ("WEL",), ("q",), "AUTO_FLOW_REDUCE AUTO_FLOW_REDUCE_CSV"
    groups = {"q": ("pumping",)}

    def from_rows(self, table: Table, rate: np.ndarray) -> list[Boundary]:
        """The wells that keep their rate, and those that may be reduced."""
        where, cells = table["cell"], self.cells
        if "AUTO_FLOW_REDUCE" not in self.file.options:
            return [Boundary(where, SpecifiedFlow(rate))]
        share = float(self.file.options["AUTO_FLOW_REDUCE"][0])
        height = (min(share, 1) if share > 0 else 0.1) * (cells.top - cells.bottom)[where]
        reduced = cells.converts[where] & (rate < 0)
        return [
            Boundary(np.where(reduced, -1, where), SpecifiedFlow(rate)),
            Boundary(np.where(reduced, where, -1), ReducedFlow(rate, cells.bottom[where], height)),
        ]
