"""All that a run makes of its samples: fits, maps, the water balance and predictions."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
import torch
from torch import Tensor

from torchsmc.analysis import facies, left_out, residuals
from torchsmc.analysis.belonging import sampled_inputs
from torchsmc.analysis.forecasts import ForecastResults, answer, solves_needed
from torchsmc.analysis.intervals import tabulated
from torchsmc.analysis.pacing import MIN_SAMPLES, RAN_OUT, Deadline, ran_out, solves_for, total
from torchsmc.analysis.predictions import Solutions, thinned
from torchsmc.problem.base import Problem
from torchsmc.problem.model import MappedQuantity, Placement
from torchsmc.problem.observations import HEAD, Columns
from torchsmc.problem.parameters import Parameters
from torchsmc.run.posterior import Posterior

#: So many samples check the model's solver after sampling.
_CHECKED_SAMPLES = 4
#: A parameter with so many values in each sample is written in single precision. A thousand
#: samples of it would otherwise take 400 MB.
_MIN_VALUES_IN_SINGLE = 50_000


class Results(NamedTuple):
    """The `posterior` as it is saved, its `fits`, and the `predictions` and `answers` asked for."""

    posterior: Posterior
    fits: list[residuals.DataFit]
    predictions: Columns | None = None
    answers: ForecastResults | None = None


def compact(problem: Problem, samples: Tensor) -> Tensor:
    """The `samples` in single precision if each has very many values, and else unchanged."""
    has_many = problem.model and samples[0].numel() >= _MIN_VALUES_IN_SINGLE
    return samples.float() if has_many else samples


def solves_afterwards(problem: Problem, particles: int) -> tuple[int, int]:
    """The least solves that `analyse` needs: for each of up to `particles` samples, and besides."""
    if problem.model is None:
        return 0, 0
    parts = (0, MIN_SAMPLES), _for_questions(problem, particles), _for_request(problem, particles)
    return total(parts)


def _for_questions(problem: Problem, particles: int) -> tuple[int, int]:
    return solves_needed(problem.questions, particles) if problem.questions else (0, 0)


def _for_request(problem: Problem, particles: int) -> tuple[int, int]:
    if not (problem.request and problem.model):
        return 0, 0
    return solves_for(problem.model.affordable([problem.request.observation]), particles)


def analyse(problem: Problem, posterior: Posterior, deadline: float = math.inf) -> Results:
    """Complete a posterior with its places, maps, forecasts and warnings.

    Samples are solved again until the `deadline`, on the monotonic clock. The maps take only the
    time that the forecasts and the predictions leave.
    """
    fits, scene, model = residuals.data_fits(problem, posterior), problem.scene, problem.model
    fit_warnings = [
        *residuals.misfit_warnings(problem, fits),
        *residuals.untold(problem, posterior),
    ]
    fit_warnings += residuals.serial_warnings(problem, fits)
    outdated = [*posterior.settings.get("warnings_of_forecasts", ())]
    # These say which data are missed, and so take the place of the sampler's.
    outdated += [posterior.diagnostics.get("poor-fit")] * bool(fit_warnings)
    warnings = [
        *problem.warnings,
        *(w for w in posterior.warnings if w not in outdated),
        *fit_warnings,
    ]
    of_facies = facies.probabilities(problem, posterior)
    if model is None:
        posterior = replace(posterior, maps=posterior.maps | of_facies)
        observed = posterior.observed | dict(zip("xy" * len(fits), scene.points.T, strict=False))
        grids = {"u": scene.grid}
        return Results(replace(posterior, warnings=warnings, grids=grids, observed=observed), fits)

    warnings += model.check(thinned(problem, posterior, _CHECKED_SAMPLES))
    placement, requested = model.placement, problem.request and problem.request.observation
    count, end = len(posterior.coordinates), Deadline(deadline)
    for_questions, for_request = (
        each * count + fixed
        for each, fixed in (_for_questions(problem, count), _for_request(problem, count))
    )
    mapping = list(filter(None, [model.heads, model.balance]))
    solutions = Solutions(problem, posterior, mapping, end.before(for_questions + for_request))
    cut = ran_out("the maps of heads and the water balance", solutions.solved, solutions.wanted)
    cut += left_out.of_solutions("maps of heads and the water balance", solutions.failed)
    fields = placement.in_cells(posterior.samples["u"].cpu())
    mapped = model.mapped(fields, solutions.values, solutions.heads) if placement.grid else {}
    flows = {}
    if model.balance:
        flows = dict(
            zip(model.balance.names, (table := solutions.read(model.balance)).T, strict=True)
        )
        flows |= {"storage and the rest": -table.sum(1)} if model.stores else {}
    answers, predictions = ForecastResults(), None
    if problem.questions:
        answers = answer(problem, posterior, end.before(for_request))
    if requested:
        again = Solutions(problem, posterior, [requested], end)
        predictions = again.predict(requested)
        cut += ran_out("the predictions", again.solved, again.wanted)
        cut += left_out.of_solutions("predictions", again.failed)
    described = residuals.described(problem)
    if len(problem.data) > 1:
        described["is_head"] = (described["kind"] == HEAD).astype(np.int8)
    assert isinstance(problem.prior, Parameters)
    maps = _maps(placement, mapped) | of_facies | answers.maps
    settings = {
        **model.record(len(solutions.values["u"])),
        "units": {name: each.unit for name, each in problem.prior.named.items() if each.unit},
        "water_balance": tabulated(flows),
        "unit_of_flow": model.balance.unit if model.balance else "",
        "forecasts": {name: each.statistics() for name, each in answers.forecasts.items()},
        "warnings_of_forecasts": [*cut, *answers.warnings],
        "cut_short": any(text.startswith(RAN_OUT) for text in [*cut, *answers.warnings]),
        "crs": placement.crs and placement.crs.to_wkt(),
        "grid_mapping": placement.crs and _grid_mapping(placement.crs),
        "map_units": _map_units(problem, maps),
        "inputs": sampled_inputs(problem),
    }
    named = problem.prior.named
    samples = {
        name: named[name].stored(compact(problem, named[name].restored(part)))
        for name, part in posterior.samples.items()
    }
    axes = {name: tuple(each.axes) for name, each in named.items()} | {"u": placement.dimensions}
    posterior = replace(
        posterior,
        samples=samples | {"u": placement.as_arrays(compact(problem, fields))},
        dimensions={name: each for name, each in axes.items() if each},
        labels={
            axis: list(labels)
            for each in named.values()
            for axis, labels in each.axes.items()
            if labels
        },
        grids={"u": placement.grid} if placement.grid else {},
        observed=posterior.observed | described,
        maps=maps,
        forecasts={
            name: torch.from_numpy(each.samples) for name, each in answers.forecasts.items()
        },
        forecast_ranges={
            name: torch.from_numpy(np.stack(each.account[:2], 1))
            for name, each in answers.forecasts.items()
        },
        forecast_causes={
            name: torch.from_numpy(each.account.cause) for name, each in answers.forecasts.items()
        },
        warnings=list(dict.fromkeys([*warnings, *cut, *answers.warnings])),
        settings=posterior.settings | settings,
    )
    return Results(posterior, fits, predictions, answers if problem.questions else None)


def _grid_mapping(crs: Any) -> dict[str, Any]:
    """The CF conventions' attributes of a `crs`, beside its WKT."""
    # pyproj warns of any parameter that CF has no name for. The WKT has them all.
    with catch_warnings(action="ignore"):
        return {key: value for key, value in crs.to_cf().items() if key != "crs_wkt"}


def _map_units(problem: Problem, maps: Iterable[str]) -> dict[str, str]:
    """The unit of `x`, of `y` and of each of the `maps`, as UDUNITS has it; empty if not known."""
    assert problem.model is not None and isinstance(problem.prior, Parameters)
    (place, head), named = problem.model.map_units, problem.prior.named
    units = {"x": place, "y": place}
    for name in maps:
        statistic, _, quantity = name.partition(" ")
        if statistic == "probability" or quantity.startswith("ln "):
            units[name] = "1"
        elif (factor := named.get(quantity.partition(",")[0])) is not None:
            units[name] = head if getattr(factor, "offset", False) else "1"
        else:
            units[name] = head
    return units


def _maps(placement: Placement, mapped: dict[str, MappedQuantity]) -> Columns:
    """Each quantity's mean and standard deviation, over the samples that have a value."""
    maps = {}
    for name, (samples, columns) in mapped.items():
        masked = np.ma.masked_invalid(samples.astype(float, copy=False))
        for statistic, values in (("mean", masked.mean(0)), ("std", masked.std(0, ddof=1))):
            maps[f"{statistic} {name}"] = placement.as_map(values.filled(np.nan), columns)
    return maps
