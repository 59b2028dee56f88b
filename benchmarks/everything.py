"""A small transient MODFLOW model that has every kind of input, and a problem with every
parameter."""

from pathlib import Path

import flopy
import numpy as np

ROWS, COLUMNS, ENDS = 5, 6, [20.0, 50.0, 80.0, 120.0]
#: The keys of one parameter of each kind, by its name.
PARAMETERS = {
    "k_zones": 'of = "k"\nby = "zone"\nzones = "zones.txt"\nstd = 0.3',
    "vertical": 'of = "k33"\nby = "cell"\nlength = 400\nstd = 0.4',
    "across": 'of = "k22"\nby = "layer"\nstd = [0.2, 0.1]',
    "elastic": 'of = "specific_storage"\nstd = 0.4\nlayers = [2]',
    "drainable": 'of = "specific_yield"\nby = "zone"\nzones = "zones.txt"\nstd = 0.3\n'
    "bounds = [0.07, 0.15]",
    "start": 'of = "starting_head"\nstd = "20 cm"',
    "upland": 'of = "recharge"\nby = "zone"\nzones = "zones.txt"\nstd = 0.2',
    "weather": 'of = "recharge"\nstd = 0.2\nin_time = "40 d"',
    "evaporation": 'of = "evapotranspiration"\nby = "cell"\nlength = [600, 300]\n'
    "bearing = 30\nstd = 0.3",
    "rates": 'of = "pumping"\nby = "entry"\nstd = 0.2\nin_time = 60',
    "beds": 'of = "conductance"\nby = "boundname"\nstd = 0.4',
    "levels": 'of = "stage"\npackage = "ghb"\nstd = 0.2',
    "headwater": 'of = "inflow"\npackage = "sfr"\nstd = 0.2\nin_time = 50',
    "streambed": 'of = "streambed"\nby = "entry"\nstd = 0.4',
    "lakebed": 'of = "lakebed"\nstd = 0.4',
    "fault": 'of = "barrier"\nstd = 0.5',
}


def build(folder: Path, newton: bool = True) -> None:
    """Write the simulation into `folder`/model, and its zones beside that."""
    mf6 = flopy.mf6
    simulation = mf6.MFSimulation(sim_ws=folder / "model", verbosity_level=0)
    periods = [(length, 1, 1) for length in np.diff(ENDS, prepend=0)]
    mf6.ModflowTdis(simulation, time_units="days", nper=len(ENDS), perioddata=periods)
    closure = {"outer_dvclose": 1e-9, "inner_dvclose": 1e-11, "outer_maximum": 500}
    mf6.ModflowIms(simulation, linear_acceleration="bicgstab", inner_maximum=200, **closure)
    model = mf6.ModflowGwf(simulation, modelname="m", newtonoptions="NEWTON" if newton else None)
    cells = {"nlay": 2, "nrow": ROWS, "ncol": COLUMNS, "delr": 100, "delc": 100}
    mf6.ModflowGwfdis(model, length_units="meters", top=50, botm=[30, 0], **cells)
    mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=[4.0, 2.0], k22=[4.0, 2.0], k33=0.05)
    mf6.ModflowGwfic(model, strt=45)
    mf6.ModflowGwfsto(model, iconvert=[1, 0], ss=1e-4, sy=0.1, transient={0: True})
    mf6.ModflowGwfrcha(model, recharge={0: 2e-3, 2: 5e-4})
    mf6.ModflowGwfevta(model, surface=50, rate=1e-3, depth=10)
    wells = [[(1, 1, 1), -80.0, "north"], [(1, 3, 2), -50.0, "south"]]
    mf6.ModflowGwfwel(model, boundnames=True, stress_period_data={0: wells, 2: wells[::-1]})
    edge = [[(1, row, 0), 45.5, 20.0, "west" if row < 3 else "southwest"] for row in range(ROWS)]
    flows = {"ghb.csv": [("west", "ghb", "west")]}
    mf6.ModflowGwfghb(model, boundnames=True, stress_period_data=edge, observations=flows)
    fault = [[(1, row, 2), (1, row, 3), 0.005] for row in range(ROWS)]
    mf6.ModflowGwfhfb(model, stress_period_data=fault)
    links = [[n, *[n - 1] * (n > 0), *[-n - 1] * (n < ROWS - 1)] for n in range(ROWS)]
    bed = [
        [100, 3, 1e-3, 44.3 - 0.1 * n, 1, 0.2, 0.04, len(links[n]) - 1, 1, 0] for n in range(ROWS)
    ]
    mf6.ModflowGwfsfr(
        model,
        time_conversion=86_400,
        nreaches=ROWS,
        packagedata=[[n, (0, n, COLUMNS - 1), *bed[n]] for n in range(ROWS)],
        connectiondata=links,
        perioddata=[[0, "inflow", 300]],
        observations={"sfr.csv": [("gauge", "inflow", (ROWS - 1,)), ("stage", "stage", (2,))]},
    )
    mf6.ModflowGwflak(
        model,
        nlakes=1,
        packagedata=[[0, 51.0, 1]],
        connectiondata=[[0, 0, (0, 0, 2), "vertical", 3e-4, 0, 0, 0, 0]],
        perioddata=[[0, "inflow", 15]],
        observations={"lak.csv": [("pond", "stage", (0,)), ("stage", "stage", (0,))]},
    )
    lines = [("deep", "head", (1, 2, 1)), ("fall", "drawdown", (1, 1, 1))]
    lines.append(("leak", "flow-ja-face", (1, 3, 2), (0, 3, 2)))
    mf6.ModflowUtlobs(model, digits=12, continuous={"cells.csv": lines})
    simulation.write_simulation(silent=True)
    np.savetxt(folder / "zones.txt", np.tile(1 + np.arange(COLUMNS) // 3, (ROWS, 1)), "%d")


def entries(*names: str) -> str:
    """Those of the `PARAMETERS`, or all, as a problem file has them."""
    return "".join(f'[[parameters]]\nname = "{n}"\n{PARAMETERS[n]}\n' for n in names or PARAMETERS)
