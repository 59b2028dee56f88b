"""neuraloperator's FNO, and the same function as a few large matrix products.

On a small grid the library spends its time on FFTs of modes that it then drops, and on copies.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from surrogates.errors import SurrogateError, missing_extra
from surrogates.resampling import CPU

_CHUNK = {"cpu": 64}


@dataclass(frozen=True)
class Architecture:
    """The network's size.

    Attributes:
        nodes: Of its own grid, along each axis; even, as neuraloperator needs.
        modes: The Fourier modes kept along each axis; even.
        channels: In each layer.
        layers: How many Fourier layers.
    """

    nodes: int = 16
    modes: int = 8
    channels: int = 12
    layers: int = 2

    def __post_init__(self) -> None:
        limits = {"nodes": 64, "modes": 32, "channels": 128, "layers": 8}
        for name, most in limits.items():
            value = getattr(self, name)
            if not isinstance(value, int) or not 1 <= value <= most:
                raise SurrogateError(f"{name} must be a whole number up to {most}, not {value!r}.")
        if self.nodes % 2 or self.modes % 2 or self.modes >= self.nodes:
            raise SurrogateError(f"nodes and modes must be even, with modes < nodes, not {self}.")


def _library_fno(architecture: Architecture, outputs: int, seed: int) -> Any:
    # Importing neuraloperator changes the warning filters, and it initialises from the global seed.
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), CPU:
        try:
            from neuralop.models import FNO
        except ImportError as error:
            raise missing_extra(error) from error
        torch.default_generator.manual_seed(seed)
        return FNO(
            n_modes=(architecture.modes,) * 2,
            in_channels=1,
            out_channels=outputs,
            hidden_channels=architecture.channels,
            n_layers=architecture.layers,
            lifting_channel_ratio=0,
            use_channel_mlp=False,
        )


class Network(nn.Module):
    """`[batch, nodes, nodes]` → `[batch, outputs, nodes, nodes]`, in float32."""

    _analysis: Tensor
    _synthesis: Tensor
    _places: Tensor

    def __init__(self, architecture: Architecture, outputs: int, seed: int) -> None:
        super().__init__()
        self.fno = _library_fno(architecture, outputs, seed)
        size, half = architecture.nodes, architecture.modes // 2
        steps = torch.arange(size, dtype=torch.float64, device=CPU)
        places = torch.cartesian_prod(steps, steps) / size
        waves = torch.cartesian_prod(steps[: 2 * half] - half, steps[: half + 1])
        phase = 2 * math.pi * waves @ places.T
        basis = torch.stack([phase.cos(), -phase.sin()], 1)
        # A real FFT keeps one of each conjugate pair, which then counts twice.
        counted = basis * (1 + (waves[:, 1] > 0))[:, None, None]
        self.register_buffer("_analysis", (basis / size**2).flatten(0, 1).float(), persistent=False)
        self.register_buffer("_synthesis", counted.flatten(0, 1).float(), persistent=False)
        self.register_buffer("_places", places.T.float(), persistent=False)

    def forward(self, fields: Tensor) -> Tensor:
        """What `self.fno(fields[:, None])` gives."""
        mixers = [self._mixer(convolution) for convolution in self.fno.fno_blocks.convs]
        chunks = fields.flatten(1).split(_CHUNK.get(fields.device.type, 8192))
        outputs = torch.cat([self._chunk(chunk, mixers) for chunk in chunks], 1)
        return outputs.transpose(0, 1).unflatten(2, fields.shape[1:])

    @staticmethod
    def _mixer(convolution: Any) -> Tensor:
        """Each mode's complex matrix as a real one, `[modes, 2 channels, 2 channels]`."""
        weight = convolution.weight.to_tensor().flatten(2).permute(2, 1, 0)
        real, imaginary = weight.real, weight.imag
        return torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)

    def _chunk(self, fields: Tensor, mixers: list[Tensor]) -> Tensor:
        """Channels come first, `[channels, batch, nodes²]`, so that each step is one product."""
        blocks, (lifting,) = self.fno.fno_blocks, self.fno.lifting.fcs
        weight = lifting.weight[..., 0]
        fixed = torch.addmm(lifting.bias[:, None], weight[:, 1:], self._places)
        hidden = torch.addcmul(fixed[:, None], weight[:, :1, None], fields)
        for layer, mixer in enumerate(mixers):
            spectrum = self._analysis @ hidden.flatten(0, 1).T
            mixed = mixer @ spectrum.view(len(mixer), -1, len(fields))
            smooth = mixed.view(len(self._synthesis), -1).T @ self._synthesis
            smooth = smooth.view(len(hidden), -1).add_(blocks.convs[layer].bias.view(-1, 1))
            total = smooth.addmm_(blocks.fno_skips[layer].conv.weight[..., 0], hidden.flatten(1))
            # Without a channel MLP between them, the library applies its activation twice.
            hidden = (gelu(gelu(total)) if layer < len(mixers) - 1 else total).view(hidden.shape)
        first, last = self.fno.projection.fcs
        wide = gelu(torch.addmm(first.bias[:, None], first.weight[..., 0], hidden.flatten(1)))
        return torch.addmm(last.bias[:, None], last.weight[..., 0], wide).view(-1, *fields.shape)
