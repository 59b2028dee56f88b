"""Runs that were saved in versions 1 to 3 of the format, as a start for today's sampler.

Only what every version has is read: the settings, the stages, and particles in the prior's
coordinates. A run that had stopped on a map has no such particles, and gives just its MAP point.
"""

from typing import Any

from torch import Tensor

#: The first version whose state today's sampler takes up whole.
WHOLE_FROM = 4
_KEPT = (
    *("start", "log_support", "support_variance", "drawn", "log_evidence", "log_evidence_error"),
    *("exact_evaluations", "surrogate_evaluations", "failed_evaluations", "solves_saved"),
)
_PARTICLES = ("coordinates", "log_likelihood", "predictions")
#: The number by which a saved run says that a network shifted each of its draws.
_NETWORK_SHEAR = 1


def _without_stages(**kept: Any) -> dict[str, Any]:
    """The saved state of a run that has made no stage yet, with those `kept` entries."""
    return kept | {"stages": [], "findings": [], "learnt": {}}


def with_todays_plan(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The `tensors`, with the approximate samples of versions 4 and 5 as today's plan has them.

    A fit with a low-rank Jacobian goes on. Other approximate samples are made anew, around the MAP
    point that the run holds.
    """
    kept = {
        name.replace("path.large.", "path.plan."): tensor
        for name, tensor in tensors.items()
        if not name.startswith("path.rung.")
    }
    if (seconds := kept.pop("path.plan.seconds", None)) is not None:
        kept |= {"path.plan.sample": seconds, "path.plan.dear_map": seconds > 0}
    return kept


def without_network_shear(record: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The `tensors` that still serve, if a network shifted each draw, as in versions 4 and 5.

    The weights of such draws are of another map than today's. So an unfinished run begins anew, and
    its `record` is changed in place.
    """
    if (correction := tensors.get("path.correction")) is None or correction != _NETWORK_SHEAR:
        return tensors
    if (state := record["state"])["log_evidence"] is not None:
        return tensors | {"path.correction": 0 * correction}
    kept = ("saves", "start", "exact_evaluations", "surrogate_evaluations")
    record["state"] = _without_stages(**{name: state[name] for name in kept})
    return {"generator": tensors["generator"]}


def migrated(record: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Bring the `record` up to date, in place. Returns those of the `tensors` that still serve."""
    ledger, record["number"] = record.pop("ledger"), record.pop("stage")
    state = record["state"] = _without_stages(saves=record["number"])
    # Priors and forward models kept other tensors then. Their values are still compared.
    record["description"] = {
        key: mark
        for key, mark in record["description"].items()
        if not (isinstance(mark, dict) and "checksum" in mark)
        or key.endswith(("'s data", "'s noise"))
    }
    kept = {"generator": tensors["generator"]}
    if ledger.get("start", "prior") != "prior" and ledger.get("log_evidence") is None:
        state["start"] = ledger["start"]
        return kept | (
            {"path.start": tensors["path.centre"][None]} if "path.centre" in tensors else {}
        )
    state |= {name: ledger[name] for name in _KEPT if name in ledger}
    state["stages"] = ledger["layers"]
    state["inflation"] = [max(ledger["inflation"])] if ledger.get("inflation") else []
    state["findings"] = [("earlier-release", text) for text in ledger["warnings"]]
    return kept | {name: tensors[name] for name in _PARTICLES if name in tensors}
