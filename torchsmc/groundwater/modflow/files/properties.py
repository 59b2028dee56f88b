"""The packages NPF and IC, and the exchanges between models, as the twin's cells and faces."""

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.files.grids import Connections, Layout
from torchsmc.groundwater.modflow.files.package_files import PackageInput
from torchsmc.groundwater.modflow.twin.cells import Averaging, Cells, Faces, Formulation


def formulation_of(newton: bool, options: dict[str, list[str]]) -> Formulation:
    """The formulation that the `options` of NPF, or of an exchange, choose."""
    named = options.get("ALTERNATIVE_CELL_AVERAGING") or options.get("CELL_AVERAGING", ["harmonic"])
    variable = options.get("VARIABLECV")
    flags = (variable is not None, bool(variable), "PERCHED" in options)
    highest = newton and "HIGHEST_CELL_SATURATION" in options
    return Formulation(newton, Averaging(named[0].lower()), *flags, highest)


def _refuse(layout: Layout, bad: np.ndarray, complaint: str) -> None:
    """Raise `InputError` with the `complaint` for the first of the `bad` cells, if there is any."""
    if bad.any():
        others = f" {bad.sum() - 1:,} more cells are like it." * int(bad.sum() > 1)
        raise InputError(
            f"The model's cell at {layout.name(int(bad.argmax()))} {complaint}{others}"
        )


def cells_of(layout: Layout, npf: PackageInput, ic: PackageInput) -> Cells:
    """The `Cells` of one model, from its grid and its packages NPF and IC."""
    k, start, kinds = npf.array("k"), ic.array("strt"), npf.array("icelltype")
    if k is None or start is None:
        raise InputError(f"{npf.file.name} must give K, and {ic.file.name} STRT.")
    thickness, kinds = layout.top - layout.bottom, 0 * k if kinds is None else kinds
    _refuse(layout, ~(thickness > 0), "has no thickness. Make it inactive, or mend its bottom.")
    _refuse(layout, ~(k > 0), "has a K that is not positive. Make it inactive, or mend it.")
    frozen = (kinds < 0) & ("THICKSTRT" in npf.options)
    saturation = np.where(frozen, ((start - layout.bottom) / thickness).clip(max=1), 1)
    _refuse(layout, saturation <= 0, "starts dry, which THICKSTRT does not allow.")
    ratios = np.ones((len(k), 3))
    for axis, name in enumerate(("k22", "k33"), 1):
        if (given := npf.array(name)) is not None:
            ratios[:, axis] = given / (1 if f"{name}overk".upper() in npf.options else k)
    beneath, connections = np.zeros(len(k), int), layout.connections
    upper, lower = connections.ends[connections.kinds == 0][::-1].T
    beneath[upper] = lower - upper
    return Cells(
        top=layout.top,
        bottom=layout.bottom,
        converts=(kinds != 0) & ~frozen,
        saturation=saturation,
        start=start,
        area=layout.area,
        k=k,
        ratios=ratios.clip(min=1e-100),
        beneath=beneath,
    )


def array_multiplier(file: PackageInput, name: str, k: np.ndarray) -> np.ndarray:
    """What a package's array `name` is multiplied by to give the physical quantity, `[cells]`.

    It is `k` for a ratio to K, one over the thickness for a storage coefficient, and else 1.
    """
    if f"{name}overk".upper() in file.options:
        return k
    if name == "ss" and "STORAGECOEFFICIENT" in file.options:
        return 1 / (file.layout.top - file.layout.bottom)
    return np.ones(len(k))


def ellipsoid_angles_of(layout: Layout, npf: PackageInput) -> np.ndarray:
    """`[cells, 2, 3]`: the three angles of K's ellipsoid, for horizontal and for vertical faces.

    Each angle counts only with those before it, and across horizontal faces only with K22.
    """
    angles = np.zeros((len(layout.top), 2, 3))
    for n in range(3):
        if (angle := npf.array(f"angle{n + 1}")) is None:
            break
        angles[:, :, n] = np.radians(angle)[:, None] * ["k22" in npf.arrays, 1]
    return angles


def connections_of(exchange: PackageInput, cells: Cells) -> Connections:
    """The connections of a GWF-GWF `exchange` that join two active cells."""
    table = exchange.table("EXCHANGEDATA", ("cell", "second cell", "ihc", "cl1", "cl2", "hwva"))
    ends, kinds = np.column_stack([table["cell"], table["second cell"]]), table["ihc"].astype(int)
    lengths = np.column_stack([table["cl1"], table["cl2"]])
    turned = (kinds == 0) & (cells.top[ends[:, 0]] < cells.top[ends[:, 1]])
    ends[turned], lengths[turned] = ends[turned, ::-1], lengths[turned, ::-1]
    angles = np.radians(table.get("angldegx", 0.0 * kinds))
    kept = (ends >= 0).all(1) & (ends[:, 0] != ends[:, 1])
    return Connections(*(part[kept] for part in (ends, kinds, lengths, table["hwva"], angles)))


def faces_of(
    connections: Connections, cells: Cells, ellipsoid_angles: np.ndarray, formulation: int
) -> Faces:
    """The `Faces` of some `connections`, all with the formulation of that number.

    The conductivity across a face is that of each cell's ellipsoid in the direction of the normal.
    `ellipsoid_angles` `[cells, 2, 3]` gives the ellipsoids' orientation.
    """
    ends, kinds, lengths, widths, angles = connections
    vertical = (kinds == 0)[:, None]
    yaw, dip, roll = np.moveaxis(ellipsoid_angles[ends, vertical.astype(int)], -1, 0)
    first, second = (wave(angles[:, None] - yaw) * ~vertical for wave in (np.cos, np.sin))
    first, third = _turned(first, np.broadcast_to(vertical, ends.shape), dip)
    second, third = _turned(second, third, -roll)
    weights = np.stack([first, second, third], -1) ** 2 / cells.ratios[ends]
    return Faces(
        ends, kinds == 0, kinds == 2, lengths, widths, weights, np.full(len(ends), formulation)
    )


def _turned(one: np.ndarray, other: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A vector's two components along axes that are turned from the first toward the second."""
    return one * np.cos(angle) + other * np.sin(angle), other * np.cos(angle) - one * np.sin(angle)
