"""MODFLOW's lists: a row of words for each well or reach, which can be read by column."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.modflow.blocks import joined, number
from torchsmc.modflow.grids import Layout


def as_numbers(words: np.ndarray) -> np.ndarray:
    """If they all are; else as they were."""
    try:
        return words.astype(float)
    except ValueError:
        try:
            return np.array(list(map(number, words)))
        except ValueError:
            return words


def binary_lines(path: Path, rank: int, values: int) -> list[list[str]]:
    """The rows of a binary list, each with a cell and so many `values`."""
    rows = np.fromfile(path, [("cell", "i4", (rank,)), ("values", "f8", (values,))])
    return [
        list(map(repr, [*a, *b]))
        for a, b in zip(rows["cell"].tolist(), rows["values"].tolist(), strict=True)
    ]


class Rows(Mapping[str, np.ndarray]):
    """A `Table` of some `lines`, which come from `source`.

    Args:
        columns: The names of those that every row must have.
        grids: For each of them that is a cell: its model's layout, and that model's first cell.
        named: Whether a row may end with a boundname.

    Attributes:
        order: The line of each row. A list whose rows are numbered is sorted.
    """

    def __init__(
        self,
        source: str,
        lines: list[list[str]],
        columns: Sequence[str],
        grids: Mapping[str, tuple[Layout, int]],
        named: bool,
    ) -> None:
        widths = [len(grids[name][0].shape) if name in grids else 1 for name in columns]
        self.places = dict(zip(columns, np.cumsum([0, *widths]).tolist(), strict=False))
        self.lines, width = lines, sum(widths)
        for line in lines:
            if (
                "cell" in grids
                and line[(at := self.places["cell"]) :][:1]
                and line[at].upper() == "NONE"
            ):
                line[at : at + 1] = ["0"] * len(grids["cell"][0].shape)
            if len(line) < width:
                raise InputError(
                    f"{source} has a line of {len(line)} words, where {width} are needed: "
                    f"{joined(line)[:80]!r}."
                )
        words = np.array([line[:width] for line in lines], object).reshape(-1, width)
        self._columns = {name: as_numbers(words[:, at]) for name, at in self.places.items()}
        for name, (layout, first) in grids.items():
            indices = words[:, self.places[name] :][:, : len(layout.shape)]
            cells = layout.cells_at(as_numbers(indices.ravel()).reshape(indices.shape), source)
            self._columns[name] = np.where(cells < 0, -1, cells + first)
        names = ["".join(line[width:][:1]).upper() * named for line in lines]
        self._columns["boundname"], self.order = np.array(names, str), np.arange(len(lines))
        if columns[0] == "number":
            keys = [self._columns[name] for name in columns[:2] if name not in grids]
            self.order = np.lexsort([key for key in keys[::-1] if key.dtype == float])
            self._columns = {name: column[self.order] for name, column in self._columns.items()}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def written(self, changes: Mapping[str, Mapping[int, str]]) -> list[str]:
        """The lines as they were typed, but for the words of some rows in some columns."""
        lines = [list(line) for line in self.lines]
        for name, words in changes.items():
            for row, word in words.items():
                lines[self.order[row]][self.places[name]] = word
        return list(map(joined, lines))
