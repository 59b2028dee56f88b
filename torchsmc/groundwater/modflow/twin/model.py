"""What a model consists of, and how parameters change it.

A run is a function of one vector θ for each sample. Its first entries are ln K in the cells of the
model that is calibrated. Each of the others is added to some of the model's inputs, or to their
logarithms. The place −1 in θ always holds zero.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsmc.groundwater.modflow.twin.cells import Cells, Faces, Formulation
from torchsmc.groundwater.modflow.twin.terms import CellStorage, Term

#: One input of a package: the package's number, and the input's name.
Input = tuple[int, str]
#: From so many cells on, a factorisation costs far more than relaxing the few cells that lag.
MANY_CELLS = 10_000
#: From so many cells times time steps on, planning each step or checking it is too much work.
MANY_CELL_STEPS = 400_000


class Step(NamedTuple):
    """A time step: when it ends, how long it is, which `stresses` hold, and its period from 0."""

    end: float
    length: float
    steady: bool
    stresses: int
    period: int


class Nodes:
    """The unknowns: first the cells, then whatever packages add.

    Attributes:
        start, bottom, top: Each node's starting value and its elevations. A discharge is never
            below its bottom, and its top is NaN.
        near: A cell near each node, whose position the solver takes for the node's.
    """

    def __init__(self, cells: Cells) -> None:
        self.start, self.bottom, self.top = cells.start, cells.bottom, cells.top
        self.near = np.arange(len(cells.top))

    def levels(self, near: np.ndarray, start: Any, bottom: Any, top: Any) -> np.ndarray:
        """Add the stages of lakes or the heads in wells, and return their numbers."""
        count = len(self.near)
        given = {"near": near.clip(0), "start": start, "bottom": bottom, "top": top}
        for name, values in given.items():
            setattr(self, name, np.append(getattr(self, name), np.broadcast_to(values, len(near))))
        return np.arange(count, len(self.near))

    def discharges(self, near: np.ndarray, start: Any = 0.0, least: float = 0.0) -> np.ndarray:
        """Add nodes whose value is the sum of what flows into them, and return their numbers."""
        return self.levels(near, start, least, np.nan)


class Adjustment(NamedTuple):
    """How θ changes one input of a package.

    Attributes:
        places: From a period to `[parameters, rows]`, the entries of θ whose sum acts on each row.
        offset: Whether that sum is added to the input, and not to its logarithm.
        bounds: From a time step's period and end to the least and the greatest value, each
            `[rows]`. The value is the input times any AUXMULTNAME.
        in_time: Whether a row has other entries of θ in each period.
    """

    places: Callable[[int], np.ndarray]
    offset: bool
    bounds: Callable[[int, float], tuple[np.ndarray, np.ndarray]]
    in_time: bool = False

    def applied(self, values: Tensor, change: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The input's `values`, shifted by `change` or scaled by exp(`change`), within bounds."""
        return (values + change if self.offset else values * change.exp()).clamp(low, high)


@dataclass(frozen=True)
class TwinModel:
    """A simulation's flow models, as one system of equations.

    Attributes:
        size: The number of cells of the model that is calibrated. They come first.
        newton: Whether the models use NEWTON. Without it, a cell that falls dry becomes inactive.
        claimed: Whether a package has the flow through each face among its own terms.
        stresses: The packages' terms, each time that any of them change.
        positions: `[cells, dim]` to guide the solver, if they are known.
        cell_places: For any of k22 and k33 (as ratios to K), ss, sy and strt: the entry of θ that
            changes it in each of the first `size` cells.
        cell_bounds: The least and the greatest value of those and of k in each such cell. θ keeps
            the arrays within them, and they hold for the values of TVK and TVS too.
        adjustments: How θ changes each of the other inputs that it acts on.
    """

    cells: Cells
    size: int
    faces: Faces
    formulations: Sequence[Formulation]
    newton: bool
    claimed: np.ndarray
    nodes: Nodes
    storage: CellStorage
    stresses: Sequence[Sequence[Term]]
    steps: Sequence[Step]
    positions: np.ndarray | None
    cell_places: Mapping[str, np.ndarray] = field(default_factory=dict)
    cell_bounds: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    adjustments: Mapping[Input, Adjustment] = field(default_factory=dict)

    @property
    def has_many_cell_steps(self) -> bool:
        """Whether the model's size calls for the relaxed chord method, and for shorter checks."""
        cells = len(self.cells.top)
        return cells >= MANY_CELLS and cells * len(self.steps) >= MANY_CELL_STEPS

    @property
    def dries(self) -> bool:
        """Whether cells can fall dry and become inactive, as convertible ones do without NEWTON."""
        return not self.newton and bool(self.cells.converts.any())
