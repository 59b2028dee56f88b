"""The warnings that count the samples, the wells and the particles that are left out."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchsmc.analysis.accounts import Cause, Failures
from torchsmc.analysis.answers import Account
from torchsmc.problem.pumping import MAX_SHORTFALL
from torchsmc.problem.questions import FATES, Forecast, Scenario

#: What has happened in a sample that is left out, to follow "because".
WORDS = {
    Cause.NO_SOLUTION: "the model failed to find a solution",
    Cause.WELL_SHORT: "a well fails to deliver its rate",
    Cause.HEAD_TOO_LOW: "a well fails with its head below its cell or below the model",
    Cause.DRY: "the place is dry",
    Cause.NOT_ARRIVED: "some particles have not arrived",
}
#: A warning names at most this many wells.
_MAX_WELLS = 5
_RANGES = "They are left out as failures, which makes each probability that they bear on a range."


def of_solutions(what: str, failed: Tensor) -> list[str]:
    """A warning if any of the samples from which `what` is made have `failed`."""
    return [
        f"The model failed, or gave no value, on {int(failed.sum()):,} of the {len(failed):,} "
        f"samples for the {what}. Those rest on the others, or are blank, and may miss the driest "
        "cases."
    ] * bool(failed.any())


def of_scenario(scenario: Scenario, failures: Failures) -> Iterator[str]:
    """Warnings of the samples on which a scenario found no solution, or its wells fell short."""
    cause, pumping = failures.cause, scenario.model.pumping
    run = int((cause != Cause.NOT_RUN).sum())
    named = f"scenario {scenario.name}" if scenario.name else "model as it is"
    if count := int((cause == Cause.NO_SOLUTION).sum()):
        yield f"The {named} found no solution on {count:,} of {run:,} samples. {_RANGES}"
    counts = (failures.shortfall > MAX_SHORTFALL).sum(0).numpy()
    if pumping is None or not counts.any():
        return
    is_new = np.array([well.is_new for well in pumping.wells])
    short = [n for n in np.lexsort((-counts, ~is_new)) if counts[n]]
    listed = "; ".join(
        f"{pumping.wells[n].label} (short in {counts[n]:,})" for n in short[:_MAX_WELLS]
    )
    listed += f"; and {len(short) - _MAX_WELLS:,} more" * (len(short) > _MAX_WELLS)
    cut, too_low = (int((cause == each).sum()) for each in (Cause.WELL_SHORT, Cause.HEAD_TOO_LOW))
    if not cut + too_low:
        why = "That is part of the model as it is, or too little to matter, so the samples count."
        yield f"In the {named}, wells run dry or pump less, of {run:,} samples: {listed}. {why}"
        return
    ways = ["runs dry and cannot pump it all"] * bool(cut)
    ways += ["has its head below its cell or below the model"] * bool(too_low)
    yield (
        f"In the {named}, a well does not deliver its rate in {cut + too_low:,} of {run:,} "
        f"samples: it {', or '.join(ways)}. {_RANGES} Check the rate, its unit and the layer of "
        f"{listed}."
    )


def of_forecast(asked: Forecast, account: Account, readings: Tensor) -> Iterator[str]:
    """Warnings of a forecast's dry place or of its particles, from its scenario's `readings`."""
    run = int((account.cause != Cause.NOT_RUN).sum())
    if dry := account.left_out.get(Cause.DRY):
        yield (
            f"The place of {asked.name} is dry in {dry:,} of {run:,} samples. They are left out of "
            "its mean, and its probability allows for any value that they may have."
        )
    if not asked.quantity.zone:
        return
    if lost := int(np.isinf(account.values).sum()):
        yield (
            f"In {lost} samples no particle arrives, so {asked.name} is infinite there. Its mean "
            "and its standard deviation are those of the others."
        )
    fates = readings[~readings.isnan().any(1), 2:].numpy()
    advice = {
        "moving": "are still moving when the tracking ends. Where they could change it, its time "
        "is a range, and so is its capture zone. Track them long enough: lengthen the simulation, "
        "or add EXTEND_TRACKING to PRP and take out any stop time",
        "stranded": "are stranded in a dry cell or between two parts of a cell. Where they could "
        "change it, its time is a range, and so is its capture zone",
        "passed": "pass through a weak sink among the cells that they must end in, and so do not "
        "count. If it takes them, add STOP_AT_WEAK_SINK to PRP",
        "unreleased": "start in a dry cell, and are left out. With DRAPE in PRP they start at the "
        "water table",
    }
    for fate, text in advice.items():
        if (counts := fates[:, FATES.index(fate)]).any():
            yield (
                f"For {asked.name}, in {np.count_nonzero(counts):,} of {run:,} samples up to "
                f"{counts.max():,.0f} of the {fates.sum(1).max():,.0f} particles {text}."
            )
