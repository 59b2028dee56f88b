"""Bridge sampling: the ratio of two normalising constants, from draws of both distributions."""

import math

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.smc.state import Estimate


def inflation_of(correlation: float) -> float:
    """By how much a variance grows when each sample remembers the last this well."""
    kept = min(max(correlation, 0.0), 1 - TUNING.final_correlation)
    return (1 + kept) / (1 - kept)


def bridge(at_posterior: Tensor, at_reference: Tensor, correlation: float) -> Estimate:
    """Meng and Wong's optimal bridge, with Frühwirth-Schnatter's error.

    Both arguments are log (likelihood × prior / q): at draws from the posterior, and from q.
    """
    counts = len(at_posterior), len(at_reference)
    odds = math.log(counts[0] / counts[1])
    centre = at_posterior.median()
    first, second = at_posterior - centre + odds, at_reference - centre + odds
    # The balance below falls as the evidence rises, so bisection cannot miss its root.
    low, width = first.new_full((), -1024.0), 2048.0
    for _ in range(45):
        width /= 2
        middle = low + width
        low = middle.where(
            (second - middle).sigmoid().sum() > (middle - first).sigmoid().sum(), low
        )
    inside, outside = (low - first).sigmoid(), (second - low).sigmoid()
    relative = [part.var() / part.mean().square() / len(part) for part in (inside, outside)]
    variance = relative[0] * inflation_of(correlation) + relative[1] + width**2
    value, error, overlap = torch.stack([low + centre, variance.sqrt(), outside.sum()]).tolist()
    return Estimate(
        value, error if overlap >= min(2 * TUNING.least_members, counts[1] / 8) else math.inf
    )


def two_sided(before: Tensor, after: Tensor) -> Estimate:
    """The log of a stage's factor in the evidence, from its log weights `before` and `after` it.

    The mean weight knows only the particles that the stage began with. This also counts what the
    stage's moves have found since (Bennett's acceptance ratio).
    """
    before = before[before.isfinite()]
    value, error = bridge(after, before, 0.0)
    # If the two hardly overlap, it is known no better than it agrees with the mean weight.
    mean_weight = float(before.logsumexp(0)) - math.log(len(before))
    return Estimate(value, error if math.isfinite(error) else abs(value - mean_weight))
