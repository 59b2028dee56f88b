"""The loop."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.errors import InputError, SamplingError
from torchsmc.inference.diagnostics import findings
from torchsmc.inference.diagnostics.families import WATCHED, Families
from torchsmc.inference.kernels.base import Move, Pace, Stage
from torchsmc.inference.kernels.names import is_built_in, is_exact, name_of
from torchsmc.inference.mixture.reference import CrossFit
from torchsmc.inference.mixture.weighted import effective_size
from torchsmc.inference.particles import Particles, tempered
from torchsmc.inference.references.guards import Unfit
from torchsmc.inference.references.linearised import LinearisedPath
from torchsmc.inference.references.paths import Path
from torchsmc.inference.runtime.journal import Journal
from torchsmc.inference.runtime.ranks import Ranks
from torchsmc.inference.runtime.shards import Shards, view
from torchsmc.inference.runtime.target import Target, block_rows
from torchsmc.inference.settings import Settings
from torchsmc.inference.smc import choice, evidence
from torchsmc.inference.smc.mutation import Mutation
from torchsmc.inference.smc.start import first_particles
from torchsmc.inference.smc.tempering import next_temperature, reweight
from torchsmc.inference.state import StageRecord, State
from torchsmc.inference.surrogates.surrogate import Corrected, Surrogate, Useless
from torchsmc.inference.surrogates.use import SurrogateUse
from torchsmc.likelihoods import Likelihood
from torchsmc.priors import Prior

MAX_STAGES = 1000
#: Every rank must get some of the fewest particles that are ever drawn at once.
_FEWEST_EACH = 4


class Sampler:
    """Tempers along a path. Its state is `path`, `particles`, `state` and `generator`.

    Attributes:
        particles: This rank's, as `shards` says. A user's kernel may look at all of them, so then
            every rank holds them all, and only the evaluations are shared out.
        on_evaluations: Called whenever the exact or the cheap model has answered.
    """

    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood,
        surrogate: Surrogate | None,
        settings: Settings,
        ranks: Ranks,
        journal: Journal | None = None,
    ) -> None:
        self.settings = settings
        self.particles: Particles | None = None
        self.state = State()
        self.generator = torch.Generator(settings.device)
        self.on_evaluations: Callable[[], None] = lambda: None
        rows = settings.batch_size or block_rows(prior.dim, settings.device)
        self.target = Target(prior, likelihood, rows, ranks, self._count_exact, journal)
        self.path, ranks.state = Path(self.target), lambda: self.state
        sharded = is_built_in(settings.kernel) and settings.particles >= _FEWEST_EACH * ranks.size
        self._holders = ranks if sharded else Ranks(False)
        self.shards = self._shared_out(settings.particles)
        self.surrogate = SurrogateUse(surrogate, self.target, settings, self._count_cheap)
        if choice.wants_linearised(settings, self.target):
            self.state.start = LinearisedPath.name

    def _shared_out(self, count: int) -> Shards:
        return Shards.of(self._holders, count, self.path.block)

    def _reference_choice(self) -> choice.ReferenceChoice:
        cheap, learner = self.surrogate.model(self.state), self.surrogate.learner
        return choice.ReferenceChoice(
            self.settings, self.target, cheap, learner, self.state, self.generator
        )

    def restore(self, state: State, particles: Particles | None, path: dict[str, Tensor]) -> None:
        """Take up a saved state, which has all the particles."""
        self.state = state
        if path:
            self.path = self._reference_choice().restored(path)
        if particles is not None:
            self.shards = self._shared_out(len(particles))
            self.particles = Particles(*map(self.shards.mine, particles.tensors()))

    def run(self, observer: Callable[[], None]) -> None:
        """Go on from the present state to the end; `observer` is called at each whole state."""
        while self.particles is None or self.state.log_evidence is None:
            try:
                if self.particles is None:
                    self.particles, self.shards = self._start()
                else:
                    self.particles, self.shards = self._stage(self.particles)
            except Unfit as reason:
                self._start_again(Path.name)
                self.state.unfit = str(reason)
                if self.settings.start == LinearisedPath.name:
                    self.state.warnings += findings.about_the_start(str(reason))
            except Useless as reason:
                self._drop_the_surrogate(str(reason))
            self.state.saves += 1
            observer()

    def _start(self) -> tuple[Particles, Shards]:
        state, settings, generator = self.state, self.settings, self.generator
        self.surrogate.try_out(state, generator)
        if state.start == LinearisedPath.name:
            self.path = self._reference_choice().path() or self.path
            state.start = self.path.name
        return first_particles(self.path, self._holders, settings, state, generator)

    def _start_again(self, start: str) -> None:
        self.particles, self.path, self.state = None, Path(self.target), self.state.afresh()
        self.state.start = start

    def _drop_the_surrogate(self, reason: str) -> None:
        """Go on as a run without it would have; on the prior's path, from the last whole stage."""
        if self.state.unfit is None and choice.wants_linearised(self.settings, self.target):
            self._start_again(LinearisedPath.name)
        self.state.surrogate_failed, self.state.gradient_from = True, None
        self.state.warnings += findings.about_the_surrogate(reason)

    def _stage(self, particles: Particles) -> tuple[Particles, Shards]:
        """Temper, reweight, resample, mutate."""
        state, generator, kernel = self.state, self.generator, self.settings.kernel
        before, previous = state.exact_evaluations, state.temperature
        if len(state.stages) >= MAX_STAGES:
            raise SamplingError(
                f"The temperature is only {previous:.3g} after {MAX_STAGES} stages, short of 1. "
                "Check the noise level's units, and that the likelihood is bounded and "
                "deterministic. Under an approximate kernel the particles may have collapsed."
            )
        pace, count = self.path.pace or Pace(*state.pace), self.settings.particles
        log_weights, share = self.shards.rows(particles.log_likelihood), count / self.shards.count
        thinning_weights = self.shards.rows(self.path.thinning_weights(particles)) * (
            not state.stages
        )
        temperature = next_temperature(
            log_weights + thinning_weights,
            previous,
            pace._replace(ess_fraction=share * pace.ess_fraction),
        )
        weights, log_increment = reweight(log_weights, temperature - previous, thinning_weights)
        first_stage, move = None, Move()
        if moves := not self._needs_no_move(particles, weights, temperature):
            first_stage = self.surrogate.first_stage(
                self.path, particles, self.shards, weights, state, generator
            )
            move = self._calibrated(particles, log_weights, weights, temperature, first_stage)
        ancestors, shards = draws.systematic(weights, count, generator), self._shared_out(count)
        particles = self.shards.resampled(particles, ancestors, shards)
        families = Families(ancestors, state.inflation, shards)
        mutation = Mutation(
            particles,
            shards,
            move,
            temperature,
            self.path,
            first_stage,
            state,
            generator,
            is_exact(kernel),
        )
        if moves:
            mutation.run(self.settings.steps, families)

        state.pace = move.pace
        state.stages.append(
            StageRecord(
                temperature=temperature,
                ess=share * float(effective_size(weights)),
                log_increment=log_increment,
                acceptance=mutation.acceptance,
                second_acceptance=mutation.second_acceptance,
                steps=mutation.steps,
                correlation=mutation.correlation,
                components=move.fit.components if move.fit else 0,
                exact_evaluations=state.exact_evaluations - before,
                move=move.name or name_of(kernel),
            )
        )
        if temperature == 1:
            return self._conclude(particles, families, move.fit), shards
        state.inflation = families.inflation(self.path.leading(particles, WATCHED)).tolist()
        return particles, shards

    def _needs_no_move(self, particles: Particles, weights: Tensor, temperature: float) -> bool:
        settings = self.settings
        direct = temperature == 1 and not self.state.stages
        adaptive = settings.steps is None and is_exact(settings.kernel)
        return (
            direct
            and adaptive
            and self.path.suffices(particles, self.shards, weights, settings.particles)
        )

    def _calibrated(
        self,
        particles: Particles,
        log_weights: Tensor,
        weights: Tensor,
        temperature: float,
        first_stage: object,
    ) -> Move:
        state, kernel = self.state, self.settings.kernel
        if (
            state.gradient_from is None
            and state.start == Path.name
            and getattr(kernel, "wants_gradient", False)
        ):
            best = self.shards.rows(particles.coordinates, log_weights.topk(2).indices)
            state.gradient_from = self.surrogate.gradient_source(best, state)

        def gradient(coordinates: Tensor) -> Tensor:
            model = (
                first_stage
                if isinstance(first_stage, Corrected)
                else self.surrogate.gradient_model(state)
            )
            return tempered(model.gradient(coordinates), temperature)

        stage = Stage(
            view(self.shards, particles.coordinates),
            weights,
            temperature,
            state.tuning,
            gradient if state.gradient_from else None,
            state.learnt,
            self.settings.particles,
        )
        move = kernel.calibrate(stage, self.generator)
        if not isinstance(move, Move):
            raise InputError(f"A kernel's calibrate must return a kernels.Move, not {move!r}.")
        return move

    def _conclude(
        self, particles: Particles, families: Families, fit: CrossFit | None
    ) -> Particles:
        """Leave the path, settle the evidence, and raise what warnings there are."""
        state, settings, shards = self.state, self.settings, families.shards
        arrival = self.path.arrive(particles, families, state, self.generator)
        if arrival.steps:
            last = state.stages[-1]
            moves = f"{last.move}, then constrained HMC"
            state.stages[-1] = replace(last, move=moves, steps=last.steps + arrival.steps)
        state.inflation = families.inflation(arrival.posterior.coordinates).tolist()
        best = evidence.from_stages(state, shards.count)
        if is_exact(settings.kernel):
            state.warnings += findings.about_mixing(state, settings)
            best, found = evidence.settled(
                best, arrival, shards, fit, self.path, state, self.generator
            )
            state.warnings += found
        else:
            spread = float(shards.rows(arrival.posterior.log_likelihood).std())
            state.warnings += findings.about_collapse(arrival.posterior, spread, state, settings)
        self.surrogate.conclude(self.path, arrival, shards, state, self.generator)
        state.warnings += findings.about_failures(state)
        state.log_evidence, state.log_evidence_error = best
        return arrival.posterior

    def _count_exact(self, evaluations: int, failures: int) -> None:
        self.state.exact_evaluations += evaluations
        self.state.failed_evaluations += failures
        self.on_evaluations()

    def _count_cheap(self, evaluations: int, failures: int) -> None:
        self.state.surrogate_evaluations += evaluations
        self.on_evaluations()
