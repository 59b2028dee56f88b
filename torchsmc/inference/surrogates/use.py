"""A run's surrogate: what part it plays under each reference, and what it has been worth."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc.inference.diagnostics import findings
from torchsmc.inference.kernels.delayed_acceptance import FirstStage
from torchsmc.inference.kernels.names import is_exact, name_of
from torchsmc.inference.particles import Particles
from torchsmc.inference.references.base import Arrival, Reference
from torchsmc.inference.runtime.shards import Shards
from torchsmc.inference.runtime.target import Target, block_rows
from torchsmc.inference.settings import Settings
from torchsmc.inference.state import State, Unsuitable
from torchsmc.inference.surrogates.guided import CorrectionKind, Guided, PredictedWeights
from torchsmc.inference.surrogates.learner import Learner
from torchsmc.inference.surrogates.surrogate import Corrected, Surrogate

#: From the prior a surrogate is dropped if it has no value at this share of the particles.
_FAILING = 0.02
#: A surrogate that was not needed is called poor if its error scatters by this share of what the
#: log-likelihood itself does.
_POOR = 0.9
#: A guided reference's moves use delayed acceptance where its first draws are worth less than this
#: share of the particles.
_UNEVEN = 0.3


class SurrogateUse:
    """Without a surrogate, it does nothing."""

    def __init__(
        self,
        surrogate: Surrogate | None,
        exact: Target,
        settings: Settings,
        on_count: Callable[[int, int], None],
    ) -> None:
        self.exact, self.settings = exact, settings
        self.cheap: Target | None = None
        self.learner: Learner | None = None
        if surrogate is None or not is_exact(settings.kernel):
            return
        prior, likelihood = surrogate.prior or exact.prior, surrogate.likelihood
        if surrogate.learn or surrogate.correction is not None:
            self.learner = Learner(exact.prior, exact.likelihood, surrogate)
        if likelihood is None:
            assert self.learner is not None
            prior, likelihood = exact.prior, self.learner.as_likelihood()
        elif self.learner and self.learner.over_the_prior:  # It may hold other data than the run's.
            likelihood = self.learner.as_likelihood(getattr(likelihood, "model", None))
        rows = settings.batch_size or block_rows(prior.dim, settings.device)
        self.cheap = Target(
            prior, likelihood, rows, exact.ranks, on_count, exact.journal, exact=False
        )

    @property
    def given(self) -> Target | None:
        """The cheap model that the user gave, if any."""
        return None if self.learner and self.learner.alone else self.cheap

    def model(self, state: State) -> Target | None:
        """The surrogate, unless it has been dropped. A network serves only a linearised start."""
        if state.surrogate_failed:
            return None
        return self.given if state.start == Reference.name else self.cheap

    def try_out(self, state: State, generator: torch.Generator) -> None:
        """A faulty surrogate is refused before the first exact solve."""
        if self.given is not None and not state.surrogate_failed:
            self.given.offset = None
            self.given.evaluate(
                draws.normal((2, self.given.prior.dim), generator, self.settings.dtype)
            )

    def gradient_source(self, points: Tensor, state: State) -> str:
        """`"surrogate"`, so that no point is solved exactly twice; `"exact"`; or nothing."""
        if (cheap := self.model(state)) is None:
            if self.exact.has_gradient(points):
                return "exact"
            # That kernel cannot do without one, however poor.
            cheap = self.given if name_of(self.settings.kernel) == "hmc" else None
        return "surrogate" if cheap and cheap.has_gradient(points[:, : cheap.prior.dim]) else ""

    def gradient_model(self, state: State) -> "Target | _Padded":
        """Whose gradient the kernel gets where there is no delayed acceptance."""
        return (
            _Padded(self.given) if self.given and state.gradient_from == "surrogate" else self.exact
        )

    def first_stage(
        self,
        reference: Reference,
        particles: Particles,
        shards: Shards,
        weights: Tensor,
        state: State,
        generator: torch.Generator,
    ) -> FirstStage | Unsuitable | None:
        """For this stage's moves, during which it is frozen."""
        if isinstance(reference, Guided):
            log_weights = shards.rows(particles.log_likelihood)
            first = log_weights + shards.rows(reference.thinning_weights(particles))
            if (
                not state.stages
                and 1 / first.softmax(0).square().sum() > _UNEVEN * self.settings.particles
            ):
                return None
            # A network that corrects the map is a part of the reference, and must stay as it is.
            if reference.correction != CorrectionKind.NETWORK:
                reference.learn_from(particles, shards, generator)
            return PredictedWeights(reference, log_weights)
        if state.start != Reference.name or (cheap := self.model(state)) is None:
            return None
        corrected = Corrected(cheap, particles, shards, weights)
        if corrected.failing > _FAILING:
            return Unsuitable(f"it has no value at {corrected.failing:.0%} of the particles", True)
        state.surrogate_scatter = corrected.scatter
        return corrected

    def conclude(
        self,
        reference: Reference,
        particles: Particles,
        arrival: Arrival,
        shards: Shards,
        state: State,
        generator: torch.Generator,
    ) -> None:
        """Say in the `state` what it did and saved; and have the network learn from the result."""
        if self.cheap is None or state.surrogate_failed:
            return
        if isinstance(reference, Guided):
            state.surrogate_role = reference.correction.role
            state.solves_saved = state.solves_without_surrogate - state.exact_evaluations
            if reference.learner and reference.learner.network is None:
                reference.learn_from(particles, shards, generator)
        elif state.start == Reference.name:
            state.findings += findings.about_learning() if self.learner else ()
            if self.given:
                steps = 1 + sum(stage.steps for stage in state.stages)
                spent = shards.count + sum(stage.exact_evaluations for stage in state.stages)
                state.surrogate_role = "served delayed acceptance"
                state.solves_saved = steps * shards.count - spent
        else:
            self._judge_the_unused(self.cheap, arrival.posterior, shards, state)

    def _judge_the_unused(
        self, cheap: Target, final: Particles, shards: Shards, state: State
    ) -> None:
        equal = final.log_likelihood.new_full((shards.count,), 1 / shards.count)
        corrected = Corrected(cheap, final, shards, equal)
        state.surrogate_role = "was not needed, and shows no predictions to make a map from"
        state.solves_saved = 0
        state.surrogate_scatter = corrected.scatter if corrected.failing < 1 else None
        if corrected.failing > _FAILING:
            state.findings += findings.about_the_surrogate(
                f"it has no value at {corrected.failing:.0%} of the particles"
            )
        elif corrected.scatter > _POOR * float(shards.rows(final.log_likelihood).std()):
            state.findings += findings.about_the_surrogate(
                f"its error in the log-likelihood scatters by {corrected.scatter:.2g}"
            )


class _Padded:
    """A surrogate's gradient, with zeros for the coordinates that it does not read."""

    def __init__(self, cheap: Target) -> None:
        self.cheap = cheap

    def gradient(self, coordinates: Tensor) -> Tensor:
        own = self.cheap.gradient(coordinates[:, : self.cheap.prior.dim])
        return torch.nn.functional.pad(own, (0, coordinates.shape[1] - own.shape[1]))
