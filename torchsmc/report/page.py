"""`report.html`: one file for a client, which needs no network and prints."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import torch
from matplotlib.figure import Figure

from torchsmc._core.atomic import replacing
from torchsmc.analysis.facies import layers_of_facies
from torchsmc.analysis.forecasts import ForecastResults
from torchsmc.analysis.predictions import thinned
from torchsmc.analysis.residuals import DataFit, LogFit
from torchsmc.analysis.results import Results
from torchsmc.analysis.worth import METHOD
from torchsmc.problem.base import Problem
from torchsmc.problem.observations import HEAD
from torchsmc.problem.parameters import FIELD, Parameters
from torchsmc.report import charts, panels, words
from torchsmc.report.text import printable
from torchsmc.run.posterior import Posterior

#: The page shows at most this many maps that answer questions, and as many others.
_MAX_MAPS = 36
#: A table of data has statistics for at most this many of its layers and wells.
_MAX_GROUPS = 30
#: At most this many parameters are plotted.
_MAX_PARAMETERS = 30
#: The parameters' priors are shown by at most this many draws.
_MAX_DRAWS = 400
#: So many numbers of a prior's draws are held at once.
_MAX_HELD_NUMBERS = 2**23


def _picture(figure: Figure | None) -> str | None:
    if figure is None:
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script the font lacks.
        figure.savefig(content := io.BytesIO(), format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _forecasts(answers: ForecastResults, total: int, time_label: str) -> Iterator[dict[str, Any]]:
    for name, each in answers.forecasts.items():
        sources = [
            f"{'the field of conductivity' if which == FIELD else which}"
            f"{' (errors of its data)' * (kind == 'data')}, {100 * share:.0f} %"
            for (kind, which), share in list(answers.sources.get(name, {}).items())[:5]
            if share >= 0.03
        ]
        row, series = each.statistics(), answers.series.get(name)
        count = row["samples"] + row["left_out"]
        yield {
            "name": name,
            "what": each.text,
            "answer": words.of_forecast(each),
            "samples": f"From {count:,} of the {total:,} samples." * (count < total),
            "picture": _picture(charts.forecast_chart(each)),
            "series": series and _picture(charts.series_chart(series, each.unit, time_label)),
            "sources": "; ".join(sources),
            "worth": words.of_worth(answers, name) if name in answers.worth else None,
        }


def _trust(posterior: Posterior) -> tuple[str, str]:
    """A verdict on how far the result can be trusted, and the reasons for it."""
    count, worth = len(posterior.coordinates), posterior.effective_samples
    text = f"The results rest on {count:,} versions of the aquifer that each agree with the data"
    if math.isfinite(worth):
        text += (
            f". They are worth {worth:,.0f} independent ones, so a probability is good to about "
            f"{max(100 / worth**0.5, 1):.0f} percentage points"
        )
    text += ". All of it holds only as far as the model and the assumptions at the end do."
    if not posterior.exact:
        return "This result is approximate.", text
    if posterior.warnings:
        return "The sampling is exact, but read the warnings before you rely on it.", text
    return "The sampling is exact, and none of the run's checks raised a warning.", text


def _titled(problem: Problem, name: str) -> tuple[str, str]:
    """A map's title, and what its colours are."""
    statistic, _, quantity = name.partition(" ")
    if statistic == "probability":
        return name[0].upper() + name[1:], statistic
    scene, parameters = problem.scene, getattr(problem.prior, "named", {})
    unit = scene.data_label.partition("(")[2].rstrip(")")
    if (parameter := parameters.get(quantity.partition(",")[0])) is not None:
        unit = parameter.unit or "factor"
    elif quantity.startswith("ln"):
        unit = scene.field_label.partition("(")[2].rstrip(")")
    return f"{'Mean' if statistic == 'mean' else 'Standard deviation of'} {quantity}", unit


