"""MODFLOW models in which everything is uncertain.

calibration: simulation-based calibration of a small transient model, with every kind of parameter
  and of noise.
freyberg: made-up truths in the transient Freyberg model (--freyberg FOLDER). The first year's heads
  and streamflow are the data, and the second year's are predicted.
lake: Pleasant Lake's measured heads and stage, with a fifth of the wells held out (--lake FOLDER,
  which holds model/, heads.csv and lake_stages.csv).
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import torch
from scipy.stats import kstest

from benchmarks import common, everything
from torchsmc import Posterior, load_problem
from torchsmc.analysis.predictions import Solutions, predict
from torchsmc.problem.base import Problem

_TABLES = """
[prior]
mean = "unknown"
std = [0.4, 0.3]
length = [500, 250]
bearing = 20
[heads]
file = "heads.csv"
noise = 0.05
drift = { std = { mean = 0.08, std = 0.03 }, time = 50 }
offset = 0.1
[[observations]]
file = "gauge.csv"
noise = { mean = 15, std = 6 }
[[observations]]
file = "pond.csv"
noise = 0.02
[differences]
file = "differences.csv"
noise = 0.05
[transmissivities]
file = "t.csv"
noise = "30 %"
"""


def everything_problem(folder: Path) -> Problem:
    """With tables that say only where and when."""
    everything.build(folder)
    wells = {"a": "1,2,2", "b": "2,2,2", "c": "1,4,4", "d": "2,5,5"}
    tables = {
        "heads": ["well,layer,row,column,time,head"],
        "gauge": ["time,gauge", *(f"{time},300" for time in everything.ENDS)],
        "pond": ["time,pond", *(f"{time},51" for time in everything.ENDS)],
        "differences": ["well,minus,time,difference", "a,b,35,0.5", "c,d,100,0.1"],
        "t": ["row,column,T", "3,3,100"],
    }
    tables["heads"] += [f"{n},{at},{t},45" for n, at in wells.items() for t in everything.ENDS]
    for name, lines in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(lines))
    text = f'[modflow]\nsimulation = "model"\n{_TABLES}{everything.entries()}'
    (folder / "site.toml").write_text(text)
    return load_problem(folder / "site.toml")


def measured(problem: Problem, truth: dict, generator: torch.Generator) -> torch.Tensor:
    """Data from that truth, with the problem's own noise."""
    likelihood: Any = problem.likelihood
    exact = likelihood.predict(truth)
    normal = torch.randn(exact.shape, dtype=exact.dtype, generator=generator)
    return (exact + likelihood._errors(normal, likelihood.noise_levels(truth, exact), truth))[0]


def ranks(trials: int, particles: int, seed: int) -> dict[str, np.ndarray]:
    """For each trial, the share of the samples below the truth: of each unknown's mean, and log
    L."""
    generator, found = torch.Generator().manual_seed(seed), []
    with tempfile.TemporaryDirectory() as scratch:
        problem = everything_problem(Path(scratch))
        likelihood: Any = problem.likelihood
        for trial in range(trials):
            truth = problem.prior.sample(1, generator)
            likelihood.data.copy_(measured(problem, truth, generator))
            posterior = common.run(problem, particles=particles, seed=seed + trial, descents=8)
            pairs = {name: (part, truth[name]) for name, part in posterior.samples.items()}
            pairs["log-likelihood"] = (posterior.log_likelihood, likelihood(truth))
            found.append(
                {
                    name: float((part.reshape(len(part), -1).mean(1) < true.mean()).double().mean())
                    for name, (part, true) in pairs.items()
                }
            )
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def calibration(options: Any) -> None:
    """The ranks must be uniform."""
    found = ranks(options.trials, min(options.particles, 200), options.seed)
    rows = (
        [name, f"{np.mean(np.abs(each - 0.5) < 0.45):.0%}", f"{kstest(each, 'uniform').pvalue:.2f}"]
        for name, each in found.items()
    )
    common.table(["unknown", f"in 90 %, of {options.trials}", "p of uniform ranks"], rows)


