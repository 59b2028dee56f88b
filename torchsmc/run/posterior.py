"""`Posterior`: a run's samples and evidence, what is made of them, and how they are saved."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.atomic import writable_folder
from torchsmc._core.errors import InputError, whole
from torchsmc._core.grid import Grid
from torchsmc._core.system import any_length
from torchsmc._core.tensors import OwnPrecision, Values, map_values
from torchsmc.mixture.modes import Mode, mode_labels
from torchsmc.mixture.module import GaussianMixture
from torchsmc.run.saving.names import ENDS
from torchsmc.smc.state import StageRecord

#: The attributes that `summary.json` holds under their names, in every format.
_REPORTED = (
    "kernel",
    "exact",
    "seed",
    "log_evidence",
    "log_evidence_error",
    "exact_evaluations",
    "surrogate_evaluations",
    "failed_evaluations",
    "seconds",
    "warnings",
    "settings",
)
#: The numbers that a summary may lack, or hold as null. They are then NaN.
_MAY_BE_NAN = ("effective_samples", "rhat", "surrogate_scatter")
#: All that could be approximate in a result of format 3 or earlier.
_EARLIER_APPROXIMATION = (
    "The kernel accepts every proposal, so the posterior and the evidence are biased."
)
#: The name of ArviZ's group for each of these attributes.
_FOR_ARVIZ = {"pointwise": "log_likelihood", "replicates": "posterior_predictive"}
#: The attributes that have a tensor for each forecast, and the axes of one sample's part of it.
_OF_FORECASTS = {"forecasts": (), "forecast_ranges": (ENDS,), "forecast_causes": ()}
#: The quantiles that a summary gives as `lower` and `upper`: the ends of a 90 % interval.
_INTERVAL_LEVELS = (0.05, 0.95)
#: `predict` passes so many samples at a time by default, which bounds a model's memory.
_PREDICTION_BATCH = 250


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Equally weighted samples, the evidence, and how they were got.

    Attributes:
        samples: `[particles, ...]`; under a `JointPrior`, a dictionary of such tensors.
        coordinates: The samples' whitened coordinates, `[particles, prior.dim]`.
        log_likelihood: Each sample's log-likelihood, `[particles]`.
        predictions: A `GaussianLikelihood`'s predictions, `[particles, m]`; otherwise m is 0.
        log_evidence: The log of the likelihood's mean under the prior.
        log_evidence_error: The standard error of `log_evidence`. It leaves out an approximate
            kernel's bias, and is NaN for a run whose time ran out.
        kernel: The name of the kernel that moved the particles.
        seed: The seed that repeats the run.
        exact: Whether `approximations` is empty.
        approximations: A sentence for each step that is not exact, beyond Monte Carlo error and
            the solver's tolerance.
        diagnostics: The sampler's warnings and approximations, each under its stable code.
        exact_evaluations: How often the likelihood was evaluated. A gradient counts as one more,
            and a Jacobian as one more for each direction.
        surrogate_evaluations: How often the surrogate was evaluated.
        failed_evaluations: How many evaluations gave NaN.
        warnings: Every reason to doubt the run.
        layers: What happened at each temperature; an earlier name of `stages`.
        seconds: The time spent sampling.
        settings: What is needed to repeat the run.
        start: `"prior"` or `"linearised"`: the one that gave the samples.
        effective_samples: How many independent draws the samples are worth, for the worst of the
            quantities that are watched. NaN in a result of format 1.
        pointwise: Each datum's log-likelihood, `[particles, m]`, for a `GaussianLikelihood`.
        replicates: A `GaussianLikelihood`'s predictions with fresh noise, `[particles, m]`.
        grids: The grid of each part that is a field. An unnamed prior's values are called `"u"`.
        observed: Columns `[m]` that describe the data: `value`, and `x`, `y`, `noise` if known.
        maps: For a site: `mean ln T`, `std ln T`, `mean head` and `std head`, on the grid of `u`.
        dimensions: The names of a part's axes, such as those of a MODFLOW grid. They count from 1,
            unless they have `labels`: of zones, entries or boundnames.
        forecasts: Each of a problem file's forecasts, `[particles]`, once `write_results` has run.
            It is NaN for a sample that was not run, or is left out.
        forecast_ranges: The least and the greatest value that each forecast may have in each
            sample, `[particles, 2]`. They differ in a sample that is left out.
        forecast_causes: Why each sample is left out of each forecast, `[particles]`; 0 if it
            counts. The numbers are in docs/files.md.
        chains: The number of independent runs, whose samples follow one another. `stages` are
            those of the first.
        rhat: The chains' largest R-hat, of the log-likelihood and the leading coordinates.
        solves_saved: An estimate of the exact evaluations that the surrogate saved, net of its
            training. It is negative for a loss.
        surrogate_scatter: The scatter of the surrogate's error in the log-likelihood, once it is
            corrected.
        correction: What a `Surrogate` has learnt. It is saved as `surrogate.safetensors`, which
            `surrogates.load` reads.
        map: From `laplace`, the values at the MAP point, without the axis of the particles.
    """

    samples: Values
    coordinates: Tensor
    log_likelihood: Tensor
    predictions: Tensor
    log_evidence: float
    log_evidence_error: float
    kernel: str
    exact: bool
    seed: int
    exact_evaluations: int
    surrogate_evaluations: int
    failed_evaluations: int
    warnings: list[str]
    layers: tuple[StageRecord, ...]
    seconds: float
    settings: dict[str, Any]
    start: str = "prior"
    effective_samples: float = math.nan
    pointwise: Tensor | None = None
    replicates: Tensor | None = None
    grids: dict[str, Grid] = field(default_factory=dict)
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    labels: dict[str, list[Any]] = field(default_factory=dict)
    forecasts: dict[str, Tensor] = field(default_factory=dict)
    forecast_ranges: dict[str, Tensor] = field(default_factory=dict)
    forecast_causes: dict[str, Tensor] = field(default_factory=dict)
    chains: int = 1
    approximations: list[str] = field(default_factory=list)
    diagnostics: dict[str, str] = field(default_factory=dict)
    rhat: float = math.nan
    solves_saved: int | None = None
    surrogate_scatter: float = math.nan
    correction: Any = None
    map: Values = None

    @cached_property
    def mean(self) -> Values:
        """The samples' mean."""
        return map_values(lambda part: part.mean(0), self.samples)

    @cached_property
    def std(self) -> Values:
        """The samples' standard deviation."""
        return map_values(lambda part: part.std(0), self.samples)

    @property
    def stages(self) -> tuple[StageRecord, ...]:
        """What happened at each temperature."""
        return self.layers

    @property
    def temperatures(self) -> list[float]:
        """The temperatures that the run passed through, starting with the prior's 0."""
        return [0.0, *(stage.temperature for stage in self.stages)]

    def __repr__(self) -> str:
        return (
            f"Posterior({len(self.coordinates)} samples, kernel={self.kernel!r}, "
            f"exact={self.exact}, log_evidence={self.log_evidence:.2f} ± "
            f"{self.log_evidence_error:.2f}, {len(self.warnings)} warnings)"
        )

    def predict(
        self, function: Callable[[Values], Any], batch_size: int = _PREDICTION_BATCH
    ) -> Any:
        """`function` of every sample: `[particles, ...]`, or a dictionary of such.

        It gets up to `batch_size` samples at a time, as a forward model does.
        """
        size, call, pieces = whole("batch_size", batch_size, 1), OwnPrecision(), []
        with torch.no_grad():
            for first in range(0, len(self.coordinates), size):
                batch = map_values(itemgetter(slice(first, first + size)), self.samples)
                pieces.append(map_values(torch.as_tensor, call(function, batch)))
        named = pieces if isinstance(pieces[0], dict) else [{"": piece} for piece in pieces]
        found = {
            name: torch.cat([torch.atleast_1d(piece[name]) for piece in named]) for name in named[0]
        }
        if any(len(part) != len(self.coordinates) for part in found.values()):
            raise InputError("The function must take a batch of samples, and give a row for each.")
        return found if isinstance(pieces[0], dict) else found[""]

    def modes(self) -> list[Mode]:
        """The separated modes, heaviest first. One blob, however skewed, is one mode."""
        labels = mode_labels(self.coordinates)

        def mode(rows: Tensor) -> Mode:
            if len(rows) == len(labels):
                return Mode(1.0, self.mean, self.std, rows)
            members = map_values(lambda part: part[rows], self.samples)
            moments = (
                map_values(lambda x: x.mean(0), members),
                map_values(lambda x: x.std(0), members),
            )
            return Mode(len(rows) / len(labels), *moments, rows)

        found = [mode((labels == label).nonzero()[:, 0]) for label in labels.unique()]
        return sorted(found, key=lambda mode: -mode.weight)

    def mixture(self, components: int | None = None, *, diagonal: bool = False) -> GaussianMixture:
        """A Gaussian mixture that is fitted to the samples' whitened `coordinates`.

        It is a density that approximates the posterior, and is wider along any direction that the
        samples are too few to determine. With n samples and data that inform d coordinates, the
        variance there is about (n + d) / (n − d) times too large. With more coordinates than
        samples and a rough prior, it may be nearly the prior's. So `prior(mixture.sample(count))`
        is no stand-in for the samples unless it fits the data as well as they do.

        Args:
            components: How many Gaussians. None chooses the number by BIC and held-out samples.
            diagonal: Whether the covariances are diagonal, as in the paper.
        """
        return GaussianMixture.fit(self.coordinates, components=components, diagonal=diagonal)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `posterior.nc` and `summary.json` to `folder`, for `Posterior.load` to read.

        A result that is already there is replaced only with `overwrite`.
        """
        from torchsmc.run.saving import result_files as results

        path = any_length(folder)
        writable_folder(path)
        if (
            (path / results.NETCDF).exists()
            and not overwrite
            and not self._saved_by_another_rank(path)
        ):
            raise InputError(f"{path} holds a result. Choose another folder, or overwrite=True.")
        results.write(path, self._groups(), self._summary())
        if self.correction is not None:
            import surrogates

            surrogates.save(self.correction, path / results.CORRECTION)

    def _saved_by_another_rank(self, folder: Path) -> bool:
        """Whether `folder` holds this same result, because every rank of a run may save it."""
        from torchsmc.run.saving import result_files as results

        if self.settings.get("ranks", 1) == 1:
            return False
        saved = results.read(folder)[1]
        return all(
            saved[name] == getattr(self, name)
            for name in ("seed", "log_evidence", "exact_evaluations")
        )

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Read a saved result, onto the CPU."""
        from torchsmc.run.saving import result_files as results

        groups, summary = results.read(any_length(folder))

        def tensor(group: str, name: str) -> Tensor:
            return torch.from_numpy(groups[group][name].values).flatten(0, 1)

        parts = {name: tensor("posterior", name) for name in summary["parts"] or ["u"]}
        coordinates = tensor("whitened", "z")
        table = groups["layers"]
        columns = {
            part.name: table[part.name].values.tolist() for part in dataclasses.fields(StageRecord)
        }
        observed = groups["observed_data"].variables if "observed_data" in groups else {}
        optional: dict[str, Any] = {
            name: tensor(group, "value") for name, group in _FOR_ARVIZ.items() if group in groups
        }
        optional |= {name: summary[name] for name in _MAY_BE_NAN if summary.get(name) is not None}
        optional |= {n: math.nan if summary[n] is None else summary[n] for n in _REPORTED}
        for group in _OF_FORECASTS:
            optional[group] = {str(n): tensor(group, str(n)) for n in groups.get(group, ())}
        if "map" in groups:
            peak = {name: torch.tensor(groups["map"][name].values) for name in parts}
            optional["map"] = peak if summary["parts"] else peak["u"]
        return cls(
            samples=parts if summary["parts"] else parts["u"],
            coordinates=coordinates,
            log_likelihood=tensor("sample_stats", "total_log_likelihood"),
            predictions=tensor("predictions", "value")
            if "predictions" in groups
            else coordinates[:, :0],
            layers=tuple(StageRecord(*row) for row in zip(*columns.values(), strict=True)),
            grids={name: Grid(**grid) for name, grid in summary["grids"].items()},
            observed={str(name): column.values for name, column in observed.items()},
            maps=results.maps_of(groups["maps"]) if "maps" in groups else {},
            dimensions={k: tuple(v) for k, v in summary.get("dimensions", {}).items()},
            labels=summary.get("labels", {}),
            **optional,
            start=summary.get("start", "prior"),
            chains=summary.get("chains", 1),
            solves_saved=summary.get("solves_saved"),
            approximations=summary.get(
                "approximations", [_EARLIER_APPROXIMATION] * (not summary["exact"])
            ),
            diagnostics=summary.get("diagnostics", {}),
        )

    def to_arviz(self) -> Any:
        """An ArviZ `InferenceData`; from ArviZ 1 on, its successor, a `DataTree`."""
        import xarray

        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz() needs ArviZ: pip install arviz") from error
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(None, False, **self._groups())
        return xarray.DataTree.from_dict(self._groups())

    def _summary(self) -> dict[str, Any]:
        """What `summary.json` holds: the run's facts, and the statistics of scalar unknowns."""
        named = self.samples if isinstance(self.samples, dict) else {}
        levels = self.log_likelihood.new_tensor(_INTERVAL_LEVELS)
        numbers = {
            name: {
                "mean": float(part.mean()),
                "std": float(part.std()),
                **dict(
                    zip(("lower", "upper"), part.double().quantile(levels).tolist(), strict=True)
                ),
            }
            for name, part in named.items()
            if part[0].numel() == 1
        }
        return {
            **{name: getattr(self, name) for name in _REPORTED},
            "particles": len(self.coordinates),
            "start": self.start,
            "approximations": self.approximations,
            "diagnostics": self.diagnostics,
            **{name: getattr(self, name) for name in ("chains", "solves_saved", *_MAY_BE_NAN)},
            "temperatures": self.temperatures,
            "moves": [stage.move for stage in self.stages],
            "parts": list(named),
            "unknowns": numbers,
            "dimensions": self.dimensions,
            "labels": self.labels,
            "grids": {name: dataclasses.asdict(grid) for name, grid in self.grids.items()},
        }

    def _groups(self) -> dict[str, Any]:
        """The result as xarray datasets, in ArviZ's layout."""
        import xarray

        from torchsmc.run.saving import result_files as results

        draws = partial(results.draws, self.chains)
        parts = self.samples if isinstance(self.samples, dict) else {"u": self.samples}
        shared = next(iter(self.grids.values()), None)
        variables, axes = {}, dict[str, np.ndarray]()
        for name, part in parts.items():
            dimensions = tuple(f"{name}_dim_{axis}" for axis in range(part.ndim - 1))
            if name in self.dimensions:
                dimensions = self.dimensions[name]
                sizes = zip(dimensions, part.shape[1:], strict=True)
                axes |= {d: np.array(self.labels.get(d, range(1, n + 1))) for d, n in sizes}
            elif grid := self.grids.get(name):
                if grid == shared and not {*"xyz"[: max(grid.ndim, 2)]} & parts.keys():
                    dimensions = ("x", "y", "z")[: grid.ndim]
                on_cells = part.shape[1:] == grid.cells
                for dimension, nodes in zip(dimensions, grid.axes, strict=True):
                    axes[dimension] = ((nodes[1:] + nodes[:-1]) / 2 if on_cells else nodes).numpy()
            variables[name] = (dimensions, part.cpu().numpy())
        records = [dataclasses.asdict(stage) for stage in self.stages]
        groups = {
            "posterior": draws(variables, **axes),
            "sample_stats": draws(
                {"total_log_likelihood": ((), self.log_likelihood.cpu().numpy())}
            ),
            "whitened": draws({"z": (("coordinate",), self.coordinates.cpu().numpy())}),
            "layers": xarray.Dataset(
                {key: ("layer", [r[key] for r in records]) for key in records[0]}
            ),
        }
        if self.predictions.shape[1]:
            groups["predictions"] = draws(
                {"value": (("observation",), self.predictions.cpu().numpy())}
            )
        if self.observed:
            columns = {name: ("observation", column) for name, column in self.observed.items()}
            # ArviZ takes every variable here for an observed one, so the rest are coordinates.
            groups["observed_data"] = xarray.Dataset(columns).set_coords(
                [n for n in columns if n != "value"]
            )
        if self.map is not None:
            named = self.map if isinstance(self.map, dict) else {"u": self.map}
            peak = {name: (variables[name][0], part.cpu().numpy()) for name, part in named.items()}
            groups["map"] = xarray.Dataset(peak, axes)
        for group, dimensions in _OF_FORECASTS.items():
            if named := getattr(self, group):
                groups[group] = draws({n: (dimensions, part.numpy()) for n, part in named.items()})
        if self.maps:
            groups["maps"] = results.maps_group(self.maps, self.grids["u"], self.settings)
        for name, group in _FOR_ARVIZ.items():
            if (part := getattr(self, name)) is not None:
                groups[group] = draws({"value": (("observation",), part.cpu().numpy())})
        return groups
