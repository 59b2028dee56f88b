"""A kernel of your own: independent draws from a widened diagonal Gaussian."""

import torch

import torchsmc
from torchsmc.kernels import Move, Proposal, Stage


class Independent(Move):
    """Proposes from q = N(mean, std²) in the prior's whitened coordinates."""

    def __init__(self, mean: torch.Tensor, std: torch.Tensor) -> None:
        self.mean, self.std = mean, std

    def log_q_over_prior(self, z: torch.Tensor) -> torch.Tensor:
        """But for a constant."""
        return (z.square() - ((z - self.mean) / self.std).square()).sum(1) / 2

    def propose(
        self, coordinates: torch.Tensor, first: int, generator: torch.Generator
    ) -> Proposal:
        """The ratio is the Metropolis–Hastings one without the likelihood."""
        proposed = self.mean + self.std * torch.empty_like(coordinates).normal_(generator=generator)
        return Proposal(
            proposed, self.log_q_over_prior(coordinates) - self.log_q_over_prior(proposed)
        )


class IndependentKernel:
    """Fits q to each stage's weighted particles."""

    name = "independent"

    def calibrate(self, stage: Stage, generator: torch.Generator) -> Move:
        """Return the stage's move."""
        weights = stage.weights.to(stage.coordinates)
        mean = weights @ stage.coordinates
        return Independent(mean, 1.3 * (weights @ (stage.coordinates - mean).square()).sqrt())


likelihood = torchsmc.GaussianLikelihood(lambda values: values, data=[1.25, -2.5], noise=0.5)
prior = torchsmc.GaussianPrior([0, 0], [1, 1])
posterior = torchsmc.sample(prior, likelihood, kernel=IndependentKernel(), particles=4000, seed=0)
print("mean:", posterior.mean.numpy().round(1))
