"""Models and tables as people keep them: right, or refused with the cause."""

import re
import shutil

import flopy
import numpy as np
import pytest
import torch

from tests.groundwater.modflow.made import hillside, mf6, needs_modflow, random_model, simulation
from tests.helpers import ROOT, command, long
from torchsmc import InputError, Posterior, load_problem
from torchsmc.groundwater.modflow import field

EXAMPLE = ROOT / "examples/modflow"
HEADS = "layer,row,column,head\n1,5,5,52\n2,9,3,51\n"


def problem(folder, heads=HEADS, more="", keys="", model=EXAMPLE / "model", check=False):
    (folder / "heads.csv").write_text(heads)
    program = "" if check else 'executable = "none"\n'
    text = f"[modflow]\nsimulation = '{model}'\n{program}{keys}\n"
    text += '[heads]\nfile = "heads.csv"\nnoise = 0.1\n'
    (folder / "site.toml").write_text(text + more)
    return load_problem(folder / "site.toml")


def at_the_mean(made):
    return made.likelihood.predict(made.prior(torch.zeros(1, made.prior.dim).double()))[0]


@needs_modflow
@pytest.mark.parametrize("binary", [False, True])
def test_external_files_from_windows(tmp_path, binary):
    expected, folder = at_the_mean(problem(tmp_path)), tmp_path / "My Model"
    loaded = flopy.mf6.MFSimulation.load(sim_ws=EXAMPLE / "model", verbosity_level=0)
    loaded.set_sim_path(folder)
    loaded.set_all_data_external(external_data_folder="data", binary=binary)
    loaded.write_simulation(silent=True)
    (folder / "data").rename(tmp_path / "Shared Arrays")
    for path in [path for path in folder.iterdir() if path.is_file()]:
        text = re.sub(
            r"'data/(.*?)'", lambda m: f"'..\\shared arrays\\{m[1].upper()}'", path.read_text()
        )
        text = text.replace("plain.hds", f"{tmp_path}/escaped.hds").replace(
            "plain.ic", r"C:\old\PLAIN.IC"
        )
        path.unlink()
        (folder / path.name.upper()).write_bytes(
            ("# Höhe\n" + text).replace("\n", "\r\n").encode("cp1252")
        )
    made = problem(tmp_path, model="my model\\mfsim.nam", check=True)
    torch.testing.assert_close(at_the_mean(made), expected)
    assert made.model.checked_twin.differences["before"] < 1e-4
    assert "escaped" in (copy := made.model.source.files.stage.file("PLAIN.OC").text)
    assert str(tmp_path) not in copy


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"heads": "layer,row,column,head\n1,1,1,50\n"}, "row 2.*not active"),
        ({"heads": "layer,row,column,head\n1,0,5,50\n"}, "is not a row of the model, 1 to 14"),
        ({"heads": "layer,row,column,head\n3,5,5,50\n"}, "is not a layer"),
        ({"heads": "x,y,head\n500,500,50\n"}, "outside the model.*XORIGIN"),
        ({"heads": "5,5,50\n6,6,51\n"}, "no header"),
        ({"keys": "factors = { rechrage = 0.2 }"}, "Did you mean 'recharge'"),
        ({"keys": "factors = { river = 1, conductance = 1 }"}, "RIVER has two"),
        ({"keys": "factors = { storage = 1 }"}, "has no 'storage'"),
        (
            {"more": '[flows]\nfile = "heads.csv"\nvalue = "head"\npackage = "lake"'},
            "no package.*river",
        ),
        ({"more": "[domain]\ncell = 5"}, r"domain.cell does not go with \[modflow\]"),
        ({"more": '[units]\nlength = "ft"'}, "the model's is meter"),
        ({"model": "nowhere"}, "does not exist"),
        ({"model": EXAMPLE}, "There is one in"),
    ],
)
def test_refusals(tmp_path, given, said):
    with pytest.raises(InputError, match=said):
        problem(tmp_path, **given)


def test_an_older_model_is_sent_to_the_converter(tmp_path):
    (tmp_path / "old.nam").write_text("LIST 2 old.lst\nBAS6 13 old.bas\nLPF 15 old.lpf\n")
    with pytest.raises(InputError, match=r"MODFLOW-2005.*mf5to6"):
        problem(tmp_path, model=".")


@needs_modflow
@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("plain.nam", "plain.wel", "gone.wel", "names the file 'gone.wel'"),
        ("plain.wel", "2 5 3", "2 55 3", "MODFLOW refuses.*It says"),
        ("plain.npf", "BEGIN options", "BEGIN options\nVARIABLECV", "It says.*NEWTON"),
        ("plain.npf", "CONSTANT ", "CONSTNAT ", "MODFLOW refuses.*It says"),
    ],
)
def test_a_broken_model(tmp_path, name, old, new, said):
    path = shutil.copytree(EXAMPLE / "model", tmp_path / "model") / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=said):
        problem(tmp_path, model="model", check=True)


