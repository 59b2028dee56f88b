"""Correcting a surrogate's map, one draw at a time.

Along the directions that the data pin down, a draw hardly moves, so its other coordinates all but
fix where it will lie. The surrogate's error can be found there beforehand, and the draw shifted
along the pinned directions to make up for it. A shift of one part by a function of the other keeps
volumes: the error needs no derivative, and comes from one or two more exact solves.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import RTOMap, displacement, on_the_manifold

#: A function from points `[n, dim]` and the surrogate's predictions there to what those lack.
Lack = Callable[[Tensor, Tensor], Tensor]


def pinned_by(rto: RTOMap) -> Tensor:
    """For each of the map's informed directions, whether the data pin it down, `[k]`."""
    return rto.slopes.norm(dim=0) > TUNING.shear_min_narrowing


class Shear(NamedTuple):
    """The shifts of some draws that make up for the surrogate's error at each.

    Attributes:
        shift: What is added to each draw's coordinates before it is mapped, `[n, model.dim]`.
    """

    shift: Tensor

    @classmethod
    def at(
        cls,
        model: Residuals,
        rto: RTOMap,
        coordinates: Tensor,
        lack: Lack,
        twice: bool,
        shifted: bool = False,
    ) -> "Shear":
        """The shear for the draws at `coordinates` `[n, dim]`.

        Args:
            model: The surrogate's residuals.
            rto: The map that the surrogate made.
            coordinates: The draws, in the sampler's coordinates.
            lack: Gives what the surrogate's predictions lack at some points.
            twice: Whether to find the error first from the uninformed coordinates alone. That
                shifts the informed directions which are not pinned.
            shifted: Whether the `coordinates` have been shifted already, so that the result is the
                shift that brought them there.
        """
        head, tail = coordinates.double().tensor_split([model.dim], 1)
        x, directions, pinned = rto.spread(head), rto.directions, pinned_by(rto)
        drawn_informed = (x - rto.shift) @ directions.T

        def displacement_at(informed: Tensor) -> Tensor:
            """How far the error moves T, at the draws with that `informed` part for their own."""
            x_there = x.addmm(informed - drawn_informed, directions)
            points = on_the_manifold(model, rto, x_there)[0]
            _, predictions, residuals = model.at(points)
            lacks = lack(torch.cat([points, tail], 1).to(coordinates), predictions)
            change = model.of(points, predictions + lacks).residuals - residuals
            return displacement(model, rto, points, change.nan_to_num(0, 0, 0))

        first = displacement_at(0 * drawn_informed) if twice else 0 * drawn_informed
        unpinned = drawn_informed if shifted else drawn_informed - first
        second = displacement_at((-first).where(pinned, unpinned))
        return cls(-rto.gathered(second.where(pinned, first) @ directions + rto.shift))

    def log_factor(self, head: Tensor) -> Tensor:
        """What the shift s adds to the log weights of draws that were at x = `head` before it.

        That is log N(x + s; 0, I) − log N(x; 0, I) = −s · (x + s / 2).
        """
        return -(self.shift * (head + self.shift / 2)).sum(1)
