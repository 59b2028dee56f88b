"""Weighted points: their moments, and smaller sets that stand for them."""

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.sums import add_at
from torchsmc._core.tuning import TUNING

#: Added to every responsibility, it gives a component that has lost its points finite moments.
NEGLIGIBLE_SHARE = 1e-100
#: Keeps a float64 divisor above zero.
TINY = 1e-300
#: Keeps a sum of squares above zero. It fits in float32, and its powers fit in float64.
TINY_SQUARE = 1e-30
#: Rows whose signatures differ by less than this share of their spread are copies. Copies that
#: went through a map in different batches differ by rounding.
_COPY_TOLERANCE = 1e-11


def effective_size(weights: Tensor) -> Tensor:
    """How many equally weighted points the `weights` `[n, ...]` are worth: (Σw)² / Σw²."""
    return weights.sum(0).square() / weights.square().sum(0).clamp(min=TINY)


def second_moment(points: Tensor, weights: Tensor) -> Tensor:
    """Σ w x xᵀ / Σ w for `points` `[..., n, dim]` and `weights` `[..., n]`."""
    total = weights.sum(-1, keepdim=True).clamp(min=TINY)
    return (points * (weights / total)[..., None]).mT @ points


def centred(points: Tensor, weights: Tensor) -> Tensor:
    """`points` `[n, dim]` less their weighted mean."""
    return points - weights @ points / weights.sum()


def distinct(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that differ, in order, each with the weight of all its copies.

    Resampling copies particles. Counted once each, copies cannot pass for a tight cluster.
    Rows are compared by a signature, the sum of the watched coordinates and the last. It tells
    continuous draws apart, and costs the same on any grid.

    Returns:
        The numbers of those rows of `points` `[n, dim]`, and their weights, which sum to 1.
    """
    signature, order = (points[:, : TUNING.watched].double().sum(1) + points[:, -1]).sort()
    spread = (signature - signature.nanmedian()).abs().nanmean()
    apart = ~(signature.diff(prepend=signature[:1]) <= _COPY_TOLERANCE * spread)
    group = torch.empty_like(order).scatter_(0, order, apart.cumsum(0) - apart[0].long())
    rows = torch.arange(len(points), device=points.device)
    first = rows.scatter_reduce(0, group, rows, "amin", include_self=False)[group]
    merged = add_at(weights.new_zeros(len(rows)), first, weights)
    kept = (merged > 0).nonzero()[:, 0]
    return kept, merged[kept] / merged.sum()


def thinned(weights: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """At most `count` rows, in order, with new weights that keep weighted sums unbiased.

    This is priority sampling. A row's priority is w / u for a uniform u. The highest are kept, and
    each gets the weight max(w, τ), where τ is the highest priority that is left out.
    """
    if len(weights) <= count:
        return torch.arange(len(weights), device=weights.device), weights
    priorities, rows = (weights / (1 - draws.uniform(len(weights), generator))).topk(count + 1)
    kept = rows[:-1].sort().values
    return kept, weights[kept].maximum(priorities[-1])
