import signal
import warnings

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import surrogates
import torchsmc
from tests.helpers import LinearGaussian, long, python, small_darcy

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.SamplingWarning")


def darcy_run(kernel, cheap=False, **settings):
    prior, likelihood, points = small_darcy(noise=5e-3)
    if cheap:
        forward = torch.nn.Sequential(
            surrogates.load("darcy"), torchsmc.PointValues(prior.grid, points)
        )
        settings["surrogate"] = torchsmc.GaussianLikelihood(forward, likelihood.data, 5e-3)
    return torchsmc.sample(
        prior, likelihood, kernel=kernel, particles=200, steps=2, seed=0, **settings
    )


@pytest.mark.parametrize("dtype", [torch.float32, *long(torch.float64)])
@pytest.mark.parametrize("kernel", ["mixture-pcn", "hmc", "pcn", "pcn-gm", "gm", "rw", "kde"])
def test_no_tensor_goes_to_the_default_device(kernel, dtype, tmp_path):
    cheap = kernel in ("hmc", "pcn")
    expected = darcy_run(kernel, cheap, dtype=dtype)
    with torch.device("meta"):
        posterior = darcy_run(kernel, cheap, dtype=dtype, checkpoint=tmp_path)
        resumed = darcy_run(kernel, cheap, dtype=dtype, checkpoint=tmp_path)
        assert sum(mode.weight for mode in posterior.modes()) == pytest.approx(1)
    assert torch.equal(posterior.samples, expected.samples) and torch.equal(
        resumed.samples, expected.samples
    )
    assert posterior.samples.dtype == dtype and posterior.log_likelihood.dtype == torch.float64


def test_float32_gives_the_closed_form():
    problem = LinearGaussian()
    problem.check(torchsmc.sample(problem.prior, problem.likelihood, dtype=torch.float32, seed=0))


class Synchronisations(TorchFunctionMode):
    """Counts the calls that make the host wait for a GPU."""

    count = 0
    WAITS = frozenset(
        [
            "item",
            "tolist",
            "__bool__",
            "__float__",
            "__int__",
            "__index__",
            "nonzero",
            "unique",
            "cpu",
            "numpy",
        ]
    )

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        masked = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.count += name in self.WAITS or masked
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("kernel", "most"), [("pcn", 4), ("mixture-pcn", 6)])
def test_a_sweep_waits_for_the_device_only_a_few_times(kernel, most):
    prior, counts = torchsmc.GaussianPrior(torch.zeros(5), 1), []
    for steps in (25, 45):
        with Synchronisations() as waits:
            torchsmc.sample(
                prior, lambda x: 0.1 * x[:, 0].detach(), kernel=kernel, steps=steps, seed=0
            )
        counts.append(waits.count)
    assert 0 < (counts[1] - counts[0]) / 20 <= most


def test_the_solver_waits_about_once_an_iteration_whatever_the_batch(either_path, generator):
    grid = torchsmc.Grid((12, 12))
    darcy, fields = torchsmc.Darcy(grid), torchsmc.FieldPrior(grid).sample(1000, generator)
    darcy(fields[:1])
    with Synchronisations() as waits:
        darcy(fields)
    assert (either_path == "torch") <= waits.count <= 12


def test_blocks_shrink_when_memory_runs_out():
    problem = LinearGaussian()

    def small_device(values):
        if len(values) > 70:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return problem.likelihood(values)

    problem.check(torchsmc.sample(problem.prior, small_device, seed=0))


def test_global_state_is_neither_read_nor_changed(tmp_path):
    def state():
        numbers = (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist())
        return (
            numbers,
            torch.get_num_threads(),
            list(warnings.filters),
            signal.getsignal(signal.SIGTERM),
        )

    first = darcy_run("mixture-pcn", cheap=True)
    torch.manual_seed(123)
    before = state()
    second = darcy_run("mixture-pcn", cheap=True, checkpoint=tmp_path)
    assert state() == before and torch.equal(first.samples, second.samples)


def test_importing_loads_nothing_heavy():
    code = "import sys; from torchsmc import sample, Darcy, Posterior; print(*sys.modules)"
    assert not {"matplotlib", "xarray", "sklearn", "skfem", "neuralop"} & {
        *python("-c", code).split()
    }
