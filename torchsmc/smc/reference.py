"""The reference: where the particles start, and how they are weighted toward the posterior.

Under any reference the particles have coordinates that start as N(0, I). It maps those to the
prior's coordinates z, whose density is then q, and gives each the weight prior × likelihood / q.
So the target at temperature t is N(0, I) × weightᵗ, and one loop serves every reference.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Pace
from torchsmc.kernels.particles import Particles
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.diagnostics.families import Families
from torchsmc.smc.diagnostics.folds import principal_values
from torchsmc.smc.state import State, Unsuitable

if TYPE_CHECKING:
    from torchsmc.smc.target import Target


#: A move holds about so many arrays of the size of its particles.
_ARRAYS_OF_A_MOVE = 8

Drawer = Callable[[Tensor, torch.Generator], Particles]


class Goal(NamedTuple):
    """When a stage's moves may end. Of `correlation` and `inflation`, one is set.

    Attributes:
        effort: In any case, after this many evaluations of the reference for each particle.
        correlation: What the particles may remember of where the stage began.
        inflation: By how much the variance of a mean may exceed that of independent draws.
    """

    effort: int
    correlation: float = 0.0
    inflation: float = 0.0

    def slack(self, cost: float) -> float:
        """By how much the goal is eased, once each particle has `cost` so many evaluations."""
        if self.inflation:
            return TUNING.inflation_slack * math.log2(max(1, cost / TUNING.full_price))
        return TUNING.correlation_slack * math.log2(max(1, cost / TUNING.full_price))

    def met(self, families: Families, watched: Tensor, cost: float) -> bool:
        """Whether the inflation is low enough."""
        return bool(families.inflation(watched).max() <= self.inflation + self.slack(cost))


#: In few dimensions the particles can afford to forget each stage's start. If they only half do,
#: they trail the target into its narrow parts, and the evidence and the modes' weights suffer. They
#: can afford it too if a network makes their moves.
THOROUGH = Goal(effort=TUNING.final_effort // 2, correlation=TUNING.thorough_correlation)


class Arrival(NamedTuple):
    """The final particles in the prior's coordinates, and their log weights under the reference.

    A weight is infinite where no draw can come. `steps` of constrained HMC were made on arrival.
    """

    posterior: Particles
    log_weights: Tensor
    steps: int = 0


class Reference:
    """The prior itself, under which the weight is the likelihood. Others are subclasses.

    Attributes:
        dim: The number of its coordinates.
        pace: If set, it overrides the kernel's.
    """

    name = "prior"
    pace: Pace | None = None
    on_the_way = Goal(effort=TUNING.max_iterations, correlation=TUNING.stage_correlation)
    at_the_end = Goal(effort=TUNING.final_effort, correlation=TUNING.final_correlation)

    def __init__(self, target: "Target") -> None:
        self.target, self.dim = target, target.prior.dim
        self._unfolded: list[Callable[[Tensor], Tensor] | None] = []
        if self.dim <= TUNING.few_dimensions and self.on_the_way.correlation:
            self.on_the_way = THOROUGH

    @property
    def block(self) -> int:
        """The most particles that are drawn or moved at once, which bounds the memory for that."""
        return max(
            TUNING.array_numbers // _ARRAYS_OF_A_MOVE // self.target.prior.dim, self.target.rows
        )

    def evaluate(self, coordinates: Tensor) -> Particles:
        """The particles at its `coordinates` `[n, dim]`, with their log weights."""
        return self.target.evaluate(coordinates)

    def in_prior(self, particles: Particles) -> Particles:
        """The `particles` in the prior's coordinates, and with their log-likelihoods."""
        return particles

    def watched(self, particles: Particles) -> Tensor:
        """The quantities `[n, any]` by which their mixing is judged."""
        return self.watched_in_prior(particles)

    def watched_in_prior(self, particles: Particles) -> Tensor:
        """The quantities that mixing is judged by, for particles in the prior's coordinates.

        They are the leading coordinates and the log-likelihood, `[n, k]`.
        """
        points, unfolded = particles.coordinates, self.unfolded(particles)
        leading = unfolded(points) if unfolded else points[:, : TUNING.watched]
        return torch.column_stack([leading, particles.log_likelihood])

    def unfolded(self, particles: Particles) -> Callable[[Tensor], Tensor] | None:
        """What to watch in place of the `particles`' coordinates, if the prior folds them."""
        if self.name != Reference.name:
            return None
        if not self._unfolded:
            self._unfolded = [
                principal_values(self.target.prior, particles.coordinates, self.target.rows)
            ]
        return self._unfolded[0]

    def first_draws(self, kept: int) -> int:
        """How many particles to draw at first, for a run of `kept` particles."""
        return kept

    def further_draws(self, particles: Particles, blocks: Blocks, kept: int, state: State) -> int:
        """How many to draw beside the first `particles`, for a run that keeps so many."""
        return 0

    def drawer(self, particles: Particles, blocks: Blocks, generator: torch.Generator) -> Drawer:
        """What evaluates the draws that are made beside these first `particles`."""
        return lambda coordinates, _: self.evaluate(coordinates)

    def thinning_weights(self, particles: Particles) -> Tensor:
        """What the first draws' log weights gain at any temperature, for having been thinned."""
        return torch.zeros_like(particles.log_likelihood)

    def arrive(
        self, particles: Particles, families: Families, state: State, generator: torch.Generator
    ) -> Arrival | Unsuitable:
        """The posterior's particles, from those that have reached temperature 1."""
        return Arrival(particles, particles.log_likelihood)

    def is_all_but_exact(self, state: State) -> bool:
        """Whether its draws were so nearly the posterior that a short check of them will do."""
        return False

    def tensors(self) -> dict[str, Tensor]:
        """What a saved run needs in order to have this reference again."""
        return {}
