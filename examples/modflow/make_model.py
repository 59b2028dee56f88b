"""Builds the small model in this folder with flopy, and makes up its data.

The aquifer has two layers, a river and two wells. The model has one K in each layer; the data come
from a K that varies, with noise.
"""

import sys
from pathlib import Path

import flopy
import numpy as np
import torch

from torchsmc import load_problem

ROWS, COLUMNS, CELL = 14, 10, 200.0
HEAD_NOISE, FLOW_NOISE = 0.05, 40.0


def build(folder: Path) -> None:
    """Write the simulation."""
    mf6 = flopy.mf6
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0, write_headers=False)
    mf6.ModflowTdis(simulation, time_units="days")
    mf6.ModflowIms(simulation, complexity="moderate", outer_dvclose=1e-6, inner_dvclose=1e-8)
    model = mf6.ModflowGwf(simulation, modelname="plain", newtonoptions="NEWTON")
    active = np.ones((2, ROWS, COLUMNS), int)
    active[:, :3, :2] = active[:, -2:, -3:] = 0
    mf6.ModflowGwfdis(
        model,
        length_units="meters",
        xorigin=512_000,
        yorigin=5_402_000,
        angrot=20,
        nlay=2,
        nrow=ROWS,
        ncol=COLUMNS,
        delr=CELL,
        delc=CELL,
        top=60,
        botm=[30, 0],
        idomain=active,
    )
    mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=[8.0, 3.0], k33overk=True, k33=0.1)
    mf6.ModflowGwfic(model, strt=52)
    river = [[(0, row, 6), 51 - 0.2 * row, 300, 49 - 0.2 * row] for row in range(ROWS)]
    mf6.ModflowGwfriv(model, pname="river", stress_period_data=river)
    mf6.ModflowGwfwel(model, stress_period_data=[[(1, 4, 2), -500], [(1, 10, 3), -300]])
    mf6.ModflowGwfrcha(model, recharge=5e-4)
    mf6.ModflowGwfoc(model, head_filerecord="plain.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)


def make_data(folder: Path) -> None:
    """Write the tables twice: first only to say where and what is measured."""
    random = np.random.default_rng(0)
    places = random.permutation([(r, c) for r in range(4, ROWS - 1) for c in range(1, COLUMNS + 1)])
    wells = [f"W{n + 1:02d},{1 + n % 2},{r},{c}" for n, (r, c) in enumerate(places[:12])]

    def write(values: np.ndarray) -> None:
        rows = [f"{well},{head:.2f}\n" for well, head in zip(wells, values, strict=False)]
        (folder / "heads.csv").write_text("well,layer,row,column,head (m)\n" + "".join(rows))
        (folder / "flows.csv").write_text(f"package,gain (m3/d)\nriver,{-values[-1]:.0f}\n")

    write(np.arange(len(wells) + 1.0))
    problem = load_problem(folder / "site.toml")
    truth = problem.likelihood.predict(problem.prior.sample(1, torch.Generator().manual_seed(1)))
    write(truth[0].numpy() + random.normal(0, [*[HEAD_NOISE] * len(wells), FLOW_NOISE]))


if __name__ == "__main__":
    here = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    build(here / "model")
    make_data(here)
