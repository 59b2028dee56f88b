"""The time of each feature through each interface, beside its floor.

    python -m benchmarks.features [--features NAME ...] [--sizes small large] [--seeds 3]

Each seed makes up an input of its own, whose data come from a draw of its prior. Every interface
runs in a new process on one thread, and its time is the processor's. The *floor* is the time to
import torch, and to make the solves that the answer needs at the speed of a full batch: one for
each sample, and those of the maps and forecasts. The worst ratio is printed last.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import flopy
import numpy as np
import torch

from benchmarks import common
from torchsmc import load_problem
from torchsmc.analysis.results import solves_afterwards
from torchsmc.problem.base import Problem

ROOT = Path(__file__).parents[1]
#: The cells along a side, and the wells, at each size.
SIZES = {"tiny": (6, 4), "small": (20, 12), "large": (64, 100)}
INTERFACES = ("command", "library", "check", "reuse", "train")
_SIDE, _NOISE = 2000.0, 0.05
_LIBRARY = (
    "import sys, torchsmc; p = torchsmc.load_problem(sys.argv[1]); "
    "torchsmc.sample(p.prior, p.likelihood, surrogate=p.surrogate, particles=int(sys.argv[2]))"
)
_QUESTION = """[[scenarios]]
name = "well"
wells = [{{ x = 1000, y = 1000, rate = -200{layer} }}]
[[forecasts]]
name = "fall"
head = {{ x = 1200, y = 900{layer} }}
scenario = "well"
change = true
"""
#: A problem file without its table of readings; that table's titles; and its rows without values.
Input = tuple[str, str, list[str]]


def _places(random: np.random.Generator, wells: int) -> list[str]:
    points = random.uniform(0.05 * _SIDE, 0.95 * _SIDE, (wells, 2))
    return [f"W{n},{x:.0f},{y:.0f}" for n, (x, y) in enumerate(points)]


def _site(cells: int, prior: str) -> str:
    return (
        f'recharge = 3e-4\n[units]\nlength = "m"\ntime = "d"\n[domain]\nx = [0, {_SIDE}]\n'
        f"y = [0, {_SIDE}]\ncells = [{cells}, {cells}]\n[prior]\nmean = 5\n{prior}\n"
    )


def site(folder: Path, cells: int, wells: int, random: np.random.Generator) -> Input:
    """Steady heads with a known noise, and a forecast."""
    text = _site(cells, "std = 1\nlength = 700") + _QUESTION.format(layer="")
    text += "[boundary]\nwest = { head = 30 }\neast = { head = 24 }\n"
    text += f"north = {{ flux = 0 }}\nsouth = {{ flux = 0 }}\n[heads]\nnoise = {_NOISE}\n"
    return text, "well,x,y,head", _places(random, wells)


def unknowns(folder: Path, cells: int, wells: int, random: np.random.Generator) -> Input:
    """That site, with an unknown noise, `std` and `length`."""
    text, titles, rows = site(folder, cells, wells, random)
    vague = "std = { mean = 1, std = 0.3 }\nlength = { mean = 700, std = 200 }"
    text = text.replace("std = 1\nlength = 700", vague)
    return text.replace(f"noise = {_NOISE}", "noise = { mean = 0.1, std = 0.1 }"), titles, rows


def pumping(folder: Path, cells: int, wells: int, random: np.random.Generator) -> Input:
    """Two pumping tests, logged in time."""
    places = _places(random, 2 + wells // 4)
    (folder / "wells.csv").write_text("\n".join(["name,x,y", *places]))
    (folder / "tests.csv").write_text("name,pumped_well,rate\nA,W0,900\nB,W1,900")
    text = _site(cells, "std = 0.7\nlength = 700").removeprefix("recharge = 3e-4\n")
    text += '[pumping_tests]\nwells = "wells.csv"\ntests = "tests.csv"\n'
    rows = [f"{t},W{n},{d}" for t in "AB" for n in range(2, len(places)) for d in (0.3, 1, 3, 10)]
    return f"{text}storage = 1e-4\nnoise = {_NOISE}\n", "test,well,time,drawdown", rows


def _model(folder: Path, cells: int, periods: int, random: np.random.Generator) -> str:
    """Write a valley of two layers with a water table and a river; return its problem file."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder / "model")
    steps = [(30.0, 1, 1.0)] * periods
    flopy.mf6.ModflowTdis(simulation, time_units="days", nper=periods, perioddata=steps)
    flopy.mf6.ModflowIms(simulation, complexity="complex", outer_dvclose=1e-7, inner_dvclose=1e-8)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m", newtonoptions="newton")
    shape = {"nlay": 2, "nrow": cells, "ncol": cells, "delr": _SIDE / cells, "delc": _SIDE / cells}
    flopy.mf6.ModflowGwfdis(model, length_units="meters", top=50, botm=[10, -20], **shape)
    flopy.mf6.ModflowGwfic(model, strt=30)
    flopy.mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=5, k33=0.5)
    later = {"transient": {1: True}} if periods > 1 else {}
    flopy.mf6.ModflowGwfsto(model, iconvert=1, ss=1e-5, sy=0.1, steady_state={0: True}, **later)
    flopy.mf6.ModflowGwfrcha(model, recharge=dict(enumerate(random.uniform(1e-4, 6e-4, periods))))
    reaches = [((0, row, 0), 28 - 2 * row / cells, 4000 / cells, 24) for row in range(cells)]
    flopy.mf6.ModflowGwfriv(model, stress_period_data=reaches)
    simulation.write_simulation(silent=True)
    text = '[modflow]\nsimulation = "model"\n[prior]\nstd = 0.8\nlength = 700\n'
    text += '[[parameters]]\nof = "recharge"\nstd = 0.3\n' + _QUESTION.format(layer=", layer = 2")
    return f"{text}[heads]\nnoise = {_NOISE}\nlayer = 1\n"


