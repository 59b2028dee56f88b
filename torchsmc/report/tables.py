"""The tables that a run writes."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchsmc._core.atomic import replacing
from torchsmc.analysis.forecasts import ForecastResults
from torchsmc.analysis.residuals import DataFit
from torchsmc.analysis.worth import DataWorth
from torchsmc.problem.observations import Columns, Request
from torchsmc.tables.numbers import Cell, is_number


def _inert(cell: Cell) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number(cell)
    return f"'{cell}" if runs else cell


def _write(path: Path, rows: Iterable[Iterable[object]]) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)


def write_predictions(path: Path, request: Request, columns: Columns) -> None:
    """Write every row of the user's table; `columns` stay blank for one that was skipped."""
    header = [f"{name}_given" if name.casefold() in columns else name for name in request.header]
    results = dict(zip(request.kept, zip(*columns.values(), strict=True), strict=True))
    rows = ([*row, *results.get(n, [""] * len(columns))] for n, row in enumerate(request.rows))
    _write(path, (map(_inert, row) for row in [[*header, *columns], *rows]))


def write_residuals(path: Path, described: Columns, fits: list[DataFit]) -> None:
    """Write each datum, as it is `described`, beside its fit. NaN is blank."""
    names = {"value": "observed", "prediction": "predicted", "std": "spread", "noise": "noise"}
    table = described | {k: np.concatenate([getattr(f, v) for f in fits]) for k, v in names.items()}
    table["residual"] = table["value"] - table["prediction"]
    table["flagged"] = np.concatenate([fit.flagged for fit in fits])
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    cells = ([c if isinstance(c, bool) else _inert(c) * (c == c) for c in row] for row in rows)
    _write(path, [table, *cells])


def _write_numbers(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    """Write some `rows` of texts and numbers. NaN is blank."""
    _write(path, ([_inert(cell) * (cell == cell) for cell in row] for row in rows))


def write_answers(folder: Path, answers: ForecastResults) -> None:
    """Write the tables of the forecasts, their series, their sources and the data worth, if any."""
    header = ["name", "mean", "std", "lower", "upper", "prior_mean", "prior_std"]
    header += ["probability_below", "prior_lower", "prior_upper", "prior_probability_below"]
    ranges = ["left_out", "probability_below_min", "probability_below_max", "mean_min", "mean_max"]
    header += ["samples", "threshold", "unit", "what", *ranges, *(f"prior_{n}" for n in ranges)]
    forecasts: list[list[Any]] = [header]
    for name, each in answers.forecasts.items():
        threshold = np.nan if each.threshold is None else each.threshold
        row = {"name": name, "threshold": threshold, "unit": each.unit, "what": each.text}
        forecasts.append([*map((row | each.statistics()).get, header)])
    series = {name: each.statistics() for name, each in answers.series.items()}
    courses = [
        [name, *row]
        for name, columns in series.items()
        for row in np.column_stack(list(columns.values())).tolist()
    ]
    sources = [
        [name, *key, share] for name, each in answers.sources.items() for key, share in each.items()
    ]
    worth = [
        [candidate, name, each.std_now, *row]
        for name, each in answers.worth.items()
        for candidate, *row in zip(
            answers.candidates, *(part.tolist() for part in each[1:]), strict=True
        )
    ]
    tables: dict[str, list[list[Any]]] = {
        "forecasts.csv": forecasts,
        "forecast_series.csv": [["name", *next(iter(series.values()), ())], *courses],
        "uncertainty_sources.csv": [["forecast", "kind", "name", "share"], *sources],
        "data_worth.csv": [["candidate", "forecast", *DataWorth._fields], *worth],
    }
    for name, rows in tables.items():
        if len(rows) > 1:
            _write_numbers(folder / name, rows)
