"""Which start a run takes."""

from typing import TypeGuard

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.errors import InputError
from torchsmc.kernels import MixturePCN
from torchsmc.kernels.names import name_of
from torchsmc.likelihoods import shows_predictions
from torchsmc.smc.linearised.audit import guided
from torchsmc.smc.linearised.guards import Unfit
from torchsmc.smc.linearised.guided import GuidedPath
from torchsmc.smc.linearised.path import LinearisedPath, restored_survey
from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.survey import survey
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import Ledger
from torchsmc.smc.target import Target

#: With fewer particles than this, the guards could not tell a stranger from them.
_FEWEST_PARTICLES = 50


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


def linearised(
    settings: Settings,
    exact: Target,
    cheap: Target | None,
    ledger: Ledger,
    generator: torch.Generator,
) -> LinearisedPath:
    """Raises `Unfit` if the model does not allow it, and `Useless` for a poor surrogate."""
    target = cheap if guides(cheap) else exact
    if not target.has_gradient(draws.normal((2, target.prior.dim), generator, settings.dtype) / 4):
        raise Unfit("torch cannot differentiate the model")
    model = Residuals(target, settings.dtype)
    if target is exact:
        return LinearisedPath(model, survey(model, generator))
    return guided(model, exact, ledger, generator)


def restored(
    settings: Settings, exact: Target, cheap: Target | None, tensors: dict[str, Tensor]
) -> LinearisedPath:
    """The path that gave these `tensors`."""
    model = Residuals(cheap if guides(cheap) else exact, settings.dtype)
    found = restored_survey(model, tensors)
    return GuidedPath(model, found, exact) if guides(cheap) else LinearisedPath(model, found)
