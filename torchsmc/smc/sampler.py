"""The loop."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.errors import InputError, SamplingError
from torchsmc.kernels.base import Layer, Move, Pace
from torchsmc.kernels.names import is_exact, name_of
from torchsmc.likelihoods import Likelihood
from torchsmc.mixture.reference import CrossFit
from torchsmc.mixture.weighted import effective_size
from torchsmc.priors import Prior
from torchsmc.smc import choice, doubts, evidence
from torchsmc.smc.families import WATCHED, Families
from torchsmc.smc.journal import Journal
from torchsmc.smc.linearised.guards import Unfit
from torchsmc.smc.linearised.path import LinearisedPath
from torchsmc.smc.mutation import Mutation
from torchsmc.smc.paths import Path, tempered
from torchsmc.smc.ranks import Ranks
from torchsmc.smc.settings import Settings
from torchsmc.smc.start import first_particles
from torchsmc.smc.state import LayerRecord, Ledger, Particles
from torchsmc.smc.surrogate import Corrected, Surrogate, Useless
from torchsmc.smc.target import Target, block_rows
from torchsmc.smc.tempering import next_temperature, reweight

MAX_LAYERS = 1000


class Sampler:
    """Tempers along a path. Its state is `path`, `particles`, `ledger` and `generator`.

    Attributes:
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
        self.path = Path(self.target)
        self.cheap = None
        if surrogate is not None and is_exact(settings.kernel):
            own, rows = surrogate.prior, block_rows(surrogate.prior.dim, settings.device)
            rows = settings.batch_size or rows
            self.cheap = Target(
                own, surrogate.likelihood, rows, ranks, self._count_cheap, exact=False
            )
        if choice.wants_linearised(settings, self.target):
            self.ledger.start = LinearisedPath.name

    @property
    def helper(self) -> Target | None:
        """The surrogate, unless it has been dropped."""
        return None if self.ledger.surrogate_failed else self.cheap

    def restore(self, ledger: Ledger, particles: Particles | None, path: dict[str, Tensor]) -> None:
        """Take up a saved state."""
        self.ledger, self.particles = ledger, particles
        if path:
            self.path = choice.restored(self.settings, self.target, self.helper, path)

    def run(self, observer: Callable[[], None]) -> Particles:
        """Go on from the present state to the end; `observer` is called at each whole state."""
        while self.particles is None or self.ledger.log_evidence is None:
            try:
                if self.particles is None:
                    self.particles = self._start()
                else:
                    self.particles = self._layer(self.particles)
            except Unfit as reason:
                self._fall_back(str(reason))
            except Useless as reason:
                self._start_without_the_surrogate(str(reason))
            self.ledger.stage += 1
            observer()
        return self.particles

    def _start(self) -> Particles:
        ledger, settings = self.ledger, self.settings
        if ledger.start == LinearisedPath.name:
            self.path = choice.linearised(
                settings, self.target, self.helper, ledger, self.generator
            )
            return first_particles(self.path, settings, ledger, self.generator)
        if self.cheap is not None:  # A faulty surrogate is refused before the first exact solve.
            shape = (2, self.cheap.prior.dim)
            self.cheap.evaluate(draws.normal(shape, self.generator, settings.dtype))
        particles = first_particles(self.path, settings, ledger, self.generator)
        if getattr(settings.kernel, "wants_gradient", False):
            # With a surrogate, gradients come from it: no point is solved exactly twice.
            model = self.cheap or self.target
            best = particles.log_likelihood.topk(2).indices
            ledger.has_gradient = model.has_gradient(particles.coordinates[best, : model.prior.dim])
        return particles

    def _fall_back(self, reason: str) -> None:
        """Start again from the prior. Only the counts are kept."""
        self.particles, self.path, self.ledger = None, Path(self.target), self.ledger.afresh()
        self.ledger.unfit = reason
        if self.settings.start == LinearisedPath.name:
            self.ledger.warnings += doubts.about_the_start(reason)

    def _start_without_the_surrogate(self, reason: str) -> None:
        self.particles, self.path, self.ledger = None, Path(self.target), self.ledger.afresh()
        self.ledger.start, self.ledger.surrogate_failed = LinearisedPath.name, True
        self.ledger.warnings += doubts.about_the_surrogate(reason)

    def _layer(self, particles: Particles) -> Particles:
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
        share = count / len(particles)
        pace = pace._replace(ess_fraction=share * pace.ess_fraction)
        temperature = next_temperature(particles.log_likelihood, previous, pace)
        weights, log_increment = reweight(particles.log_likelihood, temperature - previous)
        screen = self.helper if ledger.start == Path.name else None
        cheap = Corrected(screen, particles, weights) if screen else None
        move = self._calibrated(particles, weights, temperature, cheap)
        ancestors = draws.systematic(weights, count, generator)
        particles, families = particles.resampled(ancestors), Families(ancestors, ledger.inflation)
        mutation = Mutation(
            particles, move, temperature, self.path, cheap, ledger, generator, is_exact(kernel)
        )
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
            return self._conclude(particles, families, move.fit)
        ledger.inflation = families.inflation(self.path.leading(particles, WATCHED)).tolist()
        return particles

    def _calibrated(
        self, particles: Particles, weights: Tensor, temperature: float, cheap: Corrected | None
    ) -> Move:
        def gradient(coordinates: Tensor) -> Tensor:
            return tempered((cheap or self.target).gradient(coordinates), temperature)

        ledger = self.ledger
        given = gradient if ledger.has_gradient else None
        layer = Layer(
            particles.coordinates,
            weights,
            temperature,
            ledger.tuning,
            given,
            ledger.learnt,
            self.settings.particles,
        )
        move = self.settings.kernel.calibrate(layer, self.generator)
        if not isinstance(move, Move):
            raise InputError(f"A kernel's calibrate must return a kernels.Move, not {move!r}.")
        return move

    def _conclude(
        self, particles: Particles, families: Families, fit: CrossFit | None
    ) -> Particles:
        """Leave the path, settle the evidence, and raise what doubts there are."""
        ledger, settings = self.ledger, self.settings
        arrival = self.path.arrive(particles, families, ledger, self.generator)
        if arrival.steps:
            last = ledger.layers[-1]
            moves = f"{last.move}, then along the sheet"
            ledger.layers[-1] = replace(last, move=moves, steps=last.steps + arrival.steps)
        ledger.inflation = families.inflation(arrival.posterior.coordinates).tolist()
        best = evidence.from_layers(ledger, len(particles))
        if is_exact(settings.kernel):
            ledger.warnings += doubts.about_mixing(ledger, settings)
            best, found = evidence.settled(best, arrival, fit, self.path, ledger, self.generator)
            ledger.warnings += found
        else:
            ledger.warnings += doubts.about_collapse(arrival.posterior, ledger, settings)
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
