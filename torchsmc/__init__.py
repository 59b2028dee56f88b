"""Bayesian inversion of PDEs by tempered sequential Monte Carlo in function space."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsmc.darcy import Darcy, Flux, Head, Well
    from torchsmc.distance import marginal_distance
    from torchsmc.errors import InputError, SamplingError, SamplingWarning, SolveError
    from torchsmc.grid import Grid, PointValues
    from torchsmc.likelihoods import GaussianLikelihood
    from torchsmc.models import NumpyModel, UMBridgeModel
    from torchsmc.posterior import Posterior
    from torchsmc.priors import (
        FieldPrior,
        GaussianPrior,
        JointPrior,
        LogNormalPrior,
        MeshPrior,
        Prior,
    )
    from torchsmc.report.panels import plot_marginals
    from torchsmc.sampling import sample
    from torchsmc.smc.surrogate import Surrogate

__version__ = "0.1.0"

__all__ = [
    "Darcy",
    "FieldPrior",
    "Flux",
    "GaussianLikelihood",
    "GaussianPrior",
    "Grid",
    "Head",
    "InputError",
    "JointPrior",
    "LogNormalPrior",
    "MeshPrior",
    "NumpyModel",
    "PointValues",
    "Posterior",
    "Prior",
    "SamplingError",
    "SamplingWarning",
    "SolveError",
    "Surrogate",
    "UMBridgeModel",
    "Well",
    "marginal_distance",
    "plot_marginals",
    "sample",
]

# Names are loaded on first use, so that `--help` answers without waiting for torch.
_HOMES = {
    "darcy": ("Darcy", "Flux", "Head", "Well"),
    "distance": ("marginal_distance",),
    "errors": ("InputError", "SamplingError", "SamplingWarning", "SolveError"),
    "grid": ("Grid", "PointValues"),
    "likelihoods": ("GaussianLikelihood",),
    "models": ("NumpyModel", "UMBridgeModel"),
    "posterior": ("Posterior",),
    "priors": ("FieldPrior", "GaussianPrior", "JointPrior", "LogNormalPrior", "MeshPrior", "Prior"),
    "report.panels": ("plot_marginals",),
    "sampling": ("sample",),
    "smc.surrogate": ("Surrogate",),
}


def __getattr__(name: str) -> Any:
    if name == "kernels":
        return importlib.import_module(f"{__name__}.kernels")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
