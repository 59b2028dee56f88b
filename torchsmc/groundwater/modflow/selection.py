"""Which of a model's inputs a parameter acts on, and how it groups their rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.groundwater.modflow.entry_keys import EntryKeys
from torchsmc.groundwater.modflow.files.blocks import number
from torchsmc.groundwater.modflow.files.package_files import PackageInput
from torchsmc.groundwater.modflow.files.properties import array_multiplier
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.files.series import Series
from torchsmc.groundwater.modflow.twin.model import Input
from torchsmc.groundwater.modflow.twin.packages.base import Package, Table, When
from torchsmc.groundwater.problem_file.schema import Uncertain
from torchsmc.tables.gis.zones import Zones

#: A message about an unknown input lists at most this many of the model's names.
_MAX_NAMES_LISTED = 40
#: The package of the wells that a scenario adds. Their rates are certain.
NEW_WELLS = "NEW_WELLS"


def in_cells(source: Source, target: Input) -> bool:
    """Whether an input is an array over the cells, and not a list."""
    return source.packages[target[0]].inputs[target[1]].block == "GRIDDATA"


def rows_of(source: Source, target: Input, period: int) -> Table:
    """The list that holds the input `target` in a `period`.

    An array is given as a list with a row for each cell, and is zero where it has no effect.
    """
    package, name = source.packages[target[0]], target[1]
    if not in_cells(source, target):
        return package.rows(name, period)
    size, values = source.model.size, package.file.array(name)
    values = package.file.array("k") if values is None and name in ("k22", "k33") else values
    values = np.zeros(size) if values is None else values
    for file in source.inputs[target[0]].time_varying if not values.all() else ():
        values = _filled(values, file, name)
    values = values * source.model.storage.drains[:size] if name == "sy" else values
    return {"cell": np.arange(size), "boundname": np.full(size, ""), name: values}


def _filled(values: np.ndarray, file: PackageInput, name: str) -> np.ndarray:
    """An array's `values`, with each zero replaced by the first value that a TVS `file` gives."""
    values = values.copy()
    for table in map(file.new_properties, file.periods):
        rows = np.char.lower(table["property"].astype(str)) == name
        rows &= values[table["cell"]] == 0
        given = (file.series.get(str(word).lower()) or word for word in table["value"][rows])
        values[table["cell"][rows]] = [
            each.values.max() if isinstance(each, Series) else number(each) for each in given
        ]
    return values


def values_during(source: Source, target: Input, when: When) -> np.ndarray:
    """The physical quantity in each row of the input `target`, in the time step `when`.

    That is the file's number times any AUXMULTNAME, a conductivity and not a ratio to K, and a
    specific storage and not a storage coefficient.
    """
    file, name, table = source.inputs[target[0]], target[1], rows_of(source, target, when.period)
    if in_cells(source, target):
        return table[name] * array_multiplier(file, name, source.model.cells.k[: source.model.size])
    column = file.multiplier(name)
    return file.numbers(table[name], when) * (file.numbers(table[column], when) if column else 1)


def values_of(source: Source, target: Input, period: int) -> np.ndarray:
    """The physical quantity in each row of the input `target`, in the `period`'s first step."""
    return values_during(source, target, next(w for w in source.whens if w.period == period))


def periods_of(source: Source, target: Input) -> list[int]:
    """The periods, from 0, in which the rows of the input `target` can change."""
    return [0] if in_cells(source, target) else sorted({0, *source.inputs[target[0]].periods})


def _inputs(source: Source) -> Iterator[tuple[Package, str]]:
    """Each input that can have an effect, as its package and its name.

    Storage has none in a steady model, and starting heads have none if the first step is steady.
    """
    steps = source.model.steps
    idle = {"STO": all(step.steady for step in steps), "IC": steps[0].steady}
    for package in source.packages:
        calibrated = package.file.model == source.files.name and package.file.name != NEW_WELLS
        if calibrated and not idle.get(package.file.kind):
            yield from ((package, name) for name in package.inputs)


def _boundnames(source: Source, target: Input) -> set[str]:
    tables = (rows_of(source, target, period) for period in periods_of(source, target))
    return {str(name) for table in tables for name in np.unique(table["boundname"])} - {""}


