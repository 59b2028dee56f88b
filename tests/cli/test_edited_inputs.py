"""An input that is edited between a run and `--resume` or `--reuse` is noticed, and named."""

import json
import shutil
from contextlib import contextmanager

import numpy as np
import openpyxl
import pyogrio.raw
import pytest
import shapely

import surrogates
from tests.groundwater.modflow.made import mf6, simulation
from tests.helpers import command
from torchsmc import load_problem
from torchsmc._core.identity import changes
from torchsmc.run.sampler import Sampler

QUESTIONS = """
[[forecasts]]\nname = "level"\nhead = { x = 700, y = 50 }\nscenario = "other"\nthreshold = "10 m"
[data_worth]\ncandidates = "candidates.csv"
"""
SITE = """recharge = "100 mm/yr"
[domain]\noutline = "outline.geojson"\ncell = 100\n[units]\nlength = "m"\ntime = "d"
[prior]\nmean = "50 m2/d"\nstd = 0.1\nlength = 500\n[boundary]\noutline = "no flow"
[[lines]]\nkind = "head"\nfile = "shore.shp"\nhead = "level"
[[parameters]]\nname = "rain"\nof = "recharge"\nby = "zone"\nzones = "zones.geojson"\nstd = 0.01
[heads]\nfile = "heads.csv"\njoin = "wells.csv"\nnoise = 0.5
[[scenarios]]\nname = "other"\nwells = [{ x = 500, y = 50, rate = -5 }]
"""
MODEL = """[modflow]\nsimulation = "model"\nexecutable = "none"\n[prior]\nstd = 0.1\nlength = 500
[[parameters]]\nname = "rain"\nof = "recharge"\nby = "zone"\nzones = "zones.txt"\nstd = 0.01
[heads]\nfile = "heads.csv"\njoin = "wells.csv"\nnoise = 0.5
[[scenarios]]\nname = "other"\nsimulation = "other"
"""


def polygons(path, *spans):
    features = [
        {
            "type": "Feature",
            "properties": {"zone": number},
            "geometry": shapely.box(west, 0, east, 400).__geo_interface__,
        }
        for number, (west, east) in enumerate(spans)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def shore(folder, level):
    line = np.array([shapely.LineString([(0, 0), (0, 400)]).wkb], object)
    pyogrio.raw.write(
        folder / "shore.shp", line, [np.array([level])], ["level"], geometry_type="LineString"
    )


def strip(folder):
    """A model with an external array and a time series."""
    whole, model = simulation(folder, [(1.0, 1, 1.0)])
    grid = {"nlay": 1, "nrow": 1, "ncol": 11, "delr": 100, "delc": 100, "top": 5, "botm": 0}
    mf6.ModflowGwfdis(model, length_units="meters", xorigin=-50, **grid)
    mf6.ModflowGwfnpf(model, k={"filename": "k.txt", "data": np.full((1, 1, 11), 10.0)})
    mf6.ModflowGwfic(model, strt=11)
    mf6.ModflowGwfrcha(model, recharge=1e-4)
    heads = mf6.ModflowGwfchd(model, stress_period_data=[[(0, 0, 0), "west"]])
    heads.ts.initialize(
        filename="west.ts",
        timeseries=[(0, 11.0), (9, 11.0)],
        time_series_namerecord="west",
        interpolation_methodrecord="linear",
    )
    whole.write_simulation(silent=True)


def typed(name, old, new):
    def edit(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))

    return edit


#: Each edit, the words that name it, and whether the samples depend on it. All are small, so that
#: the predictions hardly show them.
BOTH = [
    (typed("heads.csv", "11.9", "11.91"), "heads.csv changed", True),
    (typed("wells.csv", "200,", "201,"), "wells.csv changed", True),
    (typed("site.toml", "length = 500", "length = 500.01"), "prior.length was 500", True),
    (typed("site.toml", '"10 m"', '"10 ft"'), "threshold was '10 m'", False),
    (typed("candidates.csv", "800", "900"), "candidates.csv changed", False),
]
EDITS = {
    "site": [
        *BOTH,
        (lambda at: polygons(at / "outline.geojson", (0, 999)), "outline.geojson changed", True),
        (
            lambda at: polygons(at / "zones.geojson", (0, 600), (600, 1000)),
            "zones.geojson changed",
            True,
        ),
        (lambda at: shore(at, 11.001), "shore.shp changed", True),
    ],
    "modflow": [
        *BOTH,
        (typed("zones.txt", "1 2", "2 2"), "zones.txt changed", True),
        (typed("model/k.txt", "1.00000", "1.00001"), "the simulation in model changed", True),
        (typed("model/west.ts", "1.1000", "1.1001"), "the simulation in model changed", True),
        (typed("other/k.txt", "1.0", "2.0"), "the simulation in other changed", False),
    ],
}


