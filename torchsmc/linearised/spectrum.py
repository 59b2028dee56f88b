"""The directions that the data inform: the singular vectors of the residuals' Jacobian."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core import devices
from torchsmc._core.tuning import TUNING
from torchsmc.linearised.linearisation import Subspace, combinations, is_too_narrow
from torchsmc.linearised.residuals import Residuals


class Spectrum(NamedTuple):
    """The leading part of a Jacobian's SVD, J ≈ `left.T @ values.diag() @ right`.

    Attributes:
        left: `[p, m]`, orthonormal combinations of the residuals.
        values: `[p]`, the singular values, descending.
        right: `[p, dim]`, orthonormal directions in the prior's coordinates.
        cut: Whether the data inform more directions than these.
    """

    left: Tensor
    values: Tensor
    right: Tensor
    cut: bool = False

    def above(self, least: float) -> "Spectrum":
        """The part whose singular values are at least `least`. The strongest is always kept."""
        count = max(1, int((self.values >= least).sum()))
        return Spectrum(self.left[:count], self.values[:count], self.right[:count], self.cut)


def jacobians_at_once(numbers: int, device: torch.device) -> int:
    """How many Jacobians, of so many `numbers` each, to hold in the `device`'s memory at once."""
    return max(1, devices.at_once(TUNING.array_numbers, device) // numbers)


def at_point(
    model: Residuals,
    point: Tensor,
    noisy: Tensor,
    generator: torch.Generator,
    nearby: Spectrum | None = None,
) -> Spectrum:
    """The SVD of the Jacobian at `point` `[1, dim]`, without the columns of `noisy` coordinates.

    With many data it is sketched, and the sketch doubles until it holds all the informed
    directions. It begins with the combinations of residuals that a spectrum `nearby` has found.
    """
    known = point.new_empty(0, model.count) if nearby is None else nearby.left
    size, whole = max(TUNING.sketch_rank // 2, len(known)), min(model.count, model.dim - len(noisy))
    while True:
        weights = combinations(known, size := min(size, TUNING.max_rank), generator)
        basis, slopes = Subspace.sketched(model.jacobian(point), weights, noisy)
        if not len(basis):  # The model has no slope here.
            return Spectrum(weights[:1], point.new_zeros(1), 0 * point)
        mix, values, known = torch.linalg.svd(slopes, full_matrices=False)
        complete = len(weights) >= whole
        if complete or size == TUNING.max_rank or not is_too_narrow(values, size):
            break
        size *= 2
    beyond = values[TUNING.max_rank - (not complete) :]
    left, values, right = (part[: TUNING.max_rank] for part in (known, values, mix.T @ basis))
    return Spectrum(left, values, right, bool((beyond > TUNING.informed).any()))
