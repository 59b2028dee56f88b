"""What a run does next: the MAP point, Laplace, RML or SMC, by what the model is measured to cost.

A run without a time limit goes straight to SMC. With one, it first makes approximate samples, which
stand in if the time runs out. They have random numbers and counts of their own, so the exact
samples are those of a run without a limit, unless the MAP point was dear and is handed on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.jacobian import Solution
from torchsmc._core.tensors import CPU
from torchsmc._core.tuning import TUNING
from torchsmc.linearised.approximate import descent as descending
from torchsmc.linearised.approximate.descent import MapSearch
from torchsmc.linearised.approximate.ensemble import Ensemble, Members
from torchsmc.linearised.approximate.samples import ApproximateSamples, samples_of
from torchsmc.linearised.approximate.solves import Solves
from torchsmc.linearised.records import SearchSettings
from torchsmc.linearised.reference import expected_evaluations
from torchsmc.smc.state import Unsuitable

#: The names of the plan's tensors in a saved run begin with this.
PREFIX = "plan."
_OF_THE_SOLVES = ("takes_columns", "columns")


class Phase(Enum):
    """The phases in their order, each with its words for the progress display."""

    MAP = "finding the MAP point"
    LAPLACE = "drawing from the Laplace approximation"
    RML = "fitting the samples"
    SMC = "starting"


@dataclass
class Progress:
    """The plan's own numbers, which are saved with it.

    Attributes:
        seed, steps: Each step's random numbers come from the sum of these.
        failures: How many evaluations failed in the phases before SMC.
        dear_map: Whether the MAP point took so much of the time that SMC should begin from it.
    """

    seed: int = 0
    steps: int = 0
    failures: int = 0
    dear_map: bool = False


class Plan:
    """Chooses a run's next phase, and makes those before SMC, in steps of which each can be saved.

    Attributes:
        progress: What the `solves` must count their failures in.
        start: Given a generator, it says where the descent begins; None for the prior's mean.
    """

    def __init__(
        self,
        solves: Solves,
        progress: Progress,
        start: Callable[[torch.Generator], Tensor | None],
        settings: SearchSettings,
        deadline: float,
    ) -> None:
        self.solves, self.progress, self.start = solves, progress, start
        self.settings, self.deadline = settings, deadline
        self._descent: MapSearch | None = None
        self._ensemble: Ensemble | None = None
        self._solution: Solution | None = None
        self._time, self._first_step = max(self._left(), 0.0), progress.steps
        self._given_up = self._old_jacobian_serves = False
        self._step_seconds = 0.0

    def next_phase(self) -> Phase | None:
        """The phase of the next step; None if the time allows no further one."""
        if self._given_up or math.isinf(self.deadline):
            return Phase.SMC
        if self._ensemble is None:
            return Phase.MAP if self._descends() else Phase.LAPLACE
        ensemble, more, batch = self._ensemble, self._more(), self._batch()
        count, unsettled, spent = len(ensemble), len(ensemble.unsettled()), ensemble.solves_made
        if self._exact_is_safe() and count >= min(TUNING.few_points, self.settings.particles):
            more = 0  # These few are only in reserve.
        if count < TUNING.trial_draws:
            # More samples matter more than a close fit, and the first correction gains the most.
            needed: float = max(2 * (count + more) - spent, more)
        else:
            # The samples so far come first, and show how many solves each new one will take.
            needed = (
                math.ceil((more + unsettled) * spent / count) if unsettled < batch else math.inf
            )
        if more and needed <= self._solves_left(count + more):
            return Phase.LAPLACE
        if unsettled and self._solves_left(count) >= min(
            batch, max(unsettled, self.solves.cost.lanes)
        ):
            return Phase.RML
        return Phase.SMC if self.exact_is_worth_beginning() else None

    def advance(self, phase: Phase) -> None:
        """Make one step of a `phase` before SMC: a Jacobian, or some batches of solves."""
        progress, device = self.progress, self.settings.device
        generator = draws.seeded(torch.Generator(device), progress.seed + progress.steps)
        if phase == Phase.MAP:
            self._given_up = isinstance(self._descend(generator), Unsuitable)
            progress.dear_map |= self._left() < (1 - TUNING.overhead_share) * self._time
        else:
            assert self._descent is not None
            ensemble = self._ensemble or Ensemble(self.solves, self._descent, None)
            if phase == Phase.LAPLACE:
                ensemble.add(self._more(), generator)
            else:
                ensemble.improve(ensemble.unsettled()[: self._batch()])
            self._given_up = len(ensemble.solved) < 2
            self._ensemble, self._solution = ensemble, None
        if self._given_up:
            self._descent = self._ensemble = None
        progress.steps += 1

    def activity(self, phase: Phase) -> tuple[str, float]:
        """What to show of a `phase`, and for about how many more evaluations there is time."""
        left = self._solves_left(0) if self.solves.cost.sample else 0
        if self._ensemble is None:
            return phase.value, left
        misfit = float(self._ensemble.misfits()[0].median())
        return f"fitting {len(self._ensemble):,} samples, whose median χ² is {misfit:,.0f}", left

    @property
    def has_samples(self) -> bool:
        """Whether there are approximate samples to fall back on."""
        return self._ensemble is not None

    def samples(self) -> ApproximateSamples | None:
        """The approximate samples, if there are any."""
        return None if self._ensemble is None else samples_of(self._ensemble)

    def handed_on(self) -> Tensor | None:
        """The MAP point `[1, dim]`, if it was so dear that SMC's start should not search anew."""
        return self._descent.point[None] if self._descent and self.progress.dear_map else None

    def seconds_afterwards(self, samples: int) -> float:
        """What the caller needs of the time, for a result with so many `samples`, on one worker."""
        each, fixed = self.settings.solves_afterwards
        return self.solves.cost.seconds((each * samples + fixed) * self.solves.target.workers)

    def exact_is_worth_beginning(self) -> bool:
        """Whether there is time for the cheapest exact run, or the call has nothing else to do."""
        idle = self.progress.steps == self._first_step and self._left() > self.solves.cost.call
        return idle or self._solves_left(self.settings.particles) >= self._exact_evaluations(False)

    def _exact_is_safe(self) -> bool:
        """Whether even a curved model's exact samples should take at most half of the time left."""
        return self._solves_left(self.settings.particles) >= 2 * self._exact_evaluations(True)

    def _exact_evaluations(self, curved: bool) -> float:
        assert self._ensemble is not None
        rank = int((self._ensemble.linear.curvatures > TUNING.informed**2).sum())
        return sum(expected_evaluations(rank, curved, self.settings))

    def _left(self) -> float:
        return self.solves.target.seconds_until(self.deadline)

    def _solves_left(self, samples: int) -> int:
        """The solves that there is time for, beside those of a result with so many `samples`."""
        return self.solves.cost.samples_within(self._left() - self.seconds_afterwards(samples))

    def _batch(self) -> int:
        """How many samples to solve at once: whole lanes, and a small share of the time."""
        cost, target = self.solves.cost, self.solves.target
        affordable = cost.samples_within(self._time / TUNING.max_iterations)
        size = min(affordable, target.rows * target.workers, len(self._ensemble or ()))
        return cost.lanes * max(size // cost.lanes, math.ceil(TUNING.check_points / cost.lanes))

    def _more(self) -> int:
        """How many samples the next draw would add."""
        return min(self._batch(), self.settings.particles - len(self._ensemble or ()))

    def _descent_seconds(self) -> float:
        """What is left of the descent's time.

        It has a share of the whole. Samples around a point that is still far from the maximum are
        worthless, so until it is near, it may take all but the time for a few samples.
        """
        for_samples = (1 - TUNING.descent_share) * self._time
        if self._descent and self._descent.gain > len(self._descent.predictions):
            least = self.solves.cost.seconds(TUNING.few_points)
            for_samples = min(for_samples, least + self.seconds_afterwards(TUNING.few_points))
        return self._left() - for_samples

    def _jacobian_seconds(self) -> float:
        """How long the next Jacobian should take, if it is as large as the last."""
        return self.solves.jacobian_seconds(self.solves.columns)

    def _descends(self) -> bool:
        """Whether the search for the MAP point goes on."""
        descent = self._descent
        if descent is None or not len(descent.basis) or descent.gain.isinf():
            return True
        if descent.current:
            return (
                float(descent.gain) >= descent.least_gain
                and self._descent_seconds() > self._step_seconds
            )
        # The samples are fitted with the last Jacobian, so it may also take some of their time.
        spare = max(self._descent_seconds(), TUNING.descent_share * self._left())
        return self._old_jacobian_serves or spare > self._jacobian_seconds()

    def _descend(self, generator: torch.Generator) -> Unsuitable | None:
        """Begin the descent, or take its Jacobian, or make its step."""
        descent, solves, began = self._descent, self.solves, self.solves.now()
        if descent is None:
            found = descending.begun(solves, self.start(generator), generator)
            if isinstance(found, Unsuitable):
                return found
            self._descent, self._solution = found
        elif descent.current or self._old_jacobian_serves:
            affordable = solves.cost.samples_within(self._time / TUNING.trial_draws)
            lengths = max(
                min(affordable, TUNING.step_lengths), TUNING.max_rounds, solves.cost.lanes
            )
            gain, solution = descending.step(descent, solves, min(lengths, 2 * TUNING.step_lengths))
            self._solution = solution if gain else self._solution
            self._step_seconds = solves.now() - began
            pays = gain > max(descent.least_gain, TUNING.negligible_loss * float(descent.gain))
            self._old_jacobian_serves = pays and self._is_short_of_jacobians()
        else:
            if self._solution is None and solves.takes_columns:
                self._solution = descending.solved_at(solves, descent.point)[1]
            return descending.linearise(descent, solves, self._solution, self._columns(), generator)
        return None

    def _is_short_of_jacobians(self) -> bool:
        """Whether steps are much cheaper than Jacobians, of which the time allows only a few."""
        seconds, left = self._jacobian_seconds(), self._descent_seconds()
        return 2 * self._step_seconds < min(seconds, left) and left < TUNING.check_points * seconds

    def _columns(self) -> int:
        """The most columns that a Jacobian may take, so that there is time for a few of them."""
        each = self.solves.jacobian_seconds(1)
        seconds = min(self._time / TUNING.max_rounds, self._left()) / 2
        affordable = seconds / each if each else math.inf
        return int(min(max(affordable, 2 * TUNING.check_points), TUNING.max_coordinates))

    def tensors(self) -> dict[str, Tensor]:
        """All that a saved run needs in order to go on with the phases before SMC."""
        if self._descent is None:
            return {}
        numbers = (
            vars(self.progress)
            | vars(self.solves.cost)
            | {name: getattr(self.solves, name) for name in _OF_THE_SOLVES}
        )
        found = vars(self._descent) | {
            name: torch.tensor(value, dtype=torch.float64, device=CPU)
            for name, value in numbers.items()
        }
        if self._ensemble and self._ensemble.members:
            found |= vars(self._ensemble.members)
        return {PREFIX + name: tensor for name, tensor in found.items()}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take up the plan in a saved run's `tensors`, and remove it from them."""
        names = [name for name in tensors if name.startswith(PREFIX)]
        saved: dict[str, Any] = {name.removeprefix(PREFIX): tensors.pop(name) for name in names}
        for record in (self.progress, self.solves.cost, self.solves):
            for name in (vars(record).keys() & saved.keys()) - {"lanes"}:
                setattr(record, name, type(getattr(record, name))(saved[name]))
        self._first_step = self.progress.steps
        self._descent = MapSearch(**{each.name: saved[each.name] for each in fields(MapSearch)})
        if "seeds" in saved:
            members = Members(**{each.name: saved[each.name] for each in fields(Members)})
            self._ensemble = Ensemble(self.solves, self._descent, members)
