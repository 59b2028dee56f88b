"""Every type of OBS line that the twin has, at wet, dry and inactive features, against MODFLOW."""

import numpy as np
import pytest
import torch

from benchmarks import everything
from tests.groundwater.modflow.made import MODFLOW, mf6, needs_modflow, simulation
from tests.groundwater.modflow.made_features import surface_water
from tests.helpers import long
from torchsmc import InputError, load_problem
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.program import Program
from torchsmc.groundwater.modflow.twin.forward import Forward
from torchsmc.groundwater.modflow.twin.readout import Gauge, Readout
from torchsmc.groundwater.modflow.twin.simulation import Simulation

#: For each seed: the reaches, the lakes and the wells that are inactive in the last period.
INACTIVE = {
    0: ([3], [0], [1]),
    1: ([6], [1], [0]),
    2: ([0, 5], [], [0, 1]),
    3: ([4, 8], [0, 1], []),
}
#: For each seed, what MODFLOW's own solver leaves arbitrary: the flows that an inactive reach had
#: before, the depth of a reach that loses all its water, and a negative wet perimeter.
ARBITRARY = {
    0: [("runoff", "4")],
    1: [],
    2: [("depth", "9"), ("wet-area", "9"), ("wet-perimeter", "6")],
    3: [("evaporation", "5")],
}


def switched_off(folder, seed):
    """A model whose last period has those features inactive, one well fewer, and no diversion.

    From its second period on, some features lie in cells with a fixed head.
    """
    whole = mf6.MFSimulation.load(sim_ws=surface_water(folder, seed), verbosity_level=0)
    model = whole.get_model()
    for name, features in zip(("creek", "pond", "bores"), INACTIVE[seed], strict=True):
        periods = model.get_package(name).perioddata
        rows = [tuple(w for w in row if w is not None) for row in periods.get_data(2).tolist()]
        rows += [(feature, "status", "inactive") for feature in features]
        if name == "creek":
            rows += [(2, "rainfall", 0.0), *[(1, "diversion", 0, 0.0)] * (6 not in features)]
        periods.set_data({2: rows})
    model.get_package("pump").stress_period_data.set_data({2: [[(1, 2, 6), "draft"]]})
    under = [(0, 1, 1), (1, 3, 6)]  # A reach and a well meet these cells.
    mf6.ModflowGwfchd(model, stress_period_data={1: [[cell, 44.0] for cell in under]})
    whole.write_simulation(silent=True)
    return Source(Files(folder))


def every_gauge(source):
    packages = {each.file.name: each for each in source.packages}
    places = {
        "CREEK": [*"123456789", "part0"],
        "POND": ["1", "2", "upper"],
        "BORES": ["1", "2", "bore1"],
        "PUMP": ["2 3 7", "2 1 6"],
    }
    for name, identifiers in places.items():
        yield Gauge((package := packages[name]).number)
        for kind in (package.file.kind.lower(), *package.observations.split()):
            of_connections = kind in ("lak", "maw", "conductance")
            of_one = kind in ("stage", "depth") or kind.startswith("wet-")
            for words in identifiers[: -1 if of_one else None]:
                yield package.gauge(
                    kind, [*words.split(), *["1"] * (of_connections and words.isdigit())]
                )


@needs_modflow
@pytest.mark.parametrize("seed", [0, *long(1, 2, 3)])
def test_each_reading_is_modflows_and_no_value_is_never_zero(tmp_path, seed):
    source = switched_off(tmp_path, seed)
    gauges, model = tuple(every_gauge(source)), source.model
    ends = [step.end for step in model.steps]
    places = np.repeat(model.size + np.arange(len(gauges)), len(ends))
    readout = Readout(places, np.tile(ends, len(gauges)), gauges)
    exact = Program(MODFLOW, source, model, None).answers(None, readout).reshape(len(gauges), -1)
    twin = Forward(Simulation(model, 1e-8), readout)
    ours = twin(torch.tensor(np.log(model.cells.k[None])))[0].view(len(gauges), -1).numpy()
    differing = []
    for gauge, our_row, exact_row in zip(gauges, ours, exact, strict=True):
        package = source.packages[gauge.package]
        whys = [gauge.observation and package.why_no_value(gauge, s.period) for s in model.steps]
        none = np.array(list(map(bool, whys)))
        alike = np.allclose(our_row[~none], exact_row[~none], 1e-3, 1e-3)
        if (none != np.isnan(exact_row)).any() or not (
            alike or gauge.observation in ARBITRARY[seed]
        ):
            differing.append((package.file.name, gauge.observation, our_row, exact_row))
    assert not differing, "\n".join(map(str, differing))
    assert 0.01 < np.isnan(exact).mean() < 0.2


