"""Calibrate the Edwards aquifer's model, hindcast its drought, and run an ensemble smoother too.

docs/edwards.md says what the data's folder must hold. The parts are run in this order:

  twin         MODFLOW and the twin over both periods: their difference, and their times
  check        how long --check takes
  calibration  sample.py with --time; it is killed half-way, and resumed
  smoother     ES-MDA on the twin, for as long as that run had for its samples
  scores       the errors and the hindcast of both, and the picture
"""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import common
from benchmarks.edwards import scoring
from benchmarks.edwards.running import watched
from benchmarks.edwards.smoother import smoothed
from benchmarks.edwards.study import PERIODS, Study
from torchsmc.groundwater.modflow.program import Program, find_program
from torchsmc.groundwater.modflow.twin.forward import samples_at_once
from torchsmc.linearised.approximate.solves import Errors
from torchsmc.linearised.residuals import Residuals
from torchsmc.problem.factors import carried
from torchsmc.smc.target import Target


def _study(options: Any) -> Study:
    return Study(options.data, options.out / "edwards", options.seed)


def _modflow(study: Study, period: str) -> tuple[np.ndarray, float]:
    """Its answers on the user's own files, and its seconds. The study's folder keeps them."""
    if not (path := study.folder / f"modflow-{period}.npz").exists():
        source, executable = study.model(period).source, find_program(None, Path())
        assert executable is not None, "MODFLOW 6 (mf6) is not installed."
        program = Program(executable, source, source.model, None)
        np.savez(
            path, answers=program.answers(None, study.readout(period)), seconds=program.runs[0]
        )
    with np.load(path) as saved:
        return saved["answers"], float(saved["seconds"])


def twin(options: Any) -> None:
    """The gradient is timed on a batch of the prior, with all the threads."""
    study, rows = _study(options), []
    for period in PERIODS:
        exact, theirs = _modflow(study, period)
        gaps = (np.abs(each).max() for each in study.in_tables(period, study.own(period) - exact))
        rows.append([period, *(f"{gap:.3f}" for gap in gaps), f"{theirs:.0f}"])
    common.table(["period", "heads, ft", "springs, ft³/s", "MODFLOW, s"], rows)
    problem, theirs = study.problem, _modflow(study, "history")[1]
    points = study.drawn(samples_at_once(), options.seed).requires_grad_()
    began = time.perf_counter()
    density = problem.likelihood(problem.prior(points))
    solve = (time.perf_counter() - began) / len(points)
    density.nansum().backward()
    both = (time.perf_counter() - began) / len(points)
    row = [len(points), int(density.isnan().sum()), f"{solve:.1f}", f"{theirs / solve:.0f}"]
    header = ["prior's samples", "failed", "s for each", "times as fast", "gradient, in solves"]
    common.table(header, [[*row, f"{both / solve:.2f}"]])


def check(options: Any) -> None:
    """With its checks against MODFLOW."""
    study = _study(options)
    arguments = ["--problem", study.file, "--check"]
    run = watched(arguments, study.folder / "check", study.folder / "check.log", math.inf)
    common.table(["--check, s", "GB"], [[f"{run.seconds:.0f}", f"{run.peak_bytes / 1e9:.1f}"]])


def calibration(options: Any) -> None:
    """The two processes together have the time. What the kill loses is within it."""
    study, seconds = _study(options), 60 * options.minutes
    arguments = ["--problem", study.file, "--seed", options.seed, "--particles", options.particles]
    first = watched(
        [*arguments, "--overwrite", "--time", seconds],
        study.result,
        study.folder / "first.log",
        seconds / 2,
    )
    rest = [*arguments, "--resume", "--time", f"{seconds - first.seconds:.0f}"]
    second = watched(rest, study.result, study.folder / "second.log", math.inf)
    lost = first.seconds - first.saves[-1] + second.read
    sampling = first.saves[-1] - first.read + max([second.read, *second.saves]) - second.read
    study.record(sampling)
    longest = max(np.diff(each.saves).max(initial=0) for each in (first, second))
    size = sum(path.stat().st_size for path in study.result.rglob("*") if path.is_file())
    figures = {
        "minutes in all": f"{(first.seconds + second.seconds) / 60:.1f}",
        "of those, sampling": f"{sampling / 60:.1f}",
        "GB at the peak": f"{max(first.peak_bytes, second.peak_bytes) / 1e9:.1f}",
        "s lost by the kill": f"{lost:.0f}",
        "longest s between saves": f"{longest:.0f}",
        "MB of results": f"{size / 1e6:.0f}",
    }
    common.table(list(figures), [list(figures.values())])


def smoother(options: Any) -> None:
    """It has as many members as our run has samples, and is given the noise that we estimated."""
    study = _study(options)
    members, seconds = study.recorded["samples"], study.recorded["sampling"]
    problem, began = study.problem, time.perf_counter()
    model = Residuals(Target(problem.prior, problem.likelihood, members), torch.float64)
    errors = Errors(model, study.with_our_noise())

    def residuals(points: torch.Tensor) -> torch.Tensor:
        found = errors.residuals(problem.likelihood.predict(problem.prior(points)))
        each = found.square().mean(1).sqrt()
        print(
            f"{int(each.isfinite().sum())} members solved by {time.perf_counter() - began:.0f} s; "
            f"the median one's whitened residuals have an RMS of {each.nanmedian():.2f}",
            flush=True,
        )
        return found

    points, passes = smoothed(study.drawn(members, options.seed), residuals, seconds, options.seed)
    heads, springs = study.readings("history", problem.prior(points))
    minutes, drought = (time.perf_counter() - began) / 60, problem.questions.scenarios[1]
    generator = torch.Generator().manual_seed(options.seed)
    (values,) = carried(problem.prior, points, [drought.times], generator, [drought.redrawn])
    np.savez(study.folder / "smoother.npz", heads, springs, *study.readings("drought", values))
    row = [members, passes, int(np.isfinite(heads).all(1).sum()), f"{minutes:.1f}"]
    common.table(["members", "passes", "left at the end", "minutes"], [row])


def scores(options: Any) -> None:
    """From what the other parts have left in the study's folder."""
    scoring.report(_study(options), options.out)


def main() -> None:
    """Run it."""
    arguments = common.parser(__doc__)
    arguments.add_argument("data", type=Path, help="the data's folder")
    arguments.add_argument("--minutes", type=float, default=120, help="for the calibration")
    arguments.add_argument("--particles", type=int, default=1000, help="the most samples")
    common.run_parts(arguments, twin, check, calibration, smoother, scores, minutes=1, particles=8)


if __name__ == "__main__":
    main()
