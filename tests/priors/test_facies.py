"""Facies: their shares, their borders, and their unknowns."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchsmc import (
    Boreholes,
    FaciesPrior,
    FieldPrior,
    GaussianLikelihood,
    GaussianPrior,
    Grid,
    InputError,
    sample,
)

GRID = Grid((24, 16))


def draws(prior, count, generator):
    return torch.randn(count, prior.dim, dtype=torch.float64, generator=generator)


@pytest.mark.parametrize("pattern", ["lenses", "channels"])
@pytest.mark.parametrize("length", [0.6, (0.9, 0.5)])
def test_every_node_has_the_stated_shares(pattern, length, generator):
    field = FieldPrior.from_correlation(GRID, 3.0, length, mean=7.0, smoothness=2.5)
    prior = FaciesPrior(field, [1.0, -2.0, 4.0], [0.2, 0.5, 0.3], pattern)
    points = draws(prior, 2000, generator)
    facies, expected = prior.facies(points), torch.tensor([0.2, 0.5, 0.3]).double()
    assert (facies.mean(0) - expected[:, None, None]).abs().max() < 4.5 * 0.5 / 2000**0.5
    assert facies.min() > -1e-12
    torch.testing.assert_close(prior(points), facies.movedim(1, -1) @ facies.new_tensor([1, -2, 4]))
    level = (field(points) - 7) / 3
    inner = (
        level < stats.norm.ppf(0.2) if pattern == "lenses" else level.abs() < stats.norm.ppf(0.6)
    )
    assert ((facies[:, 0] > 0.5) == inner).double().mean() > 0.995


def test_a_cell_on_a_border_has_about_its_share_by_area(generator):
    coarse, fine = (FieldPrior(Grid((cells, cells)), 0.02, 4.0) for cells in (16, 144))
    points = draws(fine, 40, generator)
    points[:, 60:] = 0
    cut = (fine(points) < 0).double()[:, None, 5:-5, 5:-5]
    by_area = torch.nn.functional.avg_pool2d(cut, 9)[:, 0]
    shares = FaciesPrior(coarse, [0, 1], [0.5, 0.5]).facies(points[:, : coarse.dim])[
        :, 0, 1:-1, 1:-1
    ]
    assert (shares - by_area).std() < 0.5 * (shares.round() - by_area).std()


def test_shares_values_and_the_length_may_be_unknown(generator):
    within = FieldPrior.from_correlation(GRID, 0.3, 0.2, mean=-1.0)
    field = FieldPrior.from_correlation(GRID, 1.0, torch.distributions.LogNormal(-0.7, 0.2))
    share = torch.distributions.Uniform(0.1, 0.6)
    prior = FaciesPrior(field, [GaussianPrior(3.0, 0.25), within], [share, 0.65], "channels")
    points = draws(prior, 1500, generator)
    shares, values, sand = prior.shares(points), prior.values(points), prior.facies(points)[:, 0]
    assert stats.kstest(shares[:, 0], stats.uniform(0.1, 0.5).cdf).pvalue > 1e-3
    assert stats.kstest(values[:, 0], stats.norm(3, 0.5).cdf).pvalue > 1e-3
    assert np.polyfit(shares[:, 0], sand.mean((1, 2)), 1)[0] == pytest.approx(1, abs=0.12)
    assert float(prior(points)[sand < 1e-4].std()) == pytest.approx(0.3, rel=0.05)
    assert torch.autograd.gradcheck(prior, points[:2].requires_grad_(), fast_mode=True)
    assert prior(points[:2].float()).dtype == torch.float32


@pytest.mark.parametrize(
    ("values", "shares", "pattern", "said"),
    [
        ([0, 1], [0.3, 0.6], "lenses", "sum to 0.9"),
        ([0, 1], [30, 70], "lenses", "between 0 and 1"),
        ([0, 1, 2], [0.5, 0.5], "lenses", "3 values and 2 shares"),
        ([0, 1], [0.5, 0.5], "channel", "channels"),
        ([0, FieldPrior(Grid((3, 3)))], [0.5, 0.5], "lenses", "value 1"),
    ],
)
def test_what_cannot_be_facies_is_refused(values, shares, pattern, said):
    with pytest.raises(InputError, match=said):
        FaciesPrior(FieldPrior(GRID), values, shares, pattern)


def _logged(points, facies):
    field = FieldPrior.from_correlation(Grid((8, 8)), 1, 1.2, smoothness=2.5)
    share = torch.distributions.Beta(7.0, 13.0)
    prior = FaciesPrior(field, [3.0, 0.0], [share, 0.65], "channels")
    return Boreholes(prior, points, facies)


@pytest.mark.parametrize("shows_predictions", [True, False])
def test_boreholes_weigh_the_prior_by_their_logs(shows_predictions, generator):
    logs = _logged([(0.25, 0.5), (0.75, 0.25)], [0, 1])
    mean = GaussianLikelihood(lambda u: u.mean((1, 2))[:, None], [1.0], 0.5)
    likelihood = logs.likelihood(mean if shows_predictions else lambda u: mean(u))
    values = logs.sample(10_000, generator)
    chance = (likelihood(values) - mean(values["u"])).exp()
    agrees = (values["u"][:, 2, 4] > 1.5) & (values["u"][:, 6, 2] < 1.5)
    assert (chance - agrees.double()).abs().mean() < 0.03
    assert likelihood.record()["logs"]["log_evidence"] == pytest.approx(
        math.log(chance.mean()), abs=0.3
    )


@pytest.mark.parametrize(
    ("facies", "said"),
    [([0, 1], "0 and 1 contradict"), ([0, 2], "the facies 2"), ([0], "2 points")],
)
def test_bad_logs_are_refused(facies, said):
    with pytest.raises(InputError, match=said):
        _logged([(0.5, 0.5), (0.5, 0.5)], facies)


def test_a_likelihood_that_would_ignore_the_logs_is_refused():
    logs = Boreholes(FaciesPrior(FieldPrior(GRID), [1, 0], [0.4, 0.6]), [(0.5, 0.5)], [0])
    with pytest.raises(InputError, match="ignore the boreholes"):
        sample(logs, lambda values: -values["u"].square().mean((1, 2)))
