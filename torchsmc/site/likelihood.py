"""Noise that is not simply Gaussian: heavy tails, and errors that a curve's readings share."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.tensors import ArrayLike, Values
from torchsmc.likelihoods import GaussianLikelihood

#: With two degrees of freedom even a small site can disown a well; with more, a typing error among
#: eight wells still lifts the noise.
_FREEDOM = 2


class SiteLikelihood(GaussianLikelihood):
    """The data that are `heavy` `[m]` have Student-t noise, whose scale is `noise`.

    The last data may be curves, given as `curves.py` gives them. Their `noise` is then
    that of independent sums of each curve's readings.
    """

    heavy: Tensor
    members: Tensor
    turns: Tensor

    def __init__(
        self,
        forward: Callable[[Values], ArrayLike],
        data: ArrayLike,
        noise: ArrayLike,
        heavy: np.ndarray,
        curves: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        super().__init__(forward, data, noise)
        members, turns = curves or (np.zeros((0, 1), int), np.zeros((0, 1, 1)))
        self._first, self._any_heavy = len(heavy) - int((members >= 0).sum()), bool(heavy.any())
        order = np.flatnonzero(members >= 0)[members[members >= 0].argsort()]
        for name, array in {
            "heavy": heavy,
            "members": members,
            "turns": turns,
            "order": order,
        }.items():
            self.register_buffer(name, torch.from_numpy(array))

    def _turned(self, columns: Tensor, turns: Callable[[Tensor], Tensor]) -> Tensor:
        """Each curve's columns times its own matrix."""
        if not len(self.members):
            return columns
        curves = columns[:, self._first :][:, self.constant("members", columns)].transpose(0, 1)
        mixed = (curves @ turns(self.constant("turns", columns))).transpose(0, 1).flatten(1)
        return torch.cat([columns[:, : self._first], mixed[:, self.constant("order", columns)]], 1)

    def _standardised(self, predictions: Tensor, noise: Tensor) -> Tensor:
        plain = self._turned(predictions - self.constant("data", predictions), lambda q: q) / noise
        if not self._any_heavy:
            return plain
        squares = (plain.square() / _FREEDOM).clamp(min=1e-12)
        softened = plain * ((_FREEDOM + 1) / _FREEDOM * squares.log1p() / squares).sqrt()
        return softened.where(self.constant("heavy", plain), plain)

    def _log_normalisers(self, noise: Tensor) -> Tensor:
        heavy = self.constant("heavy", noise).to(noise)
        return super()._log_normalisers(noise) + heavy * math.log(math.sqrt(math.pi) / 2)

    def _noise_sensitivity(self, residuals: Tensor) -> Tensor:
        sensitivity = -(_FREEDOM + 1) * (-residuals.square() / (_FREEDOM + 1)).expm1()
        return sensitivity.where(self.constant("heavy", residuals), residuals.square())

    def _errors(self, normal: Tensor, noise: Tensor) -> Tensor:
        level = torch.special.erf(normal / math.sqrt(2))
        student = level * (2 / (1 - level.square())).sqrt()
        return self._turned(
            noise * student.where(self.constant("heavy", normal), normal), lambda q: q.mT
        )

    def of_each(self, noise: Tensor) -> Tensor:
        """The noise of each datum itself, `[batch, m]`."""
        return self._turned(noise.square(), lambda q: q.square().mT).sqrt()
