"""The prior of ln K: a Matérn field in each layer, and a correlation between the layers."""

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.spatial.distance import pdist, squareform
from scipy.special import gamma, kv
from torch import Tensor

from torchsmc._core.grid import Grid
from torchsmc._core.tangents import affine
from torchsmc._core.tensors import ArrayLike
from torchsmc.flow.mesh import Mesh
from torchsmc.modflow.grids import Layout
from torchsmc.priors import FieldPrior, Prior
from torchsmc.site.fields import patterns

#: Up to so many columns the covariance is Matérn's exactly. Beyond, it is that of a cosine series
#: on a grid of at most so many nodes, or without coordinates of so many of the grid's own patterns.
_EXACT, _NODES, _PATTERNS = 1500, 2**16, 600


def _exact(points: np.ndarray, length: float, smoothness: float) -> np.ndarray:
    """The covariance's root, `[modes, columns]`."""
    reach = (pdist(points) * (8 * smoothness) ** 0.5 / length).clip(min=1e-12)
    distinct, where = np.unique(reach.round(12), return_inverse=True)
    matern = 2 * (distinct / 2) ** smoothness * kv(smoothness, distinct) / gamma(smoothness)
    variances, modes = eigh(
        squareform(np.nan_to_num(matern, nan=1)[where]) + np.eye(len(points)), driver="evd"
    )
    # A sign convention makes every machine find the same modes.
    probe = np.random.default_rng(0).standard_normal(len(points))
    return (modes * np.where(probe @ modes < 0, -1, 1) * variances.clip(min=0) ** 0.5).T[::-1]


def _by_connections(
    layout: Layout, place: np.ndarray, length: float, smoothness: float
) -> np.ndarray:
    ends, kinds, lengths, widths, _ = layout.connections
    sideways = (kinds != 0) & (place[ends[:, 0]] != place[ends[:, 1]])
    faces, first = np.unique(np.sort(place[ends[sideways]], 1), axis=0, return_index=True)
    areas = layout.area[np.unique(place, return_index=True)[1]]
    mesh = Mesh(np.empty((0, 2)), areas, faces, (widths / lengths.sum(1))[sideways][first])
    values, functions = patterns(mesh, min(len(areas), _PATTERNS))
    root = functions * (1 + length**2 / (8 * smoothness) * values[:, None]) ** (
        -(smoothness + 1) / 2
    )
    return root / np.linalg.norm(root, axis=0)


class LayeredField(Prior):
    """Values are `[batch, cells]`. Layers n apart have the `correlation` to the power n."""

    mean: Tensor

    def __init__(
        self,
        layout: Layout,
        mean: np.ndarray,
        std: float,
        length: float,
        smoothness: float,
        correlation: float,
    ) -> None:
        super().__init__()
        columns, place = np.unique(layout.columns, return_inverse=True)
        self.std, self.series, centres = std, None, layout.plan.centres
        if centres is not None and len(columns) > _EXACT:
            grid, nodes = _grid_under(
                centres[columns], float(np.median(layout.area)) ** 0.5, layout
            )
            self.series = FieldPrior.from_correlation(grid, 1.0, length, smoothness=smoothness)
            self.modes, size, place = self.series.dim, self.series.dim, nodes[place]
        else:
            if centres is None:
                root = _by_connections(layout, place, length, smoothness)
            else:
                root = _exact(centres[columns], length, smoothness)
            self.modes, size = root.shape
            self.register_derived("root", torch.from_numpy(root.copy()))
        layers = np.unique(layout.layers, return_inverse=True)
        between = correlation ** np.abs(layers[0][:, None] - layers[0]).astype(float)
        variances, axes = np.linalg.eigh(between)
        mixing = (axes * np.where(axes[0] < 0, -1, 1) * variances.clip(min=0) ** 0.5)[
            :, variances > 1e-9
        ]
        self.dim = self.modes * mixing.shape[1]
        self.register_buffer("mean", torch.tensor(mean))
        self.register_buffer("mixing", torch.from_numpy(mixing[:, ::-1].copy()))
        self.register_buffer("places", torch.from_numpy(layers[1] * size + place))

    def _unit(self, whitened: Tensor) -> Tensor:
        """A mode's coordinates for all the layers lie together, so that the leading ones lead."""
        mixed = self.constant("mixing", whitened) @ whitened.unflatten(-1, (self.modes, -1)).mT
        if self.series is None:
            fields = mixed @ self.constant("root", whitened)
        else:
            fields = self.series._series(mixed).flatten(-2)
        return fields.flatten(-2).index_select(-1, self.constant("places", whitened))

    def forward(self, coordinates: ArrayLike, std: Tensor | None = None) -> Tensor:
        """With each sample's `std` `[batch]`, if that is unknown."""
        whitened = self._checked(coordinates)
        mean = self.constant("mean", whitened)
        if std is None:
            return affine(lambda z: mean.add(self._unit(z), alpha=self.std), whitened)
        return mean + affine(self._unit, whitened) * std[:, None]


def _grid_under(points: np.ndarray, spacing: float, layout: Layout) -> tuple[Grid, np.ndarray]:
    """A grid, and the node nearest to each point. A regular model's centres are the nodes."""
    low, span = points.min(0), np.ptp(points, axis=0).clip(min=spacing)
    steps = np.full(2, spacing)
    if layout.plan.edges is not None:
        steps = np.array([np.abs(np.diff(edges)).min() for edges in layout.plan.edges])
    steps *= max(1, ((span / steps).prod() / _NODES) ** 0.5)
    cells = np.rint(span / steps).astype(int).clip(1, 4096)
    nearest = np.rint((points - low) / span * cells).astype(int)
    return Grid(cells.tolist(), np.column_stack([low, low + span])), nearest @ [cells[1] + 1, 1]
