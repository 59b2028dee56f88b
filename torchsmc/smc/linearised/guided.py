"""The linearised path when a surrogate makes the map, and exact solves only the weights.

The map's density is known whatever model it was built from, so any surrogate leaves the result
exact. Coordinates that the surrogate does not read pass through the map unchanged.
"""

import math

import torch
from torch import Tensor

from torchsmc.smc.linearised import guards
from torchsmc.smc.linearised.path import LinearisedPath, noted
from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.sheet import Sheet
from torchsmc.smc.linearised.straightening import Mapped, to_prior
from torchsmc.smc.linearised.survey import Survey
from torchsmc.smc.metropolis import adopt, metropolis
from torchsmc.smc.paths import Goal
from torchsmc.smc.state import Particles
from torchsmc.smc.target import Target


class GuidedPath(LinearisedPath):
    """`model` is the surrogate's, and `target` is exact.

    A particle's last note is its error: what the exact solve added to its log weight.
    """

    #: A move costs one exact solve, where that of a plain linearised path costs dozens.
    on_the_way = Goal(effort=24, inflation=1.8)
    at_the_end = Goal(effort=60, inflation=1.5)

    def __init__(self, model: Residuals, found: Survey, exact: Target) -> None:
        super().__init__(model, found)
        self.target = exact

    def tensors(self) -> dict[str, Tensor]:
        """See `Path`."""
        offset = self.model.target.offset
        return super().tensors() | ({} if offset is None else {"offset": offset})

    def evaluate(self, coordinates: Tensor) -> Particles:
        """See `Path`."""
        mapped = to_prior(self.model, self.chart, coordinates[:, : self.model.dim].double())
        points = self.points(coordinates, mapped.informed)
        return self._weighed(
            mapped, coordinates, self._exactly(points, mapped.log_weights.isfinite())
        )

    def _exactly(self, points: Tensor, wanted: Tensor) -> Particles:
        """Only the `wanted` are solved; the others have no likelihood."""
        found = self.target.evaluate(points[wanted])
        density = found.log_likelihood.new_full((len(points),), -math.inf)
        predictions = points.new_zeros(len(points), found.predictions.shape[1])
        density[wanted], predictions[wanted] = found.log_likelihood, found.predictions
        return Particles(points, density, predictions)

    def _weighed(self, mapped: Mapped, coordinates: Tensor, exact: Particles) -> Particles:
        error = exact.log_likelihood - mapped.log_likelihood
        weights = (mapped.log_weights + error).nan_to_num(-math.inf, math.inf, -math.inf)
        own = mapped._replace(
            log_weights=weights, log_likelihood=exact.log_likelihood, predictions=exact.predictions
        )
        return noted(own, coordinates, error[:, None])

    def errors(self, particles: Particles) -> Tensor:
        """See `LinearisedPath`."""
        assert particles.notes is not None
        return particles.notes[:, -1]

    def _walkers(self, final: Particles) -> Particles:
        """See `LinearisedPath`."""
        head = final.coordinates[:, : self.model.dim].clone()
        density, predictions, _ = self.model.at(head.double())
        return Particles(head, density, predictions.to(head))

    def _sweep(self, sheet: Sheet, final: Particles, generator: torch.Generator) -> float:
        """A path along the surrogate's sheet, which an exact solve lets stand or not."""
        walkers = self._walkers(final)
        before = final.log_likelihood - walkers.log_likelihood
        sheet.sweep(walkers, generator)
        ends = torch.cat([walkers.coordinates, final.coordinates[:, self.model.dim :]], 1)
        proposed = self._exactly(ends, (ends != final.coordinates).any(1))
        after = proposed.log_likelihood - walkers.log_likelihood
        accepted, probability = metropolis(after - before, generator)
        adopt(final, proposed, accepted)
        return float(probability.mean())

    def _back(self, final: Particles) -> tuple[Particles, Tensor]:
        """See `LinearisedPath`."""
        head, tail = final.coordinates.tensor_split([self.model.dim], 1)
        mapped, lost = guards.there_and_back(self.model, self.chart, head)
        coordinates = torch.cat([mapped.coordinates.to(tail), tail], 1)
        return self._weighed(mapped, coordinates, final), lost
