"""Anisotropic fields and series in time, against their covariances' closed forms."""

import numpy as np
import pytest
import torch
from scipy.special import gamma, kv

from torchsmc import GaussianPrior
from torchsmc.priors.matern import MaternField
from torchsmc.priors.periods import InTime
from torchsmc.priors.waves import WaveBasis, stretching


def matern(distances, smoothness):
    reach = (8 * smoothness) ** 0.5 * np.maximum(distances, 1e-9)
    return 2 * (reach / 2) ** smoothness * kv(smoothness, reach) / gamma(smoothness)


def root_of(prior, **keys):
    return prior(torch.eye(prior.dim, dtype=torch.float64), **keys).flatten(1).numpy()


@pytest.mark.parametrize(("along", "across", "angle"), [(12, 12, 0), (20, 8, 30), (90, 25, -70)])
def test_an_anisotropic_field_has_materns_covariance(along, across, angle):
    axes = [np.arange(24.0), np.cumsum(np.tile([1.0, 1.5], 8))]
    basis = WaveBasis(axes, along, 1.0, stretching([along, across], angle))
    root = root_of(MaternField(basis, 0.0, 0.7, along))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    turned = (points[:, None] - points) @ [1, 1j] * np.exp(-1j * np.radians(angle))
    expected = matern(np.hypot(turned.real / along, turned.imag / across), 1.0)
    np.testing.assert_allclose(root.T @ root / 0.49, expected, atol=0.03)


@pytest.mark.long
@pytest.mark.parametrize("length", [6.0, 20.0])
def test_one_basis_serves_an_unknown_length(length):
    axes = [np.arange(20.0), np.arange(12.0)]
    prior = MaternField(WaveBasis(axes, 10.0, 1.5, unknown=True), 0.0, 1.0, 10.0, 1.5)
    root = root_of(prior, length=torch.full((prior.dim,), length, dtype=torch.float64))
    np.testing.assert_allclose((root.T @ root)[0, ::12], matern(axes[0] / length, 1.5), atol=0.03)


def test_a_series_and_its_continuation_are_one_process(generator):
    times, later = np.array([0.0, 1, 3, 7]), np.array([3.0, 8, 20])
    prior = InTime(GaussianPrior([0.0, 0.0], [1.0, 4.0]), times, 5.0)
    z = torch.randn(40_000, prior.dim, dtype=torch.float64, generator=generator)
    known, new = prior(z), prior.continued(z, later, generator)
    torch.testing.assert_close(new[:, 0], known[:, 2])
    every = np.append(times, later)
    expected = np.kron(np.exp(-np.abs(every[:, None] - every) / 5), np.eye(2))
    drawn = (torch.cat([known, new], 1) / torch.tensor([1, 2])).flatten(1)
    np.testing.assert_allclose(drawn.T.cov(), expected, atol=4.5 * (2 / 40_000) ** 0.5)
