"""Whole runs on a device that is not the CPU: the simulated one, and CUDA if there is any."""

import math
import re
from collections import Counter

import pytest
import torch

import surrogates
import torchsmc
from benchmarks.gpu import counting
from benchmarks.gpu.simulated import Simulated
from tests.helpers import ROOT, LinearGaussian, command, free_port, long, small_darcy, start
from tests.linear import kernels
from torchsmc._core import devices
from torchsmc.cli import train
from torchsmc.examples import rough, unit_square
from torchsmc.kernels import PCN
from torchsmc.linear.gpu import trust
from torchsmc.problem.surrogates import cheap_likelihood
from torchsmc.run import placement
from torchsmc.run.ranks import Ranks
from torchsmc.run.records import RunSettings

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.SamplingWarning")


class Product(torch.nn.Module):
    """A user's own model that lets itself be replayed."""

    def __init__(self, matrix, device):
        super().__init__()
        self.matrix, self.calls = matrix.to(device), 0

    def forward(self, values):
        self.calls += 1
        return values @ self.matrix.to(values.dtype).T

    def replayable(self, device):
        return True


def replayed_likelihood(problem, device):
    return torchsmc.GaussianLikelihood(Product(problem.matrix, device), problem.data, problem.noise)


@pytest.mark.parametrize("dtype", [torch.float64, *long(torch.float32)])
@pytest.mark.parametrize("kernel", ["mixture-pcn", "hmc", "pcn", "pcn-gm", *long("rw")])
def test_the_closed_form(kernel, dtype, gpu):
    problem = LinearGaussian(noise=0.6)
    likelihood = replayed_likelihood(problem, gpu)
    posterior = torchsmc.sample(
        problem.prior, likelihood, kernel=kernel, device=gpu, dtype=dtype, seed=0
    )
    problem.check(posterior)
    assert posterior.samples.device == gpu and posterior.samples.dtype == dtype
    assert likelihood.model.calls < 40


def test_a_curved_posterior_is_the_cpus(gpu):
    """It takes the RTO map, whose loops mask their rows."""
    problem = rough.aquifer(6, wells=5)
    ours, theirs = (
        torchsmc.sample(problem.prior, problem.likelihood, device=device, descents=8, seed=0)
        for device in (gpu, "cpu")
    )
    assert ours.start == "linearised" and ours.exact and ours.exact_evaluations > 15_000
    assert torchsmc.marginal_distance(ours, theirs) < 0.06
    assert abs(ours.log_evidence - theirs.log_evidence) < 0.15


def run_of(name, gpu):
    settings = {"particles": 60, "descents": 2, "seed": 0, "device": gpu}
    if (ROOT / "examples" / name).is_dir():
        cells = [6] * (name not in ("modflow", "stream"))
        problem = torchsmc.load_problem(ROOT / "examples" / name / "site.toml", *cells)
        settings |= {"particles": 8, "steps": 1} if name == "stream" else {}
    elif name == "tomography":
        problem, settings["steps"] = rough.tomography(4, noise=1.0), 1
    else:
        problem = unit_square.darcy(6, noise=2e-2)
        kernel, _, cheap = name.partition(" with ")
        settings |= {"kernel": kernel, "steps": 6}
        settings |= {"surrogate": cheap_likelihood(cheap, problem)[0]} if cheap else {}
    return torchsmc.sample(problem.prior, problem.likelihood, **settings)


@pytest.mark.parametrize(
    "name",
    [
        *("mixture-pcn", "gm", "kde", "pcn with darcy", "valley", "modflow"),
        *long("hmc", "pcn-gm", "mixture-pcn with learn", "tomography", "site", "pumping", "stream"),
    ],
)
def test_a_seed_gives_the_same_samples(name, gpu):
    first, second = run_of(name, gpu), run_of(name, gpu)
    assert torch.equal(first.coordinates, second.coordinates)
    assert first.log_evidence == second.log_evidence and math.isfinite(first.log_evidence)