def steady(folder: Path, cells: int, wells: int, random: np.random.Generator) -> Input:
    """A steady MODFLOW model, and a forecast."""
    return _model(folder, cells, 1, random), "well,x,y,head", _places(random, wells)


def transient(folder: Path, cells: int, wells: int, random: np.random.Generator) -> Input:
    """That model over a year, on half the cells a side, with heads in each season."""
    rows = [f"{at},{day}" for at in _places(random, wells // 4) for day in (90, 180, 270, 360)]
    return _model(folder, cells // 2, 12, random), "well,x,y,time,head", rows


FEATURES: dict[str, Callable[..., Input]] = {
    each.__name__: each for each in (site, unknowns, pumping, steady, transient)
}


def made_up(feature: str, size: str, seed: int, folder: Path) -> Problem:
    """Write the `feature`'s problem into `folder`, with the data of a draw from its prior."""
    random = np.random.default_rng(seed)
    text, titles, rows = FEATURES[feature](folder, *SIZES[size], random)
    (folder / "site.toml").write_text(f'{text}file = "data.csv"\n')

    def with_values(values: np.ndarray) -> Any:
        lines = (f"{row},{value:.3f}" for row, value in zip(rows, values, strict=True))
        (folder / "data.csv").write_text("\n".join([titles, *lines]))
        return load_problem(folder / "site.toml")

    problem = with_values(random.uniform(27, 28, len(rows)))
    truth = problem.prior.sample(1, torch.Generator().manual_seed(seed))
    exact = problem.likelihood.predict(truth)[0].numpy()
    return with_values(exact + _NOISE * random.standard_normal(len(rows)))


def _seconds(*arguments: object, limit: float) -> float:
    """The processor's time for Python with those `arguments`; infinite beyond the `limit`."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command, alone = [sys.executable, *map(str, arguments)], os.environ | {"OMP_NUM_THREADS": "1"}
    try:
        done = subprocess.run(command, cwd=ROOT, env=alone, capture_output=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return np.inf
    if done.returncode:
        raise RuntimeError(done.stderr.decode(errors="replace")[-2000:])
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _solve_seconds(problem: Problem, count: int = 64) -> float:
    """The time of each solve in a batch."""
    values = problem.prior.sample(count, torch.Generator().manual_seed(0))
    problem.likelihood(values)
    began = time.process_time()
    problem.likelihood(values)
    return (time.process_time() - began) / count


def timed(feature: str, size: str, seed: int, options: Any) -> dict[str, tuple[float, float]]:
    """For each interface that the `feature` has, its seconds and those of the solves it needs."""
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        folder, count = Path(scratch), options.particles
        problem = made_up(feature, size, seed, folder)
        each, fixed = solves_afterwards(problem, count)
        file, afterwards = folder / "site.toml", each * count + fixed
        command = ("sample.py", "--problem", file, "--particles", count, "--out")
        training = ("train.py", "--problem", file, "--surrogate", "alone", "--samples", count)
        runs = {
            "command": ((*command, folder / "run"), count + afterwards),
            "library": (("-c", _LIBRARY, file, count), count),
            "check": ((*command, folder / "check", "--check"), 0),
            "reuse": ((*command, folder / "again", "--reuse", folder / "run"), afterwards),
            "train": ((*training, "--out", folder / "net.safetensors"), count),
        }
        solve, found = _solve_seconds(problem), {}
        for name in options.interfaces:
            if name != "reuse" or (folder / "run/summary.json").exists():
                arguments, solves = runs[name]
                found[name] = _seconds(*arguments, limit=options.seconds), solves * solve
        return found


def main() -> None:
    """Print a row for each feature, size and interface."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--features", nargs="+", choices=FEATURES, default=list(FEATURES))
    arguments.add_argument("--sizes", nargs="+", choices=SIZES, default=["small", "large"])
    arguments.add_argument("--interfaces", nargs="+", choices=INTERFACES, default=INTERFACES)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--particles", type=int, default=1000)
    arguments.add_argument("--seconds", type=float, default=600, help="the limit on one run")
    options = arguments.parse_args()
    quick = {"features": ["site"], "sizes": ["tiny"], "seeds": 1, "particles": 100}
    vars(options).update(quick | {"interfaces": INTERFACES[:4]} if options.quick else {})
    torch.set_num_threads(1)
    importing, ratios = _seconds("-c", "import torch", limit=options.seconds), {}
    print(f"{common.machine()}. Importing torch takes {importing:.1f} s.")

    def rows() -> Iterator[list[object]]:
        for feature, size in ((f, s) for f in options.features for s in options.sizes):
            seeds = range(options.seed, options.seed + options.seeds)
            runs = [timed(feature, size, seed, options) for seed in seeds]
            for name in options.interfaces:
                if pairs := [run[name] for run in runs if name in run]:
                    seconds, floors = np.array(pairs).T + np.array([[0], [importing]])
                    ratio = ratios[feature, size, name] = np.median(seconds / floors)
                    each = ", ".join(f"{one:.1f}" for one in seconds)
                    yield [feature, size, name, each, f"{np.median(floors):.1f}", f"{ratio:.1f}"]

    common.table(["feature", "size", "interface", "seconds", "floor", "median ratio"], rows())
    print(f"\nThe worst is {', '.join(max(ratios, key=ratios.__getitem__))}.")


if __name__ == "__main__":
    main()
