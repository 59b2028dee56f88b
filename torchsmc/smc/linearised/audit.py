"""Whether a surrogate is fit to make the map, and how to mend it. A few exact solves decide."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.smc import doubts
from torchsmc.smc.learner import Learner
from torchsmc.smc.linearised.guards import Unfit
from torchsmc.smc.linearised.guided import GuidedPath, Mend
from torchsmc.smc.linearised.residuals import Residuals
from torchsmc.smc.linearised.shear import pinned_by
from torchsmc.smc.linearised.straightening import Map, to_prior
from torchsmc.smc.linearised.survey import plain_map, scatter_of, survey
from torchsmc.smc.state import Ledger
from torchsmc.smc.surrogate import Useless
from torchsmc.smc.target import Target

#: So many exact solves find the surrogate's mean error, and up to so many draws try each way to
#: mend it.
_FOR_THE_MEAN, _TRIAL = 24, 64
#: So many of the surrogate's own look for places where it has no value; a share is put up with.
_PROBES, _HOLES = 256, 0.005
#: A surrogate whose varying error is this short, in noise levels, is not to blame for a failed map.
_FAITHFUL = 3.0
#: Beyond this scatter of the log weights, tempering is too long a way.
_MOST_SCATTER = 6.0
#: A draw by the curved map costs this many solves, and one for each informed direction.
_CHORDS = 8
#: A surrogate is dropped if the run would take more exact solves with it by this factor.
_PUT_UP_WITH = 1.2
#: A dearer way to mend is tried only if it could save this factor, and its trial.
_WORTH_A_TRIAL = 1.5
#: A network that is still to learn will screen the draws, which leaves about this share of the
#: weights' scatter among those that are solved.
_SCREENED = 0.75
#: A network that stands alone errs without bound where a curved sheet leaves its examples. The
#: weights then have tails that no trial shows, and cost like this many times their scatter.
_TAILED = 2.0


def _draws(scatter: float) -> float:
    """About how many a particle takes, with its moves, where log weights scatter so."""
    return max(1, 0.6 + 1.5 * scatter**2 + 0.1 * scatter**4)


class Verdict(NamedTuple):
    """On a way to mend: how the log weights scatter by the surrogate, by the map, and in all.

    The run will cost as if they scattered by `factor` times that.
    """

    mend: Mend
    error: float
    own: float
    total: float
    factor: float = 1.0

    @property
    def cost(self) -> float:
        """About the exact solves for each particle."""
        return self.mend.solves * _draws(self.factor * self.total)


@dataclass
class Audit:
    """Of the surrogate `model`.

    Attributes:
        further: The solves that a survey of the exact model would take, beyond one with a gradient.
    """

    model: Residuals
    exact: Target
    learner: Learner | None
    ledger: Ledger
    particles: int
    further: int
    generator: torch.Generator
    chart: Map | None = None

    def _normal(self, *shape: int) -> Tensor:
        return draws.normal(shape, self.generator, torch.float64)

    def path(self, may_curve: bool) -> GuidedPath:
        """Raises `Useless` for a poor surrogate, and `Unfit` if a faithful one has no map."""
        model, ledger, before = self.model, self.ledger, self.ledger.surrogate_evaluations
        model.target.offset, size = None, torch.inf
        try:
            self.chart = chart = plain_map(model, self.generator)
            self._find_holes(chart)
            bias, size = self._take_out_the_mean(chart)
            found = survey(model, self.generator, chart.centre[None])
        except Unfit as reason:
            if size < _FAITHFUL:
                raise
            raise Useless(f"on it {reason}") from reason
        if found.chart.curved and not may_curve:
            raise Useless("it has not learnt the curved sheet")
        spared = ledger.surrogate_evaluations - before + self.further * model.has_gradient
        path = GuidedPath(model, found, self.exact, self.learner, Mend.NOTHING)
        best = self._best_mend(path)
        path.mend, ledger.surrogate_scatter = best.mend, best.error
        each = _CHORDS + len(path.chart.directions) if path.chart.curved else 1
        # The uneven weights of a network that stands alone are its own fault.
        unaided = spared + self.particles * each * (1 if path.alone else _draws(best.own))
        if best.total > _MOST_SCATTER or self.particles * best.cost > _PUT_UP_WITH * unaided:
            raise Useless(f"its error in the log-likelihood scatters by {best.error:.2g}")
        ledger.unaided = round(unaided)
        ledger.warnings += doubts.about_bias(bias)
        return path

    def _best_mend(self, path: GuidedPath) -> Verdict:
        count, learner = min(max(self.particles // 4, _TRIAL // 2), _TRIAL), self.learner
        coordinates = self._normal(count, self.exact.prior.dim).to(self.model.dtype)
        factor = _SCREENED if path.untaught else 1.0
        if path.alone and path.chart.curved:
            factor = _TAILED

        def tried(mend: Mend) -> Verdict:
            path.mend = mend
            drawn = path.evaluate(coordinates)
            if len(drawn := drawn[drawn.log_likelihood.isfinite()]) < count / 4:
                return Verdict(mend, torch.inf, 0.0, torch.inf)
            errors, weights = path.errors(drawn), drawn.log_likelihood
            error, own, total = map(scatter_of, (errors, weights - errors, weights))
            return Verdict(mend, error, own, total, factor)

        if self.model.target.offset is None:  # Its predictions are not the exact model's.
            return tried(Mend.NOTHING)
        verdicts = [tried(Mend(learner is not None and learner.corrects))]
        for mend in [Mend.SOLVE] * bool(pinned_by(path.chart).any()) + [Mend.TWO_SOLVES]:
            at_best = _WORTH_A_TRIAL * _draws(verdicts[0].own) + count / self.particles
            if min(own.cost for own in verdicts) > mend.solves * at_best:
                verdicts.append(tried(mend))
        return min(verdicts, key=lambda own: own.cost)

    def _whole(self, points: Tensor) -> Tensor:
        """The surrogate's coordinates, and draws from the prior for the others."""
        rest = self._normal(len(points), self.exact.prior.dim - points.shape[1])
        return torch.cat([points, rest], 1).to(self.model.dtype)

    def _find_holes(self, chart: Map) -> None:
        """No draw could come to where only the surrogate fails."""
        mapped = to_prior(self.model, chart, x := self._normal(_PROBES, self.model.dim))
        if len(holes := chart.point(x, mapped.informed)[mapped.log_likelihood.isnan()]):
            solved = self.exact.evaluate(self._whole(holes[:_FOR_THE_MEAN])).log_likelihood
            if (share := float(solved.isfinite().double().mean()) * len(holes) / _PROBES) > _HOLES:
                raise Useless(f"it has no value at {share:.0%} of the posterior")

    def _take_out_the_mean(self, chart: Map) -> tuple[float, float]:
        """Offset its predictions. Returns, in noise levels, a datum's typical offset and the length
        of the error that is left."""
        model, x = self.model, self._normal(_FOR_THE_MEAN, self.model.dim)
        mapped = to_prior(model, replace(chart, curved=True), x)
        points = chart.point(x, mapped.informed).nan_to_num()
        solved = self.exact.evaluate(self._whole(points))
        if solved.predictions.shape != mapped.predictions.shape:
            return 0.0, 0.0
        if not (kept := solved.log_likelihood.isfinite() & mapped.log_likelihood.isfinite()).any():
            raise Useless("the exact model has no value near its peak")
        errors, noise = (
            (solved.predictions - mapped.predictions)[kept],
            model.log_noise(points[kept]).exp(),
        )
        model.target.offset = offset = errors.mean(0).to(model.dtype)
        bias = (offset / noise).square().mean().sqrt()
        return float(bias), float(((errors - offset) / noise).norm(dim=1).median())
