"""A package's input file, whether it gives its periods as lists or as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchsmc.flow.layered.packages import PACKAGES
from torchsmc.flow.layered.packages.base import Package, Table
from torchsmc.modflow.blocks import InputFile
from torchsmc.modflow.grids import Layout

#: In an array for the whole grid, this marks the cells without a boundary.
_NO_DATA = 1e30


@dataclass
class PackageInput:
    """One line of the model's name file. `parsed` is what flopy made of it."""

    kind: str
    name: str
    file: InputFile
    parsed: Any
    layout: Layout

    @property
    def twin(self) -> type[Package]:
        """The twin's class for it."""
        return PACKAGES.get(self.kind, Package)

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """The GRIDDATA that it gives, for every node."""
        found = {name: getattr(self.parsed, name) for name in self.twin.arrays}
        return {name: np.ravel(data.array) for name, data in found.items() if data.has_data()}

    def array(self, name: str) -> np.ndarray | None:
        """One of those in the active cells, if it is given."""
        return self.layout.active(self.arrays[name]) if name in self.arrays else None

    @cached_property
    def options(self) -> dict[str, list[str]]:
        """The words after each option."""
        return self.file.options()

    @property
    def as_arrays(self) -> bool:
        """Whether its periods have arrays in place of lists."""
        return bool({"READASARRAYS", "READARRAYGRID"} & self.options.keys())

    @cached_property
    def periods(self) -> dict[int, Table]:
        """From each period, counted from 0, that has a block: `node`, and flopy's columns."""
        if not self.twin.columns:
            return {}
        numbers = [block.number - 1 for block in self.file.blocks("PERIOD")]
        if self.as_arrays:
            return dict(self._arrays(numbers))
        return {n: self._table(self.parsed.stress_period_data.get_data(n)) for n in numbers}

    def period(self, number: int) -> Table:
        """The list that holds in that period, with each row's `cell`."""
        latest = max((given for given in self.periods if given <= number), default=-1)
        return self._in_cells(self.periods.get(latest, {}))

    def rows(self, block: str) -> Table:
        """The list in another block, with each row's `cell`."""
        return self._in_cells(self.parsed and self._table(getattr(self.parsed, block).array))

    def _in_cells(self, table: Table | None) -> Table:
        return table | {"cell": self.layout.cells_of(table["node"])} if table else {}

    def _table(self, rows: Any) -> Table:
        """From one of flopy's lists. A row that has no cell has the node −1."""
        if rows is None or not len(rows):
            return {}
        nowhere = (-1,) * len(self.layout.shape)
        ids = np.array([c if isinstance(c, tuple) else nowhere for c in rows["cellid"]], int)
        nodes = np.where(ids.min(1) < 0, -1, np.ravel_multi_index(ids.clip(0).T, self.layout.shape))
        return {"node": nodes} | {n.lower(): rows[n] for n in rows.dtype.names if n != "cellid"}

    def _arrays(self, numbers: list[int]) -> Iterator[tuple[int, Table]]:
        """An array holds until a later period gives it again."""
        shape, held = self.layout.shape, Table()
        size = int(np.prod(shape[1:] if "READASARRAYS" in self.options else shape))
        extra = [
            name.lower() for name in self.options.get("AUXILIARY", self.options.get("AUX", []))
        ]
        layer = f"i{self.kind.lower()}" * ("READASARRAYS" in self.options)
        for number in numbers:
            for name in filter(None, (*self.twin.columns, layer, "aux" * bool(extra))):
                given = getattr(self.parsed, name).get_data(number)
                pairs = (
                    zip(extra, given, strict=False)
                    if name == "aux" and given is not None
                    else [(name, given)]
                )
                for key, array in pairs:
                    if array is not None:  # A series of arrays has only its name here.
                        held[key] = np.zeros(size) if isinstance(array, str) else np.ravel(array)
            table = dict.fromkeys(self.twin.columns, np.zeros(size)) | held
            table["node"] = np.arange(size) + size * table.pop(layer, 0)
            present = table[self.twin.columns[0]] < _NO_DATA
            yield number, {name: column[present] for name, column in table.items()}

    @cached_property
    def _series(self) -> dict[str, float]:
        """The mean of each time series."""
        means: dict[str, float] = {}
        for line in self.file.lines("OPTIONS"):
            if line[0].upper() == "TS6":
                series = next(p for p in self.file.path.parents if (p / line[2]).exists())
                file = InputFile(series / line[2])
                given = {k.rstrip("S"): v for k, v in file.options("ATTRIBUTES").items()}
                rows = [[_number(word) for word in row[1:]] for row in file.lines("TIMESERIES")]
                scaled = np.mean(rows, 0) * np.array([*map(_number, given.get("SFAC", ["1"]))])
                means |= dict(zip(map(str.lower, given["NAME"]), scaled, strict=False))
        return means

    def numbers(self, column: np.ndarray) -> np.ndarray:
        """A column, in which a time series counts as its mean."""
        if column.dtype.kind in "fiu":
            return column.astype(float)
        return np.array([self._series.get(str(cell).lower()) or _number(cell) for cell in column])


def _number(word: Any) -> float:
    try:
        return float(str(word).lower().replace("d", "e"))
    except ValueError:
        return 0.0
