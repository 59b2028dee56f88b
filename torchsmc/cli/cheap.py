"""From `--surrogate` to a cheap likelihood. This is where the two packages meet."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor, nn

import surrogates
from torchsmc.darcy.responses import Responses
from torchsmc.errors import InputError
from torchsmc.grid import Grid, PointValues
from torchsmc.problem import Flow, Problem
from torchsmc.smc.surrogate import Surrogate
from torchsmc.tensors import Values

_COARSE_CELLS = 16


def flow_of(problem: Problem) -> Flow:
    """The problem's Darcy flow, which a surrogate stands in for."""
    if problem.flow is None:
        raise InputError(
            f"The problem {problem.scene.title!r} has no surrogate; only Darcy's have, on a "
            "rectangle with a known prior, and without lines or pumping tests."
        )
    return problem.flow


def load_operator(name: str, flow: Flow) -> tuple[surrogates.NeuralOperator, list[str]]:
    """The neural operator, if it was trained for this flow, and any warnings about it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            operator = surrogates.load(name, problem=flow.description(), prior=flow.prior_settings)
        except surrogates.SurrogateError as error:
            raise InputError(str(error)) from error
    texts = (str(warning.message) for warning in caught)
    return operator, [text for text in texts if text.startswith("The surrogate")]


def heads_by(operator: surrogates.NeuralOperator, flow: Flow) -> Callable[[Values], Tensor]:
    """Values on any grid → the operator's heads at the observation points."""
    low = np.array(flow.grid.bounds)[:, 0]
    at_points = operator.at((flow.points - low) / flow.grid.lengths)
    return partial(Responses(flow.solver(flow.grid)).combined, at_points)


def with_operator(operator: surrogates.NeuralOperator, flow: Flow) -> Surrogate:
    """The cheap likelihood of a neural operator, fed on its own grid."""
    grid = Grid((operator.architecture.nodes - 1,) * 2, flow.grid.bounds)
    return Surrogate(flow.likelihood(grid, heads_by(operator, flow)), flow.prior_on(grid))


def cheap_likelihood(name: str, problem: Problem) -> tuple[Surrogate, list[str]]:
    """The surrogate of that name or path, and any warnings about it."""
    flow = flow_of(problem)
    if name != "coarse":
        operator, doubts = load_operator(name, flow)
        return with_operator(operator, flow), doubts
    share = min(0.5, _COARSE_CELLS / max(flow.grid.cells))
    grid = Grid([max(2, round(share * cells)) for cells in flow.grid.cells], flow.grid.bounds)
    solver = flow.solver(grid)
    solver.tolerance = 1e-4  # Far below the coarse grid's own error.
    heads = nn.Sequential(solver, PointValues(grid, flow.points))
    return Surrogate(flow.likelihood(grid, heads), flow.prior_on(grid)), []
