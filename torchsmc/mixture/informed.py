"""Which coordinates the data have moved away from the prior."""

import math

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.mixture.gaussians import cholesky
from torchsmc.mixture.weighted import TINY_SQUARE, centred, effective_size, second_moment

#: The degrees of freedom of `departure`: one for each of its Legendre polynomials.
_DEPARTURE_DEGREES = 4
#: The median of χ² with those degrees of freedom.
_DEPARTURE_MEDIAN = 3.36


def departure(points: Tensor, weights: Tensor) -> Tensor:
    """How far each column of `points` `[n, dim]` is from N(0, 1), `[dim]`.

    This is Neyman's smooth statistic, Σⱼ (2j + 1) mean(Pⱼ(2Φ(z) − 1))², with the Legendre
    polynomials P₁ to P₄ and `weights` that sum to 1. Times the sample's size it is χ² with 4
    degrees of freedom under the prior. It sees a shift, a narrowing, and two modes that happen to
    have the prior's mean and variance.
    """
    level = (points.float() / math.sqrt(2)).erf_()
    square, shares = level.square(), weights.float()
    m1, m2, m3, m4 = (shares @ power for power in (level, square, square * level, square.square()))
    legendre = (m1, (3 * m2 - 1) / 2, (5 * m3 - 3 * m1) / 2, (35 * m4 - 30 * m2 + 3) / 8)
    return torch.stack([(2 * k + 3) * p.square() for k, p in enumerate(legendre)]).sum(0)


def _explained(points: Tensor, weights: Tensor, white: Tensor) -> Tensor:
    """The share of each column's variance that the uncorrelated columns of `white` explain."""
    offsets = centred(points.float(), weights.float())
    covariances = (white * weights[:, None]).float().T @ offsets
    return covariances.square().sum(0) / (weights.float() @ offsets.square()).clamp(min=TINY_SQUARE)


def largest_by_chance(tests: int, degrees_of_freedom: int = _DEPARTURE_DEGREES) -> float:
    """About the most that so many `tests` of a χ² variable, such as `departure`, reach by chance.

    With ν degrees of freedom, ∛(χ² / ν) is nearly N(1 − 2/9ν, 2/9ν) (Wilson and Hilferty), and the
    largest of m normal variables is about √(2 ln m) deviations high.
    """
    deviations = math.sqrt(2 * math.log(2 * tests + 2))
    variance = 2 / (9 * degrees_of_freedom)
    return degrees_of_freedom * (1 - variance + deviations * math.sqrt(variance)) ** 3


def _constrained_together(points: Tensor, weights: Tensor, size: float) -> bool:
    """Whether some combination of the columns is narrower or wider than chance would make it.

    By chance, the variances end at (1 ± √(columns / size))² (Marchenko and Pastur), where
    `size` is the effective number of the `points` `[n, columns]`.
    """
    variances = torch.linalg.eigvalsh(second_moment(centred(points.double(), weights), weights))
    chance = (math.sqrt(points.shape[1]) + 1) * math.sqrt(TUNING.relatives_inflation / size)
    return bool((variances.clamp(min=0).sqrt() - 1).abs().max() > chance)


def informed_coordinates(points: Tensor, weights: Tensor, *, capped: bool = True) -> Tensor:
    """The columns of `points` `[n, dim]` that a fit should cover, in ascending order.

    These are the ones whose marginal is not the prior's, and those tied to them: a coordinate can
    keep its marginal and still be part of a tight constraint. The `weights` `[n]` sum to 1.

    If `capped`, only as many are kept as a kernel can afford and the points can support: those
    with the strongest evidence. At least one is always returned.
    """
    size, dim = float(effective_size(weights)), points.shape[1]
    # No test sees a curved tie, so all coordinates are fitted if even the smallest component spans
    # them. In more dimensions, BIC's price for the needless ones would hide a light mode.
    if dim < TUNING.least_members:
        return torch.arange(dim, device=points.device)
    blocks = points.split(max(1, TUNING.array_numbers // len(points)), dim=1)
    statistics = size * torch.cat([departure(block, weights) for block in blocks])
    noise = 1.0
    if dim // 2 >= TUNING.few_points:
        # Relatives that have not yet parted make every column noisy. The last ones show how much.
        median = statistics[dim // 2 :].median()
        noise = float((median / _DEPARTURE_MEDIAN).clamp(1, TUNING.relatives_inflation))
    # A column counts as informed where its evidence is above 1.
    evidence = statistics / (noise * largest_by_chance(dim))
    max_count = max(2, min(TUNING.max_kernel_coordinates, int(size / TUNING.points_per_dimension)))

    def strongest() -> Tensor:
        count = int((evidence > 1).sum().clamp(1, max_count if capped else dim))
        return evidence.topk(count).indices.sort().values

    chosen = strongest()
    for _ in range(TUNING.max_rounds):
        head = centred(points[:, chosen].double(), weights)
        factor = cholesky(second_moment(head, weights))
        white = torch.linalg.solve_triangular(factor, head.T, upper=False).T
        explained = size * torch.cat([_explained(block, weights, white) for block in blocks])
        tied = explained / (noise * largest_by_chance(dim, len(chosen)))
        evidence = evidence.maximum(tied.index_fill(0, chosen, 0))
        previous, chosen = chosen, strongest()
        if len(chosen) == len(previous):
            break
    # The longest run of leading coordinates in which the informed ones are the majority is fitted
    # whole. They come in order of prior variance, so the rest may be informed too weakly to show.
    ranks = torch.arange(1, len(chosen) + 1, device=points.device)
    mostly_informed = ranks > chosen + 1 - ranks
    prefix = int(((chosen + 1) * mostly_informed).max().clamp(max=max_count))
    # A constraint that is spread over many coordinates may show in none of them. So the leading
    # ones are tested together, as far as one half of the particles could fit them.
    leading = torch.arange(min(dim, max_count // 2), device=points.device)
    rest = leading[(leading >= prefix) & ~torch.isin(leading, chosen)]
    if len(rest) and _constrained_together(points[:, rest], weights, size):
        prefix = len(leading)
    return torch.cat([torch.arange(prefix, device=points.device), chosen]).unique()
