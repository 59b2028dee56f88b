"""Each plain step leaves its target unchanged, and the moves of a scale follow a funnel."""

import math

import pytest
import torch

from torchsmc.kernels.metropolis import metropolis_step
from torchsmc.kernels.particles import Particles
from torchsmc.kernels.plain import PlainSteps
from torchsmc.kernels.rescaling import Rescaling, frame
from torchsmc.mixture.scales import ScaleFit, scales_by_slope, scales_by_spread

COUNT, DIM = 20_000, 5
KINDS = ["walk", "difference", "redraw", "pcn", "rescale 0", "refresh 0", "beside"]


def funnel(white):
    """The first coordinate is the log of the others' spread about 1, less 1."""
    return torch.cat([white[:, :1], 1 + (white[:, :1] - 1).exp() * white[:, 1:]], 1)


def whitened(points):
    return torch.cat([points[:, :1], (points[:, 1:] - 1) / (points[:, :1] - 1).exp()], 1)


def evaluate(points):
    logs = (points.square() - whitened(points).square()).sum(1) / 2 - (DIM - 1) * points[:, 0]
    return Particles(points, logs, points[:, :0])


def moved(kind, generator, spoilt=False):
    start = funnel(torch.randn(COUNT, DIM, generator=generator, dtype=torch.float64))
    scale = Rescaling([torch.eye(DIM, DIM - 1).double()] * 2, [], [])
    scale.remember(scale.viewed(start)), scale.fit()
    particles, move = evaluate(start.clone()), PlainSteps(start, {kind: 0.2}, [scale])
    move.kinds, step = [kind], move.steps[kind]
    if spoilt:
        move.steps[kind] = lambda *given: (step(*given)[0], 0.0)
    for _ in range(12):
        metropolis_step(particles, 0, move, evaluate, 1.0, generator)
    return start, particles.coordinates


def errors(points):
    white = whitened(points)
    return torch.cat([white.mean(0), (white.square().mean(0) - 1) / 2**0.5]).abs() * COUNT**0.5


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_keeps_the_target(kind, generator):
    start, end = moved(kind, generator)
    assert (start != end).any(1).double().mean() > 0.3 and errors(end).max() < 4.5


@pytest.mark.parametrize("kind", ["redraw", "pcn", "rescale 0", "refresh 0", "beside"])
def test_without_its_ratio_it_would_not(kind, generator):
    assert errors(moved(kind, generator, spoilt=True)[1]).max() > 6


def test_a_scale_is_found_and_fitted_through_a_rotation(generator):
    white = torch.randn(600, 9, generator=generator, dtype=torch.float64)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=generator, dtype=torch.float64)).Q
    others = torch.cat([white[:, 1:5], 2 + (1.5 * white[:, :1] - 3).exp() * white[:, 5:]], 1) @ turn
    points = torch.cat([others[:, :3], white[:, :1], others[:, 3:]], 1)
    assert scales_by_spread(points)[0] == 3 and scales_by_spread(white) == []
    assert scales_by_spread(points[:30]) is None

    # The gradients of a few points show the scale too, and span just the four thin directions.
    thin = (others @ turn.T)[:, 4:] - 2
    slopes = (-thin / (3 * white[:, :1] - 6).exp()) @ turn[4:]
    gradients = torch.cat([slopes[:, :3], white[:, 1:2], slopes[:, 3:]], 1)[:50]
    axes = frame(3, gradients, 100)
    assert scales_by_slope(points[:50], gradients) == [3] and axes.shape == (9, 5)
    torch.testing.assert_close(axes.T @ axes, torch.eye(5).double())

    viewed, change = points @ axes, torch.full((600,), -0.5, dtype=torch.float64)
    lower, log_volume = ScaleFit.of(viewed).moved(viewed, change, white, 0 * white[:, :1])
    assert log_volume.median() == pytest.approx(-4 * 0.75, abs=0.4)
    moved = (points + (lower - viewed) @ axes.T)[:, [0, 1, 2, 4, 5, 6, 7, 8]]
    shrunk = ((moved @ turn.T)[:, 4:] - 2).norm(dim=1) / thin.norm(dim=1)
    assert shrunk.median() == pytest.approx(math.exp(-0.75), rel=0.15)