@needs_modflow
def test_what_the_twin_lacks_is_named_and_made_up_for(tmp_path):
    loaded = flopy.mf6.MFSimulation.load(sim_ws=EXAMPLE / "model", verbosity_level=0)
    loaded.set_sim_path(tmp_path / "model")
    model = loaded.get_model()
    model.npf.xt3doptions = True
    well = [[0, 0.1, 0, 50, "thiem", 2]], [[0, n, (n, 7, 3), 0, 0, 0, 0] for n in (0, 1)]
    mf6.ModflowGwfmaw(
        model,
        nmawwells=1,
        packagedata=well[0],
        connectiondata=well[1],
        perioddata=[[0, "rate", -400], [0, "head_limit", 1]],
    )
    leak = mf6.ModflowGwfghb(model, stress_period_data=[[(0, 8, 0), 55, "bed"]])
    leak.ts.initialize(
        timeseries=[(0, 20), (9, 40)],
        time_series_namerecord="bed",
        interpolation_methodrecord="linear",
    )
    loaded.write_simulation(silent=True)
    (tmp_path / "flows.csv").write_text("package,flow\nmaw,-400\n")
    made = problem(
        tmp_path, more='[flows]\nfile = "flows.csv"\nnoise = 1', model="model", check=True
    )
    assert made.model.source.lacking == ["XT3D in NPF", "HEAD_LIMIT in MAW"]
    centre = made.prior(torch.zeros(1, made.prior.dim).double())
    torch.testing.assert_close(
        made.surrogate.likelihood.predict(centre)[0, :2], at_the_mean(made)[:2]
    )
    assert at_the_mean(made)[2] == pytest.approx(-400, abs=0.1)


def test_places_and_times(tmp_path):
    grid = (
        flopy.mf6.MFSimulation.load(sim_ws=EXAMPLE / "model", verbosity_level=0)
        .get_model()
        .modelgrid
    )
    rows = [
        f"{grid.xcellcenters[at] + 60},{grid.ycellcenters[at]},{k},50\n"
        for k, at in ((1, (4, 4)), (2, (8, 2)))
    ]
    by_place = problem(tmp_path, "easting,northing,layer,head\n" + "".join(rows))
    torch.testing.assert_close(at_the_mean(by_place), at_the_mean(problem(tmp_path)))

    hillside(tmp_path / "hill", newton=False)
    tdis = next((tmp_path / "hill").glob("*.tdis"))
    tdis.write_text(
        tdis.read_text().replace("END options", "START_DATE_TIME 2020-01-01\nEND options")
    )

    def heads(title, *times, place="2,1,4"):
        table = f"layer,row,column,{title},head\n" + "".join(f"{place},{t},30\n" for t in times)
        return at_the_mean(problem(tmp_path, table, model="hill"))

    first, between, second = known = heads("time", 1, 26, 101)
    assert first > second and between == pytest.approx(0.75 * first + 0.25 * second)
    torch.testing.assert_close(heads("time (hours)", 24, 624, 2424), known)
    torch.testing.assert_close(heads("date", "2020-01-02", "27.01.2020", "2020-04-11 00:00"), known)
    for arguments, said in ((("time", 302), "0 to 301"), (("remark", 1), "no column of times")):
        with pytest.raises(InputError, match=said):
            heads(*arguments)
    torch.testing.assert_close(heads("time", 1, place="1,1,9"), heads("time", 1, place="2,1,9"))


@pytest.mark.parametrize("most", [1500, 10])
def test_the_priors_correlations(tmp_path, monkeypatch, most):
    monkeypatch.setattr(field, "_MAX_EXACT_COLUMNS", most)
    keys = '[prior]\nmean = "1e-4 m/s"\nstd = 0.5\nlength = 800'
    keys += "\nsmoothness = 0.5\nlayer_correlation = 0.7"
    made = problem(tmp_path, more=keys)
    centre, *unit = made.prior(torch.eye(made.prior.dim + 1).double()[:, 1:])["u"]
    root = made.model.placement.as_arrays(torch.stack(unit) - centre)
    covariance = (root * root[:, :1, 6:7, 4:5]).sum(0) / 0.25
    assert centre[0] == pytest.approx(np.log(8.64))
    assert covariance[:, 6, 4].tolist() == pytest.approx([1, 0.7])
    # A cosine series lacks the roughness within a cell.
    assert covariance[0, 6, 6] == pytest.approx(np.exp(-1), abs=1e-9 if most > 10 else 0.1)


@pytest.mark.parametrize("seed", [5, 8, *long(1, 2)])
def test_unstructured_grids_run(tmp_path, seed):
    random_model(tmp_path / "model", seed)
    made = problem(
        tmp_path,
        "cell,head\n3,46\n18,47\n",
        'time = 30\nlayer = "highest"\n[prior]\nstd = 0.2',
        model="model",
    )
    rows = [
        f"{cell},{head}\n" for cell, head in zip((3, 18), at_the_mean(made).tolist(), strict=True)
    ]
    (tmp_path / "heads.csv").write_text("cell,head\n" + "".join(rows))
    result = command(
        "--problem", tmp_path / "site.toml", "--particles", 60, "--out", tmp_path / "out"
    )
    assert result.exit_code == 0 and "could not be drawn" not in result.output, result.output
    posterior = Posterior.load(tmp_path / "out")
    assert posterior.dimensions["u"] == (("layer", "cell") if seed == 1 else ("node",))
    assert (tmp_path / "out/maps.tif").exists() == (made.model.layout.plan.centres is not None)


def test_grid_arrays_are_lists(tmp_path):
    for name in ("lists", "arrays"):
        whole, model = simulation(tmp_path / name)
        mf6.ModflowGwfdis(model, nlay=1, nrow=1, ncol=3, top=10, botm=0)
        mf6.ModflowGwfnpf(model), mf6.ModflowGwfic(model)
        mf6.ModflowGwfwel(model, stress_period_data=[[(0, 0, 2), 5]])
        if name == "lists":
            mf6.ModflowGwfchd(model, stress_period_data=[[(0, 0, 0), 4]])
        else:
            mf6.ModflowGwfchdg(
                model, readarraygrid=True, maxbound=1, head={0: np.array([[[4, 3e30, 3e30]]])}
            )
        whole.write_simulation(silent=True)
        assert at_the_mean(
            problem(tmp_path, "row,column,head\n1,3,5\n", model=name)
        ) == pytest.approx(5)
