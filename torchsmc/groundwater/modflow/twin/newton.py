"""Solving one step's equations for a batch. No sample's result depends on another's."""

import torch
from torch import Tensor

from torchsmc.groundwater.modflow.twin.aquifer import Task
from torchsmc.groundwater.modflow.twin.balance import Balance
from torchsmc.groundwater.modflow.twin.cells import LEAST_SINGLE

#: Newton's method gives up on a sample after this many iterations, and so does Picard's.
_MAX_ITERATIONS = 200
#: Where cells can fall dry, Newton's method has this many iterations before Picard's is tried.
_ITERATIONS_BEFORE_PICARD = 8
#: Newton's method has this many iterations once Picard's has decided which cells are dry.
_ITERATIONS_AFTER_PICARD = 24
#: From this iteration on, a node's steps shrink while they change direction.
_FIRST_DAMPED_ITERATION = 7
#: In one step, a water table keeps at least this share of its height above the cell's bottom.
KEPT_HEIGHT_SHARE = 0.2
#: A water table that can rewet may fall through the bottom once its height is less than this share
#: of the cell's thickness.
_THIN_HEIGHT_SHARE = 1e-3
#: From below the bottom, one step raises a water table to at most this share of the thickness.
_REWETTED_HEIGHT_SHARE = 0.1
#: Picard's steps give way to Newton's after this many in which no cell has fallen dry.
_CALM_ITERATIONS = 8
#: Where Newton's method then fails, one more cell is dried. There are at most this many rounds.
_MAX_DRYING_ROUNDS = 30
#: Before a second try of Newton's method, a sample takes this many steps in pseudo-time.
_PSEUDO_STEPS = 70
#: Each step in pseudo-time is this many times as long as the one before.
_PSEUDO_STEP_GROWTH = 1.3
#: A damped node's steps grow by this factor while they keep their direction. That is less than the
#: 2 by which they shrink, so a node that swings to and fro comes to rest.
_DAMPING_RECOVERY = 1.3
#: A discharge's change is measured against at least this share of the largest discharge, so that a
#: reach that is nearly dry does not hold up the iteration.
_SMALL_DISCHARGE_SHARE = 1e-3
#: No head changes in one step by more than this many times the model's height, which is far more
#: than any solution needs.
_MAX_STEP_HEIGHTS = 100
#: The samples that still iterate become a smaller batch once they are at most this share of it.
#: Doing so for every sample that converges would cost more in copies than it saves.
_REPACKING_SHARE = 0.7


def _limited(balance: Balance, x: Tensor, wanted: Tensor) -> Tensor:
    """The values `wanted` after `x`, limited so that no water table leaps over its cell's bottom.

    A discharge is kept at or above its least value.
    """
    network = balance.network
    bottom, rewets, thickness = network.bottom, network.rewets, network.thickness
    height = (x - bottom).where(network.converts & ~balance.held, torch.nan)
    stops = height > (_THIN_HEIGHT_SHARE * thickness).where(rewets, -torch.inf)
    least = bottom.where(network.is_discharge, -torch.inf)
    highest = (bottom + _REWETTED_HEIGHT_SHARE * thickness).where(rewets, torch.inf)
    lowest = torch.add(bottom, height, alpha=KEPT_HEIGHT_SHARE).where(stops, least)
    return wanted.clamp(lowest, highest.where(height <= 0, torch.inf))


def size_of(balance: Balance, x: Tensor, step: Tensor) -> Tensor:
    """The largest change of a node in each sample's `step`, as a length, `[batch]`.

    A discharge counts by its relative change, times the first cell's thickness.
    """
    network, cells = balance.network, balance.network.cells
    size = torch.maximum(step[:cells].amax(0), -step[:cells].amin(0))
    if network.size == cells:
        return size
    flows = x[cells:].abs() * network.is_discharge[cells:]
    scale = network.thickness[0] / (flows + _SMALL_DISCHARGE_SHARE * flows.amax(0) + LEAST_SINGLE)
    return size.maximum((step[cells:] * scale.where(network.is_discharge[cells:], 1)).abs().amax(0))


