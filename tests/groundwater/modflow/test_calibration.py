"""From a model's folder to its posterior, and back into MODFLOW and pyEMU."""

import csv
import json
import runpy
import shutil
import subprocess

import flopy
import numpy as np
import pytest
import rasterio
import torch
import xarray

import torchsmc
from tests.groundwater.modflow.made import MODFLOW, mf6, needs_modflow, simulation
from tests.helpers import ROOT, command
from torchsmc import InputError, Posterior, load_problem

EXAMPLE = ROOT / "examples/modflow"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_example_is_what_its_script_makes(tmp_path):
    shutil.copy(EXAMPLE / "site.toml", tmp_path)
    script = runpy.run_path(str(EXAMPLE / "make_model.py"))
    script["build"](tmp_path / "model"), script["make_data"](tmp_path)
    assert (tmp_path / "heads.csv").read_text() == (EXAMPLE / "heads.csv").read_text()
    assert contents(tmp_path / "model").keys() == contents(EXAMPLE / "model").keys()


@needs_modflow
def test_a_run_goes_back_into_the_users_tools(tmp_path):
    import pyemu

    site = shutil.copytree(EXAMPLE, tmp_path / "my site")
    (site / "new.csv").write_text("name,x,y,layer\nnew,512300,5403600,2\n")
    with (site / "site.toml").open("a") as file:
        file.write('[predict]\nfile = "new.csv"\n')
    before, out = contents(site), tmp_path / "out"
    result = command("--problem", site / "site.toml", "--particles", 200, "--out", out)
    assert result.exit_code == 0 and "Warning" not in result.output, result.output
    assert contents(site) == before and "after sampling" in result.output
    summary, posterior = json.loads((out / "summary.json").read_text()), Posterior.load(out)
    assert max(summary["settings"]["modflow"]["largest_difference"].values()) < 1e-4
    flows = summary["settings"]["water_balance"]
    assert sum(flow["mean"] for flow in flows.values()) == pytest.approx(0, abs=0.01)
    assert flows["river"]["mean"] == pytest.approx(posterior.observed["value"][-1], abs=60)
    with xarray.open_dataset(out / "posterior.nc", group="posterior") as group:
        assert group["u"].dims == ("chain", "draw", "layer", "row", "column")
        assert group["u"].sel(layer=2, row=1, column=1).isnull().all()

    subprocess.run([MODFLOW], cwd=out / "modflow", check=True, capture_output=True)
    model = flopy.mf6.MFSimulation.load(sim_ws=out / "modflow", verbosity_level=0).get_model()
    mean, active = posterior.mean["u"].numpy(), model.dis.idomain.array > 0
    np.testing.assert_allclose(np.log(model.npf.k.array)[active], mean[active], atol=1e-9)
    heads, grid = model.output.head().get_data(), model.modelgrid
    (row,) = csv.DictReader((out / "predictions.csv").open())
    assert float(row["mean"]) == pytest.approx(heads[1][grid.intersect(512300, 5403600)], abs=0.3)
    with rasterio.open(out / "maps.tif") as maps:
        assert maps.descriptions[:4] == ("mean ln T", "std ln T", "mean head", "std head")
        places = zip(grid.xcellcenters.ravel(), grid.ycellcenters.ravel(), strict=True)
        band = maps.descriptions.index("mean ln K, layer 2") + 1
        np.testing.assert_allclose(np.ravel(list(maps.sample(places, band))), mean[1].ravel(), 1e-5)
        assert maps.crs.to_epsg() == 32632

    control = pyemu.Pst(str(out / "modflow/ensemble.pst"))
    for read, name in (("from_csv", "ensemble.csv"), ("from_binary", "ensemble.bin")):
        ensemble = getattr(pyemu.ParameterEnsemble, read)(control, str(out / "modflow" / name))._df
        np.testing.assert_allclose(ensemble["k_2_5_3"], posterior.samples["u"][:, 1, 4, 2].exp())
        np.testing.assert_allclose(
            ensemble["recharge_factor"], posterior.samples["recharge_factor"]
        )
    refused = command("--problem", site / "site.toml", "--out", site / "model")
    assert refused.exit_code == 2 and contents(site) == before


