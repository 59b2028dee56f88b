"""A table of differences between the heads in two wells."""

from dataclasses import replace

import numpy as np

from torchsmc.groundwater.problem_file import columns
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.schema import DifferenceTable
from torchsmc.tables.headers import NAME, Column
from torchsmc.tables.joining import well_key
from torchsmc.tables.reading import read_table
from torchsmc.tables.usable import TableRows

_VALUES = ("difference", "headdifference", "diff", "dh", "deltah")
_FIRST = ("well1", "wella", "first", "upper", "shallow")
_SECOND = ("less", "reference", "other", "well2", "wellb", "second", "lower", "deep")


def read_differences(document: Document, section: DifferenceTable, time: list[Column]) -> TableRows:
    """The usable rows of a table of head differences, with the roles `name`, `minus`, `value`."""
    first = replace(NAME, given=section.name, optional=False, usual=(*NAME.usual, *_FIRST))
    needed = [Column("value", section.value, _VALUES), first]
    needed.append(Column("minus", section.minus, _SECOND, text=True))
    others = [column for column in columns.beside_readings(section) if column.role != "name"]
    table = read_table(columns.source_of(document, section), columns.distinct(needed, time, others))
    table.notes.append(
        f"Took {table.title('value')!r} as the head in {table.title('name')!r} less that in "
        f"{table.title('minus')!r}."
    )
    return columns.with_readings(table, section, "value", "head")


def pairs_in(found: TableRows, wells: TableRows, places: np.ndarray) -> list[np.ndarray]:
    """The rows in `wells` of each difference's first well, and of its second: two arrays.

    `places` `[wells, any]` shows whether rows with the same name are the same well.
    """
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(wells.names):
        rows.setdefault(well_key(name), []).append(row)
    known = f"{', '.join(list(dict.fromkeys(wells.names))[:12])}{', …' * (len(rows) > 12)}"
    twice = {key for key, at in rows.items() if (places[at] != places[at[0]]).any()}
    pairs = []
    for role in ("name", "minus"):
        keys = [well_key(name) for name in found.texts(role)]
        lacking = np.array([key not in rows for key in keys])
        found.refuse(lacking, role, f"is not a well of {wells.table.source}, which has {known}.")
        found.refuse(
            np.array([key in twice for key in keys]),
            role,
            f"has several places or layers in {wells.table.source}. Give each a name of its own.",
        )
        pairs.append(np.array([rows[key][0] for key in keys]))
    found.refuse(pairs[0] == pairs[1], "minus", "is the same well.")
    return pairs
