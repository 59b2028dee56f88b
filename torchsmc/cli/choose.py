"""From options to a problem."""

from collections.abc import Callable

from torchsmc._core.errors import InputError, positive, suggestion
from torchsmc.cli.options import ProblemOptions
from torchsmc.examples import channels, rough, unit_square
from torchsmc.examples.aristoff_bangerth import NOISE, aristoff_bangerth
from torchsmc.examples.four_modes import four_modes
from torchsmc.groundwater.loading import load_problem
from torchsmc.groundwater.problem_file.quantities import MAX_CELLS
from torchsmc.problem.base import Problem

_EXAMPLES: dict[str, Callable[..., Problem]] = {
    "darcy": unit_square.darcy,
    "aquifer": rough.aquifer,
    "tomography": rough.tomography,
    "channels": channels.channels,
    "four-modes": four_modes,
    "sparse": unit_square.sparse,
}
_BENCHMARK = "aristoff-bangerth"


def _refuse(options: ProblemOptions, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise InputError(f"--{name} does not go with {reason}. Leave it out.")


def choose(options: ProblemOptions) -> Problem:
    """The problem that the options name."""
    if options.grid is not None and not 2 <= options.grid <= MAX_CELLS:
        raise InputError(f"--grid must be from 2 to {MAX_CELLS:,} cells, not {options.grid:,}.")
    for name in ("noise", "alpha"):
        if getattr(options, name) is not None:
            positive(f"--{name}", getattr(options, name))
    if options.problem:
        _refuse(
            options, ("example", "observations", "noise", "alpha"), "--problem, whose file says it"
        )
        return load_problem(options.problem, options.grid)
    example = options.example or "darcy"
    if example == _BENCHMARK:
        _refuse(options, ("grid", "alpha"), "a benchmark that fixes it")
        return aristoff_bangerth(options.observations, options.noise or NOISE)
    if example not in _EXAMPLES:
        raise InputError(
            f"There is no example {example!r}. {suggestion(example, [*_EXAMPLES, _BENCHMARK])}"
        )
    if example == "channels":
        _refuse(options, ("alpha",), "an example whose prior is one of facies")
    given = {"cells": options.grid, "alpha": options.alpha, "noise": options.noise}
    settings = {name: value for name, value in given.items() if value is not None}
    if options.observations is None:
        return _EXAMPLES[example](**settings)
    if example == "four-modes":
        _refuse(options, ("observations",), "an example that has no data")
    if example in ("aquifer", "tomography", "channels"):
        return _EXAMPLES[example](observations=options.observations, **settings)
    if options.noise is None:
        raise InputError(
            "--observations needs --noise, the standard deviation of the measurements. To infer "
            "the noise, use --problem."
        )
    alpha = options.alpha or (unit_square.SPARSE_ALPHA if example == "sparse" else 1.0)
    return unit_square.from_file(options.observations, options.noise, options.grid or 20, alpha)
