"""A Fourier neural operator that learns a model's predictions from a few hundred of its solves.

A solver for a medium that varies can be written as one step that is repeated: multiply by the
medium at each place, and then by a Green's function in each Fourier mode. That is the Born series.
This network repeats one layer of that form, and learns both factors. So it has few weights, and
sharp contrasts enter it as they enter the physics.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.lr_scheduler import LambdaLR

from surrogates.correction import Course, Examples, Passes
from surrogates.descent import stepper, trainable
from surrogates.errors import SurrogateError
from surrogates.muon import Muon
from surrogates.network import TINY, without_autocast
from surrogates.resampling import CPU, nodes, polynomial
from torchsmc._core.constants import constant_like

#: The network's own grid has so many cells a side, or half as many if the fields have no more.
_CELLS = 16
#: The field is read at up to so many places along each side of one of those cells.
_MAX_READINGS = 4
#: The hidden fields: two of each of the four kinds, a sine or a cosine series along each axis.
_CHANNELS = 8
#: How often the layer is repeated. On sand in silt, four times leave twice the error.
_REPEATS = 6
#: The width of the perceptron that turns a cell's readings into its gates.
_WIDTH = 32
#: Each mode's own weights count by this share, so that they learn more slowly than the shared ones.
_OWN_SHARE = 0.3
#: The share of the hidden fields that a new layer passes on.
_KEPT = 0.8
#: The highest rate of learning.
_LEARNING_RATE = 0.02
#: The rate rises over this share of a training, and then falls along a line to zero.
_WARM_UP_SHARE = 0.05
#: A lesson has so many steps, which take about as long as a short sweep of a run's moves.
_LESSON_STEPS = 150
#: The examples in each step of a lesson.
_BATCH_SIZE = 16
#: Beside a whole field's error, that at the data has this weight.
_DATA_WEIGHT = 0.3


def cells_for(shape: tuple[int, ...]) -> int:
    """The cells along each side of the network's own grid, for fields of that `shape`."""
    return _CELLS if max(shape) > _CELLS + 1 else _CELLS // 2


def solution_for(shape: tuple[int, ...], solutions: Tensor) -> Tensor:
    """A model's `solutions` `[n, nx, ny]`, on the nodes where a network learns them.

    The `shape` is that of the fields which the network reads.
    """
    places = nodes(2 * cells_for(shape))
    across, down = (polynomial(size, places, 1).to(solutions) for size in solutions.shape[1:])
    unknown = across @ (~solutions.isfinite()).to(solutions) @ down.T
    return (across @ solutions.nan_to_num(0, 0, 0) @ down.T).where(unknown == 0, math.nan)


def _averages(source: int, target: int) -> Tensor:
    """The matrix `[target, source]` from nodes to cells. It interpolates, or else averages."""
    centres = (torch.arange(target, dtype=torch.float64, device=CPU) + 0.5) / target
    hats = (1 - (centres[:, None] - nodes(source)).abs() * min(source - 1, target)).clamp(min=0)
    return hats / hats.sum(1, keepdim=True)


def _from_cells(cells: int, places: Tensor) -> Tensor:
    """The matrix `[places, cells]` of cubic interpolation between the centres of cells."""
    unit = torch.eye(cells, dtype=torch.float64, device=CPU)
    beyond = torch.cat([2 * unit[:1] - unit[1:2], unit, 2 * unit[-1:] - unit[-2:-1]])
    return polynomial(cells + 2, (places * cells + 0.5) / (cells + 1), 3) @ beyond


def _symbols(cells: int, shape: tuple[int, ...]) -> Tensor:
    """Functions of the wave number k, `[cells², 9]`, whose sums make each mode's weights.

    They are the Fourier symbols of an inverse Laplacian and of its first and second derivatives,
    the mean, and two that grow with k, which make up for the coarse grid.
    """
    steps = torch.arange(cells, dtype=torch.float64, device=CPU)
    waves = torch.cartesian_prod(steps, steps) * max(shape) / steps.new_tensor(shape)
    size = waves.norm(dim=1).clamp(min=1)
    (x, y), mean, high = waves.T / size, waves.sum(1) == 0, size / size.max() * math.sqrt(2)
    smoothing = [2 * x / size, 2 * y / size, 2 / size**2]
    return torch.stack([x * x, y * y, 2 * x * y, *smoothing, mean, high * x * y, high], 1)


