"""`sample`: from a prior and a likelihood to a posterior."""

import inspect
import math
import secrets
import sys
import time as clock
import warnings
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from torchsmc._core import draws
from torchsmc._core.devices import check_memory, resolve_device
from torchsmc._core.errors import InputError, SamplingWarning, whole
from torchsmc._core.system import any_length
from torchsmc._core.tensors import plain_modes
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Kernel
from torchsmc.kernels.names import resolve
from torchsmc.likelihoods import GaussianLikelihood, Likelihood, shows_predictions
from torchsmc.linearised.records import DESCENTS
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.priors import Prior
from torchsmc.run import chains as independent
from torchsmc.run.earlier import Fitted, check_earlier, holds_the_posterior
from torchsmc.run.placement import placed
from torchsmc.run.posterior import Posterior
from torchsmc.run.progress import display
from torchsmc.run.ranks import Ranks
from torchsmc.run.records import RunSettings, about_the_kernel
from torchsmc.run.result import outcome, posterior_of
from torchsmc.run.resuming import run_saved
from torchsmc.run.sampler import Sampler
from torchsmc.run.saving.saved_run import SavedRun
from torchsmc.smc.state import Finding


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
    start: str | Posterior = "auto",
    chains: int = 1,
    descents: int = DESCENTS,
    time: float | None = None,
    thorough: bool | None = None,
) -> Posterior:
    """Sample the posterior by tempered sequential Monte Carlo, and estimate the evidence.

    Args:
        prior: Maps standard normal coordinates `[batch, prior.dim]` to values.
        likelihood: Values `[batch, ...]` → log-likelihoods `[batch]`. NaN and −inf mean zero.
        particles: How many samples.
        kernel: `"mixture-pcn"`, `"hmc"`, `"pcn"`, `"pcn-gm"` or `"rw"`, which are exact; `"gm"` or
            `"kde"`, which are approximate; or a kernel object.
        steps: Moves in each stage. None moves until the particles have forgotten their start.
        seed: The source of all randomness. None draws one, which the result records.
        surrogate: A cheaper log-likelihood, or a `Surrogate`. The posterior stays exact.
        device: `"cpu"` (the default), `"cuda"`, or `"auto"`, which times the model and takes the
            faster. The result's `settings` have the `device`, and `why_this_device`.
        dtype: `torch.float64` (the default) or `torch.float32`. Weights are always float64.
        progress: Whether to show progress on standard error.
        checkpoint: A folder to save the run to, and to resume it from.
        batch_size: The most samples that the likelihood gets at once. None suits the device.
        distributed: Whether to share the particles among the ranks of a process group, if one
            has been set up. Every rank must then make the same call.
        start: `"prior"` tempers from the prior. `"linearised"` starts near the posterior, which
            needs a `GaussianLikelihood`, and falls back to the prior if that proves
            unsuitable. `"auto"` tries that with the default kernel. An earlier result for the
            same prior starts the run from its samples, as when data have been added.
        chains: So many independent runs share the particles out. If they disagree, it warns.
        descents: From so many draws of the prior, the linearised start searches for other modes.
            It finds a basin that holds the share 4.6 / `descents` of the prior 99 times in 100.
        time: The seconds that the run may take. If the exact samples are not ready by then, it
            returns approximate ones, and says so in `approximations`. With a `checkpoint`, a later
            call goes on from there.
        thorough: Whether to spend hundreds of evaluations for each particle on checking that the
            particles have arrived. None does so for a small and quick model. The result's
            `settings` have the choice, and say how much was `checked`.

    Raises:
        InputError: For arguments that cannot be used.
        SamplingError: If the run cannot reach temperature 1.

    Warns:
        SamplingWarning: For each entry of the result's `warnings`.
    """
    began, precision = clock.monotonic(), torch.float64 if dtype is None else dtype
    each = independent.share_out(particles, chains)
    earlier, fitted = start if isinstance(start, Posterior) else None, None
    if earlier is not None:
        cheap = checked_models(prior, likelihood, surrogate)
        check_earlier(prior, earlier)
        if not shows_predictions(likelihood) and not (cheap and cheap.likelihood is None):
            fitted = Fitted(prior, earlier)
            surrogate = cheap and cheap.likelihood and fitted.weights(cheap.likelihood, cheap.prior)
            prior, likelihood = fitted.white, fitted.weights(likelihood)
    settings = RunSettings(
        each,
        resolve(kernel),
        steps,
        resolve_device(device),
        precision,
        batch_size,
        start="auto" if isinstance(start, Posterior) else start,
        chains=chains,
        descents=descents,
        time=time,
        thorough=thorough,
        earlier=earlier.coordinates
        if earlier and holds_the_posterior(earlier, likelihood)
        else None,
    )
    folder, ranks = None if checkpoint is None else any_length(checkpoint), Ranks(distributed)
    if device == "auto":
        cheap = checked_models(prior, likelihood, surrogate)
        settings = placed(prior, likelihood, cheap, settings, ranks, folder)
        if progress and ranks.leads:
            print(settings.why_this_device, file=sys.stderr)
    run = Run(prior, likelihood, surrogate, settings, ranks, progress, began=began)
    try:
        posterior = run.all(seed, folder)
    except RuntimeError as error:
        if "same device" in str(error):
            error.add_note(
                "torchsmc's modules follow the run's device by themselves. Move a prior or a model "
                f"of your own there with .to({str(settings.device)!r})."
            )
        raise
    assert posterior is not None
    return fitted.restored(posterior) if fitted else posterior


