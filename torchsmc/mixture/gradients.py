"""Components from the particles' gradients as well as their positions.

For a Gaussian, cov(∇ log target) is the inverse of cov(z) sample by sample. So their geometric mean
is its covariance with no sampling noise, once there are more points than dimensions.
"""

import math

import torch
from torch import Tensor

from torchsmc._core.sums import running_sum
from torchsmc._core.tuning import TUNING
from torchsmc.mixture.gaussians import EIGENVALUE_FLOOR, ROUNDING, Gaussians, cholesky, identity
from torchsmc.mixture.weighted import NEGLIGIBLE_SHARE, TINY_SQUARE, effective_size, second_moment


def _count_needed(energies: Tensor) -> int:
    """How many of the descending `energies` leave only a negligible rest.

    The part of E|∇ log likelihood|² that is left out bounds the loss in nats.
    """
    return max(1, int((running_sum(energies.flip(0), 0) > TUNING.negligible_nats).sum()))


def informed_subspace(gradients: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The subspace in which the tempered log-likelihood's `gradients` g `[n, dim]` lie.

    It is spanned by the leading eigenvectors of E[g gᵀ] under the `weights` `[n]`. Beyond it the
    likelihood is nearly flat, so the target is nearly the prior.

    Returns:
        The coordinates that matter, `[K]`, and an orthonormal basis `[K, rank]` among them.
    """
    shares = weights / weights.sum()
    energies, order = (shares.to(gradients) @ gradients.square()).sort(descending=True)
    # A basis among the coordinates must fit in a working array, whatever its rank.
    indices = order[: min(_count_needed(energies), math.isqrt(TUNING.array_numbers))].sort().values
    rooted = gradients[:, indices].double() * shares.sqrt()[:, None]
    wide = len(rooted) < len(indices)
    values, vectors = torch.linalg.eigh(rooted @ rooted.T if wide else rooted.T @ rooted)
    # The gradients were counted out for the last fit's rank, and may double it.
    rank = min(
        _count_needed(values.flip(0)), max(1, 2 * len(rooted) // TUNING.points_per_dimension)
    )
    leading = vectors.flip(1)[:, :rank]
    return indices, torch.linalg.qr(rooted.T @ leading).Q if wide else leading


def _root(matrix: Tensor) -> Tensor:
    """The symmetric square root of a positive semidefinite `matrix`."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=EIGENVALUE_FLOOR * values[-1]).sqrt()) @ vectors.T


def _geometric_mean(
    offsets: Tensor, slopes: Tensor, weights: Tensor, guess: Tensor, count: Tensor
) -> Tensor:
    """The covariance Σ with Σ cov(slopes) Σ = cov(offsets).

    Args:
        offsets: The centred points, `[n, dim]`.
        slopes: The centred gradients of the log target at them, `[n, dim]`.
        weights: `[n]`.
        guess: The covariance that Σ keeps in directions which the points do not span.
        count: How many points these are worth.
    """
    scale, dim = cholesky(guess), len(guess)
    guess_weight = (dim / count).clamp(max=1) ** TUNING.gradient_guess_power + ROUNDING
    ridge = guess_weight * identity(dim, guess)
    white = torch.linalg.solve_triangular(scale, offsets.T, upper=False).T
    spread = cholesky(second_moment(white, weights) + ridge)
    precision = second_moment(slopes @ scale, weights) + ridge
    outer = scale @ spread
    return outer @ torch.linalg.solve(_root(spread.T @ precision @ spread), outer.T)


def fit_gradients(
    points: Tensor, slopes: Tensor, weights: Tensor, responsibilities: Tensor, masses: Tensor
) -> Gaussians:
    """A Gaussian for each column of `responsibilities`, fitted to positions and gradients.

    Its covariance C solves C cov(slopes) C = cov(points), and its mean is mean(points) +
    C mean(slopes). Both are exact for a Gaussian target, wherever the points lie.

    Args:
        points: `[n, rank]`.
        slopes: The gradient of the log target at each point.
        weights: `[n]`.
        responsibilities: `[n, k]`.
        masses: The components' weights, which more particles than these have measured.
    """
    shares = (responsibilities + NEGLIGIBLE_SHARE) * weights[:, None]
    shares = shares / shares.sum(0)
    centres, drifts = shares.T @ points, shares.T @ slopes
    labels = responsibilities.argmax(1)
    offsets, deviations = points - centres[labels], slopes - drifts[labels]
    variances = weights @ offsets.square() + TINY_SQUARE
    ratio = variances / (weights @ deviations.square() + TINY_SQUARE)
    counts = effective_size(responsibilities)
    pooled = _geometric_mean(offsets, deviations, weights, ratio.sqrt().diag(), counts.sum())
    covariances = pooled[None]
    if len(masses) > 1:
        parts = zip(centres, drifts, shares.T, counts, strict=True)
        covariances = torch.stack(
            [
                _geometric_mean(points - centre, slopes - drift, share, pooled, count)
                for centre, drift, share, count in parts
            ]
        )
    # The slopes have mean zero, so their sample mean tells the error of the points' mean.
    means = centres + (covariances @ drifts[..., None])[..., 0]
    return Gaussians.of(masses, means, covariances)


def widened(mixture: Gaussians, points: Tensor, weights: Tensor) -> Gaussians:
    """Stretch each component halfway to the `points`' spread, where that is wider beyond chance.

    Gradients see only the width of a curved ridge, and positions only its length, so this takes
    their geometric mean. By chance, whitened points have variances up to (1 + √(dim / n))²
    (Marchenko and Pastur).
    """
    shares = (mixture.log_joint(points).softmax(1) + NEGLIGIBLE_SHARE) * weights[:, None]
    white = mixture.whiten(points - mixture.means[:, None])
    variances, axes = torch.linalg.eigh(second_moment(white, shares.T))
    by_chance = (1 + (points.shape[1] / effective_size(shares)).sqrt()).square()
    spreads = variances.where(variances > by_chance[:, None], 1).sqrt()
    roots = mixture.factors @ (axes * spreads.sqrt()[:, None])
    return Gaussians.of(mixture.weights, mixture.means, roots @ roots.mT)
