"""A network for what a cheap model lacks, at the data.

Much of a coarse solver's error at a well comes from the detail of the field around that well, in
proportion to the flow there. So a few shared filters read that detail, and a Fourier neural
operator, which sees the whole field, says how much each counts.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.lr_scheduler import LRScheduler, OneCycleLR

from surrogates.descent import descend, held_out_count, steps_per_epoch, trainable
from surrogates.errors import SurrogateError
from surrogates.network import TINY, Architecture, Network, without_autocast
from surrogates.resampling import CPU, polynomial, spectral
from torchsmc._core.constants import constant_like

#: How many filters read the field around each datum. They are shared, so few examples teach them.
_FILTERS = 8
#: A filter has this many taps to each side of a datum, to span a few of a coarse solver's cells.
_FILTER_RADIUS = 5
#: Taps lie a cell apart, but at most this many to the longer side, so that on a fine grid a filter
#: still spans the coarse cells.
_MAX_TAPS_PER_SIDE = 48
#: A new filter's length. With whitened patches, that is the standard deviation of its response.
_INITIAL_FILTER_NORM = 0.3
#: The standard deviation of the new gains and read-out weights, small so as to begin near the mean.
_INITIAL_WEIGHT_STD = 0.1
#: The share of the FNO's output that each datum takes before it has learnt a share of its own.
_INITIAL_FNO_SHARE = 0.5
#: The patches' covariance comes from about this many patches, which is some hundreds for each tap.
_WHITENING_PATCHES = 50_000
#: Patches of one field are alike, so they come from at least this many fields.
_MIN_WHITENING_FIELDS = 8
#: Whitening adds this share of the largest variance to each, so that it does not magnify rounding.
_WHITENING_RIDGE = 1e-5
#: The least variance by which whitened patches are divided. Only constant fields have less.
_MIN_WHITENED_VARIANCE = 1e-9
#: AdamW's highest rate for a new network. A network this small bears a high one.
_LEARNING_RATE = 1e-2
#: A trained network goes on at this share of that rate, so that it keeps what it has learnt.
_REFINING_RATE_SHARE = 0.5
#: AdamW's decay of the weights. It is strong, because a run has only some hundreds of examples.
_WEIGHT_DECAY = 0.7
#: The rate rises over this share of the steps, while Adam's estimates of the gradients settle.
_WARM_UP_SHARE = 0.1
#: Few examples make short epochs, so further epochs are added to reach this many steps.
_MIN_STEPS = 200
#: Epochs are added only up to this many steps for each one asked for, so a short training is short.
_MAX_PADDED_STEPS_PER_EPOCH = 10
#: Many examples get fewer epochs, and about this many steps for each one asked for. That bounds the
#: time that a run spends on training.
_MAX_STEPS_PER_EPOCH = 50


class Examples(NamedTuple):
    """What a `Correction` learns from.

    Attributes:
        fields: The unknown field of each example, `[n, nx, ny]`; NaN outside a mask.
        numbers: Its other unknowns, `[n, q]`.
        targets: What the network is to give at the data, `[n, m]`.
    """

    fields: Tensor
    numbers: Tensor
    targets: Tensor


class Passes(NamedTuple):
    """How far a training that can be resumed has come, and how it is saved.

    Attributes:
        done: The losses of the epochs that have been made already, in training and held out.
        after_each: Called with the network and all the losses after each further epoch.
    """

    done: list[tuple[float, float]]
    after_each: Callable[[nn.Module, list[tuple[float, float]]], None]


class Correction(nn.Module):
    """A network that predicts, from the unknowns, what a cheap model lacks at each datum.

    For datum j it gives mean_j + std_j × (g_j0 + Σₖ g_jk × filterₖ · patch_j). The patch is the
    whitened field around the datum. The gains g come from a Fourier neural operator's output at
    the datum, and from the other unknowns. If the data's places are unknown there are no patches,
    and each datum learns where to read that output.

    Args:
        shape: The numbers of the fields' nodes, `(nx, ny)`.
        fractions: `[m, 2]`, the data's places as fractions of the sides; NaN if they are unknown.
        numbers: How many unknown numbers there are besides the field.
        architecture: The size of the Fourier neural operator.
        seed: For the initial weights.

    Attributes:
        description: What it was trained for, and its errors.
    """

    fractions: Tensor
    typical: Tensor
    divisor: Tensor
    whitening: Tensor
    of_numbers: Tensor
    of_targets: Tensor

    def __init__(
        self,
        shape: tuple[int, ...],
        fractions: Tensor,
        numbers: int = 0,
        architecture: Architecture | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.architecture = architecture = architecture or Architecture()
        self.description: dict[str, Any] = {}
        self.network, taps = (
            Network(architecture, _FILTERS + 1, seed),
            (2 * _FILTER_RADIUS + 1) ** 2,
        )
        generator, count = torch.Generator(CPU).manual_seed(seed), len(fractions)

        def weights(*size: int, scale: float) -> nn.Parameter:
            normal = torch.randn(size, generator=generator, dtype=torch.float32, device=CPU)
            return nn.Parameter(scale * normal)

        self.filters = weights(taps, _FILTERS, scale=_INITIAL_FILTER_NORM / math.sqrt(taps))
        self.gains = weights(_FILTERS + 1, count, scale=_INITIAL_WEIGHT_STD)
        self.shares = weights(_FILTERS + 1, count, scale=0.0)
        self.by_numbers = weights(numbers, (_FILTERS + 1) * count, scale=0.0)
        # Where the places are unknown, each datum learns where to look.
        self.looks = weights(2, architecture.nodes, count, scale=_INITIAL_WEIGHT_STD)
        sizes = {"typical": shape, "divisor": (), "whitening": (taps, taps)}
        for name, size in (sizes | {"of_numbers": (2, numbers), "of_targets": (2, count)}).items():
            self.register_buffer(name, torch.ones(size, dtype=torch.float32, device=CPU))
        self.register_buffer("fractions", fractions.to(CPU, torch.float64, copy=True))
        self.requires_grad_(False)._find_places()
        self.register_load_state_dict_post_hook(Correction._find_places)

    def _find_places(self, *_: Any) -> None:
        """Make, from `fractions`, the fixed tensors that read a field at and around the data."""
        fractions, shape = self.fractions.to(CPU, torch.float64), self.typical.shape
        self._placed, nodes = bool(fractions.isfinite().all()), self.architecture.nodes
        places = fractions.nan_to_num(0.5).clamp(0, 1)
        cells_per_tap = max(1, (max(shape) - 1) / _MAX_TAPS_PER_SIDE)
        spacing = cells_per_tap / (places.new_tensor(shape) - 1)
        line = torch.arange(-_FILTER_RADIUS, _FILTER_RADIUS + 1, device=CPU)
        taps = 2 * (places[:, None] + torch.cartesian_prod(line, line) * spacing) - 1
        self._tap_places = taps.flip(-1)[None].float()
        self._at_data = torch.stack([polynomial(nodes, axis, 3).T for axis in places.T]).float()
        self._to_own_grid = [spectral(size, nodes).float() for size in shape]

    def _patches(self, departures: Tensor) -> Tensor:
        """The `departures` `[batch, nx, ny]` at the taps around each datum, `[batch, m, taps]`."""
        taps = constant_like(self._tap_places, departures)
        return functional.grid_sample(departures[None], taps, "bilinear", "reflection", True)[0]

    def _departures(self, fields: Tensor) -> Tensor:
        """The `fields` less the typical one, in standard deviations; 0 outside a mask."""
        if fields.shape[1:] != self.typical.shape:
            raise SurrogateError(
                f"The correction was learnt on {list(self.typical.shape)} nodes, and cannot read "
                f"fields of shape {list(fields.shape)}."
            )
        return ((fields.to(self.typical) - self.typical) / self.divisor).nan_to_num(0, 0, 0)

    @without_autocast()
    def forward(self, fields: Tensor, numbers: Tensor | None = None) -> Tensor:
        """The correction at each datum, `[batch, m]`, in the dtype of the `fields`.

        The `fields` are `[batch, nx, ny]`, and the other unknown `numbers` are `[batch, q]`.
        """
        if self.typical.device != fields.device:
            self.to(fields.device)
        departures = self._departures(fields)
        at_data, across, down = (
            constant_like(part, departures) for part in (self._at_data, *self._to_own_grid)
        )
        along_x, along_y = at_data if self._placed else self.looks + 1 / self.architecture.nodes
        fno_outputs = (self.network(across @ departures @ down.T) @ along_y * along_x).sum(-2)
        gains = self.gains + fno_outputs * (_INITIAL_FNO_SHARE + self.shares)
        if numbers is not None and numbers.shape[1]:
            scaled = (numbers.to(gains) - self.of_numbers[0]) / self.of_numbers[1]
            gains = gains + (scaled @ self.by_numbers).view_as(gains)
        total = gains[:, -1]
        if self._placed:
            detail = self._patches(departures) @ (self.whitening @ self.filters)
            total = total + (gains[:, :-1] * detail.mT).sum(1)
        else:
            total = gains.sum(1)
        return self.of_targets[0].to(fields) + (total * self.of_targets[1]).to(fields)

    def _set_scalings(self, examples: Examples) -> None:
        """Standardise the inputs and targets of those `examples`, and whiten their patches.

        With the patches' covariance Q Λ Qᵀ, the whitening is Q (Λ + ridge)^−½, scaled so that the
        mean variance of its results is 1.
        """
        fields, numbers, targets = (part.float() for part in examples)
        self.typical.copy_(fields.mean(0))
        self.divisor.copy_((fields - self.typical).square().nanmean().sqrt().clamp(min=TINY))
        for buffer, values in ((self.of_numbers, numbers), (self.of_targets, targets)):
            if values.shape[1]:
                buffer.copy_(torch.stack([values.mean(0), values.std(0).clamp(min=TINY)]))
        field_count = max(_MIN_WHITENING_FIELDS, _WHITENING_PATCHES // targets.shape[1])
        patches = self._patches(self._departures(fields[:field_count]))
        variances, axes = torch.linalg.eigh(patches.flatten(0, 1).T.double().cov())
        gains = (variances.clamp(min=0) + _WHITENING_RIDGE * variances[-1] + TINY).rsqrt()
        whitened_variance = (variances * gains**2).mean().clamp(min=_MIN_WHITENED_VARIANCE)
        self.whitening.copy_(axes * gains / whitened_variance.sqrt())

    def fit(
        self,
        examples: Examples,
        noise: Tensor,
        seed: int,
        epochs: int = 30,
        *,
        passes: Passes | None = None,
    ) -> list[tuple[float, float]]:
        """Train the network further, and then freeze it.

        The loss is the mean over the examples of ‖(output − target) / noise‖. The first tenth of
        the examples is held out: as a block, because related particles lie next to each other.

        Args:
            examples: What to learn from. The first training also takes its scalings from them.
            noise: Each datum's standard deviation, `[m]`.
            seed: For the order of the examples.
            epochs: How many passes to make: more if the examples are few, and fewer if many.
            passes: Makes it a training that can be resumed, with exactly that many `epochs`.

        Returns:
            For each epoch, the loss in training and on the held-out examples.
        """
        untrained = "errors" not in self.description
        self.to(examples.fields.device)
        if untrained:
            self._set_scalings(examples)
        rate = _LEARNING_RATE if untrained or passes else _LEARNING_RATE * _REFINING_RATE_SHARE

        def errors_of(fields: Tensor, numbers: Tensor, targets: Tensor) -> Tensor:
            return ((self(fields, numbers) - targets) / noise).norm(dim=1)

        course = Course(errors_of, partial(_one_cycle, self, rate), noise)
        return course.fit(self, examples, seed, epochs, passes)


class Course(NamedTuple):
    """How a network of the data is trained.

    Attributes:
        errors_of: From some examples' tensors to the length of each one's error, in noise levels.
        schedule_of: The optimiser and its rates, for a number of steps.
        noise: Each datum's standard deviation, `[m]`.
    """

    errors_of: Callable[..., Tensor]
    schedule_of: Callable[[int], LRScheduler]
    noise: Tensor

    def fit(
        self,
        network: Any,
        examples: Sequence[Tensor],
        seed: int,
        epochs: int,
        passes: Passes | None,
    ) -> list[tuple[float, float]]:
        """Train the `network` as `Correction.fit` says, and note its errors in its description.

        The `examples` begin with the three tensors of `Examples`.
        """
        held_count = held_out_count(len(targets := examples[2]))
        held_out = [part[:held_count] for part in examples]
        training = [part[held_count:] for part in examples]
        batches = steps_per_epoch(len(targets) - held_count)
        epochs = epochs if passes else _bounded_epochs(epochs, batches)
        schedule = self.schedule_of(epochs * batches)
        from_the_mean = (targets[:held_count] - targets[held_count:].mean(0)) / self.noise
        uncorrected = float(from_the_mean.norm(dim=1).mean())
        losses = list(passes.done) if passes else []
        generator, remaining = torch.Generator(CPU).manual_seed(seed), range(len(losses), epochs)
        with trainable(network):
            for loss in descend(self.errors_of, training, held_out, schedule, generator, remaining):
                losses.append(loss)
                network.description["errors"] = {"uncorrected": uncorrected, "corrected": loss[1]}
                if passes:
                    passes.after_each(network, losses)
        return losses


def _bounded_epochs(epochs: int, batches: int) -> int:
    """How many epochs of that many `batches` to make when `epochs` are asked for."""
    min_steps = min(_MIN_STEPS, epochs * _MAX_PADDED_STEPS_PER_EPOCH)
    steps = min(max(epochs * batches, min_steps), epochs * _MAX_STEPS_PER_EPOCH)
    return math.ceil(steps / batches)


def _one_cycle(network: nn.Module, rate: float, steps: int) -> OneCycleLR:
    """AdamW, whose rate rises to `rate` and then falls along a cosine over the `steps`."""
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY)
    # Torch divides by zero unless the rise lasts for more than one step.
    length = max(steps, round(1 / _WARM_UP_SHARE)) + 1
    return OneCycleLR(optimiser, rate, length, pct_start=_WARM_UP_SHARE)
