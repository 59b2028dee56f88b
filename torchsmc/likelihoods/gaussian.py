"""Gaussian noise on a model's predictions."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeGuard

import torch
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.graphs import is_replayable
from torchsmc._core.tensors import ArrayLike, Follower, OwnPrecision, Values, as_constant, as_floats

Likelihood: TypeAlias = Callable[[Values], ArrayLike]


def _parts(numbers: Tensor) -> Tensor:
    """The real parts and then the imaginary ones, joined along the last axis."""
    return torch.cat([numbers.real, numbers.imag if numbers.is_complex() else 0 * numbers], -1)


class GaussianLikelihood(Follower):
    """Gaussian noise on a model's predictions, normalising constant included.

    log L = −½ Σ ((data − forward(values)) / noise)² − Σ log noise − (m/2) log 2π

    Args:
        forward: Values → predictions `[batch, m]`. A prediction that is not finite marks a
            failed solve. A network with float32 weights is given float32 values.
        data: The `m` measurements. A complex one counts as two real ones, each with its `noise`;
            in a result, all the real parts come first.
        noise: One standard deviation, or one for each datum. If it is unknown, a callable from
            the values to standard deviations `[batch]` or `[batch, m]`.
        covariance: In place of `noise`, the errors' covariance `[m, m]`. For complex data it is
            that of each part, or `[2m, 2m]` for both together.
    """

    data: Tensor
    noise: Any
    _mixing: Tensor | None
    _marginal: Tensor | None
    #: Whether unknowns decide how the errors are combined into independent ones.
    _recombines = False

    def __init__(
        self,
        forward: Callable[[Values], ArrayLike],
        data: ArrayLike,
        noise: ArrayLike = None,
        *,
        covariance: ArrayLike = None,
    ) -> None:
        super().__init__()
        if not callable(forward):
            raise InputError(f"forward must be callable, not a {type(forward).__name__}.")
        if (noise is None) == (covariance is None):
            raise InputError("Give either the noise or the covariance of the data's errors.")
        self.model, self._precision = forward, OwnPrecision()
        self._complex = as_floats(data, "data", or_complex=True).is_complex()
        data = _parts(as_floats(data, or_complex=True).flatten()) if self._complex else data
        self.register_buffer("data", as_constant(data, "data").flatten())
        self.register_buffer("_mixing", None)
        self.register_buffer("_marginal", None)
        if not len(self.data):
            raise InputError("data is empty; give at least one measurement.")
        if covariance is not None:
            root = self._root(as_constant(covariance, "covariance"))
            noise, self._mixing, self._marginal = root.diag(), root / root.diag(), root.norm(dim=1)
        if callable(noise):
            self.noise = noise
            return
        deviations = self._for_both_parts(as_constant(noise, "noise").flatten())
        if len(deviations) not in (1, len(self.data)):
            raise InputError(
                f"noise has {len(deviations)} values for {len(self.data)} data; "
                "give one, or one for each datum."
            )
        if deviations.min() <= 0:
            raise InputError(
                f"noise is a standard deviation and must be positive, not {deviations.min():g}."
            )
        self.register_buffer("noise", deviations.expand_as(self.data).clone())

    def _for_both_parts(self, noise: Tensor) -> Tensor:
        once = self._complex and 2 * noise.shape[-1] == len(self.data)
        return torch.cat([noise, noise], -1) if once else noise

    def _root(self, covariance: Tensor) -> Tensor:
        """The covariance's lower Cholesky factor, `[m, m]`.

        Its diagonal is each error's standard deviation, given the earlier ones.
        """
        count = len(self.data)
        if self._complex and covariance.shape == (count // 2,) * 2:
            covariance = torch.block_diag(covariance, covariance)
        if covariance.shape != (count, count):
            raise InputError(f"covariance has shape {list(covariance.shape)}, for {count} data.")
        root, failed = torch.linalg.cholesky_ex(covariance)
        if failed or (covariance - covariance.T).abs().max() > 1e-6 * covariance.abs().max():
            raise InputError(
                "covariance must be symmetric and positive definite. If it is nearly singular, add "
                "a little independent noise to its diagonal."
            )
        return root

    def forward(self, values: Values) -> Tensor:
        """The log-likelihoods, `[batch]`."""
        if not isinstance(values, dict):
            values = as_floats(values)
        predictions = self.predict(values)
        return self.log_density(predictions, values).to(predictions.dtype)

    def replayable(self, device: torch.device) -> bool:
        """Whether its calls may be replayed as CUDA graphs."""
        return isinstance(self.noise, Tensor) and is_replayable(self.model, device)

    def predict(self, values: Values) -> Tensor:
        """The model's predictions, `[batch, m]`."""
        name = "The forward model's result" + ", like the data," * (not self._complex)
        predictions = as_floats(self._precision(self.model, values), name, self._complex)
        if self._complex and predictions.ndim:
            predictions = _parts(predictions.reshape(len(predictions), -1))
        if predictions.ndim == 0 or predictions.shape[1:].numel() != len(self.data):
            raise InputError(
                f"The forward model returned shape {list(predictions.shape)}, but there are "
                f"{len(self.data)} data: it must return [batch, {len(self.data)}]."
            )
        return predictions.reshape(len(predictions), len(self.data))

    def noise_levels(self, values: Values, like: Tensor) -> Tensor:
        """The standard deviations, `[m]` or `[batch, m]`, beside the predictions `like`."""
        if isinstance(self.noise, Tensor):
            return self.constant("noise", like)
        levels = as_floats(self.noise(values)).to(like).reshape(len(like), -1)
        return self._for_both_parts(levels).expand_as(like)

    def _standardised(self, predictions: Tensor, noise: Tensor, values: Values) -> Tensor:
        """The residuals `[batch, m]` whose squares sum to the misfit."""
        return self._decorrelated(predictions - self.constant("data", predictions), values) / noise

    def _decorrelated(self, errors: Tensor, values: Values, inverse: bool = False) -> Tensor:
        """The independent combinations of `errors` `[..., batch, m]`, which `noise` describes."""
        if self._mixing is None:
            return errors
        mixing = self.constant("_mixing", errors).T
        if inverse:
            return errors @ mixing
        return torch.linalg.solve_triangular(
            mixing, errors, upper=True, left=False, unitriangular=True
        )

    def _log_normalisers(self, noise: Tensor) -> Tensor:
        """Each datum's log density at a residual of zero."""
        return -noise.log() - math.log(2 * math.pi) / 2

    def _noise_sensitivity(self, residuals: Tensor) -> Tensor:
        """How fast half of each squared residual falls as the log of its noise rises."""
        return residuals.square()

    def _noise_freedom(self, freedom: Tensor) -> Tensor:
        """Each datum's degrees of `freedom` `[..., m]`, as far as they tell of its noise."""
        return freedom

    def _errors(self, normal: Tensor, noise: Tensor, values: Values) -> Tensor:
        """Draws of each datum's error, from standard normal ones."""
        return self._decorrelated(noise * normal, values, inverse=True)

    def log_density(self, predictions: Tensor, values: Values) -> Tensor:
        """The log-likelihoods of `predictions`, summed in float64; NaN where a solve failed."""
        predictions = predictions.double()
        noise = self.noise_levels(values, predictions)
        misfit = self._standardised(predictions, noise, values).square().sum(-1)
        density = self._log_normalisers(noise).sum(-1) - misfit / 2
        return density.where(predictions.sum(-1).isfinite(), math.nan)


def shows_predictions(likelihood: Likelihood) -> TypeGuard[GaussianLikelihood]:
    """Whether `predict` followed by `log_density` is all that calling `likelihood` does."""
    return (
        isinstance(likelihood, GaussianLikelihood)
        and getattr(likelihood.forward, "__func__", None) is GaussianLikelihood.forward
        and type(likelihood).__call__ is GaussianLikelihood.__call__
        and not (likelihood._forward_hooks or likelihood._forward_pre_hooks)
    )
