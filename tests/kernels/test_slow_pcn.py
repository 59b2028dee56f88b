"""pCN where the data pin one direction down: long steps, a patient last stage, and the screen."""

import math

import pytest
import torch

import torchsmc
from torchsmc import GaussianLikelihood, sample
from torchsmc.kernels import Stage
from torchsmc.kernels.pcn import Stretching
from torchsmc.multifidelity.screen import StepScreen
from torchsmc.smc.target import Target

DIM, DATUM = 6, 0.7
PRIOR = torchsmc.GaussianPrior(torch.zeros(DIM), 1)


def check(posterior, noise):
    """Against the closed form, within 4.5 standard errors of half as many independent draws."""
    pinned = posterior.samples[:, :2] - DATUM / (1 + noise**2)
    white = torch.cat([pinned * math.hypot(1, noise) / noise, posterior.samples[:, 2:]], 1)
    error = 4.5 * math.sqrt(2 / len(white))
    assert white.mean(0).abs().max() < error
    assert (white.T.cov() - torch.eye(DIM)).abs().max() < math.sqrt(2) * error
    evidence = -(DATUM**2) / (1 + noise**2) - math.log(2 * math.pi * (1 + noise**2))
    assert posterior.log_evidence == pytest.approx(evidence, abs=error)


def test_the_step_is_doubled_to_the_longest_mean_jump():
    move = Stretching(Stage(torch.zeros(4, 1), torch.ones(4) / 4, 1.0))
    move.step_size = 1 / 128
    for _ in range(200):  # β² times this acceptance is greatest at 1 / 8.
        move.steer(0.5 / (1 + (8 * move.step_size) ** 4), 1, 1000, 1.0)
    assert move.step_size == 1 / 8 and move.settled


def test_it_knows_what_a_free_coordinate_retains():
    generator = torch.Generator().manual_seed(0)
    move = Stretching(Stage(torch.zeros(4, 1), torch.ones(4) / 4, 1.0))
    points, move.settled = torch.ones(10_000, 1), True
    for _ in range(100):
        stands = torch.rand(points.shape, generator=generator) < 0.6 * 0.8
        points = move.propose(points, 0, generator).coordinates.where(stands, points)
        move.steer(0.6, 1, len(points), 0.8)
    assert float(points.mean()) == pytest.approx(move.retained, abs=4 / math.sqrt(len(points)))


def test_the_screen_says_the_same_of_a_step_and_of_its_reverse():
    cheap = Target(PRIOR, GaussianLikelihood(lambda x: x[:, :2].sinh(), [0, 0], 0.02), 500)
    generator = torch.Generator().manual_seed(0)
    start, steps = torch.randn(2, 500, DIM, generator=generator, dtype=torch.float64)
    screen, end = StepScreen(cheap, 0.1 * start, generator), start + 0.05 * steps
    assert torch.equal(screen(start, end, 1.0), screen(end, start, 1.0))
    assert 0.2 < screen(start, end, 1.0).double().mean() < 0.8


@pytest.mark.parametrize("noise", [0.1, pytest.param(0.012, marks=pytest.mark.long)])
def test_behind_a_screen_it_ends_mixed_and_exact(noise):
    exact = GaussianLikelihood(lambda x: x[:, :2], [DATUM] * 2, noise)
    wrong = GaussianLikelihood(lambda x: x[:, :2] + noise / 2 * x[:, 2:4].sin(), exact.data, noise)
    posterior = sample(PRIOR, exact, surrogate=wrong, kernel="pcn", particles=1000, seed=0)
    check(posterior, noise)
    assert not posterior.warnings
    assert posterior.surrogate_evaluations < 0.7 * 1000 * sum(s.steps for s in posterior.stages)
