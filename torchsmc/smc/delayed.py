"""Delayed acceptance: many steps against a cheap likelihood, then one exact solve.

The cheap chain is reversible for its own tempered posterior. Accepting its end with the ratio of
exact / cheap tempered likelihood keeps the exact one, however poor the cheap likelihood is.
"""

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.kernels import Move
from torchsmc.smc.metropolis import metropolis, step
from torchsmc.smc.paths import tempered
from torchsmc.smc.state import Particles
from torchsmc.smc.surrogate import Corrected
from torchsmc.smc.target import Target


def excursion(
    particles: Particles,
    first: int,
    move: Move,
    length: int,
    cheap: Corrected,
    exact: Target,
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

    rows = moved.nonzero()[:, 0]
    passing = acceptance[:0]
    if len(rows):
        # The unseen coordinates' accepted pCN steps add up to a single one.
        ends = particles.coordinates[rows]
        kept = persistence[rows, None].to(ends)
        noise = draws.normal((len(rows), dim - seen), generator, ends.dtype)
        ends[:, seen:].mul_(kept).addcmul_(noise, (1 - kept.square()).sqrt())
        ends[:, :seen] = walkers.coordinates[rows]
        proposed = exact.evaluate(ends)
        error_after = proposed.log_likelihood - walkers.log_likelihood[rows]
        accepted, passing = metropolis(
            tempered(error_after - error_before[rows], temperature), generator
        )
        for old, new in zip(particles.tensors(), proposed[accepted].tensors(), strict=True):
            old[rows[accepted]] = new
    return torch.stack([acceptance.sum(), moved.sum(), passing.sum()])
