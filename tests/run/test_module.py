"""`SMC` as a torch module: it steps, moves and resumes, and is the run that `sample` makes."""

import copy

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy.stats import multivariate_normal

import torchsmc
from benchmarks.gpu.simulated import Simulated
from tests.helpers import LinearGaussian
from torchsmc import SMC, GaussianLikelihood, InputError
from torchsmc.kernels import Move, Proposal

PROBLEM = LinearGaussian(noise=0.1)
CHEAP = GaussianLikelihood(lambda x: PROBLEM.forward(x) * 1.01, PROBLEM.data, PROBLEM.noise)
RUNS = [
    {},
    {"kernel": "pcn", "steps": 4},
    {"kernel": "gm"},
    {"kernel": "hmc"},
    {"surrogate": CHEAP},
]
pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.SamplingWarning")


def made(**settings):
    problem = LinearGaussian(noise=0.1)
    return SMC(problem.prior, problem.likelihood, **{"particles": 200, "seed": 3} | settings)


def assert_same(one, other):
    assert torch.equal(one.coordinates, other.coordinates)
    for name in ("log_evidence", "exact_evaluations", "warnings", "exact", "seed"):
        assert getattr(one, name) == getattr(other, name)


@pytest.mark.parametrize("settings", RUNS, ids=str)
def test_it_is_the_run_of_sample_and_resumes_bit_for_bit(settings):
    whole = torchsmc.sample(
        PROBLEM.prior, PROBLEM.likelihood, particles=200, seed=3, start="prior", **settings
    )
    smc = made(**settings)
    while True:  # A new module takes over before the first step, and after each.
        stored = safetensors.torch.save({k: v.contiguous() for k, v in smc.state_dict().items()})
        smc = made(**settings | {"seed": 99})
        smc.load_state_dict(safetensors.torch.load(stored))
        if smc.temperature == 1:
            break
        smc.step()
    assert_same(smc.posterior(), whole)


def test_each_stage_has_its_tempered_posterior_and_evidence():
    smc, matrix = made(particles=4000), PROBLEM.matrix.numpy()
    centre = PROBLEM.prior(torch.zeros(1, 5, dtype=torch.float64))[0].numpy()
    root = PROBLEM.prior(torch.eye(5, dtype=torch.float64)).numpy() - centre
    assert smc.temperature == smc.log_evidence == 0 and smc.coordinates.shape == (4000, 5)
    while smc.temperature < 1:
        t = smc.step().temperature
        variance, seen = PROBLEM.noise**2 / t, matrix @ root.T
        marginal = seen @ seen.T + variance * np.eye(3)
        mean = seen.T @ np.linalg.solve(marginal, PROBLEM.data - matrix @ centre)
        scale = 1.5 * (np.log(2 * np.pi * variance) - t * np.log(2 * np.pi * PROBLEM.noise**2))
        log_evidence = multivariate_normal(matrix @ centre, marginal).logpdf(PROBLEM.data) + scale
        assert smc.log_evidence == pytest.approx(log_evidence, abs=10 / 4000**0.5)
        assert smc.coordinates.mean(0).numpy() == pytest.approx(mean, abs=7 / 4000**0.5)
        mixture = smc.mixture
        assert (mixture.weights @ mixture.means).numpy() == pytest.approx(mean, abs=7 / 4000**0.5)
    PROBLEM.check(smc.posterior())


def test_looking_and_copying_change_nothing():
    smc, expected = made(), made().posterior()
    smc.step()
    smc.coordinates.zero_(), smc.log_likelihood.zero_(), smc.mixture, repr(smc)
    twin = copy.deepcopy(smc)
    assert_same(twin.posterior(), expected)
    assert len(smc.stages) == 1
    smc.posterior().coordinates.zero_()
    assert smc.step() is smc.stages[-1] and smc.temperature == 1
    assert_same(smc.posterior(), expected)


