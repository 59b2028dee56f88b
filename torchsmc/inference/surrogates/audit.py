"""Whether a surrogate is fit to make the map, and how to correct it. A few exact solves decide."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc.inference.diagnostics import findings
from torchsmc.inference.references.guards import Unfit
from torchsmc.inference.references.residuals import Residuals
from torchsmc.inference.references.rto import RTOMap, to_prior
from torchsmc.inference.references.rto_fit import fit_map, laplace_map, scatter_of
from torchsmc.inference.runtime.target import Target
from torchsmc.inference.state import State
from torchsmc.inference.surrogates.guided import CorrectionKind, GuidedPath
from torchsmc.inference.surrogates.learner import Learner
from torchsmc.inference.surrogates.shear import pinned_by
from torchsmc.inference.surrogates.surrogate import Useless

#: So many exact solves find the surrogate's mean error, and up to so many draws try each way to
#: correct it.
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
#: A dearer way to correct is tried only if it could save this factor, and its trial.
_WORTH_A_TRIAL = 1.5
#: A network that is still to learn will preselect the draws, which leaves about this share of the
#: weights' scatter among those that are solved.
_PRESELECTED = 0.75
#: A network that stands alone errs without bound where a curved manifold leaves its examples. The
#: weights then have tails that no trial shows, and cost like this many times their scatter.
_TAILED = 2.0


def _draws(scatter: float) -> float:
    """About how many a particle takes, with its moves, where log weights scatter so."""
    return max(1, 0.6 + 1.5 * scatter**2 + 0.1 * scatter**4)


class Verdict(NamedTuple):
    """On a way to correct: how the log weights scatter by the surrogate, by the map, and in all.

    The run will cost as if they scattered by `factor` times that.
    """

    correction: CorrectionKind
    error: float
    own: float
    total: float
    factor: float = 1.0

    @property
    def cost(self) -> float:
        """About the exact solves for each particle."""
        return self.correction.solves * _draws(self.factor * self.total)


@dataclass
class Audit:
    """Of the surrogate `model`.

    Attributes:
        further: The solves that a map of the exact model would take, beyond one with a gradient.
    """

    model: Residuals
    exact: Target
    learner: Learner | None
    state: State
    particles: int
    further: int
    generator: torch.Generator
    rto: RTOMap | None = None

    def _normal(self, *shape: int) -> Tensor:
        return draws.normal(shape, self.generator, torch.float64)

    def path(self, may_curve: bool) -> GuidedPath:
        """Raises `Useless` for a poor surrogate, and `Unfit` if a faithful one has no map."""
        model, state, before = self.model, self.state, self.state.surrogate_evaluations
        model.target.offset, size = None, torch.inf
        try:
            self.rto = rto = laplace_map(model, self.generator)
            self._find_holes(rto)
            bias, size = self._take_out_the_mean(rto)
            found = fit_map(model, self.generator, rto.centre[None])
        except Unfit as reason:
            if size < _FAITHFUL:
                raise
            raise Useless(f"on it {reason}") from reason
        if found.rto.curved and not may_curve:
            raise Useless("it has not learnt the curved manifold")
        spared = state.surrogate_evaluations - before + self.further * model.has_gradient
        path = GuidedPath(model, found, self.exact, self.learner, CorrectionKind.NOTHING)
        best = self._best_correction(path)
        path.correction, state.surrogate_scatter = best.correction, best.error
        each = _CHORDS + len(path.rto.directions) if path.rto.curved else 1
        # The uneven weights of a network that stands alone are its own fault.
        solves_without_surrogate = spared + self.particles * each * (
            1 if path.alone else _draws(best.own)
        )
        if (
            best.total > _MOST_SCATTER
            or self.particles * best.cost > _PUT_UP_WITH * solves_without_surrogate
        ):
            raise Useless(f"its error in the log-likelihood scatters by {best.error:.2g}")
        state.solves_without_surrogate = round(solves_without_surrogate)
        state.warnings += findings.about_bias(bias)
        return path

    def _best_correction(self, path: GuidedPath) -> Verdict:
        count, learner = min(max(self.particles // 4, _TRIAL // 2), _TRIAL), self.learner
        coordinates = self._normal(count, self.exact.prior.dim).to(self.model.dtype)
        factor = _PRESELECTED if path.untrained else 1.0
        if path.alone and path.rto.curved:
            factor = _TAILED

        def tried(correction: CorrectionKind) -> Verdict:
            path.correction = correction
            drawn = path.evaluate(coordinates)
            if len(drawn := drawn[drawn.log_likelihood.isfinite()]) < count / 4:
                return Verdict(correction, torch.inf, 0.0, torch.inf)
            errors, weights = path.errors(drawn), drawn.log_likelihood
            error, own, total = map(scatter_of, (errors, weights - errors, weights))
            return Verdict(correction, error, own, total, factor)

        if self.model.target.offset is None:  # Its predictions are not the exact model's.
            return tried(CorrectionKind.NOTHING)
        verdicts = [tried(CorrectionKind(learner is not None and learner.corrects))]
        for correction in [CorrectionKind.SOLVE] * bool(pinned_by(path.rto).any()) + [
            CorrectionKind.TWO_SOLVES
        ]:
            at_best = _WORTH_A_TRIAL * _draws(verdicts[0].own) + count / self.particles
            if min(own.cost for own in verdicts) > correction.solves * at_best:
                verdicts.append(tried(correction))
        return min(verdicts, key=lambda own: own.cost)

    def _whole(self, points: Tensor) -> Tensor:
        """The surrogate's coordinates, and draws from the prior for the others."""
        rest = self._normal(len(points), self.exact.prior.dim - points.shape[1])
        return torch.cat([points, rest], 1).to(self.model.dtype)

    def _find_holes(self, rto: RTOMap) -> None:
        """No draw could come to where only the surrogate fails."""
        mapped = to_prior(self.model, rto, x := self._normal(_PROBES, self.model.dim))
        if len(holes := rto.point(x, mapped.informed)[mapped.log_likelihood.isnan()]):
            solved = self.exact.evaluate(self._whole(holes[:_FOR_THE_MEAN])).log_likelihood
            if (share := float(solved.isfinite().double().mean()) * len(holes) / _PROBES) > _HOLES:
                raise Useless(f"it has no value at {share:.0%} of the posterior")

    def _take_out_the_mean(self, rto: RTOMap) -> tuple[float, float]:
        """Offset its predictions. Returns, in noise levels, a datum's typical offset and the length
        of the error that is left."""
        model, x = self.model, self._normal(_FOR_THE_MEAN, self.model.dim)
        mapped = to_prior(model, replace(rto, curved=True), x)
        points = rto.point(x, mapped.informed).nan_to_num()
        solved = self.exact.evaluate(self._whole(points))
        if solved.predictions.shape != mapped.predictions.shape:
            return 0.0, 0.0
        if not (kept := solved.log_likelihood.isfinite() & mapped.log_likelihood.isfinite()).any():
            raise Useless("the exact model has no value near its MAP point")
        errors = (solved.predictions - mapped.predictions)[kept]
        noise = model.log_noise(points[kept]).exp()
        model.target.offset = offset = errors.mean(0).to(model.dtype)
        bias = (offset / noise).square().mean().sqrt()
        return float(bias), float(((errors - offset) / noise).norm(dim=1).median())
