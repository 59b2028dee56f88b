"""A batched torch function as the forward model: the rate and amplitude of a decay."""

import torch

import torchsmc

times = torch.linspace(0, 2, 15, dtype=torch.float64)


def decay(parameters: torch.Tensor) -> torch.Tensor:
    """`[batch, 2]` → `[batch, 15]`. Torch can differentiate it, and the sampler finds that out."""
    amplitude, log_rate = parameters[:, :1], parameters[:, 1:]
    return amplitude * (-log_rate.exp() * times).exp()


data = decay(torch.tensor([[2.0, 0.5]]))[0]
prior = torchsmc.GaussianPrior(mean=[1.0, 0.0], covariance=[1.0, 1.0])
posterior = torchsmc.sample(prior, torchsmc.GaussianLikelihood(decay, data, noise=0.02), seed=0)
print("amplitude and log rate:", posterior.mean.numpy().round(2))
