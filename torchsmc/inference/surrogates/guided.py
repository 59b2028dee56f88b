"""The linearised path when a surrogate makes the map, and exact solves set the weights.

The map's density is known whatever model it was built from, so any surrogate leaves the result
exact. Coordinates that the surrogate does not read pass through the map unchanged.
"""

import math
from enum import IntEnum

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc.inference.kernels.metropolis import adopt, metropolis
from torchsmc.inference.particles import Particles
from torchsmc.inference.references import guards
from torchsmc.inference.references.constrained_hmc import ConstrainedHMC
from torchsmc.inference.references.linearised import LinearisedPath, noted
from torchsmc.inference.references.paths import Drawer, Goal
from torchsmc.inference.references.residuals import Residuals
from torchsmc.inference.references.rto import Mapped, to_prior
from torchsmc.inference.references.rto_fit import FittedMap
from torchsmc.inference.runtime.shards import Shards
from torchsmc.inference.runtime.target import Target
from torchsmc.inference.state import State
from torchsmc.inference.surrogates.learner import Learner
from torchsmc.inference.surrogates.shear import Lack, Shear
from torchsmc.inference.surrogates.surrogate import Useless

#: The fewest and the most particles in a training set.
_TRAINING_SET = (500, 3000)
#: Draws are not thinned if less than this share is effective: tempering will need the light ones.
_TEMPERED = 0.06
#: Otherwise one in so many is solved at the fewest; and each has at least this chance.
_THINNEST, _LEAST_CHANCE = 3.0, 0.1


class CorrectionKind(IntEnum):
    """What tells each draw of the surrogate's error beforehand; see `shear`."""

    NOTHING = 0
    NETWORK = 1
    SOLVE = 2
    TWO_SOLVES = 3

    @property
    def solves(self) -> int:
        """The exact ones that a draw then takes."""
        return max(int(self), 1)

    @property
    def role(self) -> str:
        """What the surrogate then did, for the summary."""
        how = ("the network", "a solve for each draw", "two solves for each draw")
        return "made the map" + (f", corrected by {how[self - 1]}" if self else "")


