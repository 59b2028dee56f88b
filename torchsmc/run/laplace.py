"""`laplace`: the Gaussian at the MAP point, as a result of its own."""

import time
from dataclasses import replace
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.devices import resolve_device
from torchsmc._core.errors import InputError, SamplingError
from torchsmc._core.tensors import map_values, plain_modes
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.names import resolve
from torchsmc.likelihoods import Likelihood, shows_predictions
from torchsmc.linearised import laplace as linearising
from torchsmc.linearised.approximate.samples import LAPLACE, ApproximateSamples
from torchsmc.linearised.differences import residuals_of
from torchsmc.linearised.gauss_newton import Descent
from torchsmc.linearised.gaussian import LowRankGaussian, laplace_evidence
from torchsmc.priors import Prior
from torchsmc.run.posterior import Posterior
from torchsmc.run.ranks import Ranks
from torchsmc.run.records import RunSettings
from torchsmc.run.result import approximate_outcome, posterior_of
from torchsmc.run.sampler import Sampler
from torchsmc.run.sampling import checked_models, checked_seed
from torchsmc.smc.state import Finding, Unsuitable
from torchsmc.smc.target import Target

#: Changes of the log posterior, of its gradient and of its curvature below this count as zero. The
#: MAP point is a result here, so it is found far more closely than a sampler's start needs.
_TOLERANCE = 1e-8
#: A likelihood without residuals needs its whole Hessian, which takes 128 MiB at this dimension.
_MAX_HESSIAN_DIM = 4096
#: The step of the Hessian's central differences, in the prior's standard deviations. Their
#: truncation error is its square.
_HESSIAN_STEP = 1e-4
#: L-BFGS also stops once the cost changes by less than this share, which is its rounding error.
_COST_ROUNDING = 1e-15
#: L-BFGS stops after so many iterations, which is more than one for each coordinate.
_MAX_ITERATIONS = 5000
_APPROXIMATION = (
    "The samples come from the Gaussian at the MAP point, and may not fit the data. Other modes "
    "were not searched for, and the evidence is Laplace's."
)


def laplace(
    prior: Prior,
    likelihood: Likelihood,
    samples: int = 1000,
    seed: int | None = None,
    *,
    device: str | torch.device | None = None,
) -> Posterior:
    """Samples from the Laplace approximation: the Gaussian at the MAP point, which is its `map`.

    It is exact only for a linear model with Gaussian noise, and the result says that it is
    approximate. The maximum is that in the prior's whitened coordinates. For a `GaussianLikelihood`
    the curvature is Gauss–Newton's, and an unknown noise or `std` is where the evidence is highest.
    Any other likelihood needs a gradient.

    Args:
        prior, likelihood, seed: As for `sample`.
        samples: How many to draw. Those on which the model fails are left out.
        device: `"cpu"` (the default), `"cuda"`, or `"auto"`, which takes a GPU if there is one.
    """
    checked_models(prior, likelihood, None)
    began = time.perf_counter()
    seed = checked_seed(seed)
    device = resolve_device(device)
    settings = RunSettings(samples, resolve("mixture-pcn"), None, device, torch.float64, None)
    sampler = Sampler(prior, likelihood, None, settings, Ranks(False))
    target, generator = sampler.target, draws.seeded(sampler.generator, seed)
    with plain_modes():
        fit = _by_gauss_newton if shows_predictions(likelihood) else _by_hessian
        gaussian = fit(target, generator)
        white = draws.normal((settings.particles, prior.dim), generator, torch.float64)
        drawn = target.evaluate(gaussian.colour(white))
        if len(drawn := drawn[drawn.log_likelihood.isfinite()]) < 2:
            raise SamplingError(
                f"No draw around the MAP point has a value: {target.first_failure()}."
            )
        centre = gaussian.centre[None]
        height = target.evaluate(centre).log_likelihood
        log_evidence = laplace_evidence(height, centre, gaussian.log_volume)
        found = [Finding.approximation("laplace", _APPROXIMATION)]
        made = ApproximateSamples(drawn, LAPLACE, log_evidence, found)
        result = posterior_of(
            sampler, *approximate_outcome(sampler.state, made), seed, found, began
        )
        return replace(result, kernel="laplace", map=map_values(itemgetter(0), prior(centre)))


def _by_gauss_newton(target: Target, generator: torch.Generator) -> LowRankGaussian:
    """The Gaussian at the MAP point with the precision I + JᵀJ, for the residuals' Jacobian J.

    The coordinates of an unknown noise get the inverse of their Fisher information instead.
    """
    model = residuals_of(target, torch.float64, generator)
    rto = model if isinstance(model, Unsuitable) else linearising.laplace_map(model, generator)
    if isinstance(rto, Unsuitable):
        raise SamplingError(f"There is no Laplace approximation, because {rto.reason}.")
    assert not isinstance(model, Unsuitable)
    point, noisy, least_value = rto.centre[None], rto.noisy, _TOLERANCE**0.5
    spectrum = linearising.spectrum_at(model, point, noisy, generator).above(least_value)
    descent = Descent(model, spectrum, noisy, _TOLERANCE)
    point = descent(point, 0 * point, point.new_zeros(1, model.count)).points
    _, values, axes, _ = linearising.spectrum_at(model, point, noisy, generator, spectrum).above(
        least_value
    )
    covariance = linearising.noise_covariance(model, point, noisy, spectrum)
    variances, eigenvectors = torch.linalg.eigh(covariance)
    noise_axes = point.new_zeros(len(noisy), model.dim).index_copy(1, noisy, eigenvectors.T)
    spreads = torch.cat([(1 + values.square()).rsqrt(), variances.sqrt()])
    return LowRankGaussian(point[0], torch.cat([axes, noise_axes]), spreads)


def _by_hessian(target: Target, generator: torch.Generator) -> LowRankGaussian:
    """The Gaussian at the MAP point with the precision I − ∇² log L, by differences of ∇ log L."""
    dim = target.prior.dim
    starts = TUNING.start_spread * draws.normal((2, dim), generator, torch.float64)
    if dim > _MAX_HESSIAN_DIM or not target.has_gradient(starts):
        raise InputError(
            "laplace needs a GaussianLikelihood; or one with a gradient, and at most "
            f"{_MAX_HESSIAN_DIM:,} coordinates."
        )
    centre = _maximum(target, starts[0])
    steps = _HESSIAN_STEP * torch.eye(dim, dtype=torch.float64, device=centre.device)
    differences = target.gradient(centre - steps) - target.gradient(centre + steps)
    hessian = differences / (2 * _HESSIAN_STEP)
    curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
    if not curvatures.min() > -1:
        raise SamplingError("There is no Laplace approximation, because no maximum was found.")
    return LowRankGaussian(centre, axes.T, (1 + curvatures).rsqrt())


def _maximum(target: Target, start: Tensor) -> Tensor:
    """The minimum `[dim]` of |z|² / 2 − log L(z) that SciPy's L-BFGS finds from `start`."""
    from scipy.optimize import minimize

    def cost_and_gradient(array: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(array, device=start.device)[None]
        cost = point.square().sum() / 2 - target.evaluate(point).log_likelihood
        return min(float(cost), 1e300), (point - target.gradient(point))[0].cpu().numpy()

    options = {"ftol": _COST_ROUNDING, "gtol": _TOLERANCE, "maxiter": _MAX_ITERATIONS}
    found = minimize(
        cost_and_gradient, start.cpu().numpy(), jac=True, method="L-BFGS-B", options=options
    )
    return torch.from_numpy(found.x).to(start)
