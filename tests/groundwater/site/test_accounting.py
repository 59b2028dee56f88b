"""Every column and every unit is used, or named."""

import json
import socket

import numpy as np
import pyproj
import pytest
import shapely

from tests.groundwater.site.made import HEADS, POINTS, UTM, VALLEY, site, table, valley
from torchsmc import InputError
from torchsmc.tables.headers import split_unit
from torchsmc.tables.unit_names import in_si, parse_unit

NAMES, DAY = [f"W{n}" for n in range(16)], 86400
GALLON, FOOT = 3.785411784e-3, 0.3048


def heads(folder, more="", **columns):
    given = {"name": NAMES, "x": POINTS[:, 0], "y": POINTS[:, 1], "head": HEADS} | columns
    table(
        folder / "heads.csv",
        **{title: cells for title, cells in given.items() if cells is not None},
    )
    return site(folder, f'heads.file = "heads.csv"\n{more}')


@pytest.mark.parametrize(
    ("texts", "size"),
    [
        (("Mgal/d", "MGD", "MGal/day"), 1e6 * GALLON / DAY),
        (("Mm3/yr", "MCM/a", "hm³/yr", "GL/yr"), 1e6 / 365.25 / DAY),
        (("MLD", "ML/d", "Ml/day"), 1e3 / DAY),
        (("afy", "ac-ft/yr", "acre-feet per year"), 43560 * FOOT**3 / 365.25 / DAY),
        (("cfd", "ft3/d", "cu ft/day"), FOOT**3 / DAY),
        (("lpm", "L/min"), 1e-3 / 60),
        (("igpm", "imp gal/min"), 4.54609e-3 / 60),
        (("cms", "cumecs", "m3s"), 1),
    ],
)
def test_rates(texts, size):
    assert [in_si(parse_unit(text)) for text in texts] == pytest.approx([size] * len(texts), 1e-5)


def test_a_unit_that_is_not_known_is_never_one(tmp_path):
    assert split_unit("Q_cfs") == ("Q", "cfs") and parse_unit("Mpsi") is None
    with pytest.raises(InputError, match="'fms' is not known"):
        heads(tmp_path, head=None, **{"head (fms)": HEADS})
    assert not heads(tmp_path, head=None, **{"head (spring 2019)": HEADS}).warnings[:-1]


def test_nested_wells(tmp_path):
    x, y = POINTS[np.arange(16) // 2].T
    warnings = heads(tmp_path, x=x, y=y, head=HEADS[np.arange(16) // 2] + [0, 3] * 8).warnings
    assert "at the same place, but their heads differ by 3" in warnings[0]


def test_a_first_row_of_names_is_no_row_of_units(tmp_path):
    (tmp_path / "new.csv").write_text("name,remark,x,y\nA,d,720500,4810500\nB,m,720600,4810500\n")
    assert heads(tmp_path, 'predict.file = "new.csv"').request.kept.tolist() == [0, 1]
    from tests.groundwater.site.test_pumping import written

    (tmp_path / "asked.csv").write_text("test,well\nS,A\nS,B\n")
    written(tmp_path, lambda *_: 1.0, pumps="P")
    for name in ("tests.csv", "drawdowns.csv"):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace("TP", "S"))
    problem = site(tmp_path, (tmp_path / "site.toml").read_text() + '[predict]\nfile = "asked.csv"')
    assert problem.request.observation.names == ["A", "B"]


def test_degrees_are_those_of_a_gps_unless_the_file_says(tmp_path):
    places = POINTS - POINTS.min(0) + [520_000, 250_000]
    for keys, datum in (("", 4326), ('domain.degrees = "EPSG:4277"', 4277)):
        lon, lat = pyproj.Transformer.from_crs(27700, datum, always_xy=True).transform(*places.T)
        problem = heads(
            tmp_path, f'domain.crs = "EPSG:27700"\n{keys}', x=None, y=None, lon=lon, lat=lat
        )
        np.testing.assert_allclose(problem.scene.points, places, atol=0.05, rtol=0)


def test_web_mercator_is_refused(tmp_path):
    x, y = pyproj.Transformer.from_crs(UTM, 3857, always_xy=True).transform(*POINTS.T)
    with pytest.raises(InputError, match=r"stretches lengths here by a factor of 1\.3.*EPSG:32611"):
        heads(tmp_path, 'domain.crs = "EPSG:3857"', x=x, y=y)


def test_a_crs_that_is_a_link_is_never_fetched(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)

        def linked(path):
            link = {"href": f"http://127.0.0.1:{server.getsockname()[1]}/{path}", "type": "proj4"}
            crs = {"crs": {"type": "link", "properties": link}}
            (tmp_path / "v.geojson").write_text(json.dumps(shapely.geometry.mapping(VALLEY) | crs))
            return valley(tmp_path, outline="v.geojson")

        assert linked("ref/epsg/32611/proj4/").model.placement.crs.to_epsg() == 32611
        with pytest.raises(InputError, match="never fetched"):
            linked("crs/42")
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("stray", [(0, 0), (7.2e9, 4.81e6)])
def test_a_stray_vertex_is_named(tmp_path, stray):
    x, y = np.insert(np.array(VALLEY.exterior.coords), 2, stray, 0).T
    table(tmp_path / "outline.csv", x=x, y=y)
    with pytest.raises(InputError, match="vertex"):
        valley(tmp_path, outline="outline.csv")