def _maps(problem: Problem, results: Results) -> Iterator[tuple[bool, str | None]]:
    """For each picture of maps: whether it answers a question, and its data URL."""
    scene, answers, questions = (
        problem.scene,
        results.answers or ForecastResults(),
        problem.questions,
    )
    wells = {
        name: point
        for table in problem.data
        for name, point in zip(table.observation.names, table.observation.points, strict=True)
        if np.isfinite(point).all() and table.observation.kind != "difference"
    }
    picks = {}
    if questions and questions.candidates:
        best = (int(each.rank.argmin()) for each in answers.worth.values())
        picks = {answers.candidates[n]: questions.candidates.points[n] for n in best}
    every = {n: values for n, values in results.posterior.maps.items() if np.isfinite(values).any()}
    asked = [name for name in every if name in answers.maps and not name.startswith("std")]
    asked.sort(key=lambda name: not name.startswith("probability"))
    others = [
        n for n in every if n not in answers.maps and not (scene.mapped and n.endswith("ln T"))
    ]
    others = [name for name in others if not name.startswith("probability")]  # See `_facies`.
    others.sort(key=lambda name: " ln " not in name)
    for names, first in ((asked[:_MAX_MAPS], True), (others[:_MAX_MAPS], False)):
        for start in range(0, len(names), step := 2 * charts.columns_for(scene)):
            titled = ((_titled(problem, name), every[name]) for name in names[start : start + step])
            maps = [(title, values, unit) for (title, unit), values in titled]
            yield first, _picture(charts.maps_chart(scene, maps, wells, picks if first else {}))


