"""The range of an unknown noise or spread that the linearised evidence allows.

With few data the evidence has no peak but a plateau: any noise below some level explains them
equally well. The curvature at the maximum does not show that, so the map's draws must cover the
evidence's whole profile, and its directions be those that the smallest such noise informs.
"""

import math

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.linearised.residuals import Answers, Residuals
from torchsmc.linearised.spectrum import Spectrum
from torchsmc.mixture.gaussians import cholesky, half_log_determinant, identity


def log_gains(model: Residuals, centre: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The log factors from the `centre` to `points`, on each residual and on the field's spread."""
    on_residuals = model.log_noise(centre) - model.log_noise(points)
    return on_residuals, model.log_spread(points) - model.log_spread(centre)


def _profile(model: Residuals, point: Tensor, at: Answers, svd: Spectrum, others: Tensor) -> Tensor:
    """The log of prior × linearised evidence, but for a constant, with the noise of each of the
    `others` `[n, dim]`. The model is linearised at `point`, and `at` are its answers there."""
    there = model.of(others, at.predictions.expand(len(others), -1))
    slopes, logs = svd.left * svd.values[:, None], []
    for other, residuals, log_width in zip(
        others, there.residuals, log_gains(model, point, others)[1], strict=True
    ):
        rewhitened = model.rewhitened(point, other[None], slopes[None])[0]
        misfit, scaled = (
            residuals - svd.right @ point[0] @ rewhitened,
            rewhitened.T * log_width.exp(),
        )
        factor = cholesky(scaled.T @ scaled + identity(len(svd.values), scaled))
        explained = torch.linalg.solve_triangular(factor, (misfit @ scaled)[:, None], upper=False)
        logs.append(
            (explained.square().sum() - misfit.square().sum()) / 2
            - half_log_determinant(factor[None])[0]
        )
    normalisers = there.log_likelihood + there.residuals.square().sum(1) / 2
    return torch.stack(logs) + normalisers - others.square().sum(1) / 2


def covering(
    model: Residuals, point: Tensor, at: Answers, svd: Spectrum, noisy: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor, float]:
    """Gaussians for the `noisy` coordinates, and the largest factor that they put on a residual.

    Each keeps its value at `point` and its Laplace standard deviation in the `covariance`, unless
    the evidence's profile has mass that draws from those would miss. It then gets the Gaussian
    under which the profile's weights vary least.
    """
    means, gain = point[0, noisy].clone(), 1.0
    spreads = (TUNING.widening * covariance.diagonal().sqrt()).clamp(max=1)
    steps = torch.linspace(-1, 1, 1 + TUNING.watched, dtype=point.dtype, device=point.device)
    for number in range(len(noisy)):
        # The nodes are close together at the maximum, and reach the prior's tails.
        reach = (TUNING.standard_errors + means[number].abs()) / spreads[number]
        nodes = means[number] + spreads[number] * (steps * reach.asinh()).sinh()
        others, log_widths = point.repeat(len(nodes), 1), torch.gradient(nodes)[0].log()
        # The other such coordinates follow, as their regression on this one says.
        slopes = covariance[number] / covariance[number, number]
        others[:, noisy] += (nodes - means[number])[:, None] * slopes
        logs = (
            (_profile(model, point, at, svd, others) + log_widths)
            .nan_to_num(-math.inf)
            .log_softmax(0)
        )
        missed = (nodes - means[number]).abs() > (TUNING.standard_errors - 1) * spreads[number]
        if logs[missed].exp().sum() > TUNING.negligible_loss:
            centres, widths = (
                nodes[:, None, None],
                spreads[number] ** torch.linspace(0, 1, len(nodes)).to(nodes)[:, None],
            )
            centres = (centres + means[number]) / 2
            log_q = -(((nodes - centres) / widths) ** 2) / 2 - widths.log() + log_widths
            row, place = divmod(int((2 * logs - log_q).logsumexp(2).argmin()), len(nodes))
            means[number], spreads[number] = centres[row, 0, 0], widths[place, 0]
        plausible = others[logs > math.log(TUNING.negligible_share)]
        gain = max(gain, float(torch.add(*log_gains(model, point, plausible)).max().exp()))
    return means, spreads, gain
