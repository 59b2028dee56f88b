"""Progress on standard error: a bar in a terminal or a notebook, plain lines in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from torchsmc.inference.smc.sampler import Sampler
from torchsmc.inference.state import State

_SECONDS_BETWEEN_FRAMES = 0.2
_SECONDS_BETWEEN_LINES = 60.0
_WIDTH = 12


def status(state: State) -> str:
    """The last finished stage and the solves so far, on one line."""
    solves = f"solves {state.exact_evaluations:,}"
    if not state.stages:
        return f"{'drawing from the prior' if state.start == 'prior' else 'linearising'}  {solves}"
    stage = state.stages[-1]
    second = stage.second_acceptance
    return (
        f"stage {len(state.stages)}  temperature {stage.temperature:.2e}  ESS {stage.ess:.0f}  "
        f"acceptance {stage.acceptance:.2f}{'' if math.isnan(second) else f' then {second:.2f}'}  "
        f"{solves}"
    )


def _framed(state: State) -> str:
    """The status behind a bar. Temperatures rise about geometrically, so the bar is logarithmic."""
    done = 0.0
    if state.stages:
        done = 1 - math.log(state.temperature) / (math.log(state.stages[0].temperature) - 1)
    return f"{'━' * round(done * _WIDTH):·<{_WIDTH}} {status(state)}"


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
        canvas, shown = _canvas(stack), time.monotonic()
        pause = _SECONDS_BETWEEN_FRAMES if canvas else _SECONDS_BETWEEN_LINES

        def show() -> None:
            nonlocal shown
            shown = time.monotonic()
            if canvas:
                canvas(_framed(sampler.state))
            else:
                print(status(sampler.state), file=sys.stderr, flush=True)

        sampler.on_evaluations = lambda: show() if time.monotonic() - shown > pause else None
        yield show
