"""LAK: lakes whose stage follows their balance."""

from collections.abc import Sequence

import numpy as np

from torchsmc.groundwater.modflow.twin.packages import lakes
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
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, Destination, Reading, Term

#: The acceleration of gravity, in m/s².
_GRAVITY = 9.80665
#: The coefficient of discharge of a sharp-crested weir.
_WEIR_COEFFICIENT = 0.61
#: The leakance of a connection without a bed.
_NO_BED = 3e30
#: The types of observation that a lake's beds give.
_OF_BEDS = "conductance"
#: The types of observation that a lake's given flows give.
_OF_SUPPLY = "stage ext-inflow runoff withdrawal"
#: The types of observation that a lake's surface gives.
_OF_SURFACES = "rainfall evaporation storage volume surface-area"
#: The types of observation that name an outlet.
_OF_OUTLETS = "outlet ext-outflow to-mvr"
_CONNECTION = ("number", "iconn", "cell", "type", "bedleak", "belev", "telev", "length", "width")
_OUTLET = ("number", "from", "to", "type", "invert", "width", "rough", "slope")


class Lake(FeaturePackage):
    """LAK, in which each lake's stage is a node."""

    kinds, columns = ("LAK",), ("strt", "connections")
    options = (
        "MOVER SURFDEP TIME_CONVERSION LENGTH_CONVERSION MAXIMUM_ITERATIONS MAXIMUM_STAGE_CHANGE"
    )
    blocks = "PACKAGEDATA CONNECTIONDATA TABLES OUTLETS PERIOD"
    settings = "STAGE RAINFALL EVAPORATION RUNOFF INFLOW WITHDRAWAL RATE INVERT WIDTH ROUGH SLOPE"
    inputs = {
        "bedleak": Input(("lakebed",), block="CONNECTIONDATA"),
        "inflow": Input(("inflow",), block=SETTING),
    }
    observations = (
        f"{_OF_BEDS} {_OF_SUPPLY} {_OF_SURFACES} outlet ext-outflow outlet-inflow inflow "
        "from-mvr to-mvr"
    )

    def __init__(self, file: PackageFile, context: PackageContext) -> None:
        super().__init__(file, context)
        self.beds = beds = file.table("CONNECTIONDATA", _CONNECTION)
        self.outlets, self.lake = file.table("OUTLETS", _OUTLET), beds["number"].astype(int) - 1
        self.source_lake, self.next_lake = (self.outlets[n].astype(int) - 1 for n in ("from", "to"))
        self.tables = {int(line[0]) - 1: file.included(line[3]) for line in file.lines("TABLES")}
        kinds, where, cells = np.char.upper(beds["type"].astype(str)), beds["cell"], self.cells
        self.vertical, self.embedded = kinds == "VERTICAL", np.char.startswith(kinds, "EMBEDDED")
        self.axis = 2 * np.isin(kinds, ("VERTICAL", "EMBEDDEDV"))
        whole = self.embedded | (beds["belev"] == beds["telev"])
        top, bottom = cells.top[where], cells.bottom[where]
        self.top = np.where(
            self.vertical, top + self._option("SURFDEP", 0), np.where(whole, top, beds["telev"])
        )
        self.bottom = np.where(self.vertical, top, np.where(whole, bottom, beds["belev"]))
        lowest = self.bottom.copy()
        for row in np.flatnonzero(self.embedded):  # Its bottom is where its table is still empty.
            stage, volume, area, wetted = self.tables[lake := self.lake[row]].T[:4]
            if empty := np.cumprod(volume * area * wetted <= 0).sum():
                # MODFLOW gives that bottom to the connection that has the lake's number.
                lowest[row] = self.bottom[lake] = stage[empty - 1]
        share = np.where((self.top == top) & (self.bottom == bottom), cells.saturation[where], 1)
        side = np.where(self.embedded, 1, (self.top - self.bottom) * beds["width"] * share)
        self.area = np.where(self.vertical, cells.area[where], side)
        self.length = np.where(self.vertical, (top - bottom) / 2, beds["length"])
        self.floor, self.near = (
            np.full(len(self.features), np.inf),
            where[self.lake.searchsorted(self.features)],
        )
        np.minimum.at(self.floor, self.lake, lowest)
        depth = (cells.top - cells.bottom)[self.near]
        self.nodes = context.nodes.levels(
            self.near, self.data["strt"], self.floor, self.floor + depth
        )
        self.receiving = np.append(self.nodes, -1)[self.next_lake.clip(-1)]
        if "MOVER" in file.options:
            offered = context.nodes.discharges(self.near[self.source_lake], least=-np.inf)
            self.port = Port(offered, self.receiving, self.nodes)

    def _option(self, name: str, default: float) -> float:
        return float(self.file.numbers(self.file.options.get(name, [default])[:1])[0]) or default

    def rows(self, name: str, period: int) -> Table:
        """The list of the lakes for the input "inflow", and of their connections for any other."""
        if name == "inflow":
            return {**self.data, "cell": self.near, name: self.words("INFLOW", period, 0.0)}
        leakance = np.array(self.beds["bedleak"], object)
        leakance[np.char.upper(leakance.astype(str)) == "NONE"] = _NO_BED
        return self.with_names({**self.beds, "bedleak": leakance}, self.lake)

    def owners(self, kind: str) -> np.ndarray:
        """The lake of each row of the readings of a `kind`, whose rows are connections or lakes."""
        return self.lake if kind in (EXCHANGE, "lak", *_OF_BEDS.split()) else self.features

    def terms(self, when: When) -> list[Term]:
        """The terms of the lakes' beds, surfaces, given flows and outlets, and of held stages."""
        status, rows = self.status(when.period), self.features
        nodes = np.where(status == "INACTIVE", -1, self.nodes)
        flows = [self.setting(name, when) for name in ("INFLOW", "RUNOFF", "WITHDRAWAL")]
        relief = (self.cells.k * (self.cells.top - self.cells.bottom))[self.near] + np.abs(
            flows
        ).sum(0)
        readings = [self.reading(name, rows, 1, name) for name in _OF_SUPPLY.split()]
        readings.append(self.reading("inflow", rows, 1, "ext-inflow"))
        supply, inputs = (
            lakes.Supply(flows[0], flows[1], flows[2], self.floor, relief),
            {"inflow": self.source("inflow", rows)},
        )
        return [
            *self._beds(when, nodes >= 0),
            *self._surfaces(when, nodes),
            Term(supply, [nodes], [Destination(nodes)], readings, inputs, at_held=True),
            self._outlets(when, nodes),
            self.held(self.nodes, status, self.setting("STAGE", when, self.data["strt"])),
        ]

    def _table(self, lake: np.ndarray, column: int) -> np.ndarray:
        """One `column` of the table of each `lake`, `[lakes, rows]`, padded with its last value.

        A lake without a table, or without that column, gets zeros.
        """
        padded = np.zeros((len(lake), max(map(len, self.tables.values()))))
        for number, table in self.tables.items():
            if column < table.shape[1]:
                padded[lake == number] = table[
                    np.arange(padded.shape[1]).clip(max=len(table) - 1), column
                ]
        return padded

    def _beds(self, when: When, active: np.ndarray) -> list[Term]:
        cells, lake, rows = self.beds["cell"], self.lake, np.arange(len(self.lake))
        leakance = self.file.numbers(self.rows("bedleak", when.period)["bedleak"])
        full = np.where(self.vertical, self.top == self.bottom, ~self.cells.converts[cells])
        sizes = (
            self.length,
            self.area * active[lake],
            self.bottom,
            self.top,
            full,
            self.floor[lake],
        )
        fields = (leakance, None, *sizes, self.context.newton)
        kinds = [
            (lakes.Bed(*fields), self.vertical),
            (lakes.Bed(*fields), ~self.vertical & ~self.embedded),
        ]
        if self.embedded.any():
            kinds.append(
                (
                    lakes.EmbeddedBed(*fields, self._table(lake, 0), self._table(lake, 3)),
                    self.embedded,
                )
            )
        readings = [self.reading(name, rows) for name in (EXCHANGE, "lak")]
        readings += [self.reading(name, rows, 1, name) for name in _OF_BEDS.split()]
        return [
            Term(
                condition,
                [np.where(chosen, cells, -1), self.nodes[lake]],
                [Destination(cells), Destination(self.nodes[lake], -1)],
                readings,
                {"leakance": self.source("bedleak", np.where(leakance < _NO_BED, rows, -1))},
                {"k": self.cells.along(cells, self.axis)},
                falls=chosen is self.vertical,
                covers=np.where(active[lake], self.bottom, -np.inf)
                if chosen is self.vertical
                else None,
            )
            for condition, chosen in kinds
        ]

    def _surfaces(self, when: When, nodes: np.ndarray) -> list[Term]:
        def term(condition: lakes.Surface, lake: np.ndarray, chosen: np.ndarray) -> Term:
            rows = dict.fromkeys(_OF_SURFACES.split(), lake)
            # MODFLOW counts no storage in a lake whose stage is given, even when that changes.
            rows["storage"] = np.where(self.status(when.period)[lake] == "CONSTANT", -1, lake)
            readings = [self.reading(name, its_rows, 1, name) for name, its_rows in rows.items()]
            reads = [np.where(chosen, nodes[lake], -1)]
            return Term(condition, reads, [Destination(nodes[lake])], readings, at_held=True)

        rates = (self.setting("RAINFALL", when), self.setting("EVAPORATION", when), self.floor)
        every, lake = self.features, self.lake
        tabulated = np.isin(every, list(self.tables))
        rain, evaporation, floor = (rate[lake] for rate in rates)
        surface = lakes.Surface(rain, evaporation, floor, self.area, self.bottom, self.top)
        terms = [term(surface, lake, self.vertical & ~tabulated[lake])]
        if self.tables:
            columns = [
                np.isin(every, lake[self.embedded]),
                *(self._table(every, n) for n in range(3)),
            ]
            terms.append(
                term(lakes.TabulatedSurface(*rates, None, None, None, *columns), every, tabulated)
            )
        return terms

    def _outlets(self, when: When, nodes: np.ndarray) -> Term:
        outlets, rows = self.outlets, np.arange(len(self.source_lake))
        invert, width, rough, slope = (
            self.setting(n.upper(), when, outlets[n]) for n in _OUTLET[4:]
        )
        kinds = np.char.upper(outlets["type"].astype(str))
        length, time = (self._option(f"{name}_CONVERSION", 1) for name in ("LENGTH", "TIME"))
        manning = length ** (1 / 3) * slope.clip(0) ** 0.5 / np.where(rough > 0, rough, np.inf)
        weir = 2 / 3 * _WEIR_COEFFICIENT * (2 * _GRAVITY * length) ** 0.5
        outlet = lakes.Outlet(
            -self.setting("RATE", when, np.zeros(len(rows))) * (kinds == "SPECIFIED"),
            time * width * np.select([kinds == "MANNING", kinds == "WEIR"], [manning, weir]),
            np.where(kinds == "MANNING", 5 / 3, 3 / 2),
            invert,
        )
        source = nodes[self.source_lake]
        targets = [Destination(source, -1), Destination(self.receiving)]
        targets += [Destination(self.port.available)] if self.port else []
        return Term(outlet, [source], targets, self._through(rows, 1), at_held=True)

    def _through(self, rows: np.ndarray, sign: int) -> list[Reading]:
        """The readings to which a flow through the outlets `rows` counts, times `sign`."""
        lake = np.append(self.next_lake, -1)[rows]
        leaving = self.reading("ext-outflow", np.where(lake < 0, rows, -1), -sign)
        entering = [self.reading(name, lake, sign) for name in ("outlet-inflow", "inflow")]
        return [self.reading("outlet", rows, -sign), leaving, *entering]

    def moved(self, rows: np.ndarray) -> list[Reading]:
        """The readings for water that a mover takes from outlets, which then is not passed on."""
        return super().moved(rows) + self._through(rows, -1)[1:]

    def gauge(self, kind: str, identifiers: Sequence[str]) -> Gauge:
        """The gauge for an OBS line. An outlet is named by its number, or its lake's boundname."""
        gauge, first = super().gauge(kind, identifiers), identifiers[0]
        if kind not in _OF_OUTLETS.split():
            return gauge
        named = self.data["boundname"][self.source_lake] == first.upper()
        rows = np.array([int(first) - 1]) if first.isdigit() else np.flatnonzero(named)
        return gauge._replace(rows=lambda _: rows)

    def why_no_value(self, gauge: Gauge, period: int) -> str:
        """Why MODFLOW writes no value for a `gauge`, as when one of its lakes is inactive."""
        assert gauge.rows is not None
        rows, of_outlets = gauge.rows(period), gauge.name in _OF_OUTLETS.split()
        if gauge.name == "ext-outflow" and len(inner := rows[self.next_lake[rows] >= 0]):
            return f"outlet {inner[0] + 1} flows into another lake"
        owners = self.source_lake if of_outlets else self.owners(gauge.name)
        inactive = self.why_inactive("lake", owners[rows], period)
        return inactive or super().why_no_value(gauge, period)
