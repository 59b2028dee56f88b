"""What a posterior says about its problem: predictions, misfits, and what the data cannot tell."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsmc.grid import PointValues
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.posterior import Posterior
from torchsmc.priors import JointPrior
from torchsmc.problems.problem import Problem
from torchsmc.report.scene import DataFit
from torchsmc.tensors import map_values

_CHUNK = 256
_MOST_DRAWS = 4000


def data_fit(problem: Problem, posterior: Posterior) -> DataFit | None:
    """The heads beside their predictions; None for a problem without data."""
    likelihood = problem.likelihood
    if not isinstance(likelihood, GaussianLikelihood):
        return None
    count = len(problem.scene.points)
    predictions = posterior.predictions
    noise = likelihood.noise_levels(posterior.samples, predictions).expand_as(predictions)
    columns = (likelihood.data, predictions.mean(0), predictions.std(0), noise.mean(0))
    return DataFit(*(column[:count].double().cpu().numpy() for column in columns))


def misfit_warnings(problem: Problem, fit: DataFit | None) -> list[str]:
    """About wells that the model cannot fit, and a noise level that the residuals contradict."""
    if fit is None:
        return []
    found = []
    worst = [index for index in np.argsort(-np.abs(fit.residuals)) if fit.flagged[index]]
    if worst:
        names = problem.scene.names or [f"point {index + 1}" for index in range(len(fit.observed))]
        listed = ", ".join(f"{names[i]} ({fit.residuals[i]:+.1f})" for i in worst[:8])
        found.append(
            f"The model cannot fit {len(worst)} of {len(names)} wells; in units of the noise they "
            f"are off by: {listed}{', …' if len(worst) > 8 else ''}. Check those readings."
        )
    scatter = float(np.sqrt(np.mean(fit.residuals**2)))
    if scatter > 1.3 + 3 / math.sqrt(len(fit.observed)):
        found.append(
            f"The residuals are {scatter:.1f} times the noise, so the error bars are too narrow. "
            "Raise the noise, refine the grid, or reconsider the boundary and the prior."
        )
    return found


def untold(problem: Problem, posterior: Posterior) -> list[str]:
    """About unknown numbers whose posterior is their prior."""
    if not isinstance(problem.prior, JointPrior):
        return []
    # Single numbers lead the whitened coordinates, where the prior is N(0, 1).
    names = [name for name, part in problem.prior.parts.items() if part.dim == 1]
    spreads, shifts = torch.std_mean(posterior.coordinates[:, : len(names)], 0)
    vague = [n for n, s, m in zip(names, spreads, shifts, strict=True) if s > 0.85 and abs(m) < 0.5]
    return [f"The data cannot tell {name}: its posterior is about its prior." for name in vague]


def predict(problem: Problem, posterior: Posterior, points: np.ndarray) -> dict[str, np.ndarray]:
    """The head's `mean` and `std` at `points`, and the 90 % interval of a new measurement."""
    assert problem.flow is not None and isinstance(problem.likelihood, GaussianLikelihood)
    stride = math.ceil(len(posterior.coordinates) / _MOST_DRAWS)
    values = map_values(lambda part: part[::stride], posterior.samples)
    solver = problem.flow.solver(problem.flow.grid)
    chunks = zip(*(part.split(_CHUNK) for part in values.values()), strict=True)
    fields = torch.cat([solver(dict(zip(values, chunk, strict=True))) for chunk in chunks])
    levels = problem.likelihood.noise_levels(values, posterior.predictions[::stride])
    noise = levels[..., : len(problem.flow.points)].double().square().mean(-1, keepdim=True).sqrt()
    columns = []
    for some in np.array_split(points, math.ceil(len(points) / 2048)):
        heads = PointValues(solver.grid, some)(fields).double()
        columns.append(torch.stack([heads.mean(0), heads.std(0), *_interval(heads, noise)]))
    return dict(
        zip(("mean", "std", "lower", "upper"), torch.cat(columns, 1).cpu().numpy(), strict=True)
    )


def _interval(heads: Tensor, noise: Tensor) -> Tensor:
    """The 5 % and 95 % points `[2, m]` of the mixture of N(head, noise²) over the samples."""
    levels = heads.new_tensor([[0.05], [0.95]])
    low = (heads - 2 * noise).amin(0).expand(2, -1)
    width = (heads + 2 * noise).amax(0) - low
    for _ in range(24):
        width = width / 2
        below = torch.special.ndtr(((low + width)[:, None] - heads) / noise).mean(1) < levels
        low = low + width * below
    return low + width / 2
