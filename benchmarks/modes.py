"""Whether the default run finds second modes, folds, bumps and tails, against quadrature.

    python -m benchmarks.modes [--problems 80] [--shapes fold bump]

One direction t of a standard normal prior is read through a function of a random shape, so that
2 to 50 % of the posterior lies apart from the rest. Up to 100 more directions are read beside it,
in every third problem through a curve. The whole is turned at random. Every fourth problem has a
surrogate that knows only the main mode.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

import torchsmc
from benchmarks.common import machine, parser, table

NOISE = 0.05
AXIS = torch.linspace(-7, 7, 56_001, dtype=torch.float64)
LOG_PRIOR = -AXIS.square() / 2 + math.log(float(AXIS[1] - AXIS[0]) / math.sqrt(2 * math.pi))
Curve = Callable[[Tensor], Tensor]


def fold(a: float, b: float, c: float) -> tuple[Curve, float]:
    """It rises, and turns back. Like every shape, it is given three numbers between 0 and 1."""
    return lambda t: t - (1 + 4 * a) * (t - 0.5 - b).clamp(min=0).square(), 0.3 + b - 0.8 * c


def bump(a: float, b: float, c: float) -> tuple[Curve, float]:
    """A narrow bump on a straight line reaches the reading, or passes it."""
    place, width, reading = -0.6 - 1.1 * a, 0.08 + 0.2 * b, 0.3 + c
    height = (reading - place) * (1 + 0.3 * (a * 7 % 1) ** 2)
    return lambda t: t + height * (-(((t - place) / width) ** 2) / 2).exp(), reading


def mirror(a: float, b: float, c: float) -> tuple[Curve, float]:
    """A parabola has two roots."""
    return lambda t: (0.5 + c) * (t - 0.8 * a).square(), 0.5 + 2 * b


def wave(a: float, b: float, c: float) -> tuple[Curve, float]:
    """A wavy line passes the reading several times."""
    return lambda t: 0.4 * t + (0.5 + 0.5 * a) * ((2 + 2 * b) * t).sin(), 1.6 * c - 0.8


def tail(a: float, b: float, c: float) -> tuple[Curve, float]:
    """It saturates a little above the reading, so that all that lies beyond fits fairly well."""
    top, sharpness = 0.3 + 1.7 * a, 20 + 60 * b
    reading = top - NOISE * (1.8 + 1.7 * c)
    return lambda t: top - torch.nn.functional.softplus(top - t, sharpness), reading


SHAPES = {shape.__name__: shape for shape in (fold, bump, mirror, wave, tail)}


def quadrature(curve: Curve, readings: Tensor | float) -> Tensor:
    """The log of prior × likelihood at each node of `AXIS`."""
    return LOG_PRIOR + torch.distributions.Normal(curve(AXIS), NOISE).log_prob(readings)


@dataclass
class Case:
    """A `curve` and its `reading`, beside so many `informed` directions that may be `curved`."""

    curve: Curve
    reading: float
    informed: int = 0
    curved: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        generator, dim = torch.Generator().manual_seed(self.seed), self.informed + 6
        self.turn = torch.linalg.qr(torch.randn(dim, dim, generator=generator).double()).Q
        self.prior = torchsmc.GaussianPrior(torch.zeros(dim), 1)
        self.others = self._side(torch.randn(self.informed, generator=generator).double())
        logs = quadrature(self.curve, torch.tensor(self.reading))
        self.weights = logs.softmax(0)
        self.log_evidence = float(
            logs.logsumexp(0) + quadrature(self._side, self.others[:, None]).logsumexp(1).sum()
        )
        # The parts are the basins of the density's maxima, and any plateau of the curve.
        dips = (logs[1:-1] < logs[:-2]) & (logs[1:-1] <= logs[2:])
        flat = self.curve(AXIS).diff().abs() < 0.01 * (AXIS[1] - AXIS[0])
        plateau = (flat[1:] & ~flat[:-1]) & flat[-1]
        self.edges = [0, *((dips | plateau).nonzero()[:, 0] + 1).tolist(), len(AXIS) - 1]
        self.masses, self.basins = (
            np.array([float(part[a:b].sum()) for a, b in pairwise(self.edges)])
            for part in (self.weights, LOG_PRIOR.exp())
        )

    def _side(self, s: Tensor) -> Tensor:
        return s + 0.5 * self.curved * (2 * s).tanh() + 0.1 * self.curved * s**3

    def likelihood(self, curve: Curve | None = None) -> torchsmc.GaussianLikelihood:
        """With its own curve, or with another."""

        def forward(z: Tensor) -> Tensor:
            t = z @ self.turn[:, : 1 + self.informed]
            return torch.cat([(curve or self.curve)(t[:, :1]), self._side(t[:, 1:])], 1)

        return torchsmc.GaussianLikelihood(forward, [self.reading, *self.others.tolist()], NOISE)

    def surrogate(self) -> torchsmc.GaussianLikelihood:
        """The tangent at the point where the likelihood is high and the curve is steepest."""
        slopes = self.curve(AXIS).diff() / (AXIS[1] - AXIS[0])
        best = int((self.weights[1:] * slopes.abs().clamp(max=1)).argmax())
        return self.likelihood(lambda t: self.curve(AXIS[best]) + slopes[best] * (t - AXIS[best]))

    def worst_share(self, posterior: torchsmc.Posterior) -> tuple[float, float, float]:
        """Among the parts whose basin holds 3 % of the prior: the true and the found mass of the
        worst, and their difference in standard errors of half as many independent draws."""
        t = posterior.coordinates.double() @ self.turn[:, 0]
        found = np.histogram(t, AXIS[self.edges])[0] / len(t)
        errors = np.sqrt((self.masses * (1 - self.masses) + 1 / len(t)) / (len(t) / 2))
        scores = np.abs(found - self.masses) / errors * (self.basins >= 0.03)
        worst = scores.argmax()
        return self.masses[worst], found[worst], scores[worst]


def family(number: int, shapes: list[str]) -> tuple[str, Case]:
    """The problem of that number, and its shape's name."""
    random, name = np.random.default_rng(number), shapes[number % len(shapes)]
    informed = int(random.choice([0, 1, 3, 10, 25, 50, 100]))
    while True:
        curve, reading = SHAPES[name](*random.uniform(size=3).tolist())
        if 0.02 <= 1 - Case(curve, reading).masses.max() <= 0.5:
            return name, Case(curve, reading, informed, number % 3 == 2, number)


