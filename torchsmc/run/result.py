"""From a finished sampler to its `Posterior`."""

import math
import platform
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.grid import Grid, PointValues
from torchsmc._core.tensors import Values, map_values
from torchsmc._core.tuning import TUNING
from torchsmc._core.version import __version__
from torchsmc.kernels.base import name_of
from torchsmc.kernels.particles import Particles
from torchsmc.likelihoods import GaussianLikelihood, Likelihood, shows_predictions
from torchsmc.linearised.approximate.samples import ApproximateSamples
from torchsmc.priors import FieldPrior, JointPrior, Prior
from torchsmc.priors.correlated import GridField
from torchsmc.run import records
from torchsmc.run.posterior import Posterior
from torchsmc.run.records import RunState
from torchsmc.run.sampler import Sampler
from torchsmc.smc.diagnostics.findings import largest_misfit
from torchsmc.smc.state import Finding, StageRecord


def values_of(prior: Prior, coordinates: Tensor, rows: int) -> Values:
    """`prior(coordinates)`, without a second copy of the result in memory."""
    count = len(coordinates)
    values = map_values(lambda part: part.new_empty(count, *part.shape[1:]), prior(coordinates[:1]))
    for first in range(0, count, rows):
        piece = prior(coordinates[first : first + rows])
        pairs = (
            [(values[k], piece[k]) for k in values]
            if isinstance(values, dict)
            else [(values, piece)]
        )
        for whole_part, part in pairs:
            whole_part[first : first + rows] = part
    return values


def grids_of(prior: Prior) -> dict[str, Grid]:
    """The grid of each part of the `prior` that is a field on one, by the part's name."""
    parts = prior.parts if isinstance(prior, JointPrior) else {"u": prior}
    return {n: part.grid for n, part in parts.items() if isinstance(part, FieldPrior | GridField)}


def _observed(likelihood: Likelihood) -> dict[str, np.ndarray]:
    if not isinstance(likelihood, GaussianLikelihood):
        return {}
    columns = {"value": likelihood.data}
    if isinstance(likelihood.noise, Tensor):
        columns["noise"] = (
            likelihood.noise if likelihood._marginal is None else likelihood._marginal
        )
    last = list(likelihood.modules())[-1]
    if isinstance(last, PointValues) and len(last.points) == len(likelihood.data):
        columns |= dict(zip("xyz", last.points.T, strict=False))
    return {name: column.cpu().numpy() for name, column in columns.items()}


def _pointwise(
    likelihood: Likelihood, samples: Values, particles: Particles, seed: int
) -> dict[str, Any]:
    """Each datum's log-likelihood, and a new measurement of it, for each sample."""
    if not shows_predictions(likelihood):
        return {}
    predictions = particles.predictions.double()
    noise = likelihood.noise_levels(samples, predictions)
    logs = (
        likelihood._log_normalisers(noise)
        - likelihood._standardised(predictions, noise, samples).square() / 2
    )
    if not _is_the_density(logs.sum(1), particles):
        return {}  # A subclass has a density of its own.
    normal = draws.normal(
        predictions.shape, draws.seeded(torch.Generator(logs.device), seed + 1), logs.dtype
    )
    replicates = predictions + likelihood._errors(normal, noise, samples)
    return {
        "pointwise": logs.to(particles.predictions),
        "replicates": replicates.to(particles.predictions),
    }


def about_the_fit(sampler: Sampler, particles: Particles) -> Iterator[Finding]:
    """A finding if even the best of the `particles` is far from the data, for their noise."""
    likelihood, target = sampler.target.likelihood, sampler.target
    if not (shows_predictions(likelihood) and len(particles)):
        return
    best = particles[particles.log_likelihood.topk(min(TUNING.few_points, len(particles))).indices]
    predictions, values = best.predictions.double(), target.prior(best.coordinates)
    noise = likelihood.noise_levels(values, predictions)
    misfits = likelihood._standardised(predictions, noise, values).square().sum(1)
    gaussian = likelihood._log_normalisers(noise).sum(-1) - misfits / 2
    count, least = predictions.shape[1], float(misfits.min())
    if least > largest_misfit(count) and _is_the_density(gaussian, best):
        yield Finding(
            "poor-fit",
            f"Even the best samples do not fit the data: their χ² is {least:,.0f}, for {count:,} "
            "data. The model may be wrong, its prior too narrow, or the noise too small; or a "
            "narrow optimum was not found.",
        )


def _is_the_density(gaussian: Tensor, particles: Particles) -> bool:
    """Whether the `gaussian` log-likelihoods are the particles', which a subclass's may not be."""
    return torch.allclose(gaussian, particles.log_likelihood, rtol=1e-2, atol=0.5)


