"""Matérn fields on a grid that are anisotropic, or whose `std` or `length` is unknown."""

import copy
import math
from typing import Any

import numpy as np
from torch.distributions import Distribution

from torchsmc._core.errors import InputError, finite, positive
from torchsmc._core.grid import Grid, PointValues
from torchsmc._core.tensors import ArrayLike, as_constant
from torchsmc.priors.base import Prior
from torchsmc.priors.joint import JointPrior
from torchsmc.priors.matern import Basis, CosineBasis, MaternField
from torchsmc.priors.waves import WaveBasis, stretching


class GridField(MaternField):
    """Its values are `[batch, *grid.shape]`.

    Attributes:
        shaped_by: For its `std` or its `length`, the part of a `JointPrior` that has it.
    """

    grid: Grid
    shaped_by: dict[str, str]

    def forward(self, coordinates: ArrayLike, std: Any = None, length: Any = None) -> Any:
        """The fields, given any of those two that is unknown."""
        for key, name in self.shaped_by.items():
            if {"std": std, "length": length}[key] is None:
                raise InputError(f"The field's {key} is {name!r}: put both into one JointPrior.")
        return super().forward(coordinates, std, length)

    def restricted(self, grid: Grid) -> Prior:
        """The same field on a coarser `grid`, as the `prior` of a `Surrogate`."""
        if grid.bounds != self.grid.bounds or not isinstance(self.basis, WaveBasis):
            raise InputError(
                f"Only a field with known lengths is restricted, to {self.grid.bounds}."
            )
        other, at_nodes = (
            copy.deepcopy(self),
            PointValues(self.grid, grid.nodes.view(-1, grid.ndim)),
        )
        other.basis.read_at([axis.numpy() for axis in grid.axes])  # type: ignore[operator]
        other.grid = grid
        for name in ("mean", "_envelope"):
            field = self.get_buffer(name).cpu().expand(1, *self.grid.shape)
            setattr(other, name, at_nodes(field).view(1, *grid.shape))
        return other


def correlated_field(
    grid: Grid, std: Any, length: Any, mean: ArrayLike, smoothness: float, angle: float
) -> Prior:
    """What `FieldPrior.from_correlation` gives for those."""
    given, centre = {"std": std, "length": length}, as_constant(mean, "mean")
    if centre.ndim and centre.shape != grid.shape:
        raise InputError(
            f"mean must be a number or have shape {list(grid.shape)}, not {list(centre.shape)}."
        )
    priors = {key: each for key, each in given.items() if isinstance(each, Prior | Distribution)}
    names = {key: each for key, each in given.items() if isinstance(each, str)} | {
        k: k for k in priors
    }
    along, basis = math.prod(grid.lengths) ** (1 / grid.ndim) / 3, None
    if "length" not in names:
        lengths = [positive("length", each) for each in np.atleast_1d(length).tolist()]
        if len(lengths) not in (1, grid.ndim):
            raise InputError(f"length has {len(lengths)} numbers, for {grid.ndim} axes.")
        along, axes = lengths[0], [axis.numpy() for axis in grid.axes]
        if len(lengths) > 1:
            basis = WaveBasis(axes, along, smoothness, stretching(lengths, finite("angle", angle)))
    own: Basis = basis or CosineBasis(grid)
    field = GridField(
        own, centre, 1.0 if "std" in names else positive("std", std), along, smoothness
    )
    field.grid, field.shaped_by = grid, names
    return JointPrior(u=field, **priors) if priors else field
