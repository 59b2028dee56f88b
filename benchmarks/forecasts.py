"""Forecasts and data worth.

reruns: the narrowing that data worth predicts for a well's drawdown on a rough site, beside that of
  real runs with each candidate's reading added. The readings are drawn from the first posterior.
cost: the time that the twin's forecasts add to a run of the example in examples/stream.
"""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchsmc
from benchmarks import common
from torchsmc.analysis.forecasts import answer
from torchsmc.analysis.predictions import Solutions

_SITE = """
recharge = 1e-3
[domain]
x = [0, 1000]
y = [0, 1000]
cells = [14, 14]
[prior]
mean = 4
std = 1
length = 600
[boundary]
west = { head = 10 }
east = { head = 10 }
north = { flux = 0 }
south = { flux = 0 }
[heads]
file = "heads.csv"
noise = 0.05
[[scenarios]]
name = "well"
wells = [{ x = 650, y = 500, rate = -200 }]
[[forecasts]]
name = "drawdown"
head = { x = 500, y = 500 }
scenario = "well"
change = true
[data_worth]
candidates = "candidates.csv"
"""
_HEADS = "x,y,head\n100,200,10.9\n150,850,11.0\n"
_CANDIDATES = np.array([[550, 500], [850, 150], [100, 500]])


def narrowing(count: int, particles: int, seed: int) -> Iterator[tuple[float, float, np.ndarray]]:
    """For each candidate: the spread now, that predicted, and that after each of so many reruns."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, random = Path(scratch), np.random.default_rng(seed)
        (folder / "site.toml").write_text(_SITE)
        np.savetxt(folder / "candidates.csv", _CANDIDATES, "%d", ",", header="x,y", comments="")

        def run(more: str, particles: int) -> tuple[Any, Any, Any]:
            (folder / "heads.csv").write_text(_HEADS + more)
            problem = torchsmc.load_problem(folder / "site.toml")
            posterior = common.run(problem, particles=particles, seed=seed)
            return problem, posterior, answer(problem, posterior)

        problem, posterior, answers = run("", 4 * particles)
        asked, worth = problem.questions.candidates, answers.worth["drawdown"]
        heads = Solutions(problem, posterior, [asked]).read(asked).numpy()
        for (x, y), predicted, own in zip(_CANDIDATES, worth.std_after, heads.T, strict=True):
            readings = np.quantile(
                own + random.normal(0, 0.05, len(own)), (np.arange(count) + 0.5) / count
            )
            again = (run(f"{x},{y},{head}\n", particles)[2] for head in readings)
            yield (
                worth.std_now,
                predicted,
                np.array([each.worth["drawdown"].std_now for each in again]),
            )


def reruns(options: Any) -> None:
    """The root of the mean variance over the possible readings is what is predicted."""
    rows = (
        [
            n,
            *(
                f"{std:.3f}"
                for std in (now, predicted, np.sqrt(np.mean(real**2)), real.min(), real.max())
            ),
        ]
        for n, (now, predicted, real) in enumerate(
            narrowing(options.reruns, options.particles, options.seed), 1
        )
    )
    common.table(
        ["candidate", "std now (m)", "predicted", "after real runs", "least", "most"], rows
    )


def cost(options: Any) -> None:
    """Without the particle tracks, which MODFLOW itself must run."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(
            shutil.copytree(Path(__file__).parents[1] / "examples/stream", Path(scratch, "s"))
        )
        first, _, rest = (folder / "wellfield.toml").read_text().rpartition("[[scenarios]]")
        (folder / "twin.toml").write_text(first + rest[rest.index("[data_worth]") :])
        problem = torchsmc.load_problem(folder / "twin.toml")
        posterior = common.run(problem, particles=options.particles, seed=options.seed)
        began = time.perf_counter()
        with torch.no_grad():
            torchsmc.forecast(problem, posterior)
        seconds = time.perf_counter() - began
    row = [f"{posterior.seconds:.1f}", f"{seconds:.1f}", f"{seconds / posterior.seconds:.0%}"]
    common.table(["sampling (s)", "forecasts (s)", "added"], [row])


def main() -> None:
    """Print the tables."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--reruns", type=int, default=16)
    arguments.add_argument("--particles", type=int, default=1000)
    common.run_parts(arguments, reruns, cost, reruns=1, particles=60)


if __name__ == "__main__":
    main()
