"""Priors: modules that map standard normal coordinates `[batch, dim]` to values."""

from torchsmc.priors.base import Prior
from torchsmc.priors.distribution import DistributionPrior
from torchsmc.priors.facies import FaciesPrior
from torchsmc.priors.field import FieldPrior
from torchsmc.priors.gaussian import GaussianPrior, LogNormalPrior
from torchsmc.priors.joint import JointPrior
from torchsmc.priors.mesh import MeshPrior

__all__ = [
    "DistributionPrior",
    "FaciesPrior",
    "FieldPrior",
    "GaussianPrior",
    "JointPrior",
    "LogNormalPrior",
    "MeshPrior",
    "Prior",
]
