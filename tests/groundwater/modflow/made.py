"""Random small MODFLOW models, over every grid, package and option that the twin has."""

import itertools
from dataclasses import replace
from pathlib import Path

import flopy
import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay

from torchsmc._core import tangents
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.parameter_map import adjustment
from torchsmc.groundwater.modflow.program import Program, find_program
from torchsmc.groundwater.modflow.twin.forward import Forward
from torchsmc.groundwater.modflow.twin.packages.features import FeaturePackage
from torchsmc.groundwater.modflow.twin.readout import Gauge, Readout
from torchsmc.groundwater.modflow.twin.simulation import Simulation
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE

MODFLOW = find_program(None, Path())
needs_modflow = pytest.mark.skipif(MODFLOW is None, reason="MODFLOW 6 (mf6) is not installed")
mf6 = flopy.mf6


def simulation(folder, periods=((1.0, 1, 1.0),), newton=False):
    whole = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    whole.simulation_data.float_precision = 12
    whole.simulation_data.float_characters = 20
    whole.simulation_data.set_sci_note_upper_thres(0)
    mf6.ModflowTdis(whole, nper=len(periods), perioddata=list(periods), time_units="days")
    tight = {"outer_dvclose": 1e-9, "inner_dvclose": 1e-11, "rcloserecord": 1e-7}
    limits = {"outer_maximum": 900, "inner_maximum": 300, "linear_acceleration": "bicgstab"}
    damped = {
        "under_relaxation": "dbd",
        "under_relaxation_theta": 0.7,
        "under_relaxation_kappa": 0.1,
    }
    mf6.ModflowIms(whole, **tight, **limits, **(damped if newton else {}))
    return whole, mf6.ModflowGwf(whole, modelname="m", newtonoptions="NEWTON" if newton else None)


def _triangles(random):
    x, y = np.meshgrid(np.arange(5.0), np.arange(4.0))
    points = 100 * np.column_stack([x.ravel(), y.ravel()])
    points[(x.ravel() % 4 > 0) & (y.ravel() % 3 > 0)] += random.uniform(-25, 25, (6, 2))
    rings = Delaunay(points).simplices[:, ::-1]
    cells = [[n, *points[ring].mean(0), 3, *ring] for n, ring in enumerate(rings.tolist())]
    return [[n, *point] for n, point in enumerate(points)], cells


def _as_nodes(model, random, top, bottom, domain, rows, columns):
    """A rectangular grid written as DISU, with some faces staggered."""
    layers, size, staggered = len(bottom), rows * columns, random.integers(1, 3)
    tops, lists = np.append(top, bottom[:-1]), []
    for node, (k, i, j) in enumerate(np.ndindex(layers, rows, columns)):
        half = (tops[node] - bottom.ravel()[node]) / 2
        near = [
            (k > 0, -size, 0, half, 8000, 0),
            (i > 0, -columns, staggered, 40, 100, 90),
            (j > 0, -1, staggered, 50, 80, 180),
            (j < columns - 1, 1, staggered, 50, 80, 0),
            (i < rows - 1, columns, staggered, 40, 100, 270),
            (k < layers - 1, size, 0, half, 8000, 0),
        ]
        lists.append(
            [(node, 1, 0, 0, 0), *((node + d, *rest) for there, d, *rest in near if there)]
        )
    ja, ihc, cl12, hwva, angles = map(np.array, zip(*itertools.chain(*lists), strict=True))
    outlines = {}
    if random.random() < 0.5:
        corners = [
            [n, 100.0 * j, 80.0 * (rows - i)]
            for n, (i, j) in enumerate(np.ndindex(rows + 1, columns + 1))
        ]
        rings = [
            [
                n,
                100.0 * j + 50,
                80.0 * (rows - i) - 40,
                4,
                *(i * (columns + 1) + j + np.array([0, 1, columns + 2, columns + 1])),
            ]
            for n, (_, i, j) in enumerate(np.ndindex(layers, rows, columns))
        ]
        outlines = {"nvert": len(corners), "vertices": corners, "cell2d": rings}
    mf6.ModflowGwfdisu(
        model,
        nodes=len(lists),
        nja=len(ja),
        top=tops,
        bot=bottom.ravel(),
        area=8000.0,
        idomain=domain.ravel().clip(0),
        iac=list(map(len, lists)),
        ja=ja,
        ihc=ihc,
        cl12=cl12.astype(float),
        hwva=hwva.astype(float),
        angldegx=angles.astype(float),
        **outlines,
    )


