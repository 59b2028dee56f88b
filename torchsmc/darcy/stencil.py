"""The five-point scheme: finite volumes around the nodes, exp((uᵢ + uⱼ)/2) on each face."""

import torch
from torch import Tensor

from torchsmc.grid import Grid


class Stencil:
    """The scheme's geometry on one device, in float64.

    Attributes:
        fixed: For each axis, whether its low and its high end have a given head.
        free: The slices along x and y that hold the nodes whose head is unknown.
        widths: For each axis, the width of each node's volume.
        areas: `[nx, ny]`, each node's volume.
        faces: For each axis, a face's length over the distance between its two nodes.
    """

    def __init__(self, grid: Grid, fixed_sides: frozenset[str], device: torch.device) -> None:
        self.grid, self.device = grid, device
        self.fixed = tuple(
            (low in fixed_sides, high in fixed_sides)
            for low, high in (("west", "east"), ("south", "north"))
        )
        self.free = tuple(
            slice(int(low), count - int(high))
            for (low, high), count in zip(self.fixed, grid.shape, strict=True)
        )
        self.areas = grid.weights.to(device)
        self.widths = (self.areas.sum(1) / grid.lengths[1], self.areas.sum(0) / grid.lengths[0])
        self.faces = (self.widths[1] / grid.spacing[0], self.widths[0][:, None] / grid.spacing[1])
        self.is_free = torch.zeros_like(self.areas, dtype=torch.bool)
        self.is_free[self.free] = True

    def conductances(self, log_permeability: Tensor) -> tuple[Tensor, Tensor]:
        """The faces' conductances across x, `[batch, nx − 1, ny]`, and across y."""
        root = log_permeability.mul(0.5).exp_()
        across_x = (root[:, 1:] * root[:, :-1]).mul_(self.faces[0].to(root.dtype))
        across_y = (root[:, :, 1:] * root[:, :, :-1]).mul_(self.faces[1].to(root.dtype))
        return across_x, across_y


def onto_nodes(across_x: Tensor, across_y: Tensor, sign: int) -> Tensor:
    """Add each face's value to the node above it, and `sign` times it to the node below."""
    nodes = across_x.new_zeros(len(across_x), across_y.shape[1], across_x.shape[2])
    nodes[:, 1:] = across_x
    nodes[:, :-1].add_(across_x, alpha=sign)
    nodes[:, :, 1:] += across_y
    nodes[:, :, :-1].add_(across_y, alpha=sign)
    return nodes


def outflow(conductances: tuple[Tensor, Tensor], head: Tensor) -> Tensor:
    """The matrix times `head`: what flows out of each node's volume. No digits cancel in it."""
    across_x, across_y = conductances
    return onto_nodes(across_x * head.diff(dim=1), across_y * head.diff(dim=2), -1)
