"""The folder of results. Its files are described in docs/files.md."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from torchsmc._core.atomic import replacing, writable_folder
from torchsmc._core.errors import InputError
from torchsmc._core.system import any_length
from torchsmc._core.tensors import map_values
from torchsmc.analysis import conflict, residuals
from torchsmc.analysis.facies import layers_of_facies
from torchsmc.analysis.predictions import thinned
from torchsmc.analysis.results import analyse, compact
from torchsmc.mixture.modes import Mode
from torchsmc.problem.base import Problem
from torchsmc.problem.model import Model
from torchsmc.report import tables
from torchsmc.report.words import summary
from torchsmc.run.posterior import Posterior
from torchsmc.tables.gis.layers import gis

#: The files that are made from a result, and all that a run may write.
DERIVED: tuple[str, ...] = (
    "report.png",
    "report.html",
    "predictions.csv",
    "residuals.csv",
    "maps.tif",
)
DERIVED += ("forecasts.csv", "forecast_series.csv", "data_worth.csv", "uncertainty_sources.csv")
OUTPUTS = ("posterior.nc", "summary.json", *DERIVED, "surrogate.safetensors")
#: The setting under which a result lists its other files. It is None until all are written.
FILES = "files"
#: The solves end after this share of the time that is given. The rest is for the files.
_SOLVING_SHARE = 0.9


class NotWritten(RuntimeWarning):
    """A picture or a map could not be made. The result itself is saved."""


def write_results(
    problem: Problem,
    posterior: Posterior,
    folder: str | PathLike[str],
    *,
    overwrite: bool = False,
    export: Sequence[int] = (),
    time: float | None = None,
) -> str:
    """Write all that `sample.py` does: the result, the tables, the maps and the report.

    Returns the summary that `sample.py` prints, which ends with every warning.

    Args:
        problem: From `load_problem`.
        posterior: What `sample` gave for its prior and likelihood.
        folder: It is made if need be.
        overwrite: Whether to replace a result that is there.
        export: The numbers, from 0, of any samples to write as MODFLOW models that run.
        time: The seconds that it may take. The forecasts, the predictions and the maps of heads
            are then made from as many samples as there is time for, and from 32 at least.
    """
    path, model = any_length(folder), problem.model
    deadline = math.inf if time is None else monotonic() + _SOLVING_SHARE * time
    if posterior.coordinates.shape[1] != problem.prior.dim:
        raise InputError(
            f"The posterior has {posterior.coordinates.shape[1]:,} coordinates and the problem "
            f"{problem.prior.dim:,}, so it is of another problem."
        )
    check_export(problem, export, len(posterior.coordinates))
    if model is None:
        whole, fits, *_ = analyse(problem, posterior, deadline)
        whole.save(path, overwrite=overwrite)
        _remove_derived(path)
        return summary(whole, _draw_report(path, problem, whole, fits))
    model.check_folder(path)
    # The maps need further solves, and nothing that goes wrong there may cost the samples.
    _only_samples(problem, posterior).save(path, overwrite=overwrite)
    _remove_derived(path)
    whole, fits, predictions, answers = results = analyse(problem, posterior, deadline)
    model.export(path, thinned(problem, posterior, len(posterior.coordinates)), export)
    tables.write_residuals(path / "residuals.csv", residuals.described(problem), fits)
    if answers:
        tables.write_answers(path, answers)
    if problem.request and predictions:
        tables.write_predictions(path / "predictions.csv", problem.request, predictions)
    try:
        if whole.maps:
            _write_maps(path / "maps.tif", model, whole.maps)
    except ImportError as error:
        warnings.warn(f"maps.tif was not written. {error}", NotWritten, stacklevel=2)
    modes = _draw_report(path, problem, whole, fits)
    with _drawing("report.html could not be made"):
        from torchsmc.report.page import write_page

        write_page(path / "report.html", problem, results)
    # The list of its files comes last, and so says that the result is finished.
    written = [name for name in DERIVED if (path / name).exists()]
    if model.exports:
        written += [model.exports, *(f"{model.exports}/sample-{number}" for number in export)]
    replace(whole, settings=whole.settings | {FILES: written}).save(path, overwrite=True)
    return summary(whole, modes, answers)


def _only_samples(problem: Problem, posterior: Posterior) -> Posterior:
    """The `posterior` as a result that is not finished, without what was made of it before."""
    settings: dict[str, Any] = posterior.settings | {FILES: None, "forecasts": {}}
    return replace(
        posterior,
        samples=map_values(partial(compact, problem), posterior.samples),
        warnings=list(dict.fromkeys([*problem.warnings, *posterior.warnings])),
        settings=settings,
        maps={},
        forecasts={},
        forecast_ranges={},
        forecast_causes={},
    )


def _draw_report(
    folder: Path, problem: Problem, posterior: Posterior, fits: list[residuals.DataFit]
) -> list[Mode]:
    """Draw `report.png`, and return the modes that it shows."""
    modes = []
    with _drawing("report.png could not be drawn"):
        from torchsmc.report.figure import write_report

        # Coordinates of facies fall into clusters, such as z and −z, that are the same aquifers.
        modes, facies = (
            [] if problem.geology else posterior.modes(),
            layers_of_facies(problem, posterior),
        )
        write_report(folder / "report.png", posterior, problem.scene, modes, fits, facies)
    return modes


@contextmanager
def _drawing(failure: str) -> Iterator[None]:
    """Turn a picture that cannot be drawn into a warning. One that cannot be saved is an error."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        warnings.warn(f"{failure} ({error!r}). The result is saved.", NotWritten, stacklevel=4)


