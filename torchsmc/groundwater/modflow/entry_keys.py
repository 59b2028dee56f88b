"""Which rows of a package's lists are the same well, drain or reach, from period to period."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.files.package_files import PackageInput
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.twin.model import Input
from torchsmc.groundwater.modflow.twin.packages.base import Table

#: The key of an entry is package × `_PACKAGE_STRIDE` + node or row × `_NODE_STRIDE` + repeat.
_PACKAGE_STRIDE = 2**48
#: The repeat, which counts a package's earlier entries in the same node, must stay below this.
_NODE_STRIDE = 2**16


class _Mark(NamedTuple):
    """What a row says of itself: its cell, its boundname, and a barrier's cell on its far side."""

    cell: int
    name: str
    beyond: int


def _marks(table: Table) -> list[_Mark]:
    """The mark of each row of a period's list."""
    cells = table["cell"]
    columns = (cells, table["boundname"], table.get("second cell", 0 * cells))
    return [_Mark(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


class EntryKeys:
    """A key for each entry of some packages, which is the same in every period and scenario.

    A reach or a lake is known by its number, and a row of a period's list by its cell and its
    boundname. A boundname that no list has twice is one entry, whatever its cell. Rows that nothing
    tells apart are taken in their order, which is refused if only some of them are in a period.

    Args:
        where: How a message names the parameter.

    Attributes:
        labels: What a result calls the entry with each key.
    """

    def __init__(self, where: str) -> None:
        self.where, self.labels = where, dict[int, str]()
        self._packages: dict[str, int] = {}
        self._keys: dict[tuple[str, _Mark], list[int]] = {}
        self._in_cell: dict[tuple[str, int], list[_Mark]] = {}
        self._of_name: dict[tuple[str, str], list[_Mark]] = {}
        self._lists: dict[PackageInput, dict[int, tuple[np.ndarray, np.ndarray]]] = {}

    def of(self, source: Source, target: Input, period: int, chosen: np.ndarray) -> np.ndarray:
        """The key of each row of the input `target` in a `period`, or −1 if it has no active cell.

        Only the `chosen` rows need to be told apart.
        """
        file, package = source.inputs[target[0]], source.packages[target[0]]
        first = _PACKAGE_STRIDE * self._packages.setdefault(file.name, len(self._packages))
        if package.inputs[target[1]].block != "PERIOD":
            keys = first + _NODE_STRIDE * np.arange(len(chosen))
            if len(keys) and keys[-1] not in self.labels:
                words = (f"{file.name.lower()} {n + 1}" for n in range(len(keys)))
                self.labels.update(zip(keys.tolist(), words, strict=True))
            return keys
        if file not in self._lists:
            tables = {start: package.rows(target[1], start) for start in (-1, *file.periods)}
            self._lists[file] = self._keyed(file, tables, first)
        keys, doubtful = self._lists[file][file.latest(period)]
        if (doubtful & chosen).any():
            cell = package.rows(target[1], period)["cell"][(doubtful & chosen).argmax()]
            raise InputError(
                f"{self.where}: several entries of {file.file.name} share the same cell, at "
                f"{source.layout.name(cell)}, and period {period + 1} has only some of them. Give "
                'each its own boundname, or use by = "cell".'
            )
        return keys

    def _keyed(
        self, file: PackageInput, tables: dict[int, Table], first: int
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each of a package's `tables`: its rows' keys, and which of those are in doubt."""
        lists = {period: _marks(table) for period, table in tables.items()}
        groups = {""}
        for marks in lists.values():
            groups |= {name for name, n in Counter(mark.name for mark in marks).items() if n > 1}
        for period, marks in lists.items():
            rows_in = Counter(mark.cell for mark in marks)
            lists[period] = [
                self._known(file.name, mark, mark.name not in groups, rows_in[mark.cell] == 1)
                for mark in marks
            ]
            for mark, count in Counter(lists[period]).items():
                while mark.cell >= 0 and len(self._keys.get((file.name, mark), ())) < count:
                    self._add(file, mark, first)
        return {period: self._looked_up(file.name, marks) for period, marks in lists.items()}

    def _known(self, package: str, mark: _Mark, single: bool, alone: bool) -> _Mark:
        """The mark under which a row's entry was seen before, or else the row's own `mark`.

        The row has a boundname to itself if `single`, and its cell to itself if `alone`.
        """
        if (package, mark) in self._keys or mark.cell < 0:
            return mark
        if single and len(named := self._of_name.get((package, mark.name), [])) == 1:
            return named[0]
        if alone and len(here := self._in_cell.get((package, mark.cell), [])) == 1:
            unnamed = not (here[0].name and mark.name)
            return here[0] if unnamed and here[0].beyond == mark.beyond else mark
        return mark

    def _add(self, file: PackageInput, mark: _Mark, first: int) -> None:
        """Give one more entry with that `mark` a label, and a key after its package's `first`."""
        here, layout = self._in_cell.setdefault((file.name, mark.cell), []), file.layout
        node = int(layout.nodes[mark.cell])
        first += _NODE_STRIDE * node
        self._keys.setdefault((file.name, mark), []).append(first + len(here))
        self._of_name.setdefault((file.name, mark.name), []).append(mark)
        here.append(mark)
        indices = (str(index + 1) for index in np.unravel_index(node, layout.shape))
        label, names = " ".join([file.name.lower(), *indices]), [each.name.lower() for each in here]
        for repeat, name in enumerate(names):
            named = name and len(names) > 1 and names.count(name) == 1
            ending = f" {name}" if named else f" ({repeat + 1})" * bool(repeat)
            self.labels[first + repeat] = label + ending

    def _looked_up(self, package: str, marks: list[_Mark]) -> tuple[np.ndarray, np.ndarray]:
        """The keys of one list's rows, and whether each is one of only some entries like it."""
        counts, seen, keys, doubtful = Counter(marks), Counter[_Mark](), [], []
        for mark in marks:
            alike = self._keys.get((package, mark), [])
            keys.append(alike[seen[mark]] if alike else -1)
            doubtful.append(counts[mark] < len(alike))
            seen[mark] += 1
        return np.array(keys, int), np.array(doubtful, bool)
