"""Any observation's values under a posterior, and what they say about a new measurement."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.cost import samples_at_once
from torchsmc._core.tensors import Values
from torchsmc.analysis.intervals import STATISTICS, summarised
from torchsmc.analysis.pacing import NO_DEADLINE, Deadline, SolveClock, chunk_size, spread_out
from torchsmc.problem.base import Problem
from torchsmc.problem.observations import Columns, Observation
from torchsmc.problem.parameters import Parameters
from torchsmc.run.posterior import Posterior

#: So many readings are summarised at a time.
_CHUNK = 250


def spaced(count: int, most: int) -> slice:
    """A slice that takes at most `most` of `count` samples, evenly spaced."""
    return slice(None, None, math.ceil(count / most))


def thinned(problem: Problem, posterior: Posterior, most: int) -> Values:
    """At most `most` evenly spaced samples, in float64 on the CPU, as the model takes them."""
    assert problem.model is not None and isinstance(problem.prior, Parameters)
    rows, named = spaced(len(posterior.coordinates), most), problem.prior.named
    values = {
        n: named[n].restored(part[rows].cpu().double()) for n, part in posterior.samples.items()
    }
    return values | {"u": problem.model.placement.in_cells(values["u"])}


class Solutions:
    """As many of a posterior's samples as the model affords, solved for some `observations`.

    Fewer are solved if the `deadline` comes first.

    Attributes:
        solved, wanted: How many samples were solved, and how many would be without a deadline.
        failed: A mask of the samples that gave no heads, or lacked a reading to predict.
        values: The unknowns' values in the samples that were solved.
        heads: The samples' heads in every cell, if the observations include those.
    """

    def __init__(
        self,
        problem: Problem,
        posterior: Posterior,
        observations: Sequence[Observation],
        deadline: Deadline = NO_DEADLINE,
    ) -> None:
        model, self._data = problem.model, problem.data
        assert model is not None
        values = thinned(problem, posterior, model.affordable(observations))
        self.solved, self.wanted = 0, len(values["u"])
        if deadline.at < math.inf:
            values = {name: part[spread_out(self.wanted)] for name, part in values.items()}
        solve, size = model.solver(observations), chunk_size(problem.prior.dim)
        clock, self._solutions = SolveClock(deadline, samples_at_once(solve)), []
        for first in range(0, self.wanted, size):
            last = min(first + size, self.wanted)
            for rows in clock.pieces(first, last):
                self._solutions.append(solve({name: part[rows] for name, part in values.items()}))
                self.solved = rows.stop
            if self.solved < last:
                break
        self.values = {name: part[: self.solved] for name, part in values.items()}
        self.heads = self.read(model.heads) if model.heads and model.heads in observations else None
        self.failed = torch.zeros(self.solved, dtype=torch.bool)
        if self.heads is not None:
            self.failed |= self.heads.isnan().all(1)

    def read(self, observation: Observation) -> Tensor:
        """The observation's values `[samples, m]`, with NaN for a failed solve or a dry cell."""
        return torch.cat([observation.read(solution) for solution in self._solutions])

    def predict(self, observation: Observation) -> Columns:
        """Each reading's `mean` and `std`, and a new measurement's 90 % interval.

        That measurement has the noise of the data of its kind, if there are any.
        """
        noise = next((t.noise for t in self._data if t.observation.kind == observation.kind), None)
        # Filled in place, for small pieces kept between large steps would pin the freed memory.
        table, first = np.empty((len(STATISTICS), observation.size)), 0
        for piece in observation.pieces(_CHUNK):
            readings = self.read(piece)
            solved = readings.isfinite().any(1)
            self.failed |= ~readings.isfinite().all(1)
            errors = (
                noise.of_new(self.values, piece, readings) if noise else 1e-9 * (1 + readings.abs())
            )
            columns = (
                part[solved].split(_CHUNK, 1) for part in torch.broadcast_tensors(readings, errors)
            )
            for some, its_errors in zip(*columns, strict=True):
                rows = slice(first, first := first + some.shape[1])
                table[:, rows] = summarised(some, its_errors, bool(noise and noise.robust)).numpy()
        return dict(zip(STATISTICS, table, strict=True))


def predict(problem: Problem, posterior: Posterior, observation: Observation) -> Columns:
    """Each reading's posterior `mean` and `std`, and a new measurement's 90 % interval."""
    return Solutions(problem, posterior, [observation]).predict(observation)
