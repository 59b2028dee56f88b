"""Which rank holds which particles, and how they work on them and fetch each other's.

Particles are cut into blocks that do not depend on the number of ranks, and each block has random
numbers of its own. So any number of ranks gives the same samples: to the last bit if it divides the
number of blocks, and otherwise, when blocks are cut again, but for rounding.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchsmc._core import allocation
from torchsmc._core.tensors import CPU
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.particles import Particles
from torchsmc.run.ranks import Ranks
from torchsmc.smc.blocks import BlockPart, Blocks, Piece


@dataclass(frozen=True)
class Shards(Blocks):
    """Blocks that are held by `ranks`: each cut by the one in `owners`, in the order of numbers."""

    ranks: Ranks
    owners: tuple[int, ...]

    @classmethod
    def dealt(cls, blocks: Blocks, ranks: Ranks) -> Self:
        """If the `blocks` are few and do not go evenly into the ranks, they are cut again."""
        count = len(blocks.cuts)
        parts = (
            1
            if count >= TUNING.blocks_per_rank * ranks.size
            else ranks.size // math.gcd(ranks.size, count)
        )
        cuts = [
            BlockPart(block, block[len(block) * part // parts : len(block) * (part + 1) // parts])
            for block, _ in blocks.cuts
            for part in range(parts)
        ]
        owners = (n * ranks.size // len(cuts) for n, cut in enumerate(cuts) if cut.numbers)
        return cls(tuple(cut for cut in cuts if cut.numbers), ranks, tuple(owners))

    @property
    def holders(self) -> int:
        """The number of ranks."""
        return self.ranks.size

    def _held_cuts(self) -> Sequence[BlockPart]:
        pairs = zip(self.cuts, self.owners, strict=True)
        return [cut for cut, owner in pairs if owner == self.ranks.rank]

    def followed_by(self, more: Self) -> "Shards":
        """The shards of particles to which each rank has appended its share of `more`."""
        return Shards(super().followed_by(more).cuts, self.ranks, (*self.owners, *more.owners))

    def _owners(self) -> Tensor:
        sizes = torch.tensor([len(cut.numbers) for cut in self.cuts], device=CPU)
        return torch.tensor(self.owners, device=CPU).repeat_interleave(sizes)

    def each(self, work: Callable[[Piece], Any], generator: torch.Generator) -> list[Any]:
        """Have every rank work on its own pieces, without a word to the others."""
        with self.ranks.apart():
            results = super().each(work, generator)
        return results

    def joined(self, rows: Tensor) -> Tensor:
        """Every rank's `rows`, one after the other."""
        return self.ranks.joined(rows)

    def fetch(self, own: Tensor, wanted: list[Tensor]) -> Tensor:
        """Give rank r the rows numbered `wanted[r]`, from every rank's `own`. Each travels once."""
        owners, me = self._owners(), self.ranks.rank
        place = (owners == me).cumsum(0) - 1
        distinct = [rows.cpu().unique(return_inverse=True) for rows in wanted]
        sent = [place[rows[owners[rows] == me]] for rows, _ in distinct]
        rows, copies = distinct[me]
        sources = owners[rows]
        counts = sources.bincount(minlength=self.ranks.size).tolist()
        arrived = self.ranks.exchange(
            own[torch.cat(sent).to(own.device)], list(map(len, sent)), counts
        )
        return allocation.take(
            arrived, sources.argsort(stable=True).argsort()[copies].to(own.device)
        )

    def rows(self, held: Tensor, numbers: Tensor | None = None) -> Tensor:
        """A quantity of the particles with those `numbers`, or of all, on every rank."""
        if self.holders == 1:
            return super().rows(held, numbers)
        wanted = torch.arange(self.count, device=CPU) if numbers is None else numbers
        return self.fetch(held, [wanted] * self.holders)

    def view(self, held: Tensor) -> Any:
        """What a fit may index as it would the coordinates of all the particles."""
        return held if self.holders == 1 else _Scattered(self, held)

    def on_the_leader(self, held: Particles) -> Particles:
        """All the particles on the leader, and none on the other ranks."""
        if self.holders == 1:
            return held
        every = torch.arange(self.count, device=CPU)
        wanted = [every, *[every[:0]] * (self.holders - 1)]
        return Particles(*(self.fetch(part, wanted) for part in held.tensors()))

    def mine(self, whole: Tensor) -> Tensor:
        """This rank's share of a tensor that has a row for every particle."""
        if self.holders == 1:
            return whole
        return whole[(self._owners() == self.ranks.rank).to(whole.device)]

    def put(self, held: Particles, numbers: Tensor, new: Particles) -> None:
        """Overwrite the particles with those `numbers`, given their `new` values on every rank."""
        here = (self._owners() == self.ranks.rank).to(numbers.device)
        held.put((here.cumsum(0) - 1)[numbers[here[numbers]]], new[here[numbers]])

    def resampled(self, held: Particles, ancestors: Tensor, onto: Self) -> Particles:
        """This rank's share of the copies."""
        if self.holders == 1:
            return super().resampled(held, ancestors, onto)
        owners = onto._owners().to(ancestors.device)
        wanted = [ancestors[owners == rank] for rank in range(self.holders)]
        return Particles(*(self.fetch(part, wanted) for part in held.tensors()))


class _Scattered:
    """All the particles' coordinates, as a fit indexes them. Only what it asks for travels."""

    def __init__(self, shards: Shards, own: Tensor) -> None:
        self._shards, self._own, self.shape = shards, own, (shards.count, own.shape[1])
        self.device = own.device

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Tensor:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        return self._shards.rows(
            self._own[:, columns], None if isinstance(rows, slice) else rows.flatten()
        )
