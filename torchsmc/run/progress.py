"""Progress on standard error: a bar in a terminal or a notebook, plain lines in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from torchsmc.run.records import RunState
from torchsmc.run.sampler import Sampler

_SECONDS_BETWEEN_FRAMES = 0.2
#: Without a terminal, the first line is written after so many seconds, so short runs write none.
_FIRST_LINE = 10.0
#: Later lines come ever more rarely, but at least once in so many seconds.
_SECONDS_BETWEEN_LINES = 60.0
_UNITS = ((3600, "h"), (60, "min"), (1, "s"))
#: A run that has made more evaluations than it expected is taken to need this share more.
_OVERDUE = 0.1
#: The first seconds go into loading code, and say little of the pace.
_WARMING_UP = 1.0
_WIDTH = 12


def seconds_left(state: RunState, spent: float, evaluations: int) -> float:
    """At the pace of so many `evaluations` in the seconds `spent`; NaN if nothing is known."""
    if not (state.expected and evaluations > 0 and spent > _WARMING_UP):
        return math.nan
    return (
        max(state.expected - state.evaluations, _OVERDUE * state.evaluations) * spent / evaluations
    )


def _duration(seconds: float) -> str:
    size, unit = next(pair for pair in _UNITS if seconds >= 1.5 * pair[0] or pair[0] == 1)
    return f"{max(round(seconds / size), 1)} {unit}"


def status(state: RunState, left: float) -> str:
    """What is being done, the last finished stage, the solves so far and the time left."""
    parts = [state.activity] * (state.log_evidence is None)
    if state.stages:
        stage = state.stages[-1]
        parts.append(
            f"stage {len(state.stages)}  temperature {stage.temperature:.2e}  ESS {stage.ess:.0f}"
        )
        if not math.isnan(stage.acceptance):
            second = f" then {stage.second_acceptance:.2f}" * (stage.second_acceptance >= 0)
            parts.append(f"acceptance {stage.acceptance:.2f}{second}")
    parts.append(f"solves {state.exact_evaluations + state.spent_on_rungs:,}")
    if state.log_evidence is None and math.isfinite(left):
        parts.append(f"about {_duration(left)} left")
    return "  ".join(parts)


def _canvas(stack: ExitStack) -> Callable[[str], None] | None:
    """A way to redraw one line in place, if there is one."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if getattr(shell, "kernel", None) is not None:
        handle = sys.modules["IPython.display"].display(
            {"text/plain": ""}, raw=True, display_id=True
        )
        return lambda line: handle.update({"text/plain": line}, raw=True)
    if not sys.stderr.isatty():
        return None
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console(stderr=True)
    # No thread refreshes it, so nothing is left running when the run stops.
    live = Live(console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False)
    stack.enter_context(live)
    return lambda line: live.update(Text(line), refresh=True)


@contextmanager
def display(sampler: Sampler, wanted: bool) -> Iterator[Callable[[], None]]:
    """Show the sampler's progress; yields what to call after each stage."""
    if not wanted:
        yield lambda: None
        return
    with ExitStack() as stack:
        canvas = _canvas(stack)
        began = shown = time.monotonic()
        earlier: int | None = None

        def made() -> int:
            return sampler.state.evaluations + sampler.state.spent_on_rungs

        def show() -> None:
            nonlocal shown
            state, shown = sampler.state, time.monotonic()
            left = seconds_left(state, shown - began, made() - (earlier or 0))
            left = 0.0 if state.log_evidence is not None else min(left, sampler.deadline - shown)
            if canvas:
                done = 0 if math.isnan(left) else (shown - began) / (shown - began + max(left, 0))
                canvas(f"{'━' * round(done * _WIDTH):·<{_WIDTH}} {status(state, left)}")
            else:
                print(status(state, left), file=sys.stderr, flush=True)

        def answered() -> None:
            nonlocal earlier
            # A resumed run's earlier evaluations took none of this time.
            earlier = made() if earlier is None else earlier
            in_a_log = min(max((shown - began) / 2, _FIRST_LINE), _SECONDS_BETWEEN_LINES)
            if time.monotonic() - shown > (_SECONDS_BETWEEN_FRAMES if canvas else in_a_log):
                show()

        sampler.on_evaluations = answered
        yield show
