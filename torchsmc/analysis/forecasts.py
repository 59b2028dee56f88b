"""The answers to a problem's questions: forecasts beside their prior, risks, and data worth."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.cost import samples_at_once
from torchsmc._core.errors import InputError, SolveError
from torchsmc.analysis.belonging import check_belongs
from torchsmc.analysis.pacing import (
    MIN_SAMPLES,
    NO_DEADLINE,
    Deadline,
    SolveClock,
    chunk_size,
    ran_out,
    solves_for,
    spread_out,
    total,
)
from torchsmc.analysis.predictions import thinned
from torchsmc.analysis.worth import DataWorth, data_worth, shares
from torchsmc.problem.base import Problem
from torchsmc.problem.factors import carried
from torchsmc.problem.observations import HEAD, Observation
from torchsmc.problem.parameters import FIELD, Parameters
from torchsmc.problem.questions import Forecast, Questions, Scenario
from torchsmc.run.posterior import Posterior

#: Forecasts are made for at most this many draws of the prior.
_PRIOR_DRAWS = 400
#: A run with a time limit keeps time for this many of those draws.
_PLANNED_PRIOR_DRAWS = 64
#: The shares of variance and the noise are worked out for this many samples at a time.
_CHUNK_SAMPLES = 250
#: The samples that are solved at a time have at most this many readings in all.
_CHUNK_READINGS = 2**23
#: A parameter's share of a forecast's variance counts at most this many of its coordinates.
_MAX_SHARE_COORDINATES = 100
Key = tuple[Scenario, Observation]
#: Solves of one scenario: it, their number, and whether the problem file states that number.
Batch = tuple[Scenario, int, bool]


class Answer(NamedTuple):
    """One forecast.

    Attributes:
        samples: Its value for each of the posterior's samples, without noise. It is NaN for one
            that was not run or that failed, and infinite for a travel time if no particle arrived.
        prior: Its value for each draw of the prior.
        text, unit, threshold: What it is, as the problem file has it.
    """

    samples: np.ndarray
    prior: np.ndarray
    text: str
    unit: str
    threshold: float | None

    def statistics(self) -> dict[str, float]:
        """The columns of `forecasts.csv`; NaN for one that is not known."""
        columns: dict[str, float] = {}
        for prefix, draws in (("", self.samples), ("prior_", self.prior)):
            known, finite = draws[~np.isnan(draws)], draws[np.isfinite(draws)]
            row = dict.fromkeys(("mean", "std", "lower", "upper", "probability_below"), np.nan)
            if len(finite) > 1:
                row |= {"mean": finite.mean(), "std": finite.std(ddof=1)}
            if len(known):
                method: Any = "linear" if len(finite) == len(known) else "inverted_cdf"
                row["lower"], row["upper"] = np.quantile(known, [0.05, 0.95], method=method)
            if len(known) and self.threshold is not None:
                row["probability_below"] = np.mean(known < self.threshold)
            columns |= {prefix + name: float(number) for name, number in row.items()}
        return columns | {"samples": int((~np.isnan(self.samples)).sum())}


class ForecastSeries(NamedTuple):
    """A forecast's quantity at each of the `times` of its span.

    `samples` has the posterior's values and `prior` the prior's, both `[draws, times]`.
    """

    times: np.ndarray
    samples: np.ndarray
    prior: np.ndarray

    def statistics(self) -> dict[str, np.ndarray]:
        """The columns of `forecast_series.csv`."""
        pairs = zip(self.samples.T, self.prior.T, strict=True)
        rows = [Answer(*pair, "", "", None).statistics() for pair in pairs]
        names = [p + n for p in ("", "prior_") for n in ("mean", "std", "lower", "upper")]
        return {"time": self.times} | {n: np.array([row[n] for row in rows]) for n in names}


@dataclass
class ForecastResults:
    """What `forecast` finds.

    Attributes:
        forecasts: Each by its name: its `samples`, those of its `prior`, and its `statistics()`.
        maps: The maps of each scenario's drawdown and each capture zone, on the result's grid.
        candidates, worth: The names of the possible wells, and each forecast's `data_worth` of
            them.
        sources: For each forecast, the share of its variance that is due to each parameter's prior,
            and to the errors of each well's or gauge's data.
        warnings: Any about samples that were left out, or on which a scenario failed.
        series: For each forecast over a span of time, its readings at the end of each time step.
    """

    forecasts: dict[str, Answer] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    candidates: list[str] = field(default_factory=list)
    worth: dict[str, DataWorth] = field(default_factory=dict)
    sources: dict[str, dict[tuple[str, str], float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    series: dict[str, ForecastSeries] = field(default_factory=dict)


def forecast(problem: Problem, posterior: Posterior) -> ForecastResults:
    """Answer a problem file's scenarios, forecasts and data worth from a posterior's samples.

    The posterior may have been saved for an earlier version of the file, with other questions. One
    of another prior, model or data is refused.
    """
    if problem.questions is None:
        raise InputError(
            "The problem asks nothing. Add [[forecasts]] or [[scenarios]] to its file."
        )
    check_belongs(problem, posterior)
    return answer(problem, posterior)


def answer(
    problem: Problem, posterior: Posterior, deadline: Deadline = NO_DEADLINE
) -> ForecastResults:
    """Answer the problem's questions, without checking that the posterior belongs to it.

    The prior's draws and the posterior's samples are solved until the `deadline`.
    """
    questions, results = problem.questions, ForecastResults()
    assert questions is not None and isinstance(problem.prior, Parameters)
    points, generator = posterior.coordinates.cpu().double(), torch.Generator().manual_seed(0)
    shape = min(len(points), _PRIOR_DRAWS), points.shape[1]
    prior = torch.randn(shape, dtype=points.dtype, generator=generator)
    posterior_runs = _Runs(problem.prior, questions, points, True)
    prior_runs = _Runs(problem.prior, questions, prior, False)
    posterior_runs.solve(deadline.before(_prior_solves(questions)))
    prior_runs.solve(deadline)
    for each in questions.forecasts:
        samples = posterior_runs.value(each)
        fields = (
            samples.numpy(),
            prior_runs.value(each).numpy(),
            each.text,
            each.unit,
            each.threshold,
        )
        results.forecasts[each.name] = Answer(*fields)
        if each.has_series and (times := each.quantity.observation.times) is not None:
            results.series[each.name] = ForecastSeries(
                times, posterior_runs.series(each), prior_runs.series(each)
            )
        if lost := int(samples.isinf().sum()):
            results.warnings.append(
                f"In {lost} samples no particle arrives, so {each.name} is infinite there. Its "
                f"mean "
                "and its standard deviation are those of the others."
            )
        if samples.isfinite().sum() > 2 and samples[samples.isfinite()].std() > 0:
            results.sources[each.name] = _sources(problem, posterior, samples)
    results.maps, results.warnings = (
        dict(posterior_runs.maps()),
        [
            *ran_out("the forecasts", posterior_runs.solved, posterior_runs.wanted),
            *ran_out("the maps of drawdown", posterior_runs.mapped, posterior_runs.wanted_maps),
            *ran_out("the prior's forecasts", prior_runs.solved, prior_runs.wanted, "draws"),
            *posterior_runs.warnings(),
            *results.warnings,
        ],
    )
    if questions.candidates:
        results.candidates, noise = list(questions.candidates.names), questions.noise
        heads = posterior_runs.readings[questions.scenarios[0], questions.candidates]
        if noise is None:
            table = next(table for table in problem.data if table.observation.kind == HEAD)
            noise = float(
                table.noise.of_each(thinned(problem, posterior, _CHUNK_SAMPLES))
                .square()
                .mean()
                .sqrt()
            )
        for name in results.sources:
            samples = torch.from_numpy(results.forecasts[name].samples)
            if (samples.isfinite() & heads.isfinite().all(1)).sum() > 2:
                results.worth[name] = data_worth(samples, heads, noise)
    return results


def solves_needed(questions: Questions, particles: int) -> tuple[int, int]:
    """The least solves that the answers need: for each sample, and a fixed number more.

    A map of drawdown needs only `MIN_SAMPLES`.
    """
    needs = [
        (0, MIN_SAMPLES) if _is_map(scenario, asked) else solves_for(count, particles)
        for (scenario, count, _), asked in _batches(questions, True, particles).items()
    ]
    return total([*needs, (0, _prior_solves(questions))])


def _prior_solves(questions: Questions) -> int:
    """The solves for which a run with a time limit keeps time, to set the prior beside it."""
    return sum(count for _, count, _ in _batches(questions, False, _PLANNED_PRIOR_DRAWS))


def _batches(questions: Questions, whole: bool, count: int) -> dict[Batch, list[Observation]]:
    """The observations that are solved together, for at most `count` points.

    The maps and the candidate wells are among them only if `whole`.
    """
    asked = dict[Key, int | None]()
    for each in questions.forecasts:
        asked[each.scenario, each.quantity.observation] = each.quantity.samples
        if each.before and each.scenario.baseline:
            asked[each.scenario.baseline, each.before.observation] = each.before.samples
    for pair in ((s, s.baseline) for s in questions.scenarios if whole and s.has_drawdown):
        asked |= {(one, one.model.heads): None for one in pair if one and one.model.heads}
    if whole and questions.candidates:
        asked[questions.scenarios[0], questions.candidates] = None
    batches = defaultdict(list)
    for (scenario, observation), samples in asked.items():
        most = samples or scenario.model.affordable([observation])
        batches[scenario, min(most, count), bool(samples)].append(observation)
    return batches


def _is_map(scenario: Scenario, asked: list[Observation]) -> bool:
    """Whether nothing is `asked` but the heads for a map of drawdown."""
    return all(each is scenario.model.heads for each in asked)


class _Runs:
    """Every scenario, solved at some `points` for all that is asked of it.

    Args:
        whole: Whether the maps and the candidate wells are solved for too.

    Attributes:
        readings: `[points, m]`, NaN for a point that was not run. Maps are summed up instead.
        solved, wanted: How many points were solved, and how many would be without a deadline.
        mapped, wanted_maps: Those two numbers for the maps that need solves of their own.
    """

    def __init__(
        self, prior: Parameters, questions: Questions, points: Tensor, whole: bool
    ) -> None:
        self.questions, self.count, self._prior, self._points = (
            questions,
            len(points),
            prior,
            points,
        )
        self.readings: dict[Key, Tensor] = {}
        self._sums: dict[Scenario | str, Tensor] = {}
        self._failed: dict[Scenario, dict[int, bool]] = defaultdict(dict)
        self._mapped = [each for each in questions.scenarios if whole and each.has_drawdown]
        self._batches = _batches(questions, whole, len(points))
        self._maps = {key for key, asked in self._batches.items() if _is_map(key[0], asked)}
        self.solved = 0
        self.wanted = max((key[1] for key in self._batches.keys() - self._maps), default=0)
        self.mapped, self.wanted_maps = 0, max((key[1] for key in self._maps), default=0)

    def solve(self, deadline: Deadline) -> None:
        """Solve the points until the `deadline`. The maps give way to the forecasts before that."""
        scenarios, order = self.questions.scenarios, spread_out(self.count)
        solvers = {key: key[0].model.solver(asked) for key, asked in self._batches.items()}
        clock = SolveClock(deadline, max(map(samples_at_once, solvers.values()), default=1))
        periods, redrawn = [each.times for each in scenarios], [each.redrawn for each in scenarios]
        generator = torch.Generator().manual_seed(1)
        for first, last in pairwise(self._cuts()):
            # The draws go by chunks that do not depend on the clock, so no sample's values do.
            drawn = carried(
                self._prior, self._points[order[first:last]], periods, generator, redrawn
            )
            values = dict(zip(scenarios, drawn, strict=True))
            for start, stop in pairwise(deadline.stops(first, last)):
                due = [key for key in solvers if stop <= key[1]]
                needed = sum(max(key[1] - start, 0) for key in solvers)
                if start >= MIN_SAMPLES and needed > clock.solves_left() and {*due} - self._maps:
                    solvers = {key: each for key, each in solvers.items() if key not in self._maps}
                    due = [key for key in due if key in solvers]
                for piece in clock.pieces(start, stop, len(due)) if due else ():
                    rows, read = order[piece], dict[Key, Tensor]()
                    within = slice(piece.start - first, piece.stop - first)
                    for key in due:
                        some = {name: part[within] for name, part in values[key[0]].items()}
                        read |= self._solved(key[0], solvers[key], self._batches[key], some, rows)
                    self._keep(read, rows)
                    self.solved = piece.stop
                    self.mapped = piece.stop if self._maps & {*due} else self.mapped
                if self.solved < stop:
                    return

    def _cuts(self) -> list[int]:
        """Where the points are cut into chunks: as memory allows, and wherever a batch ends."""
        sizes = (sum(each.size for each in asked) for asked in self._batches.values())
        size = min(max(_CHUNK_READINGS // max(sizes, default=1), 8), chunk_size(self._prior.dim))
        ends = [count for _, count, _ in self._batches]
        return sorted({*range(0, max(ends, default=0), size), *ends})

    def _solved(
        self, scenario: Scenario, solve: Any, asked: list[Observation], values: Any, rows: Tensor
    ) -> dict[Key, Tensor]:
        try:
            solution = solve(values)
            tables = [each.read(solution).double() for each in asked]
        except SolveError:
            tables = [torch.full((len(rows), each.size), torch.nan).double() for each in asked]
        failed, known = torch.cat(tables, 1).isnan().all(1).tolist(), self._failed[scenario]
        known |= {
            row: fails or known.get(row, False)
            for row, fails in zip(rows.tolist(), failed, strict=True)
        }
        return {(scenario, each): table for each, table in zip(asked, tables, strict=True)}

    def _keep(self, read: dict[Key, Tensor], rows: Tensor) -> None:
        """Store the readings of the points `rows`, and add to the sums for the maps."""
        for scenario in self._mapped:
            low, high = (
                read.get((each, each.model.heads))
                for each in (scenario, scenario.baseline)
                if each and each.model.heads
            )
            if low is not None and high is not None:
                # Where only the scenario leaves a cell dry, the drawdown is beyond any limit.
                fall, solved = high - low, low.isfinite().any(1, keepdim=True) & high.isfinite()
                beyond = solved & ~(fall <= (scenario.limit or 0))
                self._add(scenario, [fall.isfinite(), fall, fall.square(), solved, beyond])
        for each in self.questions.forecasts:
            key = (each.scenario, each.quantity.observation)
            if each.quantity.zone and key in read:
                self._add(each.name, [read[key][:, 1:].isfinite(), read[key][:, 1:]])
        quantities = [
            q for each in self.questions.forecasts for q in (each.quantity, each.before) if q
        ]
        widths = {quantity.observation: len(quantity.weights) for quantity in quantities}
        for key, table in read.items():
            if key[1] is not key[0].model.heads:
                table = table[:, : widths.get(key[1])]
                self.readings.setdefault(
                    key, table.new_full((self.count, table.shape[1]), torch.nan)
                )[rows] = table

    def _add(self, key: Scenario | str, tables: list[Tensor]) -> None:
        self._sums[key] = self._sums.get(key, 0) + torch.stack(
            [t.double().nansum(0) for t in tables]
        )

    def value(self, asked: Forecast) -> Tensor:
        """The forecast's value at each point, `[points]`."""
        readings = self.readings[asked.scenario, asked.quantity.observation]
        baseline = asked.before and asked.scenario.baseline
        return asked.of(
            readings,
            self.readings[baseline, asked.before.observation]
            if baseline and asked.before
            else None,
        )

    def series(self, asked: Forecast) -> np.ndarray:
        """The readings of a forecast that `has_series`, less any baseline's, `[points, times]`."""
        readings = self.readings[asked.scenario, asked.quantity.observation]
        if asked.before and asked.scenario.baseline:
            readings = readings - self.readings[asked.scenario.baseline, asked.before.observation]
        return readings.numpy()

    def _in_cells(self) -> Iterator[tuple[str, Tensor]]:
        for key, sums in self._sums.items():
            if isinstance(key, str):
                yield f"probability of the capture zone of {key}", sums[1] / sums[0]
                continue
            mean = sums[1] / sums[0]
            yield f"mean drawdown in {key.name}", mean
            yield (
                f"std drawdown in {key.name}",
                (sums[2] / sums[0] - mean.square()).clamp(min=0).sqrt(),
            )
            if key.limit:
                yield (
                    f"probability of a drawdown over {key.limit:g} in {key.name}",
                    sums[4] / sums[3],
                )

    def maps(self) -> Iterator[tuple[str, np.ndarray]]:
        """The name and array of each map in each layer; none if the model has no coordinates."""
        model = self.questions.scenarios[0].model
        for name, values in self._in_cells() if model.placement.grid else ():
            for which, (cells, columns) in model.layers().items():
                yield name + which, model.placement.as_map(values.numpy()[cells], columns)

    def warnings(self) -> Iterator[str]:
        """A warning for each scenario that failed on any sample."""
        for scenario, failed in self._failed.items():
            if count := sum(failed.values()):
                named = f"The scenario {scenario.name}" if scenario.name else "The model as it is"
                yield (
                    f"{named} found no solution on {count:,} of {len(failed):,} samples. Its "
                    "forecasts are those of the others, and may understate the risk."
                )


