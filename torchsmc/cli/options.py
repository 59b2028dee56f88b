"""The commands' options, as values."""

from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic


@dataclass(frozen=True)
class ProblemOptions:
    """What chooses the problem."""

    example: str | None = None
    observations: Path | None = None
    problem: Path | None = None
    noise: float | None = None
    grid: int | None = None
    alpha: float | None = None

    @property
    def name(self) -> str:
        """A name for the result's folder."""
        file = self.problem or self.observations
        return self.example or (file.stem if file else "darcy")


@dataclass(frozen=True)
class RunOptions:
    """How to sample it, and where to."""

    kernel: str
    particles: int | None
    steps: int | None
    seed: int
    device: str
    dtype: str
    surrogate: str | None
    out: Path | None
    resume: bool
    overwrite: bool
    quiet: bool
    start: str = "auto"
    chains: int = 1
    coarse_grid: int | None = None
    descents: int | None = None
    time: str | None = None
    thorough: bool | None = None
    #: When the command began, on the monotonic clock.
    began: float = field(default_factory=monotonic)
    check: bool = False
    reuse: Path | None = None
    export: tuple[int, ...] = ()


@dataclass(frozen=True)
class TrainOptions:
    """How to train a surrogate, and where to."""

    out: Path
    samples: int
    epochs: int
    refine: Path | None
    surrogate: str | None
    seed: int
    device: str
    overwrite: bool
    quiet: bool
    coarse_grid: int | None = None
    resume: bool = False
