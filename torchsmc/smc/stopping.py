"""Stopping rules. Each yields how many steps the next sweep should make, until a stage is done."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Move
from torchsmc.smc.diagnostics.correlation import Autocorrelation
from torchsmc.smc.diagnostics.families import Families
from torchsmc.smc.reference import Goal
from torchsmc.smc.state import State


def after_so_many(steps: int, made: Callable[[], int], last: bool) -> Iterator[int]:
    """Go on until so many `steps` have been `made`."""
    # A refused excursion wastes all its steps, so the last stage makes several short ones.
    longest = min(math.ceil(steps / TUNING.check_points) if last else steps, TUNING.max_iterations)
    while (left := steps - made()) > 0:
        yield min(left, longest)


def once_diverse(
    goal: Goal, move: Move, families: Families, watched: Callable[[], Tensor], state: State
) -> Iterator[int]:
    """Particles that were drawn near the target need only part from their copies."""
    drawn = state.drawn / families.blocks.count
    for sweeps in range(goal.effort):
        if sweeps >= state.heavy_tailed and goal.met(families, watched(), drawn + sweeps):
            return
        yield min(math.ceil(move.relaxation), TUNING.max_inner_steps)


def once_decorrelated(
    goal: Goal, move: Move, memory: Autocorrelation, cost: Callable[[], float], last: bool
) -> Iterator[int]:
    """Until the particles have forgotten where the stage began, or it `cost` too much for each.

    The `last` stage's particles are the result. It goes on beyond its effort while they have not
    mixed, if the rate at which they forget says that they will. A patient move has far longer.
    Particles that are so slow come from few ancestors, of which they must then forget more.
    """
    most = TUNING.longest_effort if move.patient else TUNING.thorough_effort
    while True:
        yield min(math.ceil(move.relaxation), TUNING.max_iterations)
        # Particles that trail the target would carry a share of their lag into the next stage.
        needed = goal.correlation / 2 if not last and memory.trails() else goal.correlation
        correlation, slow = memory.correlation(), move.patient and cost() >= goal.effort
        times = most / cost()
        if slow and move.retained**times < TUNING.unmixed_correlation:
            correlation = max(correlation, move.retained)  # What all share shows in no correlation.
        mixed = TUNING.thorough_correlation if slow else TUNING.unmixed_correlation
        allowed = min(needed + goal.slack(cost()), mixed if last else 1)
        if correlation <= allowed and move.may_end and not (last and memory.restart_if_drifted()):
            return
        will_mix = times > 1 and correlation**times < TUNING.unmixed_correlation
        if cost() >= goal.effort and not (last and correlation > mixed and will_mix):
            return
