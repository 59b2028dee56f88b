"""The likelihood as the sampler sees it: in coordinates, in blocks, checked and counted."""

import math
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from torchsmc._core.errors import (
    BatchSolveError,
    InputError,
    SamplingError,
    SamplingWarning,
    SolveError,
)
from torchsmc._core.tensors import OwnPrecision, as_floats
from torchsmc.inference.particles import Particles
from torchsmc.inference.runtime.journal import Journal
from torchsmc.inference.runtime.ranks import COUNTS, Ranks
from torchsmc.likelihoods import Likelihood, shows_predictions
from torchsmc.priors import Prior

#: How torch says that it cannot differentiate something.
_NO_GRADIENT = re.compile("grad|derivative|differentia|backward", re.IGNORECASE)
_OUT_OF_MEMORY = re.compile("out of memory|can't allocate memory", re.IGNORECASE)
_BLOCKS_BETWEEN_MEETINGS = 8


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


def block_rows(dim: int, device: torch.device) -> int:
    """How many points the model gets at once, unless the user says."""
    if device.type == "cpu":
        return min(max(2**18 // dim, 64), 1024)
    return min(max(2**25 // dim, 64), 2**16)


class Target:
    """Evaluates `likelihood(prior(z))`.

    Blocks do not depend on the number of ranks, so neither do the results.

    Attributes:
        offset: Added to a `GaussianLikelihood`'s predictions; a surrogate's correction.
        on_count: Told of each block's evaluations, and of how many of them failed.
        allow: Told how long the next block should take; it may raise `OutOfTime`.
    """

    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood,
        rows: int,
        ranks: Ranks,
        on_count: Callable[[int, int], None],
        journal: Journal | None = None,
        exact: bool = True,
    ) -> None:
        self.prior, self.likelihood, self.rows = prior, likelihood, rows
        self.ranks, self.on_count, self.journal, self.exact = ranks, on_count, journal, exact
        self.offset: Tensor | None = None
        self.allow: Callable[[float], None] = lambda seconds: None
        self._pace: dict[int, float] = {}
        self._fits_memory = rows
        self._cause, self._precision = "", OwnPrecision()

    def evaluate(self, coordinates: Tensor) -> Particles:
        """The particles at `coordinates` `[n, dim]`."""
        if not len(coordinates):
            data = len(self.likelihood.data) if shows_predictions(self.likelihood) else 0
            return Particles(
                coordinates, coordinates[:, 0].double(), coordinates.new_empty(0, data)
            )
        answers = self.blockwise(coordinates, self._values, cost=1)
        log_likelihood = answers[:, 0].nan_to_num(-math.inf, math.inf, -math.inf)
        return Particles(coordinates, log_likelihood, answers[:, 1:].to(coordinates.dtype))

    def gradient(self, coordinates: Tensor) -> Tensor:
        """The log-likelihood's gradient `[n, dim]`; zero where it is not finite."""
        answers = self.blockwise(coordinates, self._gradients, cost=2)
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
        """`work` on all the points, in blocks: shared among ranks, journalled, and counted.

        It gives `[rows, 1 + width]` in float64, with the log-likelihood first, and takes `cost`
        evaluations for each row.
        """
        ranks, journal = self.ranks, self.journal if self.exact else None
        # An even number of blocks keeps two ranks equally busy.
        step = 1 if ranks.is_apart else 2
        count = min(step * math.ceil(len(coordinates) / (step * self.rows)), len(coordinates))
        blocks = list(coordinates.tensor_split(count))
        alone = ranks.alone
        wave = 1 if alone else _BLOCKS_BETWEEN_MEETINGS * ranks.size
        answers: list[Tensor] = []
        while len(answers) < count:
            group, began = blocks[len(answers) :][:wave], time.monotonic()
            known = journal.replay(group[0], cost) if journal else None
            # Ranks that have replayed their own pieces may differ in what they still know.
            if (
                not alone
                and journal
                and journal.resumed
                and not ranks.agree(None, [known is not None]).all()
            ):
                known = None
            if known is None:
                self.allow(self._pace.get(cost, 0) * len(group[0]))
            results = (
                [known]
                if known is not None
                else ranks.share(group, partial(self._within_memory, work))
            )
            if known is None:
                self._pace[cost] = (time.monotonic() - began) / sum(map(len, group))
            for block, answer in zip(group, results, strict=False):
                self._check(block, answer[:, 0], cost)
                if journal and known is None and (alone or ranks.leads):
                    journal.record(block, cost, answer, time.monotonic() - began)
            answers += results
        return answers[0] if count == 1 else torch.cat(answers)

    def dealt(
        self, work: Callable[..., Sequence[Tensor]], most: int, *inputs: Tensor, tag: float = 0.0
    ) -> list[Tensor]:
        """`work` on blocks of the `inputs`' rows, for work that takes many evaluations a row.

        Each block's results, `[rows]` or `[rows, width]` in float64, replace those evaluations in
        the journal, so that a resumed run does not repeat the algebra either. Different work on
        the same inputs must have another `tag`.
        """

        def within_memory(*block: Tensor) -> Sequence[Tensor]:
            try:
                return work(*block)
            except (RuntimeError, MemoryError) as error:
                if not (out_of_memory(error) and self.ranks.alone and len(block[0]) > 1):
                    raise
            halves = zip(*(part.tensor_split(2) for part in block), strict=True)
            return list(
                map(torch.cat, zip(*(within_memory(*each) for each in halves), strict=True))
            )

        def remembered(*block: Tensor) -> Sequence[Tensor]:
            if self.journal is None or not self.ranks.alone:
                return within_memory(*block)
            counts = vars(self.ranks.state())
            return self.journal.remembered(within_memory, block, tag, counts, COUNTS)

        return self.ranks.dealt(remembered, most, *inputs)

    def _check(self, block: Tensor, log_likelihood: Tensor, cost: int) -> None:
        flags = torch.stack([log_likelihood.isnan(), log_likelihood.isposinf()])
        failed, infinite = flags.sum(1).tolist()
        if infinite and self.exact:
            raise SamplingError(
                f"The log-likelihood is +inf for {infinite} of {len(block)} samples, so there is "
                "no posterior. Look for a noise level of zero or a division by zero."
            )
        self.on_count(cost * len(block), failed)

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
