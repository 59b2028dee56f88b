"""What a whole run adds to its settings, its state and its findings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchsmc._core.errors import InputError, positive, suggestion
from torchsmc.kernels.base import Kernel, Learnt, is_exact, name_of
from torchsmc.linearised.records import SearchSettings
from torchsmc.multifidelity.records import SurrogateState
from torchsmc.smc.state import Finding, StageRecord

STARTS = ("auto", "prior", "linearised")


def check_start(name: str) -> None:
    """Refuse a start that there is not."""
    if name not in STARTS:
        raise InputError(f"There is no start {name!r}. {suggestion(str(name), STARTS)}")


@dataclass(frozen=True, kw_only=True)
class RunSettings(SearchSettings):
    """All the arguments of `sample` that are not models.

    Attributes:
        chains: How many such runs make up the result.
        why_this_device: A sentence on how the device was chosen, if the user left that open.
    """

    start: str = "auto"
    chains: int = 1
    time: float | None = None
    thorough: bool | None = None
    why_this_device: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time is not None:
            object.__setattr__(self, "time", positive("time", self.time))
        check_start(self.start)


@dataclass
class RunState(SurrogateState):
    """Everything but tensors that a run needs in order to go on. It is saved as JSON."""

    #: Counts the whole states so far, over every start that was tried.
    saves: int = 0
    #: Why the linearised start was given up, if it was.
    unfit: str | None = None
    #: The exact evaluations that went into the approximate samples of a run with a time limit.
    spent_on_rungs: int = 0

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "RunState":
        """The state whose `dataclasses.asdict` was read back from JSON as these `fields`."""
        parts: dict[str, Any] = {
            "stages": [StageRecord(**stage) for stage in fields["stages"]],
            "findings": [Finding(*finding) for finding in fields["findings"]],
            "learnt": Learnt(**fields["learnt"]),
        }
        return cls(**fields | parts)

    def afresh(self) -> "RunState":
        """The state for another start. The counts are kept, and what is known of the surrogate."""
        return RunState(
            saves=self.saves,
            unfit=self.unfit,
            thorough=self.thorough,
            findings=[each for each in self.findings if each.code == "surrogate-dropped"],
            spent_on_rungs=self.spent_on_rungs,
            surrogate_failed=self.surrogate_failed,
            surrogate_scatter=self.surrogate_scatter,
            exact_evaluations=self.exact_evaluations,
            surrogate_evaluations=self.surrogate_evaluations,
        )


def about_the_start(reason: str) -> Iterator[Finding]:
    """That the start which was asked for did not run."""
    yield Finding(
        "start-given-up",
        f"The linearised start was given up, because {reason}. The run began from the prior.",
    )


def about_the_device(saved: dict[str, Any], resumed: dict[str, Any]) -> Iterator[Finding]:
    """That a run was resumed on another kind of device than its `saved` description names."""
    if (before := saved.get("device", "cpu")) != resumed["device"]:
        yield Finding(
            "other-device",
            f"The run was saved on {before} and resumed on {resumed['device']}. It is as exact as "
            "any, but its seed gives other samples in a run that stays on one device.",
            warns=False,
        )


def about_the_kernel(kernel: Kernel, has_surrogate: bool) -> Iterator[Finding]:
    """That an approximate kernel has no use for the surrogate that was given."""
    if has_surrogate and not is_exact(kernel):
        yield Finding(
            "surrogate-unused",
            f"The kernel {name_of(kernel)!r} makes no moves for delayed acceptance: the surrogate "
            "is not used.",
        )


def about_the_method(state: RunState, settings: RunSettings) -> Iterator[Finding]:
    """What the run's own settings leave approximate."""
    if not is_exact(settings.kernel):
        yield Finding.approximation(
            "approximate-kernel",
            f"The kernel {name_of(settings.kernel)!r} accepts every proposal, so the posterior "
            "and the evidence are biased.",
        )
    if state.start != "prior" and not state.descents:
        why = "was begun by an earlier release" if settings.descents else "had descents=0"
        yield Finding.approximation(
            "no-search", f"The run {why}, and did not give other modes components of their own."
        )


def about_the_temperature(temperature: float) -> Iterator[Finding]:
    """That the time ran out on the way, with no other samples to give."""
    yield Finding.approximation(
        "tempered",
        f"The time ran out at temperature {temperature:.2g}. The samples have seen only that power "
        "of the likelihood, so they are too spread out, and there is no evidence.",
    )
