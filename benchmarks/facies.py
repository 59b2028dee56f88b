"""Facies: whether their posterior is calibrated, whether the evidence finds the geology, and what
channels do to a travel time.

python -m benchmarks.facies [--parts ranks evidence travel] [--sites 100] [--quick]

The last part needs MODFLOW 6.
"""

import math
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import kstest

import torchsmc
from benchmarks.common import parser, run, run_parts, table
from torchsmc.groundwater.modflow.program import find_program
from torchsmc.problem.base import Problem

#: The sand's share, and its conductivity over the silt's.
SHARE, CONTRAST = 0.35, 20
#: The level set's lengths along and across the channels.
LENGTHS = (1500, 500)
#: The smooth field has the mean and the standard deviation of the channels' logarithm. Its lengths
#: are 0.4 of the level set's, at which the two have about the same correlation.
SHIFT, STD = SHARE * math.log(CONTRAST), math.sqrt(SHARE * (1 - SHARE)) * math.log(CONTRAST)
SITE = """
recharge = 3e-4
domain = {{ x = [0, 1200], y = [0, 800], cells = {cells} }}
boundary = {{ west.head = 20, east.head = 15, north.flux = 0, south.flux = 0 }}
heads = {{ file = "heads.csv", noise = {noise} }}
"""
UNCERTAIN = """
boreholes.file = "logs.csv"
prior = { pattern = "channels", length = [1800, 900], bearing = 80 }
facies = [
    { name = "sand", share = { mean = 0.35, std = 0.08 }, t = { mean = 200, std = 80 }, std = 0.3 },
    { name = "silt", share = 0.65, t = { mean = 15, std = 5 } },
]
"""
MODEL = """
modflow.simulation = "model"
heads = { file = "heads.csv", noise = 0.05 }
forecasts = [{ name = "arrival", travel_time = "prt", to = "east", take = "min", samples = 100 }]
"""
#: The MODFLOW model's rows and columns, and the size of its cells.
ROWS, COLUMNS, CELL = 14, 21, 1200 / 21


def geologies(key: str, silt: float) -> dict[str, str]:
    """The keys of channels in a `silt` of that T or K, as `key` says, and of a smooth field."""
    sand = f'{{ name = "sand", share = {SHARE}, {key} = {CONTRAST * silt} }}'
    rest = f'{{ name = "silt", share = {1 - SHARE}, {key} = {silt} }}'
    smooth = f"mean = {math.log(silt) + SHIFT}, std = {STD}, length = {[0.4 * n for n in LENGTHS]}"
    return {
        "channels": f'prior = {{ pattern = "channels", length = {[*LENGTHS]}, bearing = 90 }}\n'
        f"facies = [{sand}, {rest}]",
        "smooth": f"prior = {{ {smooth}, bearing = 90 }}",
    }


class Survey:
    """Some wells in a `folder`, of which the first so many are `logged`."""

    def __init__(self, folder: Path, wells: int, logged: int, seed: int) -> None:
        self.folder, self.logged, self.random = folder, logged, np.random.default_rng(seed)
        self.points = self.random.uniform([60, 40], [1140, 760], (wells, 2))
        self.generator = torch.Generator().manual_seed(seed)
        self._write(20 - self.points[:, 0] / 240, np.full(logged, "sand"))

    def _write(self, heads: np.ndarray, facies: np.ndarray) -> None:
        for name, title, column in (("heads", "head", heads), ("logs", "facies", facies)):
            rows = (f"{x},{y},{each}\n" for (x, y), each in zip(self.points, column, strict=False))
            (self.folder / f"{name}.csv").write_text(f"x,y,{title}\n" + "".join(rows))

    def problem(self, text: str) -> Problem:
        """The problem of a file with that `text`, on the data as they are now."""
        (self.folder / "site.toml").write_text(text)
        return torchsmc.load_problem(self.folder / "site.toml")

    def measure(self, text: str, noise: float) -> torch.Tensor:
        """Make the data from a draw of that file's prior, and return its coordinates."""
        blank: Any = self.problem(text)
        truth = torch.randn(1, blank.prior.dim, dtype=torch.float64, generator=self.generator)
        predicted = blank.likelihood.predict(blank.prior(truth))[0].numpy()
        heads, sandy = np.split(predicted, [len(self.points)])
        is_sand = self.random.normal(sandy) > 0
        self._write(self.random.normal(heads, noise), np.where(is_sand, "sand", "silt"))
        return truth


