"""Nonlinear relaxation: each cell that is out of balance is solved for alone, given its neighbours.

In a regional model, what slows Newton's method is local: a few cells that turn unconfined, or that
a well pumps nearly dry. Relaxation settles those for a small part of a factorisation's cost.

`c/relax.h` makes Gauss–Seidel sweeps over just those cells. The torch back end here makes damped
Jacobi sweeps over all. Either only steers the iterations, and both return the same gains.
"""

import ctypes

import torch
from torch import Tensor

from torchsmc._core.sums import add_at
from torchsmc.groundwater.modflow.twin import compiled
from torchsmc.groundwater.modflow.twin.aquifer import Task
from torchsmc.groundwater.modflow.twin.balance import Balance
from torchsmc.groundwater.modflow.twin.cells import LEAST_SINGLE
from torchsmc.groundwater.modflow.twin.network import MatrixBuffer, NodeNetwork
from torchsmc.groundwater.modflow.twin.newton import KEPT_HEIGHT_SHARE
from torchsmc.linear import library, native

#: A falling head stops this share of its cell below the top, where the storage grows a
#: thousandfold. A rising one stops as far above the bottom, where the cell begins to conduct.
FILM = 1e-5
#: A Jacobi sweep takes this share of the change that would balance each cell alone.
_DAMPING = 0.6


class Relaxation:
    """Relaxation for a network whose nodes are all cells, none of which can become inactive.

    Both methods change the heads `x` in place. `least` `[batch]` is the smallest change of a head
    that counts; a sample for which it is infinite is left alone.
    """

    def __init__(self, network: NodeNetwork) -> None:
        self.network = network

    def relax(
        self, balance: Balance, x: Tensor, least: Tensor, sweeps: int
    ) -> tuple[Tensor, Tensor]:
        """Make up to that many `sweeps`, and return the gains and each sample's greatest change.

        In the sweeps and in those gains, a term is linear in the head of the cell that it acts on.
        So a well does not shut off here, and a cell that loses water to a term keeps some height.
        """
        network, ends, start = self.network, self.network.aquifer.ends, x.clone()
        given, slopes = balance.of_terms(x)
        height = start - network.bottom
        sinks = (given < 0) & (height > FILM * network.thickness) & network.converts
        lowest = (network.bottom + KEPT_HEIGHT_SHARE * height).where(sinks, -torch.inf)
        for left in range(sweeps, -1, -1):
            gain, matrix = given - slopes * (x - start), MatrixBuffer(network, x).directed
            network.aquifer.balance(
                balance.medium.properties, x, None, balance.storing, Task.NEWTON, gain, matrix
            )
            sides = torch.cat([side[: ends.shape[1]] for side in matrix[:2]])
            diagonal = add_at(matrix.leaks + slopes, ends.flatten(), sides)
            moves = (gain.abs() > least * diagonal) & ~balance.held
            if not (left and moves.any()):
                break
            wanted = x + _DAMPING * gain / diagonal.clamp(min=LEAST_SINGLE)
            x.copy_(self._limited(x, wanted).maximum(lowest).where(moves, x))
        return gain, (x - start).abs().amax(0)

    def advance(self, balance: Balance, x: Tensor, least: Tensor, step: Tensor) -> Tensor:
        """Add a `step` to `x` within limits, and return each sample's largest |step|, or NaN."""
        x.copy_(self._limited(x, x + step).where(least.isfinite(), x))
        return step.abs().amax(0) + (0 * step).sum(0)

    def _limited(self, x: Tensor, wanted: Tensor) -> Tensor:
        """The heads `wanted` after `x`, limited so that none leaps its cell's top or bottom."""
        network = self.network
        height, film = x - network.bottom, FILM * network.thickness
        lowest = (network.top - film).where(
            x > network.top, network.bottom + KEPT_HEIGHT_SHARE * height
        )
        limited = wanted.maximum(lowest).where(height > film, wanted)
        limited = limited.minimum(network.bottom + film).where(height < film / 2, limited)
        return limited.where(network.converts, wanted)


class _Job(ctypes.Structure):
    _fields_ = [
        ("aquifer", compiled.Job),
        *native.fields(ctypes.c_int64, "sweeps"),
        *native.fields(ctypes.c_void_p, "starts sides converts held"),
        *native.fields(ctypes.c_void_p, "step diagonal least head moved"),
        *native.fields(ctypes.c_double, "kept film"),
    ]


class CompiledRelaxation(Relaxation):
    """A `Relaxation` that computes in C, if the kernel is installed and the device is a CPU."""

    def __init__(self, network: NodeNetwork) -> None:
        super().__init__(network)
        ends, self._sides = network.aquifer.ends.flatten().sort(stable=True)
        self._starts = torch.searchsorted(ends, torch.arange(network.size + 1, device=ends.device))

    def relax(
        self, balance: Balance, x: Tensor, least: Tensor, sweeps: int
    ) -> tuple[Tensor, Tensor]:
        """Make Gauss–Seidel sweeps, and return the gains and each sample's greatest change."""
        if not x.is_cpu or (code := library.installed()) is None:
            return super().relax(balance, x, least, sweeps)
        gain, slopes = balance.of_terms(x)
        return gain, self._run(code, balance, x, least, sweeps, gain, diagonal=slopes)

    def advance(self, balance: Balance, x: Tensor, least: Tensor, step: Tensor) -> Tensor:
        """Add a `step` to `x` within limits, and return each sample's largest |step|, or NaN."""
        if not x.is_cpu or (code := library.installed()) is None:
            return super().advance(balance, x, least, step)
        return self._run(code, balance, x, least, 0, None, step=step)

    def _run(
        self,
        code: library.Library,
        balance: Balance,
        x: Tensor,
        least: Tensor,
        sweeps: int,
        gain: Tensor | None,
        **more: Tensor,
    ) -> Tensor:
        aquifer, properties = self.network.aquifer, balance.medium.properties
        aquifer_job = aquifer.job(Task.GAIN, properties, x, gain=gain, per_time=balance.storing)
        job, moved = (
            _Job(aquifer_job, sweeps, kept=KEPT_HEIGHT_SHARE, film=FILM),
            torch.empty_like(least),
        )
        arrays = {"starts": self._starts, "sides": self._sides, "held": balance.held}
        arrays |= {"converts": self.network.converts, "least": least, "head": x, "moved": moved}
        assert least.shape == x.shape[1:] and all(each.shape == x.shape for each in more.values())
        for name, array in (arrays | more).items():
            assert array.is_contiguous()  # C trusts its pointers.
            setattr(job, name, array.data_ptr())
        aquifer.run(code.narrowed(len(least)), job, job.aquifer, "relax_")
        return moved
