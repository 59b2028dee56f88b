"""Fields on a model's cells: which basis its grid gets, and what the problem file leaves out."""

import math

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc._core.grid import Grid
from torchsmc.darcy.mesh import Mesh
from torchsmc.groundwater.modflow.files.grids import Layout
from torchsmc.groundwater.modflow.georeference import Georeference
from torchsmc.groundwater.problem_file.facies import facies_prior, moments
from torchsmc.groundwater.problem_file.quantities import Unknown
from torchsmc.groundwater.problem_file.schema import Correlation, FieldSettings, ProblemFile
from torchsmc.groundwater.problem_file.unknowns import Unknowns
from torchsmc.priors.matern import Basis, CovarianceBasis, LayeredField
from torchsmc.priors.mesh_basis import MeshBasis
from torchsmc.priors.waves import WaveBasis, stretching
from torchsmc.problem.facies import FaciesInCells

LEVEL = "mean_log_conductivity"
#: Up to this many columns, a field of known correlation length has Matérn's covariance exactly. Any
#: other field on cells with coordinates is a series of waves.
_MAX_EXACT_COLUMNS = 1500
#: The regular grid under a series of waves is coarsened to about this many nodes at most.
_MAX_GRID_NODES = 2**16
#: A field on cells without coordinates is a sum of this many of the mesh's own modes.
_MESH_MODES = 600
#: The correlation between neighbouring layers, unless the problem file gives one.
_LAYER_CORRELATION = 0.5


def usual_length(layout: Layout) -> float:
    """The default correlation length: a third of the square root of the model's area in plan."""
    return math.sqrt(layout.area[np.unique(layout.columns, return_index=True)[1]].sum()) / 3


def by_layer(std: tuple[float, ...], layers: np.ndarray, every: np.ndarray, key: str) -> np.ndarray:
    """The standard deviation for each of some cells, whose layers are `layers`.

    `std` has a number for each distinct layer in `layers`, or for each layer of the model. `every`
    holds the layer of every cell of the model, and `key` names `std` in a message.
    """
    distinct, layer = np.unique(layers, return_inverse=True)
    if len(std) == every.max() + 1:
        return np.array(std)[layers]
    if len(std) != len(distinct):
        raise InputError(f"{key} has {len(std)} numbers, for {len(distinct)} layers.")
    return np.array(std)[layer]


