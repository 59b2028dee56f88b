import gc
import importlib.util
import math
import os
import warnings

import hypothesis
import pytest
import torch
from matplotlib.figure import Figure

from benchmarks.gpu.simulated import Simulated
from tests.linear import kernels
from torchsmc._core.tuning import TUNING
from torchsmc.examples import unit_square
from torchsmc.linear import library
from torchsmc.run.plan import Plan

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")
# The tests run in several processes, and threads that compete for a core are very slow.
torch.set_num_threads(1)
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


def pytest_collection_finish():
    """Spare the garbage collector the imported libraries."""
    gc.freeze()


@pytest.fixture(autouse=True)
def coarse_example_data(monkeypatch):
    """The examples' data come from a smaller mesh, which saves seconds for each."""
    monkeypatch.setattr(unit_square, "DATA_CELLS", 40)


@pytest.fixture(autouse=True)
def blank_figures(request, monkeypatch):
    """Rendering a figure takes seconds. Only tests marked `rendered` do more than build theirs."""
    if not request.node.get_closest_marker("rendered"):
        save = Figure.savefig
        monkeypatch.setattr(Figure, "savefig", lambda _, *a, **k: save(Figure((1, 1)), *a, **k))


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(params=["compiled", "torch"])
def either_path(request, monkeypatch):
    """Once with the compiled solver, and once as without a compiler. See also `with_kernels`."""
    if request.param == "kernels":
        kernels.serve_every_solver(monkeypatch)
    elif request.param == "torch":
        monkeypatch.setattr(library, "installed", lambda *_: None)
    elif library.installed() is None:
        pytest.skip("there is no C compiler")
    return request.param


@pytest.fixture(params=["simulated", pytest.param("cuda", marks=pytest.mark.cuda)])
def gpu(request):
    """A device that is not the CPU: a simulated one, and a real one if there is any."""
    if request.param == "simulated":
        with Simulated() as simulated:
            yield simulated.device
    elif torch.cuda.is_available():
        yield torch.device("cuda", 0)
    else:
        pytest.skip("there is no CUDA device")


def pytest_configure(config):
    """ArviZ stamps a file at each day's first import, and two workers that do so at once clash."""
    if getattr(config.option, "numprocesses", None) and importlib.util.find_spec("arviz"):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


@pytest.fixture
def large(monkeypatch):
    """Every MODFLOW model has many cell steps, its checks have two, and its exact run is long."""
    monkeypatch.setattr("torchsmc.groundwater.modflow.twin.model.MANY_CELLS", 1)
    monkeypatch.setattr("torchsmc.groundwater.modflow.twin.model.MANY_CELL_STEPS", 1)
    monkeypatch.setattr("torchsmc.analysis.preview._LONG_SECONDS", 0)


@pytest.fixture
def tune(monkeypatch):
    """Changes some of the sampler's tuned numbers, for one test."""

    def change(**options):
        for name, value in options.items():
            assert name in vars(TUNING)
            monkeypatch.setitem(vars(TUNING), name, value)

    return change


@pytest.fixture
def exact_is_out_of_reach(monkeypatch):
    """A run with a time limit ends with its approximate samples, however cheap its model is."""
    monkeypatch.setattr(Plan, "_exact_evaluations", lambda *_: math.inf)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
