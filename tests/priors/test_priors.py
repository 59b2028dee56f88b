import math

import numpy as np
import pytest
import skfem
import torch
from scipy.stats import kstest

from torchsmc import (
    FieldPrior,
    GaussianPrior,
    Grid,
    InputError,
    JointPrior,
    LogNormalPrior,
    MeshPrior,
)
from torchsmc._core import draws


def basis(prior):
    unit = torch.eye(prior.dim, dtype=torch.float64)
    return (prior(unit) - prior(0 * unit)).flatten(1)


def test_modes_are_scaled_cosines_on_a_rectangle():
    grid = Grid((6, 4), ((1, 3), (0, 1)))
    prior = FieldPrior(grid, alpha=0.3, power=1.5, scale=2.0, mean=grid.nodes[..., 0])
    x, y = grid.nodes.unbind(-1)
    for (i, j), mode in zip(prior.modes.tolist(), basis(prior), strict=True):
        variance = 4 * (1 + 0.3 * math.pi**2 * (i**2 / 4 + j**2)) ** -1.5
        norm = math.sqrt(2 ** ((i > 0) + (j > 0)) / 2)
        expected = (
            math.sqrt(variance) * norm * (i * math.pi * (x - 1) / 2).cos() * (j * math.pi * y).cos()
        )
        torch.testing.assert_close(mode, expected.flatten())
    assert prior.dim == 35 and (prior.eigenvalues.diff() <= 0).all()
    torch.testing.assert_close(prior(torch.zeros(1, 35).double())[0], x)


def test_ties_put_y_first():
    modes = FieldPrior(Grid((20, 20))).modes[:9].tolist()
    assert modes == [[0, 0], [0, 1], [1, 0], [1, 1], [0, 2], [2, 0], [1, 2], [2, 1], [2, 2]]


@pytest.mark.parametrize("cells", [(60,), (40, 40)])
def test_std_and_length_mean_what_they_say(cells):
    grid = Grid(cells, [(0, 1000)] * len(cells))
    root = basis(FieldPrior.from_correlation(grid, std=1.5, length=200)).view(-1, *grid.shape)
    torch.testing.assert_close(root.norm(dim=0), torch.full(grid.shape, 1.5).double())
    line = root if len(cells) == 1 else root[..., 20]
    first, apart = 2 * cells[0] // 5, cells[0] // 5
    assert line[:, first] @ line[:, first + apart] / 1.5**2 == pytest.approx(0.14, abs=0.015)


def test_a_restricted_prior_is_the_same_field(generator):
    prior = FieldPrior.from_correlation(Grid((16, 8)), 2.0, 0.5, mean=1.0)
    coarse = prior.restricted(Grid((8, 4)))
    coordinates = torch.randn(3, prior.dim, generator=generator, dtype=torch.float64)
    coordinates[:, coarse.dim :] = 0
    torch.testing.assert_close(
        coarse(coordinates[:, : coarse.dim]), prior(coordinates)[:, ::2, ::2]
    )


def test_a_mesh_prior_has_the_grid_priors_spectrum():
    mesh = skfem.MeshTri().refined(5)
    prior, expected = MeshPrior(mesh, alpha=0.1, modes=10), FieldPrior(Grid((32, 32)), alpha=0.1)
    torch.testing.assert_close(prior.eigenvalues, expected.eigenvalues[:10], rtol=0.03, atol=0)
    assert basis(prior)[0].abs().mean() == pytest.approx(1)


@pytest.mark.parametrize("covariance", [[[2.0, 0.9], [0.9, 1.0]], [[1.0, 1.0], [1.0, 1.0]]])
def test_a_gaussian_prior_has_its_covariance(covariance):
    root = basis(GaussianPrior([1, 2], covariance))
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-12)
    assert root[0].norm() > root[1].norm()


def test_a_joint_prior_names_its_parts():
    prior = JointPrior(
        u=FieldPrior(Grid(3)), noise=LogNormalPrior(2.0, 0.5), head=GaussianPrior(10, 4)
    )
    values = prior([[2.0, 1.0, 0, 0, 0, 0]])
    assert values["noise"].tolist() == pytest.approx([2 * math.e]) and values["head"].tolist() == [
        12
    ]
    assert values["u"].shape == (1, 4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: FieldPrior(Grid(3), alpha=0),
        lambda: FieldPrior(Grid(3), mean=[1, 2]),
        lambda: GaussianPrior([0, 0], [[1, 2], [2, 1]]),
        lambda: GaussianPrior([0, 0], [1, -1]),
        lambda: GaussianPrior([0, 0], [1, 1, 1]),
        lambda: JointPrior(u=3),
    ],
)
def test_bad_priors_are_refused(make):
    with pytest.raises(InputError):
        make()


def test_bulk_normals_are_normal_and_independent(generator):
    numbers = draws.normal((400, 501), generator, torch.float64)
    flat = numbers.flatten()
    assert kstest(flat, "norm").pvalue > 0.001
    assert abs(flat[1:] @ flat[:-1]) < 4 * math.sqrt(len(flat))
    assert not torch.equal(numbers, draws.normal((400, 501), generator, torch.float64))


def test_systematic_resampling_keeps_counts_within_one(generator):
    weights = torch.tensor([0.0, 0.314, 0.0, 0.5, 0.186, 0.0]).double()
    counts = draws.systematic(weights, 100, generator).bincount(minlength=6)
    assert (counts - 100 * weights).abs().max() < 1 and not counts[weights == 0].any()
