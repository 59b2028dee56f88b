"""Approximate samples as a result, and what is said of them."""

from collections.abc import Iterator
from typing import NamedTuple

from torchsmc.kernels.particles import Particles
from torchsmc.linearised.approximate.ensemble import Ensemble
from torchsmc.smc.diagnostics.findings import largest_misfit
from torchsmc.smc.state import Finding


class ApproximateSamples(NamedTuple):
    """Samples in the prior's coordinates, the `method` that made them, and Laplace's evidence."""

    particles: Particles
    method: str
    log_evidence: float
    findings: list[Finding]


LAPLACE, RML = "Laplace approximation", "RML"


def samples_of(ensemble: Ensemble) -> ApproximateSamples:
    """The `ensemble` as it stands. It counts as RML once most samples are refitted or settled."""
    members, count = ensemble.members, len(ensemble.solved)
    assert members is not None
    unfitted = int((members.solves[ensemble.unsettled()] == 1).sum())
    method, code, how = (
        RML,
        "rung-2",
        "were each fitted to perturbed data (RML), and have no weights",
    )
    if 2 * unfitted > count:
        method, code = LAPLACE, "rung-1"
        how = "come from the Gaussian at the MAP point, and may not fit the data"
    text = (
        f"The time ran out before the exact samples were ready. These {count:,} {how}. Other modes "
        "were not searched for, and the evidence is Laplace's."
    )
    findings = [Finding.approximation(code, text), *_doubts(ensemble)]
    return ApproximateSamples(ensemble.particles(), method, ensemble.log_evidence(), findings)


def _doubts(ensemble: Ensemble) -> Iterator[Finding]:
    """What else is approximate or doubtful about the `ensemble`'s samples."""
    descent, (misfits, expected) = ensemble.descent, ensemble.misfits()
    cut = " The data inform more than those, and in the others the samples keep the prior."
    yield Finding.approximation(
        "low-rank",
        f"All the samples were fitted with the MAP point's Jacobian, in {len(descent.basis):,} "
        f"directions.{cut * descent.is_cut(ensemble.linear)} Their median χ² is "
        f"{float(misfits.median()):,.0f}, and a linear model's would be {expected:,.0f}.",
    )
    if len(descent.noisy):
        yield Finding.approximation(
            "noise-estimated",
            "The unknown noise, std or length was estimated at the MAP point, and its spread is "
            "somewhat too small.",
        )
    linear, offsets = ensemble.linear, descent.subspace.within(descent.point[None])
    if linear.gain(linear.step(offsets, linear.residuals[None])) > len(descent.predictions):
        yield Finding(
            "map-unfinished",
            "The time ran out during the search for the MAP point, so the samples are centred on a "
            "point that fits the data less well than it could. Run it again with more time.",
        )
    if failed := len(ensemble) - len(misfits):
        yield Finding(
            "samples-failed",
            f"{failed:,} of {len(ensemble):,} samples had no solution, and are left out: "
            f"{ensemble.solves.target.first_failure()}.",
        )
    if unfit := int((misfits > largest_misfit(expected)).sum()):
        yield Finding(
            "samples-unfit",
            f"{unfit:,} of {len(misfits):,} samples fit the data badly: their χ² is up to "
            f"{float(misfits.max()):,.0f}, where {expected:,.0f} is expected. So the spread is "
            "too wide. Resume the run with more time.",
        )
