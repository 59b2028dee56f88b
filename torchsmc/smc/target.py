"""The likelihood as the sampler sees it: in coordinates, in blocks, checked and counted."""

import math
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchsmc._core.errors import (
    BatchSolveError,
    InputError,
    SamplingError,
    SamplingWarning,
    SolveError,
)
from torchsmc._core.graphs import Replayed, is_replayable
from torchsmc._core.tensors import OwnPrecision, as_floats
from torchsmc._core.tuning import TUNING
from torchsmc._core.unfinished import PATIENCE, Unfinished
from torchsmc.kernels.particles import Particles
from torchsmc.likelihoods import Likelihood, shows_predictions
from torchsmc.smc.blocks import block_count, in_blocks

if TYPE_CHECKING:
    from torchsmc.priors import Prior

#: How torch says that it cannot differentiate something.
_NO_GRADIENT = re.compile("grad|derivative|differentia|backward", re.IGNORECASE)
_OUT_OF_MEMORY = re.compile("out of memory|can't allocate memory", re.IGNORECASE)


def out_of_memory(error: Exception) -> bool:
    """Whether a smaller batch would help. Such an error never chooses another algorithm."""
    full = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return full or bool(_OUT_OF_MEMORY.search(str(error)))


@contextmanager
def if_differentiable() -> Iterator[None]:
    """Leave the block if torch cannot differentiate what is in it."""
    try:
        yield
    except RuntimeError as error:
        if out_of_memory(error):
            raise


def halved_until_it_fits(work: Callable[..., Sequence[Tensor]], *block: Tensor) -> Sequence[Tensor]:
    """`work(*block)`, on ever fewer of the rows at once if the device's memory runs out."""
    try:
        return work(*block)
    except (RuntimeError, MemoryError) as error:
        if not (out_of_memory(error) and len(block[0]) > 1):
            raise
    return in_blocks(partial(halved_until_it_fits, work), 2, block)


