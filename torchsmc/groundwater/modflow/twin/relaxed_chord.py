"""The transient steps of a model with many cells: chord steps, with relaxation between them.

The factors are in single precision, and serve until their steps no longer shrink fast enough. They
are renewed for the whole batch, so a sample's heads depend on the others within the tolerance.
"""

import torch
from torch import Tensor

from torchsmc.groundwater.modflow.twin import newton
from torchsmc.groundwater.modflow.twin.balance import Balance
from torchsmc.groundwater.modflow.twin.network import NodeNetwork
from torchsmc.groundwater.modflow.twin.relaxation import FILM, CompiledRelaxation
from torchsmc.linear.directed import LU

#: A sample that has not converged after this many iterations is left to Newton's method.
_MAX_ITERATIONS = 80
#: An iteration that relaxes makes at most this many sweeps.
_MAX_SWEEPS = 24
#: The old factors serve while each step is at most this share of the one before.
_MAX_RATE = 0.3
#: The factors are also renewed if relaxation has moved a head by more than this many tolerances.
_MAX_MOVE_TOLERANCES = 1000.0
#: Relaxation leaves a cell alone if its head would change by less than a threshold, which is this
#: share of the last step.
_THRESHOLD_STEP_SHARE = 1e-3
#: Relaxation's threshold is at least this many tolerances.
_MIN_THRESHOLD_TOLERANCES = 0.15
#: Relaxation's threshold is at most this many tolerances.
_MAX_THRESHOLD_TOLERANCES = 10.0
#: Relaxation and Newton's steps can undo each other at a kink, so from this iteration on only some
#: of the iterations relax.
_FIRST_LATE_ITERATION = 7
#: One in this many of the late iterations relaxes, which leaves Newton's steps room to converge.
_LATE_RELAXATION_PERIOD = 4
#: From this iteration on, a cell's steps shrink while they change direction.
_FIRST_DAMPED_ITERATION = 12


class RelaxedChord:
    """The relaxed chord method, with the LU factors that a run carries between its time steps."""

    def __init__(self, network: NodeNetwork, tolerance: float) -> None:
        self.tolerance, self._relaxation = tolerance, CompiledRelaxation(network)
        self._longest = 2 * float(network.thickness.max())
        self._factors: LU | None = None
        self._held: Tensor | None = None

    def solved(self, balance: Balance) -> Tensor:
        """The heads `[cells, batch]` that solve the `balance`; NaN for a sample that has none."""
        x, tolerance, relaxation = (
            balance.with_fixed_heads(balance.old),
            self.tolerance,
            self._relaxation,
        )
        if self._held is None or not torch.equal(self._held, balance.held):
            self._factors, self._held = None, balance.held
        sound = x[0].isfinite() & balance.medium.k.sum(0).isfinite()
        going, failed, last = sound.clone(), ~sound, torch.full_like(x[0], torch.inf)
        damping, before = torch.ones_like(x[:1]), x[:1]
        for iteration in range(_MAX_ITERATIONS):
            if not going.any():
                break
            threshold = (_THRESHOLD_STEP_SHARE * last).clamp(
                _MIN_THRESHOLD_TOLERANCES * tolerance, _MAX_THRESHOLD_TOLERANCES * tolerance
            )
            threshold = threshold.where(going, torch.inf)
            relaxes = 0 < iteration < _FIRST_LATE_ITERATION or (
                iteration > 0 and not iteration % _LATE_RELAXATION_PERIOD
            )
            gain, moved = relaxation.relax(balance, x, threshold, _MAX_SWEEPS * relaxes)
            step = self._chord_step(gain, moved[going], last, going)
            if step is None:
                step = self._newton_step(balance, x)
            undamped_length = (
                step.abs().amax(0)
                if iteration >= _FIRST_DAMPED_ITERATION
                else 0 * last.nan_to_num()
            )
            if iteration >= _FIRST_DAMPED_ITERATION:
                damping = newton.next_damping(damping, step, before)
                before = step.mul_(damping)
            length = relaxation.advance(
                balance, x, threshold, step.clamp_(-self._longest, self._longest)
            )
            last = length.maximum(moved).maximum(undamped_length)
            failed |= going & last.isnan()
            going &= last >= tolerance
        if len(rows := ((going | failed) & sound).nonzero()[:, 0]):
            x[:, rows] = newton.solved(balance.only(rows), None, tolerance)[0]
            self._factors = None
        return x if sound.all() else x.masked_fill_(~sound, torch.nan)

    def _chord_step(
        self, gain: Tensor, moved: Tensor, last: Tensor, going: Tensor
    ) -> Tensor | None:
        """The step `[cells, batch]` with the old factors, or None if they no longer serve."""
        if self._factors is None or (moved > _MAX_MOVE_TOLERANCES * self.tolerance).any():
            return None
        step = self._factors.solve(gain[:, None])[:, 0]
        length = torch.maximum(step.amax(0), -step.amin(0))
        return (
            step if (length <= (_MAX_RATE * last).clamp(min=self.tolerance))[going].all() else None
        )

    def _newton_step(self, balance: Balance, x: Tensor) -> Tensor:
        """Newton's step `[cells, batch]` at `x`, with new factors, which are kept for later steps.

        In the matrix, a cell that has run dry keeps the storage that it has when it refills.
        """
        network, self._factors = balance.network, None
        gain, matrix = balance.at(x)
        assert balance.storing is not None
        empty = (x < network.bottom + FILM * network.thickness) & network.converts
        per_height = balance.medium.properties.drainable * balance.storing
        matrix.leaks.addcmul_(per_height, empty / network.thickness)
        self._factors = balance.factors(matrix, keep=True, single=True)
        return self._factors.solve(gain[:, None])[:, 0]