def test_failures_are_counted_though_nobody_waits_for_them(gpu):
    class Half(Product):
        def forward(self, values):
            return super().forward(values).where(values[:, :1] > 0, math.nan)

        replayable = Product.replayable

    prior, posteriors = torchsmc.GaussianPrior([0, 0], 1), []
    for device in (gpu, "cpu"):
        likelihood = torchsmc.GaussianLikelihood(Half(torch.eye(2), device), [0, 0], 10.0)
        settings = {"kernel": "pcn", "steps": 12, "seed": 0, "device": device}
        posteriors.append(torchsmc.sample(prior, likelihood, **settings))
    ours, theirs = (each.failed_evaluations / each.exact_evaluations for each in posteriors)
    assert (posteriors[0].samples[:, 0] > 0).all() and ours == pytest.approx(theirs, abs=0.02)


@pytest.mark.parametrize("way", ["there", "to the cpu", "from the cpu"])
def test_a_stopped_run_resumes(way, gpu, tmp_path, monkeypatch):
    problem, step, left = LinearGaussian(noise=0.3), torchsmc.run.sampler.smc_step, [2]

    def run(device, **more):
        likelihood = replayed_likelihood(problem, device)
        return torchsmc.sample(
            problem.prior, likelihood, start="prior", device=device, seed=0, **more
        )

    def stopping(*arguments):
        if not left[0]:
            raise KeyboardInterrupt
        left[0] -= 1
        return step(*arguments)

    first, then = {"there": (gpu, gpu), "to the cpu": (gpu, "cpu"), "from the cpu": ("cpu", gpu)}[
        way
    ]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torchsmc.run.sampler.smc_step", stopping)
        run(first, checkpoint=tmp_path)
    resumed, alone = run(then, checkpoint=tmp_path), run(first)
    problem.check(resumed)
    assert str(resumed.layers[:2]) == str(alone.layers[:2])
    assert torch.equal(resumed.samples.cpu(), alone.samples.cpu()) == (way == "there")


def test_the_command_writes_its_files(gpu, tmp_path):
    site = ROOT / "examples/valley/site.toml"
    line = ["--problem", site, "--grid", 6, "--particles", 60, "--descents", 0, "--out", tmp_path]
    result = command(*line, "--device", gpu.type)
    assert result.exit_code == 0, result.output
    assert torchsmc.Posterior.load(tmp_path).settings["device"] == gpu.type


@pytest.mark.parametrize(
    "kind", [[], *long(["--surrogate", "coarse"])], ids=["operator", "correction"]
)
def test_training(kind, gpu, tmp_path):
    line = ["--grid", 8, "--samples", 200, "--epochs", 2, "--out", tmp_path / "net.safetensors"]
    result = command(*line, *kind, app=train.app)
    assert result.exit_code == 0 and "The training is on GPU 0" in result.output, result.output
    assert surrogates.load(tmp_path / "net.safetensors").description["errors"]


def test_replayed_training_learns_what_the_cpu_does(gpu, generator):
    """The correction draws its order on the CPU, so the two take the same steps."""
    fields = torch.randn(200, 9, 9, generator=generator)
    examples = (fields, fields[:, :0, 0], fields[:, 4, 3:6].tanh())
    losses = []
    for device in ("cpu", gpu):
        network = surrogates.Correction((9, 9), torch.tensor([[0.5, 0.4], [0.5, 0.5], [0.5, 0.6]]))
        own = surrogates.correction.Examples(*(part.to(device) for part in examples))
        losses.append(network.fit(own, torch.ones(3, device=device), seed=0, epochs=3))
    torch.testing.assert_close(*map(torch.tensor, losses), rtol=0.05, atol=0)
    assert losses[1][-1][0] < 0.8 * losses[1][0][0]


