"""Several runs as one result, and the warning when they differ."""

import warnings

import arviz
import pytest
import torch

import torchsmc
from tests.helpers import LinearGaussian, command, observation_file
from torchsmc import InputError, Posterior, sample


def test_chains_that_agree_are_one_posterior_for_arviz(tmp_path):
    problem = LinearGaussian()
    posterior = sample(problem.prior, problem.black_box, particles=2000, chains=4, seed=0)
    problem.check(posterior)
    assert len(posterior.samples.unique(dim=0)) > 1900 and 0.99 < posterior.rhat < 1.01
    posterior.save(tmp_path)
    loaded, data = Posterior.load(tmp_path), arviz.from_netcdf(tmp_path / "posterior.nc")
    assert torch.equal(loaded.samples, posterior.samples) and loaded.chains == 4
    assert data.posterior["u"].shape == (4, 500, 5) and arviz.rhat(data)["u"].max() < 1.02
    with pytest.raises(InputError, match="Use 1,002"):
        sample(problem.prior, problem.likelihood, chains=3)


def two_modes(values):
    """Half of the posterior lies in a mode so narrow that few draws from the prior come near it."""
    centres, widths = torch.tensor([[1.5, -1.5, 1.5], [0.0] * 3]), torch.tensor([0.1, 0.3])
    misfits = ((values[:, None] - centres) / widths[:, None]).square().sum(2) / 2
    return (-3 * widths.log() - misfits).logsumexp(1) + values.square().sum(1) / 2


def test_a_mode_that_some_chains_lose_is_a_warning():
    lost = 0
    for seed in range(3):
        with warnings.catch_warnings(action="ignore"):
            posterior = sample(
                torchsmc.GaussianPrior(torch.zeros(3), 1),
                two_modes,
                particles=1200,
                chains=4,
                seed=seed,
                thorough=False,
            )
        shares = (posterior.samples[:, 0] > 1.2).view(4, -1).double().mean(1)
        differ = shares.max() - shares.min() > 0.3
        assert not differ or any(text.startswith("The chains") for text in posterior.warnings)
        lost += differ
    assert lost


def test_stopped_in_a_later_chain_it_resumes(tmp_path):
    problem, calls = LinearGaussian(), []

    def likelihood(values):
        if (tmp_path / "chain-2").exists() and len(values) > 2 and not calls:
            calls.append(1)
            raise KeyboardInterrupt
        return problem.likelihood(values)

    settings = {"particles": 400, "chains": 2}
    with pytest.raises(KeyboardInterrupt):
        sample(problem.prior, likelihood, checkpoint=tmp_path, **settings)
    resumed = sample(problem.prior, likelihood, checkpoint=tmp_path, **settings)
    assert torch.equal(
        resumed.samples, sample(problem.prior, likelihood, seed=resumed.seed, **settings).samples
    )
    with pytest.raises(InputError, match="chains was 2"):
        sample(problem.prior, likelihood, checkpoint=tmp_path, particles=200)


def test_on_the_command_line(tmp_path):
    run = ["--observations", observation_file(tmp_path), "--noise", 1e-3, "--grid", 6]
    result = command(*run, "--chains", 3, "--out", tmp_path / "out")
    assert result.exit_code == 0 and "3, with R-hat" in result.output, result.output
    assert "Warning" not in result.output and not (tmp_path / "out/checkpoint").exists()
    assert len(Posterior.load(tmp_path / "out").samples) == 1002
