"""One mixture for a whole sample, fitted to be read as a result.

A kernel fits at every stage, and the Metropolis test forgives its errors, so it stops early. This
fit takes the same steps, but covers more coordinates, runs EM until it converges, joins the pieces
of a cluster that a cut went through, and checks its components on held-out points.
"""

from functools import cache, partial

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.errors import InputError
from torchsmc._core.tuning import TUNING
from torchsmc.mixture import em, splits
from torchsmc.mixture.coverage import covered_coordinates
from torchsmc.mixture.fitting import max_points
from torchsmc.mixture.gaussians import (
    VARIANCE_FLOOR,
    Gaussians,
    cholesky,
    half_log_determinant,
    identity,
)
from torchsmc.mixture.informed import informed_coordinates
from torchsmc.mixture.positions import cleaned_covariance, fit_positions
from torchsmc.mixture.reference import SubspaceMixture
from torchsmc.mixture.weighted import NEGLIGIBLE_SHARE, distinct, effective_size, thinned


def estimate(
    coordinates: Tensor,
    weights: Tensor,
    components: int | None,
    diagonal: bool,
    generator: torch.Generator,
) -> SubspaceMixture:
    """The mixture of `coordinates` `[n, dim]` with float64 `weights` `[n]`, heaviest part first.

    It has so many `components`, or as many as the points support if that is None.
    """
    rows, weights = _distinct_and_shuffled(coordinates, weights, generator)
    least = TUNING.least_members
    size, needed = float(effective_size(weights)), least * (components or 1)
    if round(size) < needed:
        raise InputError(
            f"Each component needs {least} distinct points, so the fit needs {needed}. "
            f"With their weights and without copies, these are worth {size:.1f}. Give more points"
            + (", or ask for fewer components." if needed > least else ".")
        )
    # A constant column has no density to compare, and would pass for the sharpest of gaps.
    points = coordinates[rows]
    constant = (points == points[0]).all(0)
    varying = (~constant).nonzero()[:, 0]
    points = points[:, varying]
    columns = informed_coordinates(points, weights, capped=False)
    if not diagonal:
        columns = covered_coordinates(points, weights, columns)
    mixture = _fitted(points[:, columns].double(), weights, components, diagonal, generator)
    indices = constant.index_fill(0, varying[columns], True).nonzero()[:, 0]
    mixture = _with_constants(mixture, coordinates[rows[0], indices].double(), constant[indices])
    return SubspaceMixture(indices, None, mixture)


def _fitted(
    points: Tensor,
    weights: Tensor,
    components: int | None,
    diagonal: bool,
    generator: torch.Generator,
) -> Gaussians:
    """The mixture of all the columns of `points` `[n, dim]`, heaviest component first."""
    # The search for components sees a bounded number of points. One more step of EM sees them all.
    kept, shares = thinned(weights, max_points(), generator)
    few, shares = points[kept], shares / shares.sum()
    responsibilities = _responsibilities(few, shares, components, diagonal)
    # In many dimensions the search picks its own directions, and BIC does not charge for that.
    if components is None and not diagonal and points.shape[1] > TUNING.few_dimensions:
        found = responsibilities.shape[1]
        if (confirmed := _confirmed(few, shares, found)) < found:
            responsibilities = _responsibilities(few, shares, confirmed, diagonal)
    mixture = _maximised(few, shares, responsibilities, diagonal)
    mixture = _maximised(points, weights, mixture.log_joint(points).softmax(1), diagonal)
    order = mixture.weights.argsort(descending=True, stable=True)
    parts = (mixture.weights, mixture.means, mixture.factors, mixture.inverses)
    return Gaussians(*(part[order] for part in parts))


def _with_constants(mixture: Gaussians, point: Tensor, constant: Tensor) -> Gaussians:
    """The `mixture` with more columns, which keep the values of `point` `[dim]`.

    `constant` `[dim]` is true for the new columns. They have the least variance that is fitted.
    """
    count, fitted = len(mixture.weights), (~constant).nonzero()[:, 0]
    means = point.repeat(count, 1)
    means[:, fitted] = mixture.means
    factors = VARIANCE_FLOOR**0.5 * identity(len(point), point).repeat(count, 1, 1)
    factors[:, fitted[:, None], fitted] = mixture.factors
    return Gaussians.of_factors(mixture.weights, means, factors)


def _confirmed(points: Tensor, weights: Tensor, found: int) -> int:
    """How many components, of at most those `found`, predict held-out `points` `[n, dim]` best.

    Each search is made anew without those points, which must be in random order.
    """
    held = len(points) // TUNING.mixture_folds
    if found == 1 or held < TUNING.few_points:
        return found
    tested = weights[:held] / weights[:held].sum()
    seen, shares = points[held:], weights[held:] / weights[held:].sum()

    @cache
    def log_densities(count: int) -> Tensor:
        responsibilities = _responsibilities(seen, shares, count, diagonal=False)
        mixture = _maximised(seen, shares, responsibilities, diagonal=False)
        candidates = [mixture]
        if count > 1:
            # A real cluster may have too few points for a covariance of its own.
            pooled = cleaned_covariance(seen - mixture.means[responsibilities.argmax(1)], shares)
            candidates += [Gaussians.of(mixture.weights, mixture.means, pooled.repeat(count, 1, 1))]
        logs = torch.stack([each.log_joint(points[:held]).logsumexp(1) for each in candidates])
        return logs[(logs @ tested).argmax()]

    while found > 1 and tested @ (log_densities(found - 1) - log_densities(found)) > 0:
        found -= 1
    gains = log_densities(found) - log_densities(1)
    error = (tested * (gains - tested @ gains)).norm()
    return found if tested @ gains > TUNING.cluster_standard_errors * error else 1


