"""An operator's training examples: solving or checking them, and taking its scalings from them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from surrogates.errors import SurrogateError
from surrogates.fields import as_fields, with_channels
from surrogates.model import NeuralOperator
from surrogates.network import TINY

#: A CPU solves this many fields at once, which bounds the solver's memory.
_CPU_BATCH_SIZE = 250
#: A GPU solves this many fields at once, which repays its launches.
_GPU_BATCH_SIZE = 2000
#: With fewer examples, a held-out set would have only one.
_MIN_EXAMPLES = 20
#: The scalings are means and spreads, which this many examples give to a few per cent.
_SCALING_EXAMPLES = 1000
#: This many fields are solved again with a constant added, to see whether the outputs only rescale.
_SHIFTED_FIELDS = 4
#: They rescale if they do so to this many decimals, which allows for an iterative solver's error.
#: The exponent is rounded to as many, so that Darcy flow's is exactly 1.
_RESCALING_DECIMALS = 4
#: For an output that keeps its sign, a unit of the network's output is this share of the largest
#: standard deviation of its logarithm. That is about a typical node's.
_LOG_SPREAD_SHARE = 0.5
#: An output whose logarithm has a larger standard deviation nears zero, as a plume's edge does.
#: Its ratios are then ruled by values that do not matter, so it is learnt as one of either sign.
_MAX_LOG_SPREAD = 2.0


def _shuffled(inputs: Tensor, outputs: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The examples in random order, so that those which are held out are like the others."""
    order = torch.randperm(len(inputs), generator=generator, device=generator.device)
    return inputs[order], outputs[order]


