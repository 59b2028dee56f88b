import re

import arviz
import pytest
import torch

from tests.helpers import ROOT, LinearGaussian
from torchsmc import GaussianLikelihood, GaussianPrior, Posterior, sample
from torchsmc.smc import step
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.diagnostics.families import Families
from torchsmc.smc.diagnostics.pareto import pareto_k


@pytest.mark.parametrize("shape", [0.4, 0.7, 1.2])
def test_paretos_k_is_arvizs(shape, generator):
    log_weights = -shape * torch.rand(4000, generator=generator).double().log()
    expected = float(arviz.psislw(log_weights.numpy().copy())[1])
    assert pareto_k(log_weights) == pytest.approx(expected, abs=1e-6)
    assert expected == pytest.approx(shape, abs=0.35)


def test_a_heavy_tail_leads_to_tempering_and_moves(monkeypatch):
    monkeypatch.setattr(step, "pareto_k", lambda _: 1.4)
    problem = LinearGaussian()
    posterior = sample(problem.prior, problem.likelihood, seed=0)
    assert posterior.temperatures == [0, 0.5, 1] and all(s.steps for s in posterior.stages)
    problem.check(posterior)


def test_a_slow_direction_that_no_coordinate_shows_is_found(generator):
    ancestors, slow = torch.arange(400).repeat_interleave(10), torch.ones(20).double() / 20**0.5
    watched = torch.randn(4000, 20, generator=generator).double()
    watched += ((watched @ slow)[10 * ancestors] - watched @ slow)[:, None] * slow
    inflation = Families(ancestors, [], Blocks.of(4000, 4000)).inflation(watched)
    assert inflation[:-1].max() < 2 and inflation[-1] == pytest.approx(10, abs=1.5)


def test_a_cut_rank_is_an_approximation_that_is_saved(tune, tmp_path):
    tune(sketch_rank=8, max_rank=10)
    likelihood = GaussianLikelihood(torch.nn.Identity(), torch.zeros(12), 2.0)
    sample(GaussianPrior(torch.zeros(12), 1), likelihood, seed=0).save(tmp_path)
    loaded = Posterior.load(tmp_path)
    assert not loaded.exact and loaded.approximations == [loaded.diagnostics["rank-cut"]]


def test_a_run_without_moves_reports_no_acceptance():
    problem = LinearGaussian()
    (stage,) = sample(problem.prior, problem.likelihood, seed=0).stages
    assert stage.steps == 0 and stage.acceptance != stage.acceptance


def test_every_code_is_in_the_manual():
    source = "".join(path.read_text() for path in (ROOT / "torchsmc").rglob("*.py"))
    codes = set(re.findall(r'(?:Finding|approximation)\(\s*"([a-z-]+)"', source))
    manual = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    assert len(codes) > 15 and [code for code in codes if f"`{code}`" not in manual] == []


def test_too_little_memory_shrinks_the_batch_and_changes_nothing_else():
    problem = LinearGaussian()

    def small(values):
        if len(values) > 3:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return problem.forward(values)

    likelihood = GaussianLikelihood(small, problem.data, problem.noise)
    shrunk, whole = (sample(problem.prior, own, seed=0) for own in (likelihood, problem.likelihood))
    assert shrunk.start == "linearised"
    torch.testing.assert_close(shrunk.samples, whole.samples)
