"""The chord method: Newton's steps with the factors of an earlier matrix, over several time steps.

Those factors are in single precision, for they only steer the steps: the gains decide where these
end. When to make new ones is planned beforehand, so that no sample's result depends on another's.
"""

from enum import Enum

import torch
from torch import Tensor

from torchsmc.groundwater.modflow.twin.aquifer import Task
from torchsmc.groundwater.modflow.twin.balance import Balance
from torchsmc.groundwater.modflow.twin.newton import size_of
from torchsmc.linear.directed import LU

#: A sample that has not converged after this many chord steps is left to Newton's method.
_MAX_ITERATIONS = 7
#: A sample has converged only if its estimated error is below this share of the tolerance.
_ERROR_SHARE = 0.01
#: The plan keeps the old factors if each step with them is below this share of the one before.
_MAX_RATE_OLD_FACTORS = 0.04
#: Failing that, it takes new factors if each step with those is below this share of the one before,
#: and otherwise Newton's method.
_MAX_RATE_NEW_FACTORS = 0.15
#: Old factors can give a short step far from the solution. So no cell's imbalance, as a change of
#: its head, may be more than this many tolerances either.
_MAX_IMBALANCE = 10


class StepStrategy(Enum):
    """How a time step is solved."""

    NEWTON, NEW_FACTORS, OLD_FACTORS = range(3)


class Chord:
    """The chord method, with the LU factors that one run carries from time step to time step.

    Attributes:
        rate: The largest ratio of a step to the one before it, in the last time step.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance, self.rate = tolerance, 0.0
        self._factors: LU | None = None
        self._held: Tensor | None = None

    def solved(self, balance: Balance, x: Tensor, renew: bool) -> Tensor:
        """The nodes' values `[nodes, batch]` that solve the `balance`, by chord steps from `x`.

        `x` is overwritten, and `renew` asks for new factors. A sample that needs Newton's method
        itself is NaN.
        """
        network, cells, last = balance.network, balance.network.cells, None
        if renew or self._held is None or not torch.equal(self._held, balance.held):
            gain, matrix = balance.at(x)
            self._factors, self._held = balance.factors(matrix, True, single=True), balance.held
        else:
            gain = balance.at(x, Task.GAIN)[0]
        assert self._factors is not None
        least = network.bottom[cells:].where(network.is_discharge[cells:], -torch.inf)
        # A cell whose storage has shrunk since gets steps that are too short, but keeps its gain.
        per_gain = ~balance.held[:cells] / (balance.medium.k * network.thickness[:cells])
        going, self.rate = torch.ones_like(x[0], dtype=torch.bool), 0.0
        for _ in range(_MAX_ITERATIONS):
            unbalanced = None if last is None else (gain[:cells] * per_gain).abs_().amax(0)
            step = self._factors.solve(gain[:, None])[:, 0]
            size = size_of(balance, x, step)
            x += step if going.all() else step.masked_fill_(~going, 0)
            x[cells:].clamp_(min=least)
            if last is not None and unbalanced is not None:
                rate = size / last.clamp(min=_ERROR_SHARE * self.tolerance)
                self.rate = max(self.rate, float(rate.nan_to_num(1).max()))
                near = size * rate < _ERROR_SHARE * self.tolerance * (1 - rate)
                going &= ~(
                    near & (size < self.tolerance) & (unbalanced < _MAX_IMBALANCE * self.tolerance)
                )
                if not (going & size.isfinite()).any():
                    break
            gain, last = balance.at(x, Task.GAIN)[0], size
        if network.model.dries:
            going |= (
                (x <= network.bottom) & network.converts & ~network.rewets & ~balance.held
            ).any(0)
        return x.masked_fill_(going, torch.nan) if going.any() else x

    def planned(self, balance: Balance) -> StepStrategy:
        """The strategy for one time step, from a trial of the chord method on one sample.

        The time steps must be planned in their order.
        """
        if balance.step.steady or balance.period.linear or balance.dry is not None:
            self._held = None
            return StepStrategy.NEWTON
        start = balance.with_fixed_heads(balance.old)
        for plan, limit in (
            (StepStrategy.OLD_FACTORS, _MAX_RATE_OLD_FACTORS),
            (StepStrategy.NEW_FACTORS, _MAX_RATE_NEW_FACTORS),
        ):
            renew = plan == StepStrategy.NEW_FACTORS
            if renew or self._held is not None:
                self.solved(balance, start.clone(), renew)
                if self.rate < limit:
                    return plan
        self._held = None
        return StepStrategy.NEWTON