def test_it_moves_between_steps():
    smc = made(particles=1000)
    smc.step()
    before = smc.coordinates
    assert torch.equal(smc.float().coordinates, before.float())
    assert smc.log_likelihood.dtype == torch.float64
    with Simulated() as gpu:
        smc.to(gpu.device).step()
        assert not smc.coordinates.is_cpu and not smc.likelihood.data.is_cpu
        smc.cpu()
    posterior = smc.posterior()
    assert posterior.samples.dtype == torch.float32
    PROBLEM.check(posterior)


def test_it_is_saved_as_a_part_of_another_module():
    outer, other = (torch.nn.ModuleDict({"smc": made(seed=seed)}) for seed in (1, 2))
    outer["smc"].step()
    state = outer.state_dict()
    other.load_state_dict(state)
    assert "smc.coordinates" in state
    assert_same(other["smc"].posterior(), outer["smc"].posterior())


def test_the_callers_modes_change_nothing():
    expected = made().posterior()
    for mode in (torch.inference_mode(), torch.no_grad(), torch.autocast("cpu")):
        smc = made()
        with mode:
            smc.step()
            smc.load_state_dict(smc.state_dict())
        assert_same(smc.posterior(), expected)


@pytest.mark.parametrize("calls_before_the_end", [1, 30])
def test_an_interrupted_step_is_undone(calls_before_the_end):
    calls, stop = [], None

    def likelihood(values):
        calls.append(1)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return PROBLEM.black_box(values)

    whole = SMC(PROBLEM.prior, likelihood, "pcn", 100, 10, seed=0).posterior()
    smc, stop = SMC(PROBLEM.prior, likelihood, "pcn", 100, 10, seed=0), 2 * len(calls)
    stop -= calls_before_the_end - 1
    with pytest.raises(KeyboardInterrupt):
        smc.posterior()
    assert smc.temperature < 1
    assert_same(smc.posterior(), whole)


class Tuned(Move):
    """pCN, which keeps a tensor from stage to stage."""

    def calibrate(self, stage, generator):
        stage.tuning["heaviest"] = stage.weights.max()
        return self

    def propose(self, coordinates, first, generator):
        noise = torch.empty_like(coordinates).normal_(generator=generator)
        return Proposal(0.8 * coordinates + 0.6 * noise)


def test_a_kernel_may_keep_a_number_that_is_a_tensor(tmp_path):
    settings = {"kernel": Tuned(), "particles": 100, "steps": 2, "seed": 0}
    saved = torchsmc.sample(PROBLEM.prior, PROBLEM.likelihood, checkpoint=tmp_path, **settings)
    assert_same(made(**settings).posterior(), saved)
    assert saved.kernel == "Tuned"


@pytest.mark.parametrize(
    ("propose", "cause"),
    [
        (lambda z, *_: Proposal(z.mul_(0.8)), "in place"),
        (lambda z, *_: Proposal(z / 2, z[:, :1]), "log_ratio must have shape"),
    ],
)
def test_a_move_that_breaks_the_protocol_is_refused(propose, cause):
    kernel = Tuned()
    kernel.propose = propose
    with pytest.raises(InputError, match=cause):
        made(kernel=kernel).step()


def test_its_problem_cannot_be_changed_unseen():
    first = SMC(PROBLEM.prior, lambda x: -(x - 1).square().sum(1), particles=50)
    second = SMC(PROBLEM.prior, lambda x: -(x + 1).square().sum(1), particles=50)
    first.step()
    with pytest.raises(InputError, match="another problem"):
        second.load_state_dict(first.state_dict())
    assert second.temperature == 0
    with pytest.raises(InputError, match="cannot be changed"):
        first.likelihood = PROBLEM.likelihood


def test_what_it_refuses():
    for settings, cause in (
        ({"particles": 100}, "particles was 100 and is now 200"),
        ({"kernel": "pcn"}, "kernel"),
    ):
        with pytest.raises(InputError, match=cause):
            made().load_state_dict(made(**settings).state_dict())
    with pytest.raises(InputError, match="not the state of an SMC"):
        made().load_state_dict({})
    with pytest.raises(InputError, match="dtype must be"):
        (smc := made()).half()
    assert smc.likelihood.data.dtype == torch.float64


def test_it_warns_as_sample_does():
    with pytest.warns(torchsmc.SamplingWarning, match="too few"):
        made(particles=20).posterior()
