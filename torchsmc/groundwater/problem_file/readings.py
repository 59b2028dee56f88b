"""Measurements that know what they are, and where and when they were made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.stats import norm

from torchsmc._core.errors import InputError
from torchsmc.groundwater.problem_file.conversion import Converted
from torchsmc.tables.joining import well_key
from torchsmc.tables.units import KINDS
from torchsmc.tables.usable import TableRows

#: The most data of one kind, once repeated readings are averaged.
MAX_DATA = 20_000
#: The mean of a well's readings and limits is found in so many steps.
_STEPS_OF_MEAN = 50


@dataclass(frozen=True)
class Readings:
    """Data of one kind, in the site's units.

    Attributes:
        kind: Such as `"head"`, `"ln T"` or `"drawdown"`.
        source: The row that each came from; of repeated readings, the first.
        points: `[m, 2]`.
        noise: `[m]`, if the table gives it.
        scatter: `[m]`, the standard error of a mean of repeated readings. It adds to the noise.
        names: The names of their wells or gauges; None to take those of the table.
        sides: `[m]`, as `Data.censored`; None if no reading is censored.
    """

    kind: str
    source: TableRows
    points: np.ndarray
    values: np.ndarray
    noise: np.ndarray | None
    scatter: np.ndarray
    names: Sequence[str] | None = None
    sides: np.ndarray | None = None

    @classmethod
    def of(cls, kind: str, points: np.ndarray, read: Converted) -> Self:
        """Readings with one datum for each row that was `read`, and so with no scatter."""
        rows, values, noise, sides = read
        censored = sides if sides.any() else None
        return cls(kind, rows, points, values, noise, np.zeros(len(values)), sides=censored)

    @property
    def quantity(self) -> str:
        """The readings' kind of quantity, as `Units` names it; empty for a logarithm."""
        usual = self.kind if self.kind in KINDS else "head"
        return {"ln T": "", "ln K": "", "flow": "rate"}.get(self.kind, usual)

    @property
    def wells(self) -> list[str]:
        """The name of each reading's well or gauge."""
        return self.source.names if self.names is None else list(self.names)


def _nests(found: TableRows, place: np.ndarray, values: np.ndarray) -> list[str]:
    """A warning if wells at the same `place` differ in head by much of what all the heads do."""
    names = np.unique([well_key(name) for name in found.names], return_inverse=True)[1]
    _, first, well, counts = np.unique(place * len(place) + names, True, True, True)
    means, spots = np.bincount(well, values) / counts, place[first]
    gaps = np.abs(means - (np.bincount(spots, means) / np.bincount(spots))[spots])
    if not gaps.max() > 0.25 * means.std() > 0:
        return []
    worst = first[spots == spots[gaps.argmax()]]
    return [
        f"{found.table.source}: {' and '.join(found.names[row] for row in worst[:3])} are at "
        "the same "
        f"place, but their heads differ by {np.ptp(means[well[worst]]):.2g}. Nested wells that tap "
        "different aquifers cannot be fitted by one surface: keep one aquifer's, or use [modflow]."
    ]


def means_of(
    groups: np.ndarray, values: np.ndarray, sides: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and the side of each of the `groups`, and the scatter of readings about their means.

    The mean of limits on one side is such a limit. Beside exact readings, a limit counts as the
    reading that is expected beyond it, which gives the likeliest mean.
    """
    counts, totals = np.bincount(groups), np.bincount(groups, weights)
    side = np.bincount(groups, sides) / counts
    side = np.where(np.abs(side) == 1, side, 0).astype(int)
    among_exact, expected = sides * (side[groups] == 0), values
    for _ in range(_STEPS_OF_MEAN if among_exact.any() else 1):
        means = np.bincount(groups, weights * expected) / totals
        spread = np.sqrt(np.square(expected - means[groups]).sum() / (len(values) - len(counts)))
        if among_exact.any() and spread:
            margins = among_exact * (means[groups] - values) / spread
            beyond = among_exact * spread * np.exp(norm.logpdf(margins) - norm.logcdf(margins))
            expected = np.where(among_exact != 0, means[groups] + beyond, values)
    return means, side, float(spread)


def by_well(kind: str, points: np.ndarray, read: Converted) -> Readings:
    """One datum for each well: its readings share that well's error, so more of them add little."""
    found, values, noise, sides = read
    table = found.table
    _, place = np.unique(points @ [1, 1j], return_inverse=True)
    if place.max() >= MAX_DATA:
        raise InputError(
            f"{table.source} has {place.max() + 1:,} places, and the limit is {MAX_DATA:,}. Keep "
            "only the site's, or average them over the model's cells."
        )
    if "name" in table.places:
        table.warnings += _nests(found, place, values) if kind == "head" else []
        names = np.unique([well_key(name) for name in found.texts("name")], return_inverse=True)[1]
        place = place + names * len(points)
    _, first, well, counts = np.unique(place, True, True, True)
    if len(first) == len(points):
        return Readings.of(kind, points, read)
    weights = np.ones(len(values)) if noise is None else noise**-2
    means, sides, spread = means_of(well, values, sides, weights)
    dated = " To use one survey alone, set date." * ("date" in table.places)
    table.notes.append(
        f"{table.source} has repeated readings: {len(values):,} in {len(first):,} wells. A well's "
        f"readings share one error, so their mean is used; they scatter by {spread:.2g}.{dated}"
    )
    order = first.argsort()
    shared = None if noise is None else np.sqrt(counts / np.bincount(well, weights))[order]
    scatter = spread / np.sqrt(counts[order])
    averaged = Converted(found.only(first[order]), means[order], shared, sides[order])
    return replace(Readings.of(kind, points[first[order]], averaged), scatter=scatter)
