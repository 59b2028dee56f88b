"""The table of `[boreholes]`: which facies was logged where, and at which depths."""

from collections import defaultdict
from collections.abc import Sequence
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
from torchsmc.tables.meanings import Meaning
from torchsmc.tables.reading import read_table
from torchsmc.tables.stated_units import read_unit
from torchsmc.tables.units import Units
from torchsmc.tables.unused import ColumnCells, spare_columns
from torchsmc.tables.usable import TableRows, usable_rows

HEADING = "[boreholes]"
_ENDS = ("top", "bottom")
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
        replace(NAME, given=section.name, optional=section.name is None),
    ]
    table = read_table(columns.source_of(document, section), *([*at, *more] for at in places))
    # Without both ends, one is something else; and beside both, a depth is the hole's.
    idle = ["depth"] if {*_ENDS} <= table.places.keys() else [*_ENDS]
    idle += ["ground"] * ("depth" not in table.places and "top" in idle)
    table.places = {role: at for role, at in table.places.items() if role not in idle}
    table.numbers = {role: each for role, each in table.numbers.items() if role not in idle}
    if "facies" not in table.places:
        table.places["facies"] = _by_its_values(table, document, section)
    rows = usable_rows(table, ("x", "y", *_ENDS, "depth"))
    blank = np.array(ColumnCells(table, table.places["facies"], rows.kept).texts) == ""
    if blank.all():
        raise InputError(f"{table.source} has no facies in the column {table.title('facies')!r}.")
    if blank.any():
        skipped = listed([table.rows[index] for index in rows.kept[blank]])
        table.notes.append(f"{table.source}: skipped {skipped} without a facies.")
    return rows.only(~blank)


def _by_its_values(table: Table, document: Document, section: BoreholeTable) -> int:
    """The place of the one unused column that has names of the listed facies."""
    names = [each.name for each in document.draft.facies or ()]
    keys = {*map(well_key, names)}
    fitting = [c for c in spare_columns(table) if keys & {*map(well_key, c.distinct)}]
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
    rows: TableRows, section: BoreholeTable, units: Units, surface: np.ndarray, called: str
) -> np.ndarray:
    """The elevations `[2, m]` of the top and the bottom of what each row has logged.

    Depths are below the table's own ground level, or else below the `surface`, which a note says
    is `called` so.
    """
    table = rows.table
    roles = _ENDS if "top" in table.places else ("depth", "depth")
    stated = dict.fromkeys([*roles, *{"ground"} & table.places.keys()], "head")
    for role in stated:
        read_unit(rows, role, "head", section.unit)
    like = next((role for role in stated if table.unit(role)), "")
    kinds = {role: "head" for role in stated if table.unit(role) or not like}
    assumptions.check(rows, assumptions.place_of(section, HEADING), units, kinds)
    given = {role: rows.column(role) * units.of_rows(rows, role, "head", like) for role in stated}
    ends = np.stack([given[role] for role in roles])
    rising, falling = (ends[0] < ends[1]).sum(), (ends[0] > ends[1]).sum()
    downward = rising >= falling or bool(A_DEPTH.search(table.title(roles[0])))
    titles = " and ".join(dict.fromkeys(repr(table.title(role)) for role in roles))
    if downward:
        if "ground" in given:
            rows.refuse(np.isnan(given["ground"]), "ground", "is no level. Give every row its own.")
            surface, called = given["ground"], repr(table.title("ground"))
        table.notes.append(f"{table.source}: took {titles} for depths below {called}.")
        ends = surface - ends
    else:
        table.notes.append(f"{table.source}: took {titles} for elevations.")
    rows.refuse(
        ends[0] < ends[1], roles[0], "is the top of an interval, and lies below its bottom."
    )
    return ends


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
    rows.refuse(unlisted, "facies", f"is not one of [[facies]]. {advice}")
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
    chosen, thinner = [], 0
    for members in groups.values():
        own = pieces.rows[members]
        for one, other in combinations(own, 2) if len({*facies[own]}) > 1 else ():
            if facies[one] != facies[other] and (ends is None or _overlap(*ends.T[[one, other]])):
                raise InputError(_contradiction(rows, facies, one, other, ends is not None))
        totals = (facies[own] == facies[own][:, None]) @ pieces.thickness[members]
        chosen.append(members[totals.argmax()])
        thinner += len({*facies[own]}) > 1
    if len(chosen) < len(pieces.rows):
        table.notes.append(
            f"{table.source}: a borehole gives each cell one facies, {len(chosen):,} in all."
            + f" In {thinner:,} of them it met several, and the thickest counts." * bool(thinner)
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
