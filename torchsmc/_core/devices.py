"""Choosing a device, and knowing whether a run fits on it."""

from pathlib import Path

import psutil
import torch

from torchsmc._core.errors import InputError

#: A run holds the particles, their resampled copy, and working room of the same size.
_COPIES = 3
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def resolve_device(device: str | torch.device | None) -> torch.device:
    """The CPU for None; for `"auto"`, CUDA if there is one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"There is no device {device!r}; use auto, cpu or cuda.") from error
    if chosen.type == "cpu":
        return torch.device("cpu")
    if chosen.type != "cuda":
        raise InputError(f"The device {device!r} is not supported; use auto, cpu or cuda.")
    if not torch.cuda.is_available():
        raise InputError(
            f"The device {device!r} was asked for, but torch {torch.__version__} finds no CUDA "
            "device. Use the device cpu, or install a CUDA build of torch on a machine with a GPU."
        )
    index = torch.cuda.current_device() if chosen.index is None else chosen.index
    if index >= torch.cuda.device_count():
        raise InputError(f"There is no {device}: torch finds {torch.cuda.device_count()} GPUs.")
    return torch.device("cuda", index)


def _memory(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return int(min(limits))


def check_memory(rows: int, numbers: int, device: torch.device, dtype: torch.dtype) -> None:
    """Refuse `rows` particles of `numbers` numbers each if they cannot fit."""
    each = _COPIES * numbers * dtype.itemsize
    available = _memory(device)
    if rows * each > available:
        raise InputError(
            f"{rows:,} particles of {numbers:,} numbers need about {rows * each / 1e9:,.1f} GB of "
            f"memory, and the {device.type} has {available / 1e9:,.1f} GB free. Use at most "
            f"{available // each:,} particles, a coarser grid, or float32."
        )
