"""One run of `sample.py`: check, sample, write."""

import os
import re
import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchsmc._core.devices import check_memory
from torchsmc._core.errors import InputError, SamplingWarning, whole
from torchsmc._core.identity import checksum
from torchsmc._core.system import any_length, typed
from torchsmc.analysis import preview
from torchsmc.analysis.belonging import check_belongs
from torchsmc.analysis.results import solves_afterwards
from torchsmc.cli import folders
from torchsmc.cli.choose import choose
from torchsmc.cli.cluster import process_group
from torchsmc.cli.common import say
from torchsmc.cli.options import ProblemOptions, RunOptions
from torchsmc.kernels.names import resolve
from torchsmc.linear import library
from torchsmc.linearised.records import DESCENTS
from torchsmc.problem.base import Problem
from torchsmc.problem.surrogates import COARSE, LEARN, cheap_likelihood, describe
from torchsmc.report import files
from torchsmc.run.chains import share_out
from torchsmc.run.placement import placed
from torchsmc.run.posterior import Posterior
from torchsmc.run.ranks import Ranks
from torchsmc.run.records import RunSettings, check_start
from torchsmc.run.resuming import terminable
from torchsmc.run.sampling import Run

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
#: The results get at least this long, so that a quick model's maps have all its samples. Drawing
#: the pictures takes about as long.
_LEAST_WRITING_SECONDS = 2.0
_DURATION = re.compile(
    r"(?i)\s*(\d+\.?\d*|\.\d+)\s*(?:(s|m|h|d)(?:ec|econd|in|inute|r|our|ay)?s?)?\s*"
)


