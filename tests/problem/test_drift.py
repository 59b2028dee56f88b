"""Errors that a well's readings share, against their dense covariance."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchsmc
from torchsmc import GaussianPrior, LogNormalPrior
from torchsmc._core import tangents
from torchsmc.problem.drift import SharedNoise
from torchsmc.problem.likelihood import likelihood_of
from torchsmc.problem.noise import Data, Noise
from torchsmc.problem.observations import Observation
from torchsmc.problem.parameters import Field, Parameter, Parameters


class Linear(Observation):
    def __init__(self, matrix):
        super().__init__("head", [""] * len(matrix), np.zeros((len(matrix), 2)))
        self.matrix = torch.from_numpy(matrix)

    def read(self, solution):
        return solution["u"] @ self.matrix.T


def covariance(series, times, noise, drift, memory, offset):
    drift, offset = (np.broadcast_to(size, len(times)) for size in (drift, offset))
    shared = np.outer(drift, drift) * np.exp(-np.abs(times[:, None] - times) / memory)
    same = series[:, None] == series
    return same * (shared + np.outer(offset, offset)) + np.diag(noise**2 + 0 * times)


def built(series, times, matrix, data, **sizes):
    unknown = {n: Parameter(n, s) for n, s in sizes.items() if isinstance(s, LogNormalPrior)}
    own, *shared = ((sizes | unknown)[name] for name in ("noise", "drift", "memory", "offset"))
    noise = SharedNoise(Noise(own, 0 * times, False), series, times, *shared)
    field = Field(GaussianPrior(np.zeros(matrix.shape[1]), 1.0), "", [])
    likelihood = likelihood_of([Data(Linear(matrix), data, noise)], lambda values: values)
    return Parameters([*unknown.values(), field]), likelihood, noise


@pytest.mark.parametrize("count", [1, 2, 7, 60])
@pytest.mark.parametrize("which", ["drift", "offset", "both", "per cent", "unknown"])
def test_the_density_is_that_of_the_dense_covariance(count, which, generator):
    random = np.random.default_rng(count)
    series, times = random.integers(0, 3, count), random.integers(0, 40, count) * 1.0
    matrix, data = random.normal(size=(count, 2)), random.normal(size=count)
    sizes = {"noise": random.uniform(0.1, 0.3, count), "drift": 0.5, "memory": 9.0, "offset": 0.8}
    sizes |= {
        "drift": {"offset": 0.0},
        "offset": {"drift": 0.0},
        "per cent": dict(zip(("drift", "offset"), random.uniform(0.2, 2, (2, count)), strict=True)),
        "unknown": {name: LogNormalPrior(np.mean(size), 0.7) for name, size in sizes.items()},
    }.get(which, {})
    prior, likelihood, noise = built(series, times, matrix, data, **sizes)
    points = torch.randn(3, prior.dim, dtype=torch.float64, generator=generator)
    values = prior(points)
    for n, density in enumerate(likelihood(values)):
        own = {name: float(values[name][n]) if name in values else s for name, s in sizes.items()}
        dense = covariance(series, times, **own)
        expected = multivariate_normal(matrix @ values["u"][n].numpy(), dense).logpdf(data)
        assert float(density) == pytest.approx(expected, abs=1e-8)
        np.testing.assert_allclose(noise.of_each(values)[n], np.diag(dense) ** 0.5)
        one = {name: part[n].expand(count, *part.shape[1:]) for name, part in values.items()}
        root = likelihood._errors(torch.eye(count).double(), noise.levels(one), one)
        np.testing.assert_allclose(root.T @ root, dense, atol=1e-10)
    direction = torch.randn(1, prior.dim, dtype=torch.float64, generator=generator)
    slope = tangents.jvp(lambda z: (likelihood(prior(z)),), points, direction)[1][0]
    ahead, behind = (likelihood(prior(points + step * direction)) for step in (1e-6, -1e-6))
    torch.testing.assert_close(slope, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-4)


@pytest.mark.long
def test_an_unknown_drift_and_its_time_against_quadrature():
    random = np.random.default_rng(0)
    series, times = np.arange(4).repeat(40), np.tile(np.arange(40.0), 4)
    matrix = random.normal(size=(4, 6))[series] + np.outer(np.sin(times / 6), random.normal(size=6))
    errors = random.multivariate_normal(0 * times, covariance(series, times, 0.05, 0.3, 8.0, 0.0))
    data = matrix @ random.normal(size=6) + errors
    unknown = {"drift": LogNormalPrior(0.2, 1.0), "memory": LogNormalPrior(5.0, 1.0)}
    prior, likelihood, _ = built(
        series, times, matrix, data, noise=0.05 + 0 * times, offset=0.0, **unknown
    )
    nodes = np.stack(np.meshgrid(*[np.linspace(-1.5, 3.5, 26)] * 2), -1).reshape(-1, 2)
    logs, means = [], []
    for a, b in nodes:
        dense = covariance(series, times, 0.05, 0.2 * np.exp(a), 5 * np.exp(b), 0.0)
        whole = dense + matrix @ matrix.T
        solved = np.linalg.solve(whole, data)
        logs.append(-(data @ solved + np.linalg.slogdet(2 * np.pi * whole)[1] + a * a + b * b) / 2)
        means.append([a, b, *(matrix.T @ solved)])
    weights = np.exp(logs) * 0.2**2 / (2 * np.pi)
    posterior = torchsmc.sample(prior, likelihood, seed=0)
    assert posterior.start == "linearised" and posterior.exact
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()), abs=0.15)
    gaps = posterior.coordinates.mean(0).numpy() - weights @ means / weights.sum()
    assert (np.abs(gaps) < 4.5 * posterior.coordinates.std(0).numpy() / 500**0.5).all()