def test_a_batch_that_does_not_fit_is_split(generator):
    grid = torchsmc.Grid((16, 16))
    darcy, fields = torchsmc.Darcy(grid), torchsmc.FieldPrior(grid).sample(300, generator)
    fields[7, 3, 3] = math.nan
    with Simulated(largest=2**20) as gpu:
        heads = darcy(fields.to(gpu.device)).cpu()
        assert darcy.failures == 1
    torch.testing.assert_close(heads, darcy(fields), equal_nan=True)


@pytest.mark.parametrize("cause", ["differ from plain torch", "need Triton", "could not be run"])
def test_kernels_that_cannot_be_trusted_give_way(cause, monkeypatch, generator):
    prior, likelihood, _ = small_darcy()
    fields = 10 * prior.sample(5, generator)
    with Simulated() as gpu, monkeypatch.context() as patch:
        from torchsmc.linear.gpu.factors import FusedFactors

        def broken(self, *arguments, jvp=FusedFactors.jvp):
            if cause.startswith("differ"):
                return 1.001 * jvp(self, *arguments)
            raise ImportError("triton") if "Triton" in cause else RuntimeError("ptxas")

        patch.setattr(FusedFactors, "jvp", broken)
        with pytest.warns(RuntimeWarning, match=cause) as caught:
            found = [likelihood.predict(fields.to(gpu.device)).cpu() for _ in range(2)]
    assert len(caught) == 1 and torch.equal(*found)
    torch.testing.assert_close(found[0], likelihood.predict(fields))


@pytest.mark.skipif(torch.cuda.is_available(), reason="Triton does not interpret beside a GPU")
def test_a_graph_of_the_kernels_themselves(monkeypatch, generator):
    from torchsmc._core.graphs import Replayed

    kernels.prepare(monkeypatch)
    grid = torchsmc.Grid((3, 3))
    darcy, batches = torchsmc.Darcy(grid), torchsmc.FieldPrior(grid).sample(8, generator).split(2)
    with Simulated(interpreted=True) as gpu, monkeypatch.context() as patch:
        patch.setattr(trust, "disagreement", lambda *_: 0)
        replayed = Replayed(lambda fields: [darcy(fields)])
        found = [replayed(fields.to(gpu.device))[0].cpu() for fields in batches]
    torch.testing.assert_close(found, list(map(darcy, batches)))


@pytest.mark.long
@pytest.mark.cuda
@pytest.mark.parametrize("example", ["valley", "modflow", "stream"])
def test_the_kernels_solve_sites_and_twins(example, monkeypatch, generator):
    """The kernels themselves, interpreted unless there is a GPU."""
    cells = [6] * (example == "valley")
    problem = torchsmc.load_problem(ROOT / "examples" / example / "site.toml", *cells)
    if example == "stream" and not torch.cuda.is_available():
        pytest.skip("its time steps would take the interpreter an hour")
    points = torch.randn(2, problem.prior.dim, dtype=torch.float64, generator=generator) / 2

    def with_gradient(device):
        leaf = points.to(device, copy=True).requires_grad_()
        predictions = problem.likelihood.predict(problem.prior(leaf))
        return predictions.detach().cpu(), torch.autograd.grad(predictions.sum(), leaf)[0].cpu()

    expected = with_gradient("cpu")
    kernels.prepare(monkeypatch)
    if torch.cuda.is_available():
        found = with_gradient("cuda")
    else:
        with Simulated(interpreted=True) as gpu, monkeypatch.context() as patch:
            patch.setattr(trust, "disagreement", lambda *_: 0)
            found = with_gradient(gpu.device)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).abs().max() < 1e-4 * theirs.abs().max()


@pytest.mark.parametrize("work", ["solve", "darcy", *long("aquifer")])
def test_launches_and_waits(work):
    found, most = counting.counted(work), counting.BUDGETS[work]
    assert 0 < found["launches"] <= most["launches"] and found["waits"] <= most["waits"]


