"""MAW: wells that are open to several cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.groundwater.modflow.twin.cells import LEAST_DIVISOR, saturation_at, smoothstep
from torchsmc.groundwater.modflow.twin.packages.base import (
    SETTING,
    Input,
    PackageContext,
    PackageFile,
    Port,
    Table,
    When,
)
from torchsmc.groundwater.modflow.twin.packages.features import FeaturePackage
from torchsmc.groundwater.modflow.twin.readout import Gauge
from torchsmc.groundwater.modflow.twin.terms import (
    EXCHANGE,
    Condition,
    Destination,
    Local,
    Reading,
    Term,
)

_CONNECTION = ("number", "icon", "cell", "top", "bottom", "skin", "radius")
#: A well's head has no top or bottom. This level stands in, for their difference must be finite.
_FAR = 1e30


@dataclass(frozen=True)
class Screen(Condition):
    """The flow from a well into one cell, with the resistance `aquifer` / √(K K22) + `skin`.

    It reads the heads of the cell and of the well.

    With `corrected`, the lower of the two heads counts as no lower than the screen's bottom.
    """

    k: Any
    k22: Any
    aquifer: Any
    skin: Any
    top: Any
    bottom: Any
    converts: Any
    newton: bool
    corrected: bool

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The flow into the aquifer, C × (well's head − cell's head), and the conductance C.

        C is the screen's wet share over its resistance. It is NaN where the resistance is not
        positive, which MODFLOW refuses.
        """
        head, well = at.values
        levels = (at.values.detach() if at.picard else at.values).clamp(min=self.bottom)
        level = levels.amax(0) if self.newton else levels.mean(0)
        wet = saturation_at((level - self.bottom) / (self.top - self.bottom), self.newton)[0]
        resistance = self.aquifer * (self.k * self.k22).rsqrt() + self.skin
        conductance = wet.where(self.converts, 1) / resistance.where(resistance > 0, torch.nan)
        if self.corrected:
            cut = (well < self.bottom) | (self.converts & (head < self.bottom))
            floor = self.bottom.where(cut, -torch.inf)
            head, well = (
                head.where(head > well, head.maximum(floor)),
                well.where(head <= well, well.maximum(floor)),
            )
        return {EXCHANGE: conductance * (well - head), "conductance": conductance}


@dataclass(frozen=True)
class Bore(Condition):
    """A well's pump, its overflow and its storage.

    Attributes:
        pump, reduction: The rate fades over the length `reduction` above the elevation `pump`.
        rim, overflow, onset: Above the `rim` the well flows, with a conductance that grows to
            `overflow` over the length `onset`.
        before: The level that its storage counts from, where that is not its old head.
    """

    rate: Any
    pump: Any
    reduction: Any
    rim: Any
    overflow: Any
    onset: Any
    area: Any
    before: Any
    stores = True

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The well's pumped, overflowing and stored flows, their sum, and what a mover may take."""
        head, scaled = at.values[0], self.reduction >= 0
        share = smoothstep((head - self.pump) / self.reduction.clamp(min=LEAST_DIVISOR))
        rate = self.rate * share.where(self.rate < 0, 1 - share).where(scaled, 1)
        conductance = self.overflow * smoothstep(
            (head - self.rim) / self.onset.clamp(min=LEAST_DIVISOR)
        )
        flowing, level = conductance * (self.rim - head), self.rim.where(conductance > 0, head)
        before = at.old.where(self.before.isnan(), self.before)
        released = self.area * at.per_time * (before - level)
        flows = {
            "rate": rate,
            "fw-rate": flowing,
            "storage": released,
            "fw-conductance": conductance,
        }
        offered = -rate.clamp(max=0) - flowing
        return {EXCHANGE: rate + flowing + released, "offered": offered, "head": head, **flows}


