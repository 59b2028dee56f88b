"""The loop."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.errors import InputError, SamplingError
from torchsmc.kernels.base import Layer, Move, Pace
from torchsmc.kernels.names import is_exact, name_of
from torchsmc.likelihoods import Likelihood
from torchsmc.mixture.fitting import Halves
from torchsmc.mixture.reference import CrossFit
from torchsmc.mixture.weighted import effective_size
from torchsmc.priors import Prior
from torchsmc.smc import doubts, evidence
from torchsmc.smc.journal import Journal
from torchsmc.smc.mutation import Mutation
from torchsmc.smc.ranks import Ranks
from torchsmc.smc.settings import Settings
from torchsmc.smc.start import from_prior
from torchsmc.smc.state import LayerRecord, Ledger, Particles
from torchsmc.smc.surrogate import Corrected, Surrogate
from torchsmc.smc.target import Target, block_rows
from torchsmc.smc.tempering import next_temperature, reweight

MAX_LAYERS = 1000


class Sampler:
    """Tempers from the prior to the posterior. Its state is `particles`, `ledger`, `generator`.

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
        self.cheap = None
        if surrogate is not None and is_exact(settings.kernel):
            own, rows = surrogate.prior, block_rows(surrogate.prior.dim, settings.device)
            rows = settings.batch_size or rows
            self.cheap = Target(
                own, surrogate.likelihood, rows, ranks, self._count_cheap, exact=False
            )

    def run(self, observer: Callable[[], None]) -> Particles:
        """Go on from the present state to the end; `observer` is called at each whole state."""
        if self.particles is None:
            self.particles = self._start()
            observer()
        while self.ledger.temperature < 1:
            if len(self.ledger.layers) >= MAX_LAYERS:
                raise SamplingError(
                    f"The temperature is only {self.ledger.temperature:.3g} after {MAX_LAYERS} "
                    "layers, short of 1. Check the noise level's units, and that the likelihood "
                    "is bounded and deterministic."
                )
            self.particles, fit = self._layer(self.particles)
            if self.ledger.temperature == 1:
                self._conclude(self.particles, fit)
            observer()
        return self.particles

    def _layer(self, particles: Particles) -> tuple[Particles, CrossFit | None]:
        """Temper, reweight, resample, mutate."""
        ledger, generator, kernel = self.ledger, self.generator, self.settings.kernel
        before, previous = ledger.exact_evaluations, ledger.temperature

        temperature = next_temperature(particles.log_likelihood, previous, Pace(*ledger.pace))
        weights, log_increment = reweight(particles.log_likelihood, temperature - previous)
        cheap = Corrected(self.cheap, particles, weights) if self.cheap else None
        gradient = self._gradient(cheap, temperature)
        layer = Layer(particles.coordinates, weights, temperature, ledger.tuning, gradient)
        move = kernel.calibrate(layer, generator)
        if not isinstance(move, Move):
            raise InputError(f"A kernel's calibrate must return a kernels.Move, not {move!r}.")
        particles = particles.resampled(draws.systematic(weights, len(weights), generator))
        screen = None if ledger.surrogate_failed else cheap
        mutation = Mutation(
            particles, move, temperature, self.target, screen, ledger, generator, is_exact(kernel)
        )
        mutation.run(self.settings.steps)

        ledger.pace = move.pace
        ledger.layers.append(
            LayerRecord(
                temperature=temperature,
                ess=float(effective_size(weights)),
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
        return particles, move.fit

    def _start(self) -> Particles:
        ledger, settings = self.ledger, self.settings
        if self.cheap is not None:  # A faulty surrogate is refused before the first exact solve.
            shape = (2, self.cheap.prior.dim)
            self.cheap.evaluate(draws.normal(shape, self.generator, settings.dtype))
        particles = from_prior(self.target, settings, ledger, self.generator)
        if getattr(settings.kernel, "wants_gradient", False):
            # With a surrogate, gradients come from it: no point is solved exactly twice.
            model = self.cheap or self.target
            best = particles.log_likelihood.topk(2).indices
            ledger.has_gradient = model.has_gradient(particles.coordinates[best, : model.prior.dim])
        return particles

    def _gradient(
        self, cheap: Corrected | None, temperature: float
    ) -> Callable[[Tensor], Tensor] | None:
        if not self.ledger.has_gradient:
            return None
        return lambda coordinates: (cheap or self.target).gradient(coordinates).mul_(temperature)

    def _conclude(self, particles: Particles, fit: CrossFit | None) -> None:
        """Settle the evidence, and raise what doubts there are."""
        ledger, settings = self.ledger, self.settings
        best = layered = evidence.from_layers(ledger, len(particles))
        if is_exact(settings.kernel):
            if fit is None:
                equal = torch.full_like(particles.log_likelihood, 1 / len(particles))
                fit = Halves(particles.coordinates, equal, self.generator).position_fit()
            bridged = evidence.from_bridge(particles, fit, self.target, ledger, self.generator)
            allowance = evidence.lag_allowance(ledger)
            lagging = layered._replace(error=math.hypot(layered.error, allowance / 2))
            best = min(bridged, lagging, key=lambda estimate: estimate.error)
            if doubts.disagree(layered, bridged, allowance):
                best = best._replace(error=abs(layered.value - bridged.value) / math.sqrt(2))
            kernel = name_of(settings.kernel)
            ledger.warnings += doubts.about_mixing(ledger, len(particles), kernel, settings.steps)
            ledger.warnings += doubts.about_evidence(layered, bridged, allowance)
        ledger.warnings += doubts.about_failures(ledger)
        ledger.log_evidence, ledger.log_evidence_error = best

    def _count_exact(self, evaluations: int, failures: int) -> None:
        self.ledger.exact_evaluations += evaluations
        self.ledger.failed_evaluations += failures
        self.on_evaluations()

    def _count_cheap(self, evaluations: int, failures: int) -> None:
        self.ledger.surrogate_evaluations += evaluations
        self.on_evaluations()
