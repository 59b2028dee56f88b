"""pCN with its default steps on the paper's dense data, with the shipped FNO and without.

    python -m benchmarks.pcn [--observations FILE.csv] [--reference FILE.npz] [--cells 20 128]

Seconds are the processor's. The correlation is that of the result with the start of the last
stage. The reference is by default a run of the default kernel on the same grid.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchsmc
from benchmarks import common
from torchsmc.problem.surrogates import cheap_likelihood


def _rows(cells: int, options: Any) -> Iterator[list[object]]:
    problem = common.paper_problem("dense", options.observations, cells)
    if options.reference:
        reference = common.Reference.load(options.reference)
    else:
        reference = common.Reference.of(common.run(problem, seed=options.seed + 1000))
    settings = {"particles": options.particles, "seed": options.seed, "steps": options.steps}
    for choice in options.choices:
        surrogate = None if choice == "none" else cheap_likelihood(choice, problem)[0]
        began = time.process_time()
        run = common.run(problem, kernel="pcn", surrogate=surrogate, **settings)
        seconds = time.process_time() - began
        yield [
            f"{cells}²",
            choice,
            f"{seconds:,.0f}",
            f"{sum(stage.steps for stage in run.stages):,}",
            f"{run.exact_evaluations / options.particles:,.0f}",
            f"{run.stages[-1].correlation:.2f}",
            f"{torchsmc.marginal_distance(run, reference.coefficients):.3f}",
            f"{run.log_evidence - reference.log_evidence:+.2f} ± {run.log_evidence_error:.2f}",
            ", ".join(run.diagnostics),
        ]


def main() -> None:
    """Print a row for each grid and each surrogate."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--observations", type=Path)
    arguments.add_argument("--reference", type=Path)
    arguments.add_argument("--cells", nargs="+", type=int, default=[20])
    arguments.add_argument("--choices", nargs="+", default=["darcy", "none"])
    arguments.add_argument("--particles", type=int, default=1000)
    arguments.add_argument("--steps", type=int, help="in each stage, in place of the default")
    options = arguments.parse_args()
    vars(options).update({"cells": [16], "particles": 50, "steps": 2} if options.quick else {})
    print(common.machine())
    header = ["grid", "surrogate", "seconds", "steps", "solves for each particle", "correlation"]
    rows = (row for cells in options.cells for row in _rows(cells, options))
    common.table([*header, "distance", "error of log evidence", ""], rows)


if __name__ == "__main__":
    main()
