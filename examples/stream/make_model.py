"""Builds the models in this folder with flopy, and makes up their data.

A stream runs south through a valley of two layers. `model` has a steady period and twelve months.
`long_term` is the same valley at steady state, with a particle released from every cell.
The data come from one draw of the prior in `site.toml`, with noise.
"""

import sys
from pathlib import Path

import flopy
import numpy as np
import torch

from torchsmc import load_problem

ROWS, COLUMNS, CELL, STREAM = 16, 11, 200.0, 7
MONTHS = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
WELLS = [[(1, 3, 3), -300.0, "farm"], [(1, 12, 9), -200.0, "village"]]
PIEZOMETERS = [(1, 2, 2), (1, 3, 10), (2, 6, 6), (1, 7, 10), (1, 12, 2), (2, 14, 6), (1, 15, 10)]
mf6 = flopy.mf6


def grid() -> dict:
    """The keys of DIS."""
    place = {"length_units": "meters", "xorigin": 512_000, "yorigin": 5_402_000}
    cells = {"nlay": 2, "nrow": ROWS, "ncol": COLUMNS, "delr": CELL, "delc": CELL}
    return place | cells | {"top": 60, "botm": [30, 0]}


def valley(folder: Path, months: list[int], wells: list) -> tuple:
    """The simulation and its flow model: a steady period, and then those `months`."""
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0, write_headers=False)
    periods = [(length, 1, 1) for length in (1, *months)]
    dated = {"time_units": "days", "start_date_time": "2023-12-31"}
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=periods, **dated)
    model = mf6.ModflowGwf(simulation, modelname="valley", newtonoptions="NEWTON", save_flows=True)
    mf6.ModflowIms(simulation, complexity="moderate", outer_dvclose=1e-6, inner_dvclose=1e-8)
    mf6.ModflowGwfdis(model, **grid())
    saved = {"save_specific_discharge": True, "save_saturation": True}
    mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=[8.0, 4.0], k33overk=True, k33=0.1, **saved)
    mf6.ModflowGwfic(model, strt=52)
    if months:
        states = {"steady_state": {0: True}, "transient": {1: True}}
        mf6.ModflowGwfsto(model, iconvert=[1, 0], ss=1e-5, sy=0.1, **states)
    seasons = [1, *(1 + 0.8 * np.cos(np.pi / 6 * month) for month in range(len(months)))]
    mf6.ModflowGwfrcha(model, recharge={n: round(5e-4 * s, 6) for n, s in enumerate(seasons)})
    mf6.ModflowGwfwel(model, boundnames=True, stress_period_data=wells)
    reaches, links = [], []
    for n in range(ROWS):
        links.append([n, *[n - 1] * (n > 0), *[-n - 1] * (n < ROWS - 1)])
        bed = [CELL, 4, 1e-3, 50 - 0.2 * n, 1, 0.5, 0.035]
        name = "upper" if n < ROWS / 2 else "lower"
        reaches.append([n, (0, n, STREAM), *bed, len(links[-1]) - 1, 1, 0, name])
    mf6.ModflowGwfsfr(
        model,
        pname="stream",
        boundnames=True,
        time_conversion=86_400,
        nreaches=ROWS,
        packagedata=reaches,
        connectiondata=links,
        perioddata=[[0, "inflow", 500]],
        observations={"gauge.out.csv": [("gauge", "inflow", (ROWS - 1,))]},
    )
    files = {"head_filerecord": "valley.hds", "budget_filerecord": "valley.cbc"}
    mf6.ModflowGwfoc(model, saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")], **files)
    return simulation, model


def with_particles(simulation: mf6.MFSimulation, flow: mf6.ModflowGwf) -> None:
    """Add a PRT model, which follows the water from the water table in every cell."""
    model = mf6.ModflowPrt(simulation, modelname="prt")
    mf6.ModflowPrtdis(model, **grid())
    mf6.ModflowPrtmip(model, porosity=0.2)
    points = [
        (n, (0, i, j), (j + 0.5) * CELL, (ROWS - i - 0.5) * CELL, 0.95)
        for n, (i, j) in enumerate(np.ndindex(ROWS, COLUMNS))
    ]
    keys = {"local_z": True, "extend_tracking": True, "stop_at_weak_sink": True}
    mf6.ModflowPrtprp(
        model, nreleasepts=len(points), packagedata=points, perioddata={0: ["FIRST"]}, **keys
    )
    mf6.ModflowPrtoc(model, trackcsv_filerecord="tracks.csv")
    mf6.ModflowGwfprt(simulation, exgtype="GWF6-PRT6", exgmnamea=flow.name, exgmnameb="prt")
    simulation.register_solution_package(mf6.ModflowEms(simulation, filename="prt.ems"), ["prt"])


def build(folder: Path) -> None:
    """Write the simulations, and the zones of recharge: the hillside, and the valley's floor."""
    valley(folder / "model", MONTHS, WELLS)[0].write_simulation(silent=True)
    with_particles(*(long_term := valley(folder / "long_term", [], WELLS)))
    long_term[0].write_simulation(silent=True)
    zones = 1 + (np.abs(np.arange(COLUMNS) - STREAM) < 3)
    np.savetxt(folder / "zones.txt", np.tile(zones, (ROWS, 1)), "%d")


def make_data(folder: Path) -> None:
    """Write the tables twice: first only to say where and what is measured."""
    dates = np.datetime64("2024-01-01") + np.cumsum(MONTHS)
    wells = [f"P{n},{k},{i},{j}" for n, (k, i, j) in enumerate(PIEZOMETERS, 1)]

    def write(heads: np.ndarray, flows: np.ndarray) -> None:
        rows = [f"{well},{date}" for well in wells for date in dates]
        lines = [f"{row},{head:.2f}\n" for row, head in zip(rows, heads.ravel(), strict=True)]
        (folder / "heads.csv").write_text("well,layer,row,column,date,head (m)\n" + "".join(lines))
        lines = [f"{date},{flow / 86.4:.1f}\n" for date, flow in zip(dates, flows, strict=True)]
        (folder / "gauge.csv").write_text("date,gauge (L/s)\n" + "".join(lines))

    write(np.full((len(wells), 12), 50.0), np.full(12, 3000.0))
    problem, random = load_problem(folder / "site.toml"), np.random.default_rng(0)
    truth = problem.prior.sample(1, torch.Generator().manual_seed(1))
    *heads, flows = problem.likelihood.predict(truth).numpy().reshape(-1, 12)
    errors = random.normal(0, 0.1, (len(wells), 1)) + random.normal(0, 0.03, np.shape(heads))
    write(heads + errors, flows * random.normal(1, 0.05, 12))


if __name__ == "__main__":
    here = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    build(here)
    make_data(here)
