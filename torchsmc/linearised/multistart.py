"""The search for mass that the first component does not reach, and a component for each find.

Gauss–Newton descends from draws of the prior to RML samples, which lie wherever the posterior has
mass. A sample whose weight is far above any draw's, or infinite, lies where draws do not come. The
maximum that it descends to gets a component. If that is no new maximum, the sample lies beyond a
fold or on a plateau, and gets a component itself. A component stays if its own draws find mass.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.sums import add_at
from torchsmc._core.tuning import TUNING
from torchsmc.linearised import trials
from torchsmc.linearised.components import Components
from torchsmc.linearised.gauss_newton import Descent, RMLSamples
from torchsmc.linearised.gaussian import LowRankGaussian
from torchsmc.linearised.laplace import laplace_map, linearised_at, spectrum_of
from torchsmc.linearised.residuals import Answers, Residuals
from torchsmc.linearised.rto import RTOMap, weights_at
from torchsmc.linearised.trials import Trial
from torchsmc.smc.state import Unsuitable


def weight_limit(log_evidence: float, unevenness: float) -> float:
    """The log weight above which a point of the posterior is not reached by a reference.

    If the draws' log weights are normal with σ = `unevenness`, then those of the posterior's points
    are N(log Z + σ²/2, σ²).
    """
    return (
        log_evidence + unevenness**2 / 2 + TUNING.standard_errors * unevenness + TUNING.log_margin
    )


def log_mean(log_weights: Tensor) -> float:
    """The log of the mean of some draws' weights, which estimates the log evidence."""
    return float(log_weights.logsumexp(0)) - math.log(len(log_weights))


def starts(main: RTOMap, count: int, dim: int, generator: torch.Generator) -> Tensor:
    """The anchors `[count + a few, dim]` of a search: `count` draws of the prior, and a few more.

    Those come from the Laplace approximation `main`, widened in its informed directions to lie
    beyond its draws. They find the tails near it, which may hold very little of the prior.
    """
    anchors = draws.normal((count + 2 * TUNING.check_points, dim), generator, torch.float64)
    wide = anchors[count:, : len(main.centre)]
    centre = main.directions @ main.centre @ main.directions
    spreads = (TUNING.standard_errors * main.precision.rsqrt()).clamp(max=1)
    wide.copy_(LowRankGaussian(centre, main.directions, spreads).colour(wide))
    return anchors


def rml_samples(
    model: Residuals, main: RTOMap, anchors: Tensor, generator: torch.Generator
) -> RMLSamples:
    """Descend from each of the `anchors` `[n, dim]` to an RML sample, with its own jitter.

    A descent stops early, and gets no mass, where the linear model of `main` holds.
    """
    # Most begin at the main noise, where they stop soonest. The last few keep their own.
    start = anchors.clone()
    start[: -TUNING.check_points, main.noisy] = main.centre[main.noisy]
    model.focus(main.directions, main.noisy, generator)
    # A posterior draw lies ½ above its own minimum for each direction. Half of that is near enough.
    tolerance = 1 + len(main.directions) / 4
    jitter = draws.normal((len(anchors), model.count), generator, torch.float64)
    descent = Descent(model, spectrum_of(main), main.noisy, tolerance, main.explains)
    return descent(start, anchors, jitter)


class Search(NamedTuple):
    """The `components` that a search found. It is `incomplete` if they miss some RML sample."""

    components: Components
    incomplete: bool = False


def multistart(
    model: Residuals,
    first: Trial,
    descents: int,
    generator: torch.Generator,
    earlier: Tensor | None = None,
    scouts: int = 0,
) -> Search | Unsuitable:
    """Search for other modes by so many `descents`, given a trial of the `first` component.

    Where there is one more mode there are often several, so a round that finds any is repeated.
    The samples of an `earlier` posterior, of fewer data, serve in place of the prior's. So many
    `scouts` are drawn from the prior itself, so that nothing that its draws would find is lost.
    """
    search = _Multistart(model, first, generator)
    for number in range(TUNING.max_rounds if descents else 0):
        known = len(search.kept)
        maxima, samples = search.descend(descents, earlier, 0 if number else scouts)
        while search.tries and (len(maxima.points) or len(samples.points)):
            if len(maxima.points):
                rto, maxima = (
                    laplace_map(model, generator, maxima.points[:1]),
                    _without_first(maxima),
                )
            else:
                rto = linearised_at(model, samples.points[:1], first.rto, generator)
                samples = _without_first(samples)
            search.tries -= 1
            if not isinstance(rto, Unsuitable):
                tried = [search.try_out(rto)]
                maxima, samples = search.missed_by(tried, maxima), search.missed_by(tried, samples)
        if len(maxima.points) or (len(samples.points) and not first.rto.curved):
            return Unsuitable("the posterior has more parts than a few components can cover")
        if len(samples.points):
            return Search(_shared_out(model, search.kept, generator), incomplete=True)
        if len(search.kept) == known:
            break
    return Search(_shared_out(model, search.kept, generator))


