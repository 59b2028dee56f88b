"""The pictures of `report.html`, and that of `--check`."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from torchsmc.analysis.answers import Answer, ForecastSeries
from torchsmc.analysis.conflict import PriorReach
from torchsmc.analysis.residuals import DataFit
from torchsmc.problem.scene import Scene
from torchsmc.report import panels
from torchsmc.report.panels import BLUE, RED, label, literal

#: The colour of whatever comes from the prior.
GREY = "#a9b0b8"
#: The width of every figure on the page, in inches.
WIDTH = 9.6
#: A map names its wells only if there are at most this many.
_MOST_LABELS = 40
#: At most this many of a table's wells or gauges get a hydrograph.
_MOST_SERIES = 12
#: At most this many of a parameter's entries get a bar.
_MOST_BARS = 36
Labelled = dict[str, np.ndarray]


def sheet(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the page, and its `count` plots in `columns` columns."""
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _histograms(axes: Axes, prior: np.ndarray, posterior: np.ndarray, log: bool = False) -> None:
    prior, posterior = (each[np.isfinite(each)] for each in (prior, posterior))
    if log:
        prior, posterior = np.log(prior), np.log(posterior)
        axes.set_xscale("log")
    for draws, colour, name in (
        (prior, GREY, "before the data"),
        (posterior, BLUE, "with the data"),
    ):
        if len(draws):
            low, high = np.quantile(draws, [0.01, 0.99] if draws is prior else [0, 1])
            ends = (low, high) if high - low > 1e-9 * abs(high) else (low - 0.5, high + 0.5)
            counts, edges = np.histogram(draws, min(max(len(draws) // 12, 6), 30), ends)
            edges = np.exp(edges) if log else edges
            axes.stairs(
                counts / counts.max(), edges, fill=True, color=colour, alpha=0.8, label=name
            )
    axes.set(yticks=[], ylim=(0, 1.3))
    axes.spines[["left", "right", "top"]].set_visible(False)


def forecast_chart(answer: Answer) -> Figure:
    """Histograms of a forecast's prior and posterior, of the same height, and any threshold."""
    figure, (axes,) = sheet(1, 1, 1.9)
    _histograms(axes, answer.prior, answer.samples)
    if answer.threshold is not None:
        axes.axvline(answer.threshold, ymax=0.8, color=RED, ls="--", label="threshold")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, ncols=3, loc="upper right", borderpad=0)
    label(axes, "", answer.unit, "")
    return figure


def series_chart(series: ForecastSeries, unit: str, time_label: str) -> Figure:
    """A forecast's mean through time, and the 90 % intervals of its prior and its posterior."""
    (figure, (axes,)), table = sheet(1, 1, 2.2), series.statistics()
    for prefix, colour in (("prior_", GREY), ("", BLUE)):
        lower, upper = table[prefix + "lower"], table[prefix + "upper"]
        axes.fill_between(series.times, lower, upper, color=colour, alpha=0.45, lw=0)
    axes.plot(series.times, table["mean"], color=BLUE, lw=1)
    axes.ticklabel_format(axis="y", useOffset=False)
    label(axes, "", time_label, unit)
    return figure


def columns_for(scene: Scene) -> int:
    """How many of the scene's maps go side by side."""
    return 4 if scene.grid.lengths[1] > 1.3 * scene.grid.lengths[0] else 2


def maps_chart(
    scene: Scene,
    maps: Sequence[tuple[str, np.ndarray, str]],
    wells: Labelled,
    picks: Labelled,
    **limits: float,
) -> Figure:
    """Some maps side by side, each with its title and its unit, the `wells`, and a scale.

    Any `limits` are those of the colours, for all but the maps of probabilities.
    """
    width, height = scene.grid.lengths
    columns = columns_for(scene)
    figure, plots = sheet(
        len(maps), columns, 0.9 + 0.7 * WIDTH / columns * min(max(height / width, 0.4), 2.4)
    )
    step = 10 ** math.floor(math.log10(width / 3))
    length = step * max(n for n in (1, 2, 5) if n * step <= width / 3)
    unit = scene.axis_labels[0].partition("(")[2].rstrip(")")
    for axes, (title, values, bar) in zip(plots, maps, strict=True):
        style: dict[str, Any] = {"cmap": "magma" if title.startswith("Standard") else "viridis"}
        style = panels.PROBABILITY if bar == "probability" else style | limits
        style = style | ({"interpolation": "nearest"} if scene.mapped else {})
        panels.field_map(axes, scene, values, "", "", **style)
        title += f" ({bar})" * (bar not in ("", "probability"))
        axes.set_title("", fontsize=9).set(
            **literal(title, 90) | {"text": _wrapped(title, 108 // columns)}
        )
        axes.tick_params(labelsize=6, labelleft=plots.index(axes) % columns == 0)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        for each in axes.child_axes:
            each.tick_params(labelsize=7)
        axes.set(xlabel="", ylabel="")
        for places, colour in (
            (wells if len(wells) <= _MOST_LABELS else {}, "black"),
            (picks, BLUE),
        ):
            for name, place in places.items():
                box = {"fc": "white", "ec": "none", "alpha": 0.75, "pad": 0.8}
                note = axes.annotate("", tuple(place), (4, 4), textcoords="offset points", bbox=box)
                note.set(**literal(name, 14), fontsize=6.5, color=colour, in_layout=False)
        for place in picks.values():
            axes.plot(*place, "*", ms=10, color=BLUE, mec="white", mew=0.5)
        scale = AnchoredSizeBar(
            axes.transData, length, "", "lower left", 0.3, size_vertical=height / 150
        )
        scale.txt_label._text.set(**literal(f"{length:,g} {unit}"), fontsize=7)
        axes.add_artist(scale)
    if plots[0].get_legend_handles_labels()[0]:
        figure.legend(
            *plots[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=6,
            frameon=False,
            fontsize=8,
        )
    return figure


def _wrapped(title: str, width: int) -> str:
    return textwrap.fill(literal(title, 3 * width)["text"], width)


def series_of(fit: DataFit) -> Iterator[tuple[str, np.ndarray]]:
    """The name and the rows, in time, of each well or gauge that has several."""
    observation = fit.observation
    if observation.times is None:
        return
    names = np.array(observation.names)
    if "test" in observation.columns:
        names = np.char.add(np.char.add(names, ", test "), observation.columns["test"])
    series = (
        np.unique(names, return_inverse=True)[1]
        if observation.series is None
        else observation.series
    )
    for number in dict.fromkeys(series.tolist()):
        rows = np.flatnonzero(series == number)
        if np.ptp(observation.times[rows]) > 0:
            yield str(names[rows[0]]), rows[observation.times[rows].argsort()]


def hydrographs(scene: Scene, fit: DataFit, band: np.ndarray) -> Figure | None:
    """The longest series, with the `band` `[2, m]` that holds 90 % of their predictions."""
    chosen = sorted(series_of(fit), key=lambda each: -len(each[1]))[:_MOST_SERIES]
    if not chosen or (times := fit.observation.times) is None:
        return None
    figure, plots = sheet(len(chosen), min(len(chosen), 3), 2.2)
    for axes, (name, rows) in zip(plots, chosen, strict=True):
        mean, reach = fit.predicted[rows], 1.645 * np.hypot(fit.spread, fit.noise)[rows]
        axes.fill_between(times[rows], mean - reach, mean + reach, color=BLUE, alpha=0.15, lw=0)
        axes.fill_between(times[rows], *band[:, rows], color=BLUE, alpha=0.45, lw=0)
        axes.plot(times[rows], mean, color=BLUE, lw=1)
        axes.plot(
            times[rows], fit.observed[rows], ".", color="black", ms=4 if len(rows) < 200 else 1
        )
        axes.set_xscale("log" if "test" in fit.observation.columns else "linear")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.tick_params(labelsize=8)
        label(axes, name, scene.time_label, fit.observation.unit)
    return figure


def fits_chart(scene: Scene, fits: Sequence[DataFit]) -> Figure:
    """A plot of simulated against observed values for each table."""
    figure, plots = sheet(len(fits), max(min(len(fits), 3), 2), 3.4)
    for axes, fit in zip(plots, fits, strict=True):
        unit = fit.observation.unit
        named = replace(
            scene,
            data_label=fit.observation.kind.replace("observation", "value")
            + f" ({unit})" * bool(unit),
        )
        panels.fit_plot(axes, named, fit)
        axes.set_title("")
    return figure


def budget_chart(flows: dict[str, dict[str, float]], unit: str) -> Figure:
    """A bar chart of the water balance: each item's mean, and its 90 % interval."""
    figure, (axes,) = sheet(1, 1, 0.9 + 0.3 * len(flows))
    mean, low, high = (
        np.array([each[key] for each in flows.values()], float)
        for key in ("mean", "lower", "upper")
    )
    axes.barh(range(len(flows)), mean, 0.6, color=np.where(mean > 0, BLUE, "#e08a3c"))
    axes.hlines(range(len(flows)), low, high, color="black")
    axes.axvline(0, color="0.3", lw=0.8)
    axes.set_yticks(
        range(len(flows)), [literal(name, 30)["text"] for name in flows], parse_math=False
    )
    axes.invert_yaxis()
    label(axes, "", "flow into the aquifer" + f" ({unit})" * bool(unit), "")
    return figure


def parameters_chart(pairs: dict[str, tuple[np.ndarray, np.ndarray, list[str]]]) -> Figure:
    """A plot of each parameter's prior and posterior.

    `pairs` has, for each name, the prior's draws, the posterior's, and the labels of its entries.
    """
    figure, plots = sheet(len(pairs), 3, 2.1)
    figure.set_layout_engine("constrained", hspace=0.12)
    for axes, (name, (prior, posterior, labels)) in zip(plots, pairs.items(), strict=True):
        if not labels:
            low, high = np.quantile(prior, [0.05, 0.95])
            log = bool(min(prior.min(), posterior.min()) > 0 and high > 20 * low)
            _histograms(axes, prior[:, 0], posterior[:, 0], log)
            axes.xaxis.set_major_locator(LogLocator(numticks=5) if log else MaxNLocator(4))
        else:
            shown = np.arange(len(labels))[:_MOST_BARS]
            for draws, colour, size in ((prior, GREY, 7), (posterior, BLUE, 3)):
                ends = np.quantile(draws[:, shown], [0.05, 0.95], 0)
                axes.vlines(shown, *ends, color=colour, lw=size * min(1, 18 / len(shown)))
            ticks = shown[:: math.ceil(len(shown) / 7)]
            texts = [literal(labels[n], 14)["text"] for n in ticks]
            axes.set_xticks(
                ticks, texts, parse_math=False, rotation=20 * (len("".join(texts)) > 26)
            )
            axes.set_xlim(-0.7, len(shown) - 0.3)
        axes.tick_params(labelsize=8)
        label(axes, name, "", "")
    return figure


def conflict_chart(reaches: Sequence[PriorReach]) -> Figure:
    """Each datum beside the range of the prior's predictions, in the order of their mean."""
    figure, plots = sheet(len(reaches), 1, 3.2)
    for axes, reach in zip(plots, reaches, strict=True):
        fit, order = reach.fit, reach.fit.predicted.argsort(kind="stable")
        place, kind, unit = order.argsort(), fit.observation.kind, fit.observation.unit
        axes.vlines(
            place,
            reach.low,
            reach.high,
            color=GREY,
            lw=min(6, 500 / len(place)),
            label="the prior's draws",
        )
        for rows, colour, name in (
            (~reach.beyond, BLUE, "measured"),
            (reach.beyond, RED, "out of reach"),
        ):
            axes.plot(place[rows], fit.observed[rows], "o", ms=3, color=colour, label=name)
        worst = np.argsort(np.abs(reach.distances) * reach.beyond)[::-1][: reach.beyond.sum()]
        for name, row in list({fit.observation.names[n]: n for n in worst[::-1]}.items())[-12:]:
            note = axes.annotate(
                "", (place[row], fit.observed[row]), (4, 4), textcoords="offset points"
            )
            note.set(**literal(name, 20), color=RED, fontsize=8, in_layout=False)
        axes.legend(frameon=False, fontsize=9, loc="best")
        axes.set_xticks([])
        label(
            axes,
            "",
            "the readings, in the order of the prior's mean",
            kind + f" ({unit})" * bool(unit),
        )
    return figure
