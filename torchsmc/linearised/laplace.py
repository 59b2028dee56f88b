"""The MAP point, and the Gaussian posterior of the model as it is linearised at a point."""

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.linearised import spectrum
from torchsmc.linearised.differences import Differences
from torchsmc.linearised.gauss_newton import Descent
from torchsmc.linearised.noise_range import covering
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import RTOMap
from torchsmc.linearised.scoring import Scoring, with_the_field
from torchsmc.linearised.spectrum import Spectrum
from torchsmc.smc.state import Unsuitable


def spectrum_of(rto: RTOMap) -> Spectrum:
    """The informed part of the Jacobian's SVD, from which the map `rto` was made."""
    values = rto.slopes.norm(dim=0)
    return Spectrum((rto.slopes / values.clamp(min=1e-300)).T, values, rto.directions, rto.cut)


def spectrum_at(
    model: Residuals,
    point: Tensor,
    noisy: Tensor,
    generator: torch.Generator,
    nearby: Spectrum | None = None,
) -> Spectrum:
    """The SVD of the Jacobian at `point` `[1, dim]`, by gradients or by finite differences.

    The columns of the coordinates `noisy` count as zero. A spectrum `nearby` spares work.
    """
    if isinstance(model, Differences):
        return model.spectrum(point, noisy, generator, TUNING.max_coordinates)
    return spectrum.at_point(model, point, noisy, generator, nearby)


def laplace_map(
    model: Residuals, generator: torch.Generator, start: Tensor | None = None
) -> RTOMap | Unsuitable:
    """The Laplace approximation at the maximum that Gauss–Newton finds from `start` `[1, dim]`.

    Without a `start`, the descent begins near the prior's mean. The result is a map that is not
    `curved`, or the reason why there is none.
    """
    probes = draws.normal((TUNING.check_points, model.dim), generator, torch.float64)
    noisy = model.noise_coordinates(probes)
    if (point := start) is None:
        point = TUNING.start_spread * draws.normal((1, model.dim), generator, torch.float64)
    svd, no_jitter = spectrum_at(model, point, noisy, generator), point.new_zeros(1, model.count)
    for _ in range(1 + TUNING.max_rounds):
        informed, start = svd.above(TUNING.faint if len(noisy) else TUNING.informed), point
        descent = Descent(model, informed, noisy, TUNING.negligible_nats)
        point, log_mass = descent(point, 0 * point, no_jitter)
        if not log_mass.isfinite():
            return Unsuitable("Gauss–Newton steps found no MAP point")
        svd = spectrum_at(model, point, noisy, generator, svd)
        rank_grew = len(svd.above(TUNING.informed).values) > len(informed.values)
        # A move within the prior's standard deviation hardly turns the informed directions.
        if (point - start).norm() < 1 and not rank_grew:
            break
    return _linear_map(model, point, point, svd, noisy)


def linearised_at(
    model: Residuals, point: Tensor, main: RTOMap, generator: torch.Generator
) -> RTOMap:
    """The posterior of the model as it is linearised at a `point` `[1, dim]` that is no maximum.

    Such a point may lie on a plateau. In the directions that the data inform at the `main` maximum
    but not here, the Gaussian is as wide as the prior, around that point.
    """
    mean = main.shift.addmv(main.directions.T, main.directions @ point[0])
    svd = spectrum_at(model, point, main.noisy, generator, spectrum_of(main))
    return _linear_map(model, point, mean[None], svd, main.noisy)


def noise_covariance(
    model: Residuals, point: Tensor, noisy: Tensor, seen: Spectrum, residuals: Tensor | None = None
) -> Tensor:
    """The posterior covariance `[h, h]` of the coordinates `noisy` of an unknown noise.

    It is the inverse of their Fisher information plus I, for the model as it is linearised at
    `point` `[1, dim]`. `seen` is the SVD of the Jacobian there, and the `residuals` spare a solve.
    """
    if not len(noisy):
        return point.new_empty(0, 0)
    degrees_of_freedom = (
        1 - (seen.values.square() / (1 + seen.values.square())) @ seen.left.square()
    )
    degrees_of_freedom = with_the_field(model, degrees_of_freedom[None])
    scoring = Scoring.of(
        model.noise_slopes(point, noisy), degrees_of_freedom, degrees_of_freedom, point[:, noisy]
    )
    if model.likelihood._recombines:
        residuals = model.at(point).residuals if residuals is None else residuals
        derivatives = model.turns(point, noisy, residuals[:, None])[:, :, 0]
        scoring = scoring.with_correlation(derivatives, residuals, 0.0)
    return scoring.precision[0].inverse()


def _linear_map(
    model: Residuals, point: Tensor, mean: Tensor, svd: Spectrum, noisy: Tensor
) -> RTOMap:
    """The map whose draws are the posterior of the model as it is linearised at `point`.

    `svd` is that of the Jacobian there. In the uninformed directions the draws centre on `mean`.
    """
    answers, mean, scale = model.at(point), mean.clone(), torch.ones_like(point[0])
    residuals = answers.residuals
    informed = svd.above(TUNING.informed)
    axes, stretches = point[:0], informed.values[:0]
    if len(noisy):
        covariance = noise_covariance(model, point, noisy, informed, residuals)
        centres, scale[noisy], gain = covering(model, point, answers, svd, noisy, covariance)
        mean[0, noisy] += centres - point[0, noisy]
        informed = svd.above(TUNING.informed / gain)
    if len(noisy) > 1:
        # Two such unknowns may trade off, as a drift's size and its memory do. The ridge is curved,
        # so the draws keep a little of their independence.
        deviations = covariance.diagonal().sqrt()
        values, vectors = torch.linalg.eigh(covariance / deviations / deviations[:, None])
        axes = point.new_zeros(len(noisy), model.dim).index_copy(1, noisy, vectors.T)
        stretches = values.lerp(torch.ones_like(values), TUNING.defensive_share).sqrt()
    directions = informed.right
    return RTOMap(
        directions=directions,
        slopes=informed.left.T * informed.values,
        centre=point[0],
        residuals=residuals[0],
        noisy=noisy,
        shift=(mean - mean @ directions.T @ directions)[0],
        scale=scale,
        axes=axes,
        stretches=stretches,
        curved=False,
        cut=informed.cut,
    )
