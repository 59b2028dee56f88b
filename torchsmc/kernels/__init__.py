"""Kernels, which move the particles, and the protocol for writing another."""

from torchsmc.inference.kernels import (
    GM,
    HMC,
    KDE,
    PCN,
    PCNGM,
    Kernel,
    MixturePCN,
    Move,
    Proposal,
    RandomWalk,
    Stage,
)
from torchsmc.inference.kernels.base import Layer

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
    "Stage",
]
