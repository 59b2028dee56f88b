"""What a model costs, by the clock: a call, a sample in a batch, and a column of its Jacobian."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from torch import nn

from torchsmc._core.tuning import TUNING


def _declared_batches(model: object) -> list[int]:
    parts = model.modules() if isinstance(model, nn.Module) else [model]
    return [size for part in parts if (size := getattr(part, "samples_at_once", 0))]


def samples_at_once(model: object) -> int:
    """How many samples the `model` solves side by side, if it or a part of it says; otherwise 1."""
    return max(_declared_batches(model), default=1)


def declares_its_batch(model: object) -> bool:
    """Whether the `model` says how many samples it solves at once, as only a dear one need."""
    return bool(_declared_batches(model))


@dataclass
class Cost:
    """Seconds, as they have been measured so far. Each is 0 until it has been.

    Attributes:
        lanes: How many samples are solved side by side, so that a few take as long as one.
        call: The shortest call of the model, which even a single sample takes.
        sample: Each sample of the largest batches.
        column: One product of a vector with the Jacobian or its transpose.
        largest: The most samples that were timed in one call.
    """

    lanes: int = 1
    call: float = 0.0
    sample: float = 0.0
    column: float = 0.0
    largest: int = 0

    @classmethod
    def measured(
        cls, solve: Callable[[int], object], most: int, seconds: float, lanes: int = 1
    ) -> "Cost":
        """Time `solve(count)` on growing batches of up to `most` samples, for about `seconds`.

        The first call may analyse a pattern or compile, so it is repeated if there is time.
        """
        cost, count, ends = cls(lanes), 1, time.perf_counter() + seconds
        for repeat in range(TUNING.max_iterations):
            began = time.perf_counter()
            solve(count)
            cost = cost if repeat > 1 else cls(lanes)
            cost.hear(count, time.perf_counter() - began)
            affordable = cost.samples_within(ends - time.perf_counter())
            following = min(TUNING.check_points * count if repeat else 1, most, affordable)
            if following < count + bool(repeat):
                break
            count = following
        return cost

    def hear(self, samples: int, seconds: float) -> None:
        """Take in the time of one call. A small batch says little of a full one's samples."""
        self.call = min(self.call or seconds, seconds)
        each = seconds / max(samples, self.lanes / 2)
        if samples > self.largest:
            self.sample, self.largest = each, samples
        elif 2 * samples >= self.largest:
            self.sample = (self.sample + each) / 2

    def seconds(self, samples: float, columns: float = 0) -> float:
        """How long so many `samples` and Jacobian `columns` should take.

        A column that has not been timed is taken to cost a sample.
        """
        solving = max(self.call, samples * self.sample) if samples else 0.0
        return solving + columns * (self.column or self.sample)

    def samples_within(self, seconds: float) -> int:
        """How many samples can be solved in so many `seconds`, which may be infinite."""
        if seconds < self.call:
            return 0
        return int(min(seconds / self.sample if self.sample else math.inf, 2**62))
