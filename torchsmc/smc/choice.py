"""Which start a run takes."""

import torch

from torchsmc import draws
from torchsmc.errors import InputError
from torchsmc.kernels import MixturePCN
from torchsmc.kernels.names import name_of
from torchsmc.likelihoods import shows_predictions
from torchsmc.smc.linearised.guards import Unfit
from torchsmc.smc.linearised.path import LinearisedPath
from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.survey import survey
from torchsmc.smc.settings import Settings
from torchsmc.smc.target import Target

#: With fewer particles than this, the guards could not tell a stranger from them.
_FEWEST_PARTICLES = 50


def wants_linearised(settings: Settings, target: Target, has_surrogate: bool) -> bool:
    """Whether to try the linearised start. To ask for it where it cannot be had is an error."""
    kernel, cause = settings.kernel, None
    if not shows_predictions(target.likelihood):
        cause = "needs a GaussianLikelihood, whose residuals it straightens"
    elif has_surrogate:
        cause = "does not go with a surrogate"
    elif name_of(kernel) == "hmc":
        cause = "does not go with the kernel 'hmc'"
    elif settings.particles < _FEWEST_PARTICLES:
        cause = f"needs at least {_FEWEST_PARTICLES} particles"
    if settings.start == "linearised" and cause:
        raise InputError(f"The linearised start {cause}. Use the start 'auto' or 'prior'.")
    suits = isinstance(kernel, MixturePCN) and kernel.wants_gradient and not cause
    return settings.start == "linearised" or (settings.start == "auto" and suits)


def linearised(settings: Settings, target: Target, generator: torch.Generator) -> LinearisedPath:
    """Raises `Unfit` if the model does not allow it."""
    if not target.has_gradient(draws.normal((2, target.prior.dim), generator, settings.dtype) / 4):
        raise Unfit("torch cannot differentiate the model")
    model = Residuals(target, settings.dtype)
    return LinearisedPath(model, survey(model, generator))