class _Multistart:
    """A search in progress.

    Attributes:
        main: The first component, at the MAP point.
        kept: The components so far, and `log_evidence` is what their draws have found.
        unevenness: The σ of the main component's log weights.
        tries: How many more components may be tried.
    """

    def __init__(self, model: Residuals, first: Trial, generator: torch.Generator) -> None:
        self.model, self.main, self.kept, self.generator = model, first.rto, [first.rto], generator
        self.log_evidence, self.unevenness = log_mean(first.draws.log_weights), first.unevenness
        self.tries = TUNING.max_curved_components if self.main.curved else TUNING.max_components

    def descend(
        self, count: int, earlier: Tensor | None, scouts: int
    ) -> tuple[RMLSamples, RMLSamples]:
        """The maxima and the RML samples that no component reaches, from so many new starts."""
        model, main = self.model, self.main
        anchors = starts(main, count, model.dim, self.generator)
        if earlier is not None and len(earlier) >= count:
            rows = torch.randperm(len(earlier), generator=self.generator, device=anchors.device)
            anchors[:count] = earlier.to(anchors)[rows[:count], : model.dim]
        samples = self.missed_by(self.kept, rml_samples(model, main, anchors, self.generator))
        points = samples.points
        if scouts:
            best = self._scouted(scouts)
            missed = self.missed_by(self.kept, best)
            samples = RMLSamples(*map(torch.cat, zip(missed, samples, strict=True)))
            # A draw that is merely near a narrow maximum carries little mass itself.
            unexplained = ~main.explains(best.points, model.at(best.points).residuals)
            small = scouts > count
            points = torch.cat([best.points[unexplained] if small else missed.points, points])
        if not len(points):
            return samples, samples
        descent = Descent(model, spectrum_of(main), main.noisy, TUNING.negligible_nats)
        maxima = descent(points, 0 * points, points.new_zeros(len(points), model.count))
        return self.missed_by(self.kept, maxima), samples

    def _scouted(self, count: int) -> RMLSamples:
        """The best few of so many draws from the prior, each with its share of their evidence."""
        points = draws.normal((count, self.model.dim), self.generator, torch.float64)
        heights = self.model.target.evaluate(points.to(self.model.dtype)).log_likelihood
        heights, rows = heights.topk(min(TUNING.max_inner_steps, count))
        return RMLSamples(points[rows], heights - math.log(count))

    def _unreached(self, maps: list[RTOMap], points: Tensor, answers: Answers) -> Tensor:
        """Which `points` have a likelihood, and too high a weight under each of the `maps`."""
        unreached = answers.log_likelihood.isfinite()
        limit = weight_limit(self.log_evidence, self.unevenness)
        for rto in maps:
            if unreached.any():
                known = Answers(*(part[unreached] for part in answers))
                log_weights = weights_at(self.model, rto, points[unreached], known)
                unreached[unreached.clone()] = log_weights > limit
        return unreached

    def missed_by(self, maps: list[RTOMap], found: RMLSamples) -> RMLSamples:
        """The ends in `found` with any mass that none of the `maps` reaches, heaviest first."""
        order = found.log_masses.argsort(descending=True)
        least_log_mass = self.log_evidence + math.log(TUNING.negligible_share) - TUNING.log_margin
        order = order[found.log_masses[order] > least_log_mass]
        if len(points := found.points[order]):
            order = order[self._unreached(maps, points, self.model.at(points))]
        return RMLSamples(found.points[order], found.log_masses[order])

    def try_out(self, laplace: RTOMap) -> RTOMap:
        """Keep the `laplace` approximation, or its RTO map, if its draws find new mass.

        It returns the better of the two, whether or not that was kept.
        """
        model, generator = self.model, self.generator
        trial = Trial.of(model, laplace, TUNING.trial_draws, generator)
        if self.main.curved and not trials.is_enough(trial):
            curved = Trial.of(model, replace(laplace, curved=True), TUNING.trial_draws, generator)
            trial = trials.better(trial, curved)
        weights, points = trial.draws.log_weights, trial.points
        answers = model.of(points, trial.draws.predictions)
        answers.log_likelihood[~weights.isfinite()] = torch.nan
        log_mass = log_mean(weights.where(self._unreached(self.kept, points, answers), -torch.inf))
        if log_mass > self.log_evidence + math.log(TUNING.negligible_share):
            best = trials.refined(model, trial, generator) if trial.rto.curved else trial
            self.kept.append(best.rto)
            self.log_evidence = float(np.logaddexp(self.log_evidence, log_mass))
        return trial.rto


def _without_first(found: RMLSamples) -> RMLSamples:
    """All the ends in `found` but the first."""
    return RMLSamples(found.points[1:], found.log_masses[1:])


def _shared_out(model: Residuals, maps: list[RTOMap], generator: torch.Generator) -> Components:
    """The mixture of the `maps`, with shares by the root mean square of their draws' weights.

    For components that do not overlap, that minimises the variance of the weights.
    """
    if not (even := Components.of(*maps)).labels:
        return even
    coordinates = draws.normal(
        (TUNING.trial_draws * len(maps), 1 + model.dim), generator, torch.float64
    )
    squares = (2 * even.to_prior(model, coordinates).log_weights).softmax(0)
    sizes = add_at(torch.zeros_like(even.shares), even.label(coordinates), squares).sqrt()
    return even._replace(
        shares=torch.lerp(sizes / sizes.sum(), even.shares, TUNING.defensive_share)
    )
