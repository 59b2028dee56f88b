"""The path from the map's density to the posterior.

In the map's coordinates the posterior is N(0, I) × the weight. That has the form of prior ×
likelihood, so the loop, the kernels and the evidence run on it as they are.
"""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc.inference.diagnostics.families import WATCHED, Families
from torchsmc.inference.kernels.base import Pace
from torchsmc.inference.mixture.splits import FEW_DIMENSIONS
from torchsmc.inference.particles import Particles
from torchsmc.inference.references import guards, heavy_draws
from torchsmc.inference.references.constrained_hmc import ConstrainedHMC
from torchsmc.inference.references.differences import Differences
from torchsmc.inference.references.paths import Arrival, Goal, Path
from torchsmc.inference.references.residuals import Residuals
from torchsmc.inference.references.rto import Mapped, RTOMap, to_prior
from torchsmc.inference.references.rto_fit import FittedMap
from torchsmc.inference.runtime.ranks import Ranks
from torchsmc.inference.runtime.shards import Piece, Shards
from torchsmc.inference.state import State

#: Further first draws are made while this share is effective: up to so many for each particle, and
#: so many numbers in all.
_EVEN_ENOUGH, _MOST_DRAWS, _MOST_NUMBERS = 0.06, 8, 2**25
#: The guard's moves may cost about this share of the run's evaluations, within these numbers of
#: particles.
_GUARD_SHARE, _FEWEST_GUARDS, _MOST_GUARDS = 0.05, 24, 160
#: All particles move along the manifold if the map is seen to fold, or if their variance is still
#: inflated by this much.
_SLOW = 2.0
#: The most steps along the manifold for each particle.
_EFFORT = 80
#: The manifold's centre is fitted to at most so many particles.
_FITTED = 700