def _facies(problem: Problem, results: Results) -> dict[str, Any]:
    """Pictures of each layer's facies, and a sentence on how the samples agree with any logs."""
    scene, pictures, agreement = problem.scene, [], ""
    unit = scene.field_label.partition("(")[2].rstrip(")")
    unit = f"{scene.mapped or 'ln T'}{', ' * bool(unit)}{unit}"
    for fields, chances in layers_of_facies(problem, results.posterior)[: _MAX_MAPS // 6]:
        maps = [(title, values, "probability") for title, values in chances.items()]
        pictures.append(_picture(charts.maps_chart(scene, maps, {}, {})))
        maps = [(title, values, unit) for title, values in fields.items()]
        pictures.append(
            _picture(charts.maps_chart(scene, maps, {}, {}, **panels.one_scale(fields)))
        )
    for fit in (fit for fit in results.fits if isinstance(fit, LogFit)):
        worst = int(fit.predicted.argmin())
        agreement = (
            f"At the {len(fit.observed):,} logs, the logged facies has a probability of "
            f"{100 * fit.predicted.mean():.0f} % on average, and of "
            f"{100 * fit.predicted[worst]:.0f} % at the least, in {fit.observation.names[worst]}."
        )
    return {"pictures": pictures, "agreement": agreement}


def _statistics(name: str, fit: DataFit, rows: Any) -> list[str]:
    observed, errors = fit.observed[rows], fit.errors[rows]
    root, span = float(np.sqrt(np.mean(errors**2))), float(np.ptp(observed))
    inside = np.abs(errors) <= 1.645 * np.hypot(fit.spread, fit.noise)[rows]
    sizes = (f"{number:.3g}" for number in (errors.mean(), np.abs(errors).mean(), root))
    scaled = f"{100 * root / span:.1f} %" if span else "–"
    return [
        name,
        f"{len(errors):,}",
        fit.observation.unit,
        *sizes,
        scaled,
        f"{100 * inside.mean():.0f} %",
    ]


def _data(problem: Problem, results: Results) -> dict[str, Any]:
    predictions, rows, pictures = results.posterior.predictions.cpu().double().numpy(), [], []
    ends = np.cumsum([len(fit.observed) for fit in results.fits])[:-1]
    for fit, band in zip(
        results.fits, np.split(np.quantile(predictions, [0.05, 0.95], 0), ends, 1), strict=True
    ):
        if isinstance(fit, LogFit):
            continue
        kind, layers = fit.observation.kind, fit.observation.columns.get("layer")
        rows.append(_statistics(f"All: {kind}", fit, slice(None)))
        groups = list(charts.series_of(fit))
        if kind == HEAD and layers is not None and len(distinct := np.unique(layers)) > 1:
            groups = [(f"layer {n:g}", np.flatnonzero(layers == n)) for n in distinct] + groups
        rows += [_statistics(f"  {name}", fit, members) for name, members in groups[:_MAX_GROUPS]]
        pictures.append(_picture(charts.hydrographs(problem.scene, fit, band)))
    measured = [fit for fit in results.fits if not isinstance(fit, LogFit)]
    fits = _picture(charts.fits_chart(problem.scene, measured))
    return {"statistics": rows, "hydrographs": list(filter(None, pictures)), "fits": fits}


def _parameters(problem: Problem, posterior: Posterior) -> dict[str, Any]:
    """The table's rows and the picture that compare each parameter's prior and posterior.

    A field, or anything with more than one axis, counts by its mean.
    """
    prior, generator, pairs, rows = problem.prior, torch.Generator().manual_seed(0), {}, []
    assert isinstance(prior, Parameters)
    count = min(max(_MAX_HELD_NUMBERS // prior.dim, 30), _MAX_DRAWS)
    before, after = prior.sample(count, generator), thinned(problem, posterior, 3 * count)
    for name, parameter in (each for each in prior.named.items() if each[0] in prior.parts):
        draws = [each[name].reshape(len(each[name]), -1).cpu().numpy() for each in (before, after)]
        title, labels = name + f" ({parameter.unit})" * bool(parameter.unit), list[str]()
        if len(parameter.axes) == 1 and parameter.active is None:
            (entry_labels,) = parameter.axes.values()
            labels = list(map(str, entry_labels or range(1, draws[0].shape[1] + 1)))
        elif draws[0].shape[1] > 1:
            title = f"mean of {problem.scene.field_label if name == FIELD else title}"
            draws = [each.mean(1, keepdims=True) for each in draws]
        pairs[title] = (draws[0], draws[1], labels)
        for column, entry in enumerate(labels or [""] if len(labels) <= 6 else ()):
            cells = [f"{title} {entry}".strip()]
            for entries in (each[:, column] for each in draws):
                ends = np.quantile(entries, [0.05, 0.5, 0.95])
                sizes = (
                    np.minimum(entries.std(), ends) if entries.min() > 0 else [entries.std()] * 3
                )
                low, middle, high = map(words.figures, ends, sizes)
                cells += [middle, f"{low} to {high}"]
            rows.append(cells)
    shown = dict(list(pairs.items())[-_MAX_PARAMETERS:])
    return {"rows": rows, "picture": _picture(charts.parameters_chart(shown))}


def write_page(path: Path, problem: Problem, results: Results) -> None:
    """Draw the pictures, and fill in the template."""
    posterior, answers = results.posterior, results.answers or ForecastResults()
    settings, maps = posterior.settings, list(_maps(problem, results))
    flows, unit = settings.get("water_balance"), settings.get("unit_of_flow", "")
    budget = [
        [name, *(words.figures(each[key], each["std"]) for key in ("mean", "lower", "upper"))]
        for name, each in (flows or {}).items()
    ]
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
    )
    page = environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8")).render(
        title=problem.scene.title,
        forecasts=list(_forecasts(answers, len(posterior.coordinates), problem.scene.time_label)),
        method=METHOD,
        risk_maps=[picture for first, picture in maps if first],
        maps=[picture for first, picture in maps if not first],
        facies=_facies(problem, results),
        trust=_trust(posterior),
        cautions=list(dict.fromkeys([*posterior.approximations, *posterior.warnings])),
        data=_data(problem, results),
        budget={
            "rows": budget,
            "unit": unit,
            "picture": flows and _picture(charts.budget_chart(flows, unit)),
        },
        parameters=_parameters(problem, posterior),
        notes=problem.notes,
        keys="\n".join(problem.text.expandtabs().splitlines())[:20_000],
        run={
            "Sampler": words.headline(posterior),
            "Versions": ", ".join(
                f"{name} {v}" for name, v in settings.get("versions", {}).items()
            ),
            "Seed": str(posterior.seed),
            "Command": settings.get("command", "torchsmc.sample, from Python"),
        },
    )
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8")
