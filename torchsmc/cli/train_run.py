"""One run of `train.py`: check, train, judge, write."""

import shlex
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import surrogates
from torchsmc._core.devices import check_memory, resolve_device
from torchsmc._core.errors import InputError
from torchsmc._core.tensors import field_of
from torchsmc.cli import train_correction
from torchsmc.cli.choose import choose
from torchsmc.cli.common import say
from torchsmc.cli.options import ProblemOptions, TrainOptions
from torchsmc.flow.confined.responses import Responses
from torchsmc.inference.posterior import Posterior
from torchsmc.inference.smc.resuming import terminable
from torchsmc.io.atomic import writable_folder
from torchsmc.problem.base import Flow, Problem
from torchsmc.problems.cheap import COARSE, LEARN, flow_of, heads_by, load, with_operator
from torchsmc.problems.surrogate_errors import evaluation_seconds, point_errors
from torchsmc.report.training import write_loss_plot, write_training_plot

_CELLS = 64


def _problem(what: ProblemOptions, posterior: Posterior | None) -> Problem:
    if what.problem is None:
        earlier = posterior.settings.get("request", {}) if posterior else {}
        cells = what.grid or (field_of(posterior.samples).shape[-1] - 1 if posterior else _CELLS)
        what = replace(
            what, grid=cells, alpha=earlier.get("alpha") if what.alpha is None else what.alpha
        )
    return choose(what)


def _refining_fields(
    posterior: Posterior, flow: Flow, problem: Problem, how: TrainOptions
) -> Tensor:
    """The posterior's samples, and as many from the prior: the first stages need those."""
    fields = field_of(posterior.samples)[: how.samples // 2].double()
    if fields.shape[1:] != flow.grid.shape or posterior.grids.get("u", flow.grid) != flow.grid:
        raise InputError(
            f"The result in {how.refine} is not on this problem's grid, {flow.grid}. Give the "
            "--problem and --grid of that run."
        )
    generator = torch.Generator().manual_seed(how.seed)
    return torch.cat([fields, field_of(problem.prior.sample(len(fields), generator))])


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
    initial = load(origin, problem)[0] if origin and origin not in (COARSE, LEARN) else None
    corrects = how.surrogate in (COARSE, LEARN) or (
        problem.flow is None and problem.coarse and not origin
    )
    if corrects or isinstance(initial, surrogates.Correction):
        check_memory(how.samples, problem.prior.dim, device, torch.float64)
        write_loss_plot(plot, train_correction.run(problem, posterior, how, device))
        say(f"Wrote {how.out} and {plot}")
        return
    flow = flow_of(problem)
    responses = Responses(replace(flow, tolerance=1e-5).solver(flow.grid))
    if not responses.terms:
        raise InputError(
            "Every head and source of this problem is zero, so there is nothing to learn."
        )
    check_memory(how.samples, problem.prior.dim * (2 + len(responses.terms)), device, torch.float32)
    description: dict[str, Any] = {
        "problem": flow.description(),
        "prior": flow.prior_settings,
        "cells": list(flow.grid.cells),
        "command": shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
    }

    def keep(model: surrogates.NeuralOperator) -> None:
        model.description = description
        surrogates.save(model, how.out)

    def draw(count: int, generator: torch.Generator) -> Tensor:
        return field_of(problem.prior.sample(count, generator))

    with terminable():
        try:
            training = surrogates.train(
                responses,
                _refining_fields(posterior, flow, problem, how) if posterior else draw,
                samples=how.samples,
                epochs=how.epochs,
                seed=how.seed,
                device=device,
                start=initial,
                log=lambda line: None if how.quiet else say(line, error=True),
                on_best=keep,
            )
        except surrogates.SurrogateError as error:
            raise InputError(str(error)) from error
    generator = torch.Generator(device).manual_seed(how.seed)
    errors = point_errors(problem, heads_by(training.model, flow), training.inputs, generator)
    description["errors"] = {"field": float(training.errors.mean()), **errors}
    keep(training.model)
    models = (with_operator(training.model, flow), problem)
    cheap, exact = (1e6 * evaluation_seconds(model, generator) for model in models)
    say(
        f"held-out error of the field  {training.errors.mean():.3%}, at worst "
        f"{training.errors.max():.3%}\nat the observation points    {errors['points']:.3%}, or "
        f"{errors['points_over_noise']:.3g} × the noise\ntime for one evaluation      {cheap:,.0f} "
        f"µs; with the exact solver {exact:,.0f} µs\ntraining                     "
        f"{len(training.losses)} epochs, {time.perf_counter() - start:.0f} s"
    )
    worst = training.errors.topk(min(3, len(training.errors))).indices
    cases = (
        training.inputs[worst],
        training.outputs[worst],
        training.model(training.inputs[worst]),
    )
    write_training_plot(plot, problem.scene, training.losses, *cases)
    say(f"Wrote {how.out} and {plot}")
    if training.interrupted:
        say("Training was interrupted; these are its best weights so far.", error=True)
        raise KeyboardInterrupt
