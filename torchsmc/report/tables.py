"""The tables that a run writes."""

import csv
from pathlib import Path

import numpy as np

from torchsmc.inputs.tables.numbers import Cell, is_number
from torchsmc.inputs.tables.observations import Observations
from torchsmc.io.atomic import replacing
from torchsmc.problem.scene import DataFit


def _inert(cell: Cell) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number(cell)
    return f"'{cell}" if runs else cell


def write_predictions(sites: Observations, path: Path, columns: dict[str, np.ndarray]) -> None:
    """Write every row of the table in order; `columns` stay blank for one that was skipped."""
    table = sites.table
    header = [f"{title}_given" if title.casefold() in columns else title for title in table.header]
    results = dict(zip(sites.kept, zip(*columns.values(), strict=True), strict=True))
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*map(_inert, header), *columns])
        for index, row in enumerate(table.rows):
            cells = [*row.cells, *[""] * len(header)][: len(header)]
            for role in {"x", "y"} & table.numbers.keys() if index in results else ():
                cells[table.places[role]] = float(table.numbers[role][index])
            writer.writerow(map(_inert, [*cells, *results.get(index, [""] * len(columns))]))


def write_columns(path: Path, columns: dict[str, np.ndarray]) -> None:
    """Write a table of text, numbers and truth values; NaN is blank."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow(
                cell if isinstance(cell, bool) else _inert(cell) * (cell == cell) for cell in row
            )


def write_residuals(path: Path, described: dict[str, np.ndarray], fits: list[DataFit]) -> None:
    """Each datum, as it is `described`, beside its fit."""
    names = {"value": "observed", "prediction": "predicted", "std": "spread", "noise": "noise"}
    table = {k: np.concatenate([getattr(fit, v) for fit in fits]) for k, v in names.items()}
    table["residual"] = table["value"] - table["prediction"]
    table["flagged"] = np.concatenate([fit.flagged for fit in fits])
    write_columns(path, described | table)
