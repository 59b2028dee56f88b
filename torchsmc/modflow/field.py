"""The prior of ln K: which basis a model's grid gets, and what the problem file leaves out."""

import math

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc._core.grid import Grid
from torchsmc.flow.mesh import Mesh
from torchsmc.inputs.schema import FieldSettings, Unknown
from torchsmc.inputs.unknowns import Unknowns
from torchsmc.modflow.grids import Layout
from torchsmc.priors.matern import Basis, CosineBasis, CovarianceBasis, LayeredField, MeshBasis

LEVEL = "mean_log_conductivity"
#: Up to so many columns the covariance is Matérn's exactly. Beyond, it is that of a cosine series
#: on a grid of at most so many nodes, or without coordinates of so many of the grid's own modes.
_EXACT, _NODES, _MODES = 1500, 2**16, 600
_CORRELATION = 0.5


def conductivity_prior(
    layout: Layout, k: np.ndarray, given: FieldSettings, unknowns: Unknowns
) -> LayeredField:
    """Around the model's own `k`, unless a mean is `given`. Its unknowns join `unknowns`."""
    if isinstance(given.length, str | Unknown):
        raise InputError("prior.length must be a number for a MODFLOW model.")
    mean, correlation = np.log(k), given.layer_correlation
    if given.mean is None:
        unknowns.assume("the model's own K as the prior's mean")
    else:
        level = unknowns.quantity(LEVEL, given.mean)
        mean = np.full(len(k), 0.0 if isinstance(level, str) else level)
    area = layout.area[np.unique(layout.columns, return_index=True)[1]].sum()
    matern = unknowns.correlation(given, math.sqrt(area) / 3, "ln K")
    if correlation is None:
        correlation = _CORRELATION
        if np.ptp(layout.layers):
            unknowns.assume(f"a correlation of {correlation} between neighbouring layers")
    basis, places = _basis(layout, matern["length"], given.smoothness or 1.0)
    return LayeredField(basis, mean, layout.layers, places, correlation, **matern)


def _basis(layout: Layout, length: float, smoothness: float) -> tuple[Basis, np.ndarray]:
    """The basis for one layer, and each cell's place among its values."""
    columns, first, place = np.unique(layout.columns, return_index=True, return_inverse=True)
    if (centres := layout.plan.centres) is None:
        ends, kinds, lengths, widths, _ = layout.connections
        sideways = (kinds != 0) & (place[ends[:, 0]] != place[ends[:, 1]])
        faces, face = np.unique(np.sort(place[ends[sideways]], 1), axis=0, return_index=True)
        shapes = (widths / lengths.sum(1))[sideways][face]
        return MeshBasis(Mesh(np.empty((0, 2)), layout.area[first], faces, shapes), _MODES), place
    if len(columns) <= _EXACT:
        return CovarianceBasis(centres[columns], length, smoothness), place
    grid, nodes = _grid_under(centres[columns], float(np.median(layout.area)) ** 0.5, layout)
    return CosineBasis(grid), nodes[place]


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