def _sources(
    problem: Problem, posterior: Posterior, samples: Tensor
) -> dict[tuple[str, str], float]:
    """The shares of a forecast's variance, by `("parameter" or "data", name)`, largest first.

    The field is given the share that is left, which includes whatever is not linear.
    """
    likelihood: Any = problem.likelihood
    rows, prior = samples.isfinite(), problem.prior
    assert isinstance(prior, Parameters)
    points, predictions = (
        each.cpu().double()[rows] for each in (posterior.coordinates, posterior.predictions)
    )
    pieces = zip(
        map(prior, points.split(_CHUNK_SAMPLES)), predictions.split(_CHUNK_SAMPLES), strict=True
    )
    residuals = torch.cat(
        [likelihood._standardised(p, likelihood.noise_levels(v, p), v) for v, p in pieces]
    )
    effective = float(np.fmin(posterior.effective_samples, len(points)))
    of_data, share_of = (
        iter(shares(samples[rows], residuals, effective)),
        defaultdict[tuple[str, str], float](float),
    )
    for name, parameter in prior.named.items():
        if name != FIELD:
            leading = points[:, parameter.coordinates][:, :_MAX_SHARE_COORDINATES]
            share_of["parameter", name] = shares(samples[rows], leading, effective).sum()
    for name in (name for table in problem.data for name in table.observation.names):
        share_of["data", name] += next(of_data)
    share_of["parameter", FIELD] = 1 - sum(share_of.values())
    return {
        key: float(np.clip(share_of[key], 0, 1))
        for key in sorted(share_of, key=lambda key: -share_of[key])
    }
