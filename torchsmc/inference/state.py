"""What a run carries from stage to stage, and what it reports about each."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torchsmc.inference.kernels.base import ESS_FRACTION, Learnt

#: Above this Pareto k̂, no practical number of weighted draws gives reliable means.
RELIABLE = 0.7


class Finding(NamedTuple):
    """What a diagnostic has found, under a `code` that stays the same from release to release.

    Attributes:
        warns: Whether it is a reason to doubt the run.
        approximate: Whether it keeps the result from being exact.
    """

    code: str
    text: str
    warns: bool = True
    approximate: bool = False


class Unsuitable(NamedTuple):
    """Why a run must go on to the next reference; and whether its `surrogate` is to blame."""

    reason: str
    surrogate: bool = False


class Estimate(NamedTuple):
    """A log evidence and its standard error."""

    value: float
    error: float


@dataclass(frozen=True)
class StageRecord:
    """What happened at one temperature.

    Attributes:
        temperature: The likelihood's exponent.
        ess: The weights' effective share before resampling, times the number of particles.
        log_increment: The log of this stage's factor in the evidence.
        acceptance: The mean probability of accepting a proposal (with a surrogate, a cheap one).
        second_acceptance: The share of excursions that the exact likelihood let stand, or NaN.
        steps: The proposals made for each particle.
        correlation: How much the particles remember of where the stage began, from 0 to 1.
        components: The fitted mixture's, or 0.
        exact_evaluations: In this stage.
        move: The move that was made.
    """

    temperature: float
    ess: float
    log_increment: float
    acceptance: float
    second_acceptance: float
    steps: int
    correlation: float
    components: int
    exact_evaluations: int
    move: str


@dataclass
class State:
    """Everything but tensors that a run needs in order to go on; it is saved as JSON."""

    stages: list[StageRecord] = field(default_factory=list)
    #: Counts the whole states so far, over every start that was tried.
    saves: int = 0
    start: str = "prior"
    #: Why the linearised start was given up, if it was.
    unfit: str | None = None
    tuning: dict[str, float] = field(default_factory=dict)
    learnt: Learnt = field(default_factory=Learnt)
    #: For each watched quantity, its mean's variance over that of independent draws.
    inflation: list[float] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    #: The multistart's descents from the prior, and the reference's components.
    descents: int = 0
    components: int = 0
    #: Of the first draws' weights, if they were near the posterior.
    pareto_k: float | None = None
    pace: tuple[float, float] = (ESS_FRACTION, 1.0)
    #: The log of the prior's share that has a likelihood, and that estimate's variance.
    log_support: float = 0.0
    support_variance: float = 0.0
    #: How many particles the first stage chose from; 0 means as many as it kept.
    drawn: int = 0
    #: `"exact"`, `"surrogate"`, or empty for no gradient. None until a kernel has wanted one.
    gradient_from: str | None = None
    surrogate_failed: bool = False
    #: Of the surrogate's error in the log-likelihood, where it was last measured.
    surrogate_scatter: float | None = None
    #: About the exact solves that the run would take without it.
    solves_without_surrogate: int = 0
    #: What it did, and about how many exact solves that saved; set once the run is finished.
    surrogate_role: str | None = None
    solves_saved: int | None = None
    exact_evaluations: int = 0
    surrogate_evaluations: int = 0
    failed_evaluations: int = 0
    #: The exact evaluations that went into the approximate samples of a run with a time limit.
    spent_on_rungs: int = 0
    #: What is being done, and about how many `evaluations` the run will have made at its end.
    activity: str = "starting"
    expected: int = 0
    #: Set once the run is finished.
    log_evidence: float | None = None
    log_evidence_error: float | None = None

    @property
    def temperature(self) -> float:
        """The temperature reached."""
        return self.stages[-1].temperature if self.stages else 0.0

    @property
    def evaluations(self) -> int:
        """Of both models, so far."""
        return self.exact_evaluations + self.surrogate_evaluations

    @property
    def heavy_tailed(self) -> bool:
        """Whether the first draws' weights were too uneven to be relied on without moves."""
        return self.pareto_k is not None and self.pareto_k > RELIABLE

    def announce(self, activity: str, left: float) -> None:
        """Say what the run does next, and about how many evaluations are `left` to make."""
        self.activity, self.expected = activity, self.evaluations + round(left)

    def afresh(self) -> "State":
        """For another start. The counts are kept, and what is known of the surrogate."""
        return State(
            saves=self.saves,
            unfit=self.unfit,
            findings=[each for each in self.findings if each.code == "surrogate-dropped"],
            spent_on_rungs=self.spent_on_rungs,
            surrogate_failed=self.surrogate_failed,
            surrogate_scatter=self.surrogate_scatter,
            exact_evaluations=self.exact_evaluations,
            surrogate_evaluations=self.surrogate_evaluations,
        )
