"""The facies that boreholes logged, as data."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.errors import InputError, SamplingWarning
from torchsmc._core.grid import PointValues
from torchsmc._core.identity import checksum
from torchsmc._core.tensors import CPU, ArrayLike, Values, as_constant, as_floats
from torchsmc.likelihoods import GaussianLikelihood, Likelihood
from torchsmc.priors import FaciesPrior, Prior
from torchsmc.priors.facies import thresholds
from torchsmc.priors.logs import probits
from torchsmc.problem.likelihood import likelihood_of
from torchsmc.problem.noise import Data, Noise
from torchsmc.problem.observations import Observation
from torchsmc.problem.parameters import FIELD
from torchsmc.run.module import SMC

#: The name, among the values, of how well a sample agrees with each log: Φ⁻¹ of its chance.
LOGS = "logs"
#: The kind of the observation that a log is.
FACIES = "facies"
#: The geology of a problem file without facies, as its result records that.
SMOOTH = "a smooth field"
#: So many particles find the evidence of the logs alone, to about 0.1.
_PARTICLES = 300


class Logged(Observation):
    """How well a sample agrees with each log. The prior works that out, with no solve."""

    def read(self, solution: Any) -> Tensor:
        """Φ⁻¹ of the chance of each log, `[batch, m]`."""
        return solution.values[LOGS]

    def parts(self) -> list[Observation]:
        """None: the model need not solve for a log."""
        return []

    def as_data(self) -> Data:
        """The logs as readings that are only known to lie above 0, with a noise of 1.

        The likelihood of such a reading is Φ of its prediction, and so is the log's chance.
        """
        zeros, ones = np.zeros(self.size), np.ones(self.size)
        return Data(self, zeros, Noise(ones, zeros, False), "[boreholes]", ones.astype(int))


def record_of_logs(prior: Prior, points: np.ndarray, facies: Sequence[Any]) -> dict[str, Any]:
    """What a result says of the `facies` logged at the `points`, which come last among its data.

    That includes the evidence of the logs alone, which `compare` needs. It comes from a run that
    takes no solves, under a `prior` whose values say how well they agree with the logs.
    """
    rows = sorted(zip(np.nan_to_num(points).round(3).tolist(), facies, strict=True))
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        alone = SMC(prior, _Times(None), particles=_PARTICLES, seed=0, device=CPU).posterior()
    return {
        "count": len(points),
        "checksum": f"{checksum(repr(rows)):08x}",
        "log_evidence": alone.log_evidence,
        "error": alone.log_evidence_error,
    }


class _Unsolved(NamedTuple):
    values: Values


def _logged(values: Values) -> _Unsolved:
    """The `values`, which must be those of `Boreholes`."""
    if not (isinstance(values, dict) and LOGS in values):
        raise InputError("This likelihood has logs, so the prior must be its Boreholes.")
    return _Unsolved(values)


class _Predicted(Observation):
    """What another likelihood predicts from the field."""

    def __init__(self, likelihood: GaussianLikelihood) -> None:
        super().__init__("", (), np.empty((len(likelihood.data), 0)))
        self.likelihood = likelihood

    def read(self, solution: _Unsolved) -> Tensor:
        """The other likelihood's predictions, `[batch, m]`."""
        return self.likelihood.predict(solution.values[FIELD])


class Boreholes(Prior):
    """A `FaciesPrior` with the facies that were logged at some places.

    Give it to `sample` as the prior, and its `likelihood(...)` as the likelihood. Its values are
    a dictionary: `"u"` is the field, and `"logs"` is positive for each log that a sample fits.

    Args:
        prior: The facies.
        points: Where they were logged, `[n, ndim]`.
        facies: The facies at each point, `[n]`, by its place from 0 among the prior's `values`.
    """

    logged: Tensor
    has_boreholes = True

    def __init__(self, prior: FaciesPrior, points: ArrayLike, facies: ArrayLike) -> None:
        super().__init__()
        if not isinstance(prior, FaciesPrior):
            raise InputError(f"Boreholes need a FaciesPrior, not a {type(prior).__name__}.")
        self.prior, self.dim, self.grid = prior, prior.dim, prior.grid
        self.at_points = PointValues(prior.grid, points)
        numbers = as_constant(facies, "facies").flatten().tolist()
        if len(numbers) != len(self._points):
            raise InputError(f"There are {len(self._points)} points and {len(numbers)} facies.")
        first: dict[bytes, int] = {}
        for log, (point, number) in enumerate(zip(self._points, numbers, strict=True)):
            if number not in range(prior.count):
                raise InputError(
                    f"Log {log} has the facies {number:g}, not one of 0 to {prior.count - 1}."
                )
            if numbers[other := first.setdefault(point.tobytes(), log)] != number:
                raise InputError(
                    f"The logs {other} and {log} contradict each other: both are at "
                    f"{point.tolist()}, with the facies {numbers[other]:g} and {number:g}."
                )
        self.register_buffer("logged", torch.tensor(numbers, device="cpu").long())

    @property
    def _points(self) -> np.ndarray:
        return self.at_points.points.cpu().numpy()

    def forward(self, coordinates: ArrayLike) -> dict[str, Tensor]:
        """Coordinates `[batch, dim]` → the field `"u"`, and `"logs"` `[batch, n]`."""
        prior, drawn = self.prior, self.prior._drawn(coordinates)
        level = self.at_points(prior._level(drawn))
        cuts = thresholds(prior._shares(drawn), prior.pattern).reshape(-1, prior.count - 1)
        agreement = probits(level, cuts, self.constant("logged", level), prior.pattern)
        return {LOGS: agreement, FIELD: prior._field(drawn)}

    def likelihood(self, other: Likelihood | None = None) -> Likelihood:
        """The likelihood of the logs, times any `other` one, which takes the field alone."""
        both: Any = _Times(other)
        if (
            type(other) is GaussianLikelihood
            and other._mixing is None
            and not callable(other.noise)
        ):
            values, std = other.data.cpu().numpy(), other.noise.cpu().numpy()
            measured = Data(_Predicted(other), values, Noise(std, 0 * std, False))
            both = likelihood_of([measured, Logged(FACIES, (), self._points).as_data()], _logged)
        both.record = lambda: {
            "geology": self.prior.pattern,
            LOGS: record_of_logs(self, self._points, self.logged.tolist()),
        }
        return both


class _Times(torch.nn.Module):
    """The likelihood of the logs, times any `other` one of the field."""

    #: What a result says of the logs. `Boreholes.likelihood` fills it in.
    record: Callable[[], dict[str, Any]] = dict

    def __init__(self, other: Callable[[Tensor], ArrayLike] | None) -> None:
        super().__init__()
        self.other = other

    def forward(self, values: dict[str, Tensor]) -> Tensor:
        """The log-likelihoods, `[batch]`."""
        logs = torch.special.log_ndtr(_logged(values).values[LOGS]).sum(-1)
        return logs + as_floats(self.other(values[FIELD])).to(logs) if self.other else logs
