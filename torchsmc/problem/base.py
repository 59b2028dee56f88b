"""A problem: what to sample, and what is needed to report on it and to train for it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.grid import Grid
from torchsmc._core.identity import checksum
from torchsmc._core.tensors import Values
from torchsmc.darcy import Darcy, Flux, Head, Well
from torchsmc.darcy.conditions import complete
from torchsmc.likelihoods import Likelihood
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.priors import Prior
from torchsmc.problem.model import Model
from torchsmc.problem.noise import Data
from torchsmc.problem.observations import Request
from torchsmc.problem.questions import Questions
from torchsmc.problem.scene import Scene

#: The solver's error may move a log-likelihood by about this much.
_LOG_LIKELIHOOD_ERROR = 0.01


def tolerance_for(noise: float, variation: float, count: int) -> float:
    """The solver's tolerance that `count` data with this noise cannot tell from an exact solve."""
    wanted = _LOG_LIKELIHOOD_ERROR * noise / (math.sqrt(count) * max(variation, noise))
    return min(max(wanted, 1e-10), 1e-4)


@dataclass(frozen=True)
class Flow:
    """Darcy flow apart from its grid, and how its heads meet the data.

    Attributes:
        points: Where heads are observed, `[m, 2]`.
        noise: The heads' typical noise.
        likelihood: From a grid, and a map from values on it to the heads at `points`.
        prior_on: The prior on a coarser grid, from the leading coordinates.
        prior_settings: What a surrogate records of the field's prior.
        scales: A factor on each unknown source, from its own unit to the model's.
    """

    grid: Grid
    points: np.ndarray
    noise: float
    tolerance: float
    likelihood: Callable[[Grid, Callable[[Values], Tensor]], Likelihood]
    prior_on: Callable[[Grid], Prior]
    prior_settings: dict[str, Any]
    source: float | str = 1.0
    boundary: Mapping[str, Head | Flux] | None = None
    wells: tuple[Well, ...] = ()
    scales: Mapping[str, float] = field(default_factory=dict)

    def solver(self, grid: Grid) -> Darcy:
        """The solver on `grid`."""
        darcy = Darcy(
            grid, self.source, boundary=self.boundary, wells=self.wells, tolerance=self.tolerance
        )
        for row, name in enumerate(darcy.unknowns, start=1):
            darcy._loads[row] *= self.scales.get(name, 1.0)
        return darcy

    def description(self) -> dict[str, Any]:
        """What a surrogate must have been trained for."""

        def side(condition: Head | Flux) -> dict[str, Any]:
            if isinstance(condition, Flux):
                return {"flux": condition.value}
            return {"head": condition.value} | (
                {"slope": list(condition.slope)} if any(condition.slope) else {}
            )

        return {
            "domain": [list(pair) for pair in self.grid.bounds],
            "source": self.source,
            **{f"{name} boundary": side(c) for name, c in complete(self.boundary).items()},
            "wells": [[well.x, well.y, well.rate] for well in self.wells],
        }


class Geology(Protocol):
    """A problem's facies, with their `names` in order."""

    names: list[str]

    def chances(self, coordinates: Tensor) -> Tensor:
        """The chance of each facies in each cell or at each node, `[batch, facies, ...]`."""


@dataclass(frozen=True)
class Problem:
    """A prior and a likelihood, with what is needed to report on their posterior.

    Attributes:
        prior, likelihood, surrogate: For `sample`. Few problems come with a surrogate.
        notes: What was read, and what was assumed.
        warnings: What may be wrong.
        settings: What defines the problem, for the summary.
        particles: How many it needs by default.
        flow: The problem as Darcy flow on a rectangle, if it is no more than that.
        coarse: Where there is no `flow`, a function from the cells along a side to a surrogate that
            solves the problem on those.
        model, data, request: From a problem file: the aquifer, the tables of measurements in the
            likelihood's order, and what is to be predicted.
        has_sources: Whether sources and the level of T are both given, so that their units matter.
        questions: Any scenarios and forecasts.
        geology: Its facies, if it has any.
        text: The text of its problem file.
        inputs: That file's keys, with a checksum of each file that they name.
    """

    prior: Prior
    likelihood: Likelihood
    scene: Scene
    settings: dict[str, Any]
    flow: Flow | None = None
    particles: int = 1000
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    surrogate: Surrogate | None = None
    coarse: Callable[[int], Surrogate] | None = None
    model: Model | None = None
    data: Sequence[Data] = ()
    request: Request | None = None
    has_sources: bool = False
    questions: Questions | None = None
    text: str = ""
    inputs: dict[str, Any] = field(default_factory=dict)
    geology: Geology | None = None


def data_checksum(*columns: np.ndarray) -> str:
    """Eight digits by which a summary knows its data again."""
    return f"{checksum(*(np.asarray(column, dtype=float) for column in columns)):08x}"


def prior_checksum(prior: Prior, data: Sequence[Data]) -> str:
    """Eight digits that identify the prior and the noise, from their values at one point."""
    values = prior(torch.arange(1, prior.dim + 1, dtype=torch.float64).square().sin()[None])
    parts = [*values.values(), *(table.noise.of_each(values) for table in data)]
    # A few digits of each forgive another machine's rounding.
    sums = [
        float(part.flatten().abs() @ torch.arange(part.numel()).cos().abs().to(part))
        for part in parts
    ]
    return data_checksum(np.array([float(f"{each:.5g}") for each in sums]))