def approximate_outcome(state: RunState, samples: ApproximateSamples) -> tuple[RunState, Particles]:
    """The state to report of approximate `samples`, as if one stage had made them, and those."""
    particles, method, log_evidence, findings = samples
    nan, count = math.nan, len(particles)
    stage = StageRecord(1.0, count, log_evidence, nan, nan, 0, nan, 0, state.spent_on_rungs, method)
    return replace(
        state,
        stages=[stage],
        findings=findings,
        start="linearised",
        inflation=[1.0],
        descents=0,
        components=1,
        pareto_k=None,
        log_evidence=log_evidence,
        log_evidence_error=nan,
    ), particles


def outcome(sampler: Sampler, everywhere: bool) -> tuple[RunState, Particles]:
    """The state to report, and all the particles, which the sampler gives up.

    If the time ran out, they are the plan's approximate ones, or else those of the last stage.
    """
    state, population, plan = sampler.state, sampler.population, sampler.plan
    sampler.population = None
    state = replace(
        state,
        findings=[*state.findings],
        exact_evaluations=state.exact_evaluations + state.spent_on_rungs,
    )
    if state.log_evidence is None and plan and (samples := plan.samples()):
        state.failed_evaluations += plan.progress.failures
        return approximate_outcome(state, samples)
    assert population is not None
    particles, shards = population.particles, sampler.shards(population)
    if state.log_evidence is None:
        particles = sampler.reference.in_prior(particles)
        state.log_evidence = math.nan
        state.log_evidence_error = math.nan
        state.findings += records.about_the_temperature(state.temperature)
    state.findings += records.about_the_method(state, sampler.settings)
    particles = shards.particles(particles) if everywhere else shards.on_the_leader(particles)
    if state.temperature == 1:
        state.findings += about_the_fit(sampler, particles)
    return state, particles


def posterior_of(
    sampler: Sampler,
    state: RunState,
    particles: Particles,
    seed: int,
    found: list[Finding],
    began: float,
) -> Posterior:
    """Given its `outcome`, and all that was `found` on the way."""
    settings = sampler.settings
    approximations = [finding.text for finding in found if finding.approximate]
    assert state.log_evidence is not None and state.log_evidence_error is not None
    prior = sampler.target.prior
    samples = values_of(prior, particles.coordinates, sampler.target.rows)
    return Posterior(
        samples=samples,
        **_pointwise(sampler.target.likelihood, samples, particles, seed),
        coordinates=particles.coordinates,
        log_likelihood=particles.log_likelihood,
        predictions=particles.predictions,
        log_evidence=state.log_evidence,
        log_evidence_error=state.log_evidence_error,
        kernel=name_of(settings.kernel) or type(settings.kernel).__name__,
        exact=not approximations,
        approximations=approximations,
        diagnostics={finding.code: finding.text for finding in found},
        start=state.start,
        effective_samples=len(particles) / max(state.inflation) if state.inflation else math.nan,
        seed=seed,
        exact_evaluations=state.exact_evaluations,
        surrogate_evaluations=state.surrogate_evaluations,
        failed_evaluations=state.failed_evaluations,
        solves_saved=state.solves_saved,
        surrogate_scatter=math.nan if state.surrogate_scatter is None else state.surrogate_scatter,
        correction=sampler.surrogate.learnt(state),
        warnings=[finding.text for finding in found if finding.warns],
        layers=tuple(state.stages),
        seconds=time.perf_counter() - began,
        settings={
            **getattr(sampler.target.likelihood, "record", dict)(),  # What it says of its data.
            "steps": settings.steps,
            "start": settings.start,
            "time": settings.time,
            "finished": sampler.state.log_evidence is not None,
            "descents": state.descents,
            "components": state.components,
            "pareto_k": state.pareto_k,
            "thorough": bool(state.thorough),
            "checked": dict(zip(("particles", "steps"), state.checked, strict=True)),
            "why_not_linearised": state.unfit,
            "surrogate_role": "was dropped" if state.surrogate_failed else state.surrogate_role,
            "device": settings.device.type,
            "why_this_device": settings.why_this_device,
            "dtype": str(settings.dtype).removeprefix("torch."),
            "batch_size": settings.batch_size,
            "threads": torch.get_num_threads(),
            "ranks": sampler.target.ranks.size,
            "versions": {
                "torchsmc": __version__,
                "torch": str(torch.__version__),
                "numpy": np.__version__,
                "python": platform.python_version(),
            },
        },
        grids=grids_of(prior),
        observed=_observed(sampler.target.likelihood),
    )
