"""The training loop of every network: epochs of steps on shuffled batches.

A network brings its own error, optimiser and schedule, and decides what follows each epoch.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler

from torchsmc._core.graphs import Replayed

#: The examples in one step. Small batches give a small training set many steps.
_BATCH_SIZE = 32
#: One example in this many is held out: enough to measure an error, and little loss to training.
_HELD_OUT_ONE_IN = 10


def held_out_count(examples: int) -> int:
    """How many of that number of `examples` make one held-out set."""
    return max(1, examples // _HELD_OUT_ONE_IN)


def steps_per_epoch(examples: int) -> int:
    """How many steps one pass over that number of training `examples` takes."""
    return math.ceil(examples / _BATCH_SIZE)


@contextmanager
def trainable(network: nn.Module) -> Iterator[None]:
    """Let the network's weights have gradients, and freeze them again however the block ends."""
    network.requires_grad_(True)
    try:
        yield
    finally:
        network.requires_grad_(False).zero_grad()


def descend(
    errors_of: Callable[..., Tensor],
    training: Sequence[Tensor],
    held_out: Sequence[Tensor],
    schedule: LRScheduler,
    generator: torch.Generator,
    epochs: range,
    replay: bool = True,
) -> Iterator[tuple[float, float]]:
    """Minimise the mean error. After each epoch, yield that mean in training and held out.

    Args:
        errors_of: From some examples' tensors to each example's error, `[batch]`.
        training: The tensors of the examples to learn from, each with one row for each example.
        held_out: The tensors of the examples that only measure the error.
        schedule: The learning rate of each step. Its optimiser holds the `trainable` weights.
        generator: Shuffles the examples.
        epochs: Those to make, counted from 0. A later start resumes a training at that epoch's
            place in the schedule, and with the batches that it would have had.
        replay: Whether a GPU may replay `errors_of` as a CUDA graph.
    """
    count, device = len(training[0]), training[0].device
    take_steps = stepper(
        lambda rows: errors_of(*(part[rows] for part in training)).mean(), schedule, replay
    )
    # Torch calls a schedule's steps epochs. The first step still has the schedule's initial rate,
    # which is low, and so suits a resumed optimiser that has yet to estimate the gradients' sizes.
    schedule.last_epoch = epochs.start * steps_per_epoch(count)
    for epoch in range(epochs.stop):
        order = torch.randperm(count, generator=generator, device=generator.device)
        if epoch < epochs.start:
            continue
        loss = take_steps(order.to(device).split(_BATCH_SIZE))
        with torch.no_grad():
            held_out_loss = errors_of(*held_out).mean()
        yield loss, float(held_out_loss)


def stepper(
    loss_of: Callable[[Tensor], Tensor], schedule: LRScheduler, replay: bool
) -> Callable[[Sequence[Tensor]], float]:
    """A function that takes a step on each batch of examples' rows, and returns the mean loss.

    If it may, a GPU replays the loss and its gradients as one CUDA graph. The optimiser is not a
    part of that graph, because its rate and its momentum change with each step.
    """
    optimiser = schedule.optimizer
    weights = [weight for group in optimiser.param_groups for weight in group["params"]]
    weights_in_loss: list[Tensor] = []

    def loss_and_gradients(rows: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            loss = loss_of(rows)
            gradients = torch.autograd.grad(loss, weights, allow_unused=True)
        pairs = [pair for pair in zip(weights, gradients, strict=True) if pair[1] is not None]
        weights_in_loss[:] = [weight for weight, _ in pairs]
        # An optimiser takes all the weights in one launch only if each gradient has its weight's
        # layout in memory.
        laid_out = (torch.empty_like(weight).copy_(gradient) for weight, gradient in pairs)
        return [loss.detach(), *laid_out]

    replayed = Replayed(loss_and_gradients) if replay else loss_and_gradients

    def step(rows: Tensor) -> Tensor:
        loss, *gradients = replayed(rows)
        for weight, gradient in zip(weights_in_loss, gradients, strict=True):
            weight.grad = gradient
        optimiser.step()
        schedule.step()
        return loss

    return lambda batches: float(torch.stack([step(rows) for rows in batches]).mean())
