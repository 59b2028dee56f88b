"""What the packages with a list of cells in each period have in common."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from torchsmc.groundwater.modflow.twin.packages.base import (
    Package,
    PackageContext,
    PackageFile,
    Port,
    Table,
    When,
)
from torchsmc.groundwater.modflow.twin.readout import Gauge
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, Condition, Destination, Reading, Term

#: Just above a cell's bottom is this share of its thickness higher, where it still counts as wet.
_JUST_ABOVE_SHARE = 1e-3


class ListPackage(Package):
    """A package whose PERIOD blocks give cells, each with numbers in its `columns`."""

    columns: ClassVar[tuple[str, ...]] = ()
    has_flows, observations = True, "to-mvr"

    def __init__(self, file: PackageFile, context: PackageContext) -> None:
        super().__init__(file, context)
        if "MOVER" in file.options:
            lists = [self.rows(EXCHANGE, period)["cell"] for period in file.periods]
            near = max(lists, key=len, default=np.zeros(0, int))
            offered, nowhere = context.nodes.discharges(near, least=-np.inf), np.full(len(near), -1)
            self.port = Port(offered, nowhere, nowhere[:0])

    def listed(self) -> tuple[str, ...]:
        """The columns after the cell, in the file's order."""
        return self.columns

    def rows(self, name: str, period: int) -> Table:
        """The list that holds in that period."""
        return self.file.table("PERIOD", ("cell", *self.listed()), period)

    def terms(self, when: When) -> list[Term]:
        """The terms that `from_rows` makes of the list that holds in the time step `when`."""
        table = self.rows(EXCHANGE, when.period)
        if not len(cells := table["cell"]):
            return []
        names = (*self.listed(), *map(str.lower, self.auxiliary()))
        numbers = {name: self.file.numbers(table[name], when) for name in names}
        for name in self.file.options.get("AUXMULTNAME", ())[:1]:
            scaled = next(iter(self.inputs))  # An offset or a bound acts on the product.
            numbers[scaled] = numbers[scaled] * numbers[name.lower()]
        return self.from_rows(cells, np.ones(len(cells)), numbers)

    def auxiliary(self) -> list[str]:
        """The auxiliary variables that have a part in its flows."""
        keys = ("AUXMULTNAME", "AUXDEPTHNAME")
        return [name for key in keys for name in self.file.options.get(key, ())[:1]]

    def from_rows(self, cells: np.ndarray, scale: np.ndarray, numbers: Table) -> list[Term]:
        """The terms, given each row's cell, its AUXMULTNAME and its other `numbers`."""
        raise NotImplementedError

    def term(
        self, condition: Condition, cells: np.ndarray, inputs: dict[str, str], **keys: Any
    ) -> Term:
        """The term of a `condition` on the list's rows, which lie in those `cells`.

        `inputs` names the list's column behind each field that a parameter may change.
        """
        rows, targets = np.arange(len(cells)), [Destination(cells)] * (not condition.holds)
        if self.port is not None:
            targets.append(Destination(self.port.available[rows], -1))
        readings = [self.reading(name, rows) for name in (EXCHANGE, self.file.kind.lower())]
        sources = {field: self.source(name, rows) for field, name in inputs.items()}
        return Term(condition, [cells], targets, readings, sources, **keys)

    def above_bottom(self, when: When) -> np.ndarray:
        """For each row, an elevation just above its cell's bottom, if that cell can fall dry."""
        cells, where = self.cells, self.rows(EXCHANGE, when.period)["cell"]
        lowest = cells.bottom + _JUST_ABOVE_SHARE * (cells.top - cells.bottom)
        return np.where(cells.converts, lowest, -np.inf)[where]

    def moved(self, rows: np.ndarray) -> list[Reading]:
        """The readings for water that a mover takes from those `rows`.

        The package's own type of observation, such as "drn", counts only what the mover leaves.
        """
        return [*super().moved(rows), self.reading(self.file.kind.lower(), rows)]

    def gauge(self, kind: str, identifiers: Sequence[str]) -> Gauge:
        """The gauge for an OBS line, which names the rows in one cell or with one boundname."""
        column, wanted = "boundname", np.array(identifiers[0].upper())
        if identifiers[0].isdigit():
            column, wanted = "cell", self.file.cell(identifiers)

        def rows(period: int) -> np.ndarray:
            return np.flatnonzero(self.rows(EXCHANGE, period)[column] == wanted)

        return super().gauge(kind, identifiers)._replace(rows=rows)

    def why_no_value(self, gauge: Gauge, period: int) -> str:
        """Why MODFLOW writes no value for a `gauge`, as when the period's list lacks its rows."""
        if gauge.rows is not None and not len(gauge.rows(period)):
            return f"{self.file.name} lists nothing at {' '.join(gauge.observation[1:])}"
        return super().why_no_value(gauge, period)
