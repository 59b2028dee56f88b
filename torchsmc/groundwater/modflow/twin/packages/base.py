"""What the twin needs to know of a MODFLOW package, and what a package may ask of its file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from torchsmc.groundwater.modflow.twin.cells import Cells, Faces, Formulation
from torchsmc.groundwater.modflow.twin.model import Nodes
from torchsmc.groundwater.modflow.twin.readout import Gauge
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, CellStorage, InputRows, Reading, Term

#: A list's columns by name: numbers, or text if any entry is no number. `cell` has each row's
#: active cell, or −1, and `boundname` its name in capitals.
Table = Mapping[str, np.ndarray]
#: The options that change no head, or that are dealt with when the file is read.
_HARMLESS = """PRINT_INPUT PRINT_FLOWS PRINT_STAGE PRINT_HEAD SAVE_FLOWS EXPORT_ARRAY_ASCII
EXPORT_ARRAY_NETCDF AUXILIARY AUX AUXMULTNAME BOUNDNAMES OBS6 TS6 TAS6 READASARRAYS READARRAYGRID
STAGE HEAD BUDGET BUDGETCSV PACKAGE_CONVERGENCE"""


class When(NamedTuple):
    """A time step: its period from 0, its start and end, and whether it is the period's first."""

    period: int
    start: float
    end: float
    first: bool = True


class PackageFile(Protocol):
    """A package's input file, as the front end offers it.

    Attributes:
        model: The name of its model. That of an exchange's package is empty.
        models: The models in which the first and the second cell of a row lie.
        periods: The periods, counted from 0, that have a PERIOD block.
    """

    kind: str
    name: str
    model: str
    models: tuple[str, str]
    options: dict[str, list[str]]
    periods: list[int]

    def dimension(self, name: str, default: int = 0) -> int:
        """The number `name` in the DIMENSIONS block, or else the `default`."""

    def block_names(self) -> set[str]:
        """The names of the file's blocks that are not empty."""

    def lines(self, block: str, period: int | None = None) -> list[list[str]]:
        """The words of each line of a `block`, or of the PERIOD block that holds in a `period`."""

    def table(self, block: str, columns: Sequence[str], period: int | None = None) -> Table:
        """A `block` as a list with those `columns`; with a `period`, the list that holds then.

        A column whose name ends in `cell` has the number of an active cell, or −1.
        """

    def cell(self, words: Sequence[str]) -> np.ndarray:
        """The active cell that some words name, or −1."""

    def array(self, name: str) -> np.ndarray | None:
        """The GRIDDATA array `name` in the active cells, or None if the file does not give it."""

    def numbers(self, column: Any, when: When | None = None) -> np.ndarray:
        """A `column` as numbers, with each time series at its value in the time step `when`."""

    def included(self, name: str) -> np.ndarray:
        """The numbers `[rows, NCOL]` in the TABLE block of the file with that `name`."""


@dataclass
class PackageContext:
    """What all of a simulation's packages share.

    Attributes:
        first_cell: The number of each model's first cell, by the model's name.
    """

    cells: Cells
    faces: Faces
    formulations: list[Formulation]
    newton: bool
    first_cell: dict[str, int]
    nodes: Nodes
    packages: list["Package"] = field(default_factory=list)


class Input(NamedTuple):
    """An input of a package that a parameter may change.

    Attributes:
        groups: The names by which a problem file chooses it.
        offset: Whether it is an elevation, which is shifted and not scaled.
        block: Where it stands in the file: a block with a list, GRIDDATA, or `SETTING` for a
            keyword in the PERIOD blocks.
    """

    groups: tuple[str, ...]
    offset: bool = False
    block: str = "PERIOD"


SETTING = "SETTING"


class Port(NamedTuple):
    """Where a mover meets a package.

    Attributes:
        available: The node with the water that a well, reach or outlet can provide.
        remaining: The node that would get this water otherwise, or −1.
        receiving: The node that water for a well, reach or lake flows into.
    """

    available: np.ndarray
    remaining: np.ndarray
    receiving: np.ndarray


def unknown_options(kind: str, options: Mapping[str, Any], known: str) -> list[str]:
    """A text such as `XT3D in NPF` for each of the `options` that is not harmless or `known`."""
    others = options.keys() - {*_HARMLESS.split(), *known.split()}
    return [f"{option.removesuffix('6')} in {kind}" for option in sorted(others)]


