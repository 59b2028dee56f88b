"""What a model consists of, as NumPy arrays. Only its active cells are numbered."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np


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
    ss_confined_only: bool = False


class Cells(NamedTuple):
    """Each array is `[cells]`, but for `positions` `[cells, dim]`, which guide the solver.

    Attributes:
        converts: Whether its saturation follows its head. If not, that is `saturation`.
        start: The initial head.
        elastic, drainable: The volumes released by a unit fall of the head: under pressure, and
            from the pores, if the cell `drains`.
    """

    top: np.ndarray
    bottom: np.ndarray
    converts: np.ndarray
    saturation: np.ndarray
    start: np.ndarray
    elastic: np.ndarray
    drainable: np.ndarray
    drains: np.ndarray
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


class Stresses(NamedTuple):
    """Each entry gives its cell rate + conductance × (level − the head clamped to low … high).

    Attributes:
        packages, numbers: Which package it is from, and which row of that package's list.
        fixes: If set, the cell's head is `level`, and that is all.
        falls: Whether it passes through dry cells to the first wet one.
        taper: A rate goes smoothly to zero within this height above the cell's bottom.
    """

    packages: np.ndarray
    numbers: np.ndarray
    cells: np.ndarray
    rate: np.ndarray
    conductance: np.ndarray
    level: np.ndarray
    low: np.ndarray
    high: np.ndarray
    taper: np.ndarray
    fixes: np.ndarray
    falls: np.ndarray

    @classmethod
    def of(cls, package: int, cells: np.ndarray, **given: np.ndarray | float) -> "Stresses":
        """One package's entries, with nothing but what is `given`."""
        columns: dict[str, Any] = {
            "packages": package,
            "numbers": np.arange(len(cells)),
            "cells": cells,
        }
        columns |= {"low": -np.inf, "high": np.inf, "fixes": False, "falls": False, **given}
        return cls(*(np.broadcast_to(columns.get(name, 0.0), len(cells)) for name in cls._fields))

    @classmethod
    def joined(cls, parts: "list[Stresses]") -> "Stresses":
        """Those whose cell is active, which is to say not negative."""
        columns = zip(cls.of(0, np.zeros(0, int)), *parts, strict=True)
        whole = cls(*map(np.concatenate, columns))
        return cls(*(column[whole.cells >= 0] for column in whole))


class Step(NamedTuple):
    """A time step: when it ends, how long it is, and which of the model's `stresses` hold."""

    end: float
    length: float
    steady: bool
    stresses: int


@dataclass(frozen=True)
class Model:
    """See the module.

    Attributes:
        factors: For each package, the number of the unknown factor on its flows; −1 for none.
        storage_factors: The same for the `elastic` and the `drainable` storage.
    """

    cells: Cells
    faces: Faces
    formulation: Formulation
    stresses: list[Stresses]
    steps: list[Step]
    factors: tuple[int, ...] = ()
    storage_factors: tuple[int, int] = (-1, -1)
