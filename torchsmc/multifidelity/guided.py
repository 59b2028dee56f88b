"""The linearised reference when a surrogate makes the maps, and exact solves set the weights.

A map's density is known whatever model it was built from, so the weights stay exact. A network
corrects the surrogate by its trend, which is its Jacobian at the MAP point. Within one posterior
that is nearly all of what it knows, and the maps and constrained HMC then follow it at no cost.
"""

import math
from enum import IntEnum

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tensors import CPU
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.metropolis import adopt, metropolis
from torchsmc.kernels.particles import Particles
from torchsmc.linearised.constrained_hmc import ConstrainedHMC
from torchsmc.linearised.multistart import Search
from torchsmc.linearised.reference import Linearised, noted
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import Mapped, from_prior
from torchsmc.linearised.thinning import Predictor
from torchsmc.multifidelity.learner import Learner
from torchsmc.multifidelity.shear import Shear
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.target import Target


class CorrectionKind(IntEnum):
    """How the surrogate's error at a draw is found beforehand, so that a `Shear` can undo it.

    It is not found at all, or found by one or two exact solves. Saved runs hold these numbers.
    """

    NOTHING = 0
    SOLVE = 2
    TWO_SOLVES = 3

    @property
    def solves(self) -> int:
        """The exact solves that one draw takes with this correction, with that for its weight."""
        return max(int(self), 1)


