"""Finds the cells that the screens in a table of wells cross."""

import numpy as np

from torchsmc.groundwater.modflow.files.grids import Layout
from torchsmc.groundwater.problem_file.well_ends import A_DEPTH, grounds_of
from torchsmc.tables.headers import Column
from torchsmc.tables.unit_names import dimensions, parse_unit
from torchsmc.tables.units import Units
from torchsmc.tables.usable import TableRows

_SCREEN = r"^(?=.*\b(screen\w*|scrn?|perf\w*|filter|open\w*|casing slots?)\b)"
COLUMNS = [
    Column("screen top", optional=True, pattern=_SCREEN + r"(?=.*\b(top|upper|from)\b)|^tos\b"),
    Column(
        "screen bottom", optional=True, pattern=_SCREEN + r"(?=.*\b(bot\w*|base|lower|to)\b)|^bos\b"
    ),
]


def screens_of(
    rows: TableRows, plan: np.ndarray, layout: Layout, units: Units, named: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells `[m, n]` that each screen crosses, and the top and the bottom of it in each.

    A screen in fewer cells than `n` has its lowest again, with no length. If the problem file has
    `named` the columns, they are depths wherever every top is less than its bottom.
    """
    table, order = rows.table, np.lexsort((layout.layers, layout.columns))
    first, last = (layout.columns[order].searchsorted(plan, side) for side in ("left", "right"))
    rows.refuse(first == last, "screen top", "is where the model has no active cell.")
    places = first[:, None] + np.arange((last - first).max())
    cells, ends = order[np.minimum(places, last[:, None] - 1)], []
    downward = named and (rows.column("screen top") < rows.column("screen bottom")).all()
    # Beside heads, a screen without a unit has theirs.
    like = next((role for role in ("ground", "value") if role in table.numbers), "")
    unit = parse_unit(table.unit(like)) if like else None
    like = like if unit is not None and dimensions(unit) == (1, 0) else ""
    surface, surface_name = layout.top[cells[:, 0]], "the model's top"
    if like and (downward or any(A_DEPTH.search(table.title(each.role)) for each in COLUMNS)):
        grounds = grounds_of(rows, units.of_rows(rows, like, "head"), units)
        if np.isfinite(grounds).any():
            surface, surface_name = np.where(np.isnan(grounds), surface, grounds), "the ground"
    for column in COLUMNS:
        rows.refuse(
            np.isnan(rows.column(column.role)),
            column.role,
            "is no elevation. Give every well its screen.",
        )
        level = rows.column(column.role) * units.of_rows(rows, column.role, "head", like)
        if A_DEPTH.search(title := table.title(column.role)) or downward:
            table.notes.append(f"{table.source}: took {title!r} as a depth below {surface_name}.")
            level = surface - level
        ends.append(level[:, None])
    rows.refuse(
        (ends[0] < ends[1])[:, 0],
        "screen top",
        "is below the screen's bottom. If both are depths, say so in their titles.",
    )
    top = np.minimum(ends[0] + 1e-6, layout.top[cells])
    bottom = np.maximum(ends[1], layout.bottom[cells])
    crossed = (top > bottom) & (places < last[:, None])
    rows.refuse(
        ~crossed.any(1), "screen top", "is above or below all the model's active cells there."
    )
    chosen = crossed.argmax(1)[:, None] + np.arange(crossed.sum(1).max())
    lowest = crossed.shape[1] - 1 - crossed[:, ::-1].argmax(1)[:, None]
    cells, top, bottom = (
        np.take_along_axis(a, np.minimum(chosen, lowest), 1) for a in (cells, top, bottom)
    )
    return cells, np.where(chosen > lowest, bottom, top), bottom
