"""pCN within a component of the fitted mixture q, mixed with fresh draws from q.

A particle picks k by its responsibility and goes to mₖ + γ(z − mₖ) + βCₖ^½ξ. That is reversible for
q, so it is accepted with the ratio of target / q, and is nearly an independent draw where q fits.
"""

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import HIGH_ACCEPTANCE, Proposal, Stage, noise_like
from torchsmc.kernels.fitted import FittedMove, Tally, steered
from torchsmc.mixture.fitting import Halves
from torchsmc.mixture.reference import CrossFit, log_ratio


def within_components(
    fit: CrossFit, coordinates: Tensor, first: int, sizes: Tensor, generator: torch.Generator
) -> Proposal:
    """Propose mₖ + γ(z − mₖ) + βCₖ^½ξ for each particle, with k ~ P(k | z) and γ = √(1 − β²).

    Args:
        fit: The mixtures q that the two halves of the particles move under.
        coordinates: The particles z, `[n, dim]`.
        first: The number of the first of them.
        sizes: Each one's β, `[n]`. A size of 1 is a fresh draw from q, with k by the weights.
        generator: The source of ξ and of k.
    """
    steps = sizes[:, None]
    persistence = (1 - steps.square()).sqrt()
    proposed = noise_like(coordinates, generator)
    parts = fit.parts(first, len(coordinates))
    noises = [reference.project(proposed[rows]) for reference, rows in parts]
    proposed.mul_(steps.to(proposed)).addcmul_(coordinates, persistence.to(proposed))
    ratios, levels = [], draws.uniform(len(coordinates), generator)
    for (reference, rows), noise in zip(parts, noises, strict=True):
        mixture, start = reference.mixture, reference.project(coordinates[rows])
        joint = mixture.log_joint(start)
        odds = mixture.weights.where(steps[rows] == 1, joint.softmax(1))
        chosen = draws.quantile_of(odds, levels[rows])
        # The plain pCN step above is right beyond the subspace. This adds what it lacks within.
        shift = (1 - persistence[rows]) * mixture.means[chosen]
        shift += steps[rows] * (mixture.colour(noise, chosen) - noise)
        reference.shift(proposed[rows], shift)
        ratios.append(log_ratio(joint, start) - reference.log_ratio(proposed[rows]))
    return Proposal(proposed, torch.cat(ratios), persistence[:, 0])


class MixtureMove(FittedMove):
    """Gives most proposals to whichever kind, fresh or local, has been moving particles farther."""

    name = "mixture-pcn"

    def __init__(self, stage: Stage, halves: Halves, fit: CrossFit) -> None:
        super().__init__(stage, halves, fit)
        self.dim = stage.coordinates.shape[1]
        self.step_size = self.learnt.step_size or 1.0
        self.fresh_tally, self.local_tally = Tally(), Tally()

    @property
    def gain(self) -> float:
        """The gain for each evaluation of fresh draws or of local steps, whichever is larger."""
        return max(self.learnt.fresh_gain, self.learnt.local_gain)

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        """A fresh draw or a local step for each particle.

        The worse kind keeps a small share, so that it goes on being measured. Besides, only fresh
        draws cross between modes, and only local steps free the particles in the tails.
        """
        fresh_is_better = self.learnt.fresh_gain > self.learnt.local_gain
        share = 1 - TUNING.overhead_share if fresh_is_better else TUNING.overhead_share
        self.fresh = draws.uniform(len(coordinates), generator) < share
        levels = draws.uniform(len(coordinates), generator)
        jitter = TUNING.min_step_share + (1 - TUNING.min_step_share) * levels
        steps = (self.step_size * jitter).where(~self.fresh, 1)
        return within_components(self.fit, coordinates, first, steps, generator)

    def observe(self, coordinates: Tensor, proposal: Proposal, probability: Tensor) -> None:
        """Tally the acceptance and the jumps, of fresh draws and of local steps apart."""
        jumps = self.jumps(coordinates, proposal)
        self.fresh_tally.add(self.fresh.double(), probability, jumps)
        self.local_tally.add((~self.fresh).double(), probability, jumps)

    def report(self) -> list[Tensor]:
        """Hand over the tallies of fresh draws and of local steps, to be summed over the ranks."""
        return [self.fresh_tally.report(), self.local_tally.report()]

    def hear(self, total: Tensor) -> None:
        """Take the two tallies back, joined and summed over all the particles."""
        self.fresh_tally.sums, self.local_tally.sums = total.chunk(2)

    def adapt(self) -> None:
        """Steer the local steps to the acceptance above which the paper lengthens them.

        Each kind's gain is noted too.
        """
        if fresh := self.fresh_tally.take():
            self.learnt.fresh_acceptance, self.learnt.fresh_gain = fresh
        if local := self.local_tally.take():
            acceptance, self.learnt.local_gain = local
            step = steered(self.step_size, acceptance, HIGH_ACCEPTANCE)
            self.learnt.step_size = self.step_size = min(step, 1.0)
