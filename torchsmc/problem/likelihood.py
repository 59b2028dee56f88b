"""The likelihood of tables of measurements, which may be correlated, heavy-tailed or censored."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.tensors import Values
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.problem.noise import Data, Noise
from torchsmc.problem.observations import Predictor

#: With two degrees of freedom even a small site can discount an outlier; with more, a typing error
#: among eight wells still raises the noise.
_STUDENT_DEGREES = 2


def likelihood_of(data: Sequence[Data], solve: Callable[[Values], object]) -> GaussianLikelihood:
    """The likelihood of all the tables, whose observations read what `solve` returns."""
    forward = Predictor(solve, [table.observation for table in data])
    values, noises = np.concatenate([t.values for t in data]), [table.noise for table in data]
    sides, spells = np.zeros(len(values), int), np.arange(len(values))
    ends = np.cumsum([0, *(len(table.values) for table in data)])
    for number, table in enumerate(data):
        if table.censored is not None and table.censored.any():
            rows = slice(ends[number], ends[number + 1])
            noises[number], own_spells = table.noise.without(table.censored)
            sides[rows], spells[rows] = table.censored, ends[number] + own_spells
    fixed = [noise.fixed for noise in noises if noise.fixed is not None]
    levels = np.concatenate(fixed) if len(fixed) == len(data) else partial(_levels, noises)
    if sides.any():
        return _CensoredLikelihood(forward, values, levels, noises, sides, spells)
    if all(noise.independent and not noise.robust for noise in noises):
        return GaussianLikelihood(forward, values, levels)
    return _TransformedLikelihood(forward, values, levels, noises)


def _levels(noises: Sequence[Noise], values: Values) -> Tensor:
    return torch.cat([noise.levels(values) for noise in noises], 1)


class _TransformedLikelihood(GaussianLikelihood):
    """The likelihood of errors that are correlated or heavy-tailed.

    It transforms the residuals so that their squares still sum to the misfit, −2 log L + constant.
    """

    def __init__(
        self, forward: Predictor, data: np.ndarray, levels: object, noises: Sequence[Noise]
    ) -> None:
        super().__init__(forward, data, levels)
        self._noises, self._sizes = noises, [len(noise.scatter) for noise in noises]
        heavy = np.repeat([noise.robust for noise in noises], self._sizes)
        self.register_buffer("heavy", torch.from_numpy(heavy))
        self._recombines = any(noise.recombines for noise in noises)

    def _decorrelated(self, errors: Tensor, values: Values, inverse: bool = False) -> Tensor:
        tables = zip(self._noises, errors.split(self._sizes, -1), strict=True)
        return torch.cat([noise.decorrelated(part, values, inverse) for noise, part in tables], -1)

    def _standardised(self, predictions: Tensor, noise: Tensor, values: Values) -> Tensor:
        return self._softened(super()._standardised(predictions, noise, values))

    def _softened(self, plain: Tensor) -> Tensor:
        """The `plain` residuals, of which heavy-tailed ones are made to square to their misfit."""
        if not any(each.robust for each in self._noises):
            return plain
        squares = (plain.square() / _STUDENT_DEGREES).clamp(min=1e-12)
        softened = (
            plain * ((_STUDENT_DEGREES + 1) / _STUDENT_DEGREES * squares.log1p() / squares).sqrt()
        )
        return softened.where(self.constant("heavy", plain), plain)

    def _log_normalisers(self, noise: Tensor) -> Tensor:
        heavy = self.constant("heavy", noise).to(noise)
        return super()._log_normalisers(noise) + heavy * math.log(math.sqrt(math.pi) / 2)

    def _noise_sensitivity(self, residuals: Tensor) -> Tensor:
        sensitivity = (
            -(_STUDENT_DEGREES + 1) * (-residuals.square() / (_STUDENT_DEGREES + 1)).expm1()
        )
        return sensitivity.where(self.constant("heavy", residuals), residuals.square())

    def _errors(self, normal: Tensor, noise: Tensor, values: Values) -> Tensor:
        level = torch.special.erf(normal / math.sqrt(2))
        student = level * (2 / (1 - level.square())).sqrt()
        return super()._errors(student.where(self.constant("heavy", normal), normal), noise, values)


class _CensoredLikelihood(_TransformedLikelihood):
    """The likelihood of readings of which some are only known to lie beyond a limit.

    Such a reading's likelihood is the probability P of that, and its residual is √(−2 log P).
    Readings of one spell share their error, so they hold together if the least probable one does.

    Args:
        sides: `[m]`, as `Data.censored`.
        spells: `[m]`, the number of each reading's spell.
    """

    def __init__(
        self,
        forward: Predictor,
        data: np.ndarray,
        levels: object,
        noises: Sequence[Noise],
        sides: np.ndarray,
        spells: np.ndarray,
    ) -> None:
        super().__init__(forward, data, levels, noises)
        _, spells, lengths = np.unique(spells, return_inverse=True, return_counts=True)
        self.register_buffer("sides", torch.from_numpy(sides.astype(float)))
        self.register_buffer("spells", torch.from_numpy(spells))
        self.register_buffer("lengths", torch.from_numpy(lengths[spells].astype(float)))

    def _standardised(self, predictions: Tensor, noise: Tensor, values: Values) -> Tensor:
        plain = GaussianLikelihood._standardised(self, predictions, noise, values)
        sides, spells = self.constant("sides", plain), self.constant("spells", plain)
        margins, spells = sides * plain, spells.expand_as(plain)
        least = torch.full_like(margins, math.inf).scatter_reduce(-1, spells, margins, "amin")
        margins = least.gather(-1, spells)
        # Student's distribution function, for two degrees of freedom, is 1 / (1 + exp(−2 asinh)).
        student = torch.nn.functional.logsigmoid(2 * (margins / math.sqrt(2)).asinh())
        logs = student.where(self.constant("heavy", plain), torch.special.log_ndtr(margins))
        squares = -2 * logs / self.constant("lengths", plain)
        limited = -sides * squares.clamp(min=torch.finfo(plain.dtype).eps ** 2).sqrt()
        return limited.where(sides != 0, self._softened(plain))

    def _log_normalisers(self, noise: Tensor) -> Tensor:
        return super()._log_normalisers(noise) * (self.constant("sides", noise) == 0)

    def _noise_sensitivity(self, residuals: Tensor) -> Tensor:
        # That is −t P′(t) / P(t) at the margin t, for the normal distribution and for Student's.
        chance = (-residuals.square() / 2).exp().clamp(torch.finfo(residuals.dtype).tiny, 1)
        margins = torch.special.ndtri(chance)
        normal = -margins * (-margins.square() / 2).exp() / (chance * math.sqrt(2 * math.pi))
        student = 2 * (1 - 2 * chance) * (1 - chance)
        limited = student.where(self.constant("heavy", residuals), normal.nan_to_num())
        censored = self.constant("sides", residuals) != 0
        return limited.where(censored, super()._noise_sensitivity(residuals))

    def _noise_freedom(self, freedom: Tensor) -> Tensor:
        return freedom * (self.constant("sides", freedom) == 0)
