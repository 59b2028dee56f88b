"""A model's active cells and the faces between them, as NumPy arrays."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from torch import Tensor

#: NEWTON rounds the corners of the saturation over this share of a cell's thickness.
ROUNDED = 1e-6
#: A length or a slope that divides is at least this, to keep the quotient and its square finite.
LEAST_DIVISOR = 1e-100
#: The least divisor where the numbers may be in single precision, whose range is narrower.
LEAST_SINGLE = 1e-30


class Averaging(Enum):
    """How two cells share a horizontal face. `AMT` takes the arithmetic mean of their thickness."""

    HARMONIC = "harmonic"
    LOGARITHMIC = "logarithmic"
    AMT_LMK = "amt-lmk"
    AMT_HMK = "amt-hmk"


class Formulation(NamedTuple):
    """The options of NPF, and NEWTON, for a face. `highest_cell` is HIGHEST_CELL_SATURATION."""

    newton: bool = False
    averaging: Averaging = Averaging.HARMONIC
    variable_cv: bool = False
    dewatered: bool = False
    perched: bool = False
    highest_cell: bool = False


class Cells(NamedTuple):
    """The active cells. Each array has a row for each cell.

    Attributes:
        converts: Whether its saturation follows its head. If not, that is `saturation`.
        start: The initial head.
        k: The model's own K.
        ratios: `[cells, 3]`: K, K22 and K33, over K.
        beneath: How many cells further on the one under it is; 0 if there is none.
    """

    top: np.ndarray
    bottom: np.ndarray
    converts: np.ndarray
    saturation: np.ndarray
    start: np.ndarray
    area: np.ndarray
    k: np.ndarray
    ratios: np.ndarray
    beneath: np.ndarray

    def along(self, cells: np.ndarray, axes: np.ndarray | int) -> "Conductivity":
        """The conductivity of those `cells` along `axes`: 0 for K, 1 for K22, and 2 for K33."""
        return Conductivity(cells, np.eye(3)[axes] / self.ratios[cells])


class Conductivity(NamedTuple):
    """The conductivity of some `cells` in given directions, which is K / Σ `weights`.

    The weights `[*cells.shape, 3]` are the direction's squared cosines with the axes of K, K22 and
    K33, over those conductivities' ratios to K.
    """

    cells: np.ndarray
    weights: np.ndarray


class Faces(NamedTuple):
    """The faces between cells. Each array has a row for each, and perhaps a column for each side.

    Attributes:
        ends: The two cells. Of a `vertical` face, the upper is first.
        staggered: Whether only the height that both cells share conducts.
        lengths: `[faces, 2]`, the distances from the cells' centres to the face.
        widths: The width of the face; for a `vertical` connection, its area.
        weights: `[faces, 2, 3]`, the weights of each cell's `Conductivity` across the face.
        formulation: The number of its `Formulation`, which is its model's or its exchange's.
    """

    ends: np.ndarray
    vertical: np.ndarray
    staggered: np.ndarray
    lengths: np.ndarray
    widths: np.ndarray
    weights: np.ndarray
    formulation: np.ndarray

    def only(self, chosen: np.ndarray) -> "Faces":
        """The faces that `chosen` selects, as a mask or as indices."""
        return Faces(*(part[chosen] for part in self))

    def between(self, pairs: np.ndarray) -> np.ndarray:
        """The face between each of the `pairs` `[n, 2]` of cells, or −1."""
        keys, wanted = (np.sort(ends, 1) @ [2**31, 1] for ends in (self.ends, pairs))
        order = np.append(keys.argsort(kind="stable"), -1)
        face = order[keys[order[:-1]].searchsorted(wanted)]
        return np.where(np.append(keys, -1)[face] == wanted, face, -1)


def stacked(parts: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """The fields of several `Cells` or `Faces`, each concatenated over the `parts`."""
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def saturation_at(height: Tensor, rounded: bool) -> tuple[Tensor, Tensor]:
    """The saturation, and its derivative, at a `height` of (head − bottom) / thickness.

    It is the height clamped to 0 … 1, with NEWTON's smooth corners if `rounded`.
    """
    inside = height.clamp(0, 1)
    margin = 0.5 - (inside - 0.5).abs()
    if not rounded:
        return inside, margin.sign()
    steepness = (margin / ROUNDED).clamp(max=1)
    corner = (1 - steepness).square() * (ROUNDED / 2) * (0.5 - inside).sign()
    return ((inside + corner - ROUNDED / 2) / (1 - ROUNDED)).clamp(0, 1), steepness / (1 - ROUNDED)


def smoothstep(height: Tensor) -> Tensor:
    """3s² − 2s³, where s is `height` within 0 … 1."""
    share = height.clamp(0, 1)
    return share.square() * (3 - 2 * share)
