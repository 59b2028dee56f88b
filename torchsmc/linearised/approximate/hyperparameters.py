"""An unknown noise, `std` or `length`, at the highest evidence of a low-rank linear model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.linearised.approximate.solves import Errors
from torchsmc.linearised.linearisation import Subspace
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.scoring import Scoring, turning_traces


class Hyperparameters(NamedTuple):
    """The `point` and its `subspace` under the new values, and a `root` of their covariance."""

    point: Tensor
    subspace: Subspace
    root: Tensor


def coordinates_of(model: Residuals, trial: Tensor) -> Tensor:
    """Which coordinates set the noise, `std` or `length`, as some `trial` points show."""
    shaping: list[int] = getattr(model.target.prior, "_shaping_coordinates", list)()
    noisy = model.noise_coordinates(trial)
    return torch.cat([noisy, noisy.new_tensor(shaping)]).unique()


def amplitude_ratios(model: Residuals, points: Tensor, centre: Tensor) -> Tensor | None:
    """By how much more each coordinate moves the field at `points` `[n, dim]` than at `centre`.

    None if the prior has no unknown `std` or `length`.
    """
    prior = model.target.prior
    if not getattr(prior, "_shaping_coordinates", list)():
        return None
    logs = prior._log_amplitudes(torch.cat([centre[None], points]))  # type: ignore[operator]
    return (logs[1:] - logs[0]).exp()


def estimated(
    model: Residuals, point: Tensor, predictions: Tensor, subspace: Subspace, chosen: Tensor
) -> Hyperparameters:
    """Move the `chosen` coordinates to the highest evidence. The field is kept, and not solved."""
    if not len(chosen):
        return Hyperparameters(point, subspace, point.new_zeros(0, 0))
    for _ in range(TUNING.max_inner_steps):
        scoring = _scored(model, point, predictions, subspace, chosen)
        step, gain = scoring.step()
        before, point = point, point.index_add(0, chosen, step[0])
        if (ratios := amplitude_ratios(model, point[None], before)) is not None:
            point, subspace = point / ratios[0], subspace.rescaled(ratios[0])
        if gain < TUNING.negligible_nats:
            break
    precisions, axes = torch.linalg.eigh(scoring.precision[0])
    return Hyperparameters(point, subspace, (axes * precisions.rsqrt()).T)


def _scored(
    model: Residuals, point: Tensor, predictions: Tensor, subspace: Subspace, chosen: Tensor
) -> Scoring:
    linear, points = Errors(model, point).linearised(predictions, subspace.slopes), point[None]
    offsets = subspace.within(points)
    step = linear.step(offsets, linear.residuals[None])
    fitted = linear.residuals + step @ linear.slopes
    # The hat matrix is the sum of these rows' outer products.
    mixing = (linear.axes * (1 + linear.curvatures).rsqrt()).T
    leverages = mixing @ linear.slopes
    slopes = [model.noise_slopes(points, chosen)[..., :-1]]
    squares = [model.likelihood._noise_sensitivity(fitted)]
    freedom = [model.likelihood._noise_freedom(1 - leverages.square().sum(0, keepdim=True))]
    nudged = points + TUNING.difference_step * torch.nn.functional.one_hot(chosen, len(point))
    if (ratios := amplitude_ratios(model, nudged, point)) is not None:
        slopes.append(ratios.log()[None] / TUNING.difference_step)
        squares.append(subspace.spanned(offsets + step).square())
        freedom.append(subspace.squared_lengths(linear.curvatures.sqrt()[:, None] * mixing)[None])
    joined = (torch.cat(parts, -1) for parts in (slopes, squares, freedom))
    scoring = Scoring.of(*joined, offsets=points[:, chosen])  # type: ignore[misc]
    if not model.likelihood._recombines:
        return scoring
    turns = model.turns(points, chosen, fitted[:, None])[:, :, 0].nan_to_num()
    traces = turning_traces(model, points, chosen, leverages[None])
    return scoring.with_correlation(turns, fitted, traces)
