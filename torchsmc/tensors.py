"""Tensors as they enter the library, and constants that follow their input."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc.errors import InputError

#: A tensor, an array, a list or a number.
ArrayLike: TypeAlias = Any

#: What a prior gives and a likelihood takes: a tensor `[batch, ...]`, or one for each named part.
Values: TypeAlias = Any

CPU = torch.device("cpu")


def as_floats(values: ArrayLike, name: str = "the input") -> Tensor:
    """A floating-point tensor. One that already is keeps its device, dtype and gradient."""
    if not isinstance(values, Tensor):
        try:
            if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
                return as_floats(torch.stack(list(values)))
            array = np.asarray(values)
            kept = array.dtype if array.dtype == np.float32 else np.float64
            values = torch.from_numpy(np.array(array, dtype=kept, order="C"))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}.") from error
    return values if values.is_floating_point() else values.double()


def as_constant(values: ArrayLike, name: str) -> Tensor:
    """A finite float64 copy on the CPU, for a module to keep."""
    tensor = as_floats(values, name).detach().to(CPU, torch.float64, copy=True)
    bad = (~tensor.isfinite()).flatten().nonzero()
    if len(bad):
        index = int(bad[0])
        raise InputError(f"{name} must be finite, but entry {index} is {tensor.flatten()[index]}.")
    return tensor


def map_values(function: Callable[[Any], Any], values: Values) -> Values:
    """Apply `function` to a tensor, or to each named part."""
    if isinstance(values, Mapping):
        return {name: function(part) for name, part in values.items()}
    return function(values)


def field_of(values: Values) -> Tensor:
    """The tensor itself, or the part named `"u"`."""
    return values["u"] if isinstance(values, Mapping) else values


class Follower(nn.Module):
    """A module that computes on its input's device and dtype, whatever its buffers' are."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[str, tuple[Tensor, int, Tensor]] = {}

    def constant(self, name: str, like: Tensor) -> Tensor:
        """The buffer `name` beside `like`. It is copied there once, and again if it changes."""
        buffer: Tensor = getattr(self, name)
        dtype = like.dtype if buffer.is_floating_point() else buffer.dtype
        if (buffer.device, buffer.dtype) == (like.device, dtype):
            return buffer
        source, version, copy = self._copies.get(name, (None, 0, buffer))
        current = 0 if buffer.is_inference() else buffer._version
        stale = source is not buffer or version != current
        if stale or (copy.device, copy.dtype) != (like.device, dtype):
            with torch.inference_mode(False):
                copy = buffer.to(like.device, dtype)
            self._copies[name] = (buffer, current, copy)
        return copy
