"""Fourier neural operators that stand in for a slow model, with their training and their files.

A `NeuralOperator` learns any map from fields to fields. A `Correction` learns only what a cheap
model lacks at the data. An `Emulator` learns a model's predictions from few of its solves.
"""

from typing import TYPE_CHECKING, Any

from surrogates.correction import Correction
from surrogates.emulator import Emulator
from surrogates.errors import SurrogateError
from surrogates.model import Architecture, NeuralOperator
from surrogates.storage import load, save
from surrogates.training import Training, train

if TYPE_CHECKING:
    from torchsmc.multifidelity.pretraining import train_for

__all__ = [
    "Architecture",
    "Correction",
    "Emulator",
    "NeuralOperator",
    "SurrogateError",
    "Training",
    "load",
    "save",
    "train",
    "train_for",
]


def __getattr__(name: str) -> Any:
    """Import `train_for` on first use. It lives in torchsmc, whose priors and models it takes."""
    if name != "train_for":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torchsmc.multifidelity.pretraining import train_for

    return train_for