class GuidedPath(LinearisedPath):
    """`model` is the surrogate's, and `target` is exact.

    A particle's last two notes are the log weight that makes up for thinning, and its error: what
    the surrogate's own map knows nothing of in its log weight.
    """

    #: A move costs up to three exact solves, where that of a plain linearised path costs dozens.
    on_the_way = Goal(effort=24, inflation=1.8)
    at_the_end = Goal(effort=60, inflation=1.5)

    def __init__(
        self,
        model: Residuals,
        found: FittedMap,
        exact: Target,
        learner: Learner | None,
        correction: CorrectionKind,
    ) -> None:
        super().__init__(model, found)
        self.target, self.learner, self.correction = exact, learner, correction

    def tensors(self) -> dict[str, Tensor]:
        """See `Path`."""
        offset, own = self.model.target.offset, {"correction": torch.tensor(int(self.correction))}
        own |= self.learner.tensors() if self.learner else {}
        return super().tensors() | own | ({} if offset is None else {"offset": offset})

    def _solved_lack(self, points: Tensor, predictions: Tensor) -> Tensor:
        solved = self._exactly(points, predictions[:, 0].isfinite())
        return (solved.predictions - predictions).where(
            solved.log_likelihood.isfinite()[:, None], 0
        )

    def _learnt_lack(self, points: Tensor, predictions: Tensor) -> Tensor:
        assert self.learner is not None and self.model.target.offset is not None
        return self.learner.lack(points) - self.model.target.offset

    @property
    def _twice(self) -> bool:
        return self.correction in (CorrectionKind.NETWORK, CorrectionKind.TWO_SOLVES)

    def _lack(self, correction: CorrectionKind) -> Lack | None:
        return (None, self._learnt_lack, self._solved_lack)[min(correction, CorrectionKind.SOLVE)]

    def _mapped(self, coordinates: Tensor, correction: CorrectionKind) -> tuple[Mapped, Tensor]:
        """Also what the shear adds to the log weights."""
        head = coordinates[:, : self.model.dim].double()
        if (lack := self._lack(correction)) is None:
            return to_prior(self.model, self.rto, head), 0 * head[:, 0]
        shear = Shear.at(self.model, self.rto, coordinates, lack, self._twice)
        return to_prior(self.model, self.rto, head + shear.shift), shear.log_factor(head)

    def evaluate(self, coordinates: Tensor) -> Particles:
        """See `Path`."""
        mapped, added = self._mapped(coordinates, self.correction)
        points = self.points(coordinates, mapped.informed)
        exact = self._exactly(points, mapped.log_weights.isfinite())
        return self._weighed(mapped, coordinates, exact, added)

    def predicted_weights(self, coordinates: Tensor) -> Tensor:
        """The log weights, as far as they can be told without an exact solve."""
        if self.learner is None or not self.learner.corrects:
            return self._mapped(coordinates, CorrectionKind.NOTHING)[0].log_weights
        mapped, added = self._mapped(coordinates, min(self.correction, CorrectionKind.NETWORK))
        points = self.points(coordinates, mapped.informed)
        predictions = mapped.predictions + self._learnt_lack(points, mapped.predictions)
        corrected = self.model.of(points[:, : self.model.dim], predictions).log_likelihood
        return mapped.log_weights + added + corrected - mapped.log_likelihood

    def _exactly(self, points: Tensor, wanted: Tensor) -> Particles:
        """Only the `wanted` are solved; the others have no likelihood."""
        found = self.target.evaluate(points[wanted])
        density = found.log_likelihood.new_full((len(points),), -math.inf)
        predictions = points.new_zeros(len(points), found.predictions.shape[1])
        density[wanted], predictions[wanted] = found.log_likelihood, found.predictions
        return Particles(points, density, predictions)

    def _weighed(
        self, mapped: Mapped, coordinates: Tensor, exact: Particles, added: Tensor
    ) -> Particles:
        error = exact.log_likelihood - mapped.log_likelihood + added
        weights = (mapped.log_weights + error).nan_to_num(-math.inf, math.inf, -math.inf)
        own = mapped._replace(
            log_weights=weights, log_likelihood=exact.log_likelihood, predictions=exact.predictions
        )
        return noted(own, coordinates, torch.zeros_like(error)[:, None], error[:, None])

    def thinning_weights(self, particles: Particles) -> Tensor:
        """See `Path`."""
        assert particles.notes is not None
        return particles.notes[:, -2]

    @property
    def alone(self) -> bool:
        """Whether a network is all of the surrogate."""
        return self.learner is not None and self.learner.alone

    def check_cost(self, state: State) -> None:
        """See `Path`. Behind a cheap model the cost of a run without it is too little known: on a
        rough site the exact model's map is far the worse."""
        if self.alone and state.exact_evaluations > state.solves_without_surrogate:
            raise Useless("it has cost more exact solves than a run without it should")

    @property
    def untrained(self) -> bool:
        """Whether a network is waiting for its first training."""
        return self.learner is not None and self.learner.learns and self.learner.network is None

    def first_draws(self, kept: int) -> int:
        """A network learns from the first half, and then helps to choose the others."""
        return (
            min(max(kept // 2, _TRAINING_SET[0]), _TRAINING_SET[1], kept)
            if self.untrained
            else kept
        )

    def drawer(self, particles: Particles, shards: Shards, generator: torch.Generator) -> Drawer:
        """A draw that is predicted to be light is solved only by chance, and then weighs more."""
        weights = shards.rows(particles.log_likelihood)
        if 1 / weights.softmax(0).square().sum() < _TEMPERED * shards.count:
            return super().drawer(particles, shards, generator)
        if self.correction != CorrectionKind.NETWORK:
            self.learn_from(particles, shards, generator)
        if not (self.learner and self.learner.corrects):
            weights = weights - shards.rows(self.errors(particles)).nan_to_num(0, 0, 0)
        mean = weights.logsumexp(0) - math.log(len(weights))
        level = ((2 * weights).logsumexp(0) - weights.logsumexp(0)).minimum(
            mean + math.log(_THINNEST)
        )

        def thinned(coordinates: Tensor, own: torch.Generator) -> Particles:
            chances = (
                (self.predicted_weights(coordinates) - level)
                .nan_to_num(-math.inf)
                .clamp(math.log(_LEAST_CHANCE), 0)
            )
            kept = (draws.uniform(len(chances), own).log() < chances).nonzero()[:, 0]
            whole = Particles(
                coordinates,
                *(
                    part.new_zeros(len(chances), *part.shape[1:])
                    for part in particles.tensors()[1:]
                ),
            )
            whole.log_likelihood.fill_(-math.inf)
            if len(kept):
                for old, new in zip(
                    whole.tensors(), self.evaluate(coordinates[kept]).tensors(), strict=True
                ):
                    old[kept] = new
            self.thinning_weights(whole).sub_(chances)
            return whole

        return thinned

    def learn_from(self, particles: Particles, shards: Shards, generator: torch.Generator) -> None:
        """They have been solved already, so this costs no exact solve."""
        learner, offset = self.learner, self.model.target.offset
        if learner is None or not learner.learns or learner.alone or offset is None:
            return
        rows = shards.rows(particles.log_likelihood).isfinite().nonzero()[:, 0]
        solved = self.in_prior(
            shards.particles(particles, rows[:: -(-len(rows) // _TRAINING_SET[1])])
        )
        cheap = self.model.at(solved.coordinates[:, : self.model.dim].double()).predictions
        learner.learn(
            solved.coordinates, solved.predictions - cheap + offset, draws.seed_from(generator)
        )

    def errors(self, particles: Particles) -> Tensor:
        """See `LinearisedPath`."""
        assert particles.notes is not None
        return particles.notes[:, -1]

    def _walkers(self, final: Particles) -> Particles:
        """See `LinearisedPath`."""
        head = final.coordinates[:, : self.model.dim].clone()
        density, predictions, _ = self.model.at(head.double())
        return Particles(head, density, predictions.to(head))

    def _moved(self, hmc: ConstrainedHMC, final: Particles, generator: torch.Generator) -> Tensor:
        """A path along the surrogate's manifold, which an exact solve lets stand or not."""
        walkers = self._walkers(final)
        before = final.log_likelihood - walkers.log_likelihood
        own = hmc.path(walkers, generator)
        ends = torch.cat([walkers.coordinates, final.coordinates[:, self.model.dim :]], 1)
        proposed = self._exactly(ends, (ends != final.coordinates).any(1))
        after = proposed.log_likelihood - walkers.log_likelihood
        accepted, probability = metropolis(after - before, generator)
        adopt(final, proposed, accepted)
        return torch.stack([own, probability], 1)

    def _back(self, final: Particles) -> Particles:
        """See `LinearisedPath`."""
        head, tail = final.coordinates.tensor_split([self.model.dim], 1)
        mapped, lost = guards.there_and_back(self.model, self.rto, head)
        head, added = mapped.coordinates.nan_to_num(), 0 * final.log_likelihood
        if (lack := self._lack(self.correction)) is not None:
            shear = Shear.at(
                self.model,
                self.rto,
                torch.cat([head.to(tail), tail], 1),
                lack,
                self._twice,
                shifted=True,
            )
            head = head - shear.shift
            added = shear.log_factor(head)
        back = self._weighed(mapped, torch.cat([head.to(tail), tail], 1), final, added)
        back.log_likelihood[lost] = math.inf
        return back


class PredictedWeights:
    """The first stage of delayed acceptance on a guided path, as `Corrected` does on the
    prior's."""

    def __init__(self, path: GuidedPath, log_weights: Tensor) -> None:
        self.path, self.dim = path, path.target.prior.dim
        # Where the surrogate has no value the path may; a finite one keeps those in reach.
        self.floor = log_weights.nan_to_num(neginf=math.inf).min()

    def evaluate(self, coordinates: Tensor) -> Particles:
        """Particles with the predicted log weights."""
        weights = self.path.predicted_weights(coordinates)
        kept = weights.where(weights.isfinite(), self.floor)
        return Particles(coordinates, kept, coordinates.new_empty(len(coordinates), 0))
