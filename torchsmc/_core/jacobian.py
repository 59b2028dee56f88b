"""A large model's Jacobian at one point, applied to hundreds of columns without solving it again.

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

#: The solver takes its columns in pieces of the first number, and autograd in those of the second.
_PIECE, _COPIES = 64, 16
#: The pieces that go through the time steps together have at most so many numbers in their inputs.
_NUMBERS = 2**28


class Solution(Protocol):
    """One sample that a solver has solved. Its pieces are `[rows, columns, 1]` in float32."""

    #: `[m, 1]`.
    answers: Tensor

    def jvps(self, pieces: list[Tensor]) -> list[Tensor]:
        """From changes of its inputs, one part after the other, to those of its answers."""

    def vjps(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        """The transpose."""


class Tape:
    """Where a solver records a batch, or else finds the `solution` that it need not solve again.

    Attributes:
        solution_of: After a recording: from the number of a sample to its solution.
        inputs, answers: After a replay: what the solver was given, and what it gave.
    """

    def __init__(self, solution: Solution | None = None) -> None:
        self.solution = solution
        self.solution_of: Callable[[int], Solution | None] = lambda sample: None
        self.inputs: Sequence[Tensor] = ()
        self.answers: list[Tensor] = []

    def replayed(self, inputs: Sequence[Tensor]) -> Tensor:
        """The solution's answers for each copy of its sample, in a graph of their own."""
        assert self.solution is not None and not self.answers
        answers = self.solution.answers.T.to(inputs[0]).repeat(len(inputs[0]), 1)
        self.inputs, self.answers = inputs, [answers.requires_grad_()]
        return answers

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make it the active one."""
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
    used, their = zip(*pairs, strict=True)
    return list(torch.autograd.grad(used, inputs, their, True, materialize_grads=True, **options))


class Jacobian:
    """That of `function` at a `point` `[dim]`, in single precision.

    Args:
        function: `[batch, dim]` → `[batch, m]`. It treats each row on its own.
        solution: What its solver recorded at that point, if it has one.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], point: Tensor, solution: Solution | None
    ) -> None:
        self._tape, dtype = Tape(solution), torch.float32 if solution else point.dtype
        self._copies = point.to(dtype).repeat(_COPIES, 1).requires_grad_()
        with torch.enable_grad(), self._tape.running():
            self._result = function(self._copies)
        self._sizes = [each.shape[1] for each in self._tape.inputs]
        self._together = _PIECE * max(_NUMBERS // (_PIECE * max(sum(self._sizes), 1)), 1)

    def _by_copies(self, work: Callable[..., list[Tensor]], *tables: Tensor) -> list[Tensor]:
        """`work` on the rows of the `tables`, as many at a time as there are copies."""
        found = []
        for rows in zip(*(table.split(_COPIES) for table in tables), strict=True):
            more = (0, 0, 0, _COPIES - len(rows[0]))
            padded = (torch.nn.functional.pad(each.to(self._copies), more) for each in rows)
            found.append([each[: len(rows[0])].float() for each in work(*padded)])
        return [torch.cat(parts) for parts in zip(*found, strict=True)]

    def _transposed(
        self, outputs: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> Callable[..., list[Tensor]]:
        """The JVP of a part of the graph. A VJP is linear in its weights, and this is its VJP."""
        weights = [torch.zeros_like(each, requires_grad=True) for each in outputs]
        with torch.enable_grad():
            pulled = _pulled(outputs, inputs, weights, create_graph=True)
        return lambda *changes: _pulled(pulled, weights, changes)

    def jvp(self, directions: Tensor) -> Tensor:
        """`[k, dim]` → the result's changes `[k, m]`."""
        tape, changes = self._tape, []
        if tape.solution:
            before = self._transposed(tape.inputs, [self._copies])
            for some in directions.split(self._together):
                inputs = (self._by_copies(before, piece) for piece in some.split(_PIECE))
                pieces = [torch.cat([part.T for part in each])[..., None] for each in inputs]
                changes += [each[..., 0].T for each in tape.solution.jvps(pieces)]
        after = self._transposed([self._result], [self._copies, *tape.answers])
        return self._by_copies(after, directions, *[torch.cat(changes)] if changes else [])[0]

    def vjp(self, weights: Tensor) -> Tensor:
        """`[k, m]` → the gradients `[k, dim]` of the result's sums with those weights."""
        tape = self._tape
        gradients, *on_answers = self._by_copies(
            lambda rows: _pulled([self._result], [self._copies, *tape.answers], [rows]), weights
        )
        if tape.solution is None:
            return gradients

        def before(rows: Tensor) -> list[Tensor]:
            return _pulled(tape.inputs, [self._copies], rows.split(self._sizes, 1))

        for first in range(0, len(weights), self._together):
            some = on_answers[0][first : first + self._together].split(_PIECE)
            pieces = tape.solution.vjps([each.T[..., None].contiguous() for each in some])
            for start in range(first, first + len(pieces) * _PIECE, _PIECE):
                on_inputs = pieces.pop(0)[..., 0].T
                gradients[start : start + _PIECE] += self._by_copies(before, on_inputs)[0]
        return gradients
