"""`Surrogate`, which a user gives, and its correction for the moves of a run from the prior."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsmc._core.tensors import ArrayLike
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.particles import Particles
from torchsmc.likelihoods import Likelihood, shows_predictions
from torchsmc.mixture.weighted import centred, effective_size
from torchsmc.multifidelity.screen import StepScreen
from torchsmc.priors import Prior
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.target import Target

#: This is added to the diagonal of the regressors' correlations, so that copies leave it regular.
_RIDGE = 1e-6
#: The slopes vanish unless they explain this many times what chance would, as in Mallows' Cₚ.
_CHANCE_PENALTY = 2
#: The least divisor. It only keeps 0 / 0 away where no particle has weight, or a regressor is flat.
_TINY = 1e-300


@dataclass(frozen=True)
class Surrogate:
    """A cheap model that proposes a run's samples. Exact solves still set every weight.

    A plain callable given as `surrogate` stands for `Surrogate(that)`.

    Args:
        likelihood: The cheap log-likelihood. Only a `GaussianLikelihood` can make a map. With
            `learn` or a `correction` there need be none.
        prior: Maps the leading `prior.dim` coordinates to its input, so that no field is built on
            the fine grid; see `FieldPrior.restricted`. By default, the run's own.
        learn: Whether a neural operator learns from the run's exact solves: what the cheap model
            lacks, or without one the model itself. In a run from the prior it makes the moves, and
            lends them its gradient. It needs the extra `surrogate`, and is returned as the result's
            `correction`.
        correction: What an earlier run, or `train.py`, has learnt for data at the same places.
        points: Where the data are, `[m, 2]`, if neither model has a `PointValues` that says so.
    """

    likelihood: Likelihood | None = None
    prior: Prior | None = None
    learn: bool = False
    correction: Any = None
    points: ArrayLike = None


class Corrected:
    """The cheap log-likelihood with its mean error taken out, frozen for one stage.

    Where both likelihoods show their predictions, the mean difference is added to the cheap ones.
    The error that is left is regressed on the cheap value ℓ and the leading coordinates z, which
    gives the corrected value (1 + a) ℓ + b · z + c. With n effective particles it takes √n of the
    coordinates, so that the share of the error which they fit by chance falls as n grows.

    Attributes:
        failing: The share of the particles' weight at which the surrogate has no value.
        scatter: The standard deviation of the error that is left.
        screen: What spares it hopeless steps, if anything does.
    """

    screen: StepScreen | None

    def __init__(
        self, cheap: Target, particles: Particles, blocks: Blocks, weights: Tensor
    ) -> None:
        self.cheap, self.dim = cheap, cheap.prior.dim
        stride = math.ceil(len(weights) * self.dim / TUNING.array_numbers)
        rows = (weights > 0).nonzero()[::stride, 0]
        weights, exact = weights[rows], blocks.rows(particles.log_likelihood, rows)
        coordinates = blocks.rows(particles.coordinates[:, : self.dim], rows)
        cheap.offset, self.screen = None, None
        guess = cheap.evaluate(coordinates)
        values = guess.log_likelihood
        self.failing = float(weights @ (~values.isfinite()).double() / weights.sum())
        weights = weights * values.isfinite()
        predictions = blocks.rows(particles.predictions, rows)
        if shows_predictions(cheap.likelihood) and predictions.shape == guess.predictions.shape:
            errors = (predictions - guess.predictions).nan_to_num(0, 0, 0).double()
            offset = weights @ errors / weights.sum().clamp(min=_TINY)
            cheap.offset = offset.to(coordinates.dtype)
            values = cheap.evaluate(coordinates).log_likelihood
        # Where the surrogate fails, the exact model may not; a finite value keeps those in reach.
        self.floor = exact.min()
        count = math.isqrt(int(effective_size(weights)))
        features = torch.cat([values[:, None], coordinates[:, :count]], 1).nan_to_num(0, 0, 0)
        self.slopes, self.intercept = _regression(features, exact - features[:, 0], weights)
        unexplained = exact - features[:, 0] - features @ self.slopes - self.intercept
        self.scatter = float(weights @ unexplained.square() / weights.sum()) ** 0.5

    def evaluate(self, coordinates: Tensor) -> Particles:
        """Particles with the corrected cheap log-likelihood, and no predictions."""
        values = self.cheap.evaluate(coordinates[:, : self.dim]).log_likelihood
        linear = coordinates[:, : len(self.slopes) - 1].double() @ self.slopes[1:]
        corrected = (1 + self.slopes[0]) * values + linear + self.intercept
        floored = corrected.where(corrected.isfinite(), self.floor)
        return Particles(coordinates, floored, coordinates.new_empty(len(coordinates), 0))

    def gradient(self, coordinates: Tensor) -> Tensor:
        """The gradient of the corrected cheap log-likelihood at `coordinates` `[n, dim]`."""
        slopes = torch.zeros_like(coordinates)
        slopes[:, : self.dim] = (1 + self.slopes[0]) * self.cheap.gradient(
            coordinates[:, : self.dim]
        )
        slopes[:, : len(self.slopes) - 1] += self.slopes[1:]
        return slopes


def _regression(features: Tensor, errors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes and the intercept of the `errors` on the `features`, by weighted least squares.

    With p features and n effective particles, the slopes are shrunk by the factor
    1 − penalty × (p / n) × unexplained variance / explained variance, or to 0 if that is negative.
    """
    weights = weights / weights.sum().clamp(min=_TINY)
    design, response = centred(features, weights), errors - weights @ errors
    scale = (weights @ design.square()).sqrt().clamp(min=_TINY**0.5)
    weighted = (design / scale * weights[:, None]).T
    gram = (weighted @ (design / scale) + _RIDGE * torch.ones_like(scale).diag()).nan_to_num(0)
    slopes = torch.linalg.solve_ex(gram, weighted @ response).result / scale
    explained = weights @ (design @ slopes).square()
    unexplained = weights @ response.square() - explained
    chance = unexplained * _CHANCE_PENALTY * len(scale) / effective_size(weights)
    slopes = (slopes * (1 - chance / explained).clamp(0, 1)).nan_to_num(0, 0, 0)
    return slopes, weights @ (errors - features @ slopes)
