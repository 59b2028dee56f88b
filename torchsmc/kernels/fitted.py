"""What the kernels with full covariances share: the fit, and a measure of a move's progress."""

import math

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Move, Proposal, Stage
from torchsmc.mixture.fitting import Halves
from torchsmc.mixture.reference import CrossFit
from torchsmc.mixture.weighted import TINY_SQUARE

#: A shorter step would be lost in single precision's rounding, and could never recover.
_SHORTEST_STEP = 1e-6


def steered(length: float, measured: float, target: float) -> float:
    """A step's or a path's next `length`, which is longer if what was `measured` beat its `target`.

    This is the paper's doubling and halving made smooth: a measurement of 0 halves the length.
    """
    return max(length * math.pow(2, measured / target - 1), _SHORTEST_STEP)


def steps_to_forget(gain: float) -> float:
    """The relaxation time of a move that takes `gain` off the correlation in each step."""
    return 1 / max(gain, 1 / TUNING.max_steps_to_forget)


def split(stage: Stage, generator: torch.Generator) -> Halves:
    """Cut the stage's particles into clustered halves, and note where the next should look.

    Components are spent on the shape of a blob only while the last stage's fit was not close.
    Informed coordinates are looked for among the leading ones, so that a fit costs the same on any
    grid. One that is found in the later half of those opens the search to all.
    """
    window = None if stage.learnt.look_everywhere else TUNING.max_mixture_coordinates
    halves = Halves(
        stage.coordinates,
        stage.weights,
        generator,
        window,
        not stage.learnt.fits_closely,
        stage.resampled,
    )
    stage.learnt.look_everywhere = bool(halves.indices[-1] >= TUNING.max_mixture_coordinates // 2)
    return halves


def gradient_fit(
    stage: Stage, halves: Halves, generator: torch.Generator
) -> tuple[CrossFit, CrossFit]:
    """Fit mixtures to the `halves`' positions and gradients, with as many gradients as pay.

    Returns:
        A fit with a Gaussian for each component, and a fit with one for each separated mode.
    """
    gradient, learnt = stage.gradient, stage.learnt
    assert gradient is not None

    def fit() -> tuple[CrossFit, CrossFit]:
        needed = TUNING.points_per_dimension * halves.components * learnt.rank
        # A better fit can save only the evaluations beyond a stage's first sweep.
        affordable = len(stage.weights) // 2 * (learnt.move_cost - 1) * TUNING.overhead_share
        count = int(max(TUNING.few_points, needed, affordable))
        fits = halves.gradient_fit(gradient, count, generator)
        learnt.rank = fits[0].rank
        return fits

    fits = fit()
    if not fits[0].rank <= TUNING.few_dimensions < len(fits[0].indices):
        return fits
    # Modes that no coordinate shows are plain in the few directions that the gradients span.
    halves.cluster_within(fits[0], not stage.learnt.fits_closely)
    return fits if halves.components == fits[0].components == 1 else fit()


class FittedMove(Move):
    """A move under a cross-fit, which measures how far it takes the particles.

    Attributes:
        separated: Whether the particles have several modes.
        lightest: The weight of the lightest of those.
        informed: The coordinates in which progress is measured, `[informed]`.
        deviations: The particles' standard deviation in each of them.
    """

    fit: CrossFit

    def __init__(self, stage: Stage, halves: Halves, fit: CrossFit) -> None:
        self.learnt, self.fit = stage.learnt, fit
        if fit.references[0].basis is not None and fit.rank <= TUNING.few_dimensions:
            self.view = fit.references[0]  # A slow direction may show in no single coordinate.
        self.separated, self.lightest = halves.separated, halves.lightest
        self.informed, self.deviations = halves.indices, halves.variances.sqrt()
        self.reach = int(torch.cat([fit.indices, self.informed]).max()) + 1

    def standardised(self, vectors: Tensor) -> Tensor:
        """The informed coordinates of `vectors` `[n, dim]`, in units of the particles' spread."""
        return (vectors[:, self.informed] / self.deviations).nan_to_num()

    def jumps(self, coordinates: Tensor, proposal: Proposal) -> Tensor:
        """The proposed z′ − z in units of the particles' spread, `[n, informed]`."""
        return self.standardised(proposal.coordinates) - self.standardised(coordinates)


class Tally:
    """Sums over the proposals of one kind, from which their acceptance and their gain follow.

    Attributes:
        sums: The number of proposals, Σα, and then Σα (z′ − z)² for each informed coordinate,
            where α is the probability of acceptance. None until something is added.
    """

    def __init__(self) -> None:
        self.sums: Tensor | None = None

    def add(self, share: Tensor, probability: Tensor, jumps: Tensor) -> None:
        """Add some proposals to the sums.

        Args:
            share: `[n]`: 1 for a proposal of this kind, and 0 for any other.
            probability: Of each one's acceptance, `[n]`.
            jumps: The standardised z′ − z, `[n, informed]`.
        """
        accepted = share * probability
        # A proposal that diverged is never accepted, but its square may overflow.
        squares = jumps.square().nan_to_num()
        sums = torch.cat([share.sum()[None], accepted.sum()[None], accepted @ squares])
        self.sums = sums if self.sums is None else self.sums + sums

    def report(self) -> Tensor:
        """Hand over the sums, to be added to those of other ranks, and start anew."""
        sums, self.sums = self.sums, None
        assert sums is not None
        return sums

    def take(self) -> tuple[float, float] | None:
        """The acceptance and the gain since the last call; None if nothing was counted.

        The gain is 1 − the correlation between a particle before and after a step, which is
        ½ E[α (z′ − z)²] for a standardised z. Its average over the informed coordinates leans to
        the slowest ones, because they set the cost.
        """
        sums, self.sums = self.sums, None
        if sums is None:
            return None
        power = -TUNING.slowest_coordinate_power
        slow = sums[2:].clamp(min=TINY_SQUARE).pow(power).mean().pow(1 / power)
        count, accepted, squares = torch.cat([sums[:2], slow[None]]).tolist()
        return (accepted / count, squares / (2 * count)) if count else None
