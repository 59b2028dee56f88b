"""Which of several models the data favour."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from torchsmc._core.errors import InputError, SamplingWarning
from torchsmc.problem.logs import LOGS, SMOOTH
from torchsmc.run.posterior import Posterior

#: The words for a ratio of evidences of at least so much (Kass and Raftery, *Bayes factors*).
_STRENGTHS = {150: "very strongly prefer", 20: "strongly prefer", 3: "prefer"}


class Evidence(NamedTuple):
    """A model's `log_evidence` and its `error`, and its `probability` with that one's error."""

    log_evidence: float
    error: float
    probability: float
    probability_error: float


class Comparison(dict[str, Evidence]):
    """Each model by its name, the most probable first. It prints as a table.

    Attributes:
        verdict: Sentences that say which model the data prefer, and how strongly.
    """

    verdict = ""

    def __repr__(self) -> str:
        width = max(len(str(name)) for name in ["model", *self])
        rows = (
            f"{name!s:<{width}}  {row.log_evidence:10.2f} ± {row.error:<5.2f}  "
            f"{row.probability:.3f} ± {row.probability_error:.3f}"
            for name, row in self.items()
        )
        return "\n".join(
            [
                f"{'model':<{width}}  {'log evidence':^18}  probability",
                *rows,
                *filter(None, [self.verdict]),
            ]
        )


def _verdict(table: Comparison, posteriors: Mapping[str, Posterior]) -> str:
    """The first model of the `table` against the second, with their geologies if those differ."""
    if len(table) < 2:
        return ""
    (best, first), (other, second), *_ = table.items()
    # Of the library's priors, only a Gaussian field gives its result a grid.
    kinds = [
        each.settings.get("geology", SMOOTH * ("u" in each.grids))
        for each in (posteriors[best], posteriors[other])
    ]
    one, two = (
        f"{name!r}" if kinds[0] == kinds[1] or not kind else f"{kind} ({name!r})"
        for name, kind in zip((best, other), kinds, strict=True)
    )
    gap, error = first.log_evidence - second.log_evidence, math.hypot(first.error, second.error)
    by = f"{gap:.1f}" + f" ± {error:.1f}" * math.isfinite(error)
    words = next((text for ratio, text in _STRENGTHS.items() if gap >= math.log(ratio)), None)
    if words is None:
        return f"The data cannot tell {one} from {two}: the log evidences differ by only {by}."
    if gap < 2 * error:
        return (
            f"These runs cannot tell {one} from {two}: {by} is within their error. Add particles."
        )
    return f"The data {words} {one} to {two}: its log evidence is higher by {by}."


def _given_logs(posteriors: Mapping[str, Posterior]) -> dict[str, Any]:
    """The record of each model's logs, if some model has none and so all must go without.

    The evidence of the other data, given the logs, is the whole evidence over that of the logs.
    """
    logs = {name: each.settings[LOGS] for name, each in posteriors.items() if LOGS in each.settings}
    for name, record in logs.items():
        if record["checksum"] != logs[first := next(iter(logs))]["checksum"]:
            raise InputError(
                f"{first!r} and {name!r} have different logs, so they cannot be compared."
            )
    return logs if len(logs) < len(posteriors) else {}


def compare(posteriors: Mapping[str, Posterior]) -> Comparison:
    """The evidences of some models of the same data, and their probabilities at even prior odds.

    Each entry of the result has a `log_evidence`, its `error`, a `probability` and its
    `probability_error`. Results of different data are refused, and an approximate one warns.
    Where only some models have boreholes, their evidences are those of the other data, given the
    logs. The result's `verdict` says in words what the data prefer.
    """
    if not posteriors:
        raise InputError("Give the posteriors to compare, as {name: posterior}.")
    given = _given_logs(posteriors)
    data = {
        name: np.sort(each.observed["value"][: -given[name]["count"] if name in given else None])
        for name, each in posteriors.items()
        if each.observed
    }
    for name, values in data.items():
        if values.shape != (other := data[first := next(iter(data))]).shape or not np.allclose(
            values, other, 1e-6, 0
        ):
            raise InputError(
                f"{first!r} and {name!r} are of different data, so their evidences cannot be "
                f"compared."
            )
    for name, each in posteriors.items():
        if math.isnan(each.log_evidence):
            raise InputError(f"The run of {name!r} ended before it had an evidence.")
        if not each.exact or any(code.startswith("evidence") for code in each.diagnostics):
            warnings.warn(
                f"The evidence of {name!r} is approximate, or in doubt.", SamplingWarning, 2
            )
    logs, errors = np.array([(p.log_evidence, p.log_evidence_error) for p in posteriors.values()]).T
    for number, name in enumerate(posteriors):
        if name in given:
            logs[number] -= given[name]["log_evidence"]
            errors[number] = math.hypot(errors[number], given[name]["error"])
    chances = softmax(logs)
    slopes = np.diag(chances) - np.outer(chances, chances)
    table = np.column_stack([logs, errors, chances, np.sqrt(slopes**2 @ errors**2)]).tolist()
    rows = zip(posteriors, (Evidence(*row) for row in table), strict=True)
    comparison = Comparison(sorted(rows, key=lambda row: -row[1].log_evidence))
    comparison.verdict = _verdict(comparison, posteriors) + (
        f" Logs were given only to {' and '.join(map(repr, given))}, so the evidences are of the "
        "other data, given the logs."
    ) * bool(given)
    return comparison
