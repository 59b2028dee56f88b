"""Darcy flow as a torch module."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmc.darcy.conditions import Flux, Head, Well, complete, forcing
from torchsmc.darcy.solver import Solve, Solver
from torchsmc.darcy.stencil import Stencil
from torchsmc.errors import InputError, positive
from torchsmc.grid import Grid, as_fields
from torchsmc.tensors import ArrayLike, Follower, Values, as_floats

DEFAULT_TOLERANCE = 2e-8


class Darcy(Follower):
    """Log-permeability u → pressure (or head) w, where −∇·(eᵘ∇w) = source + wells.

    Both are `[batch, *grid.shape]`. It is differentiable, and follows its input's device and
    dtype. A sample that cannot be solved comes back as NaN.

    A string in place of a number names an unknown. The input is then a dictionary, as a
    `JointPrior` gives it: the field under `"u"`, and each unknown `[batch]` under its name.

    Args:
        grid: A 2-D grid.
        source: The inflow per unit area (recharge): a number or a field.
        boundary: A `Head` or a `Flux` for `"west"`, `"east"`, `"south"` and `"north"`. A side
            that is left out has a head of zero.
        wells: Point sources.
        tolerance: The error allowed, relative to the variation of w.
        gradient_tolerance: The same for the adjoint solve; `tolerance` by default. A sampler
            stays exact with a rough gradient.

    Attributes:
        unknowns: The names of the unknown numbers.
    """

    _loads: Tensor
    _heads: Tensor

    def __init__(
        self,
        grid: Grid,
        source: ArrayLike = 1.0,
        *,
        boundary: Mapping[str, Head | Flux] | None = None,
        wells: Sequence[Well] = (),
        tolerance: float = DEFAULT_TOLERANCE,
        gradient_tolerance: float | None = None,
    ) -> None:
        super().__init__()
        if grid.ndim != 2 or min(grid.cells) < 2:
            raise InputError(f"Darcy needs a 2-D grid of at least 2 × 2 cells, not {grid.cells}.")
        self.grid = grid
        self.tolerance = positive("tolerance", tolerance)
        self.gradient_tolerance = gradient_tolerance
        if gradient_tolerance is not None:
            positive("gradient_tolerance", gradient_tolerance)
        terms = forcing(grid, source, complete(boundary), wells)
        self.unknowns = terms.names
        self._fixed_sides = terms.fixed_sides
        self._has_heads = bool(terms.heads.any())
        self.register_buffer("_loads", terms.loads)
        self.register_buffer("_heads", terms.heads)
        self._solvers: dict[torch.device, Solver] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own solvers; their scratch memory is not state."""
        return {**self.__dict__, "_solvers": {}}

    @property
    def failures(self) -> int:
        """How many samples have come back as NaN."""
        return sum(solver.failures for solver in self._solvers.values())

    @property
    def fallbacks(self) -> int:
        """How many solves were too hard for the fast path, and went to the direct solver."""
        return sum(solver.fallbacks for solver in self._solvers.values())

    def forward(self, values: Values) -> Tensor:
        """Solve."""
        parts = values if isinstance(values, Mapping) else {"u": values}
        if missing := [name for name in ("u", *self.unknowns) if name not in parts]:
            raise InputError(
                f"Darcy's input lacks {', '.join(map(repr, missing))}. Give it a dictionary with "
                "the field under 'u' and each unknown under its name, as a JointPrior does."
            )
        field = as_fields(self.grid, parts["u"], "The log-permeability")
        numbers = self._factors(parts, field)
        loads, heads = (
            torch.tensordot(numbers, self.constant(name, numbers), dims=1)
            for name in ("_loads", "_heads")
        )
        batch = field.reshape(-1, *self.grid.shape)
        return self._solve(batch, loads, heads if self._has_heads else None).view(field.shape)

    def _factors(self, parts: Values, field: Tensor) -> Tensor:
        """The forcing terms' factors, `[batch or 1, 1 + unknowns]`, in float64."""
        one = field.new_ones(1, dtype=torch.float64)
        numbers = [as_floats(parts[name]).to(one).flatten() for name in self.unknowns]
        return torch.stack(torch.broadcast_tensors(one, *numbers), dim=1)

    def _solve(self, fields: Tensor, loads: Tensor, heads: Tensor | None) -> Tensor:
        if fields.device not in self._solvers:
            with torch.inference_mode(False):
                stencil = Stencil(self.grid, self._fixed_sides, fields.device)
                self._solvers[fields.device] = Solver(stencil)
        least = 10 * torch.finfo(fields.dtype).eps
        tolerances = (
            max(self.tolerance, least),
            max(self.gradient_tolerance or self.tolerance, least),
        )
        return Solve.apply(fields, loads, heads, self._solvers[fields.device], tolerances)