def _grid(model, kind, random):
    """Returns IDOMAIN, in the shape of the model's arrays."""
    layers, rows, columns = random.integers(1, 4), 4, 6
    top = 50 + random.uniform(-1, 1, rows * columns)
    bottom = 26 - 12 * np.arange(layers)[:, None] + random.uniform(-2, 2, (layers, rows * columns))
    domain = np.ones(bottom.shape, int)
    domain[random.integers(layers, size=2), random.choice([8, 10, 15], 2)] = 0
    if layers == 3 and kind != "disu":
        domain[1, 13] = -1
    if kind == "disu":
        _as_nodes(model, random, top, bottom, domain, rows, columns)
        return domain.ravel()
    if kind == "disv":
        vertices, cells = _triangles(random)
        sizes = {"nlay": layers, "ncpl": len(cells), "vertices": vertices, "cell2d": cells}
        mf6.ModflowGwfdisv(model, **sizes, top=top, botm=bottom, idomain=domain)
        return domain
    shape = (layers, rows, columns)
    steps = {"delr": random.uniform(60, 140, columns), "delc": random.uniform(60, 140, rows)}
    mf6.ModflowGwfdis(
        model,
        nlay=layers,
        nrow=rows,
        ncol=columns,
        **steps,
        top=top.reshape(shape[1:]),
        botm=bottom.reshape(shape),
        idomain=domain.reshape(shape),
    )
    return domain.reshape(shape)


def _properties(model, shape, newton, transient, random):
    def maybe(chance=0.4):
        return bool(random.random() < chance)

    kinds = random.choice(
        [0, 1, -1], shape, p=[(1, 0, 0), (0, 1, 0), (0.3, 0.5, 0.2)][random.integers(3)]
    )
    k, over = np.exp(random.normal(1.5, 0.6, shape)), maybe()
    options = {"thickstrt": maybe(), "k33overk": over}
    options["k33"] = random.uniform(0.05, 0.5, shape) * (1 if over else k)
    if maybe(0.6):
        options |= {"k22": k * random.uniform(0.3, 2, shape)}
        options |= {
            f"angle{n + 1}": random.uniform(-40, 40, shape) for n in range(random.choice([0, 1, 3]))
        }
    if not newton and maybe(0.5):
        options |= {"cvoptions": [["dewatered"], [" "]][maybe()], "perched": False}
        options["perched"] = options["cvoptions"] == ["dewatered"] and maybe(0.7)
    averaging = [None, "logarithmic", "amt-lmk", "amt-hmk"][random.integers(4)]
    mf6.ModflowGwfnpf(model, icelltype=kinds, k=k, alternative_cell_averaging=averaging, **options)
    mf6.ModflowGwfic(model, strt=random.uniform(44, 47, shape))
    if transient:
        steady = maybe(0.5)
        mf6.ModflowGwfsto(
            model,
            iconvert=np.abs(kinds),
            ss=random.uniform(1e-5, 1e-3, shape),
            sy=random.uniform(0.05, 0.2, shape),
            storagecoefficient=maybe(),
            ss_confined_only=maybe(),
            steady_state={0: True} if steady else None,
            transient={int(steady): True},
        )


def _stresses(model, domain, periods, random):
    cells = [tuple(cell) for cell in np.argwhere(domain > 0).tolist()]
    upper = cells[:20]

    def some(count, *ranges, among=cells):
        chosen = random.choice(len(among), count, replace=False)
        return [[among[n], *(random.uniform(*pair) for pair in ranges)] for n in chosen]

    def by_period(make, gap=False):
        return {
            p: [] if gap and p == 1 else make()
            for p in range(periods)
            if not p or random.random() < 0.7
        }

    mf6.ModflowGwfchd(model, stress_period_data=by_period(lambda: some(2, (42, 52))))
    mf6.ModflowGwfghb(model, stress_period_data=by_period(lambda: some(2, (40, 48), (20, 200))))
    mf6.ModflowGwfwel(
        model,
        auxiliary=["share"],
        auxmultname="share",
        auto_flow_reduce=[None, 0.9][random.integers(2)],
        stress_period_data=by_period(lambda: some(3, (-250, 80), (0.5, 1)), gap=True),
    )
    reaches = by_period(lambda: some(4, (48, 49), (5, 50), (42, 47.5), among=upper))
    named = {
        p: [[*row, f"reach{n % 2}"] for n, row in enumerate(rows)] for p, rows in reaches.items()
    }
    mf6.ModflowGwfriv(model, stress_period_data=named, boundnames=True, pname="creek")
    mf6.ModflowGwfdrn(model, stress_period_data=by_period(lambda: some(4, (42, 49), (10, 100))))
    if domain.ndim > 1 and random.random() < 0.6:
        plan = domain.shape[1:]
        layers = (
            {"irch": {0: random.integers(len(domain), size=plan)}} if random.random() < 0.5 else {}
        )
        mf6.ModflowGwfrcha(
            model, recharge=by_period(lambda: random.uniform(0, 1e-3, plan)), **layers
        )
        mf6.ModflowGwfevta(model, surface=random.uniform(45, 52, plan), rate=6e-4, depth=4.0)
        return
    mf6.ModflowGwfrch(model, stress_period_data=by_period(lambda: some(12, (0, 2e-3), among=upper)))
    segments = [(0.2, 0.4), (0.5, 0.8), (0.5, 0.7), (0.1, 0.3)] * int(random.random() < 0.6)
    rows = by_period(lambda: some(8, (45, 52), (0, 1e-3), (3, 8), *segments, among=upper))
    mf6.ModflowGwfevt(model, nseg=3 if segments else 1, stress_period_data=rows)


