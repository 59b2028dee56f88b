"""How well a posterior fits its data, and what the data cannot tell."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import torch

from torchsmc._core.tensors import map_values
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.priors import JointPrior
from torchsmc.problem.base import Problem
from torchsmc.problem.logs import FACIES
from torchsmc.problem.observations import HEAD, Columns, Observation
from torchsmc.run.posterior import Posterior

#: A field that fits most wells closely makes their residuals small, but not the noise.
_LEAST_TYPICAL = 0.4
#: Successive residuals with this correlation make the error bars a third too narrow.
_MAX_SERIAL_CORRELATION = 0.35


@dataclass(frozen=True)
class DataFit:
    """One table's data `[m]`, their predictions' mean and spread, and their noise.

    `nearest` has the data with each censored one as near to its prediction as its limit allows.
    """

    observation: Observation
    observed: np.ndarray
    predicted: np.ndarray
    spread: np.ndarray
    noise: np.ndarray
    nearest: np.ndarray | None = None

    @property
    def errors(self) -> np.ndarray:
        """Observed less predicted. It is 0 for a censored reading whose limit holds."""
        return (self.observed if self.nearest is None else self.nearest) - self.predicted

    @property
    def residuals(self) -> np.ndarray:
        """The errors, in units of the noise."""
        return self.errors / self.noise

    @property
    def limit(self) -> float:
        """The residual that chance alone exceeds somewhere in one run of twenty; at least 3."""
        return max(3.0, NormalDist().inv_cdf(1 - 0.025 / len(self.observed)))

    @property
    def flagged(self) -> np.ndarray:
        """A mask `[m]` of the data that the model cannot fit, even if they raised the noise."""
        sizes = np.abs(self.residuals)
        typical = max(1.5 * float(np.median(sizes)), _LEAST_TYPICAL)
        return sizes > self.limit * min(1.0, 2 * typical)


class LogFit(DataFit):
    """The fit to logs. Each is observed as 1, and predicted as the chance of the logged facies."""

    @classmethod
    def of(cls, observation: Observation, probits: torch.Tensor) -> "LogFit":
        """From each sample's predictions `[n, m]`, which are Φ⁻¹ of those chances."""
        spread, mean = torch.std_mean(torch.special.ndtr(probits.cpu().double()), 0)
        ones = np.ones(observation.size)
        return cls(observation, ones, mean.numpy(), spread.numpy(), np.nan * ones)

    @property
    def flagged(self) -> np.ndarray:
        """A mask `[m]` of the logs that most samples disagree with."""
        return self.predicted < 0.5


def data_fits(problem: Problem, posterior: Posterior) -> list[DataFit]:
    """The fit to each table. An example's data count as one table of heads."""
    likelihood, predictions = problem.likelihood, posterior.predictions
    if not isinstance(likelihood, GaussianLikelihood):
        return []
    if problem.data:
        observations = [table.observation for table in problem.data]
        samples = map_values(torch.Tensor.cpu, posterior.samples)
        noise = torch.cat([table.noise.of_each(samples) for table in problem.data], 1)
    else:
        observations = [Observation(HEAD, problem.scene.names, problem.scene.points)]
        samples = map_values(lambda part: part.to(predictions.device), posterior.samples)
        noise = likelihood.noise_levels(samples, predictions).expand_as(predictions)
    spread, mean = torch.std_mean(predictions.double(), 0)
    columns = torch.stack(
        [c.double().cpu() for c in (likelihood.data, mean, spread, noise.mean(0))]
    )
    parts = columns.split([observation.size for observation in observations], 1)
    fits = [DataFit(each, *part.numpy()) for each, part in zip(observations, parts, strict=True)]
    for number, table in enumerate(problem.data):
        fits[number] = replace(fits[number], nearest=table.nearest(fits[number].predicted))
        if table.observation.kind == FACIES:  # The logs come last.
            fits[number] = LogFit.of(table.observation, predictions[:, -len(table.values) :])
    return fits


def described(problem: Problem) -> Columns:
    """The columns that identify each datum, blank for a table that lacks one."""
    tables = [table.observation.described() for table in problem.data]
    columns = {name: column for table in tables for name, column in table.items()}

    def filled(table: Columns, name: str) -> np.ndarray:
        blank = "" if columns[name].dtype.kind == "U" else np.nan
        return table.get(name, np.full(len(table["kind"]), blank))

    return {name: np.concatenate([filled(table, name) for table in tables]) for name in columns}