class Emulator(nn.Module):
    """A network that predicts the data from the unknowns, or what a cheap model lacks at them.

    Each cell of its own grid turns the field within it into gates g. The hidden fields h then take
    some steps h ← A h + B gelu(v) + F⁻¹ M F v + s, where v = g × C h. F is the transform into sines
    and cosines, and M mixes the channels in each mode. The last h gives the model's whole solution,
    which is read at the data. If their places are unknown, each datum learns where to read it.

    Args:
        shape: The numbers of the fields' nodes, `(nx, ny)`.
        fractions: `[m, 2]`, the data's places as fractions of the sides; NaN if they are unknown.
        numbers: How many unknown numbers there are besides the field.
        outputs: 1 for the predictions alone, or 2 for those and what a cheap model lacks.
        seed: For the initial weights.

    Attributes:
        description: What it was trained for, and its errors.
    """

    fractions: Tensor
    typical: Tensor
    divisor: Tensor
    of_numbers: Tensor
    of_targets: Tensor
    typical_solution: Tensor
    steps: Tensor

    def __init__(
        self,
        shape: tuple[int, ...],
        fractions: Tensor,
        numbers: int = 0,
        outputs: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.description: dict[str, Any] = {}
        self.cells = cells = cells_for(shape)
        self.readings = min(max(math.ceil((max(shape) - 1) / cells), 2), _MAX_READINGS)
        generator, count, c = torch.Generator(CPU).manual_seed(seed), len(fractions), _CHANNELS

        def weights(*size: int, scale: float) -> nn.Parameter:
            normal = torch.randn(size, generator=generator, dtype=torch.float32, device=CPU)
            return nn.Parameter(scale * normal)

        self._symbols = _symbols(cells, shape).float()
        self.lifting = weights(_WIDTH, self.readings**2, scale=1 / self.readings)
        self.gating = weights(2 * c, _WIDTH, scale=_WIDTH**-0.5)
        self.spectral = weights(self._symbols.shape[1], c * c, scale=(12 * c) ** -0.5)
        self.gated, self.local = weights(c, c, scale=c**-0.5), weights(c, c, scale=0.3 * c**-0.5)
        self.lifting_bias = weights(_WIDTH, 1, scale=0.5)
        self.gating_bias = weights(2 * c, 1, scale=0.0)
        self.by_mode = weights(cells**2, c * c, scale=0.0)
        self.kept = nn.Parameter(_KEPT * torch.eye(c, device=CPU).float().repeat(_REPEATS, 1, 1))
        self.first = weights(c, 1, 1, 1, scale=1.0)
        self.by_place = weights(2, c, cells, 1, cells, scale=0.0)
        self.by_numbers = weights(numbers, _WIDTH + c + outputs * count, scale=0.0)
        self.to_detail = weights(c, c, scale=c**-0.5)
        self.detail = weights(outputs * 4, c, scale=0.1 * c**-0.5)
        self.smooth = weights(outputs, c, scale=0.1 * c**-0.5)
        placed = bool(fractions.isfinite().all())
        self.by_datum = weights(outputs, c if placed else cells**2, count, scale=0.0)
        sizes = {"typical": shape, "divisor": (), "typical_solution": (2 * cells,) * 2, "steps": ()}
        sizes |= {"of_numbers": (2, numbers), "of_targets": (2, outputs, count)}
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float32, device=CPU))
        self.divisor.fill_(1)
        self.of_numbers[1], self.of_targets[1] = 1, 1
        self.register_buffer("fractions", fractions.to(CPU, torch.float64, copy=True))
        self.requires_grad_(False)._find_places()
        self.register_load_state_dict_post_hook(Emulator._find_places)

    def _find_places(self, *_: Any) -> None:
        """Make the fixed matrices: the transforms, and those that read the field and the data."""
        fractions, cells = self.fractions.to(CPU, torch.float64), self.cells
        self._placed, places = bool(fractions.isfinite().all()), fractions.nan_to_num().clamp(0, 1)
        steps = torch.arange(cells, dtype=torch.float64, device=CPU)
        phase = math.pi * torch.outer(steps, steps + 0.5) / cells
        cosines, sines = math.sqrt(2 / cells) * torch.stack([phase.cos(), phase.sin()])
        cosines[0] /= math.sqrt(2)
        fixed = [
            torch.stack([cosines, sines]).repeat_interleave(_CHANNELS // 2, 0),
            torch.stack([cosines, sines] * 2),
            *(_averages(size, cells * self.readings) for size in self.typical.shape),
            _from_cells(cells, nodes(2 * cells)),
            torch.stack([polynomial(2 * cells, axis, 3).T for axis in places.T]),
            torch.stack([_from_cells(cells, axis).T for axis in places.T]),
        ]
        self._fixed = [matrix.float() for matrix in fixed]

    def _fixed_matrices(self) -> list[Tensor]:
        """The fixed matrices, on the weights' device."""
        return [constant_like(matrix, self.lifting) for matrix in self._fixed]

    def _gates(self, fields: Tensor, bias: Tensor | None) -> Tensor:
        """The gates `[2 channels, cells × batch × cells]` of the layer, and of the output."""
        if fields.shape[1:] != self.typical.shape:
            raise SurrogateError(
                f"The network was learnt on {list(self.typical.shape)} nodes, and cannot read "
                f"fields of shape {list(fields.shape)}."
            )
        (across, down), cells, readings = self._fixed_matrices()[2:4], self.cells, self.readings
        scaled = (fields.to(self.typical) - self.typical) / self.divisor
        # The test is quicker than the gradient of the replacement, which few fields need.
        if not (scaled.is_cpu and scaled.detach().sum().isfinite()):
            scaled = scaled.nan_to_num(0, 0, 0)
        patches = (across @ (scaled @ down.T)).view(-1, cells, readings, cells, readings)
        lifted = torch.addmm(
            self.lifting_bias, self.lifting, patches.permute(2, 4, 1, 0, 3).reshape(readings**2, -1)
        )
        if bias is not None:
            lifted = (lifted.view(_WIDTH, cells, -1, cells) + bias.T[:, None, :, None]).flatten(1)
        return torch.addmm(self.gating_bias, self.gating, functional.gelu(lifted)).tanh()

    def _hidden(self, gates: Tensor, sources: Tensor | None) -> Tensor:
        """The hidden fields after the last step, in the layout of the `gates`.

        With the batch between the two axes, the transform along either is a few large products.
        """
        (along_x, along_y, *_), cells, c = self._fixed_matrices(), self.cells, _CHANNELS
        whole = (c, cells, gates.shape[1] // cells**2, cells)
        shared = constant_like(self._symbols, gates) @ self.spectral
        mixer = (shared + _OWN_SHARE * self.by_mode).view(-1, c, c)
        start, source = self.by_place
        source = source if sources is None else source + sources.T[:, None, :, None]
        hidden, source = (
            each.expand(whole).reshape(c, -1) for each in (self.first + start, source)
        )
        for kept in self.kept:
            gated = gates * (self.gated @ hidden)
            modes = (along_x @ gated.view(c, cells, -1)).view(4, -1, cells) @ along_y.mT
            mixed = mixer @ modes.view(whole).permute(1, 3, 0, 2).reshape(cells**2, c, -1)
            modes = mixed.view(cells, cells, c, -1).permute(2, 0, 3, 1).reshape(4, -1, cells)
            smooth = source.view(c, cells, -1).baddbmm(
                along_x.mT, (modes @ along_y).view(c, cells, -1)
            )
            hidden = (
                smooth.view(c, -1).addmm(kept, hidden).addmm_(self.local, functional.gelu(gated))
            )
        return hidden

    @without_autocast()
    def _scaled(self, fields: Tensor, numbers: Tensor | None) -> tuple[Tensor, Tensor]:
        """The outputs at the data, `[batch, outputs, m]`, and the solution, both unscaled."""
        if self.typical.device != fields.device:
            self.to(fields.device)
        (outputs, count), cells, c = self.of_targets.shape[1:], self.cells, _CHANNELS
        bias = sources = shifts = None
        if numbers is not None and numbers.shape[1]:
            scaled = (numbers.to(self.typical) - self.of_numbers[0]) / self.of_numbers[1]
            bias, sources, shifts = (scaled @ self.by_numbers).split(
                [_WIDTH, c, outputs * count], 1
            )
        gates, output_gates = self._gates(fields, bias).chunk(2)
        hidden = self._hidden(gates, sources)
        finer, at_nodes, at_cells = self._fixed_matrices()[4:]
        smooth = (self.smooth @ hidden).view(outputs, cells, -1, cells).permute(2, 0, 1, 3)
        detail = self.detail @ (output_gates * (self.to_detail @ hidden))
        detail = detail.view(outputs, 2, 2, cells, -1, cells).permute(4, 0, 3, 1, 5, 2)
        solutions = detail.reshape(-1, outputs, 2 * cells, 2 * cells) + finer @ smooth @ finer.T
        if self._placed:
            read = (solutions @ at_nodes[1] * at_nodes[0]).sum(2)
            channels = at_cells[0].T @ hidden.view(c, cells, -1)
            channels = (channels.view(c, count, -1, cells) * at_cells[1].T[:, None]).sum(3)
            read = read + (self.by_datum * channels.permute(2, 0, 1)[:, None]).sum(2)
        else:
            means = functional.avg_pool2d(solutions, 2).flatten(2).transpose(0, 1)
            read = (means @ self.by_datum / cells).transpose(0, 1)
        return read if shifts is None else read + shifts.view_as(read), solutions[:, 0]

    def estimates(self, fields: Tensor, numbers: Tensor | None = None) -> Tensor:
        """The predictions, and then what a cheap model lacks if it has learnt that too.

        The `fields` are `[batch, nx, ny]`, and the other unknown `numbers` are `[batch, q]`. The
        result is `[batch, outputs, m]`, in the dtype of the `fields`.
        """
        scaled = self._scaled(fields, numbers)[0]
        return self.of_targets[0].to(fields) + (scaled * self.of_targets[1]).to(fields)

    def forward(self, fields: Tensor, numbers: Tensor | None = None) -> Tensor:
        """What its cheap model lacks at each datum, or the predictions if it has none."""
        return self.estimates(fields, numbers)[:, -1]

    def errors(
        self, fields: Tensor, numbers: Tensor, targets: Tensor, solutions: Tensor, noise: Tensor
    ) -> Tensor:
        """Each example's error in the last output, `[batch]`: its length in units of the `noise`.

        Its gradient is that of the whole loss, the sum of the root mean square errors of all that
        is learnt. The `targets` are `[batch, outputs, m]`, and the `solutions` come from
        `solution_for`. Both are NaN where they are not known.
        """
        read, solved = self._scaled(fields, numbers)
        mean, scale = self.of_targets
        misses = (read - ((targets - mean) / scale).to(read)) * (scale / noise).to(read)
        at_data = (_size(misses) / _size(scale / noise).to(read)).sum(1)
        whole = _size((solved - (solutions - self.typical_solution) / scale[0, 0]).flatten(1))
        loss = whole + _DATA_WEIGHT * at_data
        return loss + (misses[:, -1].nan_to_num(0, 0, 0).norm(dim=1) - loss).detach()

    def set_scalings(self, examples: Examples, solutions: Tensor, noise: Tensor) -> None:
        """Standardise the inputs and the outputs of those `examples`, with their `solutions`.

        The data share one scale if they are values of one solution. Otherwise they may differ in
        their units, and share one in units of their `noise`.
        """
        fields, numbers, targets = examples
        self.typical.fill_(fields.nanmean())
        self.divisor.copy_((fields - self.typical).square().nanmean().sqrt().clamp(min=TINY))
        if numbers.shape[1]:
            self.of_numbers.copy_(torch.stack([numbers.mean(0), numbers.std(0).clamp(min=TINY)]))
        unit = torch.ones_like(noise) if solutions.isfinite().any() else noise
        mean = targets.nanmean(0)
        spread = ((targets - mean) / unit).square().nanmean((0, 2)).sqrt()[:, None] * unit
        self.of_targets.copy_(torch.stack([mean, spread.clamp(min=TINY)]).nan_to_num(1))
        self.typical_solution.copy_(solutions.nanmean(0))

    def schedule(self, steps: int) -> LambdaLR:
        """The optimiser and its rates for a training of so many further `steps`, which it counts.

        The more of its training lies behind it, the lower is the highest rate.
        """
        matrices: list[Tensor] = [self.lifting, self.gating, self.spectral, self.gated, self.local]
        others: list[Tensor] = [
            each for each in self.parameters() if all(each is not m for m in matrices)
        ]
        self.steps += steps
        optimiser = Muon(matrices, others, _LEARNING_RATE * (steps / float(self.steps)) ** 0.25)
        rising = _WARM_UP_SHARE * steps + 1
        return LambdaLR(optimiser, lambda step: min((step + 1) / rising, 1 - step / steps))

    def teach(
        self, examples: Callable[[Tensor], tuple[Tensor, ...]], count: int, noise: Tensor, seed: int
    ) -> None:
        """Give the network a short lesson on `count` examples, the latest last, and freeze it.

        `examples(rows)` gives their fields, numbers, targets and solutions, as for `errors`. The
        later ones are drawn more often, for they are the nearer to where a run goes next.
        """
        generator = torch.Generator(CPU).manual_seed(seed)
        size = (_LESSON_STEPS, _BATCH_SIZE)
        ages = torch.rand(size, generator=generator, dtype=torch.float64, device=CPU).square()
        batches = (count - 1 - (ages * count).long()).to(noise.device).unbind()
        schedule = self.to(noise.device).schedule(_LESSON_STEPS)

        def loss_of(rows: Tensor) -> Tensor:
            fields, numbers, targets, solutions = examples(rows)
            return self.errors(fields, numbers, targets, solutions, noise).mean()

        with trainable(self):
            stepper(loss_of, schedule, replay=False)(batches)

    def fit(
        self,
        examples: Examples,
        noise: Tensor,
        seed: int,
        epochs: int = 30,
        *,
        passes: Passes | None = None,
        solutions: Tensor | None = None,
    ) -> list[tuple[float, float]]:
        """Train its last output further, as `Correction.fit` does; and on any whole `solutions`."""
        self.to(examples.fields.device)
        if solutions is None:
            unknown = torch.full_like(self.typical_solution, math.nan)
            solutions = unknown.expand(len(examples.targets), -1, -1)
        if "errors" not in self.description:
            self.set_scalings(
                examples._replace(targets=examples.targets[:, None]), solutions, noise
            )
        if passes:  # A training that is resumed must have the rates that it began with.
            self.steps.zero_()
        others = (0, 0, self.of_targets.shape[1] - 1, 0)

        def errors_of(fields: Tensor, numbers: Tensor, targets: Tensor, whole: Tensor) -> Tensor:
            padded = functional.pad(targets[:, None], others, value=math.nan)
            return self.errors(fields, numbers, padded, whole, noise)

        course = Course(errors_of, self.schedule, noise)
        return course.fit(self, (*examples, solutions), seed, epochs, passes)


def _size(errors: Tensor) -> Tensor:
    """The root mean square along the last axis, in which an unknown error counts as none."""
    return (errors.nan_to_num(0, 0, 0).square().mean(-1) + TINY).sqrt()
