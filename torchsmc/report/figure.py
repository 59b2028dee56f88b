"""`report.png`: one picture to judge a run by."""

import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsmc._core.atomic import replacing
from torchsmc._core.tensors import Values, field_of
from torchsmc.analysis.facies import LayerOfFacies
from torchsmc.analysis.residuals import DataFit, LogFit
from torchsmc.mixture.modes import Mode
from torchsmc.problem.observations import HEAD
from torchsmc.problem.scene import Scene
from torchsmc.report import panels
from torchsmc.report.text import printable
from torchsmc.report.words import headline
from torchsmc.run.posterior import Posterior

Panel = Callable[[Axes], None]
#: At most this many modes get a map of their mean.
_MOST_MODES = 6
#: At most this many pumping tests get a plot of their drawdowns.
_MOST_TESTS = 6
#: At most this many of a result's named maps are shown.
_MOST_MAPS = 8


def _field(values: Values) -> np.ndarray:
    return field_of(values).cpu().numpy()


def _maps(posterior: Posterior, scene: Scene, modes: list[Mode]) -> list[Panel]:
    fields = {} if scene.truth is None else {"Truth": scene.truth}
    if len(modes) > 1:
        for number, mode in enumerate(modes[:_MOST_MODES], start=1):
            fields[f"Mode {number} of {len(modes)}: weight {mode.weight:.2f}"] = _field(mode.mean)
    fields["Posterior mean" + (" over all modes" if len(modes) > 1 else "")] = _field(
        posterior.mean
    )
    draw, limits = partial(panels.field_map, scene=scene), panels.one_scale(fields)
    maps: list[Panel] = [
        partial(draw, values=values, title=title, bar=scene.field_label, **limits)
        for title, values in fields.items()
    ]
    title, bar = "Posterior standard deviation", f"sd of {scene.field_label}"
    return [*maps, partial(draw, values=_field(posterior.std), title=title, bar=bar, cmap="magma")]


def _facies_maps(scene: Scene, layers: Sequence[LayerOfFacies]) -> list[Panel]:
    """The top layer's samples beside their mean, and the probabilities of the first facies."""
    fields = ({} if scene.truth is None else {"Truth": scene.truth}) | layers[0].fields
    # The last facies has what the others leave.
    chances = [each for layer in layers for each in list(layer.probabilities.items())[:-1]]
    draw, limits = partial(panels.field_map, scene=scene), panels.one_scale(fields)
    return [
        *(
            partial(draw, values=v, title=t, bar=scene.field_label, **limits)
            for t, v in fields.items()
        ),
        *(
            partial(draw, values=values, title=title, bar="probability", **panels.PROBABILITY)
            for title, values in chances[:_MOST_MAPS]
        ),
    ]


def _named_maps(posterior: Posterior, scene: Scene, quantity: str) -> Iterator[Panel]:
    for name, values in [each for each in posterior.maps.items() if quantity in each[0]][
        :_MOST_MAPS
    ]:
        is_std, title = name.startswith("std"), name[0].upper() + name[1:]
        bar, colours = "sd of " * is_std + scene.field_label, "magma" if is_std else "viridis"
        yield partial(
            panels.field_map, scene=scene, values=values, title=title, bar=bar, cmap=colours
        )


def _fit_panels(scene: Scene, fit: DataFit) -> Iterator[Panel]:
    observation = fit.observation
    label = observation.kind + f" ({observation.unit})" * bool(observation.unit)
    scene = scene if observation.kind == HEAD else replace(scene, data_label=label)
    if "test" in observation.columns and observation.times is not None:
        for test in list(dict.fromkeys(observation.columns["test"]))[:_MOST_TESTS]:
            yield partial(panels.drawdown_plot, scene=scene, fit=fit, test=test)
        return
    placed = observation.kind == HEAD and np.isfinite(scene.points).all()
    if placed and (scene.truth is None or fit.flagged.any()):
        yield partial(panels.residual_map, scene=scene, fit=fit)
    yield partial(panels.fit_plot, scene=scene, fit=fit)


def _panels(
    posterior: Posterior,
    scene: Scene,
    modes: list[Mode],
    fits: list[DataFit],
    facies: Sequence[LayerOfFacies],
) -> list[Panel]:
    if facies:
        chosen = _facies_maps(scene, facies)
    elif scene.mapped:
        chosen = list(_named_maps(posterior, scene, scene.mapped))
    elif scene.grid.ndim == 1:
        samples = _field(posterior.samples)
        title = f"Samples and means of {len(modes)} modes" if len(modes) > 1 else "Samples and mean"
        chosen = [
            partial(panels.curves_plot, scene=scene, samples=samples, modes=modes, title=title),
            partial(panels.spread_plot, scene=scene, samples=samples, modes=modes),
        ]
    else:
        chosen = _maps(posterior, scene, modes)
    if np.isfinite(heads := posterior.maps.get("mean head", np.array(np.nan))).any():
        chosen.append(partial(panels.head_map, scene=scene, heads=heads))
    chosen += [
        panel for fit in fits if not isinstance(fit, LogFit) for panel in _fit_panels(scene, fit)
    ]
    curves = (panels.temperature_plot, panels.acceptance_plot)
    if len(posterior.stages) == 1:  # Each would be a single point.
        return chosen
    return [*chosen, *(partial(curve, posterior=posterior) for curve in curves)]


def save_figure(figure: Figure, path: Path, dpi: int = 130) -> None:
    """Write a PNG, whole or not at all."""
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script the font lacks.
        figure.savefig(temporary, format="png", dpi=dpi)


def write_report(
    path: Path,
    posterior: Posterior,
    scene: Scene,
    modes: list[Mode],
    fits: list[DataFit],
    facies: Sequence[LayerOfFacies] = (),
) -> None:
    """Draw the maps, the fits and the run's progress, and save them as a PNG at `path`."""
    chosen = _panels(posterior, scene, modes, fits, facies)
    columns = 2 if len(chosen) in (2, 4) else 4 if len(chosen) in (7, 8) else 3
    rows = math.ceil(len(chosen) / columns)
    texts = [printable(f"Warning: {text}") for text in posterior.warnings]
    lines = [line for text in texts for line in textwrap.wrap(text, 62 * columns, max_lines=3)]
    tall = 1.4 if scene.grid.lengths[-1] > 1.4 * scene.grid.lengths[0] else 1
    size = (4.9 * columns, 3.8 * tall * rows + 0.7 + 0.18 * len(lines))
    figure = Figure(figsize=size, layout="constrained")
    for place, panel in enumerate(chosen, start=1):
        panel(figure.add_subplot(rows, columns, place))
    if (len(scene.probes) or len(scene.pumps) or len(scene.logs) or scene.lines) and (
        posterior.maps or not scene.mapped
    ):
        figure.axes[0].legend(fontsize=8, loc="best")
    title = f"{panels.literal(scene.title)['text']}\n{headline(posterior)}"
    figure.suptitle(title, fontsize=12, parse_math=False)
    if lines:
        figure.supxlabel(
            "\n".join(lines), x=0.01, ha="left", fontsize=9, color=panels.RED, parse_math=False
        )
    save_figure(figure, path)
