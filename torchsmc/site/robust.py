"""Student-t noise, under which a few wild readings do not move the fit."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.tensors import ArrayLike, Values

#: With two degrees of freedom even a small site can disown a well; with more, a typing error among
#: eight wells still lifts the noise.
_FREEDOM = 2


class RobustLikelihood(GaussianLikelihood):
    """The data that are `heavy` `[m]` have Student-t noise, whose scale is `noise`."""

    heavy: Tensor

    def __init__(
        self,
        forward: Callable[[Values], ArrayLike],
        data: ArrayLike,
        noise: ArrayLike,
        heavy: ArrayLike,
    ) -> None:
        super().__init__(forward, data, noise)
        self.register_buffer("heavy", torch.as_tensor(heavy, device=self.data.device))

    def _standardised(self, predictions: Tensor, noise: Tensor) -> Tensor:
        plain = super()._standardised(predictions, noise)
        squares = (plain.square() / _FREEDOM).clamp(min=1e-12)
        softened = plain * ((_FREEDOM + 1) / _FREEDOM * squares.log1p() / squares).sqrt()
        return softened.where(self.constant("heavy", plain), plain)

    def _log_peaks(self, noise: Tensor) -> Tensor:
        peaks = super()._log_peaks(noise)
        return peaks + self.constant("heavy", noise) * math.log(math.sqrt(math.pi) / 2)

    def _noise_pull(self, residuals: Tensor) -> Tensor:
        pull = -(_FREEDOM + 1) * (-residuals.square() / (_FREEDOM + 1)).expm1()
        return pull.where(self.constant("heavy", residuals), residuals.square())

    def _errors(self, normal: Tensor) -> Tensor:
        level = torch.special.erf(normal / math.sqrt(2))
        return (level * (2 / (1 - level.square())).sqrt()).where(
            self.constant("heavy", normal), normal
        )
