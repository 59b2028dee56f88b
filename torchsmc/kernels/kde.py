"""The kernel of the paper's appendix: a draw from the particles' kernel density estimate."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.errors import positive
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Move, Proposal, Stage
from torchsmc.mixture.weighted import thinned

#: The scaling in the paper's appendix.
_PAPERS_SCALING = 0.04


@dataclass(frozen=True)
class KDE:
    """`"kde"`: z + N(0, `scaling` × the sample covariance), always accepted, so **approximate**.

    Args:
        scaling: The square of the bandwidth, in units of the particles' spread.
    """

    scaling: float = _PAPERS_SCALING
    name: ClassVar[str] = "kde"
    exact: ClassVar[bool] = False

    def __post_init__(self) -> None:
        positive("scaling", self.scaling)

    def calibrate(self, layer: Stage, generator: torch.Generator) -> Move:
        """The move that adds noise with `scaling` times the covariance of the stage's particles.

        The rows √wᵢ (zᵢ − mean) are a root of that covariance, so no matrix is factorised.
        """
        # Each proposal draws a number for each row, so the work grows as the square of the rows.
        rows, weights = thinned(layer.weights, math.isqrt(TUNING.array_numbers), generator)
        points = layer.coordinates[rows]
        shares = (weights / weights.sum()).to(points)
        return _Jitter((points - shares @ points) * (self.scaling * shares).sqrt()[:, None])


class _Jitter(Move):
    """The proposal z′ = z + Rᵀξ, whose noise has the covariance RᵀR for a `root` R `[m, dim]`."""

    def __init__(self, root: Tensor) -> None:
        self.root = root

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        noise = draws.normal((len(coordinates), len(self.root)), generator, coordinates.dtype)
        return Proposal(coordinates.addmm(noise, self.root))
