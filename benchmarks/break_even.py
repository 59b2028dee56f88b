"""When a surrogate pays: exact moves beside the FNO and the coarse solver.

    python -m benchmarks.break_even [--observations FILE] [--models 20 64 128 fem]
        [--pcn-particles 1000] [--particles 1000] [--training-seconds S] [--quick]

`fem` is the scikit-fem twin on a 20² grid, as a slow model. `pcn` makes 50 steps. The FNO is the
shipped one; the time to train it is measured here, unless it is given.
"""

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from torch import nn

import torchsmc
from benchmarks.common import best_time, machine, paper_problem, parser, run, table
from torchsmc.cli.cheap import cheap_likelihood
from torchsmc.darcy.fem import FiniteElementDarcy


def training_seconds() -> float:
    """The time that `train.py` takes with its defaults."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "train.py", "--quiet", "--out", f"{folder}/darcy.safetensors"]
        return best_time(lambda: subprocess.run(command, check=True), 1)


def main() -> None:
    """Print the table."""
    arguments = parser(__doc__)
    arguments.add_argument("--observations", type=Path)
    arguments.add_argument("--models", nargs="+", default=["20", "64", "128", "fem"])
    arguments.add_argument("--kernels", nargs="+", default=["pcn", "mixture-pcn"])
    arguments.add_argument("--particles", type=int, default=1000)
    arguments.add_argument("--pcn-particles", type=int, default=1000)
    arguments.add_argument("--training-seconds", type=float)
    options = arguments.parse_args()
    if options.quick:
        options.models, options.kernels, options.particles = ["20"], ["mixture-pcn"], 200
    training = options.training_seconds or (math.nan if options.quick else training_seconds())

    def rows() -> Iterator[list[object]]:
        for model in options.models:
            problem = paper_problem(
                "dense", options.observations, 20 if model == "fem" else int(model)
            )
            cheap = [cheap_likelihood(name, problem)[0] for name in ("darcy", "coarse")]
            if model == "fem":
                grid = problem.flow.grid
                twin = nn.Sequential(
                    FiniteElementDarcy(grid), torchsmc.PointValues(grid, problem.flow.points)
                )
                problem = replace(problem, likelihood=problem.flow.likelihood(grid, twin))
            for kernel in options.kernels:
                size = {"particles": options.particles, "kernel": kernel, "seed": options.seed}
                size |= {"particles": options.pcn_particles, "steps": 50} if kernel == "pcn" else {}
                exact, fno, coarse = runs = [
                    run(problem, surrogate=s, **size) for s in (None, *cheap)
                ]
                saved = exact.seconds - fno.seconds
                yield [
                    "scikit-fem" if model == "fem" else f"{model}²",
                    kernel,
                    size["particles"],
                    " / ".join(f"{r.exact_evaluations:,}" for r in runs),
                    " / ".join(f"{r.seconds:.1f}" for r in runs),
                    *(f"{exact.seconds / r.seconds:.1f}×" for r in (fno, coarse)),
                    " / ".join(f"{r.layers[-1].second_acceptance:.2f}" for r in (fno, coarse)),
                    f"{training / saved:.1f}" if saved > 0 else "never",
                ]

    print(f"{machine()}; training takes {training:.0f} s")
    header = [
        "model",
        "kernel",
        "particles",
        "exact solves: exact / FNO / coarse",
        "seconds",
        "FNO",
        "coarse",
    ]
    table([*header, "last second-stage acceptance", "runs that repay the training"], rows())


if __name__ == "__main__":
    main()
