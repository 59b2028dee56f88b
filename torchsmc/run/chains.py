"""Independent runs as one result, and whether they agree."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy  # It loads `stats` on first use, which takes a second.
import torch
from torch import Tensor

from torchsmc._core.errors import InputError, whole
from torchsmc._core.tuning import TUNING
from torchsmc.mixture.modes import mode_labels
from torchsmc.run.posterior import Posterior
from torchsmc.smc.state import Finding

#: Chains differ if R-hat is above this, as Vehtari and others advise.
_RHAT = 1.01
_SUMMED = (
    "exact_evaluations",
    "surrogate_evaluations",
    "failed_evaluations",
    "seconds",
    "effective_samples",
)


def share_out(particles: int, chains: int) -> int:
    """The particles of each chain."""
    particles, chains = whole("particles", particles, 4), whole("chains", chains, 1)
    if particles % chains or particles < 4 * chains:
        raise InputError(
            f"{particles:,} particles cannot be shared equally among {chains:,} chains, with at "
            f"least 4 each. Use {max(4, math.ceil(particles / chains)) * chains:,}."
        )
    return particles // chains


def seed_of(seed: int, chain: int) -> int:
    """The first chain has the run's own."""
    return int(np.random.SeedSequence([seed, chain]).generate_state(1)[0]) if chain else seed


def combined(runs: list[Posterior]) -> tuple[Posterior, list[Finding]]:
    """One chain after the other; and the new warnings that their comparison raises."""
    # Chains whose time ran out may differ in length.
    first, count = runs[0], min(len(run.coordinates) for run in runs)

    def joined(name: str) -> object:
        parts = [getattr(run, name) for run in runs]
        if isinstance(parts[0], dict):
            return {key: torch.cat([part[key][:count] for part in parts]) for key in parts[0]}
        return (
            None
            if any(part is None for part in parts)
            else torch.cat([part[:count] for part in parts])
        )

    names = ("samples", "coordinates", "log_likelihood", "predictions", "pointwise", "replicates")
    logs, errors = (
        np.array([getattr(run, n) for run in runs]) for n in ("log_evidence", "log_evidence_error")
    )
    changes: dict = {name: joined(name) for name in names}
    changes |= {name: sum(getattr(run, name) for run in runs) for name in _SUMMED}
    coordinates, worth = changes["coordinates"], min(run.effective_samples for run in runs)
    watched = torch.cat([changes["log_likelihood"][:, None], coordinates[:, : TUNING.watched]], 1)
    rhat = _rhat(watched.cpu().numpy().reshape(len(runs), -1, watched.shape[1]))
    texts = {
        "modes-differ": _about_modes(coordinates, len(runs), worth),
        "r-hat": _about_rhat(rhat, len(runs), worth),
        "evidences-differ": _about_evidences(logs, errors),
    }
    found = [Finding(code, text) for code, each in texts.items() for text in each]
    earlier = [f"Chain {n}: {text}" for n, run in enumerate(runs, 1) for text in run.warnings]
    approximations = list(dict.fromkeys(text for run in runs for text in run.approximations))
    diagnostics = {code: text for run in runs for code, text in run.diagnostics.items()}
    finished = all(run.settings["finished"] for run in runs)
    saved = [run.solves_saved for run in runs if run.solves_saved is not None]
    whole_run = replace(
        first,
        **changes,
        log_evidence=float(np.logaddexp.reduce(logs) - math.log(len(runs))),
        log_evidence_error=float(
            max(logs.std(ddof=1), np.square(errors).mean() ** 0.5) / math.sqrt(len(runs))
        ),
        chains=len(runs),
        rhat=float(rhat.max()),
        solves_saved=sum(saved) if saved else None,
        warnings=[*earlier, *(finding.text for finding in found)],
        exact=not approximations,
        approximations=approximations,
        diagnostics=diagnostics | {finding.code: finding.text for finding in found},
        settings=first.settings
        | {
            "log_evidences": logs.tolist(),
            "starts": [run.start for run in runs],
            "finished": finished,
        },
    )
    return whole_run, found


def _rhat(draws: np.ndarray) -> np.ndarray:
    """R-hat of `[chains, n, any]`, on ranks, for the middle and the spread (Vehtari and others).

    Chains are not split, for their draws are in no order of time.
    """
    found = []
    for values in (draws, np.abs(draws - np.median(draws, (0, 1)))):
        ranks = scipy.stats.rankdata(values.reshape(-1, values.shape[2]), axis=0)
        scores = scipy.stats.norm.ppf((ranks - 0.375) / (len(ranks) + 0.25)).reshape(values.shape)
        within, between = scores.var(1, ddof=1).mean(0), scores.mean(1).var(0, ddof=1)
        found.append(np.sqrt(1 - 1 / values.shape[1] + between / within.clip(min=1e-12)))
    return np.concatenate(found)


def _about_rhat(rhat: np.ndarray, chains: int, worth: float) -> Iterator[str]:
    # What relatives share inflates other quantities somewhat more than the leading coordinates.
    by_chance = math.sqrt(
        1
        + 1.5
        * scipy.stats.chi2.isf(TUNING.chain_false_alarms / len(rhat), chains - 1)
        / (chains - 1)
        / worth
    )
    if rhat.max() > max(_RHAT, by_chance):
        yield (
            f"The chains disagree: R-hat is {rhat.max():.3f}. Some may have lost a mode, or not "
            "have mixed. Use more particles."
        )


def _about_modes(coordinates: Tensor, chains: int, worth: float) -> Iterator[str]:
    labels = mode_labels(coordinates).view(chains, -1)
    for label in labels.unique():
        shares = (labels == label).double().mean(1).cpu().numpy()
        others = (shares.sum() - shares) / (chains - 1)
        # A mode's weight is settled in several stages, each of which adds its own error.
        size = max(1, round(worth / 4))
        chance = np.minimum(
            scipy.stats.binom.cdf(shares * size, size, others),
            scipy.stats.binom.sf(shares * size - 1, size, others),
        )
        lost = shares.min() == 0 and shares.max() * worth > -math.log(TUNING.chain_false_alarms)
        if lost or (
            np.ptp(shares) > TUNING.chain_share_gap
            and chance.min() < TUNING.chain_false_alarms / chains
        ):
            yield (
                f"The chains disagree about a mode: they give it the weights "
                f"{', '.join(f'{share:.2f}' for share in shares)}. Use more particles."
            )
            return


def _about_evidences(logs: np.ndarray, errors: np.ndarray) -> Iterator[str]:
    weights = 1 / (np.square(errors) + TUNING.negligible_nats**2).clip(max=1e12)
    misfit = weights @ np.square(logs - weights @ logs / weights.sum())
    if np.ptp(
        logs
    ) > TUNING.standard_errors * TUNING.negligible_nats and misfit > scipy.stats.chi2.isf(
        TUNING.chain_false_alarms, len(logs) - 1
    ):
        yield (
            f"The chains' log evidences disagree: {', '.join(f'{log:.2f}' for log in logs)}. Those "
            "with the lower ones may have lost a mode. Use more particles."
        )