class Selection:
    """What the `keys` of a parameter choose, in this model or in a scenario on the same grid.

    Each row that is chosen has a *key*, which is the same for the rows of one group.

    Args:
        where: How a message names the parameter.

    Attributes:
        zones: The zone of each of the grid's nodes, if the parameter goes by zone.
        packages: If not empty, the only packages that it acts on, by name.
    """

    def __init__(self, source: Source, keys: Uncertain, where: str) -> None:
        self.keys, self.where = keys, where
        self.zones: Zones | None = None
        self.packages: set[str] = set()
        self._group = self._boundname = ""
        self._names: dict[str, int] = {}
        self._entries = EntryKeys(where)
        inputs = list(_inputs(source))
        if any(keys.of.lower() in self._words(*each) for each in inputs):
            self._group = keys.of.lower()
            if keys.package:
                self._narrow(source, keys.package, self.targets(source))
        elif keys.package:
            raise self._lacking(source, keys.of, [])
        else:
            self._narrow(source, keys.of, self.targets(source))

    @staticmethod
    def _words(package: Package, name: str) -> tuple[str, ...]:
        """The words by which a problem file can choose the input `name` of a `package`."""
        each = package.inputs[name]
        return (*each.groups, *[name] * (each.block == "GRIDDATA"))

    def _narrow(self, source: Source, word: str, targets: list[Input]) -> None:
        """Keep only the packages whose name or kind is `word`, or else rows with that boundname."""
        files = [source.inputs[number] for number, _ in targets]
        self.packages = {file.name for file in files if word.upper() in (file.name, file.kind)}
        if not self.packages:
            having = [t for t in targets if word.upper() in _boundnames(source, t)]
            if not having:
                raise self._lacking(source, word, targets)
            self._boundname = word.upper()
            self.packages = {source.inputs[number].name for number, _ in having}

    def _lacking(self, source: Source, word: str, targets: list[Input]) -> InputError:
        """The error for a `word` that chooses nothing, with the words that would."""
        groups = [g for package, name in _inputs(source) for g in package.inputs[name].groups]
        lists = [source.inputs[t[0]] for t in targets if not in_cells(source, t)]
        names = [*groups * (not self._group), *(n for f in lists for n in (f.kind, f.name))]
        names += sorted({name for target in targets for name in _boundnames(source, target)})
        known = list(dict.fromkeys(name.lower() for name in names))
        known = known if len(known) <= _MAX_NAMES_LISTED else [*known[:_MAX_NAMES_LISTED], "…"]
        idle = {
            "starting_head": " Its first period is steady, so its starting heads have no effect.",
            **dict.fromkeys(("storage", "specific_storage", "specific_yield"), " It is steady."),
        }
        having = f" with {self._group}" * bool(self._group)
        return InputError(
            f"{self.where}: the model has no {word[:60]!r}{having}.{idle.get(word.lower(), '')} "
            f"{suggestion(word, known)}"
        )

    def targets(self, source: Source) -> list[Input]:
        """The chosen inputs. A package's name or a boundname chooses the package's first input."""
        return [
            (package.number, name)
            for package, name in _inputs(source)
            if not self.packages or package.file.name in self.packages
            if (
                self._group in self._words(package, name)
                if self._group
                else name == next(iter(package.inputs))
            )
        ]

    def keys_of(self, source: Source, target: Input, period: int) -> np.ndarray:
        """The key of each row of the input `target` in a `period`, or −1 if it is not chosen."""
        table, layout, by = rows_of(source, target, period), source.layout, self.keys.by
        cells, names = table["cell"], table["boundname"]
        placed = np.append(np.ones(len(layout.nodes), bool), False)[cells]
        chosen = np.ones(len(cells), bool) if by in ("all", "entry", "boundname") else placed
        if self.keys.layers:
            chosen = placed & np.isin(layout.layers[cells] + 1, self.keys.layers)
        if self._boundname:
            chosen = chosen & (names == self._boundname)
        keys: Any = 0
        if by == "layer":
            keys = layout.layers[cells]
        elif self.zones is not None:
            keys = self.zones.of[layout.nodes[cells]]
        elif by == "cell":
            keys = layout.nodes[cells] if in_cells(source, target) else layout.columns[cells]
        elif by == "boundname":
            distinct, name = np.unique(names, return_inverse=True)
            keys = np.array([self._number(n) if n else -1 for n in distinct.tolist()], int)[name]
        elif by == "entry":
            keys = self._entries.of(source, target, period, chosen)
        return np.where(chosen, keys, -1)

    def _number(self, name: str) -> int:
        return self._names.setdefault(name, len(self._names))

    def labels(self, source: Source, keys: np.ndarray) -> list[Any]:
        """What a result calls the groups with those `keys`."""
        names, by = list(self._names), self.keys.by
        if self.zones is not None:
            return [self.zones.labels[key] for key in keys]
        if by == "boundname":
            return [names[key].lower() for key in keys]
        if by == "layer":
            return (keys + 1).tolist()
        return [self._entries.labels[key] for key in keys.tolist()]
