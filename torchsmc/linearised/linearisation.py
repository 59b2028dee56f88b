"""The model as it is linearised at a point, within a subspace that holds what the data inform."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING


class Derivatives(Protocol):
    """The Jacobian J `[m, dim]` of a model's results at one point."""

    def vjp(self, weights: Tensor) -> Tensor:
        """The gradients `[k, dim]` of the results' sums with `weights` `[k, m]`: Jᵀw."""

    def jvp(self, directions: Tensor) -> Tensor:
        """The results' changes `[k, m]` along `directions` `[k, dim]`: Jv."""


def _blocks(rows: Tensor) -> tuple[Tensor, ...]:
    """The columns of `rows` in blocks, which are small enough to be copied in double precision."""
    return rows.split(TUNING.array_numbers // TUNING.max_rank, 1)


def orthonormal(rows: Tensor) -> Tensor:
    """A basis of the span of some `rows`. Rows in single precision are overwritten by it."""
    rows = rows.div_(rows.norm(dim=1, keepdim=True).clamp(min=1e-30))
    if rows.dtype == torch.float64:
        axes, values, _ = torch.linalg.svd(rows.T, full_matrices=False)
        return axes.T[values > 1e-12]
    gram = rows.new_zeros(len(rows), len(rows), dtype=torch.float64)
    for block in map(Tensor.double, _blocks(rows)):
        gram.addmm_(block, block.T)
    values, axes = torch.linalg.eigh(gram)
    mixing = (axes / values.sqrt()).T[values > 1e-10]
    for block in _blocks(rows):
        block[: len(mixing)] = mixing @ block.double()
    return rows[: len(mixing)]


def combinations(known: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """So many orthonormal combinations of the residuals: the `known` `[any, m]`, and random ones.

    A sketch takes two columns for each. If that is as dear as all m residuals, it gets them all.
    """
    count = known.shape[1]
    if 2 * size >= count:
        return torch.eye(count, dtype=known.dtype, device=known.device)
    fresh = draws.normal((size, count), generator, known.dtype)
    return torch.linalg.qr(torch.cat([known, fresh])[:size].T).Q.T


class Subspace(NamedTuple):
    """An orthonormal `basis` `[k, dim]`, and the results' `slopes` `[k, m]` along it.

    A basis of very many coordinates is kept in single precision.
    """

    basis: Tensor
    slopes: Tensor

    @classmethod
    def sketched(
        cls, jacobian: Derivatives, weights: Tensor, fixed: Tensor, also: Tensor | None = None
    ) -> "Subspace":
        """The span of the gradients of some combinations of the results, and the slopes within it.

        If the combinations are an earlier Jacobian's leading ones, this is a step of subspace
        iteration (Halko, Martinsson and Tropp, *Finding structure with randomness*).

        Args:
            weights: The combinations, `[k, m]`.
            fixed: The coordinates that the subspace leaves out.
            also: Further directions `[any, dim]` that it must hold.
        """
        gradients = jacobian.vjp(weights).nan_to_num_(0, 0, 0)
        rows = torch.cat([gradients, *([] if also is None else [also.to(gradients)])])
        # A limit that is amply met has no weight, so the gradients say nothing of its slopes.
        if not (whole := len(weights) == weights.shape[1] and bool(weights.any(0).all())):
            del gradients  # Its memory is needed.
        basis = orthonormal(rows.index_fill_(1, fixed, 0)).index_fill_(1, fixed, 0)
        if whole:
            return cls(basis, torch.linalg.solve(weights, (gradients @ basis.T).double()).T)
        return cls(basis, jacobian.jvp(basis).nan_to_num_(0, 0, 0))

    def within(self, points: Tensor) -> Tensor:
        """The components `[n, k]` of `points` `[n, dim]`."""
        pairs = zip(_blocks(points), _blocks(self.basis), strict=True)
        return torch.stack([part @ block.double().T for part, block in pairs]).sum(0)

    def spanned(self, components: Tensor) -> Tensor:
        """The vectors `[n, dim]` that have these `components` `[n, k]`."""
        return torch.cat([components @ block.double() for block in _blocks(self.basis)], 1)

    def squared_lengths(self, components: Tensor) -> Tensor:
        """For each coordinate, the sum of its squares in the vectors with those `components`."""
        parts = (components.to(block) @ block for block in _blocks(self.basis))
        return torch.cat([part.double().square().sum(0) for part in parts])

    def rescaled(self, factors: Tensor) -> "Subspace":
        """The Jacobian, once each coordinate moves the model its `factors` times as far."""
        rows = self.basis * factors.to(self.basis)
        basis = orthonormal(rows.clone())
        return Subspace(basis, (basis @ rows.T).to(self.slopes) @ self.slopes)


class Linearisation:
    """The residuals r + Aᵀc after a step c, whose components have the prior N(0, I).

    Attributes:
        residuals, slopes: r `[m]` and A `[k, m]`.
        curvatures, axes: The eigenvalues of AAᵀ from the greatest down, and its eigenvectors.
    """

    def __init__(self, residuals: Tensor, slopes: Tensor) -> None:
        self.residuals, self.slopes = residuals, slopes
        curvatures, axes = torch.linalg.eigh(slopes @ slopes.T)
        self.curvatures, self.axes = curvatures.flip(0).clamp(min=0), axes.flip(1)

    def step(self, offsets: Tensor, residuals: Tensor, damping: Tensor | float = 0.0) -> Tensor:
        """The c `[n, k]` that minimise |offsets + c|² + |residuals + Aᵀc|² + damping |c|²."""
        gradients = (offsets + residuals @ self.slopes.T) @ self.axes
        return -(gradients / (1 + damping + self.curvatures)) @ self.axes.T

    def gain(self, steps: Tensor) -> Tensor:
        """How much undamped `steps` lower half of that sum."""
        return (steps @ self.axes).square() @ (1 + self.curvatures) / 2

    @property
    def log_volume(self) -> Tensor:
        """Half the log determinant of the posterior's covariance, (I + AAᵀ)⁻¹."""
        return -self.curvatures.log1p().sum() / 2


def is_too_narrow(values: Tensor, size: int) -> bool:
    """Whether a sketch of this `size`, with these descending singular `values`, lacks directions.

    Its last ones must be uninformed, for they are the oversampling that makes the others accurate.
    """
    return bool((values[int((1 - TUNING.oversampling) * size) :] > TUNING.informed).any())
