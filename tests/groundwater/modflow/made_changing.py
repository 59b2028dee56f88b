"""Random small models whose properties and stresses change in time, and that carry a solute."""

import numpy as np

from tests.groundwater.modflow.made import mf6, simulation

SHAPE = (2, 4, 5)


def _series(package, name, low, high, random):
    package.ts.initialize(
        filename=f"{name}.ts",
        timeseries=[(time, random.uniform(low, high)) for time in (0.0, 12.0, 31.0, 47.0, 90.0)],
        time_series_namerecord=name,
        interpolation_methodrecord=["stepwise", "linear", "linearend"][random.integers(3)],
    )


def _grid(make, model):
    make(model, nlay=2, nrow=4, ncol=5, delr=100.0, delc=80.0, top=30.0, botm=[15.0, 0.0])


def _properties(model, random, over, varying):
    k = np.exp(random.normal(1, 0.4, SHAPE))
    npf = mf6.ModflowGwfnpf(
        model, k=k, k22=0.6 * k, k33=0.05 * (1 if over else k), k33overk=over, save_flows=True
    )
    transient = dict.fromkeys(range(1, 4), True)
    sto = mf6.ModflowGwfsto(model, ss=2e-4, steady_state={0: True}, transient=transient)
    if varying:
        changes = {
            1: [[(0, 1, 2), "k", "clogged"], [(1, 2, 2), "k33", 0.9]],
            3: [[(0, 2, 1), "k22", 9.0]],
        }
        _series(mf6.ModflowUtltvk(npf, perioddata=changes), "clogged", 0.1, 1, random)
        mf6.ModflowUtltvs(sto, perioddata={2: [[(1, 1, 3), "ss", 3e-3]]})


def _solute(whole):
    solute = mf6.ModflowGwt(whole, modelname="solute")
    closure = {"outer_dvclose": 1e-9, "inner_dvclose": 1e-11, "linear_acceleration": "bicgstab"}
    whole.register_ims_package(mf6.ModflowIms(whole, filename="solute.ims", **closure), ["solute"])
    _grid(mf6.ModflowGwtdis, solute)
    mf6.ModflowGwtic(solute), mf6.ModflowGwtadv(solute), mf6.ModflowGwtmst(solute, porosity=0.02)
    mf6.ModflowGwtssm(solute, sources=[["rain", "aux", "nitrate"], ["bores", "aux", "nitrate"]])
    mf6.ModflowGwfgwt(whole, exgmnamea="m", exgmnameb="solute")


def changing(folder, seed):
    """The seed's three lowest bits choose adaptive steps, TVK with TVS, and K33OVERK."""
    random = np.random.default_rng(seed)
    steady = float(random.integers(1, 3))  # MODFLOW's transport divides by a step's length.
    periods = [(steady, 1, 1.0), (20.0, 3, 1.3), (25.0, 2, 1.0), (30.0, 2, 1.0)]
    whole, model = simulation(folder, periods)
    if seed & 1:
        steps = [(period, 2.0, 0.1, 9.0, 1.7, 2.0) for period in (1, 3)]
        whole.tdis.ats.initialize(maxats=2, perioddata=steps, filename="m.ats")
    _grid(mf6.ModflowGwfdis, model)
    _properties(model, random, bool(seed & 4), bool(seed & 2))
    mf6.ModflowGwfic(model, strt=35.0)
    edge = mf6.ModflowGwfghb(
        model, stress_period_data=[[(0, i, 0), "tide", 40.0] for i in range(4)]
    )
    _series(edge, "tide", 34, 36, random)
    named = {"auxiliary": ["share", "nitrate"], "auxmultname": "share"}
    rain = random.uniform(2e-4, 9e-4, (2, *SHAPE[1:]))
    mf6.ModflowGwfrcha(
        model,
        pname="rain",
        recharge={0: rain[0], 2: rain[1]},
        aux={period: [random.uniform(0.5, 1.5, SHAPE[1:]), 40.0] for period in (0, 2)},
        **named,
    )
    wells = [[(1, 1, 3), "draft", 0.8, 0, "town"], [(1, 1, 3), -20, 1, 0, "farm"]]
    wells.append([(0, 3, 4), 15, 2, 90, "soakaway"])
    listed = {0: wells, 2: wells[:0:-1], 3: wells[::-1]}
    bores = mf6.ModflowGwfwel(
        model, pname="bores", boundnames=True, stress_period_data=listed, **named
    )
    _series(bores, "draft", -120, -40, random)
    _solute(whole)
    whole.write_simulation(silent=True)
    return folder
