"""The loop."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.errors import InputError, SamplingError
from torchsmc.kernels.base import Layer, Move, Pace
from torchsmc.kernels.names import is_built_in, is_exact, name_of
from torchsmc.likelihoods import Likelihood
from torchsmc.mixture.reference import CrossFit
from torchsmc.mixture.weighted import effective_size
from torchsmc.priors import Prior
from torchsmc.smc import choice, doubts, evidence
from torchsmc.smc.aid import Aid
from torchsmc.smc.families import WATCHED, Families
from torchsmc.smc.journal import Journal
from torchsmc.smc.linearised.guards import Unfit
from torchsmc.smc.linearised.path import LinearisedPath
from torchsmc.smc.mutation import Mutation
from torchsmc.smc.paths import Path, tempered
from torchsmc.smc.ranks import Ranks
from torchsmc.smc.settings import Settings
from torchsmc.smc.shards import Shards, view
from torchsmc.smc.start import first_particles
from torchsmc.smc.state import LayerRecord, Ledger, Particles
from torchsmc.smc.surrogate import Corrected, Surrogate, Useless
from torchsmc.smc.target import Target, block_rows
from torchsmc.smc.tempering import next_temperature, reweight

MAX_LAYERS = 1000
#: Every rank must get some of the fewest particles that are ever drawn at once.
_FEWEST_EACH = 4


class Sampler:
    """Tempers along a path. Its state is `path`, `particles`, `ledger` and `generator`.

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
        self.ledger = Ledger()
        self.generator = torch.Generator(settings.device)
        self.on_evaluations: Callable[[], None] = lambda: None
        rows = settings.batch_size or block_rows(prior.dim, settings.device)
        self.target = Target(prior, likelihood, rows, ranks, self._count_exact, journal)
        self.path, ranks.ledger = Path(self.target), lambda: self.ledger
        sharded = is_built_in(settings.kernel) and settings.particles >= _FEWEST_EACH * ranks.size
        self._holders = ranks if sharded else Ranks(False)
        self.shards = self._shared_out(settings.particles)
        self.aid = Aid(surrogate, self.target, settings, self._count_cheap)
        if choice.wants_linearised(settings, self.target):
            self.ledger.start = LinearisedPath.name

    def _shared_out(self, count: int) -> Shards:
        return Shards.of(self._holders, count, self.path.block)

    def _opening(self) -> choice.Opening:
        cheap, state = self.aid.model(self.ledger), (self.ledger, self.generator)
        return choice.Opening(self.settings, self.target, cheap, self.aid.learner, *state)

    def restore(self, ledger: Ledger, particles: Particles | None, path: dict[str, Tensor]) -> None:
        """Take up a saved state, which has all the particles."""
        self.ledger = ledger
        if path:
            self.path = self._opening().restored(path)
        if particles is not None:
            self.shards = self._shared_out(len(particles))
            self.particles = Particles(*map(self.shards.mine, particles.tensors()))

    def run(self, observer: Callable[[], None]) -> None:
        """Go on from the present state to the end; `observer` is called at each whole state."""
        while self.particles is None or self.ledger.log_evidence is None:
            try:
                if self.particles is None:
                    self.particles, self.shards = self._start()
                else:
                    self.particles, self.shards = self._layer(self.particles)
            except Unfit as reason:
                self._start_again(Path.name)
                self.ledger.unfit = str(reason)
                if self.settings.start == LinearisedPath.name:
                    self.ledger.warnings += doubts.about_the_start(str(reason))
            except Useless as reason:
                self._drop_the_surrogate(str(reason))
            self.ledger.stage += 1
            observer()

    def _start(self) -> tuple[Particles, Shards]:
        ledger, settings, generator = self.ledger, self.settings, self.generator
        self.aid.try_out(ledger, generator)
        if ledger.start == LinearisedPath.name:
            self.path = self._opening().path() or self.path
            ledger.start = self.path.name
        return first_particles(self.path, self._holders, settings, ledger, generator)

    def _start_again(self, start: str) -> None:
        self.particles, self.path, self.ledger = None, Path(self.target), self.ledger.afresh()
        self.ledger.start = start

    def _drop_the_surrogate(self, reason: str) -> None:
        """Go on as a run without it would have; on the prior's path, from the last whole layer."""
        if self.ledger.unfit is None and choice.wants_linearised(self.settings, self.target):
            self._start_again(LinearisedPath.name)
        self.ledger.surrogate_failed, self.ledger.gradient_from = True, None
        self.ledger.warnings += doubts.about_the_surrogate(reason)

    def _layer(self, particles: Particles) -> tuple[Particles, Shards]:
        """Temper, reweight, resample, mutate."""
        ledger, generator, kernel = self.ledger, self.generator, self.settings.kernel
        before, previous = ledger.exact_evaluations, ledger.temperature
        if len(ledger.layers) >= MAX_LAYERS:
            raise SamplingError(
                f"The temperature is only {previous:.3g} after {MAX_LAYERS} layers, short of 1. "
                "Check the noise level's units, and that the likelihood is bounded and "
                "deterministic. Under an approximate kernel the particles may have collapsed."
            )
        pace, count = self.path.pace or Pace(*ledger.pace), self.settings.particles
        log_weights, share = self.shards.rows(particles.log_likelihood), count / self.shards.count
        handicaps = self.shards.rows(self.path.handicaps(particles)) * (not ledger.layers)
        temperature = next_temperature(
            log_weights + handicaps, previous, pace._replace(ess_fraction=share * pace.ess_fraction)
        )
        weights, log_increment = reweight(log_weights, temperature - previous, handicaps)
        screen, move = None, Move()
        if moves := not self._needs_no_move(particles, weights, temperature):
            screen = self.aid.screen(self.path, particles, self.shards, weights, ledger, generator)
            move = self._calibrated(particles, log_weights, weights, temperature, screen)
        ancestors, shards = draws.systematic(weights, count, generator), self._shared_out(count)
        particles = self.shards.resampled(particles, ancestors, shards)
        families = Families(ancestors, ledger.inflation, shards)
        mutation = Mutation(
            particles,
            shards,
            move,
            temperature,
            self.path,
            screen,
            ledger,
            generator,
            is_exact(kernel),
        )
        if moves:
            mutation.run(self.settings.steps, families)

        ledger.pace = move.pace
        ledger.layers.append(
            LayerRecord(
                temperature=temperature,
                ess=share * float(effective_size(weights)),
                log_increment=log_increment,
                acceptance=mutation.acceptance,
                second_acceptance=mutation.second_acceptance,
                steps=mutation.steps,
                correlation=mutation.correlation,
                components=move.fit.components if move.fit else 0,
                exact_evaluations=ledger.exact_evaluations - before,
                move=move.name or name_of(kernel),
            )
        )
        if temperature == 1:
            return self._conclude(particles, families, move.fit), shards
        ledger.inflation = families.inflation(self.path.leading(particles, WATCHED)).tolist()
        return particles, shards

    def _needs_no_move(self, particles: Particles, weights: Tensor, temperature: float) -> bool:
        settings = self.settings
        direct = temperature == 1 and not self.ledger.layers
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
        screen: object,
    ) -> Move:
        ledger, kernel = self.ledger, self.settings.kernel
        if (
            ledger.gradient_from is None
            and ledger.start == Path.name
            and getattr(kernel, "wants_gradient", False)
        ):
            best = self.shards.rows(particles.coordinates, log_weights.topk(2).indices)
            ledger.gradient_from = self.aid.gradient_source(best, ledger)

        def gradient(coordinates: Tensor) -> Tensor:
            model = screen if isinstance(screen, Corrected) else self.aid.lender(ledger)
            return tempered(model.gradient(coordinates), temperature)

        layer = Layer(
            view(self.shards, particles.coordinates),
            weights,
            temperature,
            ledger.tuning,
            gradient if ledger.gradient_from else None,
            ledger.learnt,
            self.settings.particles,
        )
        move = kernel.calibrate(layer, self.generator)
        if not isinstance(move, Move):
            raise InputError(f"A kernel's calibrate must return a kernels.Move, not {move!r}.")
        return move

    def _conclude(
        self, particles: Particles, families: Families, fit: CrossFit | None
    ) -> Particles:
        """Leave the path, settle the evidence, and raise what doubts there are."""
        ledger, settings, shards = self.ledger, self.settings, families.shards
        arrival = self.path.arrive(particles, families, ledger, self.generator)
        if arrival.steps:
            last = ledger.layers[-1]
            moves = f"{last.move}, then along the sheet"
            ledger.layers[-1] = replace(last, move=moves, steps=last.steps + arrival.steps)
        ledger.inflation = families.inflation(arrival.posterior.coordinates).tolist()
        best = evidence.from_layers(ledger, shards.count)
        if is_exact(settings.kernel):
            ledger.warnings += doubts.about_mixing(ledger, settings)
            best, found = evidence.settled(
                best, arrival, shards, fit, self.path, ledger, self.generator
            )
            ledger.warnings += found
        else:
            spread = float(shards.rows(arrival.posterior.log_likelihood).std())
            ledger.warnings += doubts.about_collapse(arrival.posterior, spread, ledger, settings)
        self.aid.conclude(self.path, arrival, shards, ledger, self.generator)
        ledger.warnings += doubts.about_failures(ledger)
        ledger.log_evidence, ledger.log_evidence_error = best
        return arrival.posterior

    def _count_exact(self, evaluations: int, failures: int) -> None:
        self.ledger.exact_evaluations += evaluations
        self.ledger.failed_evaluations += failures
        self.on_evaluations()

    def _count_cheap(self, evaluations: int, failures: int) -> None:
        self.ledger.surrogate_evaluations += evaluations
        self.on_evaluations()
