"""What a right answer costs: distance ≤ 0.045 and log evidence within 0.3, beside other samplers.

    python -m benchmarks.peers [--data FOLDER --references FOLDER]
        [--problems dense sparse aquifer four-modes]

We run with our defaults. Each peer, on one thread, climbs a ladder of settings until most seeds
pass, or its time is up. The folders hold paper/dense.csv, paper/sparse.csv and synthetic/rough.csv;
and dense_20.npz, sparse_20.npz and rough_32.npz. Without them the data are our own, and the
reference is a long run of ours. Peers are installed in .peers/ on first use.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

import torchsmc
from benchmarks.common import Reference, machine, paper_problem, parser, run, save, table
from torchsmc.examples.four_modes import closed_form, four_modes
from torchsmc.mixture.modes import mode_labels
from torchsmc.problem.base import Problem

DISTANCE, EVIDENCE = 0.045, 0.3
FILES = {
    "dense": ("paper/dense.csv", "dense_20.npz"),
    "sparse": ("paper/sparse.csv", "sparse_20.npz"),
    "aquifer": ("synthetic/rough.csv", "rough_32.npz"),
}
ROOT = Path(__file__).parents[2]


def ladders(problem: str) -> dict[str, list[dict[str, int]]]:
    """Each sampler's settings, cheapest first.

    The exact peers fail on all 441 modes, so they get the leading ones. The four-mode evidence
    needs all 101, and the rough aquifer a few hundred. NUTS gets all.
    """
    modes = {"dense": 32, "sparse": 64, "aquifer": 300, "four-modes": 101}[problem]
    return {
        "torchsmc": [{}],
        "torchsmc-timed": [{"time": 0.9}],
        "particles": [{"modes": modes, "chains": 100, "length": n} for n in (100, 200, 400, 800)],
        "pocomc": [{"modes": modes, "effective": count} for count in (256, 512, 1024, 2048)],
        "pocomc-flow": [{"modes": modes, "effective": count} for count in (256, 512)],
        "nuts": [{"chains": 16, "draws": count} for count in (32, 64, 128, 256)],
        "tinyda": [{"modes": modes, "steps": 100_000 if problem == "four-modes" else 10_000}],
        "smoother": [{"members": 1000, "passes": 8}],
    }


class Outcome(NamedTuple):
    """One run, or the medians of several."""

    evaluations: float
    seconds: float
    distance: float
    evidence_error: float
    misfit: float
    modes: float


def interpreter(peer: str) -> Path:
    """The peer's Python, installed if need be."""
    if peer == "torchsmc":
        return Path(sys.executable)
    python = ROOT / ".peers" / peer / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        wanted = [
            "charset-normalizer",
            "psutil",
            "scipy",
            "threadpoolctl",
            f"torch=={torch.__version__.split('+')[0]}",
            "-r",
            Path(__file__).with_name(f"{peer}.txt"),
        ]
        subprocess.run([python, "-m", "pip", "install", "-q", *wanted], check=True)
    return python


def setting(name: str, options: Any) -> tuple[Problem, dict[str, Any], Reference]:
    """The problem, its description for the workers, and the reference."""
    if name == "four-modes":
        problem = four_modes()
        exact, random = closed_form(problem.prior, problem.likelihood), np.random.default_rng(0)
        centres = exact.means.numpy()[random.choice(4, 20_000, p=exact.weights.numpy())]
        draws = centres + random.multivariate_normal(
            np.zeros(101), exact.covariance.numpy(), 20_000
        )
        return problem, {"name": name}, Reference(draws[:, :20], np.empty(0), exact.log_evidence)
    data, trusted = FILES[name]
    file = options.data and options.data.resolve() / data
    spec = {"name": name, "observations": file and str(file), "cells": 4 if options.quick else None}
    problem = paper_problem(name, file, spec["cells"])
    if options.references:
        return problem, spec, Reference.load(options.references / trusted)
    return (
        problem,
        spec,
        Reference.of(run(problem, particles=1000 if options.quick else 10_000, seed=99)),
    )


def result_of(job: dict[str, Any], limit: float) -> dict[str, np.ndarray] | None:
    """Run a job in its own process; None if it fails or takes over `limit` seconds."""
    python = interpreter(job["peer"].partition("-")[0])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "job.json"
        file.write_text(json.dumps(job))
        command = [python, "-m", "benchmarks.peers.worker", file]
        # With more threads, NumPy's fight with torch's, which makes the peers up to 4× slower.
        options = {"cwd": ROOT, "env": {**os.environ, "OMP_NUM_THREADS": "1"}, "timeout": limit}
        try:
            subprocess.run(command, check=True, capture_output=True, text=True, **options)
        except subprocess.SubprocessError as error:
            print(job["peer"], job["settings"], error, str(error.stderr)[-300:], file=sys.stderr)
            return None
        return dict(np.load(file.with_suffix(".npz")))


