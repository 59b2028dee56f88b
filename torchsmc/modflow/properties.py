"""The packages NPF and IC, as the twin's cells and faces."""

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.flow.layered.cells import Averaging, Cells, Faces, Formulation
from torchsmc.modflow.grids import Layout

Options = dict[str, list[str]]


def formulation_of(newton: bool, npf: Options) -> Formulation:
    """From the name file's option, and those of NPF."""
    averaging = npf.get("ALTERNATIVE_CELL_AVERAGING", ["harmonic"])[0].lower()
    variable = npf.get("VARIABLECV")
    flags = (variable is not None, bool(variable), "PERCHED" in npf)
    return Formulation(newton, Averaging(averaging), *flags)


def refuse(layout: Layout, bad: np.ndarray, complaint: str) -> None:
    """Raise for the first of the `bad` cells."""
    if bad.any():
        others = f" {bad.sum() - 1:,} more cells are like it." * int(bad.sum() > 1)
        raise InputError(
            f"The model's cell at {layout.name(int(bad.argmax()))} {complaint}{others}"
        )


def cells_of(layout: Layout, arrays: dict[str, np.ndarray], npf: Options) -> Cells:
    """`arrays` are those of both packages."""
    in_cells = {name: layout.active(array) for name, array in arrays.items()}
    thickness, zeros = layout.top - layout.bottom, np.zeros(len(layout.top))
    refuse(layout, ~(thickness > 0), "has no thickness. Make it inactive, or mend its bottom.")
    refuse(
        layout, ~(in_cells["k"] > 0), "has a K that is not positive. Make it inactive, or mend it."
    )
    kinds, start = in_cells.get("icelltype", zeros), in_cells["strt"].astype(float)
    frozen = (kinds < 0) & ("THICKSTRT" in npf)
    saturation = np.where(frozen, ((start - layout.bottom) / thickness).clip(max=1), 1)
    refuse(layout, saturation <= 0, "starts dry, which THICKSTRT does not allow.")
    return Cells(
        top=layout.top,
        bottom=layout.bottom,
        converts=(kinds != 0) & ~frozen,
        saturation=saturation,
        start=start,
        area=layout.area,
        positions=layout.positions(),
    )


def faces_of(layout: Layout, arrays: dict[str, np.ndarray], npf: Options) -> Faces:
    """The conductivity across a face is that of the cell's ellipsoid, in the normal's direction."""
    ends, kinds, lengths, widths, angles = layout.connections
    at_ends = {name: layout.active(array)[ends] for name, array in arrays.items()}
    ones, vertical = np.ones(ends.shape), (kinds == 0)[:, None]
    second, third = (
        at_ends[name] / (1 if f"{name}overk".upper() in npf else at_ends["k"])
        if name in at_ends
        else ones
        for name in ("k22", "k33")
    )
    # Each angle counts only with those before it.
    turns = [np.radians(at_ends.get(f"angle{n}", 0 * ones)) for n in (1, 2, 3)]
    given = np.cumprod([f"angle{n}" in at_ends for n in (1, 2, 3)])
    yaw, dip, roll = (turn * counts for turn, counts in zip(turns, given, strict=True))
    normal = [
        np.cos(angles[:, None] - yaw) * ~vertical,
        np.sin(angles[:, None] - yaw) * ~vertical,
        ones * vertical,
    ]
    normal[0], normal[2] = _turned(normal[0], normal[2], dip)
    normal[1], normal[2] = _turned(normal[1], normal[2], -roll)
    axes = zip(normal, (ones, second.clip(min=1e-100), third.clip(min=1e-100)), strict=True)
    across = 1 / sum(part**2 / ratio for part, ratio in axes)
    ratios = np.where(vertical | ("k22" in at_ends), across, 1)
    return Faces(ends, kinds == 0, kinds == 2, lengths, widths, ratios)


def _turned(one: np.ndarray, other: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A vector's two components along axes that are turned from the first toward the second."""
    return one * np.cos(angle) + other * np.sin(angle), other * np.cos(angle) - one * np.sin(angle)
