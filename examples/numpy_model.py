"""A plain NumPy function of one sample, in a pool of processes: drawdown in a pumping test."""

import numpy as np
from scipy.special import exp1

import torchsmc

hours = np.geomspace(0.1, 24, 12)


def drawdown(parameters: np.ndarray) -> np.ndarray:
    """Theis's solution 30 m from a well that pumps 40 m³/h, from ln T and ln S."""
    transmissivity, storativity = np.exp(parameters)
    if storativity > 1:
        raise torchsmc.SolveError(f"a storativity of {storativity:.1f} is impossible")
    return (
        40 / (4 * np.pi * transmissivity) * exp1(30**2 * storativity / (4 * transmissivity * hours))
    )


data = drawdown(np.array([2.0, -7.0]))
prior = torchsmc.GaussianPrior(mean=[1.0, -6.0], covariance=[1.0, 1.0])
with torchsmc.NumpyModel(drawdown, workers=2) as model:
    likelihood = torchsmc.GaussianLikelihood(model, data, noise=0.01)
    posterior = torchsmc.sample(prior, likelihood, particles=500, seed=0)
print("ln T and ln S:", posterior.mean.numpy().round(1))
