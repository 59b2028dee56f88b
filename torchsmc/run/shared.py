"""A model whose evaluations are shared among ranks, journalled, and stopped in time."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchsmc._core.cost import Cost, declares_its_batch
from torchsmc._core.tuning import TUNING
from torchsmc.likelihoods import Likelihood
from torchsmc.priors import Prior
from torchsmc.run.ranks import COUNTS, Ranks
from torchsmc.run.saving.journal import Journal
from torchsmc.smc.blocks import block_count
from torchsmc.smc.target import Target, halved_until_it_fits


class SharedTarget(Target):
    """The `Target` of a whole run. Neither its blocks nor its results depend on the ranks.

    Attributes:
        journal: Keeps the exact model's answers, so that a resumed run does not solve again.
        allow: Told how many seconds the next block should take; it may raise `OutOfTime`.
        cost: What is known of the model, for the kinds of work that have not been timed here.
    """

    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood,
        rows: int,
        on_count: Callable[[int, int], None],
        exact: bool = True,
        *,
        ranks: Ranks,
        journal: Journal | None,
        allow: Callable[[float], None],
    ) -> None:
        super().__init__(prior, likelihood, rows, on_count, exact)
        self.ranks, self.journal, self.allow = ranks, journal, allow
        self.cost, self._quickest, self._most_timed = Cost(), math.inf, 0
        self._seconds_a_row: dict[int, float] = {}

    def apart(self, model: Target, on_count: Callable[[int, int], None]) -> Target:
        """That `model` on the same ranks, with a count of its own, no journal and no time limit."""
        return SharedTarget(
            model.prior,
            model.likelihood,
            model.rows,
            on_count,
            model.exact,
            ranks=self.ranks,
            journal=None,
            allow=lambda seconds: None,
        )

    def beside(
        self, prior: Prior, likelihood: Likelihood, rows: int, on_count: Callable[[int, int], None]
    ) -> Target:
        """Another model on the same ranks and under the same clock, which sets no weights."""
        return SharedTarget(
            prior,
            likelihood,
            rows,
            on_count,
            exact=False,
            ranks=self.ranks,
            journal=self.journal,
            allow=self.allow,
        )

    def is_quick(self, like: Tensor) -> bool:
        """Whether the model is no program or simulator, and has not been timed as slow either.

        If no whole batch has been timed, as in a resumed run, one is now, at points `like` these.
        """
        if declares_its_batch(self.likelihood):
            return False

        def slow() -> bytes:
            if self._quickest > TUNING.slow_seconds and 2 * self._most_timed < min(
                self.rows, TUNING.few_points
            ):
                alone, most = (
                    Target(self.prior, self.likelihood, self.rows),
                    min(self.rows, TUNING.min_batch),
                )
                cost = Cost.measured(
                    lambda count: alone.evaluate(like.new_zeros(count, self.prior.dim)),
                    most,
                    most * TUNING.slow_seconds,
                )
                self._quickest = min(self._quickest, cost.sample)
            return b"slow" * (self._quickest > TUNING.slow_seconds)

        return not self.ranks.from_leader(slow)

    @property
    def workers(self) -> int:
        """The number of ranks."""
        return self.ranks.size

    def in_parallel(self, work: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """`work(points)`, `[n, width]` in float64, of which each rank does a share."""
        return self.ranks.share([points], work)[0]

    def seconds_until(self, deadline: float) -> float:
        """The time that is left by the leader's clock, so that all the ranks decide alike."""
        own = super().seconds_until
        return float(self.ranks.from_leader(lambda: b"%f" % own(deadline)))

    def blockwise(self, coordinates: Tensor, work: Callable[[Tensor], Tensor], cost: int) -> Tensor:
        """`work` on all the points. A block that the journal knows is not evaluated again."""
        ranks, alone = self.ranks, self.ranks.alone
        # What a graph answers is no slower to find again than to keep.
        worth_keeping = self.exact and self.patience(len(coordinates), coordinates.device) == 1
        journal = self.journal if worth_keeping else None
        count = block_count(len(coordinates), self.rows, coordinates.is_cpu and not ranks.is_apart)
        blocks = list(coordinates.tensor_split(count))
        wave = 1 if alone else TUNING.blocks_per_rank * ranks.size
        answers: list[Tensor] = []
        while len(answers) < count:
            group, began = blocks[len(answers) :][:wave], time.monotonic()
            if journal and (known := self._remembered(journal, group[0], cost)) is not None:
                self._count(known[:, 0], cost)
                answers.append(known)
                continue
            self.allow(
                self._seconds_a_row.get(cost, self.cost.sample + self.cost.seconds(0, cost - 1))
                * len(group[0])
            )
            results = ranks.share(group, partial(self._within_memory, work))
            self._seconds_a_row[cost] = (time.monotonic() - began) / sum(map(len, group))
            self._quickest = min(self._quickest, self._seconds_a_row[cost] / cost)
            self._most_timed = max(self._most_timed, len(group[0]))
            for block, answer in zip(group, results, strict=True):
                self._count(answer[:, 0], cost)
                if journal and (alone or ranks.leads):
                    journal.record(block, cost, answer, time.monotonic() - began)
            answers += results
        return answers[0] if count == 1 else torch.cat(answers)

    def _remembered(self, journal: Journal, block: Tensor, cost: int) -> Tensor | None:
        known = journal.replay(block, cost)
        # Ranks that have replayed their own pieces may differ in what they still know.
        if not self.ranks.alone and journal.resumed:
            return known if self.ranks.agree(None, [known is not None]).all() else None
        return known

    def dealt(
        self, work: Callable[..., Sequence[Tensor]], most: int, *inputs: Tensor, tag: float = 0.0
    ) -> list[Tensor]:
        """`work` on blocks of the `inputs`' rows, which the ranks deal out.

        Each block's results replace its evaluations in the journal, so that a resumed run does not
        repeat the algebra either.
        """

        def on_one_block(*block: Tensor) -> Sequence[Tensor]:
            if not self.ranks.alone:  # The ranks work on it together, and must stay in step.
                return work(*block)
            fitting = partial(halved_until_it_fits, work)
            if self.journal is None:
                return fitting(*block)
            return self.journal.remembered(fitting, block, tag, vars(self.ranks.state()), COUNTS)

        return self.ranks.dealt(on_one_block, most, *inputs)
