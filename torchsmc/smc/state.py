"""What a run carries from stage to stage, and what it reports about each."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from torchsmc.kernels.base import ESS_FRACTION, Learnt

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

    @classmethod
    def approximation(cls, code: str, text: str) -> "Finding":
        """One that keeps the result from being exact, but is no reason to doubt the run."""
        return cls(code, text, warns=False, approximate=True)


@dataclass(frozen=True)
class Unsuitable:
    """Why the particles cannot reach the posterior in the way that was tried."""

    reason: str


class Estimate(NamedTuple):
    """A log evidence and its standard error."""

    value: float
    error: float


@dataclass
class Sweeps:
    """What a stage's moves have done so far.

    Attributes:
        steps: The proposals made for each particle.
        correlation: How much the particles remember of where the stage began, from 0 to 1.
        accepted: The sum over the steps of the mean probability of acceptance.
        excursions: How many chains of delayed acceptance have reached its second stage.
        passed: The sum of those excursions' probabilities of passing it.
    """

    steps: int = 0
    correlation: float = 1.0
    accepted: float = 0.0
    excursions: float = 0.0
    passed: float = 0.0

    @property
    def acceptance(self) -> float:
        """The mean probability of accepting a proposal."""
        return self.accepted / self.steps if self.steps else math.nan

    @property
    def second_acceptance(self) -> float:
        """The mean probability that the exact likelihood lets an excursion stand."""
        return self.passed / self.excursions if self.excursions else math.nan


@dataclass(frozen=True)
class StageRecord:
    """What happened at one temperature.

    Attributes:
        temperature: The likelihood's exponent.
        ess: The weights' effective share before resampling, times the number of particles.
        log_increment: The log of this stage's factor in the evidence.
        acceptance: The mean probability of accepting a proposal at its first test.
        second_acceptance: The share that delayed acceptance's second stage let stand, or NaN.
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
    """Everything but tensors that the step carries from one stage to the next."""

    stages: list[StageRecord] = field(default_factory=list)
    #: The name of the reference that the particles were drawn from.
    start: str = "prior"
    #: What a user's kernel keeps.
    tuning: dict[str, float] = field(default_factory=dict)
    #: What the built-in kernels keep.
    learnt: Learnt = field(default_factory=Learnt)
    #: For each watched quantity, its mean's variance over that of independent draws.
    inflation: list[float] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    #: The tail shape of the first draws' weights, if those draws were near the posterior.
    pareto_k: float | None = None
    #: The `Pace` that the last move allows.
    pace: tuple[float, float] = (ESS_FRACTION, 1.0)
    #: The log of the prior's share that has a likelihood.
    log_support: float = 0.0
    #: The variance of the estimate `log_support`.
    support_variance: float = 0.0
    #: The sum of the variances of the stages' factors, where those came from both of their ends.
    two_sided_variance: float = 0.0
    #: By how much the stages' log evidence falls short, as their moves' effect shows.
    lag: float = 0.0
    #: How many particles the first stage chose from; 0 means as many as it kept.
    drawn: int = 0
    #: Which model gives the kernel its gradient; empty if none does. None until it has wanted one.
    gradient_from: str | None = None
    #: Whether evaluations are cheap enough to check every stage at length. None until that is
    #: known.
    thorough: bool | None = None
    #: How many particles made how many plain steps, in the last check of their arrival.
    checked: tuple[int, int] = (0, 0)
    #: Whether they still drifted in it.
    drifting: bool = False
    exact_evaluations: int = 0
    failed_evaluations: int = 0
    #: Those of the failures that came in checks, whose steps go far beyond the posterior.
    failed_in_checks: int = 0
    #: What is being done, for the progress display.
    activity: str = "starting"
    #: About how many `evaluations` the run will have made at its end.
    expected: int = 0
    #: The evidence's logarithm and that estimate's standard error are set once the run is finished.
    log_evidence: float | None = None
    log_evidence_error: float | None = None

    @property
    def temperature(self) -> float:
        """The temperature reached."""
        return self.stages[-1].temperature if self.stages else 0.0

    @property
    def evaluations(self) -> int:
        """All the evaluations so far."""
        return self.exact_evaluations

    @property
    def heavy_tailed(self) -> bool:
        """Whether the first draws' weights were too uneven to be relied on without moves."""
        return self.pareto_k is not None and self.pareto_k > RELIABLE

    def announce(self, activity: str, left: float) -> None:
        """Say what the run does next, and about how many evaluations are `left` to make."""
        self.activity, self.expected = activity, self.evaluations + round(left)