def write_problem(folder, kind):
    folder.mkdir()
    (folder / "site.toml").write_text({"site": SITE, "modflow": MODEL}[kind] + QUESTIONS)
    (folder / "heads.csv").write_text("well,head\nA,11.9\nB,12.1\n")
    (folder / "wells.csv").write_text("well,x,y\nA,200,50\nB,400,60\n")
    (folder / "candidates.csv").write_text("well,x,y\nnear,800,50\n")
    if kind == "site":
        polygons(folder / "outline.geojson", (0, 1000))
        polygons(folder / "zones.geojson", (0, 500), (500, 1000))
        shore(folder, 11.0)
    else:
        strip(folder / "model"), strip(folder / "other")
        (folder / "zones.txt").write_text("1 1 1 1 1 2 2 2 2 2 2\n")
    return folder


class Resumed(BaseException):
    """The run was taken up."""


@contextmanager
def stopping(error):
    """Stop any run as soon as it begins to sample."""

    def stop(*_):
        raise error

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sampler, "run", stop)
        yield


def said_by(folder, *arguments):
    result = command("--problem", folder / "site.toml", "--particles", 20, "--seed", 0, *arguments)
    return " ".join(result.output.split())


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("kind", EDITS)
def test_every_edit_is_noticed(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("torchsmc.report.figure.write_report", lambda *_: None)
    monkeypatch.setattr("torchsmc.report.page.write_page", lambda *_: None)
    first, finished = write_problem(tmp_path / "first", kind), tmp_path / "finished"
    stopped = ["--out", tmp_path / "stopped", "--time", "1h", "--resume"]
    assert "Wrote" in (said := said_by(first, "--out", finished)), said
    with stopping(KeyboardInterrupt):
        said_by(first, *stopped)
    missed = []
    for number, (edit, words, matters) in enumerate(EDITS[kind]):
        edit(edited := shutil.copytree(first, tmp_path / str(number)))
        copied = shutil.copytree(finished, edited / "finished")
        answers = {"finished": said_by(edited, "--out", copied, "--resume")}
        assert ("written again" in answers["finished"]) != matters, answers
        if matters:
            answers["reused"] = said_by(edited, "--reuse", finished, "--out", edited / "out")
        with stopping(Resumed):
            try:
                answers["stopped"] = said_by(edited, *stopped)
                assert matters, answers
            except Resumed:
                missed += [(words, "stopped", "resumed")] * matters
        missed += [(words, way, text[:150]) for way, text in answers.items() if words not in text]
    assert not missed, "\n".join(map(str, missed))
    assert "finished already" in said_by(first, "--out", finished, "--resume")


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_file_that_is_only_saved_again_or_renamed_is_the_same(tmp_path):
    folder = write_problem(tmp_path / "site", "site")
    typed("site.toml", 'file = "heads.csv"', 'file = "book.xlsx"\nsheet = "heads"')(folder)
    book = openpyxl.Workbook()
    book.active.title = "heads"
    for row in (("well", "head"), ("A", 11.9), ("B", 12.1)):
        book.active.append(row)
    book.save(folder / "book.xlsx")
    before = load_problem(folder / "site.toml").inputs
    book.create_sheet("notes").append(["Ask about B."])
    book.save(folder / "book.xlsx")
    (folder / "moved.csv").write_bytes(b"well,x,y\r\nA,200,50\r\nB,400,60\r\n")
    typed("site.toml", "wells.csv", "moved.csv")(folder)
    assert not changes(before, load_problem(folder / "site.toml").inputs)
    book["heads"]["B2"] = 11.8
    book.save(folder / "book.xlsx")
    assert changes(before, load_problem(folder / "site.toml").inputs) == ["book.xlsx changed"]


def test_a_finished_run_notices_another_network_in_its_surrogates_file(tmp_path, monkeypatch):
    monkeypatch.setattr("torchsmc.report.figure.write_report", lambda *_: None)
    network, file = surrogates.load("darcy"), tmp_path / "network.safetensors"
    surrogates.save(network, file)
    arguments = ["--grid", 4, "--particles", 20, "--surrogate", file, "--out", tmp_path / "out"]
    assert command(*arguments).exit_code == 0
    assert "finished already" in command(*arguments, "--resume").output
    next(network.parameters()).data *= 1.01
    surrogates.save(network, file)
    assert "surrogate's file changed" in " ".join(command(*arguments, "--resume").output.split())
