"""What a forecast's uncertainty comes from, and how far a further measurement would narrow it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.tensors import ArrayLike, as_floats

METHOD = (
    "Data worth and the sources of uncertainty are a Gaussian approximation, from the samples' "
    "covariances."
)
#: So many candidates are picked in turn. The rest are ranked by what they add to those.
_IN_TURN = 20


class DataWorth(NamedTuple):
    """What one more measurement would do for a forecast.

    Attributes:
        std_now: The forecast's standard deviation.
        std_after: `[candidates]`, what it is expected to be once that one alone is measured.
        rank: `[candidates]`, from 1. Each is the best once those before it have been measured.
        std_in_turn: `[candidates]`, the standard deviation once that one and those before it are
            measured; NaN after the first 20.
    """

    std_now: float
    std_after: np.ndarray
    rank: np.ndarray
    std_in_turn: np.ndarray


def data_worth(forecast: ArrayLike, candidates: ArrayLike, noise: ArrayLike) -> DataWorth:
    """How far each candidate measurement would narrow a forecast, in a Gaussian approximation.

    The variance falls by cov(forecast, candidate)² / (var(candidate) + noise²). That is exact for a
    Gaussian posterior. For any other, the mean fall over the possible readings is at least that.

    Args:
        forecast: Its value in each of a posterior's samples, `[n]`.
        candidates: What each measurement would read without noise, `[n, candidates]`.
        noise: Their standard deviation, or one for each.
    """
    target, readings, errors = (
        as_floats(each).detach().cpu().double() for each in (forecast, candidates, noise)
    )
    if target.ndim != 1 or readings.ndim != 2 or len(readings) != len(target):
        raise InputError(
            f"forecast must be [n] and candidates [n, candidates], not {list(target.shape)} and "
            f"{list(readings.shape)}."
        )
    if errors.numel() not in (1, readings.shape[1]) or not (errors > 0).all():
        raise InputError("noise must be positive: one number, or one for each candidate.")
    table = torch.cat([readings, target[:, None]], 1)
    if len(table := table[table.isfinite().all(1)]) < 3:
        raise InputError("Data worth needs at least 3 samples in which everything is finite.")
    table, errors = (table - table.mean(0)) / (len(table) - 1) ** 0.5, errors.flatten().square()
    variances, across = table.square().sum(0), table[:, -1] @ table
    now, count = float(variances[-1]), readings.shape[1]
    gains = first = across[:-1].square() / (variances[:-1] + errors)
    order, in_turn, known = list[int](), np.full(count, np.nan), table.new_zeros(0, count + 1)
    for _ in range(min(count, _IN_TURN)):
        order.append(best := int(gains.argmax()))
        row = table[:, best] @ table - known[:, best] @ known
        row /= (variances[:-1] + errors)[best].sqrt()
        variances, across, known = (
            variances - row.square(),
            across - row * row[-1],
            torch.cat([known, row[None]]),
        )
        in_turn[best] = variances[-1].clamp(min=0).sqrt()
        gains = across[:-1].square() / (variances[:-1] + errors)
        gains[order] = -1
    order += gains.argsort(descending=True, stable=True)[: count - len(order)].tolist()
    return DataWorth(
        now**0.5, (now - first).clamp(min=0).sqrt().numpy(), np.argsort(order) + 1, in_turn
    )


def shares(forecast: Tensor, whitened: Tensor, effective: float) -> np.ndarray:
    """The share of a forecast's variance that each of some errors or coordinates `[n, k]` causes.

    For a linear model, var f = Σ cov(f, rᵢ)² + Σ cov(f, zⱼ)² over the data's standardised residuals
    and the prior's coordinates. The Monte Carlo error of so many `effective` samples is taken off.
    """
    target, columns = forecast - forecast.mean(), whitened - whitened.mean(0)
    correlated = (target @ columns / (len(target) - 1)).square() / target.var()
    return (correlated - columns.var(0) / effective).numpy()
