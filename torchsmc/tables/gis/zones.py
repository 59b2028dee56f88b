"""Zones: from an array of whole numbers, or from the polygons of a GIS layer."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.tables.gis.coordinates import Plane
from torchsmc.tables.gis.layers import gis, in_plane, read_layer

LAYERS = (".zip", ".shp", ".gpkg", ".geojson", ".json")


class Zones(NamedTuple):
    """Each place's zone `of`, as an index into the `labels`, or −1; and `notes` for the user."""

    of: np.ndarray
    labels: list[Any]
    notes: list[str]


def from_array(path: Path, numbers: np.ndarray) -> Zones:
    """The zone of each place, from the `numbers` that a file has there. Below 1 or NaN is none."""
    numbers = np.where(numbers > 0, numbers, 0)
    if not (whole := (numbers < 2**53) & (numbers == numbers.round())).all():
        raise InputError(f"{path} has {numbers[~whole][0]:g}, and a zone is a whole number.")
    labels, of = np.unique(np.append(numbers, 0).astype(int), return_inverse=True)
    return Zones(of[:-1] - 1, labels[1:].tolist(), _of_the_rest(path, numbers == 0))


def _of_the_rest(path: Path, outside: np.ndarray) -> list[str]:
    """A note of the cells that are `outside` every zone, if there are any."""
    cells = f"{outside.sum():,} of {outside.size:,} cells"
    return [f"{path}: {cells} are in no zone, and keep their values."] * bool(outside.any())


def from_layer(path: Path, attribute: str | None, plane: Plane, points: np.ndarray) -> Zones:
    """The zone of each of the `points`, from polygons. Those with one `attribute` are one zone.

    A polygon whose attribute is empty is no zone.
    """
    layer, shapely = in_plane(read_layer(path), plane), gis("shapely")
    if not shapely.area(layer.shapes).any():
        raise InputError(f"{path} has no polygons, so it cannot give zones.")
    titles = {title.casefold(): title for title in layer.attributes}
    wanted = (
        attribute.casefold()
        if attribute
        else next(iter({"zone"} & {*titles} or {"name"} & {*titles}), None)
    )
    if wanted is None:
        names = np.arange(len(layer.shapes)) + 1
        notes = [f"{path}: each feature is a zone; attribute names another choice."]
    elif wanted in titles:
        names, notes = np.asarray(layer.attributes[titles[wanted]]), []
    else:
        raise InputError(
            f"{path} has no attribute {attribute!r}. {suggestion(wanted, titles.values())}"
        )
    named = np.array(
        [name is not None and name == name and bool(str(name).strip()) for name in names]
    )
    whole = names.dtype.kind in "fi" and (names[named] % 1 == 0).all()
    names = names[named].astype(int) if whole else np.char.strip(names[named].astype(str))
    if not len(names):
        raise InputError(f"The attribute {wanted!r} of {path} is empty in every feature.")
    labels, zone = np.unique(names, return_inverse=True)
    shapes = shapely.STRtree(shapely.make_valid(np.asarray(layer.shapes)[named]))
    inside, shape = shapes.query(shapely.points(points), "intersects")
    last = np.full(len(points), -1)
    np.maximum.at(last, inside, shape)
    if (last < 0).all():
        raise InputError(f"The zones of {path} miss the model. Are they in its coordinates?")
    notes += _of_the_rest(path, last < 0)
    if (zone[shape] != zone[last[inside]]).any():
        notes.append(f"{path}: where zones overlap, the later feature counts.")
    return Zones(np.append(zone, -1)[last], labels.tolist(), [*layer.notes, *notes])
