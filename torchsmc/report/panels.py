"""Single plots. They draw on the axes given, and touch none of matplotlib's global settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsmc.analysis.distance import marginal_distance, marginals
from torchsmc.analysis.residuals import DataFit
from torchsmc.mixture.modes import Mode
from torchsmc.problem.scene import Scene
from torchsmc.report.text import printable
from torchsmc.run.posterior import Posterior

#: The colour of the posterior and its predictions.
BLUE = "#1f6fb2"
#: The colour of misfits, thresholds and warnings.
RED = "#c8372d"
#: How a map of probabilities is coloured.
PROBABILITY = {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}
_LINES = {"river": "#19b5f1", "head": "#1339c9", "drain": "#f08c00", "flux": "#d63fb1"}


def literal(text: str, most: int = 60) -> dict[str, Any]:
    """Properties that show a user's text as it is, never as TeX."""
    shown = printable(" ".join(text.split()))
    cut = shown if len(shown) <= most else shown[: most - 1] + "…"
    return {"text": cut, "parse_math": False, "usetex": False}


def label(axes: Axes, title: str, x: str, y: str) -> None:
    """Set a plot's title and its axes' labels, as literal text."""
    axes.set_title("", fontsize=11).set(**literal(title))
    axes.set_xlabel("").set(**literal(x))
    axes.set_ylabel("").set(**literal(y))


