"""Trial draws choose between the Laplace approximation and the RTO map, and improve the map."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import ESS_FRACTION
from torchsmc.linearised.curvature import ONE_SIGMA_QUANTILE, with_curvature
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import Mapped, RTOMap, to_prior
from torchsmc.mixture.weighted import effective_size


def scatter_of(log_weights: Tensor) -> float:
    """A robust standard deviation of finite `log_weights`: half the range of their central 68 %."""
    upper = log_weights.quantile(ONE_SIGMA_QUANTILE)
    return float(upper - log_weights.quantile(1 - ONE_SIGMA_QUANTILE)) / 2


def unevenness(log_weights: Tensor) -> float:
    """The σ of log-normal weights that have the same effective share, which is exp(−σ²).

    If too few draws are effective to tell, it is their scatter, or infinite if many have failed.
    """
    count, finite = len(log_weights), log_weights[log_weights.isfinite()]
    effective = float(effective_size(finite.softmax(0))) if len(finite) else 0.0
    if effective >= TUNING.least_members:
        return math.sqrt(max(math.log(count / effective), 0))
    if len(finite) < (1 - TUNING.max_lost_share) * count:
        return math.inf
    return max(scatter_of(finite), math.sqrt(math.log(count / TUNING.least_members)))


class Trial(NamedTuple):
    """A map `rto`, and some weighted `draws` from it by which it is judged."""

    rto: RTOMap
    draws: Mapped

    @classmethod
    def of(cls, model: Residuals, rto: RTOMap, count: int, generator: torch.Generator) -> "Trial":
        """Make and weigh `count` new draws from the map `rto`."""
        coordinates = draws.normal((count, model.dim), generator, torch.float64)
        return cls(rto, to_prior(model, rto, coordinates))

    @property
    def points(self) -> Tensor:
        """The draws in the prior's coordinates, `[n, dim]`."""
        return self.rto.point(self.draws.coordinates, self.draws.informed)

    @property
    def unevenness(self) -> float:
        """The σ for which exp(−σ²) is the effective share of the draws."""
        return unevenness(self.draws.log_weights)

    @property
    def scatter(self) -> float:
        """The robust standard deviation of the log weights; infinite if many draws have failed.

        A few hundred draws tell this more surely than the `unevenness`, which the tails decide.
        """
        finite = self.draws.log_weights[self.draws.log_weights.isfinite()]
        usable = len(finite) >= (1 - TUNING.max_lost_share) * len(self.draws.log_weights)
        return scatter_of(finite) if usable else math.inf


def is_enough(laplace: Trial) -> bool:
    """Whether the Laplace approximation's weights are so even that it needs no RTO map."""
    return math.exp(-(laplace.unevenness**2)) >= TUNING.min_laplace_share


def is_enough_at_any_noise(model: Residuals, laplace: Trial, generator: torch.Generator) -> bool:
    """Whether the Laplace approximation is enough, also at the smallest noise that it draws.

    A curved model's draws miss the data there first, and too few come there to show in a trial.
    """
    rto = laplace.rto
    if not (is_enough(laplace) and len(rto.noisy)):
        return is_enough(laplace)
    toward_less = -model.noise_slopes(rto.centre[None], rto.noisy)[0]
    toward_less[:, -1] *= -1  # A wider field has the effect of a smaller noise.
    shift, scale = rto.shift.clone(), rto.scale.clone()
    shift[rto.noisy] += (
        2 * scale[rto.noisy] * torch.nn.functional.normalize(toward_less.sum(1), dim=0)
    )
    scale[rto.noisy] *= TUNING.difference_step
    lowest = Trial.of(model, replace(rto, shift=shift, scale=scale), TUNING.trial_draws, generator)
    held = lowest.draws.coordinates[:, rto.noisy].square().sum(1) / 2
    return (
        math.exp(-(unevenness(lowest.draws.log_weights - held) ** 2))
        >= TUNING.min_laplace_share / 2
    )


def better(laplace: Trial, curved: Trial) -> Trial:
    """The Laplace approximation's trial, unless the RTO map's has more effective draws."""
    return curved if curved.unevenness < laplace.unevenness else laplace


def fitting_draws(rank: int) -> int:
    """How many draws one fit of the curvature takes, for a map of that `rank`."""
    return min(TUNING.trial_draws + TUNING.check_points * rank, TUNING.regression_points)


def refined(model: Residuals, first: Trial, generator: torch.Generator) -> Trial:
    """Correct the RTO map of the `first` trial for curvature, and return the best map's trial.

    Each fit starts from the uncorrected map, and uses the draws of all the trials so far.
    """
    base, count = first.rto, fitting_draws(len(first.rto.directions))
    pooled = [_under(base, first)]
    # A scatter that leaves enough draws effective for one stage needs no further fit.
    good = math.sqrt(-math.log(ESS_FRACTION / 2))
    # A fit is refused only if it is worse by two of the errors with which a trial tells its
    # scatter.
    worse = 1 + 2 / math.sqrt(TUNING.trial_draws)
    best = trial = Trial.of(
        model, base, max(count - TUNING.trial_draws, TUNING.trial_draws // 2), generator
    )
    for fit in range(2, TUNING.max_rounds + 1):
        pooled.append(_under(base, trial))
        points, informed, log_weights = map(torch.cat, zip(*pooled, strict=True))
        rto = with_curvature(model, base, points, informed, log_weights, generator)
        last = fit == TUNING.max_rounds or trial.scatter < good
        trial = Trial.of(model, rto, TUNING.trial_draws if last else count, generator)
        best = trial if trial.scatter < worse * best.scatter else best
        if last or not good <= trial.scatter < math.inf:
            break
    return best


def _under(base: RTOMap, trial: Trial) -> tuple[Tensor, Tensor, Tensor]:
    """A `trial`'s coordinates, informed parts and log weights, as if `base` had drawn them.

    The two maps must differ only in their Gaussians.
    """
    x = trial.rto.spread(trial.draws.coordinates)
    coordinates = base.gathered(x)
    change = base.gaussian.log_prior_ratio(coordinates, x)
    change -= trial.rto.gaussian.log_prior_ratio(trial.draws.coordinates, x)
    return coordinates, trial.draws.informed, trial.draws.log_weights + change
