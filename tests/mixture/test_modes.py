import math

import numpy as np
import pytest
import torch
from scipy.stats import gaussian_kde

import torchsmc
from torchsmc.examples.four_modes import closed_form, four_modes
from torchsmc.mixture.modes import mode_labels

WEIGHTS, WIDTHS = [0.6, 0.32, 0.08], [0.2, 0.05, 0.1]
CENTRES = torch.tensor([[1.0, 0.5], [-1.0, 0.5], [0.0, -1.5]], dtype=torch.float64)


def three_modes(pair):
    """Times the prior, this is the mixture above."""
    widths = pair.new_tensor(WIDTHS)
    logs = (pair.new_tensor(WEIGHTS) / widths**2).log() - (pair[:, None] - CENTRES).square().sum(
        2
    ) / (2 * widths**2)
    return logs.logsumexp(1) + pair.square().sum(1) / 2


@pytest.mark.parametrize("layout", ["coordinates", "black box", "rotated"])
def test_unequal_modes_along_late_coordinates(layout, generator):
    plane = torch.eye(40, dtype=torch.float64)[:, [11, 29]]
    if layout == "rotated":
        plane = torch.linalg.qr(torch.randn(40, 2, generator=generator, dtype=torch.float64)).Q

    def likelihood(values):
        return three_modes((values.detach() if layout == "black box" else values) @ plane)

    posterior = torchsmc.sample(
        torchsmc.GaussianPrior(torch.zeros(40), 1),
        likelihood,
        particles=4000,
        seed=0,
        thorough=False,
    )
    modes = posterior.modes()
    assert [mode.weight for mode in modes] == pytest.approx(WEIGHTS, abs=0.04)
    for mode, centre, width in zip(modes, CENTRES, WIDTHS, strict=True):
        assert (mode.mean @ plane - centre).abs().max() < 0.05
        assert (posterior.samples[mode.indices] @ plane).std(0).tolist() == pytest.approx(
            [width] * 2, rel=0.2
        )
    assert posterior.log_evidence == pytest.approx(0, abs=0.1)
    assert posterior.exact_evaluations < 100_000  # A fit that misses a mode takes ten times that.


@pytest.mark.parametrize("dim", [2, 30])
@pytest.mark.parametrize("shape", ["skewed", "banana", "heavy", "flat"])
def test_one_blob_is_one_mode(shape, dim, generator):
    z = torch.randn(4000, dim, generator=generator, dtype=torch.float64)
    z[:, 1] = {
        "skewed": z[:, 1].exp(),
        "banana": 0.1 * z[:, 1] + z[:, 0].square(),
        "heavy": z[:, 1] / torch.randn(4000, 3, generator=generator).square().mean(1).sqrt(),
        "flat": z[:, 1].erf(),
    }[shape]
    assert len(mode_labels(z).unique()) == 1


def test_a_few_samples_show_two_modes_that_are_far_apart(generator):
    for z in torch.randn(10, 60, 3, generator=generator, dtype=torch.float64):
        z[:20, 0] += 9
        assert sorted(mode_labels(z).bincount().tolist()) == [20, 40]


@pytest.mark.long
def test_the_papers_four_modes():
    problem = four_modes(cells=30)
    exact = closed_form(problem.prior, problem.likelihood)
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=3000, seed=0)
    weights = [mode.weight for mode in posterior.modes()]
    assert weights == pytest.approx(exact.weights.sort(descending=True).values.tolist(), abs=0.035)
    assert posterior.log_evidence == pytest.approx(exact.log_evidence, abs=0.1)


def test_the_four_modes_closed_form_matches_the_series():
    problem = four_modes()
    exact = closed_form(problem.prior, problem.likelihood)
    variances, noise = (1 + 0.01 * (math.pi * np.arange(101)) ** 2) ** -2.0, 0.01**2 / 2
    logs = -0.25 / (variances[[1, 1, 2, 3]] + noise) - np.log1p(variances / noise).sum() / 2
    assert exact.log_evidence == pytest.approx(np.logaddexp.reduce(logs), abs=0.02)
    np.testing.assert_allclose(exact.weights, np.exp(logs - np.logaddexp.reduce(logs)), atol=1e-6)


def test_the_distance_matches_scipys_kernel_estimates(generator):
    tested = 1.3 * torch.randn(400, 2, generator=generator, dtype=torch.float64) + 0.4
    reference = torch.randn(900, 2, generator=generator, dtype=torch.float64)
    x, distances = np.linspace(-9, 9, 2001), []
    for one, other in zip(tested.T.numpy(), reference.T.numpy(), strict=True):
        width = other.std(ddof=1) * 400**-0.2
        first, second = (gaussian_kde(s, width / s.std(ddof=1))(x) for s in (one, other))
        distances.append(np.trapezoid(np.abs(first - second), x) / 2)
    assert torchsmc.marginal_distance(tested, reference) == pytest.approx(
        np.mean(distances), abs=1e-3
    )
    figure = torchsmc.plot_marginals({"$a_": tested, "b": reference}, coefficients=(0, 1))
    figure.draw_without_rendering()
    assert [len(axes.lines) for axes in figure.axes] == [2, 2]