class LinearisedPath(Path):
    """Its particles' notes are the log-likelihood, log |det T′|, and z's informed part."""

    name = "linearised"
    #: A draw is dear, and there is no mode to lose on the way: take long steps, and stop sooner.
    pace = Pace(0.3, math.inf)
    on_the_way = Goal(effort=12, inflation=1.8)
    at_the_end = Goal(effort=24, inflation=1.5)

    def __init__(self, model: Residuals, found: FittedMap) -> None:
        super().__init__(model.target)
        self.model, self.rto, self.fitted_map = model, found.rto, found

    def tensors(self) -> dict[str, Tensor]:
        """See `Path`."""
        parts = (
            vars(self.rto) | self.fitted_map._asdict() | {"has_tangents": self.model.has_tangents}
        )
        del parts["rto"]
        if isinstance(self.model, Differences):
            parts["step"] = torch.tensor(self.model.step, dtype=torch.float64)
        return {
            name: torch.as_tensor(part, device=self.rto.noisy.device)
            for name, part in parts.items()
        }

    def evaluate(self, coordinates: Tensor) -> Particles:
        """See `Path`."""
        return noted(to_prior(self.model, self.rto, coordinates.double()), coordinates)

    def errors(self, particles: Particles) -> Tensor:
        """The part of their log weights that the map's own model has none in."""
        return torch.zeros_like(particles.log_likelihood)

    def further_draws(self, particles: Particles, shards: Shards, kept: int) -> int:
        """Where the weights are fairly even, a draw that is weighed does more than one that is
        proposed and often refused. So draw until resampling would make few copies."""
        log_weights = shards.rows(particles.log_likelihood + self.thinning_weights(particles))
        watched = shards.rows(self.leading(particles, WATCHED)).double().nan_to_num()
        weights = log_weights.softmax(0)
        expected, spread = kept * weights, (watched - weights @ watched).square()
        squares = expected.square() + expected.frac() * (1 - expected.frac())
        inflation = float((squares @ spread / (expected @ spread)).max())
        share = heavy_draws.even_share(log_weights)
        room = min(_MOST_DRAWS * kept, _MOST_NUMBERS // self.target.prior.dim) - shards.count
        worth_it = inflation > self.at_the_end.inflation and share > _EVEN_ENOUGH
        if shards.count < kept:
            return max(kept - shards.count, shards.ranks.size)
        if not (worth_it and room >= kept / 4):
            return 0
        # The excess falls as 1 / draws. Going half of the way at once spares copies and meetings.
        lacking = (inflation - self.at_the_end.inflation) / (self.at_the_end.inflation - 1)
        ahead = max(kept / 2, shards.count * min(lacking / 2, 1))
        # Behind a surrogate each exact solve is dear, so small rounds are worth their meetings.
        return min(room, math.ceil(ahead if self.model.target.exact else kept / 4))

    def suffices(self, particles: Particles, shards: Shards, weights: Tensor, kept: int) -> bool:
        """See `Path`."""
        levels = (torch.arange(kept, device=weights.device).to(weights) + 0.5) / kept
        ancestors = torch.searchsorted(weights.cumsum(0), levels)
        families = Families(ancestors, [], Shards.of(Ranks(False), kept, kept))
        return self.at_the_end.met(
            families, shards.rows(self.leading(particles, WATCHED))[ancestors], 0
        )

    def replace_heavy_draws(
        self, particles: Particles, shards: Shards, kept: int, generator: torch.Generator
    ) -> float:
        """See `Path` and `heavy_draws`. In few directions the ordinary moves part any copies."""
        many = len(self.rto.directions) > FEW_DIMENSIONS
        if not (many and self.rto.curved and self.model.has_gradient and self.model.target.exact):
            return 0.0
        log_weights = shards.rows(particles.log_likelihood)
        heavy = heavy_draws.level(log_weights, kept)
        rows = (log_weights > heavy).nonzero()[:, 0]
        if (
            not 0 < len(rows) <= heavy_draws.MOST
            or heavy_draws.even_share(log_weights) < _EVEN_ENOUGH
        ):
            return 0.0
        if self.suffices(particles, shards, log_weights.softmax(0), kept):
            return 0.0
        typical = draws.systematic(log_weights.clamp(max=heavy).softmax(0), _FITTED, generator)
        fitted = shards.particles(particles, typical)
        assert fitted.notes is not None
        points = self.leading(fitted, None)
        hmc = ConstrainedHMC.through(self.model, self.rto, points, fitted.notes[:, 1])
        suspects = self.in_prior(shards.particles(particles, rows))
        if (ends := heavy_draws.replacements(suspects, heavy, hmc, self._back, generator)) is None:
            return 0.0
        share = float(log_weights.softmax(0)[rows].sum())
        shards.put(particles, rows, ends)
        return share

    def points(self, coordinates: Tensor, informed: Tensor) -> Tensor:
        """The prior's coordinates, given the path's and z's informed part."""
        head, tail = coordinates.tensor_split([self.model.dim], 1)
        points = self.rto.point(head.double(), informed).to(coordinates)
        return torch.cat([points, tail], 1) if tail.shape[1] else points

    def in_prior(self, particles: Particles) -> Particles:
        """The same particles, in the prior's coordinates and with their log-likelihoods."""
        assert particles.notes is not None
        density, predictions = particles.notes[:, 0].clone(), particles.predictions.clone()
        return Particles(self.leading(particles, None), density, predictions)

    def leading(self, particles: Particles, count: int | None) -> Tensor:
        """See `Path`."""
        assert particles.notes is not None
        informed, rto = particles.notes[:, 2 : 2 + len(self.rto.directions)], self.rto
        if count is not None and count <= self.model.dim:
            return rto.leading(particles.coordinates[:, : self.model.dim].double(), informed, count)
        return self.points(particles.coordinates, informed)[:, :count]

    def arrive(
        self, particles: Particles, families: Families, state: State, generator: torch.Generator
    ) -> Arrival:
        """End with moves that are exact regardless of the map, and with the guards."""
        shards, steps = families.shards, 0
        final = _joined(shards.each(lambda piece: self.in_prior(particles[piece.rows]), generator))
        if self.rto.curved:
            assert particles.notes is not None
            rows = _spaced(shards, _FITTED, generator.device)
            fitted = (final.coordinates[:, : self.model.dim], particles.notes[:, 1])
            hmc = ConstrainedHMC.through(
                self.model, self.rto, *(shards.rows(own, rows) for own in fitted)
            )
            cheap = 0 if self.model.target.exact else state.surrogate_evaluations
            spent = max(state.exact_evaluations, cheap)
            folded = self._leaves_the_map(hmc, final, shards, spent, generator)
            folded |= self._unreached(particles, shards, before_hmc=True)
            if folded or families.inflation(final.coordinates).max() > _SLOW:
                steps = self._along(hmc, final, families, generator)
                particles = _joined(
                    shards.each(lambda piece: self._back(final[piece.rows]), generator)
                )
                lost = shards.rows(particles.log_likelihood).isposinf()
                guards.check_folds(self.rto, float(lost.double().mean()))
        if self._unreached(particles, shards, before_hmc=False):
            raise guards.Unfit("descents from the prior found mass that the map does not reach")
        return Arrival(final, particles, steps)

    def _unreached(self, particles: Particles, shards: Shards, before_hmc: bool) -> bool:
        own = particles.log_likelihood - self.errors(particles).nan_to_num(0, 0, 0)
        return guards.unreached(*self.fitted_map, shards.rows(own), before_hmc=before_hmc)

    def _walkers(self, final: Particles) -> Particles:
        """As the map's model sees them."""
        return final

    def _moved(self, hmc: ConstrainedHMC, final: Particles, generator: torch.Generator) -> Tensor:
        """Move them along the manifold. `[n, 2]`: the chances that it, and the exact model,
        accept."""
        return hmc.path(final, generator)[:, None].expand(-1, 2)

    def _back(self, final: Particles) -> Particles:
        """In the path's coordinates. Where no draw can come the weight is infinite, and the bridge
        allows for that."""
        mapped, lost = guards.there_and_back(self.model, self.rto, final.coordinates)
        mapped.log_weights[lost] = math.inf
        return noted(mapped, mapped.coordinates.to(final.coordinates))

    def _leaves_the_map(
        self,
        hmc: ConstrainedHMC,
        final: Particles,
        shards: Shards,
        spent: int,
        generator: torch.Generator,
    ) -> bool:
        """Move copies of some particles along the manifold; say whether any goes where no draw
        can."""
        each = (hmc.steps + 3) * (len(hmc.span) + 8)
        count = min(max(int(_GUARD_SHARE * spent / each), _FEWEST_GUARDS), _MOST_GUARDS)
        some = self._walkers(shards.particles(final, _spaced(shards, count, generator.device)))
        self.model.focus(self.rto.directions, self.rto.noisy, generator)
        hmc.adapt(float(hmc.path(some, generator).mean()))
        lost = guards.there_and_back(self.model, self.rto, some.coordinates)[1].double().mean()
        guards.check_folds(self.rto, float(lost))
        return bool(lost > guards.MISSED)

    def _along(
        self, hmc: ConstrainedHMC, final: Particles, families: Families, generator: torch.Generator
    ) -> int:
        """Move them all, for half a turn at least; return the number of steps."""

        def move(piece: Piece) -> Tensor:
            return self._moved(hmc, final[piece.rows], piece.generator).sum(0)

        steps, turned, shards = 0, 0.0, families.shards
        while steps < _EFFORT and (
            turned < math.pi or not self.at_the_end.met(families, final.coordinates, steps)
        ):
            self.model.focus(self.rto.directions, self.rto.noisy, generator)
            own, exact = (shards.total(shards.each(move, generator)) / shards.count).tolist()
            steps = steps + hmc.steps
            turned = turned + hmc.steps * hmc.angle * min(own, exact)
            hmc.adapt(own)
        return steps


def _spaced(shards: Shards, count: int, device: torch.device) -> Tensor:
    """The numbers of so many particles, or of all."""
    count = min(count, shards.count)
    return torch.arange(count, device=device) * shards.count // count


def _joined(pieces: list[Particles]) -> Particles:
    return Particles(*map(torch.cat, zip(*(piece.tensors() for piece in pieces), strict=True)))


def noted(mapped: Mapped, coordinates: Tensor, *more: Tensor) -> Particles:
    """As the path's particles, with `more` notes after its own."""
    notes = [mapped.log_likelihood[:, None], mapped.log_volumes[:, None], mapped.informed, *more]
    predictions = mapped.predictions.to(coordinates)
    return Particles(coordinates, mapped.log_weights, predictions, torch.cat(notes, 1))


def restored_map(model: Residuals, tensors: dict[str, Tensor]) -> FittedMap:
    """From a path's `tensors`. The `model` takes up what they say of it."""
    parts: dict[str, Any] = {part.name: tensors[part.name] for part in fields(RTOMap)}
    parts["curved"] = bool(parts["curved"])
    model.has_tangents, model.target.offset = bool(tensors["has_tangents"]), tensors.get("offset")
    if isinstance(model, Differences):
        model.step = float(tensors["step"])
    return FittedMap(RTOMap(**parts), tensors["shares"], tensors["log_weights"])
