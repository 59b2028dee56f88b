"""How many samples are solved again for a result, when it must be written by a deadline."""

import math
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.cost import Cost
from torchsmc._core.tuning import TUNING

#: So many samples are solved even after the deadline. They give a spread to about an eighth.
MIN_SAMPLES = 32
#: The words that begin a warning of a result that is made from fewer samples for want of time.
RAN_OUT = "The time ran out"
#: What is made from at most so many samples takes that many in nearly any run.
_FEW_SAMPLES = 100
#: At most so many samples are solved at a time.
_MAX_CHUNK = 250
#: A chunk that memory limits is a multiple of this, so that it fills the solver's lanes.
_CHUNK_MULTIPLE = 16


class Deadline(NamedTuple):
    """When solving must end.

    Attributes:
        at: The moment, on the monotonic clock.
        reserved: The solves that come afterwards, and must end by then too.
    """

    at: float = math.inf
    reserved: float = 0

    def before(self, solves: float) -> "Deadline":
        """The deadline of work that must leave time for so many more `solves`."""
        return self._replace(reserved=self.reserved + solves)

    def stops(self, first: int, last: int) -> list[int]:
        """The numbers `first` and `last`, and any between them from which the clock decides."""
        is_between = self.at < math.inf and first < MIN_SAMPLES < last
        return [first, *[MIN_SAMPLES] * is_between, last]


NO_DEADLINE = Deadline()


class SolveClock:
    """Cuts samples into pieces that end by a `deadline`, by the measured cost of the earlier ones.

    Args:
        lanes: How many samples the model solves side by side.
    """

    def __init__(self, deadline: Deadline, lanes: int) -> None:
        self.deadline, self._cost = deadline, Cost(lanes)

    def solves_left(self) -> float:
        """How many solves there is time for, beside those that are reserved."""
        if self.deadline.at == math.inf:
            return math.inf
        within = self._cost.samples_within(self.deadline.at - time.monotonic())
        return within - self.deadline.reserved

    def pieces(self, first: int, last: int, solves_each: int = 1) -> Iterator[slice]:
        """The samples from `first` to `last` that there is time for, in pieces to solve in turn.

        Without a deadline they are one piece, whatever the clock says.
        """
        while first < last:
            count = last - first
            if self.deadline.at < math.inf and first < MIN_SAMPLES:
                count = min(count, MIN_SAMPLES - first)
            elif (affordable := self.solves_left() / solves_each) < count:
                count = int(affordable) // self._cost.lanes * self._cost.lanes
            if count <= 0:
                return
            began = time.monotonic()
            yield slice(first, first := first + count)
            self._cost.hear(count * solves_each, time.monotonic() - began)


def solves_for(most: int, particles: int) -> tuple[int, int]:
    """What is made from at `most` so many of the `particles`: its solves for each, and besides."""
    return (0, most) if most < particles and most <= _FEW_SAMPLES else (1, 0)


def total(needs: Iterable[tuple[int, int]]) -> tuple[int, int]:
    """The sum of several `needs`, each of which has solves for each sample and a fixed number."""
    each, fixed = zip((0, 0), *needs, strict=True)
    return sum(each), sum(fixed)


def chunk_size(unknowns: int) -> int:
    """How many samples of so many `unknowns` are held in memory at a time."""
    multiples = max(TUNING.array_numbers // unknowns // _CHUNK_MULTIPLE, 1)
    return min(multiples * _CHUNK_MULTIPLE, _MAX_CHUNK)


def spread_out(count: int) -> Tensor:
    """An order of `count` samples in which any first few are about evenly spaced."""
    return (torch.arange(count, dtype=torch.float64) * (5**0.5 - 1) / 2).frac().argsort()


def ran_out(what: str, solved: int, wanted: int, of: str = "samples") -> list[str]:
    """A warning if `what` was made from fewer samples than were `wanted`."""
    return [
        f"{RAN_OUT}, so {what} are those of {solved:,} of the {wanted:,} {of}. With "
        "--reuse they are made from all."
    ] * (solved < wanted)