def strip(folder, stream=True):
    """Six cells between a fixed head and a stream, of which the twin lacks one's K."""
    whole, model = simulation(folder / "model")
    mf6.ModflowGwfdis(
        model, nlay=1, nrow=1, ncol=6, delr=[40, *[100] * 5], delc=100, top=20, botm=0
    )
    npf = mf6.ModflowGwfnpf(model, icelltype=1, k=5.0)
    mf6.ModflowGwfic(model, strt=15)
    mf6.ModflowGwfchd(model, stress_period_data=[[(0, 0, 0), 16]])
    if stream:
        reach = [[0, (0, 0, 5), 100, 2, 1e-4, 10, 1, 0.5, 0.3, 0, 1, 0]]
        given = {"packagedata": reach, "connectiondata": [[0]], "perioddata": [[0, "inflow", 50]]}
        mf6.ModflowGwfsfr(model, nreaches=1, unit_conversion=864, **given)
        mf6.ModflowUtltvk(npf, perioddata={0: [[(0, 0, 0), "k", 4.5]]}, filename="m.tvk")
    else:
        mf6.ModflowGwfghb(model, stress_period_data=[[(0, 0, 5), 10, 100]])
    whole.write_simulation(silent=True)
    (folder / "heads.csv").write_text("row,column,head\n1,3,13.9\n1,6,11.2\n")
    keys = '[prior]\nstd = 0.4\nlength = 1e9\n[heads]\nfile = "heads.csv"\nnoise = 0.1\n'
    (folder / "site.toml").write_text(f'{keys}[modflow]\nsimulation = "model"\n')
    return folder / "site.toml"


@pytest.mark.long
@needs_modflow
@pytest.mark.filterwarnings("ignore:Even the best samples")
def test_where_the_twin_lacks_something_modflow_sets_the_weights(tmp_path):
    """The field is all but uniform, so quadrature through MODFLOW gives the posterior."""
    problem = load_problem(strip(tmp_path))
    assert "lacks TVK in NPF" in " ".join(problem.notes)
    z = torch.zeros(41, problem.prior.dim, dtype=torch.float64)
    z[:, 0] = torch.linspace(-4, 4, 41)
    values, runs = problem.prior(z), problem.model.checked_twin.program.runs
    weights = (problem.likelihood(values) - z[:, 0] ** 2 / 2).exp() * 0.2 / (2 * np.pi) ** 0.5
    assert (problem.surrogate.likelihood(values) - problem.likelihood(values)).abs().max() > 0.5
    level, before = values["u"][:, 0], len(runs)
    mean = weights @ level / weights.sum()
    spread = (weights @ (level - mean).square() / weights.sum()).sqrt()
    posterior = torchsmc.sample(
        problem.prior, problem.likelihood, surrogate=problem.surrogate, particles=100, seed=0
    )
    assert 100 < len(runs) - before <= posterior.exact_evaluations < 450
    assert posterior.mean["u"][0] == pytest.approx(float(mean), abs=0.4 * float(spread))
    assert posterior.log_evidence == pytest.approx(float(weights.sum().log()), abs=0.15)


def test_a_missing_program_is_an_error_only_where_it_is_needed(tmp_path):
    for stream in (True, False):
        with (path := strip(tmp_path / str(stream), stream)).open("a") as file:
            file.write('executable = "no-such-program"\n')
    with pytest.raises(
        InputError, match=r"lacks TVK.*'no-such-program' was not found.*conda-forge"
    ):
        load_problem(tmp_path / "True/site.toml")
    assert "not checked" in load_problem(path).warnings[0]


@needs_modflow
def test_runs_that_fail_or_hang_are_failed_solves(tmp_path):
    with (path := strip(tmp_path, False)).open("a") as file:
        file.write('exact = "modflow"\n')
    problem = load_problem(path)
    program, model = problem.model.checked_twin.program, problem.likelihood.model.solve.run
    values = problem.prior.sample(2, torch.Generator().manual_seed(0))
    values["u"][0, 2] = torch.inf
    assert problem.likelihood(values).isnan().tolist() == [True, False]
    model.first_failure, program.timeout = None, 1e-4
    assert problem.likelihood(values).isnan().all()

    ims = next((tmp_path / "model").glob("*.ims"))
    ims.write_text(ims.read_text().replace("OUTER_MAXIMUM  900", "OUTER_MAXIMUM 1"))
    name_file = tmp_path / "model/mfsim.nam"
    name_file.write_text(name_file.read_text().replace("BEGIN options", "BEGIN options\nCONTINUE"))
    with pytest.raises(InputError, match="convergence failure"):
        load_problem(path)


@needs_modflow
def test_a_twin_that_is_off_is_found_out(tmp_path, monkeypatch):
    from torchsmc.groundwater.modflow.twin import medium

    right = medium._conductance
    monkeypatch.setattr(medium, "_conductance", lambda flow, k: right(flow, 1.05 * k))
    problem = load_problem(path := strip(tmp_path, False))
    assert problem.surrogate is not None and "heads differ from MODFLOW's" in problem.notes[-1]
    with path.open("a") as file:
        file.write('exact = "twin"\n')
    result = command("--problem", path, "--particles", 60, "--out", tmp_path / "out")
    assert "The twin is not MODFLOW here" in result.output
