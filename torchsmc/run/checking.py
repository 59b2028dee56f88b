"""How much a run spends on checking that its particles have arrived, and what follows if not."""

from collections.abc import Callable

import torch

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import is_exact
from torchsmc.kernels.mixture_pcn import MixturePCN
from torchsmc.priors import JointPrior, Prior
from torchsmc.run.records import RunSettings
from torchsmc.smc.arrival import checked
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.context import Context, Population
from torchsmc.smc.reference import Reference
from torchsmc.smc.settings import Settings


def _adapts(settings: Settings) -> bool:
    """Whether the moves are left to the sampler, and there are particles enough to judge them."""
    chosen = isinstance(settings.kernel, MixturePCN) and settings.steps is None
    return chosen and settings.particles >= TUNING.few_points


def is_thorough(settings: RunSettings, prior: Prior, cheap: Callable[[], bool]) -> bool:
    """Whether a run checks every stage at length: as the user says, or else if that is `cheap`.

    Plain steps tell little in many dimensions, unless some single unknown may scale the others.
    """
    if settings.thorough is not None:
        return settings.thorough and _adapts(settings)
    has_numbers = isinstance(prior, JointPrior) and any(p.dim == 1 for p in prior.parts.values())
    return _adapts(settings) and (prior.dim <= TUNING.small_dimension or has_numbers) and cheap()


def stage_drifts(
    run: Context,
    thorough: bool,
    population: Population,
    temperature: float,
    spent: float,
    correlation: Callable[[], float],
) -> bool:
    """Move a stage's particles by plain steps, and say whether it should go on because they drift.

    If the run is not `thorough`, only its last stage is checked, for a share of its evaluations.
    """
    state, count, last = run.state, population.blocks.count, temperature == 1
    if state.start != Reference.name or not (thorough or (last and _adapts(run.settings))):
        return False
    least = most = min(
        int(TUNING.overhead_share * state.exact_evaluations / count), TUNING.checking_steps
    )
    if thorough:
        least, most = TUNING.max_inner_steps, TUNING.checking_steps
    if thorough and last:
        least, most = TUNING.checking_steps, 2 * TUNING.final_effort
    check = checked(run, population, temperature, max(least, 1), max(most, 1))
    # Once the last stage has drifted, even a suspicion of more keeps it from being cleared.
    uncleared = last and state.drifting and state.checked[0] > 0 and check.creeping
    state.checked, state.drifting = (count * last, check.steps), uncleared or not check.arrived
    if not (thorough and last):
        return state.drifting and spent + check.steps < 2 * TUNING.final_effort
    room = TUNING.thorough_effort - state.exact_evaluations / count > 2 * check.steps
    state.drifting |= check.creeping and not room
    return room and (
        state.drifting or check.creeping or correlation() > TUNING.thorough_correlation
    )


def check_the_result(run: Context, thorough: bool, insists: bool, final: Population) -> None:
    """Check copies of the `final` particles, unless their last stage has been checked.

    The check is long if the user `insists`, or if a small problem's start leaves room for doubt.
    """
    state, (particles, blocks) = run.state, final
    checked_already = state.start == Reference.name and _adapts(run.settings)
    if checked_already or not is_exact(run.settings.kernel) or blocks.count < TUNING.few_points:
        return
    count, steps = min(blocks.count, TUNING.max_points), TUNING.checking_steps
    small = thorough and run.target.prior.dim <= TUNING.small_dimension
    if not (insists or (small and not run.reference.is_all_but_exact(state))):
        # Many of the evaluations so far were a Jacobian's columns, which are cheaper than solves.
        evaluations = min(state.exact_evaluations, TUNING.checking_steps * blocks.count)
        affordable = TUNING.overhead_share / 2 * evaluations
        count = int(min(max(affordable / TUNING.max_inner_steps, TUNING.few_points), count))
        steps = min(max(int(affordable / count), 1), steps)
    state.announce("checking the samples", count * steps)
    rows = torch.arange(count, device=run.settings.device) * blocks.count // count
    copies = Population(
        blocks.particles(particles, rows), Blocks.of(count, run.reference.block, False)
    )
    check = checked(run, copies, 1.0, steps, steps)
    # A false alarm costs a small problem little, so any other needs a drift that no relatives
    # explain.
    margin = 1 if small else TUNING.relatives_inflation**0.5
    state.checked, state.drifting = (
        (count, check.steps),
        check.drift > margin * TUNING.standard_errors,
    )