def misfit_warnings(problem: Problem, fits: list[DataFit]) -> list[str]:
    """Warnings about the data that the model cannot fit."""
    warnings = []
    for fit in fits:
        if (kind := fit.observation.kind) == HEAD:
            warnings += _of_heads(problem, fit)
        elif wells := list(dict.fromkeys(np.array(fit.observation.names)[fit.flagged].tolist())):
            warnings.append(
                f"The model cannot fit {fit.flagged.sum()} of {len(fit.observed)} readings of "
                f"{kind}, in {', '.join(wells[:8])}{', …' * (len(wells) > 8)}. "
                "residuals.csv flags them."
            )
    return warnings


def _of_heads(problem: Problem, fit: DataFit) -> list[str]:
    """Warnings about wells that cannot be fitted, and a noise that the residuals contradict."""
    warnings = []
    worst = [index for index in np.argsort(-np.abs(fit.residuals)) if fit.flagged[index]]
    if worst:
        names = problem.scene.names or [f"point {index + 1}" for index in range(len(fit.observed))]
        listed = ", ".join(f"{names[i]} ({fit.residuals[i]:+.1f})" for i in worst[:8])
        what = "wells" if len(set(names)) == len(names) else "heads"
        warnings.append(
            f"The model cannot fit {len(worst)} of {len(names)} {what}; in units of the noise they "
            f"are off by: {listed}{', …' if len(worst) > 8 else ''}. Check those readings."
        )
    noise, span = float(np.median(fit.noise)), float(np.std(fit.observed))
    error = (
        float(np.sqrt(np.mean(fit.errors[~fit.flagged] ** 2)))
        if not fit.flagged.all()
        else math.inf
    )
    if (
        len(fit.observed) > 4
        and error > span > 0
        and (error > 1.3 * span or fit.flagged.mean() > 0.5)
    ):
        suspects = "the units of recharge, rates and T, and " * problem.has_sources
        warnings.append(
            f"The model does not fit: it misses the heads by {error:.2g}, though they vary by only "
            f"{span:.2g}; the noise is {noise:.2g}. Check {suspects}the boundary."
        )
    robust = bool(problem.data) and problem.data[0].noise.robust
    scatter = float(np.sqrt(np.mean(fit.residuals[~(fit.flagged & robust)] ** 2))) / (1 + robust)
    if scatter > 1.3 + 3 / math.sqrt(len(fit.observed)):
        warnings.append(
            f"The residuals are {scatter:.1f} times the noise, so the error bars are too narrow. "
            "Raise the noise, refine the grid, or reconsider the boundary and the prior."
        )
    return warnings


def serial_warnings(problem: Problem, fits: list[DataFit]) -> list[str]:
    """A warning for each table whose residuals are correlated in time, but that has no drift."""
    warnings = []
    for (observation, _, noise, section, _), fit in zip(problem.data, fits, strict=False):
        series, times, drift = observation.series, observation.times, getattr(noise, "drift", 0.0)
        if series is None or times is None or not (isinstance(drift, float) and not drift):
            continue
        order, well = np.lexsort((times, series)), np.unique(series, return_inverse=True)[1]
        residuals, counts = fit.residuals.clip(-10 * fit.limit, 10 * fit.limit), np.bincount(well)
        if not noise.independent:  # It has an offset.
            residuals = residuals - (np.bincount(well, residuals) / counts)[well]
        same = np.diff(series[order]) == 0
        early, late = residuals[order][:-1][same], residuals[order][1:][same]
        alike = early @ late / max(np.linalg.norm(early) * np.linalg.norm(late), 1e-300)
        if alike > max(_MAX_SERIAL_CORRELATION, 4 / math.sqrt(max(len(early), 1))):
            worth = (1 + (counts - 1) * (1 - alike) / (1 + alike)).sum()
            warnings.append(
                f"{section}: successive residuals of one well or gauge have a correlation of "
                f"{alike:.2f}, so its {len(series):,} readings are worth about {worth:,.0f} and "
                f"the "
                'error bars are too narrow. State the error that they share: drift = "unknown"'
                + ', or offset = "unknown"' * noise.independent
                + "."
            )
    return warnings


def untold(problem: Problem, posterior: Posterior) -> list[str]:
    """A warning for each unknown single number whose posterior is about its prior."""
    if not isinstance(problem.prior, JointPrior):
        return []
    # Single numbers lead the whitened coordinates, where the prior is N(0, 1).
    names = [name for name, part in problem.prior.parts.items() if part.dim == 1]
    if not names:
        return []
    spreads, shifts = torch.std_mean(posterior.coordinates[:, : len(names)], 0)
    vague = [n for n, s, m in zip(names, spreads, shifts, strict=True) if s > 0.85 and abs(m) < 0.5]
    return [f"The data cannot tell {name}: its posterior is about its prior." for name in vague]
