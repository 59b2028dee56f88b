"""How well each method fits the history and foretells the drought, and the hindcast's picture."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas
from matplotlib.figure import Figure

from benchmarks import common
from benchmarks.edwards.study import DAY, Study, rms
from torchsmc import Posterior
from torchsmc.analysis.predictions import thinned

#: So many samples are solved again for the wells that were held out.
_SOLVED = 32
#: The forecasts that have readings, and their titles.
_GAUGES = {"comal": "Comal Springs (ft³/s)", "J-17": "J-17 (ft)", "J-27": "J-27 (ft)"}
_Z = 1.645


class Band(NamedTuple):
    """A mean and a 90 % interval, at the times of a gauge's readings."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Band":
        """Of `[samples, times]`, without the failed ones."""
        return cls(np.nanmean(samples, 0), *np.nanquantile(samples, [0.05, 0.95], 0))

    def with_noise(self, noise: float) -> "Band":
        """That of a reading, whose error is added in quadrature on each side."""
        below, above = (np.hypot(end - self.mean, _Z * noise) for end in self[1:])
        return Band(self.mean, self.mean - below, self.mean + above)

    def holds(self, readings: np.ndarray) -> str:
        """The share of them that is inside, and the mean width."""
        inside = (self.lower <= readings) & (readings <= self.upper)
        return f"{inside.mean():.0%} ({np.mean(self.upper - self.lower):.1f})"


def _rows(study: Study, name: str) -> tuple[int, np.ndarray, pandas.DataFrame]:
    """Which of the drought's tables has that gauge, in which rows; and those rows."""
    table = study.springs["drought"] if name == "comal" else study.heads["drought"]
    rows = (table.iloc[:, 0] == name).to_numpy()
    return int(name == "comal"), rows, table[rows]


def _written(study: Study, name: str, prefix: str) -> Band:
    """From the result's own table, where a flow is into the aquifer and in ft³/d."""
    table, times = pandas.read_csv(study.result / "forecast_series.csv"), _rows(study, name)[2].time
    own = table[table.name == name]
    mean, lower, upper = (np.interp(times, own.time, own[prefix + n]) for n in Band._fields)
    return (
        Band(-mean / DAY, -upper / DAY, -lower / DAY)
        if name == "comal"
        else Band(mean, lower, upper)
    )


def _history(study: Study, posterior: Posterior, peer: list[np.ndarray]) -> Iterator[list[str]]:
    heads, springs = study.heads["history"], study.springs["history"]
    held, comal = heads.held.to_numpy(), (springs.package == "comal").to_numpy()
    observed = heads["head (ft)"].to_numpy(), springs.iloc[:, -1].to_numpy()
    if not (path := study.result / "held-out.npy").exists():
        np.save(
            path, study.readings("history", thinned(study.problem, posterior, _SOLVED))[0][:, held]
        )
    fitted, flows = np.split(posterior.predictions.numpy(), [(~held).sum()], 1)
    own = [each[None] for each in study.in_tables("history", study.own("history"))]
    methods = {"the model's own": own, "torchsmc": None, "ES-MDA": peer}
    for method, found in methods.items():
        tables = (fitted, np.load(path), -flows[:, comal] / DAY)
        if found is not None and len(found):
            tables = (found[0][:, ~held], found[0][:, held], found[1][:, comal])
        elif found is not None:
            continue
        cells = []
        for samples, data in zip(
            tables, (observed[0][~held], observed[0][held], observed[1][comal]), strict=True
        ):
            each = np.nanmedian([rms(sample - data) for sample in samples])
            cells.append(
                f"{rms(np.nanmean(samples, 0) - data):.1f}" + f" ({each:.1f})" * (len(samples) > 1)
            )
        yield [method, *cells]


