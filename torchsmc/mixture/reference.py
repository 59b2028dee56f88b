"""A distribution q of all the coordinates: a mixture in a subspace, and the prior beyond it."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsmc._core import devices, draws
from torchsmc._core.tuning import TUNING
from torchsmc.mixture.gaussians import Gaussians


@dataclass(frozen=True)
class SubspaceMixture:
    """The density q(z) = mixture(x) N(z beyond the subspace; 0, I), where x = Bᵀ z[indices].

    Attributes:
        indices: The coordinates that the subspace lies in, `[K]`.
        basis: Its orthonormal basis B among them, `[K, rank]`. Without one, the subspace is those
            coordinates themselves.
        mixture: The Gaussians in the subspace's `rank` dimensions.
    """

    indices: Tensor
    basis: Tensor | None
    mixture: Gaussians

    def project(self, coordinates: Tensor) -> Tensor:
        """The part of `coordinates` `[n, dim]` in the subspace, `[n, rank]`, in float64."""
        head = coordinates.gather(1, self.indices.expand(len(coordinates), -1)).double()
        return head if self.basis is None else head @ self.basis

    def shift(self, coordinates: Tensor, change: Tensor) -> Tensor:
        """Move `coordinates` `[n, dim]` by `change` `[n, rank]` within the subspace, in place."""
        head = change if self.basis is None else change @ self.basis.T
        return coordinates.index_add_(1, self.indices, head.to(coordinates.dtype))

    def log_ratio(self, coordinates: Tensor) -> Tensor:
        """The log of q(z) / N(z; 0, I), `[n]`, for `coordinates` `[n, dim]`."""
        points = self.project(coordinates)
        return log_ratio(self.mixture.log_joint(points), points)

    def log_density(self, coordinates: Tensor) -> Tensor:
        """log q(z), `[n]` in float64, for `coordinates` `[n, dim]`.

        Adding the prior's log density to `log_ratio` would lose digits far from the origin.
        """
        points = self.project(coordinates)
        beyond = self.shift(coordinates.to(torch.float64, copy=True), -points)
        dimensions_beyond = beyond.shape[1] - points.shape[1]
        prior = -0.5 * (beyond.square().sum(1) + dimensions_beyond * math.log(2 * math.pi))
        return self.mixture.log_joint(points).logsumexp(1) + prior

    def draw(self, noise: Tensor, levels: Tensor) -> Tensor:
        """Turn the prior's draws `noise` `[n, dim]` into draws from q, in place.

        The uniform `levels` `[n]` choose each row's k. Its ξ in the subspace becomes mₖ + Lₖ ξ.
        """
        components = draws.quantile_of(self.mixture.weights.expand(len(noise), -1), levels)
        white = self.project(noise)
        points = self.mixture.means[components] + self.mixture.colour(white, components)
        return self.shift(noise, points - white)


def log_ratio(log_joint: Tensor, points: Tensor) -> Tensor:
    """The log of q / prior, `[n]`, from a mixture's `log_joint` `[n, k]` at `points` `[n, rank]`.

    Beyond the subspace q is the prior, so those coordinates cancel.
    """
    prior = -0.5 * (points.square().sum(1) + points.shape[1] * math.log(2 * math.pi))
    return log_joint.logsumexp(1) - prior


@dataclass(frozen=True)
class CrossFit:
    """Two references: each half of the particles uses the one fitted to the other half.

    A fit to the particles themselves is too good where they are, which biases moves and evidence.
    Resampling keeps the particles in order, so relatives stay in one half.

    Attributes:
        references: The q that the first half uses, and the q that the second half uses.
        middle: The number of the second half's first particle.
    """

    references: tuple[SubspaceMixture, SubspaceMixture]
    middle: int

    @cached_property
    def indices(self) -> Tensor:
        """The coordinates that either reference covers."""
        return torch.cat([reference.indices for reference in self.references]).unique()

    @property
    def components(self) -> int:
        """The number of components of the reference that has more."""
        return max(len(reference.mixture.weights) for reference in self.references)

    @property
    def rank(self) -> int:
        """The larger dimension of the two subspaces."""
        return max(reference.mixture.means.shape[1] for reference in self.references)

    def parts(self, first: int, count: int) -> list[tuple[SubspaceMixture, slice]]:
        """Each reference with the rows that use it, of `count` particles numbered from `first`."""
        edge = min(max(self.middle - first, 0), count)
        pairs = zip(self.references, (slice(0, edge), slice(edge, count)), strict=True)
        return [(reference, rows) for reference, rows in pairs if rows.stop > rows.start]

    def draw(self, noise: Tensor, first: int, generator: torch.Generator) -> Tensor:
        """Turn prior draws, numbered from `first`, into draws from their half's q, in place."""
        levels = draws.uniform(len(noise), generator)
        for reference, rows in self.parts(first, len(noise)):
            reference.draw(noise[rows], levels[rows])
        return noise

    def log_ratio(self, coordinates: Tensor, first: int = 0) -> Tensor:
        """The log of q / prior for particles numbered from `first`, each under its half's q."""
        widest = max(self.components * self.rank, *(len(q.indices) for q in self.references))
        at_once = devices.at_once(max(1, TUNING.array_numbers // widest), coordinates.device)
        pieces = (
            reference.log_ratio(piece)
            for reference, rows in self.parts(first, len(coordinates))
            for piece in coordinates[rows].split(at_once)
        )
        return torch.cat(list(pieces))
