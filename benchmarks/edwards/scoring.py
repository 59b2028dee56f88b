"""How well each method fits the history and foretells the drought, and the hindcast's picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas
from matplotlib.figure import Figure

from benchmarks import common
from benchmarks.edwards.study import DAY, PERIODS, Study, rms
from torchsmc import Posterior
from torchsmc.analysis.predictions import thinned

#: So many samples are solved again for the wells that were held out.
_SOLVED = 32
#: The forecasts that have readings, and their titles.
_GAUGES = {"comal": "Comal Springs (ft³/s)", "J-17": "J-17 (ft)", "J-27": "J-27 (ft)"}
_OWN, _PRIOR, _OURS = "the model's own", "prior", "torchsmc"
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
        return f"{inside.mean():.1%} ({np.mean(self.upper - self.lower):.1f})"


class Outcome(NamedTuple):
    """What one method gives.

    Attributes:
        history: `[samples, readings]` of the fitted heads, of those held out, and of Comal.
        bands: Of each gauge in the drought.
        dry: The probability that Comal falls dry in it.
    """

    history: tuple[np.ndarray, ...]
    bands: dict[str, Band]
    dry: float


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


def _comal(study: Study) -> np.ndarray:
    """Its rows among the history's springs."""
    return (study.springs["history"].package == "comal").to_numpy()


def _solved(study: Study, history: Sequence[np.ndarray], drought: Sequence[np.ndarray]) -> Outcome:
    """From the `Study.readings` of both periods."""
    held, (heads, springs) = study.heads["history"].held.to_numpy(), history
    places = {name: _rows(study, name) for name in _GAUGES}
    gauges = {name: drought[which][:, rows] for name, (which, rows, _) in places.items()}
    least = gauges["comal"].min(1)
    return Outcome(
        (heads[:, ~held], heads[:, held], springs[:, _comal(study)]),
        {name: Band.of(samples) for name, samples in gauges.items()},
        float(np.mean(least[np.isfinite(least)] <= 0)),
    )


def _sampled(study: Study, posterior: Posterior) -> dict[str, Outcome]:
    """From the result's files. Only the wells that were held out need more solves."""
    held = study.heads["history"].held.to_numpy()
    if not (path := study.result / "held-out.npy").exists():
        heads, _ = study.readings("history", thinned(study.problem, posterior, _SOLVED))
        np.save(path, heads[:, held])
    fitted, flows = np.split(posterior.predictions.numpy(), [(~held).sum()], 1)
    ours = (fitted, np.load(path), -flows[:, _comal(study)] / DAY)
    dry = posterior.settings["forecasts"]["comal_head"]
    return {
        method: Outcome(
            history,
            {name: _written(study, name, prefix) for name in _GAUGES},
            dry[prefix + "probability_below"],
        )
        for method, prefix, history in ((_PRIOR, "prior_", ()), (_OURS, "", ours))
    }


def _history(study: Study, outcomes: dict[str, Outcome]) -> None:
    table, springs = study.heads["history"], study.springs["history"].iloc[:, -1].to_numpy()
    heads, held = table["head (ft)"].to_numpy(), table.held.to_numpy()
    observed = heads[~held], heads[held], springs[_comal(study)]

    def errors(samples: np.ndarray, data: np.ndarray) -> str:
        each = np.nanmedian([rms(sample - data) for sample in samples])
        return f"{rms(np.nanmean(samples, 0) - data):.2f}" + f" ({each:.1f})" * (len(samples) > 1)

    common.table(
        ["RMS error of the mean (of a sample)", "fitted heads", "held-out heads", "Comal"],
        [
            [method, *map(errors, outcome.history, observed)]
            for method, outcome in outcomes.items()
            if outcome.history
        ],
    )


def _drought(study: Study, outcomes: dict[str, Outcome]) -> None:
    values, rows = study.problem.prior(study.with_our_noise()[None]), []
    noises = [float(table.noise.of_each(values).mean()) for table in study.problem.data]
    for name in _GAUGES:
        which, _, table = _rows(study, name)
        readings, noise = table.iloc[:, -1].to_numpy(), noises[which] / DAY**which
        for method, outcome in outcomes.items():
            band = outcome.bands[name]
            inside = [each.holds(readings) for each in (band, band.with_noise(noise))]
            error = f"{rms(band.mean - readings):.1f}"
            rows.append([name, method, error, *(["", ""] if method == _OWN else inside)])
    common.table(
        ["drought", "", "RMS error", "in the 90 % interval (width)", "with a reading's error"], rows
    )
    common.table(
        ["", *outcomes], [["Comal falls dry", *(f"{each.dry:.0%}" for each in outcomes.values())]]
    )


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


def _picture(study: Study, outcomes: dict[str, Outcome]) -> Figure:
    figure = Figure(figsize=(9.6, 7.2), layout="constrained")
    shades = {_PRIOR: ("#c9ced4", "before the data of 2001–12"), _OURS: ("#6fa8dc", "with them")}
    for axes, name in zip(figure.subplots(len(_GAUGES), sharex=True), _GAUGES, strict=True):
        table = _rows(study, name)[2]
        years = 1947 + table.time / 365
        for method, (colour, title) in shades.items():
            _, *ends = outcomes[method].bands[name]
            axes.fill_between(years, *ends, color=colour, lw=0, alpha=0.8, label=f"90 %, {title}")
        axes.plot(years, outcomes[_OWN].bands[name].mean, color="#a12a21", lw=0.9, label=_OWN)
        axes.plot(years, table.iloc[:, -1], ".", color="black", ms=4, label="measured")
        axes.set_ylabel(_GAUGES[name])
    figure.legend(
        *axes.get_legend_handles_labels(), ncols=4, loc="outside upper center", frameon=False
    )
    return figure


def report(study: Study, out: Path) -> None:
    """Print the tables of the methods that have been run, and write the picture into `out`."""
    own = ([each[None] for each in study.in_tables(name, study.own(name))] for name in PERIODS)
    outcomes = {_OWN: _solved(study, *own)}
    if study.result.exists():
        posterior = Posterior.load(study.result)
        print(
            f"\n{len(posterior.coordinates)} samples, {posterior.exact_evaluations} solves, of "
            f"which {posterior.failed_evaluations} failed.",
            *posterior.approximations,
            *posterior.warnings,
            sep="\n",
        )
        _residuals(study, posterior)
        outcomes |= _sampled(study, posterior)
        common.save(_picture(study, outcomes), out, "edwards.png")
    if (path := study.folder / "smoother.npz").exists():
        readings = list(np.load(path).values())
        outcomes["ES-MDA"] = _solved(study, readings[:2], readings[2:])
    _history(study, outcomes)
    _drought(study, outcomes)
