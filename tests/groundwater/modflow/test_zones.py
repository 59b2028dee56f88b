"""Arrays of zones, however they were saved: each is read as meant, or refused by its cause."""

import numpy as np
import pytest
import shapely
from pyproj import CRS

from tests.groundwater.site.made import layer
from torchsmc import InputError
from torchsmc.tables.gis import zones
from torchsmc.tables.gis.arrays import read_array
from torchsmc.tables.gis.coordinates import Plane

SHAPE, CORNER = (2, 4, 6), np.array([431_000.0, 5_210_000.0])
ZONES = np.array([[1, 1, 2, 2, 3, 0], [1, 1, 2, 3, 3, 3], [4, 1, 2, 2, 3, 3], [0, 4, 4, 2, 2, 3]])
CENTRES = np.array([[50 * j + 25, 175 - 50 * i] for i, j in np.ndindex(4, 6)])


def text(array, mark=" ", word="{}", end="\n"):
    return "".join(mark.join(map(word.format, row)) + end for row in np.asarray(array).tolist())


def grid(array=ZONES, corner=CORNER, size=50, none=255, kind="corner"):
    place = [f"{axis}ll{kind} {at}" for axis, at in zip("xy", corner, strict=True)]
    header = [f"NCOLS {array.shape[1]}", f"NROWS {len(array)}", *place, f"cellsize {size}"]
    return "\n".join([*header, f"NODATA_value {none}", text(np.where(array, array, none))])


def read(folder, content, shape=SHAPE, centres=CENTRES + CORNER, crs=None):
    if isinstance(content, str):
        (path := folder / "zones.asc").write_text(content)
    else:
        np.save(path := folder / "zones.npy", content)
    found = zones.from_array(path, read_array(path, shape, Plane(crs), centres))
    return np.append(found.labels, 0)[found.of].reshape(shape)


READ = {
    "plain": text(ZONES),
    "both layers": text(ZONES) + "\n" + text(ZONES),
    "one line": text(ZONES.reshape(1, -1)),
    "one column": text(ZONES.reshape(-1, 1)),
    "wrapped rows": "".join(text([row[:5]]) + text([row[5:]]) for row in ZONES),
    "commas": text(ZONES, ","),
    "commas and spaces": text(ZONES, ", "),
    "trailing commas": text(ZONES, ",", end=",\n"),
    "exponents": text(ZONES * 1.0, word="{:.6e}"),
    "decimal commas": text(ZONES, ";", "{},0"),
    "decimal commas and tabs": text(ZONES, "\t", "{},00"),
    "decimal commas and spaces": text(ZONES, " ", "{},0"),
    "quoted decimal commas": text(ZONES, ",", '"{},0"'),
    "blank cells": text(ZONES, ",").replace("0", ""),
    "blank cells and semicolons": text(ZONES, ";", "{},0").replace("0,0", ""),
    "a spreadsheet's title and blank rows": "Zones,,,,,\n,,,,,\n" + text(ZONES, ",") + ",,,,,\n",
    "a spreadsheet's #N/A": text(ZONES, ",").replace("0", "#N/A"),
    "nan": text(np.where(ZONES, ZONES, np.nan)),
    "a title": "Recharge zones, 2024\n\n" + text(ZONES),
    "a grid": grid(),
    "a grid by its centre": grid(corner=CORNER + 25, kind="center"),
    "a grid with a positive float for none": grid(none=3.4e38),
    "a grid without an origin": grid(corner=(0, 0)),
    "a grid with decimal commas": grid(ZONES * 1.0).replace(".", ","),
    "a finer grid": grid(ZONES.repeat(5, 0).repeat(5, 1), size=10),
    "a wider grid": grid(np.pad(ZONES, ((1, 2), (3, 0)), constant_values=9), CORNER - [150, 100]),
    "npy": ZONES,
    "npy of floats": np.where(ZONES, ZONES, np.nan),
    "npy of flat layers": np.stack([ZONES.ravel()] * 2),
}
REFUSED = {
    "transposed": (text(ZONES.T), "Transpose"),
    "both layers transposed": (text(ZONES.T) * 2, "Transpose"),
    "transposed and wrapped": (
        "".join(text([r[:3]]) + text([r[3:]]) for r in ZONES.T),
        "Transpose",
    ),
    "another width": (text(ZONES.reshape(3, 8)), "lines of 8 numbers"),
    "a table": (text(np.column_stack([np.arange(24), ZONES.ravel()]), ","), "as a table has"),
    "a column of decimal commas": (text(ZONES.reshape(-1, 1), word="{},0"), "as a table has"),
    "fractions": (text(ZONES, ";", "{},5"), "1.5, and a zone is a whole number"),
    "a row short": (text(ZONES[1:]), "18 numbers"),
    "a spreadsheet's error": (text(ZONES, ",").replace("1", "#REF!", 1), "'#REF!'"),
    "a word": (text(ZONES).replace("4", "clay"), "'clay'"),
    "a shifted grid": (grid(corner=np.add(CORNER, [100, 0])), "does not lie on"),
    "a grid of other cells": (grid(size=100), "does not lie on"),
    "a transposed grid": (grid(ZONES.T), "does not lie on"),
    "a grid elsewhere": (grid(ZONES[1:], CORNER + 9000), "does not lie on"),
    "a grid cut short": (grid().rsplit("\n", 2)[0], "header says 4 × 6"),
    "npy transposed": (ZONES.T, "Transpose"),
    "npy with its layers last": (np.dstack([ZONES, ZONES]), "Transpose"),
}


@pytest.mark.parametrize("name", READ)
def test_what_is_read(tmp_path, name):
    np.testing.assert_array_equal(read(tmp_path, READ[name]), [ZONES, ZONES])


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_refused(tmp_path, name):
    content, said = REFUSED[name]
    with pytest.raises(InputError, match=said):
        read(tmp_path, content)


def test_a_grid_zones_any_cells_by_their_centres(tmp_path):
    centres = CORNER + np.array([[10, 190], [160, 120], [60, 10], [400, 10]])
    assert read(tmp_path, grid(), (1, 4), centres).tolist() == [[1, 3, 4, 0]]


def test_a_grid_in_another_system(tmp_path):
    ours = CRS.from_epsg(32632)
    shifted = CRS.from_proj4("+proj=tmerc +lon_0=9 +k=0.9996 +x_0=500100 +datum=WGS84")
    (tmp_path / "zones.prj").write_text(shifted.to_wkt())
    found = read(tmp_path, grid(corner=np.add(CORNER, [100, 0])), crs=ours)
    np.testing.assert_array_equal(found[0], ZONES)


@pytest.mark.parametrize("names", [["clay ", None, "clay"], [7.0, np.nan, 7.0]])
def test_a_polygon_without_a_name_is_no_zone(tmp_path, names):
    boxes = [shapely.box(x, 0, x + 1, 1) for x in range(3)]
    layer(tmp_path / "zones.gpkg", boxes, crs=None, zone=names)
    points = np.array([[0.5, 0.5], [1.5, 0.5], [2.5, 0.5]])
    found = zones.from_layer(tmp_path / "zones.gpkg", None, Plane(), points)
    assert found.labels == [names[2]] and found.of.tolist() == [0, -1, 0]