def missing_files(folder: Path, settings: dict[str, Any], wanted: Sequence[str] = ()) -> list[str]:
    """What a result in `folder`, with those `settings`, lacks of its files and of any `wanted`."""
    if (listed := settings.get(FILES, [])) is None:
        return ["its tables and its report"]
    return [name for name in dict.fromkeys([*listed, *wanted]) if not (folder / name).exists()]


def check_export(problem: Problem, numbers: Sequence[int], count: int) -> None:
    """Refuse the `numbers` of samples to export, unless a MODFLOW model has so many."""
    if numbers and not (problem.model and problem.model.exports):
        raise InputError("Only the samples of a MODFLOW model can be exported.")
    for number in (number for number in numbers if not 0 <= number < count):
        raise InputError(f"There is no sample {number} to export: they are 0 to {count - 1}.")


def write_check(problem: Problem, folder: Path) -> tuple[str, list[str]]:
    """Run the prior, and draw `check.png`. Returns a sentence, and warnings of any conflict."""
    from torchsmc.report import charts, figure

    reaches, draws = conflict.prior_reach(problem)
    text, cautions = conflict.in_words(reaches, draws)
    if reaches:
        writable_folder(folder)
        figure.save_figure(charts.conflict_chart(reaches), folder / "check.png")
        text += f" See {folder / 'check.png'}"
    return text, cautions


def _remove_derived(folder: Path) -> None:
    for name in DERIVED:
        (folder / name).unlink(missing_ok=True)


def _write_maps(path: Path, model: Model, maps: dict[str, np.ndarray]) -> None:
    """A GeoTIFF with north up, and a band for each map."""
    rasterio, crs, (pixels, bounds) = gis("rasterio"), model.placement.crs, model.image(maps)
    (count, width, height), (across, down) = pixels.shape, np.ptp(bounds, axis=1) / pixels.shape[1:]
    layout = {"count": count, "width": width, "height": height, "dtype": "float32"}
    layout |= {"crs": crs and crs.to_wkt(), "nodata": np.nan, "compress": "deflate"}
    layout["transform"] = rasterio.Affine(across, 0, bounds[0, 0], 0, -down, bounds[1, 1])
    # The file is made in memory, because GDAL does not always say that a write has failed.
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", **layout) as file:
            file.write(pixels.transpose(0, 2, 1)[:, ::-1].astype(np.float32))
            file.descriptions = tuple(maps)
        with replacing(path) as temporary:
            temporary.write_bytes(memory.read())