def test_a_losing_reach_with_only_rain_loses_all_of_it(tmp_path):
    whole, model = simulation(tmp_path)
    mf6.ModflowGwfdis(model, nlay=1, nrow=1, ncol=2, delr=100, delc=100, top=20, botm=0)
    mf6.ModflowGwfnpf(model, k=5.0), mf6.ModflowGwfic(model, strt=10)
    mf6.ModflowGwfchd(model, stress_period_data=[[(0, 0, 1), 10]])
    reach = [0, (0, 0, 0), 100, 3, 1e-3, 19, 1, 0.5, 0.03, 0, 1, 0]
    rain = [[0, "rainfall", 0.01]]
    mf6.ModflowGwfsfr(model, nreaches=1, packagedata=[reach], connectiondata=[[0]], perioddata=rain)
    whole.write_simulation(silent=True)
    source = Source(Files(tmp_path))
    readout = Readout(np.array([2]), np.ones(1), (Gauge(source.packages[-1].number),))
    twin = Forward(Simulation(source.model, 1e-8), readout)
    assert float(twin(torch.full((1, 2), np.log(5)))) == pytest.approx(0.01 * 100 * 3)


def test_a_reading_that_modflow_has_no_value_for_is_refused(tmp_path):
    everything.build(tmp_path)
    lake = tmp_path / "model/m.lak"
    lake.write_text(lake.read_text() + "BEGIN PERIOD 3\n1 STATUS INACTIVE\nEND PERIOD\n")
    keys = 'simulation = "model"\nexecutable = "none"'
    (tmp_path / "site.toml").write_text(
        f'[modflow]\n{keys}\n[[observations]]\nfile = "pond.csv"\nnoise = 0.1'
    )
    (tmp_path / "pond.csv").write_text("time,pond\n20,51\n50,51\n")
    assert len(load_problem(tmp_path / "site.toml").likelihood.data) == 2
    (tmp_path / "pond.csv").write_text("time,pond\n20,51\n60,51\n")
    with pytest.raises(InputError, match=r"pond has no value in period 3, .* lake 1 is INACTIVE"):
        load_problem(tmp_path / "site.toml")


@needs_modflow
def test_a_forecast_goes_to_modflow_if_the_twins_gauge_differs(tmp_path):
    """MODFLOW leaves an inactive reach the evaporation that it had before, and the twin none."""
    everything.build(tmp_path)
    stream, lines = tmp_path / "model/m.sfr", tmp_path / "model/m.sfr.obs"
    later = "BEGIN PERIOD 2\n5 EVAPORATION 0.01\nEND PERIOD\nBEGIN PERIOD 4\n5 STATUS INACTIVE"
    stream.write_text(f"{stream.read_text()}{later}\nEND PERIOD\n")
    lines.write_text(
        lines.read_text().replace("END continuous", "lost evaporation 5\nEND continuous")
    )
    (tmp_path / "pond.csv").write_text("time,pond\n20,51\n")
    text = '[modflow]\nsimulation = "model"\n[[observations]]\nfile = "pond.csv"\nnoise = 0.1\n'
    for name, time in (("early", 50), ("late", 120)):
        text += f'[[forecasts]]\nname = "{name}"\nobservation = "lost"\ntime = {time}\n'
    (tmp_path / "site.toml").write_text(text)
    (note,) = (n for n in load_problem(tmp_path / "site.toml").notes if "MODFLOW itself" in n)
    assert "late" in note and "evaporation" in note
