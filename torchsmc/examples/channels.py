"""Sand channels in silt on the unit square, of which only some heads are known."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc._core.grid import Grid, PointValues
from torchsmc._core.tensors import CPU
from torchsmc.darcy import Darcy
from torchsmc.examples import rough, unit_square
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.priors import FaciesPrior
from torchsmc.priors.cosines import CosineSeries
from torchsmc.problem.base import Problem, data_checksum, tolerance_for
from torchsmc.problem.scene import Scene

#: The level set has so many cosines along each axis.
_WAVES = 20
#: Its lengths along x and y, and the power with which its modes' amplitudes fall.
_LENGTHS, _DECAY = (0.15, 0.06), 1.75
#: The sand's share of the aquifer, and its transmissivity over the silt's.
SAND_SHARE, CONTRAST = 0.35, 20.0
_RECHARGE = 20.0


def level_set(grid: Grid) -> CosineSeries:
    """A smooth field, longer along x, whose variance is 1 on average over the unit square."""
    modes = torch.cartesian_prod(*[torch.arange(_WAVES, device=CPU)] * 2)
    waves = math.pi * modes * torch.tensor(_LENGTHS, dtype=torch.float64, device=CPU)
    amplitudes, order = ((1 + waves.square().sum(1)) ** -_DECAY).sort(descending=True, stable=True)
    return CosineSeries(
        grid, modes[order], amplitudes / amplitudes.norm(), amplitudes.new_zeros(())
    )


def prior_on(grid: Grid) -> FaciesPrior:
    """ln T: sand along the level set's zero contours, and silt elsewhere."""
    shares = [SAND_SHARE, 1 - SAND_SHARE]
    return FaciesPrior(level_set(grid), [math.log(CONTRAST), 0.0], shares, "channels")


class _Channels:
    """The `Geology` of the example's `prior`."""

    def __init__(self, prior: FaciesPrior) -> None:
        self.prior, self.names = prior, ["sand", "silt"]

    def chances(self, coordinates: Tensor) -> Tensor:
        """Each cell's share of the sand and of the silt, `[batch, 2, *grid.shape]`."""
        return self.prior.facies(coordinates)


def heads_at(grid: Grid, points: np.ndarray, tolerance: float = 1e-9) -> nn.Module:
    """ln T → the heads at the `points`, under recharge and a fall of 10 from west to east."""
    darcy = Darcy(grid, _RECHARGE, boundary=rough.SIDES, tolerance=tolerance)
    return nn.Sequential(darcy, PointValues(grid, points))


def channels(
    cells: int = rough.CELLS,
    noise: float = 0.2,
    observations: Path | None = None,
    seed: int = unit_square.DATA_SEED,
) -> Problem:
    """The heads are the `observations`, or are made up in 25 wells from a truth of that `seed`."""
    grid, truth, warnings = Grid((cells, cells)), None, []
    prior = prior_on(grid)
    if observations is None:
        generator = torch.Generator(CPU).manual_seed(seed)
        points, field = (
            np.random.default_rng(seed).uniform(0.05, 0.95, (25, 2)),
            prior.sample(1, generator),
        )
        clean = heads_at(grid, points)(field)[0]
        truth, data = (
            field[0].numpy(),
            (clean + noise * clean.clone().normal_(generator=generator)).numpy(),
        )
        notes = [f"The data are synthetic: a truth drawn from the prior, with noise {noise:.3g}."]
    else:
        table = rough.read_heads(observations)
        points, data = table.points, table.column("value")
        notes, warnings = table.table.notes, table.table.warnings
    tolerance = tolerance_for(noise, float(np.ptp(data)), len(data))

    def coarse(count: int) -> Surrogate:
        cheap = GaussianLikelihood(
            heads_at(fewer := Grid((count, count)), points, 1e-4), data, noise
        )
        return Surrogate(cheap, prior_on(fewer), points=points)

    likelihood: Any = GaussianLikelihood(heads_at(grid, points, tolerance), data, noise)
    likelihood.record = partial(dict, geology=prior.pattern)
    return Problem(
        prior,
        likelihood,
        Scene(
            f"Sand channels, {len(data)} wells", grid, "ln T", "head", truth=truth, points=points
        ),
        {"grid": cells, "noise": noise, "data_checksum": data_checksum(points, data)},
        particles=500,
        notes=notes,
        warnings=warnings,
        coarse=coarse,
        geology=_Channels(prior),
    )