def test_the_papers_kernel_waits_less_than_once_a_step():
    problem, counts = unit_square.darcy(6, noise=1.0), []
    for steps in (40, 120):
        with Simulated() as gpu:
            settings = {"kernel": "pcn", "steps": steps, "particles": 100, "seed": 0}
            result = torchsmc.sample(
                problem.prior, problem.likelihood, device=gpu.device, **settings
            )
        counts.append(gpu.counts + Counter(steps=sum(stage.steps for stage in result.layers)))
    more = counts[1] - counts[0]
    assert more["waits"] <= 0.6 * more["steps"] and more["launches"] <= 30 * more["steps"], more


class Clocked(torch.nn.Module):
    """A model that takes so many seconds for each call and for each sample, on each device."""

    def __init__(self, on_a_cpu, on_a_gpu):
        super().__init__()
        self.prices, self.now = (on_a_gpu, on_a_cpu), 0.0

    def forward(self, values):
        call, sample = self.prices[values.is_cpu]
        self.now += call + sample * len(values)
        return values


@pytest.mark.parametrize(
    ("on_a_cpu", "on_a_gpu", "started", "kernel", "takes_it", "why"),
    [
        ((0, 1e-3), (1e-2, 1e-6), False, "mixture-pcn", True, "1e\\+03 ms on the CPU and 12 ms"),
        ((0, 1e-3), (2.0, 1e-6), False, "mixture-pcn", False, "ms on the GPU"),
        ((0, 2e-5), (1e-3, 0), False, "mixture-pcn", False, "would not repay"),
        ((0, 2e-5), (1e-3, 0), False, "pcn", True, "2 ms on the GPU"),
        ((0, 2e-5), (1e-3, 0), True, "mixture-pcn", True, "2 ms on the GPU"),
        ((0, 1e-3), None, False, "mixture-pcn", False, "does not run on the GPU"),
        (None, (1.0, 0), False, "mixture-pcn", True, "does not run on the CPU"),
    ],
)
def test_auto_takes_the_faster_device(
    on_a_cpu, on_a_gpu, started, kernel, takes_it, why, monkeypatch
):
    model = Clocked(on_a_cpu, on_a_gpu)
    monkeypatch.setattr(
        "torchsmc._core.cost.time", type("Clock", (), {"perf_counter": lambda: model.now})
    )
    monkeypatch.setattr(devices, "has_started", lambda: started)
    likelihood = torchsmc.GaussianLikelihood(model, [0.5, 0.5], 5.0)
    with Simulated():
        posterior = torchsmc.sample(
            torchsmc.GaussianPrior([0, 0], 1),
            likelihood,
            device="auto",
            kernel=kernel,
            steps=1,
            seed=0,
        )
    assert posterior.samples.is_cpu != takes_it
    assert re.search(why, posterior.settings["why_this_device"])


def test_auto_tries_the_model_as_well_as_its_surrogate(monkeypatch):
    monkeypatch.setattr(devices, "has_started", lambda: True)
    model, cheap = Clocked((0, 1e-3), None), Clocked((0, 1e-3), (0, 0))
    clock = type("Clock", (), {"perf_counter": lambda: model.now + cheap.now})
    monkeypatch.setattr("torchsmc._core.cost.time", clock)
    exact, surrogate = (torchsmc.GaussianLikelihood(m, [0.5, 0.5], 5.0) for m in (model, cheap))
    with Simulated():
        posterior = torchsmc.sample(
            torchsmc.GaussianPrior([0, 0], 1), exact, surrogate=surrogate, device="auto", seed=0
        )
    assert "the model does not run on the GPU" in posterior.settings["why_this_device"]


