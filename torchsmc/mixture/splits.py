"""Where to start EM: cut the particles, again and again, where a projection shows a gap.

Distances say little when most coordinates are noise, so k-means misses modes that one projection
shows plainly. A cut is scored by what two Gaussians gain over one along its direction.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.sums import add_at, running_sum
from torchsmc._core.tuning import TUNING
from torchsmc.mixture import em
from torchsmc.mixture.gaussians import ROUNDING, VARIANCE_FLOOR, cholesky
from torchsmc.mixture.informed import departure, largest_by_chance
from torchsmc.mixture.weighted import centred, effective_size, second_moment

#: Each side of a cut has a mean and a variance, and its members pay Akaike's price of a nat for
#: each. A small side then does not look better for being narrow by chance.
_PARAMETERS_OF_A_SIDE = 2
#: A cut adds a weight, a mean and a variance, for which BIC charges.
_PARAMETERS_OF_A_CUT = 3


class Cut(NamedTuple):
    """A plane that cuts a cluster in two.

    Attributes:
        gain: What two Gaussians gain over one along its direction, in nats for each point.
        direction: The plane's normal, `[dim]`.
        above: Which of the cluster's points lie above it, `[n]`.
    """

    gain: float
    direction: Tensor
    above: Tensor


def _best_threshold(offsets: Tensor, weights: Tensor, directions: Tensor) -> Cut:
    """The best cut of the centred points `offsets` along any column of `directions` `[dim, m]`.

    Along a direction of unit variance, two sides with the shares p and the variances σ² gain
    Σ p (ln p − ½ ln σ²) (Kittler and Illingworth). Running sums give that for every threshold.
    """
    projections = (offsets @ directions).T
    spread = (projections.square() @ weights).sqrt().clamp(min=VARIANCE_FLOOR)
    values, order = (projections / spread[:, None]).sort(1)
    mass = weights[order]
    terms = torch.stack([mass, mass * values, mass * values.square(), mass.square()])
    sides = torch.stack(
        [running_sum(terms, 2)[..., :-1], running_sum(terms.flip(2), 2).flip(2)[..., 1:]], 1
    )
    share, first, second, squares = sides
    members = share.square() / squares
    variance = (second / share - (first / share).square()).clamp(min=ROUNDING)
    gains = (share * (share.log() - 0.5 * variance.log() - _PARAMETERS_OF_A_SIDE / members)).sum(0)
    populated = (members >= TUNING.least_members).all(0)
    gains = gains.where(populated, -torch.inf).nan_to_num(-torch.inf)
    gain, place = torch.stack(gains.flatten().max(0)).tolist()
    column, rank = divmod(int(place), gains.shape[1])
    above = projections[column] / spread[column] > values[column, rank : rank + 2].mean()
    return Cut(gain, directions[:, column] / spread[column], above)


def best_cut(points: Tensor, weights: Tensor) -> Cut | None:
    """The cut of `points` `[n, dim]` that gains most, less its price. None if they are too few.

    It tries the coordinates, the principal axes, and the directions of most skew and of least and
    most kurtosis. The cut is worth making if its gain is positive.
    """
    weights = weights / weights.sum()
    size, dim = float(effective_size(weights)), points.shape[1]
    if size < 2 * TUNING.least_members:
        return None
    offsets = centred(points, weights)
    covariance = second_moment(offsets, weights)
    axes = torch.diag(torch.ones_like(offsets[0]))
    candidates = [axes]
    well_sampled = size > TUNING.points_per_dimension * dim
    if well_sampled:
        whitening = torch.linalg.solve_triangular(cholesky(covariance), axes, upper=False).T
        white = offsets @ whitening
        radial = weights * white.square().sum(1)
        skewed = radial @ white
        moments = torch.stack([second_moment(white, radial), covariance])
        kurtic, principal = torch.linalg.eigh(moments).eigenvectors
        candidates += [whitening @ torch.stack([skewed, kurtic[:, 0], kurtic[:, -1]], 1), principal]
    cut = _best_threshold(offsets, weights, torch.cat(candidates, 1))
    # Fisher's discriminant of the two sides sharpens a direction that was only roughly right.
    # It finds some gap by chance, so each of its entries pays Hannan and Quinn's price, ln ln n.
    direction_price = math.log(math.log(size)) * dim / size
    for _ in range(TUNING.max_rounds if well_sampled and dim > 1 else 0):
        fisher = whitening @ ((weights * cut.above) @ white)
        sharper = _best_threshold(offsets, weights, fisher[:, None])
        if sharper.gain - direction_price <= cut.gain:
            break
        cut = sharper._replace(gain=sharper.gain - direction_price)
    bic_price = _PARAMETERS_OF_A_CUT / 2 * math.log(size) / size
    return cut._replace(gain=cut.gain - bic_price - TUNING.settled_gain)


def halving(points: Tensor, weights: Tensor) -> Cut:
    """A cut through the mean of `points` `[n, dim]`, across their longest axis once standardised.

    It needs no gap, and its gain is given as 0.
    """
    offsets = centred(points, weights)
    scale = (weights @ offsets.square()).sqrt().clamp(min=VARIANCE_FLOOR)
    axis = torch.linalg.eigh(second_moment(offsets / scale, weights)).eigenvectors[:, -1] / scale
    return Cut(0.0, axis, offsets @ axis > 0)


def partitions(
    points: Tensor, weights: Tensor, *, beyond_gaps: bool, most: int = TUNING.max_components
) -> Iterator[tuple[Tensor, Cut]]:
    """Labels `[n]` for 2, 3, … clusters, each with the cut that made the last one.

    Each step makes the cut that gains most for the whole sample, until there are `most` clusters.
    Once no gap is left, it halves the heaviest cluster if `beyond_gaps`, and otherwise stops.
    """
    labels = torch.zeros_like(weights, dtype=torch.long)
    cuts = [best_cut(points, weights)]
    while len(cuts) < most:
        masses = add_at(weights.new_zeros(len(cuts)), labels, weights).tolist()
        gaps = {k: cut for k, cut in enumerate(cuts) if cut is not None and cut.gain > 0}
        if not gaps and not beyond_gaps:
            return
        if gaps:
            chosen = max(gaps, key=lambda k: gaps[k].gain * masses[k])
        else:
            chosen = masses.index(max(masses))
        rows = (labels == chosen).nonzero()[:, 0]
        cut = gaps.get(chosen) or halving(points[rows], weights[rows])
        below, above = rows[~cut.above], rows[cut.above]
        if not len(below) or not len(above):
            return
        labels = labels.index_fill(0, above, len(cuts))
        yield labels, cut
        cuts[chosen] = best_cut(points[below], weights[below])
        cuts.append(best_cut(points[above], weights[above]))


def gap_space(points: Tensor, weights: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The few directions `[dim, count]` that show gaps, and the partitions at those gaps."""
    found = list(partitions(points, weights, beyond_gaps=False))
    if not found:
        return points.new_empty(points.shape[1], 0), []
    directions = torch.stack([cut.direction for _, cut in found], 1)
    return directions, [labels for labels, _ in found]


