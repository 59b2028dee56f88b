"""What a model was built to answer: scenarios, forecasts, and what to measure next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.problem.model import Model
from torchsmc.problem.observations import Observation

#: A travel time has this many readings before those of its capture zone: the least and the greatest
#: value that it may have, and the number of particles with each of the `FATES`.
TRAVEL_READINGS = 8
#: What may become of a particle. Only one that is `moving` or `stranded` leaves a time in doubt.
FATES = ("arrived", "elsewhere", "passed", "moving", "stranded", "unreleased")


@dataclass(frozen=True, eq=False)
class Scenario:
    """A `model` on the problem's grid, which takes the same parameters.

    The model as it is has no `name`.

    Attributes:
        times: The middles of its periods on the problem's own clock, if they are other periods.
        redrawn: The factors that do not carry over to it, and are drawn anew from their priors.
        baseline: What its changes and its drawdown are measured from.
        limit: The drawdown whose probability is mapped.
    """

    name: str
    model: Model
    times: np.ndarray | None = None
    baseline: "Scenario | None" = None
    limit: float | None = None
    redrawn: tuple[str, ...] = ()

    @property
    def has_drawdown(self) -> bool:
        """Whether the scenario's drawdown from its baseline is mapped.

        If it has other periods than the model that is its baseline, that needs a `limit`.
        """
        return bool(self.baseline and (self.limit or self.times is None or self.baseline.name))


class Quantity(NamedTuple):
    """The readings of an `observation`, and what a forecast needs to know of them.

    Attributes:
        text: What it is, in words.
        kind: Its kind of quantity, as `Units` names it; or empty.
        weights: Each reading's weight in the mean over time.
        samples: How many to solve it for, if MODFLOW itself must.
        zone: Whether it is a travel time. Its `TRAVEL_READINGS` are then followed by one for each
            cell: 1 if that is in the capture zone, ½ if it may be, and else 0.
        floor: A reading at or below this says only that the value is no higher: the place is dry.
        is_of_wells: Whether it is what some wells deliver.
    """

    observation: Observation
    text: str
    kind: str
    weights: np.ndarray = np.ones(1)
    samples: int | None = None
    zone: bool = False
    floor: float = -np.inf
    is_of_wells: bool = False

    @property
    def width(self) -> int:
        """How many of the observation's readings are kept for each sample."""
        return TRAVEL_READINGS if self.zone else len(self.weights)

    def ends(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest value that the `readings` allow, each `[batch, times]`."""
        if self.zone:
            return readings[:, :1], readings[:, 1:2]
        dry, highest = readings <= self.floor, self.floor if self.floor > -np.inf else torch.inf
        return readings.masked_fill(dry, -torch.inf), readings.masked_fill(dry, highest)

    def taken(self, readings: Tensor, take: str | None) -> Tensor:
        """The least, greatest or weighted mean of the `readings` `[batch, m]`: `[batch]`."""
        if take in ("min", "max"):
            return readings.amin(1) if take == "min" else readings.amax(1)
        return readings @ readings.new_tensor(self.weights / self.weights.sum())


class Forecast(NamedTuple):
    """A `quantity` in a `scenario`; for a change, less the one `before`, in its baseline."""

    name: str
    scenario: Scenario
    quantity: Quantity
    before: Quantity | None
    take: str | None
    threshold: float | None
    unit: str

    @property
    def has_series(self) -> bool:
        """Whether it is taken from several times, which for a change are its baseline's too."""
        weights = self.quantity.weights
        return len(weights) > 1 and (
            not self.before or np.array_equal(weights, self.before.weights)
        )

    @property
    def text(self) -> str:
        """A description of the forecast, for the report."""
        quantity, scenario = self.quantity.text, self.scenario
        taken = {"min": "lowest ", "max": "highest ", "mean": "mean "}.get(self.take or "", "")
        if self.before and scenario.baseline:
            before = scenario.baseline.name or "the model as it is"
            return (
                f"The {taken}change of the {quantity}: the scenario {scenario.name} less {before}"
            )
        return f"The {taken}{quantity}" + f", in the scenario {scenario.name}" * bool(scenario.name)


class Questions(NamedTuple):
    """All that a problem asks. The first of the `scenarios` is the model as it is.

    `candidates` are heads that could be measured, with a `noise` unless it is that of the data.
    """

    scenarios: Sequence[Scenario]
    forecasts: Sequence[Forecast]
    candidates: Observation | None = None
    noise: float | None = None
