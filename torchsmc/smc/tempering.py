"""The first three parts of a step: the next temperature, the weights there, and the resampling."""

import math

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.errors import InputError, SamplingError, whole
from torchsmc._core.tensors import ArrayLike, as_floats
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import ESS_FRACTION, Pace
from torchsmc.kernels.particles import tempered
from torchsmc.mixture.weighted import effective_size

#: The logarithm of the smallest step that is looked at; its exponential is still a float64.
_LOWEST_LOG_STEP = -700.0
#: Each round of the search tries so many steps at once, for a GPU does that as fast as one.
_SECTIONS = 16
#: So many rounds find the step to six digits.
_ROUNDS = 7


def next_temperature(
    log_likelihood: ArrayLike, temperature: float = 0.0, ess_fraction: float = ESS_FRACTION
) -> float:
    """The highest temperature, up to 1, at which the weights keep enough effective particles.

    Args:
        log_likelihood: `[particles]`, of equally weighted particles. NaN and −inf mean zero.
        temperature: The present one.
        ess_fraction: The effective size (Σw)² / Σw² that is left, as a share of the particles that
            have a likelihood.
    """
    if not (0 <= temperature <= 1 and 0 < ess_fraction < 1):
        raise InputError(
            "temperature must lie from 0 to 1, and ess_fraction between the two; they are "
            f"{temperature} and {ess_fraction}."
        )
    return _highest(_checked(log_likelihood), temperature, ess_fraction)


def reweight(log_likelihood: ArrayLike, step: float) -> tuple[Tensor, float]:
    """The weights for a `step` in temperature, and the log of the evidence's factor for it.

    Args:
        log_likelihood: `[particles]`, of equally weighted particles. NaN and −inf mean zero.
        step: The new temperature less the present one.

    Returns:
        The weights likelihoodˢᵗᵉᵖ, scaled to sum to 1, in float64; and the log of their mean before
        that scaling. The sum of those logs over a run's stages is the log evidence.
    """
    if not 0 < step < math.inf:
        raise InputError(f"step must be positive, not {step}: it is the rise in temperature.")
    log_likelihood = _checked(log_likelihood)
    weights, log_mean = weights_of_the_living(log_likelihood, step)
    return weights, log_mean + math.log(log_likelihood.isfinite().double().mean())


def resample(
    weights: ArrayLike, generator: torch.Generator | None = None, count: int | None = None
) -> Tensor:
    """Systematic resampling: the row that each new particle is copied from, in ascending order.

    Args:
        weights: `[particles]`. They need not sum to 1.
        generator: On the weights' device. None takes torch's own random numbers.
        count: How many new particles; as many as before by default. Each old one gets its share of
            them, rounded up or down.
    """
    weights = as_floats(weights, "weights").detach().double()
    if weights.ndim != 1 or not ((weights >= 0).all() and 0 < weights.sum() < math.inf):
        raise InputError(
            "weights must have the shape [particles], and be finite, not negative and not all "
            "zero. They are not logarithms."
        )
    count = len(weights) if count is None else whole("count", count, 1)
    return draws.systematic(weights, count, draws.or_seeded_by_torch(generator, weights))


def _checked(log_likelihood: ArrayLike) -> Tensor:
    """A user's log-likelihoods in float64, with −inf in place of NaN."""
    values = as_floats(log_likelihood, "log_likelihood").detach().double()
    values = values.nan_to_num(-math.inf, math.inf, -math.inf)
    if values.ndim != 1 or not len(values):
        raise InputError(f"log_likelihood must have shape [particles], not {list(values.shape)}.")
    if not values.max().isfinite():
        raise SamplingError("The log-likelihood is +inf for some particle, or finite for none.")
    return values


def paced_temperature(log_likelihood: Tensor, temperature: float, pace: Pace) -> float:
    """The paper's next temperature, or the higher one that the last move's `pace` allows."""
    near_the_posterior = math.isinf(pace.ratio)
    if (
        near_the_posterior
        and _highest(log_likelihood, temperature, TUNING.last_step_share * pace.ess_fraction) == 1
    ):
        return 1.0
    bold = _highest(log_likelihood, temperature, pace.ess_fraction)
    if pace.ess_fraction >= ESS_FRACTION or bold / pace.ratio <= temperature:
        return bold
    return max(pace.ratio * temperature, _highest(log_likelihood, temperature, ESS_FRACTION))


def _highest(log_likelihood: Tensor, temperature: float, ess_fraction: float) -> float:
    """The highest temperature, up to 1, that leaves `ess_fraction` of the living effective.

    The logarithm of the step is narrowed down by repeated sectioning, on the device.
    """
    alive = log_likelihood.isfinite()
    relative = log_likelihood - log_likelihood.max()
    wanted = ess_fraction * alive.sum()

    def enough(steps: Tensor) -> Tensor:
        return effective_size((relative[:, None] * steps).exp_()) >= wanted

    if temperature == 1 or enough(relative.new_full((1,), 1 - temperature)):
        return 1.0
    low = relative.new_full((), _LOWEST_LOG_STEP)
    width = math.log1p(-temperature) - _LOWEST_LOG_STEP
    for _ in range(_ROUNDS):
        width /= _SECTIONS
        trials = low + width * torch.arange(1, _SECTIONS, dtype=low.dtype, device=low.device)
        low = low + width * enough(trials.exp()).sum().double()
    following = temperature + float(low.exp())
    if following <= temperature:
        raise SamplingError(
            f"The temperature is stuck at {temperature:.6g}: the log-likelihoods span "
            f"{-float(relative[alive].min()):.3g}. Check that the likelihood is deterministic, and "
            "that the noise level is in the data's units."
        )
    return following


def weights_of_the_living(
    log_likelihood: Tensor, step: float, log_factors: Tensor | float = 0.0
) -> tuple[Tensor, float]:
    """The weights likelihoodˢᵗᵉᵖ × exp(log_factors), scaled to sum to 1; and the log of their mean
    over the particles that have a likelihood."""
    best = log_likelihood.max()
    log_weights = tempered(log_likelihood - best, step) + log_factors
    living = log_likelihood.isfinite().sum().double()
    return log_weights.softmax(0), float(log_weights.logsumexp(0) - living.log() + step * best)
