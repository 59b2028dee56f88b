"""Delayed acceptance: many steps against a cheap likelihood, then one exact solve.

The cheap chain is reversible for its own tempered posterior. Accepting its end with the ratio of
exact / cheap tempered likelihood keeps the exact one, however poor the cheap likelihood is.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc.inference.kernels import Move
from torchsmc.inference.kernels.metropolis import metropolis, step
from torchsmc.inference.particles import Particles, tempered


class FirstStage(Protocol):
    """Cheap log weights, from the leading `dim` coordinates."""

    dim: int

    def evaluate(self, coordinates: Tensor) -> Particles:
        """Particles with those, which are always finite."""
        ...


def excursion(
    particles: Particles,
    first: int,
    move: Move,
    length: int,
    cheap: FirstStage,
    exact: Callable[[Tensor], Particles],
    temperature: float,
    generator: torch.Generator,
) -> Tensor:
    """Move `particles` in place.

    Returns:
        `[3]`: the sum of the particles' mean cheap acceptance, the number that reached the second
        stage, and the sum of their probabilities of passing it.
    """
    dim = particles.coordinates.shape[1]
    seen = dim if move.reach is None else max(move.reach, cheap.dim)
    walkers = cheap.evaluate(particles.coordinates[:, :seen].clone())
    error_before = particles.log_likelihood - walkers.log_likelihood
    persistence, acceptance = torch.ones_like(error_before), torch.zeros_like(error_before)
    moved = torch.zeros_like(error_before, dtype=torch.bool)
    for _ in range(length):
        proposal, accepted, probability = step(
            walkers, first, move, cheap.evaluate, temperature, generator
        )
        persistence = (persistence * proposal.persistence).where(accepted, persistence)
        acceptance += probability / length
        moved |= accepted

    # The unseen coordinates' accepted pCN steps add up to a single one.
    ends, kept = particles.coordinates.clone(), persistence[:, None].to(particles.coordinates)
    noise = draws.normal((len(ends), dim - seen), generator, ends.dtype)
    ends[:, seen:].mul_(kept).addcmul_(noise, (1 - kept.square()).sqrt())
    ends[:, :seen] = walkers.coordinates
    rows, log_ratio = moved.nonzero()[:, 0], torch.full_like(error_before, -torch.inf)
    if len(rows):
        proposed = exact(ends[rows])
        error_after = proposed.log_likelihood - walkers.log_likelihood[rows]
        log_ratio[rows] = tempered(error_after - error_before[rows], temperature)
    accepted, passing = metropolis(log_ratio, generator)
    for old, new in zip(particles.tensors(), proposed.tensors(), strict=True) if len(rows) else ():
        old[accepted] = new[accepted[rows]]
    return torch.stack([acceptance.sum(), moved.sum(), passing.sum()])
