"""A run's settings, checked once."""

from dataclasses import dataclass

import torch

from torchsmc._core.errors import InputError, suggestion, whole
from torchsmc.inference.kernels import Kernel

STARTS = ("auto", "prior", "linearised")


def check_start(name: str) -> None:
    """Refuse a start that there is not."""
    if name not in STARTS:
        raise InputError(f"There is no start {name!r}. {suggestion(str(name), STARTS)}")


@dataclass(frozen=True)
class Settings:
    """See `torchsmc.sample`."""

    particles: int
    kernel: Kernel
    steps: int | None
    device: torch.device
    dtype: torch.dtype
    batch_size: int | None
    start: str = "auto"
    #: How many such runs make up the result.
    chains: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "particles", whole("particles", self.particles, 4))
        for name in ("steps", "batch_size"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        check_start(self.start)
        if self.dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {self.dtype!r}.")
