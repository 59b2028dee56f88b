"""A model's Jacobian at one point, applied to hundreds of columns without solving it again.

Autograd would go through the model's time steps once for each column. So a solver that can take
many columns at once puts its solution on the active `Tape`, and autograd differentiates only what
comes before the solver and after it. A function without such a solver is autograd's alone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

import torch
from torch import Tensor

#: The solver takes this many columns in one piece.
_PIECE_COLUMNS = 64
#: Autograd takes this many columns at a time, each through its own copy of the point.
_POINT_COPIES = 16
#: The pieces that go through the time steps together have at most so many numbers in their inputs.
_MAX_INPUT_NUMBERS = 2**28


class Solution(Protocol):
    """One sample that a solver has solved. Its pieces are `[rows, columns, 1]` in float32."""

    #: The values that the solver returned for the sample, `[m, 1]`.
    answers: Tensor

    def jvps(self, pieces: list[Tensor]) -> list[Tensor]:
        """J v: the answers' changes, for each piece of changes of the concatenated inputs."""

    def vjps(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        """Jᵀ w: the gradients in the concatenated inputs, for each piece of weights on answers."""


def _no_solution(sample: int) -> None:
    return None


class Tape:
    """Where a solver records a batch, or else finds the `solution` that it need not solve again.

    Attributes:
        solution_of: After a recording: from the number of a sample to its solution.
        inputs, answers: After a replay: what the solver was given, and what it gave.
    """

    def __init__(self, solution: Solution | None = None) -> None:
        self.solution = solution
        self.solution_of: Callable[[int], Solution | None] = _no_solution
        self.inputs: Sequence[Tensor] = ()
        self.answers: list[Tensor] = []

    @property
    def recorded(self) -> bool:
        """Whether a solver has put its solutions on this tape."""
        return self.solution_of is not _no_solution

    def replayed(self, inputs: Sequence[Tensor]) -> Tensor:
        """The solution's answers for each copy of its sample, in a graph of their own."""
        assert self.solution is not None and not self.answers
        answers = self.solution.answers.T.to(inputs[0]).repeat(len(inputs[0]), 1)
        self.inputs, self.answers = inputs, [answers.requires_grad_()]
        return answers

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make this the active tape within the `with` block."""
        token = _ACTIVE.set(self)
        try:
            yield
        finally:
            _ACTIVE.reset(token)


_ACTIVE: ContextVar[Tape | None] = ContextVar("tape", default=None)


def active_tape() -> Tape | None:
    """The tape that this call is a part of, if any."""
    return _ACTIVE.get()


def _pulled(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor], **options: bool
) -> list[Tensor]:
    """Autograd's VJP, with zeros wherever an output does not depend on an input."""
    pairs = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [torch.zeros_like(each) for each in inputs]
    tracked, tracked_weights = zip(*pairs, strict=True)
    return list(
        torch.autograd.grad(
            tracked, inputs, tracked_weights, True, materialize_grads=True, **options
        )
    )


class Jacobian:
    """The Jacobian of `function` at a `point` `[dim]`, in single precision.

    Args:
        function: `[batch, dim]` → `[batch, m]`. It treats each row on its own.
        solution: What its solver recorded at that point, if it has one.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], point: Tensor, solution: Solution | None
    ) -> None:
        self._tape, dtype = Tape(solution), torch.float32 if solution else point.dtype
        self._copies = point.to(dtype).repeat(_POINT_COPIES, 1).requires_grad_()
        with torch.enable_grad(), self._tape.running():
            self._result = function(self._copies)
        self._sizes = [each.shape[1] for each in self._tape.inputs]
        self._together = _PIECE_COLUMNS * max(
            _MAX_INPUT_NUMBERS // (_PIECE_COLUMNS * max(sum(self._sizes), 1)), 1
        )

    def _by_copies(self, work: Callable[..., list[Tensor]], *tables: Tensor) -> list[Tensor]:
        """`work` on the rows of the `tables`, as many at a time as there are copies."""
        batches = []
        for rows in zip(*(table.split(_POINT_COPIES) for table in tables), strict=True):
            more = (0, 0, 0, _POINT_COPIES - len(rows[0]))
            padded = (torch.nn.functional.pad(each.to(self._copies), more) for each in rows)
            batches.append([each[: len(rows[0])].float() for each in work(*padded)])
        return [torch.cat(parts) for parts in zip(*batches, strict=True)]

    def _transposed(
        self, outputs: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> Callable[..., list[Tensor]]:
        """The JVP of a part of the graph. A VJP is linear in its weights, and this is its VJP."""
        weights = [torch.zeros_like(each, requires_grad=True) for each in outputs]
        with torch.enable_grad():
            pulled = _pulled(outputs, inputs, weights, create_graph=True)
        return lambda *changes: _pulled(pulled, weights, changes)

    def jvp(self, directions: Tensor) -> Tensor:
        """The result's changes `[k, m]` along `directions` `[k, dim]`: J v."""
        tape, changes = self._tape, []
        if tape.solution:
            before = self._transposed(tape.inputs, [self._copies])
            for some in directions.split(self._together):
                inputs = (self._by_copies(before, piece) for piece in some.split(_PIECE_COLUMNS))
                pieces = [torch.cat([part.T for part in each])[..., None] for each in inputs]
                changes += [each[..., 0].T for each in tape.solution.jvps(pieces)]
        after = self._transposed([self._result], [self._copies, *tape.answers])
        return self._by_copies(after, directions, *[torch.cat(changes)] if changes else [])[0]

    def vjp(self, weights: Tensor) -> Tensor:
        """The gradients `[k, dim]` of the result's sums with `weights` `[k, m]`: Jᵀ w."""
        tape = self._tape
        gradients, *on_answers = self._by_copies(
            lambda rows: _pulled([self._result], [self._copies, *tape.answers], [rows]), weights
        )
        if tape.solution is None:
            return gradients

        def before(rows: Tensor) -> list[Tensor]:
            return _pulled(tape.inputs, [self._copies], rows.split(self._sizes, 1))

        for first in range(0, len(weights), self._together):
            some = on_answers[0][first : first + self._together].split(_PIECE_COLUMNS)
            pieces = tape.solution.vjps([each.T[..., None].contiguous() for each in some])
            for start in range(first, first + len(pieces) * _PIECE_COLUMNS, _PIECE_COLUMNS):
                on_inputs = pieces.pop(0)[..., 0].T
                gradients[start : start + _PIECE_COLUMNS] += self._by_copies(before, on_inputs)[0]
        return gradients
