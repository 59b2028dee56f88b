"""The table of `[boreholes]`: which facies was logged where, and at which depths."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.groundwater.problem_file import assumptions, columns
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.schema import BoreholeTable
from torchsmc.groundwater.problem_file.well_ends import A_DEPTH
from torchsmc.tables.doubts import Doubt, assignment, stop
from torchsmc.tables.headers import NAME, Column
from torchsmc.tables.joining import well_key
from torchsmc.tables.layout import Table, listed
from torchsmc.tables.meanings import Meaning, words_of
from torchsmc.tables.reading import read_table
from torchsmc.tables.stated_units import read_unit
from torchsmc.tables.units import Units
from torchsmc.tables.unused import ColumnCells, measured, spare_columns
from torchsmc.tables.usable import TableRows, usable_rows

HEADING = "[boreholes]"
_ENDS = ("top", "bottom")
_IN_PLAN = ("x", "y", "row", "column", "cell")
_HOLES = ("hole", "holeid", "bhid", "boring")
_AN_ELEVATION = re.compile(r"\b(elev\w*|m?am?sl|msl|m?a?od|m?ahd|navd\w*|ngvd\w*|rl|z)\b")
#: A title of one end of a logged interval has one of these words, and none about something else.
_OF_AN_END = r"^(?!.*\b(casing|screen\w*|water|well|hole)\b).*\b({})\b"


def read_logs(
    document: Document, section: BoreholeTable, places: Sequence[Sequence[Column]]
) -> TableRows:
    """The rows that have a place and a facies. A place is one of the sets of columns `places`."""
    top, bottom = section.screen or (None, None)
    ends = [
        Column("top", top, optional=top is None, pattern=_OF_AN_END.format("top|from|upper")),
        Column("bottom", bottom, (), bottom is None, pattern=_OF_AN_END.format("bot\\w*|base|to")),
    ]
    more = [
        *ends * (section.depth is None),
        *[Column("depth", section.depth, optional=section.depth is None)] * (top is None),
        Column("ground", section.ground, (), section.ground is None, meaning=Meaning.GROUND),
        Column("facies", section.facies, optional=section.facies is None, text=True),
        replace(NAME, usual=NAME.usual + _HOLES, given=section.name, optional=section.name is None),
    ]
    table = read_table(columns.source_of(document, section), *([*at, *more] for at in places))
    # Without both ends, one is something else; and beside both, a depth is the hole's.
    idle = ["depth"] if {*_ENDS} <= table.places.keys() else [*_ENDS]
    idle += ["ground"] * ("depth" not in table.places and "top" in idle)
    table.places = {role: at for role, at in table.places.items() if role not in idle}
    table.numbers = {role: each for role, each in table.numbers.items() if role not in idle}
    if "facies" not in table.places:
        table.places["facies"] = _by_its_values(table, document, section)
    blank = np.array(ColumnCells(table, table.places["facies"]).texts) == ""
    if blank.all():
        raise InputError(f"{table.source} has no facies in the column {table.title('facies')!r}.")
    if blank.any():
        skipped = listed([table.rows[index] for index in blank.nonzero()[0]])
        table.notes.append(f"{table.source}: skipped {skipped} without a facies.")
    _repeat_places(table)
    rows = TableRows(table, (~blank).nonzero()[0])
    for role in table.numbers:
        advice = "is no number, in a row that has a facies. Fill it in, or leave the row out."
        rows.refuse(np.isnan(rows.column(role)), role, advice)
    for column in spare_columns(table) if "top" not in table.places else ():
        if column.numbers is not None and "thick" in column.title.casefold():
            raise InputError(
                f"{table.source}: {column.quoted()} may give intervals. Give each its top and its "
                f"bottom, or write {assignment('ignore', [column.name])} under {HEADING}."
            )
    return rows.only(np.isin(rows.kept, usable_rows(table, list(table.numbers)).kept))


def _repeat_places(table: Table) -> None:
    """Give a row without a place that of the row above, unless it names another borehole."""
    places = [table.numbers[role] for role in _IN_PLAN if role in table.numbers]
    names = [""] * len(table.rows)
    if "name" in table.places:
        names = ColumnCells(table, table.places["name"]).texts
    repeated = []
    for row in np.flatnonzero(np.isnan(places).all(0)):
        if row and names[row] in ("", names[row - 1]):
            names[row] = names[row - 1]
            repeated.append(table.rows[row])
            for numbers in [*places, *(n for role, n in table.numbers.items() if role == "ground")]:
                numbers[row] = numbers[row - 1] if np.isnan(numbers[row]) else numbers[row]
    if repeated:
        table.notes.append(f"{table.source}: gave {listed(repeated)} the place of the row above.")


def _by_its_values(table: Table, document: Document, section: BoreholeTable) -> int:
    """The place of the one unused column that speaks of the listed facies, or of lithology."""
    names = [each.name for each in document.draft.facies or ()]
    keys = [f" {words_of(name)} " for name in names]
    fitting = [
        column
        for column in spare_columns(table)
        if any(key in f" {words_of(text)} " for key in keys for text in column.distinct)
        or words_of(column.title).startswith("lith")
    ]
    if not fitting:
        others = "; ".join(column.quoted() for column in spare_columns(table)[:8])
        raise InputError(
            f"{table.source}: no column has the names of [[facies]], which are "
            f'{", ".join(names)}. Title it facies, or name it with facies = "…".'
            + f" Not used: {others}."
            * bool(others)
        )
    if len(fitting) > 1:
        text = f"{fitting[0].quoted()} and {fitting[1].quoted()} could each be the facies."
        first, second = (assignment("facies", column.name) for column in fitting[:2])
        stop(
            table.source, [Doubt(text, first, None, second)], assumptions.place_of(section, HEADING)
        )
    return fitting[0].place


def has_depths(rows: TableRows) -> bool:
    """Whether the `rows` say how deep each facies was logged."""
    return bool({"top", "depth"} & rows.table.places.keys())


def levels_of(
    rows: TableRows, section: BoreholeTable, units: Units, model: tuple[np.ndarray, ...] | None
) -> np.ndarray:
    """The elevations `[2, m]` of the top and the bottom of what each row has logged.

    Depths are below the table's own ground level, or else below the model's top.

    Args:
        model: The model's top at each row, NaN where that is not known, and its base. A site has
            none, and its depths are below 0.
    """
    table, place = rows.table, assumptions.place_of(section, HEADING)
    roles = _ENDS if "top" in table.places else ("depth", "depth")
    stated = dict.fromkeys([*roles, *{"ground"} & table.places.keys()], "head")
    for role in stated:
        has_its_own = role == "ground" and table.unit(role)
        read_unit(rows, role, "head", None if has_its_own else section.unit)
    like = next((role for role in stated if table.unit(role)), "")
    kinds = {role: "head" for role in stated if table.unit(role) or not like}
    for role in stated.keys() - kinds.keys():
        table.notes.append(f"Assumed that {table.title(role)!r} is in {table.unit(like)} too.")
    assumptions.check(rows, place, units, kinds)
    given = {role: rows.column(role) * units.of_rows(rows, role, "head", like) for role in stated}
    ends, title = np.stack([given[role] for role in roles]), table.title(roles[0])
    titles = " and ".join(dict.fromkeys(repr(table.title(role)) for role in roles))
    falls = (ends[0] > ends[1]).sum() > (ends[0] < ends[1]).sum()
    if not A_DEPTH.search(title) and (falls or _AN_ELEVATION.search(words_of(title))):
        table.notes.append(f"{table.source}: took {titles} for elevations.")
        ends = ends if falls else ends[::-1]
    elif "ground" in given:
        table.notes.append(f"{table.source}: took {titles} for depths below its ground level.")
        ends = given["ground"] - ends
    elif model:
        stop(table.source, list(_like_grounds(rows, *model)), place)
        advice = "is a depth below a top layer that is not active there. Add a column ground."
        rows.refuse(np.isnan(model[0]), roles[0], advice)
        table.notes.append(f"{table.source}: took {titles} for depths below the model's top.")
        ends = model[0] - ends
    else:
        ends = -ends
    rows.refuse(ends[0] < ends[1], roles[0], "runs the other way than the other intervals.")
    return ends


def _like_grounds(rows: TableRows, top: np.ndarray, base: np.ndarray) -> Iterator[Doubt]:
    """A doubt for each unused column with one number for each borehole, near the model's `top`."""
    spots = [rows.column(role) for role in _IN_PLAN if role in rows.table.numbers]
    _, first, hole = np.unique(spots, return_index=True, return_inverse=True, axis=1)
    for column in measured(spare_columns(rows.table, rows.kept)):
        levels = column.numbers
        assert levels is not None
        if (levels == levels[first][hole.ravel()]).all() and (abs(levels - top) < top - base).all():
            text = f"{column.quoted()} could be the level that the depths are measured from."
            yield Doubt(text, assignment("ground", column.name), column.name)