class Guided(Linearised):
    """A linearised reference whose map is the surrogate's, and whose weights are exact.

    A draw's log weight is the map's own, plus its error: the exact log-likelihood less the
    surrogate's, plus the shear's log factor. That error is kept as the particle's last note.

    Attributes:
        model: The surrogate's residuals.
        target: Evaluates the exact model.
        learner: Holds the network, if there is one.
        correction: How each draw is corrected for the surrogate's error.
    """

    on_the_way = Linearised.on_the_way._replace(effort=TUNING.guided_move_effort)
    at_the_end = Linearised.at_the_end._replace(effort=TUNING.guided_move_effort)
    correction = CorrectionKind.NOTHING

    def __init__(
        self, model: Residuals, found: Search, exact: Target, learner: Learner | None
    ) -> None:
        super().__init__(model, found, exact)
        self.learner = learner

    def tensors(self) -> dict[str, Tensor]:
        """What a saved run keeps of this reference: its maps, its correction and its network."""
        correction = {"correction": torch.tensor(int(self.correction), device=CPU)}
        return super().tensors() | correction | (self.learner.tensors() if self.learner else {})

    @property
    def role(self) -> str:
        """What the surrogate did, in the summary's words."""
        means = ["the network"] * (self.model.trend is not None)
        if self.correction:
            solves = "a solve" if self.correction == CorrectionKind.SOLVE else "two solves"
            means.append(f"{solves} for each draw")
        return "made the map" + (f", corrected by {' and '.join(means)}" if means else "")

    def _solved_lack(self, points: Tensor, predictions: Tensor) -> Tensor:
        """What the surrogate's `predictions` lack, by exact solves; 0 where either model fails."""
        solved = self._exactly(points, predictions[:, 0].isfinite())
        return (solved.predictions - predictions).where(
            solved.log_likelihood.isfinite()[:, None], 0
        )

    def _added(self, points: Tensor) -> Tensor:
        """What the offset and the trend add to the cheap model's predictions at `points`."""
        offset, trend = self.model.target.offset, self.model.trend
        assert offset is not None
        return offset if trend is None else offset + points[:, : self.model.dim].double() @ trend.T

    def _shear(self, coordinates: Tensor, shifted: bool = False) -> Shear:
        """The shear of the draws at `coordinates`, with their error found by exact solves."""
        twice = self.correction == CorrectionKind.TWO_SOLVES
        return Shear.at(self.model, self.rto, coordinates, self._solved_lack, twice, shifted)

    def _mapped(self, coordinates: Tensor, correction: CorrectionKind) -> tuple[Mapped, Tensor]:
        """The draws after their shear and the surrogate's map, and the shear's log factors."""
        head = coordinates[:, : self._mapped_dim].double()
        if not correction:
            return self.components.to_prior(self.model, head), 0 * head[:, 0]
        shear = self._shear(coordinates)
        return self.components.to_prior(self.model, head + shear.shift), shear.log_factor(head)

    def evaluate(self, coordinates: Tensor) -> Particles:
        """Map the `coordinates` by the surrogate, and weigh them by an exact solve."""
        mapped, shear_factor = self._mapped(coordinates, self.correction)
        exact = self._exactly(
            self.points(coordinates, mapped.informed), mapped.log_weights.isfinite()
        )
        error = exact.log_likelihood - mapped.log_likelihood + shear_factor
        weights = (mapped.log_weights + error).nan_to_num(-math.inf, math.inf, -math.inf)
        solved = {"log_likelihood": exact.log_likelihood, "predictions": exact.predictions}
        mapped = mapped._replace(log_weights=weights, **solved)
        return noted(mapped, coordinates, error)

    def predicted_weights(self, coordinates: Tensor) -> Tensor:
        """The log weights of draws at `coordinates`, as far as is known without an exact solve."""
        mapped = self._mapped(coordinates, CorrectionKind.NOTHING)[0]
        if not self._foresees_errors:
            return mapped.log_weights
        assert self.learner is not None
        points = self.points(coordinates, mapped.informed)
        predictions = mapped.predictions + self.learner.lack(points) - self._added(points)
        corrected = self.model.of(points[:, : self.model.dim], predictions).log_likelihood
        return mapped.log_weights + corrected - mapped.log_likelihood

    @property
    def _foresees_errors(self) -> bool:
        """Whether a network predicts the draws' errors. A shear leaves it none to predict."""
        return self.learner is not None and self.learner.corrects and not self.correction

    def _exactly(self, points: Tensor, wanted: Tensor) -> Particles:
        """Particles at the `points`. The `wanted` are solved exactly; others have likelihood 0."""
        solved = self.target.evaluate(points[wanted])
        density = solved.log_likelihood.new_full((len(points),), -math.inf)
        predictions = points.new_zeros(len(points), solved.predictions.shape[1])
        density[wanted], predictions[wanted] = solved.log_likelihood, solved.predictions
        return Particles(points, density, predictions)

    def errors(self, particles: Particles) -> Tensor:
        """The part of the `particles`' log weights that is due to the surrogate's error, `[n]`."""
        assert particles.notes is not None
        return particles.notes[:, -1]

    @property
    def alone(self) -> bool:
        """Whether a network is all of the surrogate."""
        return self.learner is not None and self.learner.alone

    @property
    def pretrained(self) -> bool:
        """Whether the surrogate's network was trained over the prior, before the run."""
        return self.learner is not None and self.learner.over_the_prior

    @property
    def untrained(self) -> bool:
        """Whether a network is waiting for its first training."""
        return self.learner is not None and self.learner.learns and self.learner.network is None

    def first_draws(self, kept: int) -> int:
        """How many draws to solve first, in a run that is to end with `kept` particles.

        The others are thinned: by a network that has learnt from those, or by a curved map's own
        weights, which are uneven and need no exact solve.
        """
        thins = self.untrained or self.rto.curved
        return min(TUNING.surrogate_training_solves, kept) if thins else kept

    def _predictor(
        self, particles: Particles, blocks: Blocks, generator: torch.Generator
    ) -> tuple[Predictor, Tensor] | None:
        """A cheap predictor of log weights, for thinning, and its values for the `particles`.

        The network learns from the `particles` first.
        """
        self.learn_from(particles, blocks, generator)
        weights = particles.log_likelihood
        if not self._foresees_errors:
            weights = weights - self.errors(particles).nan_to_num(0, 0, 0)
        return self.predicted_weights, blocks.rows(weights)

    def learn_from(self, particles: Particles, blocks: Blocks, generator: torch.Generator) -> None:
        """Train the network, if it learns, on `particles` that have been solved exactly already.

        Behind a shear more training would save no solve, so only an untrained network has any.
        """
        learner, offset = self.learner, self.model.target.offset
        if learner is None or not learner.learns or learner.alone or offset is None:
            return
        if self.correction and not self.untrained:
            return
        rows = blocks.rows(particles.log_likelihood).isfinite().nonzero()[:, 0]
        stride = math.ceil(len(rows) / learner.max_examples)
        solved = self.in_prior(blocks.particles(particles, rows[::stride]))
        cheap = self.model.at(solved.coordinates[:, : self.model.dim].double()).predictions
        lacks = solved.predictions - cheap + self._added(solved.coordinates)
        learner.learn(solved.coordinates, lacks, draws.seed_from(generator))

    def _walkers(self, final: Particles) -> Particles:
        """Particles in the prior's coordinates, with the surrogate's values for the exact ones."""
        head = final.coordinates[:, : self.model.dim].clone()
        density, predictions, _ = self.model.at(head.double())
        return Particles(head, density, predictions.to(head))

    def _moved(self, hmc: ConstrainedHMC, final: Particles, generator: torch.Generator) -> Tensor:
        """Move the `final` particles along the corrected manifold, by delayed acceptance.

        With e the exact log-likelihood less the corrected surrogate's, a path's end is accepted
        with the chance min(1, exp(Δe)).

        Returns:
            `[n, 2]`: the chances that HMC, and then the exact model, accept each path.
        """
        walkers = self._walkers(final)
        error_before = final.log_likelihood - walkers.log_likelihood
        accepted_by_hmc = hmc.path(walkers, generator)
        ends = torch.cat([walkers.coordinates, final.coordinates[:, self.model.dim :]], 1)
        proposed = self._exactly(ends, (ends != final.coordinates).any(1))
        error_after = proposed.log_likelihood - walkers.log_likelihood
        accepted, probability = metropolis(error_after - error_before, generator)
        adopt(final, proposed, accepted)
        return torch.stack([accepted_by_hmc, probability], 1)

    def weights_at(self, final: Particles, folds: bool = True) -> Tensor:
        """The log weights of any exactly solved particles in the prior's coordinates.

        A weight is infinite where no draw can come. Without `folds`, the maps are taken to be one
        to one, and that is not checked.
        """
        walkers = self._walkers(final)
        points, tail = walkers.coordinates.double(), final.coordinates[:, self.model.dim :]
        weights = (
            self._map_weights(walkers)
            if folds
            else self.components.unchecked_weights(self.model, points)
        )
        weights += final.log_likelihood - walkers.log_likelihood
        if self.correction:
            head = from_prior(self.model, self.rto, points).coordinates.nan_to_num()
            shear = self._shear(torch.cat([head.to(tail), tail], 1), shifted=True)
            weights += shear.log_factor(head - shear.shift)
        return weights.nan_to_num(math.inf, math.inf, -math.inf)


class PredictedWeights:
    """The cheap test of delayed acceptance under a `Guided` reference: its predicted weights."""

    def __init__(self, reference: Guided, log_weights: Tensor) -> None:
        self.reference, self.dim = reference, reference.dim
        # Where the surrogate has no value the exact model may; a finite one keeps those in reach.
        self.floor = log_weights.nan_to_num(neginf=math.inf).min()

    def evaluate(self, coordinates: Tensor) -> Particles:
        """Particles with the predicted log weights."""
        weights = self.reference.predicted_weights(coordinates)
        floored = weights.where(weights.isfinite(), self.floor)
        return Particles(coordinates, floored, coordinates.new_empty(len(coordinates), 0))
