"""Moving the resampled particles, sweep by sweep, until the stopping rule is met."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Move, SteppedMove, is_exact
from torchsmc.kernels.delayed_acceptance import DelayedAcceptance, FirstStage
from torchsmc.kernels.metropolis import Metropolis
from torchsmc.smc import stopping
from torchsmc.smc.blocks import Piece
from torchsmc.smc.context import Context, Population
from torchsmc.smc.diagnostics.correlation import Autocorrelation
from torchsmc.smc.diagnostics.families import Families
from torchsmc.smc.reference import THOROUGH, Reference
from torchsmc.smc.state import Sweeps, Unsuitable


def mutate(
    run: Context,
    population: Population,
    families: Families,
    move: Move,
    temperature: float,
    first_stage: FirstStage | None,
    sweeps: Sweeps,
) -> Unsuitable | None:
    """Move the particles in place, by delayed acceptance if there is a `first_stage`."""
    (particles, blocks), reference, state = population, run.reference, run.state
    plain = Metropolis(move, reference.evaluate, temperature, is_exact(run.settings.kernel))
    if isinstance(move, SteppedMove) and state.start == Reference.name:
        plain.patience = run.target.patience(blocks.count, run.settings.device)
    kernel = plain if first_stage is None else DelayedAcceptance(plain, first_stage)
    memory = Autocorrelation(particles, blocks, move, reference.unfolded(particles))
    solves_before, before, earlier_steps = state.exact_evaluations, state.evaluations, sweeps.steps
    last, learns = temperature == 1, hasattr(first_stage, "solve")
    goal = reference.at_the_end if last else THOROUGH if learns else reference.on_the_way
    adaptive = run.settings.steps is None and plain.exact

    def rule() -> Iterator[int]:
        if not adaptive:
            return stopping.after_so_many(run.settings.steps or 1, lambda: sweeps.steps, last)
        if goal.inflation:
            watched = partial(reference.watched, particles)
            return stopping.once_diverse(goal, move, families, watched, state)
        return stopping.once_decorrelated(goal, move, memory, effort, last)

    def effort() -> float:
        # A surrogate's evaluations take time too. Their price is fixed, so that no clock decides.
        price = TUNING.network_price if learns else 1
        solves = state.exact_evaluations - solves_before
        spent = solves + price * (state.evaluations - before - solves)
        return max(spent / blocks.count, price * (sweeps.steps - earlier_steps))

    def sweep(steps: int, piece: Piece) -> Tensor:
        with run.deferring():
            sums = kernel(particles[piece.rows], piece.first, steps, piece.generator)
        return torch.cat([sums, *move.report()])

    for steps in map(kernel.steps, rule()):
        if sweeps.steps and (why := run.too_dear()):
            return why
        total = blocks.total(blocks.each(partial(sweep, steps), run.generator))
        accepted, excursions, passed = total[:3].tolist()
        move.hear(total[3:])
        move.adapt()
        if isinstance(move, SteppedMove):
            passing = passed / excursions if excursions else 1.0
            move.steer(accepted / blocks.count, steps, blocks.count, passing)
        sweeps.steps += steps
        sweeps.accepted += steps * accepted / blocks.count
        sweeps.excursions, sweeps.passed = sweeps.excursions + excursions, sweeps.passed + passed
        run.after_sweep(population, temperature)
        if why := run.too_poor(sweeps, temperature):
            return why
    move.finish(sweeps.acceptance)
    if adaptive and goal.correlation:
        run.after_moves(population, move, temperature)
    return None
