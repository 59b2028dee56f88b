"""The prior of ln T on a lattice of any shape, with a spread and a length that may be unknown."""

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.sparse import coo_array, csgraph, diags_array
from scipy.sparse.linalg import eigsh
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.tangents import affine
from torchsmc._core.tensors import ArrayLike, Follower
from torchsmc.flow.mesh import Mesh
from torchsmc.priors import FieldPrior, Prior
from torchsmc.site.lattice import Lattice

#: Inside an outline the field is a sum of so many patterns for each square of a correlation length,
#: within these bounds. The finest then have a wavelength of about a quarter of that length.
_PER_SQUARE, _FEWEST, _MOST = 50, 300, 1200
_MOST_NUMBERS = 6 * 10**7


def patterns(mesh: Mesh, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Laplacian's lowest eigenvalues `[count]` and eigenfunctions `[count, cells]`.

    They follow the outline, so that two arms of a valley are unrelated across the ridge between.
    """
    size = len(mesh.areas)
    if size * count > _MOST_NUMBERS:
        raise InputError(
            f"{size:,} cells are too many for the prior; the limit is {_MOST_NUMBERS // count:,}."
        )
    links = coo_array((mesh.shapes, tuple(mesh.faces.T)), shape=(size, size))
    scale = diags_array((mesh.areas / mesh.areas.mean()) ** -0.5)
    laplacian = scale @ csgraph.laplacian(links + links.T) @ scale
    # A fixed start and a sign convention make every run, and every rank, find the same ones.
    probe = np.random.default_rng(0).standard_normal(size)
    if 5 * count > size:
        values, vectors = eigh(laplacian.toarray(), subset_by_index=(0, count - 1))
    else:
        values, vectors = eigsh(laplacian.tocsc(), count, sigma=-1 / size, v0=probe)
    order = values.argsort()
    functions = (scale @ (vectors * np.where(probe @ vectors < 0, -1, 1)))[:, order].T
    return values[order].clip(min=0) / mesh.areas.mean(), np.ascontiguousarray(functions)


class _Table(Follower):
    """Coefficients → their sum of the rows of `functions`."""

    def __init__(self, functions: np.ndarray) -> None:
        super().__init__()
        self.register_derived("functions", torch.from_numpy(functions))

    def forward(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self.constant("functions", coefficients)


def _cosines(lattice: Lattice, power: int) -> FieldPrior:
    """The same for a rectangle's cosines, or for their squares."""
    series = FieldPrior(lattice.grid)
    series._amplitudes.fill_(1)
    series._basis_x.pow_(power), series._basis_y.pow_(power)
    return series


class MaternField(Prior):
    """A Matérn field with the same standard deviation in every cell.

    Attributes:
        laplacian: `[dim]`, the patterns' eigenvalues.
    """

    laplacian: Tensor
    _amplitudes: Tensor
    _envelope: Tensor

    def __init__(
        self, lattice: Lattice, std: float, length: float, smoothness: float, mean: float
    ) -> None:
        super().__init__()
        self.std, self.smoothness, self.mean = std, smoothness, mean
        self.grid, self._on_grid = lattice.grid, lattice.on_grid
        self.series: Follower
        self.squares: Follower
        if lattice.whole:
            self.series, self.squares = series, _ = _cosines(lattice, 1), _cosines(lattice, 2)
            laplacian = (
                (series.modes * torch.pi / series.mean.new_tensor(lattice.grid.lengths))
                .square()
                .sum(1)
            )
        else:
            wanted = np.clip(_PER_SQUARE * lattice.mesh.areas.sum() / length**2, _FEWEST, _MOST)
            values, functions = patterns(lattice.mesh, min(int(wanted), len(lattice.mesh.areas)))
            self.series, self.squares = _Table(functions), _Table(functions**2)
            laplacian = torch.from_numpy(values)
        self.dim = len(laplacian)
        self.register_derived("laplacian", laplacian)
        amplitudes, envelope = self._shape(laplacian.new_tensor([length]))
        self.register_buffer("_amplitudes", amplitudes)
        self.register_buffer("_envelope", envelope)

    def _shape(self, length: Tensor) -> tuple[Tensor, Tensor]:
        """The patterns' amplitudes, and the factor that then gives each cell a variance of 1."""
        alpha = length[:, None].square() / (8 * self.smoothness)
        variances = (1 + alpha * self.constant("laplacian", length)) ** -(self.smoothness + 1)
        return variances.sqrt(), self.squares(variances).rsqrt()

    def forward(
        self, coordinates: ArrayLike, std: Tensor | None = None, length: Tensor | None = None
    ) -> Tensor:
        """With the `std` and the `length` `[batch]` of each sample, if they are unknown."""
        whitened = self._checked(coordinates)
        if length is None:
            amplitudes, envelope = (
                self.constant(name, whitened) for name in ("_amplitudes", "_envelope")
            )
            if std is None:
                return affine(
                    lambda z: self.series(z * amplitudes) * (self.std * envelope) + self.mean,
                    whitened,
                )
            unit = affine(lambda z: self.series(z * amplitudes) * envelope, whitened)
        else:
            amplitudes, envelope = self._shape(length)
            unit = self.series(whitened * amplitudes) * envelope
        return (
            unit * (self.std if std is None else std.view(-1, *[1] * (unit.ndim - 1))) + self.mean
        )
