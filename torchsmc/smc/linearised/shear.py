"""Correcting a surrogate's map, one draw at a time.

The map leaves a draw's uninformed part alone, and that part all but fixes where on the sheet the
draw will lie. So the surrogate's error can be found there beforehand, and the draw's informed part
shifted to make up for it. A shift of one part by a function of the other keeps volumes: the error
needs no derivative, and may come from a network or from one more exact solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.straightening import Map, displacement, on_the_sheet

#: From points `[n, dim]` and the surrogate's predictions there, to what those lack.
Lack = Callable[[Tensor, Tensor], Tensor]


class Shear(NamedTuple):
    """`shift` `[n, model.dim]` is in the map's coordinates, and `lacks` `[n, m]` in the data's."""

    shift: Tensor
    lacks: Tensor

    @classmethod
    def at(cls, model: Residuals, chart: Map, coordinates: Tensor, lack: Lack) -> "Shear":
        """It is the same for `coordinates` `[n, dim]` before and after the shift."""
        head, tail = coordinates.double().tensor_split([model.dim], 1)
        x, directions = chart.spread(head), chart.directions
        points = on_the_sheet(model, chart, x.addmm_((chart.shift - x) @ directions.T, directions))
        _, predictions, residuals = model.at(points)
        lacks = lack(torch.cat([points, tail], 1).to(coordinates), predictions).nan_to_num(0, 0, 0)
        change = (model.of(points, predictions + lacks).residuals - residuals).nan_to_num(0, 0, 0)
        moved = displacement(model, chart, points, change) @ directions
        return cls(-chart.gathered(moved + chart.shift), lacks)

    def log_factor(self, head: Tensor) -> Tensor:
        """What it adds to the log weights of draws at `head`, before the shift."""
        return -(self.shift * (head + self.shift / 2)).sum(1)
