"""The flow in a reach of a stream, by Manning's law, and its exchange with the aquifer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.constants import constant_like
from torchsmc.groundwater.modflow.twin.cells import LEAST_DIVISOR, smoothstep
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, Condition, Local

#: Below this depth MODFLOW lets a reach's exchange fade.
_SHALLOW = 1e-5
#: A reach with less than this depth is dry.
_FILM = 1e-10
#: The search for a depth ends when Newton's step is below this share of it.
_DEPTH_TOLERANCE = 1e-7
#: That search takes its derivatives by a finite difference over this share of the depth.
_DIFFERENCE_SHARE = 1e-7
#: A depth is never less than this, so that its logarithm is finite.
_MIN_DEPTH = 1e-14
#: The factors on a depth that give the two points of the finite difference.
_DIFFERENCE_FACTORS = np.array([1, 1 + _DIFFERENCE_SHARE])[:, None, None]
#: The search for a depth has this many steps, in which bisection alone would reach rounding.
_MAX_DEPTH_ITERATIONS = 80
#: A depth grows by at most this factor in a step. Near 0 the slope vanishes, and Newton's step is
#: far too long.
_MAX_DEPTH_GROWTH = 10


class Wetted(NamedTuple):
    """A section at some depth. Its discharge is its `conveyance` × √slope / roughness."""

    conveyance: Tensor
    perimeter: Tensor
    width: Tensor
    area: Tensor


@dataclass(frozen=True)
class Reach(Condition):
    """A rectangular reach. It reads its cell's head, and the discharge that enters it.

    Its depth is that at which Manning's law gives the discharge at its middle, unless it is given.

    Attributes:
        bed: The bed's length over its thickness; 0 where the reach has no cell.
        top, bottom: The elevations of the bed's top and bottom.
        manning: √slope / roughness, in the model's units.
        rain, runoff: The flows that the reach gains by them.
        evaporation: The flow that evaporates for each unit of the wet width.
        depth: The depth of the water where that is given, and otherwise NaN.
    """

    k: Any
    bed: Any
    top: Any
    bottom: Any
    width: Any
    manning: Any
    inflow: Any
    rain: Any
    runoff: Any
    evaporation: Any
    depth: Any
    rectangular: ClassVar[bool] = True

    def wetted(self, depth: Tensor) -> Wetted:
        """The wet section at a `depth`, with the conveyance width × depth^(5/3).

        The reach is taken to be wide, so its banks are no part of the perimeter.
        """
        area = self.width * depth
        return Wetted(area * (depth.log() * (2 / 3)).exp(), self.width, self.width, area)

    def _sources(self, entering: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The reach's flow before its exchange, and the evaporation and runoff in that."""
        runoff = self.runoff.maximum(-entering - self.rain)
        supply = entering + self.rain + runoff
        evaporation = (self.evaporation * width).minimum(supply)
        return supply - evaporation, evaporation, runoff

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The loss to the aquifer, the outflow, the stage, and the rest that SFR can observe.

        The loss is k × bed × wet perimeter × (stage − head), with the head no lower than the bed's
        bottom. It is at most the flow that the reach has.
        """
        head, upstream = at.values
        entering, leakance = upstream + self.inflow, self.k * self.bed * at.open
        below = self.top - head.maximum(self.bottom)
        supply, evaporation, runoff = self._sources(entering, self.width)

        def excess(depth: Tensor) -> Tensor:
            wetted = self.wetted(depth)
            available = supply if self.rectangular else self._sources(entering, wetted.width)[0]
            loss = (leakance * wetted.perimeter * (depth + below)).minimum(available)
            return self.manning * wetted.conveyance - (entering + available - loss) / 2

        with torch.no_grad():
            gain = (-leakance * self.width * below).clamp(min=0)
            start = (
                ((entering + supply + gain) / 2).clamp(min=0) / (self.manning * self.width)
            ) ** 0.6
        depth = _root(excess, start).where(
            self.depth.isnan(), self.depth.nan_to_num().clamp(min=_MIN_DEPTH)
        )
        wetted, shallow = self.wetted(depth), (depth / _SHALLOW).clamp(max=1)
        if not self.rectangular:
            supply, evaporation, runoff = self._sources(entering, wetted.width)
        possible = leakance * wetted.perimeter * (depth + below)
        # A reach without water counts as passing on all that comes, so that one of Newton's steps
        # can carry a flood down a dry channel. No solution depends on that.
        empty = (supply <= 0) & (below >= 0) & (self.evaporation <= 0)
        # A depth that was searched for balances the whole exchange, even where it is all but 0.
        faded = possible.where(self.depth.isnan(), possible * shallow * (2 - shallow))
        loss = faded.minimum(supply).masked_fill(empty, 0)
        flows = {EXCHANGE: loss, "outflow": supply - loss, "evaporation": evaporation}
        sizes = dict(zip(("wet-perimeter", "wet-width", "wet-area"), wetted[1:], strict=True))
        sizes["wet-width"] = wetted.width * smoothstep(shallow)
        if not self.rectangular:  # A flat bottom is no perimeter while it is dry.
            sizes["wet-perimeter"] = wetted.perimeter * (depth > _FILM)
        given = {"runoff": runoff, "ext-inflow": self.inflow}
        return flows | sizes | given | {"depth": depth, "stage": self.top + depth}


@dataclass(frozen=True)
class ShapedReach(Reach):
    """A reach with a cross section. Each further field has a row for each of its segments.

    Attributes:
        span: The segment's width.
        low, rise: The height of its lower end, and the height of its other end above that.
        roughness: Its roughness, as a share of the reach's.
        feet, heights: The foot and the height of the upright bank on each segment's left, and then
            of the bank on each segment's right.
    """

    span: Any
    low: Any
    rise: Any
    roughness: Any
    feet: Any
    heights: Any
    rectangular = False

    def wetted(self, depth: Tensor) -> Wetted:
        """The wet section at a `depth`, as a sum over segments that each have their own conveyance.

        As in MODFLOW, an upright bank counts again in the perimeter of the segment at its foot,
        and counts against it while that foot is dry.
        """
        depth = depth.unsqueeze(-3)
        over = (depth - self.low).clamp(min=0)
        share = (over / self.rise.clamp(min=LEAST_DIVISOR)).clamp(max=1)
        length = share * self.span.hypot(self.rise)
        area = self.span * share * (over - share * self.rise / 2)
        banks = (depth - self.feet).minimum(self.heights) * (self.heights > 0)
        length = length + torch.add(*banks.chunk(2, -3))
        radius = (area / length.where(length > 0, torch.inf)).clamp(min=LEAST_DIVISOR)
        parts = (area * radius ** (2 / 3) / self.roughness, length, self.span * share, area)
        return Wetted(*(part.sum(-3) for part in parts))


def _root(function: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """The depth at which a `function` turns positive, by Newton's method within a bracket.

    Only its last step is recorded, which gives the root's derivatives by the implicit function
    theorem.
    """
    with torch.no_grad():
        depth = start.clamp(min=_MIN_DEPTH)
        low, high = torch.zeros_like(depth), torch.full_like(depth, torch.inf)
        nudges = constant_like(_DIFFERENCE_FACTORS, depth)
        for _ in range(_MAX_DEPTH_ITERATIONS):
            value, further = function(depth * nudges)
            slope = ((further - value) / (depth * _DIFFERENCE_SHARE)).clamp(min=LEAST_DIVISOR)
            if not (
                (value.abs() > _DEPTH_TOLERANCE * slope * depth) & (high - low > 2 * _MIN_DEPTH)
            ).any():
                break
            low, high = depth.where(value < 0, low), depth.where(value >= 0, high)
            step = (depth - value / slope).clamp(max=_MAX_DEPTH_GROWTH * depth + _SHALLOW)
            halved = (low + high).div(2).clamp(max=2 * depth)
            depth = step.where((step >= low) & (step <= high), halved).clamp(min=_MIN_DEPTH)
    return (depth - function(depth) / slope).clamp(min=_MIN_DEPTH)