def random_model(folder, seed):
    random = np.random.default_rng(seed)
    newton, transient = bool(seed // 3 % 2), random.random() < 0.6
    periods = [(30.0, 1, 1.0), (20.0, 3, 1.4), (50.0, 2, 1.0)][
        : 3 if transient else random.integers(1, 3)
    ]
    whole, model = simulation(folder, periods, newton)
    domain = _grid(model, ("dis", "disv", "disu")[seed % 3], random)
    _properties(model, domain.shape, newton, transient, random)
    _stresses(model, domain, len(periods), random)
    whole.write_simulation(silent=True)
    return folder


def on_every_row(source, target, place):
    rows = source.packages[target[0]].rows
    return adjustment(
        source, target, lambda n: np.full((1, len(rows(target[1], n)["cell"])), place)
    )


class Pair:
    """A model with a change of every input, and all its heads, flows and observations."""

    def __init__(self, folder, seed=0, model=None):
        self.source = source = Source(Files(folder, model))
        assert not source.lacking
        size, random = source.model.size, np.random.default_rng(seed)
        packages = [each for each in source.packages if each.file.model == source.files.name]
        inputs = [
            (p, name, each) for p in packages for name, each in p.inputs.items() if name != "k"
        ]
        frozen = (source.model.cells.saturation < 1).any() or "THICKSTRT" in source.single(
            "NPF"
        ).options
        inputs = [
            (p, n, each)
            for p, n, each in inputs
            if not (frozen and n == "strt") and "TAS6" not in p.file.options
        ]
        inputs = [(p, n, each) for p, n, each in inputs if n != "k22" or n in p.file.arrays]
        in_cells, adjustments = {}, {}
        for place, (package, name, each) in enumerate(inputs, size):
            if each.block == "GRIDDATA":
                in_cells[name] = np.full(size, place)
            else:
                adjustments[package.number, name] = on_every_row(
                    source, (package.number, name), place
                )
        self.model = replace(source.model, cell_places=in_cells, adjustments=adjustments)
        self.gauges = gauges = [gauge for package in packages for gauge in _gauges(package)]
        times = [t for step in self.model.steps for t in (step.end - step.length / 3, step.end)]
        places = np.tile(np.arange(size + len(gauges)), len(times))
        self.readout = Readout(places, np.repeat(times, size + len(gauges)), tuple(gauges))
        levels = [True] * size + [gauge.name in ("stage", "head", "depth") for gauge in gauges]
        self.is_head = np.tile(levels, len(times))
        log_k = np.log(self.model.cells.k[:size]) + random.normal(0, 0.3, size)
        self.point = torch.tensor(np.append(log_k, random.normal(0, 0.2, len(inputs))))[None]
        self.twin = Forward(Simulation(self.model, 1e-8), self.readout)

    def errors(self):
        """Of each head and stage; and of each flow, relative to it."""
        exact = Program(MODFLOW, self.source, self.model, None).answers(
            self.point[0].numpy(), self.readout
        )
        ours = self.twin(self.point)[0].numpy()
        assert (np.isnan(exact) == np.isnan(ours)).all()
        self.both, gauges = (exact, ours), {g.observation: n for n, g in enumerate(self.gauges)}
        tables = [
            each.reshape(-1, self.model.size + len(self.gauges))[:, self.model.size :]
            for each in self.both
        ]
        for (kind, *reach), number in (pair for pair in gauges.items() if pair[0]):
            if kind == "downstream-flow":  # Where it is none, MODFLOW's bisection stops anywhere.
                stage = next(
                    n
                    for n, g in enumerate(self.gauges)
                    if g.package == self.gauges[number].package
                    and g.observation == ("stage", *reach)
                )
                for table in tables:
                    table[np.abs(tables[0][:, number]) < 1e-12, stage] = 0
        return np.nan_to_num(np.abs(ours - exact) / np.where(self.is_head, 1, np.abs(exact) + 1e-2))

    def differences(self):
        """The largest of the heads', and of the flows'."""
        errors = self.errors()
        return errors[self.is_head].max(), errors[~self.is_head].max()

    def derivative_errors(self):
        """Of the tangents and of the gradient, relative to the largest derivative."""
        generator = torch.Generator().manual_seed(0)
        directions = torch.randn(5, self.point.shape[1], dtype=torch.float64, generator=generator)
        nearby = self.twin(self.point + 1e-6 * torch.cat([directions, -directions]))
        expected = (torch.sub(*nearby.chunk(2)) / 2e-6).nan_to_num()
        pushed = tangents.jvp(lambda x: (self.twin(x),), self.point, directions)[1][:, 0]
        weights = torch.randn(expected.shape[1], dtype=torch.float64, generator=generator)
        weights = weights * nearby[0].isfinite() / expected.abs().amax(0).clamp(min=0.1)
        leaf = self.point.clone().requires_grad_()
        (pulled,) = torch.autograd.grad(self.twin(leaf)[0], leaf, weights)
        along = expected @ weights
        by_adjoint = (directions @ pulled[0] - along).abs().max() / along.abs().max()
        self.by_tangents = ((pushed - expected) * weights).abs().amax(0)
        return float(self.by_tangents.max()), float(by_adjoint)


def _gauges(package):
    """Its flow, that of some named rows, and what MODFLOW can observe of its features."""
    if not package.has_flows:
        return []
    names = sorted(set(package.rows(EXCHANGE, 0)["boundname"].tolist()) - {""})
    gauges = [Gauge(package.number), *map(package.named, names[:1])]
    if isinstance(package, FeaturePackage):
        moved = [
            name for name in ("to-mvr", "from-mvr") if package.port and name in package.observations
        ]
        kinds = {"SFR": "stage sfr downstream-flow", "LAK": "stage", "MAW": "head"}[
            package.file.kind
        ]
        gauges += [
            package.gauge(kind, [str(feature + 1)])
            for kind in (*kinds.split(), *moved)
            for feature in package.features
        ]
    return gauges


def hillside(folder, newton):
    """The water table falls through the upper layer, so that half of it is dry."""
    whole, model = simulation(folder, [(1.0, 1, 1.0), (300.0, 3, 1.0)], newton)
    mf6.ModflowGwfdis(model, nlay=2, nrow=3, ncol=9, delr=100, delc=100, top=50, botm=[30, 0])
    mf6.ModflowGwfnpf(model, icelltype=1, k=2.0)
    mf6.ModflowGwfic(model, strt=45)
    mf6.ModflowGwfsto(
        model, iconvert=1, ss=1e-5, sy=0.05, steady_state={0: True}, transient={1: True}
    )
    mf6.ModflowGwfchd(model, stress_period_data=[[(0, 1, 0), 42], [(1, 1, 8), 15]])
    mf6.ModflowGwfwel(model, stress_period_data={1: [[(1, 0, 3), -150]]})
    mf6.ModflowGwfrcha(model, recharge=3e-4)
    whole.write_simulation(silent=True)
    return folder


def basin(folder, months=6, wet=1.0):
    """A regional model in small: an outcrop that feeds a confined part, a barrier and a spring.

    One well pumps its cell nearly dry, and confined cells turn unconfined.
    """
    whole, model = simulation(folder, [(30.0, 1, 1.0)] * months, newton=True)
    bottom = np.tile(np.linspace(95, -40, 12)[:, None], 10)
    mf6.ModflowGwfdis(
        model, nlay=1, nrow=12, ncol=10, delr=400, delc=400, top=bottom + 60, botm=bottom[None]
    )
    k = np.exp(np.random.default_rng(0).normal(2, 1, (1, 12, 10)))
    mf6.ModflowGwfnpf(model, icelltype=1, k=k)
    mf6.ModflowGwfic(model, strt=np.maximum(bottom + 3, 90)[None])
    mf6.ModflowGwfsto(model, iconvert=1, ss=1e-6, sy=0.02, transient={0: True})
    mf6.ModflowGwfhfb(model, stress_period_data=[[(0, 7, j), (0, 8, j), 1e-3] for j in range(7)])
    wells = [[(0, 1, 2), -900], [(0, 6, 6), -2500], [(0, 10, 3), -400]]
    mf6.ModflowGwfwel(model, auto_flow_reduce=0.1, stress_period_data=wells)
    mf6.ModflowGwfdrn(model, boundnames=True, stress_period_data=[[(0, 11, 8), 60, 500, "spring"]])
    rain = {
        month: [[(0, i, j), wet * 1e-3 * (month % 3)] for i in range(4) for j in range(10)]
        for month in range(months)
    }
    mf6.ModflowGwfrch(model, stress_period_data=rain)
    whole.write_simulation(silent=True)
    return folder
