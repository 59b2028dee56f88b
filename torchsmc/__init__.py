"""Bayesian inversion of PDEs by tempered sequential Monte Carlo in function space."""

from typing import TYPE_CHECKING

from torchsmc._core.lazy import loader
from torchsmc._core.version import __version__ as __version__

if TYPE_CHECKING:
    from torchsmc._core.errors import InputError, SamplingError, SamplingWarning, SolveError
    from torchsmc._core.grid import Grid, PointValues
    from torchsmc.analysis.comparison import compare
    from torchsmc.analysis.distance import marginal_distance
    from torchsmc.analysis.forecasts import forecast
    from torchsmc.analysis.ranks import calibration
    from torchsmc.analysis.worth import data_worth
    from torchsmc.darcy import Darcy, Flux, Head, Well
    from torchsmc.groundwater.loading import load_problem
    from torchsmc.likelihoods import GaussianLikelihood
    from torchsmc.mixture.module import GaussianMixture
    from torchsmc.models import NumpyModel, UMBridgeModel
    from torchsmc.multifidelity.surrogate import Surrogate
    from torchsmc.priors import (
        DistributionPrior,
        FaciesPrior,
        FieldPrior,
        GaussianPrior,
        JointPrior,
        LogNormalPrior,
        MeshPrior,
        Prior,
    )
    from torchsmc.problem.logs import Boreholes
    from torchsmc.report.files import write_results
    from torchsmc.report.panels import plot_marginals
    from torchsmc.run.laplace import laplace
    from torchsmc.run.module import SMC
    from torchsmc.run.posterior import Posterior
    from torchsmc.run.sampling import sample

__all__ = [
    "SMC",
    "Boreholes",
    "Darcy",
    "DistributionPrior",
    "FaciesPrior",
    "FieldPrior",
    "Flux",
    "GaussianLikelihood",
    "GaussianMixture",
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
    "calibration",
    "compare",
    "data_worth",
    "forecast",
    "laplace",
    "load_problem",
    "marginal_distance",
    "plot_marginals",
    "sample",
    "write_results",
]

# Names are loaded on first use, so that `--help` answers without waiting for torch.
_HOMES = {
    "darcy": ("Darcy", "Flux", "Head", "Well"),
    "analysis.distance": ("marginal_distance",),
    "analysis.forecasts": ("forecast",),
    "analysis.worth": ("data_worth",),
    "analysis.comparison": ("compare",),
    "analysis.ranks": ("calibration",),
    "run.laplace": ("laplace",),
    "_core.errors": ("InputError", "SamplingError", "SamplingWarning", "SolveError"),
    "_core.grid": ("Grid", "PointValues"),
    "likelihoods": ("GaussianLikelihood",),
    "models": ("NumpyModel", "UMBridgeModel"),
    "run.posterior": ("Posterior",),
    "priors": (
        "DistributionPrior",
        "FaciesPrior",
        "FieldPrior",
        "GaussianPrior",
        "JointPrior",
        "LogNormalPrior",
        "MeshPrior",
        "Prior",
    ),
    "problem.logs": ("Boreholes",),
    "groundwater.loading": ("load_problem",),
    "report.files": ("write_results",),
    "report.panels": ("plot_marginals",),
    "run.sampling": ("sample",),
    "multifidelity.surrogate": ("Surrogate",),
    "run.module": ("SMC",),
    "mixture.module": ("GaussianMixture",),
    "kernels": (),
    "smc": (),
}


__getattr__ = loader(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
