"""What a sample makes of the numbers in a file, and the new series that hold them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsmc._core.errors import SolveError
from torchsmc.groundwater.modflow.files.blocks import block
from torchsmc.groundwater.modflow.files.package_files import PackageInput
from torchsmc.groundwater.modflow.files.series import NO_DATA, Series

#: For each span of a file's text, the new text.
Edits = dict[tuple[int, int], str]
#: Where a bound bends a series whose time steps are not known, each of its segments gets this many.
_SEGMENT_PARTS = 32


class InputChange(NamedTuple):
    """An `amount` that is added to a physical quantity if `offset`, or else to its logarithm.

    The quantity is a file's number times the `multiplier`, and stays between `low` and `high`.
    """

    amount: Any
    offset: bool = False
    low: Any = -np.inf
    high: Any = np.inf
    multiplier: Any = 1.0

    def only(self, rows: Any) -> "InputChange":
        """The change of just those `rows`."""
        parts: tuple[Any, ...] = self
        return InputChange(*(part[rows] if np.ndim(part) else part for part in parts))

    @property
    def bounded(self) -> Any:
        """Whether each row has a bound."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def unbounded(self, numbers: np.ndarray) -> np.ndarray:
        """A file's `numbers` after the change, whatever the bounds."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.offset:
                return numbers + self.amount / np.where(self.multiplier, self.multiplier, np.inf)
            return np.where(np.abs(numbers) < NO_DATA, numbers * np.exp(self.amount), numbers)

    def applied(self, numbers: np.ndarray) -> np.ndarray:
        """A file's `numbers` after the change. No factor moves a zero, or the mark of no value."""
        free = self.unbounded(numbers)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            quantity = free * self.multiplier
            within = np.clip(quantity, self.low, self.high)
            moves = (self.multiplier != 0) & (self.offset | (numbers != 0)) & (free != NO_DATA)
            changed = np.where(moves & (within != quantity), within / self.multiplier, free)
        if not np.isfinite(changed).all():
            raise SolveError("a parameter was not finite")
        return changed


def finer(times: np.ndarray) -> np.ndarray:
    """Some rising `times`, with more between them, at which a bound can bend a linear series."""
    places = np.arange((len(times) - 1) * _SEGMENT_PARTS + 1) / _SEGMENT_PARTS
    return np.interp(places, np.arange(len(times)), times)


class NewSeries:
    """The time series, or series of arrays, that a sample adds to a package's `file`."""

    def __init__(self, file: PackageInput) -> None:
        self.file = file
        self._names: dict[Hashable, str] = {}
        self._pieces: dict[str, list[Series]] = defaultdict(list)

    def _name(self, key: Hashable) -> str:
        """The name of the new series with that `key`, which none of the user's series has."""
        if key not in self._names:
            name = f"smc_{len(self._names) + 1}"
            while name in self.file.series:
                name += "_"
            self._names[key] = name
        return self._names[key]

    def copy(self, word: str, change: InputChange) -> str:
        """The name of a copy of the user's series `word`, with the `change` made to its values.

        It keeps the series' method and times, so it is right in any time steps.
        """
        name = self._name((word, *(np.asarray(part).tobytes() for part in change)))
        if name not in self._pieces:
            series = self.file.series[word]
            if (change.applied(series.values) != change.unbounded(series.values)).any():
                times = finer(series.times)
                series = series._replace(times=times, values=series.at(times))
            self._pieces[name].append(series._replace(values=change.applied(series.values)))
        return name

    def piece(self, key: Hashable, piece: Series) -> str:
        """The name of the series with that `key`, which now goes on with a later `piece`.

        Two pieces of one series must not touch, for a series cannot jump.
        """
        self._pieces[name := self._name((key, piece.method))].append(piece)
        return name

    def write(self, folder: Path) -> Edits:
        """Write the series into `folder`, and return the edit that names their files."""
        by_file: dict[str, dict[str, Series]] = defaultdict(dict)
        for name, pieces in self._pieces.items():
            series = pieces[0] if pieces[0].file else _joined(pieces)
            by_file[name if self.file.as_arrays else series.file][name] = series
        text: Callable[[dict[str, Series]], str] = _of_arrays if self.file.as_arrays else _of_lists
        kind, lines = "TAS" if self.file.as_arrays else "TS", []
        for count, named in enumerate(by_file.values(), 1):
            name = f"{self.file.file.name}.sample-{count}.{kind.lower()}"
            (folder / name).write_text(text(named), "utf-8")
            lines.append(f"{kind}6 FILEIN {name}")
        return self.file.file.changed_options("OPTIONS", {}, lines) if lines else {}


def _joined(pieces: list[Series]) -> Series:
    """One series of its `pieces`, which begins at 0 and ends late, however times are rounded."""
    times = np.concatenate([each.times for each in pieces])
    values = np.concatenate([each.values for each in pieces])
    early = int(times[0] > 0)
    return Series(
        np.concatenate([[0.0] * early, times, [2 * times[-1]]]),
        np.concatenate([values[:early], values, values[-1:]]),
        pieces[0].method,
    )


def _of_lists(named: dict[str, Series]) -> str:
    """The text of a TS6 file with the `named` series. A series may have one time twice."""
    rows: dict[tuple[float, int], list[float]] = defaultdict(lambda: [NO_DATA] * len(named))
    for column, series in enumerate(named.values()):
        seen = Counter[float]()
        for time, value in zip(series.times.tolist(), series.values.tolist(), strict=True):
            seen[time] += 1
            rows[time, seen[time]][column] = value
    methods = (series.method for series in named.values())
    attributes = [f"NAMES {' '.join(named)}", f"METHODS {' '.join(methods)}"]
    lines = (" ".join(map(repr, [key[0], *rows[key]])) for key in sorted(rows))
    return block("ATTRIBUTES", attributes) + block("TIMESERIES", lines)


def _of_arrays(named: dict[str, Series]) -> str:
    """The text of a TAS6 file with the one `named` series."""
    ((name, series),) = named.items()
    pairs = zip(series.times.tolist(), series.values.tolist(), strict=True)
    arrays = (block(f"TIME {time!r}", ["INTERNAL", *map(repr, values)]) for time, values in pairs)
    return block("ATTRIBUTES", [f"NAME {name}", f"METHOD {series.method}"]) + "".join(arrays)
