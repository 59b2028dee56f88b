"""The answers to a problem's questions: forecasts beside their prior, risks, and data worth."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc.analysis import left_out
from torchsmc.analysis.accounts import Failures
from torchsmc.analysis.answers import Account, Answer, ForecastSeries
from torchsmc.analysis.belonging import check_belongs
from torchsmc.analysis.pacing import MIN_SAMPLES, NO_DEADLINE, Deadline, ran_out, solves_for, total
from torchsmc.analysis.predictions import thinned
from torchsmc.analysis.scenario_runs import ScenarioRuns, batches_of, is_map
from torchsmc.analysis.worth import DataWorth, data_worth, shares
from torchsmc.problem.base import Problem
from torchsmc.problem.observations import HEAD
from torchsmc.problem.parameters import FIELD, Parameters
from torchsmc.problem.questions import Questions
from torchsmc.run.posterior import Posterior

#: Forecasts are made for at most this many draws of the prior.
_PRIOR_DRAWS = 400
#: A run with a time limit keeps time for this many of those draws.
_PLANNED_PRIOR_DRAWS = 64
#: The shares of variance and the noise are worked out for this many samples at a time.
_CHUNK_SAMPLES = 250
#: A parameter's share of a forecast's variance counts at most this many of its coordinates.
_MAX_SHARE_COORDINATES = 100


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
        series: For each forecast over a span of time, its mean over each time step; or, for
            an extreme, its reading at each one's end.
        failures: For each scenario by its name, how each sample fared in it: the `cause` of any
            failure, the time `since` which it holds, and each well's `shortfall`.
        wells: For each scenario, the wells in the order of those shortfalls.
    """

    forecasts: dict[str, Answer] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    candidates: list[str] = field(default_factory=list)
    worth: dict[str, DataWorth] = field(default_factory=dict)
    sources: dict[str, dict[tuple[str, str], float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    series: dict[str, ForecastSeries] = field(default_factory=dict)
    failures: dict[str, Failures] = field(default_factory=dict)
    wells: dict[str, list[str]] = field(default_factory=dict)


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
    posterior_runs = ScenarioRuns(problem.prior, questions, points, True)
    prior_runs = ScenarioRuns(problem.prior, questions, prior, False)
    posterior_runs.solve(deadline.before(_prior_solves(questions)))
    prior_runs.solve(deadline)
    results.warnings = [
        *ran_out("the forecasts", posterior_runs.solved, posterior_runs.wanted),
        *ran_out("the maps of drawdown", posterior_runs.mapped, posterior_runs.wanted_maps),
        *ran_out("the prior's forecasts", prior_runs.solved, prior_runs.wanted, "draws"),
    ]
    for scenario, failures in posterior_runs.by_scenario().items():
        pumping = scenario.model.pumping
        results.failures[scenario.name] = failures
        results.wells[scenario.name] = [well.label for well in pumping.wells] if pumping else []
        results.warnings += left_out.of_scenario(scenario, failures)
    both = (posterior_runs, prior_runs)
    for each in questions.forecasts:
        after, before = (Account.of(runs.value(each)) for runs in both)
        results.forecasts[each.name] = Answer(
            after.values, before.values, each.text, each.unit, each.threshold, after, before
        )
        readings = posterior_runs.readings[each.scenario, each.quantity.observation]
        results.warnings += left_out.of_forecast(each, after, readings)
        samples = torch.from_numpy(after.values)
        if samples.isfinite().sum() > 2 and samples[samples.isfinite()].std() > 0:
            results.sources[each.name] = _sources(problem, posterior, samples)
        if each.has_series and (times := each.quantity.observation.times) is not None:
            after, before = (Account.of(runs.series(each)) for runs in both)
            results.series[each.name] = ForecastSeries(
                times, after.values, before.values, after, before
            )
    results.maps = dict(posterior_runs.maps())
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
        (0, MIN_SAMPLES) if is_map(scenario, asked) else solves_for(count, particles)
        for (scenario, count, _), asked in batches_of(questions, True, particles).items()
    ]
    return total([*needs, (0, _prior_solves(questions))])


def _prior_solves(questions: Questions) -> int:
    """The solves for which a run with a time limit keeps time, to set the prior beside it."""
    return sum(count for _, count, _ in batches_of(questions, False, _PLANNED_PRIOR_DRAWS))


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
        if name != FIELD and name in prior.parts:
            leading = points[:, parameter.coordinates][:, :_MAX_SHARE_COORDINATES]
            share_of["parameter", name] = shares(samples[rows], leading, effective).sum()
    for name in (name for table in problem.data for name in table.observation.names):
        share_of["data", name] += next(of_data)
    share_of["parameter", FIELD] = 1 - sum(share_of.values())
    return {
        key: float(np.clip(share_of[key], 0, 1))
        for key in sorted(share_of, key=lambda key: -share_of[key])
    }
