"""Errors that the readings of one well or gauge share: a constant offset, and a drift.

The drift is an Ornstein–Uhlenbeck process. Kalman's filter turns the errors into independent
innovations, in time linear in the readings. Its recursions are associative, so they run as scans of
logarithmic depth (Särkkä and García-Fernández, *Temporal parallelization of Bayesian smoothers*).
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.constants import constant, constant_like
from torchsmc._core.tensors import Values, field_of
from torchsmc.problem.noise import Noise
from torchsmc.problem.parameters import Parameter

#: A number, one for each reading, or an unknown.
Size = float | np.ndarray | Parameter
Maps = Sequence[Tensor]


def _scanned(compose: Callable[[Maps, Maps], Maps], maps: Maps) -> Maps:
    """Each of the `maps` along the last axis, composed with all that come before it."""
    if (count := maps[0].shape[-1]) == 1:
        return maps
    pairs = compose([m[..., : count - 1 : 2] for m in maps], [m[..., 1::2] for m in maps])
    odd = _scanned(compose, pairs)
    even = compose([m[..., : (count - 1) // 2] for m in odd], [m[..., 2::2] for m in maps])
    joined = []
    for given, firsts, seconds in zip(maps, even, odd, strict=True):
        firsts = torch.cat([given[..., :1], firsts], -1)
        woven = torch.stack([firsts[..., : count // 2], seconds], -1).flatten(-2)
        joined.append(torch.cat([woven, firsts[..., count // 2 :]], -1))
    return joined


def _recurrence(factors: Tensor, terms: Tensor) -> Tensor:
    """xᵢ = factorᵢ xᵢ₋₁ + termᵢ."""
    return _scanned(lambda a, b: (a[0] * b[0], b[0] * a[1] + b[1]), (factors, terms))[1]


def _fractions(first: Maps, second: Maps) -> Maps:
    """The composition of two maps x → (a x + b) / (c x + 1)."""
    (a, b, c), (d, e, f) = first, second
    scale = f * b + 1
    return (d * a + e * c) / scale, (d * b + e) / scale, (f * a + c) / scale


def _before(series: Tensor) -> Tensor:
    return series.roll(1, -1)


class _Filter(NamedTuple):
    """Kalman's filter over the readings in their order in time. Each is `[batch or 1, m]`.

    Attributes:
        decay: The share of the drift that is left from the reading before.
        gain, variance: Kalman's gain, and the innovation's variance, without an offset.
        trace: The innovations that an offset of one standard deviation gives.
        doubt: That offset's variance, given the readings before.
    """

    decay: Tensor
    gain: Tensor
    variance: Tensor
    trace: Tensor
    doubt: Tensor

    @property
    def levels(self) -> Tensor:
        return (self.variance + self.doubt * self.trace.square()).sqrt()


def _innovations(errors: Tensor, decay: Tensor, gain: Tensor) -> Tensor:
    return errors - _recurrence(decay * _before(1 - gain), decay * _before(gain * errors))


class SharedNoise(Noise):
    """Each reading's own `noise`, plus the `offset` and the `drift` of its series.

    Args:
        series: `[m]`, the number of each reading's well or gauge.
        drift, offset: The standard deviation of each, or 0 if there is none.
        memory: The time in which the drift's correlation falls to 1/e.
    """

    independent = False

    def __init__(
        self,
        noise: Noise,
        series: np.ndarray,
        times: np.ndarray,
        drift: Size,
        memory: Size,
        offset: Size,
    ) -> None:
        super().__init__(noise.std, noise.scatter, noise.robust)
        self.drift, self.memory, self.offset = drift, memory, offset
        self.recombines = any(isinstance(n, Parameter) for n in (self.std, drift, memory, offset))
        self._order = np.lexsort((times, series))
        self._back = self._order.argsort()
        self._goes_on = np.diff(series[self._order], prepend=-1) == 0
        self._gaps = np.diff(times[self._order], prepend=0) * self._goes_on
        self._informs = np.ones(len(series))
        self._known = None if self.recombines else self._filter_for({}, torch.device("cpu"))

    def without(self, censored: np.ndarray) -> tuple[Noise, np.ndarray]:
        """These errors, if the filter passes over the `censored` readings; and each one's spell.

        A spell is a run of one series' readings that are censored on the same side.
        """
        noise, sides = copy.copy(self), censored[self._order]
        noise._informs = (sides == 0).astype(float)
        noise._known = self._known and noise._filter_for({}, torch.device("cpu"))
        goes_on = self._goes_on & (sides != 0) & (sides == np.roll(sides, 1))
        return noise, (np.cumsum(~goes_on) - 1)[self._back]

    def _size(self, size: Size, values: Values, device: torch.device) -> Tensor:
        """A `size` as a tensor `[batch or 1, m or 1]`, with the readings in their order in time."""
        if isinstance(size, Parameter):
            return values[size.name].double()[:, None]
        if not isinstance(size, np.ndarray):
            return torch.full((1, 1), size, dtype=torch.float64, device=device)
        return constant(size, device, torch.float64)[None, constant(self._order, device)]

    def _as_given(self, in_time: Tensor) -> Tensor:
        """Values `[..., m]` of the readings, from their order in time to that of the table."""
        return in_time[..., constant(self._back, in_time.device)]

    def _filter_for(self, values: Values, device: torch.device) -> _Filter:
        white, scatter, drift, memory, offset = (
            self._size(size, values, device)
            for size in (self.std, self.scatter, self.drift, self.memory, self.offset)
        )
        goes_on, gaps = constant_like(self._goes_on, white), constant_like(self._gaps, white)
        white, drift, kept = torch.broadcast_tensors(
            white.square() + scatter.square(), drift, goes_on * (-gaps / memory).exp()
        )
        # The drift's variance P before each reading is decay² P R / (P + R) + fresh.
        decay = kept * drift / _before(drift).clamp(min=1e-300)
        informs = constant_like(self._informs, white)
        fresh, precision = drift.square() * (1 - kept.square()), _before(informs / white)
        prior = _scanned(_fractions, (decay.square() + fresh * precision, fresh, precision))[1]
        variance = prior + white
        gain = informs * prior / variance
        trace = _innovations(offset + 0 * prior, decay, gain)
        told = _recurrence(goes_on, goes_on * _before(informs * trace.square() / variance))
        return _Filter(decay, gain, variance, trace, 1 / (1 + told))

    def _filter(self, values: Values) -> _Filter:
        device = field_of(values).device
        if self._known is None:
            return self._filter_for(values, device)
        return _Filter(*(constant(part, device) for part in self._known))

    @property
    def fixed(self) -> np.ndarray | None:
        """The innovations' standard deviations `[m]`; None if they depend on an unknown."""
        return None if self._known is None else self._known.levels[0].numpy()[self._back]

    def levels(self, values: Values) -> Tensor:
        """The standard deviation of each reading's innovation, `[batch, m]`.

        An innovation is the part of an error that the earlier ones of its series do not foretell.
        """
        like = field_of(values)
        return self._as_given(self._filter(values).levels).expand(len(like), -1).to(like)

    def decorrelated(self, errors: Tensor, values: Values, inverse: bool = False) -> Tensor:
        """The innovations of `errors` `[..., batch, m]`; with `inverse`, back to errors."""
        decay, gain, variance, trace, doubt = (part.to(errors) for part in self._filter(values))
        series = errors[..., constant(self._order, errors.device)]
        goes_on = constant_like(self._goes_on, errors)
        telling = trace * constant_like(self._informs, errors)
        if inverse:
            learnt = series * doubt * telling / (variance + doubt * trace.square())
            series = series + trace * _recurrence(goes_on, goes_on * _before(learnt))
            series = series + _recurrence(decay, decay * _before(gain * series))
        else:
            series = _innovations(series, decay, gain)
            told = _recurrence(goes_on, goes_on * _before(series * telling / variance))
            series = series - trace * doubt * told
        return self._as_given(series)

    def of_each(self, values: Values) -> Tensor:
        """The standard deviation of each reading's whole error, `[batch, m]`."""
        like = field_of(values)
        sizes = (self.std, self.scatter, self.drift, self.offset)
        squares = [self._size(size, values, like.device).square() for size in sizes]
        return self._as_given(sum(squares[1:], squares[0]).sqrt()).expand(len(like), -1).to(like)
