"""One run of `sample.py`: check, sample, write."""

import os
import shlex
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import torch

from torchsmc._core.devices import check_memory
from torchsmc._core.errors import InputError, SamplingWarning, whole
from torchsmc.analysis import checks
from torchsmc.cli import folders, modflow_files, site_files
from torchsmc.cli.cheap import COARSE, LEARN, cheap_likelihood, describe
from torchsmc.cli.choose import choose
from torchsmc.cli.cluster import process_group
from torchsmc.cli.common import say
from torchsmc.cli.options import ProblemOptions, RunOptions
from torchsmc.inference.chains import share_out
from torchsmc.inference.kernels.names import resolve
from torchsmc.inference.posterior import Posterior
from torchsmc.inference.runtime.ranks import Ranks
from torchsmc.inference.sampling import Run
from torchsmc.inference.settings import Settings, check_start
from torchsmc.inference.smc.resuming import terminable
from torchsmc.linear import library
from torchsmc.problem.base import Problem
from torchsmc.report.words import summary

_DTYPES = {"float64": torch.float64, "float32": torch.float32}


def run(what: ProblemOptions, how: RunOptions, advice: list[str]) -> None:
    """Do the run. Once it can be resumed, `advice` says how."""
    kernel = resolve(how.kernel)
    check_start(how.start)
    if how.dtype not in _DTYPES:
        raise InputError(f"--dtype must be float64 or float32, not {how.dtype!r}.")
    if how.coarse_grid is not None and how.surrogate not in (COARSE, LEARN):
        raise InputError("--coarse-grid goes with --surrogate coarse or learn.")
    for name, least in (("particles", 4), ("steps", 1)):
        if getattr(how, name) is not None:
            whole(f"--{name}", getattr(how, name), least)
    with terminable(), process_group(how.device) as device:
        ranks = Ranks()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            slower = device.type == "cpu" and library.installed() is None
        problem = choose(what)
        problem.notes.extend([library.SLOWER] * slower)
        particles = how.particles or -(-problem.particles // how.chains) * how.chains
        share_out(particles, how.chains)
        check_memory(particles, problem.prior.dim, device, _DTYPES[how.dtype])
        cheap, cautions = (
            cheap_likelihood(how.surrogate, problem, how.coarse_grid)
            if how.surrogate
            else (problem.surrogate, [])
        )
        request = {
            name: getattr(how, name) for name in ("kernel", "steps", "seed", "dtype", "surrogate")
        }
        request |= {"problem": what.name, "particles": particles, **problem.settings}
        request |= {} if how.start == "auto" else {"start": how.start}
        request |= {} if how.chains == 1 else {"chains": how.chains}
        request |= {"coarse_grid": how.coarse_grid} if how.coarse_grid else {}

        def claimed() -> bytes:
            folder = how.out or folders.default_folder(what.name, how)
            if problem.modflow:
                modflow_files.check_apart(folder, problem.modflow)
            if folders.claim(folder, how, request):
                return os.fsencode(folder)
            say(f"The run in {folder} has finished already.")
            if problem.site:  # An earlier release did not note which table it predicted.
                site_files.predict(folder, problem.site, Posterior.load(folder))
            return b""

        if not (path := ranks.from_leader(claimed)):
            return
        folder = Path(os.fsdecode(path))
        if ranks.leads:
            advice.append(
                f"It is saved: repeat the command with --resume --out {shlex.quote(str(folder))}"
            )
            for line in problem.notes:
                say(line)
            for line in [*problem.warnings, *cautions]:
                say(f"Warning: {line}", error=True)
        with warnings.catch_warnings():
            # The summary prints them all; only a failure to save cannot wait for it.
            warnings.filterwarnings("ignore", "(?!.*The run could not be saved)", SamplingWarning)
            each = share_out(particles, how.chains)
            settings = Settings(
                each, kernel, how.steps, device, _DTYPES[how.dtype], None, how.start, how.chains
            )
            whole_run = Run(
                problem.prior,
                problem.likelihood,
                cheap,
                settings,
                ranks,
                not how.quiet,
                everywhere=False,
            )
            posterior = whole_run.all(how.seed, folder / folders.CHECKPOINT)
        if posterior is not None:
            if posterior.correction is not None:
                describe(posterior.correction, problem, how.coarse_grid)
            record = {"command": shlex.join(sys.argv), "request": request, "notes": problem.notes}
            _write(
                folder, problem, replace(posterior, settings=posterior.settings | record), cautions
            )


def _write(folder: Path, problem: Problem, posterior: Posterior, cautions: list[str]) -> None:
    """The result first, so that nothing after it can cost it."""
    fit, scene = checks.data_fit(problem, posterior), problem.scene
    found = [*checks.misfit_warnings(problem, fit), *checks.untold(problem, posterior)]
    observed = dict(posterior.observed)
    if fit is not None:
        observed |= dict(zip("xy", scene.points.T, strict=True))
    if problem.site:
        found += problem.site.data.misfits(problem.site.fits(posterior))
    posterior = replace(
        posterior,
        warnings=[*problem.warnings, *cautions, *posterior.warnings, *found],
        grids={"u": scene.grid},
        observed=observed,
    )
    if problem.site:
        posterior = site_files.completed(problem.site, posterior)
    for name in folders.OUTPUTS[2:-1]:
        (folder / name).unlink(missing_ok=True)
    if problem.modflow:
        posterior, scene = modflow_files.write(folder, problem.modflow, posterior, scene)
    else:
        posterior.save(folder, overwrite=True)
    if problem.site:
        scene = site_files.write(folder, problem.site, posterior, scene)
    modes = []
    try:
        from torchsmc.report.figure import write_report

        modes = posterior.modes()
        write_report(folder / "report.png", posterior, scene, modes, fit)
    except Exception as error:
        say(f"Warning: report.png could not be drawn ({error!r}). The result is saved.", error=True)
    folders.clear_checkpoint(folder)
    say(summary(posterior, modes))
    written = [name for name in folders.OUTPUTS if (folder / name).exists()]
    written += [f"{modflow_files.FOLDER}/"] * bool(problem.modflow)
    say(f"Wrote {', '.join(written)} to {folder}")
