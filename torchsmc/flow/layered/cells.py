"""A model's active cells and the faces between them, as NumPy arrays."""

from enum import Enum
from typing import NamedTuple

import numpy as np
from torch import Tensor

#: NEWTON rounds the corners of the saturation over this share of a cell's thickness.
_ROUNDED = 1e-6


class Averaging(Enum):
    """How two cells share a horizontal face. `AMT` takes the arithmetic mean of their thickness."""

    HARMONIC = "harmonic"
    LOGARITHMIC = "logarithmic"
    AMT_LMK = "amt-lmk"
    AMT_HMK = "amt-hmk"


class Formulation(NamedTuple):
    """MODFLOW's options of these names. Without `newton`, a cell that falls dry is gone."""

    newton: bool = False
    averaging: Averaging = Averaging.HARMONIC
    variable_cv: bool = False
    dewatered: bool = False
    perched: bool = False


class Cells(NamedTuple):
    """Each array is `[cells]`, but for `positions` `[cells, dim]`, which guide the solver.

    Attributes:
        converts: Whether its saturation follows its head. If not, that is `saturation`.
        start: The initial head.
    """

    top: np.ndarray
    bottom: np.ndarray
    converts: np.ndarray
    saturation: np.ndarray
    start: np.ndarray
    area: np.ndarray
    positions: np.ndarray | None


class Faces(NamedTuple):
    """Each array has a row for each face; those with two columns have one for each side.

    Attributes:
        ends: The two cells. Of a `vertical` face, the upper is first.
        staggered: Whether only the height that both cells share conducts.
        lengths: From the cells' centres to the face.
        widths: A vertical face's is its area.
        ratios: The conductivity across the face, over the cell's K.
    """

    ends: np.ndarray
    vertical: np.ndarray
    staggered: np.ndarray
    lengths: np.ndarray
    widths: np.ndarray
    ratios: np.ndarray


def saturation_at(height: Tensor, newton: bool) -> tuple[Tensor, Tensor]:
    """The saturation at a `height` in thicknesses, and its derivative by that."""
    inside = height.clamp(0, 1)
    steepness = (inside - 0.5).abs_().neg_().add_(0.5)
    if not newton:
        return inside, steepness.sign_()
    steepness.div_(_ROUNDED).clamp_(max=1)
    corner = (1 - steepness).square_().mul_(_ROUNDED / 2).copysign_(0.5 - inside)
    rounded = corner.add_(inside).sub_(_ROUNDED / 2).div_(1 - _ROUNDED).clamp_(0, 1)
    return rounded, steepness.div_(1 - _ROUNDED)
