"""The paper's Darcy problems: f = 1 on the unit square, with w = 0 on its boundary."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc._core.errors import InputError, positive
from torchsmc._core.grid import Grid, PointValues
from torchsmc._core.tensors import CPU
from torchsmc.likelihoods import GaussianLikelihood, Likelihood
from torchsmc.priors import FieldPrior
from torchsmc.problem.base import Flow, Problem, data_checksum, tolerance_for
from torchsmc.problem.likelihood import likelihood_of
from torchsmc.problem.noise import Data, Noise
from torchsmc.problem.observations import Observation
from torchsmc.problem.scene import Scene
from torchsmc.tables import censoring
from torchsmc.tables.doubts import Place, stop
from torchsmc.tables.headers import NAME
from torchsmc.tables.reading import TableSource, read_table
from torchsmc.tables.usable import HEAD, coordinates, usable_rows

#: The synthetic data come from a mesh with this many cells along each side.
DATA_CELLS = 200
#: The seed of the synthetic truth and noise, whatever the run's own seed.
DATA_SEED = 0
RELATIVE_NOISE = 0.02
SPARSE_ALPHA = 0.1

_STEPS = (9 + 98 * np.arange(10)) / 900
DENSE_POINTS = np.stack(np.meshgrid(_STEPS, _STEPS, indexing="ij"), axis=-1).reshape(-1, 2)
SPARSE_POINTS = np.stack([np.full(20, 0.6), np.linspace(0.2, 0.8, 20)], axis=1)


class _Solved(Observation):
    """The readings of a model that returns nothing else."""

    def read(self, solution: Tensor) -> Tensor:
        return solution


def from_data(
    title: str,
    points: np.ndarray,
    data: np.ndarray,
    noise: float,
    cells: int,
    alpha: float,
    sides: np.ndarray | None = None,
) -> Problem:
    """The problem of inferring u from the pressures `data` at `points` `[m, 2]`.

    If some of them are only limits, their `sides` are as `Data.censored`.
    """
    grid = Grid((cells, cells))
    prior = FieldPrior(grid, alpha=alpha)
    tolerance = tolerance_for(positive("The noise", noise), np.abs(data).max(), len(data))

    def likelihood(_: Grid, heads: Callable[[Tensor], Tensor]) -> Likelihood:
        if sides is None:
            return GaussianLikelihood(heads, data, noise)
        errors = Noise(np.full(len(data), noise), np.zeros(len(data)), robust=False)
        return likelihood_of([Data(_Solved("head", (), points), data, errors, "", sides)], heads)

    flow = Flow(grid, points, noise, tolerance, likelihood, prior.restricted, {"alpha": alpha})
    forward = nn.Sequential(flow.solver(grid), PointValues(grid, points))
    settings = {"grid": cells, "alpha": alpha, "noise": noise, "solver_tolerance": tolerance}
    scene = Scene(title, grid, points=points)
    return Problem(prior, likelihood(grid, forward), scene, settings, flow)


def from_file(path: Path, noise: float, cells: int = 20, alpha: float = 1.0) -> Problem:
    """The problem of inferring u from a table of pressures with the columns x, y and value."""
    positive("The noise", noise)
    read = read_table(TableSource(path), [*coordinates(), HEAD, NAME])
    censoring.read_limits(read, "value", None, of_flows=False)
    stop(read.source, read.doubts, Place("[heads], in a problem file"))
    table = usable_rows(read)
    data, sides = censoring.bound_levels(table, "value", table.column("value"))
    censoring.account(table, "value", data, sides)
    if not (known := np.isfinite(data)).any():
        raise InputError(f"{read.warnings[-1]} No reading is left.")
    table, data, limits = table.only(known), data[known], [sides[known]] * bool(sides[known].any())
    table.check_inside(((0, 1), (0, 1)), "For map coordinates, use --problem.")
    points = table.points
    problem = from_data(path.name, points, data, noise, cells, alpha, *limits)
    return replace(
        problem,
        scene=replace(problem.scene, names=table.names),
        settings={**problem.settings, "data_checksum": data_checksum(points, data, *limits)},
        notes=table.table.notes,
        warnings=table.table.warnings,
    )


def synthetic(
    title: str, points: np.ndarray, cells: int, alpha: float, noise: float | None = None
) -> Problem:
    """A problem whose truth is drawn from the prior.

    Its noise is by default 2 % of the largest pressure.
    """
    from torchsmc.darcy.fem import FiniteElementDarcy

    fine = Grid((DATA_CELLS, DATA_CELLS))
    generator = torch.Generator(CPU).manual_seed(DATA_SEED)
    truth = FieldPrior(fine, alpha=alpha).sample(1, generator)
    clean = PointValues(fine, points)(FiniteElementDarcy(fine)(truth))[0]
    noise = RELATIVE_NOISE * float(clean.abs().max()) if noise is None else noise
    data = clean + noise * torch.randn(
        len(clean), generator=generator, dtype=clean.dtype, device=CPU
    )
    problem = from_data(title, points, data.numpy(), noise, cells, alpha)
    note = (
        f"The data are synthetic: a truth drawn from the prior, solved by finite elements on "
        f"{DATA_CELLS} × {DATA_CELLS} cells, with noise {noise:.3g}."
    )
    return replace(problem, scene=replace(problem.scene, truth=truth[0].numpy()), notes=[note])


def darcy(cells: int = 20, alpha: float = 1.0, noise: float | None = None) -> Problem:
    """The paper's second example: 100 observations all over the square."""
    return synthetic("Darcy flow, 100 observations", DENSE_POINTS, cells, alpha, noise)


def sparse(cells: int = 20, alpha: float = SPARSE_ALPHA, noise: float | None = None) -> Problem:
    """The paper's third example, as its authors ran it: 20 observations on one line."""
    return synthetic("Darcy flow, 20 observations on a line", SPARSE_POINTS, cells, alpha, noise)
