"""DRN: drains."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchsmc.groundwater.modflow.twin.cells import LEAST_DIVISOR
from torchsmc.groundwater.modflow.twin.packages.base import Input, Table, When
from torchsmc.groundwater.modflow.twin.packages.lists import ListPackage
from torchsmc.groundwater.modflow.twin.terms import (
    EXCHANGE,
    Condition,
    HeadDependentFlow,
    Local,
    Term,
)


@dataclass(frozen=True)
class Seepage(Condition):
    """A drain whose conductance grows from nothing over a `depth` above or below its `level`."""

    conductance: Any
    scale: Any
    level: Any
    depth: Any
    cubic: bool

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The inflow, −conductance × scale × f × the head's height above the seepage's lower end.

        f is s, or 2s² − s³ if `cubic`, where s is the share of the `depth` that is under water.
        """
        above = (at.values[0] - self.level - self.depth.clamp(max=0)).clamp(min=0)
        share = (above / self.depth.abs().clamp(min=LEAST_DIVISOR)).clamp(max=1)
        share = share.square() * (2 - share) if self.cubic else share
        return {EXCHANGE: -self.conductance * self.scale * share * above}


class Drain(ListPackage):
    """DRN, whose outflow is conductance × (head − elevation), while that is positive."""

    kinds, columns, options = ("DRN",), ("elev", "cond"), "MOVER AUXDEPTHNAME"
    inputs = {"cond": Input(("conductance",)), "elev": Input(("stage",), offset=True)}

    def from_rows(self, cells: np.ndarray, scale: np.ndarray, numbers: Table) -> list[Term]:
        """One term for the drains, which is a `Seepage` if the package has AUXDEPTHNAME."""
        level, inputs = numbers["elev"], {"conductance": "cond", "level": "elev"}
        for name in self.file.options.get("AUXDEPTHNAME", ())[:1]:
            depth = numbers[name.lower()]
            seepage = Seepage(numbers["cond"], scale, level, depth, self.context.newton)
            return [self.term(seepage, cells, inputs)]
        drain = HeadDependentFlow(numbers["cond"], scale, level, low=level)
        return [self.term(drain, cells, inputs | {"low": "elev"})]

    def least(self, name: str, when: When) -> np.ndarray | float:
        """The lowest elevation for each row at which the drain does not reach below its cell."""
        if name != "elev":
            return -np.inf
        table, lowest = self.rows(name, when.period), self.above_bottom(when)
        for depth in self.file.options.get("AUXDEPTHNAME", ())[:1]:
            lowest = lowest - self.file.numbers(table[depth.lower()], when).clip(max=0)
        return lowest
