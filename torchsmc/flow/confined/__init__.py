"""Steady Darcy flow, −∇·(eᵘ∇w) = f, for batches of log-permeabilities u."""

from torchsmc.flow.confined.conditions import Flux, Head, Well
from torchsmc.flow.confined.darcy import Darcy

__all__ = ["Darcy", "Flux", "Head", "Well"]
