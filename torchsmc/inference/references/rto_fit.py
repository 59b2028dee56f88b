"""From a model to a map: find the MAP point, draw RML samples, and try the Laplace approximation
first."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc.inference.mixture.weighted import effective_size
from torchsmc.inference.references import spectrum
from torchsmc.inference.references.curvature import with_curvature
from torchsmc.inference.references.differences import Differences
from torchsmc.inference.references.gauss_newton import Descent, noise_precision
from torchsmc.inference.references.guards import (
    Unfit,
    check_derivatives,
    check_folds,
    judged,
    levels_off,
)
from torchsmc.inference.references.residuals import Residuals
from torchsmc.inference.references.rto import RTOMap, to_prior
from torchsmc.inference.references.spectrum import FAINT, INFORMED, Spectrum

#: The search for the MAP point starts this far out, for a symmetric model has no slope at the mean.
_OFF_CENTRE = 0.3
#: It is repeated with the directions that its end shows to be informed, until it stays put.
_ROUNDS, _STAYED = 4, 1.0
#: As many RML samples are drawn as make this many rows of Jacobians at a time, within these bounds.
_RML_ROWS, _FEWEST_RML, _MOST_RML = 512, 32, 192
#: A plateau that begins this near the MAP point is squeezed too thin for the map. One beyond is
#: only too much for the Laplace approximation.
_SQUEEZED = 1.0
#: So many draws try each map.
_TRIAL = 100
#: A fit takes so many more for each informed direction, up to a limit; there are at most `_FITS`.
_TRIALS_EACH, _MOST_TRIALS, _FITS = 6, 600, 2
#: Log weights that scatter less than this leave a third of the draws effective: a further fit
#: would cost more than it saves.
_EVEN = 1.1
#: The Laplace approximation is enough if this share of its draws is effective: they cost a tenth as
#: much.
_LAPLACE_ENOUGH = 0.5
#: Unless its tails are too light: an RML sample's log weight is this far above all those draws'.
_LIGHT_TAILS = 2.0
#: The map is given up if more of its draws than this find no z, or their log weights scatter more.
#: Tempering from the prior is then the shorter way.
_MOST_MISSED, _MOST_SCATTER = 0.3, 6.0
#: Without tangents a draw takes a gradient for every datum, and only a good map repays that.
_BY_ROWS = 1 / 3


class FittedMap(NamedTuple):
    """The map, and the RML samples by which to judge what comes of it: as `guards.judged` gives
    them."""

    rto: RTOMap
    shares: Tensor
    log_weights: Tensor


def scatter_of(log_weights: Tensor) -> float:
    """A standard deviation that the tails have no part in."""
    return float(log_weights.quantile(0.84) - log_weights.quantile(0.16)) / 2


def laplace_map(model: Residuals, generator: torch.Generator) -> RTOMap:
    """The Gaussian at the MAP point."""
    return _at_the_map_point(model, generator, None)[0]


def _at_the_map_point(
    model: Residuals, generator: torch.Generator, start: Tensor | None
) -> tuple[RTOMap, Spectrum, float]:
    """Also the informed directions there, and the log of the evidence that it suggests."""
    noisy = model.noise_coordinates(draws.normal((4, model.dim), generator, torch.float64))
    if start is None:
        start = _OFF_CENTRE * draws.normal((1, model.dim), generator, torch.float64)
    map_point, mass, found = _map_point(model, start, noisy, generator)
    informed = found.above(INFORMED)
    return _map_at(model, map_point, informed, noisy), informed, mass


def fit_map(model: Residuals, generator: torch.Generator, start: Tensor | None = None) -> FittedMap:
    """Raises `Unfit` if no map will do. `start` `[1, dim]` may be a point near the MAP point."""

    def normal(*shape: int) -> Tensor:
        return draws.normal(shape, generator, torch.float64)

    rto, informed, mass = _at_the_map_point(model, generator, start)
    noisy = rto.noisy
    if not (isinstance(model, Differences) and model.step):
        check_derivatives(model, rto, generator)

    if (plateau := levels_off(model, rto)) < _SQUEEZED:
        raise Unfit("the residuals level off near the MAP point")
    plain = to_prior(model, rto, normal(_TRIAL, model.dim)).log_weights
    even = bool(effective_size(plain.softmax(0)) >= _LAPLACE_ENOUGH * _TRIAL)
    if not even or plateau < math.inf:
        rto = _tried(model, replace(rto, curved=True), generator)

    rank = len(informed.values)
    count = min(max(_RML_ROWS // (rank + 1), _FEWEST_RML), _MOST_RML)
    anchors = normal(count, model.dim)
    start = anchors.clone()
    start[:, noisy] = rto.centre[noisy]
    # A posterior draw is rank / 2 above its own lowest point, so half of that is near enough.
    explains = None if rto.curved else rto.explains
    descend = Descent(model, informed, noisy, 1 + rank / 4, explains, mass)
    rml = descend(start, anchors, normal(count, model.count))
    shares, log_weights = judged(model, rto, rml)
    if not rto.curved and (log_weights > plain.max() + _LIGHT_TAILS).any():
        rto = _tried(model, replace(rto, curved=True), generator)
        shares, log_weights = judged(model, rto, rml)
    check_folds(rto, float(shares[log_weights.isposinf()].sum()))
    return FittedMap(rto, shares, log_weights)


def _tried(model: Residuals, base: RTOMap, generator: torch.Generator) -> RTOMap:
    """The map, fitted to trial draws again and again while that pays."""
    if isinstance(model, Differences) and model.step:
        model.check_step(base, generator)
    rto, best, seen = base, (math.inf, base), []
    count = min(_TRIAL + _TRIALS_EACH * len(base.directions), _MOST_TRIALS)
    most = _MOST_SCATTER * (1 if model.has_tangents else _BY_ROWS)
    for round_ in range(_FITS + 1):
        size = _TRIAL if round_ == _FITS or not (round_ or model.has_tangents) else count
        tried = to_prior(model, rto, draws.normal((size, model.dim), generator, torch.float64))
        living = tried.log_weights[tried.log_weights.isfinite()]
        if len(living) < (1 - _MOST_MISSED) * size:
            break
        scatter = scatter_of(living)
        best = min(best, (scatter, rto), key=lambda pair: pair[0])
        if round_ == _FITS or scatter > 2 * most or (round_ and scatter < _EVEN):
            break
        x = rto.spread(tried.coordinates)
        own = base.gathered(x)
        change = base.log_factor(own, x) - rto.log_factor(tried.coordinates, x)
        seen.append((own, tried.informed, tried.log_weights + change))
        points, informed, log_weights = map(torch.cat, zip(*seen, strict=True))
        rto = with_curvature(model, base, points, informed, log_weights, generator)
        if scatter < _EVEN:
            return rto
    if math.isinf(best[0]):
        raise Unfit(f"the map could not be inverted for {1 - len(living) / size:.0%} of its draws")
    if best[0] > most:
        raise Unfit(f"the map's log weights scatter by {best[0]:.0f}")
    return best[1]


def _map_point(
    model: Residuals, point: Tensor, noisy: Tensor, generator: torch.Generator
) -> tuple[Tensor, float, Spectrum]:
    look = model.spectrum if isinstance(model, Differences) else partial(spectrum.at_point, model)
    found, still = look(point, noisy, generator), point.new_zeros(1, model.count)
    for _ in range(_ROUNDS):
        seen = found.above(FAINT if len(noisy) else INFORMED)
        start, (point, mass, _) = point, Descent(model, seen, noisy, 0.05)(point, 0 * point, still)
        if not mass.isfinite():
            raise Unfit("Gauss–Newton steps found no MAP point")
        if (point - start).norm() < _STAYED and len(seen.values) >= len(
            found.above(INFORMED).values
        ):
            break
        found = look(point, noisy, generator)
    return point, float(mass), found


def _map_at(model: Residuals, map_point: Tensor, informed: Spectrum, noisy: Tensor) -> RTOMap:
    """The Laplace approximation, centred on the MAP point."""
    left, values, directions = informed
    shift = (map_point - map_point @ directions.T @ directions)[0]
    scale = torch.ones_like(map_point[0])
    if len(noisy):
        freedom = 1 - (values.square() / (1 + values.square())) @ left.square()
        precision = noise_precision(model.noise_slopes(map_point, noisy), freedom[None])[0]
        # A little wider than the linear model says, since its tails must cover the posterior's.
        scale[noisy] = (math.sqrt(1.5) * precision.inverse().diagonal().sqrt()).clamp(max=1)
    residuals = model.at(map_point).residuals[0]
    return RTOMap(
        directions,
        left.T * values,
        map_point[0],
        residuals,
        noisy,
        shift,
        scale,
        map_point[:0],
        values[:0],
        curved=False,
    )
