"""Linear fits in the prior's coordinates, from fewer points than there are coordinates."""

import torch
from torch import Tensor

from torchsmc.linearised.rto import RTOMap


def relevance(rto: RTOMap) -> Tensor:
    """The size `[dim]` to expect of each coordinate's slope.

    Its square is the coordinate's share in all the variance that the data take away. It is 1 for
    the coordinates of an unknown noise.
    """
    reduction = (1 - 1 / rto.precision) @ rto.directions.square()
    return (reduction / reduction.sum().clamp(min=1e-300)).index_fill(0, rto.noisy, 1).sqrt()


def ridge(values: Tensor, *groups: tuple[Tensor, Tensor | float]) -> list[Tensor]:
    """The slopes of `values` y `[n]` on each of the `groups`, by ridge regression in dual form.

    A group is some features `[n, p]`, and the size to expect of their slopes. For the centred
    features X, scaled by those sizes, the scaled slopes are Xᵀ(XXᵀ + λI)⁻¹y. The λ is that with
    the highest marginal likelihood, within two decades of 1. A log weight changes by about 1 over
    the prior's range, so that is the size for an informed direction.
    """
    scaled = [(features - features.mean(0)) * size for features, size in groups]
    design = torch.cat(scaled, 1)
    eigenvalues, eigenvectors = torch.linalg.eigh(design @ design.T)
    rotated = (values - values.mean()) @ eigenvectors
    ratios = torch.logspace(-2, 2, 9, dtype=design.dtype, device=design.device)
    variances = eigenvalues.clamp(min=0) + ratios[:, None]
    deviances = len(values) * (rotated.square() / variances).mean(1).log() + variances.log().sum(1)
    dual = eigenvectors @ (rotated / variances[deviances.argmin()])
    return [dual @ part * size for part, (_, size) in zip(scaled, groups, strict=True)]