@dataclass
class Run:
    """What `sample` does. Unless the result is wanted `everywhere`, only the leader gets it."""

    prior: Prior
    likelihood: Likelihood
    surrogate: Likelihood | Surrogate | None
    settings: RunSettings
    ranks: Ranks
    progress: bool
    everywhere: bool = True
    began: float = field(default_factory=lambda: clock.monotonic())

    def all(self, seed: int | None, folder: Path | None) -> Posterior | None:
        """Every chain. The first is saved in `folder`, and the others below it."""
        settings, ranks, likelihood = self.settings, self.ranks, self.likelihood
        cheap = checked_models(self.prior, likelihood, self.surrogate)
        data = len(likelihood.data) if isinstance(likelihood, GaussianLikelihood) else 0
        numbers = self.prior.dim + 2 * data
        check_memory(settings.particles * settings.chains, numbers, settings.device, settings.dtype)
        drawn = int(ranks.from_leader(lambda: b"%d" % checked_seed(seed))) if seed is None else seed
        drawn, first = self._one(cheap, checked_seed(drawn), seed is not None, folder, 1)
        runs = [first]
        for chain in range(2, settings.chains + 1):
            below = folder and folder / f"chain-{chain}"
            runs.append(self._one(cheap, independent.seed_of(drawn, chain), True, below, chain)[1])
        if first is None or len(runs) == 1:
            return first
        with plain_modes():
            posterior, found = independent.combined([run for run in runs if run is not None])
        for finding in found:
            self._warn(finding.text)
        return posterior

    def _warn(self, message: str) -> None:
        if self.ranks.leads:
            warn_the_caller(message)

    def _one(
        self, cheap: Surrogate | None, seed: int, seed_given: bool, folder: Path | None, chain: int
    ) -> tuple[int, Posterior | None]:
        began, earlier, raised, settings = clock.perf_counter(), 0.0, [], self.settings

        def warn(finding: Finding) -> None:
            raised.append(finding)
            if finding.warns:
                self._warn(f"Chain {chain}: " * (settings.chains > 1) + finding.text)

        for finding in about_the_kernel(settings.kernel, cheap is not None):
            warn(finding)
        # A little of the time is kept for making the result.
        deadline = (
            self.began
            + (1 - TUNING.overhead_share / 2)
            * (settings.time or math.inf)
            * chain
            / settings.chains
        )
        store = None if folder is None else SavedRun(folder, self.ranks, warn)
        journal = store.journal if store else None
        sampler = Sampler(
            self.prior, self.likelihood, cheap, settings, self.ranks, journal, deadline
        )
        draws.seeded(sampler.generator, seed)
        with display(sampler, self.progress and self.ranks.leads) as observer, plain_modes():
            if store is None:
                sampler.run(observer)
            else:
                seed, earlier = run_saved(sampler, store, seed, seed_given, observer)
            state, particles = outcome(sampler, self.everywhere)
            for finding in state.findings:
                warn(finding)
            if not (self.everywhere or self.ranks.leads):
                return seed, None
            return seed, posterior_of(sampler, state, particles, seed, raised, began - earlier)


def warn_the_caller(message: str) -> None:
    """Give a `SamplingWarning`, as from the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("torchsmc."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SamplingWarning, stacklevel=level)


def checked_seed(seed: int | None) -> int:
    """Refuse a seed that torch cannot take. For None, draw one."""
    if seed is not None and whole("seed", seed, 0) >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed}.")
    return secrets.randbits(32) if seed is None else int(seed)


def checked_models(prior: Any, likelihood: Any, surrogate: Any) -> Surrogate | None:
    """Refuse what is no prior, likelihood or surrogate. Returns the last as a `Surrogate`."""
    if not callable(prior) or not isinstance(getattr(prior, "dim", None), int):
        raise InputError(
            f"prior must be a Prior, such as a FieldPrior, not a {type(prior).__name__}."
        )
    if not callable(likelihood):
        raise InputError(f"likelihood must be callable, not a {type(likelihood).__name__}.")
    if getattr(prior, "has_boreholes", False) and not hasattr(likelihood, "record"):
        raise InputError(
            "This likelihood would ignore the boreholes' logs. Give "
            "boreholes.likelihood(likelihood) in its place."
        )
    if surrogate is None:
        return None
    cheap = surrogate if isinstance(surrogate, Surrogate) else Surrogate(surrogate)
    learnt = cheap.likelihood is None and (cheap.learn or cheap.correction is not None)
    if not (callable(cheap.likelihood) or learnt):
        raise InputError(f"surrogate must be a callable log-likelihood, not {cheap.likelihood!r}.")
    if cheap.prior is not None and cheap.prior.dim > prior.dim:
        raise InputError(
            f"The surrogate's prior has {cheap.prior.dim} coordinates, more than the run's "
            f"{prior.dim}; it must read the leading ones."
        )
    return cheap
