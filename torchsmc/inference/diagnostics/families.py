"""How many independent draws the particles are worth.

Resampling makes copies, and moves part them. A mean's variance is larger than that of independent
draws by as much as the copies of one ancestor still agree (Chan and Lai). The same measure says how
much of the earlier stages' excess has survived.
"""

import torch
from torch import Tensor

from torchsmc.inference.runtime.shards import Shards

#: So many of the prior's leading coordinates are watched.
WATCHED = 20


class Families:
    """The particles after one resampling.

    Args:
        ancestors: `[n]`, the row that each was copied from.
        before: The `inflation` of those rows; empty if they were independent.
        shards: Who holds the copies.
    """

    def __init__(self, ancestors: Tensor, before: list[float], shards: Shards) -> None:
        self.shards = shards
        _, sizes = ancestors.unique_consecutive(return_counts=True)
        self._ends, self._sizes = sizes.cumsum(0) - 1, sizes.double()
        self._before = self._sizes.new_tensor(before or 1.0)

    def inflation(self, coordinates: Tensor) -> Tensor:
        """For each watched coordinate: its mean's variance over that of independent draws."""
        watched = self.shards.rows(coordinates[:, :WATCHED]).double()
        offsets = watched - watched.mean(0)
        offsets = offsets / offsets.square().sum(0).sqrt().clamp(min=1e-150)
        both = torch.stack([offsets, offsets.square()]).cumsum(1)[:, self._ends]
        sums, squares = both.diff(dim=1, prepend=torch.zeros_like(both[:, :1]))
        count, pairs = len(watched), (self._sizes * (self._sizes - 1)).sum()
        # Taking the mean out makes even strangers disagree a little.
        excess = ((sums.square() - squares).sum(0) + pairs / count**2) / (
            1 - self._sizes.square().sum() / count**2
        ).clamp(min=1 / count)
        # The worst of many coordinates would be high by chance, so one standard error is forgiven.
        excess = (excess - (2 * pairs).sqrt() / count).clamp(min=0)
        copies = pairs / count
        kept = (excess / copies).nan_to_num(1).clamp(max=1)
        return (1 + excess + kept * (1 + copies) * (self._before - 1)).clamp(max=count)
