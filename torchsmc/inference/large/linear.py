"""The model as it is linearised in a subspace, and the unknown noise that goes with that."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc.inference.runtime.target import Target
from torchsmc.likelihoods import GaussianLikelihood

#: Products with the basis are taken in double precision, for so many coordinates at a time.
_BLOCK = 4096
#: Expectation–maximisation takes so many rounds, each with so many draws.
_ROUNDS, _DRAWS = 4, 32
_NUDGE = 1e-3


class Errors:
    """The data's errors, with any unknown noise as it is at one `point` `[dim]`."""

    def __init__(self, target: Target, point: Tensor) -> None:
        assert isinstance(target.likelihood, GaussianLikelihood)
        self._likelihood, self._values = target.likelihood, target.prior(point[None])
        like = point.new_empty(1, len(target.likelihood.data))
        self._noise = self._likelihood.noise_levels(self._values, like)

    def residuals(self, predictions: Tensor) -> Tensor:
        """`[n, m]` → the residuals whose squares sum to the misfit."""
        return self._likelihood._standardised(predictions[:, None], self._noise, self._values)[:, 0]

    def log_likelihood(self, predictions: Tensor) -> Tensor:
        """`[n]`."""
        constant = self._likelihood._log_normalisers(self._noise).sum()
        return constant - self.residuals(predictions).square().sum(1) / 2

    def jvp(self, predictions: Tensor, changes: Tensor) -> Tensor:
        """The residuals' changes `[k, m]` for those of the `predictions` `[m]`."""
        moved = (self.residuals(predictions + 1e-6 * some.double()) for some in changes.split(64))
        return (torch.cat(list(moved)) - self.residuals(predictions[None])) / 1e-6

    def vjp(self, predictions: Tensor, weights: Tensor) -> Tensor:
        """The transpose."""
        found: list[Tensor] = []
        for some in weights.split(64):
            with torch.enable_grad():
                copies = predictions.repeat(len(some), 1).requires_grad_()
                found += torch.autograd.grad(self.residuals(copies), copies, some)
        return torch.cat(found)


class Subspace(NamedTuple):
    """An orthonormal `basis` `[k, dim]`, and the predictions' `slopes` `[k, m]` along it."""

    basis: Tensor
    slopes: Tensor

    def within(self, points: Tensor) -> Tensor:
        """The components `[n, k]` of `points` `[n, dim]`."""
        pairs = zip(points.split(_BLOCK, 1), self.basis.split(_BLOCK, 1), strict=True)
        return torch.stack([part @ block.double().T for part, block in pairs]).sum(0)

    def spanned(self, components: Tensor) -> Tensor:
        """The reverse."""
        return torch.cat([components @ block.double() for block in self.basis.split(_BLOCK, 1)], 1)


def orthonormal(rows: Tensor) -> Tensor:
    """A basis of the span of some `rows` in single precision, which are overwritten."""
    rows /= rows.norm(dim=1, keepdim=True).clamp(min=1e-30)
    gram = rows.new_zeros(len(rows), len(rows), dtype=torch.float64)
    for block in map(Tensor.double, rows.split(_BLOCK, 1)):
        gram.addmm_(block, block.T)
    values, axes = torch.linalg.eigh(gram)
    mixing = (axes / values.sqrt()).T[values > 1e-10]
    for block in rows.split(_BLOCK, 1):
        block[: len(mixing)] = mixing @ block.double()
    return rows[: len(mixing)]


class Linear:
    """Residuals r + Aᵀc for a step c in a subspace, from the point that has those `predictions`.

    Attributes:
        residuals, slopes: r `[m]` and A `[k, m]`.
        curvatures, axes: The eigenvalues of AAᵀ from the greatest down, and its eigenvectors.
    """

    def __init__(self, errors: Errors, predictions: Tensor, subspace: Subspace) -> None:
        self.residuals = errors.residuals(predictions[None])[0]
        self.slopes = errors.jvp(predictions, subspace.slopes)
        curvatures, axes = torch.linalg.eigh(self.slopes @ self.slopes.T)
        self.curvatures, self.axes = curvatures.flip(0).clamp(min=0), axes.flip(1)

    def step(self, offsets: Tensor, residuals: Tensor, damping: Tensor | float = 0.0) -> Tensor:
        """The c `[n, k]` that minimise |offsets + c|² + |residuals + Aᵀc|² + damping |c|²."""
        gradients = (offsets + residuals @ self.slopes.T) @ self.axes
        return -(gradients / (1 + damping + self.curvatures)) @ self.axes.T

    def gain(self, steps: Tensor) -> Tensor:
        """How much undamped `steps` lower half of that sum."""
        return (steps @ self.axes).square() @ (1 + self.curvatures) / 2

    def scatter(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws `[count, k]` of the linear model's posterior, less its mean."""
        white = draws.normal((count, len(self.axes)), generator, torch.float64)
        return (white * (1 + self.curvatures).rsqrt()) @ self.axes.T


def estimated_noise(
    target: Target,
    point: Tensor,
    predictions: Tensor,
    subspace: Subspace,
    noisy: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """The point with its coordinates `noisy` where the linear model's evidence is higher.

    It takes rounds of expectation–maximisation, and no solve. The second result is a root of those
    coordinates' covariance, as it would be if all the other unknowns were known.
    """
    from scipy.optimize import minimize

    def cost(array: np.ndarray, drawn: Tensor) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            own = point.new_tensor(array).requires_grad_()
            errors = Errors(target, point.index_copy(0, noisy, own))
            value = own.square().sum() / 2 - errors.log_likelihood(drawn).mean()
            (slopes,) = torch.autograd.grad(value, own)
        return float(value.detach()), slopes.cpu().numpy()

    if not len(noisy):
        return point, point.new_zeros(0, 0)
    offsets, found = subspace.within(point[None]), point[noisy].cpu().numpy()
    for _ in range(_ROUNDS):
        linear = Linear(Errors(target, point), predictions, subspace)
        steps = linear.step(offsets, linear.residuals[None]) + linear.scatter(_DRAWS, generator)
        drawn = predictions + steps @ subspace.slopes.double()
        limits, options = [(-8, 8)] * len(noisy), {"maxiter": 15, "ftol": 1e-6}
        found = minimize(cost, found, (drawn,), "L-BFGS-B", True, bounds=limits, options=options).x
        point = point.index_copy(0, noisy, point.new_tensor(found))
    slopes = np.array([cost(found + nudge, drawn)[1] for nudge in _NUDGE * np.eye(len(noisy))])
    bends = point.new_tensor(slopes - cost(found, drawn)[1]) / _NUDGE
    precisions, axes = torch.linalg.eigh((bends + bends.T) / 2)
    return point, (axes * precisions.clamp(min=1).rsqrt()).T
