"""The peer: ES-MDA (Emerick and Reynolds), in the prior's coordinates and without localisation."""

import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor


def inflations(first: float, passes: int) -> np.ndarray:
    """They fall geometrically from the `first`, and their inverses sum to 1."""
    if passes == 1 or first <= passes:
        return np.full(passes, float(passes))
    powers = np.arange(passes)
    return first * brentq(lambda r: (1 / (first * r**powers)).sum() - 1, 1e-12, 1) ** powers


def smoothed(
    points: Tensor, residuals: Callable[[Tensor], Tensor], seconds: float, seed: int
) -> tuple[Tensor, int]:
    """The members after as many passes as fit into those `seconds` with a last solve; and how many.

    The first inflation is the square of the mean singular value (Rafiee and Reynolds). A member
    whose `residuals` are NaN is dropped.
    """
    generator, began = torch.Generator().manual_seed(seed), time.monotonic()
    found = residuals(points)
    passes = max(round(seconds / (time.monotonic() - began)) - 1, 1)
    schedule = None
    for number in range(passes):
        found = residuals(points) if number else found
        points, found = (each[found.isfinite().all(1)] for each in (points, found))
        spread, changes = (
            (each - each.mean(0)) / (len(each) - 1) ** 0.5 for each in (points, found)
        )
        left, values, right = torch.linalg.svd(changes, full_matrices=False)
        schedule = inflations(float(values.mean()) ** 2, passes) if schedule is None else schedule
        noise = torch.randn(found.shape, dtype=found.dtype, generator=generator)
        misses = (found + schedule[number] ** 0.5 * noise) @ right.T
        points = points - (misses * values / (values.square() + schedule[number])) @ left.T @ spread
    return points, passes