class LoggedParts(NamedTuple):
    """The parts of the rows that lie in each cell, `[p]`: their row, cell and thickness."""

    rows: np.ndarray
    cells: np.ndarray
    thickness: np.ndarray


def facies_of(rows: TableRows, names: Sequence[str]) -> np.ndarray:
    """The name of each row's facies, as it is listed. Any other is refused."""
    listed_as, texts = {well_key(name): name for name in names}, rows.texts("facies")
    unlisted = np.array([well_key(text) not in listed_as for text in texts])
    advice = suggestion(texts[unlisted.argmax()], names)
    rows.refuse(unlisted, "facies", f"is not one of [[facies]]. {advice} A blank skips the row.")
    return np.array([listed_as[well_key(text)] for text in texts])


def one_for_each_cell(
    rows: TableRows,
    facies: np.ndarray,
    places: np.ndarray,
    pieces: LoggedParts,
    ends: np.ndarray | None,
) -> np.ndarray:
    """The indices of the `pieces` that count: for each place and cell, one of its thickest facies.

    Rows that give one place different facies at the same depth are refused.

    Args:
        facies, places: `[m]`, each row's facies and the number of its place.
        ends: `[2, m]`, the elevations of each row's top and bottom, if it has any.
    """
    table, groups = rows.table, defaultdict[tuple[int, int], list[int]](list)
    for piece, (row, cell) in enumerate(zip(pieces.rows, pieces.cells, strict=True)):
        groups[places[row], cell].append(piece)
    chosen, thinner, tied = [], 0, []
    for members in groups.values():
        own = pieces.rows[members]
        for one, other in combinations(own, 2) if len({*facies[own]}) > 1 else ():
            if facies[one] != facies[other] and (ends is None or _overlap(*ends.T[[one, other]])):
                raise InputError(_contradiction(rows, facies, one, other, ends is not None))
        totals = (facies[own] == facies[own][:, None]) @ pieces.thickness[members]
        chosen.append(members[totals.argmax()])
        thinner += len({*facies[own]}) > 1
        if len({*facies[own][np.isclose(totals, totals.max(), 1e-6, 0)]}) > 1:
            tied.append(rows.names[own[0]])
    if tied:
        table.warnings.append(
            f"{table.source}: in {', '.join([*dict.fromkeys(tied)][:8])}, a cell has as much of "
            "one facies as of another, and the first counts."
        )
    if len(chosen) < len(pieces.rows):
        table.notes.append(
            f"{table.source}: a borehole gives each cell one facies, {len(chosen):,} in all."
            + f" In {thinner:,} of them it met several, and it has most of the one that counts."
            * bool(thinner)
        )
    return np.array(chosen)


def _overlap(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two intervals, each a top and a bottom, are the same or share more than an end."""
    slack = 1e-9 * np.abs([one, other]).max()
    return bool((one == other).all() or min(one[0] - other[1], other[0] - one[1]) > slack)


def _contradiction(rows: TableRows, facies: np.ndarray, one: int, other: int, deep: bool) -> str:
    first, second = (
        f"row {rows.table.rows[rows.kept[n]].number}"
        + f" ({rows.names[n]})" * ("name" in rows.table.places)
        + f" has {facies[n]}"
        for n in (one, other)
    )
    advice = ' If they are at different depths, name those columns: screen = ["top", "bottom"].'
    return (
        f"{rows.table.source}: two logs contradict each other. At the same place"
        f"{' and depth' * deep}, {first} and {second}. Correct one, or leave it out."
        + advice
        * (not deep)
    )
