"""What a report shows beside the posterior."""

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from torchsmc.grid import Grid

#: A field that fits most wells closely makes their residuals small, but not the noise.
_LEAST_TYPICAL = 0.4


@dataclass(frozen=True)
class Scene:
    """The user's names and places.

    Attributes:
        grid: The field's grid; its values are on the nodes, or on the cells.
        truth: The true field, on any grid over the same domain.
        points: Where the heads were observed, `[m, 2]`. They come first among the data.
        names: Their names.
        probes: Where the field itself was measured, `[k, 2]`; `probe_names` names them.
        pumps: The pumping wells, `[p, 2]`.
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
    probe_names: list[str] = field(default_factory=list)
    pumps: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))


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
