"""What a report shows beside the posterior."""

from dataclasses import dataclass, field

import numpy as np

from torchsmc._core.grid import Grid


@dataclass(frozen=True)
class Scene:
    """The user's names and places.

    Attributes:
        grid: The field's grid; its values are on the nodes, or on the cells.
        truth: The true field, on any grid over the same domain.
        points: Where the heads were observed, `[m, 2]`. They come first among the data.
        names: The names of the wells at `points`.
        probes: Where the field itself was measured, `[k, 2]`.
        pumps: The pumping wells, `[p, 2]`; `piezometers` are a test's other wells.
        outline, lines: The vertices of each ring; and each line's kind and vertices.
        logs: The places `[n, 2]` at which boreholes have logged the facies.
        mapped: The quantity whose maps are shown, if the samples' own field cannot be.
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
    time_label: str = "time"
    mapped: str | None = None
    logs: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
