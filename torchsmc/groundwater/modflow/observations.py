"""What is read from a run of the model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow.twin.readout import Readout, Times
from torchsmc.problem.observations import Observation

#: What a cell reads that has fallen dry. A failed solve reads NaN.
DRY = -np.inf


class ModflowSolution(NamedTuple):
    """Some samples' `values`, and the `answers` to each observation's readout."""

    values: Values
    answers: dict[Observation, Tensor]


def _as_they_are(answers: Tensor, values: Values) -> Tensor:
    """The answers unchanged, but with NaN for a dry cell."""
    return answers.masked_fill(answers == DRY, torch.nan)


class RunObservation(Observation):
    """Heads in cells, or flows through packages, which a run gives for their `readout`.

    Args:
        combined: The function from the readout's answers and the parameters' values to the
            readings. By default the readings are the answers, with NaN for a dry cell.

    Attributes:
        asked: The part of the readout that the table itself states.
        by_program: Whether only MODFLOW itself can give the readings.
        gauged: For flows and the lines of OBS files, whether each reading is a gauge's.
    """

    gauged: np.ndarray
    by_program = False

    def __init__(
        self,
        kind: str,
        names: Sequence[str],
        points: np.ndarray,
        unit: str,
        times: np.ndarray | Times,
        readout: Readout,
        combined: Callable[[Tensor, Values], Tensor] = _as_they_are,
        **columns: np.ndarray,
    ) -> None:
        when = Times.at(times)
        if when.lengths.any():
            columns["mean_since"] = np.where(when.lengths > 0, when.begins, np.nan)
        super().__init__(kind, names, points, unit, when.ends, **columns)
        self.readout, self.asked, self.combined = readout, readout, combined

    def read(self, solution: ModflowSolution) -> Tensor:
        """The readings `[batch, m]` of this observation in a `solution`."""
        return self.combined(solution.answers[self], solution.values)


class ObservationSolver(nn.Module):
    """The parameters' values → a solution for some observations, from one run of each sample.

    Args:
        run: From a readout to a forward model that gives its answers, and then those of any
            observation that has no readout.
        cells: The number of the model's active cells.
    """

    def __init__(
        self, run: Callable[[Readout], nn.Module], observations: Sequence[Observation], cells: int
    ) -> None:
        super().__init__()
        self.parts: tuple[Any, ...] = tuple(p for each in observations for p in each.parts())
        self.readout = Readout.joined([each.readout for each in self.parts], cells)
        self.run = run(self.readout._replace(dry=DRY))

    def forward(self, values: Values) -> ModflowSolution:
        """Run each sample of `values` once, and split its answers among the observations."""
        parts = sorted(self.parts, key=lambda each: not len(each.readout.places))
        sizes = [len(each.readout.places) or each.size for each in parts]
        return ModflowSolution(
            values, dict(zip(parts, self.run(values).split(sizes, 1), strict=True))
        )
