"""The low-rank Gaussian against dense ones, and `laplace` on a device that is not the CPU."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchsmc
from tests.helpers import LinearGaussian
from torchsmc.linearised.gaussian import LowRankGaussian, laplace_evidence


@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("scaled", [False, True])
def test_it_is_the_dense_gaussian(rank, scaled, generator):
    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    turn, centre, scale = torch.linalg.qr(normal(7, 7)).Q, normal(7), normal(7).exp()
    spreads = torch.cat([normal(rank).exp(), torch.ones(7 - rank)])
    root = (scale[:, None] if scaled else 1) * (turn.T * spreads) @ turn
    gaussian = LowRankGaussian(centre, turn[:rank], spreads[:rank], scale if scaled else None)
    white, basis = normal(5, 7), normal(7, 2)
    points = gaussian.colour(white)
    torch.testing.assert_close(points, centre + white @ root.T)
    torch.testing.assert_close(gaussian.whiten(points), white)
    torch.testing.assert_close(gaussian.colour_onto(white, basis), points @ basis)
    torch.testing.assert_close(gaussian.to(white.float()).colour(white.float()), points.float())
    prior, dense = multivariate_normal(np.zeros(7)), multivariate_normal(centre, root @ root.T)
    expected = prior.logpdf(points) - dense.logpdf(points)
    np.testing.assert_allclose(gaussian.log_prior_ratio(white, points), expected)


def test_laplaces_evidence_is_exact_for_a_linear_model(generator):
    matrix = torch.randn(3, 7, generator=generator, dtype=torch.float64)
    data, covariance = torch.tensor([1.0, -2, 0.5]).double(), torch.eye(3) + matrix @ matrix.T
    _, values, axes = torch.linalg.svd(matrix, full_matrices=False)
    mean = matrix.T @ torch.linalg.solve(covariance, data)
    height = torch.tensor(multivariate_normal(matrix @ mean).logpdf(data))
    gaussian = LowRankGaussian(mean, axes, (1 + values.square()).rsqrt())
    found = laplace_evidence(height, mean, gaussian.log_volume)
    assert found == pytest.approx(multivariate_normal(cov=covariance).logpdf(data))


@pytest.mark.parametrize("kind", ["residuals", "no gradient", "no residuals"])
def test_laplace_takes_a_model_that_lives_on_a_gpu(kind, gpu):
    case = LinearGaussian()
    matrix = case.matrix.to(gpu)

    def forward(values):
        return (values.detach() if kind == "no gradient" else values) @ matrix.T

    gaussian = torchsmc.GaussianLikelihood(forward, case.data, case.noise)
    likelihood = (lambda values: gaussian(values)) if kind == "no residuals" else gaussian
    device = "auto" if kind == "residuals" else gpu
    found = torchsmc.laplace(case.prior, likelihood, 4000, seed=0, device=device)
    assert found.samples.device == found.map.device == gpu
    np.testing.assert_allclose(found.map.cpu(), case.mean, atol=1e-4)
    assert found.log_evidence == pytest.approx(case.log_evidence, abs=1e-4)
    root = np.linalg.cholesky(case.covariance)
    white = np.linalg.solve(root, (found.samples.cpu().numpy() - case.mean).T)
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=4.5 * (2 / 4000) ** 0.5)


def test_laplace_refuses_an_unknown_device():
    case = LinearGaussian()
    with pytest.raises(torchsmc.InputError, match="There is no device 'abacus'"):
        torchsmc.laplace(case.prior, case.likelihood, device="abacus")
