"""Kernels by name."""

from typing import Any

from torchsmc._core.errors import InputError, suggestion
from torchsmc.inference.kernels import GM, HMC, KDE, PCN, PCNGM, Kernel, MixturePCN, RandomWalk

_KINDS: tuple[Any, ...] = (MixturePCN, PCN, PCNGM, GM, RandomWalk, KDE, HMC)


def resolve(kernel: str | Kernel) -> Kernel:
    """The kernel of that name, or the kernel object itself."""
    if isinstance(kernel, str):
        kinds = {kind.name: kind for kind in _KINDS}
        if kernel not in kinds:
            raise InputError(f"There is no kernel {kernel!r}. {suggestion(kernel, kinds)}")
        return kinds[kernel]()
    if isinstance(kernel, type) or not isinstance(kernel, Kernel):
        raise InputError(
            "kernel must be a name, or an object with a method calibrate(stage, generator), "
            f"not {kernel!r}."
        )
    return kernel


def name_of(kernel: Kernel) -> str:
    """What results call the kernel."""
    return str(getattr(kernel, "name", type(kernel).__name__))


def is_exact(kernel: Kernel) -> bool:
    """Whether its proposals pass the Metropolis test."""
    return bool(getattr(kernel, "exact", True))


def is_built_in(kernel: Kernel) -> bool:
    """Whether it is one of ours, which can work on a share of the particles."""
    return type(kernel) in _KINDS
