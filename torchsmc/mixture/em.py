"""Weighted expectation–maximisation, and the choice of the number of components."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc._core.unfinished import PATIENCE, Looks
from torchsmc.mixture.gaussians import ROUNDING, Gaussians
from torchsmc.mixture.weighted import TINY, centred, effective_size, second_moment


class MixtureFit(NamedTuple):
    """What EM has found.

    Attributes:
        mixture: The fitted Gaussians.
        responsibilities: The probability P(k | x) that each point is of each component, `[n, k]`.
        quality: The points' weighted mean log density, in nats.
    """

    mixture: Gaussians
    responsibilities: Tensor
    quality: float


def expectation_maximisation(
    points: Tensor,
    weights: Tensor,
    responsibilities: Tensor,
    *,
    diagonal: bool,
    iterations: int | None = None,
    tolerance: float | None = None,
) -> MixtureFit:
    """Improve a soft partition until the mean log density gains less than `tolerance`.

    Each iteration gives component k the mass, mean and covariance of the points under the weights
    wᵢ rᵢₖ, and then sets rᵢₖ = P(k | xᵢ) under the new mixture.

    Args:
        points: `[n, dim]`.
        weights: `[n]`, summing to 1.
        responsibilities: The rᵢₖ to start from, `[n, k]`.
        diagonal: Whether the covariances are diagonal.
        iterations: The most iterations to make, if not the shared limit.
        tolerance: In nats for each point, if not the shared gain at which a fit has settled.
    """
    # A component that collapses onto a point keeps a finite density.
    floor = ROUNDING * (weights @ centred(points, weights).square())
    quality, looks = floor.new_full((), -math.inf), Looks(1 if points.is_cpu else PATIENCE)
    for iteration in range(iterations or TUNING.max_iterations):
        shares = (responsibilities * weights[:, None]).T
        masses = shares.sum(1).clamp(min=TINY)
        means = shares @ points / masses[:, None]
        offsets = points - means[:, None]
        if diagonal:
            variances = (shares[:, None] @ offsets.square())[:, 0] / masses[:, None]
            covariances = (variances + floor).diag_embed()
        else:
            covariances = second_moment(offsets, shares) + floor.diag_embed()
        mixture = Gaussians.of(masses, means, covariances)
        whitened = (
            offsets * mixture.inverses.diagonal(dim1=1, dim2=2)[:, None]
            if diagonal
            else mixture.whiten(offsets)
        )
        joint = mixture.log_terms(whitened)
        improved, previous, quality = joint.softmax(1), quality, weights @ joint.logsumexp(1)
        settled = quality - previous < (tolerance or TUNING.settled_gain)
        if len(masses) == 1 or (iteration and looks.due() and settled):
            break
        # A GPU is asked only now and then whether the fit has settled. Until it is, a settled fit
        # is made again unchanged, so that the result does not depend on the device.
        responsibilities = responsibilities.where(settled, improved)
    return MixtureFit(mixture, improved, float(quality))


def bic_score(fit: MixtureFit, size: float, *, diagonal: bool) -> float:
    """The mean log density less BIC's price, p ln n / 2n, for p parameters and n = `size`."""
    components, dim = fit.mixture.means.shape
    parameters = 1 + dim + (dim if diagonal else dim * (dim + 1) // 2)
    return fit.quality - parameters * math.log(max(size, 2)) / (2 * size) * components


def select(
    points: Tensor, weights: Tensor, partitions: Iterable[Tensor], *, diagonal: bool
) -> MixtureFit:
    """Run EM from ever finer `partitions` (labels `[n]`), and keep the best fit by BIC.

    The single Gaussian is always a candidate. One cut may gain nothing until the next has been
    made, so the search ends only after several partitions in a row that are no better. BIC counts
    the effective number of the `points` `[n, dim]`, whose `weights` `[n]` sum to 1.
    """
    size = float(effective_size(weights))
    whole = weights.new_ones(len(points), 1)
    best = expectation_maximisation(points, weights, whole, diagonal=diagonal)
    best_score, misses = bic_score(best, size, diagonal=diagonal), 0
    for labels in partitions:
        start = torch.nn.functional.one_hot(labels).to(weights)
        fit = expectation_maximisation(points, weights, start, diagonal=diagonal)
        score = bic_score(fit, size, diagonal=diagonal)
        members = effective_size(fit.responsibilities * weights[:, None]).min()
        if score > best_score and members >= TUNING.least_members:
            best, best_score, misses = fit, score, 0
        elif (misses := misses + 1) == TUNING.max_rounds:
            break
    return best
