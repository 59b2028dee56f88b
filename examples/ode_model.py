"""An epidemic from its daily counts: an ODE, priors from torch.distributions, and two models.

The SIR equations are integrated for a whole batch at once, so that torch can differentiate them.
"""

import sys

import torch
from matplotlib.figure import Figure
from torch import Tensor, distributions

import torchsmc

DAYS, PEOPLE = 14, 800.0


def infected(values: dict[str, Tensor]) -> Tensor:
    """The logarithm of their number at the end of each day, `[batch, DAYS]`, by Heun's method."""
    spread, recovery = values["spread"], values.get("recovery", 0.0)

    def rates(state: Tensor) -> Tensor:
        healthy, ill = state.exp()
        return torch.stack([-spread * ill / PEOPLE, spread * healthy / PEOPLE - recovery])

    state, counts = torch.stack([PEOPLE - values["first"], values["first"]]).log(), []
    for _ in range(2 * DAYS):
        slope = rates(state)
        state = state + (slope + rates(state + slope / 2)) / 4
        counts.append(state[1])
    return torch.stack(counts[1::2], 1)


truth = {"spread": torch.tensor([1.7]), "recovery": torch.tensor([0.45]), "first": torch.ones(1)}
data = infected(truth)[0] + 0.15 * torch.randn(DAYS, generator=torch.Generator().manual_seed(0))

likelihood = torchsmc.GaussianLikelihood(infected, data, noise=lambda values: values["noise"])
shared = {
    "spread": distributions.Gamma(4.0, 2.0),
    "first": distributions.LogNormal(0.0, 1.0),
    "noise": distributions.LogNormal(-1.5, 0.7),
}
priors = {"SIR": shared | {"recovery": distributions.Beta(2.0, 3.0)}, "SI": shared}
results = {
    name: torchsmc.sample(torchsmc.JointPrior(parts), likelihood, particles=500, seed=0)
    for name, parts in priors.items()
}
reproduction = results["SIR"].predict(lambda values: values["spread"] / values["recovery"])
print(torchsmc.compare(results))
print(f"R0 is {reproduction.mean():.1f} ± {reproduction.std():.1f}; the truth is {1.7 / 0.45:.1f}.")

if __name__ == "__main__" and sys.argv[-1].endswith(".png"):
    figure, days = Figure(figsize=(6, 3.2), layout="constrained"), range(1, DAYS + 1)
    axes = figure.add_subplot(xlabel="day", ylabel="infected", yscale="log")
    for name, posterior in results.items():
        band = posterior.predictions.exp().quantile(torch.tensor([0.05, 0.95]).double(), 0)
        axes.fill_between(days, *band, alpha=0.5, label=f"{name}, 90 %")
    axes.plot(days, data.exp(), "k.", label="counted")
    axes.legend(frameon=False)
    figure.savefig(sys.argv[-1], dpi=110)
