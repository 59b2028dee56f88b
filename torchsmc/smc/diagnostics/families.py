"""How many independent draws the particles are worth.

Resampling makes copies, and moves part them. A mean's variance is larger than that of independent
draws by as much as the copies of one ancestor still agree (Chan and Lai). The same measure says how
much of the earlier stages' excess has survived.
"""

import torch
from torch import Tensor

from torchsmc._core.sums import running_sum
from torchsmc.smc.blocks import Blocks


def _normalised(columns: Tensor) -> Tensor:
    """Centred, and of length 1. What varies only by rounding is zero."""
    offsets = (columns - columns.mean(0)).nan_to_num(0, 0, 0)
    lengths = offsets.norm(dim=0)
    return offsets / lengths.where(lengths > 1e-9, torch.inf)


class Families:
    """The particles after one resampling.

    Args:
        ancestors: `[n]`, the row that each was copied from.
        before: The `inflation` of those rows; empty if they were independent.
        blocks: Who holds the copies.
    """

    def __init__(self, ancestors: Tensor, before: list[float], blocks: Blocks) -> None:
        self.blocks = blocks
        _, self._family, sizes = ancestors.unique_consecutive(True, True)
        self._ends, self._sizes = sizes.cumsum(0) - 1, sizes.double()
        self._before = self._sizes.new_tensor(before or 1.0)

    def _slowest(self, offsets: Tensor) -> Tensor:
        """Each half of the families takes the combination from the other, so it fits no chance."""
        sums = running_sum(offsets, 0)[self._ends].diff(
            dim=0, prepend=torch.zeros_like(offsets[:1])
        )
        combined, odd = [], (self._family % 2)[:, None]
        for half in (0, 1):
            members, families = offsets * (odd != half), sums[1 - half :: 2]
            agreement = families.T @ families - members.T @ members
            combined.append(offsets @ torch.linalg.eigh(agreement).eigenvectors[:, -1:])
        return combined[0].where(odd == 0, combined[1])

    def inflation(self, watched: Tensor) -> Tensor:
        """The variance of a mean of these particles, over that of as many independent draws.

        It is given for each of the `watched` quantities `[n, p]`, and last for the combination of
        them in which relatives agree the most.
        """
        watched = self.blocks.rows(watched).double()
        offsets = _normalised(watched)
        offsets = torch.column_stack([offsets, _normalised(self._slowest(offsets))])
        both = running_sum(torch.stack([offsets, offsets.square()]), 1)[:, self._ends]
        sums, squares = both.diff(dim=1, prepend=torch.zeros_like(both[:, :1]))
        count, pairs = len(watched), (self._sizes * (self._sizes - 1)).sum()
        # Taking the mean out makes even strangers disagree a little.
        excess = ((sums.square() - squares).sum(0) + pairs / count**2) / (
            1 - self._sizes.square().sum() / count**2
        ).clamp(min=1 / count)
        # The worst of many quantities would be high by chance, so one standard error is forgiven.
        excess = (excess - (2 * pairs).sqrt() / count).clamp(min=0)
        copies = pairs / count
        kept = (excess / copies).nan_to_num(1).clamp(max=1)
        return (1 + excess + kept * (1 + copies) * (self._before - 1)).clamp(max=count)
