"""`posterior.nc` and `summary.json`. Their format is in docs/files.md."""

import io
import json
import math
from pathlib import Path
from typing import Any

import h5netcdf  # type: ignore[import-untyped]
import numpy as np
import xarray
from xarray.backends import H5NetCDFStore

from torchsmc._core.atomic import replacing
from torchsmc._core.errors import InputError
from torchsmc._core.grid import Grid
from torchsmc.run.saving.names import map_variable

VERSION = 4
NETCDF, SUMMARY, CORRECTION = "posterior.nc", "summary.json", "surrogate.safetensors"
_CONVENTIONS = {"Conventions": "CF-1.8"}


def _plain(value: Any) -> Any:
    """`value` as strict JSON allows it: null for what is not finite."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write(folder: Path, groups: dict[str, xarray.Dataset], summary: dict[str, Any]) -> None:
    """Write both files. The netCDF holds the summary too, so it is complete by itself."""
    text = json.dumps(_plain({"format_version": VERSION, **summary}), indent=2)
    root = xarray.Dataset(attrs={"format": "torchsmc", "format_version": VERSION, "summary": text})
    root.attrs |= _CONVENTIONS if "maps" in groups else {}
    # The file is made in memory, because HDF5 crashes the process if one of its own writes fails.
    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        for name, group in [(None, root), *groups.items()]:
            # Outside an outline a field is NaN, and that may be most of its grid.
            unfilled = {
                key: {"_FillValue": np.nan, "zlib": True, "complevel": 1}
                if array.isnull().any()
                else {"_FillValue": None}
                for key, array in group.data_vars.items()
            }
            unfilled |= {key: {"_FillValue": None} for key in group.indexes}
            group.dump_to_store(H5NetCDFStore(file, group=name, mode="w"), encoding=unfilled)
    with replacing(folder / NETCDF) as temporary:
        temporary.write_bytes(content.getbuffer())
    with replacing(folder / SUMMARY) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read(path: Path) -> tuple[dict[str, xarray.Dataset], dict[str, Any]]:
    """The groups and the summary of a result's folder, or of its netCDF file."""
    file = path / NETCDF if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"There is no result at {path}: {file} does not exist.")
    try:
        with xarray.open_datatree(file, engine="h5netcdf") as tree:
            attributes = dict(tree.attrs)
            groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{file} is damaged, or is not netCDF: {error}.") from error
    if attributes.get("format") != "torchsmc":
        raise InputError(f"{file} is netCDF, but not a result of torchsmc.")
    if attributes["format_version"] > VERSION:
        raise InputError(
            f"{file} has format version {attributes['format_version']}, and this torchsmc reads "
            f"up to {VERSION}. Upgrade torchsmc."
        )
    return groups, json.loads(attributes["summary"])


def draws(
    chains: int, variables: dict[str, tuple[tuple[str, ...], np.ndarray]], /, **coordinates: Any
) -> xarray.Dataset:
    """Arrays `[draw, *dimensions]` cut into `chains`, in ArviZ's layout."""
    count = len(next(iter(variables.values()))[1]) // chains
    arrays = {
        name: (("chain", "draw", *dimensions), array.reshape(chains, count, *array.shape[1:]))
        for name, (dimensions, array) in variables.items()
    }
    coordinates = {"chain": np.arange(chains), "draw": np.arange(count), **coordinates}
    return xarray.Dataset(arrays, coordinates, {"inference_library": "torchsmc"})


def maps_group(maps: dict[str, np.ndarray], grid: Grid, settings: dict[str, Any]) -> xarray.Dataset:
    """Maps `[x, y]` as the CF conventions have them, so that a GIS places them.

    A result's `settings` have the `crs`, its `grid_mapping` in CF's terms, and the `map_units`.
    """
    crs, units = settings.get("crs"), settings.get("map_units", {})

    def with_unit(name: str, **attributes: str) -> dict[str, str]:
        return attributes | ({"units": units[name]} if units.get(name) else {})

    placed, variables = {"grid_mapping": "crs"} if crs else {}, dict[str, Any]()
    for name, values in maps.items():
        key = map_variable(name)
        while key in variables:
            key += "_"
        variables[key] = (("y", "x"), values.T, with_unit(name, long_name=name, **placed))
    axes: dict[str, Any] = {
        name: (
            name,
            nodes.numpy(),
            with_unit(name, axis=name.upper(), standard_name=f"projection_{name}_coordinate"),
        )
        for name, nodes in zip("xy", grid.axes, strict=True)
    }
    if crs:
        mapping = (settings.get("grid_mapping") or {}) | {"crs_wkt": crs, "spatial_ref": crs}
        variables["crs"] = ((), np.int32(0), mapping)
    return xarray.Dataset(variables, axes, _CONVENTIONS)


def maps_of(group: xarray.Dataset) -> dict[str, np.ndarray]:
    """The maps that a result's file holds in this `group`, by name."""
    return {part.long_name: part.values.T for part in group.data_vars.values() if part.ndim == 2}
