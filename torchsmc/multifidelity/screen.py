"""A test that spares a surrogate the blind steps which are almost sure to be refused.

Where the data pin a few directions down, most steps of pCN go too far along those, and a linear
model can tell which. Its verdict is the same for a step and for the step back, so the chain stays
reversible, however wrong the linear model is.
"""

from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.smc.target import Target


class StepScreen:
    """The mean slopes of a `cheap` model's residuals, from a short step at each of some `points`.

    Attributes:
        slopes: `[k, k]`: a step in the k leading coordinates, times these, is as long as the change
            that it makes in the residuals.
        unexplained: The squared change that the slopes miss, for steps of 1 in every coordinate.
    """

    def __init__(self, cheap: Target, points: Tensor, generator: torch.Generator) -> None:
        likelihood: Any = cheap.likelihood
        steps = draws.normal(points.shape, generator, points.dtype)
        here, there = (
            cheap.evaluate(points + size * steps).predictions
            for size in (0, TUNING.difference_step)
        )
        noise = likelihood.noise_levels(cheap.prior(points), here)
        changes = ((there - here) / noise / TUNING.difference_step).nan_to_num(0, 0, 0).double()
        leading = steps[
            :, : min(TUNING.watched, len(points) // TUNING.points_per_dimension)
        ].double()
        slopes = torch.linalg.solve(leading.T @ leading, leading.T @ changes)
        missed = (changes - leading @ slopes).square().sum()
        self.unexplained = float(missed) / (len(points) - len(slopes))
        self.slopes = torch.linalg.qr(slopes.T).R.T.to(points)

    def __call__(self, start: Tensor, end: Tensor, temperature: float) -> Tensor:
        """Which of the steps from `start` to `end`, both `[n, dim]`, might be accepted.

        A step that changes the tempered residuals by d is accepted with the chance 2 Φ(−d / 2).
        """
        steps = end[:, : len(self.slopes)] - start[:, : len(self.slopes)]
        doubt = TUNING.cluster_standard_errors**2 * self.unexplained * steps.square().mean(1)
        excess = (steps @ self.slopes).square().sum(1) - doubt
        longest = 2 * NormalDist().inv_cdf(TUNING.surrogate_min_second_acceptance / 2)
        return temperature * excess < longest**2
