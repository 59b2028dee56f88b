"""Calibrate a MODFLOW model, and run PEST++ IES on the same model, data and prior.

Give a problem file with [modflow], known noise and no factors. With --made-up, its heads are
replaced by those of a draw from the prior; otherwise the model's own K is taken for the truth.
pestpp-ies is built from https://github.com/usgs/pestpp.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import torch

from benchmarks import common
from torchsmc import load_problem
from torchsmc.groundwater.modflow.export import parameter_names
from torchsmc.groundwater.modflow.files.arrays import written
from torchsmc.groundwater.modflow.files.blocks import block, set_options
from torchsmc.groundwater.modflow.solvers import Modflow
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.problem.base import Problem

EXAMPLE = Path(__file__).parents[1] / "examples/modflow/site.toml"


class Trial:
    """A problem, its truth, and MODFLOW's heads for any field: at the data, then in every cell."""

    def __init__(self, problem: Problem, made_up: bool, seed: int) -> None:
        assert problem.model and problem.model.checked_twin.program
        self.problem = problem
        self.model = problem.model
        self.program = problem.model.checked_twin.program
        source, generator = self.model.source, torch.Generator().manual_seed(seed + 1000)
        self.likelihood: Any = problem.likelihood
        self.asked = self.likelihood.model.solve.readout
        cells = np.arange(len(source.layout.nodes))
        times = np.append(self.asked.times, np.full(len(cells), source.model.steps[-1].end))
        everywhere = Readout(np.append(self.asked.places, cells), times, self.asked.gauges)
        self.modflow = Modflow(
            self.program, everywhere, self.model.checked_twin.parameter_map, None
        )
        self.count = len(self.asked.places)
        own = torch.tensor(source.model.cells.k[cells]).log()[None]
        self.truth = problem.prior.sample(1, generator)["u"] if made_up else own
        self.true_heads = self.heads({"u": self.truth})[0]
        fixed = (
            self.model.checked_twin.simulation.network(torch.device("cpu"))
            .period(source.model.steps[-1])
            .fixed.nonzero()[:, 0]
        )
        self.held_out = self.count + np.setdiff1d(cells, np.append(self.asked.places, fixed))
        if made_up:
            noise = torch.randn(self.count, dtype=torch.float64, generator=generator)
            for likelihood in filter(
                None, (problem.likelihood, problem.surrogate and problem.surrogate.likelihood)
            ):
                likelihood.data.copy_(self.true_heads[: self.count] + noise * self.likelihood.noise)

    def heads(self, values: dict[str, torch.Tensor]) -> torch.Tensor:
        """MODFLOW's. A factor that the `values` lack is 1."""
        ones = {
            f.name: torch.ones_like(values["u"][:, 0]) for f in self.modflow.parameter_map.factors
        }
        return self.modflow(ones | values)

    def scores(self, log_k: torch.Tensor, heads: torch.Tensor) -> list[str]:
        """The cells under `SCORES`, for samples and MODFLOW's `heads` of some of them."""
        misfit = (
            ((heads[:, : self.count] - self.likelihood.data) / self.likelihood.noise)
            .square()
            .sum(1)
        )
        cells = [f"{misfit.nanmean():.1f}", f"{log_k.std(0).mean():.3f}"]
        for samples, truth in (
            (log_k, self.truth[0]),
            (heads[:, self.held_out], self.true_heads[self.held_out]),
        ):
            low, high = samples.nanquantile(samples.new_tensor([0.05, 0.95]), 0)
            error = (samples.nanmean(0) - truth).square().nanmean().sqrt()
            cells += [f"{error:.3f}", f"{((low <= truth) & (truth <= high)).double().mean():.0%}"]
        return cells


SCORES = ["χ²", "spread of ln K", "error of ln K", "in 90 %", "error of held-out heads", "in 90 %"]


