"""Extra steps for the few particles that the fitted mixture has overlooked.

A light, narrow mode may hold too few particles to be fitted. There target / q is so high that every
ordinary proposal is refused. Unmoved, they cannot follow the mode as it narrows, and the weights
soon remove them. Small steps that stay where target / q is that high leave the target unchanged.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import HIGH_ACCEPTANCE, Move, Proposal
from torchsmc.kernels.local import within_components
from torchsmc.kernels.metropolis import metropolis_step
from torchsmc.kernels.particles import Particles, tempered
from torchsmc.mixture.reference import CrossFit
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.target import Target

#: The median absolute deviation of a normal distribution is its standard deviation over this.
_MAD_TO_STD = 1.48


class Outliers(NamedTuple):
    """How many outliers were moved, and how many lie in an unfitted mode that gains weight."""

    moved: int = 0
    far: int = 0


class _SmallSteps(Move):
    fit: CrossFit

    def __init__(self, fit: CrossFit) -> None:
        self.fit = fit
        self.size: Tensor | float = 1 / 2

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        sizes = self.size * 2 ** (2 * draws.uniform(len(coordinates), generator) - 1)
        return within_components(self.fit, coordinates, first, sizes.clamp(max=1 - 1e-9), generator)

    def observe(self, coordinates: Tensor, proposal: Proposal, probability: Tensor) -> None:
        self.size = self.size * (probability.mean() - HIGH_ACCEPTANCE).exp()


def _excess(particles: Particles, fit: CrossFit, temperature: float, first: int = 0) -> Tensor:
    """The log of target / q, up to a constant."""
    return tempered(particles.log_likelihood, temperature) - fit.log_ratio(
        particles.coordinates, first
    )


def move_outliers(
    particles: Particles,
    blocks: Blocks,
    fit: CrossFit,
    temperature: float,
    target: Target,
    generator: torch.Generator,
) -> Outliers:
    """Find the outliers, and move them in place."""
    pieces = blocks.each(lambda p: _excess(particles[p.rows], fit, temperature, p.first), generator)
    excess = blocks.rows(torch.cat(pieces))
    centre = excess.median()
    deviation = _MAD_TO_STD * (excess - centre).abs().median()
    edge = centre + (TUNING.standard_errors * deviation).clamp(min=TUNING.log_margin)
    rows = ((excess > edge) & (deviation < TUNING.log_margin)).nonzero()[:, 0]
    # A few may be a mere tail, unless they are several times as far out.
    far = excess[rows] > centre + (1 + TUNING.standard_errors) * (edge - centre)
    if len(rows) < TUNING.least_members and not far.any():
        return Outliers()
    outliers = blocks.particles(particles, rows)
    fit_of_outliers = replace(fit, middle=int((rows < fit.middle).sum()))

    def confined(coordinates: Tensor) -> Particles:
        proposed = target.evaluate(coordinates)
        proposed.log_likelihood.masked_fill_(
            _excess(proposed, fit_of_outliers, temperature) <= edge, -math.inf
        )
        return proposed

    move = _SmallSteps(fit_of_outliers)
    with target.deferring():
        for _ in range(TUNING.max_inner_steps):
            metropolis_step(outliers, 0, move, confined, temperature, generator)
    blocks.put(particles, rows, outliers)
    # A region gains weight with the temperature only if it fits better than the rest, by more than
    # one of them might by chance. Any other has had its share of the particles all along.
    scatter, level = torch.std_mean(blocks.rows(particles.log_likelihood))
    gaining = outliers.log_likelihood[far].mean() > level + 2 * scatter
    return Outliers(len(rows), int(far.sum() * gaining))