_FREYBERG = """
[prior]
std = 0.5
length = 3000
[heads]
file = "heads.csv"
noise = 0.1
[[observations]]
file = "gauge.csv"
noise = "5 %"
"""
_BESIDE_K = """
[[parameters]]
of = "k33"
by = "cell"
std = 0.5
length = 3000
[[parameters]]
of = "specific_storage"
by = "layer"
std = 0.5
[[parameters]]
of = "specific_yield"
by = "cell"
std = 0.25
length = 3000
[[parameters]]
of = "recharge"
std = 0.25
in_time = "90 d"
[[parameters]]
of = "pumping"
by = "entry"
std = 0.25
[[parameters]]
of = "streambed"
by = "cell"
std = 0.5
length = 3000
"""


def _freyberg(folder: Path, model: Path, more: str, data: np.ndarray | None) -> tuple[Problem, Any]:
    """The problem with those `data`, and the second year's heads and streamflow to predict."""
    lines = [line.split() for line in (model / "head.obs").read_text().splitlines()]
    wells = {words[0]: ",".join(words[2:]) for words in lines if words[1:2] == ["HEAD"]}
    days = np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    first, second = 1 + days.cumsum(), 367 + (days - (days == 29)).cumsum()
    values = iter(np.full(12 * len(wells) + 12, 35.0) if data is None else data)
    rows = [f"{name},{cell},{t},{next(values)}" for name, cell in wells.items() for t in first]
    (folder / "heads.csv").write_text("\n".join(["well,layer,row,column,time,head", *rows]))
    (folder / "gauge.csv").write_text(
        "time,gage_1\n" + "".join(f"{t},{next(values)}\n" for t in first)
    )
    (folder / "site.toml").write_text(f"[modflow]\nsimulation = '{model}'\n{_FREYBERG}{more}")
    problem, names = load_problem(folder / "site.toml"), [*wells, "gage_1"]
    model_of: Any = problem.model
    later = model_of.gauges.observed(
        np.repeat(names, 12).tolist(), np.tile(second, len(names)) * 1.0, ""
    )
    return problem, later


def _covered(problem: Problem, posterior: Posterior, later: Any, truth: torch.Tensor) -> list[str]:
    samples = Solutions(problem, posterior, [later]).read(later)
    low, high = samples.nanquantile(samples.new_tensor([0.05, 0.95]), 0)
    inside = ((low <= truth) & (truth <= high)).double()
    return [f"{part.mean():.0%}" for part in (inside[:-12], inside[-12:], inside)]


def freyberg(options: Any) -> None:
    """With every parameter, and with K alone."""
    if options.freyberg is None:
        return
    model = options.freyberg.resolve()

    def rows(folder: Path) -> Iterator[list[Any]]:
        maker, later = _freyberg(folder, model, _BESIDE_K, None)
        site: Any = maker.model
        for seed in range(options.seed, options.seed + options.truths):
            generator = torch.Generator().manual_seed(1000 + seed)
            truth = maker.prior.sample(1, generator)
            data, future = (
                maker.likelihood.predict(truth)[0],
                later.read(site.solver([later])(truth)),
            )
            noise = torch.cat([torch.full((len(data) - 12,), 0.1), 0.05 * data[-12:]])
            data = data + noise * torch.randn(len(data), generator=generator)
            for name in options.priors:
                more, began = _BESIDE_K * (name == "all"), time.perf_counter()
                problem, asked = _freyberg(folder, model, more, data.numpy())
                posterior = common.run(
                    problem, particles=options.particles, seed=seed, descents=options.descents
                )
                seconds, program = time.perf_counter() - began, site.checked_twin.program
                for _ in range(5):
                    program.answers(None, later.readout)
                runs = f"{seconds / np.median(program.runs[-5:]):,.0f}"
                fit = [
                    posterior.exact,
                    f"{posterior.effective_samples:.0f}",
                    f"{common.misfit(problem, posterior):.0f}",
                ]
                covered = _covered(problem, posterior, asked, future[0])
                yield [
                    seed,
                    name,
                    f"{seconds:.0f}",
                    runs,
                    *fit,
                    *covered,
                    list(posterior.diagnostics),
                ]

    header = ["truth", "unknown", "seconds", "in MODFLOW runs", "exact", "worth", "χ²"]
    with tempfile.TemporaryDirectory() as scratch:
        common.table([*header, "heads in 90 %", "flows", "both", "findings"], rows(Path(scratch)))


