"""A problem file's tables, as a model's data."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow import times
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.gauges import Gauges
from torchsmc.groundwater.modflow.georeference import Georeference
from torchsmc.groundwater.modflow.observations import RunObservation
from torchsmc.groundwater.modflow.observed import read_observed
from torchsmc.groundwater.modflow.well_locator import WellLocator
from torchsmc.groundwater.modflow.wells import Wells
from torchsmc.groundwater.problem_file import assumptions, columns, conversion
from torchsmc.groundwater.problem_file.assumptions import place_of
from torchsmc.groundwater.problem_file.differences import pairs_in, read_differences
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.readings import MAX_DATA, Readings
from torchsmc.groundwater.problem_file.schema import (
    DifferenceTable,
    Flows,
    HeadTable,
    Measurements,
    ProblemFile,
    Sites,
    Transmissivities,
)
from torchsmc.groundwater.problem_file.unknowns import Unknowns
from torchsmc.problem.noise import Data
from torchsmc.problem.observations import Difference, Observation, Request
from torchsmc.tables.headers import NAME, Column, stem_of
from torchsmc.tables.reading import read_table
from torchsmc.tables.stated_units import read_unit_of_times
from torchsmc.tables.usable import TableRows, usable_rows

#: An unknown noise of heads is expected to be about this share of their standard deviation.
_HEAD_NOISE = 0.05
#: An unknown noise of flows or of head differences is expected to be about this share of their mean
#: absolute value.
_FLOW_NOISE = 0.1
#: Flows whose title is one of these leave the aquifer, which MODFLOW counts as negative.
_OUTWARD = ("gain", "discharge", "outflow", "baseflow")
#: For a stream or a lake, only these say that a flow is its exchange with the aquifer.
_EXCHANGES = ("gain", "baseflow", "loss", "exchange", "leakage", "seepage", "flux")
#: For a stream or a lake, these words suggest all its water, so a flow with such a title is
#: refused.
_OF_A_STREAM = ("discharge", "outflow", "streamflow", "inflow")


class TableReader:
    """Makes observations of a problem file's tables, and adds their noise to the `unknowns`.

    Attributes:
        tables: The rows of each table that has been read.
        stated: The noise of each reading, for each table that has a column of noise or of weights.
        least: The least noise of a head; without heads, a small share of a cell's thickness.
    """

    def __init__(
        self, document: Document, source: Source, georeference: Georeference, unknowns: Unknowns
    ) -> None:
        self.document, self.source, self.georeference, self.unknowns = (
            document,
            source,
            georeference,
            unknowns,
        )
        self.units, self.layout = unknowns.units, source.layout
        self.locator, self.gauges = (
            WellLocator(georeference, self.units),
            Gauges(source, georeference, self.units),
        )
        self.tables, self.stated = list[TableRows](), list[np.ndarray]()
        self.least = 1e-3 * float(np.median(self.layout.top - self.layout.bottom))
        self._wells: tuple[Wells, TableRows] | None = None

    def data(self, file: ProblemFile) -> Iterator[Data]:
        """The data of each table of the problem `file`, in the likelihood's order."""
        if file.heads:
            yield self._heads(file.heads)
        if file.flows:
            yield self._flows(file.flows)
        for number in range(len(file.observations or ())):
            yield self._observed(number)
        if file.differences:
            yield self._differences(file.differences)
        if file.transmissivities:
            yield self._conductivities(file.transmissivities, "transmissivities")
        if file.conductivities:
            yield self._conductivities(file.conductivities, "conductivities")

    def _data(
        self,
        title: str,
        prefix: str,
        section: Measurements,
        of: Observation,
        read: Readings,
        typical: float,
        kind: str,
    ) -> Data:
        """The data of one table: the observation `of`, the readings `read`, and their noise.

        The names of the noise's unknowns begin with `prefix`. An unknown noise is expected to be
        about `typical`. It stops at a doubt about the noise, or about the unit of that `kind`.
        """
        if len(read.values) > MAX_DATA:
            raise InputError(
                f"{read.source.table.source} has {len(read.values):,} readings, and the limit is "
                f"{MAX_DATA:,}. Average them over the model's time steps."
            )
        assumptions.check_readings(read.source, section, title, self.units, read, kind)
        self.tables.append(read.source)
        self.stated += [] if read.noise is None else [read.noise]
        read, typical = replace(read, names=of.names), float(typical) or self.least
        noise = self.unknowns.noise(f"{prefix}noise", read, section, typical)
        noise = self.unknowns.shared(prefix, noise, read, section, of, typical)
        return Data(of, read.values, noise, title, read.sides)

    def _levels(self, wells: Wells, table_rows: TableRows, section: Sites) -> RunObservation:
        read_unit_of_times(table_rows)
        when = times.of(table_rows, section, self.source, self.units)
        return wells.heads(self.source, self.units.symbol("head"), when)

    def _heads(self, section: HeadTable) -> Data:
        """The data of `[heads]`, in which each row is a datum of its own."""

        def read(time: list[Column]) -> TableRows:
            return columns.read_heads(self.document, section, self.locator.choices(section, time))

        place = place_of(section, "[heads]")
        self._wells = wells, listed = self.locator.wells(
            times.reread(read, section), section, place
        )
        levels = conversion.head_values(
            listed, self.units, section.bottom, self.locator.ends(wells)
        )
        heads = self._levels(
            wells.only(np.isin(listed.kept, levels.rows.kept)), levels.rows, section
        )
        readings = Readings.of("head", heads.points, levels)
        if not wells.named and (section.offset or section.drift):
            assert heads.series is not None
            assumptions.check_series(levels.rows, place, heads.series, levels.values, "name")
        typical = _HEAD_NOISE * readings.values.std()
        data = self._data("[heads]", "", section, heads, readings, typical, "head")
        self.least = data.noise.least
        return data

    def _sites(self, section: Sites) -> Callable[[list[Column]], TableRows]:
        source, name = columns.source_of(self.document, section), replace(NAME, given=section.name)
        return lambda time: usable_rows(
            read_table(source, *([*way, name] for way in self.locator.choices(section, time)))
        )

    def request(self, section: Sites, heading: str) -> Request:
        """The places and times at which the `section` under `heading` asks for heads."""
        table_rows, place = times.reread(self._sites(section), section), place_of(section, heading)
        wells, table_rows = self.locator.wells(table_rows, section, place)
        self.tables.append(table_rows)
        return Request(self._levels(wells, table_rows, section), *table_rows.as_given())

    def _differences(self, section: DifferenceTable) -> Data:
        """The data of `[differences]`, each the difference between the heads in two wells."""
        if section.wells:
            place = place_of(section.wells, "[differences]", "wells")
            wells, listed = self.locator.wells(self._sites(section.wells)([]), section.wells, place)
            self.tables.append(listed)
        else:
            assert self._wells is not None
            wells, listed = self._wells
        table_rows = times.reread(
            lambda time: read_differences(self.document, section, time), section
        )
        differences = conversion.difference_values(table_rows, self.units)
        table_rows = differences.rows
        pairs = pairs_in(table_rows, listed, wells.cells)
        both = Difference(*(self._levels(wells.only(rows), table_rows, section) for rows in pairs))
        read = Readings.of("difference", both.points, differences)
        data = self._data(
            "[differences]",
            "difference_",
            section,
            both,
            read,
            _FLOW_NOISE * np.abs(read.values).mean(),
            "head",
        )
        self.least = min(self.least, data.noise.least)
        return data

    def _conductivities(self, section: Transmissivities, key: str) -> Data:
        """The data of measured K or T. The column's title says which, whatever the `key`."""
        ways, of_k = self.locator.choices(section, []), key == "conductivities"
        table_rows, of_k = columns.read_conductivities(self.document, section, ways, of_k)
        place = place_of(section, f"[{key}]")
        wells, table_rows = self.locator.wells(table_rows, section, place, through=not of_k)
        kind, unit = ("ln K", "recharge") if of_k else ("ln T", "conductance")
        logs = conversion.log_values(table_rows, section.log, self.units, unit)
        wells = wells.only(np.isin(table_rows.kept, logs.rows.kept))
        measured, prefix = wells.conductivities(self.source, kind), f"{key.removesuffix('ies')}y_"
        read = Readings.of(kind, wells.points, logs)
        return self._data(f"[{key}]", prefix, section, measured, read, 0.5, unit)

    def _observed(self, number: int) -> Data:
        """The data of the entry `number` of `[[observations]]`."""
        section, observation, read = read_observed(self.document, number, self.gauges)
        of_levels = read.kind == "head"
        typical = (
            _HEAD_NOISE * read.values.std()
            if of_levels
            else _FLOW_NOISE * np.abs(read.values).mean()
        )
        title, prefix = f"[[observations]] {number + 1}", f"observations_{number + 1}_"
        data = self._data(title, prefix, section, observation, read, typical, "")
        self.least = min(self.least, data.noise.least) if of_levels else self.least
        return data

    def _flows(self, section: Flows) -> Data:
        """The data of `[flows]`. They flow into the aquifer, unless the column's title says not."""
        value = Column(
            "value",
            section.value,
            ("flow", "flux", "q", "rate", "inflow", "loss", "exchange", "streamflow", *_OUTWARD),
        )
        package = (
            []
            if section.package
            else [Column("package", None, ("boundname", "boundary"), text=True)]
        )
        source, others = columns.source_of(self.document, section), columns.beside_readings(section)

        def read(time: list[Column]) -> TableRows:
            table = read_table(source, columns.distinct([value], package, time, others))
            return columns.with_readings(table, section, "value", "rate")

        table_rows = times.reread(read, section)
        table = table_rows.table
        sign = -1 if stem_of(table.title("value")).endswith(_OUTWARD) else 1
        way = "into the aquifer" if sign > 0 else "out of the aquifer"
        table.notes.append(f"Took a positive {table.title('value')!r} to flow {way}.")
        converted = conversion.flow_values(table_rows, self.units, sign)
        read_unit_of_times(table_rows := converted.rows)
        names = (
            [section.package] * len(table_rows.kept)
            if section.package
            else table_rows.texts("package")
        )
        if section.package:
            place = place_of(section, "[flows]")
            assumptions.check_series(table_rows, place, np.array(names), converted.values)
        when = times.of(table_rows, section, self.source, self.units, gauged=True)
        flows = self.gauges.flows([name.strip().upper() for name in names], when)
        self._check_exchange(table_rows, flows)
        factors = times.calendar_factors(table_rows, ["value"] * len(names), when, self.units)
        readings = Readings.of("flow", flows.points, converted.scaled(factors))
        typical = _FLOW_NOISE * np.abs(readings.values).mean()
        return self._data("[flows]", "flow_", section, flows, readings, typical, "rate")

    def _check_exchange(self, table_rows: TableRows, flows: RunObservation) -> None:
        """Refuse, or warn of, flows that may be a stream's discharge and not its exchange.

        A gauge on a stream measures all its water, and `[flows]` takes only the exchange with the
        aquifer.
        """
        packages = (self.source.packages[gauge.package] for gauge in flows.readout.gauges)
        routing, title = (
            next((each for each in packages if each.routes), None),
            table_rows.table.title("value"),
        )
        if routing is None or any(word in stem_of(title) for word in _EXCHANGES):
            return
        question = (
            f"{table_rows.table.source}: is {title!r} the streamflow at a gauge, or the "
            f"exchange of {routing.file.name} with the aquifer? [flows] takes only the exchange: "
            "give the gain between two gauges, and title it 'gain' or 'loss'. A gauge goes under "
            "[[observations]]."
        )
        if any(word in stem_of(title) for word in _OF_A_STREAM):
            raise InputError(question)
        table_rows.table.warnings.append(question)
