"""A run's surrogate: what part it plays under each reference, and what it has been worth."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import is_exact, name_of
from torchsmc.kernels.delayed_acceptance import FirstStage
from torchsmc.kernels.particles import Particles
from torchsmc.kernels.pcn import PCN
from torchsmc.kernels.rw import RandomWalk
from torchsmc.likelihoods import shows_predictions
from torchsmc.linearised.records import SearchSettings
from torchsmc.multifidelity import records
from torchsmc.multifidelity.guided import Guided, PredictedWeights
from torchsmc.multifidelity.learner import Learner
from torchsmc.multifidelity.records import PoorSurrogate, SurrogateState
from torchsmc.multifidelity.screen import StepScreen
from torchsmc.multifidelity.surrogate import Corrected, Surrogate
from torchsmc.multifidelity.teaching import Teacher
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.reference import Arrival, Reference
from torchsmc.smc.state import Sweeps, Unsuitable
from torchsmc.smc.target import Target, block_rows

#: A surrogate is tried on this many draws: the fewest that show whether it keeps a batch's shape.
_TRY_OUT_DRAWS = 2


class SurrogateUse:
    """The part that a surrogate plays in one run. Without a surrogate, it does nothing.

    Attributes:
        exact: Evaluates the exact model.
        cheap: Evaluates the surrogate: the user's cheap model, or a network that stands alone.
        learner: Holds the network, if one was given or is to be learnt.
        teacher: Holds the networks that make the moves if the run begins from the prior.
    """

    def __init__(
        self,
        surrogate: Surrogate | None,
        exact: Target,
        settings: SearchSettings,
        on_count: Callable[[int, int], None],
    ) -> None:
        self.exact, self.settings = exact, settings
        self.cheap: Target | None = None
        self.learner: Learner | None = None
        self.teacher: Teacher | None = None
        if surrogate is None or not is_exact(settings.kernel):
            return
        prior, likelihood = surrogate.prior or exact.prior, surrogate.likelihood
        if surrogate.learn or surrogate.correction is not None:
            like = torch.empty(0, dtype=settings.dtype, device=settings.device)
            self.learner = Learner(exact.prior, exact.likelihood, surrogate, like)
        if likelihood is None:
            assert self.learner is not None
            prior, likelihood = exact.prior, self.learner.as_likelihood()
        elif self.learner and self.learner.over_the_prior:  # It may hold other data than the run's.
            likelihood = self.learner.as_likelihood(getattr(likelihood, "model", None))
        rows = settings.batch_size or block_rows(prior.dim, settings.device)
        self.cheap = exact.beside(prior, likelihood, rows, on_count)
        if self.learner:
            self.teacher = Teacher(exact, self.given, self.learner, on_count, settings.dtype)

    @property
    def given(self) -> Target | None:
        """The cheap model that the user gave, if any."""
        return None if self.learner and self.learner.alone else self.cheap

    def model(self, state: SurrogateState) -> Target | None:
        """The surrogate, unless it has been dropped. From the prior, a network has a `Teacher`."""
        if state.surrogate_failed:
            return None
        return self.given if state.start == Reference.name else self.cheap

    def teaching(self, state: SurrogateState) -> Teacher | None:
        """The teacher, if its networks make this run's moves."""
        used = state.start == Reference.name and not state.surrogate_failed
        return self.teacher if used and self.teacher and self.teacher.halves else None

    def learnt(self, state: SurrogateState) -> Any:
        """The network that the run has trained, if it has."""
        if teacher := self.teaching(state):
            return teacher.network if teacher.learns else None
        learner = None if state.surrogate_failed else self.learner
        return learner.network if learner and learner.learns else None

    def try_out(self, state: SurrogateState, generator: torch.Generator) -> None:
        """Evaluate the user's cheap model, so that a fault shows before the first exact solve."""
        if self.given is not None and not state.surrogate_failed:
            self.given.offset = None
            self.given.evaluate(
                draws.normal((_TRY_OUT_DRAWS, self.given.prior.dim), generator, self.settings.dtype)
            )

    def gradient_source(self, points: Tensor, state: SurrogateState) -> str:
        """Which model gives the kernel its gradient: `"surrogate"`, `"exact"`, or `""` for none.

        While a surrogate is in use it is never the exact model, which would solve each point twice.
        """
        if teacher := self.teaching(state):
            return "surrogate" if teacher.has_gradient(points) else ""
        if (cheap := self.model(state)) is None:
            if self.exact.has_gradient(points):
                return "exact"
            # HMC cannot do without a gradient, so it takes even that of a dropped surrogate.
            cheap = self.given if name_of(self.settings.kernel) == "hmc" else None
        return "surrogate" if cheap and cheap.has_gradient(points[:, : cheap.prior.dim]) else ""

    def gradient(
        self, first_stage: FirstStage | None, state: SurrogateState
    ) -> Callable[[Tensor], Tensor]:
        """The gradient that the kernel gets: of the model on which its proposals are tested."""
        if isinstance(first_stage, Corrected | Teacher):
            return first_stage.gradient
        if self.given and state.gradient_from == "surrogate":
            return partial(_padded_gradient, self.given)
        return self.exact.gradient

    def too_poor(
        self, sweeps: Sweeps, temperature: float, state: SurrogateState
    ) -> Unsuitable | None:
        """A reason to drop the surrogate if, from the prior, too few of its proposals pass.

        A network that learns is first given some sweeps to catch up. It stays if HMC needs it.
        """
        excursions, least = float(TUNING.few_points), TUNING.surrogate_min_second_acceptance
        if teacher := self.teaching(state):
            if name_of(self.settings.kernel) == "hmc":
                return None
            if teacher.learns:
                excursions = TUNING.check_points * self.settings.particles
        judged = state.start == Reference.name and sweeps.excursions >= excursions
        if judged and (acceptance := sweeps.second_acceptance) < least:
            cause = f"the second-stage acceptance fell to {acceptance:.1%}"
            return PoorSurrogate(f"at temperature {temperature:.3g} {cause}")
        return None

    @staticmethod
    def too_dear(reference: Reference, state: SurrogateState) -> Unsuitable | None:
        """A reason to drop a network that stands alone, if it has cost more solves than it may.

        A cheap model is never dropped for this, since too little is known of what a run without it
        would cost: on a rough site the exact model's map is far the worse.
        """
        if not (isinstance(reference, Guided) and reference.alone):
            return None
        share = TUNING.lone_network_solve_share if reference.pretrained else 1
        if state.exact_evaluations > share * state.solves_without_surrogate:
            return PoorSurrogate("it has cost more exact solves than it may")
        return None

    def first_stage(
        self,
        reference: Reference,
        particles: Particles,
        blocks: Blocks,
        weights: Tensor,
        state: SurrogateState,
        generator: torch.Generator,
    ) -> FirstStage | Unsuitable | None:
        """The cheap test of delayed acceptance for this stage's moves, during which it is frozen.

        It is None if the moves are to have no such test, and a reason if the surrogate must go.
        """
        if isinstance(reference, Guided):
            log_weights = blocks.rows(particles.log_likelihood)
            draw_weights = log_weights + blocks.rows(reference.thinning_weights(particles))
            # Draws that need no tempering are seldom refused, so a cheap test would spare little.
            even_size = reference.pace.ess_fraction * self.settings.particles
            if not state.stages and 1 / draw_weights.softmax(0).square().sum() > even_size:
                return None
            reference.learn_from(particles, blocks, generator)
            return PredictedWeights(reference, log_weights)
        if state.start != Reference.name or (cheap := self.model(state)) is None:
            return None
        corrected = Corrected(cheap, particles, blocks, weights)
        if corrected.failing > TUNING.negligible_loss:
            return PoorSurrogate(f"it has no value at {corrected.failing:.1%} of the particles")
        state.surrogate_scatter = corrected.scatter
        # On a GPU, picking the steps out would take longer than evaluating them all.
        blind = isinstance(self.settings.kernel, PCN | RandomWalk) and weights.is_cpu
        if blind and shows_predictions(cheap.likelihood):
            rows = draws.systematic(weights, 2 * TUNING.trial_draws, generator)
            points = blocks.rows(particles.coordinates[:, : corrected.dim], rows)
            corrected.screen = StepScreen(cheap, points, generator)
        return corrected

    def conclude(
        self,
        reference: Reference,
        particles: Particles,
        arrival: Arrival,
        blocks: Blocks,
        state: SurrogateState,
        generator: torch.Generator,
    ) -> None:
        """Record the surrogate's role and the solves that it saved in the finished run's `state`.

        A network that has had no training yet learns from the final `particles`.
        """
        if self.cheap is None or state.surrogate_failed:
            return
        if isinstance(reference, Guided):
            state.surrogate_role = reference.role
            state.solves_saved = state.solves_without_surrogate - state.exact_evaluations
            if reference.learner and reference.learner.network is None:
                reference.learn_from(particles, blocks, generator)
        elif state.start == Reference.name:
            steps = 1 + sum(stage.steps for stage in state.stages)
            solves = blocks.count + sum(stage.exact_evaluations for stage in state.stages)
            state.surrogate_role = "served delayed acceptance"
            if self.teaching(state):
                # Each of its evaluations, a gradient's too, would otherwise have been a solve.
                state.surrogate_role = "made the moves with its network"
                state.solves_saved = state.surrogate_evaluations - solves
            else:
                state.solves_saved = steps * blocks.count - solves
        else:
            self._judge_the_unused(self.cheap, arrival.posterior, blocks, state)

    def _judge_the_unused(
        self, cheap: Target, final: Particles, blocks: Blocks, state: SurrogateState
    ) -> None:
        """Measure, at the `final` particles, a surrogate that had no part; warn if it is poor.

        It is poor if it predicts no better than a constant, beyond chance. The standard deviation
        of n values has a relative standard error of 1 / √(2 n).
        """
        equal_weights = final.log_likelihood.new_full((blocks.count,), 1 / blocks.count)
        corrected = Corrected(cheap, final, blocks, equal_weights)
        spread = float(blocks.rows(final.log_likelihood).std())
        by_chance = TUNING.standard_errors / (2 * blocks.count) ** 0.5
        state.surrogate_role = "was not needed, and shows no predictions to make a map from"
        state.solves_saved = 0
        state.surrogate_scatter = corrected.scatter if corrected.failing < 1 else None
        if corrected.failing > TUNING.negligible_loss:
            state.findings += records.about_the_surrogate(
                f"it has no value at {corrected.failing:.1%} of the particles"
            )
        elif corrected.scatter * (1 + by_chance) > spread:
            state.findings += records.about_the_surrogate(
                f"its error in the log-likelihood scatters by {corrected.scatter:.2g}"
            )


def _padded_gradient(cheap: Target, coordinates: Tensor) -> Tensor:
    """A surrogate's gradient, with zeros for the coordinates that it does not read."""
    slopes = cheap.gradient(coordinates[:, : cheap.prior.dim])
    return torch.nn.functional.pad(slopes, (0, coordinates.shape[1] - slopes.shape[1]))
