"""The model's answers since the last saved stage.

A stage is a function of its starting state and of those answers. A resumed run repeats the stage's
cheap arithmetic and takes the answers from here, so it is exact for any kernel, at any point.
Answers are looked up by their points, so any rank can use those that another gave.
"""

import zlib
from collections import defaultdict, deque
from collections.abc import Callable

import torch
from torch import Tensor

_MOST_NUMBERS = 2**25
#: An answer of more numbers than the first, which came at more than the second each second, is
#: hardly slower to find again than to keep. Such are a fast model's derivatives.
_LARGE, _FAST = 2**16, 1e6


def _mark(block: Tensor, cost: int) -> Tensor:
    """`[n, 1]`, by which the points, and what was asked of them, are known again."""
    mix = torch.arange(2, block.shape[1] + 2, dtype=block.dtype, device=block.device).sqrt()
    return (block @ mix).double().nan_to_num()[:, None] + cost


def _key(marks: Tensor) -> tuple[int, int]:
    return len(marks), zlib.crc32(marks.cpu().contiguous().numpy().tobytes())


class Journal:
    """Answers `[rows, 1 + width]` in the order given; the first column tells their points.

    Args:
        on_entry: Called after each new entry, so that it can be saved.
    """

    def __init__(self, on_entry: Callable[[], None] = lambda: None) -> None:
        self.on_entry = on_entry
        self.restart([])

    def restart(self, saved: list[Tensor]) -> None:
        """Begin a stage, with the entries that an earlier attempt at it left."""
        self.entries, self._numbers = list[Tensor](), 0
        self.resumed = bool(saved)
        self._ahead: dict[tuple[int, int], deque[Tensor]] = defaultdict(deque)
        for entry in saved:
            self._ahead[_key(entry[:, :1])].append(entry)

    def everything(self) -> list[Tensor]:
        """The entries so far, and those still to be replayed."""
        return [*self.entries, *(entry for own in self._ahead.values() for entry in own)]

    def replay(self, block: Tensor, cost: int) -> Tensor | None:
        """The next saved answer for these very points, if there is one."""
        if not self._ahead or not (own := self._ahead.get(_key(marks := _mark(block, cost)))):
            return None
        if not torch.equal((entry := own[0].to(block.device))[:, :1], marks):
            return None
        self._keep(entry)
        own.popleft()
        return entry[:, 1:].clone()

    def record(self, block: Tensor, cost: int, answer: Tensor, seconds: float) -> None:
        """Keep a new answer, which took so long."""
        if self._numbers < _MOST_NUMBERS and answer.numel() <= max(_LARGE, _FAST * seconds):
            self._keep(torch.cat([_mark(block, cost), answer], 1))
            self.on_entry()

    def _keep(self, entry: Tensor) -> None:
        self.entries.append(entry)
        self._numbers += entry.numel()