class Package:
    """A package of a model. Each subclass in this folder is found by its `kinds`.

    Attributes:
        kinds: Its names in a model's name file, without the 6.
        options, blocks: The options and blocks that the twin has, beside the harmless ones.
        arrays: The names of the arrays in its GRIDDATA block.
        inputs: The inputs that a parameter may change. The package's own name chooses the first.
        observations: The types of its OBS file that the twin can give.
        exact: Whether the twin has its equations. If not, MODFLOW itself must set the weights.
        has_flows: Whether it exchanges water with the aquifer.
        routes: Whether it has flows of its own beside that exchange, as a stream has.
        number: Its place among the simulation's packages.
        port: Where a mover can take or bring its water, if it has the option MOVER.
    """

    kinds: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[str] = ""
    blocks: ClassVar[str] = "PERIOD"
    arrays: ClassVar[tuple[str, ...]] = ()
    inputs: ClassVar[dict[str, Input]] = {}
    observations: ClassVar[str] = ""
    exact: ClassVar[bool] = True
    has_flows: ClassVar[bool] = False
    routes: ClassVar[bool] = False

    def __init__(self, file: PackageFile, context: PackageContext) -> None:
        self.file, self.context, self.cells = file, context, context.cells
        self.number = len(context.packages)
        self.port: Port | None = None

    def lacking(self) -> list[str]:
        """What the twin lacks of this package, in words: all of it, or some options and blocks."""
        kind = self.file.kind
        if not self.exact:
            return [kind]
        blocks = self.file.block_names() - {"OPTIONS", "DIMENSIONS", *self.blocks.split()}
        options = unknown_options(kind, self.file.options, self.options)
        return options + [f"the block {name} in {kind}" for name in sorted(blocks)]

    @property
    def varies(self) -> bool:
        """Whether its terms can change from step to step, and not only with its PERIOD blocks."""
        return bool({"TS6", "TAS6"} & self.file.options.keys())

    def terms(self, when: When) -> list[Term]:
        """The terms that the package adds to the equations in the time step `when`."""
        return []

    def claimed(self) -> np.ndarray:
        """The numbers of the faces whose flow is among the package's own terms."""
        return np.zeros(0, int)

    def add_storage(self, storage: CellStorage) -> None:
        """Write the package's storage, if it has any, into the cells' `storage`."""

    def rows(self, name: str, period: int) -> Table:
        """The list that holds the input `name` in a `period`, with `cell` and `boundname`.

        For the name `EXCHANGE`, it is the list whose rows exchange water with the aquifer.
        """
        return {"cell": np.zeros(0, int), "boundname": np.zeros(0, str)}

    def least(self, name: str, when: When) -> np.ndarray | float:
        """The lowest value of an input that MODFLOW accepts, for each row."""
        return -np.inf

    def moved(self, rows: np.ndarray) -> list[Reading]:
        """The readings to which water counts that a mover takes from those `rows`."""
        return [self.reading("to-mvr", rows, -1)]

    def received(self, rows: np.ndarray) -> list[Reading]:
        """The readings to which water counts that a mover brings to those `rows`."""
        return [self.reading("from-mvr", rows)]

    def gauge(self, kind: str, identifiers: Sequence[str]) -> Gauge:
        """The gauge for one of the package's OBS lines, with the type `kind` and `identifiers`."""
        return Gauge(self.number, kind, None, (kind, *identifiers))

    def why_no_value(self, gauge: Gauge, period: int) -> str:
        """Why MODFLOW writes no value for an OBS line's `gauge` in a `period`; empty if it does."""
        if "mvr" in gauge.name and "MOVER" not in self.file.options:
            return f"{self.file.name} has no MOVER"
        return ""

    def named(self, boundname: str) -> Gauge:
        """The gauge of the flow into the aquifer through the rows with that `boundname`."""

        def rows(period: int) -> np.ndarray:
            return np.flatnonzero(self.rows(EXCHANGE, period)["boundname"] == boundname)

        return Gauge(self.number, EXCHANGE, rows)

    def listed_as(self, rows: np.ndarray) -> np.ndarray:
        """The numbers, from 0, under which MODFLOW's budget has the flows through those rows."""
        return rows

    def reading(
        self, name: str, rows: np.ndarray, sign: float = 1.0, output: str = EXCHANGE
    ) -> Reading:
        """A `Reading` that counts `sign` × `output` towards this package's quantity `name`."""
        return Reading(self.number, name, rows, sign, output)

    def source(self, name: str, rows: np.ndarray) -> InputRows:
        """The `InputRows` that tie a condition's field to `rows` of this package's input `name`."""
        return InputRows(self.number, name, rows)
