"""The training set of a network that has no cheap model: exact solves near the posterior."""

import math
import sys

import torch

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.particles import Particles
from torchsmc.linearised.linearisation import Linearisation
from torchsmc.linearised.residuals import Residuals
from torchsmc.multifidelity.learner import FEWEST, Learner


def from_scratch(learner: Learner, solved: list[Particles], generator: torch.Generator) -> None:
    """Train a network that stands alone on the exact predictions of the `solved` particles."""
    order = torch.randperm(sum(map(len, solved)), generator=generator, device=generator.device)
    points, density, predictions = (
        torch.cat(p)[order] for p in zip(*(s.tensors() for s in solved), strict=True)
    )
    learner.learn(
        points,
        predictions.double().where(density.isfinite()[:, None], torch.nan),
        draws.seed_from(generator),
    )


def approach(exact: Residuals, generator: torch.Generator) -> list[Particles]:
    """The last ensembles of Emerick and Reynolds' smoother, on its way to the posterior.

    Each step takes a share β of the likelihood, and the shares add up to at most 1. It moves a
    member z with residuals r to z − β C_zr (β C_rr + I)⁻¹ (r + ε / √β). The covariances C are the
    ensemble's, and ε is standard normal. It takes no more steps than would bring the first misfit
    down to the noise's if each went as planned.
    """
    points = draws.normal(
        (TUNING.surrogate_training_solves // 2, exact.dim), generator, torch.float64
    )
    remaining_share, planned_misfit = 1.0, math.inf
    solved: list[Particles] = []
    while True:
        density, predictions, residuals = exact.at(points)
        solved.append(Particles(points.to(exact.dtype), density, predictions.to(exact.dtype)))
        points, residuals = points[density.isfinite()], residuals[density.isfinite()]
        if remaining_share <= 0 or planned_misfit <= 1 or len(points) < FEWEST:
            return solved[-2:]  # Earlier ones lie too far from the posterior.
        next_misfit = TUNING.noise_inflation * float(residuals.square().mean(1).median())
        planned_misfit = (
            next_misfit if len(solved) == 1 else TUNING.noise_inflation * planned_misfit
        )
        share = min(remaining_share, 1 / max(next_misfit, sys.float_info.min))
        remaining_share -= share
        spread = (residuals - residuals.mean(0)) * (share / (len(points) - 1)) ** 0.5
        misfits = residuals * share**0.5 + draws.normal(residuals.shape, generator, torch.float64)
        # The ensemble's deviations are the subspace, and its residuals' are the slopes along them.
        steps = Linearisation(misfits.mean(0), spread).step(0 * spread[:, 0], misfits)
        points = points + steps @ (points - points.mean(0)) / (len(points) - 1) ** 0.5
