"""The flow through any face between two cells, under any of MODFLOW's formulations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsmc.groundwater.modflow.twin.cells import (
    LEAST_DIVISOR,
    Averaging,
    Cells,
    Conductivity,
    Faces,
    Formulation,
    saturation_at,
)
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, Condition, Destination, Local, Term

#: If two numbers' ratio is within this of 1, their arithmetic mean stands for the logarithmic one.
_LOG_MEAN_TOLERANCE = 0.005
#: HIGHEST_CELL_SATURATION applies only between cells whose bottoms differ by at least this.
_MIN_BOTTOM_DIFFERENCE = 0.01


@dataclass(frozen=True)
class FaceFlow(Condition):
    """The flow through a face from its first cell to its second: conductance × (h₁ − h₂).

    Each field from `k` on has a row for each side. `given` is the saturation of a cell that does
    not convert.
    """

    formulation: Formulation
    vertical: bool
    staggered: Any
    width: Any
    k: Any
    length: Any
    top: Any
    bottom: Any
    converts: Any
    given: Any

    @classmethod
    def groups(
        cls, cells: Cells, faces: Faces, formulations: Sequence[Formulation], **more: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Self]]:
        """For each group of `faces` with the same options: their indices, and their condition."""
        keys = 2 * faces.formulation + faces.vertical
        for key in np.unique(keys).tolist():
            chosen = np.flatnonzero(keys == key)
            some = faces.only(chosen)
            sides = (cells.top, cells.bottom, cells.converts, cells.saturation)
            yield (
                chosen,
                cls(
                    formulations[key // 2],
                    bool(key % 2),
                    some.staggered,
                    some.widths,
                    None,
                    some.lengths,
                    *(part[some.ends] for part in sides),
                    **{name: values[chosen] for name, values in more.items()},
                ),
            )

    def term(self, faces: Faces, *further: np.ndarray, **keys: Any) -> Term:
        """This condition on its `faces`, reading their two cells and any `further` ones."""
        first, second = faces.ends.T
        keys = {"targets": [Destination(first, -1), Destination(second)]} | keys
        across = {"k": Conductivity(faces.ends, faces.weights)}
        return Term(self, [first, second, *further], conductivities=across, at_held=True, **keys)

    @property
    def linear(self) -> bool:
        """Whether the cells on both sides of every face are always confined."""
        return not self.converts.any()

    def heights(self, saturation: Tensor) -> Tensor:
        """The saturated thickness on each side; on a staggered face, the part that both share."""
        wet = saturation * (self.top - self.bottom)
        shared = (self.bottom + wet).minimum(self.top.amin(0)) - self.bottom.amax(0)
        return shared.where(self.staggered, wet).clamp(min=LEAST_DIVISOR)

    def conductance_at(self, saturation: Tensor) -> Tensor:
        """The conductance at the two sides' `saturation`, by the model's way of averaging."""
        heights, k, averaging = self.heights(saturation), self.k, self.formulation.averaging
        if self.vertical:
            return self.width / (heights / 2 / k).sum(0)
        if averaging == Averaging.HARMONIC:
            return self.width / (self.length / heights / k).sum(0)
        if averaging == Averaging.LOGARITHMIC:
            return self.width * _logarithmic_mean(*(k * heights)) / self.length.sum(0)
        if averaging == Averaging.AMT_LMK:
            return self.width * heights.mean(0) * _logarithmic_mean(*k) / self.length.sum(0)
        return self.width * heights.mean(0) / (self.length / k).sum(0)

    def hindered(self, conductance: Tensor, saturation: Tensor) -> Tensor:
        """The `conductance` after any barriers in the face. A plain face has none."""
        return conductance

    def _saturation(self, head: Tensor) -> Tensor:
        top, bottom, options = self.top, self.bottom, self.formulation
        if options.highest_cell and not self.vertical:
            lower = bottom <= bottom.flip(0) - _MIN_BOTTOM_DIFFERENCE
            top, bottom = top.flip(0).where(lower, top), bottom.flip(0).where(lower, bottom)
        saturation = saturation_at((head - bottom) / (top - bottom), options.newton)[0]
        return saturation.where(self.converts, self.given)

    def conductance(self, at: Local) -> Tensor:
        """The conductance `[entries, batch]` at the heads of the two cells, barriers included."""
        head, options = at.values[:2], self.formulation
        saturation = self._saturation(head.detach() if at.picard else head)
        if self.vertical and options.variable_cv:
            lower = saturation[1] if options.dewatered else torch.ones_like(saturation[1])
            confined = (head >= self.top).all(0) | ~self.converts.any(0)
            saturation = self.given.where(confined, torch.stack([saturation[0], lower]))
        elif self.vertical or options.newton:
            full = self.hindered(self.conductance_at(self.given), self.given)
            upstream = saturation[0].where(head[0] > head[1], saturation[1])
            return full if self.vertical else full * upstream.where(self.converts.any(0), 1)
        return self.hindered(self.conductance_at(saturation), saturation)

    def outputs(self, at: Local) -> dict[str, Tensor]:
        """The flow from the first cell to the second.

        With PERCHED, the flow down into a cell that is not full does not depend on that cell's
        head.
        """
        first, second = at.values
        if self.vertical and self.formulation.perched:
            second = self.bottom[0].where(self.converts[1] & (second < self.top[1]), second)
        return {EXCHANGE: self.conductance(at) * (first - second)}


def _logarithmic_mean(one: Tensor, other: Tensor) -> Tensor:
    apart = (other / one - 1).abs() >= _LOG_MEAN_TOLERANCE
    return ((other - one) / (other / one).where(apart, 2).log()).where(apart, (one + other) / 2)
