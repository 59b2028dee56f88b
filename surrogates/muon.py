"""Muon (Jordan and others, 2024): an optimiser that steps equally far in every direction.

For an `Emulator` it reaches a given error in far fewer steps than Adam.
"""

from typing import Any

import torch
from torch import Tensor

#: The share of the momentum, and of the mean square, that each new gradient replaces.
_FORGETTING = (0.1, 0.01)
#: The weights that are no matrices follow Adam, at this share of the rate.
_ADAM_SHARE = 0.5
#: The least divisor. It only keeps a gradient of zero from giving 0 / 0.
_TINY = 1e-12


def _orthogonal(matrix: Tensor) -> Tensor:
    """The nearest matrix with orthonormal rows or columns; zero where the `matrix` has no rank."""
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    return left * (values / (values + 1e-3 * values[0] + _TINY)) @ right


class Muon(torch.optim.Optimizer):
    """Moves the `matrices` along their orthogonalised momentum, and the `others` as Adam does."""

    def __init__(self, matrices: list[Tensor], others: list[Tensor], rate: float) -> None:
        groups = [{"params": matrices, "matrices": True}, {"params": others, "matrices": False}]
        super().__init__(groups, {"lr": rate})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """Take one step with the weights' present gradients."""
        fast, slow = _FORGETTING
        for group in self.param_groups:
            for weight in group["params"]:
                if (gradient := weight.grad) is None:
                    continue
                if not (state := self.state[weight]):
                    state.update(steps=0, mean=0 * gradient, square=0 * gradient)
                state["steps"] += 1
                mean = state["mean"].lerp_(gradient, fast)
                if group["matrices"]:
                    weight.sub_(_orthogonal(mean.lerp(gradient, fast)), alpha=group["lr"])
                    continue
                square = state["square"].lerp_(gradient.square(), slow)
                first, second = (1 - (1 - share) ** state["steps"] for share in _FORGETTING)
                rate = _ADAM_SHARE * group["lr"] * second**0.5 / first
                weight.addcdiv_(mean, square.sqrt().add_(_TINY), value=-rate)
