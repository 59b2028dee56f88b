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
from torchsmc.linearised.rto import RTOMap, departs, to_prior, without_volume
from torchsmc.linearised.trials import scatter_of, unevenness
from torchsmc.multifidelity import records
from torchsmc.multifidelity.guided import CorrectionKind, Guided
from torchsmc.multifidelity.learner import Learner
from torchsmc.multifidelity.records import PoorSurrogate, SurrogateState
from torchsmc.multifidelity.shear import pinned_by
from torchsmc.smc.state import Unsuitable
from torchsmc.smc.target import Target, if_differentiable


def _draws_per_particle(scatter: float) -> float:
    """About how many draws a particle takes, with its moves, if the log weights scatter by σ.

    Tempering takes about √(1 + σ²) stages. A proposal is refused more often as σ grows, and the
    rule of thumb is that each stage takes 1 + σ² of them.
    """
    return math.hypot(1, scatter) ** 3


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

    @property
    def log_price(self) -> float:
        """The log of the exact solves that an effective draw takes, if the draws are thinned.

        Thinning takes out the map's scatter for nothing. An error of σ leaves a share exp(−σ²).
        """
        return math.log(self.correction.solves) + (self.factor * self.error) ** 2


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
        self.model.trend, self.model.target.offset, bias, error_norm = None, None, 0.0, math.inf
        rto = laplace_map(self.model, self.generator)
        if not isinstance(rto, Unsuitable):
            self.rto = rto
            if share := self._hole_share(rto):
                return PoorSurrogate(f"it has no value at {share:.1%} of the posterior"), 0, 0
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

        The reason is a `PoorSurrogate` if the surrogate is to blame. If one whose error the noise
        would hide gives no map, the problem is to blame. A curved map is refused unless it
        `may_curve`.
        """
        state, particles = self.state, self.settings.particles
        evaluations_before = state.surrogate_evaluations
        search, bias, error_norm = self._search()
        if isinstance(search, Unsuitable):
            if isinstance(search, PoorSurrogate) or error_norm < TUNING.standard_errors:
                return search
            return PoorSurrogate(f"on it {search.reason}")
        guided = Guided(self.model, search, self.exact, self.learner)
        if guided.rto.curved and not may_curve:
            return PoorSurrogate("it has not learnt the curved manifold")
        jacobian_solves = 0 if self.has_gradient else whole_jacobians(self.exact.prior.dim)
        search_solves = state.surrogate_evaluations - evaluations_before
        if self.model.has_gradient:
            search_solves += jacobian_solves
        share, budget = 1 + TUNING.overhead_share, math.inf
        if guided.alone and guided.pretrained:
            share = TUNING.lone_network_solve_share
            budget = share * (particles + jacobian_solves)
        best = self._best_correction(guided, budget)
        guided.correction, state.surrogate_scatter = best.correction, best.error
        # The uneven weights of a network that stands alone are its own fault.
        draws_each = 1 if guided.alone else _draws_per_particle(best.by_map)
        solves_without = search_solves + particles * guided.components.cost * draws_each
        if best.total > TUNING.max_scatter or particles * best.cost > share * solves_without:
            return PoorSurrogate(f"its error in the log-likelihood scatters by {best.error:.2g}")
        if self._lacks_a_mode(guided, best.log_weights):
            return PoorSurrogate("it lacks a part of the posterior that the exact model has")
        state.solves_without_surrogate = round(solves_without)
        state.findings += records.about_bias(bias, guided.rto.slopes)
        return guided

    def _judge_the_network(self, points: Tensor, errors: Tensor, noise: Tensor) -> None:
        """Drop a trained network unless it shortens the cheap model's `errors` at the `points`.

        The gain must exceed its standard error. If it does, the network's mean error is taken out.
        """
        assert self.learner is not None
        remaining = errors - self.learner.lack(points)
        if _is_shorter(remaining, errors, noise):
            self.learner.add_bias(remaining.mean(0))
        else:
            self.learner.network, self.learner.learns = None, False

    def _best_correction(self, guided: Guided, budget: float) -> Verdict:
        """Try the corrections on the same draws, and give the verdict on the cheapest for the run.

        One that takes further solves is tried only if it could pay, and if the run's exact solves
        then stay within the `budget`.
        """
        particles, count = self.settings.particles, TUNING.few_points
        coordinates = self._normal(count, guided.dim).to(self.model.dtype)

        def tried(correction: CorrectionKind) -> Verdict:
            guided.correction = correction
            trial = guided.evaluate(coordinates)
            if len(finite := trial[trial.log_likelihood.isfinite()]) < TUNING.check_points:
                return Verdict(correction, math.inf, 0.0, math.inf, trial.log_likelihood)
            errors, weights = guided.errors(finite), finite.log_likelihood
            error, by_map, total = map(scatter_of, (errors, weights - errors, weights))
            factor = TUNING.network_tail_factor if guided.alone and guided.rto.curved else 1.0
            return Verdict(correction, error, by_map, total, trial.log_likelihood, factor)

        # A shear needs predictions of the same data, and one map.
        if self.model.target.offset is None or guided.components.labels:
            return tried(CorrectionKind.NOTHING)
        verdicts = [tried(CorrectionKind.NOTHING)]
        dearer = [CorrectionKind.SOLVE] * bool(pinned_by(guided.rto).any())
        for correction in [*dearer, CorrectionKind.TWO_SOLVES]:
            least = math.log(correction.solves * (1 + count / particles))
            could_pay = min(verdict.log_price for verdict in verdicts) > least
            if could_pay and self.state.exact_evaluations + count * correction.solves <= budget:
                verdicts.append(tried(correction))
        return min(verdicts, key=lambda verdict: verdict.log_price)

    def _lacks_a_mode(self, guided: Guided, log_weights: Tensor) -> bool:
        """Whether the exact posterior has mass that the surrogate's maps do not reach.

        The exact model is solved at draws of the prior, and descends from those where it departs
        from the surrogate. From the others, the surrogate's own descents stand for it. A descent's
        end is not reached if it would outweigh all the trial draws together, even if each had the
        greatest weight that their `log_weights` make plausible.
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
        max_error = (TUNING.standard_errors * errors.nanmedian()).clamp(
            max=TUNING.surrogate_max_relative_error
        )
        usual = errors < max_error
        anchors = anchors[solved[:, 0].isfinite() & departs(solved, predicted) & ~usual]
        descents = len(anchors) if self.has_gradient else (TUNING.few_points // 2)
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
        if not len(points):
            return False
        weights = guided.weights_at(self.exact.evaluate(points), folds=False)
        # RML samples are rougher than the posterior's, as those that are reached show.
        scatter = unevenness(log_weights)
        reached = weights[weights <= multistart.weight_limit(log_evidence, scatter)]
        if len(reached) > TUNING.check_points:
            scatter = max(scatter, scatter_of(reached))
        limit = multistart.weight_limit(log_evidence, scatter)
        return bool(weights.max() > limit + math.log(len(log_weights)))

    def _completed(self, points: Tensor) -> Tensor:
        """The surrogate's `points`, with prior draws for the coordinates that it does not read."""
        rest = self._normal(len(points), self.exact.prior.dim - points.shape[1])
        return torch.cat([points, rest], 1).to(self.model.dtype)

    def _hole_share(self, rto: RTOMap) -> float:
        """The share of the posterior where only the surrogate has no value; 0 if it is bearable.

        With a limit of p, 2 / p cheap draws put a hole of 2 p one standard error above that limit.
        """
        probes = math.ceil(2 / TUNING.negligible_loss)
        mapped = to_prior(self.model, rto, x := self._normal(probes, self.model.dim))
        if not len(holes := rto.point(x, mapped.informed)[mapped.log_likelihood.isnan()]):
            return 0.0
        solved = self.exact.evaluate(
            self._completed(holes[: (TUNING.few_points // 2)])
        ).log_likelihood
        share = float(solved.isfinite().double().mean()) * len(holes) / probes
        return share * (share > TUNING.negligible_loss)

    def _take_out_the_mean(self, rto: RTOMap) -> tuple[float, float]:
        """Add to the surrogate's predictions any network's trend, and their mean error.

        Both are judged at a few draws of the map `rto`.

        Returns:
            In noise levels, the mean error's root mean square, and the median length of the error
            that is left. The length is NaN if no draw has a value in both models.
        """
        model, x = self.model, self._normal((TUNING.few_points // 2), self.model.dim)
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
        bias = (errors.mean(0) / noise).square().mean().sqrt()
        if self.learner and not self.learner.alone:
            model.trend = self._trend(rto, solved.coordinates[finite], errors, noise)
        if model.trend is not None:
            errors = errors - points[finite] @ model.trend.T
        model.target.offset = errors.mean(0).to(model.dtype)
        return float(bias), float(_lengths(errors, noise).median())

    def _trend(self, rto: RTOMap, points: Tensor, errors: Tensor, noise: Tensor) -> Tensor | None:
        """The network's trend at the centre of `rto`, if it shortens the `errors` at the `points`.

        An untrained network is taught first, if those errors would cost the run several times the
        solves that this takes.
        """
        learner, length = self.learner, float(_lengths(errors, noise).median())
        assert learner is not None
        further_draws = self.settings.particles * (_draws_per_particle(length) - 1)
        pays = further_draws > TUNING.max_rounds * TUNING.surrogate_training_solves
        if learner.learns and learner.network is None and pays:
            self._teach(rto)
        if learner.over_the_prior:
            self._judge_the_network(points, errors, noise)
        if learner.network is None or (trend := _jacobian(learner, rto.centre)) is None:
            return None
        remaining = errors - points[:, : self.model.dim].double() @ trend.T
        return trend if _is_shorter(remaining, errors, noise) else None

    def _teach(self, rto: RTOMap) -> None:
        """Train the network on what the cheap model lacks at draws of the map `rto`."""
        assert self.learner is not None
        x = self._normal(TUNING.surrogate_training_solves, self.model.dim)
        mapped = without_volume(self.model, replace(rto, curved=True), x)
        solved = self.exact.evaluate(self._completed(rto.point(x, mapped.informed).nan_to_num()))
        lacks = solved.predictions - mapped.predictions
        self.learner.learn(solved.coordinates, lacks, draws.seed_from(self.generator))


def _lengths(errors: Tensor, noise: Tensor) -> Tensor:
    """The lengths `[n]` of the `errors` `[n, m]` less their mean, in `noise` levels."""
    return ((errors - errors.mean(0)) / noise).norm(dim=1)


def _is_shorter(remaining: Tensor, errors: Tensor, noise: Tensor) -> bool:
    """Whether what is `remaining` of the `errors` is shorter, by more than a standard error."""
    gains = _lengths(errors, noise) - _lengths(remaining, noise)
    return len(gains) > 1 and bool(gains.mean() > gains.std() / len(gains) ** 0.5)


def _jacobian(learner: Learner, centre: Tensor) -> Tensor | None:
    """The network's Jacobian `[m, dim]` at the surrogate's coordinates `centre` `[dim]`.

    It is None if torch cannot differentiate the prior, or if it is too large to keep.
    """
    assert learner.network is not None
    if len(learner.fractions) * len(centre) > TUNING.array_numbers:
        return None
    with torch.enable_grad(), if_differentiable():
        leaf = centre.clone().requires_grad_()
        point = torch.nn.functional.pad(leaf, (0, learner.prior.dim - len(leaf)))[None]
        lacks = learner.network(*learner.inputs(learner.prior(point)))[0]
        return torch.stack(
            [torch.autograd.grad(each, leaf, retain_graph=True)[0] for each in lacks]
        )
    return None
