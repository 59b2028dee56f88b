"""The protocol between the sampler and a kernel.

A kernel is calibrated on each stage's weighted particles, and returns a move. The move proposes;
the sampler accepts. All of it happens in the prior's whitened coordinates z ~ N(0, I).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING

if TYPE_CHECKING:
    from torchsmc.mixture.reference import CrossFit, SubspaceMixture

#: The share of the particles that a step in temperature leaves effective, as in the paper.
ESS_FRACTION = 0.6
#: The paper's first step size β.
_FIRST_STEP_SIZE = 0.2
#: The paper halves β below this acceptance.
_LOW_ACCEPTANCE = 0.15
#: The paper doubles β above this acceptance.
HIGH_ACCEPTANCE = 0.3


class Pace(NamedTuple):
    """How long the next step in temperature may be.

    It leaves `ess_fraction` of the particles effective, but goes beyond the paper's step only up to
    `ratio` times the temperature. Modes narrow with that ratio: one that is about to part from a
    blob may keep no particle through a leap, while the effective size of the whole looks healthy.
    """

    ess_fraction: float = ESS_FRACTION
    ratio: float = 1.0


@dataclass
class Learnt:
    """What our own kernels carry from stage to stage. It is saved with the run.

    A *gain* is 1 − the correlation between a particle before and after a move, for each evaluation.
    """

    #: β of the paper's kernels, or of the mixture's local steps. Each has its own first value.
    step_size: float | None = None
    #: Of fresh draws from the mixture; until they are tried, the fit is taken to be good.
    fresh_acceptance: float = 1.0
    fresh_gain: float = 1.0
    local_gain: float = 0.0
    #: A Hamiltonian path's angle, and that of each of its steps, which is 0 until it is chosen.
    arc: float = math.pi / 2
    arc_step: float = 0.0
    #: How stiff those paths were, if their mass was that for a curved target; else 0.
    stiffness: float = 0.0
    hmc_acceptance: float = 0.0
    #: None until a path has been tried.
    hmc_gain: float | None = None
    #: The evaluations that the last stage's moves cost for each particle.
    move_cost: float = 0.0
    #: How many directions the gradients spanned.
    rank: int = 0
    #: Whether informed coordinates may lie beyond the leading ones.
    look_everywhere: bool = False
    #: Whether the fit to gradients was the better one; and 1 if the next stage may skip it.
    gradient_won: bool = False
    gradient_rest: int = 0
    #: The shortest plain step of each kind.
    shortest_steps: dict[str, float] = field(default_factory=dict)

    @property
    def fits_poorly(self) -> bool:
        """Whether the target has tails that the mixture lacks."""
        return self.fresh_acceptance <= TUNING.poor_acceptance

    @property
    def fits_closely(self) -> bool:
        """Whether the mixture is as good as it need be."""
        return self.fresh_acceptance > TUNING.close_fit_acceptance


@dataclass(frozen=True)
class Stage:
    """The weighted particles at a new temperature, before they are resampled.

    Attributes:
        coordinates: `[particles, dim]`.
        weights: `[particles]` in float64, summing to 1.
        temperature: t, where the target is likelihoodᵗ × prior.
        tuning: Numbers that the kernel keeps from one stage to the next, such as a step size.
            They are saved with the run, so a kernel that keeps nothing else resumes exactly.
        gradient: Coordinates `[n, dim]` → the gradient of t × log-likelihood. None if there is
            none, if the kernel does not set `wants_gradient`, or under `start="linearised"`.
        learnt: What the built-in kernels keep, in place of `tuning`.
        resampled: How many particles will be drawn from these, if not as many.
        adaptive: Whether the moves go on until the particles have mixed, and not for given steps.
        delayed: Whether the steps are made on a network, and each sweep then costs an exact solve.
    """

    coordinates: Tensor
    weights: Tensor
    temperature: float
    tuning: dict[str, float] = field(default_factory=dict)
    gradient: Callable[[Tensor], Tensor] | None = None
    learnt: Learnt = field(default_factory=Learnt)
    resampled: int | None = None
    adaptive: bool = False
    delayed: bool = False


#: An earlier name of `Stage`.
Layer = Stage


@dataclass(frozen=True)
class Proposal:
    """Where some particles might go.

    Attributes:
        coordinates: The proposed z′, `[n, dim]`.
        log_ratio: log of prior(z′) Q(z | z′) / prior(z) Q(z′ | z), `[n]`: the Metropolis–Hastings
            ratio without the likelihood. It is zero for a proposal that keeps the prior.
        persistence: Only the built-in moves set it: the γ of the pCN step γz + √(1 − γ²) ξ that
            they make in the coordinates beyond their fit.
    """

    coordinates: Tensor
    log_ratio: Tensor | float = 0.0
    persistence: Tensor | float = 0.0


class Move:
    """One stage's proposal. Only `propose` has to be defined.

    Attributes:
        name: What the stage's record calls it; the kernel's name by default.
    """

    # The rest of the attributes are between the sampler and its own kernels. `fit` holds the
    # references to bridge the evidence from. If `reach` is set, all coordinates from that one on
    # make plain pCN steps that nothing else depends on, and may be cut off. `relaxation` is about
    # how many steps it takes to forget a start. An adaptive stage goes on until `may_end`,
    # and until the particles have also forgotten where they were in the subspace of `view`.
    # A `patient` move is known to be slow, and is given far longer to mix. It knows what share of
    # its start is `retained` by a coordinate that the data leave free.
    name: str = ""
    fit: "CrossFit | None" = None
    view: "SubspaceMixture | None" = None
    reach: int | None = None
    relaxation: float = TUNING.max_steps_to_forget
    pace: Pace = Pace()
    may_end: bool = True
    patient: bool = False
    retained: float = 0.0

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        """Propose for `coordinates` `[n, dim]`, the particles numbered from `first`.

        It must leave the `coordinates` as they are.
        """
        raise NotImplementedError

    def observe(self, coordinates: Tensor, proposal: Proposal, probability: Tensor) -> None:
        """Hear the probability `[n]` with which the last proposal is accepted."""

    def report(self) -> list[Tensor]:
        """Hand over the sums of what it has observed, to be added to those of other ranks."""
        return []

    def hear(self, total: Tensor) -> None:
        """Take back those sums, joined, for all the particles."""

    def adapt(self) -> None:
        """Change the proposal, now that every particle has had its turn."""

    def finish(self, acceptance: float) -> None:
        """Leave something in the stage's `tuning`, given the stage's mean acceptance."""


@runtime_checkable
class Kernel(Protocol):
    """What `sample` takes as `kernel`.

    It may also have a `name`; `exact = False`, to have every proposal with a likelihood accepted;
    and `wants_gradient = True`, to be given `Stage.gradient`.
    """

    def calibrate(self, layer: Stage, generator: torch.Generator) -> Move:
        """The move for a stage, which is given by position. `layer` is its earlier name."""
        ...


def name_of(kernel: Kernel) -> str:
    """What results call the kernel."""
    return str(getattr(kernel, "name", type(kernel).__name__))


def is_exact(kernel: Kernel) -> bool:
    """Whether its proposals pass the Metropolis test."""
    return bool(getattr(kernel, "exact", True))


class SteppedMove(Move):
    """A move with the paper's step size β: 0.2 at first, then doubled or halved by stage."""

    def __init__(self, stage: Stage) -> None:
        self.learnt = stage.learnt
        self.step_size = stage.learnt.step_size or _FIRST_STEP_SIZE

    @property
    def persistence(self) -> float:
        """γ = √(1 − β²)."""
        return float((1 - self.step_size**2) ** 0.5)

    def steer(self, acceptance: float, steps: int, count: int, passing: float) -> None:
        """Given one sweep's: a doubling that overshot so far would leave the whole stage stuck."""
        if acceptance < TUNING.stuck_sweep_acceptance:
            self.step_size /= 2

    def finish(self, acceptance: float) -> None:
        """Aim at an acceptance between 0.15 and 0.3."""
        doublings = int(acceptance > HIGH_ACCEPTANCE) - int(acceptance < _LOW_ACCEPTANCE)
        self.learnt.step_size = min(1.0, 2.0**doublings * self.step_size)


def noise_like(coordinates: Tensor, generator: torch.Generator) -> Tensor:
    """A draw from the prior for each particle."""
    return draws.normal(coordinates.shape, generator, coordinates.dtype)
