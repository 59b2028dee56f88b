"""Moving the resampled particles until they have forgotten where the stage began."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.inference.diagnostics import findings
from torchsmc.inference.diagnostics.correlation import Autocorrelation
from torchsmc.inference.diagnostics.families import WATCHED, Families
from torchsmc.inference.kernels import Move
from torchsmc.inference.kernels.base import Pace, SteppedMove
from torchsmc.inference.kernels.delayed_acceptance import FirstStage, excursion
from torchsmc.inference.kernels.metropolis import step
from torchsmc.inference.mixture.reference import CrossFit
from torchsmc.inference.particles import Particles
from torchsmc.inference.references.paths import Goal, Path
from torchsmc.inference.runtime.shards import Piece, Shards
from torchsmc.inference.smc.outliers import move_outliers
from torchsmc.inference.state import State
from torchsmc.inference.surrogates.surrogate import Useless

#: Particles that trail the target carry a share of their lag into the next stage. So much of it,
#: in standard deviations of the log weight, may be carried; but no less than `_STRICTEST` is asked.
_LAG_CARRIED = 0.015
_STRICTEST = 0.25
#: On the prior's path a surrogate is dropped when fewer of its excursions than this pass.
_COLLAPSE = 0.1
#: The most steps in an excursion; and those in one near the posterior, where each is dear.
_LONGEST_EXCURSION, _SHORT_EXCURSION = 50, 12


@dataclass
class Mutation:
    """One stage's moves, made in place, and their running statistics."""

    particles: Particles
    shards: Shards
    move: Move
    temperature: float
    path: Path
    first_stage: FirstStage | None
    state: State
    generator: torch.Generator
    exact: bool
    steps: int = 0
    correlation: float = 1.0
    _accepted: float = 0.0
    _excursions: float = 0.0
    _passed: float = 0.0

    @property
    def acceptance(self) -> float:
        """The mean probability of accepting a proposal."""
        return self._accepted / self.steps if self.steps else math.nan

    @property
    def second_acceptance(self) -> float:
        """The mean probability that the exact likelihood lets an excursion stand."""
        return self._passed / self._excursions if self._excursions else math.nan

    def run(self, steps: int | None, families: Families) -> None:
        """Make `steps` proposals for each particle, or with None as many as it takes."""
        autocorrelation = Autocorrelation(self.particles, self.shards, self.move)
        adaptive = steps is None and self.exact
        goal = self.path.at_the_end if self.temperature == 1 else self.path.on_the_way
        if adaptive and goal.inflation:
            self._until_diverse(goal, autocorrelation, families)
        elif adaptive:
            self._until_decorrelated(goal, autocorrelation)
        else:
            self._exactly(steps or 1)
            self.correlation = autocorrelation.correlation()
        self.move.finish(self.acceptance)
        if adaptive and goal.correlation and self.move.fit is not None:
            self._move_outliers(self.move.fit)

    def _move_outliers(self, fit: CrossFit) -> None:
        outliers = move_outliers(
            self.particles, self.shards, fit, self.temperature, self.path.target, self.generator
        )
        if outliers.moved:
            self.move.pace = Pace()
        if self.temperature == 1:
            self.state.warnings += findings.about_outliers(outliers.far)

    def _exactly(self, steps: int) -> None:
        # A refused excursion wastes all its steps, so the last stage makes several short ones.
        longest = math.ceil(steps / 5) if self.temperature == 1 else steps
        left = steps
        while left:
            left -= self._sweep(min(left, longest, _LONGEST_EXCURSION))

    def _until_diverse(
        self, goal: Goal, autocorrelation: Autocorrelation, families: Families
    ) -> None:
        """Particles that were drawn near the target need only part from their copies."""
        for sweeps in range(goal.effort):
            if goal.met(families, self.path.leading(self.particles, WATCHED), sweeps):
                break
            if sweeps:
                self.path.check_cost(self.state)
            self._sweep(min(math.ceil(self.move.relaxation), _SHORT_EXCURSION))
        self.correlation = autocorrelation.correlation()

    def _until_decorrelated(self, goal: Goal, autocorrelation: Autocorrelation) -> None:
        last, allowed, effort = self.temperature == 1, goal.correlation, goal.effort
        before = self.state.exact_evaluations
        for _ in range(effort):
            self._sweep(min(math.ceil(self.move.relaxation), _LONGEST_EXCURSION))
            self.correlation = autocorrelation.correlation()
            cost = (self.state.exact_evaluations - before) / self.shards.count
            needed = min(allowed, max(_STRICTEST, _LAG_CARRIED / max(autocorrelation.lag(), 1e-9)))
            decorrelated = self.correlation <= needed + goal.slack(cost)
            done = (
                decorrelated
                and self.move.may_end
                and not (last and autocorrelation.restart_if_drifted())
            )
            if done or cost >= effort:
                return

    def _sweep(self, length: int) -> int:
        """Give every particle a step, or an excursion of `length`; return the steps that count."""
        move, length = self.move, 1 if self.first_stage is None else length

        def work(piece: Piece) -> Tensor:
            own = (self.particles[piece.rows], piece.first, move)
            shared = (self.temperature, piece.generator)
            if self.first_stage is None:
                accepted = step(*own, self.path.evaluate, *shared, self.exact)[2].sum()
                sums = torch.nn.functional.pad(accepted[None], (0, 2))
            else:
                sums = excursion(*own, length, self.first_stage, self.path.evaluate, *shared)
            return torch.cat([sums, *move.report()])

        total = self.shards.total(self.shards.each(work, self.generator))
        accepted, excursions, passed = total[:3].tolist()
        move.hear(total[3:])
        move.adapt()
        if isinstance(move, SteppedMove):
            move.retreat(accepted / self.shards.count)
        self.steps += length
        self._accepted += length * accepted / self.shards.count
        self._excursions += excursions
        self._passed += passed
        if (
            self.state.start == Path.name
            and self._excursions >= 20
            and self.second_acceptance < _COLLAPSE
        ):
            raise Useless(
                f"at temperature {self.temperature:.3g} the second-stage acceptance fell to "
                f"{self.second_acceptance:.1%}"
            )
        return length
