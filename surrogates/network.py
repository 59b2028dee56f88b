"""neuraloperator's FNO, and the same function as a few large matrix products.

On a small grid the library spends its time on FFTs of modes that it then drops, and on copies.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from surrogates.errors import SurrogateError, missing_extra
from surrogates.resampling import CPU

#: The least divisor of a scaling. It only keeps a constant from giving 0 / 0 in float32.
TINY = 1e-30
#: A CPU takes this many fields at once, so that their hidden layers stay in its cache.
_CPU_BATCH_SIZE = 128
#: A GPU takes this many fields at once, which is enough to fill it.
_GPU_BATCH_SIZE = 8192
#: The largest size of each kind. A file states its network's size, and must not exhaust the memory.
_MAX_SIZES = {"nodes": 64, "modes": 32, "channels": 128, "layers": 8}


@dataclass(frozen=True)
class Architecture:
    """The size of a Fourier neural operator.

    Attributes:
        nodes: Along each axis of the network's own grid. neuraloperator needs an even number.
        modes: The Fourier modes kept along each axis: an even number, less than `nodes`.
        channels: How many hidden fields each layer has.
        layers: How many Fourier layers.
    """

    nodes: int = 16
    modes: int = 8
    channels: int = 12
    layers: int = 2

    def __post_init__(self) -> None:
        for name, limit in _MAX_SIZES.items():
            value = getattr(self, name)
            if not isinstance(value, int) or not 1 <= value <= limit:
                raise SurrogateError(f"{name} must be a whole number up to {limit}, not {value!r}.")
        if self.nodes % 2 or self.modes % 2 or self.modes >= self.nodes:
            raise SurrogateError(f"nodes and modes must be even, with modes < nodes, not {self}.")


@contextmanager
def without_autocast() -> Iterator[None]:
    """Turn off the caller's autocast, so that a network computes in its weights' dtype."""
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
        yield


def _library_fno(architecture: Architecture, inputs: int, outputs: int, seed: int) -> Any:
    """neuraloperator's FNO from that many `inputs` to that many `outputs`, with seeded weights."""
    # Importing neuraloperator changes the warning filters, and it initialises from the global seed.
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), CPU:
        try:
            from neuralop.models import FNO
        except ImportError as error:
            raise missing_extra(error) from error
        torch.default_generator.manual_seed(seed)
        return FNO(
            n_modes=(architecture.modes,) * 2,
            in_channels=inputs,
            out_channels=outputs,
            hidden_channels=architecture.channels,
            n_layers=architecture.layers,
            lifting_channel_ratio=0,
            use_channel_mlp=False,
        )


class _Layer(NamedTuple):
    """A Fourier layer from i channels to o: h ↦ F⁻¹(mixer F h) + skip h + bias.

    Attributes:
        mixer: Each mode's complex matrix as a real one, `[modes, 2 o, 2 i]`.
        skip: The matrix that mixes the channels at each node, `[o, i]`.
        bias: For each node or for all alike, `[o, 1, nodes² or 1]`.
    """

    mixer: Tensor
    skip: Tensor
    bias: Tensor


def _gelu_(hidden: Tensor) -> Tensor:
    """The activation GELU, in place: a CPU takes longer to find fresh pages than to fill them."""
    return torch.ops.aten.gelu_(hidden)


def _real(weight: Tensor) -> Tensor:
    """Complex matrices A + iB `[modes, o, i]` as the real matrices [[A, −B], [B, A]]."""
    real, imaginary = weight.real, weight.imag
    return torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)


def _only_tensors(_: nn.Module, state: dict[str, Any], *__: Any) -> None:
    """Take the FNO's constructor arguments out of a state dict: they do not load safely."""
    for key in [key for key in state if key.rpartition(".")[2] == "_metadata"]:
        del state[key]


