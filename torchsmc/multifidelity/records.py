"""What a run with a surrogate adds to its state and its findings."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.linearised.records import SearchState
from torchsmc.smc.state import Finding, Unsuitable


class PoorSurrogate(Unsuitable):
    """Why a run must go on without its surrogate."""


@dataclass
class SurrogateState(SearchState):
    """A run's record of its surrogate: how often it was evaluated, how it errs, what it saved."""

    #: At how many points the surrogate has been evaluated.
    surrogate_evaluations: int = 0
    #: Whether the run has dropped the surrogate.
    surrogate_failed: bool = False
    #: The standard deviation of the surrogate's error in the log-likelihood, as last measured.
    surrogate_scatter: float | None = None
    #: About how many exact solves the run would take without the surrogate.
    solves_without_surrogate: int = 0
    #: What the surrogate did, in the summary's words. It is set once the run is finished.
    surrogate_role: str | None = None
    #: About how many exact solves the surrogate saved. It is set once the run is finished.
    solves_saved: int | None = None

    @property
    def evaluations(self) -> int:
        """The evaluations of both models so far."""
        return self.exact_evaluations + self.surrogate_evaluations


def about_the_surrogate(reason: str) -> Iterator[Finding]:
    """The finding that the surrogate was dropped, and for what `reason`."""
    yield Finding(
        "surrogate-dropped",
        f"The surrogate is too poor here: {reason}, so the run fell back to exact solves. The "
        "posterior is still exact. To save solves, refine the surrogate.",
    )


def about_bias(bias: float, slopes: Tensor) -> Iterator[Finding]:
    """A finding if the surrogate's mean error, `bias` noise levels, is implausibly large.

    It is so if it exceeds both the noise and the spread of a typical datum under the prior, which
    the residuals' `slopes` `[m, k]` give. The surrogate may then be one of another problem.
    """
    if bias > max(TUNING.standard_errors, float(slopes.square().sum(1).mean().sqrt())):
        yield Finding(
            "surrogate-biased",
            f"The surrogate is off by {bias:.0f} times the noise. The run made up for that, and "
            "the posterior is exact; but check that the surrogate is one of this problem.",
        )


def about_the_search(unchecked: int, descents: int) -> Iterator[Finding]:
    """A finding if any starts of the search for modes were `unchecked` by the exact model."""
    if unchecked:
        yield Finding.approximation(
            "search-on-surrogate",
            f"For {unchecked} of {descents} starts, the search for other modes did not ask the "
            "exact model. A mode that the surrogate lacks may be missing.",
        )
