"""`GaussianMixture`: a fitted mixture as a torch module, with a density and draws."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsmc._core import draws
from torchsmc._core.errors import InputError, whole
from torchsmc._core.tensors import ArrayLike, as_floats, plain_modes
from torchsmc.mixture.estimate import estimate
from torchsmc.mixture.gaussians import Gaussians, identity
from torchsmc.mixture.reference import SubspaceMixture

#: A mean may leave the span of a basis by this share of its length, which allows for float32.
_SPAN_TOLERANCE = 1e-4


class GaussianMixture(nn.Module):
    """The density q(z) = Σₖ wₖ N(z; mₖ, Cₖ) of a prior's whitened coordinates. `fit` makes one.

    Data inform few directions. The components differ from the prior N(0, I) only in the subspace
    of those, so the mixture stays small and cheap however many coordinates there are.

    Attributes:
        weights: The wₖ, `[components]`, which sum to 1.
        means: The mₖ, `[components, dim]`. They must lie in the subspace.
        indices: The coordinates that the subspace lies in, `[informed]`.
        basis: Its orthonormal basis among them, `[informed, rank]`. It has no columns if the
            subspace is those coordinates themselves.
        factors: The lower Cholesky factors of the Cₖ in the subspace, `[components, rank, rank]`.
    """

    weights: Tensor
    means: Tensor
    indices: Tensor
    basis: Tensor
    factors: Tensor

    def __init__(
        self, *, weights: Tensor, means: Tensor, indices: Tensor, basis: Tensor, factors: Tensor
    ) -> None:
        super().__init__()
        _check_in_subspace(means, indices, basis)
        self.register_buffer("weights", _copied(weights))
        self.register_buffer("means", _copied(means))
        self.register_buffer("indices", _copied(indices))
        self.register_buffer("basis", _copied(basis))
        self.register_buffer("factors", _copied(factors))

    @classmethod
    def fit(
        cls,
        coordinates: ArrayLike,
        weights: ArrayLike | None = None,
        components: int | None = None,
        *,
        diagonal: bool = False,
        generator: torch.Generator | None = None,
    ) -> Self:
        """Fit a mixture to points by weighted expectation–maximisation.

        It is the kernels' family of mixtures, fitted by their steps but more thoroughly, so it is
        not the fit that a kernel would make. It covers the coordinates that differ from N(0, 1),
        and as many leading ones as predict held-out points better. The rest keep N(0, 1). Full
        covariances are cleaned of sampling noise by cross-validation. Copies of a point count as
        one point with all their weight.

        The fit is wider than the points along any direction that they are too few to determine.
        If a narrow direction spreads over d coordinates, n points give it about (n + d) / (n − d)
        times its variance. Beyond d = 0.7 n or 1,024, as for a rough prior on a fine grid, it may
        be nearly as wide as the prior. Compare draws with the points before using them as such.

        Args:
            coordinates: The points, `[n, dim]`. The mixture takes their device and dtype.
            weights: `[n]`, not negative, with any sum. None weights the points equally.
            components: How many Gaussians. None chooses up to 24, by BIC and held-out points.
            diagonal: Whether the covariances are diagonal. That is the paper's mixture, which the
                kernels `"gm"` and `"pcn-gm"` use. It is too wide along any narrow direction that is
                not a coordinate.
            generator: For shuffling and thinning the points. None gives the same fit every time.

        Returns:
            The mixture, with its heaviest component first.

        Raises:
            InputError: For arguments that cannot be used, or too few points for the components.
        """
        if components is not None:
            components = whole("components", components, 1)
        with plain_modes():
            points = _checked_points(coordinates)
            seeded = torch.Generator(points.device)
            draws.seeded(seeded, 0 if generator is None else draws.seed_from(_checked(generator)))
            shares = _checked_weights(weights, points)
            fitted = estimate(points, shares, components, diagonal, seeded)
            return cls.of(fitted, points.shape[1]).to(points.dtype)

    @classmethod
    def of(cls, fitted: SubspaceMixture, dim: int) -> Self:
        """A copy of a kernel's `fitted` mixture, as a density of `dim` coordinates, in float64."""
        mixture, indices = fitted.mixture, fitted.indices
        dim = whole("dim", dim, int(indices.max()) + 1)
        origins = mixture.means.new_zeros(len(mixture.weights), dim)
        return cls(
            weights=mixture.weights,
            means=fitted.shift(origins, mixture.means),
            indices=indices,
            basis=origins.new_empty(len(indices), 0) if fitted.basis is None else fitted.basis,
            factors=mixture.factors,
        )

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.means.shape[1]

    @property
    def covariances(self) -> Tensor:
        """The Cₖ, `[components, dim, dim]`. They are made at each request, and may be large."""
        block = self.factors @ self.factors.mT
        if self.basis.shape[1]:
            beyond = identity(len(self.indices), block) - self.basis @ self.basis.T
            block = self.basis @ block @ self.basis.T + beyond
        covariances = identity(self.dim, block).repeat(len(block), 1, 1)
        covariances[:, self.indices[:, None], self.indices] = block
        return covariances

    def log_prob(self, z: ArrayLike) -> Tensor:
        """The normalised, differentiable log q(z): `[..., dim]` → `[...]`.

        It is computed in float64, and has the device and the dtype of `z`.
        """
        z = as_floats(z, "z")
        if z.shape[-1:] != (self.dim,):
            raise InputError(f"z must have the shape [..., {self.dim}], not {list(z.shape)}.")
        log_density = self._in_subspace(z.device).log_density(z.reshape(-1, self.dim))
        return log_density.reshape(z.shape[:-1]).to(z.dtype)

    def forward(self, z: ArrayLike) -> Tensor:
        """Calling the module gives `log_prob(z)`."""
        return self.log_prob(z)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """`count` independent draws, `[count, dim]`, with the mixture's device and dtype.

        Without a `generator` they follow torch's global seed.
        """
        count = whole("count", count, 0)
        generator = draws.or_seeded_by_torch(generator, self.means)
        noise = draws.normal((count, self.dim), _checked(generator), torch.float64)
        levels = draws.uniform(count, generator)
        return self._in_subspace(noise.device).draw(noise, levels).to(self.means)

    def extra_repr(self) -> str:
        """The sizes that printing the module shows."""
        return f"components={len(self.weights)}, dim={self.dim}, rank={self.factors.shape[1]}"

    def _in_subspace(self, device: torch.device) -> SubspaceMixture:
        """The form that the kernels compute with, in float64 on `device`."""
        weights, means, basis, factors = (
            part.to(device, torch.float64)
            for part in (self.weights, self.means[:, self.indices], self.basis, self.factors)
        )
        rotated = basis.shape[1] > 0
        mixture = Gaussians.of_factors(weights, means @ basis if rotated else means, factors)
        return SubspaceMixture(self.indices.to(device), basis if rotated else None, mixture)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take the saved sizes too, because each fit chooses its own components and subspace."""
        for name, buffer in list(self.named_buffers(recurse=False)):
            if isinstance(saved := state.get(prefix + name), Tensor):
                setattr(self, name, buffer.new_empty(saved.shape))
        super()._load_from_state_dict(state, prefix, *rest)


def _copied(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _check_in_subspace(means: Tensor, indices: Tensor, basis: Tensor) -> None:
    """Refuse `means` that the density and the draws would not follow."""
    if len(bad := means.index_fill(1, indices.to(means.device, torch.long), 0).nonzero()):
        row, column = bad[0].tolist()
        raise InputError(
            "means must be zero outside indices, where the mixture is the prior, but row "
            f"{row} has {float(means[row, column])} in column {column}. Add that column to indices."
        )
    if basis.shape[1]:
        head, basis = means[:, indices].double(), basis.double()
        beyond = (head - head @ basis @ basis.T).norm(dim=1)
        if len(bad := (beyond > _SPAN_TOLERANCE * head.norm(dim=1)).nonzero()):
            raise InputError(
                "means must lie in the span of the orthonormal basis, beyond which the mixture is "
                f"the prior, but row {int(bad[0])} is {float(beyond[bad[0]]):.3g} away from it."
            )


def _checked(generator: Any) -> torch.Generator:
    if not isinstance(generator, torch.Generator):
        raise InputError(
            "generator must be a torch.Generator, such as torch.Generator().manual_seed(0), "
            f"not {generator!r}."
        )
    return generator


def _checked_points(coordinates: ArrayLike) -> Tensor:
    """`coordinates` as a finite matrix with rows and columns."""
    points = as_floats(coordinates, "coordinates").detach()
    if points.ndim != 2 or not points.numel():
        hint = " For points on a line, give coordinates[:, None]." if points.ndim == 1 else ""
        raise InputError(
            "coordinates must have the shape [points, dim], with at least one of each, "
            f"not {list(points.shape)}.{hint}"
        )
    if len(bad := (~points.isfinite()).nonzero()):
        row, column = bad[0].tolist()
        raise InputError(
            f"coordinates must be finite, but row {row} has {float(points[row, column])} "
            f"in column {column}."
        )
    return points


def _checked_weights(weights: ArrayLike | None, points: Tensor) -> Tensor:
    """`weights` in float64 beside the `points`, scaled so that the largest is 1."""
    if weights is None:
        return points.new_ones(len(points), dtype=torch.float64)
    shares = as_floats(weights, "weights").detach().to(points.device, torch.float64)
    if shares.shape != (len(points),):
        raise InputError(
            f"weights must have the shape [{len(points)}], one for each point, "
            f"not {list(shares.shape)}."
        )
    if len(bad := (~shares.isfinite() | (shares < 0)).nonzero()):
        row = int(bad[0])
        raise InputError(
            f"weights must be finite and not negative, but entry {row} is {float(shares[row])}. "
            "If they are log weights, give their softmax."
        )
    if not shares.any():
        raise InputError("weights are all zero. Some must be positive.")
    return shares / shares.max()
