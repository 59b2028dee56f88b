"""Do two seeds agree within their stated errors? On ten made-up rough aquifers, or on a site.

    python -m benchmarks.agreement [--problem FILE.toml] [--seeds 2]

The *gap* is the root mean square difference of two seeds' mean maps, in posterior standard
deviations; `effective_samples` says what to expect of it. With more seeds, the worst pair is shown.
"""

import itertools
import math
from pathlib import Path

import torch

import torchsmc
from benchmarks.common import banded_seconds, machine, parser, run, table
from torchsmc import load_problem
from torchsmc._core.tensors import field_of
from torchsmc.problem.base import Problem
from torchsmc.problem.scene import Scene

#: Wells, the standard deviation of ln T, the noise, and the cells along a side.
AQUIFERS = [
    (10, 0.5, 0.05, 16),
    (10, 2.5, 0.05, 24),
    (20, 1.0, 0.5, 20),
    (25, 2.0, 0.1, 24),
    (40, 1.5, 0.002, 24),
    (50, 2.3, 0.05, 32),
    (60, 1.0, 0.02, 48),
    (100, 0.5, 0.01, 32),
    (120, 2.0, 0.2, 28),
    (200, 1.5, 0.1, 32),
]


def aquifer(wells: int, std: float, noise: float, cells: int, seed: int) -> Problem:
    """A truth from the prior, with recharge, a pump and a regional gradient."""
    grid, generator = torchsmc.Grid((cells, cells)), torch.Generator().manual_seed(seed)
    prior = torchsmc.FieldPrior.from_correlation(grid, std, 0.3)
    sides = {"west": torchsmc.Head(10), "north": torchsmc.Flux(), "south": torchsmc.Flux()}
    darcy = torchsmc.Darcy(grid, 5.0, boundary=sides, wells=[torchsmc.Well(0.4, 0.55, -2)])
    points = 0.05 + 0.9 * torch.rand(wells, 2, generator=generator)
    forward = torch.nn.Sequential(darcy, torchsmc.PointValues(grid, points))
    data = forward(prior.sample(1, generator))[0] + noise * torch.randn(wells, generator=generator)
    title = f"{wells} wells, std {std}, noise {noise}, {cells}²"
    return Problem(prior, torchsmc.GaussianLikelihood(forward, data, noise), Scene(title, grid), {})


def compared(problem: Problem, seeds: range, particles: int) -> list[object]:
    """One row."""
    runs = [run(problem, seed=seed, particles=particles) for seed in seeds]
    maps, evidences = [], []
    for one, other in itertools.combinations(runs, 2):
        gap = (field_of(one.mean) - field_of(other.mean)) / field_of(one.std)
        expected = math.sqrt(1 / one.effective_samples + 1 / other.effective_samples)
        maps.append((float(gap.square().nanmean().sqrt()), expected))
        error = math.hypot(one.log_evidence_error, other.log_evidence_error)
        evidences.append((abs(one.log_evidence - other.log_evidence), error))
    return [
        problem.scene.title,
        "/".join(sorted({posterior.start for posterior in runs})),
        *(f"{value:.3f}" for value in max(maps)),
        *(f"{value:.2f}" for value in max(evidences)),
        f"{max(posterior.seconds for posterior in runs) / banded_seconds():,.0f}",
        sum(len(posterior.warnings) for posterior in runs),
    ]


def main() -> None:
    """Print the table."""
    arguments = parser(__doc__)
    arguments.add_argument("--problem", type=Path)
    arguments.add_argument("--seeds", type=int, default=2)
    options = arguments.parse_args()
    sizes = [(5, 1.0, 0.1, 6)] if options.quick else AQUIFERS
    problems = (aquifer(*size, options.seed + number) for number, size in enumerate(sizes))
    seeds = range(options.seed, options.seed + options.seeds)
    print(machine())
    header = ["problem", "start", "gap", "expected", "gap in log evidence", "its stated error"]
    chosen = [load_problem(options.problem)] if options.problem else problems
    rows = (compared(problem, seeds, 100 if options.quick else 1000) for problem in chosen)
    table([*header, "units, the slower", "warnings"], rows)


if __name__ == "__main__":
    main()
