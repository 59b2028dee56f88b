"""The terms that packages add to a cell's balance: boundary conditions, and storage.

A term's fields are numbers, or arrays with one row for each entry. Its methods are used once
those have become tensors `[entries, 1]`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Condition:
    """A boundary condition: the flow into a cell as a function of its head.

    Attributes:
        follows_head: Whether the head has any part in the flow.
    """

    follows_head: ClassVar[bool] = True

    @property
    def linear(self) -> bool:
        """Whether the flow is linear in the head."""
        return not self.follows_head

    def inflow(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """The flow for the heads `[entries, batch]`, and minus its derivative by them."""
        raise NotImplementedError

    @classmethod
    def joined(cls, boundaries: Sequence["Boundary"], device: torch.device) -> Self:
        """The conditions of several boundaries in their active cells, as tensors."""

        def column(name: str) -> Tensor:
            parts = (each.active(getattr(each.condition, name)) for each in boundaries)
            return torch.tensor(np.concatenate([np.zeros(0), *parts]), device=device)[:, None]

        return cls(*(column(field.name) for field in fields(cls)))


@dataclass(frozen=True)
class SpecifiedHead(Condition):
    """The cell's head is `level`, whatever flow that takes."""

    level: Any
    follows_head = False


@dataclass(frozen=True)
class SpecifiedFlow(Condition):
    """The inflow is `rate`."""

    rate: Any
    follows_head = False

    def inflow(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """The rate, and zero."""
        return self.rate.expand_as(head), head.new_zeros(()).expand_as(head)


@dataclass(frozen=True)
class HeadDependentFlow(Condition):
    """The inflow is conductance × (level − head), with the head clamped to low … high."""

    conductance: Any
    level: Any
    low: Any = -np.inf
    high: Any = np.inf

    @property
    def linear(self) -> bool:
        """Whether nothing clamps the head."""
        return not (self.low.isfinite().any() or self.high.isfinite().any())

    def inflow(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """The flow, and the conductance wherever the head is not clamped."""
        clamped = head.clamp(self.low, self.high)
        return self.conductance * (self.level - clamped), self.conductance * (clamped == head)


class Boundary(NamedTuple):
    """One condition on the rows of a package's list.

    Attributes:
        cells: Each row's cell; −1 for a row that does not count.
        falls: Whether the flow passes through dry cells to the first wet one.
    """

    cells: np.ndarray
    condition: Condition
    falls: bool = False

    def active(self, column: Any) -> np.ndarray:
        """A number or an array, for the rows that count."""
        return np.broadcast_to(column, len(self.cells))[self.cells >= 0]


class Store:
    """Water that the cells take up as their heads rise.

    Attributes:
        inputs: The name of the package's input that each of its volumes is in proportion to.
        linear: Whether they are all linear in the head.
    """

    inputs: tuple[str, ...]
    linear: bool

    def volumes(self, head: Tensor, scales: Sequence[Any]) -> list[tuple[Tensor, Tensor]]:
        """Each volume `[cells, batch]` and its derivative by the head, times its scale."""
        raise NotImplementedError
