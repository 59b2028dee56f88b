"""The loop: build a reference, draw from it, and step until the temperature is 1."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.names import is_built_in
from torchsmc.kernels.particles import Particles
from torchsmc.likelihoods import Likelihood, shows_predictions
from torchsmc.linearised.approximate.solves import Solves
from torchsmc.linearised.differences import residuals_of
from torchsmc.linearised.laplace import laplace_map
from torchsmc.linearised.reference import Linearised
from torchsmc.multifidelity import teaching
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.multifidelity.use import SurrogateUse
from torchsmc.priors import Prior
from torchsmc.run import checking, choice
from torchsmc.run import plan as planning
from torchsmc.run.context import RunContext
from torchsmc.run.plan import Phase, Plan, Progress
from torchsmc.run.ranks import OutOfTime, Ranks
from torchsmc.run.records import RunSettings, RunState
from torchsmc.run.saving.journal import Journal
from torchsmc.run.shared import SharedTarget
from torchsmc.smc.conclusion import conclude
from torchsmc.smc.context import Population
from torchsmc.smc.diagnostics import findings
from torchsmc.smc.reference import Reference
from torchsmc.smc.settings import FEWEST_PARTICLES
from torchsmc.smc.start import first_particles
from torchsmc.smc.state import Unsuitable
from torchsmc.smc.step import smc_step
from torchsmc.smc.target import block_rows


class Sampler(RunContext):
    """A run, from any whole state to its end or to its `deadline` on the monotonic clock.

    Attributes:
        population: None until the first particles have been drawn.
        plan: What makes the approximate samples that stand in if the time runs out, if any.
        on_evaluations: Called whenever the exact or the cheap model has answered.
    """

    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood,
        surrogate: Surrogate | None,
        settings: RunSettings,
        ranks: Ranks,
        journal: Journal | None = None,
        deadline: float = math.inf,
    ) -> None:
        rows = settings.batch_size or block_rows(prior.dim, settings.device)
        target = SharedTarget(
            prior,
            likelihood,
            rows,
            self._count_exact,
            ranks=ranks,
            journal=journal,
            allow=self._allow,
        )
        use = SurrogateUse(surrogate, target, settings, self._count_cheap)
        sharded = (
            is_built_in(settings.kernel) and settings.particles >= FEWEST_PARTICLES * ranks.size
        )
        holders, generator = ranks if sharded else Ranks(False), torch.Generator(settings.device)
        super().__init__(settings, target, generator, Reference(target), RunState(), use, holders)
        self.population: Population | None = None
        self.plan: Plan | None = None
        self.on_evaluations: Callable[[], None] = lambda: None
        self.deadline, ranks.state = deadline, lambda: self.state
        self._interruptible = False
        if choice.wants_linearised(settings, target):
            self.state.start = Linearised.name

    def tensors(self) -> dict[str, Tensor]:
        """What a saved run needs beside the state, the particles and the generator."""
        unfinished = self.plan if self.state.log_evidence is None else None
        tensors = self.reference.tensors() | (unfinished.tensors() if unfinished else {})
        teacher = self.surrogate.teaching(self.state)
        return tensors | (teacher.tensors(self.state.log_evidence is not None) if teacher else {})

    def restore(
        self, state: RunState, particles: Particles | None, tensors: dict[str, Tensor]
    ) -> None:
        """Take up a saved state, which has all the particles."""
        self.state = state
        if any(name.startswith(planning.PREFIX) for name in tensors):
            self.plan = self._new_plan()  # It is kept, with or without a time limit.
            self.plan.restore(tensors)
        if "start" in tensors:  # All that is left of an earlier version's map.
            self.settings = replace(self.settings, earlier=tensors.pop("start"))
        if self.surrogate.teacher and any(name.startswith(teaching.PREFIX) for name in tensors):
            self.surrogate.teacher.restore(tensors)
        elif tensors:
            self.reference = choice.restored(self, tensors)
        if particles is not None:
            shards = self.blocks(len(particles))
            self.population = Population(Particles(*map(shards.mine, particles.tensors())), shards)

    def run(self, observer: Callable[[], None]) -> None:
        """Go on from the present state; `observer` is called at each whole state."""
        if self.state.log_evidence is not None or not self._reaches_smc(observer):
            return
        with suppress(OutOfTime):
            while self.state.log_evidence is None:
                tempered = self.state.stages and self.population
                self._interruptible = bool(tempered or (self.plan and self.plan.has_samples))
                if (
                    self._interruptible
                    and math.isfinite(self.deadline)
                    and self.target.seconds_until(self.deadline) < 0
                ):
                    return
                self.advance()
                observer()

    def advance(self) -> None:
        """To the next whole state: make a stage, or draw the particles, or give up a reference."""
        outcome = self._stage(self.population) if self.population else self._start()
        if not isinstance(outcome, Unsuitable):
            self.population = outcome
        elif choice.give_up(self, outcome):
            self.population = None
        if self.population:
            self._announce_the_stages()
        self.state.saves += 1

    def _stage(self, old: Population) -> Population | Unsuitable:
        if isinstance(moved := smc_step(self, old), Unsuitable):
            return moved
        if self.state.temperature < 1:
            return choice.does_not_pay(self, moved.population) or moved.population
        try:
            if not isinstance(ending := conclude(self, moved), Unsuitable):
                final = Population(ending[0].posterior, moved.population.blocks)
                checking.check_the_result(
                    self, self.is_thorough(), bool(self.settings.thorough), final
                )
        except OutOfTime:
            self.state.stages.pop()  # The particles that are kept are those of the stage before.
            raise
        if isinstance(ending, Unsuitable):
            return ending
        (arrival, evidence), (particles, blocks), state = ending, moved.population, self.state
        state.findings += findings.about_arrival(state)
        if why := choice.has_failed(self):
            return why
        self.surrogate.conclude(self.reference, particles, arrival, blocks, state, self.generator)
        state.findings += findings.about_failures(state, self.target.first_failure())
        state.log_evidence, state.log_evidence_error = evidence
        return Population(arrival.posterior, blocks)

    def _reaches_smc(self, observer: Callable[[], None]) -> bool:
        """Make the phases that the plan puts before SMC; return whether it then goes on to that."""
        settings, state = self.settings, self.state
        wanted = math.isfinite(self.deadline) and settings.start != Reference.name
        if self.plan is None and wanted and shows_predictions(self.target.likelihood):
            self.plan = self._new_plan()
        if (plan := self.plan) is None:
            return True
        while (phase := plan.next_phase()) not in (Phase.SMC, None):
            assert phase is not None
            state.announce(*plan.activity(phase))
            plan.advance(phase)
            # Once SMC has begun, a new number would throw its journal away.
            state.saves += self.population is None and self.reference.name == Reference.name
            observer()
        if settings.earlier is None:
            self.settings = replace(settings, earlier=plan.handed_on())
        self.target.cost = plan.solves.cost
        if plan.has_samples:
            self.deadline -= plan.seconds_afterwards(TUNING.few_points)
        return phase is not None

    def _new_plan(self) -> Plan:
        """A plan with its own random numbers, and its own counts of the two models' evaluations."""
        progress = Progress(draws.seed_from(self.generator.clone_state()) % 2**32)

        def count(evaluations: int, failures: int) -> None:
            progress.failures += failures
            self.state.spent_on_rungs += evaluations
            self.on_evaluations()

        exact, learner = self.target.apart(self.target, count), self.surrogate.learner
        # A network that stands alone has nothing to say of the MAP point before it is trained.
        cheap = None if learner and learner.alone else choice.guide(self)
        guide = cheap and self.target.apart(cheap, lambda *_: None)

        def start(generator: torch.Generator) -> Tensor | None:
            if isinstance(self.reference, Linearised):
                point = self.reference.rto.centre
            elif self.settings.earlier is not None:
                point = self.settings.earlier[0].to(generator.device).double()
            elif (
                guide is None
                or isinstance(
                    model := residuals_of(guide, self.settings.dtype, generator), Unsuitable
                )
                or isinstance(found := laplace_map(model, generator), Unsuitable)
            ):
                return None
            else:
                point = found.centre
            return torch.nn.functional.pad(point, (0, exact.prior.dim - len(point)))

        solves = Solves(exact, guide, self.settings.dtype)
        return Plan(solves, progress, start, self.settings, self.deadline)

    def _start(self) -> Population | Unsuitable | None:
        self.surrogate.try_out(self.state, self.generator)
        if self.state.start == Reference.name:
            self.state.announce(
                "drawing from the prior", TUNING.typical_batches * self.settings.particles
            )
        elif not isinstance(self.reference, Linearised):
            self.state.announce(
                "finding the MAP point", TUNING.solves_to_fit * self.settings.particles
            )
        attempt = next(attempt for attempt in choice.ORDER if attempt.applies(self))
        if isinstance(reference := attempt.build(self), Unsuitable):
            return reference
        self.reference, self.state.start = reference, reference.name
        if not attempt.draws:
            return None
        teacher = None if self.state.surrogate_failed else self.surrogate.teacher
        if teacher and reference.name == Reference.name:
            return self._first_taught(teacher)
        population = first_particles(self)
        return choice.does_not_pay(self, population) or population

    def _first_taught(self, teacher: teaching.Teacher) -> Population:
        """The first particles from the prior, whose solutions begin the networks' training."""
        plain, self.reference = self.reference, teacher.solver
        try:
            drawn, blocks = first_particles(self)
        finally:
            self.reference = plain
        return Population(teacher.begin(drawn, blocks, self.generator), blocks)

    def _announce_the_stages(self) -> None:
        """Temperatures rise about geometrically, and the last stage costs as much as three."""
        state, count = self.state, self.settings.particles
        if len(stages := state.stages) < 2:
            each = TUNING.typical_batches
            if isinstance(self.reference, Linearised):
                each = TUNING.max_rounds * self.reference.components.cost
            return state.announce("tempering", each * count)
        recent = stages[-4:]
        growth = math.log(recent[-1].temperature / recent[0].temperature) / (len(recent) - 1)
        cost = max(stage.exact_evaluations for stage in recent)
        return state.announce(
            "tempering", cost * (3 - math.log(state.temperature) / max(growth, 1e-3))
        )

    def _allow(self, seconds: float) -> None:
        """Stop before a block of evaluations that would end too late."""
        late = time.monotonic() + seconds > self.deadline
        if late and self._interruptible and self.target.ranks.alone:
            raise OutOfTime

    def _count_exact(self, evaluations: int, failures: int) -> None:
        self.state.exact_evaluations += evaluations
        self.state.failed_evaluations += failures
        self.on_evaluations()

    def _count_cheap(self, evaluations: int, failures: int) -> None:
        self.state.surrogate_evaluations += evaluations
        self.on_evaluations()
