"""Large arrays that are quick to fill for the first time."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_LARGE = 2**22
_ALIGNMENT = 64


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, but on a CPU from NumPy, which asks the system for huge pages.

    Touching small pages for the first time costs several times as much as filling them.
    """
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _LARGE:
        return torch.empty(tuple(shape), dtype=dtype, device=device)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    # A product's last digits depend on its operands' alignment, so this keeps torch's.
    aligned = raw[-raw.ctypes.data % _ALIGNMENT :][:size]
    # Detached, autograd does not take it for a view, which could not be changed in place.
    return torch.from_numpy(aligned).view(dtype).view(tuple(shape)).detach()


def take(tensor: Tensor, rows: Tensor) -> Tensor:
    """`tensor[rows]` for integer `rows`."""
    out = empty((len(rows), *tensor.shape[1:]), tensor.dtype, tensor.device)
    return torch.index_select(tensor, 0, rows, out=out)
