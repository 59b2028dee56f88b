"""Diagnostics: each reads a state and yields its findings. Their codes are in docs/warnings.md."""

import math
from collections.abc import Iterator

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import name_of
from torchsmc.kernels.particles import Particles
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import Estimate, Finding, State


def largest_misfit(expected: float) -> float:
    """The χ² above which a sample fits badly: well above the `expected`, and beyond chance.

    Chance is Wilson and Hilferty's quantile of the χ² distribution.
    """
    variance = 2 / (9 * max(expected, 1))
    by_chance = (
        max(expected, 1) * (1 - variance + TUNING.standard_errors * math.sqrt(variance)) ** 3
    )
    return (TUNING.unfit_ratio - 1) * expected + by_chance


def about_mixing(state: State, settings: Settings) -> Iterator[Finding]:
    """Whether the particles are as good as independent draws."""
    particles, kernel, steps = settings.particles, name_of(settings.kernel), settings.steps
    if particles < TUNING.few_points:
        yield Finding(
            "few-particles",
            f"{particles} particles are too few to tell whether they mixed, or to trust the "
            f"evidence's error. Use more particles: at least {TUNING.few_points}, better 1,000.",
        )
    last = state.stages[-1]
    if state.start != "prior":
        if (worth := particles / max(state.inflation)) < particles / TUNING.unmixed_inflation:
            yield Finding(
                "not-mixed",
                f"The particles did not mix: after {last.steps} steps of the last stage they are "
                f"worth only {worth:.0f} independent draws. Use more particles or steps.",
                approximate=steps is None,
            )
    elif last.correlation > TUNING.unmixed_correlation:
        remedies = ["use more particles"]
        if kernel != "mixture-pcn":
            remedies.insert(0, "use the default kernel, mixture-pcn")
        remedies.append(
            "leave steps unset, or raise it" if steps else f"set steps above {last.steps}"
        )
        yield Finding(
            "not-mixed",
            f"The particles did not mix: after {last.steps} steps of the last stage, accepted at "
            f"{last.acceptance:.0%}, their correlation with where they began is still "
            f"{last.correlation:.2f}. The spread and the modes' weights may be wrong. To remedy "
            f"that, {'; or '.join(remedies)}.",
            approximate=steps is None,
        )


def about_arrival(state: State) -> Iterator[Finding]:
    """Whether the final particles still drifted under plain steps."""
    if state.drifting:
        yield Finding(
            "not-arrived",
            f"The particles have not arrived: under {state.checked[1]} further exact steps they "
            "still drift, so a part of the posterior is missing or too light. Use the default "
            "kernel and steps, in a thorough run, or more particles.",
            approximate=True,
        )


def about_collapse(
    particles: Particles, spread: float, state: State, settings: Settings
) -> Iterator[Finding]:
    """Whether an approximate kernel's particles have shrunk together, never to part again.

    They then cannot follow the temperature. Where the data narrow k directions, the log-likelihood
    has a spread of about √(k/2); after a collapse it has none, or many times that.
    """
    informed = min(filter(None, (particles.coordinates.shape[1], particles.predictions.shape[1])))
    if len(state.stages) > 2 and not math.sqrt(1 / 2) / 2 < spread < TUNING.standard_errors * (
        1 + math.sqrt(informed / 2)
    ):
        yield Finding(
            "collapsed",
            f"The particles have collapsed: the kernel {name_of(settings.kernel)!r} has shrunk "
            "them together, away from the posterior. Use the default kernel, or more particles.",
        )


def about_outliers(far: int) -> Iterator[Finding]:
    """Whether final particles lie in a mode that the moves could neither enter nor leave."""
    if far:
        yield Finding(
            "unfitted-mode",
            f"{far} of the particles lie far from the others, where the posterior is dense: there "
            "seems to be another mode, whose weight may be much too low. Use more particles.",
            approximate=True,
        )


def about_evidence(staged: Estimate, bridged: Estimate, allowance: float) -> Iterator[Finding]:
    """Whether two independent estimates of the evidence agree, and are sharp."""
    if disagree(staged, bridged, allowance):
        yield Finding(
            "evidence-disagrees",
            f"The evidence has not converged: the stages' weights give {staged.value:.2f} ± "
            f"{staged.error:.2f}, bridge sampling {bridged.value:.2f} ± {bridged.error:.2f}. The "
            "particles may not have mixed, or may have lost a mode. Use more particles or steps.",
            approximate=True,
        )
    elif (
        error := min(math.hypot(staged.error, allowance / 2), bridged.error)
    ) > TUNING.vague_evidence:
        yield Finding(
            "evidence-vague",
            "The evidence has not converged: its logarithm is uncertain by "
            f"{error:.1f}. Use more particles or steps.",
            approximate=True,
        )
    elif math.isinf(bridged.error):
        yield Finding(
            "evidence-unchecked",
            "The evidence may not have converged: the posterior is too far from the fitted mixture "
            "for bridge sampling to check it, so it rests on the stages' weights, which tend to be "
            "low. Compare it with a run that has more particles.",
            approximate=True,
        )


def disagree(staged: Estimate, bridged: Estimate, allowance: float) -> bool:
    """Whether the two differ by more than their errors, and the stages' lag, explain."""
    slack = TUNING.standard_errors * (
        TUNING.negligible_nats + math.hypot(staged.error, bridged.error)
    )
    return not -slack <= bridged.value - staged.value <= slack + allowance


def about_failures(state: State, cause: str) -> Iterator[Finding]:
    """Whether the model failed anywhere; and the `cause` that it gave for its first failure."""
    if state.failed_evaluations > state.failed_in_checks:
        yield Finding(
            "failed-solves",
            f"The model failed (NaN) in {state.failed_evaluations:,} of "
            f"{state.exact_evaluations:,} evaluations. Those samples were given likelihood zero, "
            "and the evidence allows for it: the posterior is confined to where the model works. "
            f"The first time, {cause.rstrip('.')}.",
        )
