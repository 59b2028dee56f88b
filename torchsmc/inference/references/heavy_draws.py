"""A draw that outweighs thousands of others: either a chance draw from the tail, or a part that the
map all but misses.

The weights have a long tail, so now and then one draw lands so far out that its copies would be a
good share of the particles, and no cheap move parts them. Exact moves tell the two cases apart:
copies of a chance draw from the tail come down to ordinary weights and stay there.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc.inference.mixture.weighted import effective_size
from torchsmc.inference.particles import Particles
from torchsmc.inference.references.constrained_hmc import ConstrainedHMC

#: More draws than this are no chance.
MOST = 3
#: So many copies walk, for half a turn or at most so many paths.
_WALKERS, _PATHS = 32, 20
#: From far out, some have not come down after one such walk. They get so many.
_WALKS = 3
#: If this share of them ends among such weights, the posterior has its mass there.
_REAL = 0.1


def even_share(log_weights: Tensor) -> float:
    """The share of the draws that is effective, but for any heavy draws."""
    ranked = log_weights.sort().values
    shares = (effective_size(own.softmax(0)) / len(ranked) for own in (ranked, ranked[:-MOST]))
    return max(map(float, shares))


def level(log_weights: Tensor, kept: int) -> Tensor:
    """Above this log weight, one draw's copies among `kept` would double the variance of a mean,
    in a coordinate where it lies two standard deviations out. Any draw has such a coordinate."""
    return log_weights.sort().values[:-MOST].logsumexp(0) - math.log(4 * kept) / 2


def replacements(
    suspects: Particles,
    heavy: Tensor,
    hmc: ConstrainedHMC,
    back: Callable[[Particles], Particles],
    generator: torch.Generator,
) -> Particles | None:
    """Where copies of the `suspects` come to; None if they stay above the log weight `heavy`.

    The suspects are in the prior's coordinates, and `back` gives the path's.
    """
    count = len(suspects)
    walkers = suspects[torch.arange(_WALKERS, device=heavy.device) % count]
    for _ in range(_WALKS):
        _walk(walkers, hmc, generator)
        ends = back(walkers)
        light = ends.log_likelihood < heavy
        if light.double().mean() > 1 - _REAL:
            return ends[light][:count]
    return None


def _walk(walkers: Particles, hmc: ConstrainedHMC, generator: torch.Generator) -> None:
    turned = 0.0
    for _ in range(_PATHS):
        acceptance = float(hmc.path(walkers, generator).mean())
        turned += hmc.steps * hmc.angle * acceptance
        hmc.adapt(acceptance)
        if turned > math.pi:
            return
