"""Finding a coordinate that sets the scale of others, and fitting how it does.

Under an unknown noise or spread h, the other coordinates r form a funnel, which no few Gaussians
cover. The fit is an autoregression whose mean and spread depend on h:

    εⱼ = (rⱼ − Σᵢ<ⱼ aⱼᵢ rᵢ − mⱼ(h)) / sⱼ(h).

Where it holds, ε is N(0, I) whatever h is, so a move of h at fixed ε follows the funnel.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.mixture.gaussians import VARIANCE_FLOOR, cholesky, identity
from torchsmc.mixture.informed import largest_by_chance
from torchsmc.mixture.weighted import TINY_SQUARE

#: The mean of −log |ε| for a standard normal ε, which is (Euler's γ + log 2) / 2.
_MEAN_LOG_DEFICIT = 0.635


def _standardised(columns: Tensor) -> Tensor:
    spread, mean = torch.std_mean(columns, 0)
    return (columns - mean) / spread.clamp(min=VARIANCE_FLOOR)


def _ranks(columns: Tensor) -> Tensor:
    return _standardised(columns.argsort(0).argsort(0).to(columns))


def scales_by_spread(points: Tensor) -> list[int] | None:
    """The one or two columns of `points` `[n, dim]` that most affect the others' spread, if any do.

    The others count by what a linear fit to all the rest leaves of each. It is None if the points
    are too few to tell.
    """
    count, dim = points.shape
    distinct = 1 + int(points.sort(0).values.diff(dim=0).count_nonzero(0).min())
    if distinct < max(TUNING.trial_draws, TUNING.points_per_dimension * dim):
        return None
    if dim < 2:
        return []
    points = _standardised(points)
    unexplained = torch.cholesky_solve(points.T, cholesky(points.T @ points)).T
    statistics = (_ranks(points).T @ _ranks(unexplained.abs())).square().fill_diagonal_(0).sum(
        1
    ) / count
    by_chance = TUNING.relatives_inflation * largest_by_chance(dim, dim - 1)
    largest, columns = statistics.topk(2)
    return columns[largest > by_chance].tolist()


def scales_by_slope(points: Tensor, gradients: Tensor) -> list[int]:
    """The column of `points` `[n, dim]` on which the size of their `gradients` depends, if any."""
    if points.shape[1] < 2:
        return []
    sizes = _ranks(gradients.norm(dim=1, keepdim=True))
    largest, column = (_ranks(points).T @ sizes)[:, 0].square().max(0)
    found = largest / len(points) > largest_by_chance(points.shape[1], 1)
    return (
        [int(column)] if found and points[:, column].unique().numel() > TUNING.scale_terms else []
    )


def _mean_terms(level: Tensor) -> Tensor:
    """A constant and smooth steps `[n, k]` of the standardised `level`, all flat far out."""
    places = (
        torch.arange(TUNING.scale_terms - 1, device=level.device) - (TUNING.scale_terms - 2) / 2
    )
    return torch.nn.functional.pad((level[:, None] - places).tanh(), (1, 0), value=1.0)


def _spread_terms(level: Tensor) -> Tensor:
    """The terms of a log spread: one bend, between straight lines that go on into a neck."""
    return torch.stack([torch.ones_like(level), level, (1 + level.square()).sqrt()], 1)


def evenly_along(points: Tensor, count: int) -> Tensor:
    """At most so many of the `points`, spread as evenly as can be over their first column's range.

    A fit of the others given that column is not biased by this, and learns more of its ends.
    """
    values, order = points[:, 0].sort()
    ranks = torch.searchsorted(values, torch.linspace(values[0], values[-1], count).to(values))
    by_rank = torch.linspace(0, len(values) - 1, count // 2, device=values.device).long()
    return points[order[torch.cat([ranks.clamp(max=len(values) - 1), by_rank]).unique()]]


def _fitted(design: Tensor, used: Tensor, values: Tensor, terms: Tensor) -> tuple[Tensor, ...]:
    """Regress each column of `values` `[n, d]` on its `used` `[d, p]` part of a `design` `[n, p]`.

    The log spread is linear in the `terms` `[n, k]`, and is fitted to studentised errors. Those
    do not vanish where a few points in the neck have all the weight. It returns the slopes
    `[d, p]`, the log spreads' slopes `[k, d]`, and each column's held-out loss `[d]`.
    """
    onto_terms, weights = torch.linalg.pinv(terms), torch.ones_like(values.T)
    unused = identity(design.shape[1], design) * ~used[:, None]
    for _ in range(1 + TUNING.max_rounds):
        rooted = design.T * used[..., None] * weights[:, None]
        factor = cholesky(rooted @ rooted.mT + unused)
        white = torch.linalg.solve_triangular(factor, rooted, upper=False)
        along = white @ (values.T * weights)[..., None]
        slopes = torch.linalg.solve_triangular(factor.mT, along, upper=True)[..., 0]
        freedom = (1 - white.square().sum(1)).clamp(min=TINY_SQUARE).T
        errors = ((values - design @ slopes.T) / freedom.sqrt()).abs().clamp(min=VARIANCE_FLOOR)
        spreads = onto_terms @ (errors.log() + _MEAN_LOG_DEFICIT)
        for _ in range(TUNING.max_rounds):  # Fisher scoring, which is safe from that start.
            squares = (errors / (terms @ spreads).exp()).clamp(max=TUNING.standard_errors).square()
            spreads = spreads + onto_terms @ (squares - 1) / 2
        weights = (-(terms @ spreads)).exp().T
    return (
        slopes,
        spreads,
        (terms @ spreads + (squares / freedom).clamp(max=TUNING.standard_errors**2) / 2).mean(0),
    )


@dataclass(frozen=True)
class ScaleFit:
    """How some coordinates r depend on one, h.

    Attributes:
        centre, spread: The mean and the standard deviation of h.
        mixing, unmixing: I − a, which is lower triangular, and its inverse.
        means, log_spreads: The slopes `[k, d]` of m and of log s on their terms.
    """

    centre: Tensor
    spread: Tensor
    mixing: Tensor
    unmixing: Tensor
    means: Tensor
    log_spreads: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "ScaleFit":
        """The fit to `points` `[n, dim]`, whose first column is h.

        Each rⱼ is regressed on the earlier ones only if that predicts it better.
        """
        order = torch.arange(points.shape[1] - 1, device=points.device)
        spread, centre = torch.std_mean(points[:, 0])
        level, values = (points[:, 0] - centre) / spread, points[:, 1:]
        terms, of_spread, mean = _mean_terms(level), _spread_terms(level), values.mean(0)
        always = torch.ones_like(terms[0], dtype=torch.bool).expand(len(order), -1)
        values, size = values - mean, terms.shape[1]
        alone = _fitted(terms, always, values, of_spread)
        used = torch.cat([always, order < order[:, None]], 1)
        tied = _fitted(torch.cat([terms, values], 1), used, values, of_spread)
        better = tied[2] < alone[2]
        slopes = tied[0].where(better[:, None], torch.nn.functional.pad(alone[0], (0, len(order))))
        unit = identity(len(order), points)
        mixing, means = unit - slopes[:, size:], slopes[:, :size].T.clone()
        means[0] += mixing @ mean
        unmixing = torch.linalg.solve_triangular(mixing, unit, upper=False)
        return cls(centre, spread, mixing, unmixing, means, tied[1].where(better, alone[1]))

    def at(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The means m(h) and the log spreads log s(h), each `[n, d]`."""
        level = (h - self.centre) / self.spread
        return _mean_terms(level) @ self.means, _spread_terms(level) @ self.log_spreads

    def moved(
        self, points: Tensor, change: Tensor, noise: Tensor, size: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The `points` after a `change` `[n]` of h, and a pCN step of that `size` `[n, 1]` in ε.

        It also returns the log of Q(z | z′) / Q(z′ | z), with the Jacobian, for a symmetric change.
        """
        h, moved = points[:, 0], points.clone()
        (mean, log_spread), (new_mean, new_log_spread) = self.at(h), self.at(h + change)
        white = (points[:, 1:] @ self.mixing.T - mean) / log_spread.exp()
        new_white = white * (1 - size.square()).sqrt() + size * noise[:, : len(self.mixing)]
        moved[:, 1:] = (new_mean + new_white * new_log_spread.exp()) @ self.unmixing.T
        moved[:, 0] = h + change
        return moved, (new_log_spread - log_spread + (new_white.square() - white.square()) / 2).sum(
            1
        )
