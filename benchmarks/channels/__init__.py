"""Sand channels in silt: the problems, and their maps of sand.

A reference holds the wells' `points`, their `data` with a noise of 0.2, and the posterior's mean
share of `sand` on 64² cells. Its level set is that of `--example channels`, cut at ±0.45 with no
rescaling.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

import torchsmc
from torchsmc.examples import channels

#: The reference's threshold on the level set, and the width of its border.
_THRESHOLD, _WIDTH = 0.45, 0.025
NOISE = 0.2


class ReferenceChannels(torchsmc.Prior):
    """The reference's own prior of ln T."""

    def __init__(self, grid: torchsmc.Grid) -> None:
        super().__init__()
        self.grid, self.level = grid, channels.level_set(grid)
        self.dim = self.level.dim

    def forward(self, coordinates: Any) -> Tensor:
        """Coordinates `[batch, dim]` → ln T."""
        sand = ((_THRESHOLD - self.level(coordinates).abs()) / _WIDTH).sigmoid()
        return math.log(channels.CONTRAST) * sand


class Case(NamedTuple):
    """A problem, its wells, its true share of sand, and the reference's map if there is one."""

    prior: torchsmc.Prior
    likelihood: torchsmc.GaussianLikelihood
    points: np.ndarray
    truth: np.ndarray
    sand: np.ndarray | None


def case(reference: Path | str | None, cells: int, truth: int) -> Case:
    """The `reference`'s problem, or else the example's on so many `cells`."""
    if reference is None:
        made: Any = channels.channels(cells, NOISE, seed=truth)
        return Case(made.prior, made.likelihood, made.scene.points, sand_of(made.scene.truth), None)
    with np.load(reference) as stored:
        points, data, field, sand = (stored[name] for name in ("points", "data", "truth", "sand"))
    grid = torchsmc.Grid([nodes - 1 for nodes in sand.shape])
    likelihood = torchsmc.GaussianLikelihood(channels.heads_at(grid, points, 1e-4), data, NOISE)
    return Case(ReferenceChannels(grid), likelihood, points, field / field.max(), sand)


def sand_of(fields: Any) -> np.ndarray:
    """The share of sand at each node of some fields of ln T."""
    return np.asarray(fields) / math.log(channels.CONTRAST)


def error(one: np.ndarray, other: np.ndarray) -> float:
    """The root mean square difference of two maps."""
    return float(np.sqrt(np.mean((one - other) ** 2)))
