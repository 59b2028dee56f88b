"""`sample`: from a prior and a likelihood to a posterior."""

import math
import platform
import secrets
import time
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc import __version__, draws
from torchsmc.devices import check_memory, resolve_device
from torchsmc.errors import InputError, SamplingWarning, whole
from torchsmc.grid import PointValues
from torchsmc.io.saved_runs import SavedRun
from torchsmc.kernels import Kernel
from torchsmc.kernels.names import is_exact, name_of, resolve
from torchsmc.likelihoods import GaussianLikelihood, Likelihood, shows_predictions
from torchsmc.posterior import Posterior
from torchsmc.priors import FieldPrior, JointPrior, Prior
from torchsmc.report.progress import display
from torchsmc.resuming import run_saved
from torchsmc.smc.ranks import Ranks
from torchsmc.smc.sampler import Sampler
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import Particles
from torchsmc.smc.surrogate import Surrogate
from torchsmc.tensors import Values, map_values, plain_modes


def sample(
    prior: Prior,
    likelihood: Likelihood,
    *,
    particles: int = 1000,
    kernel: str | Kernel = "mixture-pcn",
    steps: int | None = None,
    seed: int | None = None,
    surrogate: Likelihood | Surrogate | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    batch_size: int | None = None,
    distributed: bool = True,
    start: str = "auto",
) -> Posterior:
    """Sample the posterior by tempered sequential Monte Carlo, and estimate the evidence.

    Args:
        prior: Maps standard normal coordinates `[batch, prior.dim]` to values.
        likelihood: Values `[batch, ...]` → log-likelihoods `[batch]`. NaN and −inf mean zero.
        particles: How many samples.
        kernel: `"mixture-pcn"`, `"hmc"`, `"pcn"`, `"pcn-gm"` or `"rw"`, which are exact; `"gm"` or
            `"kde"`, which are approximate; or a kernel object.
        steps: Moves in each layer. None moves until the particles have forgotten their start.
        seed: The source of all randomness. None draws one, which the result records.
        surrogate: A cheaper log-likelihood that screens the moves. The posterior stays exact.
        device: `"cpu"` (the default), `"cuda"`, or `"auto"` for CUDA if there is one.
        dtype: `torch.float64` (the default) or `torch.float32`. Weights are always float64.
        progress: Whether to show progress on standard error.
        checkpoint: A folder to save the run to, and to resume it from.
        batch_size: The most samples that the likelihood gets at once. None suits the device.
        distributed: Whether to share the evaluations among the ranks of a process group, if one
            has been set up. Every rank must then make the same call.
        start: `"prior"` tempers from the prior. `"linearised"` starts near the posterior, which
            needs a `GaussianLikelihood` with derivatives, and falls back to the prior if a guard
            fails. `"auto"` tries that with the default kernel.

    Raises:
        InputError: For arguments that cannot be used.
        SamplingError: If the run cannot reach temperature 1.

    Warns:
        SamplingWarning: For each entry of the result's `warnings`.
    """
    began = time.perf_counter()
    chosen = resolve(kernel)
    precision = torch.float64 if dtype is None else dtype
    settings = Settings(
        particles, chosen, steps, resolve_device(device), precision, batch_size, start
    )
    cheap = _checked_models(prior, likelihood, surrogate)
    data = len(likelihood.data) if isinstance(likelihood, GaussianLikelihood) else 0
    check_memory(settings.particles, prior.dim + 2 * data, settings.device, settings.dtype)
    ranks = Ranks(distributed)
    drawn = int(ranks.from_leader(lambda: b"%d" % secrets.randbits(32))) if seed is None else seed
    if whole("seed", drawn, 0) >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed}.")
    drawn, earlier, raised = int(drawn), 0.0, []

    def warn(message: str) -> None:
        raised.append(message)
        if ranks.leads:
            warnings.warn(message, SamplingWarning, stacklevel=3)

    if cheap is not None and not is_exact(chosen):
        warn(f"The kernel {name_of(chosen)!r} makes no moves to screen: the surrogate is not used.")
    store = None if checkpoint is None else SavedRun(Path(checkpoint), ranks, warn)
    sampler = Sampler(prior, likelihood, cheap, settings, ranks, store.journal if store else None)
    draws.seeded(sampler.generator, drawn)
    with display(sampler, progress and ranks.leads) as observer, plain_modes():
        if store is None:
            sampler.run(observer)
        else:
            drawn, earlier = run_saved(sampler, store, drawn, seed is not None, observer)
        for message in sampler.ledger.warnings:
            warn(message)
        return _posterior(sampler, drawn, raised, began - earlier)


def _checked_models(prior: Any, likelihood: Any, surrogate: Any) -> Surrogate | None:
    if not callable(prior) or not isinstance(getattr(prior, "dim", None), int):
        raise InputError(
            f"prior must be a Prior, such as a FieldPrior, not a {type(prior).__name__}."
        )
    if not callable(likelihood):
        raise InputError(f"likelihood must be callable, not a {type(likelihood).__name__}.")
    if surrogate is None:
        return None
    cheap = surrogate if isinstance(surrogate, Surrogate) else Surrogate(surrogate, prior)
    if not callable(cheap.likelihood):
        raise InputError(f"surrogate must be a callable log-likelihood, not {cheap.likelihood!r}.")
    if cheap.prior.dim > prior.dim:
        raise InputError(
            f"The surrogate's prior has {cheap.prior.dim} coordinates, more than the run's "
            f"{prior.dim}; it must read the leading ones."
        )
    return cheap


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


def _posterior(sampler: Sampler, seed: int, doubts: list[str], began: float) -> Posterior:
    particles, ledger, settings = sampler.particles, sampler.ledger, sampler.settings
    assert particles and ledger.log_evidence is not None and ledger.log_evidence_error is not None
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
        warnings=doubts,
        layers=tuple(ledger.layers),
        seconds=time.perf_counter() - began,
        settings={
            "steps": settings.steps,
            "start": settings.start,
            "why_not_linearised": ledger.unfit,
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
