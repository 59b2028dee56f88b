"""Kernels, which move the particles, and the protocol for writing another."""

from torchsmc.kernels.base import Kernel, Layer, Move, Proposal
from torchsmc.kernels.gm import GM
from torchsmc.kernels.hmc import HMC
from torchsmc.kernels.kde import KDE
from torchsmc.kernels.mixture_pcn import MixturePCN
from torchsmc.kernels.pcn import PCN
from torchsmc.kernels.pcn_gm import PCNGM
from torchsmc.kernels.rw import RandomWalk

__all__ = [
    "GM",
    "HMC",
    "KDE",
    "PCN",
    "PCNGM",
    "Kernel",
    "Layer",
    "MixturePCN",
    "Move",
    "Proposal",
    "RandomWalk",
]