class MultiAquiferWell(FeaturePackage):
    """MAW, in which the head in each well is a node."""

    kinds, columns = ("MAW",), ("radius", "bottom", "strt", "equation", "connections")
    options = (
        "MOVER NO_WELL_STORAGE FLOW_CORRECTION FLOWING_WELLS SHUTDOWN_THETA SHUTDOWN_KAPPA "
        "MAW_FLOW_REDUCE_CSV"
    )
    blocks = "PACKAGEDATA CONNECTIONDATA PERIOD"
    settings = "RATE WELL_HEAD FLOWING_WELL RATE_SCALING"
    inputs = {"rate": Input(("pumping",), block=SETTING)}
    observations = "head fw-rate storage fw-conductance conductance constant from-mvr"
    routes = False

    def __init__(self, file: PackageFile, context: PackageContext) -> None:
        super().__init__(file, context)
        self.screens = file.table("CONNECTIONDATA", _CONNECTION)
        self.well = self.screens["number"].astype(int) - 1
        self.near = self.screens["cell"][self.well.searchsorted(self.features)]
        start = file.numbers(self.data["strt"])
        self.nodes = context.nodes.levels(self.near, start, -_FAR, _FAR)
        if "MOVER" in file.options:
            offered = context.nodes.discharges(self.near)
            self.port = Port(offered, np.full(len(offered), -1), self.nodes)

    @property
    def varies(self) -> bool:
        """Whether the terms can change within a period, as they do with flowing wells.

        A flowing well's storage is counted differently in a period's first step. The terms also
        follow CHD, if that ever holds a screen's cell.
        """
        return super().varies or "FLOWING_WELLS" in self.file.options or self._meets_fixed_heads

    @cached_property
    def _meets_fixed_heads(self) -> bool:
        held = (each.file.periods for each in self.context.packages if each.file.kind == "CHD")
        return any(self._in_fixed_cells(period).any() for period in set().union(*held))

    def _in_fixed_cells(self, period: int) -> np.ndarray:
        """Whether each screen is in a cell whose head is given in that `period`."""
        held = (each for each in self.context.packages if each.file.kind == "CHD")
        cells = [each.rows(EXCHANGE, period)["cell"] for each in held]
        return np.isin(self.screens["cell"], np.concatenate([[-1], *cells]))

    def rows(self, name: str, period: int) -> Table:
        """The list of the wells for the input "rate", and of their connections for any other."""
        if name == "rate":
            return {**self.data, "cell": self.near, name: self.words("RATE", period, 0.0)}
        return self.with_names(self.screens, self.well)

    def owners(self, kind: str) -> np.ndarray:
        """The well of each row of the readings of a `kind`, whose rows are connections or wells."""
        return self.well if kind in (EXCHANGE, "maw", "conductance") else self.features

    def terms(self, when: When) -> list[Term]:
        """The terms of the wells' screens, of their bores, and of the heads that are held."""
        status = self.status(when.period)
        nodes = np.where(status == "INACTIVE", -1, self.nodes)
        held = self.held(self.nodes, status, self.setting("WELL_HEAD", when, self.data["strt"]))
        return [self._screens(when, nodes), self._bores(when, nodes), held]

    def _screens(self, when: When, nodes: np.ndarray) -> Term:
        screens, well, cells, where = self.screens, self.well, self.cells, self.screens["cell"]
        equation = np.char.upper(self.data["equation"].astype(str))[well]
        mean, radius, outer = equation == "MEAN", self.data["radius"][well], screens["radius"]
        top = np.where(mean, np.minimum(screens["top"], cells.top[where]), cells.top[where])
        bottom = np.where(
            mean, np.maximum(screens["bottom"], cells.bottom[where]), cells.bottom[where]
        )
        whole = (top == cells.top[where]) & (bottom == cells.bottom[where])
        around = 2 * np.pi * (top - bottom) * np.where(whole, cells.saturation[where], 1)
        with np.errstate(all="ignore"):  # Each equation leaves some of the columns unused.
            thiem = np.log((cells.area[where] / (8 * np.pi)) ** 0.5 / radius) / around
            skin = np.where(screens["skin"] > 0, np.log(outer / radius) / around, 0)
            ways = {
                "THIEM": (thiem, 0),
                "SKIN": (-skin, skin / screens["skin"]),
                "CUMULATIVE": (thiem - skin, np.nan_to_num(skin / screens["skin"])),
                "MEAN": (0, (outer - radius) / (screens["skin"] * around * (outer + radius) / 2)),
                "SPECIFIED": (0, 1 / screens["skin"]),
            }
        aquifer, bed = [
            np.select([equation == name for name in ways], choices)
            for choices in zip(*ways.values(), strict=True)
        ]
        options = (self.context.newton, "FLOW_CORRECTION" in self.file.options)
        screen = Screen(None, None, aquifer, bed, top, bottom, cells.converts[where], *options)
        rows = np.arange(len(well))
        # Water passes a screen in a cell with a given head, but MODFLOW's budget leaves it out.
        counted = np.where(self._in_fixed_cells(when.period), -1, rows)
        readings = [self.reading(EXCHANGE, counted), self.reading("maw", counted, -1)]
        return Term(
            screen,
            [np.where(nodes[well] >= 0, where, -1), self.nodes[well]],
            [Destination(where), Destination(self.nodes[well], -1)],
            [*readings, self.reading("conductance", rows, 1, "conductance")],
            conductivities={"k": cells.along(where, 0), "k22": cells.along(where, 1)},
            at_held=True,
        )

    def _bores(self, when: When, nodes: np.ndarray) -> Term:
        def flowing(when: When) -> list[np.ndarray]:
            rim, overflow, onset = (self.setting("FLOWING_WELL", when, 0.0, n) for n in range(3))
            return [rim, overflow * ("FLOWING_WELLS" in self.file.options), onset]

        # MODFLOW counts a flowing well's storage from its rim, whether or not it has flowed.
        rim, overflow, _ = flowing(when._replace(period=max(when.period - when.first, 0)))
        if when.first and not when.period:
            overflow = overflow * (self.file.numbers(self.data["strt"]) > rim)
        now = flowing(when)
        bore = Bore(
            self.setting("RATE", when),
            self.setting("RATE_SCALING", when),
            self.setting("RATE_SCALING", when, -1.0, 1),
            now[0],
            now[1],
            now[2],
            np.pi * self.data["radius"] ** 2 * ("NO_WELL_STORAGE" not in self.file.options),
            np.where(overflow > 0, rim, np.nan),
        )
        rows, names = self.features, ("head", "rate", "fw-rate", "storage", "fw-conductance")
        targets = [
            Destination(nodes),
            *([Destination(self.port.available, 1, "offered")] if self.port else []),
        ]
        readings = [self.reading(name, rows, 1, name) for name in names]
        return Term(
            bore, [nodes], targets, readings, {"rate": self.source("rate", rows)}, at_held=True
        )

    def moved(self, rows: np.ndarray) -> list[Reading]:
        """The readings for water that a mover takes: the observed rate is what the mover leaves."""
        return [self.reading("rate", rows)]

    def why_no_value(self, gauge: Gauge, period: int) -> str:
        """Why MODFLOW writes no value for a `gauge`: a well is inactive, or lacks what it reads."""
        assert gauge.rows is not None
        if gauge.name == "storage" and "NO_WELL_STORAGE" in self.file.options:
            return f"{self.file.name} has NO_WELL_STORAGE"
        if gauge.name in ("fw-rate", "fw-to-mvr") and "FLOWING_WELLS" not in self.file.options:
            return f"{self.file.name} has no FLOWING_WELLS"
        wells = self.owners(gauge.name)[gauge.rows(period)]
        return self.why_inactive("well", wells, period) or super().why_no_value(gauge, period)
