"""One run of `train.py`: check, train, judge, write."""

import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

import surrogates
from torchsmc._core.atomic import writable_folder
from torchsmc._core.devices import described, resolve_device
from torchsmc._core.errors import InputError
from torchsmc._core.system import typed
from torchsmc._core.tensors import field_of
from torchsmc.cli.choose import choose
from torchsmc.cli.common import say
from torchsmc.cli.options import ProblemOptions, TrainOptions
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.problem.base import Problem
from torchsmc.problem.surrogate_errors import evaluation_seconds
from torchsmc.problem.surrogates import (
    ALONE,
    COARSE,
    LEARN,
    cheap_likelihood,
    describe,
    flow_of,
    load,
    places_of,
    with_operator,
)
from torchsmc.problem.training import Trainer
from torchsmc.report.training import write_loss_plot, write_training_plot
from torchsmc.run.posterior import Posterior
from torchsmc.run.resuming import terminable

_CELLS = 64


def _problem(what: ProblemOptions, posterior: Posterior | None) -> Problem:
    if what.problem is None:
        earlier = posterior.settings.get("request", {}) if posterior else {}
        cells = what.grid or (field_of(posterior.samples).shape[-1] - 1 if posterior else _CELLS)
        what = replace(
            what, grid=cells, alpha=earlier.get("alpha") if what.alpha is None else what.alpha
        )
    return choose(what)


def run(what: ProblemOptions, how: TrainOptions) -> None:
    """Do the training."""
    start, device = time.perf_counter(), resolve_device(how.device)
    plot = how.out.with_name(f"{how.out.name.removesuffix('.safetensors')}.png")
    if how.out.is_dir():
        raise InputError(f"--out must name a file, but {how.out} is a folder.")
    if not how.overwrite and (taken := next((p for p in (how.out, plot) if p.exists()), None)):
        raise InputError(f"{taken} exists. Choose another --out, or add --overwrite.")
    writable_folder(how.out.parent)
    posterior = Posterior.load(how.refine) if how.refine else None
    problem = _problem(what, posterior)
    origin = how.surrogate or ("darcy" if posterior and problem.flow else None)
    initial = load(origin, problem)[0] if origin and origin not in (COARSE, LEARN, ALONE) else None
    corrects = how.surrogate in (COARSE, LEARN, ALONE) or (
        problem.flow is None and (problem.coarse or problem.model) and not origin
    )
    log = None if how.quiet else partial(say, error=True)
    if how.device == "auto":
        say(f"The training is on {described(device)}.")
    trainer = Trainer(problem, how.samples, how.epochs, how.seed, device, posterior, log)
    if corrects or isinstance(initial, surrogates.Correction | surrogates.Emulator):
        _correction(trainer, how, plot, start)
    else:
        _operator(trainer, initial, how, plot, start)


def _correction(trainer: Trainer, how: TrainOptions, plot: Path, start: float) -> None:
    problem, saved = trainer.problem, how.out.with_name(f"{how.out.name}.training")
    has_cheap = problem.flow or problem.coarse or problem.surrogate
    if (name := how.surrogate or (COARSE if has_cheap else ALONE)) != ALONE:
        cheap, _ = cheap_likelihood(name, problem, how.coarse_grid)
    elif trainer.posterior:
        raise InputError("--refine needs a cheap model to correct, or an operator.")
    else:
        cheap = Surrogate(points=places_of(problem))
    if saved.exists() and not (how.resume or how.overwrite):
        raise InputError(f"{saved} is an unfinished training. Add --resume, or --overwrite.")
    if not how.resume:
        saved.unlink(missing_ok=True)
    with terminable():
        network, losses = trainer.correction(cheap, saved)
    describe(network, trainer.problem, how.coarse_grid)
    surrogates.save(network, how.out)
    saved.unlink(missing_ok=True)
    errors, without = (
        network.description["errors"],
        "the mean" if cheap.likelihood is None else "the coarse solver",
    )
    say(
        f"{f'held-out error of {without}, in noise levels':<54}{errors['uncorrected']:.3g}\n"
        f"with the correction                                   {errors['corrected']:.3g}\n"
        f"training: {len(losses)} epochs, {time.perf_counter() - start:.0f} s"
    )
    write_loss_plot(plot, losses)
    say(f"Wrote {how.out} and {plot}")


def _operator(trainer: Trainer, initial: Any, how: TrainOptions, plot: Path, start: float) -> None:
    def keep(model: surrogates.NeuralOperator) -> None:
        model.description["command"] = typed([Path(sys.argv[0]).name, *sys.argv[1:]])
        surrogates.save(model, how.out)

    with terminable():
        training = trainer.operator(initial, keep)
    problem, model, errors = trainer.problem, training.model, training.model.description["errors"]
    generator = torch.Generator(trainer.device).manual_seed(how.seed)
    both = (with_operator(model, flow_of(problem)), problem)
    cheap, exact = (1e6 * evaluation_seconds(each, generator) for each in both)
    say(
        f"held-out error of the field  {errors['field']:.3%}, at worst "
        f"{training.errors.max():.3%}\n"
        f"at the observation points    {errors['points']:.3%}, or "
        f"{errors['points_over_noise']:.3g} × the noise\n"
        f"time for one evaluation      {cheap:,.0f} µs; with the exact solver {exact:,.0f} µs\n"
        f"training                     {len(training.losses)} epochs, "
        f"{time.perf_counter() - start:.0f} s"
    )
    worst = training.errors.topk(min(3, len(training.errors))).indices
    fields, exact_heads = training.inputs[worst], training.outputs[worst]
    write_training_plot(plot, problem.scene, training.losses, fields, exact_heads, model(fields))
    say(f"Wrote {how.out} and {plot}")
    if training.interrupted:
        say("Training was interrupted; these are its best weights so far.", error=True)
        raise KeyboardInterrupt
