"""A run in words: the summary that it prints, and the sentences of its report."""

import itertools
import math
from functools import partial
from typing import Any

from torchsmc.analysis.answers import Answer
from torchsmc.analysis.forecasts import ForecastResults
from torchsmc.analysis.left_out import WORDS
from torchsmc.analysis.worth import METHOD
from torchsmc.mixture.modes import Mode
from torchsmc.run.posterior import Posterior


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
    if record.get("periods_checked") != record.get("periods"):
        checked += f", in the first {record['periods_checked']} of {record['periods']} periods"
    return f"{exact if record['because'] else 'the twin'}; {checked if gaps else 'not checked'}"


def summary(posterior: Posterior, modes: list[Mode], answers: ForecastResults | None = None) -> str:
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
    if (checked := posterior.settings.get("checked", {})).get("particles"):
        found = "still drifted" if "not-arrived" in posterior.diagnostics else "did not drift"
        steps = f"{checked['steps']:,} further exact step{'s' * (checked['steps'] > 1)}"
        rows["check"] = f"{checked['particles']:,} samples {found} in {steps}"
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
    lines += answered(answers) if answers else []
    lines += [
        f"Approximate: {text}"
        for text in posterior.approximations
        if text not in posterior.warnings
    ]
    return "\n".join([*lines, *(f"Warning: {text}" for text in posterior.warnings)])


def figures(value: float, spread: float) -> str:
    """A number to the second digit of its `spread`."""
    if not math.isfinite(value):
        return "not known" if math.isnan(value) else "never"
    if not (math.isfinite(spread) and spread > 1e-9 * abs(value)):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    digits = 1 - math.floor(math.log10(spread))
    return f"{value:.3e}" if digits > 6 else f"{round(value, digits) + 0:,.{max(digits, 0)}f}"


def chance(share: float, samples: int) -> str:
    """A probability as text. One near 0 or 1 is a bound, as far as so many `samples` tell."""
    least = max(math.ceil(300 / max(samples, 3)), 1)
    if min(share, 1 - share) < 0.005:
        return f"under {least} %" if share < 0.5 else f"over {100 - least} %"
    return f"{100 * share:.0f} %"


def chances(least: float, most: float, samples: int) -> str:
    """A probability that is only known to lie between two ends, as text."""
    low, high = (f"{100 * share:.0f}" for share in (least, most))
    return chance(least, samples) if low == high else f"{low} to {high} %"


def _interval(row: dict[str, float], prefix: str = "") -> str:
    """The 90 % interval among a forecast's statistics, or with a `prefix` that of its prior."""
    ends = (figures(row[prefix + key], row[prefix + "std"]) for key in ("lower", "upper"))
    return " to ".join(dict.fromkeys(ends) if not row[prefix + "samples"] else ends)


def of_forecast(answer: Answer) -> str:
    """A forecast in words: its mean and 90 % interval beside the prior's, and any risk.

    If any samples are left out, that is said first, and what they leave open is a range.
    """
    row, unit = answer.statistics(), f" {answer.unit}".rstrip()
    counted, left_out = int(row["samples"]), int(row["left_out"])
    before = _interval(row, "prior_")
    if draws := row["prior_left_out"]:
        before += f", with {draws:,} of {draws + row['prior_samples']:,} draws left out"
    text = (
        f"{figures(row['mean'], row['std'])}{unit}, and in 90 % of cases {_interval(row)} (before "
        f"the data, {before})."
    )
    if counted and math.isnan(row["mean"]):
        text = f"never (before the data, {before})."
    if left_out:
        counts = answer.account.left_out.items()
        causes = "; ".join(WORDS[cause] + f" in {n:,}" * (n < left_out) for cause, n in counts)
        others = f" The other {counted:,} give {text}" * bool(counted)
        total = counted + left_out
        text = f"{left_out:,} of {total:,} samples are left out, because {causes}.{others}"
        least, most = row["mean_min"], row["mean_max"]
        ends = [f"at least {figures(least, math.nan)}"] * math.isfinite(least)
        ends += [f"at most {figures(most, math.nan)}"] * math.isfinite(most)
        text += f" The mean of all is {' and '.join(ends) + unit if ends else 'not known'}."
    if answer.threshold is not None:
        risk = chances(
            row["probability_below_min"], row["probability_below_max"], counted + left_out
        )
        text += f" The probability that it is below {answer.threshold:,.6g}{unit} is {risk}."
    return text


def of_worth(answers: ForecastResults, name: str) -> str:
    """A sentence on the three candidate wells that would narrow the forecast `name` most."""
    worth, unit = answers.worth[name], f" {answers.forecasts[name].unit}".rstrip()
    (first, *others), shown = worth.rank.argsort()[:3], partial(figures, spread=worth.std_now / 10)
    then = "".join(
        f"; then {answers.candidates[n]}, to {shown(worth.std_in_turn[n])}" for n in others
    )
    return (
        f"A head at {answers.candidates[first]} would narrow its standard deviation from "
        f"{shown(worth.std_now)} to {shown(worth.std_after[first])}{unit}{then}."
    )


def answered(answers: ForecastResults) -> list[str]:
    """A line or two for each forecast."""
    lines = []
    for name, each in answers.forecasts.items():
        lines.append(f"Forecast {name}: {of_forecast(each)}")
        lines += [f"  {of_worth(answers, name)}"] if name in answers.worth else []
    return lines + [METHOD] * bool(answers.worth)