def independent(points: Tensor, weights: Tensor, directions: Tensor) -> Tensor:
    """Combinations of `directions` `[dim, m]` along which the `points` vary and are uncorrelated.

    They span the same space, and are fewer if some of the directions were redundant.
    """
    spread = second_moment(centred(points, weights) @ directions, weights)
    variances, axes = torch.linalg.eigh(spread)
    return directions @ axes[:, variances > ROUNDING * variances[-1]]


def _least_gaussian(points: Tensor, weights: Tensor) -> Tensor:
    """The coordinate or principal axes `[dim, count]` along which `points` are least normal."""
    offsets = centred(points, weights)
    axes = torch.linalg.eigh(second_moment(offsets, weights)).eigenvectors
    directions = torch.cat([torch.ones_like(offsets[0]).diag(), axes], 1)
    spread = (weights @ (offsets @ directions).square()).sqrt().clamp(min=VARIANCE_FLOOR)
    directions = directions / spread
    statistics = effective_size(weights) * departure(offsets @ directions, weights)
    largest, order = statistics.topk(TUNING.few_dimensions)
    return directions[:, order[largest > largest_by_chance(len(statistics))]]


def clustering_view(points: Tensor, weights: Tensor) -> Tensor:
    """The `points` `[n, dim]` in the few directions in which to fit full covariances, `[n, few]`.

    In many dimensions a full covariance costs more than any mode could repay, so only the
    directions that show a gap or are not normal are kept. There may be none.
    """
    if points.shape[1] <= TUNING.few_dimensions:
        return points
    directions = torch.cat([gap_space(points, weights)[0], _least_gaussian(points, weights)], 1)
    if not directions.shape[1]:
        return points[:, :0]
    return points @ independent(points, weights, directions)


def responsibilities(points: Tensor, weights: Tensor, *, thorough: bool) -> Tensor:
    """Each point's shares `[n, k]` in the components that BIC finds worth their price.

    A `thorough` search also spends components on curved and skewed blobs. Otherwise only the
    partitions at gaps are tried, in the directions that show those gaps.
    """
    one_component = weights.new_ones(len(points), 1)
    if thorough:
        view = clustering_view(points, weights)
        if not view.shape[1]:
            return one_component
        return best_by_bic(view, weights, diagonal=False).responsibilities
    directions, at_gaps = gap_space(points, weights)
    if not at_gaps:
        return one_component
    view = points @ independent(points, weights, directions)
    return em.select(view, weights, at_gaps, diagonal=False).responsibilities


def best_by_bic(
    points: Tensor, weights: Tensor, *, diagonal: bool, most: int = TUNING.max_components
) -> em.MixtureFit:
    """The best of the EM fits that start from ever finer partitions, of up to `most` clusters."""
    starts = (labels for labels, _ in partitions(points, weights, beyond_gaps=True, most=most))
    return em.select(points, weights, starts, diagonal=diagonal)


def joined(shares: Tensor, weights: Tensor) -> Tensor:
    """Each point's shares `[n, modes]` in the modes, from its `shares` r `[n, k]` in components.

    Components j and k overlap by Σᵢ wᵢ rᵢⱼ rᵢₖ. They are linked if that is worth one point or more,
    and those that a chain of links joins are one mode.
    """
    overlap = (shares * weights[:, None]).T @ shares
    linked = (overlap * effective_size(weights) >= 1).double().fill_diagonal_(1)
    reachable = torch.linalg.matrix_power(linked, len(linked)) > 0
    return shares @ reachable.double().unique(dim=1)
