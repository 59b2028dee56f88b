import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from torchsmc import GaussianLikelihood, Grid, InputError, PointValues


def test_point_values_match_scipy(generator):
    grid = Grid((5, 3), ((-2, 3), (10, 11)))
    fields = torch.randn(2, 6, 4, generator=generator, dtype=torch.float64)
    points = [[-2, 10], [3, 11], [0.3, 10.7], [2.99, 10.01]]
    expected = [
        RegularGridInterpolator([a.numpy() for a in grid.axes], f.numpy())(points) for f in fields
    ]
    np.testing.assert_allclose(PointValues(grid, points)(fields.numpy()), expected, atol=1e-13)


def test_point_values_on_an_interval_follow_the_dtype():
    values = PointValues(Grid(2), [0.25, 1.0])(torch.tensor([[0.0, 2.0, 6.0]]))
    assert values.tolist() == [[1.0, 6.0]] and values.dtype == torch.float32


def test_the_likelihood_is_the_normal_density():
    predictions, data = torch.tensor([[1.0, 2.0], [0.0, 5.0]]).double(), torch.tensor([1.5, 3.0])
    noise = torch.tensor([0.5, 2.0])
    expected = torch.distributions.Normal(predictions, noise.double()).log_prob(data).sum(1)
    torch.testing.assert_close(GaussianLikelihood(lambda x: x, data, noise)(predictions), expected)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Grid((0, 3)), "at least 1"),
        (lambda: Grid((2, 2, 2, 2)), "one to three axes"),
        (lambda: Grid((2, 2), ((1, 0), (0, 1))), "low < high"),
        (lambda: PointValues(Grid((2, 2)), [[0.5, 1.2]]), "outside the domain"),
        (lambda: PointValues(Grid((2, 2)), [[0.5, 0.5]])(torch.zeros(1, 2, 2)), "each node"),
        (lambda: GaussianLikelihood(abs, [1.0], 0.0), "must be positive"),
        (lambda: GaussianLikelihood(abs, [np.nan], 1.0), "finite"),
        (lambda: GaussianLikelihood(abs, [1, 2, 3], [1, 2]), "2 values for 3 data"),
        (lambda: GaussianLikelihood(abs, [1, 2], 1)(torch.zeros(4, 1)), r"\[batch, 2\]"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
