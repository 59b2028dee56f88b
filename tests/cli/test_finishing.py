"""A result is finished only when all its files are, for the inputs as they now stand."""

import json
import os
import shutil

import pandas
import pyproj
import pytest
import xarray

from tests.analysis.test_forecasts import ASKED, MODEL, SITE, written
from tests.cli.test_mishaps import full_at
from tests.helpers import command, long
from torchsmc import Posterior

FIRST = SITE.replace("[domain]", '[domain]\ncrs = "EPSG:32632"')


def run(folder, *more):
    arguments = ["--problem", folder / "site.toml", "--particles", 20, "--out", folder / "out"]
    return command(*arguments, "--descents", 0, "--quiet", *more)


def fall(folder):
    return pandas.read_csv(folder / "out/forecasts.csv", index_col="name")["mean"]["fall"]


@pytest.fixture(autouse=True)
def no_page(monkeypatch):
    monkeypatch.setattr("torchsmc.report.page.write_page", lambda *_: None)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    written(folder := tmp_path_factory.mktemp("finished"), FIRST + ASKED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchsmc.report.page.write_page", lambda *_: None)
        patch.setattr("torchsmc.report.figure.write_report", lambda path, *_: path.touch())
        assert run(folder).exit_code == 0
    return folder


@pytest.fixture
def finished(first, tmp_path):
    return shutil.copytree(first, tmp_path / "copy")


def pump_twice_as_much(folder):
    written(folder, FIRST + ASKED.replace("rate = -5", "rate = -10").replace("-2.5", "-5"))


def test_new_questions_are_answered_from_the_same_samples(finished):
    before = Posterior.load(finished / "out")
    assert "finished already" in run(finished, "--resume").output
    pump_twice_as_much(finished)
    result = run(finished, "--resume")
    assert result.exit_code == 0 and "rate was -5 and is now -10" in result.output
    assert fall(finished) == pytest.approx(-0.6, abs=4e-3)
    assert Posterior.load(finished / "out").coordinates.equal(before.coordinates)
    assert "finished already" in run(finished, "--resume").output


@pytest.mark.parametrize("name", ["forecasts.csv", *long("summary.json", "maps.tif")])
def test_a_file_that_is_lost_is_written_again(finished, name):
    (finished / "out" / name).unlink()
    assert name in run(finished, "--resume").output and (finished / "out" / name).exists()


@pytest.mark.parametrize("again", ["--resume", *long("--reuse")])
def test_a_reuse_that_is_stopped_leaves_no_old_answer(finished, monkeypatch, again):
    def stop(*_):
        raise KeyboardInterrupt

    out = finished / "out"
    pump_twice_as_much(finished)
    with monkeypatch.context() as patch:
        patch.setattr("torchsmc.analysis.results.answer", stop)
        assert run(finished, "--reuse", out, "--overwrite").exit_code == 130
    settings = json.loads((out / "summary.json").read_text())["settings"]
    assert not (Posterior.load(out).forecasts or settings["forecasts"] or list(out.glob("*.csv")))
    assert "lacks some of its files" in run(finished).output
    assert run(finished, again, *[out] * (again == "--reuse")).exit_code == 0
    assert fall(finished) == pytest.approx(-0.6, abs=4e-3)


@pytest.mark.parametrize(
    "name", ["report.png", *long("maps.tif", "data_worth.csv", "summary.json")]
)
def test_a_disk_that_fills_at_any_file_fails_the_run_in_one_line(finished, monkeypatch, name):
    pump_twice_as_much(finished)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_at(name, finished / "out"))
        result = run(finished, "--resume")
    (line,) = (line for line in result.stderr.splitlines() if not line.startswith("Warning"))
    assert result.exit_code == 1 and "The disk is full" in line and name in line
    assert "written again" in run(finished, "--resume").output
    assert fall(finished) == pytest.approx(-0.6, abs=4e-3)


def test_the_maps_say_where_they_lie_and_in_what_units_as_cf_does(first):
    with xarray.open_dataset(first / "out/posterior.nc", group="maps", decode_cf=False) as maps:
        named = {k: v for k, v in maps.crs.attrs.items() if k not in ("crs_wkt", "spatial_ref")}
        assert named["grid_mapping_name"] == "transverse_mercator"
        # UTM's zone 32 has its false origin on the equator, 500 km west of 9° E.
        to_degrees = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(named), 4326, always_xy=True)
        assert to_degrees.transform(500_000, 0) == pytest.approx((9, 0), abs=1e-9)
        units = {name: part.attrs["units"] for name, part in maps.variables.items() if part.ndim}
        assert "_FillValue" not in maps.x.attrs and maps.mean_head.grid_mapping == "crs"
    lengths = {name for name, unit in units.items() if unit == "m"}
    assert {"x", "y", "std_head", "mean_drawdown_in_pumped"} <= lengths
    assert {units[name] for name in units if "ln" in name or "probability" in name} == {"1"}


@pytest.mark.long
def test_a_sample_to_export_is_a_file_of_the_result_too(tmp_path):
    written(tmp_path, MODEL + ASKED)
    assert run(tmp_path).exit_code == 0
    assert "lacks modflow/sample-3" in run(tmp_path, "--resume", "--export-sample", 3).output
    assert (tmp_path / "out/modflow/sample-3/mfsim.nam").exists()
