"""`maps.tif`: the posterior's maps, for a GIS."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.grid import Grid
from torchsmc.inputs.layers import gis
from torchsmc.io.atomic import replacing
from torchsmc.site.lattice import Lattice

#: A cell is cut into up to so many pixels a side, so that the pixel at a well has that well's head
#: and the outline is sharp; but a map has about this many pixels at most.
_FINEST, _PIXELS = 8, 2 * 10**6


def bands(field: Tensor, heads: Tensor | None) -> dict[str, Tensor]:
    """Each map by its name, `[cells]`, from samples `[n, cells]`."""
    heads = torch.full_like(field[:2], torch.nan) if heads is None else heads
    samples = {"ln T": field.double(), "head": heads.double()}
    return {
        f"{how} {what}": getattr(x, how)(0)
        for what, x in samples.items()
        for how in ("mean", "std")
    }


def write_maps(
    path: Path, maps: dict[str, Tensor], lattice: Lattice, outline: Any, crs: Any
) -> None:
    """North up, and with no data outside the `outline`, if there is one."""
    rasterio, features = gis("rasterio"), gis("rasterio.features")
    grid = lattice.grid
    parts = int(np.clip((_PIXELS / np.prod(grid.cells)) ** 0.5, 1, _FINEST))
    (west, _), (_, north) = grid.bounds
    (width, height), (across, down) = np.multiply(grid.cells, parts), np.divide(grid.spacing, parts)
    transform = rasterio.Affine(across, 0, west, 0, -down, north)
    inside = np.ones((height, width), bool)
    if outline is not None:
        inside = features.geometry_mask(
            [outline], inside.shape, transform, all_touched=True, invert=True
        )
    rows, columns = inside.nonzero()
    probes = lattice.probes(
        np.column_stack([west + (columns + 0.5) * across, north - (rows + 0.5) * down])
    )
    image = np.full((len(maps), height, width), np.nan, np.float32)
    for band, values in zip(image, maps.values(), strict=True):
        band[inside] = probes.read(values).numpy()
    _write(path, image, tuple(maps), transform, crs)


def write_pixels(path: Path, maps: dict[str, np.ndarray], grid: Grid, crs: Any) -> None:
    """For maps `[x, y]` whose pixels are the nodes of `grid`."""
    ((west, _), (_, north)), (across, down) = grid.bounds, grid.spacing
    transform = gis("rasterio").Affine(across, 0, west - across / 2, 0, -down, north + down / 2)
    image = np.stack([band.T[::-1] for band in maps.values()]).astype(np.float32)
    _write(path, image, tuple(maps), transform, crs)


def _write(path: Path, image: np.ndarray, names: tuple[str, ...], transform: Any, crs: Any) -> None:
    layout = dict(zip(("count", "height", "width"), image.shape, strict=True))
    layout |= {
        "transform": transform,
        "crs": crs and crs.to_wkt(),
        "dtype": "float32",
        "nodata": np.nan,
    }
    with (
        replacing(path) as temporary,
        gis("rasterio").open(temporary, "w", "GTiff", compress="deflate", **layout) as file,
    ):
        file.write(image)
        file.descriptions = names
