"""What can be said of a problem before it is sampled."""

import torch

from torchsmc._core.cost import Cost, samples_at_once
from torchsmc.analysis.results import solves_afterwards
from torchsmc.likelihoods import shows_predictions
from torchsmc.problem.base import Problem

#: The fewest and most evaluations that a run of 1,000 particles has needed on the benchmarks.
_EVALUATIONS = (4_000, 400_000)
#: The fewest and most exact evaluations that such a run has needed with a surrogate.
_EVALUATIONS_WITH_SURROGATE = (2_000, 10_000)
#: An exact run is long if it may take more than this many seconds.
_LONG_SECONDS = 3600
#: The model is timed on batches of up to this many draws of the prior.
_TIMED_SAMPLES = 128
#: No batch of them is begun that would end after this many seconds.
_TIMING_SECONDS = 10
#: Beside a long run, the cost of this many approximate samples is quoted.
_QUOTED_SAMPLES = 100
#: Fitting one of those samples takes about this many solves.
_SOLVES_PER_SAMPLE = 4
#: The descent that comes before the samples takes about as long as this many solves.
_DESCENT_SOLVES = 200


def duration(seconds: float) -> str:
    """A rounded duration for a message, such as `40 s` or `3 h`."""
    unit, size = next(
        (unit, size)
        for unit, size, most in (
            ("s", 1, 100),
            ("min", 60, 100),
            ("h", 3600, 48),
            ("days", 86400, None),
        )
        if most is None or seconds < most * size
    )
    return f"{max(seconds / size, 1):.0f} {unit}"


def cost(problem: Problem, particles: int, device: torch.device) -> str:
    """A sentence on how long a run will take, from timing some of the prior's samples."""
    generator, failures = torch.Generator().manual_seed(0), list[bool]()

    @torch.no_grad()
    def solve(count: int) -> None:
        draws = torch.randn(count, problem.prior.dim, dtype=torch.float64, generator=generator)
        failures.extend(problem.likelihood(problem.prior(draws.to(device))).isnan().tolist())

    lanes = samples_at_once(problem.likelihood)
    measured = Cost.measured(solve, _TIMED_SAMPLES, _TIMING_SECONDS, lanes)
    counts = _EVALUATIONS_WITH_SURROGATE if problem.surrogate else _EVALUATIONS
    least, most = (measured.seconds(count * particles / 1000) for count in counts)
    advice = "--time sets a limit"
    if most > _LONG_SECONDS and shows_predictions(problem.likelihood) and not problem.surrogate:
        each, fixed = solves_afterwards(problem, particles)
        solves = fixed + _DESCENT_SOLVES + _QUOTED_SAMPLES * (each + _SOLVES_PER_SAMPLE)
        advice = (
            f"{_QUOTED_SAMPLES} approximate samples will take about "
            f"{duration(measured.seconds(solves))}, so give that or more as --time"
        )
    seconds = float(f"{measured.sample:.2g}")
    one = f"{1000 * seconds:g} ms" if seconds < 1 else f"{seconds:g} s"
    return (
        f"There are {problem.prior.dim:,} unknowns, and one solve takes {one}. A run of "
        f"{particles:,} particles will take from about {duration(least)}, if the data are nearly "
        f"linear in them, to {duration(most)}; {advice}."
    ) + f" Of {len(failures)} samples of the prior, {sum(failures)} had no solution." * any(
        failures
    )