def block_rows(dim: int, device: torch.device) -> int:
    """How many points the model gets at once, unless the user says."""
    if device.type == "cpu":
        return max(TUNING.cache_numbers // max(dim, TUNING.small_batch), TUNING.min_batch)
    return max(min(TUNING.gpu_block_numbers // dim, TUNING.small_batch**2), TUNING.min_batch)


class Target:
    """Evaluates `likelihood(prior(z))` for whitened coordinates z, in one process.

    Attributes:
        rows: The most points that the model gets at once.
        on_count: Told of each block's evaluations, and of how many of them failed.
        exact: Whether it sets the weights. Only then is a log-likelihood of +inf an error.
    """

    def __init__(
        self,
        prior: "Prior",
        likelihood: Likelihood,
        rows: int,
        on_count: Callable[[int, int], None] = lambda evaluations, failures: None,
        exact: bool = True,
    ) -> None:
        self.prior, self.likelihood, self.rows = prior, likelihood, rows
        self.on_count, self.exact = on_count, exact
        self._offset: Tensor | None = None
        self._graphs: dict[str, Replayed] = {}
        self._replayable: dict[torch.device, bool] = {}
        self._deferring = False
        self._unread: list[Tensor] = []
        self._masks: list[Tensor] = []
        self._fits_memory = rows
        self._cause, self._precision = "", OwnPrecision()

    def beside(
        self,
        prior: "Prior",
        likelihood: Likelihood,
        rows: int,
        on_count: Callable[[int, int], None],
    ) -> "Target":
        """Another model that is evaluated in the same way, but sets no weights."""
        return Target(prior, likelihood, rows, on_count, exact=False)

    @property
    def workers(self) -> int:
        """How many batches are evaluated at the same time."""
        return 1

    def in_parallel(self, work: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """`work(points)`, `[n, width]` in float64, with a batch for each of the `workers`."""
        return work(points)

    def seconds_until(self, deadline: float) -> float:
        """The time that is left for evaluations, where `deadline` is on the monotonic clock."""
        return deadline - time.monotonic()

    @property
    def offset(self) -> Tensor | None:
        """Added to a `GaussianLikelihood`'s predictions; a surrogate's correction."""
        return self._offset

    @offset.setter
    def offset(self, offset: Tensor | None) -> None:
        self._offset, self._graphs = offset, {}  # They would go on reading the old one.

    def _is_replayable(self, device: torch.device) -> bool:
        """Whether the model runs on this GPU alone, so that a larger batch costs it little."""
        if device not in self._replayable:
            parts = (is_replayable(part, device) for part in (self.prior, self.likelihood))
            self._replayable[device] = device.type != "cpu" and all(parts)
        return self._replayable[device]

    def _padded_rows(self, count: int, device: torch.device) -> int:
        """The rows of the graph that evaluates so many points; 0 if there is none."""
        # Small blocks are all padded to one size, and share a graph.
        least = min(TUNING.small_batch, TUNING.cache_numbers // self.prior.dim)
        rows = 1 << (max(count, least, 1) - 1).bit_length()
        fits = rows * self.prior.dim <= TUNING.array_numbers and rows <= self._fits_memory
        return rows if fits and self._is_replayable(device) else 0

    def replayed(self, name: str, work: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
        """`work(block)`, by a CUDA graph if that pays. Work of one `name` must be the same.

        The block is padded with the prior's centre whether or not its graph has been recorded yet,
        so that a resumed run gets the same last digits.
        """
        if not (rows := self._padded_rows(len(block), block.device)):
            return work(block)
        if name not in self._graphs:
            self._graphs[name] = Replayed(lambda points: [work(points)])
        padded = nn.functional.pad(block, (0, 0, 0, rows - len(block)))
        try:
            return self._graphs[name](padded)[0][: len(block)]
        except (RuntimeError, MemoryError) as error:
            if not out_of_memory(error) or rows == len(block):
                raise
        self._fits_memory = rows - 1  # The block may yet fit without its padding.
        return work(block)

    def patience(self, count: int, device: torch.device) -> int:
        """For how many evaluations of so many points a loop may go on without a look at them."""
        return PATIENCE if self._padded_rows(min(count, self.rows), device) else 1

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """Within this block a GPU's failures are counted on it, and read only at the end."""
        outer, self._deferring = self._deferring, True
        try:
            yield
            self._read_counts()
        finally:
            self._deferring, self._unread, self._masks = outer, [], []

    @contextmanager
    def unfinished(self, count: int, device: torch.device) -> Iterator[Unfinished]:
        """For a loop that evaluates so many rows until each has finished."""
        with self.deferring():
            yield Unfinished(count, device, self.patience(count, device))

    def masked(self, points: Tensor, live: Tensor | None) -> Tensor:
        """The `points`, with padding in place of those that are not `live`. It is not counted."""
        if live is None:
            return points
        self._masks.append(live)
        return points.where(live[:, None], 0)

    def evaluate(self, coordinates: Tensor) -> Particles:
        """The particles at `coordinates` `[n, dim]`."""
        if not len(coordinates):
            data = len(self.likelihood.data) if shows_predictions(self.likelihood) else 0
            return Particles(
                coordinates, coordinates[:, 0].double(), coordinates.new_empty(0, data)
            )
        answers = self.blockwise(coordinates, partial(self.replayed, "values", self._values), 1)
        log_likelihood = answers[:, 0].nan_to_num(-math.inf, math.inf, -math.inf)
        return Particles(coordinates, log_likelihood, answers[:, 1:].to(coordinates.dtype))

    def at_once(self, coordinates: Tensor, shared: bool = True) -> Tensor:
        """The log-likelihoods and predictions `[n, 1 + m]`, from one call of the model.

        The `workers` each make their own call, for a share of the points if those are `shared`.
        """
        work = partial(self._within_memory, self._values)
        table = self.in_parallel(work, coordinates) if shared else work(coordinates)
        self._count(table[:, 0], 1)
        return table

    def gradient(self, coordinates: Tensor) -> Tensor:
        """The log-likelihood's gradient `[n, dim]`; zero where it is not finite."""
        work = partial(self.replayed, "gradients", self._gradients)
        answers = self.blockwise(coordinates, work, cost=2)
        slopes = answers[:, 1:].to(coordinates.dtype).nan_to_num_(0, 0, 0)
        return slopes.mul_(answers[:, :1].isfinite())

    def has_gradient(self, coordinates: Tensor) -> bool:
        """Try, at a few points that have a likelihood, whether torch can differentiate it."""
        try:
            answers = self._within_memory(self._gradients, coordinates)
        except RuntimeError as error:
            if "inference tensor" in str(error).lower():
                warnings.warn(
                    "The model holds tensors that were made under torch.inference_mode, so it "
                    "has no gradient, and the run is slower. Build it outside that mode.",
                    SamplingWarning,
                    stacklevel=2,
                )
            elif out_of_memory(error) or not _NO_GRADIENT.search(str(error)):
                raise
            self.on_count(len(coordinates), 0)
            return False
        self.on_count(2 * len(coordinates), 0)
        return bool(answers.isfinite().all(1).any())

    def first_failure(self) -> str:
        """Why the model gave NaN, as far as it has said."""
        whole = self.likelihood
        parts = whole.modules() if isinstance(whole, nn.Module) else [whole]
        causes = (getattr(part, "first_failure", None) for part in parts)
        return next(filter(None, causes), self._cause or "the model returned NaN")

    def blockwise(self, coordinates: Tensor, work: Callable[[Tensor], Tensor], cost: int) -> Tensor:
        """`work` on all the points, block by block, and counted.

        It gives `[rows, 1 + width]` in float64, with the log-likelihood first, and takes `cost`
        evaluations for each row.
        """
        count, answers = block_count(len(coordinates), self.rows, coordinates.is_cpu), []
        for block in coordinates.tensor_split(count):
            answers.append(self._within_memory(work, block))
            self._count(answers[-1][:, 0], cost)
        return answers[0] if count == 1 else torch.cat(answers)

    def dealt(
        self, work: Callable[..., Sequence[Tensor]], most: int, *inputs: Tensor, tag: float = 0.0
    ) -> list[Tensor]:
        """`work` on blocks of at most so many of the `inputs`' rows, each of which takes many
        evaluations. Its results are `[rows]` or `[rows, width]` in float64.

        Different work on the same inputs must have another `tag`, for its results may be kept.
        """
        count = block_count(len(inputs[0]), most, inputs[0].is_cpu)
        return in_blocks(partial(halved_until_it_fits, work), count, inputs)

    def _count(self, log_likelihood: Tensor, cost: int) -> None:
        self.on_count(cost * len(log_likelihood), 0)
        self._unread.append(log_likelihood.clone())
        if log_likelihood.is_cpu or not self._deferring:
            self._read_counts()

    def _read_counts(self) -> None:
        """Count the failures among the unread log-likelihoods, and take off the masked rows."""
        unread, masks, self._unread, self._masks = self._unread, self._masks, [], []
        if not unread:
            return
        values = torch.cat(unread)
        flags = [values.isnan(), values.isposinf(), *([~torch.cat(masks)] if masks else [])]
        failed, infinite, *masked = torch.stack([each.sum() for each in flags]).tolist()
        if infinite and self.exact:
            raise SamplingError(
                f"The log-likelihood is +inf for {infinite} of {len(values)} samples, so there is "
                "no posterior. Look for a noise level of zero or a division by zero."
            )
        if failed or masked:
            self.on_count(-sum(masked), failed)

    def _within_memory(self, work: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
        """Run `work`, on ever smaller pieces if the device's memory runs out."""
        while True:
            try:
                pieces = [work(piece) for piece in block.split(self._fits_memory)]
                return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
            except (RuntimeError, MemoryError) as error:
                tried = min(self._fits_memory, len(block))
                if not out_of_memory(error) or tried == 1:
                    raise
                self._fits_memory = (tried + 1) // 2

    def _call(self, coordinates: Tensor) -> tuple[Tensor, Tensor | None]:
        values = self.prior(coordinates)
        predictions = None
        if shows_predictions(self.likelihood):
            predictions = self.likelihood.predict(values)
            if self.offset is not None:
                predictions = predictions + self.offset
            result = self.likelihood.log_density(predictions, values)
        else:
            result = as_floats(self._precision(self.likelihood, values), "The likelihood's result")
        if result.shape != coordinates.shape[:1]:
            raise InputError(
                f"The likelihood returned shape {list(result.shape)} for a batch of "
                f"{len(coordinates)}; it must return one log-likelihood for each sample, "
                f"shape [{len(coordinates)}]."
            )
        return result.to(coordinates.device, torch.float64), predictions

    def isolate_failures(
        self, error: SolveError, block: Tensor, work: Callable[[Tensor], Tensor], width: int
    ) -> Tensor:
        """A batched model has refused some sample of `block`; halve it to find out which."""
        self._cause = self._cause or str(error)
        if len(block) == 1 or isinstance(error, BatchSolveError):
            return block.new_full((len(block), 1 + width), math.nan, dtype=torch.float64)
        return torch.cat([work(half) for half in block.tensor_split(2)])

    def _values(self, coordinates: Tensor) -> Tensor:
        try:
            with torch.no_grad():
                result, predictions = self._call(coordinates)
        except SolveError as error:
            data = len(self.likelihood.data) if shows_predictions(self.likelihood) else 0
            return self.isolate_failures(error, coordinates, self._values, data)
        shown = [] if predictions is None else [predictions.to(result)]
        return torch.cat([result[:, None], *shown], 1).detach()

    def _gradients(self, coordinates: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = coordinates.detach().requires_grad_()
            try:
                result, predictions = self._call(leaf)
            except SolveError as error:
                return self.isolate_failures(error, coordinates, self._gradients, leaf.shape[1])
            if not (result if predictions is None else predictions).requires_grad:
                raise RuntimeError("The likelihood has no gradient.")
            # The first call with a vector takes torch a second, which all ranks then spend at once.
            (slopes,) = torch.autograd.grad(result, leaf, torch.ones_like(result))
        return torch.cat([result.detach()[:, None], slopes], 1)
