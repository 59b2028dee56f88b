import itertools
import math

import pytest
import torch

import torchsmc
from tests.helpers import LinearGaussian


@pytest.mark.long
def test_the_default_uses_a_gradient_that_pays_and_says_so():
    problem = LinearGaussian(dim=30, data=20, noise=0.05)
    runs = [
        torchsmc.sample(problem.prior, f, seed=0, start="prior", thorough=False)
        for f in (problem.likelihood, problem.black_box)
    ]
    for run in runs:
        problem.check(run)
    assert "gradients" in runs[0].stages[-1].move and runs[1].stages[-1].move == "mixture-pcn"
    assert runs[0].exact_evaluations < runs[1].exact_evaluations / 2


def test_a_wrong_gradient_is_found_out():
    problem = LinearGaussian()

    def misleading(values):
        return problem.likelihood(values.detach()) + 50 * (values - values.detach()).sin().sum(1)

    posterior = torchsmc.sample(problem.prior, misleading, seed=0)
    problem.check(posterior)
    assert posterior.stages[-1].move == "mixture-pcn"


def test_a_curved_ridge_gets_hamiltonian_moves_and_its_moments():
    def ridge(z):  # The first ten keep their prior; each of the others follows a square.
        return (z[:, 10:].square() - ((z[:, 10:] - 0.3 * z[:, :10].square()) / 0.25).square()).sum(
            1
        ) / 2

    posterior = torchsmc.sample(
        torchsmc.GaussianPrior(torch.zeros(20), 1), ridge, particles=600, seed=0
    )
    moves = [stage.move for stage in posterior.stages]
    assert moves[-1].startswith("hmc")
    assert all("gradients" in b for a, b in itertools.pairwise(moves) if a.startswith("hmc"))
    assert posterior.samples[:, :10].square().mean() == pytest.approx(1, abs=0.1)
    assert posterior.log_evidence == pytest.approx(10 * torch.tensor(0.25).log().item(), abs=0.5)


def test_hmc_refuses_a_likelihood_without_a_gradient():
    problem = LinearGaussian()
    with pytest.raises(torchsmc.InputError, match="needs a gradient"):
        torchsmc.sample(problem.prior, problem.black_box, kernel="hmc", seed=0)


def test_a_gradient_counts_as_one_more_evaluation():
    problem, counted = LinearGaussian(), []

    def likelihood(values):
        counted.append(len(values) * (1 + values.requires_grad))
        return problem.likelihood(values)

    assert torchsmc.sample(problem.prior, likelihood, seed=0).exact_evaluations == sum(counted)


def test_a_funnel_from_an_unknown_noise_gets_paths_and_its_closed_form(generator):
    # Thirty data each measure one coordinate, so given σ each is N(0, gain² + σ²).
    gains = 20 * 0.8 ** torch.arange(30.0).double()
    data = (gains.square() + 1).sqrt() * torch.randn(30, generator=generator)
    likelihood = torchsmc.GaussianLikelihood(
        lambda z: gains * z[:, 1:], data, lambda z: z[:, 0].exp()
    )
    posterior = torchsmc.sample(
        torchsmc.GaussianPrior(torch.zeros(31), 1), likelihood, seed=0, start="prior"
    )
    normal, logs = torch.distributions.Normal, torch.linspace(-5, 5, 1001).double()
    spreads = (gains.square() + (2 * logs[:, None]).exp()).sqrt()
    joint = normal(0, spreads).log_prob(data).sum(1) + normal(0, 1).log_prob(logs)
    mean = float(joint.softmax(0) @ logs)
    spread = float(joint.softmax(0) @ (logs - mean).square()) ** 0.5
    late = [stage for stage in posterior.stages if stage.temperature > 0.3]
    assert sum(stage.move.startswith("hmc") for stage in late) >= 2
    assert posterior.mean[0] == pytest.approx(mean, abs=0.15 * spread)
    assert posterior.std[0] == pytest.approx(spread, rel=0.12)
    assert posterior.log_evidence == pytest.approx(math.log(0.01 * joint.exp().sum()), abs=0.15)
