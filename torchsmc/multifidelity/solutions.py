"""Exact solves that also show the whole solution from which the model read its predictions."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsmc._core.grid import PointValues
from torchsmc._core.tensors import as_floats
from torchsmc.kernels.particles import Particles
from torchsmc.multifidelity.learner import Learner
from torchsmc.smc.reference import Reference
from torchsmc.smc.target import Target

#: A wrapper that passes a model's predictions on may round them by this share.
_ROUNDING = 1e-5


class _Reading(NamedTuple):
    """One call of a `reader`, which took the `values` `[n, m]` from the `solutions`."""

    reader: PointValues
    solutions: Tensor
    values: Tensor


@contextmanager
def _readings() -> Iterator[list[_Reading]]:
    """Collect what any `PointValues` on a plane reads in this thread, even within a function."""
    found, thread = list[_Reading](), threading.get_ident()

    def note(module: Any, inputs: tuple[Any, ...], values: Any) -> None:
        planar = isinstance(module, PointValues) and module.grid.ndim == 2
        if planar and inputs and threading.get_ident() == thread:
            solutions = as_floats(inputs[0]).reshape(-1, *module.grid.shape)
            found.append(_Reading(module, solutions, values.reshape(len(solutions), -1)))

    with nn.modules.module.register_module_forward_hook(note):
        yield found


class WithSolutions(Reference):
    """The prior as a reference, whose particles note the model's whole solution.

    A note is the data's places as fractions of the sides, and then the solution on the network's
    nodes. It is NaN unless the predictions are just what a `PointValues` has read. As a part of the
    model's answer, it is shared among the ranks and kept in the journal.
    """

    def __init__(self, target: Target, learner: Learner) -> None:
        super().__init__(target)
        self.learner, self.data = learner, len(learner.likelihood.data)

    @property
    def width(self) -> int:
        """How many numbers a note has."""
        return 2 * self.data + self.learner.solution_nodes**2

    def evaluate(self, coordinates: Tensor) -> Particles:
        """The particles at `coordinates` `[n, dim]`, each with its note."""
        answers = self.target.blockwise(coordinates, self._answers, 1)
        density, predictions, notes = answers.split([1, self.data, self.width], 1)
        density = density[:, 0].nan_to_num(-math.inf, math.inf, -math.inf)
        return Particles(coordinates, density, predictions.to(coordinates.dtype), notes)

    def parts(self, notes: Tensor) -> tuple[Tensor, Tensor]:
        """The data's places `[m, 2]`, and the solutions `[n, nodes, nodes]`, in some `notes`."""
        places, solutions = notes.tensor_split([2 * self.data], 1)
        side = self.learner.solution_nodes
        return places.nanmedian(0).values.view(-1, 2), solutions.unflatten(1, (side, side))

    def _answers(self, block: Tensor) -> Tensor:
        with _readings() as readings:
            answers = self.target._values(block)
        notes = answers.new_full((len(block), self.width), math.nan)
        own = [each for each in readings if each.reader is readings[-1].reader]
        values = torch.cat([each.values for each in own]).to(answers) if own else answers[:0]
        if values.shape == (len(block), self.data):
            reader = own[0].reader
            low, high = answers.new_tensor(reader.grid.bounds).T
            places = ((reader.points.to(answers) - low) / (high - low)).flatten()
            solutions = torch.cat([self.learner.resampled(each.solutions) for each in own])
            whole = torch.cat([places.expand(len(block), -1), solutions.flatten(1).to(answers)], 1)
            same = partial(torch.isclose, rtol=_ROUNDING, atol=0)
            notes = whole.where(same(values, answers[:, 1:]).all(1, keepdim=True), notes)
        return torch.cat([answers, notes], 1)
