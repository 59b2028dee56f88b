"""From a model to a map: find the peak, send out scouts, and try the plain Gaussian first."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.mixture.weighted import effective_size
from torchsmc.smc.linearised import spectrum
from torchsmc.smc.linearised.bending import bent
from torchsmc.smc.linearised.differences import Differences
from torchsmc.smc.linearised.guards import Unfit, check_derivatives, check_folds, judged, levels_off
from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.search import Descent, noise_precision
from torchsmc.smc.linearised.spectrum import FAINT, INFORMED, Spectrum
from torchsmc.smc.linearised.straightening import Map, to_prior

#: The search for the peak starts this far out, for a symmetric model has no slope at the mean.
_OFF_CENTRE = 0.3
#: It is repeated with the directions that its end shows to be informed, until it stays put.
_ROUNDS, _STAYED = 4, 1.0
#: As many scouts are sent as make this many rows of Jacobians at a time, within these bounds.
_SCOUTED_ROWS, _FEWEST_SCOUTS, _MOST_SCOUTS = 512, 32, 192
#: A plateau that begins this near the peak is squeezed too thin for the map. One beyond is only
#: too much for the plain Gaussian.
_SQUEEZED = 1.0
#: So many draws try each map.
_TRIAL = 100
#: A fit takes so many more for each informed direction, up to a limit; there are at most `_FITS`.
_TRIALS_EACH, _MOST_TRIALS, _FITS = 6, 600, 2
#: Log weights that scatter less than this leave a third of the draws effective: a further fit
#: would cost more than it saves.
_EVEN = 1.1
#: The plain Gaussian is enough if this share of its draws is effective: they cost a tenth as much.
_PLAIN_ENOUGH = 0.5
#: Unless its tails are too light: a scout's log weight is this far above all those draws'.
_LIGHT_TAILS = 2.0
#: The map is given up if more of its draws than this find no z, or their log weights scatter more.
#: Tempering from the prior is then the shorter way.
_MOST_MISSED, _MOST_SCATTER = 0.3, 6.0
#: Without tangents a draw takes a gradient for every datum, and only a good map repays that.
_BY_ROWS = 1 / 3


class Survey(NamedTuple):
    """The map, and the scouts by which to judge what comes of it: as `guards.judged` gives them."""

    chart: Map
    shares: Tensor
    log_weights: Tensor


def scatter_of(log_weights: Tensor) -> float:
    """A standard deviation that the tails have no part in."""
    return float(log_weights.quantile(0.84) - log_weights.quantile(0.16)) / 2


def plain_map(model: Residuals, generator: torch.Generator) -> Map:
    """The Gaussian at the peak."""
    return _at_the_peak(model, generator, None)[0]


def _at_the_peak(
    model: Residuals, generator: torch.Generator, start: Tensor | None
) -> tuple[Map, Spectrum, float]:
    """Also the informed directions there, and the log of the evidence that it suggests."""
    noisy = model.noise_coordinates(draws.normal((4, model.dim), generator, torch.float64))
    if start is None:
        start = _OFF_CENTRE * draws.normal((1, model.dim), generator, torch.float64)
    peak, mass, found = _peak(model, start, noisy, generator)
    informed = found.above(INFORMED)
    return _map_at(model, peak, informed, noisy), informed, mass


def survey(model: Residuals, generator: torch.Generator, start: Tensor | None = None) -> Survey:
    """Raises `Unfit` if no map will do. `start` `[1, dim]` may be a point near the peak."""

    def normal(*shape: int) -> Tensor:
        return draws.normal(shape, generator, torch.float64)

    chart, informed, mass = _at_the_peak(model, generator, start)
    noisy = chart.noisy
    if not (isinstance(model, Differences) and model.step):
        check_derivatives(model, chart, generator)

    if (plateau := levels_off(model, chart)) < _SQUEEZED:
        raise Unfit("the residuals level off near the peak")
    plain = to_prior(model, chart, normal(_TRIAL, model.dim)).log_weights
    even = bool(effective_size(plain.softmax(0)) >= _PLAIN_ENOUGH * _TRIAL)
    if not even or plateau < math.inf:
        chart = _tried(model, replace(chart, curved=True), generator)

    rank = len(informed.values)
    count = min(max(_SCOUTED_ROWS // (rank + 1), _FEWEST_SCOUTS), _MOST_SCOUTS)
    anchors = normal(count, model.dim)
    start = anchors.clone()
    start[:, noisy] = chart.centre[noisy]
    # A posterior draw is rank / 2 above its own lowest point, so half of that is near enough.
    explains = None if chart.curved else chart.explains
    descend = Descent(model, informed, noisy, 1 + rank / 4, explains, mass)
    scouts = descend(start, anchors, normal(count, model.count))
    shares, log_weights = judged(model, chart, scouts)
    if not chart.curved and (log_weights > plain.max() + _LIGHT_TAILS).any():
        chart = _tried(model, replace(chart, curved=True), generator)
        shares, log_weights = judged(model, chart, scouts)
    check_folds(chart, float(shares[log_weights.isposinf()].sum()))
    return Survey(chart, shares, log_weights)


def _tried(model: Residuals, base: Map, generator: torch.Generator) -> Map:
    """The map, fitted to trial draws again and again while that pays."""
    if isinstance(model, Differences) and model.step:
        model.check_step(base, generator)
    chart, best, seen = base, (math.inf, base), []
    count = min(_TRIAL + _TRIALS_EACH * len(base.directions), _MOST_TRIALS)
    most = _MOST_SCATTER * (1 if model.has_tangents else _BY_ROWS)
    for round_ in range(_FITS + 1):
        size = _TRIAL if round_ == _FITS or not (round_ or model.has_tangents) else count
        tried = to_prior(model, chart, draws.normal((size, model.dim), generator, torch.float64))
        living = tried.log_weights[tried.log_weights.isfinite()]
        if len(living) < (1 - _MOST_MISSED) * size:
            break
        scatter = scatter_of(living)
        best = min(best, (scatter, chart), key=lambda pair: pair[0])
        if round_ == _FITS or scatter > 2 * most or (round_ and scatter < _EVEN):
            break
        x = chart.spread(tried.coordinates)
        own = base.gathered(x)
        change = base.log_factor(own, x) - chart.log_factor(tried.coordinates, x)
        seen.append((own, tried.informed, tried.log_weights + change))
        points, informed, log_weights = map(torch.cat, zip(*seen, strict=True))
        chart = bent(model, base, points, informed, log_weights, generator)
        if scatter < _EVEN:
            return chart
    if math.isinf(best[0]):
        raise Unfit(f"the map could not be inverted for {1 - len(living) / size:.0%} of its draws")
    if best[0] > most:
        raise Unfit(f"the map's log weights scatter by {best[0]:.0f}")
    return best[1]


def _peak(
    model: Residuals, point: Tensor, noisy: Tensor, generator: torch.Generator
) -> tuple[Tensor, float, Spectrum]:
    look = model.spectrum if isinstance(model, Differences) else partial(spectrum.at_point, model)
    found, still = look(point, noisy, generator), point.new_zeros(1, model.count)
    for _ in range(_ROUNDS):
        seen = found.above(FAINT if len(noisy) else INFORMED)
        start, (point, mass, _) = point, Descent(model, seen, noisy, 0.05)(point, 0 * point, still)
        if not mass.isfinite():
            raise Unfit("Gauss–Newton steps found no peak")
        if (point - start).norm() < _STAYED and len(seen.values) >= len(
            found.above(INFORMED).values
        ):
            break
        found = look(point, noisy, generator)
    return point, float(mass), found


def _map_at(model: Residuals, peak: Tensor, informed: Spectrum, noisy: Tensor) -> Map:
    """The plain Gaussian, centred on the peak."""
    left, values, directions = informed
    shift, scale = (peak - peak @ directions.T @ directions)[0], torch.ones_like(peak[0])
    if len(noisy):
        freedom = 1 - (values.square() / (1 + values.square())) @ left.square()
        precision = noise_precision(model.noise_slopes(peak, noisy), freedom[None])[0]
        # A little wider than the linear model says, since its tails must cover the posterior's.
        scale[noisy] = (math.sqrt(1.5) * precision.inverse().diagonal().sqrt()).clamp(max=1)
    residuals = model.at(peak).residuals[0]
    return Map(
        directions,
        left.T * values,
        peak[0],
        residuals,
        noisy,
        shift,
        scale,
        peak[:0],
        values[:0],
        curved=False,
    )
