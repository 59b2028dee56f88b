"""A MODFLOW model's facies, and the boreholes that logged them."""

import csv
import math
import re
import shutil
import subprocess

import flopy
import numpy as np
import pytest
import rasterio
import torch

import torchsmc
from tests.groundwater.modflow.made import MODFLOW, needs_modflow
from tests.helpers import ROOT, command
from torchsmc import InputError

FILE = """
modflow.simulation = "model"
prior = {{ pattern = "channels", length = ["3 km", "1.5 km"], bearing = 160 }}
heads = {{ file = "heads.csv", noise = 2 }}
{more}

[[facies]]
name = "sand"
share = "35 %"
k = {sand}

[[facies]]
name = "silt"
share = 0.65
k = "1e-5 m/s"

[boreholes]
file = "logs.csv"
{keys}
"""
BY_LAYER = "well,layer,row,column,facies\nB1,1,5,4,sand\nB1,2,5,4,silt\nB2,2,9,8,Sand\n"
#: Those logs' layers, rows, columns and facies. The model's layers are 60 to 30 m, and 30 to 0 m.
LOGGED = [(1, 5, 4, "sand"), (2, 5, 4, "silt"), (2, 9, 8, "sand")]


@pytest.fixture
def written(tmp_path):
    """Writes the example's model with facies and those logs, and gives the file's path."""
    shutil.copytree(ROOT / "examples/modflow", tmp_path, dirs_exist_ok=True)

    def write(logs=BY_LAYER, keys="", sand='"30 m/d"', more=""):
        (tmp_path / "logs.csv").write_text(logs)
        (tmp_path / "site.toml").write_text(FILE.format(keys=keys, sand=sand, more=more))
        return tmp_path / "site.toml"

    return write


def logs_of(problem):
    columns = problem.data[-1].observation.columns
    return list(
        zip(*(columns[n].tolist() for n in ("layer", "row", "column", "facies")), strict=True)
    )


def test_k_is_absolute_and_the_logs_read_their_own_cells(written, generator):
    problem = torchsmc.load_problem(written())
    assert logs_of(problem) == LOGGED
    values = problem.prior.sample(400, generator)
    k = problem.model.placement.as_arrays(values["u"]).exp()
    assert np.nanmin(k) == pytest.approx(0.864) and 29 < np.nanmax(k) <= 30
    sand = (k / 0.864).log() / math.log(30 / 0.864)
    assert sand.nanmean() == pytest.approx(0.35, abs=0.02)
    for agreement, (layer, row, column, name) in zip(values["logs"].T, LOGGED, strict=True):
        is_sand = sand[:, int(layer) - 1, row - 1, column - 1] > 0.5
        assert ((agreement > 0) == (is_sand == (name == "sand"))).double().mean() > 0.98


@pytest.mark.parametrize(
    ("header", "rows", "keys"),
    [
        ("from,to,lithology", ["0,4,silt", "4,30,sand", "30,60,silt", "35,50,sand"], ""),
        ("top (ft),bottom (ft),unit", ["0,9,silt", "9,99,sand", "99,190,silt", "99,190,sand"], ""),
        ("top,base,facies", ["60,56,silt", "56,28,sand", "28,-5,silt", "30,0,sand"], ""),
        (
            "from elevation,to elevation,facies",
            ["56,60,silt", "30,56,sand", "0,30,silt", "0,9,sand"],
            "",
        ),
        (
            "ground (m),depth,facies",
            ["40,3,sand", "40,30,sand", "40,36,silt", "30,2,sand"],
            'unit = "ft"',
        ),
        ("from,to,facies", ["0,4,silt", "4,30,sand", "30,60,silt", "29.9,50,sand"], ""),
        ("depth,facies", ["0,sand", "20,sand", "30,silt", "45,sand"], ""),
        ("a,b,c", ["0,4,silt", "4,30,sand", "30,60,silt", "35,50,sand"], 'screen = ["a", "b"]'),
        ("ground level,depth,facies", ["40,1,sand", "40,9,sand", "40,11,silt", "30,2,sand"], ""),
    ],
)
def test_depths_and_elevations_find_their_layers(written, header, rows, keys):
    places = ["B1,5,4", "B1,5,4", "B1,5,4", "B2,9,8"]
    lines = [f"well,row,column,{header}", *map(",".join, zip(places, rows, strict=True))]
    assert logs_of(torchsmc.load_problem(written("\n".join(lines), keys))) == LOGGED


