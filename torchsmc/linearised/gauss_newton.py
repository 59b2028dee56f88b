"""Gauss–Newton descent: to the MAP point, and from prior draws to RML samples.

An *RML sample* (randomised maximum likelihood) minimises the cost

    (|z − anchor|² + |r(z) + jitter|²) / 2,

for an anchor drawn from the prior and a jitter drawn from the noise. For a linear model that is a
posterior draw. For any other it is a point near wherever the posterior has mass, found without help
from the RTO map. With no anchor and no jitter, the minimum is the MAP point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.scoring import Scoring, times, turning_traces, with_the_field
from torchsmc.linearised.spectrum import Spectrum, jacobians_at_once
from torchsmc.mixture.gaussians import cholesky, cholesky_solved, identity

#: However loose the tolerance is, an unknown noise is improved until it promises no more than this
#: in log evidence, which leaves it within one standard deviation of its best value.
_MAX_NOISE_GAIN = 0.5


class RMLSamples(NamedTuple):
    """Where descents ended, and how much of the posterior lies near each end.

    Attributes:
        points: `[n, dim]`.
        log_masses: `[n]`, the log evidence of the model as it is linearised at each end, less the
            error in the last step's predicted gain. It is −inf for a descent that failed, or that
            stopped early where the model is known.
    """

    points: Tensor
    log_masses: Tensor


@dataclass(frozen=True)
class Descent:
    """Gauss–Newton with a line search, for a batch of points that each have their own Jacobian.

    Attributes:
        spectrum: Its left singular vectors are the combinations of residuals that the coordinates
            can change. Only those, and one more for the rest of the misfit, are differentiated.
        noisy: The coordinates of an unknown noise. Its joint maximum with the field would be at
            zero noise, so it goes to where the evidence of the linearised model is highest.
        tolerance: A descent ends with the first step that promises to lower the cost by less.
        explains: Given points and their residuals, it says which descents may stop early.
    """

    model: Residuals
    spectrum: Spectrum
    noisy: Tensor
    tolerance: float
    explains: Callable[[Tensor, Tensor], Tensor] | None = None

    def __call__(self, start: Tensor, anchors: Tensor, jitter: Tensor) -> RMLSamples:
        """Descend from `start` `[n, dim]`, for the `anchors` `[n, dim]` and `jitter` `[n, m]`."""
        size = jacobians_at_once((len(self.spectrum.values) + 1) * self.model.dim, start.device)
        if start.is_cpu:
            size = min(size, TUNING.descents_at_once)
        dealt = self.model.target.dealt
        return RMLSamples(*dealt(self._run, size, start, anchors, jitter, tag=self.tolerance))

    def _run(self, start: Tensor, anchors: Tensor, jitter: Tensor) -> RMLSamples:
        """The descents of one block, each of which leaves the batch when it has converged."""
        points, log_masses = start.clone(), torch.full_like(start[:, 0], -torch.inf)
        misfits = self.model.at(points).residuals + jitter
        active = misfits[:, 0].isfinite().nonzero()[:, 0]
        inflations = torch.full_like(log_masses, torch.inf)
        for _ in range(TUNING.max_iterations):
            if self.explains is not None:
                explained = self.explains(points[active], (misfits - jitter)[active])
                log_masses[active] = log_masses[active].masked_fill(explained, -torch.inf)
                active = active[~explained]
            if not len(active):
                break
            inflations[active] = inflation = self._inflation(inflations[active], misfits[active])
            state = (part[active] for part in (points, anchors, jitter, misfits))
            step = _Step(self.model, self._span(inflation), self.noisy, inflation[:, None], *state)
            noise_step, noise_gain = step.noise_step()
            moved, misfits[active], gain = step.line_search()
            points[active] = self._with_noise_step(moved, noise_step)
            log_mass = step.log_evidence() - (step.predicted_gain - gain).abs()
            log_masses[active] = log_mass.where(inflation == 1, -torch.inf)
            promising = (step.predicted_gain > self.tolerance) & (gain > 0)
            promising |= noise_gain > min(self.tolerance, _MAX_NOISE_GAIN)
            active = active[promising | (inflation > 1)]
        return RMLSamples(points, log_masses.nan_to_num(-torch.inf, -torch.inf, -torch.inf))

    def _inflation(self, previous: Tensor, misfits: Tensor) -> Tensor:
        """The next step's factor `[n]` on the noise. It at least halves, until it is 1."""
        typical_misfit = (misfits @ self.spectrum.left.T).square().mean(1).sqrt()
        return (previous / 2).fmin(TUNING.noise_inflation * typical_misfit).clamp(min=1)

    def _span(self, inflation: Tensor) -> Tensor:
        """The combinations of residuals `[p, m]` that still inform under the inflated noise."""
        least = float(inflation.min())
        return (self.spectrum.above(TUNING.informed * least) if least > 1 else self.spectrum).left

    def _with_noise_step(self, points: Tensor, noise_step: Tensor) -> Tensor:
        """Add the `noise_step` to the noisy coordinates of `points`, in place.

        If that changes the prior's unknown spread, the field's coordinates make up for it, so that
        the field and its predictions stay as they are.
        """
        before = self.model.log_spread(points)
        points[:, self.noisy] += noise_step
        if self.model.spread:
            points[:, self.model.spread.field] *= (before - self.model.log_spread(points)).exp()
        return points


