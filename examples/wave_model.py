"""The speed of sound in a wall, from what it reflects: complex data, with correlated errors.

A plane wave meets a wall of many thin layers. The data are its complex reflection coefficients at
24 frequencies, and the instrument's errors at neighbouring frequencies are alike.
"""

import sys

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsmc

grid = torchsmc.Grid((40,))
frequencies = torch.linspace(0.1, 2.4, 24, dtype=torch.float64)


def reflection(log_speed: Tensor) -> Tensor:
    """`[batch, layers]` → `[batch, frequencies]`. The speed on both sides of the wall is 1."""
    impedance = torch.ones(1, dtype=torch.complex128)
    for speed in log_speed.exp().flip(1).T[..., None]:
        phase = 2 * torch.pi * frequencies * grid.spacing[0] / speed
        cos, sin = phase.cos(), 1j * phase.sin()
        impedance = speed * (impedance * cos + speed * sin) / (speed * cos + impedance * sin)
    return (impedance - 1) / (impedance + 1)


prior, generator = torchsmc.FieldPrior.from_correlation(grid, 0.1, 0.4), torch.Generator()
truth = prior.sample(1, generator.manual_seed(1))
covariance = 0.01**2 * (-(frequencies[:, None] - frequencies).abs() / 0.3).exp()
errors = torch.linalg.cholesky(covariance) @ torch.randn(24, 2, generator=generator).double()
data = reflection(truth)[0] + torch.view_as_complex(errors)

likelihood = torchsmc.GaussianLikelihood(reflection, data, covariance=covariance)
quick = torchsmc.laplace(prior, likelihood, seed=0)
posterior = torchsmc.sample(prior, likelihood, particles=500, seed=0)
low, high = posterior.samples.quantile(torch.tensor([0.005, 0.995]).double(), 0)
print(f"The 99 % band holds {((low < truth) & (truth < high)).double().mean():.0%} of the truth.")
print(f"The log evidence is {posterior.log_evidence:.1f}; Laplace's is {quick.log_evidence:.1f}.")

if __name__ == "__main__" and sys.argv[-1].endswith(".png"):
    figure, depth = Figure(figsize=(6, 3.2), layout="constrained"), grid.axes[0]
    axes = figure.add_subplot(xlabel="depth", ylabel="speed of sound")
    axes.fill_between(depth, low.exp(), high.exp(), alpha=0.5, label="posterior, 99 %")
    axes.plot(depth, quick.map.exp(), label="MAP point")
    axes.plot(depth, truth[0].exp(), "k", label="truth")
    axes.legend(frameon=False)
    figure.savefig(sys.argv[-1], dpi=110)
