"""A Gaussian that differs from the prior N(0, I) along a few directions."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class LowRankGaussian:
    """N(c, SSᵀ) in the prior's coordinates, with S = D (I + Vᵀ(diag(σ) − I)V).

    S is never formed, so each point costs O(rank × dim).

    Attributes:
        centre: The mean c, `[dim]`.
        axes: V, `[rank, dim]`, with orthonormal rows.
        spreads: σ, `[rank]`, the standard deviation along each axis. In all other directions it
            is the prior's, which is 1.
        scale: The diagonal of D, `[dim]`, a further factor on each coordinate. None means D = I.
    """

    centre: Tensor
    axes: Tensor
    spreads: Tensor
    scale: Tensor | None = None

    def to(self, like: Tensor) -> "LowRankGaussian":
        """This Gaussian on the device of the tensor `like`, and in its precision."""
        scale = None if self.scale is None else self.scale.to(like)
        return LowRankGaussian(
            self.centre.to(like), self.axes.to(like), self.spreads.to(like), scale
        )

    def colour(self, white: Tensor) -> Tensor:
        """z = c + Sx for each row x of `white` `[n, dim]`: its draws, if x is from N(0, I)."""
        points = white.addmm(white @ self.axes.T * (self.spreads - 1), self.axes)
        if self.scale is not None:
            points.mul_(self.scale)
        return points.add_(self.centre)

    def colour_onto(self, white: Tensor, basis: Tensor) -> Tensor:
        """`colour(white) @ basis` for a `basis` `[dim, p]`, without the `[n, dim]` points."""
        scaled = basis if self.scale is None else self.scale[:, None] * basis
        matrix = scaled.addmm(self.axes.T * (self.spreads - 1), self.axes @ scaled)
        return (self.centre @ basis).addmm(white, matrix)

    def whiten(self, points: Tensor) -> Tensor:
        """x = S⁻¹(z − c) for each row z of `points` `[n, dim]`, which undoes `colour`."""
        white = points - self.centre
        if self.scale is not None:
            white = white / self.scale
        return white.addmm_(white @ self.axes.T * (1 / self.spreads - 1), self.axes)

    @property
    def log_volume(self) -> Tensor:
        """log |det S|, which is half the log determinant of the covariance."""
        volume = self.spreads.log().sum()
        return volume if self.scale is None else self.scale.log().sum() + volume

    def log_prior_ratio(self, white: Tensor, points: Tensor) -> Tensor:
        """The log of the prior's density over this Gaussian's, at `points` = `colour(white)`.

        It is (|x|² − |z|²) / 2 + log |det S|, `[n]`, in float64.
        """
        squares = white.double().square().sum(1) - points.double().square().sum(1)
        return squares / 2 + self.log_volume


def laplace_evidence(log_likelihood: Tensor, centre: Tensor, log_volume: Tensor) -> float:
    """Laplace's estimate of the log evidence, log L(c) − |c|² / 2 + log |det S|.

    It is exact if the posterior is the Gaussian N(c, SSᵀ), with that `centre` and `log_volume`.
    """
    return float(log_likelihood - centre.square().sum() / 2 + log_volume)
