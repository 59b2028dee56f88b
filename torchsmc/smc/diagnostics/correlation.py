"""How much the particles remember of where a stage began."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Move
from torchsmc.kernels.particles import Particles
from torchsmc.smc.blocks import Blocks


def _tamed(features: Tensor) -> Tensor:
    """Centred, and bounded so that a few particles far out in a tail do not speak for all."""
    spread, mean = torch.std_mean(features, 0)
    bounded = ((features - mean) / (2 * spread)).nan_to_num(0, 0, 0).tanh()
    return bounded - bounded.mean(0)


def correlations(start: Tensor, now: Tensor) -> Tensor:
    """The correlation `[p]` of each of the particles' features `[n, p]` with its `start`."""
    before, after = _tamed(start), _tamed(now)
    scale = (before.square().sum(0) * after.square().sum(0)).sqrt()
    return ((before * after).sum(0) / scale).nan_to_num(0)


def drift(start: Tensor, now: Tensor) -> float:
    """The largest shift of the mean or the spread of a feature `[n, p]`, in standard errors.

    If the moves are exact and the particles a sample of their target, each particle is as likely
    to have gone from `now` to `start`. So the sum of their changes has the sum of their squares as
    its variance, however little they have moved.
    """
    levels = _tamed(torch.cat([start, now]))
    changes = torch.sub(*torch.cat([levels, levels.abs()], 1).chunk(2))
    return float((changes.sum(0) / changes.norm(dim=0)).nan_to_num(0).abs().max())


class Autocorrelation:
    """Watches the log-likelihood, the leading coordinates and the fitted ones.

    If the prior folds, it watches what `unfolded` makes of the coordinates, and not themselves.
    """

    def __init__(
        self,
        particles: Particles,
        blocks: Blocks,
        move: Move,
        unfolded: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.unfolded = unfolded
        dim, device = particles.coordinates.shape[1], particles.coordinates.device
        self.columns = torch.arange(min(dim, TUNING.watched), device=device)
        if move.fit is not None:
            self.columns = torch.cat(
                [self.columns, move.fit.indices[: TUNING.max_kernel_coordinates]]
            ).unique()
        self.view, self.particles, self.blocks = move.view, particles, blocks
        numbers = blocks.mine(torch.arange(blocks.count, device=device))
        stride = math.ceil(blocks.count / TUNING.max_points)
        self.rows = slice(int(-numbers[0]) % stride, None, stride)
        self.start = self._features()

    def _features(self) -> Tensor:
        some = self.particles[self.rows]
        own = [some.log_likelihood[:, None]]
        if self.unfolded:
            own.append(self.unfolded(some.coordinates))
        else:
            own.append(some.coordinates[:, self.columns].double())
            own += [] if self.view is None else [self.view.project(some.coordinates)]
        features = self.blocks.joined(torch.cat(own, 1))
        # Rounding alone must not pass for variation in a likelihood that is flat.
        log_likelihood = features[:, 0]
        spread_out = (log_likelihood - log_likelihood.median()).abs().max() > 1e-9
        features[:, 0] = log_likelihood.where(spread_out, features[:, 1])
        return features

    def correlation(self) -> float:
        """The largest correlation of a feature with its start, less what chance would give.

        It is at least the share of the particles that have not moved at all.
        """
        now = self._features()
        each = correlations(self.start, now)
        chance = math.sqrt(2 * math.log(now.shape[1]) / len(now))
        largest = each.max()
        beyond_chance = largest - chance * (1 - largest.square())
        unmoved = (now == self.start).all(1).double().mean()
        return float(torch.stack([beyond_chance, each.mean(), unmoved]).max())

    def rise(self) -> float:
        """By how much the mean log-likelihood has risen since the start."""
        return float((self._features()[:, 0] - self.start[:, 0]).mean().nan_to_num(0, 0, 0))

    def trails(self) -> bool:
        """Whether the log-likelihood has drifted, which shows that the particles were trailing."""
        return drift(self.start[:, :1], self._features()[:, :1]) > TUNING.cluster_standard_errors

    def restart_if_drifted(self) -> bool:
        """If the cloud as a whole has shifted or widened, it was not yet the target: watch anew."""
        now = self._features()
        # The particles began as copies, whose changes are not independent.
        if drifted := drift(self.start, now) > TUNING.standard_errors * TUNING.relatives_inflation:
            self.start = now
        return drifted
