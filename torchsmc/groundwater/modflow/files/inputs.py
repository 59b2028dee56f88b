"""Writing one sample into a copy of the simulation. Only the numbers that it sets are changed."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchsmc.groundwater.modflow.files.arrays import written
from torchsmc.groundwater.modflow.files.blocks import InputFile, block, joined, number
from torchsmc.groundwater.modflow.files.changes import Edits, InputChange, NewSeries
from torchsmc.groundwater.modflow.files.list_inputs import ListWriter
from torchsmc.groundwater.modflow.files.package_files import PackageInput
from torchsmc.groundwater.modflow.files.properties import array_multiplier
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.twin.model import TwinModel


def write_sample(source: Source, model: TwinModel, folder: Path, theta: np.ndarray) -> list[str]:
    """Rewrite, in the copy in `folder`, the files that `theta` acts on, and return their names.

    K22 and K33 follow K. A factor of 1 is written like any other, so that it can be checked.
    """
    names = []
    for file, edits in _edits(source, model, folder, np.append(theta, 0)):
        (folder / file.name).write_text(file.replaced(edits), "utf-8")
        names.append(file.name)
    return names


def _edits(
    source: Source, model: TwinModel, folder: Path, theta: np.ndarray
) -> Iterator[tuple[InputFile, Edits]]:
    """Each file that `theta` acts on, with its edits. Any new series are written into `folder`."""
    for package, file in enumerate(source.inputs):
        adjusted = {name: each for (at, name), each in model.adjustments.items() if at == package}
        if adjusted:
            yield file.file, ListWriter(source, package, adjusted, theta).edits(folder)
        elif file.model == source.files.name and (amounts := _amounts(file, model, theta)):
            yield file.file, _arrays(file, model, amounts)
            for later in file.time_varying:
                yield later.file, _TimeVarying(source, model, file, later, amounts).edits(folder)


def _amounts(file: PackageInput, model: TwinModel, theta: np.ndarray) -> dict[str, np.ndarray]:
    """What `theta` adds in each cell to each of a `file`'s arrays, or to its logarithm."""
    places = model.cell_places
    amounts = {name: theta[places[name]] for name in file.twin.inputs if name in places}
    if file.kind == "NPF":
        amounts["k"] = theta[: model.size] - np.log(model.cells.k[: model.size])
        for name in ("k22", "k33"):
            if f"{name}overk".upper() not in file.options:
                amounts[name] = amounts.get(name, 0) + amounts["k"]
    return amounts


def _arrays(file: PackageInput, model: TwinModel, amounts: dict[str, np.ndarray]) -> Edits:
    """The edit that changes the arrays in a `file`'s GRIDDATA block by their `amounts`."""
    given, nodes = dict(file.arrays), file.layout.nodes
    texts = {name: array.text for name, array in given.items()}
    for name in ("k22", "k33") if file.kind == "NPF" else ():
        if name in model.cell_places:
            given.setdefault(name, given["k"])
    for name in (name for name in given if name in amounts):
        array = np.array(given[name].values)
        array[nodes] = InputChange(amounts[name], file.twin.inputs[name].offset).applied(
            array[nodes]
        )
        texts[name] = written(name, array)
    return {file.file.blocks("GRIDDATA")[0].span: block("GRIDDATA", texts.values())}


class _TimeVarying:
    """Writes the TVK or TVS `file` of a `parent`, whose arrays' `amounts` its values share."""

    def __init__(
        self,
        source: Source,
        model: TwinModel,
        parent: PackageInput,
        file: PackageInput,
        amounts: dict[str, np.ndarray],
    ) -> None:
        self.model, self.parent, self.file, self.amounts = model, parent, file, amounts
        self.series, self.firsts = NewSeries(file), [when for when in source.whens if when.first]
        self.k = model.cells.k[: model.size] * np.exp(amounts.get("k", 0))
        # Without K22 and XT3D, MODFLOW takes K for both directions, whatever TVK says of K22.
        isotropic = "k22" not in parent.arrays and "XT3D" not in parent.options
        self.adds_k22 = isotropic and parent.kind == "NPF" and "k22" in model.cell_places

    def edits(self, folder: Path) -> Edits:
        """The edits to the file. Any new time series are written into `folder`."""
        edits = {
            each.span: block(f"PERIOD {period + 1}", self._lines(period))
            for period, each in self.file.blocks.items()
        }
        return edits | self.series.write(folder)

    def _lines(self, period: int) -> list[str]:
        """The sample's lines for the block of a `period`, in the user's order."""
        table, rank = self.file.new_properties(period), len(self.file.layout.shape)
        names, typed = (
            np.char.lower(table["property"].astype(str)),
            self.file.lines("PERIOD", period),
        )
        lines = [[joined(line)] for line in typed]
        for name in sorted(self.amounts):  # K comes before the ratios to it.
            added = self.adds_k22 and name == "k22"
            for row in np.flatnonzero(names == name):
                lines[row].clear()
            rows = np.flatnonzero(names == ("k" if added else name))
            words = self._words(name, table["cell"][rows], table["value"][rows], period)
            for row, word in zip(rows, words, strict=True):
                lines[row].append(" ".join([*typed[row][:rank], name.upper(), word]))
        return [line for some in lines for line in some]

    def _words(self, name: str, cells: np.ndarray, typed: np.ndarray, period: int) -> list[str]:
        """The sample's number or series for each `typed` value of `name` in some `cells`."""
        low, high = self.model.cell_bounds.get(name, (-np.inf, np.inf))
        multiplier = array_multiplier(self.parent, name, self.k)
        change = InputChange(self.amounts[name], False, low, high, multiplier).only(cells)
        keys, series = [str(word).lower() for word in typed], self.file.series
        start = self.firsts[period].start
        numbers = [series[k].during(start, start) if k in series else number(k) for k in keys]
        values = change.applied(np.array(numbers, float))
        if name == "k":
            self.k[cells] = values
        return [
            self.series.copy(key, change.only(row)) if key in series else repr(value)
            for row, (key, value) in enumerate(zip(keys, values.tolist(), strict=True))
        ]
