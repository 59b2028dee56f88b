"""The summary that a run prints."""

import itertools
import math
from typing import Any

from torchsmc.inference.mixture.modes import Mode
from torchsmc.inference.posterior import Posterior


def _evidence(posterior: Posterior) -> str:
    if math.isnan(posterior.log_evidence_error):
        return (
            "not known"
            if math.isnan(posterior.log_evidence)
            else f"about {posterior.log_evidence:.0f}"
        )
    digits = 2 if posterior.log_evidence_error >= 0.01 else 3
    return f"{posterior.log_evidence:.{digits}f} ± {posterior.log_evidence_error:.{digits}f}"


def headline(posterior: Posterior) -> str:
    """The kernel, the particles and the evidence, on one line."""
    return (
        f"{posterior.kernel} ({'exact' if posterior.exact else 'approximate'}), "
        f"{len(posterior.coordinates):,} particles, {posterior.exact_evaluations:,} solves, "
        f"log evidence {_evidence(posterior)}"
    )


def _modflow(record: dict[str, Any]) -> str:
    exact = f"MODFLOW, in {record['runs']:,} runs, because {record['because']}"
    gaps = [
        f"{size:.1e} {record['unit_of_head']}".rstrip()
        + (f" on its {when}" if when == "own files" else f" {when} sampling")
        for when, size in record["largest_difference"].items()
    ]
    checked = f"largest difference of the twin's heads from MODFLOW's: {', '.join(gaps)}"
    return f"{exact if record['because'] else 'the twin'}; {checked if gaps else 'not checked'}"


def summary(posterior: Posterior, modes: list[Mode]) -> str:
    """The run in a few lines, warnings last."""
    moves = itertools.groupby(sorted(stage.move for stage in posterior.stages))
    exactness = "exact" if posterior.exact else "approximate"
    evaluations = f"{posterior.exact_evaluations:,} exact"
    if posterior.surrogate_evaluations:
        evaluations += f", {posterior.surrogate_evaluations:,} of the surrogate"
    unfit = posterior.settings.get("why_not_linearised")
    rows = {
        "kernel": f"{posterior.kernel} ({exactness})",
        "start": posterior.start + (f" (not linearised, because {unfit})" if unfit else ""),
        "particles": f"{len(posterior.coordinates):,}, worth {posterior.effective_samples:,.0f}",
        "stages": "; ".join(f"{len(list(group))} of {move}" for move, group in moves),
        "evaluations": f"{evaluations}, in {posterior.seconds:.1f} s",
        "log evidence": _evidence(posterior),
    }
    if descents := posterior.settings.get("descents"):
        basin, components = 1 - 0.01 ** (1 / descents), posterior.settings["components"]
        rows["search"] = (
            f"{descents} descents, which find a basin of {basin:.1%} of the prior 99 times in 100; "
            f"{components} component{'s' * (components > 1)}"
        )
    if posterior.chains > 1:
        logs = ", ".join(f"{log:.2f}" for log in posterior.settings["log_evidences"])
        rows["chains"] = (
            f"{posterior.chains}, with R-hat {posterior.rhat:.3f} and log evidences {logs}"
        )
    if role := posterior.settings.get("surrogate_role"):
        saved, scatter = posterior.solves_saved, posterior.surrogate_scatter
        about = f"about {float(f'{abs(saved or 0):.2g}'):,.0f}"
        worth = f"cost {about} more" if saved and saved < 0 else f"saved {about}"
        rows["surrogate"] = f"{role}; it {worth} exact solves"
        rows["surrogate"] += f"; its error scatters by {scatter:.2g}" * math.isfinite(scatter)
    if len(modes) > 1:
        weights = ", ".join(f"{mode.weight:.3f}" for mode in modes)
        rows["modes"] = f"{len(modes)}, of weights {weights}; the overall mean misleads"
    for name, part in posterior.samples.items() if isinstance(posterior.samples, dict) else ():
        if part.ndim == 1:
            unit = posterior.settings.get("units", {}).get(name, "")
            rows[name] = f"{part.mean():.6g} ± {part.std():.2g} {unit}".rstrip()
        elif name != "u" and name in posterior.dimensions:
            means = part.mean(0)[part[0].isfinite()]
            unit = posterior.settings.get("units", {}).get(name, "")
            ends = f"{means.min():.3g} to {means.max():.3g} {unit}".rstrip()
            rows[name] = f"{len(means):,} values, whose means are {ends}"
    if record := posterior.settings.get("modflow"):
        rows["exact model"] = _modflow(record)
    unit = posterior.settings.get("unit_of_flow", "")
    for name, flow in posterior.settings.get("water_balance", {}).items():
        doubt = f" ± {flow['std']:.2g}" * (flow["std"] > 1e-9 * abs(flow["mean"]))
        rows[f"inflow by {name}"] = f"{flow['mean']:+.4g}{doubt} {unit}".rstrip()
    width = max(map(len, rows))
    lines = [f"{name:<{width}}  {text}" for name, text in rows.items()]
    lines += [
        f"Approximate: {text}"
        for text in posterior.approximations
        if text not in posterior.warnings
    ]
    return "\n".join([*lines, *(f"Warning: {text}" for text in posterior.warnings)])
