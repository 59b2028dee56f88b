"""The end of a run: back to the prior's coordinates, the evidence, and the diagnostics."""

from dataclasses import replace

from torchsmc.kernels.base import is_exact
from torchsmc.smc import evidence
from torchsmc.smc.context import Context
from torchsmc.smc.diagnostics import findings
from torchsmc.smc.reference import Arrival
from torchsmc.smc.state import Estimate, Unsuitable
from torchsmc.smc.step import Moved


def conclude(run: Context, moved: Moved) -> tuple[Arrival, Estimate] | Unsuitable:
    """The posterior's particles and the log evidence, from what the last step has `moved`.

    What there is to warn of goes into the state.
    """
    population, families, move = moved
    (particles, blocks), state = population, run.state
    settings, reference = run.settings, run.reference
    arrival = reference.arrive(particles, families, state, run.generator)
    if isinstance(arrival, Unsuitable):
        return arrival
    final, last = arrival.posterior, state.stages[-1]
    if arrival.steps:
        moves = f"{last.move}, then constrained HMC"
        state.stages[-1] = replace(last, move=moves, steps=last.steps + arrival.steps)
    state.inflation = families.inflation(reference.watched_in_prior(final)).tolist()
    best = evidence.from_stages(state, blocks.count)
    if is_exact(settings.kernel):
        state.findings += findings.about_mixing(state, settings)
        best = evidence.settled(run, best, population, arrival, move)
    else:
        spread = float(blocks.rows(final.log_likelihood).std())
        state.findings += findings.about_collapse(final, spread, state, settings)
    return arrival, best
