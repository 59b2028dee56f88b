"""Options, runs, scores and tables, shared by the benchmarks."""

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import solveh_banded
from threadpoolctl import threadpool_limits

import torchsmc
from torchsmc.examples import rough, unit_square
from torchsmc.problem.base import Problem

#: The noise and α of the files of Lu, Jia and Meng.
PAPER = {"dense": (2.199e-4, 1.0), "sparse": (5.249e-4, 0.1)}


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark has."""
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    made.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    made.add_argument("--seed", type=int, default=0)
    made.add_argument("--out", type=Path, default=Path("results/benchmarks"), help="for figures")
    return made


def run_parts(
    arguments: argparse.ArgumentParser, *parts: Callable[[Any], None], **quick: Any
) -> None:
    """Add `--parts`, and call each chosen one with the options; `--quick` sets those in `quick`."""
    named = {part.__name__: part for part in parts}
    arguments.add_argument("--parts", nargs="+", choices=named, default=named)
    options = arguments.parse_args()
    vars(options).update(quick if options.quick else {})
    print(machine())
    for name in options.parts:
        named[name](options)


def paper_problem(name: str, observations: Path | None, cells: int | None = None) -> Problem:
    """The problem of that name, on the given observations or on data of our own."""
    if name in ("aquifer", "tomography"):
        return getattr(rough, name)(cells or rough.CELLS, observations=observations)
    cells = cells or 20
    noise, alpha = PAPER[name]
    if observations is not None:
        return unit_square.from_file(observations, noise, cells, alpha)
    return (unit_square.darcy if name == "dense" else unit_square.sparse)(cells)


def quietly(*arguments: Any, **settings: Any) -> torchsmc.Posterior:
    """`torchsmc.sample`, whose warnings stay in the result."""
    with warnings.catch_warnings(action="ignore", category=torchsmc.SamplingWarning):
        return torchsmc.sample(*arguments, **settings)


def run(problem: Problem, **settings: Any) -> torchsmc.Posterior:
    """Sample a problem; its warnings stay in the result."""
    settings = {"particles": problem.particles, **settings}
    return quietly(problem.prior, problem.likelihood, **settings)


class Reference(NamedTuple):
    """A trusted posterior: leading whitened coefficients, standard deviation field, evidence."""

    coefficients: np.ndarray
    std: np.ndarray
    log_evidence: float

    @classmethod
    def load(cls, path: Path) -> "Reference":
        """From an npz file with those three names."""
        with np.load(path) as file:
            return cls(file["coefficients"], file["std"], float(file["log_evidence"]))

    @classmethod
    def of(cls, posterior: torchsmc.Posterior) -> "Reference":
        """From a run."""
        return cls(
            posterior.coordinates[:, :20].numpy(), posterior.std.numpy(), posterior.log_evidence
        )

    def scores(self, posterior: torchsmc.Posterior) -> list[str]:
        """The cells under `SCORES`."""
        return [
            f"{torchsmc.marginal_distance(posterior, self.coefficients):.3f}",
            f"{(posterior.std.cpu().numpy() / self.std).mean():.3f}",
            f"{posterior.log_evidence - self.log_evidence:+.2f}",
        ]


SCORES = ["distance", "spread", "error of log evidence"]


def best_time(work: Callable[[], object], repeats: int) -> float:
    """The shortest of `repeats` runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def banded_seconds() -> float:
    """The unit of time: one solve by LAPACK's banded Cholesky on 32² cells, with one thread."""
    bands, load = np.zeros((32, 31**2), order="F"), np.ones(31**2)
    bands[0], bands[1], bands[-1] = 4, -1, -1
    with threadpool_limits(1):
        return best_time(lambda: solveh_banded(bands, load, lower=True, check_finite=False), 200)


def misfit(problem: Problem, posterior: torchsmc.Posterior) -> float:
    """The samples' mean χ²."""
    likelihood: Any = problem.likelihood
    noise = likelihood.noise_levels(posterior.samples, posterior.predictions)
    return float(((posterior.predictions - likelihood.data) / noise).square().sum(1).mean())


def machine() -> str:
    """A line that says what the figures were measured on."""
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def relative_error(posterior: torchsmc.Posterior, truth: np.ndarray) -> float:
    """The L² error of the posterior mean, relative to `truth`, on the truth's grid."""
    fine = torchsmc.Grid([count - 1 for count in truth.shape])
    mean = torchsmc.PointValues(posterior.grids["u"], fine.nodes.view(-1, 2))(
        posterior.mean.double()
    )
    weights, exact = fine.weights.flatten(), torch.from_numpy(truth).flatten()
    return float((weights @ (mean - exact).square() / (weights @ exact.square())).sqrt())


def save(figure: Any, folder: Path, name: str) -> None:
    """Write a figure, and say where."""
    from torchsmc.report.figure import save_figure

    folder.mkdir(parents=True, exist_ok=True)
    save_figure(figure, folder / name, dpi=90)
    print(f"\nWrote {folder / name}")
