"""Readings that are only limits, against SciPy's distributions and quadrature."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchsmc
from tests.problem.test_drift import Linear, covariance
from torchsmc import GaussianPrior, LogNormalPrior
from torchsmc._core import tangents
from torchsmc.problem.drift import SharedNoise
from torchsmc.problem.likelihood import likelihood_of
from torchsmc.problem.noise import Data, Noise
from torchsmc.problem.parameters import Field, Parameter, Parameters


def problem(matrix, tables, *unknowns):
    prior = Parameters([*unknowns, Field(GaussianPrior(np.zeros(matrix.shape[1]), 1.0), "", [])])
    data = [Data(Linear(matrix), values, noise, "", sides) for values, noise, sides in tables]
    return prior, likelihood_of(data, lambda values: values)


@pytest.mark.parametrize("robust", [False, True])
def test_a_limit_has_the_probability_that_it_holds(robust, generator):
    random = np.random.default_rng(0)
    matrix, values, std = (
        random.normal(size=(9, 2)),
        random.normal(size=9),
        np.geomspace(0.01, 1, 9),
    )
    sides, noise = np.array([0, 1, -1] * 3), Noise(std, 0 * std, robust)
    prior, likelihood = problem(matrix, [(values, noise, None), (values, noise, sides)])
    points = torch.randn(5, 2, dtype=torch.float64, generator=generator)
    errors = (stats.t(2, points.numpy() @ matrix.T, std) if robust else None) or stats.norm(
        points.numpy() @ matrix.T, std
    )
    each = np.choose(
        sides + 1, [errors.logcdf(values), errors.logpdf(values), errors.logsf(values)]
    )
    expected = (each + errors.logpdf(values)).sum(1)
    np.testing.assert_allclose(likelihood(prior(points)), expected, rtol=1e-9)
    direction = torch.randn(1, 2, dtype=torch.float64, generator=generator)
    slope = tangents.jvp(lambda z: (likelihood(prior(z)),), points, direction)[1][0]
    ahead, behind = (likelihood(prior(points + step * direction)) for step in (1e-6, -1e-6))
    torch.testing.assert_close(slope, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-4)


def test_a_dry_spell_of_shared_errors_counts_once_given_the_earlier_readings(generator):
    random = np.random.default_rng(1)
    series, times = np.repeat([0, 1], 6), np.tile(np.arange(6.0), 2)
    sides = np.array([0, 0, -1, -1, 0, -1, -1, 0, 0, 1, 0, 0])
    matrix, values, std = random.normal(size=(12, 2)), random.normal(size=12), np.full(12, 0.2)
    noise = SharedNoise(Noise(std, 0 * std, False), series, times, 0.5, 3.0, 0.8)
    prior, likelihood = problem(matrix, [(values, noise, sides)])
    point = torch.randn(1, 2, dtype=torch.float64, generator=generator)
    dense, errors = (
        covariance(series, times, std, 0.5, 3.0, 0.8),
        values - matrix @ point[0].numpy(),
    )
    read = np.flatnonzero(sides == 0)

    def log_probability(row):
        earlier = read[read < row]
        weights = np.linalg.solve(dense[np.ix_(earlier, earlier)], dense[earlier, row])
        spread = np.sqrt(dense[row, row] - weights @ dense[earlier, row])
        return stats.norm.logcdf(sides[row] * (weights @ errors[earlier] - errors[row]) / spread)

    expected = stats.multivariate_normal(cov=dense[np.ix_(read, read)]).logpdf(errors[read])
    expected += sum(min(map(log_probability, spell)) for spell in ([2, 3], [5], [6], [9]))
    assert float(likelihood(prior(point))) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("count", [12, pytest.param(120, marks=pytest.mark.long)])
def test_mostly_censored_readings_with_an_unknown_noise_against_quadrature(count):
    random = np.random.default_rng(count)
    matrix = random.uniform(0.5, 1.5, (count, 1))
    readings = 0.4 * matrix[:, 0] + 0.3 * random.normal(size=count)
    limit = np.quantile(readings, 0.7)
    values, sides = readings.clip(min=limit), -1 * (readings < limit)
    unknown = Parameter("noise", LogNormalPrior(0.3, 1.0))
    prior, likelihood = problem(
        matrix, [(values, Noise(unknown, 0 * values, False), sides)], unknown
    )
    nodes = np.stack(np.meshgrid(np.linspace(-4, 4, 201), np.linspace(-4, 4, 401)), -1).reshape(
        -1, 2
    )
    errors = stats.norm(nodes[:, 1:] * matrix.T, 0.3 * np.exp(nodes[:, :1]))
    logs = np.where(sides, errors.logcdf(values), errors.logpdf(values)).sum(1)
    weights = np.exp(logs + stats.norm.logpdf(nodes).sum(1)) * 0.04 * 0.02
    posterior = torchsmc.sample(prior, likelihood, seed=0, thorough=False)
    assert posterior.exact
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()), abs=0.15)
    mean = weights @ nodes / weights.sum()
    spread = np.sqrt(weights @ (nodes - mean) ** 2 / weights.sum())
    assert (np.abs(posterior.coordinates.mean(0).numpy() - mean) < 4.5 * spread / 500**0.5).all()
    np.testing.assert_allclose(posterior.coordinates.std(0), spread, rtol=0.15)
