"""An aquifer's model, as a front end hands it on: how it is solved, and where it lies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.grid import Grid
from torchsmc._core.tensors import Values
from torchsmc.problem.observations import Observation
from torchsmc.problem.pumping import WellRates


@dataclass(frozen=True)
class Placement:
    """Where a model's cells lie: in its arrays, and on a map.

    Attributes:
        active: Which entries of the model's arrays are cells.
        grid: The grid whose nodes a map has values at; None if the model has no coordinates.
        columns: `[*grid.shape]`, the column of cells under each of those nodes, or −1.
        crs: The map's coordinate system, from pyproj, if it is known.
        dimensions: The names of the arrays' axes, unless they are those of `grid`.
    """

    active: np.ndarray
    grid: Grid | None
    columns: np.ndarray
    crs: Any = None
    dimensions: tuple[str, ...] = ()

    def as_arrays(self, fields: Tensor) -> Tensor:
        """Fields `[n, cells]` as arrays `[n, *active.shape]`, with NaN where there is no cell."""
        arrays = fields.new_full((len(fields), *self.active.shape), torch.nan)
        arrays[:, torch.from_numpy(self.active).to(fields.device)] = fields.flatten(1)
        return arrays

    def in_cells(self, fields: Tensor) -> Tensor:
        """Arrays `[n, *active.shape]` as fields `[n, cells]`. Other shapes are unchanged."""
        is_array = fields.shape[1:] == self.active.shape
        return fields[:, torch.from_numpy(self.active)] if is_array else fields

    def as_map(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The `values` in some `columns`, on the grid's nodes, with NaN everywhere else."""
        plan = np.full(max(columns.max(), self.columns.max()) + 2, np.nan)
        plan[columns] = values
        return plan[self.columns]


class MappedQuantity(NamedTuple):
    """Samples `[n, k]` of a quantity to map, in the `columns` `[k]` of a `Placement`."""

    samples: np.ndarray
    columns: np.ndarray


class Image(NamedTuple):
    """Maps as pixels `[maps, x, y]`, and the outer bounds of those along x and y."""

    pixels: np.ndarray
    bounds: np.ndarray


class Model(ABC):
    """What the analysis and the report need of a site or a MODFLOW model.

    Attributes:
        heads: The head in every cell at the end, if the model has heads.
        balance: The inflow through each boundary and source at the end, if that has a meaning.
        stores: Whether storage makes up the rest of that balance.
        exports: The folder among the results that `export` writes, if any.
        map_units: The units of its places and of its heads, as UDUNITS has them; or empty.
    """

    placement: Placement
    heads: Observation | None = None
    balance: Observation | None = None
    stores = False
    exports: str | None = None
    map_units: tuple[str, str] = ("", "")

    @abstractmethod
    def solver(self, observations: Sequence[Observation]) -> Callable[[Values], Any]:
        """The exact map from the parameters' values to a solution that `observations` read."""

    @abstractmethod
    def affordable(self, observations: Sequence[Observation]) -> int:
        """How many of a posterior's samples to solve again for the `observations`, given time."""

    @abstractmethod
    def mapped(
        self, fields: Tensor, values: Values, heads: Tensor | None
    ) -> dict[str, MappedQuantity]:
        """What to map, given every sample's field in the cells, and the heads of some `values`."""

    @property
    def pumping(self) -> WellRates | None:
        """The wells that could fail to deliver their rates; None if none could."""
        return None

    def layers(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each layer's cells and their columns, by the text that ends its maps' names."""
        cells = np.arange(self.placement.active.sum())
        return {"": (cells, cells)}

    def image(self, maps: dict[str, np.ndarray]) -> Image:
        """The maps for a GIS: by default, a pixel around each node."""
        grid = self.placement.grid
        assert grid is not None
        bounds = np.add(grid.bounds, np.outer(grid.spacing, [-0.5, 0.5]))
        return Image(np.stack(list(maps.values())), bounds)

    def check(self, values: Values) -> list[str]:
        """Warnings from checking the solver on a few of the posterior's samples."""
        return []

    def record(self, samples: int) -> dict[str, Any]:
        """What the summary says of the model, once so many `samples` have been solved again."""
        return {}

    def check_folder(self, folder: Path) -> None:  # noqa: B027
        """Refuse a folder for the results if writing there would destroy the user's files."""

    def export(self, folder: Path, samples: Values, whole: Sequence[int] = ()) -> None:  # noqa: B027
        """Write the `samples` in the model's own formats, within the results' `folder`.

        Those with the numbers `whole` each become a model that runs.
        """
