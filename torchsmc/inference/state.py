"""What a run carries from stage to stage, and what it reports about each."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torchsmc.inference.kernels.base import ESS_FRACTION, Learnt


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
    #: For each watched coordinate, its mean's variance over that of independent draws.
    inflation: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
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
    #: Set once the run is finished.
    log_evidence: float | None = None
    log_evidence_error: float | None = None

    @property
    def temperature(self) -> float:
        """The temperature reached."""
        return self.stages[-1].temperature if self.stages else 0.0

    def afresh(self) -> "State":
        """For another start. The counts are kept, and what is known of the surrogate."""
        return State(
            saves=self.saves,
            unfit=self.unfit,
            warnings=[text for text in self.warnings if text.startswith("The surrogate")],
            surrogate_failed=self.surrogate_failed,
            surrogate_scatter=self.surrogate_scatter,
            exact_evaluations=self.exact_evaluations,
            surrogate_evaluations=self.surrogate_evaluations,
        )
