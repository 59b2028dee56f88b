"""The paper's second experiment: 100 observations; accuracy, time, and refining the grid.

python -m benchmarks.paper_darcy [--observations FILE --truth FILE.npy --reference FILE.npz]
    [--parts kernels grids] [--rw-steps 200] [--rw-particles 1000] [--quick]
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchsmc
from benchmarks.common import (
    SCORES,
    Reference,
    paper_problem,
    parser,
    relative_error,
    run,
    run_parts,
    save,
    table,
)
from torchsmc.report.panels import field_map, label


def kernels(options: Any) -> None:
    """Each kernel on the 20² grid: the table, the means and the marginals."""
    problem = paper_problem("dense", options.observations, 4 if options.quick else 20)
    truth = np.load(options.truth) if options.truth else problem.scene.truth
    size = {"particles": 100 if options.quick else 1000, "seed": options.seed}
    run(problem, particles=100, steps=1, seed=0)  # Loading libraries is no kernel's cost.
    steps = {"gm": None, "kde": None, "pcn": 2 if options.quick else 200, "mixture-pcn": None}
    runs = {
        kernel: run(problem, kernel=kernel, steps=count, **size) for kernel, count in steps.items()
    }
    reference = (
        Reference.load(options.reference)
        if options.reference
        else Reference.of(runs["mixture-pcn"])
    )
    table(
        [
            "kernel",
            "relative error of the mean",
            *SCORES,
            "evaluations",
            "seconds",
            "faster than pcn",
            "warnings",
        ],
        (
            [
                kernel,
                "" if truth is None else f"{relative_error(posterior, truth):.4f}",
                *reference.scores(posterior),
                f"{posterior.exact_evaluations:,}",
                f"{posterior.seconds:.1f}",
                f"{runs['pcn'].seconds / posterior.seconds:.0f}×",
                len(posterior.warnings),
            ]
            for kernel, posterior in runs.items()
        ),
    )
    print(
        f"\ndistance between gm and pcn: {torchsmc.marginal_distance(runs['gm'], runs['pcn']):.3f}"
    )
    fields = {
        f"mean, {kernel}": runs[kernel].mean.numpy() for kernel in ("gm", "pcn", "mixture-pcn")
    }
    fields = fields if truth is None else {"truth": truth, **fields}
    limits = {"vmin": min(map(np.min, fields.values())), "vmax": max(map(np.max, fields.values()))}
    figure = Figure(figsize=(3.9 * len(fields), 3.3), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
        field_map(axes, problem.scene, values, title, "u", **limits)
    save(figure, options.out, "darcy_means.png")
    shown = {kernel: runs[kernel] for kernel in ("gm", "pcn", "mixture-pcn")}
    shown |= {"reference": reference.coefficients} if options.reference else {}
    save(torchsmc.plot_marginals(shown), options.out, "darcy_marginals.png")


def grids(options: Any) -> None:
    """The temperatures on ever finer grids."""
    sizes = (4,) if options.quick else (20, 40, 60, 80, 100)
    problems = [paper_problem("dense", options.observations, cells) for cells in sizes]
    runs = {
        "gm": (1000, None),
        "rw": (options.rw_particles, options.rw_steps),
        "mixture-pcn": (1000, None),
    }
    figure = Figure(figsize=(13, 3.7), layout="constrained")

    def rows() -> Iterator[list[object]]:
        for axes, kernel in zip(figure.subplots(1, 3, sharey=True), runs, strict=True):
            particles, steps = (100, 1) if options.quick else runs[kernel]
            for cells, problem in zip(sizes, problems, strict=True):
                posterior = run(
                    problem, kernel=kernel, particles=particles, steps=steps, seed=options.seed
                )
                layers = posterior.stages
                axes.semilogy(
                    range(1, len(layers) + 1), posterior.temperatures[1:], ".-", label=f"{cells}²"
                )
                mixing = (
                    f"{layers[0].acceptance:.2f}",
                    f"{np.mean([layer.correlation for layer in layers]):.2f}",
                )
                yield [
                    kernel,
                    f"{cells}²",
                    len(layers),
                    f"{posterior.exact_evaluations:,}",
                    *mixing,
                    f"{posterior.log_evidence:.1f}",
                ]
            label(axes, kernel, "layer", "temperature")
            axes.legend(frameon=False)

    table(
        [
            "kernel",
            "grid",
            "layers",
            "evaluations",
            "first acceptance",
            "mean correlation left",
            "log evidence",
        ],
        rows(),
    )
    save(figure, options.out, "darcy_temperatures.png")


def main() -> None:
    """Run the parts."""
    arguments = parser(__doc__)
    for name in ("observations", "truth", "reference"):
        arguments.add_argument(f"--{name}", type=Path)
    arguments.add_argument("--rw-steps", type=int, default=200)
    arguments.add_argument("--rw-particles", type=int, default=1000)
    run_parts(arguments, kernels, grids)


if __name__ == "__main__":
    main()
