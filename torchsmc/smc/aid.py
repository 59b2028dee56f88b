"""A run's surrogate: what part it plays on each path, and what it has been worth."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.kernels.names import is_exact, name_of
from torchsmc.smc import doubts
from torchsmc.smc.delayed import Screen
from torchsmc.smc.learner import Learner
from torchsmc.smc.linearised.guided import Foresight, GuidedPath, Mend
from torchsmc.smc.paths import Arrival, Path
from torchsmc.smc.settings import Settings
from torchsmc.smc.shards import Shards
from torchsmc.smc.state import Ledger, Particles
from torchsmc.smc.surrogate import Corrected, Surrogate, Useless
from torchsmc.smc.target import Target, block_rows

#: On the prior's path a surrogate is dropped if it has no value at this share of the particles.
_FAILING = 0.02
#: A surrogate that was not needed is called poor if its error scatters by this share of what the
#: log-likelihood itself does.
_POOR = 0.9
#: A guided path's moves are screened where its first draws are worth less than this share of the
#: particles.
_UNEVEN = 0.3


class Aid:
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
        rows = settings.batch_size or block_rows(prior.dim, settings.device)
        self.cheap = Target(prior, likelihood, rows, exact.ranks, on_count, exact=False)

    @property
    def given(self) -> Target | None:
        """The cheap model that the user gave, if any."""
        return None if self.learner and self.learner.alone else self.cheap

    def model(self, ledger: Ledger) -> Target | None:
        """The surrogate, unless it has been dropped. A network serves only a linearised start."""
        if ledger.surrogate_failed:
            return None
        return self.given if ledger.start == Path.name else self.cheap

    def try_out(self, ledger: Ledger, generator: torch.Generator) -> None:
        """A faulty surrogate is refused before the first exact solve."""
        if self.given is not None and not ledger.surrogate_failed:
            self.given.offset = None
            self.given.evaluate(
                draws.normal((2, self.given.prior.dim), generator, self.settings.dtype)
            )

    def gradient_source(self, points: Tensor, ledger: Ledger) -> str:
        """`"surrogate"`, so that no point is solved exactly twice; `"exact"`; or nothing."""
        if (cheap := self.model(ledger)) is None:
            if self.exact.has_gradient(points):
                return "exact"
            # That kernel cannot do without one, however poor.
            cheap = self.given if name_of(self.settings.kernel) == "hmc" else None
        return "surrogate" if cheap and cheap.has_gradient(points[:, : cheap.prior.dim]) else ""

    def lender(self, ledger: Ledger) -> "Target | _Padded":
        """Whose gradient the kernel gets where nothing screens its moves."""
        return (
            _Padded(self.given)
            if self.given and ledger.gradient_from == "surrogate"
            else self.exact
        )

    def screen(
        self,
        path: Path,
        particles: Particles,
        shards: Shards,
        weights: Tensor,
        ledger: Ledger,
        generator: torch.Generator,
    ) -> Screen | None:
        """For this layer's moves, during which it is frozen."""
        if isinstance(path, GuidedPath):
            log_weights = shards.rows(particles.log_likelihood)
            first = log_weights + shards.rows(path.handicaps(particles))
            if (
                not ledger.layers
                and 1 / first.softmax(0).square().sum() > _UNEVEN * self.settings.particles
            ):
                return None
            if (
                path.mend != Mend.NETWORK
            ):  # That network is a part of the path, and must stay as it is.
                path.learn_from(particles, shards, generator)
            return Foresight(path, log_weights)
        if ledger.start != Path.name or (cheap := self.model(ledger)) is None:
            return None
        corrected = Corrected(cheap, particles, shards, weights)
        if corrected.failing > _FAILING:
            raise Useless(f"it has no value at {corrected.failing:.0%} of the particles")
        ledger.surrogate_scatter = corrected.scatter
        return corrected

    def conclude(
        self,
        path: Path,
        arrival: Arrival,
        shards: Shards,
        ledger: Ledger,
        generator: torch.Generator,
    ) -> None:
        """Say in the `ledger` what it did and saved; and have the network learn from the result."""
        if self.cheap is None or ledger.surrogate_failed:
            return
        if isinstance(path, GuidedPath):
            ledger.surrogate_role = path.mend.role
            ledger.solves_saved = ledger.unaided - ledger.exact_evaluations
            if path.learner and path.learner.network is None:
                path.learn_from(arrival.own, shards, generator)
        elif ledger.start == Path.name:
            ledger.warnings += doubts.about_learning() if self.learner else ()
            if self.given:
                steps = 1 + sum(layer.steps for layer in ledger.layers)
                spent = shards.count + sum(layer.exact_evaluations for layer in ledger.layers)
                ledger.surrogate_role, ledger.solves_saved = (
                    "screened the moves",
                    steps * shards.count - spent,
                )
        else:
            self._judge_the_idle(self.cheap, arrival.posterior, shards, ledger)
        last, scatter = ledger.layers[-1], ledger.surrogate_scatter
        if math.isnan(last.second_acceptance) and scatter is not None:
            # The share of the surrogate's own draws that an exact solve would let stand.
            ledger.layers[-1] = replace(last, second_acceptance=math.erfc(scatter / 2))

    def _judge_the_idle(
        self, cheap: Target, final: Particles, shards: Shards, ledger: Ledger
    ) -> None:
        equal = final.log_likelihood.new_full((shards.count,), 1 / shards.count)
        corrected = Corrected(cheap, final, shards, equal)
        ledger.surrogate_role, ledger.solves_saved = (
            "was not needed, and shows no predictions to make a map from",
            0,
        )
        ledger.surrogate_scatter = corrected.scatter if corrected.failing < 1 else None
        if corrected.failing > _FAILING:
            ledger.warnings += doubts.about_the_surrogate(
                f"it has no value at {corrected.failing:.0%} of the particles"
            )
        elif corrected.scatter > _POOR * float(shards.rows(final.log_likelihood).std()):
            ledger.warnings += doubts.about_the_surrogate(
                f"its error in the log-likelihood scatters by {corrected.scatter:.2g}"
            )


class _Padded:
    """A surrogate's gradient, with zeros for the coordinates that it does not read."""

    def __init__(self, cheap: Target) -> None:
        self.cheap = cheap

    def gradient(self, coordinates: Tensor) -> Tensor:
        own = self.cheap.gradient(coordinates[:, : self.cheap.prior.dim])
        return torch.nn.functional.pad(own, (0, coordinates.shape[1] - own.shape[1]))
