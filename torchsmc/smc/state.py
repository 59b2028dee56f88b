"""What a run carries from layer to layer, and what it reports about each."""

from dataclasses import dataclass, field

from torch import Tensor

from torchsmc import pages
from torchsmc.kernels.base import ESS_FRACTION


@dataclass(frozen=True)
class Particles:
    """Points with what the model said about them, so that nothing is solved twice.

    Attributes:
        coordinates: `[n, dim]`.
        log_likelihood: `[n]` in float64; −inf where the likelihood is zero or the model failed.
        predictions: `[n, m]`; m is 0 for a likelihood that does not show them.
    """

    coordinates: Tensor
    log_likelihood: Tensor
    predictions: Tensor

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def __getitem__(self, rows: slice | Tensor) -> "Particles":
        return Particles(self.coordinates[rows], self.log_likelihood[rows], self.predictions[rows])

    def resampled(self, rows: Tensor) -> "Particles":
        """A copy of the particles numbered `rows`."""
        return Particles(*(pages.take(part, rows) for part in self.tensors()))

    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        """The three attributes."""
        return self.coordinates, self.log_likelihood, self.predictions


@dataclass(frozen=True)
class LayerRecord:
    """What happened at one temperature.

    Attributes:
        temperature: The likelihood's exponent.
        ess: The weights' effective sample size, before resampling.
        log_increment: The log of this layer's factor in the evidence.
        acceptance: The mean probability of accepting a proposal (with a surrogate, a cheap one).
        second_acceptance: The share of excursions that the exact likelihood let stand, or NaN.
        steps: The proposals made for each particle.
        correlation: How much the particles remember of where the layer began, from 0 to 1.
        components: The fitted mixture's, or 0.
        exact_evaluations: In this layer.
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
class Ledger:
    """Everything but tensors that a run needs in order to go on; it is saved as JSON."""

    layers: list[LayerRecord] = field(default_factory=list)
    tuning: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    pace: tuple[float, float] = (ESS_FRACTION, 1.0)
    #: The log of the prior's share that has a likelihood, and that estimate's variance.
    log_support: float = 0.0
    support_variance: float = 0.0
    has_gradient: bool = False
    surrogate_failed: bool = False
    exact_evaluations: int = 0
    surrogate_evaluations: int = 0
    failed_evaluations: int = 0
    #: Set once the run is finished.
    log_evidence: float | None = None
    log_evidence_error: float | None = None

    @property
    def temperature(self) -> float:
        """The temperature reached."""
        return self.layers[-1].temperature if self.layers else 0.0
