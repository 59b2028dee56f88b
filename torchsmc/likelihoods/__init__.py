"""Likelihoods: callables from values `[batch, ...]` to log-likelihoods `[batch]`."""

from torchsmc.likelihoods.gaussian import GaussianLikelihood, Likelihood, shows_predictions

__all__ = ["GaussianLikelihood", "Likelihood", "shows_predictions"]
