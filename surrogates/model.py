"""A neural operator for the whole field, as a module that can take a solver's place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from surrogates.errors import SurrogateError
from surrogates.fields import as_fields, with_channels
from surrogates.network import Architecture, Network, without_autocast
from surrogates.own_network import OwnNetwork
from surrogates.resampling import CPU, nodes, polynomial, spectral

__all__ = ["Architecture", "FieldChannels", "NeuralOperator"]


class FieldChannels(NamedTuple):
    """The channels of an operator's fields.

    Attributes:
        inputs: How many fields it reads.
        output_axis: Whether even a single output has an axis of channels.
    """

    inputs: int = 1
    output_axis: bool = False


class NeuralOperator(nn.Module):
    """Fields `[batch, nx, ny]` → outputs of the same shape, on any grid over the trained domain.

    With several inputs or outputs, those are `[batch, channels, nx, ny]`. It follows its input's
    device and dtype, but computes in its weights', float32 at first. The built-in network works on
    a small grid of its own, and a user's on the training grid. Either predicts only a departure d
    from the typical output, which keeps the training grid's detail:

        exp(−exponent × mean(u)) × (typical × exp(spread × d))   for an output that keeps its sign,
        exp(−exponent × mean(u)) × (typical + spread × d)        for any other.

    Attributes:
        description: What it was trained for, its errors, and the command that made it.
        architecture: The size of the built-in network. It means nothing for a user's own.
        nodes: Those of the network's grid, along each axis.
    """

    typical: Tensor
    spread: Tensor
    exponents: Tensor
    keeps_sign: Tensor
    input_scaling: Tensor

    def __init__(
        self,
        architecture: Architecture | nn.Module,
        shape: tuple[int, ...],
        seed: int = 0,
        layout: FieldChannels | None = None,
    ) -> None:
        """An untrained operator, whose outputs on the training grid are `[outputs, nx, ny]`."""
        super().__init__()
        self.description: dict[str, Any] = {}
        self.layout = layout = layout or FieldChannels()
        self.network: Network | OwnNetwork
        if isinstance(architecture, Architecture):
            self.architecture, self.nodes = architecture, (architecture.nodes, architecture.nodes)
            self.network = Network(architecture, shape[0], seed, layout.inputs)
        else:
            self.architecture, self.nodes = Architecture(), (shape[1], shape[2])
            self.network = OwnNetwork(architecture, layout.inputs, shape)
        for name, size in (("typical", shape), ("spread", shape), ("exponents", shape[:1])):
            self.register_buffer(name, torch.ones(size, dtype=torch.float64, device=CPU))
        self.register_buffer("keeps_sign", torch.zeros(shape[0], dtype=torch.bool, device=CPU))
        # The network reads (u − a × mean(u) − b) / c. This holds each input's a, then b, then c.
        scaling = torch.tensor([0, 0, 1], dtype=torch.float64, device=CPU)
        self.register_buffer("input_scaling", scaling.repeat_interleave(layout.inputs))
        self._matrices: dict[tuple[Any, ...], Tensor] = {}

    def _matrix(
        self, make: Callable[[int, int], Tensor], source: int, target: int, like: Tensor
    ) -> Tensor:
        """`make(source, target)` with the device and dtype of `like`, made only once."""
        key = (make, source, target, like.device, like.dtype)
        if key not in self._matrices:
            with torch.inference_mode(False):
                self._matrices[key] = make(source, target).to(like)
        return self._matrices[key]

    def resample(
        self, make: Callable[[int, int], Tensor], fields: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        """Carry `fields` `[..., nx, ny]` to a grid of that `shape`.

        `make(source, target)` gives the matrix for one axis, from its numbers of nodes.
        """
        if fields.shape[-2:] == shape:
            return fields
        along_x, along_y = (
            self._matrix(make, source, target, fields)
            for source, target in zip(fields.shape[-2:], shape, strict=True)
        )
        return along_x @ (fields @ along_y.T)

    def own_grid(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """The `fields` `[batch, inputs, nx, ny]` on the network's grid, and their means."""
        coarse = self.resample(spectral, fields, self.nodes)
        return coarse, coarse.mean((2, 3))

    def _checked(self, given: Any) -> Tensor:
        """The `given` fields as floats, `[batch, inputs, nx, ny]`."""
        given = as_fields(given, "The operator's input")
        fields, inputs = with_channels(given), self.layout.inputs
        if fields.shape[1] != inputs:
            channels = f"{inputs}, " * (inputs > 1)
            raise SurrogateError(
                f"The input must be fields [batch, {channels}nx, ny], not {list(given.shape)}."
            )
        return fields

    def _departure(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """The network's output d, and the gains exp(−exponent × mean(u)), `[batch, outputs]`.

        The `fields` are `[batch, inputs, nx, ny]`, and u is the first of the inputs.
        """
        if self.typical.device != fields.device:
            self.to(fields.device)
        coarse, mean = self.own_grid(fields)
        share_of_mean, shift, divisor = self.input_scaling.to(fields.dtype).view(3, -1, 1, 1)
        scaled = (coarse - (share_of_mean * mean[..., None, None] + shift)) / divisor
        return self.network(scaled), (-mean[:, :1] * self.exponents.to(mean.dtype)).exp()

    def as_given(self, outputs: Tensor) -> Tensor:
        """`outputs` `[batch, outputs, …]`, with that axis only if the examples had it."""
        return outputs if self.layout.output_axis else outputs.squeeze(1)

    def _assemble(self, departure: Tensor, gain: Tensor, typical: Tensor, spread: Tensor) -> Tensor:
        """The outputs `[batch, outputs, places]` from the network's `departure` d at those places.

        They are gain × typical × exp(spread × d) for an output that keeps its sign, and
        gain × (typical + spread × d) for any other.
        """
        change, typical = departure.to(gain.dtype) * spread.to(gain.dtype), typical.to(gain.dtype)
        signed = self.keeps_sign[:, None]
        return (
            torch.where(signed, typical * (change * signed).exp(), typical + change)
            * gain[..., None]
        )

    @without_autocast()
    def forward(self, fields: Any) -> Tensor:
        """The predicted outputs for `fields` `[batch, (inputs,) nx, ny]`, on the same grid."""
        fields = self._checked(fields)
        (departure, gain), shape = self._departure(fields), tuple(fields.shape[2:])
        parts = (
            self.resample(_cubic, part, shape).flatten(-2)
            for part in (departure, self.typical, self.spread)
        )
        smooth, typical, spread = parts
        return self.as_given(self._assemble(smooth, gain, typical, spread).unflatten(-1, shape))

    def replayable(self, device: torch.device) -> bool:
        """Whether its calls may be replayed as CUDA graphs. A user's network may do anything."""
        return isinstance(self.network, Network)

    def at(self, fractions: Any) -> nn.Module:
        """A module from fields to the outputs at some points only, `[batch, (outputs,) m]`.

        It never builds the output's grid. `fractions` `[m, 2]` are the points' coordinates as
        fractions of the domain's sides.
        """
        return _AtPoints(self, torch.as_tensor(fractions, dtype=torch.float64, device=CPU))


def _cubic(source: int, target: int) -> Tensor:
    """The matrix `[target, source]` of cubic interpolation between two sets of nodes."""
    return polynomial(source, nodes(target), 3)


class _AtPoints(nn.Module):
    """An operator's outputs at some points, interpolated straight from the network's grid."""

    along_x: Tensor
    along_y: Tensor
    typical: Tensor
    spread: Tensor

    def __init__(self, operator: NeuralOperator, fractions: Tensor) -> None:
        super().__init__()
        self.operator = operator
        for name, count, places in zip(
            ("along_x", "along_y"), operator.nodes, fractions.T, strict=True
        ):
            self.register_buffer(name, polynomial(count, places, 3).T.float())
        for name in ("typical", "spread"):
            field = getattr(operator, name).cpu()
            x, y = (polynomial(n, p, 1) for n, p in zip(field.shape[1:], fractions.T, strict=True))
            self.register_buffer(name, (field @ y.T * x.T).sum(1))

    def replayable(self, device: torch.device) -> bool:
        """Whether its calls may be replayed as CUDA graphs."""
        return self.operator.replayable(device)

    @without_autocast()
    def forward(self, fields: Tensor) -> Tensor:
        """The outputs `[batch, (outputs,) m]` for `fields` `[batch, (inputs,) nx, ny]`."""
        operator = self.operator
        departure, gain = operator._departure(operator._checked(fields))
        if self.typical.device != gain.device:
            self.to(gain.device)
        at_points = (departure @ self.along_y.to(departure) * self.along_x.to(departure)).sum(-2)
        return operator.as_given(operator._assemble(at_points, gain, self.typical, self.spread))
