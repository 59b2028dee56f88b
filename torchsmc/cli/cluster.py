"""Joining the process group that `torchrun` has prepared."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from torchsmc._core.devices import resolve_device

#: A rank whose machine vanishes closes no connection; the others wait this long for it.
_PATIENCE = timedelta(minutes=30)


@contextmanager
def process_group(name: str) -> Iterator[torch.device]:
    """This rank's device, inside the group if there is one: NCCL on GPUs, gloo on CPUs."""
    device = resolve_device(name)
    if (
        int(os.environ.get("WORLD_SIZE", "1")) < 2
        or "RANK" not in os.environ
        or dist.is_initialized()
    ):
        yield device
        return
    if device.type == "cuda":
        device = resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield device
    finally:
        dist.destroy_process_group()