def _watched(problem: Any, coordinates: torch.Tensor) -> dict[str, torch.Tensor]:
    values, probes = (
        problem.prior(coordinates),
        problem.model.lattice.probes(np.array([[600, 400.0]])),
    )
    return {name: values[name] for name in ("sand_share", "sand_t", "silt_t")} | {
        "the sand's part of the site": problem.geology.chances(coordinates)[:, 0].mean(1),
        "ln T at the centre": probes.read(values["u"])[:, 0],
        "head at the centre": problem.model.natural(values).at(probes)[:, 0, 0],
        "log-likelihood": problem.likelihood(values),
    }


def ranks(options: Any) -> None:
    """Simulation-based calibration of a site with 8 heads, 5 logs, and unknown shares and T."""
    text, found, warned = SITE.format(cells=[12, 8], noise=0.2) + UNCERTAIN, [], 0
    with tempfile.TemporaryDirectory() as name:
        for seed in range(options.seed, options.seed + options.sites):
            truth = (survey := Survey(Path(name), 8, 5, seed)).measure(text, 0.2)
            posterior = run(problem := survey.problem(text), particles=options.particles, seed=seed)
            drawn, true = _watched(problem, posterior.coordinates), _watched(problem, truth)
            found.append([float((drawn[key] < true[key]).double().mean()) for key in true])
            warned += bool(posterior.warnings)
    inside = np.abs(np.array(found) - 0.5) <= 0.45
    table(
        ["quantity", "coverage of the 90 % interval", "p that the ranks are uniform"],
        (
            (key, f"{hit.mean():.0%}", f"{kstest(each, 'uniform').pvalue:.2f}")
            for key, hit, each in zip(true, inside.T, np.array(found).T, strict=True)
        ),
    )
    print(f"\nall: coverage {inside.mean():.1%}; {warned} of {len(found)} runs warned")


def evidence(options: Any) -> None:
    """Both geologies' evidences from 30 heads, for truths that are of each kind in turn."""
    site = SITE.format(cells=options.cells, noise=0.05)
    texts, right = {name: site + keys for name, keys in geologies("t", 10).items()}, []

    def rows(folder: Path) -> Iterator[list[Any]]:
        for seed in range(options.seed, options.seed + options.truths):
            survey, kind = Survey(folder, options.wells, 0, seed), list(texts)[seed % 2]
            survey.measure(texts[kind], 0.05)
            runs = {
                name: run(survey.problem(text), particles=options.particles, seed=seed)
                for name, text in texts.items()
            }
            with warnings.catch_warnings(action="ignore", category=torchsmc.SamplingWarning):
                compared = torchsmc.compare(runs)
            right.append(next(iter(compared)) == kind)
            yield [
                kind,
                *(f"{compared[n].log_evidence:.1f} ± {compared[n].error:.1f}" for n in texts),
                next(iter(compared)),
                ", ".join(name for name, each in runs.items() if each.warnings) or "none",
            ]

    with tempfile.TemporaryDirectory() as name:
        table(["truth", *texts, "preferred", "runs that warned"], rows(Path(name)))
    print(f"\nThe evidence picks the right geology in {sum(right)} of {len(right)}.")