def next_damping(damping: Tensor, step: Tensor, last: Tensor) -> Tensor:
    """The factor on each node's `step`: halved if it undoes the `last`, and else nearer to 1."""
    return (damping / 2).where(step * last < 0, (_DAMPING_RECOVERY * damping).clamp(max=1))


def _shortened(balance: Balance, step: Tensor) -> Tensor:
    """The `step`, with each head's change clamped in place to a multiple of the model's height.

    Where the matrix is all but singular, a step's direction is right and its length is not.
    """
    cells = balance.network.model.cells
    longest = step.new_full((), _MAX_STEP_HEIGHTS * float(cells.top.max() - cells.bottom.min()))
    longest = longest.where(~balance.network.is_discharge, torch.inf)
    return step.clamp_(-longest, longest)


def _newton(balance: Balance, x: Tensor, tolerance: float, most: int) -> Tensor:
    """The nodes' values `[nodes, batch]` by at most `most` of Newton's iterations from `x`.

    A sample whose step is not below `tolerance` by then is NaN.
    """
    result, samples = torch.full_like(x, torch.nan), torch.arange(x.shape[1], device=x.device)
    going, last, damping = torch.ones_like(samples, dtype=torch.bool), x, torch.ones_like(x)
    for iteration in range(most):
        gain, matrix = balance.at(x)
        # Where more steps follow, they make up for the errors of single precision.
        step = balance.factors(matrix, single=not balance.period.linear).solve(gain[:, None])[:, 0]
        if balance.period.linear:
            return x + step
        size = size_of(balance, x, step)
        if iteration >= _FIRST_DAMPED_ITERATION:
            damping = next_damping(damping, step, last)
            step *= damping
        x, last = _limited(balance, x, x + _shortened(balance, step)), step
        done = going & (size < tolerance)
        if done.any():
            result[:, samples[done]] = x[:, done]
        going &= size >= tolerance
        if not (count := int(going.sum())):
            break
        if count <= _REPACKING_SHARE * len(going):
            rows = going.nonzero()[:, 0]
            balance, samples, going = balance.only(rows), samples[rows], going[rows]
            x, last, damping = x[:, rows], last[:, rows], damping[:, rows]
    return result


def _continued(balance: Balance, x: Tensor) -> Tensor:
    """A point nearer the solution, by pseudo-transient continuation from `x`.

    Each cell gets a storage that first outweighs its faces, and then fades.
    """
    network = balance.network
    inertia = torch.zeros_like(x)
    inertia[: network.cells] = balance.medium.k * network.thickness[: network.cells]
    for _ in range(_PSEUDO_STEPS):
        gain, matrix = balance.at(x)
        matrix.leaks.add_(inertia)
        step = balance.factors(matrix).solve(gain[:, None])[:, 0]
        x, inertia = (
            _limited(balance, x, x + _shortened(balance, step)),
            inertia / _PSEUDO_STEP_GROWTH,
        )
    return x


def _retried(balance: Balance, x: Tensor, tolerance: float) -> Tensor:
    """The solution by Newton's method from `x`. A sample that fails retries after `_continued`."""
    solution = _newton(balance, x, tolerance, _MAX_ITERATIONS)
    sound = x.isfinite().all(0) & balance.medium.k.isfinite().all(0)
    if len(rows := (solution[0].isnan() & sound).nonzero()[:, 0]):
        some = balance.only(rows)
        solution[:, rows] = _newton(some, _continued(some, x[:, rows]), tolerance, _MAX_ITERATIONS)
    return solution


