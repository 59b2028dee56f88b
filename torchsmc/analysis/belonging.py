"""Whether a result is the posterior of a given problem."""

from collections.abc import Iterator
from typing import Any

import torch

from torchsmc._core.errors import InputError
from torchsmc._core.identity import Near, changes
from torchsmc.analysis.predictions import spaced, thinned
from torchsmc.problem.base import Problem
from torchsmc.run.posterior import Posterior

#: This many samples are solved again, to compare with their stored predictions.
_CHECKED_SAMPLES = 2
#: Those predictions may differ by this share of the noise.
_MAX_GAP_IN_NOISE = 0.25


def sampled_inputs(problem: Problem) -> dict[str, Any]:
    """The keys and the files of the problem on which its samples depend; none without a file."""
    return getattr(problem.likelihood, "problem_file_inputs", {})


def check_belongs(problem: Problem, posterior: Posterior) -> None:
    """Refuse a posterior whose prior, data or model are not the problem's, and say which."""
    causes = next(filter(None, (changes(*pair) for pair in _descriptions(problem, posterior))), [])
    # A result that `sample` has just returned, or an earlier release's, has no record of its files.
    if saved := posterior.settings.get("inputs"):
        causes += changes(saved, sampled_inputs(problem))
    if causes:
        raise InputError(
            f"The result is not this problem's: {'; '.join(causes)}. Only the scenarios, the "
            "forecasts and the places to predict may differ; sample again."
        )


def _descriptions(
    problem: Problem, posterior: Posterior
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """What the posterior holds, beside what the problem gives for a few of its samples.

    Each pair can be worked out only if those before it agree.
    """
    likelihood: Any = problem.likelihood

    def pair(name: str, stored: Any, given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {name: stored}, {name: given}

    yield pair("the prior's dimension", posterior.coordinates.shape[1], problem.prior.dim)
    rows = spaced(len(posterior.coordinates), _CHECKED_SAMPLES)
    values = problem.prior(posterior.coordinates[rows].cpu().double())
    names = sorted(posterior.samples) if isinstance(posterior.samples, dict) else None
    yield pair("the list of unknowns", names, sorted(values))
    for name, part in thinned(problem, posterior, _CHECKED_SAMPLES).items():
        again = values[name].flatten()
        near = Near(again, 1e-4, 1e-4 * float(again.abs().max()))
        yield pair(f"prior of {'the field' if name == 'u' else name}", part.flatten(), near)
    yield pair("the number of data", posterior.predictions.shape[1], len(likelihood.data))
    yield pair("data", torch.tensor(posterior.observed["value"]), Near(likelihood.data, 1e-9, 0))
    stored, logs = (each[rows].cpu() for each in (posterior.predictions, posterior.log_likelihood))
    slack = 1e-4 if stored.dtype == torch.float64 else 0.2
    yield pair("noise", logs, Near(likelihood.log_density(stored, values), 1e-6, slack))
    noise = torch.cat([table.noise.of_each(values) for table in problem.data], 1)
    near = Near(likelihood.predict(values), 0, _MAX_GAP_IN_NOISE * noise)
    yield pair("model, or the places or times of the data,", stored, near)
