"""A mixture of Gaussians in a few dimensions, in float64."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

#: No variance is fitted below this, where the prior's is 1.
VARIANCE_FLOOR = 1e-24
#: An eigenvalue below this share of the largest is rounding error, and is raised to it.
EIGENVALUE_FLOOR = 1e-15
#: A variance below this share of the variances that it was computed from is lost in their rounding.
ROUNDING = 1e-12


def identity(size: int, like: Tensor) -> Tensor:
    """The identity matrix, on the device and with the dtype of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def cholesky(covariances: Tensor) -> Tensor:
    """The lower L with L Lᵀ = C, for `covariances` C `[..., dim, dim]` that may be singular.

    A matrix that cannot be factorised even with a little added to its diagonal is replaced by that
    diagonal.
    """
    variances = covariances.diagonal(dim1=-2, dim2=-1).clamp(min=VARIANCE_FLOOR)
    padded = covariances + (ROUNDING * variances + VARIANCE_FLOOR).diag_embed()
    factors, failed = torch.linalg.cholesky_ex(padded)
    return factors.where((failed == 0)[..., None, None], variances.sqrt().diag_embed())


def half_log_determinant(factors: Tensor) -> Tensor:
    """½ ln |L Lᵀ| = Σ ln Lᵢᵢ, `[k]`, for the lower `factors` L `[k, dim, dim]`."""
    return factors.diagonal(dim1=1, dim2=2).log().sum(1)


def cholesky_solved(factors: Tensor, vectors: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ v for lower `factors` L `[..., dim, dim]` and `vectors` v `[..., dim]`.

    On a GPU, `torch.cholesky_solve` would make the host wait.
    """
    halfway = torch.linalg.solve_triangular(factors, vectors[..., None], upper=False)
    return torch.linalg.solve_triangular(factors.mT, halfway, upper=True)[..., 0]


@dataclass(frozen=True)
class Gaussians:
    """The mixture Σₖ wₖ N(mₖ, Lₖ Lₖᵀ), in few enough dimensions for dense matrices.

    Attributes:
        weights: The wₖ, `[k]`, which sum to 1.
        means: The mₖ, `[k, dim]`.
        factors: The lower triangular Lₖ, `[k, dim, dim]`.
        inverses: The Lₖ⁻¹, `[k, dim, dim]`.
    """

    weights: Tensor
    means: Tensor
    factors: Tensor
    inverses: Tensor

    @classmethod
    def of(cls, weights: Tensor, means: Tensor, covariances: Tensor) -> Self:
        """The mixture with these `covariances` `[k, dim, dim]`. The `weights` may have any sum."""
        return cls.of_factors(weights, means, cholesky(covariances))

    @classmethod
    def of_factors(cls, weights: Tensor, means: Tensor, factors: Tensor) -> Self:
        """The mixture whose covariances have the lower Cholesky `factors` `[k, dim, dim]`."""
        unit = identity(means.shape[1], means)
        inverses = torch.linalg.solve_triangular(factors, unit, upper=False)
        return cls(weights / weights.sum(), means, factors, inverses)

    @property
    def covariances(self) -> Tensor:
        """The components' covariances Lₖ Lₖᵀ, `[k, dim, dim]`."""
        return self.factors @ self.factors.mT

    def whiten(self, offsets: Tensor) -> Tensor:
        """Lₖ⁻¹ x for `offsets` `[k, n, dim]`."""
        return offsets @ self.inverses.mT

    def log_terms(self, whitened: Tensor) -> Tensor:
        """The log of wₖ N(x; 0, Lₖ Lₖᵀ), `[n, k]`, from `whitened` offsets `[k, n, dim]`."""
        volumes = half_log_determinant(self.factors)
        constants = self.weights.log() - volumes - self.means.shape[1] * math.log(2 * math.pi) / 2
        return constants - 0.5 * whitened.square().sum(-1).T

    def log_joint(self, points: Tensor) -> Tensor:
        """The log of wₖ N(x; mₖ, Lₖ Lₖᵀ), `[n, k]`, for `points` `[n, dim]`."""
        return self.log_terms(self.whiten(points - self.means[:, None]))

    def score(self, points: Tensor) -> Tensor:
        """The gradient of the log density at `points` `[n, dim]`: −Σₖ P(k | x) Cₖ⁻¹ (x − mₖ)."""
        whitened = self.whiten(points - self.means[:, None])
        shares = self.log_terms(whitened).softmax(1)
        return -(shares.T[..., None] * (whitened @ self.inverses)).sum(0)

    def colour(self, noise: Tensor, components: Tensor) -> Tensor:
        """Lₖ ξ for each row of `noise` `[n, dim]`, with its own k from `components` `[n]`."""
        return _of_each_rows_component(noise @ self.factors.mT, components)

    def precondition(self, vectors: Tensor, components: Tensor) -> Tensor:
        """Lₖ Lₖᵀ v for each row of `vectors` `[n, dim]`, with its k from `components` `[n]`."""
        return self.colour(_of_each_rows_component(vectors @ self.factors, components), components)


def _of_each_rows_component(choices: Tensor, components: Tensor) -> Tensor:
    """From `choices` `[k, n, dim]`, each row's under its k from `components` `[n]`: `[n, dim]`."""
    return choices.take_along_dim(components[None, :, None], dim=0)[0]
