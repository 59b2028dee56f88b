"""Training a neural operator on given examples, or on any model and any source of fields."""

import copy
import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from surrogates.descent import descend, held_out_count, steps_per_epoch, trainable
from surrogates.errors import SurrogateError
from surrogates.examples import given_examples, set_scalings, solved_examples
from surrogates.fields import with_channels
from surrogates.model import Architecture, FieldChannels, NeuralOperator
from surrogates.storage import fill, tensors_of
from torchsmc._core.devices import resolve_device

#: Adam's highest rate for a new operator. A network this small bears a high one.
_LEARNING_RATE = 8e-3
#: A trained operator is refined at this share of that rate, so that it keeps what it has learnt.
_REFINING_RATE_SHARE = 1 / 8
#: The rate rises over this many steps, while Adam's estimates of the gradients' sizes settle.
_WARM_UP_STEPS = 50
#: The solves are reported in steps of this many, so that a training's log fits on a screen.
_SOLVES_PER_LINE = 1000
#: Held-out examples are predicted this many at a time, which bounds a large network's memory.
_EXAMPLES_AT_ONCE = 256
#: An output counts as at least this share of the median one, so that a few which all but vanish do
#: not rule the mean relative error.
_MIN_SIZE_SHARE = 0.1


@dataclass
class Training:
    """What `train` returns: the trained operator, its held-out errors, and each epoch's losses.

    Attributes:
        model: The operator, with the weights of its best epoch.
        losses: For each epoch, the mean relative error on the training and the validation fields.
        inputs: Fields that neither training nor stopping has seen.
        outputs: The exact outputs for those `inputs`.
        errors: The model's relative error on each of those `inputs`.
        interrupted: Whether Ctrl-C ended the training.
    """

    model: NeuralOperator
    inputs: Tensor
    outputs: Tensor
    errors: Tensor
    losses: list[tuple[float, float]] = field(default_factory=list)
    interrupted: bool = False


def _sizes(model: NeuralOperator, outputs: Tensor) -> Tensor:
    """The lengths `[n, outputs]` against which errors are measured: those of the `outputs`.

    They have a lower limit, unless the `model` rescales that output, and so follows it to any size.
    """
    lengths = outputs.flatten(2).norm(dim=2)
    medians = lengths.where(lengths > 0, torch.nan).nanmedian(0).values.nan_to_num(1)
    rescaled = (model.exponents != 0) & (lengths > 0)
    return lengths.where(rescaled, lengths.maximum(_MIN_SIZE_SHARE * medians))


def _relative_errors(model: NeuralOperator, inputs: Tensor, exact: Tensor, sizes: Tensor) -> Tensor:
    """Each example's error ‖predicted − exact‖ / size, averaged over its output fields.

    Layers such as dropout behave as in training only while gradients are being taken.
    """
    model.train(torch.is_grad_enabled())
    predicted = torch.cat([model(some.float()) for some in inputs.split(_EXAMPLES_AT_ONCE)])
    return ((with_channels(predicted) - exact).flatten(2).norm(dim=2) / sizes).mean(1)


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's own random numbers, which a user's layers may draw, and restore them after."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def _cosine_schedule(weights: list[nn.Parameter], rate: float, steps: int) -> LambdaLR:
    """Adam, whose rate at step t is `rate` × min(1, (t + 1) / warm-up) × (1 + cos(π t / T)) / 2.

    T is the number of `steps`.
    """

    def share_of_rate(step: int) -> float:
        return min(1, (step + 1) / _WARM_UP_STEPS) * (1 + math.cos(math.pi * step / steps)) / 2

    return LambdaLR(torch.optim.Adam(weights, rate), share_of_rate)


