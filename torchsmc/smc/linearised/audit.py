"""Whether a surrogate is fit to make the map. A few exact solves decide that beforehand."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.smc.linearised.guards import Unfit
from torchsmc.smc.linearised.guided import GuidedPath
from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.straightening import Map, to_prior
from torchsmc.smc.linearised.survey import plain_map, scatter_of, survey
from torchsmc.smc.state import Ledger
from torchsmc.smc.surrogate import Useless
from torchsmc.smc.target import Target

#: So many exact solves find the surrogate's mean error, and so many try the finished map.
_FOR_THE_MEAN, _TRIAL = 24, 64
#: So many of the surrogate's own look for places where it has no value; a share is put up with.
_PROBES, _HOLES = 256, 0.005
#: Beyond this scatter of the log weights, tempering is too long a way.
_MOST_SCATTER = 8.0
#: A draw by the curved map costs this many solves, and one for each informed direction.
_CHORDS = 8


class Verdict(NamedTuple):
    """How the log weights scatter: by the surrogate's error, by the map's, and in all."""

    error: float
    own: float
    total: float

    @classmethod
    def on(cls, path: GuidedPath, generator: torch.Generator) -> "Verdict":
        """From trial draws."""
        tried = path.evaluate(
            draws.normal((_TRIAL, path.target.prior.dim), generator, path.model.dtype)
        )
        if len(tried := tried[tried.log_likelihood.isfinite()]) < _TRIAL / 4:
            raise Useless("the exact model has no value at most of its draws")
        errors = path.errors(tried)
        return cls(*map(scatter_of, (errors, tried.log_likelihood - errors, tried.log_likelihood)))

    def gain(self, chart: Map) -> float:
        """The exact solves that the particles would take without the surrogate, over those with."""
        each = _CHORDS + len(chart.directions) if chart.curved else 1
        return each * _draws(self.own) / _draws(self.total)


def _draws(scatter: float) -> float:
    """About how many a particle takes, with its moves, where log weights scatter so."""
    return 1 + 3 * scatter**2


def guided(
    model: Residuals, exact: Target, ledger: Ledger, generator: torch.Generator
) -> GuidedPath:
    """Raises `Useless` for a poor surrogate, and `Unfit` if a fair one has no map."""
    model.target.offset = None
    try:
        chart = plain_map(model, generator)
    except Unfit as reason:
        raise Useless(f"on it {reason}") from reason
    _find_holes(model, exact, chart, generator)
    size = _take_out_the_mean(model, exact, chart, generator)
    if size > 3 * _MOST_SCATTER:
        ledger.surrogate_scatter = size
        raise Useless(f"its predictions are off by {size:.0f} noise levels in all")
    path = GuidedPath(model, survey(model, generator, chart.centre[None]), exact)
    verdict = Verdict.on(path, generator)
    ledger.surrogate_scatter, ledger.surrogate_gain = verdict.error, verdict.gain(path.chart)
    # The survey, which it has spared the exact model, makes up for a small loss.
    if verdict.total > _MOST_SCATTER or ledger.surrogate_gain < 0.5:
        raise Useless(f"its error in the log-likelihood scatters by {verdict.error:.2g}")
    ledger.spared = ledger.surrogate_evaluations
    return path


def _whole(points: Tensor, exact: Target, generator: torch.Generator) -> Tensor:
    """The surrogate's coordinates, and draws from the prior for the others."""
    rest = draws.normal((len(points), exact.prior.dim - points.shape[1]), generator, points.dtype)
    return torch.cat([points, rest], 1)


def _find_holes(model: Residuals, exact: Target, chart: Map, generator: torch.Generator) -> None:
    """No draw could come to where only the surrogate fails."""
    x = draws.normal((_PROBES, model.dim), generator, torch.float64)
    mapped = to_prior(model, chart, x)
    holes = chart.point(x, mapped.informed)[mapped.log_likelihood.isnan()].to(model.dtype)
    if len(holes):
        solved = exact.evaluate(_whole(holes[:_FOR_THE_MEAN], exact, generator)).log_likelihood
        if (share := float(solved.isfinite().double().mean()) * len(holes) / _PROBES) > _HOLES:
            raise Useless(f"it has no value at {share:.0%} of the posterior")


def _take_out_the_mean(
    model: Residuals, exact: Target, chart: Map, generator: torch.Generator
) -> float:
    """Offset its predictions; return the length of the error that is left, in noise levels."""
    x, chart = (
        draws.normal((_FOR_THE_MEAN, model.dim), generator, torch.float64),
        replace(chart, curved=True),
    )
    mapped = to_prior(model, chart, x)
    points = chart.point(x, mapped.informed).nan_to_num()
    solved = exact.evaluate(_whole(points.to(model.dtype), exact, generator))
    if solved.predictions.shape != mapped.predictions.shape:
        return 0.0
    kept = solved.log_likelihood.isfinite() & mapped.log_likelihood.isfinite()
    if not kept.any():
        raise Useless("the exact model has no value near its peak")
    errors = (solved.predictions - mapped.predictions)[kept]
    model.target.offset = offset = errors.mean(0).to(model.dtype)
    return float(((errors - offset) / model.log_noise(points[kept]).exp()).norm(dim=1).median())