@pytest.mark.parametrize(("limit", "most"), [(None, 0.7), (1.0, 0.05)])
def test_auto_spends_little_on_timing_a_slow_model(limit, most, monkeypatch):
    model = Clocked((0, 3e-3), (0, 3e-3))
    monkeypatch.setattr(
        "torchsmc._core.cost.time", type("Clock", (), {"perf_counter": lambda: model.now})
    )
    likelihood = torchsmc.GaussianLikelihood(model, [0.5, 0.5], 5.0)
    with Simulated() as gpu:
        settings = RunSettings(1000, PCN(), 1, gpu.device, torch.float64, None, time=limit)
        prior = torchsmc.GaussianPrior([0, 0], 1)
        found = placement.placed(prior, likelihood, None, settings, Ranks(), None)
    assert "3e+03 ms on the CPU" in found.why_this_device and model.now < most


def test_auto_resumes_a_run_where_it_was_begun(tmp_path):
    problem = LinearGaussian()

    def run(device):
        return torchsmc.sample(
            problem.prior, problem.likelihood, device=device, seed=0, checkpoint=tmp_path
        )

    with Simulated() as gpu:
        first, again, moved = run(gpu.device), run("auto"), run("cpu")
        assert not again.samples.is_cpu and torch.equal(first.samples, again.samples)
    assert "other-device" in moved.diagnostics and "other-device" not in again.diagnostics


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("on_a_gpu", [False, True])
def test_data_that_are_changed_behind_torchs_back_are_seen(dtype, on_a_gpu):
    likelihood = torchsmc.GaussianLikelihood(lambda x: x, [1.0, 2.0], 1.0)
    with Simulated() as gpu:
        point = torch.full((1, 2), 3.0, dtype=dtype).to(gpu.device if on_a_gpu else "cpu")
        before = float(likelihood(point))
        likelihood.data.numpy()[:] = 3
        assert float(likelihood(point)) - before == pytest.approx(2.5)
        likelihood.noise.data.fill_(2)
        assert float(likelihood(point)) - before == pytest.approx(2.5 - 2 * math.log(2))


def test_padding_that_does_not_fit_the_memory_is_dropped():
    problem = unit_square.darcy(8, noise=1.0)
    settings = {"particles": 50, "seed": 0, "descents": 0}
    expected = torchsmc.sample(problem.prior, problem.likelihood, **settings)
    with Simulated(largest=100 * 81 * 8) as gpu:
        found = torchsmc.sample(problem.prior, problem.likelihood, device=gpu.device, **settings)
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=4.5 * (2 / 50) ** 0.5)


def test_the_command_says_which_device_it_takes(tmp_path):
    with Simulated():
        result = command("--grid", 4, "--particles", 60, "--out", tmp_path)
    assert result.exit_code == 0 and "The run is on " in result.output, result.output


@pytest.mark.long
def test_two_ranks_share_a_gpu(gpu, tmp_path):
    code = """if True:
        import contextlib, sys
        from benchmarks.gpu.simulated import Simulated
        from torchsmc.cli import sample
        from torchsmc.examples import unit_square
        unit_square.DATA_CELLS = 40
        with contextlib.nullcontext() if sys.argv[-1] == "cuda" else Simulated():
            sample.app()"""
    line = ["--grid", 5, "--noise", 0.02, "--particles", 80, "--start", "prior", "--quiet"]
    group = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "CUDA_VISIBLE_DEVICES": "0"}
    group |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    shared = [*line, "--out", tmp_path / "two", "--device", gpu.type]
    ranks = [start("-c", code, *shared, **group, RANK=n, LOCAL_RANK=n) for n in "01"]
    try:
        alone = command(*line, "--out", tmp_path / "one", "--device", gpu.type)
        errors = [rank.communicate(timeout=300)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [alone.exit_code, *(rank.returncode for rank in ranks)] == [0, 0, 0], errors
    one, two = (torchsmc.Posterior.load(tmp_path / name) for name in ("one", "two"))
    assert two.settings["ranks"] == 2 and two.settings["device"] == gpu.type
    torch.testing.assert_close(two.coordinates, one.coordinates, rtol=0, atol=1e-3)
