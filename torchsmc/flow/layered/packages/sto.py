"""STO: elastic storage, and the drainage of the pores."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmc.flow.layered.cells import saturation_at
from torchsmc.flow.layered.packages.base import Package
from torchsmc.flow.layered.terms import Store


class _Storage(Store):
    """The volumes that a unit fall of the head releases: under pressure, and from the pores."""

    inputs = ("ss", "sy")

    def __init__(self, package: Package, newton: bool, device: torch.device) -> None:
        file, cells = package.file, package.cells
        thickness = cells.top - cells.bottom
        ss, sy, converts = (
            0 * thickness if (array := file.array(name)) is None else array
            for name in (*self.inputs, "iconvert")
        )
        elastic = ss * cells.area * (1 if "STORAGECOEFFICIENT" in file.options else thickness)
        self.elastic, self.drainable, self.drains, self.bottom, self.thickness = (
            torch.tensor(array, device=device)[:, None]
            for array in (elastic, sy * cells.area, converts != 0, cells.bottom, thickness)
        )
        self.newton, self.confined_only = newton, "SS_CONFINED_ONLY" in file.options
        self.linear = not converts.any()

    def volumes(self, head: Tensor, scales: Sequence[Any]) -> list[tuple[Tensor, Tensor]]:
        above = head - self.bottom
        elastic = self.elastic * scales[0]
        drainable = self.drainable * scales[1]
        saturation, slope = saturation_at(
            (above / self.thickness).where(self.drains, 1), self.newton
        )
        depth = saturation * self.thickness
        if self.confined_only:
            capacity = elastic * (saturation == 1)
            volume = capacity * (above - depth)
        else:
            capacity = saturation.addcmul(slope / self.thickness, above - depth).mul_(elastic)
            volume = above.sub_(depth, alpha=0.5).mul_(saturation).mul_(elastic)
        return [(volume, capacity), (depth.mul_(drainable), slope.mul_(drainable))]


class Storage(Package):
    """It acts in the transient periods."""

    kinds, arrays = ("STO",), ("iconvert", "ss", "sy")
    options, exact, parsed = "STORAGECOEFFICIENT SS_CONFINED_ONLY", True, True
    groups = {"ss": ("storage", "specific_storage"), "sy": ("storage", "specific_yield")}

    def store(self, newton: bool, device: torch.device) -> Store:
        """Both kinds, which share their saturation."""
        return _Storage(self, newton, device)