def _residuals(study: Study, posterior: Posterior) -> None:
    """Whether they bear the error model out."""
    problem, rows = study.problem, []
    values = problem.prior(posterior.coordinates[:1])
    noise = problem.likelihood.noise_levels(values, posterior.predictions[:1])
    whitened = problem.likelihood._standardised(posterior.predictions[:, None], noise, values)[:, 0]
    sizes = [len(each.values) for each in problem.data]
    for table, part in zip(problem.data, whitened.split(sizes, 1), strict=True):
        series = table.observation.series
        order = np.lexsort((table.observation.times, series))
        own, same = part.numpy()[:, order], np.diff(series[order]) == 0
        alike = np.corrcoef(own[:, :-1][:, same].ravel(), own[:, 1:][:, same].ravel())[0, 1]
        rows.append(
            [table.section, f"{rms(own):.2f}", f"{np.mean(np.abs(own) < _Z):.0%}", f"{alike:.2f}"]
        )
    common.table(
        ["whitened residuals", "RMS", "within ±1.645", "successive ones' correlation"], rows
    )


def _picture(study: Study, bands: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(9.6, 7.2), layout="constrained")
    for axes, (name, own) in zip(
        figure.subplots(len(bands), sharex=True), bands.items(), strict=True
    ):
        table = _rows(study, name)[2]
        years = 1947 + table.time / 365
        for key, colour in (("prior", "#c9ced4"), ("torchsmc", "#6fa8dc")):
            title = "before the data of 2001–12" if key == "prior" else "with those data"
            axes.fill_between(years, *own[key][1:], color=colour, lw=0, label=f"90 %, {title}")
        axes.plot(years, own["own"], color="#a12a21", lw=0.9, label="the model's own")
        axes.plot(years, table.iloc[:, -1], ".", color="black", ms=4, label="measured")
        axes.set_ylabel(_GAUGES[name])
    figure.legend(
        *axes.get_legend_handles_labels(), ncols=4, loc="outside upper center", frameon=False
    )
    return figure


def report(study: Study, out: Path) -> None:
    """Print the tables, and write the picture into `out`."""
    posterior, peer = Posterior.load(study.result), list[np.ndarray]()
    if (path := study.folder / "smoother.npz").exists():
        peer = list(np.load(path).values())
    print(
        f"\n{len(posterior.coordinates)} samples, {posterior.exact_evaluations} solves, of which "
        f"{posterior.failed_evaluations} failed.",
        *posterior.approximations,
        *posterior.warnings,
        sep="\n",
    )
    header = ["RMS error of the mean (of a sample)", "fitted heads", "held-out heads", "Comal"]
    common.table(header, _history(study, posterior, peer[:2]))
    _residuals(study, posterior)
    values = study.problem.prior(posterior.coordinates[:8])
    noises = [float(table.noise.of_each(values).mean()) for table in study.problem.data]
    own, bands, rows = study.in_tables("drought", study.own("drought")), {}, []
    for name in _GAUGES:
        which, chosen, table = _rows(study, name)
        readings, noise = table.iloc[:, -1].to_numpy(), noises[which] / DAY**which
        found = {"prior": _written(study, name, "prior_"), "torchsmc": _written(study, name, "")}
        found |= {"ES-MDA": Band.of(peer[2 + which][:, chosen])} if peer else {}
        bands[name] = found | {"own": own[which][chosen]}
        rows.append([name, "the model's own", f"{rms(own[which][chosen] - readings):.1f}", "", ""])
        for method, band in found.items():
            held = (each.holds(readings) for each in (band, band.with_noise(noise)))
            rows.append([name, method, f"{rms(band.mean - readings):.1f}", *held])
    common.table(
        ["drought", "", "RMS error", "in the 90 % interval (width)", "with a reading's error"], rows
    )
    dry = json.loads((study.result / "summary.json").read_text())["settings"]["forecasts"][
        "comal_head"
    ]
    chances = {"prior": dry["prior_probability_below"], "torchsmc": dry["probability_below"]}
    if peer:
        least = peer[3][:, _rows(study, "comal")[1]].min(1)
        chances["ES-MDA"] = np.mean(least[np.isfinite(least)] <= 0)
    common.table(
        ["", *chances], [["Comal falls dry", *(f"{each:.0%}" for each in chances.values())]]
    )
    common.save(_picture(study, bands), out, "edwards.png")
