"""A forecast's samples, and their statistics."""

from typing import Any, NamedTuple

import numpy as np

from torchsmc.analysis.accounts import MAX_PROBABILITY_GAP, Cause, Range, probability_below

#: The quantiles that end a 90 % interval.
_LEVELS = (0.05, 0.95)


class Account(NamedTuple):
    """What is known of a forecast in each sample or draw, whether or not it counts.

    Attributes:
        low, high: The least and the greatest value that it may have. They are equal in a sample
            that counts, and NaN in one that was not run.
        cause: Why the sample is left out, as the number of a `Cause`; 0 if it counts.
    """

    low: np.ndarray
    high: np.ndarray
    cause: np.ndarray

    @classmethod
    def of(cls, known: Range) -> "Account":
        """The account of what is `known`, in NumPy's arrays."""
        low, high = (end.where(known.cause != Cause.NOT_RUN, np.nan) for end in known[:2])
        return cls(low.numpy(), high.numpy(), known.cause.numpy())

    @property
    def values(self) -> np.ndarray:
        """The value of each sample that counts, and NaN for the others."""
        return np.where(self.cause == Cause.COUNTS, self.low, np.nan)

    @property
    def left_out(self) -> dict[Cause, int]:
        """How many of the samples that were run are left out, for each cause that there is."""
        causes, counts = np.unique(self.cause[self.cause > Cause.NOT_RUN], return_counts=True)
        return dict(zip(map(Cause, causes.tolist()), counts.tolist(), strict=True))

    def statistics(self, threshold: float | None = None) -> dict[str, float]:
        """The statistics of the samples that count, and the ranges that the others leave open."""
        counted, run = self.low[self.cause == Cause.COUNTS], self.cause != Cause.NOT_RUN
        finite, low, high = counted[np.isfinite(counted)], self.low[run], self.high[run]
        names = ["mean", "std", "lower", "upper", "probability_below"]
        names += ["probability_below_min", "probability_below_max", "mean_min", "mean_max"]
        row = dict.fromkeys(names, np.nan)
        if len(finite):
            row |= {"mean": finite.mean(), "std": finite.std(ddof=1) if finite[1:].size else np.nan}
        if len(counted):
            method: Any = "linear" if len(finite) == len(counted) else "inverted_cdf"
            row["lower"], row["upper"] = np.quantile(counted, _LEVELS, method=method)
        if (comes := low < np.inf).any():
            row |= {"mean_min": low[comes].mean(), "mean_max": high[comes].mean()}
        if len(low) and threshold is not None:
            least, most = probability_below(low, high, threshold)
            row |= {"probability_below_min": least, "probability_below_max": most}
            if most - least < MAX_PROBABILITY_GAP:
                row["probability_below"] = least / (1 - (most - least))
        counts = {"samples": len(counted), "left_out": len(low) - len(counted)}
        return {name: float(number) for name, number in row.items()} | counts


def _beside(posterior: dict[str, float], prior: dict[str, float]) -> dict[str, float]:
    """The statistics of a `posterior`, and those of its `prior` with `prior_` in front."""
    return posterior | {f"prior_{name}": number for name, number in prior.items()}


class Answer(NamedTuple):
    """One forecast.

    Attributes:
        samples: Its value for each of the posterior's samples, without noise. It is NaN for one
            that was not run or is left out, and infinite for a travel time if no particle arrived.
        prior: Its value for each draw of the prior.
        text, unit, threshold: What it is, as the problem file has it.
        account, prior_account: What is known of each sample and each draw, and why any is left out.
    """

    samples: np.ndarray
    prior: np.ndarray
    text: str
    unit: str
    threshold: float | None
    account: Account
    prior_account: Account

    def statistics(self) -> dict[str, float]:
        """The columns of `forecasts.csv`; NaN for one that is not known."""
        accounts = (self.account, self.prior_account)
        return _beside(*(each.statistics(self.threshold) for each in accounts))


class ForecastSeries(NamedTuple):
    """A forecast's quantity at each of the `times` of its span.

    `samples` has the posterior's values and `prior` the prior's, both `[draws, times]`, with NaN
    for one that does not count. `account` and `prior_account` say what is known of those.
    """

    times: np.ndarray
    samples: np.ndarray
    prior: np.ndarray
    account: Account
    prior_account: Account

    def statistics(self) -> dict[str, np.ndarray]:
        """The columns of `forecast_series.csv`."""
        accounts = (self.account, self.prior_account)
        rows = [
            _beside(*(Account(*(part[:, n] for part in each)).statistics() for each in accounts))
            for n in range(len(self.times))
        ]
        names = [p + n for p in ("", "prior_") for n in ("mean", "std", "lower", "upper")]
        names += ["left_out", "prior_left_out"]
        return {"time": self.times} | {n: np.array([row[n] for row in rows]) for n in names}
