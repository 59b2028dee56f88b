import json
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import psutil
import pytest
import torch

import torchsmc
from benchmarks.hard import family
from tests.curved import Hidden, hidden, manifold_of
from tests.helpers import (
    ENVIRONMENT,
    LinearGaussian,
    command,
    free_port,
    observation_file,
    python,
    start,
)
from torchsmc._core.tuning import TUNING
from torchsmc.linearised import reference as linearised
from torchsmc.run import checking
from torchsmc.smc import arrival

SCRIPT = """if True:
    import json, os, sys, torch.distributed as dist, torchsmc
    from tests.helpers import LinearGaussian
    dist.init_process_group("gloo")
    problem, rows, fate = LinearGaussian(), [], sys.argv[2]
    def likelihood(values):
        rows.append(len(values))
        if dist.get_rank() == 1 and len(rows) == 7 and fate != "lives":
            os._exit(9) if fate == "dies" else 1 / 0
        return problem.likelihood(values)
    settings = {"particles": 300, "seed": 0, "checkpoint": sys.argv[1]}
    posterior = torchsmc.sample(problem.prior, likelihood, **settings)
    print(json.dumps([sum(rows), posterior.samples.tolist()]))
    dist.destroy_process_group()"""


EVERY_PATH = """if True:
    import json, sys, torch.distributed as dist
    from tests.run.test_ranks import every_path
    dist.init_process_group("gloo")
    print(json.dumps(every_path()))
    dist.destroy_process_group()"""


def every_path():
    """Each run's samples and counts."""
    curved, linear = Hidden(manifold_of, 1.0, 0.05), LinearGaussian()
    cheap = torchsmc.GaussianLikelihood(
        lambda z: curved.likelihood.model(z) + 0.2 * z[:, :4],
        curved.likelihood.data,
        curved.likelihood.noise,
    )
    funnel = family.problem(14)[2]
    own_kernel = type("Own", (torchsmc.kernels.PCN,), {})()
    runs = [
        (curved.prior, curved.likelihood, {}),
        (curved.prior, hidden(curved.likelihood), {"surrogate": cheap, "chains": 2}),
        (linear.prior, linear.likelihood, {"kernel": "hmc"}),
        (funnel.prior, funnel.likelihood, {}),
        (linear.prior, linear.likelihood, {"kernel": "kde"}),
        (linear.prior, linear.black_box, {"surrogate": lambda x: 0.9 * linear.likelihood(x)}),
        (linear.prior, linear.likelihood, {"kernel": own_kernel, "steps": 5}),
    ]
    by_constrained_hmc = mock.patch.object(linearised.Linearised, "_probe", lambda *_: 0.1)
    # Over a thousand adaptive steps would magnify the rounding of three ranks' sums.
    brief = replace(TUNING, checking_steps=16, final_effort=16)
    checks = [mock.patch.object(each, "TUNING", brief) for each in (arrival, checking)]
    with by_constrained_hmc, checks[0], checks[1], warnings.catch_warnings(action="ignore"):
        results = [torchsmc.sample(*models, particles=202, seed=0, **own) for *models, own in runs]
    return [[r.coordinates.tolist(), r.log_evidence, r.exact_evaluations] for r in results]


@pytest.mark.long
def test_three_ranks_give_the_same_samples_on_every_path():
    expected = every_path()
    for out, errors, status in ranks(3, "", script=EVERY_PATH):
        assert status == 0, errors
        for (samples, *numbers), (wanted, *others) in zip(json.loads(out), expected, strict=True):
            np.testing.assert_allclose(samples, wanted, atol=1e-6)
            np.testing.assert_allclose(numbers, others, atol=1e-6)


def ranks(count, folder, fate="lives", script=SCRIPT):
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "GLOO_SOCKET_IFNAME": loopback(),
    }
    processes = [
        start("-c", script, folder, fate, RANK=str(r), WORLD_SIZE=str(count), **shared)
        for r in range(count)
    ]
    try:
        return [(*process.communicate(timeout=200), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def loopback():
    return next(
        name
        for name, addresses in psutil.net_if_addrs().items()
        if any(a.address == "127.0.0.1" for a in addresses)
    )


def alone(**settings):
    problem = LinearGaussian()
    return torchsmc.sample(
        problem.prior, lambda x: problem.likelihood(x), particles=300, seed=0, **settings
    )


@pytest.mark.long
def test_a_dead_rank_ends_the_run_and_three_ranks_resume_it(tmp_path):
    (_, message, status), _ = ranks(2, tmp_path, "dies")
    assert status == 1 and "lost contact" in message
    expected = alone()
    for out, errors, status in ranks(3, tmp_path):
        assert status == 0, errors
        rows, samples = json.loads(out)
        np.testing.assert_allclose(samples, expected.samples, atol=1e-6)
        assert 0 < rows < 0.55 * expected.exact_evaluations


def test_one_ranks_bug_stops_all_and_one_process_resumes(tmp_path):
    for _, message, status in ranks(2, tmp_path, "raises"):
        assert status == 1 and "ZeroDivisionError" in message
    assert torch.equal(alone(checkpoint=tmp_path).samples, alone().samples)


@pytest.mark.long
def test_torchrun_gives_the_same_samples_and_one_summary(tmp_path, monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "GLOO_SOCKET_IFNAME", loopback())
    run = [
        "sample.py",
        "--observations",
        observation_file(tmp_path),
        "--noise",
        1e-3,
        "--grid",
        8,
        "--device",
        "cpu",
    ]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        free_port(),
    ]
    assert python(*launcher, *run, "--out", tmp_path / "two").count("log evidence") == 1
    assert command(*run[1:], "--out", tmp_path / "one").exit_code == 0
    one, two = (torchsmc.Posterior.load(tmp_path / name) for name in ("one", "two"))
    assert torch.equal(one.samples, two.samples) and two.settings["ranks"] == 2
