"""Hamiltonian moves along the thin, curved manifold on which the model fits the data.

Lift z to y = (z, η) with ρ(z) + η = 0, where ρ is the informed combinations of residuals. On that
manifold the posterior is about N(y) / √det(I + JJᵀ), whatever the noise, so steps need not shrink
with it (Au, Graham and Thiery, *Manifold lifting*). Each step rotates y and its velocity about a
centre, which is the exact motion under a Gaussian, and then projects y back. A step that cannot be
retraced is refused. So the moves are exact whether or not the RTO map is one to one.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc._core.unfinished import Unfinished
from torchsmc.kernels.metropolis import adopt, metropolis
from torchsmc.kernels.particles import Particles
from torchsmc.linearised.laplace import spectrum_of
from torchsmc.linearised.regression import relevance, ridge
from torchsmc.linearised.residuals import Answers, Residuals
from torchsmc.linearised.roots import find_roots
from torchsmc.linearised.rto import RTOMap
from torchsmc.linearised.scoring import times
from torchsmc.linearised.spectrum import jacobians_at_once
from torchsmc.mixture.gaussians import cholesky, cholesky_solved, identity

#: A path rotates by a quarter circle, at which a Gaussian has forgotten where it began.
_PATH_ANGLE = math.pi / 2
#: The acceptance that Beskos and others derive as the best for HMC.
_TARGET_ACCEPTANCE = 0.65


@dataclass
class ConstrainedHMC:
    """Constrained HMC on the lifted manifold, with a step that adapts from sweep to sweep.

    Attributes:
        span: `[k, m]`, the combinations of residuals that make ρ.
        origin, scale: `[dim]`. The lifted coordinates are (z − origin) / scale.
        centre: `[dim + k]`, the point about which y rotates. It stands in for the gradient of the
            log determinant, which would need second derivatives.
        angle: The rotation of one step, in radians.
    """

    model: Residuals
    span: Tensor
    origin: Tensor
    scale: Tensor
    centre: Tensor
    angle: float = TUNING.hmc_first_step

    @classmethod
    def through(cls, model: Residuals, rto: RTOMap, points: Tensor, log_volumes: Tensor) -> Self:
        """The moves for a posterior with the rough draws `points` `[n, dim]`.

        The centre's slope comes from regressing their `log_volumes`, log |det T′|, on them.
        """
        spread, mean = torch.std_mean(points := points.double(), 0)
        origin, scale, noisy = torch.zeros_like(mean), torch.ones_like(mean), rto.noisy
        origin[noisy], scale[noisy] = mean[noisy], spread[noisy].clamp(min=TUNING.difference_step)
        span, values, directions, _ = spectrum_of(rto)
        informed_slopes, other_slopes = ridge(
            -log_volumes, (points @ directions.T, 1.0), (points, relevance(rto))
        )
        uninformed_centre = rto.centre - rto.centre @ directions.T @ directions
        centre = informed_slopes @ directions + other_slopes + uninformed_centre
        lifted_centre = torch.cat([centre.index_fill(0, noisy, 0), 0 * values])
        return cls(model, span, origin, scale, lifted_centre)

    @property
    def steps(self) -> int:
        """The number of steps in one path."""
        return min(max(int(_PATH_ANGLE / self.angle), 1), TUNING.max_inner_steps)

    def adapt(self, acceptance: float) -> None:
        """Lengthen or shorten the step, by the mean `acceptance` of the last sweep."""
        self.angle = min(self.angle * math.exp(acceptance - _TARGET_ACCEPTANCE), _PATH_ANGLE)

    def path(self, particles: Particles, generator: torch.Generator) -> Tensor:
        """Propose one path for each of the `particles`, and move those that accept it, in place.

        They are in the prior's coordinates. It returns each one's chance of acceptance.
        """
        count, like = len(particles), particles.coordinates
        noise = draws.normal((count, self.model.dim + len(self.span)), generator, torch.float64)
        factors = 0.5 + draws.uniform(
            count, generator
        )  # Particles in tight places need short steps.
        angles = self.angle * factors[:, None]
        most = jacobians_at_once(2 * len(self.span) * self.model.dim, like.device)
        log_ratio, ends, log_likelihood, predictions = self.model.target.dealt(
            self._travel, most, like.double(), noise, angles
        )
        accepted, probability = metropolis(log_ratio, generator)
        adopt(particles, Particles(ends.to(like), log_likelihood, predictions.to(like)), accepted)
        return probability

    def _travel(self, points: Tensor, noise: Tensor, angle: Tensor) -> tuple[Tensor, ...]:
        """Follow a path from each of the `points`, whose velocity is the tangent part of `noise`.

        It returns the log acceptance ratios, the ends, and their log-likelihoods and predictions.
        """
        here = _Place(self, points)
        velocity = here.tangent(noise)
        log_ratio = velocity.square().sum(1) / 2 - here.log_density()
        for _ in range(self.steps):
            end, found = here.rotated(velocity, angle, log_ratio.isfinite())
            there = _Place(self, end)
            before, after = here.y - self.centre, there.y - self.centre
            velocity = there.tangent((after * angle.cos() - before) / angle.sin())
            retraced, found = there.rotated(-velocity, angle, found)
            # Each of the two projections has its error.
            found &= ((retraced - here.points) / self.scale).norm(dim=1) < 2 * TUNING.map_tolerance
            here, log_ratio = there, log_ratio.where(found, -torch.inf)
        log_ratio += here.log_density() - velocity.square().sum(1) / 2
        return log_ratio, here.points, *here.answers[:2]


class _Place:
    """Points on the manifold, with their normals N = [J, I].

    Attributes:
        points: z, `[n, dim]`.
        y: `[n, dim + k]`, the lifted points.
        jacobian: J, `[n, k, dim]`, the derivative of ρ by the scaled z.
        factor: The Cholesky factor L of NNᵀ = JJᵀ + I.
    """

    answers: Answers

    def __init__(self, hmc: ConstrainedHMC, points: Tensor) -> None:
        self.hmc, self.points = hmc, points
        self.answers, jacobian = hmc.model.rows(points, hmc.span[None])
        self.jacobian = jacobian = jacobian.nan_to_num_(0, 0, 0).mul_(hmc.scale)
        self.factor = cholesky(jacobian @ jacobian.mT + identity(len(hmc.span), jacobian))
        lifted = ((points - hmc.origin) / hmc.scale, -self.answers.residuals @ hmc.span.T)
        self.y = torch.cat(lifted, 1)

    def log_density(self) -> Tensor:
        """The log posterior per area of the manifold: log (likelihood × prior / √det NNᵀ)."""
        log_volume = self.factor.diagonal(dim1=1, dim2=2).log().sum(1)
        return self.answers.log_likelihood - self.points.square().sum(1) / 2 - log_volume

    def _multipliers(self, vectors: Tensor) -> Tensor:
        """λ = (NNᵀ)⁻¹Nv for each v of the `vectors`, whose part across the manifold is Nᵀλ."""
        dim = self.points.shape[1]
        return cholesky_solved(
            self.factor, times(self.jacobian, vectors[:, :dim]) + vectors[:, dim:]
        )

    def _normal(self, multipliers: Tensor) -> Tensor:
        """Nᵀλ `[n, dim + k]`, for the `multipliers` λ `[n, k]`."""
        return torch.cat([times(self.jacobian.mT, multipliers), multipliers], 1)

    def tangent(self, vectors: Tensor) -> Tensor:
        """The projection of `vectors` `[n, dim + k]` on the tangent space of the manifold."""
        head, rest = vectors.tensor_split([self.points.shape[1]], 1)
        if not self.hmc.model.has_gradient:
            vectors = torch.cat([self.hmc.model.confined(head), rest], 1)
        return vectors - self._normal(self._multipliers(vectors))

    def rotated(self, velocity: Tensor, angle: Tensor, alive: Tensor) -> tuple[Tensor, Tensor]:
        """Rotate the `alive` points by `angle`, and project them back along their old normals.

        It returns the new z, and which projections converged. The other points stay where they are.
        """
        hmc, dim, rows = self.hmc, self.points.shape[1], alive.nonzero()[:, 0]
        rotation = (self.y - hmc.centre) * (angle.cos() - 1) + velocity * angle.sin()
        unprojected, whitened = self.y + self.tangent(rotation), torch.zeros_like(self.y[:, dim:])

        def lifted(chosen: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
            # The unknown is Lᵀλ, whose length is the distance moved.
            whitened[chosen] = guess
            multipliers = torch.linalg.solve_triangular(
                self.factor.mT, whitened[..., None], upper=True
            )
            y = (unprojected + self._normal(multipliers[..., 0]))[chosen]
            return hmc.origin + hmc.scale * y[:, :dim], y[:, dim:]

        def step(left: Unfinished, guess: Tensor) -> tuple[Tensor, Tensor]:
            points, eta = lifted(unsolved := rows[left.rows], guess)
            gap = hmc.model.at(points, left.live).residuals @ hmc.span.T + eta
            chord = torch.linalg.solve_triangular(
                self.factor[unsolved], gap[..., None], upper=False
            )
            return -chord[..., 0], gap.norm(dim=1)

        ends, found = self.points.clone(), torch.zeros_like(alive)
        if len(rows):
            limits = (TUNING.root_tolerance, TUNING.max_inner_steps, math.sqrt(len(hmc.span)))
            with hmc.model.target.unfinished(len(rows), rows.device) as left:
                roots, found[rows] = find_roots(step, left, whitened[rows], *limits)
            ends[rows] = lifted(rows, roots)[0]
        return ends.where(found[:, None], self.points), found
