"""The five-point scheme: finite volumes around the nodes, exp((uᵢ + uⱼ)/2) on each face."""

import torch

from torchsmc._core.grid import Grid


class Stencil:
    """The scheme's geometry on one device, in float64.

    Attributes:
        fixed: For each axis, whether its low and its high end have a given head.
        free: The slices along x and y that hold the nodes whose head is unknown.
        widths: For each axis, the width of each node's volume.
        areas: `[nx, ny]`, each node's volume.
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
        self.is_free = torch.zeros_like(self.areas, dtype=torch.bool)
        self.is_free[self.free] = True
