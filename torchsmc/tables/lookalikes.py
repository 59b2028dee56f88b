"""Which unused columns could, by their values, be a table's errors, its layers or its sites."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from torchsmc.tables.doubts import Doubt, assignment
from torchsmc.tables.meanings import Meaning, is_of_water, is_vertical, meaning_of
from torchsmc.tables.stamps import stamps_of
from torchsmc.tables.time_columns import clock_columns, date_columns
from torchsmc.tables.unit_names import dimensions, in_si, parse_unit
from torchsmc.tables.unused import ColumnCells, measured, spare_columns
from torchsmc.tables.usable import TableRows

#: A title or a unit that says its numbers are shares of the readings.
PER_CENT = re.compile(r"(?i)%|(?<![a-z])(pct|per ?cent)")
#: Errors that differ by less than this factor are served nearly as well by one noise for all rows.
#: Most measured quantities, such as a temperature or a casing's height, differ by less.
_MIN_RATIO = 4
#: Errors and weights that are assigned, and not computed, have at most so many different values.
_MAX_GRADES = 6
#: No error is more than this many times a large one.
_MAX_OF_LARGE = 10
#: Numbers that are all below this share of a large error are something else, such as K in m/s.
_MIN_OF_LARGE = 1e-3
#: Smaller whole numbers are counts or codes.
_MIN_WHOLE_ERROR = 10
#: Assigned errors and weights begin with these digits.
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
#: A column that names each row's quantity has at most so many different cells.
_MAX_QUANTITIES = 30
#: The roles of the columns that say where and when a reading was taken.
_WHERE_AND_WHEN = ("name", "x", "y", "layer", "row", "column", "cell", "time", "date")
#: A column follows the readings, and so is another level, if their correlation is above this.
_MAX_CORRELATION = 0.9
#: Titles of what may be as small and as graded as errors are: diameters, depths, rates, K and T.
_GRADED_TOO = (Meaning.DEPTH, Meaning.OTHER, Meaning.CONDUCTIVITY, Meaning.TRANSMISSIVITY)


def _is_round(numbers: np.ndarray) -> np.ndarray:
    digits = numbers / 10 ** np.floor(np.log10(numbers))
    return np.isclose(digits[:, None], _ROUND, 0.006, 0).any(1)


def _could_be_errors(sizes: np.ndarray, large: float, meaning: Meaning | None) -> bool:
    """Whether the positive `sizes` are spread as errors are, if `large` is a large error."""
    grades, ratio = np.unique(sizes), sizes.max() / sizes.min()
    if ratio < _MIN_RATIO or not _MIN_OF_LARGE * large < sizes.max() <= _MAX_OF_LARGE * large:
        return False
    if len(grades) <= min(_MAX_GRADES, max(2, len(sizes) // 2)):
        return grades[0] < large and meaning not in _GRADED_TOO
    unexplained = meaning in (None, Meaning.HEAD)
    return bool(np.median(sizes) <= large and unexplained)


def _could_be_weights(sizes: np.ndarray) -> bool:
    """Whether the positive `sizes` are a few round numbers far apart, or their reciprocals."""
    grades = np.unique(sizes)
    if not 1 < len(grades) <= min(_MAX_GRADES, max(2, len(sizes) // 2)):
        return False
    counted = np.isin([2, 3], grades / grades[0]).all() or np.isin(grades, range(10)).all()
    apart = grades[-1] / grades[0] >= _MIN_RATIO
    return bool(apart and not counted and (_is_round(grades) | _is_round(1 / grades)).all())


def _key_for(column: ColumnCells, readings: np.ndarray, large: float, unit: Any) -> str:
    """The key that would use `column`, "noise" or "weight"; or nothing, if it can be neither."""
    assert column.numbers is not None
    numbers, meaning = column.numbers, meaning_of(column.title)
    sizes = numbers[numbers > 0]
    if (numbers < 0).any() or not len(sizes) or 2 * np.isfinite(numbers).sum() < len(numbers):
        return ""
    if meaning == Meaning.WEIGHT and not column.unit:
        return "weight"
    if 2 * len(sizes) < len(numbers):
        return ""
    said, own = meaning == Meaning.SCATTER, parse_unit(column.unit)
    if PER_CENT.search(column.title + column.unit):
        return "noise" * (said or _could_be_errors(sizes, 30, meaning))
    if own is not None and unit is not None and dimensions(own) == dimensions(unit):
        sizes = sizes * in_si(own) / in_si(unit)
    elif own is not None or re.search(r"[/°]", column.unit):
        return ""
    if said:
        return "noise" * bool(np.median(sizes) <= _MAX_OF_LARGE * large)
    counts = own is None and not (sizes % 1).any() and sizes.min() < _MIN_WHOLE_ERROR
    both = np.isfinite(numbers + readings)
    if len(np.unique(sizes)) > _MAX_GRADES and unit and dimensions(unit) == (1, 0):
        with np.errstate(all="ignore"):
            if abs(np.corrcoef(numbers[both], readings[both])[0, 1]) > _MAX_CORRELATION:
                return ""
    if not counts and _could_be_errors(sizes, large, meaning):
        return "noise"
    return "weight" * (own is None and meaning in (None, Meaning.HEAD) and _could_be_weights(sizes))


def like_errors(found: TableRows, readings: np.ndarray, large: float, unit: Any) -> Iterator[Doubt]:
    """A doubt for each unused column that could be the error or the weight of each reading.

    Args:
        readings: Those of the rows `found`, `[m]`.
        large: The size of a large error of such a reading.
        unit: pint's unit of both, or None.
    """
    for column in measured(spare_columns(found.table, found.kept)):
        if key := _key_for(column, readings, large, unit):
            what = "weight, 1 / its standard deviation" if key == "weight" else "standard deviation"
            text = f"{column.quoted()} was not used, and could be each row's {what}."
            if meaning_of(column.title) not in (Meaning.WEIGHT, Meaning.SCATTER):
                other = ("errors", "noise") if key == "weight" else ("weights", "weight")
                text += " If it holds {}, their key is {}.".format(*other)
            yield Doubt(text, assignment(key, column.name), column.name)


def like_layers(found: TableRows, count: int, top: np.ndarray, base: np.ndarray) -> Iterator[Doubt]:
    """A doubt for each unused column that could be the layer, or pair that could be the screen.

    Args:
        count: The model's number of layers.
        top, base: The model's at each well, `[m]`.
    """
    numeric = [
        (column, column.numbers)
        for column in spare_columns(found.table, found.kept)
        if column.numbers is not None and column.title.strip() and column.title != "Unnamed: 0"
    ]
    for column, numbers in sorted(numeric, key=lambda pair: np.nanmin(pair[1]) != 1):
        given = numbers[np.isfinite(numbers)]
        if np.isin(given, range(count + 1)).all() and given.any() and np.ptp(given) < count:
            text = f"{column.quoted()} could be the layer."
            yield Doubt(text, assignment("layer", column.name), column.name)
    pairs = sorted(combinations(numeric, 2), key=lambda two: two[1][0].place - two[0][0].place)
    for (first, one), (second, other) in pairs:
        low, high = np.minimum(one, other), np.maximum(one, other)
        elevations = ((low < top) & (high > base)).all()
        depths = ((low >= 0) & (low < top - base)).all()
        if ((one > other).all() or (one < other).all()) and (elevations or depths):
            ends = [first.name, second.name][:: 1 if (one[0] > other[0]) == elevations else -1]
            text = f"{first.quoted()} and {second.quoted()} could be the ends of the screen."
            yield Doubt(text, assignment("screen", ends), first.name)


def like_quantities(found: TableRows, of_levels: bool) -> Iterator[Doubt]:
    """A doubt for each unused column that says that some rows are of another quantity.

    So does a database's long export. Beside water levels that is any other thing that is measured
    in the same wells at the same times, and beside conductivities a vertical one.
    """
    roles = [role for role in found.table.places if role in _WHERE_AND_WHEN]
    spots = list(zip(*map(found.texts, roles), strict=True))
    for column in spare_columns(found.table, found.kept):
        labels = column.distinct
        if column.numbers is not None or "" in column.texts or len(labels) > _MAX_QUANTITIES:
            continue
        wanted = [t for t in labels if (is_of_water(t) if of_levels else not is_vertical(t))]
        others = [t for t in labels if t not in wanted]
        if of_levels:
            others = [t for t in others if meaning_of(t) not in (None, Meaning.WATER_DEPTH)]
            pairs = list(zip(spots, column.texts, strict=False))
            beside = {spot for spot, label in pairs if label in wanted}
            others = [label for spot, label in pairs if spot in beside and label in others]
        if wanted and others:
            text = f"{column.quoted()} was not used, and says that not all rows hold one quantity."
            yield Doubt(text, assignment("only", {str(column.name): wanted[0]}), column.name)


def like_sites(
    found: TableRows, series: np.ndarray, readings: np.ndarray
) -> Iterator[tuple[ColumnCells, str]]:
    """Each column that could tell several sites apart within one series, with the sign of that.

    Args:
        series, readings: The gauge or well that each row is given to, and what it read; `[m]`.
    """
    table = found.table
    columns = spare_columns(table, found.kept)
    if (named := table.places.get("name")) is not None and named not in table.ignored:
        columns.insert(0, ColumnCells(table, named, found.kept))
    dates = date_columns(found)
    timed = [at for role, at in table.places.items() if role.startswith(("time", "until", "date"))]
    timed = [*dict.fromkeys([*dates, *timed, *clock_columns(found)])]
    columns = [column for column in columns if column.place not in timed]
    keys = [series, *(np.array(ColumnCells(table, place, found.kept).texts) for place in timed)]
    codes = np.column_stack([np.unique(each, return_inverse=True)[1] for each in keys])
    series, moments = codes[:, 0], np.unique(codes, return_inverse=True, axis=0)[1].ravel()
    times = found.column("time") if "time" in table.numbers else moments
    if dates and columns:
        times = stamps_of(keys[1].tolist(), True).begins
    for column in sorted(columns, key=lambda each: (each.place != named, len(each.distinct))):
        labels, numbers = np.unique(column.texts, return_inverse=True)[1], column.numbers
        sites = np.unique(series * len(labels) + labels, return_inverse=True)[1]
        if "" in column.texts or column.is_index or sites.max() == series.max():
            continue
        if numbers is not None and column.place != named and (column.unit or (numbers % 1).any()):
            continue
        repeated = 2 * (sites.max() + 1) <= len(sites)
        told_apart = len(np.unique(moments * len(labels) + labels)) - len(np.unique(moments))
        if 4 * told_apart >= len(labels) and (repeated or numbers is None or column.place == named):
            yield column, "they have readings at the same times"
        elif column.place == named and sites.max() + 1 < len(sites):
            yield column, "their names differ"
        elif repeated and not series.any() and (sign := _interleaved(labels, times, readings)):
            yield column, sign


def _interleaved(labels: np.ndarray, times: np.ndarray, readings: np.ndarray) -> str:
    """The sign, if any, that rows with different `labels` are series that run side by side.

    A grade or an approval changes now and then along one series, and leaves the rows in order.
    """
    count, changes = labels.max(), np.count_nonzero(np.diff(labels[times.argsort(kind="stable")]))
    if changes <= 2 * count or count >= _MAX_GRADES:
        return ""
    if np.count_nonzero(np.diff(labels)) == count:
        return "each has a block of rows of its own over the same span of time"
    ranges = np.array([np.quantile(readings[labels == n], [0, 1]) for n in range(count + 1)])
    ranges = ranges[ranges[:, 0].argsort()]
    gaps, widths = ranges[1:, 0] - ranges[:-1, 1], np.ptp(ranges, axis=1)
    apart = (gaps > np.minimum(widths[1:], widths[:-1])).all() and np.bincount(labels).min() > 2
    return "they alternate in time, and their readings lie apart" * bool(apart)
