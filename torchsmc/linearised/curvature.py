"""Fitting the Gaussian that the RTO map draws from to the weights that trial draws got.

If the log weight is gᵀx + xᵀHx / 2 in the map's coordinates x, then draws from
N((I − H)⁻¹g, (I − H)⁻¹) have even weights. This module estimates g, and an H of low rank.

The log weight is nearly linear in z. What is left of it in x therefore comes from the manifold's
bend in one direction: from the Hessian of one combination of residuals, which Gauss–Newton leaves
out. A regression finds that combination, differences of gradients give its Hessian, and a second
regression gives g and the factor on that Hessian.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.linearised.gaussian import LowRankGaussian
from torchsmc.linearised.regression import relevance, ridge
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import RTOMap

#: This quantile of a normal distribution is one standard deviation above its median.
ONE_SIGMA_QUANTILE = 0.84


def with_curvature(
    model: Residuals,
    rto: RTOMap,
    points: Tensor,
    informed: Tensor,
    log_weights: Tensor,
    generator: torch.Generator,
) -> RTOMap:
    """The map `rto`, with its Gaussian fitted to some trial draws' weights.

    Args:
        points: The trial draws `[n, dim]`, in `rto`'s coordinates. They may have any distribution.
        informed: The informed part a `[n, k]` of their z.
        log_weights: Their log weights `[n]` under `rto`.
    """
    levels = log_weights.new_tensor([0.5, ONE_SIGMA_QUANTILE])
    median, upper = log_weights.clamp(min=-1e300).quantile(levels)
    # Draws far below the median weigh nothing, and would otherwise decide a least-squares fit.
    kept = log_weights > median - TUNING.standard_errors * (upper - median) - 1
    points, informed, log_weights = points[kept], informed[kept], log_weights[kept]
    linear, noise_squares = (points, relevance(rto)), (points[:, rto.noisy].square() / 2, 1.0)
    informed_slopes, *_ = ridge(log_weights, (informed, 1.0), linear, noise_squares)
    curvatures, axes = _hessian(model, rto, informed_slopes, generator)
    quadratic = (points @ axes.T).square() @ curvatures / 2
    factor, gradient, noise_curvatures = ridge(
        log_weights, (quadratic[:, None], 1.0), linear, noise_squares
    )
    stretches = _stretches(factor.clamp(0, TUNING.max_stretch) * curvatures)
    noise_stretches = _stretches(noise_curvatures).clamp(min=1)  # It covers a range that must stay.
    mean = gradient + (stretches.square() - 1) * (axes @ gradient) @ axes
    mean[rto.noisy] *= noise_stretches.square()
    scale = rto.scale.clone()
    scale[rto.noisy] *= noise_stretches
    shift = rto.spread(mean[None])[0]
    # The map's own axes lie among the noise's coordinates, in which the new ones have no part.
    axes, stretches = torch.cat([rto.axes, axes]), torch.cat([rto.stretches, stretches])
    return replace(rto, shift=shift, scale=scale, axes=axes, stretches=stretches)


def _stretches(curvatures: Tensor) -> Tensor:
    """The standard deviations (1 − h)^−½ for the eigenvalues h of H, within their limits."""
    return (1 - curvatures).clamp(TUNING.max_stretch**-2, TUNING.max_stretch**2).rsqrt()


def _hessian(
    model: Residuals, rto: RTOMap, slopes: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The leading eigenvalues and eigenvectors `[rank, dim]` of the Hessian of `slopes` · a(x).

    To second order that is the Hessian of −(A (I + AᵀA)⁻¹ slopes) · r(z), which a randomised
    eigendecomposition finds from central differences of the gradient at the map's centre.
    """
    precision = rto.precision
    if not model.has_gradient:  # It would take a whole Jacobian for each direction.
        return rto.stretches[:0], rto.axes[:0]
    mix = -(rto.slopes @ (slopes / precision))[None, None]
    linear = LowRankGaussian(torch.zeros_like(rto.centre), rto.directions, precision.rsqrt())

    def times_dz_dx(vectors: Tensor) -> Tensor:
        return linear.colour(vectors).index_fill(1, rto.noisy, 0)

    def times_hessian(vectors: Tensor) -> Tensor:
        steps = TUNING.difference_step * times_dz_dx(vectors)
        gradients = model.rows(rto.centre + torch.cat([steps, -steps]), mix)[1][:, 0]
        differences = torch.sub(*gradients.chunk(2)) / (2 * TUNING.difference_step)
        return times_dz_dx(differences).nan_to_num(0, 0, 0)

    # The product of two derivatives has rank 2, and even one datum may curve in many directions.
    rank = min(max(2 * len(precision), TUNING.watched), TUNING.sketch_rank, model.dim)
    probes = draws.normal((rank, model.dim), generator, torch.float64) * relevance(rto)
    basis = torch.linalg.qr(times_hessian(torch.nn.functional.normalize(probes)).T).Q.T
    projected = times_hessian(basis) @ basis.T
    values, vectors = torch.linalg.eigh((projected + projected.T) / 2)
    return values, vectors.T @ basis
