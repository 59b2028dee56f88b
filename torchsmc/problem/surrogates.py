"""A problem's surrogates: its coarse solver, a neural operator, or a learnt correction."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import surrogates
from torchsmc._core.errors import InputError
from torchsmc._core.grid import Grid, PointValues
from torchsmc._core.tensors import Values
from torchsmc.darcy.responses import Responses
from torchsmc.multifidelity.learner import OVER_THE_PRIOR
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.problem.base import Flow, Problem

#: The name of the surrogate that solves on a coarse grid.
COARSE = "coarse"
#: The name of the coarse surrogate that learns its own error during the run.
LEARN = "learn"
#: The name of a network that predicts the data with no solver beneath it.
ALONE = "alone"
_COARSE_CELLS = 16


def flow_of(problem: Problem) -> Flow:
    """The problem's Darcy flow, which a neural operator stands in for."""
    if problem.flow is None:
        raise InputError(
            f"The problem {problem.scene.title!r} has no surrogate of that kind; only Darcy's "
            "have, on a rectangle with a known prior, and without lines or pumping tests."
            + " Use --surrogate coarse or learn."
            * (problem.coarse is not None)
        )
    return problem.flow


def load(name: str, problem: Problem) -> tuple[Any, list[str]]:
    """An operator or a correction, if it was trained for this problem, and any warnings."""
    flow = problem.flow
    facts: Any = {"problem": flow.description(), "prior": flow.prior_settings} if flow else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            network = surrogates.load(name, **facts)
        except surrogates.SurrogateError as error:
            raise InputError(str(error)) from error
    texts = (str(warning.message) for warning in caught)
    return network, [text for text in texts if text.startswith("The surrogate")]


class OperatorHeads(nn.Module):
    """Values on any grid → the operator's heads at the observation points."""

    def __init__(self, operator: surrogates.NeuralOperator, flow: Flow) -> None:
        super().__init__()
        low = np.array(flow.grid.bounds)[:, 0]
        at_points = operator.at((flow.points - low) / flow.grid.lengths)
        self._heads = partial(Responses(flow.solver(flow.grid)).combined, at_points)

    def forward(self, values: Values) -> Tensor:
        """The operator's heads at the observation points, `[batch, m]`."""
        return self._heads(values)

    def replayable(self, device: torch.device) -> bool:
        """Whether its calls may be replayed as CUDA graphs."""
        return True


def with_operator(operator: surrogates.NeuralOperator, flow: Flow) -> Surrogate:
    """The cheap likelihood of a neural operator, fed on its own grid."""
    grid = Grid((operator.architecture.nodes - 1,) * 2, flow.grid.bounds)
    return Surrogate(flow.likelihood(grid, OperatorHeads(operator, flow)), flow.prior_on(grid))


def _coarse_cells(problem: Problem, given: int | None) -> int:
    cells = max(problem.scene.grid.cells)
    if given is not None and not 2 <= given < cells:
        raise InputError(
            f"--coarse-grid must be from 2 to {cells - 1}, below the problem's own cells."
        )
    # An outline may fill only a narrow strip of its grid.
    return given or max(2, min(round(cells / 2), _COARSE_CELLS if problem.flow else cells))


def places_of(problem: Problem) -> np.ndarray:
    """The places of the problem's data, `[m, 2]`."""
    return np.concatenate(
        [table.observation.points for table in problem.data] or [problem.scene.points]
    )


def _coarse(problem: Problem, given: int | None) -> Surrogate:
    if problem.flow is None and problem.coarse is not None:
        return problem.coarse(_coarse_cells(problem, given))
    if problem.model and problem.coarse is None:
        if problem.surrogate is None:
            raise InputError(
                "This MODFLOW model's twin is exact, and there is no coarser one. Leave out "
                "--surrogate."
            )
        return replace(problem.surrogate, points=places_of(problem))
    flow = flow_of(problem)
    cells = max(flow.grid.cells)
    share = _coarse_cells(problem, given) / cells if given else min(0.5, _COARSE_CELLS / cells)
    grid = Grid([max(2, round(share * count)) for count in flow.grid.cells], flow.grid.bounds)
    solver = flow.solver(grid)
    solver.tolerance = 1e-4  # Far below the coarse grid's own error.
    heads = nn.Sequential(solver, PointValues(grid, flow.points))
    return Surrogate(flow.likelihood(grid, heads), flow.prior_on(grid), points=places_of(problem))


def describe(correction: Any, problem: Problem, coarse_grid: int | None) -> None:
    """Record what a `correction` corrects, so that a later run can build the same surrogate."""
    correction.description.setdefault("coarse_grid", coarse_grid)
    if problem.flow:
        correction.description |= {
            "problem": problem.flow.description(),
            "prior": problem.flow.prior_settings,
        }


def cheap_likelihood(
    name: str, problem: Problem, coarse_grid: int | None = None
) -> tuple[Surrogate, list[str]]:
    """The surrogate of that name or path, and any warnings about it."""
    if name in (COARSE, LEARN):
        return replace(_coarse(problem, coarse_grid), learn=name == LEARN), []
    if name == ALONE:
        return Surrogate(learn=True, points=places_of(problem)), []
    network, cautions = load(name, problem)
    if isinstance(network, surrogates.NeuralOperator):
        return with_operator(network, flow_of(problem)), cautions
    if network.description.get("alone"):
        return Surrogate(learn=True, correction=network, points=places_of(problem)), cautions
    cells = network.description.get("coarse_grid", coarse_grid)
    learn = OVER_THE_PRIOR in network.description or isinstance(network, surrogates.Emulator)
    return replace(_coarse(problem, cells), correction=network, learn=learn), cautions
