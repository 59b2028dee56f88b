"""The model's answers since the last saved stage.

A stage is a function of its starting state and of those answers. A resumed run repeats the stage's
cheap arithmetic and takes the answers from here, so it is exact for any kernel, at any point.
Answers are looked up by their points, so any rank can use those that another gave.
"""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsmc._core.identity import checksum
from torchsmc._core.tuning import TUNING


def _mark(block: Tensor, cost: float) -> Tensor:
    """`[n, 1]`, by which the points, and what was asked of them, are known again."""
    mix = torch.arange(2, block.shape[1] + 2, dtype=block.dtype, device=block.device).sqrt()
    return (block.nan_to_num(0, 0, 0) @ mix).double().nan_to_num()[:, None] + cost


def _key(marks: Tensor) -> tuple[int, int]:
    return len(marks), checksum(marks.cpu().numpy())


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

    def replay(self, block: Tensor, cost: float) -> Tensor | None:
        """The next saved answer for these very points, if there is one."""
        if not self._ahead or not (own := self._ahead.get(_key(marks := _mark(block, cost)))):
            return None
        if not torch.equal((entry := own[0].to(block.device))[:, :1], marks):
            return None
        self._keep(entry)
        own.popleft()
        return entry[:, 1:].clone()

    def record(self, block: Tensor, cost: float, answer: Tensor, seconds: float) -> None:
        """Keep a new answer, which took so long."""
        if self._worth_keeping(answer, seconds):
            self._keep(torch.cat([_mark(block, cost), answer], 1))
            self.on_entry()

    def remembered(
        self,
        work: Callable[..., Sequence[Tensor]],
        inputs: Sequence[Tensor],
        tag: float,
        counts: dict[str, int],
        names: Sequence[str],
    ) -> Sequence[Tensor]:
        """`work(*inputs)`, or its saved results, in which case those `counts` rise as they did.

        An entry's row has the counts, the number of results, their widths, and the results.
        """
        block, first = torch.column_stack(tuple(inputs)), len(names) + 1
        if (table := self.replay(block, tag - 1)) is not None:
            *added, parts = map(int, table[0, :first].tolist())
            widths = list(map(int, table[0, first : first + parts].tolist()))
            counts |= {name: counts[name] + n for name, n in zip(names, added, strict=True)}
            columns = table[:, first + parts :].split([abs(width) for width in widths], 1)
            pairs = zip(columns, widths, strict=True)
            return [(part[:, 0] if width < 0 else part).contiguous() for part, width in pairs]
        before, kept, began = dict(counts), len(self.entries), time.perf_counter()
        results = [part.contiguous() for part in work(*inputs)]
        header = [counts[name] - before[name] for name in names]
        header += [len(results), *(part.shape[1] if part.ndim > 1 else -1 for part in results)]
        table = torch.column_stack([block.new_tensor(header).expand(len(block), -1), *results])
        if self._worth_keeping(table, time.perf_counter() - began):
            self._numbers -= sum(entry.numel() for entry in self.entries[kept:])
            del self.entries[kept:]
            self.record(block, tag - 1, table, math.inf)
        return results

    def _worth_keeping(self, answer: Tensor, seconds: float) -> bool:
        return self._numbers < TUNING.stored_bytes // (
            2 * torch.float64.itemsize
        ) and answer.numel() <= max(TUNING.cache_numbers, TUNING.journal_speed * seconds)

    def _keep(self, entry: Tensor) -> None:
        self.entries.append(entry)
        self._numbers += entry.numel()
