"""The flows of a lake: through its bed, through its surface, and over its outlets.

A lake's node may sink below the lake's bottom. The stage is then that bottom, and the depth below
it stands for the withdrawals that the empty lake cannot meet.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsmc.groundwater.modflow.twin.cells import LEAST_DIVISOR, saturation_at
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, Condition, Local


def _interpolated(stage: Tensor, stages: Tensor, values: Tensor) -> Tensor:
    """The `values` interpolated linearly to a `stage`, in a table `[rows, entries, 1]`.

    Beyond the table, its first and last values hold.
    """
    shares = ((stage - stages[:-1]) / stages.diff(dim=0).clamp(min=LEAST_DIVISOR)).clamp(0, 1)
    return values[0] + (shares * values.diff(dim=0)).sum(0)


def _wet(level: Tensor, bottom: Tensor, top: Tensor) -> Tensor:
    """The share of a connection that is under water."""
    share = saturation_at((level - bottom) / (top - bottom).clamp(min=LEAST_DIVISOR), True)[0]
    return share.where(top > bottom, (level >= bottom).to(level))


@dataclass(frozen=True)
class Bed(Condition):
    """A connection's bed and the aquifer behind it, in series. It reads its cell and its lake.

    Attributes:
        length: The length of the path through the aquifer.
        bottom, top: The elevations of the connection. It is always wet if it is `full`.
        floor: The lake's bottom.
    """

    leakance: Any
    k: Any
    length: Any
    area: Any
    bottom: Any
    top: Any
    full: Any
    floor: Any
    newton: bool

    def wetted(self, level: Tensor) -> Tensor:
        """The connection's area under water at that `level`."""
        return self.area * _wet(level, self.bottom, self.top).masked_fill(self.full, 1)

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The flow into the aquifer, C × (stage − head), and the conductance C.

        C = wet area / (1 / leakance + length / k). Neither level counts as below the connection's
        bottom.
        """
        head, stage = at.values[0], at.values[1].clamp(min=self.floor)
        one, other = head.minimum(self.top), stage.minimum(self.top)
        level = one.maximum(other) if self.newton else (one + other) / 2
        area = self.wetted(level.detach() if at.picard else level)
        conductance = area * self.leakance * self.k / (self.k + self.leakance * self.length)
        flow = conductance * (stage.clamp(min=self.bottom) - head.clamp(min=self.bottom))
        return {EXCHANGE: flow, "conductance": conductance}


@dataclass(frozen=True)
class EmbeddedBed(Bed):
    """The bed of a lake within one cell, whose wetted `areas` at some `stages` are in a table."""

    stages: Any
    areas: Any

    def wetted(self, level: Tensor) -> Tensor:
        """The area under water at that `level`, interpolated in the lake's table."""
        return self.area * _interpolated(self.top.where(self.full, level), self.stages, self.areas)


@dataclass(frozen=True)
class Surface(Condition):
    """Rain, evaporation and storage over one connection, which floods from `bottom` to `top`."""

    rain: Any
    evaporation: Any
    floor: Any
    area: Any
    bottom: Any
    top: Any
    stores = True

    def flooded(self, stage: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The area that gets the rain, the area of the water, and its volume."""
        area = self.area * _wet(stage, self.bottom, self.top)
        return area, area, area * (stage - self.bottom)

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The lake's rain, evaporation and storage flows, their sum, its volume and its area."""
        rained, area, volume = self.flooded(at.values[0].clamp(min=self.floor))
        released = (self.flooded(at.old.clamp(min=self.floor))[2] - volume) * at.per_time
        flows = {"rainfall": self.rain * rained, "evaporation": -self.evaporation * area}
        flows["storage"] = released
        gain = flows["rainfall"] + flows["evaporation"] + released
        return {EXCHANGE: gain, **flows, "volume": volume, "surface-area": area}


@dataclass(frozen=True)
class TabulatedSurface(Surface):
    """Rain, evaporation and storage for a whole lake that has a table of volumes and areas.

    Rain falls on the greatest area of an `embedded` lake, whatever its stage.
    """

    embedded: Any
    stages: Any
    volumes: Any
    areas: Any

    def flooded(self, stage: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The area that gets the rain, the area of the water, and its volume, from the table.

        Above the table, the banks are upright.
        """
        area, volume = (_interpolated(stage, self.stages, v) for v in (self.areas, self.volumes))
        above = (stage - self.stages[-1]).clamp(min=0) * self.areas[-1]
        return self.areas[-1].where(self.embedded, area), area, volume + above


@dataclass(frozen=True)
class Supply(Condition):
    """A lake's given flows. Below its `floor`, each unit of depth cuts the outflows by `relief`."""

    inflow: Any
    runoff: Any
    withdrawal: Any
    floor: Any
    relief: Any

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The lake's inflow, runoff and withdrawal, its net gain by them, and its stage."""
        stage = at.values[0].clamp(min=self.floor)
        unmet = self.relief * (stage - at.values[0])
        flows = {"ext-inflow": self.inflow, "runoff": self.runoff}
        flows["withdrawal"] = (unmet - self.withdrawal).clamp(max=0)
        gain = self.inflow + self.runoff - self.withdrawal + unmet
        return {EXCHANGE: gain, **flows, "stage": stage}


@dataclass(frozen=True)
class Outlet(Condition):
    """The outflow is `rate` + `coefficient` × depth^`power`, with the depth over its `invert`."""

    rate: Any
    coefficient: Any
    power: Any
    invert: Any

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The outflow, `rate` + `coefficient` × max(stage − `invert`, 0)^`power`."""
        depth = (at.values[0] - self.invert).clamp(min=0)
        return {EXCHANGE: self.rate + self.coefficient * depth**self.power}
