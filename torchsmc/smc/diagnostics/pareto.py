"""Pareto's k̂: how heavy the tail of some importance weights is.

A generalised Pareto distribution is fitted to the largest weights (Vehtari and others, *Pareto
smoothed importance sampling*; Zhang and Stephens, *A new and efficient estimation method for the
generalized Pareto distribution*). The weights are only judged here, and never smoothed.
"""

import math

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING


def pareto_k(log_weights: Tensor) -> float:
    """The tail's shape. The weights have moments of orders below 1 / k̂."""
    weights, count = log_weights.softmax(0), len(log_weights)
    size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    if size < 5 or weights.max() * count < TUNING.light_tail:
        return 0.0
    largest = weights.sort().values[-size - 1 :]
    tail, points = largest[1:] - largest[0], 30 + math.isqrt(size)
    grid = 1 - (points / (torch.arange(points, device=tail.device).to(tail) + 0.5)).sqrt()
    rates = grid / (3 * tail[int(size / 4 + 0.5) - 1]).clamp(min=1e-300) + 1 / tail[-1]
    shapes = torch.log1p(-rates[:, None] * tail).mean(1)
    profile = size * ((-rates / shapes).log() - shapes - 1)
    shape = torch.log1p(-(profile.nan_to_num(-math.inf).softmax(0) @ rates) * tail).mean()
    # A weak prior draws it toward 0.5.
    return float(((size * shape + 5) / (size + 10)).nan_to_num(0))
