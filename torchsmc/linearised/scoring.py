"""Fisher scoring of hyperparameters, on the evidence of the linearised model.

A hyperparameter scales some variances: those of the data's errors, or of the field's coefficients.
Its joint maximum with the field would be at zero or at infinity, so it goes where the evidence is
highest. With sᵢ the log of each standard deviation, and θ its whitened coordinate,

    score = Σᵢ ∂sᵢ (squareᵢ − freedomᵢ) − θ,    precision = 2 Σᵢ freedomᵢ ∂sᵢ ∂sᵢᵀ + I.

For a datum, the square is that of its residual after the fit, and the freedom is 1 less its
leverage. For a coefficient, they are the square of its posterior mean, and the share of its
variance that the data take away.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.spectrum import jacobians_at_once
from torchsmc.mixture.gaussians import identity

#: One step at most doubles or halves a standard deviation, for the score is far from linear.
_LONGEST_STEP = math.log(2)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The products `[n, p]` of `matrices` `[n, p, q]`, each with its row of `vectors` `[n, q]`."""
    return (vectors[:, None] @ matrices.mT)[:, 0]  # A row on the left is much the faster product.


class Scoring(NamedTuple):
    """The score and the Fisher information at n points, of h hyperparameters on q variances.

    Attributes:
        slopes: ∂s, `[n, h, q]`.
        score: `[n, h]`, the gradient of the log of the evidence times the hyperparameters' prior.
        precision: `[n, h, h]`, the Fisher information plus the prior's precision.
    """

    slopes: Tensor
    score: Tensor
    precision: Tensor

    @classmethod
    def of(cls, slopes: Tensor, squares: Tensor, freedom: Tensor, offsets: Tensor) -> "Scoring":
        """The score Σ ∂s (square − freedom) − θ, and the precision 2 Σ freedom ∂s ∂sᵀ + I.

        Args:
            slopes: ∂s `[n, h, q]`, how each log standard deviation changes with each θ.
            squares: `[n, q]`, the squares of the fitted residuals or coefficients.
            freedom: `[n, q]`, their degrees of freedom, which is what the squares should be.
            offsets: θ, `[n, h]`, measured from its prior's mean.
        """
        score = (times(slopes, squares - freedom) - offsets).nan_to_num(0, 0, 0)
        precision = 2 * (slopes * freedom[:, None]) @ slopes.mT + identity(slopes.shape[1], slopes)
        return cls(slopes, score, precision)

    def with_correlation(self, turns: Tensor, fitted: Tensor, traces: Tensor | float) -> "Scoring":
        """This scoring, with the terms of hyperparameters that change the errors' correlation.

        If the whitened residuals change by ∂r = Gr, the score loses rᵀGr + tr(GH), where H is the
        fit's hat matrix.

        Args:
            turns: Gr, `[n, h, m]`, as `Residuals.turns` gives it.
            fitted: r, `[n, m]`, the residuals after the fit.
            traces: tr(GH), `[n, h]`.
        """
        score = self.score - (times(turns, fitted) + traces).nan_to_num(0, 0, 0)
        return Scoring(self.slopes, score, self.precision + turns @ turns.mT)

    def step(self) -> tuple[Tensor, Tensor]:
        """The step precision⁻¹ score `[n, h]`, cut to a safe length; and its gain `[n]`.

        The gain is the rise in log evidence that the uncut step promises.
        """
        step = torch.linalg.solve_ex(self.precision, self.score).result
        largest_change = times(self.slopes.mT, step).abs().amax(1, keepdim=True)
        return step * (_LONGEST_STEP / largest_change).clamp(max=1), (step * self.score).sum(1) / 2


def turning_traces(model: Residuals, points: Tensor, noisy: Tensor, vectors: Tensor) -> Tensor:
    """tr(G Σ vvᵀ) `[n, h]` over the `vectors` v `[n, k, m]`, for each of the coordinates `noisy`.

    G is how whitened residuals change with that coordinate through the errors' correlation.
    """
    size = jacobians_at_once(len(noisy) * vectors[:, 0].numel(), vectors.device)
    parts = (
        (model.turns(points, noisy, some) * some[:, None]).sum((2, 3))
        for some in vectors.split(size, 1)
    )
    return torch.stack(list(parts)).sum(0)


def with_the_field(model: Residuals, freedom: Tensor) -> Tensor:
    """The data's degrees of `freedom` `[n, m]`, with the whole field's as one more column.

    The field's are Σ (1 − freedom), the number of its directions that the data determine.
    """
    return torch.cat(
        [model.likelihood._noise_freedom(freedom), (1 - freedom).sum(1, keepdim=True)], 1
    )
