"""What a borehole logs where facies are cut from a standard Gaussian field, the *level set*.

A borehole logs the facies in whose interval the level set lies, after a small normal error is
added to that. The chances of all the facies therefore sum to 1, and each has a gradient.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchsmc._core.tensors import CPU

#: The standard deviation of that error. At a log, the logged facies then has a chance of about
#: 0.95, and the error is still wide enough for the steps of a path to follow.
LOG_ERROR = 0.035
#: No level set reaches this far, so it stands for the open end of an interval.
_FAR = 30.0
#: Beyond so many errors from its interval's nearest end, only that end decides a log's chance.
_ONE_END = 5.0
#: The logs' own evidence is the mean of so many independent estimates, which give its error.
_REPEATS = 8
#: Each of those has so many stratified draws of any unknown shares and length.
_DRAWS = 16
#: Each of those draws follows so many particles from log to log.
_PARTICLES = 128
#: The level set's covariance is found from batches of so many gradients.
_BATCH = 64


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


@torch.inference_mode(False)
def evidence_of_logs(
    at_logs: Callable[[Tensor], tuple[Tensor, Tensor]],
    dim: int,
    lengths: Sequence[int],
    shares: Sequence[int],
    logged: Tensor,
    pattern: str,
) -> tuple[float, float]:
    """The log of the prior's probability of the `logged` facies `[n]`, and its standard error.

    That is the probability that a Gaussian vector lies in a box, which is found one log after
    another (Ridgway, *Computation of Gaussian orthant probabilities in high dimension*).

    Args:
        at_logs: From coordinates `[batch, dim]` to the level set at the logs, and the cuts.
        lengths, shares: The indices of the coordinates of any unknown length and shares.
    """
    generator, unknown = torch.Generator(CPU).manual_seed(0), [*lengths, *shares]
    points = torch.zeros(_REPEATS, _DRAWS, dim, dtype=torch.float64, device=CPU)
    order, within = points.new_empty(2, _REPEATS, _DRAWS, len(unknown)).uniform_(
        generator=generator
    )
    points[..., unknown] = ndtri((order.argsort(1) + within) / _DRAWS)
    points = points.flatten(0, 1)
    with torch.no_grad():
        cuts = torch.cat([at_logs(some)[1].expand(len(some), -1) for some in points.split(_BATCH)])
    roots = [_root(at_logs, point, len(logged)) for point in (points if lengths else points[:1])]
    lower, upper = (end[:, logged] for end in _intervals(cuts, pattern))
    logs = _log_mass(torch.stack(roots), lower, upper, pattern, generator)
    repeats = logs.view(_REPEATS, _DRAWS).logsumexp(1) - math.log(_DRAWS)
    error = (_REPEATS * repeats.softmax(0)).std() / math.sqrt(_REPEATS)
    return float(repeats.logsumexp(0)) - math.log(_REPEATS), float(error)


@torch.enable_grad()
def _root(at_logs: Callable[[Tensor], tuple[Tensor, Tensor]], point: Tensor, count: int) -> Tensor:
    """The Cholesky factor of the covariance of the level set at `count` logs, errors included.

    The level set is linear in its own coordinates, which are 0 in the `point`.
    """
    rows = list[Tensor]()
    for numbers in torch.arange(count, device=CPU).split(_BATCH):
        copies = point.repeat(len(numbers), 1).requires_grad_()
        rows += torch.autograd.grad(at_logs(copies)[0][:, numbers].trace(), copies)
    slopes = torch.cat(rows)
    return torch.linalg.cholesky(slopes @ slopes.T + (LOG_ERROR**2 + 0 * slopes[:, 0]).diag())


def _log_mass(
    roots: Tensor, lower: Tensor, upper: Tensor, pattern: str, generator: torch.Generator
) -> Tensor:
    """Estimates `[draws]` of the log probability that a Gaussian vector lies in its intervals.

    Its covariance has the Cholesky factors `roots` `[draws or 1, n, n]`, and the intervals' ends
    are `[draws, n]`.
    """
    ends = torch.stack([lower, upper])[..., None]
    if pattern == "channels":
        ends = ends.clamp(min=0)
        ends = torch.cat([ends, -ends.flip(0)], -1)
    # Each particle holds the mean of the levels that are still to come, given those drawn so far.
    means, logs = lower.new_zeros(len(lower), _PARTICLES, lower.shape[1]), 0 * lower[:, 0]
    for log in range(lower.shape[1]):
        column = roots[:, None, log:, log]
        low, high = ((ends[:, :, None, log] - means[..., :1]) / column[..., :1]).flatten(2)
        # An interval above the mean is mirrored below it, where the normal's tail is precise.
        sign = torch.where(low > 0, -1, 1)
        start = ndtr(torch.minimum(sign * low, sign * high))
        mass = (ndtr(torch.maximum(sign * low, sign * high)) - start).clamp(min=1e-300)
        logs += (mass.sum(1) / _PARTICLES).log()
        chosen = mass.multinomial(_PARTICLES, True, generator=generator)
        start, mass, sign = (each.gather(1, chosen) for each in (start, mass, sign))
        uniform = torch.empty_like(mass).uniform_(generator=generator)
        normal = sign * ndtri(start + uniform * mass).clamp(-_FAR, _FAR)
        parents = (chosen // ends.shape[-1])[..., None]
        means = means[..., 1:].take_along_dim(parents, 1) + normal[..., None] * column[..., 1:]
    return logs