def test_logs_outside_the_model_and_in_one_cell_are_accounted_for(written):
    logs = "well,x,y,top,bottom,facies\nB1,512300,5403500,0,20,sand\nB1,512300,5403500,70,90,silt\n"
    problem = torchsmc.load_problem(written(logs + "B2,512301,5403501,0,20,silt\n"))
    warnings = " ".join(problem.warnings)
    assert "left out 1 row (row 3) above or below" in warnings
    assert "B1 has sand and B2 has silt" in warnings and len(logs_of(problem)) == 2


@pytest.mark.parametrize(
    ("logs", "said"),
    [
        (BY_LAYER + "B3,2,9,8,silt", "row 4 (B2) has sand and row 5 (B3) has silt"),
        ("row,column,from,to,facies\n5,4,0,20,sand\n5,4,15,25,silt", "same place and depth"),
        ("row,column,facies\n5,4,sand\n6,4,silt", "no column gives the wells' layers"),
        ("row,column,depth,facies\n5,4,100,sand", "every log lies above or below"),
        ("row,column,from,to,facies\n5,4,0,12,sand\n5,4,12,,silt", "in a row that has a facies"),
        ("row,column,GL,from,to,facies\n5,4,70,0,12,sand\n6,4,68,0,20,silt", 'ground = "GL"'),
        ("row,column,depth,thickness,facies\n5,4,0,12,sand", "may give intervals"),
        (BY_LAYER + "B3,2,9,9,clay", "(well B3): clay is not one of [[facies]]"),
    ],
)
def test_bad_logs_are_refused(written, logs, said):
    with pytest.raises(InputError, match=re.escape(said)):
        torchsmc.load_problem(written(logs))


@needs_modflow
@pytest.mark.long
def test_modflow_gives_an_exported_sample_the_heads_of_the_run(written, tmp_path):
    more = """parameters = [{ of = "k", by = "layer", std = 0.2, bounds = [0.5, 40] }]
    scenarios = [{ name = "new", wells = [{ layer = 2, row = 7, column = 3, rate = -50 }] }]
    forecasts = [{ name = "fall", head = { layer = 2, row = 7, column = 3 }, scenario = "new" }]"""
    path, out = written(sand='{ mean = "30 m/d", std = "10 m/d" }', more=more), tmp_path / "out"
    options = ["--problem", path, "--out", out, "--particles", 60, "--export-sample", 7]
    result = command(*options)
    assert result.exit_code == 0 and "could not" not in result.output, result.output
    posterior = torchsmc.Posterior.load(out)
    assert posterior.exact and posterior.forecasts["fall"].isfinite().any()
    subprocess.run([MODFLOW], cwd=out / "modflow/sample-7", check=True, capture_output=True)
    heads = flopy.utils.HeadFile(out / "modflow/sample-7/plain.hds").get_data()
    with (tmp_path / "heads.csv").open() as file:
        cells = [tuple(int(n) - 1 for n in row[1:4]) for row in list(csv.reader(file))[1:]]
    expected = torch.tensor([heads[cell] for cell in cells])
    assert (posterior.predictions[7, : len(cells)] - expected).abs().max() < 1e-3
    with rasterio.open(out / "maps.tif") as maps:
        assert {f"probability of {n}, layer {k}" for n in ("sand", "silt") for k in (1, 2)} < {
            *maps.descriptions
        }
    assert "<h2>Facies</h2>" in (out / "report.html").read_text()