class Network(nn.Module):
    """A Fourier neural operator on its own square grid, computed by matrix products.

    It maps `[batch, (inputs,) nodes, nodes]` to `[batch, outputs, nodes, nodes]`, in the weights'
    dtype.
    """

    _analysis: Tensor
    _synthesis: Tensor
    _places: Tensor

    def __init__(
        self, architecture: Architecture, outputs: int, seed: int, inputs: int = 1
    ) -> None:
        super().__init__()
        self.fno = _library_fno(architecture, inputs, outputs, seed).float()
        self.register_state_dict_post_hook(_only_tensors)
        size, half = architecture.nodes, architecture.modes // 2
        steps = torch.arange(size, dtype=torch.float64, device=CPU)
        places = torch.cartesian_prod(steps, steps) / size
        waves = torch.cartesian_prod(steps[: 2 * half] - half, steps[: half + 1])
        phase = 2 * math.pi * waves @ places.T
        basis = torch.stack([phase.cos(), -phase.sin()], 1)
        # A real FFT keeps one of each conjugate pair, which then counts twice.
        synthesis = basis * (1 + (waves[:, 1] > 0))[:, None, None]
        self.register_buffer("_analysis", (basis / size**2).flatten(0, 1).float(), persistent=False)
        self.register_buffer("_synthesis", synthesis.flatten(0, 1).float(), persistent=False)
        self.register_buffer("_places", places.T.float(), persistent=False)
        self._frozen: tuple[Tensor, list[_Layer]] | None = None

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert the weights, as `to` asks, with each complex one as a pair of real numbers.

        Torch would leave complex weights alone, or drop their imaginary parts.
        """

        def as_pairs(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return convert(tensor)
            return torch.view_as_complex(convert(torch.view_as_real(tensor)))

        return super()._apply(as_pairs, recurse)

    def forward(self, fields: Tensor) -> Tensor:
        """The outputs for the `fields`, which equal those of the library's `self.fno`."""
        layers, flat = self._present_layers(), fields.flatten(1).to(self._analysis.dtype)
        batch_size = _CPU_BATCH_SIZE if flat.is_cpu else _GPU_BATCH_SIZE
        chunks = flat.chunk(max(1, math.ceil(len(flat) / batch_size)))
        outputs = torch.cat([self._chunk(chunk, layers) for chunk in chunks], 1)
        return outputs.transpose(0, 1).unflatten(2, fields.shape[-2:])

    def _present_layers(self) -> list[_Layer]:
        """The layers for the present weights.

        Making them costs as much as fifteen fields, so a CPU keeps those of frozen weights.
        """
        weights = list(self.parameters())
        if weights[0].device != CPU or any(weight.requires_grad for weight in weights):
            return self._layers()
        weight_bits = torch.cat([weight.flatten().view(torch.int32) for weight in weights])
        if self._frozen is None or not torch.equal(weight_bits, self._frozen[0]):
            with torch.inference_mode(False):
                self._frozen = weight_bits, self._layers()
        return self._frozen[1]

    def _layers(self) -> list[_Layer]:
        """The library's Fourier layers as real matrices.

        The lifting is linear, so it joins the first layer, which then reads only the inputs.
        """
        blocks, (lifting,) = self.fno.fno_blocks, self.fno.lifting.fcs
        first, *rest = (
            _Layer(
                _real(convolution.weight.to_tensor().flatten(2).permute(2, 1, 0)),
                skip.conv.weight[..., 0],
                convolution.bias.view(-1, 1, 1),
            )
            for convolution, skip in zip(blocks.convs, blocks.fno_skips, strict=True)
        )
        of_field, of_place = lifting.weight[..., 0].tensor_split([self.fno.in_channels], 1)
        lifted_places = torch.addmm(lifting.bias[:, None], of_place, self._places)[:, None]
        mixer = first.mixer @ torch.block_diag(of_field, of_field)
        bias = self._apply_layer(first, lifted_places)
        return [_Layer(mixer, first.skip @ of_field, bias), *rest]

    def _apply_layer(self, layer: _Layer, hidden: Tensor) -> Tensor:
        """One `layer`'s output for the `hidden` fields, before the activation.

        Both are `[channels, batch, nodes²]`: with the channels first, each step is one product.
        """
        spectrum = self._analysis @ hidden.flatten(0, 1).T
        mixed = layer.mixer @ spectrum.view(len(layer.mixer), -1, hidden.shape[1])
        smooth = mixed.view(len(self._synthesis), -1).T @ self._synthesis
        total = smooth.view(len(layer.skip), -1).addmm_(layer.skip, hidden.flatten(1))
        return total.view(-1, *hidden.shape[1:]).add_(layer.bias)

    def _chunk(self, fields: Tensor, layers: list[_Layer]) -> Tensor:
        """The outputs `[outputs, batch, nodes²]` for flat `fields` `[batch, inputs × nodes²]`."""
        inputs = fields.unflatten(1, (self.fno.in_channels, -1)).transpose(0, 1)
        hidden = self._apply_layer(layers[0], inputs)
        for layer in layers[1:]:
            # Without a channel MLP between them, the library applies its activation twice.
            hidden = self._apply_layer(layer, _gelu_(_gelu_(hidden)))
        first, last = self.fno.projection.fcs
        wide = _gelu_((first.weight[..., 0] @ hidden.flatten(1)).add_(first.bias[:, None]))
        return torch.addmm(last.bias[:, None], last.weight[..., 0], wide).view(
            -1, *inputs.shape[1:]
        )
