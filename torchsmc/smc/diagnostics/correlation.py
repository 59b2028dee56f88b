"""How much the particles remember of where a stage began."""

import math

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Move
from torchsmc.kernels.particles import Particles
from torchsmc.smc.blocks import Blocks


def _tamed(features: Tensor) -> Tensor:
    """Centred, and clipped so that a few particles far out in a tail do not speak for all."""
    spread, mean = torch.std_mean(features, 0)
    clipped = features.clamp(mean - 2.5 * spread, mean + 2.5 * spread)
    return clipped - clipped.mean(0)


class Autocorrelation:
    """Watches the log-likelihood, the leading coordinates and the fitted ones."""

    def __init__(self, particles: Particles, blocks: Blocks, move: Move) -> None:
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
        own = [some.log_likelihood[:, None], some.coordinates[:, self.columns].double()]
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
        before, after = _tamed(self.start), _tamed(now)
        scale = (before.square().sum(0) * after.square().sum(0)).sqrt()
        correlations = ((before * after).sum(0) / scale).nan_to_num(0)
        chance = math.sqrt(2 * math.log(now.shape[1]) / len(now))
        largest = correlations.max()
        beyond_chance = largest - chance * (1 - largest.square())
        unmoved = (now == self.start).all(1).double().mean()
        return float(torch.stack([beyond_chance, correlations.mean(), unmoved]).max())

    def lag(self) -> float:
        """How far the mean log-likelihood has moved beyond chance, in standard deviations.

        Moves keep the target, so a shift shows that the weighted particles were trailing it.
        """
        now = self._features()[:, 0]
        shift = ((now - self.start[:, 0]).mean() / now.std()).abs().nan_to_num(0, 0)
        return max(0.0, float(shift) - 1.5 / math.sqrt(len(now)))

    def restart_if_drifted(self) -> bool:
        """If the cloud as a whole has shifted or widened, it was not yet the target: watch anew."""
        now = self._features()
        (before, old_mean), (after, new_mean) = (torch.std_mean(x, 0) for x in (self.start, now))
        shift = ((new_mean - old_mean) / after).nan_to_num(0, 0, 0).abs().max()
        widening = (after / before).nan_to_num(1).log().max()
        drifted = bool(shift.maximum(widening) > 0.1 + 12 / math.sqrt(len(now)))
        if drifted:
            self.start = now
        return drifted
