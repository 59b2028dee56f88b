"""Every type of OBS line that the twin has, at wet, dry and inactive features, against MODFLOW."""

import numpy as np
import pytest
import torch

from tests.groundwater.modflow.made import MODFLOW, mf6, needs_modflow
from tests.groundwater.modflow.made_features import surface_water
from tests.helpers import long
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.program import Program
from torchsmc.groundwater.modflow.twin.forward import Forward
from torchsmc.groundwater.modflow.twin.readout import Readout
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
    """A model whose last period has those features inactive, one well fewer, and no diversion."""
    whole = mf6.MFSimulation.load(sim_ws=surface_water(folder, seed), verbosity_level=0)
    model = whole.get_model()
    for name, features in zip(("creek", "pond", "bores"), INACTIVE[seed], strict=True):
        periods = model.get_package(name).perioddata
        rows = [tuple(w for w in row if w is not None) for row in periods.get_data(2).tolist()]
        rows += [(feature, "status", "inactive") for feature in features]
        rows += [(1, "diversion", 0, 0.0)] * (name == "creek" and 6 not in features)
        periods.set_data({2: rows})
    model.get_package("pump").stress_period_data.set_data({2: [[(1, 2, 6), "draft"]]})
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
        package = packages[name]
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
        none = np.array([bool(package.why_no_value(gauge, step.period)) for step in model.steps])
        alike = np.allclose(our_row[~none], exact_row[~none], 1e-3, 1e-3)
        if (none != np.isnan(exact_row)).any() or not (
            alike or gauge.observation in ARBITRARY[seed]
        ):
            differing.append((package.file.name, gauge.observation, our_row, exact_row))
    assert not differing, "\n".join(map(str, differing))
    assert 0.01 < np.isnan(exact).mean() < 0.2
