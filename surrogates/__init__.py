"""A Fourier neural operator that learns any forward map from fields to fields."""

from surrogates.correction import Correction
from surrogates.errors import SurrogateError
from surrogates.model import Architecture, NeuralOperator
from surrogates.storage import load, save
from surrogates.training import Training, train

__all__ = [
    "Architecture",
    "Correction",
    "NeuralOperator",
    "SurrogateError",
    "Training",
    "load",
    "save",
    "train",
]
