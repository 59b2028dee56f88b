"""The path that the loop follows: from a start that can be drawn from, to the posterior.

On any path the particles have coordinates that start as N(0, I), and a weight that turns that
into the posterior. On the prior's path the weight is the likelihood.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.inference.diagnostics.families import Families
from torchsmc.inference.kernels.base import Pace
from torchsmc.inference.particles import Particles
from torchsmc.inference.runtime.shards import Shards
from torchsmc.inference.runtime.target import Target
from torchsmc.inference.state import State

#: Each doubling of a stage's cost, beyond four draws a particle, lets this much more correlation
#: or inflation remain: the last digits are the dearest.
_LENIENCE = {"correlation": 0.03, "inflation": 0.1}
_BLOCK_NUMBERS = 2**20


Drawer = Callable[[Tensor, torch.Generator], Particles]


class Goal(NamedTuple):
    """When a stage's moves may end. Of `correlation` and `inflation`, one is set.

    Attributes:
        effort: In any case, after this many evaluations of the path for each particle.
        correlation: What the particles may remember of where the stage began.
        inflation: By how much the variance of a mean may exceed that of independent draws.
    """

    effort: int
    correlation: float = 0.0
    inflation: float = 0.0

    def slack(self, cost: float) -> float:
        """What more may remain, once `cost` has been spent."""
        kind = "inflation" if self.inflation else "correlation"
        return _LENIENCE[kind] * math.log2(max(1, cost / 4))

    def met(self, families: Families, leading: Tensor, cost: float) -> bool:
        """Whether the inflation is low enough."""
        return bool(families.inflation(leading).max() <= self.inflation + self.slack(cost))


class Arrival(NamedTuple):
    """The final particles: in the prior's coordinates, and in the path's. And any last steps."""

    posterior: Particles
    own: Particles
    steps: int = 0


class Path:
    """From the prior: prior × likelihoodᵗ.

    Attributes:
        pace: If set, it overrides the kernel's.
    """

    name = "prior"
    pace: Pace | None = None
    on_the_way = Goal(effort=36, correlation=0.5)
    at_the_end = Goal(effort=300, correlation=0.05)

    def __init__(self, target: Target) -> None:
        self.target = target

    @property
    def block(self) -> int:
        """The most particles that are drawn or moved at once, which bounds the memory for that."""
        return max(_BLOCK_NUMBERS // self.target.prior.dim, self.target.rows)

    def evaluate(self, coordinates: Tensor) -> Particles:
        """The particles at `coordinates` `[n, dim]`."""
        return self.target.evaluate(coordinates)

    def first_draws(self, kept: int) -> int:
        """How many to begin with, for a run of `kept` particles."""
        return kept

    def drawer(self, particles: Particles, shards: Shards, generator: torch.Generator) -> Drawer:
        """What evaluates the draws that are made beside these first `particles`."""
        return lambda coordinates, _: self.evaluate(coordinates)

    def thinning_weights(self, particles: Particles) -> Tensor:
        """What the first draws' log weights gain at any temperature, for having been thinned."""
        return torch.zeros_like(particles.log_likelihood)

    def check_cost(self, state: State) -> None:
        """Raise `Useless` if a surrogate's moves have become too dear to go on with."""

    def further_draws(self, particles: Particles, shards: Shards, kept: int) -> int:
        """How many to draw beside these first `particles`, of which `kept` will be resampled."""
        return 0

    def replace_heavy_draws(
        self, particles: Particles, shards: Shards, kept: int, generator: torch.Generator
    ) -> float:
        """Replace first draws that are heavy by chance alone; return their share of the weight."""
        return 0.0

    def suffices(self, particles: Particles, shards: Shards, weights: Tensor, kept: int) -> bool:
        """Whether resampling these first draws makes so few copies that they need no move."""
        return False

    def leading(self, particles: Particles, count: int) -> Tensor:
        """The first `count` of the prior's coordinates."""
        return particles.coordinates[:, :count]

    def arrive(
        self, particles: Particles, families: Families, state: State, generator: torch.Generator
    ) -> Arrival:
        """Finish, at temperature 1."""
        return Arrival(particles, particles)

    def tensors(self) -> dict[str, Tensor]:
        """What a saved run needs in order to follow this path again."""
        return {}