def main() -> None:
    """Print a row for each problem, and the totals."""
    arguments = parser(__doc__)
    arguments.add_argument("--problems", type=int, default=80)
    arguments.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    options, scores = arguments.parse_args(), []
    print(machine())

    def row(number: int) -> list[object]:
        name, case = family(number, options.shapes)
        surrogate = case.surrogate() if number % 4 == 3 else None
        with warnings.catch_warnings(action="ignore"):
            run = torchsmc.sample(case.prior, case.likelihood(), surrogate=surrogate, seed=number)
        (mass, found, score), error = case.worst_share(run), run.log_evidence - case.log_evidence
        scores.append([score < 4, abs(error) < 0.15, abs(error) < 2 * run.log_evidence_error])
        return [
            number,
            name + ", curved" * case.curved + ", surrogate" * bool(surrogate),
            case.informed,
            f"{mass:.3f}, {found:.3f}" + " (off)" * (not scores[-1][0]),
            f"{error:+.3f} ± {run.log_evidence_error:.3f}" + " (off)" * (not scores[-1][1]),
            f"{run.start}, {run.settings['components']}",
            f"{run.exact_evaluations:,}",
            ", ".join(run.diagnostics),
        ]

    header = ["problem", "shape", "informed", "worst part: true, found", "error of log Z"]
    numbers = range(options.seed, options.seed + (2 if options.quick else options.problems))
    table([*header, "start, components", "evaluations", "diagnostics"], map(row, numbers))
    totals = ["problems", "shares within 4 errors", "log Z within 0.15", "within 2 stated errors"]
    table(totals, [[len(scores), *np.sum(scores, 0)]])


if __name__ == "__main__":
    main()
