"""Diagnostics: each reads a state and yields its findings. Their codes are in docs/warnings.md."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from torchsmc.inference.kernels.names import is_exact, name_of
from torchsmc.inference.particles import Particles
from torchsmc.inference.settings import Settings
from torchsmc.inference.state import Estimate, Finding, State

#: Particles have not mixed if they keep this correlation with where the last stage began; or, if
#: they began near the posterior, are worth less than this share of independent draws.
_UNMIXED, _INEFFECTIVE = 0.35, 0.2
#: With fewer, chance alone gives such correlations.
_FEW_PARTICLES = 50
#: An error of the log evidence that could change which of two models is preferred.
_VAGUE_EVIDENCE = 0.5
_LEVEL, _LAGGING = 0.3, 4
#: No coarse grid is off by this many noise levels at a typical datum.
_BIASED = 10
#: An error of a log weight that is beyond a solver's tolerance.
_VOLUME_ERROR = 0.02


def about_mixing(state: State, settings: Settings) -> Iterator[Finding]:
    """Whether the particles are as good as independent draws."""
    particles, kernel, steps = settings.particles, name_of(settings.kernel), settings.steps
    if particles < _FEW_PARTICLES:
        yield Finding(
            "few-particles",
            f"{particles} particles are too few to tell whether they mixed, or to trust the "
            f"evidence's error. Use more particles: at least {_FEW_PARTICLES}, better 1,000.",
        )
    last = state.stages[-1]
    if state.start != "prior":
        if (worth := particles / max(state.inflation)) < _INEFFECTIVE * particles:
            yield Finding(
                "not-mixed",
                f"The particles did not mix: after {last.steps} steps of the last stage they are "
                f"worth only {worth:.0f} independent draws. Use more particles or steps.",
                approximate=steps is None,
            )
    elif last.correlation > _UNMIXED:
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


def about_collapse(
    particles: Particles, spread: float, state: State, settings: Settings
) -> Iterator[Finding]:
    """Whether an approximate kernel's particles have shrunk together, never to part again.

    They then cannot follow the temperature. Where the data narrow k directions, the log-likelihood
    has a spread of about √(k/2); after a collapse it has none, or many times that.
    """
    informed = min(filter(None, (particles.coordinates.shape[1], particles.predictions.shape[1])))
    if len(state.stages) > 2 and not _LEVEL < spread < _LAGGING * (1 + math.sqrt(informed / 2)):
        yield Finding(
            "collapsed",
            f"The particles have collapsed: the kernel {name_of(settings.kernel)!r} has shrunk "
            "them together, away from the posterior. Use the default kernel, or more particles.",
        )


def about_the_start(reason: str) -> Iterator[Finding]:
    """That the start which was asked for did not run."""
    yield Finding(
        "start-given-up",
        f"The linearised start was given up, because {reason}. The run began from the prior.",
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
        )
    elif (error := min(math.hypot(staged.error, allowance / 2), bridged.error)) > _VAGUE_EVIDENCE:
        yield Finding(
            "evidence-vague",
            "The evidence has not converged: its logarithm is uncertain by "
            f"{error:.1f}. Use more particles or steps.",
        )
    elif math.isinf(bridged.error):
        yield Finding(
            "evidence-unchecked",
            "The evidence may not have converged: the posterior is too far from the fitted mixture "
            "for bridge sampling to check it, so it rests on the stages' weights, which tend to be "
            "low. Compare it with a run that has more particles.",
        )


def disagree(staged: Estimate, bridged: Estimate, allowance: float) -> bool:
    """Whether the two differ by more than their errors, and the stages' lag, explain."""
    slack = 0.2 + 4 * math.hypot(staged.error, bridged.error)
    return not -slack <= bridged.value - staged.value <= slack + allowance


def about_failures(state: State, cause: str) -> Iterator[Finding]:
    """Whether the model failed anywhere; and the `cause` that it gave for its first failure."""
    if state.failed_evaluations:
        yield Finding(
            "failed-solves",
            f"The model failed (NaN) in {state.failed_evaluations:,} of "
            f"{state.exact_evaluations:,} evaluations. Those samples were given likelihood zero, "
            "and the evidence allows for it: the posterior is confined to where the model works. "
            f"The first time, {cause.rstrip('.')}.",
        )


def about_the_surrogate(reason: str) -> Iterator[Finding]:
    """That it was dropped."""
    yield Finding(
        "surrogate-dropped",
        f"The surrogate is too poor here: {reason}, so the run fell back to exact solves. The "
        "posterior is still exact. To save solves, refine the surrogate.",
    )


def about_bias(bias: float) -> Iterator[Finding]:
    """That a surrogate which was used is far off, in noise levels."""
    if bias > _BIASED:
        yield Finding(
            "surrogate-biased",
            f"The surrogate is off by {bias:.0f} times the noise. The run made up for that, and "
            "the posterior is exact; but check that the surrogate is one of this problem.",
        )


def about_learning() -> Iterator[Finding]:
    """That the network had no part."""
    yield Finding(
        "network-unused",
        "The surrogate's network was not used: it serves the linearised start, and this run "
        "began from the prior.",
    )


def about_the_maps(maps: Sequence[Any], volume_error: float) -> Iterator[Finding]:
    """What the reference's RTO maps leave approximate."""
    if cut := [len(rto.directions) for rto in maps if rto.cut]:
        yield _approximation(
            "rank-cut",
            f"The Jacobian was cut to {max(cut):,} directions, though the data inform more. The "
            "weights allow for that, but the search for other modes saw only those.",
        )
    if volume_error > _VOLUME_ERROR and any(rto.curved for rto in maps):
        yield _approximation(
            "finite-differences",
            f"The weights hold a determinant from finite differences, which leaves an error of "
            f"about {volume_error:.2g} in their logarithms.",
        )


def about_the_search(unchecked: int, descents: int) -> Iterator[Finding]:
    """That some of the search for other modes was left to the surrogate."""
    if unchecked:
        yield _approximation(
            "search-on-surrogate",
            f"For {unchecked} of {descents} starts, the search for other modes did not ask the "
            "exact model. A mode that the surrogate lacks may be missing.",
        )


def about_the_method(state: State, settings: Settings) -> Iterator[Finding]:
    """What the run's own settings leave approximate."""
    if not is_exact(settings.kernel):
        yield _approximation(
            "approximate-kernel",
            f"The kernel {name_of(settings.kernel)!r} accepts every proposal, so the posterior "
            "and the evidence are biased.",
        )
    if state.start != "prior" and not state.descents:
        why = "was begun by an earlier release" if settings.descents else "had descents=0"
        yield _approximation(
            "no-search", f"The run {why}, and did not give other modes components of their own."
        )


def about_the_temperature(temperature: float) -> Iterator[Finding]:
    """That the time ran out on the way, with no other samples to give."""
    yield _approximation(
        "tempered",
        f"The time ran out at temperature {temperature:.2g}. The samples have seen only that power "
        "of the likelihood, so they are too spread out, and there is no evidence.",
    )


def _approximation(code: str, text: str) -> Finding:
    return Finding(code, text, warns=False, approximate=True)
