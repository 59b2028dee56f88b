"""What the user decides about the step, checked once."""

from dataclasses import dataclass

import torch

from torchsmc._core.errors import InputError, whole
from torchsmc.kernels.base import Kernel

#: Each half of the particles needs two, to have a spread.
FEWEST_PARTICLES = 4


@dataclass(frozen=True)
class Settings:
    """Arguments of `sample`, under the same names. `particles` are those of one chain."""

    particles: int
    kernel: Kernel
    steps: int | None
    device: torch.device
    dtype: torch.dtype
    batch_size: int | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "particles", whole("particles", self.particles, FEWEST_PARTICLES))
        for name in ("steps", "batch_size"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        if self.dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {self.dtype!r}.")
