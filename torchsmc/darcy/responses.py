"""The head as a sum of responses, each of which depends on the field alone.

The head is linear in the sources and the boundary heads. So a surrogate that learns one response for
each unknown number serves every value of those numbers.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc.darcy.module import Darcy
from torchsmc.tensors import Values


class Responses:
    """Splits a `Darcy` into responses to its sources, which scale as e⁻ᵘ, and to its heads."""

    def __init__(self, darcy: Darcy) -> None:
        self.darcy = darcy
        self.terms = [
            (row, kind)
            for row in range(1 + len(darcy.unknowns))
            for kind in ("_loads", "_heads")
            if getattr(darcy, kind)[row].any()
        ]

    def __call__(self, fields: Tensor) -> Tensor:
        """Fields → responses `[batch, terms, nx, ny]`, or `[batch, nx, ny]` if there is one."""
        responses = []
        for row, kind in self.terms:
            unit = getattr(self.darcy, kind)[row, None].to(fields.device)
            driven = (unit, None) if kind == "_loads" else (torch.zeros_like(unit), unit)
            responses.append(self.darcy._solve(fields, *driven))
        return torch.stack(responses, 1).squeeze(1)

    def combined(self, respond: Callable[[Tensor], Tensor], values: Values) -> Tensor:
        """The head, from a stand-in `respond` for the responses, on a grid or at points."""
        field = values["u"] if isinstance(values, dict) else values
        responses = respond(field)
        if len(self.terms) == 1:
            responses = responses[:, None]
        factors = self.darcy._factors(values, field)[:, [row for row, _ in self.terms]].to(field)
        return (responses * factors.view(*factors.shape, *[1] * (responses.ndim - 2))).sum(1)
