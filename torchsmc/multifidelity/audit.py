"""Whether a surrogate is fit to make the map, and how to correct it. A few exact solves decide."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.linearised import multistart
from torchsmc.linearised import reference as linearised
from torchsmc.linearised.differences import Differences, whole_jacobians
from torchsmc.linearised.laplace import laplace_map
from torchsmc.linearised.records import SearchSettings
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import RTOMap, departs, to_prior
from torchsmc.linearised.trials import scatter_of, unevenness
from torchsmc.multifidelity import records
from torchsmc.multifidelity.guided import SHARE_ALONE, CorrectionKind, Guided
from torchsmc.multifidelity.learner import Learner
from torchsmc.multifidelity.records import PoorSurrogate, SurrogateState
from torchsmc.multifidelity.shear import pinned_by
from torchsmc.smc.state import Unsuitable
from torchsmc.smc.target import Target

#: This many exact solves find the surrogate's mean error, to a fifth of the error's scatter. As
#: many at most ask whether the exact model has a value where the surrogate has none.
_AUDIT_SOLVES = 24
#: Each correction is tried on this share of the particles, so a trial is a small part of a run.
_TRIAL_SHARE = 0.25
#: A trial has at least this many draws, for the quantiles that measure its weights' scatter.
_MIN_TRIAL_DRAWS = 32
#: A trial has at most this many draws, which tell the corrections apart well enough.
_MAX_TRIAL_DRAWS = 64
#: A correction fails its trial if less than this share of the draws have any weight.
_MIN_FINITE_SHARE = 0.25
#: This many cheap draws look for holes: places where only the surrogate has no value. They are
#: enough to see a hole of about 1 % of the posterior.
_HOLE_PROBES = 256
#: No draw comes to a hole, so a surrogate is dropped if over this share of the probes find one.
_MAX_HOLE_SHARE = 0.005
#: A surrogate whose varying error is shorter than this, in noise levels, is so like the exact model
#: that it is not to blame if no map can be made.
_MAX_FAITHFUL_ERROR = 3.0
#: In the search for modes, this quantile of the starts' relative errors is the surrogate's usual
#: one. It is low, since most of the starts may lie where the surrogate is wrong.
_USUAL_ERROR_QUANTILE = 0.25
#: The exact model descends from a start whose relative error is this many times the usual one.
_UNUSUAL_ERROR_FACTOR = 5.0
#: A relative error above this is unusual in any case, for a surrogate may be wrong at every start.
_MAX_USUAL_ERROR = 0.25
#: An exact model without a gradient descends from at most this many starts, since each step then
#: costs a Jacobian of differences.
_MAX_DESCENTS_BY_DIFFERENCES = 24
#: A mode is missing if its log weight exceeds the limit of the map's by this much. Less may be the
#: long tail of a curved map's weights.
_MISSING_MODE_MARGIN = 5.0
#: A surrogate is dropped if the run would take this many times the exact solves of a run without
#: it. That is above 1, because both numbers are rough estimates.
_MAX_COST_RATIO = 1.2
#: A dearer correction is tried only if it could save this factor and its trial, for it seldom takes
#: out all of the error.
_MIN_SAVING_FACTOR = 1.5
#: A network that is still to learn will preselect the draws, which leaves about this share of the
#: weights' scatter among those that are solved.
_PRESELECTED_SCATTER_SHARE = 0.75
#: A network that stands alone, or was trained over the prior, errs without bound where a curved
#: manifold leaves its examples. The weights then have tails that no trial shows, and cost as if its
#: error were this many times as large.
_HEAVY_TAIL_FACTOR = 2.0
#: A trained network is kept if it leaves less than this share of the surrogate's varying error. A
#: smaller gain on so few solves may be chance.
_MAX_REMAINING_ERROR_SHARE = 0.9
#: The constant of the rule for a particle's draws. It is below 1, because slightly uneven weights
#: call for no further draw.
_DRAWS_CONSTANT = 0.6
#: The rule's draws for each unit of the log weights' variance, as their effective share falls.
_DRAWS_PER_VARIANCE = 1.5
#: The rule's draws for each unit of that variance squared, as very uneven weights call for moves.
_DRAWS_PER_SQUARED_VARIANCE = 0.1


def _draws_per_particle(scatter: float) -> float:
    """About how many draws a particle takes, with its moves, if the log weights scatter by σ.

    It is a rule of thumb, max(1, a + b σ² + c σ⁴).
    """
    draws_needed = (
        _DRAWS_CONSTANT
        + _DRAWS_PER_VARIANCE * scatter**2
        + _DRAWS_PER_SQUARED_VARIANCE * scatter**4
    )
    return max(1, draws_needed)


class Verdict(NamedTuple):
    """What some trial draws showed of one way to correct the surrogate.

    Attributes:
        correction: The way that was tried.
        error: The scatter of the log weights that is due to the surrogate's error.
        by_map: The scatter that is due to the map, which the exact model's map would have too.
        total: The scatter of the whole log weights.
        log_weights: Those of the trial draws.
        factor: The run will cost as if the log weights scattered by this many times `total`.
    """

    correction: CorrectionKind
    error: float
    by_map: float
    total: float
    log_weights: Tensor
    factor: float = 1.0

    @property
    def cost(self) -> float:
        """About how many exact solves each particle would take with this correction."""
        return self.correction.solves * _draws_per_particle(self.factor * self.total)


@dataclass
class Audit:
    """Makes a map from a surrogate, and tests it against the exact model before a run relies on it.

    Attributes:
        model: The surrogate's residuals.
        exact: Evaluates the exact model.
        has_gradient: Whether the exact model has one.
        learner: Holds the surrogate's network, if there is one.
        settings: The run's settings.
        state: The run's record, which takes the audit's counts and findings.
        generator: The source of the audit's draws.
        rto: The surrogate's first map, once there is one. It stays even if the audit fails.
    """

    model: Residuals
    exact: Target
    has_gradient: bool
    learner: Learner | None
    settings: SearchSettings
    state: SurrogateState
    generator: torch.Generator
    rto: RTOMap | None = None

    def _normal(self, *shape: int) -> Tensor:
        """Standard normal numbers of that `shape`, in float64."""
        return draws.normal(shape, self.generator, torch.float64)

    def _search(self) -> tuple[multistart.Search | Unsuitable, float, float]:
        """Take out the surrogate's mean error, and search it for the posterior's modes.

        Returns:
            The search's maps, or why there are none. Then, in noise levels, the mean error at a
            typical datum, and the length of the error that varies.
        """
        self.model.target.offset, bias, error_norm = None, 0.0, math.inf
        rto = laplace_map(self.model, self.generator)
        if not isinstance(rto, Unsuitable):
            self.rto = rto
            if share := self._hole_share(rto):
                return PoorSurrogate(f"it has no value at {share:.0%} of the posterior"), 0, 0
            bias, error_norm = self._take_out_the_mean(rto)
            if math.isnan(error_norm):
                return PoorSurrogate("the exact model has no value near its MAP point"), 0, 0
            rto = laplace_map(self.model, self.generator, rto.centre[None])
        if isinstance(rto, Unsuitable):
            return rto, bias, error_norm
        search = linearised.search(self.model, rto, self.settings, self.state, self.generator)
        return search, bias, error_norm

    def reference(self, may_curve: bool) -> Guided | Unsuitable:
        """The reference that the surrogate makes, with its cheapest correction; or why it cannot.

        The reason is a `PoorSurrogate` if the surrogate is to blame. If a faithful one gives no
        map, the problem is to blame. A curved map is refused unless it `may_curve`.
        """
        state, particles = self.state, self.settings.particles
        evaluations_before = state.surrogate_evaluations
        search, bias, error_norm = self._search()
        if isinstance(search, Unsuitable):
            if isinstance(search, PoorSurrogate) or error_norm < _MAX_FAITHFUL_ERROR:
                return search
            return PoorSurrogate(f"on it {search.reason}")
        guided = Guided(self.model, search, self.exact, self.learner)
        if guided.rto.curved and not may_curve:
            return PoorSurrogate("it has not learnt the curved manifold")
        jacobian_solves = 0 if self.has_gradient else whole_jacobians(self.exact.prior.dim)
        search_solves = state.surrogate_evaluations - evaluations_before
        if self.model.has_gradient:
            search_solves += jacobian_solves
        trained_alone = guided.alone and guided.pretrained
        budget = SHARE_ALONE * (particles + jacobian_solves) if trained_alone else math.inf
        best = self._best_correction(guided, budget)
        guided.correction, state.surrogate_scatter = best.correction, best.error
        # The uneven weights of a network that stands alone are its own fault.
        draws_each = 1 if guided.alone else _draws_per_particle(best.by_map)
        solves_without = search_solves + particles * guided.components.cost * draws_each
        max_solves = (SHARE_ALONE if trained_alone else _MAX_COST_RATIO) * solves_without
        if best.total > TUNING.max_scatter or particles * best.cost > max_solves:
            return PoorSurrogate(f"its error in the log-likelihood scatters by {best.error:.2g}")
        if self._lacks_a_mode(guided, best.log_weights):
            return PoorSurrogate("it lacks a part of the posterior that the exact model has")
        state.solves_without_surrogate = round(solves_without)
        state.findings += records.about_bias(bias)
        return guided

    def _judge_the_network(self, points: Tensor, errors: Tensor, noise: Tensor) -> None:
        """Drop a trained network unless it shortens the cheap model's `errors` at the `points`.

        A network that is kept has its own mean error there taken out.
        """
        assert self.learner is not None
        remaining = errors - self.learner.lack(points)
        norm_without, norm_with = (
            ((each - each.mean(0)) / noise).norm(dim=1).mean() for each in (errors, remaining)
        )
        if norm_with < _MAX_REMAINING_ERROR_SHARE * norm_without:
            self.learner.add_bias(remaining.mean(0))
        else:
            self.learner.network, self.learner.learns = None, False

    def _best_correction(self, guided: Guided, budget: float) -> Verdict:
        """Try the corrections on the same draws, and give the verdict on the cheapest for the run.

        One that takes further solves is tried only if it could pay, and if the run's exact solves
        then stay within the `budget`.
        """
        particles, learner = self.settings.particles, self.learner
        count = min(max(int(_TRIAL_SHARE * particles), _MIN_TRIAL_DRAWS), _MAX_TRIAL_DRAWS)
        coordinates = self._normal(count, guided.dim).to(self.model.dtype)
        if guided.alone and guided.rto.curved:
            scatter_factor = _HEAVY_TAIL_FACTOR
        else:
            scatter_factor = _PRESELECTED_SCATTER_SHARE if guided.untrained else 1.0

        def tried(correction: CorrectionKind) -> Verdict:
            guided.correction = correction
            trial = guided.evaluate(coordinates)
            if len(finite := trial[trial.log_likelihood.isfinite()]) < _MIN_FINITE_SHARE * count:
                return Verdict(correction, math.inf, 0.0, math.inf, trial.log_likelihood)
            errors, weights = guided.errors(finite), finite.log_likelihood
            error, by_map, total = map(scatter_of, (errors, weights - errors, weights))
            factor = scatter_factor
            if correction == CorrectionKind.NETWORK and guided.rto.curved and guided.pretrained:
                factor *= math.hypot(by_map, _HEAVY_TAIL_FACTOR * error) / math.hypot(by_map, error)
            return Verdict(correction, error, by_map, total, trial.log_likelihood, factor)

        # A shear needs predictions of the same data, and one map.
        if self.model.target.offset is None or guided.components.labels:
            return tried(CorrectionKind.NOTHING)
        verdicts = [tried(CorrectionKind(learner is not None and learner.corrects))]
        dearer = [CorrectionKind.SOLVE] * bool(pinned_by(guided.rto).any())
        draws_to_beat = (
            _MIN_SAVING_FACTOR * _draws_per_particle(verdicts[0].by_map) + count / particles
        )
        for correction in [*dearer, CorrectionKind.TWO_SOLVES]:
            best_cost = min(verdict.cost for verdict in verdicts)
            could_pay = best_cost > correction.solves * draws_to_beat
            if could_pay and self.state.exact_evaluations + count * correction.solves <= budget:
                verdicts.append(tried(correction))
        return min(verdicts, key=lambda verdict: verdict.cost)

    def _lacks_a_mode(self, guided: Guided, log_weights: Tensor) -> bool:
        """Whether the exact posterior has mass that the surrogate's maps do not reach.

        The exact model is solved at draws of the prior, and descends from those where it departs
        from the surrogate. From the others, the surrogate's own descents stand for it. A descent's
        end is not reached if its log weight is far above the trial draws' `log_weights`.
        """
        count = self.settings.descents
        rto = guided.rto
        exact = Residuals(self.exact, self.model.dtype)
        if not count or exact.count != self.model.count:
            self.state.findings += records.about_the_search(count, count)
            return False
        anchors = multistart.starts(rto, count, exact.dim, self.generator)
        anchors[:, rto.noisy] = rto.centre[rto.noisy]
        solved = exact.at(anchors).residuals - rto.residuals
        predicted = self.model.at(anchors[:, : self.model.dim]).residuals - rto.residuals
        errors = (solved - predicted).norm(dim=1) / solved.norm(dim=1)
        usual_error = errors.nanquantile(_USUAL_ERROR_QUANTILE)
        usual = errors < (_UNUSUAL_ERROR_FACTOR * usual_error).clamp(max=_MAX_USUAL_ERROR)
        anchors = anchors[solved[:, 0].isfinite() & departs(solved, predicted) & ~usual]
        descents = len(anchors) if self.has_gradient else _MAX_DESCENTS_BY_DIFFERENCES
        if len(anchors) and not self.has_gradient:
            exact = Differences(self.exact, self.model.dtype)
            descents *= exact.choose_step(self.generator) is None
        self.state.findings += records.about_the_search(len(anchors[descents:]), len(solved))
        if not len(anchors := anchors[:descents]):
            return False
        pad = (0, exact.dim - self.model.dim)
        padded = {
            n: torch.nn.functional.pad(getattr(rto, n), pad) for n in ("directions", "centre")
        }
        points, masses = multistart.rml_samples(
            exact,
            replace(rto, directions=padded["directions"], centre=padded["centre"]),
            anchors,
            self.generator,
        )
        log_evidence = multistart.log_mean(log_weights)
        points = points[masses > log_evidence + math.log(TUNING.negligible_share)].to(exact.dtype)
        limit = multistart.weight_limit(log_evidence, unevenness(log_weights))
        if not len(points):
            return False
        heaviest = guided.weights_at(self.exact.evaluate(points), folds=False).max()
        return bool(heaviest > limit + _MISSING_MODE_MARGIN)

    def _completed(self, points: Tensor) -> Tensor:
        """The surrogate's `points`, with prior draws for the coordinates that it does not read."""
        rest = self._normal(len(points), self.exact.prior.dim - points.shape[1])
        return torch.cat([points, rest], 1).to(self.model.dtype)

    def _hole_share(self, rto: RTOMap) -> float:
        """The share of the posterior where only the surrogate has no value; 0 if it is bearable."""
        mapped = to_prior(self.model, rto, x := self._normal(_HOLE_PROBES, self.model.dim))
        if not len(holes := rto.point(x, mapped.informed)[mapped.log_likelihood.isnan()]):
            return 0.0
        solved = self.exact.evaluate(self._completed(holes[:_AUDIT_SOLVES])).log_likelihood
        share = float(solved.isfinite().double().mean()) * len(holes) / _HOLE_PROBES
        return share * (share > _MAX_HOLE_SHARE)

    def _take_out_the_mean(self, rto: RTOMap) -> tuple[float, float]:
        """Add to the surrogate's predictions their mean error at a few draws of the map `rto`.

        Returns:
            In noise levels, that offset's root mean square, and the median length of the error
            that is left. The length is NaN if no draw has a value in both models.
        """
        model, x = self.model, self._normal(_AUDIT_SOLVES, self.model.dim)
        mapped = to_prior(model, replace(rto, curved=True), x)
        points = rto.point(x, mapped.informed).nan_to_num()
        solved = self.exact.evaluate(self._completed(points))
        if solved.predictions.shape != mapped.predictions.shape:
            return 0.0, 0.0
        finite = solved.log_likelihood.isfinite() & mapped.log_likelihood.isfinite()
        if not finite.any():
            return 0.0, math.nan
        errors = (solved.predictions - mapped.predictions)[finite]
        noise = model.log_noise(points[finite]).exp()
        if self.learner and self.learner.over_the_prior and self.learner.corrects:
            self._judge_the_network(solved.coordinates[finite], errors, noise)
        model.target.offset = offset = errors.mean(0).to(model.dtype)
        bias = (offset / noise).square().mean().sqrt()
        return float(bias), float(((errors - offset) / noise).norm(dim=1).median())
