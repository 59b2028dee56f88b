"""What a run with a linearised start adds to the step's settings, state and findings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchsmc._core.errors import whole
from torchsmc._core.tuning import TUNING
from torchsmc.linearised.rto import RTOMap
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import Finding, State

#: So many descents find a basin that holds 3 % of the prior 99 times in 100: 0.97¹⁵² < 0.01.
DESCENTS = 152


@dataclass(frozen=True, kw_only=True)
class SearchSettings(Settings):
    """How the MAP point and the other modes are searched for.

    Attributes:
        descents: The search for other modes descends from so many draws of the prior.
        earlier: An earlier result's coordinates, from which the search also descends.
        solves_afterwards: The solves that the caller makes of the result within its time limit: for
            each sample, and besides.
    """

    descents: int = DESCENTS
    earlier: Tensor | None = None
    solves_afterwards: tuple[float, float] = (0, 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "descents", whole("descents", self.descents, 0))


@dataclass
class SearchState(State):
    """How many `descents` the search made, and how many `components` the reference then has."""

    descents: int = 0
    components: int = 0


def about_the_maps(maps: Sequence[RTOMap], volume_error: float) -> Iterator[Finding]:
    """The findings on what a reference's `maps` leave approximate.

    `volume_error` is the error that finite differences leave in a log determinant.
    """
    if cut := [len(rto.directions) for rto in maps if rto.cut]:
        yield Finding.approximation(
            "rank-cut",
            f"The Jacobian was cut to {max(cut):,} directions, though the data inform more. The "
            "weights allow for that, but the search for other modes saw only those.",
        )
    if volume_error > 2 * TUNING.derivative_error and any(rto.curved for rto in maps):
        yield Finding.approximation(
            "finite-differences",
            f"The weights hold a determinant from finite differences, which leaves an error of "
            f"about {volume_error:.2g} in their logarithms.",
        )
