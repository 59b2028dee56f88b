"""A package's input file, whether it gives its periods as lists or as arrays."""

import bisect
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.files.arrays import Array, Shape, arrays_in
from torchsmc.groundwater.modflow.files.blocks import Block, InputFile, joined, number
from torchsmc.groundwater.modflow.files.grids import Layout
from torchsmc.groundwater.modflow.files.lists import Rows, as_numbers, binary_text
from torchsmc.groundwater.modflow.files.series import Series, series_in
from torchsmc.groundwater.modflow.twin.packages import PACKAGES
from torchsmc.groundwater.modflow.twin.packages.base import Package, Table, When
from torchsmc.groundwater.modflow.twin.packages.others import UnknownPackage

#: In an array for the whole grid, this marks the cells without a boundary.
_NO_DATA = 1e30
_WITH_AUXILIARIES = ("PERIOD", "PACKAGEDATA", "EXCHANGEDATA")


class PackageInput:
    """A package's input file. It is the `PackageFile` that the twin's package reads.

    Args:
        grids: By each model's name: its layout, and the number of its first cell in the twin.
        models: The names of the models in which a row's first and second cells lie.
        periods: The number of the simulation's stress periods.
    """

    def __init__(
        self,
        kind: str,
        name: str,
        file: InputFile,
        grids: Mapping[str, tuple[Layout, int]],
        models: tuple[str, str],
        model: str,
        periods: int,
    ) -> None:
        self.kind, self.name, self.file, self.model, self.models = kind, name, file, model, models
        self._grids, self._period_count, self.options = grids, periods, file.options()
        self.twin: type[Package] = PACKAGES.get(kind, UnknownPackage)
        if not file.every_block and self.twin.has_flows:
            raise InputError(f"{file.name} has no block. Is it empty, or not a MODFLOW 6 file?")
        self.blocks: dict[int, Block] = {}
        for block in file.blocks("PERIOD"):
            if (latest := max(self.blocks, default=-1)) >= periods - 1:
                break  # MODFLOW reads no further.
            if block.period <= latest:
                raise InputError(f"The PERIOD blocks of {file.name} must be in rising order.")
            self.blocks[block.period] = block
        self.periods = list(self.blocks)
        given = (line for line in file.lines("OPTIONS") if line[0].upper() in ("AUX", "AUXILIARY"))
        self.auxiliary = [name.lower() for line in given for name in line[1:]]
        self.tables: dict[tuple[str, int | None], Table] = {}
        self._dimensions = file.options("DIMENSIONS")

    @property
    def layout(self) -> Layout:
        """The layout of the package's model."""
        return self._grids[self.models[0]][0]

    def dimension(self, name: str, default: int = 0) -> int:
        """The number `name` in the DIMENSIONS block, or else the `default`."""
        return int(self._dimensions.get(name, [default])[0])

    def block_names(self) -> set[str]:
        """The names of the file's blocks that are not empty."""
        return {block.name for block in self.file.every_block if block.body.strip()}

    def latest(self, period: int) -> int:
        """The period of the latest PERIOD block up to that `period`, or −1 if there is none."""
        return [-1, *self.periods][bisect.bisect(self.periods, period)]

    def _blocks(self, name: str, period: int | None) -> list[Block]:
        if period is None:
            return self.file.blocks(name)
        return [self.blocks[latest]] if (latest := self.latest(period)) >= 0 else []

    def lines(self, block: str, period: int | None = None) -> list[list[str]]:
        """The words of each line of a `block`, or of the PERIOD block that holds in a `period`."""
        return [line for each in self._blocks(block, period) for line in each.lines()]

    def table(self, block: str, columns: Sequence[str], period: int | None = None) -> Table:
        """A `block` as a list with those `columns`, and with any auxiliary variables.

        With a `period`, it is the list that holds in that period.
        """
        key = (block, period if period is None else self.latest(period))
        if key not in self.tables:
            columns = [*columns, *self.auxiliary * (block in _WITH_AUXILIARIES)]
            if self.as_arrays:
                self.tables[key] = self._from_arrays(columns[1:], key[1] or 0)
            else:
                self.tables[key] = self._from_lines(block, columns, period)
        return self.tables[key]

    def _from_lines(self, block: str, columns: Sequence[str], period: int | None) -> Rows:
        text = "\n".join(each.body for each in self._blocks(block, period))
        for binary in filter(None, (each.binary for each in self._blocks(block, period))):
            text = binary_text(binary, len(self.layout.shape), len(columns) - 1)
        cells = (name for name in columns if name.endswith("cell") and name not in self.auxiliary)
        grids = {name: self._grids[self.models[name == "second cell"]] for name in cells}
        source = f"The {block} block of {self.file.name}"
        return Rows(source, text, columns, grids, "BOUNDNAMES" in self.options)

    def cell(self, words: Sequence[str]) -> np.ndarray:
        """The active cell that some words name, or −1."""
        grids = {"cell": self._grids[self.models[0]]}
        rows = Rows(f"An observation of {self.name}", joined(words), ["cell"], grids, False)
        return rows["cell"][0]

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """The arrays of the GRIDDATA block by name, each with a value for every node."""
        shapes = dict.fromkeys(self.twin.arrays, self.layout.whole)
        by_block = (
            arrays_in(self.file, each, shapes.__getitem__) for each in self.file.blocks("GRIDDATA")
        )
        return {name: array for each in by_block for name, array in each.items()}

    def array(self, name: str) -> np.ndarray | None:
        """The GRIDDATA array `name` in the active cells, or None if the file does not give it."""
        return self.layout.active(self.arrays[name].values) if name in self.arrays else None

    @property
    def as_arrays(self) -> bool:
        """Whether the PERIOD blocks have arrays in place of lists."""
        return bool({"READASARRAYS", "READARRAYGRID"} & self.options.keys())

    @cached_property
    def period_shape(self) -> Shape:
        """The shape of an array in a PERIOD block: one layer with READASARRAYS, else the grid."""
        whole = self.layout.whole
        return Shape(whole.size // whole.layers) if "READASARRAYS" in self.options else whole

    @cached_property
    def period_arrays(self) -> dict[int, dict[str, Array]]:
        """The arrays that each PERIOD block gives, by period and by name."""
        names = [*getattr(self.twin, "columns", ()), *self.auxiliary, f"i{self.kind.lower()}"]
        shapes = dict.fromkeys(names, self.period_shape)
        return {
            p: arrays_in(self.file, block, shapes.__getitem__) for p, block in self.blocks.items()
        }

    def _from_arrays(self, columns: Sequence[str], period: int) -> Table:
        """The list that the arrays which hold in a `period` stand for.

        An array holds until a later period gives it again, and a series of arrays until the next
        block. The column `place` has each row's index in the array.
        """
        size, held = self.period_shape.size, dict[str, Any]()
        for given in (arrays for p, arrays in self.period_arrays.items() if p <= period):
            ends = not given and "READARRAYGRID" in self.options
            held = {name: held[name] for name in held if not (ends or isinstance(held[name], str))}
            held |= {name: array.values for name, array in given.items()}
        table = {name: np.broadcast_to(held.get(name, 0.0), size) for name in columns}
        if "READARRAYGRID" in self.options:
            places = np.flatnonzero(table[columns[0]] < _NO_DATA if held else [])
        else:
            places = np.arange(size if period >= 0 else 0)
        nodes = np.arange(size) + size * (held.get(f"i{self.kind.lower()}", 1) - 1)
        cells, first = self.layout.cells_of(nodes[places]), self._grids[self.models[0]][1]
        rows = {"cell": np.where(cells < 0, -1, cells + first), "place": places}
        return (
            {n: c[places] for n, c in table.items()}
            | rows
            | {"boundname": np.full(len(places), "")}
        )

    @cached_property
    def series(self) -> dict[str, Series]:
        """The package's time series and series of arrays, by their names in lower case."""
        names = (
            line[2] for line in self.file.lines("OPTIONS") if line[0].upper() in ("TS6", "TAS6")
        )
        by_file = (
            series_in(InputFile(self.file.folder, name), self.period_shape.size) for name in names
        )
        return {name: series for each in by_file for name, series in each.items()}

    def multiplier(self, name: str) -> str | None:
        """The auxiliary variable by which MODFLOW multiplies the input `name`, if there is one."""
        scaled = name == next(iter(self.twin.inputs)) and self.twin.inputs[name].block == "PERIOD"
        given = self.options.get("AUXMULTNAME")
        return given[0].lower() if scaled and given else None

    @cached_property
    def time_varying(self) -> list["PackageInput"]:
        """The TVK or TVS files in whose PERIOD blocks some cells of its arrays get new values."""
        lines = (line for line in self.file.lines("OPTIONS") if line[0].upper() in ("TVK6", "TVS6"))
        files = ((line[0][:3].upper(), InputFile(self.file.folder, line[2])) for line in lines)
        return [
            PackageInput(kind, kind, file, self._grids, self.models, self.model, self._period_count)
            for kind, file in files
        ]

    def new_properties(self, period: int) -> Rows:
        """The PERIOD block of a TVK or TVS file, with the columns cell, property and value."""
        return cast(Rows, self.table("PERIOD", ("cell", "property", "value"), period))

    def numbers(self, column: Any, when: When | None = None) -> np.ndarray:
        """A `column` as numbers, with each time series at its value in the time step `when`."""
        if (column := as_numbers(np.asarray(column))).dtype == float:
            return column
        words, places = np.unique(column.astype(str), return_inverse=True)
        values = [self._value(str(word), when or When(0, 0, 0)) for word in words]
        return values[0] if np.ndim(values[0]) else np.array(values)[places]

    def _value(self, word: str, when: When) -> Any:
        if series := self.series.get(word.lower()):
            if not series.reaches(when.start, when.end):
                raise InputError(
                    f"The series {word[:40]!r} in {series.file} ends at the time "
                    f"{series.times[-1]:g}, but {self.file.name} uses it until {when.end:g}, in "
                    f"period {when.period + 1}. Give it a last time that is late enough."
                )
            return series.during(when.start, when.end)
        try:
            return number(word)
        except ValueError:
            raise InputError(
                f"{self.file.name} has {word[:40]!r}, which is neither a number nor a time series."
            ) from None

    def included(self, name: str) -> np.ndarray:
        """The numbers `[rows, NCOL]` in the TABLE block of the file with that `name`."""
        file = InputFile(self.file.folder, name)
        width = int(file.options("DIMENSIONS")["NCOL"][0])
        return np.array([list(map(number, line[:width])) for line in file.lines("TABLE")])