def attempt(
    job: dict[str, Any], problem: Problem, reference: Reference, limit: float
) -> Outcome | None:
    """A job's scores; None if it has no result."""
    if (result := result_of(job, limit)) is None:
        return None
    samples = torch.from_numpy(result["samples"])
    thinned = samples[:: max(1, len(samples) // 1000)]
    # A long correlated sample may score better thinned; each gets the better of the two.
    distance = min(
        torchsmc.marginal_distance(s, reference.coefficients) for s in (samples, thinned)
    )
    fields = problem.prior(
        torch.nn.functional.pad(thinned, (0, problem.prior.dim - thinned.shape[1]))
    )
    likelihood = problem.likelihood
    if hasattr(likelihood, "data"):
        misfit = (
            ((likelihood.predict(fields) - likelihood.data) / likelihood.noise)
            .square()
            .sum(1)
            .mean()
        )
    else:
        misfit = -2 * likelihood(fields).mean()
    gap = abs(result["log_evidence"] - reference.log_evidence)
    found = len(mode_labels(thinned).unique())
    return Outcome(
        *map(float, (result["evaluations"], result["seconds"], distance, gap, misfit, found))
    )


def climb(name: str, options: Any, points: dict[str, list[Outcome]]) -> Iterator[list[object]]:
    """Rows of the table; the medians go into `points`."""
    problem, spec, reference = setting(name, options)
    for peer in options.peers:
        spent = 0.0
        for settings in ladders(name)[peer]:
            outcomes: list[Outcome] = []
            passed = 0
            for seed in range(options.seed, options.seed + options.seeds):
                job = {"peer": peer, "problem": spec, "settings": settings, "seed": seed}
                outcome = attempt(job, problem, reference, options.budget + 15)
                spent += options.budget if outcome is None else outcome.seconds
                if outcome is None:
                    break
                outcomes.append(outcome)
                # A sampler that gives no evidence is not failed for that.
                passed += outcome.distance <= DISTANCE and not outcome.evidence_error > EVIDENCE
                hopeless = outcome.distance > 2 * DISTANCE or outcome.evidence_error > 4 * EVIDENCE
                if hopeless or 2 * (len(outcomes) - passed) > options.seeds:
                    break
            label = ", ".join(f"{key} {value}" for key, value in settings.items()) or "default"
            if not outcomes:
                yield [peer, label, "no result", "", f"> {options.budget:.0f}", *[""] * 4]
                break
            median = Outcome(*np.median(outcomes, axis=0))
            points.setdefault(peer, []).append(median)
            formats = (",.0f", ".1f", ".3f", ".2f", ".0f", ".0f")
            cells = (
                format(value, f).replace("nan", "none")
                for value, f in zip(median, formats, strict=True)
            )
            yield [peer, label, f"{passed} of {len(outcomes)}", *cells]
            if 2 * passed > options.seeds or spent > options.budget:
                break


def main() -> None:
    """Print a table for each problem, and plot error against cost."""
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path)
    arguments.add_argument("--references", type=Path)
    arguments.add_argument("--problems", nargs="+", default=[*FILES, "four-modes"])
    usual = [peer for peer in ladders("dense") if peer not in ("pocomc-flow", "tinyda")]
    arguments.add_argument("--peers", nargs="+", choices=list(ladders("dense")), default=usual)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument(
        "--budget", type=float, default=200, help="seconds for a sampler on a problem"
    )
    options = arguments.parse_args()
    if options.quick:
        options.problems, options.peers, options.seeds = ["dense"], ["torchsmc"], 1
    print(machine())
    figure = Figure(figsize=(4.3 * len(options.problems), 7), layout="constrained")
    grid = figure.subplots(2, len(options.problems), squeeze=False, sharey=True)
    header = ["sampler", "settings", "seeds passed", "evaluations", "seconds", "distance"]
    for name, column in zip(options.problems, grid.T, strict=True):
        points: dict[str, list[Outcome]] = {}
        print(f"\n{name}")
        table([*header, "error of log evidence", "mean χ²", "modes"], climb(name, options, points))
        for axes, cost in zip(column, ("evaluations", "seconds"), strict=True):
            for peer, medians in points.items():
                curve = ([getattr(m, cost) for m in medians], [m.distance for m in medians])
                axes.loglog(*curve, "o-", color=f"C{options.peers.index(peer)}", label=peer)
            axes.axhline(DISTANCE, color="0.5", ls=":", label="target")
            axes.tick_params("x", which="minor", labelbottom=False)
            axes.set(xlabel=cost, ylabel="distance to the reference", title=name)
        grid[0, 0].legend(frameon=False)
        save(figure, options.out, "peers.png")


if __name__ == "__main__":
    main()
