"""Solving one step's equations for a batch. No sample's result depends on another's."""

import torch
from torch import Tensor

from torchsmc.flow.layered.balance import Balance
from torchsmc.linear.directed import factorised

#: The iterations that are allowed: before Picard's are tried, after those, and otherwise.
_FIRST_TRY, _POLISH, _MOST = 6, 16, 300
#: From this iteration on, a cell's steps shrink while they change direction.
_UNDAMPED = 7
#: In one step a water table keeps this share of its height above the cell's bottom, unless that is
#: less than `_FILM` of the cell. From below the bottom it rises to `_REWETTED` of the cell at most.
_KEPT, _FILM, _REWETTED = 0.2, 1e-3, 0.1
#: Picard's steps, which decide what falls dry, give way to Newton's after so many without that.
#: At most so many cells are then dried one by one.
_CALM, _EMPTIED = 8, 30


def _limited(balance: Balance, head: Tensor, wanted: Tensor) -> Tensor:
    """`wanted`, but no water table leaps over its cell's bottom."""
    network = balance.network
    height = (head - network.bottom).where(network.converts & ~balance.held, torch.nan)
    lowest = network.bottom + _KEPT * height
    if not network.model.formulation.newton:
        return wanted.maximum(lowest.nan_to_num_(-torch.inf))
    lowest = lowest.where(height > _FILM * network.thickness, -torch.inf)
    highest = (network.bottom + _REWETTED * network.thickness).where(height <= 0, torch.inf)
    return wanted.clamp(lowest, highest)


def _newton(balance: Balance, head: Tensor, tolerance: float, most: int) -> Tensor:
    """NaN for a sample whose steps are not below `tolerance` by then."""
    network, result = balance.network, torch.full_like(head, torch.nan)
    samples = torch.arange(head.shape[1], device=head.device)
    going, last, share = torch.ones_like(samples, dtype=torch.bool), head, torch.ones_like(head)
    # Where the matrix is all but singular, a step's direction is right and its length is not.
    longest = 100 * float(network.top.max() - network.bottom.min())
    for iteration in range(most):
        gain, matrix = balance.at(head)
        step = factorised(network.pattern, matrix).solve(gain[:, None])[:, 0]
        if balance.linear:
            return head + step
        size = step.abs().amax(0)
        if iteration >= _UNDAMPED:
            share = (share / 2).where(step * last < 0, (1.3 * share).clamp(max=1))
            step *= share
        head, last = _limited(balance, head, head + step.clamp_(-longest, longest)), step
        done = going & (size < tolerance)
        if done.any():
            result[:, samples[done]] = head[:, done]
        going &= size >= tolerance
        if not (count := int(going.sum())):
            break
        if count <= 0.7 * len(going):
            rows = going.nonzero()[:, 0]
            balance, samples, going = balance.only(rows), samples[rows], going[rows]
            head, last, share = head[:, rows], last[:, rows], share[:, rows]
    return result


def _picard(balance: Balance, head: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Picard's steps, as MODFLOW takes them: a cell is gone once its head is at its bottom.

    Returns the heads, the dry cells, and the cell that was last sinking the fastest.
    """
    network, head = balance.network, head.clone()
    dry = torch.zeros_like(head, dtype=torch.bool) if balance.dry is None else balance.dry.clone()
    samples = torch.arange(head.shape[1], device=head.device)
    sinking, calm, some = torch.zeros_like(samples), torch.zeros_like(samples), None
    for _ in range(_MOST):
        fallen = network.converts & (head[:, samples] <= network.bottom) & ~dry[:, samples]
        dry[:, samples] |= fallen
        calm = (calm + 1).masked_fill(fallen.any(0), 0)
        if some is None or fallen.any() or calm.max() > _CALM:
            samples, calm = samples[calm <= _CALM], calm[calm <= _CALM]
            if not len(samples):
                break
            some = balance.only(samples).with_dry(dry[:, samples])
        gain, matrix = some.at(current := head[:, samples], picard=True)
        step = factorised(network.pattern, matrix).solve(gain[:, None])[:, 0]
        head[:, samples] = current + step
        sinking[samples] = (
            (step / (current - network.bottom)).where(network.converts & ~some.held, 0).argmin(0)
        )
    return head, dry, sinking


def _drying(balance: Balance, head: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The solution with as few dry cells as Picard's steps leave, and those cells.

    Where a well asks a little more than its cell can give, those steps take for ever to empty it.
    Newton's then find no solution, and the cell that was sinking is dried at once.
    """
    heads, dry = torch.full_like(head, torch.nan), torch.zeros_like(head, dtype=torch.bool)
    samples = torch.arange(head.shape[1], device=head.device)
    for _ in range(_EMPTIED):
        head, fallen, sinking = _picard(balance, head)
        found = _newton(balance.with_dry(fallen), head, tolerance, _POLISH)
        heads[:, samples], dry[:, samples] = found, fallen
        if not len(rows := (found[0].isnan() & head.isfinite().all(0)).nonzero()[:, 0]):
            break
        fallen = fallen.scatter(
            0, sinking[None], balance.network.converts[sinking].T | fallen.gather(0, sinking[None])
        )
        balance = balance.only(rows).with_dry(fallen[:, rows])
        samples = samples[rows]
        head = head[:, rows]
    # MODFLOW stops if a cell with a fixed head falls dry.
    return heads.masked_fill((dry & balance.period.fixed).any(0), torch.nan), dry


def solved(
    balance: Balance, guess: Tensor | None, tolerance: float
) -> tuple[Tensor, Tensor | None]:
    """The heads `[cells, batch]`, NaN for a sample that has none; and the cells that are dry.

    A `guess` is given only where no cell is expected to fall dry.
    """
    network, start = balance.network, balance.period.with_fixed_heads(balance.old)
    dries = not network.model.formulation.newton and network.model.cells.converts.any()
    near = start if guess is None else _limited(balance, start, start.where(balance.held, guess))
    if not dries:
        return _newton(balance, near, tolerance, _MOST), balance.dry
    heads = near * torch.nan if guess is None else _newton(balance, near, tolerance, _FIRST_TRY)
    if not len(rows := (heads[0].isnan() & start[0].isfinite()).nonzero()[:, 0]):
        return heads, balance.dry
    dry = torch.zeros_like(heads, dtype=torch.bool) if balance.dry is None else balance.dry.clone()
    heads[:, rows], dry[:, rows] = _drying(balance.only(rows), start[:, rows], tolerance)
    return heads, dry if dry.any() else None
