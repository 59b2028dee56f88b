"""The twin against MODFLOW itself, and its derivatives against finite differences."""

import numpy as np
import pytest
import torch
from tests.modflow.made_features import coupled_models, surface_water

from tests.modflow.made import Pair, hillside, mf6, needs_modflow, random_model, simulation
from torchsmc.flow.layered.forward import Forward
from torchsmc.flow.layered.readout import Readout
from torchsmc.flow.layered.simulation import Simulation
from torchsmc.linear import library
from torchsmc.modflow.reading import Files, Source


@needs_modflow
@pytest.mark.parametrize("seed", range(12))
def test_random_models(tmp_path, seed):
    """`benchmarks/modflow_twin.py` runs fifty."""
    pair = Pair(random_model(tmp_path, seed), seed)
    heads, flows = pair.differences()
    assert heads < 1e-5 and flows < 1e-4
    assert max(pair.derivative_errors()) < 1e-4


@needs_modflow
@pytest.mark.parametrize("seed", range(8))
def test_streams_lakes_wells_movers_and_barriers(tmp_path, seed):
    pair = Pair(surface_water(tmp_path, seed), seed)
    heads, flows = pair.differences()
    assert heads < 1e-6 and flows < 1e-4
    assert max(pair.derivative_errors()) < 1e-4


@needs_modflow
@pytest.mark.parametrize("seed", range(4))
def test_models_that_exchange_water_with_ghost_nodes(tmp_path, seed):
    pair = Pair(coupled_models(tmp_path, seed), seed, "m")
    heads, flows = pair.differences()
    assert heads < 1e-6 and flows < 1e-4
    assert max(pair.derivative_errors()) < 1e-4


@pytest.mark.parametrize("make", [random_model, surface_water])
@pytest.mark.parametrize("seed", [0, 3])
def test_the_two_back_ends_agree(tmp_path, monkeypatch, make, seed):
    pair = Pair(make(tmp_path, seed))
    compiled = pair.twin(pair.point)
    monkeypatch.setattr(library, "installed", lambda *_: None)
    torch.testing.assert_close(
        pair.twin(pair.point), compiled, atol=1e-7, rtol=1e-8, equal_nan=True
    )
    assert max(pair.derivative_errors()) < 1e-4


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
    heads = forward(k.log().expand(-1, 21))
    torch.testing.assert_close(heads, expected, atol=1e-9, rtol=0, equal_nan=True)
