"""From a finished sampler to its `Posterior`."""

import math
import platform
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc import __version__, draws
from torchsmc.grid import PointValues
from torchsmc.kernels.names import is_exact, name_of
from torchsmc.likelihoods import GaussianLikelihood, Likelihood, shows_predictions
from torchsmc.posterior import Posterior
from torchsmc.priors import FieldPrior, JointPrior, Prior
from torchsmc.smc.sampler import Sampler
from torchsmc.smc.state import Particles
from torchsmc.tensors import Values, map_values


def _values(prior: Prior, coordinates: Tensor, rows: int) -> Values:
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


def _observed(likelihood: Likelihood) -> dict[str, np.ndarray]:
    if not isinstance(likelihood, GaussianLikelihood):
        return {}
    columns = {"value": likelihood.data}
    if isinstance(likelihood.noise, Tensor):
        columns["noise"] = likelihood.noise
    last = list(likelihood.modules())[-1]
    if isinstance(last, PointValues) and len(last.points) == len(likelihood.data):
        columns |= dict(zip("xy", last.points.T, strict=False))
    return {name: column.cpu().numpy() for name, column in columns.items()}


def _pointwise(
    likelihood: Likelihood, samples: Values, particles: Particles, seed: int
) -> dict[str, Any]:
    """Each datum's log-likelihood, and a new measurement of it, for each sample."""
    if not shows_predictions(likelihood):
        return {}
    predictions = particles.predictions.double()
    noise = likelihood.noise_levels(samples, predictions)
    logs = likelihood._log_peaks(noise) - likelihood._standardised(predictions, noise).square() / 2
    if not torch.allclose(logs.sum(1), particles.log_likelihood, rtol=1e-2, atol=0.5):
        return {}  # A subclass has a density of its own.
    normal = draws.normal(
        predictions.shape, draws.seeded(torch.Generator(logs.device), seed + 1), logs.dtype
    )
    replicates = predictions + likelihood._errors(normal, noise)
    return {
        "pointwise": logs.to(particles.predictions),
        "replicates": replicates.to(particles.predictions),
    }


def posterior_of(
    sampler: Sampler, particles: Particles, seed: int, doubts: list[str], began: float
) -> Posterior:
    """Given all of its `particles`."""
    ledger, settings, learner = sampler.ledger, sampler.settings, sampler.aid.learner
    assert ledger.log_evidence is not None and ledger.log_evidence_error is not None
    prior = sampler.target.prior
    parts = prior.parts if isinstance(prior, JointPrior) else {"u": prior}
    samples = _values(prior, particles.coordinates, sampler.target.rows)
    return Posterior(
        samples=samples,
        **_pointwise(sampler.target.likelihood, samples, particles, seed),
        coordinates=particles.coordinates,
        log_likelihood=particles.log_likelihood,
        predictions=particles.predictions,
        log_evidence=ledger.log_evidence,
        log_evidence_error=ledger.log_evidence_error,
        kernel=name_of(settings.kernel),
        exact=is_exact(settings.kernel),
        start=ledger.start,
        effective_samples=len(particles) / max(ledger.inflation) if ledger.inflation else math.nan,
        seed=seed,
        exact_evaluations=ledger.exact_evaluations,
        surrogate_evaluations=ledger.surrogate_evaluations,
        failed_evaluations=ledger.failed_evaluations,
        solves_saved=ledger.solves_saved,
        surrogate_scatter=math.nan
        if ledger.surrogate_scatter is None
        else ledger.surrogate_scatter,
        correction=learner.network
        if learner and learner.learns and not ledger.surrogate_failed
        else None,
        warnings=doubts,
        layers=tuple(ledger.layers),
        seconds=time.perf_counter() - began,
        settings={
            "steps": settings.steps,
            "start": settings.start,
            "why_not_linearised": ledger.unfit,
            "surrogate_role": "was dropped" if ledger.surrogate_failed else ledger.surrogate_role,
            "device": settings.device.type,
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
        grids={name: part.grid for name, part in parts.items() if isinstance(part, FieldPrior)},
        observed=_observed(sampler.target.likelihood),
    )
