"""What a posterior says about its problem: misfits, and what the data cannot tell."""

import math

import numpy as np
import torch

from torchsmc.inference.posterior import Posterior
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.priors import JointPrior
from torchsmc.problem.base import Problem
from torchsmc.problem.scene import DataFit


def data_fit(problem: Problem, posterior: Posterior) -> DataFit | None:
    """The heads beside their predictions; None for a problem without data."""
    likelihood = problem.likelihood
    count = len(problem.scene.points)
    if not isinstance(likelihood, GaussianLikelihood) or (
        (problem.site or problem.modflow) and not count
    ):
        return None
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
    noise, span = float(np.median(fit.noise)), float(np.std(fit.observed))
    error = (
        float(np.sqrt(np.mean((fit.observed - fit.predicted)[~fit.flagged] ** 2)))
        if not fit.flagged.all()
        else math.inf
    )
    if (
        len(fit.observed) > 4
        and error > span > 0
        and (error > 1.3 * span or fit.flagged.mean() > 0.5)
    ):
        suspects = "the units of recharge, rates and T, and " * problem.has_sources
        found.append(
            f"The model does not fit: it misses the heads by {error:.2g}, though they vary by only "
            f"{span:.2g}; the noise is {noise:.2g}. Check {suspects}the boundary."
        )
    own = problem.site or problem.modflow
    robust = own is not None and own.data.robust[0]
    scatter = float(np.sqrt(np.mean(fit.residuals[~(fit.flagged & robust)] ** 2))) / (1 + robust)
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
    if not names:
        return []
    spreads, shifts = torch.std_mean(posterior.coordinates[:, : len(names)], 0)
    vague = [n for n, s, m in zip(names, spreads, shifts, strict=True) if s > 0.85 and abs(m) < 0.5]
    return [f"The data cannot tell {name}: its posterior is about its prior." for name in vague]
