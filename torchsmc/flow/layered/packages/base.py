"""What the twin needs to know of a MODFLOW package."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import numpy as np
import torch

from torchsmc.flow.layered.cells import Cells
from torchsmc.flow.layered.terms import Boundary, Store

#: A list's columns under flopy's names, with each row's active cell, or −1, under `"cell"`.
Table = dict[str, np.ndarray]
#: The options that change no head, or that are dealt with when the file is read.
HARMLESS = frozenset(
    {
        *("PRINT_INPUT", "PRINT_FLOWS", "SAVE_FLOWS", "EXPORT_ARRAY_ASCII", "EXPORT_ARRAY_NETCDF"),
        *("AUXILIARY", "AUX", "AUXMULTNAME", "BOUNDNAMES", "OBS6", "READASARRAYS", "READARRAYGRID"),
    }
)


class PackageFile(Protocol):
    """A package's input file, as the front end offers it."""

    kind: str
    name: str

    @property
    def options(self) -> dict[str, list[str]]:
        """The words after each option."""

    def period(self, number: int) -> Table:
        """The list that holds in that period, counted from 0; empty if there is none."""

    def rows(self, block: str) -> Table:
        """The list in another block, such as `"packagedata"`."""

    def array(self, name: str) -> np.ndarray | None:
        """One of its GRIDDATA in the active cells, if it is given."""

    def numbers(self, column: np.ndarray) -> np.ndarray:
        """A column as numbers."""


def unknown_options(kind: str, options: Mapping[str, Any], known: str) -> list[str]:
    """Such as `XT3D in NPF`, for each option that is neither harmless nor among those `known`."""
    others = options.keys() - HARMLESS - set(known.split())
    return [f"{option.removesuffix('6')} in {kind}" for option in sorted(others)]


class Package:
    """A package of a model. Each subclass in this folder is found by its `kinds`.

    Attributes:
        kinds: Its names in a model's name file, without the 6.
        columns: Those of its PERIOD blocks, if it has a list of cells there.
        arrays: Those of its GRIDDATA block.
        options: Those that the twin has, beside the harmless ones.
        groups: For each input that an unknown factor may scale, the names that choose it. A
            boundary's flow is in proportion to the first of `columns`.
        exact: Whether the twin has its equations. If not, MODFLOW itself must set the weights.
        parsed: Whether the twin reads more of its file than the options.
        has_flows: Whether it exchanges water with the aquifer.
    """

    kinds: ClassVar[tuple[str, ...]] = ()
    columns: ClassVar[tuple[str, ...]] = ()
    arrays: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[str] = ""
    groups: ClassVar[dict[str, tuple[str, ...]]] = {}
    exact: ClassVar[bool] = False
    parsed: ClassVar[bool] = False
    has_flows: ClassVar[bool] = False

    def __init__(self, file: PackageFile, cells: Cells) -> None:
        self.file, self.cells = file, cells

    def lacking(self) -> list[str]:
        """What the twin cannot do of this package."""
        if not self.exact:
            return [self.file.kind]
        return unknown_options(self.file.kind, self.file.options, self.options)

    def boundaries(self, period: int) -> list[Boundary]:
        """Its boundary conditions in that period."""
        return []

    def boundnames(self, period: int) -> np.ndarray:
        """The name of each row of those, if they have names."""
        return np.zeros(0, str)

    def store(self, newton: bool, device: torch.device) -> Store | None:
        """Its storage, if it has any, with or without NEWTON's smoothing."""
        return None


class ListPackage(Package):
    """A package whose PERIOD blocks give cells with numbers in `columns`."""

    exact = parsed = has_flows = True

    def boundaries(self, period: int) -> list[Boundary]:
        """Those that `from_rows` makes of the period's list."""
        if not (table := self.file.period(period)):
            return []
        first, *rest = (self.file.numbers(table[name]) for name in self.columns)
        for name in self.file.options.get("AUXMULTNAME", ()):
            first = first * self.file.numbers(table.get(name.lower(), 0 * first))
        return self.from_rows(table, first, *rest)

    def from_rows(self, table: Table, *columns: Any, **_: Any) -> list[Boundary]:
        """The boundaries, given the list and each of its `columns` as numbers."""
        raise NotImplementedError

    def boundnames(self, period: int) -> np.ndarray:
        """From the period's list."""
        return np.asarray(self.file.period(period).get("boundname", []), str)
