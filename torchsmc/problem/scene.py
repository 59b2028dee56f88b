"""What a report shows beside the posterior."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from torchsmc._core.grid import Grid

#: A field that fits most wells closely makes their residuals small, but not the noise.
_LEAST_TYPICAL = 0.4


class Curve(NamedTuple):
    """One test's drawdowns in one well."""

    test: str
    well: str
    times: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True)
class Scene:
    """The user's names and places.

    Attributes:
        grid: The field's grid; its values are on the nodes, or on the cells.
        truth: The true field, on any grid over the same domain.
        points: Where the heads were observed, `[m, 2]`. They come first among the data.
        names: Their names.
        probes: Where the field itself was measured, `[k, 2]`.
        pumps: The pumping wells, `[p, 2]`; `piezometers` are a test's other wells.
        outline, lines: The vertices of each ring; and each line's kind and vertices.
        curves, steady_tests: The drawdowns and their fits. `curve_labels` name time and drawdown.
        fields: Maps to show in place of the samples' own, each with its title and its label.
    """

    title: str
    grid: Grid
    field_label: str = "log-permeability u"
    data_label: str = "pressure"
    axis_labels: tuple[str, str] = ("x", "y")
    truth: np.ndarray | None = None
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    names: list[str] = field(default_factory=list)
    probes: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    pumps: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    piezometers: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    outline: list[np.ndarray] = field(default_factory=list)
    lines: list[tuple[str, np.ndarray]] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    curve_labels: tuple[str, str] = ("time", "drawdown")
    steady_tests: "DataFit | None" = None
    fields: list[tuple[str, str, np.ndarray]] | None = None


@dataclass(frozen=True)
class DataFit:
    """The observed heads `[m]`, their predictions' mean and spread, and the noise."""

    observed: np.ndarray
    predicted: np.ndarray
    spread: np.ndarray
    noise: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        """Observed less predicted, in units of the noise."""
        return (self.observed - self.predicted) / self.noise

    @property
    def limit(self) -> float:
        """The residual that chance alone exceeds somewhere in one run of twenty; at least 3."""
        return max(3.0, NormalDist().inv_cdf(1 - 0.025 / len(self.observed)))

    @property
    def flagged(self) -> np.ndarray:
        """The wells that the model cannot fit; also if they have lifted the noise to hide in it."""
        sizes = np.abs(self.residuals)
        typical = max(1.5 * float(np.median(sizes)), _LEAST_TYPICAL)
        return sizes > self.limit * min(1.0, 2 * typical)
