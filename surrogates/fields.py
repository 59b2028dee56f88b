"""A user's tensors or arrays as batches of fields."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogates.errors import SurrogateError


def as_fields(values: Any, name: str) -> Tensor:
    """The `values` as floats, if they are `[n, (channels,) nx, ny]`. What a mask hides is NaN."""
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            values = torch.stack(list(values))
        if not isinstance(values, Tensor):
            array: Any = np.ma.asarray(values)
            array = array.astype(np.promote_types(array.dtype, np.float32), order="C")
            values = torch.from_numpy(array.filled(np.nan))
    except (TypeError, ValueError, RuntimeError) as error:
        raise SurrogateError(f"{name} must be an array of numbers: {error}") from error
    if values.is_complex():
        raise SurrogateError(f"{name} must be real. Give the two parts as two channels.")
    if values.ndim not in (3, 4) or min(values.shape[-2:]) < 2 or not values.shape[1]:
        raise SurrogateError(
            f"{name} must be [n, nx, ny] or [n, channels, nx, ny], with at least 2 nodes along "
            f"each axis, not {list(values.shape)}."
        )
    return values if values.is_floating_point() else values.float()


def with_channels(fields: Tensor) -> Tensor:
    """`fields` `[n, (channels,) nx, ny]` as `[n, channels, nx, ny]`."""
    return fields[:, None] if fields.ndim == 3 else fields
