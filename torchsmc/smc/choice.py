"""Which start a run takes, and on which of its models."""

from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.errors import InputError
from torchsmc.kernels import MixturePCN
from torchsmc.kernels.names import name_of
from torchsmc.likelihoods import shows_predictions
from torchsmc.smc.learner import Learner
from torchsmc.smc.linearised import lessons
from torchsmc.smc.linearised.audit import Audit
from torchsmc.smc.linearised.differences import Differences, whole_jacobians
from torchsmc.smc.linearised.guards import Unfit
from torchsmc.smc.linearised.guided import GuidedPath, Mend
from torchsmc.smc.linearised.path import LinearisedPath, restored_survey
from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.survey import survey
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import Ledger
from torchsmc.smc.surrogate import Useless
from torchsmc.smc.target import Target

#: With fewer particles than this, the guards could not tell a stranger from them.
_FEWEST_PARTICLES = 50
#: A network that stands alone gets so many lessons, each with so many more exact solves.
_LESSONS, _SOLVES = 2, 750


def wants_linearised(settings: Settings, target: Target) -> bool:
    """Whether to try the linearised start. To ask for it where it cannot be had is an error."""
    kernel, cause = settings.kernel, None
    if not shows_predictions(target.likelihood):
        cause = "needs a GaussianLikelihood, whose residuals it straightens"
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
class Opening:
    """Makes a linearised path: on the `cheap` model if that can guide, and else on the `exact`."""

    settings: Settings
    exact: Target
    cheap: Target | None
    learner: Learner | None
    ledger: Ledger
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
        return LinearisedPath(model, survey(model, self.generator))

    def _guided(self, cheap: Target, further: int) -> GuidedPath:
        learner, generator, solved = self.learner, self.generator, []
        if learner and learner.alone and learner.network is None:
            solved = lessons.approach(Residuals(self.exact, self.settings.dtype), generator)
            lessons.from_scratch(learner, solved, generator)
        for lesson in range(1, _LESSONS + 1):
            try:
                model = self._model(cheap, self._has_gradient(cheap))
            except Unfit as reason:
                raise Useless(f"on it {reason}") from reason
            audit = Audit(
                model, self.exact, learner, self.ledger, self.settings.particles, further, generator
            )
            # The first lesson's ensemble is too straight to show a network a curved sheet.
            last = lesson == _LESSONS or not (learner and learner.alone and learner.learns)
            try:
                return audit.path(may_curve=last)
            except Useless:
                if last or learner is None or audit.chart is None:
                    raise
                solved.append(
                    lessons.near_the_sheet(model, audit.chart, self.exact, _SOLVES, generator)
                )
                lessons.from_scratch(learner, solved, generator)
        raise AssertionError("The last lesson returns or raises.")

    def restored(self, tensors: dict[str, Tensor]) -> LinearisedPath:
        """The path that gave these `tensors`."""
        kind = Differences if "step" in tensors else Residuals
        model = kind(
            self.cheap if self.cheap and "mend" in tensors else self.exact, self.settings.dtype
        )
        found = restored_survey(model, tensors)
        if "mend" not in tensors:
            return LinearisedPath(model, found)
        if self.learner:
            self.learner.restore(tensors)
        return GuidedPath(model, found, self.exact, self.learner, Mend(int(tensors["mend"])))
