"""The path from the map's density to the posterior.

In the map's coordinates the posterior is N(0, I) × the weight. That has the form of prior ×
likelihood, so the loop, the kernels and the evidence run on it as they are.
"""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from torchsmc.kernels.base import Pace
from torchsmc.mixture.weighted import effective_size
from torchsmc.smc.families import WATCHED, Families
from torchsmc.smc.linearised import guards
from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.sheet import Sheet
from torchsmc.smc.linearised.straightening import Map, Mapped, to_prior
from torchsmc.smc.linearised.survey import Survey
from torchsmc.smc.paths import Arrival, Goal, Path
from torchsmc.smc.state import Ledger, Particles

#: Further first draws are made while this share is effective: up to so many for each particle, and
#: so many numbers in all.
_EVEN_ENOUGH, _MOST_DRAWS, _MOST_NUMBERS = 0.06, 8, 2**25
#: The guard's moves may cost about this share of the run's evaluations, within these numbers of
#: particles.
_GUARD_SHARE, _FEWEST_GUARDS, _MOST_GUARDS = 0.05, 24, 160
#: All particles move along the sheet if the map is seen to fold, or if their variance is still
#: inflated by this much.
_SLOW = 2.0
#: The most steps along the sheet for each particle.
_EFFORT = 80


class LinearisedPath(Path):
    """Its particles' notes are the log-likelihood, log |det T′|, and z's informed part."""

    name = "linearised"
    #: A draw is dear, and there is no mode to lose on the way: take long steps, and stop sooner.
    pace = Pace(0.3, math.inf)
    on_the_way = Goal(effort=12, inflation=1.8)
    at_the_end = Goal(effort=24, inflation=1.5)

    def __init__(self, model: Residuals, found: Survey) -> None:
        super().__init__(model.target)
        self.model, self.chart, self.survey = model, found.chart, found

    def tensors(self) -> dict[str, Tensor]:
        """See `Path`."""
        parts = vars(self.chart) | self.survey._asdict() | {"has_tangents": self.model.has_tangents}
        del parts["chart"]
        return {
            name: torch.as_tensor(part, device=self.chart.noisy.device)
            for name, part in parts.items()
        }

    def evaluate(self, coordinates: Tensor) -> Particles:
        """See `Path`."""
        return noted(to_prior(self.model, self.chart, coordinates.double()), coordinates)

    def errors(self, particles: Particles) -> Tensor:
        """The part of their log weights that the map's own model has none in."""
        return torch.zeros_like(particles.log_likelihood)

    def further_draws(self, particles: Particles, kept: int) -> int:
        """Where the weights are fairly even, a draw that is weighed does more than one that is
        proposed and often refused. So draw until resampling would make few copies."""
        weights, watched = (
            particles.log_likelihood.softmax(0),
            self.leading(particles, WATCHED).nan_to_num(),
        )
        expected, spread = kept * weights, (watched - weights @ watched).square()
        squares = expected.square() + expected.frac() * (1 - expected.frac())
        inflation = float((squares @ spread / (expected @ spread)).max())
        share = float(effective_size(weights)) / len(particles)
        room = min(_MOST_DRAWS * kept, _MOST_NUMBERS // self.model.dim) - len(particles)
        worth_it = inflation > self.at_the_end.inflation and share > _EVEN_ENOUGH
        return min(max(room, 0), math.ceil(kept / 2)) if worth_it else 0

    def points(self, coordinates: Tensor, informed: Tensor) -> Tensor:
        """The prior's coordinates, given the path's and z's informed part."""
        head, tail = coordinates.tensor_split([self.model.dim], 1)
        points = self.chart.point(head.double(), informed).to(coordinates)
        return torch.cat([points, tail], 1) if tail.shape[1] else points

    def in_prior(self, particles: Particles) -> Particles:
        """The same particles, in the prior's coordinates and with their log-likelihoods."""
        assert particles.notes is not None
        density, predictions = particles.notes[:, 0].clone(), particles.predictions.clone()
        return Particles(self.leading(particles, None), density, predictions)

    def leading(self, particles: Particles, count: int | None) -> Tensor:
        """See `Path`."""
        assert particles.notes is not None
        informed = particles.notes[:, 2 : 2 + len(self.chart.directions)]
        return self.points(particles.coordinates, informed)[:, :count]

    def arrive(
        self, particles: Particles, families: Families, ledger: Ledger, generator: torch.Generator
    ) -> Arrival:
        """End with moves that are exact regardless of the map, and with the guards."""
        final, steps = self.in_prior(particles), 0
        if self.chart.curved:
            assert particles.notes is not None
            head = final.coordinates[:, : self.model.dim]
            sheet = Sheet.through(self.model, self.chart, head, particles.notes[:, 1])
            spent = max(ledger.exact_evaluations, ledger.surrogate_evaluations)
            folded = self._strays_from_the_map(sheet, final, spent, generator)
            folded |= self._unreached(particles, mendable=True)
            if folded or families.inflation(final.coordinates).max() > _SLOW:
                steps = self._along(sheet, final, families, generator)
                particles, lost = self._back(final)
                guards.check_folds(self.chart, float(lost.double().mean()))
                # Where no draw can come the weight is infinite, and the bridge allows for that.
                particles.log_likelihood[lost] = math.inf
        if self._unreached(particles, mendable=False):
            raise guards.Unfit("descents from the prior found mass that the map does not reach")
        return Arrival(final, particles, steps)

    def _unreached(self, particles: Particles, mendable: bool) -> bool:
        own = particles.log_likelihood - self.errors(particles).nan_to_num(0, 0, 0)
        return guards.unreached(*self.survey, own, mendable=mendable)

    def _walkers(self, final: Particles) -> Particles:
        """As the map's model sees them."""
        return final

    def _sweep(self, sheet: Sheet, final: Particles, generator: torch.Generator) -> float:
        """Move them along the sheet; return the acceptance."""
        return sheet.sweep(final, generator)

    def _back(self, final: Particles) -> tuple[Particles, Tensor]:
        """In the path's coordinates; and whether each is lost: no draw could have come to it."""
        mapped, lost = guards.there_and_back(self.model, self.chart, final.coordinates)
        return noted(mapped, mapped.coordinates.to(final.coordinates)), lost

    def _strays_from_the_map(
        self, sheet: Sheet, final: Particles, spent: int, generator: torch.Generator
    ) -> bool:
        """Move some particles along the sheet, and say whether any goes where no draw can."""
        each = (sheet.steps + 3) * (len(sheet.span) + 8)
        count = min(max(int(_GUARD_SHARE * spent / each), _FEWEST_GUARDS), _MOST_GUARDS, len(final))
        some = self._walkers(final[:: len(final) // count])
        sheet.sweep(some, generator)
        lost = guards.there_and_back(self.model, self.chart, some.coordinates)[1].double().mean()
        guards.check_folds(self.chart, float(lost))
        return bool(lost > guards.MISSED)

    def _along(
        self, sheet: Sheet, final: Particles, families: Families, generator: torch.Generator
    ) -> int:
        """Move them all, for half a turn at least; return the number of steps."""
        steps, turned = 0, 0.0
        while steps < _EFFORT and (
            turned < math.pi or not self.at_the_end.met(families, final.coordinates, steps)
        ):
            steps, arc = steps + sheet.steps, sheet.steps * sheet.angle
            turned += arc * self._sweep(sheet, final, generator)
        return steps


def noted(mapped: Mapped, coordinates: Tensor, *more: Tensor) -> Particles:
    """As the path's particles, with `more` notes after its own."""
    notes = [mapped.log_likelihood[:, None], mapped.log_volumes[:, None], mapped.informed, *more]
    predictions = mapped.predictions.to(coordinates)
    return Particles(coordinates, mapped.log_weights, predictions, torch.cat(notes, 1))


def restored_survey(model: Residuals, tensors: dict[str, Tensor]) -> Survey:
    """From a path's `tensors`. The `model` takes up what they say of it."""
    parts: dict[str, Any] = {part.name: tensors[part.name] for part in fields(Map)}
    parts["curved"] = bool(parts["curved"])
    model.has_tangents, model.target.offset = bool(tensors["has_tangents"]), tensors.get("offset")
    return Survey(Map(**parts), tensors["shares"], tensors["log_weights"])