def _distinct_and_shuffled(
    coordinates: Tensor, weights: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The rows that differ, in random order, each with the weight of all its copies.

    A user's points may be rounded, so that different rows have the same sum, and a random
    projection tells them apart. They may be sorted, which would bias the cross-validation.
    """
    ranges = (coordinates.amax(0) - coordinates.amin(0)).double().clamp(min=VARIANCE_FLOOR)
    direction = draws.normal((len(ranges), 1), generator, torch.float64) / ranges[:, None]
    rows, weights = distinct((coordinates.double() - coordinates[0]) @ direction, weights)
    order = draws.uniform(len(rows), generator).argsort()
    return rows[order], weights[order]


def _maximised(
    points: Tensor, weights: Tensor, responsibilities: Tensor, diagonal: bool
) -> Gaussians:
    """EM's maximisation step: a component for each column of `responsibilities` `[n, k]`."""
    responsibilities = responsibilities + NEGLIGIBLE_SHARE
    if not diagonal:
        return fit_positions(points, weights, responsibilities)
    step = em.expectation_maximisation(
        points, weights, responsibilities, diagonal=True, iterations=1
    )
    return step.mixture


def _responsibilities(
    points: Tensor, weights: Tensor, components: int | None, diagonal: bool
) -> Tensor:
    """Each point's shares `[n, k]` in so many `components`, or in those that BIC chooses."""
    view = points if diagonal else splits.clustering_view(points, weights)
    if components == 1 or (components is None and not view.shape[1]):
        return weights.new_ones(len(points), 1)
    if not view.shape[1]:
        view = points @ splits.halving(points, weights).direction[:, None]
    size = float(effective_size(weights))
    # EM has converged once a whole further fit, at its present pace, would gain nothing of note.
    converged = partial(
        em.expectation_maximisation,
        view,
        weights,
        diagonal=diagonal,
        iterations=TUNING.max_result_em_iterations,
        tolerance=TUNING.negligible_nats / (size * TUNING.max_iterations),
    )

    def optimism(fit: em.MixtureFit) -> Tensor:
        members = effective_size(fit.responsibilities * weights[:, None])
        return fit.mixture.weights * _optimism(members, view.shape[1], diagonal)

    def score(fit: em.MixtureFit) -> float:
        return em.bic_score(fit, size, diagonal=diagonal) - float(optimism(fit).sum())

    # Cuts may go through clusters, so the search has room for more pieces than are wanted.
    most = TUNING.max_components + (components or 0)
    fit = splits.best_by_bic(view, weights, diagonal=diagonal, most=most)
    fit = converged(fit.responsibilities)
    while (count := len(fit.mixture.weights)) > 1:
        coarser = converged(_nearest_pair_joined(fit, optimism(fit)))
        if count <= (components or count) and score(coarser) < score(fit):
            break
        fit = coarser
    for _ in range(count, components or count):
        fit = converged(_largest_halved(view, weights, fit.responsibilities))
    return fit.responsibilities


def _optimism(members: Tensor, dim: int, diagonal: bool) -> Tensor:
    """The nats for each point by which Gaussians flatter their few `members` `[k]`.

    A few points lie near a plane by chance, and BIC's price is too low for that. A Gaussian in d
    dimensions fits its own m points better than new ones by d (d + 3) / 2 (m − d − 2). This is the
    part of that beyond its limit for many points, d (d + 3) / 2m.
    """
    blocks, d = (dim, 1) if diagonal else (1, dim)
    degrees_of_freedom = (members - d - 2).clamp(min=1 / max_points())
    return blocks * d * (d + 3) / 2 * (1 / degrees_of_freedom - 1 / members.clamp(min=1))


def _nearest_pair_joined(fit: em.MixtureFit, optimism: Tensor) -> Tensor:
    """The responsibilities `[n, k − 1]`, with the two components joined that lose least by it.

    If C is the covariance of the two together, the loss is at most Runnalls's bound,
    ½ [(wᵢ + wⱼ) ln |C| − wᵢ ln |Cᵢ| − wⱼ ln |Cⱼ|]. Their `optimism` `[k]` is no real loss.
    """
    mixture, count = fit.mixture, len(fit.mixture.weights)
    pairs = torch.triu_indices(count, count, 1, device=mixture.weights.device)
    masses = mixture.weights[pairs]
    shares = (masses / masses.sum(0))[..., None, None]
    apart = mixture.means[pairs[0]] - mixture.means[pairs[1]]
    together = (shares * mixture.covariances[pairs]).sum(0)
    together += shares.prod(0) * apart[:, :, None] * apart[:, None]
    growth = half_log_determinant(cholesky(together)) - half_log_determinant(mixture.factors)[pairs]
    first, second = pairs[:, (masses * growth - optimism[pairs]).sum(0).argmin()].tolist()
    columns = list(fit.responsibilities.unbind(1))
    columns[first] = columns[first] + columns.pop(second)
    return torch.stack(columns, 1)


def _largest_halved(points: Tensor, weights: Tensor, responsibilities: Tensor) -> Tensor:
    """The responsibilities `[n, k + 1]`, with the component of most effective points cut in two."""
    largest = int(effective_size(responsibilities * weights[:, None]).argmax())
    columns = list(responsibilities.unbind(1))
    whole = columns.pop(largest)
    above = splits.halving(points, whole * weights).above
    return torch.stack([*columns, whole * above, whole * ~above], 1)
