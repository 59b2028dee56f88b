"""The model's answers since the last saved layer.

A layer is a function of its starting state and of those answers. A resumed run repeats the layer's
cheap arithmetic and takes the answers from here, so it is exact for any kernel, at any point.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

#: Gradients are large and come from fast models; past this many numbers they are not worth a disk.
_MOST_NUMBERS = 2**25


def _mark(block: Tensor) -> Tensor:
    """`[n, 1]`, by which the points are known again."""
    return block[:, :16].double().nan_to_num().sum(1, keepdim=True) + block[:, -1:].nan_to_num()


class Journal:
    """Answers `[rows, 1 + width]` in the order given; the first column tells their points.

    Args:
        on_entry: Called after each new entry, so that it can be saved.
    """

    def __init__(self, on_entry: Callable[[], None] = lambda: None) -> None:
        self.entries: list[Tensor] = []
        self.on_entry = on_entry
        self._ahead: deque[Tensor] = deque()
        self._numbers = 0

    def restart(self, saved: list[Tensor]) -> None:
        """Begin a layer, with the entries that an earlier attempt at it left."""
        self.entries, self._ahead, self._numbers = [], deque(saved), 0

    def everything(self) -> list[Tensor]:
        """The entries so far, and those still to be replayed."""
        return [*self.entries, *self._ahead]

    def replay(self, block: Tensor) -> Tensor | None:
        """The next saved answer, if it is for these very points."""
        if not self._ahead:
            return None
        entry = self._ahead[0].to(block.device)
        if len(entry) != len(block) or not torch.equal(entry[:, :1], _mark(block)):
            self._ahead.clear()
            return None
        self._keep(entry)
        self._ahead.popleft()
        return entry[:, 1:].clone()

    def record(self, block: Tensor, answer: Tensor) -> None:
        """Keep a new answer."""
        if self._numbers < _MOST_NUMBERS:
            self._keep(torch.cat([_mark(block), answer], 1))
            self.on_entry()

    def _keep(self, entry: Tensor) -> None:
        self.entries.append(entry)
        self._numbers += entry.numel()
