"""Which start a run takes, and on which of its models."""

from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.errors import InputError
from torchsmc.inference.kernels import MixturePCN
from torchsmc.inference.kernels.names import name_of
from torchsmc.inference.references.differences import Differences, whole_jacobians
from torchsmc.inference.references.guards import Unfit
from torchsmc.inference.references.linearised import LinearisedPath, restored_map
from torchsmc.inference.references.residuals import Residuals
from torchsmc.inference.references.rto_fit import fit_map
from torchsmc.inference.runtime.target import Target
from torchsmc.inference.settings import Settings
from torchsmc.inference.state import State
from torchsmc.inference.surrogates import training
from torchsmc.inference.surrogates.audit import Audit
from torchsmc.inference.surrogates.guided import CorrectionKind, GuidedPath
from torchsmc.inference.surrogates.learner import Learner
from torchsmc.inference.surrogates.surrogate import Useless
from torchsmc.likelihoods import shows_predictions

#: With fewer particles than this, the guards could not tell a stranger from them.
_FEWEST_PARTICLES = 50
#: A network that stands alone gets so many rounds of training, each with so many more exact solves.
_TRAINING_ROUNDS, _SOLVES = 2, 750


def wants_linearised(settings: Settings, target: Target) -> bool:
    """Whether to try the linearised start. To ask for it where it cannot be had is an error."""
    kernel, cause = settings.kernel, None
    if not shows_predictions(target.likelihood):
        cause = "needs a GaussianLikelihood, from whose residuals it makes the RTO map"
    elif name_of(kernel) == "hmc":
        cause = "does not go with the kernel 'hmc'"
    elif settings.particles < _FEWEST_PARTICLES:
        cause = f"needs at least {_FEWEST_PARTICLES} particles"
    if settings.start == "linearised" and cause:
        raise InputError(f"The linearised start {cause}. Use the start 'auto' or 'prior'.")
    suits = isinstance(kernel, MixturePCN) and kernel.wants_gradient and not cause
    return settings.start == "linearised" or (settings.start == "auto" and suits)


def guides(cheap: Target | None) -> TypeGuard[Target]:
    """Whether a map can be made from this surrogate."""
    return cheap is not None and shows_predictions(cheap.likelihood)


@dataclass
class ReferenceChoice:
    """Makes a linearised path: on the `cheap` model if that can guide, and else on the `exact`."""

    settings: Settings
    exact: Target
    cheap: Target | None
    learner: Learner | None
    state: State
    generator: torch.Generator

    def _has_gradient(self, target: Target) -> bool:
        near_the_mean = draws.normal((2, target.prior.dim), self.generator, self.settings.dtype) / 4
        return target.has_gradient(near_the_mean)

    def _model(self, target: Target, has_gradient: bool) -> Residuals:
        if has_gradient:
            return Residuals(target, self.settings.dtype)
        model = Differences(target, self.settings.dtype)
        model.choose_step(self.generator)
        return model

    def path(self) -> LinearisedPath | None:
        """None if the prior's path would make better use of the surrogate.

        Raises `Unfit` if the model does not allow a map, and `Useless` for a poor surrogate.
        """
        has_gradient = self._has_gradient(self.exact)
        if guides(self.cheap):
            return self._guided(
                self.cheap, 0 if has_gradient else whole_jacobians(self.exact.prior.dim)
            )
        if self.cheap is not None and not has_gradient and self.settings.start == "auto":
            return None
        model = self._model(self.exact, has_gradient)
        return LinearisedPath(model, fit_map(model, self.generator))

    def _guided(self, cheap: Target, further: int) -> GuidedPath:
        learner, generator, solved = self.learner, self.generator, []
        if learner and learner.alone and learner.network is None:
            solved = training.approach(Residuals(self.exact, self.settings.dtype), generator)
            training.from_scratch(learner, solved, generator)
        for training_round in range(1, _TRAINING_ROUNDS + 1):
            try:
                model = self._model(cheap, self._has_gradient(cheap))
            except Unfit as reason:
                raise Useless(f"on it {reason}") from reason
            audit = Audit(
                model, self.exact, learner, self.state, self.settings.particles, further, generator
            )
            # The first round's ensemble is too straight to show a network a curved manifold.
            last = training_round == _TRAINING_ROUNDS or not (
                learner and learner.alone and learner.learns
            )
            try:
                return audit.path(may_curve=last)
            except Useless:
                if last or learner is None or audit.rto is None:
                    raise
                solved.append(
                    training.near_the_manifold(model, audit.rto, self.exact, _SOLVES, generator)
                )
                training.from_scratch(learner, solved, generator)
        raise AssertionError("The last round returns or raises.")

    def restored(self, tensors: dict[str, Tensor]) -> LinearisedPath:
        """The path that gave these `tensors`."""
        kind = Differences if "step" in tensors else Residuals
        model = kind(
            self.cheap if self.cheap and "correction" in tensors else self.exact,
            self.settings.dtype,
        )
        found = restored_map(model, tensors)
        if "correction" not in tensors:
            return LinearisedPath(model, found)
        if self.learner:
            self.learner.restore(tensors)
        return GuidedPath(
            model, found, self.exact, self.learner, CorrectionKind(int(tensors["correction"]))
        )