def _prepare_smoother(trial: Trial, folder: Path, members: int, iterations: int) -> None:
    """PEST++ fills in the array of K, and reads MODFLOW's own table of observations."""
    import pyemu

    source, names = trial.model.source, parameter_names(trial.model.checked_twin)
    layout, ends = source.layout, np.array([step.end for step in source.model.steps])
    npf, steps = source.single("NPF"), ends.searchsorted(trial.asked.times * (1 - 1e-9))
    if trial.asked.gauges or npf is None or not np.allclose(ends[steps], trial.asked.times):
        raise SystemExit("PEST++ is set up here only for heads at the ends of time steps.")
    shutil.copytree(source.files.folder, folder)
    entries = np.array(list(map(repr, npf.arrays["k"].values.tolist())), object)
    entries[layout.nodes] = [f"~{name:^24}~" for name in names]
    (folder / "k.tpl").write_text("\n".join(["ptf ~", *entries, ""]))
    texts, ratios = {n: array.text for n, array in npf.arrays.items()}, {}
    for axis, name in enumerate(("k22", "k33"), 1):
        if name in texts:
            ratio = np.ones(len(entries))
            ratio[layout.nodes] = source.model.cells.ratios[:, axis]
            texts[name], ratios[f"{name}OVERK".upper()] = written(name, ratio), ""
    grid_data = block("GRIDDATA", (texts | {"k": "k\nOPEN/CLOSE k.txt"}).values())
    edits = npf.file.changed_options("OPTIONS", ratios)
    (folder / npf.file.name).write_text(
        npf.file.replaced(edits | {npf.file.blocks("GRIDDATA")[0].span: grid_data})
    )
    places, columns = np.unique(trial.asked.places, return_inverse=True)
    cells = np.stack(np.unravel_index(layout.nodes[places], layout.shape), 1) + 1
    wells = [f"w{n} HEAD {' '.join(map(str, cell))}" for n, cell in enumerate(cells)]
    (folder / "pest.obs").write_text(block("CONTINUOUS FILEOUT heads.csv", wells))
    named = source.files.models[source.files.name].name
    set_options(folder, named, "PACKAGES", {"OBS6": "pest.obs", "OC6": None})
    reads = np.full((len(ends), len(places)), " ~,~", object)
    reads[steps, columns] = [f" ~,~ !h{n}!" for n in range(trial.count)]
    (folder / "heads.ins").write_text(
        "\n".join(["pif ~", "l1", *("l1" + "".join(row) for row in reads), ""])
    )

    control = pyemu.Pst.from_par_obs_names(names, [f"h{n}" for n in range(trial.count)])
    prior = trial.problem.prior
    centre = prior(torch.zeros(1, prior.dim, dtype=torch.float64))["u"][0].exp().numpy()
    control.parameter_data.loc[names, ["parval1", "parlbnd", "parubnd"]] = centre[:, None] * [
        1,
        1e-4,
        1e4,
    ]
    observed = [f"h{n}" for n in range(trial.count)]
    control.observation_data.loc[observed, "obsval"] = trial.likelihood.data.numpy()
    control.observation_data.loc[observed, "weight"] = 1 / trial.likelihood.noise.numpy()
    control.model_input_data = pandas.DataFrame({"pest_file": ["k.tpl"], "model_file": ["k.txt"]})
    control.model_output_data = pandas.DataFrame(
        {"pest_file": ["heads.ins"], "model_file": ["heads.csv"]}
    )
    control.model_command = ["./mf6"]
    control.control_data.noptmax = iterations
    control.pestpp_options = {
        "ies_par_en": "prior.csv",
        "ies_num_reals": members,
        "ies_no_noise": False,
    }
    (folder / "mf6").symlink_to(trial.program.executable)
    control.write(str(folder / "case.pst"))
    draws = prior.sample(members, torch.Generator().manual_seed(0))["u"].exp().numpy()
    table = np.column_stack([np.arange(members), draws])
    np.savetxt(
        folder / "prior.csv",
        table,
        "%.9g",
        ",",
        header=",".join(["real_name", *names]),
        comments="",
    )


def smoother(
    trial: Trial, program: Path, members: int, iterations: int
) -> tuple[float, str, torch.Tensor]:
    """Its seconds, its runs of MODFLOW, and its last ensemble's ln K."""
    with tempfile.TemporaryDirectory() as scratch:
        _prepare_smoother(trial, folder := Path(scratch, "ies"), members, iterations)
        began = time.perf_counter()
        said = subprocess.run(
            [program.absolute(), "case.pst"], cwd=folder, capture_output=True, text=True
        )
        seconds = time.perf_counter() - began
        if said.returncode:
            raise SystemExit(said.stdout[-2000:] + said.stderr)
        progress = pandas.read_csv(folder / "case.phi.actual.csv").iloc[-1]
        last = pandas.read_csv(folder / f"case.{int(progress.iteration)}.par.csv", index_col=0)
    values = last[parameter_names(trial.model.checked_twin)].to_numpy()
    return seconds, f"{int(progress.total_runs):,}", torch.tensor(values).log()


def main() -> None:
    """Print the comparison."""
    arguments = common.parser(__doc__)
    arguments.add_argument("problem", type=Path, nargs="?", default=EXAMPLE)
    arguments.add_argument("--ies", type=Path, help="the path of pestpp-ies")
    arguments.add_argument("--made-up", action="store_true")
    arguments.add_argument("--particles", type=int, default=1000)
    arguments.add_argument("--rerun", type=int, default=200, help="samples that MODFLOW scores")
    arguments.add_argument("--iterations", type=int, nargs="+", default=[3], help="of IES")
    options = arguments.parse_args()
    vars(options).update({"particles": 60, "rerun": 4} if options.quick else {})
    print(common.machine())
    began = time.perf_counter()
    problem = load_problem(options.problem)
    loading, trial = time.perf_counter() - began, Trial(problem, options.made_up, options.seed)
    for _ in range(5):
        trial.heads({"u": trial.truth})
    one_run, before = float(np.median(trial.program.runs[-5:])), len(trial.program.runs)
    print(f"One run of MODFLOW takes {one_run:.3f} s.", *trial.model.checked_twin.notes)

    posterior = common.run(
        problem, particles=options.particles, seed=options.seed, surrogate=problem.surrogate
    )
    runs, seconds = len(trial.program.runs) - before, posterior.seconds + loading
    some = slice(None, None, max(1, options.particles // options.rerun))
    heads = trial.heads({name: part[some] for name, part in posterior.samples.items()})
    gap = (heads[:, : trial.count] - posterior.predictions[some]).abs().max()
    print(f"{posterior}, worth {posterior.effective_samples:.0f}.", *posterior.warnings)
    print(f"MODFLOW gives the stored predictions of {len(heads)} samples to {gap:.0e}.")

    def row(name: str, took: float, used: str, log_k: torch.Tensor, own: torch.Tensor) -> list[str]:
        return [
            name,
            f"{len(log_k):,}",
            used,
            f"{took:.1f}",
            f"{took / one_run:,.0f}",
            *trial.scores(log_k, own),
        ]

    rows = [row("torchsmc", seconds, f"{runs:,}", posterior.samples["u"], heads)]
    for iterations in options.iterations if options.ies else ():
        took, used, log_k = smoother(trial, options.ies, 100, iterations)
        rows.append(
            row(f"IES, {iterations} iterations", took, used, log_k, trial.heads({"u": log_k}))
        )
    common.table(["", "samples", "MODFLOW runs", "seconds", "in runs' time", *SCORES], rows)


if __name__ == "__main__":
    main()