def _seconds(text: str | None) -> float | None:
    """From a duration such as `90`, `40s`, `30min` or `1.5 h`."""
    if text is None:
        return None
    if (
        not (found := _DURATION.fullmatch(text))
        or not float(found[1])
        or text.lower().endswith("ms")
    ):
        raise InputError(f"--time is {text!r}; give a duration such as 40s, 30min or 2h.")
    return float(found[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[(found[2] or "s").lower()]


def run(what: ProblemOptions, how: RunOptions, advice: list[str]) -> None:
    """Do the run. Once it can be resumed, `advice` says how."""
    kernel = resolve(how.kernel)
    check_start(how.start)
    descents, seconds = DESCENTS if how.descents is None else how.descents, _seconds(how.time)
    if how.dtype not in _DTYPES:
        raise InputError(f"--dtype must be float64 or float32, not {how.dtype!r}.")
    if how.coarse_grid is not None and how.surrogate not in (COARSE, LEARN):
        raise InputError("--coarse-grid goes with --surrogate coarse or learn.")
    for name, least in (("particles", 4), ("steps", 1)):
        if getattr(how, name) is not None:
            whole(f"--{name}", getattr(how, name), least)
    with terminable(), process_group(how.device) as device, ExitStack() as held:
        ranks = Ranks()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            compiled = library.installed() is not None
        problem = choose(what)
        particles = how.particles or -(-problem.particles // how.chains) * how.chains
        settings = RunSettings(
            share_out(particles, how.chains),
            kernel,
            how.steps,
            device,
            _DTYPES[how.dtype],
            None,
            start=how.start,
            chains=how.chains,
            descents=descents,
            time=seconds,
            thorough=how.thorough,
            solves_afterwards=solves_afterwards(problem, particles),
        )
        cheap, cautions = (
            cheap_likelihood(how.surrogate, problem, how.coarse_grid)
            if how.surrogate
            else (problem.surrogate, [])
        )
        problem.warnings.extend(cautions)
        if how.device == "auto" and not how.reuse:
            saved = how.resume and any_length(how.out or folders.default_folder(what.name, how))
            checkpoint = saved / folders.CHECKPOINT if saved else None
            settings = placed(problem.prior, problem.likelihood, cheap, settings, ranks, checkpoint)
        problem.notes.extend([library.SLOWER] * (settings.device.type == "cpu" and not compiled))
        check_memory(particles, problem.prior.dim, settings.device, settings.dtype)
        if how.check:
            if ranks.leads:
                _introduce(problem, settings.why_this_device)
                _check(problem, what, how, particles, settings.device)
            return
        if how.reuse:
            if ranks.leads:
                _reuse(problem, how.reuse, what, how, advice)
            return
        files.check_export(problem, how.export, particles)
        request = {
            name: getattr(how, name) for name in ("kernel", "steps", "seed", "dtype", "surrogate")
        }
        request |= {"problem": what.name, "particles": particles, **problem.settings}
        request |= {} if how.start == "auto" else {"start": how.start}
        request |= {} if how.chains == 1 else {"chains": how.chains}
        request |= {} if descents == DESCENTS else {"descents": descents}
        request |= {"coarse_grid": how.coarse_grid} if how.coarse_grid else {}
        request |= {"inputs": problem.inputs} if problem.inputs else {}
        if how.surrogate and (network := Path(how.surrogate)).is_file():
            request["checksum of the surrogate's file"] = checksum(network.read_bytes())

        folder = any_length(how.out or "")

        def claimed() -> bytes:
            nonlocal folder
            folder = any_length(how.out or folders.default_folder(what.name, how))
            if problem.model:
                problem.model.check_folder(folder)
            held.enter_context(folders.locked(folder))
            return os.fsencode(folder) if folders.claim(folder, how, request) else b""

        if not (path := ranks.from_leader(claimed)):
            if ranks.leads:
                _bring_up_to_date(folder, problem, how, request, advice)
            return
        folder = Path(os.fsdecode(path))
        if ranks.leads:
            advice.append(_resuming(folder))
            _introduce(problem, settings.why_this_device)
        with warnings.catch_warnings():
            # The summary prints them all; only a failure to save cannot wait for it.
            warnings.filterwarnings("ignore", "(?!.*The run could not be saved)", SamplingWarning)
            whole_run = Run(
                problem.prior,
                problem.likelihood,
                cheap,
                settings,
                ranks,
                not how.quiet,
                everywhere=False,
                began=how.began,
            )
            posterior = whole_run.all(how.seed, folder / folders.CHECKPOINT)
        if posterior is not None:
            if posterior.correction is not None:
                describe(posterior.correction, problem, how.coarse_grid)
            record = {"command": typed(sys.argv), "request": request, "notes": problem.notes}
            posterior = replace(posterior, settings=posterior.settings | record)
            _write(folder, problem, posterior, how)


def _resuming(folder: Path) -> str:
    return f"It is saved: repeat the command with --resume --out {typed([folder])}"


def _introduce(problem: Problem, device: str | None = None) -> None:
    for line in [*problem.notes, *filter(None, [device])]:
        say(line)
    for line in problem.warnings:
        say(f"Warning: {line}", error=True)


def _check(
    problem: Problem, what: ProblemOptions, how: RunOptions, particles: int, device: torch.device
) -> None:
    """Run the prior, and say what a run will cost."""
    if problem.model:
        problem.model.check_folder(folder := how.out or folders.default_folder(what.name, how))
        text, conflicts = files.write_check(problem, folder)
        say(text)
        for line in conflicts:
            say(f"Warning: {line}", error=True)
    say(preview.cost(problem, particles, device))


def _reuse(
    problem: Problem, result: Path, what: ProblemOptions, how: RunOptions, advice: list[str]
) -> None:
    """Write all that a run does, from the samples of an earlier one."""
    if problem.model is None or how.resume:
        raise InputError("--reuse goes with --problem, and not with --resume.")
    posterior, folder = Posterior.load(result), how.out or folders.default_folder(what.name, how)
    check_belongs(problem, posterior)
    files.check_export(problem, how.export, len(posterior.coordinates))
    problem.model.check_folder(folder)
    with folders.locked(folder):
        if not folders.awaits_files_of(folder, posterior):
            folders.claim(folder, how, {})
        advice.append(
            f"The result is not finished: repeat the command with --out {typed([folder])}"
        )
        asked = problem.settings | {"inputs": problem.inputs}
        request = posterior.settings.get("request", {}) | asked
        _answer_again(folder, problem, posterior, how, {"request": request, "reused": str(result)})


def _bring_up_to_date(
    folder: Path, problem: Problem, how: RunOptions, request: dict[str, Any], advice: list[str]
) -> None:
    """Write a result again from its samples, unless all its files are there for this `request`."""
    if not (why := folders.outdated(folder, problem, how, request)):
        say(f"The run in {folder} has finished already.")
        return
    posterior = Posterior.load(folder)
    if problem.model:
        check_belongs(problem, posterior)
    say(f"The result in {folder} is written again from its samples, because {why}.")
    advice.append(_resuming(folder))
    _answer_again(folder, problem, posterior, how, {"request": request})


def _answer_again(
    folder: Path, problem: Problem, posterior: Posterior, how: RunOptions, record: dict[str, Any]
) -> None:
    """Write a result from a stored `posterior`, with the `record` among its settings."""
    _introduce(problem)
    record = record | {"command": typed(sys.argv), "notes": problem.notes}
    _write(folder, problem, replace(posterior, settings=posterior.settings | record), how)


def _write(folder: Path, problem: Problem, posterior: Posterior, how: RunOptions) -> None:
    if seconds := _seconds(how.time):
        seconds = max(how.began + seconds - time.monotonic(), _LEAST_WRITING_SECONDS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", files.NotWritten)
        summary = files.write_results(
            problem, posterior, folder, overwrite=True, export=how.export, time=seconds
        )
    for warning in caught:
        say(f"Warning: {warning.message}", error=True)
    if finished := posterior.settings.get("finished", True) or bool(how.reuse):
        folders.clear_checkpoint(folder)
    say(summary)
    written = [name for name in files.OUTPUTS if (folder / name).exists()]
    if problem.model and problem.model.exports:
        written.append(f"{problem.model.exports}/")
    say(f"Wrote {', '.join(written)} to {folder}")
    if not finished:
        say(f"To go on toward the exact result, add --resume --out {typed([folder])}")
