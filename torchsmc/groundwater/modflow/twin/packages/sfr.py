"""SFR: streams whose stage follows their flow."""

from typing import Any

import numpy as np

from torchsmc.groundwater.modflow.twin.packages.base import (
    SETTING,
    Input,
    PackageContext,
    PackageFile,
    Port,
    Table,
    When,
)
from torchsmc.groundwater.modflow.twin.packages.channels import Reach, ShapedReach
from torchsmc.groundwater.modflow.twin.packages.diverting import Diverted, Share
from torchsmc.groundwater.modflow.twin.packages.features import FeaturePackage
from torchsmc.groundwater.modflow.twin.terms import (
    EXCHANGE,
    Destination,
    Reading,
    SpecifiedFlow,
    Term,
)

_OUTPUTS = "stage depth runoff evaporation ext-inflow wet-perimeter wet-width wet-area"


class StreamflowRouting(FeaturePackage):
    """SFR, in which each reach has a node for the flow that enters it and one for what leaves.

    A reach with diversions has a further node for what those leave of its outflow. With MOVER,
    every reach has one more for what the movers then leave.
    """

    kinds = ("SFR",)
    columns = ("cell", "rlen", "rwid", "rgrd", "rtp", "rbth", "rhk", "man", "ncon", "ustrf", "ndv")
    options = (
        "MOVER UNIT_CONVERSION LENGTH_CONVERSION TIME_CONVERSION MAXIMUM_ITERATIONS "
        "MAXIMUM_PICARD_ITERATIONS MAXIMUM_DEPTH_CHANGE"
    )
    blocks = "PACKAGEDATA CROSSSECTIONS CONNECTIONDATA DIVERSIONS INITIALSTAGES PERIOD"
    settings = (
        "BEDK MANNING STAGE INFLOW RAINFALL EVAPORATION RUNOFF DIVERSION UPSTREAM_FRACTION "
        "CROSS_SECTION"
    )
    inputs = {
        "rhk": Input(("streambed",), block="PACKAGEDATA"),
        "inflow": Input(("inflow",), block=SETTING),
    }
    observations = (
        f"{_OUTPUTS} inflow outflow ext-outflow upstream-flow downstream-flow from-mvr to-mvr"
    )

    def __init__(self, file: PackageFile, context: PackageContext) -> None:
        super().__init__(file, context)
        near, add = self.data["cell"], context.nodes.discharges
        self.diversions = file.table("DIVERSIONS", ("number", "diversion", "to", "rule"))
        self.diverting, self.diverted = (
            self.diversions[n].astype(int) - 1 for n in ("number", "to")
        )
        self.entering, self.leaving = add(near), add(near)
        self.undiverted, with_diversions = self.leaving.copy(), np.unique(self.diverting)
        self.undiverted[with_diversions] = add(near[with_diversions])
        self.remaining = add(near) if "MOVER" in file.options else self.undiverted
        if "MOVER" in file.options:
            self.port = Port(self.undiverted, self.remaining, self.entering)
        lines = (np.array(file.numbers(line), int) for line in file.lines("CONNECTIONDATA"))
        pairs = {(line[0] - 1, -other - 1) for line in lines for other in line[1:] if other < 0}
        pairs -= set(zip(self.diverting, self.diverted, strict=True))
        self.upper, self.lower = np.array(sorted(pairs), int).reshape(-1, 2).T

    def rows(self, name: str, period: int) -> Table:
        """The list of the reaches, with the bed's K and the inflow that hold in a `period`."""
        k = self.words("BEDK", period, self.data["rhk"])
        return {**self.data, "rhk": k, "inflow": self.words("INFLOW", period, 0.0)}

    def terms(self, when: When) -> list[Term]:
        """The terms of the reaches, their diversions, and the outflows that go downstream."""
        active, terms = self.status(when.period) != "INACTIVE", self._reaches(when)
        if len(upper := self.diverting):
            ways = zip(upper, self.diversions["diversion"].astype(int), strict=True)
            given = [self.given(f"DIVERSION {n}", when.period).get(r, ["0"])[0] for r, n in ways]
            # MODFLOW takes a reach's diversions in the order of the reaches that they go to.
            order = self.diverted.argsort(kind="stable")
            upper, lower, values = (
                upper[order],
                self.diverted[order],
                self.file.numbers(given, when),
            )
            rules = Diverted.in_turn(upper, self.diversions["rule"][order], values[order])
            taken = [Destination(nodes[upper], -1) for nodes in self._later()]
            terms.append(self._passing(rules, self.leaving, upper, lower, active, taken))
        fraction = self.setting("UPSTREAM_FRACTION", when, self.data["ustrf"])[self.lower]
        fraction = fraction * active[self.lower]
        total = np.bincount(self.upper, fraction, len(active))[self.upper]
        shares = Share(fraction / np.where(total > 0, total, 1))
        onward = self._passing(shares, self.remaining, self.upper, self.lower, active, [])
        return [*terms, *self._inactive(when, active), onward]

    def _inactive(self, when: When, active: np.ndarray) -> list[Term]:
        """Terms that move no water, and give what MODFLOW observes of the inactive reaches.

        That is the bed's top as the stage, the given inflow, and a rectangle's width as its wet
        perimeter.
        """
        rows, shaped = self.features, np.isin(self.features, list(self._sections(when.period)))
        inflow = {"rate": self.source("inflow", rows)}
        return [
            Term(
                SpecifiedFlow(values),
                [np.where(others, -1, self.entering)],
                (),
                [self.reading(name, rows)],
                inputs,
            )
            for name, values, others, inputs in (
                ("stage", self.data["rtp"], active, {}),
                ("ext-inflow", self.setting("INFLOW", when), active, inflow),
                ("wet-perimeter", self.data["rwid"], active | shaped, {}),
            )
            if not others.all()
        ]

    def _later(self) -> list[np.ndarray]:
        """Each reach's nodes after the one for what leaves it; −1 where it has none."""
        undiverted = np.where(self.undiverted == self.leaving, -1, self.undiverted)
        return [undiverted, *[self.remaining] * (self.port is not None)]

    def _passing(
        self,
        condition: Any,
        nodes: np.ndarray,
        upper: np.ndarray,
        lower: np.ndarray,
        active: np.ndarray,
        more: list,
    ) -> Term:
        """The term for a flow from the `nodes` of the `upper` reaches into the `lower` reaches."""
        readings = [self.reading("ext-outflow", upper)]
        received = np.where(active[lower], lower, -1)
        readings += [self.reading(name, received) for name in ("inflow", "upstream-flow")]
        return Term(condition, [nodes[upper]], [Destination(self.entering[lower]), *more], readings)

    def _reaches(self, when: When) -> list[Term]:
        data, rows, status = self.data, self.features, self.status(when.period)
        sections, cells = self._sections(when.period), data["cell"]
        width, conversion = data["rwid"].copy(), 1.0
        for reach, points in sections.items():
            width[reach] = np.ptp(points[:, 0])
        for option, power in (("UNIT", 1), ("LENGTH", 1 / 3), ("TIME", 1)):
            conversion *= (
                self.file.numbers(self.file.options.get(f"{option}_CONVERSION", ["1"])[:1])[0]
                ** power
            )
        depth = self.setting("STAGE", when, data["rtp"]) - data["rtp"]
        fields = (
            self.setting("BEDK", when, data["rhk"]),
            data["rlen"] / np.where(cells >= 0, data["rbth"], np.inf),
            data["rtp"],
            data["rtp"] - data["rbth"],
            width,
            conversion * data["rgrd"] ** 0.5 / self.setting("MANNING", when, data["man"]),
            self.setting("INFLOW", when),
            self.setting("RAINFALL", when) * width * data["rlen"],
            self.setting("RUNOFF", when),
            self.setting("EVAPORATION", when) * data["rlen"],
            np.where(status == "SIMPLE", depth.clip(0), np.nan),
        )
        outlets = [Destination(nodes, 1, "outflow") for nodes in (self.leaving, *self._later())]
        readings = [self.reading(name, rows) for name in (EXCHANGE, "sfr")]
        readings += [self.reading(name, rows, 1, name) for name in _OUTPUTS.split()]
        readings += [
            self.reading(name, rows, -1, "outflow") for name in ("downstream-flow", "ext-outflow")
        ]
        upper, lower = np.append(self.upper, self.diverting), np.append(self.lower, self.diverted)
        inner = np.isin(rows, upper[status[lower] != "INACTIVE"])
        readings.append(self.reading("outflow", np.where(inner, rows, -1), -1, "outflow"))
        inputs = {"k": self.source("rhk", rows), "inflow": self.source("inflow", rows)}
        shaped, read = np.isin(rows, list(sections)), np.where(cells >= 0, cells, self.entering)
        kinds = [(Reach(*fields), ~shaped)]
        if sections:
            kinds.append((ShapedReach(*fields, *_segments(sections, len(rows))), shaped))
        return [
            Term(
                condition,
                [np.where(chosen & (status != "INACTIVE"), read, -1), self.entering],
                [Destination(cells), *outlets],
                readings,
                inputs,
                falls=True,
            )
            for condition, chosen in kinds
        ]

    def _sections(self, period: int) -> dict[int, np.ndarray]:
        """For each reach with a cross section: its stations, heights and shares of roughness."""
        names = {int(line[0]) - 1: line[3] for line in self.file.lines("CROSSSECTIONS")}
        names |= {reach: words[2] for reach, words in self.given("CROSS_SECTION", period).items()}
        sections = {}
        for reach, name in names.items():
            table = self.file.included(name)
            points = np.column_stack([table, np.ones(len(table))])[:, :3]
            if len(points) > 1:
                sections[reach] = points * [self.data["rwid"][reach], 1, 1]
        return sections

    def moved(self, rows: np.ndarray) -> list[Reading]:
        """The readings for water that a mover takes from the reaches `rows`. It stays inside."""
        return [*super().moved(rows), self.reading("ext-outflow", rows)]

    def received(self, rows: np.ndarray) -> list[Reading]:
        """The readings for water that a mover brings, which counts as coming from upstream."""
        return [*super().received(rows), self.reading("upstream-flow", rows)]


def _segments(sections: dict[int, np.ndarray], reaches: int) -> list[np.ndarray]:
    """The further fields of a `ShapedReach`, filled up with segments of no size."""
    most = max(map(len, sections.values())) - 1
    span, low, rise, roughness = np.zeros((4, reaches, most))
    feet, heights = np.zeros((2, reaches, 2, most))
    roughness += 1
    for reach, points in sections.items():
        (x, height, share), n = points.T, len(points) - 1
        span[reach, :n], rise[reach, :n] = np.diff(x), np.abs(np.diff(height))
        low[reach, :n], roughness[reach, :n] = np.minimum(height[:-1], height[1:]), share[:-1]
        upright = np.diff(height) * (np.diff(x) == 0)
        feet[reach, :, :n] = height[:-1], height[1:]
        heights[reach, 0, 1:n], heights[reach, 1, : n - 1] = -upright[:-1], upright[1:]
    return [span, low, rise, roughness, *(a.reshape(reaches, -1) for a in (feet, heights.clip(0)))]
