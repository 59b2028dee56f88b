"""Finds the cells of a model whose facies the boreholes have logged."""

import numpy as np
import torch

from torchsmc._core.errors import InputError
from torchsmc._core.tangents import Probes
from torchsmc.groundwater.modflow import screens
from torchsmc.groundwater.modflow.tables import TableReader
from torchsmc.groundwater.modflow.wells import Wells
from torchsmc.groundwater.problem_file import assumptions, boreholes
from torchsmc.groundwater.problem_file.boreholes import HEADING, LoggedParts
from torchsmc.groundwater.problem_file.schema import BoreholeTable
from torchsmc.problem.facies import FaciesInCells
from torchsmc.problem.logs import FACIES, Logged
from torchsmc.problem.noise import Data
from torchsmc.tables.layout import listed
from torchsmc.tables.usable import TableRows

#: An interval that ends within this share of a cell's thickness says nothing of that cell.
_SLIVER = 0.1


def logs_in_cells(reader: TableReader, section: BoreholeTable, prior: FaciesInCells) -> Data:
    """The data of `[boreholes]`, of which the `prior` is told."""
    locator, layout, plain = (
        reader.locator,
        reader.layout,
        section.model_copy(update={"screen": None}),
    )
    ways = [[c for c in way if c not in screens.COLUMNS] for way in locator.choices(plain, [])]
    rows = boreholes.read_logs(reader.document, section, ways)
    if by_depth := boreholes.has_depths(rows) and not (
        section.layer or "layer" in rows.table.places
    ):
        plain = plain.model_copy(update={"layer": "all"})
    place = assumptions.place_of(section, HEADING)
    wells, rows = locator.wells(rows, plain, place)
    reader.tables.append(rows)
    facies, ends = boreholes.facies_of(rows, prior.names), None
    top = layout.top[wells.cells]
    thickness = (top - layout.bottom[wells.cells]) * (np.diff(wells.cells, prepend=-1) != 0)
    inside = thickness > 0
    if boreholes.has_depths(rows):
        surface, base = locator.ends(wells)
        surface = np.where(layout.layers[wells.cells[:, 0]] == 0, surface, np.nan)
        model = (surface, base) if by_depth else None
        ends = boreholes.levels_of(rows, section, reader.units, model)
        if by_depth:
            inside &= _reached(ends, top, top - thickness)
            top, bottom, whole = np.minimum(top, ends[0, :, None]), top - thickness, thickness
            thickness = (top - np.maximum(bottom, ends[1, :, None])) * inside
            inside &= thickness >= np.minimum(_SLIVER * whole, thickness.max(1, keepdims=True))
            _account_for(rows, ~inside.any(1))
        else:
            thickness = (ends[0] - ends[1])[:, None] * inside
    assumptions.check(rows, place, reader.units, {})
    # Single depths have no thickness, and so count by their number.
    pieces = LoggedParts(inside.nonzero()[0], wells.cells[inside], thickness[inside] + 1e-9)
    spots = np.column_stack([np.nan_to_num(wells.points), layout.columns[wells.cells[:, 0]]])
    places = np.unique(spots, return_inverse=True, axis=0)[1].ravel()
    chosen = boreholes.one_for_each_cell(rows, facies, places, pieces, ends)
    own, cells = pieces.rows[chosen], pieces.cells[chosen]
    _warn_of_shared_cells(rows, wells.only(own), cells, facies[own])
    indices = np.array(np.unravel_index(layout.nodes[cells], layout.shape), float) + 1
    named = dict(zip(layout.dimensions, indices, strict=True)) | {"facies": facies[own]}
    logs = Logged(FACIES, wells.names[own].tolist(), wells.points[own], "", None, **named)
    prior.observe(logs, Probes(torch.from_numpy(cells)[None], torch.ones(1, len(cells)).double()))
    return logs.as_data()


def _reached(ends: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Whether each interval `[2, m]` reaches into each cell `[m, n]` of its column.

    An interval that only touches a cell does not, and a single depth on a border is in the lower.
    """
    (high, low), slack = ends[..., None], 1e-6 * (top - bottom)
    high, low = high - slack, np.where(high > low, low + slack, low - slack)
    return (high > bottom) & (low < top)


def _account_for(rows: TableRows, outside: np.ndarray) -> None:
    """Warn of the rows that are `outside` the model, and refuse a table that has no others."""
    table, where = rows.table, "above or below the model's active cells"
    if outside.all():
        raise InputError(f"{table.source}: every log lies {where}. Check their depths and unit.")
    if outside.any():
        left_out = listed([table.rows[index] for index in rows.kept[outside]])
        table.warnings.append(f"{table.source}: left out {left_out} {where}.")


def _warn_of_shared_cells(
    rows: TableRows, wells: Wells, cells: np.ndarray, facies: np.ndarray
) -> None:
    """Warn of boreholes that are apart, but log different facies in one cell."""
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    pairs = [
        f"{wells.names[other]} has {facies[other]} and {wells.names[log]} has {facies[log]}"
        for log, other in enumerate(first[cell])
        if facies[log] != facies[other]
    ]
    if pairs:
        rows.table.warnings.append(
            f"{rows.table.source}: in one cell, {'; in another, '.join(pairs[:4])}"
            f"{'; …' * (len(pairs) > 4)}. Such a cell is taken to lie on the border between them."
        )
