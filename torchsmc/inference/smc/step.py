"""One step of sequential Monte Carlo: temper, reweight, resample, move."""

from dataclasses import replace

from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.errors import InputError, SamplingError
from torchsmc.inference.diagnostics import findings
from torchsmc.inference.diagnostics.families import Families
from torchsmc.inference.diagnostics.pareto import pareto_k
from torchsmc.inference.kernels.base import Move, Pace, Stage
from torchsmc.inference.kernels.delayed_acceptance import FirstStage
from torchsmc.inference.kernels.names import is_exact, name_of
from torchsmc.inference.mixture.reference import CrossFit
from torchsmc.inference.mixture.weighted import effective_size
from torchsmc.inference.particles import tempered
from torchsmc.inference.references.base import Reference
from torchsmc.inference.runtime.ranks import Ranks
from torchsmc.inference.runtime.shards import Shards, view
from torchsmc.inference.smc import evidence
from torchsmc.inference.smc.context import Context, Population
from torchsmc.inference.smc.mutation import Sweeps, mutate
from torchsmc.inference.smc.tempering import next_temperature, reweight
from torchsmc.inference.state import RELIABLE, StageRecord, Unsuitable
from torchsmc.inference.surrogates.surrogate import Corrected

MAX_STAGES = 1000


def smc_step(run: Context, old: Population) -> Population | Unsuitable:
    """From the particles of one stage to those of the next, which it adds to the state."""
    state, count, before = run.state, run.settings.particles, run.state.exact_evaluations
    temperature, weights, log_increment = _tempered(run, old)
    ancestors, shards = draws.systematic(weights, count, run.generator), run.shards(count)
    first_stage: FirstStage | None = None
    move = Move()
    if moves := not _needs_no_move(run, old, ancestors, temperature):
        cheap = run.surrogate.first_stage(run.reference, *old, weights, state, run.generator)
        if isinstance(cheap, Unsuitable):
            return cheap
        first_stage, move = cheap, _calibrated(run, old, weights, temperature, cheap)
    new = Population(old.shards.resampled(old.particles, ancestors, shards), shards)
    families = Families(ancestors, state.inflation, shards)
    sweeps = mutate(run, new, families, move, temperature, first_stage) if moves else Sweeps()
    if isinstance(sweeps, Unsuitable):
        return sweeps
    state.pace = move.pace
    state.stages.append(
        StageRecord(
            temperature=temperature,
            ess=count / old.shards.count * float(effective_size(weights)),
            log_increment=log_increment,
            acceptance=sweeps.acceptance,
            second_acceptance=sweeps.second_acceptance,
            steps=sweeps.steps,
            correlation=sweeps.correlation,
            components=move.fit.components if move.fit else 0,
            exact_evaluations=state.exact_evaluations - before,
            move=move.name or name_of(run.settings.kernel),
        )
    )
    if temperature == 1:
        return _concluded(run, new, families, move.fit)
    state.inflation = families.inflation(run.reference.watched(new.particles)).tolist()
    return new


def _tempered(run: Context, population: Population) -> tuple[float, Tensor, float]:
    """The next temperature, the weights there, and the log of their mean."""
    (particles, shards), state, previous = population, run.state, run.state.temperature
    if len(state.stages) >= MAX_STAGES:
        raise SamplingError(
            f"The temperature is only {previous:.3g} after {MAX_STAGES} stages, short of 1. "
            "Check the noise level's units, and that the likelihood is bounded and "
            "deterministic. Under an approximate kernel the particles may have collapsed."
        )
    pace = run.reference.pace or Pace(*state.pace)
    log_weights = shards.rows(particles.log_likelihood)
    pace = pace._replace(ess_fraction=pace.ess_fraction * run.settings.particles / shards.count)
    thinning = shards.rows(run.reference.thinning_weights(particles)) * (not state.stages)
    temperature = next_temperature(log_weights + thinning, previous, pace)
    if state.start != Reference.name and not state.stages:
        # Weights to the power t have the shape t k̂.
        state.pareto_k = pareto_k(log_weights + thinning)
        temperature = min(temperature, RELIABLE / max(state.pareto_k, RELIABLE))
    return temperature, *reweight(log_weights, temperature - previous, thinning)


def _needs_no_move(run: Context, old: Population, ancestors: Tensor, temperature: float) -> bool:
    """Whether the first draws reach the posterior at once, with hardly any copies."""
    settings, goal = run.settings, run.reference.at_the_end
    direct = temperature == 1 and not run.state.stages and goal.inflation
    if not (direct and settings.steps is None and is_exact(settings.kernel)):
        return False
    families = Families(ancestors, [], Shards.of(Ranks(False), len(ancestors), len(ancestors)))
    watched = old.shards.rows(run.reference.watched(old.particles))[ancestors]
    return goal.met(families, watched, old.shards.count / len(ancestors))


def _calibrated(
    run: Context, population: Population, weights: Tensor, temperature: float, first_stage: object
) -> Move:
    (particles, shards), state, kernel = population, run.state, run.settings.kernel
    wanted = state.start == Reference.name and getattr(kernel, "wants_gradient", False)
    if wanted and state.gradient_from is None:
        best = shards.rows(particles.coordinates, weights.topk(2).indices)
        state.gradient_from = run.surrogate.gradient_source(best, state)

    def gradient(coordinates: Tensor) -> Tensor:
        cheap = isinstance(first_stage, Corrected) and first_stage
        model = cheap or run.surrogate.gradient_model(state)
        return tempered(model.gradient(coordinates), temperature)

    given = gradient if state.gradient_from else None
    coordinates, count = view(shards, particles.coordinates), run.settings.particles
    stage = Stage(coordinates, weights, temperature, state.tuning, given, state.learnt, count)
    if not isinstance(move := kernel.calibrate(stage, run.generator), Move):
        raise InputError(f"A kernel's calibrate must return a kernels.Move, not {move!r}.")
    return move


def _concluded(
    run: Context, population: Population, families: Families, fit: CrossFit | None
) -> Population | Unsuitable:
    """Return to the prior's coordinates, settle the evidence, and run the diagnostics."""
    (particles, shards), state = population, run.state
    settings, reference = run.settings, run.reference
    arrival = reference.arrive(particles, families, state, run.generator)
    if isinstance(arrival, Unsuitable):
        return arrival
    final, last = arrival.posterior, state.stages[-1]
    if arrival.steps:
        moves = f"{last.move}, then constrained HMC"
        state.stages[-1] = replace(last, move=moves, steps=last.steps + arrival.steps)
    state.inflation = families.inflation(reference.watched_in_prior(final)).tolist()
    best = evidence.from_stages(state, shards.count)
    if is_exact(settings.kernel):
        state.findings += findings.about_mixing(state, settings)
        best = evidence.settled(run, best, population, arrival, fit)
    else:
        spread = float(shards.rows(final.log_likelihood).std())
        state.findings += findings.about_collapse(final, spread, state, settings)
    run.surrogate.conclude(reference, particles, arrival, shards, state, run.generator)
    state.findings += findings.about_failures(state, run.target.first_failure())
    state.log_evidence, state.log_evidence_error = best
    return Population(final, shards)