def given_examples(inputs: Any, outputs: Any, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A user's own `inputs` and `outputs`, checked, in float32 and in random order."""
    named = {"inputs": inputs, "outputs": outputs}
    named = {
        name: as_fields(x, name).detach().to(generator.device, torch.float32)
        for name, x in named.items()
    }
    inputs, outputs = named.values()
    if len(inputs) != len(outputs):
        raise SurrogateError(
            f"There are {len(inputs)} inputs and {len(outputs)} outputs. The first axis of both "
            "must count the examples."
        )
    if inputs.shape[-2:] != outputs.shape[-2:]:
        raise SurrogateError(
            f"The inputs {list(inputs.shape)} and the outputs {list(outputs.shape)} must be on "
            "the same grid, which is their last two axes. Any channels come before those."
        )
    if len(inputs) < _MIN_EXAMPLES:
        raise SurrogateError(
            f"Training needs at least {_MIN_EXAMPLES} examples, not {len(inputs)}."
        )
    for name, fields in named.items():
        if len(bad := (~fields.isfinite().flatten(1).all(1)).nonzero()):
            raise SurrogateError(
                f"{name}[{int(bad[0])}] is not finite in float32, and {len(bad)} of the "
                f"{len(fields)} examples are not. Leave those out, or fill their gaps."
            )
    return _shuffled(inputs, outputs, generator)


def solve(forward: Callable[[Tensor], Any], fields: Tensor) -> Tensor:
    """The model's outputs for the `fields`, checked, and shaped as `[batch, outputs, nx, ny]`."""
    with torch.no_grad():
        outputs = torch.as_tensor(forward(fields), device=fields.device)
    same_grid = outputs.shape[-2:] == fields.shape[-2:]
    if outputs.ndim not in (3, 4) or len(outputs) != len(fields) or not same_grid:
        raise SurrogateError(
            f"forward returned shape {list(outputs.shape)} for fields {list(fields.shape)}; it "
            "must return fields on the same grid, [batch, nx, ny] or [batch, outputs, nx, ny]."
        )
    return with_channels(outputs)


def solved_examples(
    forward: Callable[[Tensor], Any],
    source: Callable[[int, torch.Generator], Any] | Any,
    count: int,
    generator: torch.Generator,
    on_progress: Callable[[int], None],
) -> tuple[Tensor, Tensor]:
    """Input fields and their outputs, in random order. Failed solves are left out.

    The `source` either draws `count` fields, or is the fields. `on_progress` is told how many have
    been solved.
    """
    if not callable(source):
        source = as_fields(source, "Input fields")
        count = len(source)
    inputs, outputs = [], []
    batch_size = _CPU_BATCH_SIZE if generator.device.type == "cpu" else _GPU_BATCH_SIZE
    for first in range(0, count, batch_size):
        size = min(batch_size, count - first)
        drawn = source(size, generator) if callable(source) else source[first : first + size]
        fields = as_fields(drawn, "Input fields").detach().to(generator.device)
        solved = solve(forward, fields)
        finite = solved.flatten(1).isfinite().all(1)
        inputs.append(fields[finite])
        outputs.append(solved[finite].float())
        on_progress(first + size)
    examples = sum(map(len, inputs))
    if examples < _MIN_EXAMPLES:
        raise SurrogateError(
            f"Only {examples} of {count} fields were solved; training needs at least "
            f"{_MIN_EXAMPLES}."
        )
    return _shuffled(torch.cat(inputs), torch.cat(outputs), generator)


def _exponents(forward: Callable[[Tensor], Any], inputs: Tensor, outputs: Tensor) -> Tensor | None:
    """Each output's k in w(u + c) = e⁻ᵏᶜ w(u); None if the model `forward` has no such law.

    Many models only rescale when a constant is added to their input: Darcy flow has k = 1.
    """
    base, shifted = (
        part.transpose(0, 1).flatten(1)
        for part in (outputs[:_SHIFTED_FIELDS], solve(forward, inputs[:_SHIFTED_FIELDS] + 1))
    )
    ratios = shifted.norm(dim=1) / base.norm(dim=1)
    misfits = (shifted - ratios[:, None] * base).norm(dim=1)
    proportional = misfits <= 10**-_RESCALING_DECIMALS * shifted.norm(dim=1)
    rescales = bool(proportional.all()) and bool(ratios.log().isfinite().all())
    return -ratios.log().round(decimals=_RESCALING_DECIMALS) if rescales else None


def set_scalings(
    operator: NeuralOperator,
    forward: Callable[[Tensor], Any] | None,
    inputs: Tensor,
    outputs: Tensor,
) -> None:
    """Set the `operator`'s buffers from the examples, so that its network learns only the rest.

    The `outputs` are `[n, outputs, nx, ny]`. If there is a model `forward` of one field, it is
    asked whether a constant in that field only rescales them.
    """
    inputs, outputs = inputs[:_SCALING_EXAMPLES], outputs[:_SCALING_EXAMPLES].double()
    exponents = None
    if forward is not None and operator.layout.inputs == 1:
        exponents = _exponents(forward, inputs, outputs)
    operator.exponents.copy_(outputs.new_zeros(()) if exponents is None else exponents)

    coarse, means = operator.own_grid(with_channels(inputs).double())
    share_of_mean = torch.full_like(means[0], exponents is not None)
    spread, shift = torch.std_mean(coarse - (share_of_mean * means)[..., None, None], (0, 2, 3))
    # A constant channel varies only by rounding, which must not be magnified.
    divisor = spread.maximum(torch.finfo(torch.float32).eps ** 0.5 * shift.abs()).clamp(min=TINY)
    operator.input_scaling.copy_(torch.cat([share_of_mean, shift, divisor]))

    levelled = outputs * (means[:, :1] * operator.exponents).exp()[..., None, None]
    signs = levelled[0].sign()
    # Ratios suit an output that is zero, or of one sign, at each node in every example.
    keeps_sign = (levelled.sign() == signs).all(0).flatten(1).all(1)
    keeps_sign &= (signs.flatten(1).amax(1) * signs.flatten(1).amin(1)) >= 0
    logs = levelled.abs().log().nan_to_num(0, 0, 0)
    log_spread = logs.std(0).flatten(1).amax(1)
    keeps_sign &= log_spread < _MAX_LOG_SPREAD
    log_spread = log_spread[:, None, None] * _LOG_SPREAD_SHARE
    signed = keeps_sign[:, None, None]
    operator.keeps_sign.copy_(keeps_sign)
    operator.typical.copy_(torch.where(signed, signs * logs.mean(0).exp(), levelled.mean(0)))
    operator.spread.copy_(torch.where(signed, log_spread, levelled.std(0)))
