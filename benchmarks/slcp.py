"""The SLCP benchmark of Papamakarios, Sterratt and Murray: a simple likelihood, a complex
posterior.

Five unknowns are uniform on (−3, 3). Four points are drawn from a Gaussian whose mean is the first
two, whose standard deviations are the squares of the next two, and whose correlation is the tanh of
the last. The signs of the third and the fourth are not told, so there are four modes of equal
weight.
The evidence is set beside that of importance sampling from the prior.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torchsmc
from benchmarks import common

TRUTH = (0.7, -2.9, -1.0, -0.9, 0.6)
PRIOR = torchsmc.DistributionPrior(torch.distributions.Uniform(-3 * torch.ones(5), 3.0))


def points_of(truth: Tensor, generator: torch.Generator) -> Tensor:
    """`[4, 2]`."""
    first, second = torch.randn(2, 4, dtype=torch.float64, generator=generator)
    rho = truth[4].tanh()
    return truth[:2] + truth[2:4] ** 2 * torch.stack(
        [first, rho * first + (1 - rho**2).sqrt() * second], 1
    )


def likelihood_of(points: Tensor) -> Any:
    """Of those `points`."""

    def likelihood(theta: Tensor) -> Tensor:
        sizes, rho = theta[:, 2:4].square(), theta[:, 4:].tanh()
        a, b = ((points - theta[:, None, :2]) / sizes[:, None]).unbind(2)
        squares = ((a.square() - 2 * rho * a * b + b.square()) / (1 - rho.square())).sum(1)
        each = math.log(2 * math.pi) + sizes.log().sum(1) + (1 - rho[:, 0].square()).log() / 2
        return -squares / 2 - len(points) * each

    return likelihood


def by_importance(likelihood: Any, millions: int) -> tuple[float, float]:
    """The log evidence, and its standard error."""
    generator = torch.Generator().manual_seed(0)
    blocks = (
        6 * torch.rand(250_000, 5, dtype=torch.float64, generator=generator) - 3
        for _ in range(4 * millions)
    )
    means = torch.stack([likelihood(block).nan_to_num(-math.inf).exp().mean() for block in blocks])
    return float(means.mean().log()), float(means.std() / means.mean()) / len(means) ** 0.5


def main() -> None:
    """Print the table."""
    arguments = common.parser(__doc__)
    arguments.add_argument(
        "--data-sets", type=int, default=2, help="the first has the paper's truth"
    )
    arguments.add_argument("--seeds", type=int, default=5)
    arguments.add_argument("--millions", type=int, default=40)
    options = arguments.parse_args()
    vars(options).update({"data_sets": 1, "seeds": 1, "millions": 1} if options.quick else {})
    print(common.machine())

    def rows() -> Iterator[list[object]]:
        for number in range(options.data_sets):
            generator = torch.Generator().manual_seed(number)
            truth = PRIOR.sample(1, generator)[0] if number else torch.tensor(TRUTH).double()
            likelihood = likelihood_of(points_of(truth, generator))
            exact, error = by_importance(likelihood, options.millions)
            for seed in range(options.seed, options.seed + options.seeds):
                result = torchsmc.sample(PRIOR, likelihood, seed=seed)
                modes = ((result.samples[:, 2:4] > 0) * torch.tensor([1, 2])).sum(1)
                shares = modes.bincount(minlength=4) / len(modes)
                gap, own = result.log_evidence - exact, result.log_evidence_error
                worst = (
                    float((shares - 0.25).abs().max()) / (3 / 16 / result.effective_samples) ** 0.5
                )
                evidence = [
                    f"{exact:.2f} ± {error:.2f}",
                    f"{gap:+.3f}",
                    f"{own:.3f}",
                    f"{abs(gap) / math.hypot(own, error):.1f}",
                ]
                yield [
                    number,
                    seed,
                    *evidence,
                    " ".join(f"{s:.2f}" for s in shares),
                    f"{worst:.1f}",
                    len(result.warnings),
                ]

    header = ["data", "seed", "log evidence", "our error", "stated", "in errors"]
    common.table([*header, "weights", "worst, in errors", "warnings"], rows())


if __name__ == "__main__":
    main()
