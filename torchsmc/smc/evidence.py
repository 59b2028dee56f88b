"""The log evidence: from the stages' weights, and by bridge sampling from the fitted mixture."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Move
from torchsmc.mixture.fitting import Halves
from torchsmc.mixture.reference import CrossFit
from torchsmc.smc.blocks import Piece
from torchsmc.smc.bridge import bridge, inflation_of
from torchsmc.smc.context import Context, Population
from torchsmc.smc.diagnostics import findings
from torchsmc.smc.reference import Arrival
from torchsmc.smc.state import Estimate, State

#: Even weights that are all alike have been rounded.
_ROUNDING = 1e-9


def from_stages(state: State, particles: int) -> Estimate:
    """The product of the stages' mean weights."""
    value, variance, correlation = state.log_support, state.support_variance, 0.0
    for number, stage in enumerate(state.stages):
        share = particles / (state.drawn or particles) if number == 0 else 1
        value += stage.log_increment
        variance += share * max(1 / stage.ess - 1 / particles, 0) * inflation_of(correlation)
        correlation = stage.correlation
    # Neighbouring stages share their particles, and so their errors.
    variance = max(variance, 2 * state.two_sided_variance)
    return Estimate(value, max(math.sqrt(variance), _ROUNDING))


def lag_allowance(state: State) -> float:
    """How far `from_stages` may fall short because the particles trailed each stage's target.

    This is a rule of thumb, from comparing it with sharp bridge estimates.
    """
    return TUNING.lag_allowance * sum(stage.correlation for stage in state.stages[:-1])


def from_bridge(run: Context, at_posterior: Tensor, like: Tensor, fit: CrossFit | None) -> Estimate:
    """Bridge between the final particles and fresh draws: from the `fit` that they moved under, or
    else from the reference itself.

    Draws are added until the estimate is sharp, or they have cost a fair share of the run.
    """
    state, count, generator = run.state, len(at_posterior), run.generator
    before, correlation = state.exact_evaluations, state.stages[-1].correlation
    if state.start != "prior":  # The correlation that would inflate a variance as much.
        correlation = (max(state.inflation) - 1) / (max(state.inflation) + 1)
    at_reference: list[Tensor] = []
    drawn, each = 0, math.ceil(min(max(count / 2, TUNING.trial_draws), TUNING.max_points) / 2)

    def draw(piece: Piece) -> Tensor:
        noise = draws.normal(
            (piece.rows.stop - piece.rows.start, like.shape[1]), piece.generator, like.dtype
        )
        if fit is None:
            return run.reference.evaluate(noise).log_likelihood
        halves = replace(fit, middle=each)
        fresh = run.reference.evaluate(halves.draw(noise, piece.first, piece.generator))
        return fresh.log_likelihood - halves.log_ratio(fresh.coordinates, piece.first)

    while True:
        drawers = run.blocks(2 * each)
        at_reference.append(
            drawers.rows(torch.cat([at_posterior[:0], *drawers.each(draw, generator)]))
        )
        drawn += 2 * each
        estimate = bridge(at_posterior, torch.cat(at_reference), correlation)
        each = drawn // 2
        dear = 2 * (state.exact_evaluations - before) > TUNING.overhead_share * before
        if (
            estimate.error <= TUNING.negligible_nats
            or dear
            or drawn > TUNING.max_draws_per_particle * count
        ):
            return estimate


def settled(
    run: Context, staged: Estimate, population: Population, arrival: Arrival, move: Move
) -> Estimate:
    """The better of the stages' estimate and the bridge's. Any doubt of it goes into the state."""
    (particles, blocks), state, log_weights = population, run.state, arrival.log_weights
    direct = state.start != "prior" and len(state.stages) == 1 and not arrival.steps
    if (
        direct and staged.error <= TUNING.negligible_nats
    ):  # Fresh draws with even weights need no second opinion.
        return staged
    state.announce("estimating the evidence", TUNING.overhead_share * state.evaluations)
    coordinates, fit = particles.coordinates, move.fit
    if arrival.steps:  # Constrained HMC has left the reference's coordinates behind.
        fit = None
    else:
        equal = log_weights.new_full((blocks.count,), 1 / blocks.count)
        fit = fitted = fit or Halves(blocks.view(coordinates), equal, run.generator).position_fit()
        ratios = blocks.each(
            lambda p: fitted.log_ratio(coordinates[p.rows], p.first), run.generator
        )
        log_weights = log_weights - torch.cat(ratios)
    bridged = from_bridge(run, log_weights := blocks.rows(log_weights), coordinates, fit)
    if move.patient and fit and state.stages[-1].steps > TUNING.final_effort:
        # So slow a chain may have one ancestor. If it keeps the share ρ of that, both halves
        # share an offset, whose fit lowers the estimate by up to ρ² / 2 for each coordinate.
        kept = min(move.retained, max(state.stages[-1].correlation, TUNING.thorough_correlation))
        doubt = fit.rank * kept**2 / 4
        bridged = Estimate(bridged.value + doubt, math.hypot(bridged.error, doubt))
    # The stages know nothing of the share of the posterior that the reference could not reach.
    unreached = -math.log1p(-float(log_weights.isposinf().double().mean()))
    staged, allowance = staged._replace(value=staged.value + unreached), lag_allowance(state)
    if state.start == "prior" and bridged.error > TUNING.vague_evidence:
        # No mixture is near this posterior. The stages check themselves, if they did not trail.
        alone = staged._replace(error=math.hypot(staged.error, state.lag))
        mixed = state.stages[-1].correlation <= TUNING.unmixed_correlation
        if mixed and alone.error <= TUNING.vague_evidence:
            return alone
    lagging = staged._replace(error=math.hypot(staged.error, allowance / 2))
    best = min(bridged, lagging, key=lambda estimate: estimate.error)
    # The stages miss what was found late. A bridge from particles that have arrived does not.
    sharp = bridged.error < TUNING.vague_evidence / 2
    if (
        state.thorough
        and state.start == "prior"
        and not state.drifting
        and sharp
        and bridged.value > staged.value
    ):
        allowance = math.inf
        if findings.disagree(staged, bridged, 0):
            # What filled late may not be quite full yet, so a share of it is in doubt.
            doubt = (bridged.value - staged.value) / TUNING.standard_errors
            best = bridged._replace(error=math.hypot(bridged.error, doubt))
    if findings.disagree(staged, bridged, allowance):
        # The stages' estimate of Z is unbiased, so it is hardly ever twenty times too large.
        value = staged.value if staged.value > bridged.value + math.log(20) else best.value
        best = Estimate(value, abs(staged.value - bridged.value) / math.sqrt(2))
    state.findings += findings.about_evidence(staged, bridged, allowance)
    return best
