"""One step of sequential Monte Carlo: temper, reweight, resample, move."""

from typing import NamedTuple

from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.errors import InputError, SamplingError
from torchsmc.kernels.base import Move, Pace, Stage, is_exact, name_of
from torchsmc.kernels.delayed_acceptance import FirstStage
from torchsmc.kernels.particles import tempered
from torchsmc.mixture.weighted import effective_size
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.bridge import inflation_of, two_sided
from torchsmc.smc.context import Context, Population
from torchsmc.smc.diagnostics.correlation import Autocorrelation
from torchsmc.smc.diagnostics.families import Families
from torchsmc.smc.diagnostics.pareto import pareto_k
from torchsmc.smc.mutation import mutate
from torchsmc.smc.reference import Reference
from torchsmc.smc.state import RELIABLE, StageRecord, Sweeps, Unsuitable
from torchsmc.smc.tempering import paced_temperature, weights_of_the_living

#: A run that needs more stages than this has a likelihood that is unbounded or in the wrong units.
MAX_STAGES = 1000


class Moved(NamedTuple):
    """A stage's `population`, the `families` of copies that it began as, and the `move` it made."""

    population: Population
    families: Families
    move: Move


def smc_step(run: Context, old: Population) -> Moved | Unsuitable:
    """From the particles of one temperature to those of the next. It adds a stage to the state."""
    state, count, solves_before = run.state, run.settings.particles, run.state.exact_evaluations

    # Re-weighting, at the highest temperature that leaves enough of the particles effective.
    temperature, weights, log_increment = _tempered(run, old)

    # Resampling. The kernel is fitted to the weighted particles, which say more than their copies.
    ancestors, blocks = draws.systematic(weights, count, run.generator), run.blocks(count)
    needs_moves = not _needs_no_move(run, old, ancestors, temperature)
    first_stage = run.first_stage(old, weights, ancestors) if needs_moves else None
    if isinstance(first_stage, Unsuitable):
        return first_stage
    move = _calibrated(run, old, weights, temperature, first_stage) if needs_moves else Move()
    new = Population(old.blocks.resampled(old.particles, ancestors, blocks), blocks)

    # Mutation, until the copies of each ancestor have parted, and the particles drift no more.
    families = Families(ancestors, state.inflation, blocks)
    sweeps = Sweeps()
    if needs_moves:
        memory = Autocorrelation(new.particles, blocks, move, run.reference.unfolded(new.particles))
        equal = weights.new_ones(count) / count
        while not (why := mutate(run, new, families, move, temperature, first_stage, sweeps)):
            spent = (state.exact_evaluations - solves_before) / count
            sweeps.correlation = memory.correlation()
            if not run.drifts(new, temperature, spent, memory.correlation):
                break
            move = _calibrated(run, new, equal, temperature, first_stage)
        if why:
            return why
        # The steps of the check cannot make the particles remember more, but by chance.
        sweeps.correlation = min(sweeps.correlation, memory.correlation())
        if temperature < 1 and state.start == Reference.name:
            # Moves that leave a correlation ρ have made up all but ρ / (1 − ρ) times their rise.
            behind = memory.rise() * (inflation_of(sweeps.correlation) - 1) / 2
            state.lag += (temperature - state.temperature) * behind
    if state.thorough and state.start == Reference.name:
        logs = (each.blocks.rows(each.particles.log_likelihood) for each in (old, new))
        log_increment, error = two_sided(
            *(each * (temperature - state.temperature) for each in logs)
        )
        state.two_sided_variance += error**2
    state.pace = move.pace
    state.stages.append(
        StageRecord(
            temperature=temperature,
            ess=count / old.blocks.count * float(effective_size(weights)),
            log_increment=log_increment,
            acceptance=sweeps.acceptance,
            second_acceptance=sweeps.second_acceptance,
            steps=sweeps.steps,
            correlation=sweeps.correlation,
            components=move.fit.components if move.fit else 0,
            exact_evaluations=state.exact_evaluations - solves_before,
            move=move.name or name_of(run.settings.kernel),
        )
    )
    if temperature < 1:
        state.inflation = families.inflation(run.reference.watched(new.particles)).tolist()
    return Moved(new, families, move)


def _tempered(run: Context, population: Population) -> tuple[float, Tensor, float]:
    """The next temperature, the weights there, and the log of their mean.

    From the prior, the log weights are the log-likelihoods, and nothing is thinned. Under another
    reference the first draws may have been thinned, and their weights may have a heavy tail.
    """
    (particles, blocks), state, previous = population, run.state, run.state.temperature
    if len(state.stages) >= MAX_STAGES:
        raise SamplingError(
            f"The temperature is only {previous:.3g} after {MAX_STAGES} stages, short of 1. "
            "Check the noise level's units, and that the likelihood is bounded and "
            "deterministic. Under an approximate kernel the particles may have collapsed."
        )
    pace = run.reference.pace or Pace(*state.pace)
    log_weights = blocks.rows(particles.log_likelihood)
    pace = pace._replace(ess_fraction=pace.ess_fraction * run.settings.particles / blocks.count)
    thinning = blocks.rows(run.reference.thinning_weights(particles)) * (not state.stages)
    temperature = paced_temperature(log_weights + thinning, previous, pace)
    if state.start != Reference.name and not state.stages:
        # Weights to the power t have the shape t k̂.
        state.pareto_k = pareto_k(log_weights + thinning)
        temperature = min(temperature, RELIABLE / max(state.pareto_k, RELIABLE))
    return temperature, *weights_of_the_living(log_weights, temperature - previous, thinning)


def _needs_no_move(run: Context, old: Population, ancestors: Tensor, temperature: float) -> bool:
    """Whether the first draws reach the posterior at once, with hardly any copies."""
    settings, goal = run.settings, run.reference.at_the_end
    direct = temperature == 1 and not run.state.stages and goal.inflation
    if not (direct and settings.steps is None and is_exact(settings.kernel)):
        return False
    families = Families(ancestors, [], Blocks.of(len(ancestors), len(ancestors)))
    watched = old.blocks.rows(run.reference.watched(old.particles))[ancestors]
    return goal.met(families, watched, old.blocks.count / len(ancestors))


def _calibrated(
    run: Context,
    population: Population,
    weights: Tensor,
    temperature: float,
    first_stage: FirstStage | None,
) -> Move:
    """The kernel's move for this stage, which it fits to the weighted particles."""
    (particles, blocks), state, kernel = population, run.state, run.settings.kernel
    wanted = state.start == Reference.name and getattr(kernel, "wants_gradient", False)
    if wanted and state.gradient_from is None:
        best = blocks.rows(particles.coordinates, weights.topk(2).indices)
        state.gradient_from = run.gradient_source(best)

    def gradient(coordinates: Tensor) -> Tensor:
        return tempered(run.gradient(first_stage)(coordinates), temperature)

    given = gradient if state.gradient_from else None
    coordinates, count = blocks.view(particles.coordinates), run.settings.particles
    facts = count, run.settings.steps is None, hasattr(first_stage, "solve")
    stage = Stage(coordinates, weights, temperature, state.tuning, given, state.learnt, *facts)
    if not isinstance(move := kernel.calibrate(stage, run.generator), Move):
        raise InputError(f"A kernel's calibrate must return a kernels.Move, not {move!r}.")
    return move