def field_spread(layout: Layout, k: np.ndarray, file: ProblemFile) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, how far the `file`'s prior's mean of ln K is above ln `k`, and its variance."""
    own, level, std = np.log(k[: len(layout.nodes)]), file.prior.mean, file.prior.std
    if file.facies:
        mean, spread = moments(file.facies, float(own.mean()))
        return mean - own, 0 * own + spread
    shift, variance = 0 * own, 0 * own + isinstance(level, str)
    if isinstance(level, Unknown):
        shift, variance = shift + level.mean - own.mean(), variance + level.std**2
    elif isinstance(level, float):
        shift = level - own
    if isinstance(std, tuple):
        return shift, variance + by_layer(std, layout.layers, layout.layers, "prior.std") ** 2
    typical = std.mean if isinstance(std, Unknown) else std if isinstance(std, float) else 1.0
    return shift, variance + typical**2


def conductivity_prior(
    georeference: Georeference, k: np.ndarray, given: FieldSettings, unknowns: Unknowns
) -> LayeredField:
    """The prior of ln K in the cells, centred on the model's own `k` unless a mean is `given`.

    An unknown mean, standard deviation or correlation length is added to `unknowns`.
    """
    layout, mean, level = georeference.layout, np.log(k), given.mean
    if isinstance(level, str):
        level = Unknown(mean=float(mean.mean()), std=1)
        unknowns.assume(f"an unknown mean of ln K, {level.mean:.3g} ± 1, around the model's own")
    if level is None:
        unknowns.assume("the model's own K as the prior's mean")
    elif isinstance(level, Unknown):
        unknowns.quantity(LEVEL, level)
        mean -= mean.mean()
    else:
        mean = np.full(len(k), level)
    matern, scales = unknowns.correlation(given, usual_length(layout), "ln K"), None
    if isinstance(given.std, tuple):
        scales = by_layer(given.std, layout.layers, layout.layers, "prior.std")
    _note_layers(layout, given, unknowns)
    return field_on(georeference, layout.columns, layout.layers, given, mean, scales, matern)


def facies_in_cells(
    georeference: Georeference, k: np.ndarray, file: ProblemFile, unknowns: Unknowns
) -> FaciesInCells:
    """The prior of the `file`'s facies, whose K takes the place of the model's own `k`."""
    layout, typical = georeference.layout, float(np.log(k).mean())

    def unit(given: FieldSettings, matern: dict[str, float]) -> LayeredField:
        return field_on(georeference, layout.columns, layout.layers, given, 0 * k, None, matern)

    own = f"{k.min():.3g}" + f" to {k.max():.3g}" * bool(np.ptp(k))
    unknowns.notes.append(
        f"The facies' K takes the place of the model's own, {own}"
        f"{unknowns.units.label('recharge')}, in every cell."
    )
    _note_layers(layout, file.prior, unknowns)
    return facies_prior(file, unknowns, usual_length(layout), typical, layout.area, unit)[0]


def _note_layers(layout: Layout, given: FieldSettings, unknowns: Unknowns) -> None:
    if given.layer_correlation is None and np.ptp(layout.layers):
        unknowns.assume(f"a correlation of {_LAYER_CORRELATION} between neighbouring layers")


def field_on(
    georeference: Georeference,
    columns: np.ndarray,
    layers: np.ndarray,
    given: Correlation,
    mean: np.ndarray,
    scales: np.ndarray | None,
    matern: dict[str, float],
) -> LayeredField:
    """A Matérn field in the cells that have those `columns` and `layers`."""
    basis, places = _basis(georeference, columns, given, matern["length"])
    between = _LAYER_CORRELATION if given.layer_correlation is None else given.layer_correlation
    return LayeredField(basis, mean, layers, places, between, scales, **matern)


def _basis(
    georeference: Georeference, of_cells: np.ndarray, given: Correlation, length: float
) -> tuple[Basis, np.ndarray]:
    """The basis of the field in one layer, and each cell's index among that basis's values."""
    layout, smoothness = georeference.layout, given.smoothness or 1.0
    if (centres := layout.plan.centres) is None:
        if given.ratio:
            raise InputError("An anisotropic field needs the cells' coordinates: DISU's VERTICES.")
        return _mesh_basis(layout), np.unique(layout.columns).searchsorted(of_cells)
    columns, place = np.unique(of_cells, return_inverse=True)
    points, unknown = centres[columns], isinstance(given.length, str | Unknown)
    stretch = np.eye(2)
    if given.ratio:
        stretch = stretching([given.ratio, 1], 90 - (given.bearing or 0) - georeference.rotation)
    if len(columns) <= _MAX_EXACT_COLUMNS and not unknown:
        return CovarianceBasis(points @ stretch, length, smoothness), place
    grid, nodes = _grid_under(points, float(np.median(layout.area)) ** 0.5, layout)
    axes = [axis.numpy() for axis in grid.axes]
    if layout.plan.edges is not None:
        (x, along), (y, across) = (np.unique(each, return_inverse=True) for each in points.T)
        axes, nodes = [x, y], along * len(y) + across
    return WaveBasis(axes, length, smoothness, stretch, unknown), nodes[place]


def _mesh_basis(layout: Layout) -> Basis:
    """A basis from the cells' horizontal connections alone, for a grid without coordinates."""
    _, first, place = np.unique(layout.columns, return_index=True, return_inverse=True)
    ends, kinds, lengths, widths, _ = layout.connections
    sideways = (kinds != 0) & (place[ends[:, 0]] != place[ends[:, 1]])
    faces, face = np.unique(np.sort(place[ends[sideways]], 1), axis=0, return_index=True)
    shapes = (widths / lengths.sum(1))[sideways][face]
    return MeshBasis(Mesh(np.empty((0, 2)), layout.area[first], faces, shapes), _MESH_MODES)


def _grid_under(points: np.ndarray, spacing: float, layout: Layout) -> tuple[Grid, np.ndarray]:
    """A regular grid that spans the `points`, and the number of the node nearest to each.

    If the model's own grid is regular, the nodes are the centres of its cells.
    """
    low, span = points.min(0), np.ptp(points, axis=0).clip(min=spacing)
    steps = np.full(2, spacing)
    if layout.plan.edges is not None:
        steps = np.array([np.abs(np.diff(edges)).min() for edges in layout.plan.edges])
    steps *= max(1, ((span / steps).prod() / _MAX_GRID_NODES) ** 0.5)
    cells = np.rint(span / steps).astype(int).clip(1, 4096)
    nearest = np.rint((points - low) / span * cells).astype(int)
    return Grid(cells.tolist(), np.column_stack([low, low + span])), nearest @ [cells[1] + 1, 1]
