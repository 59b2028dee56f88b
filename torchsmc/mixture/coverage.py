"""Which coordinates a result's mixture covers.

A direction that the data inform may spread so thinly over many coordinates that it shows in none of
them. Leading coordinates are therefore added to the informed ones, as far as that predicts held-out
points better.
"""

import math

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.mixture.gaussians import cholesky, half_log_determinant
from torchsmc.mixture.positions import cleaned_covariance
from torchsmc.mixture.weighted import centred, effective_size, second_moment


def covered_coordinates(points: Tensor, weights: Tensor, informed: Tensor) -> Tensor:
    """The `informed` columns of `points` `[n, dim]`, and the leading ones that are worth fitting.

    The `weights` `[n]` sum to 1. The columns are returned in ascending order.
    """
    size = float(effective_size(weights))
    columns = torch.arange(points.shape[1], device=points.device)
    room = min(
        int(TUNING.covered_coordinates_per_point * size), TUNING.max_mixture_coordinates
    ) - len(informed)
    others = columns[~torch.isin(columns, informed)][: max(room, 0)]
    if not len(others):
        return informed
    order = torch.cat([informed, others])
    points = points[:, order].double()
    moment = _unexplained_moment(points, weights, len(informed))
    counts, added = [len(informed)], len(others)
    while added:
        if _beyond_chance(moment[:added, :added], size):
            counts.append(len(informed) + added)
        # Each moment has half the entries of the one before, so the largest sets the cost.
        added = math.isqrt(added**2 // 2)
    if len(counts) == 1:
        return informed
    best = max(counts, key=lambda count: _held_out_gain(points[:, :count], weights, size))
    return order[:best].sort().values


def _unexplained_moment(points: Tensor, weights: Tensor, first: int) -> Tensor:
    """The second moment of the later columns, less what the `first` so many explain of it.

    It is near the identity if the later columns keep the prior.
    """
    head, tail = centred(points[:, :first], weights), points[:, first:]
    factor = cholesky(second_moment(head, weights))
    explained = torch.linalg.solve_triangular(factor, (head.T * weights) @ tail, upper=False)
    return second_moment(tail, weights) - explained.T @ explained


def _beyond_chance(moment: Tensor, size: float) -> bool:
    """Whether a second `moment` of `size` points is too far from the identity to be the prior's.

    By chance the deviations end at 1 ± √(columns / size) (Marchenko and Pastur). This costs far
    less than a cross-validation, and spares most fits of a few informed coordinates from one.
    """
    deviations = torch.linalg.eigvalsh(moment).clamp(min=0).sqrt()
    return bool((deviations - 1).abs().max() > (math.sqrt(len(moment)) + 1) / math.sqrt(size))


def _held_out_gain(points: Tensor, weights: Tensor, size: float) -> float:
    """The nats for each held-out point by which one Gaussian beats the prior in these columns.

    Half the log determinant of a cleaned covariance is its cross-validated loss. The columns'
    scales are not cross-validated, so each pays Akaike's price, 1 / `size`.
    """
    factor = cholesky(cleaned_covariance(centred(points, weights), weights))
    prior_loss = (weights @ points.square() - 1).sum() / 2
    return float(prior_loss - half_log_determinant(factor[None])) - points.shape[1] / size