def _picard(balance: Balance, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take Picard's steps as MODFLOW does: a cell is inactive once its head is at its bottom.

    Returns the nodes' values, the dry cells, and the cell that was last sinking the fastest.
    """
    network, x = balance.network, x.clone()
    dries = network.converts & ~network.rewets
    dry = torch.zeros_like(x, dtype=torch.bool) if balance.dry is None else balance.dry.clone()
    samples = torch.arange(x.shape[1], device=x.device)
    sinking, calm, some = torch.zeros_like(samples), torch.zeros_like(samples), None
    for _ in range(_MAX_ITERATIONS):
        fallen = dries & (x[:, samples] <= network.bottom) & ~dry[:, samples]
        dry[:, samples] |= fallen
        calm = (calm + 1).masked_fill(fallen.any(0), 0)
        if some is None or fallen.any() or calm.max() > _CALM_ITERATIONS:
            samples, calm = samples[calm <= _CALM_ITERATIONS], calm[calm <= _CALM_ITERATIONS]
            if not len(samples):
                break
            some = balance.only(samples).with_dry(dry[:, samples])
        gain, matrix = some.at(current := x[:, samples], Task.PICARD)
        step = _shortened(some, some.factors(matrix).solve(gain[:, None])[:, 0])
        x[:, samples] = (current + step).where(dries, _limited(some, current, current + step))
        sinking[samples] = (
            (step / (current - network.bottom)).where(dries & ~some.held, 0).argmin(0)
        )
    return x, dry, sinking


def _drying(balance: Balance, x: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The solution with as few dry cells as Picard's steps leave, and those cells.

    Where a well asks a little more than its cell can give, those steps take for ever to empty it.
    Newton's then find no solution, and the cell that was sinking is dried at once.
    """
    solution, dry = torch.full_like(x, torch.nan), torch.zeros_like(x, dtype=torch.bool)
    samples, network = torch.arange(x.shape[1], device=x.device), balance.network
    dries = network.converts & ~network.rewets
    for _ in range(_MAX_DRYING_ROUNDS):
        x, fallen, sinking = _picard(balance, x)
        polished = _newton(balance.with_dry(fallen), x, tolerance, _ITERATIONS_AFTER_PICARD)
        solution[:, samples], dry[:, samples] = polished, fallen
        if not len(rows := (polished[0].isnan() & x.isfinite().all(0)).nonzero()[:, 0]):
            break
        fallen = fallen.scatter(
            0, sinking[None], dries[sinking].T | fallen.gather(0, sinking[None])
        )
        balance = balance.only(rows).with_dry(fallen[:, rows])
        samples, x = samples[rows], x[:, rows]
    # MODFLOW stops if a cell with a fixed head falls dry.
    return solution.masked_fill((dry & balance.period.fixed).any(0), torch.nan), dry


def solved(
    balance: Balance, guess: Tensor | None, tolerance: float
) -> tuple[Tensor, Tensor | None]:
    """The nodes' values `[nodes, batch]`, NaN for a sample that has none; and the dry cells.

    A `guess` is given only where no cell is expected to fall dry.
    """
    start = balance.with_fixed_heads(balance.old)
    near = start if guess is None else _limited(balance, start, start.where(balance.held, guess))
    if not balance.network.model.dries:
        return _retried(balance, near, tolerance), balance.dry
    x = (
        near * torch.nan
        if guess is None
        else _newton(balance, near, tolerance, _ITERATIONS_BEFORE_PICARD)
    )
    if not len(rows := (x[0].isnan() & start[0].isfinite()).nonzero()[:, 0]):
        return x, balance.dry
    dry = torch.zeros_like(x, dtype=torch.bool) if balance.dry is None else balance.dry.clone()
    x[:, rows], dry[:, rows] = _drying(balance.only(rows), start[:, rows], tolerance)
    return x, dry if dry.any() else None


def with_pinned(balance: Balance, x: Tensor, tolerance: float) -> Tensor:
    """`x`, with the nodes that the `balance` does not hold solved for; unchanged if that fails."""
    return (
        x
        if (solution := _newton(balance, x, tolerance, _MAX_ITERATIONS)).isnan().any()
        else solution
    )
