"""Two aquifers on the unit square, as rough as real ones: ln T varies by about 1.5."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc._core.grid import Grid, PointValues
from torchsmc._core.sums import take
from torchsmc._core.tensors import CPU, Follower
from torchsmc.darcy import Darcy, Flux, Head, Well
from torchsmc.examples import unit_square
from torchsmc.likelihoods import GaussianLikelihood, Likelihood
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.priors import FieldPrior
from torchsmc.problem.base import Flow, Problem, data_checksum, tolerance_for
from torchsmc.problem.scene import Scene
from torchsmc.tables.headers import Column
from torchsmc.tables.usable import HEAD, TableRows, read_points

#: The default number of cells along each side.
CELLS = 32
#: The default `alpha` of the `FieldPrior` of ln T.
ALPHA = 0.01
#: The `scale` of that prior.
SCALE = 0.45
#: The uniform recharge of the example `aquifer`.
_RECHARGE = 8.0
#: The one well that extracts in the example `aquifer`.
_PUMP = Well(0.6, 0.4, rate=-3)
#: A head that falls by 10 from west to east, between closed sides.
SIDES: dict[str, Head | Flux] = {
    "west": Head(10),
    "east": Head(0),
    "south": Flux(),
    "north": Flux(),
}
#: The places of the six injection wells in the example `tomography`.
_TEST_WELLS = np.array([(x, y) for x in (0.3, 0.7) for y in (0.25, 0.5, 0.75)])
#: The rate at which each of those wells injects.
_TEST_RATE = 10.0
#: No made-up well is nearer to a pump than this: there, a coarse grid's heads are far off.
_CLEARANCE = 0.08


def _scattered(count: int, pumps: np.ndarray) -> np.ndarray:
    places = np.random.default_rng(unit_square.DATA_SEED).uniform(0.05, 0.95, (4 * count, 2))
    return places[np.linalg.norm(places[:, None] - pumps, axis=2).min(1) > _CLEARANCE][:count]


def _made_up(
    forward: Callable[[Grid], nn.Module], alpha: float, noise: float
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """A truth from the prior, its noisy heads on a fine grid, and a note that says so."""
    cells = unit_square.DATA_CELLS
    generator, fine = torch.Generator(CPU).manual_seed(unit_square.DATA_SEED), Grid((cells, cells))
    truth = FieldPrior(fine, alpha, scale=SCALE).sample(1, generator)
    clean = forward(fine)(truth)[0]
    data = clean + noise * torch.empty_like(clean).normal_(generator=generator)
    note = (
        f"The data are synthetic: a truth drawn from the prior, solved on {cells} × {cells} cells, "
        f"with noise {noise:.3g}."
    )
    return truth[0].numpy(), data.numpy(), [note]


def read_heads(path: Path, *more: str) -> TableRows:
    """A table of heads in the unit square, with `more` columns of those titles."""
    columns = [HEAD, *(Column(name, name) for name in more)]
    table = read_points(path, *columns)
    table.check_inside(((0, 1), (0, 1)), "For map coordinates, use --problem.")
    return table


def _settings(cells: int, alpha: float, noise: float, *data: np.ndarray) -> dict[str, object]:
    return {"grid": cells, "alpha": alpha, "noise": noise, "data_checksum": data_checksum(*data)}


def aquifer(
    cells: int = CELLS,
    alpha: float = ALPHA,
    noise: float = 0.05,
    observations: Path | None = None,
    wells: int = 50,
) -> Problem:
    """A problem with recharge, a pump, and a head that falls by 10 from west to east.

    The heads are read from `observations`, or else made up at `wells` random places.
    """
    pumps, truth, warnings = np.array([[_PUMP.x, _PUMP.y]]), None, []

    def forward(grid: Grid) -> nn.Module:
        darcy = Darcy(grid, _RECHARGE, boundary=SIDES, wells=[_PUMP])
        return nn.Sequential(darcy, PointValues(grid, points))

    if observations is None:
        points = _scattered(wells, pumps)
        truth, data, notes = _made_up(forward, alpha, noise)
    else:
        table = read_heads(observations)
        points, data = table.points, table.column("value")
        notes, warnings = table.table.notes, table.table.warnings
    grid = Grid((cells, cells))
    prior = FieldPrior(grid, alpha, scale=SCALE)

    def likelihood(_: Grid, heads: Callable[[Tensor], Tensor]) -> Likelihood:
        return GaussianLikelihood(heads, data, noise)

    tolerance = tolerance_for(noise, float(np.ptp(data)), len(data))
    physics = ({"alpha": alpha, "scale": SCALE}, _RECHARGE, SIDES, (_PUMP,))
    flow = Flow(grid, points, noise, tolerance, likelihood, prior.restricted, *physics)
    heads = nn.Sequential(flow.solver(grid), PointValues(grid, points))
    title = f"A rough aquifer, {len(data)} wells"
    scene = Scene(title, grid, "ln T", "head", truth=truth, points=points, pumps=pumps)
    settings = _settings(cells, alpha, noise, points, data)
    return Problem(
        prior, likelihood(grid, heads), scene, settings, flow, notes=notes, warnings=warnings
    )


class _Readings(Follower):
    """The head at each of `points` `[m, 2]` while the well in the same row of `pumped` injects."""

    chosen: Tensor

    def __init__(
        self, grid: Grid, pumped: np.ndarray, points: np.ndarray, tolerance: float = 1e-9
    ) -> None:
        super().__init__()
        (wells, test), (places, place) = (
            np.unique(x, False, True, axis=0) for x in (pumped, points)
        )
        tests = [[Well(x, y, _TEST_RATE)] for x, y in wells]
        self.darcy = Darcy(grid, 0.0, tests=tests, tolerance=tolerance)
        self.points = PointValues(grid, places)
        self.register_buffer("chosen", torch.from_numpy(test * len(places) + place).flatten())

    def replayable(self, device: torch.device) -> bool:
        """Whether its calls may be replayed as CUDA graphs."""
        return self.darcy.replayable(device)

    def forward(self, fields: Tensor) -> Tensor:
        return take(self.points(self.darcy(fields)).flatten(1), self.constant("chosen", fields), 1)


def tomography(
    cells: int = CELLS, alpha: float = ALPHA, noise: float = 0.02, observations: Path | None = None
) -> Problem:
    """Six steady injection tests, each read in 25 wells, with a head of 0 on every side."""
    truth, warnings = None, []
    if observations is None:
        places = _scattered(25, _TEST_WELLS)
        pumped, points = _TEST_WELLS.repeat(len(places), 0), np.tile(places, (len(_TEST_WELLS), 1))
        truth, data, notes = _made_up(lambda fine: _Readings(fine, pumped, points), alpha, noise)
    else:
        table = read_heads(observations, "well_x", "well_y")
        pumped = np.column_stack([table.column("well_x"), table.column("well_y")])
        points, data = table.points, table.column("value")
        notes, warnings = table.table.notes, table.table.warnings
    grid, pumps = Grid((cells, cells)), np.unique(pumped, axis=0)
    tolerance = tolerance_for(noise, float(np.ptp(data)), len(data))
    likelihood = GaussianLikelihood(_Readings(grid, pumped, points, tolerance), data, noise)
    title = f"Hydraulic tomography, {len(pumps)} tests"
    scene = Scene(title, grid, "ln T", "head", truth=truth, points=points, pumps=pumps)
    settings = _settings(cells, alpha, noise, pumped, points, data)
    prior = FieldPrior(grid, alpha, scale=SCALE)

    def coarse(count: int) -> Surrogate:
        rough = Grid((count, count))
        cheap = GaussianLikelihood(_Readings(rough, pumped, points, 1e-4), data, noise)
        return Surrogate(cheap, prior.restricted(rough), points=points)

    return Problem(
        prior, likelihood, scene, settings, notes=notes, warnings=warnings, coarse=coarse
    )
