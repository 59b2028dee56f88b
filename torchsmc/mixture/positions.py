"""Components' covariances from the particles' positions, with the sampling noise taken out."""

import torch
from torch import Tensor

from torchsmc._core.sums import running_sum
from torchsmc._core.tuning import TUNING
from torchsmc.mixture.gaussians import (
    EIGENVALUE_FLOOR,
    VARIANCE_FLOOR,
    Gaussians,
    cholesky,
    identity,
)
from torchsmc.mixture.weighted import effective_size


def _isotonic(values: Tensor) -> Tensor:
    """The ascending sequence that is nearest to `values` `[n]` in least squares.

    Its entry i is the largest over j ≤ i of the least over k ≥ i of the mean of values j to k.
    """
    steps = torch.arange(len(values), device=values.device)
    lengths = steps - steps[:, None] + 1
    sums = running_sum(values.expand(len(values), -1).triu(), 1)
    averages = (sums / lengths).where(lengths > 0, torch.inf)
    lowest = averages.flip(1).cummin(1).values.flip(1)
    return lowest.where(lengths > 0, -torch.inf).amax(0)


def _cross_validated(offsets: Tensor, weights: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """A covariance whose eigenvalues are measured on points that did not choose its eigenvectors.

    A sample covariance spreads its eigenvalues too far. Here each fold of the points in turn gives
    the variances along the eigenvectors of the other folds.

    Args:
        offsets: The centred points, `[n, dim]`.
        weights: `[n]`, summing to 1.
        scale: The lower Cholesky factor of a guess, by which the points are whitened first. Where
            they tell nothing, the result is a multiple of that guess.

    Returns:
        The covariance, and half its log determinant, which is its cross-validated loss.
    """
    white = torch.linalg.solve_triangular(scale, offsets.T, upper=False).T
    # Consecutive points are relatives, and stay in one fold.
    fold = (
        ((running_sum(weights, 0) - weights / 2) * TUNING.mixture_folds)
        .long()
        .clamp(max=TUNING.mixture_folds - 1)
    )
    counts = fold.bincount(minlength=TUNING.mixture_folds).tolist()
    rooted = white * weights.sqrt()[:, None]
    held_out = torch.stack([part.T @ part for part in rooted.split(counts)])
    whole = held_out.sum(0, keepdim=True)
    axes = torch.linalg.eigh(torch.cat([whole - held_out, whole])).eigenvectors
    variances = ((held_out @ axes[:-1]) * axes[:-1]).sum((0, 1))
    variances = _isotonic(variances.clamp(min=EIGENVALUE_FLOOR * variances.max() + VARIANCE_FLOOR))
    root = scale @ (axes[-1] * variances.sqrt())
    return root @ root.T, variances.log().sum() / 2 + scale.diagonal().log().sum()


def cleaned_covariance(offsets: Tensor, weights: Tensor, hint: Tensor | None = None) -> Tensor:
    """The covariance of centred points `offsets` `[n, dim]`, without most of its sampling noise.

    It is shrunk toward whichever guess predicts held-out points best: its own diagonal, the prior's
    covariance, or the covariance `hint`. The factor (n + 1) / (n − 1), for n effective points,
    allows for the error of the mean, so that it is the spread of a new point.
    """
    weights = weights / weights.sum()
    deviations = (weights @ offsets.square()).clamp(min=VARIANCE_FLOOR).sqrt()
    scales = [deviations.diag_embed(), identity(len(deviations), offsets)]
    scales += [] if hint is None else [cholesky(hint)]
    candidates = [_cross_validated(offsets, weights, scale) for scale in scales]
    covariances, losses = (torch.stack(parts) for parts in zip(*candidates, strict=True))
    size = effective_size(weights).clamp(min=2)
    return covariances[losses.argmin()] * (size + 1) / (size - 1)


def fit_positions(points: Tensor, weights: Tensor, responsibilities: Tensor) -> Gaussians:
    """A Gaussian for each column of `responsibilities` `[n, k]`, fitted to `points` `[n, dim]`.

    The covariance of all points about their components' means is each component's hint, so that
    one with few points borrows its shape from the others.
    """
    shares = responsibilities * weights[:, None]
    masses = shares.sum(0)
    means = shares.T @ points / masses[:, None]
    pooled = cleaned_covariance(points - means[responsibilities.argmax(1)], weights)
    if len(masses) == 1:
        return Gaussians.of(masses, means, pooled[None])
    covariances = [
        cleaned_covariance(points - mean, share, pooled)
        for mean, share in zip(means, shares.T, strict=True)
    ]
    return Gaussians.of(masses, means, torch.stack(covariances))
