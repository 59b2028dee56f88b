"""What a borehole logs where facies are cut from a standard Gaussian field, the *level set*.

A borehole logs the facies in whose interval the level set lies, after a small normal error is
added to that. The chances of all the facies therefore sum to 1, and each has a gradient.
"""

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

#: The standard deviation of that error. At a log, the logged facies then has a chance of about
#: 0.95, and the error is still wide enough for the steps of a path to follow.
LOG_ERROR = 0.035
#: No level set reaches this far, so it stands for the open end of an interval.
_FAR = 30.0
#: Beyond so many errors from its interval's nearest end, only that end decides a log's chance.
_ONE_END = 5.0


def _intervals(cuts: Tensor, pattern: str) -> tuple[Tensor, Tensor]:
    """Each facies' lower and upper end `[..., k]`, from the `cuts` `[..., k − 1]` between them.

    In channels, a facies also has the mirror image of its interval.
    """
    far = torch.full_like(cuts[..., :1], _FAR)
    first = -cuts[..., :1] if pattern == "channels" else -far
    return torch.cat([first, cuts], -1), torch.cat([cuts, far], -1)


def _chance(level: Tensor, lower: Tensor, upper: Tensor, pattern: str) -> Tensor:
    """The chance of logging the facies whose interval is from `lower` to `upper`."""

    def up_to(cut: Tensor) -> Tensor:
        if pattern != "channels":
            return ndtr((cut - level) / LOG_ERROR)
        cut = cut.clamp(min=0)
        return ndtr((cut - level) / LOG_ERROR) - ndtr((-cut - level) / LOG_ERROR)

    return up_to(upper) - up_to(lower)


def chances(level: Tensor, cuts: Tensor, pattern: str) -> Tensor:
    """The chance `[batch, k, n]` of logging each facies where the `level` `[batch, n]` is."""
    lower, upper = (end[..., None] for end in _intervals(cuts, pattern))
    return _chance(level[:, None], lower, upper, pattern)


def probits(level: Tensor, cuts: Tensor, logged: Tensor, pattern: str) -> Tensor:
    """Φ⁻¹ of the chance `[batch, n]` of each `logged` facies `[n]`, given the `level` at the logs.

    It is positive where a sample agrees with a log, and is finite however far it is from that.
    """
    precise = level.double()
    lower, upper = (end.index_select(-1, logged) for end in _intervals(cuts.double(), pattern))
    along = precise.abs() if pattern == "channels" else precise
    margin = torch.minimum(along - lower, upper - along) / LOG_ERROR
    chance = _chance(precise, lower, upper, pattern).clamp(1e-12, 1 - 1e-12)
    return ndtri(chance).where(margin.abs() < _ONE_END, margin).to(level.dtype)
