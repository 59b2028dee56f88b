"""`train.py` for the correction of the coarse solver."""

import time
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import surrogates
from torchsmc._core import draws
from torchsmc._core.errors import InputError, SamplingWarning
from torchsmc.cli.common import say
from torchsmc.cli.options import TrainOptions
from torchsmc.inference.posterior import Posterior
from torchsmc.inference.sampling import sample
from torchsmc.inference.surrogates.learner import FEWEST, Learner
from torchsmc.inference.surrogates.surrogate import Surrogate
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.problem.base import Problem
from torchsmc.problems.cheap import COARSE, cheap_likelihood, describe

#: The examples are the coarse solver's own posterior, each moved by a pCN step of this size: other
#: data will have their posterior nearby, and not there.
_STEP = 0.2
_PARTICLES, _CHUNK = 500, 250


def _near_the_posterior(
    problem: Problem,
    cheap: Surrogate,
    posterior: Posterior | None,
    how: TrainOptions,
    generator: torch.Generator,
) -> Tensor:
    assert cheap.prior is not None and cheap.likelihood is not None
    if posterior is None:
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            settings: dict[str, Any] = {
                "particles": max(50, min(_PARTICLES, how.samples)),
                "device": generator.device,
            }
            posterior = sample(
                cheap.prior, cheap.likelihood, seed=how.seed, progress=not how.quiet, **settings
            )
    elif posterior.coordinates.shape[1] != problem.prior.dim:
        raise InputError(
            f"The result in {how.refine} is of another problem. Give its --problem and --grid."
        )
    centres = posterior.coordinates.to(generator.device, torch.float64)
    points = draws.normal((how.samples, problem.prior.dim), generator, torch.float64)
    head, own = (
        points[:, : centres.shape[1]],
        torch.arange(how.samples) * len(centres) // how.samples,
    )
    head.mul_(_STEP).add_(centres[own], alpha=(1 - _STEP**2) ** 0.5)
    return points


def run(
    problem: Problem, posterior: Posterior | None, how: TrainOptions, device: torch.device
) -> list[tuple[float, float]]:
    """Train and write it; return the losses."""
    began, generator = time.perf_counter(), draws.seeded(torch.Generator(device), how.seed)
    cheap, _ = cheap_likelihood(how.surrogate or COARSE, problem, how.coarse_grid)
    learner = Learner(problem.prior, problem.likelihood, replace(cheap, learn=True))
    points, lacks = _near_the_posterior(problem, cheap, posterior, how, generator), []
    exact, rough, prior = problem.likelihood, cheap.likelihood, cheap.prior
    assert isinstance(exact, GaussianLikelihood) and isinstance(rough, GaussianLikelihood) and prior
    with torch.no_grad():
        for number, some in enumerate(points.split(_CHUNK), 1):
            lacks.append(
                exact.predict(problem.prior(some)) - rough.predict(prior(some[:, : prior.dim]))
            )
            if not (how.quiet or number * _CHUNK % 1000):
                say(f"solved {number * _CHUNK:,} fields", error=True)
    losses = learner.learn(points, torch.cat(lacks), how.seed, epochs=how.epochs)
    if learner.network is None or not losses:
        raise InputError(f"Fewer than {FEWEST} fields were solved, which is too few to learn from.")
    describe(learner.network, problem, how.coarse_grid)
    surrogates.save(learner.network, how.out)
    errors = learner.network.description["errors"]
    say(
        f"held-out error of the coarse solver, in noise levels  {errors['uncorrected']:.3g}\n"
        f"with the correction                                   {errors['corrected']:.3g}\n"
        f"training: {len(losses)} epochs, {time.perf_counter() - began:.0f} s"
    )
    return losses
