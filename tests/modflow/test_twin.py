"""The twin against MODFLOW itself, and its derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.modflow.made import MODFLOW, mf6, needs_modflow, random_model, simulation
from torchsmc import tangents
from torchsmc.flow.layered.forward import Forward
from torchsmc.flow.layered.readout import Gauge, Readout
from torchsmc.flow.layered.simulation import Simulation
from torchsmc.site.modflow.packages import COLUMNS
from torchsmc.site.modflow.program import Program
from torchsmc.site.modflow.reading import Files, Source


class Pair:
    """A model with a factor on everything, and every head and flow at and between its steps."""

    def __init__(self, folder, seed=0):
        self.source = source = Source(Files(folder))
        kinds, count = [package.kind for package in source.packages], len(source.layout.nodes)
        factors = tuple(
            n % 3 if kind in COLUMNS and kind != "CHD" else -1 for n, kind in enumerate(kinds)
        )
        self.model = replace(source.model, factors=factors, storage_factors=(3, 4))
        gauges = [Gauge(number) for number, kind in enumerate(kinds) if kind in COLUMNS]
        if "RIV" in kinds:
            gauges.append(Gauge(kinds.index("RIV"), (np.array([0, 2]),) * len(source.periods)))
        times = [
            time for step in self.model.steps for time in (step.end - step.length / 3, step.end)
        ]
        places = np.tile(np.arange(count + len(gauges)), len(times))
        self.readout = Readout(places, np.repeat(times, count + len(gauges)), tuple(gauges))
        self.is_head, random = places < count, np.random.default_rng(seed)
        log_k = np.log(source.layout.active(source.arrays["k"])) + random.normal(0, 0.3, count)
        self.point = torch.tensor(np.append(log_k, random.normal(0, 0.2, 5)))[None]
        self.forward = Forward(Simulation(self.model, 1e-8), self.readout)

    def twin(self, points):
        return self.forward(points[:, :-5], points[:, -5:])

    def differences(self):
        """Of the heads, and the relative one of the flows."""
        program, point = Program(MODFLOW, self.source, self.model, None), self.point[0].numpy()
        exact, ours = (
            program.answers(point[:-5], point[-5:], self.readout),
            self.twin(self.point)[0].numpy(),
        )
        assert (np.isnan(exact) == np.isnan(ours)).all()
        errors = np.nan_to_num(np.abs(ours - exact))
        return errors[self.is_head].max(), (errors / (np.abs(exact) + 1e-2))[~self.is_head].max()

    def derivative_errors(self):
        """Of the tangents and of the gradient, relative to the largest derivative."""
        generator = torch.Generator().manual_seed(0)
        directions = torch.randn(5, self.point.shape[1], dtype=torch.float64, generator=generator)
        nearby = self.twin(self.point + 1e-6 * torch.cat([directions, -directions]))
        expected = (torch.sub(*nearby.chunk(2)) / 2e-6).nan_to_num()
        pushed = tangents.push(lambda x: (self.twin(x),), self.point, directions)[1][:, 0]
        weights = torch.randn(expected.shape[1], dtype=torch.float64, generator=generator)
        weights = weights * nearby[0].isfinite() / expected.abs().amax(0).clamp(min=0.1)
        leaf = self.point.clone().requires_grad_()
        (pulled,) = torch.autograd.grad(self.twin(leaf)[0], leaf, weights)
        along = expected @ weights
        by_adjoint = (directions @ pulled[0] - along).abs().max() / along.abs().max()
        return float(((pushed - expected) * weights).abs().max()), float(by_adjoint)


@needs_modflow
@pytest.mark.parametrize("seed", range(12))
def test_random_models(tmp_path, seed):
    """`benchmarks/modflow_twin.py` runs fifty."""
    pair = Pair(random_model(tmp_path, seed), seed)
    heads, flows = pair.differences()
    assert heads < 1e-5 and flows < 1e-4
    assert max(pair.derivative_errors()) < 1e-4


def test_the_two_solvers_agree(tmp_path, either_path):
    assert max(Pair(random_model(tmp_path, 3)).derivative_errors()) < 1e-4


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


@needs_modflow
@pytest.mark.parametrize("newton", [False, True])
def test_cells_fall_dry_as_they_do_in_modflow(tmp_path, newton):
    pair = Pair(hillside(tmp_path, newton))
    upper = pair.twin(pair.point)[0, pair.readout.places < 27]
    assert 0.2 < (~(upper > 30)).double().mean() < 0.9
    assert upper.isnan().any() != newton
    heads, flows = pair.differences()
    assert heads < 1e-5 and flows < 1e-4
    assert max(pair.derivative_errors()) < 1e-4


def test_dupuits_parabola(tmp_path):
    whole, model = simulation(tmp_path)
    mf6.ModflowGwfdis(model, nlay=1, nrow=1, ncol=21, delr=10, delc=1, top=50, botm=0)
    mf6.ModflowGwfnpf(model, icelltype=1, k=1.0, alternative_cell_averaging="amt-hmk")
    mf6.ModflowGwfic(model, strt=20)
    mf6.ModflowGwfchd(model, stress_period_data=[[(0, 0, 0), 20], [(0, 0, 20), 10]])
    mf6.ModflowGwfrcha(model, recharge=0.01)
    whole.write_simulation(silent=True)
    source, x = Source(Files(tmp_path)), torch.linspace(0, 200, 21, dtype=torch.float64)
    forward = Forward(Simulation(source.model, 1e-6), Readout(np.arange(21), np.ones(21)))
    k = torch.tensor([[0.5], [3.0], [torch.nan]], dtype=torch.float64)
    expected = (400 - 300 * x / 200 + 0.01 / k * x * (200 - x)).sqrt()
    heads = forward(k.log().expand(-1, 21), k[:, :0])
    torch.testing.assert_close(heads, expected, atol=1e-9, rtol=0, equal_nan=True)