def train(
    forward: Callable[[Tensor], Any] | Any = None,
    fields: Callable[[int, torch.Generator], Any] | Any = None,
    *,
    inputs: Any = None,
    outputs: Any = None,
    samples: int = 6000,
    epochs: int = 40,
    patience: int = 12,
    learning_rate: float | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    architecture: Architecture | nn.Module | None = None,
    start: NeuralOperator | None = None,
    log: Callable[[str], None] = lambda _: None,
    on_best: Callable[[NeuralOperator], None] = lambda _: None,
) -> Training:
    """Train a neural operator: on examples, `train(inputs, outputs)`, or `train(forward, fields)`.

    The second form solves its own examples with the model `forward`. The loss is the mean of
    ‖predicted − exact‖ / ‖exact‖, where an output that all but vanishes counts as a tenth of the
    median one. A tenth of the examples decides when to stop, and another gives the reported errors.

    Args:
        forward: Fields → outputs, in batches with those shapes.
        fields: `(count, generator)` → fields, such as a prior's `sample`; or the fields themselves.
        inputs, outputs: Tensors or arrays on one grid, each `[n, nx, ny]` or
            `[n, channels, nx, ny]`. They need no scaling, and may take the first two places.
        samples: How many fields to draw, if they are drawn.
        epochs: The most passes over the examples. The learning rate falls to zero over these.
        patience: Stop after this many epochs without a better validation error.
        learning_rate: Adam's highest rate. It is 0.008 unless given, or 0.001 with a `start`.
        seed: The source of all randomness, but for the first weights of your own module.
        device: `"cpu"`, `"cuda"`, or `"auto"` for CUDA if there is one.
        architecture: The size of the built-in FNO; or your own module, from
            `[batch, channels, nx, ny]` to `[batch, outputs, nx, ny]`. That sees standardised
            fields. A copy of it is trained, and is the operator's `network.module`.
        start: An operator to refine in place of a new one. It is copied, and not changed.
        log: Told of the progress, a line at a time.
        on_best: Given the model whenever it is the best so far, for instance to save it.
    """
    for name, value in (("samples", samples), ("epochs", epochs), ("patience", patience)):
        if not isinstance(value, int) or value < 1:
            raise SurrogateError(f"{name} must be a whole number of at least 1, not {value!r}.")
    if learning_rate is None:
        learning_rate = _LEARNING_RATE * (1 if start is None else _REFINING_RATE_SHARE)
    if not isinstance(learning_rate, int | float) or not 0 < learning_rate < math.inf:
        raise SurrogateError(f"learning_rate must be a positive number, not {learning_rate!r}.")
    given: Any = [each for each in (inputs, forward, outputs, fields) if each is not None]
    if len(given) != 2:
        raise SurrogateError("Call train(inputs, outputs), or train(forward, fields).")
    if seed >= 2**32:  # The CPU's generator would read only the low bits.
        seed = zlib.crc32(str(seed).encode())
    device = resolve_device(device)
    generator = torch.Generator(device).manual_seed(seed)

    def report(done: int) -> None:
        if done % _SOLVES_PER_LINE == 0:
            log(f"solved {done:,} fields")

    forward = given[0] if callable(given[0]) else None
    if forward is not None:
        inputs, outputs = solved_examples(forward, given[1], samples, generator, report)
    else:
        inputs, outputs = given_examples(given[0], given[1], generator)
    layout = FieldChannels(
        with_channels(inputs).shape[1], forward is None and outputs.shape[1:-2] == (1,)
    )
    outputs = with_channels(outputs)
    with _seeded(seed, device):
        if start is None:
            network = Architecture() if architecture is None else architecture
            model = NeuralOperator(network, tuple(outputs.shape[1:]), seed, layout).to(device)
            set_scalings(model, forward, inputs, outputs)
        else:
            model = _copy_to_refine(start, layout.inputs, outputs.shape[1]).to(device)
        budget = _Budget(epochs, patience, learning_rate)
        return _fit(model, inputs, outputs, budget, generator, log, on_best)


def _copy_to_refine(start: NeuralOperator, inputs: int, outputs: int) -> NeuralOperator:
    """A copy of the operator `start`, if it has that many `inputs` and `outputs`."""
    if not isinstance(start, NeuralOperator):
        raise SurrogateError(
            f"start must be a NeuralOperator, not a {type(start).__name__}. Give a module of your "
            "own as architecture."
        )
    if (start.layout.inputs, len(start.typical)) != (inputs, outputs):
        raise SurrogateError(
            f"The operator has {start.layout.inputs} inputs and {len(start.typical)} outputs, and "
            f"the examples have {inputs} and {outputs}."
        )
    return copy.deepcopy(start)


def _snapshot(model: NeuralOperator) -> dict[str, Tensor]:
    """A copy of the `model`'s weights and buffers."""
    return {name: tensor.clone() for name, tensor in tensors_of(model).items()}


class _Budget(NamedTuple):
    """The most `epochs`, how many may pass with no gain, and the highest learning `rate`."""

    epochs: int
    patience: int
    rate: float


def _fit(
    model: NeuralOperator,
    inputs: Tensor,
    outputs: Tensor,
    budget: _Budget,
    generator: torch.Generator,
    log: Callable[[str], None],
    on_best: Callable[[NeuralOperator], None],
) -> Training:
    """Train the `model` on shuffled examples, and leave it frozen with its best epoch's weights.

    Weights that a user has frozen stay as they are, unless all of them are frozen.
    """
    held_out = held_out_count(len(inputs))
    counts = [held_out, held_out, len(inputs) - 2 * held_out]
    parts = (part.split(counts) for part in (inputs, outputs, _sizes(model, outputs)))
    test, validation, training = zip(*parts, strict=True)
    weights = [each for each in model.parameters() if each.requires_grad] or [*model.parameters()]
    schedule = _cosine_schedule(weights, budget.rate, budget.epochs * steps_per_epoch(counts[2]))
    errors_of, replay = partial(_relative_errors, model), model.replayable(inputs.device)
    losses: list[tuple[float, float]] = []
    interrupted = False
    with trainable(model), torch.no_grad():
        best_error = float(errors_of(*validation).mean())
        best_tensors, best_epoch = _snapshot(model), 0
        descent = descend(
            errors_of, training, validation, schedule, generator, range(budget.epochs), replay
        )
        try:
            for epoch, (training_error, validation_error) in enumerate(descent, 1):
                losses.append((training_error, validation_error))
                if not math.isfinite(training_error):
                    raise SurrogateError(
                        f"The training diverged in epoch {epoch}: its error is {training_error}. "
                        f"Give a learning_rate below {budget.rate:g}."
                    )
                if validation_error < best_error:
                    best_tensors, best_error = _snapshot(model), validation_error
                    best_epoch = epoch
                    on_best(model)
                log(
                    f"epoch {epoch}  training error {training_error:.3%}  "
                    f"validation error {validation_error:.3%}"
                )
                if epoch - best_epoch >= budget.patience:
                    break
        except KeyboardInterrupt:
            interrupted = True
    with torch.no_grad():
        fill(model, best_tensors)
        errors = errors_of(*test)
    model.description = {**model.description, "errors": {"field": float(errors.mean())}}
    exact = model.as_given(test[1]).clone()
    return Training(model, test[0].clone(), exact, errors, losses, interrupted)
