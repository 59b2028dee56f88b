"""Sand channels in silt: the map of sand against a reference, beside ES-MDA's and pocoMC's.

    python -m benchmarks.channels [--reference FILE.npz] [--particles 500] [--seconds 600]

Without a reference, the problem is that of `--example channels` with the truth of `--truth`, and
a run of ours with four times the particles stands in. *Error* is the root mean square difference
from the reference's map, and a gradient counts as two evaluations. Each peer has one thread, at
most `--seconds`, and the best of its settings. Peers are installed in .peers/ on first use.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks import common
from benchmarks.channels import NOISE, Case, case, error, sand_of
from benchmarks.peers.__main__ import result_of

#: Each peer's title and settings. pocoMC needs more particles than coordinates, so it gets fewer.
PEERS: dict[str, tuple[str, list[dict[str, int]]]] = {
    "smoother": ("ES-MDA", [{"members": 500, "passes": count} for count in (8, 32)]),
    "pocomc": ("pocoMC", [{"modes": 100, "effective": 512}]),
}


class Result(NamedTuple):
    """A sampler's shares of sand `[n, *grid]`, their median χ², and its cost."""

    sand: np.ndarray
    misfit: float
    evaluations: float
    seconds: float
    remarks: str = ""

    @classmethod
    def of(cls, problem: Case, coordinates: Any, *cost: Any) -> "Result":
        """From the samples' leading `coordinates`; the others are zero."""
        missing = problem.prior.dim - coordinates.shape[1]
        fields = problem.prior(torch.nn.functional.pad(torch.as_tensor(coordinates), (0, missing)))
        residuals = (problem.likelihood.predict(fields) - problem.likelihood.data) / NOISE
        return cls(sand_of(fields), float(residuals.square().sum(1).median()), *cost)


def ours(problem: Case, particles: int, seed: int) -> Result:
    """The default run."""
    began = time.process_time()
    run = common.quietly(problem.prior, problem.likelihood, particles=particles, seed=seed)
    evidence = f"log evidence {run.log_evidence:.2f} ± {run.log_evidence_error:.2f}"
    cost = run.exact_evaluations, time.process_time() - began
    return Result.of(problem, run.coordinates, *cost, ", ".join([evidence, *run.diagnostics]))


def theirs(peer: str, problem: Case, options: Any) -> Iterator[Result]:
    """The result of each of the peer's settings that ends in time."""
    reference = options.reference and str(options.reference.resolve())
    spec = {"name": "channels", "case": [reference, options.cells, options.truth]}
    for settings in PEERS[peer][1]:
        job = {"peer": peer, "problem": spec, "settings": settings, "seed": options.seed}
        if found := result_of(job, options.seconds):
            samples = found["samples"][:: max(1, len(found["samples"]) // 500)]
            label = ", ".join(f"{key} {value}" for key, value in settings.items())
            yield Result.of(problem, samples, found["evaluations"], found["seconds"], label)


def picture(problem: Case, sand: np.ndarray, results: dict[str, Result]) -> Figure:
    """The truth over the reference's map of `sand`, and each sampler's first sample over its."""
    columns = [("The truth, and the wells", problem.truth, "The reference's mean", sand)]
    for name, result in results.items():
        mean = result.sand.mean(0)
        titles = (
            f"{name}: a sample, median χ² {result.misfit:.0f}",
            f"Its mean, off by {error(mean, sand):.3f}",
        )
        columns.append((titles[0], result.sand[0], titles[1], mean))
    figure = Figure((3 * len(columns) + 0.8, 6.2), layout="constrained")
    panels = figure.subplots(
        2, len(columns), squeeze=False, subplot_kw={"xticks": [], "yticks": []}
    )
    style = {"origin": "lower", "extent": (0, 1, 0, 1), "vmin": 0, "vmax": 1, "cmap": "cividis"}
    for pair, column in zip(panels.T, columns, strict=True):
        for axes, title, field in zip(pair, column[::2], column[1::2], strict=True):
            image = axes.imshow(np.transpose(field), **style)
            axes.set_title(title, fontsize=10)
    panels[0, 0].scatter(*problem.points.T, s=18, c="white", edgecolors="black")
    figure.colorbar(image, ax=panels, shrink=0.6, label="share of sand")
    return figure


def main() -> None:
    """Print a row for each sampler, and draw their maps."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--reference", type=Path)
    arguments.add_argument("--particles", type=int, default=500)
    arguments.add_argument("--cells", type=int, default=32, help="without a reference")
    arguments.add_argument("--truth", type=int, default=0, help="without a reference")
    arguments.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments.add_argument("--seconds", type=float, default=600, help="for one run of a peer")
    options = arguments.parse_args()
    vars(options).update({"cells": 4, "particles": 50, "peers": []} if options.quick else {})
    print(common.machine())
    problem = case(options.reference, options.cells, options.truth)
    if (sand := problem.sand) is None:
        sand = ours(problem, 4 * options.particles, options.seed + 1000).sand.mean(0)
    results = {"torchsmc": ours(problem, options.particles, options.seed)}
    for peer in options.peers:
        if found := list(theirs(peer, problem, options)):
            results[PEERS[peer][0]] = min(found, key=lambda each: error(each.sand.mean(0), sand))
    common.table(
        ["sampler", "error of the map", "median χ²", "evaluations", "seconds", ""],
        (
            [name, f"{error(r.sand.mean(0), sand):.3f}", *(f"{x:,.0f}" for x in r[1:4]), r.remarks]
            for name, r in results.items()
        ),
    )
    common.save(picture(problem, sand, results), options.out, "channels.png")


if __name__ == "__main__":
    main()