def _frame(axes: Axes, scene: Scene, title: str, artist: Any, bar: str) -> None:
    for ring in scene.outline:
        axes.plot(*ring.T, color="0.25", lw=0.5, zorder=0.9)
    for kind, colour in _LINES.items():
        if shapes := [vertices for each, vertices in scene.lines if each == kind]:
            axes.add_collection(
                LineCollection(shapes, colors=colour, lw=1.5, label=kind, zorder=0.95)
            )
    axes.set(xlim=scene.grid.bounds[0], ylim=scene.grid.bounds[1])
    width, height = scene.grid.lengths
    axes.set_box_aspect(min(max(height / width, 0.25), 3))
    axes.ticklabel_format(style="plain", useOffset=False)
    if max(abs(bound) for bound in scene.grid.bounds[0]) >= 1e4:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    label(axes, title, *scene.axis_labels)
    scale = axes.figure.colorbar(artist, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
    scale.ax.set_ylabel("").set(**literal(bar))


def field_map(
    axes: Axes, scene: Scene, values: np.ndarray, title: str, bar: str, **style: Any
) -> None:
    """A field on the nodes, interpolated, or on the cells; with the wells on top."""
    on_cells = values.shape == scene.grid.cells
    extent: Any = []
    for (low, high), count in zip(scene.grid.bounds, values.shape, strict=True):
        half = 0 if on_cells else (high - low) / (count - 1) / 2
        extent += [low - half, high + half]
    blocks = on_cells or np.isnan(values).any()
    style = {"interpolation": "nearest" if blocks else "bilinear", "cmap": "viridis", **style}
    image = axes.imshow(
        values.T, origin="lower", extent=extent, aspect="auto", interpolation_stage="data", **style
    )
    size = 11 if len(scene.points) < 500 else 2
    axes.scatter(
        scene.points[:, 0],
        scene.points[:, 1],
        s=size,
        c="white",
        edgecolors="black",
        linewidths=0.4,
    )
    for places, marker, name in (
        (scene.probes, "s", "measured T"),
        (scene.logs, "D", "logged borehole"),
        (scene.pumps, "v", "pumping well"),
        (scene.piezometers, "o", "observation well"),
    ):
        if len(places):
            axes.scatter(
                places[:, 0],
                places[:, 1],
                s=34,
                marker=marker,
                c="white",
                edgecolors="black",
                label=name,
            )
    _frame(axes, scene, title, image, bar)


def one_scale(fields: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The limits of one colour scale for all the `fields`."""
    return {
        "vmin": min(map(np.nanmin, fields.values())),
        "vmax": max(map(np.nanmax, fields.values())),
    }


def head_map(axes: Axes, scene: Scene, heads: np.ndarray) -> None:
    """The mean heads on the nodes, with their contours."""
    field_map(axes, scene, heads, "Mean head", scene.data_label, cmap="YlGnBu")
    if np.nanmax(heads) > np.nanmin(heads):
        x, y = (axis.numpy() for axis in scene.grid.axes)
        contours = axes.contour(x, y, heads.T, 12, colors="0.15", linewidths=0.5, zorder=0.8)
        axes.clabel(contours, list(contours.levels)[::2], fontsize=7)


def drawdown_plot(axes: Axes, scene: Scene, fit: DataFit, test: str) -> None:
    """One test's readings, and the mean fit to each well's."""
    times, names = fit.observation.times, np.array(fit.observation.names)
    assert times is not None
    order = times.argsort()[fit.observation.columns["test"][times.argsort()] == test]
    wells = list(dict.fromkeys(names[np.sort(order)].tolist()))
    for number, well in enumerate(wells):
        rows, colour = order[names[order] == well], f"C{number % 10}"
        axes.semilogx(times[rows], fit.predicted[rows], color=colour, lw=1)
        axes.semilogx(times[rows], fit.observed[rows], ".", color=colour, ms=4)
    blanks = ["·"] * len(wells[:10])
    legend = axes.legend(axes.lines[:20:2], blanks, frameon=False, fontsize=8, ncols=2)
    for text, well in zip(legend.get_texts(), wells, strict=False):
        text.set(**literal(well, 16))
    label(axes, f"Test {test}", scene.time_label, scene.data_label)


def residual_map(axes: Axes, scene: Scene, fit: DataFit) -> None:
    """Each well's residual, with the names of those that the model cannot fit."""
    dots = axes.scatter(
        scene.points[:, 0],
        scene.points[:, 1],
        c=fit.residuals,
        s=30,
        cmap="RdBu_r",
        vmin=-fit.limit,
        vmax=fit.limit,
        edgecolors="0.3",
        linewidths=0.4,
    )
    axes.scatter(
        scene.points[fit.flagged, 0],
        scene.points[fit.flagged, 1],
        s=150,
        facecolors="none",
        edgecolors=RED,
    )
    for index in np.argsort(-np.abs(fit.residuals))[: min(8, fit.flagged.sum())]:
        name = scene.names[index] if scene.names else f"point {index + 1}"
        place = tuple(scene.points[index])
        note = axes.annotate("", place, (7, 7), textcoords="offset points", color=RED, fontsize=8)
        note.set(**literal(name, 24), in_layout=False)
    title = f"Residuals: {fit.flagged.sum() or 'no'} misfit{'' if fit.flagged.sum() == 1 else 's'}"
    _frame(axes, scene, title, dots, "(observed − predicted) / noise")


def fit_plot(axes: Axes, scene: Scene, fit: DataFit) -> None:
    """Plot one table's predictions against its observations, with the misfits in red."""
    reach = 2 * np.hypot(fit.spread, fit.noise)
    for chosen, colour, name in (
        (~fit.flagged, BLUE, "mean ± 2 sd, noise included"),
        (fit.flagged, RED, "misfit"),
    ):
        if chosen.any():
            points = (fit.observed[chosen], fit.predicted[chosen], reach[chosen])
            axes.errorbar(
                *points, fmt="o", ms=3, color=colour, elinewidth=0.6, alpha=0.8, label=name
            )
    axes.axline((fit.observed.mean(),) * 2, slope=1, color="0.4", lw=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.legend(frameon=False, fontsize=9, loc="upper left")
    label(axes, "Data fit", f"observed {scene.data_label}", f"predicted {scene.data_label}")


def temperature_plot(axes: Axes, posterior: Posterior) -> None:
    """The temperature of each stage."""
    stages = range(1, len(posterior.stages) + 1)
    axes.semilogy(stages, posterior.temperatures[1:], "o-", ms=4, color=BLUE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label(axes, "Tempering", "stage", "temperature")


def acceptance_plot(axes: Axes, posterior: Posterior) -> None:
    """Acceptance, effective share and remaining correlation of each stage."""
    stages = posterior.stages
    curves = {
        "acceptance": [stage.acceptance for stage in stages],
        "effective share": [
            stage.ess * posterior.chains / len(posterior.coordinates) for stage in stages
        ],
        "correlation left": [stage.correlation for stage in stages],
        "second stage": [stage.second_acceptance for stage in stages],
    }
    for (name, values), style in zip(curves.items(), ("o-", "s--", "^:", "d-."), strict=True):
        if np.isfinite(values).any():
            axes.plot(range(1, len(stages) + 1), values, style, ms=4, label=name)
    axes.set(ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9, ncols=2, loc="upper center")
    label(axes, "Moves", "stage", "share")


def curves_plot(
    axes: Axes, scene: Scene, samples: np.ndarray, modes: list[Mode], title: str
) -> None:
    """Samples of a 1-D field, and each mode's mean."""
    x = scene.grid.axes[0].numpy()
    for number, mode in enumerate(modes):
        members = samples[mode.indices.cpu().numpy()]
        colour = f"C{number % 10}"
        axes.plot(x, members[:: max(1, len(members) // 25)].T, color=colour, lw=0.4, alpha=0.3)
        axes.plot(x, members.mean(0), color=colour, lw=1.6, label=f"weight {mode.weight:.3f}")
    axes.margins(0, 0.22)
    axes.legend(frameon=False, fontsize=9, ncols=2, loc="upper center")
    label(axes, title, scene.axis_labels[0], scene.field_label)


def spread_plot(axes: Axes, scene: Scene, samples: np.ndarray, modes: list[Mode]) -> None:
    """Each mode's standard deviation along a 1-D field."""
    for mode in modes:
        axes.plot(scene.grid.axes[0].numpy(), samples[mode.indices.cpu().numpy()].std(0))
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    title = "Standard deviation" + (" within each mode" if len(modes) > 1 else "")
    label(axes, title, scene.axis_labels[0], f"sd of {scene.field_label}")


def plot_marginals(
    posteriors: Mapping[str, Any], coefficients: tuple[int, ...] = (0, 3, 6, 9, 12, 15)
) -> Figure:
    """The marginal densities of some whitened KL coefficients, for each named posterior.

    The last is the reference: the legend gives the others' `marginal_distance` from it.
    """
    *_, reference = posteriors.values()
    rows = -(-len(coefficients) // 3)
    figure = Figure(figsize=(11, 2.9 * rows + 0.5), layout="constrained")
    panels = [figure.add_subplot(rows, 3, place + 1) for place in range(len(coefficients))]
    names = []
    for name, posterior in posteriors.items():
        densities = marginals(posterior, reference, max(coefficients) + 1)
        gap = (
            ""
            if posterior is reference
            else f": distance {marginal_distance(posterior, reference):.3f}"
        )
        names.append(f"{name}{gap}")
        for axes, index in zip(panels, coefficients, strict=True):
            axes.plot(densities.positions[index].cpu(), densities.density[index].cpu())
            label(axes, "", f"whitened coefficient {index + 1}", "density")
    legend = figure.legend(
        panels[0].lines, ["·"] * len(names), loc="outside upper center", ncols=4, frameon=False
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(**literal(name))
    return figure
