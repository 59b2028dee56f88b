"""What a model consists of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torchsmc.flow.layered.cells import Cells, Faces, Formulation
from torchsmc.flow.layered.packages.base import Package
from torchsmc.flow.layered.terms import Boundary

#: One input of a package: the package's number, and the input's name.
Input = tuple[int, str]


class Step(NamedTuple):
    """A time step: when it ends, how long it is, and which of the model's `stresses` hold."""

    end: float
    length: float
    steady: bool
    stresses: int


@dataclass(frozen=True)
class Model:
    """A groundwater flow model.

    Attributes:
        stresses: For each period at which any of them change, every package's boundaries.
        factors: For each input that has an unknown factor, the number of that.
    """

    cells: Cells
    faces: Faces
    formulation: Formulation
    packages: list[Package]
    stresses: list[list[list[Boundary]]]
    steps: list[Step]
    factors: Mapping[Input, int] = field(default_factory=dict)