_LAKE = """
[prior]
mean = "unknown"
std = 0.7
length = 3000
[[parameters]]
of = "k33"
by = "layer"
std = 1
[[parameters]]
of = "recharge"
std = 0.2
[[parameters]]
of = "stage"
package = "chd"
by = "cell"
std = "2 m"
length = 3000
[[parameters]]
of = "streambed"
std = 1
[[parameters]]
of = "lakebed"
std = 1
[heads]
file = "heads.csv"
time = 1
[[observations]]
file = "stage.csv"
time = 1
noise = 0.2
[predict]
file = "held.csv"
time = 1
"""


def lake(options: Any) -> None:
    """The heads date from thirty years, so they are data for the steady period."""
    if options.lake is None:
        return
    table = pandas.read_csv(options.lake / "heads.csv")[
        ["well", "layer", "row", "column", "head (m)"]
    ]
    stage = pandas.read_csv(options.lake / "lake_stages.csv")["stage (m)"][0]
    held = np.random.default_rng(options.seed).permutation(len(table)) < len(table) / 5
    with tempfile.TemporaryDirectory() as scratch:
        folder, model = Path(scratch), (options.lake / "model").resolve()
        table[~held].to_csv(folder / "heads.csv", index=False)
        table[held].iloc[:, :-1].to_csv(folder / "held.csv", index=False)
        (folder / "stage.csv").write_text(f"name,value\nlake1.obs.csv/stage,{stage}\n")
        (folder / "site.toml").write_text(f"[modflow]\nsimulation = '{model}'\n{_LAKE}")
        problem = load_problem(folder / "site.toml")
        site: Any = problem.model
        assert problem.request is not None
        asked, heads = problem.request.observation, table["head (m)"].to_numpy()[held]
        own = asked.read(
            site.solver([asked])(problem.prior(torch.zeros(1, problem.prior.dim).double()))
        )
        posterior = common.run(
            problem, particles=options.particles, seed=options.seed, time=options.time
        )
        found = predict(problem, posterior, asked)
    print(posterior, *posterior.approximations, *posterior.warnings, sep="\n")
    errors = [
        f"{np.sqrt(np.mean((each - heads) ** 2)):.2f}" for each in (own[0].numpy(), found["mean"])
    ]
    inside = np.mean((found["lower"] <= heads) & (heads <= found["upper"]))
    row = [held.sum(), *errors, f"{inside:.0%}", f"{posterior.mean['noise']:.2f}"]
    row += [f"{posterior.predictions[:, -1].mean() - stage:+.2f}", f"{posterior.seconds:.0f}"]
    header = [
        "held out",
        "the model's error (m)",
        "ours",
        "in 90 %",
        "noise",
        "lake's error",
        "seconds",
    ]
    common.table(header, [row])


def main() -> None:
    """Print the tables."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--freyberg", type=Path)
    arguments.add_argument("--lake", type=Path)
    arguments.add_argument("--priors", nargs="+", default=["all", "K"], choices=["all", "K"])
    arguments.add_argument("--truths", type=int, default=5)
    arguments.add_argument("--trials", type=int, default=100)
    arguments.add_argument("--particles", type=int, default=1000)
    arguments.add_argument("--descents", type=int, default=152)
    arguments.add_argument("--time", type=float, help="seconds, for the lake")
    common.run_parts(arguments, calibration, freyberg, lake, trials=2, particles=60, truths=1)


if __name__ == "__main__":
    main()
