"""Which device a run with `device="auto"` takes: the one on which it should end sooner."""

import math
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from torchsmc._core import devices, draws
from torchsmc._core.cost import Cost
from torchsmc._core.errors import InputError
from torchsmc._core.tensors import CPU, plain_modes
from torchsmc._core.tuning import TUNING
from torchsmc.likelihoods import Likelihood
from torchsmc.linearised import trials
from torchsmc.linearised.differences import residuals_of
from torchsmc.linearised.laplace import laplace_map
from torchsmc.linearised.reference import expected_evaluations
from torchsmc.models.base import SampleBySample
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.priors import Prior
from torchsmc.run import choice
from torchsmc.run.ranks import Ranks
from torchsmc.run.records import RunSettings
from torchsmc.run.saving.saved_run import saved_device
from torchsmc.smc.state import Unsuitable
from torchsmc.smc.target import Target, block_rows


def placed(
    prior: Prior,
    likelihood: Likelihood,
    cheap: Surrogate | None,
    settings: RunSettings,
    ranks: Ranks,
    saved: Path | None,
) -> RunSettings:
    """Those `settings`, with the CPU in place of their GPU if that is faster, and the reason.

    A run that is `saved` in that folder stays where it began, so that it resumes bit for bit.
    """
    if settings.device.type == "cpu":
        return replace(settings, why_this_device="The run is on the CPU, for torch finds no GPU.")
    models = {"the model": (prior, likelihood)}
    if cheap is not None and cheap.likelihood is not None:
        models["the surrogate"] = (cheap.prior or prior, cheap.likelihood)

    def decided() -> bytes:
        if begun_on := saved and saved_device(saved):
            return bytes([begun_on != "cpu"]) + b"it was begun there"
        with plain_modes():
            on_the_gpu, why = _decided(models, settings, ranks.size)
        return bytes([on_the_gpu]) + why.encode()

    answer = ranks.from_leader(decided)
    device = settings.device if answer[0] else CPU
    text = f"The run is on {devices.described(device)}, for {answer[1:].decode()}."
    return replace(settings, device=device, why_this_device=text)


class _CannotRun(Exception):
    """A model has failed on a device. A user's may do that in any way."""


def _decided(
    models: dict[str, tuple[Prior, Likelihood]], settings: RunSettings, ranks: int
) -> tuple[bool, str]:
    """Whether to take the GPU, and why. The last of the `models` makes most of the evaluations."""
    gpu, count = settings.device, settings.particles * settings.chains
    dim = models["the model"][0].dim
    models = {name: model for name, model in models.items() if not _stays_on_the_host(model[1])}
    if not models:
        return False, "the model is solved there in any case"

    def targets(device: torch.device) -> dict[str, Target]:
        return {
            name: Target(*model, settings.batch_size or block_rows(dim, device), exact=False)
            for name, model in models.items()
        }

    def batch_seconds(device: torch.device, sharing: int) -> float:
        seconds = 0.0
        for name, target in targets(device).items():
            try:
                seconds += _seconds(target, -(-count // sharing), device, settings)
            except Exception as error:
                where = "CPU" if device == CPU else "GPU"
                raise _CannotRun(
                    f"{name} does not run on the {where} ({_first_line(error)})"
                ) from error
        return seconds

    try:
        on_the_cpu = batch_seconds(CPU, ranks)
    except _CannotRun as error:
        return True, str(error)
    timed = f"a batch of {count:,} samples takes {1000 * on_the_cpu:.3g} ms on the CPU"
    start_up, gain = (
        TUNING.gpu_start_seconds * (not devices.has_started()),
        on_the_cpu - TUNING.gpu_launch_seconds,
    )
    busiest = [*targets(CPU).values()][-1]
    if min(TUNING.typical_batches * gain, settings.time or math.inf) <= start_up or (
        (1 + TUNING.max_rounds) * gain <= start_up
        and _batches(busiest, settings) * gain <= start_up
    ):
        return False, f"{timed}, and the run would not repay starting the GPU"
    try:
        devices.check_memory(count, dim, gpu, settings.dtype)
        on_the_gpu = batch_seconds(gpu, min(ranks, devices.gpu_count())) + TUNING.gpu_launch_seconds
    except InputError:
        return False, "its particles do not fit the GPU's memory"
    except _CannotRun as error:
        return False, str(error)
    return on_the_gpu < on_the_cpu, f"{timed} and {1000 * on_the_gpu:.3g} ms on the GPU"


def _stays_on_the_host(likelihood: Likelihood) -> bool:
    """Whether a part of it says that it is solved on the CPU, as a program or a server is."""
    parts = likelihood.modules() if isinstance(likelihood, nn.Module) else ()
    return any(
        isinstance(part, SampleBySample) or getattr(part, "stays_on_the_host", False)
        for part in parts
    )


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")


def _seconds(target: Target, count: int, device: torch.device, settings: RunSettings) -> float:
    """How long it takes to draw and evaluate so many particles, by timing some batches."""
    generator = draws.seeded(torch.Generator(device), 0)

    def solve(size: int) -> None:  # The count of failures makes it wait for a GPU.
        target.evaluate(draws.normal((size, target.prior.dim), generator, settings.dtype))

    seconds = TUNING.overhead_share * min(
        TUNING.gpu_start_seconds, TUNING.overhead_share * (settings.time or math.inf)
    )
    return Cost.measured(solve, min(count, target.rows), seconds).seconds(count)


def _batches(target: Target, settings: RunSettings) -> float:
    """About how often a run will evaluate its particles, by the linearised start's first steps."""
    generator = draws.seeded(torch.Generator(CPU), 0)
    if not choice.wants_linearised(settings, target):
        return TUNING.typical_batches
    model = residuals_of(target, settings.dtype, generator)
    if isinstance(model, Unsuitable) or isinstance(
        rto := laplace_map(model, generator), Unsuitable
    ):
        return TUNING.typical_batches
    curved = not trials.is_enough(trials.Trial.of(model, rto, TUNING.trial_draws, generator))
    return sum(expected_evaluations(len(rto.directions), curved, settings)) / settings.particles
