"""The built-in kernels, and their protocol. Users import them from `torchsmc.kernels`."""

from torchsmc.inference.kernels.base import Kernel, Move, Proposal, Stage
from torchsmc.inference.kernels.gm import GM
from torchsmc.inference.kernels.hmc import HMC
from torchsmc.inference.kernels.kde import KDE
from torchsmc.inference.kernels.mixture_pcn import MixturePCN
from torchsmc.inference.kernels.pcn import PCN
from torchsmc.inference.kernels.pcn_gm import PCNGM
from torchsmc.inference.kernels.rw import RandomWalk

__all__ = [
    "GM",
    "HMC",
    "KDE",
    "PCN",
    "PCNGM",
    "Kernel",
    "MixturePCN",
    "Move",
    "Proposal",
    "RandomWalk",
    "Stage",
]
