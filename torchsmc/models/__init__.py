"""Simulators that take one sample at a time, made into batched torch modules."""

from torchsmc.models.pool import NumpyModel
from torchsmc.models.remote import UMBridgeModel

__all__ = ["NumpyModel", "UMBridgeModel"]
