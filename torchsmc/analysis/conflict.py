"""Prior-data conflict: the data that no draw of the prior comes near."""

import time
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsmc.analysis.residuals import DataFit
from torchsmc.problem.base import Problem
from torchsmc.problem.logs import FACIES

#: The prior is drawn at most this many times.
_MAX_DRAWS = 256
#: The first batch of draws, which is solved however long it takes. Each later one doubles the
#: total.
_MIN_DRAWS = 16
#: No further batch is begun after this many seconds.
_MAX_SECONDS = 30.0


class PriorReach(NamedTuple):
    """How a table's data lie among the prior's predictions, whose extremes are `low` and `high`."""

    fit: DataFit
    low: np.ndarray
    high: np.ndarray

    @property
    def beyond(self) -> np.ndarray:
        """A mask `[m]` of the data outside all draws, and too far from their mean for chance."""
        fit = self.fit
        outside = np.maximum(self.low - fit.observed, fit.observed - self.high) > 2 * fit.noise
        return outside & (np.abs(self.distances) > fit.limit)

    @property
    def distances(self) -> np.ndarray:
        """(observed − the prior's mean) / √(the prior's variance + noise²), `[m]`."""
        return self.fit.errors / np.hypot(self.fit.spread, self.fit.noise)


def prior_reach(problem: Problem) -> tuple[list[PriorReach], int]:
    """Solve draws of the prior, and compare their predictions with the data.

    Returns a `PriorReach` for each table, and the number of draws that had a solution.

    A twin stands in for MODFLOW.
    """
    likelihood: Any = problem.surrogate.likelihood if problem.surrogate else problem.likelihood
    generator, began, tables = (
        torch.Generator().manual_seed(0),
        time.monotonic(),
        list[torch.Tensor](),
    )
    while (drawn := sum(map(len, tables))) < _MAX_DRAWS and (
        not drawn or time.monotonic() - began < _MAX_SECONDS
    ):
        values = problem.prior.sample(max(drawn, _MIN_DRAWS), generator)
        noise = torch.cat([table.noise.of_each(values) for table in problem.data], 1)
        tables.append(torch.stack([likelihood.predict(values).double(), noise.double()], 1))
    table = torch.cat(tables)
    if len(table := table[table[:, 0].isfinite().all(1)]) < 2:
        return [], len(table)
    predicted, noise = table.unbind(1)
    columns = [
        predicted.mean(0),
        predicted.std(0),
        noise.median(0).values,
        *predicted.aminmax(dim=0),
    ]
    parts = torch.stack(columns).split([len(each.values) for each in problem.data], 1)
    reaches = []
    for each, (mean, spread, level, low, high) in zip(
        problem.data, map(torch.Tensor.numpy, parts), strict=True
    ):
        if each.observation.kind == FACIES:  # Every listed facies is within reach.
            continue
        fit = DataFit(each.observation, each.values, mean, spread, level, each.nearest(mean))
        reaches.append(PriorReach(fit, low, high))
    return reaches, len(table)


def in_words(reaches: list[PriorReach], draws: int) -> tuple[str, list[str]]:
    """A sentence, and a warning for each table that has data beyond the prior's reach."""
    warnings = []
    for reach in (each for each in reaches if each.beyond.any()):
        fit, worst = reach.fit, dict[str, int]()
        for row in np.argsort(-np.abs(reach.distances) * reach.beyond)[: reach.beyond.sum()]:
            worst.setdefault(fit.observation.names[row], row)
        listed = [
            f"{name} ({fit.observed[row]:.5g}, where the prior gives {reach.low[row]:.5g} to "
            f"{reach.high[row]:.5g})"
            for name, row in list(worst.items())[:12]
        ]
        warnings.append(
            f"Prior-data conflict: the prior cannot reach {reach.beyond.sum():,} of "
            f"{len(fit.observed):,} readings of {fit.observation.kind}, in {', '.join(listed)}"
            f"{', …' * (len(worst) > 12)}. Check them, widen the prior, or make more uncertain."
        )
    if not reaches:
        return "Too few draws of the prior have a solution to compare it with the data.", []
    return f"Ran {draws} draws of the prior." + " All the data are within its reach." * (
        not warnings
    ), warnings
