"""Starting from an earlier result for the same prior.

The linearised start descends from its samples. Any other run tempers from a Gaussian that is fitted
to them, in place of the prior. Either way the earlier result only says where to begin, so that the
new posterior and its evidence are exact whatever it was.
"""

from collections import Counter
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.tensors import CPU, OwnPrecision, Values, as_floats, map_values
from torchsmc._core.tuning import TUNING
from torchsmc.likelihoods import Likelihood, shows_predictions
from torchsmc.linearised.gaussian import LowRankGaussian
from torchsmc.priors import GaussianPrior, Prior
from torchsmc.run.posterior import Posterior
from torchsmc.run.result import grids_of, values_of
from torchsmc.smc.target import block_rows

#: Samples that do not vary along some direction get this variance, so that the density is finite.
_MIN_VARIANCE = 1e-12
#: Two priors' values agree within this share of each value, for a result may be stored in float32.
_RELATIVE_TOLERANCE = 1e-3
#: Values near zero agree within this share of the largest value.
_ABSOLUTE_TOLERANCE = 1e-4


def check_earlier(prior: Prior, earlier: Posterior) -> None:
    """Refuse a result whose coordinates this `prior` does not turn into its samples."""
    points = earlier.coordinates[:2].to(CPU, torch.float64)
    same = points.shape[1] == prior.dim
    if same:
        both = (prior(points), map_values(lambda part: part[:2].to(points), earlier.samples))
        ours, theirs = (each if isinstance(each, dict) else {"": each} for each in both)
        same = ours.keys() == theirs.keys() and all(_alike(ours[n], theirs[n]) for n in ours)
    if not same:
        raise InputError("The result to start from has another prior. It must be the same.")


def _alike(ours: Tensor, stored: Tensor) -> bool:
    """Whether the finite values of two arrays agree, but for rounding."""
    ours, stored = ours[ours.isfinite()], stored[stored.isfinite()]
    return ours.shape == stored.shape and torch.allclose(
        ours, stored, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE * float(ours.abs().max())
    )


def holds_the_posterior(earlier: Posterior, likelihood: Likelihood) -> bool:
    """Whether the `earlier` result's samples cover every mode of the posterior under `likelihood`.

    That is taken to hold if the result is exact, and data have only been added since.
    """
    if not (earlier.exact and shows_predictions(likelihood) and "value" in earlier.observed):
        return False
    return Counter(earlier.observed["value"].tolist()) <= Counter(likelihood.data.tolist())


class Fitted:
    """A problem restated so that its prior is a Gaussian q, fitted to the `earlier` samples.

    With q as its prior and L × prior / q as its likelihood, it has the same posterior and evidence.
    Its coordinates x are those in which q is N(0, I).

    Attributes:
        white: The restated problem's prior, N(0, I) in x.
        gaussian: q, in the coordinates z of the original `prior`.
    """

    def __init__(self, prior: Prior, earlier: Posterior) -> None:
        self.prior, self.white = prior, GaussianPrior([0.0] * prior.dim, 1.0)
        points = earlier.coordinates.to(CPU, torch.float64)
        points = points[:, : max(len(points) // TUNING.points_per_dimension, 1)]
        variances, axes = torch.linalg.eigh(torch.atleast_2d(points.T.cov()))
        # By chance a unit covariance has deviations up to 1 ± √(d / n) (Marchenko and Pastur).
        informed = (variances.abs().sqrt() - 1).abs() > TUNING.points_per_dimension**-0.5
        padding = (0, prior.dim - points.shape[1])
        self.gaussian = LowRankGaussian(
            torch.nn.functional.pad(points.mean(0), padding),
            torch.nn.functional.pad(axes.T[informed], padding),
            TUNING.widening * variances[informed].clamp(min=_MIN_VARIANCE).sqrt(),
        )

    def coordinates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The original prior's coordinates z at `x` `[n, dim]`, and log (prior / q) there."""
        gaussian = self.gaussian.to(x)
        z = gaussian.colour(x)
        return z, gaussian.log_prior_ratio(x, z)

    def weights(self, likelihood: Likelihood, prior: Prior | None = None) -> Likelihood:
        """The restated log-likelihood, log (`likelihood` × prior / q), as a function of x.

        A surrogate's likelihood may come with its own `prior`, of the leading coordinates.
        """
        to_values, call = prior or self.prior, OwnPrecision()

        def weighted(x: Values) -> Any:
            z, log_ratio = self.coordinates(x)
            log_likelihood = as_floats(call(likelihood, to_values(z[:, : to_values.dim])))
            return log_likelihood.to(log_ratio) + log_ratio

        return weighted

    def restored(self, result: Posterior) -> Posterior:
        """The `result` of the restated problem, as a result of the original one."""
        z, log_ratio = self.coordinates(result.coordinates)
        return replace(
            result,
            samples=values_of(self.prior, z, block_rows(self.prior.dim, z.device)),
            coordinates=z,
            log_likelihood=result.log_likelihood - log_ratio,
            grids=grids_of(self.prior),
            start="earlier result",
        )
