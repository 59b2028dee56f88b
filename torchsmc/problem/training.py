"""Training a surrogate for a problem: a neural operator, or a correction of its coarse solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import surrogates
from torchsmc._core import draws
from torchsmc._core.devices import check_memory
from torchsmc._core.errors import InputError
from torchsmc._core.tensors import field_of
from torchsmc.darcy.responses import Responses
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.multifidelity.learner import FEWEST, Learner
from torchsmc.multifidelity.pretraining import train_for
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.problem.base import Problem
from torchsmc.problem.surrogate_errors import point_errors
from torchsmc.problem.surrogates import OperatorHeads, flow_of
from torchsmc.run.posterior import Posterior

#: A correction is refined on a posterior's samples, each moved by a pCN step of this size: other
#: data will have their posterior nearby, and not there.
_PCN_STEP = 0.2
_CHUNK = 250


@dataclass(frozen=True)
class Trainer:
    """Trains a surrogate for a `problem`, on `samples` solves and for at most `epochs` epochs.

    Attributes:
        posterior: An earlier result of the problem, whose samples join the training set.
        log: Takes a line of progress; None for silence.
    """

    problem: Problem
    samples: int
    epochs: int
    seed: int
    device: torch.device
    posterior: Posterior | None = None
    log: Callable[[str], None] | None = None

    def correction(
        self, cheap: Surrogate, saved: Path | None = None
    ) -> tuple[surrogates.Correction | surrogates.Emulator, list[tuple[float, float]]]:
        """A network that predicts what `cheap` lacks, and its losses.

        It is trained over the prior, unless there is a `posterior` to refine it around.
        """
        if self.posterior is None:
            settings: Any = {"samples": self.samples, "epochs": self.epochs, "seed": self.seed}
            settings |= {"device": self.device, "progress": self.log or False, "checkpoint": saved}
            network = train_for(
                self.problem.prior, self.problem.likelihood, cheap, **settings
            ).correction
            return network, network.description["losses"]
        problem, exact, coarse = self.problem, self.problem.likelihood, cheap.likelihood
        check_memory(self.samples, problem.prior.dim, self.device, torch.float64)
        learner = Learner(problem.prior, exact, replace(cheap, learn=True))
        assert isinstance(exact, GaussianLikelihood) and isinstance(coarse, GaussianLikelihood)
        assert cheap.prior is not None
        points, errors = self._near(self.posterior), []
        with torch.no_grad():
            for number, some in enumerate(points.split(_CHUNK), 1):
                guess = coarse.predict(cheap.prior(some[:, : cheap.prior.dim]))
                errors.append(exact.predict(problem.prior(some)) - guess)
                if self.log and not number * _CHUNK % 1000:
                    self.log(f"solved {number * _CHUNK:,} fields")
        losses = learner.learn(points, torch.cat(errors), self.seed, epochs=self.epochs)
        if learner.network is None or not losses:
            raise InputError(
                f"Fewer than {FEWEST} fields were solved, which is too few to learn from."
            )
        return learner.network, losses

    def _near(self, posterior: Posterior) -> Tensor:
        if posterior.coordinates.shape[1] != (dim := self.problem.prior.dim):
            raise InputError(
                "The result to refine on is of another problem. Give its --problem and --grid."
            )
        centres = posterior.coordinates.to(self.device, torch.float64)
        generator = draws.seeded(torch.Generator(self.device), self.seed)
        points = draws.normal((self.samples, dim), generator, torch.float64)
        rows = torch.arange(self.samples) * len(centres) // self.samples
        points[:, : centres.shape[1]].mul_(_PCN_STEP).add_(
            centres[rows], alpha=(1 - _PCN_STEP**2) ** 0.5
        )
        return points

    def operator(
        self,
        start: surrogates.NeuralOperator | None,
        keep: Callable[[surrogates.NeuralOperator], None],
    ) -> surrogates.Training:
        """A network that stands in for the Darcy solver. `keep` is given each best one so far."""
        problem, flow = self.problem, flow_of(self.problem)
        responses = Responses(replace(flow, tolerance=1e-5).solver(flow.grid))
        if not responses.terms:
            raise InputError(
                "Every head and source of this problem is zero, so there is nothing to learn."
            )
        size = problem.prior.dim * (2 + len(responses.terms))
        check_memory(self.samples, size, self.device, torch.float32)
        facts = {"problem": flow.description(), "prior": flow.prior_settings}
        description: dict[str, Any] = {**facts, "cells": list(flow.grid.cells)}

        def described(model: surrogates.NeuralOperator) -> None:
            model.description = description
            keep(model)

        try:
            training = surrogates.train(
                responses,
                self._fields(self.posterior) if self.posterior else self._draw,
                samples=self.samples,
                epochs=self.epochs,
                seed=self.seed,
                device=self.device,
                start=start,
                log=self.log or (lambda _: None),
                on_best=described,
            )
        except surrogates.SurrogateError as error:
            raise InputError(str(error)) from error
        generator = torch.Generator(self.device).manual_seed(self.seed)
        errors = point_errors(
            problem, OperatorHeads(training.model, flow), training.inputs, generator
        )
        description["errors"] = {"field": float(training.errors.mean()), **errors}
        described(training.model)
        return training

    def _draw(self, count: int, generator: torch.Generator) -> Tensor:
        return field_of(self.problem.prior.sample(count, generator))

    def _fields(self, posterior: Posterior) -> Tensor:
        """The posterior's samples, and as many from the prior: the first stages need those."""
        fields, grid = field_of(posterior.samples)[: self.samples // 2], flow_of(self.problem).grid
        if fields.shape[1:] != grid.shape or posterior.grids.get("u", grid) != grid:
            raise InputError(
                f"The result to refine on is not on this problem's grid, {grid}. Give the "
                "--problem and --grid of that run."
            )
        generator = torch.Generator().manual_seed(self.seed)
        return torch.cat([fields.double(), self._draw(len(fields), generator)])
