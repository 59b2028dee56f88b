"""Observation wells in a model: the cells that each is open to, and what it reads there."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.constants import constant, constant_like
from torchsmc._core.tangents import affine
from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow.files.grids import Layout
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.observations import DRY, RunObservation
from torchsmc.groundwater.modflow.twin.readout import Readout, Times
from torchsmc.problem.observations import HEAD

#: A measured K or T is that of at least this share of its screen, however low the water is.
_LEAST_WET = 0.01


def downward(layout: Layout, cells: np.ndarray) -> np.ndarray:
    """Each of the `cells` and those beneath it, `[m, n]`, padded by repeating the lowest."""
    order = np.lexsort((layout.layers, layout.columns))
    first = order.argsort()[cells]
    last = layout.columns[order].searchsorted(layout.columns[cells], "right") - 1
    return order[np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])]


class Wells(NamedTuple):
    """A well for each row of a table.

    Attributes:
        cells: `[m, n]`, the cells that each well is open to, from the top down, padded by repeating
            the lowest.
        screens: The top and the bottom of each screen in each of those cells, if the table has
            screens. In the padding they are equal.
        named: Whether the table gave the `names`.
    """

    names: np.ndarray
    points: np.ndarray
    cells: np.ndarray
    screens: tuple[np.ndarray, np.ndarray] | None = None
    named: bool = True

    def only(self, rows: np.ndarray) -> Self:
        """The wells of those `rows`, in that order."""
        screens = self.screens and (self.screens[0][rows], self.screens[1][rows])
        return type(self)(
            self.names[rows], self.points[rows], self.cells[rows], screens, self.named
        )

    def _observation(self, source: Source, kind: str, unit: str, times: Times) -> RunObservation:
        """An observation that reads the head in every cell of each well, at that well's time."""
        layout, readout = (
            source.layout,
            Readout.of(self.cells.ravel(), times.repeated(self.cells.shape[1])),
        )
        indices = (
            np.array(np.unravel_index(layout.nodes[self.cells[:, 0]], layout.shape), float) + 1
        )
        named: Any = dict(zip(layout.dimensions, indices, strict=True))
        observation = RunObservation(
            kind, self.names.tolist(), self.points, unit, times, readout, **named
        )
        names = np.unique(self.names, return_inverse=True)[1] * self.named
        observation.series = np.unique(
            names * len(layout.nodes) + self.cells[:, 0], return_inverse=True
        )[1]
        return observation

    def heads(self, source: Source, unit: str, times: np.ndarray | Times) -> RunObservation:
        """An observation of each well's water level, at its own time in `times`."""
        times = Times.at(times)
        heads, beneath = self._observation(source, HEAD, unit, times), None
        if source.model.dries:
            beneath = downward(source.layout, self.cells[:, -1])
            below = Readout.of(beneath[:, 1:].ravel(), times.repeated(beneath.shape[1] - 1))
            heads.readout = Readout.joined([heads.asked, below], source.model.size)
        if self.screens or beneath is not None:
            heads.combined = _WaterLevel(source, self, beneath)
        return heads

    def conductivities(self, source: Source, kind: str) -> RunObservation:
        """An observation of "ln T" or "ln K" over each well's screen, as `kind` says.

        T = Σ K b and K = T / Σ b, where b is the wet length of the screen in each cell after the
        first time step.
        """
        layout, first = source.layout, np.full(len(self.cells), source.model.steps[0].end)
        filler = np.diff(self.cells, axis=1, prepend=-1) == 0
        bottom = layout.bottom[self.cells]
        whole = (np.where(filler, bottom, layout.top[self.cells]), bottom)
        observation = self._observation(source, kind, "", Times.at(first))
        screens, observation.times = (
            _Screens(source, self._replace(screens=self.screens or whole)),
            None,
        )

        def combined(heads: Tensor, values: Values) -> Tensor:
            k, lengths = screens.wet(heads.unflatten(1, self.cells.shape), values, _LEAST_WET)
            total = (k * lengths).sum(2) / (lengths.sum(2) if kind == "ln K" else 1)
            return total.log().to(heads)

        observation.combined = combined
        return observation


class _Screens:
    """The wells' screens, cell by cell, as tensors."""

    def __init__(self, source: Source, wells: Wells) -> None:
        assert wells.screens is not None
        arrays = (wells.cells, *wells.screens, source.model.cells.converts[wells.cells])
        self._arrays: Any = [torch.from_numpy(array) for array in arrays]

    def wet(self, heads: Tensor, values: Values, least: float = 0.0) -> tuple[Tensor, Tensor]:
        """K and the wet length of the screen in each cell of each well, both `[batch, m, n]`.

        A wet length is at least the share `least` of the screen's length in that cell.
        """
        where, top, bottom, converts = (constant(array, heads.device) for array in self._arrays)
        lengths = (heads.clamp(bottom, top).where(converts, top) - bottom).maximum(
            least * (top - bottom)
        )
        return affine(lambda u: u[:, where], values["u"]).exp(), lengths

    def mean(self, heads: Tensor, values: Values, lowest: Tensor) -> Tensor:
        """Each well's mean head `[batch, m]`, weighted by K × the screen's wet length in each cell.

        A screen that is wholly above the water has the head `lowest`.
        """
        k, lengths = self.wet(heads, values)
        where, dry = constant(self._arrays[0], heads.device), heads == DRY
        weights = (k * (lengths + 1e-9 * (where == where[:, -1:]))).to(heads)
        return (weights * heads.where(~dry, lowest[..., None])).sum(2) / weights.sum(2)


class _WaterLevel:
    """Makes the wells' water levels `[batch, m]` from the heads in their cells.

    A dry well reads the head of the highest wet cell `beneath` it, or else the model's base.
    """

    def __init__(self, source: Source, wells: Wells, beneath: np.ndarray | None) -> None:
        self.shape, self.screens = wells.cells.shape, wells.screens and _Screens(source, wells)
        self.base = None if beneath is None else source.layout.bottom[beneath[:, -1]]

    def __call__(self, answers: Tensor, values: Values) -> Tensor:
        in_well, below = answers.tensor_split([int(np.prod(self.shape))], 1)
        in_well = in_well.unflatten(1, self.shape)
        lowest = in_well[..., -1]
        if self.base is not None:
            level = constant_like(self.base, in_well)
            deeper = below.reshape(*lowest.shape, below.shape[1] // self.shape[0]).unbind(2)
            for head in reversed([lowest, *deeper]):
                level = head.where(head != DRY, level)
            lowest = level
        return self.screens.mean(in_well, values, lowest) if self.screens else lowest
