"""Many small systems of equations at once, by chord steps with Anderson's acceleration."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc._core.unfinished import Unfinished

#: This share of its diagonal is added to the steps' Gram matrix, for steps may be nearly parallel.
_RIDGE = 1e-6


def find_roots(
    step: Callable[[Unfinished, Tensor], tuple[Tensor, Tensor]],
    left: Unfinished,
    start: Tensor,
    tolerance: float,
    iterations: int,
    longest: float,
) -> tuple[Tensor, Tensor]:
    """Solve n systems of k equations. Return the best guesses `[n, k]`, and which are roots.

    No row depends on another. A root is returned one step beyond the point whose error met the
    tolerance.

    Args:
        step: Given the rows that are `left` and their guesses, it returns their chord steps, which
            are Newton's with a fixed Jacobian, and the sizes of their errors.
        left: Keeps track of the rows that have not finished.
        start: The first guesses, `[n, k]`.
        tolerance: A guess with a smaller error is a root.
        iterations: The most calls of `step`.
        longest: Steps are cut to this length.
    """
    best, found = start.clone(), start.new_zeros(len(start), dtype=torch.bool)
    guess, least_error = start, torch.full_like(start[:, 0], torch.inf)
    # `last` is the last good point and its chord step. `changes` holds the differences of both
    # from each good point to the next.
    last = torch.stack([start, 0 * start])
    changes = start.new_zeros(2, len(start), 0, start.shape[1])
    for iteration in range(iterations):
        rows, (chord, error) = left.rows, step(left, guess)
        # A trial that is much worse than the best, or NaN, is pulled back halfway.
        good = error < TUNING.trust_growth * least_error
        kept = guess.where(left.among(error < least_error)[:, None], best[rows])
        least_error = least_error.fmin(error)
        current = torch.stack([guess, chord]).where(good[:, None], last)
        if iteration:
            changes = torch.cat(
                [changes[:, :, 1 - TUNING.solves_to_fit :], (current - last)[:, :, None]], 2
            )
        move = _accelerated(current[1], *changes)
        move *= (longest / move.norm(dim=1, keepdim=True)).clamp(max=1)
        last, guess = current, current[0] + move.where(good[:, None], (guess - current[0]) / 2)
        done = left.among(error < tolerance)
        best[rows] = guess.where(done[:, None], kept)
        found[rows] |= done
        staying = left.keep(~done & (least_error < torch.inf))
        if not len(left.rows):
            break
        guess, least_error = guess[staying], least_error[staying]
        last, changes = last[:, staying], changes[:, staying]
    return best, found


def _accelerated(chord: Tensor, moved: Tensor, changed: Tensor) -> Tensor:
    """Anderson's step f − γᵀ(ΔX + ΔF), where γ minimises |f − γᵀΔF|.

    f is the `chord` step `[n, k]`. ΔX and ΔF `[n, history, k]` are how the earlier points `moved`,
    and how their chord steps `changed`.
    """
    gram = changed @ changed.mT
    ridge = gram.diagonal(dim1=1, dim2=2) * _RIDGE + 1e-300
    # It grows with age, so that of two steps that say the same, the newer one is believed.
    ridge = ridge * TUNING.trust_growth ** torch.arange(gram.shape[1], 0, -1, device=gram.device)
    mix = torch.linalg.solve_ex(gram + ridge.diag_embed(), changed @ chord[..., None]).result
    return chord - (mix.mT.nan_to_num(0, 0, 0) @ (moved + changed))[:, 0]
