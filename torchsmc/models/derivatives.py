"""Derivatives that a model gives on request, as torch's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsmc._core import tangents

#: From inputs `[n, any]` and one vector for each, to the products with the Jacobians there.
Product = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _applied(product: Product, inputs: Tensor, vectors: Tensor) -> Tensor:
    arrays = (part.detach().double().cpu().numpy() for part in (inputs, vectors))
    return torch.from_numpy(product(*arrays)).to(inputs)


def tracked(inputs: Tensor, outputs: Tensor, vjp: Product | None, jvp: Product | None) -> Tensor:
    """The `outputs` `[batch, m]` as a function of the `inputs`, by either product that there is."""
    if (trace := tangents.active()) is None:
        return _WithVJP.apply(inputs, outputs, vjp)
    if jvp is None or (changes := trace.tangent(inputs)) is None:
        raise RuntimeError("The model has no derivative along a direction.")

    def tangent() -> Tensor:
        points, vectors = (part.flatten(0, 1) for part in torch.broadcast_tensors(inputs, changes))
        return _applied(jvp, points, vectors).unflatten(0, (len(changes), -1))

    return trace.source(outputs, tangent)


class _WithVJP(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, outputs: Tensor, vjp: Product) -> Tensor:
        ctx.save_for_backward(inputs)
        ctx.vjp = vjp
        return outputs.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        return _applied(ctx.vjp, ctx.saved_tensors[0], weights), None, None