class _Step:
    """One Gauss–Newton step on the cost (|d|² + |r + jitter|² / s²) / 2, where d = z − anchor.

    Let the orthonormal rows of M combine the residuals, with f = M(r + jitter) and J = M ∂r/∂z. The
    step is solved in the space of those few combinations:

        δ = −d − Jᵀλ,    where (JJᵀ + s²I) λ = f − Jd.

    Attributes:
        span: `[p, m]`, the rows of M that all the points share.
        mixes: M, `[n, p or p + 1, m]`. Its last row is the direction of the misfit outside the
            span, if there is any room there.
        inflation: s, `[n, 1]`.
        jacobian: J, without the columns of an unknown noise.
        factor: The Cholesky factor of JJᵀ + s²I.
        offset, change: d and δ, `[n, dim]`.
        mixed_misfit: f.
        predicted_misfit: f + Jδ = s²λ.
        predicted_gain: `[n]`, by how much δ lowers the linear model's cost.
    """

    def __init__(
        self, model: Residuals, span: Tensor, noisy: Tensor, inflation: Tensor, *state: Tensor
    ) -> None:
        self.model, self.span, self.noisy, self.inflation = model, span, noisy, inflation
        self.points, anchors, self.jitter, misfit = state
        self.mixes = span.expand(len(misfit), -1, -1)
        if len(span) < model.count:
            outside = torch.nn.functional.normalize(misfit - misfit @ span.T @ span)
            self.mixes = torch.cat([self.mixes, outside[:, None]], 1)
        self.answers, jacobian = model.rows(self.points, self.mixes)
        self.jacobian = jacobian = jacobian.nan_to_num_(0, 0, 0).index_fill_(2, noisy, 0)
        noise_variance = inflation[..., None] ** 2 * identity(jacobian.shape[1], jacobian)
        self.factor = cholesky(jacobian @ jacobian.mT + noise_variance)

        offset = self.points - anchors
        self.noise_offset, self.offset = offset[:, noisy], offset.index_fill(1, noisy, 0)
        self.misfit = self.answers.residuals + self.jitter
        self.mixed_misfit = times(self.mixes, self.misfit)
        multipliers = self._solve(self.mixed_misfit - times(jacobian, self.offset))
        self.change = -self.offset - times(jacobian.mT, multipliers)
        self.predicted_misfit = inflation**2 * multipliers
        predicted_cost = self._cost(self.offset + self.change, self.predicted_misfit)
        self.predicted_gain = self._cost(self.offset, self.mixed_misfit) - predicted_cost

    def _solve(self, vectors: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """(JJᵀ + s²I)⁻¹ times `vectors`, for as many of J's leading rows as they have entries."""
        size = vectors.shape[1]
        return cholesky_solved(self.factor[rows, :size, :size], vectors)

    def _cost(self, offset: Tensor, misfit: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """(|offset|² + |misfit|² / s²) / 2, for the points `rows`."""
        return (offset.square().sum(1) + (misfit / self.inflation[rows]).square().sum(1)) / 2

    def _spanned_residuals(self) -> tuple[Tensor, Tensor]:
        """The residuals within the span: ρ at z, and ρ₀ = ρ − Jz at the prior's mean."""
        at_point = self.answers.residuals @ self.span.T
        return at_point, at_point - times(self.jacobian[:, : len(self.span)], self.points)

    def log_evidence(self) -> Tensor:
        """The log evidence `[n]` of the model as it is linearised at each point, if s = 1.

        With C = JJᵀ + I, it is log L(z) − (ρ₀ᵀC⁻¹ρ₀ − |ρ|² + |θ|² + log det C) / 2, where θ are the
        coordinates of an unknown noise.
        """
        at_point, at_mean = self._spanned_residuals()
        log_volume = self.factor.diagonal(dim1=1, dim2=2)[:, : len(self.span)].log().sum(1)
        squares = (at_mean * self._solve(at_mean)).sum(1) - at_point.square().sum(1)
        squares += self.points[:, self.noisy].square().sum(1)
        return self.answers.log_likelihood - squares / 2 - log_volume

    def noise_step(self) -> tuple[Tensor, Tensor]:
        """A step `[n, h]` of Fisher scoring for an unknown noise, and its gain in log evidence.

        Both are zero while the noise is inflated.
        """
        if not len(self.noisy):
            return self.points[:, :0], 0 * self.predicted_gain
        model, size = self.model, len(self.span)
        at_point, at_mean = self._spanned_residuals()
        factor, multipliers = self.factor[:, :size, :size], self._solve(at_mean)
        # The fit's hat matrix is spanᵀ span − whitened_spanᵀ whitened_span.
        whitened_span = torch.linalg.solve_triangular(factor, self.span, upper=False)
        degrees_of_freedom = 1 - self.span.square().sum(0) + whitened_span.square().sum(1)
        fitted = self.answers.residuals + (multipliers - at_point) @ self.span
        slopes = model.noise_slopes(self.points, self.noisy)
        field = model.spread.field if model.spread else slice(0)
        field_mean = -times(self.jacobian[:, :size].mT, multipliers)[:, field]
        field_square = field_mean.square().sum(1, keepdim=True)
        squares = torch.cat([model.likelihood._noise_sensitivity(fitted), field_square], 1)
        scoring = Scoring.of(
            slopes, squares, with_the_field(model, degrees_of_freedom), self.noise_offset
        )
        if model.likelihood._recombines:
            derivatives = model.turns(self.points, self.noisy, fitted[:, None])[:, :, 0]
            traces = partial(turning_traces, model, self.points, self.noisy)
            hat_traces = traces(self.span.expand_as(whitened_span)) - traces(whitened_span)
            scoring = scoring.with_correlation(derivatives.nan_to_num(), fitted, hat_traces)
        step, gain = scoring.step()
        return step * (self.inflation == 1), gain * (self.inflation[:, 0] == 1)

    def line_search(self) -> tuple[Tensor, Tensor, Tensor]:
        """The points after the step, their misfits, and by how much each has lowered its cost.

        Each length tδ is tried, and then corrected for curvature, until a trial gains enough of
        the predicted t(2 − t) × `predicted_gain`. A point for which none does stays where it is.
        """
        ends, misfits = self.points.clone(), self.misfit.clone()
        gains, cost = torch.zeros_like(self.predicted_gain), self._cost(self.offset, self.misfit)
        usable = self.predicted_gain.isfinite().nonzero()[:, 0]
        with self.model.target.unfinished(len(usable), usable.device) as left:
            for number in range(TUNING.step_lengths * (1 + TUNING.corrections)):
                if not len(rows := usable[left.rows]):
                    break
                halvings, corrections = divmod(number, 1 + TUNING.corrections)
                if not corrections:
                    length = 0.5**halvings
                    change = length * self.change
                    aim = torch.lerp(self.mixed_misfit, self.predicted_misfit, length)
                trial = self.points[rows] + change[rows]
                misfit = self.model.at(trial, left.live).residuals + self.jitter[rows]
                gain = cost[rows] - self._cost(self.offset[rows] + change[rows], misfit, rows)
                predicted = self.predicted_gain[rows] * length * (2 - length)
                accepted = left.among(
                    gain >= TUNING.sufficient_gain * predicted - TUNING.settled_gain
                )
                ends[rows] = trial.where(accepted[:, None], ends[rows])
                misfits[rows] = misfit.where(accepted[:, None], misfits[rows])
                gains[rows] = gain.where(accepted, gains[rows])
                misfit = misfit[left.keep(~accepted)]
                if corrections < TUNING.corrections and len(rows := usable[left.rows]):
                    change[rows] -= self._correction(rows, misfit, aim[rows], change[rows])
        return ends, misfits, gains

    def _correction(self, rows: Tensor, misfit: Tensor, aim: Tensor, change: Tensor) -> Tensor:
        """The chord step Jᵀ(JJᵀ + s²I)⁻¹(M `misfit` − `aim`), cut to the length of `change`.

        Taken off a trial's `change`, it brings the misfit back toward the linear model's `aim`.
        """
        excess = (times(self.mixes[rows], misfit) - aim).nan_to_num(0, 0, 0)
        correction = times(self.jacobian[rows].mT, self._solve(excess, rows))
        ratio = change.norm(dim=1, keepdim=True) / correction.norm(dim=1, keepdim=True)
        return correction * ratio.nan_to_num(0).clamp(max=1)