def _model(folder: Path) -> None:
    """A confined aquifer with recharge between two fixed heads, and particles in its west."""
    from flopy import mf6

    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, time_units="days")
    mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-10, inner_maximum=500)
    flow = mf6.ModflowGwf(simulation, modelname="flow")
    grid = {"nrow": ROWS, "ncol": COLUMNS, "delr": CELL, "delc": CELL, "top": 10, "botm": 0}
    mf6.ModflowGwfdis(flow, length_units="meters", **grid)
    mf6.ModflowGwfnpf(flow, k=3.0)
    mf6.ModflowGwfic(flow, strt=20)
    for name, column, head in (("west", 0, 20.0), ("east", COLUMNS - 1, 15.0)):
        cells = [[(0, row, column), head] for row in range(ROWS)]
        mf6.ModflowGwfchd(flow, pname=name, filename=f"{name}.chd", stress_period_data=cells)
    mf6.ModflowGwfrcha(flow, recharge=5e-5)
    mf6.ModflowGwfoc(flow, head_filerecord="flow.hds", saverecord=[("HEAD", "ALL")])
    tracking = mf6.ModflowPrt(simulation, modelname="prt")
    mf6.ModflowPrtdis(tracking, length_units="meters", **grid)
    mf6.ModflowPrtmip(tracking, porosity=0.2)
    points = [(n, (0, n, 5), 5.5 * CELL, (ROWS - n - 0.5) * CELL, 5.0) for n in range(ROWS)]
    mf6.ModflowPrtprp(
        tracking,
        nreleasepts=ROWS,
        packagedata=points,
        perioddata={0: ["FIRST"]},
        extend_tracking=True,
    )
    mf6.ModflowPrtoc(tracking, trackcsv_filerecord="tracks.csv")
    mf6.ModflowGwfprt(simulation, exgtype="GWF6-PRT6", exgmnamea="flow", exgmnameb="prt")
    simulation.register_solution_package(mf6.ModflowEms(simulation, filename="prt.ems"), ["prt"])
    simulation.write_simulation(silent=True)


def _arrival(problem: Any, coordinates: torch.Tensor) -> np.ndarray:
    """The first arrival in years, by MODFLOW's PRT, for each of the `coordinates`."""
    (forecast,) = problem.questions.forecasts
    observation = forecast.quantity.observation
    solution = forecast.scenario.model.solver([observation])(problem.prior(coordinates))
    return observation.read(solution)[:, 0].numpy() / 365.25


def travel(options: Any) -> None:
    """The first arrival across channels, from 15 heads, by the channels and by a smooth field."""
    if find_program(None, Path()) is None:
        print("\nThe travel times need MODFLOW 6.")
        return
    texts = {name: MODEL + keys for name, keys in geologies("k", 1).items()}
    held = dict.fromkeys(texts, 0)

    def rows(folder: Path) -> Iterator[list[Any]]:
        for seed in range(options.seed, options.seed + options.truths):
            truth = (survey := Survey(folder, 15, 0, seed)).measure(texts["channels"], 0.05)
            row = [f"{(true := _arrival(survey.problem(texts['channels']), truth)[0]):.1f}"]
            for name, text in texts.items():
                posterior = run(
                    problem := survey.problem(text), particles=options.particles, seed=seed
                )
                low, high = np.quantile(_arrival(problem, posterior.coordinates), [0.05, 0.95])
                held[name] += low <= true <= high
                row.append(f"{low:.1f} to {high:.1f}" + ", warned" * bool(posterior.warnings))
            yield row

    with tempfile.TemporaryDirectory() as name:
        _model(Path(name) / "model")
        table(["true years", *(f"90 % interval, {each}" for each in texts)], rows(Path(name)))
    counts = "; ".join(f"{name} {count}" for name, count in held.items())
    print(f"\nOf {options.truths} intervals, so many hold the truth: {counts}.")


def main() -> None:
    """Print each part's table."""
    arguments = parser(__doc__)
    arguments.add_argument("--sites", type=int, default=100, help="for the ranks")
    arguments.add_argument("--truths", type=int, default=10, help="for the other parts")
    arguments.add_argument("--particles", type=int, default=200)
    arguments.set_defaults(cells=[18, 12], wells=30)
    run_parts(
        arguments, ranks, evidence, travel, sites=2, truths=1, particles=40, cells=[6, 4], wells=5
    )


if __name__ == "__main__":
    main()
