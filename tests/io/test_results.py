import dataclasses
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import arviz
import h5py
import pytest
import torch
import xarray

import surrogates
import torchsmc
from tests.helpers import ROOT, small_darcy
from torchsmc import InputError, Posterior
from torchsmc.site.loading import load_site

FORMATS = ROOT / "tests" / "formats"


@pytest.fixture(scope="module")
def posterior():
    field, likelihood, _ = small_darcy(cells=4)
    prior = torchsmc.JointPrior(u=field, noise=torchsmc.LogNormalPrior(2e-3, 0.3))
    unknown = torchsmc.GaussianLikelihood(
        likelihood.model, likelihood.data, lambda values: values["noise"]
    )
    return torchsmc.sample(prior, unknown, particles=300, seed=0)


def test_a_result_comes_back_whole(posterior, tmp_path):
    posterior.save(tmp_path)
    loaded = Posterior.load(tmp_path)
    for name in ("samples", "coordinates", "log_likelihood", "predictions", "mean"):
        torch.testing.assert_close(getattr(loaded, name), getattr(posterior, name), rtol=0, atol=0)
    for name in ("log_evidence", "temperatures", "exact", "seed", "warnings", "settings", "grids"):
        assert getattr(loaded, name) == getattr(posterior, name)
    assert repr(loaded.layers) == repr(posterior.layers) and loaded.observed.keys() == {
        "value",
        "x",
        "y",
    }
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["unknowns"]["noise"]["mean"] == pytest.approx(float(posterior.mean["noise"]))
    with pytest.raises(InputError, match="holds a result"):
        posterior.save(tmp_path)


def test_arviz_and_xarray_read_it(posterior, tmp_path):
    posterior.save(tmp_path)
    for data in (posterior.to_arviz(), arviz.from_netcdf(tmp_path / "posterior.nc")):
        mean = arviz.summary(data, var_names="noise", kind="stats", round_to="none")["mean"].iloc[0]
        assert mean == pytest.approx(float(posterior.mean["noise"]))
    with xarray.open_dataset(tmp_path / "posterior.nc", group="posterior") as group:
        assert group.u.dims == ("chain", "draw", "x", "y")
        assert float(group.u.sel(x=0.25, y=1).mean()) == pytest.approx(
            float(posterior.mean["u"][1, 4])
        )


def test_other_files_are_refused(posterior, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        Posterior.load(tmp_path)
    posterior.save(tmp_path)
    with h5py.File(tmp_path / "posterior.nc", "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        Posterior.load(tmp_path)
    (tmp_path / "posterior.nc").write_bytes((tmp_path / "posterior.nc").read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        Posterior.load(tmp_path)


def test_version_1_result():
    loaded = Posterior.load(FORMATS / "result-1")
    summary = json.loads((FORMATS / "result-1" / "summary.json").read_text())
    assert (
        loaded.samples["u"].shape == (60, 3, 3) and loaded.temperatures == summary["temperatures"]
    )
    assert float(loaded.mean["noise"]) == pytest.approx(summary["unknowns"]["noise"]["mean"])


def test_version_1_saved_run(tmp_path):
    shutil.copytree(FORMATS / "saved-run-1", tmp_path, dirs_exist_ok=True)
    likelihood = torchsmc.GaussianLikelihood(torch.nn.Identity(), [1.0, -1.0], 0.1)
    resumed = torchsmc.sample(
        torchsmc.GaussianPrior([0, 0], 1), likelihood, particles=200, checkpoint=tmp_path
    )
    assert resumed.seed == 7 and resumed.mean.tolist() == pytest.approx([0.99, -0.99], abs=0.03)


def test_version_1_surrogate():
    model = surrogates.load(FORMATS / "surrogate-1.safetensors")
    field = torch.linspace(-1, 1, 25, dtype=torch.float64).view(1, 5, 5)
    assert model(field).flatten().tolist() == pytest.approx(model.description["output"], rel=1e-4)


def test_version_1_problem_file():
    problem = load_site(FORMATS / "problem-1" / "site.toml")
    assert (
        problem.prior.parts.keys() == {"u", "noise", "east_head"}
        and len(problem.likelihood.data) == 32
    )
    assert problem.flow.description()["wells"] == [[413900, 5203800, -600]]


def test_version_2_result_and_saved_run(tmp_path):
    loaded = Posterior.load(FORMATS / "result-2")
    assert loaded.start == "linearised" and loaded.pointwise.shape == loaded.replicates.shape == (
        60,
        2,
    )
    shutil.copytree(FORMATS / "saved-run-2", tmp_path, dirs_exist_ok=True)
    likelihood = torchsmc.GaussianLikelihood(torch.nn.Identity(), [1.0, -1.0], 0.1)
    prior = torchsmc.GaussianPrior([0, 0], 1)
    resumed = torchsmc.sample(prior, likelihood, particles=60, checkpoint=tmp_path)
    torch.testing.assert_close(resumed.samples, loaded.samples)


def test_arviz_can_cross_validate_it_and_check_its_predictions(posterior, tmp_path):
    posterior.save(tmp_path)
    torch.testing.assert_close(posterior.pointwise.sum(1), posterior.log_likelihood)
    errors = (posterior.replicates - posterior.predictions) / posterior.samples["noise"][:, None]
    assert errors.std() == pytest.approx(1, abs=0.06)
    for data in (posterior.to_arviz(), arviz.from_netcdf(tmp_path / "posterior.nc")):
        assert 0 < arviz.loo(data).p_loo < 9
        assert arviz.plot_ppc(data, num_pp_samples=5).lines
    with xarray.open_dataset(tmp_path / "posterior.nc", group="observed_data") as group:
        assert group["x"].values.tolist() == posterior.observed["x"].tolist()


def test_any_two_writers_leave_one_whole_file(posterior, tmp_path):
    posterior.save(tmp_path)
    model = surrogates.load("darcy")
    writers = [
        lambda: posterior.save(tmp_path, overwrite=True),
        lambda: surrogates.save(model, tmp_path / "model.safetensors"),
    ]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda write: write(), [write for write in writers for _ in range(8)]))
    assert torch.equal(Posterior.load(tmp_path).coordinates, posterior.coordinates)
    assert surrogates.load(tmp_path / "model.safetensors").description == model.description
    assert len(list(tmp_path.iterdir())) == 3
    shared = dataclasses.replace(posterior, settings={**posterior.settings, "ranks": 2})
    shared.save(tmp_path)  # The other rank was first.


def test_version_1_saved_run_of_a_site(tmp_path):
    shutil.copytree(FORMATS / "saved-run-1-site", tmp_path, dirs_exist_ok=True)
    problem = load_site(FORMATS / "problem-1" / "site.toml", 6)
    resumed = torchsmc.sample(problem.prior, problem.likelihood, particles=100, checkpoint=tmp_path)
    assert resumed.seed == 7 and resumed.start == "prior"
    assert resumed.mean["east_head"] == pytest.approx(54.2, abs=1)


def test_version_2_result_of_a_site():
    loaded = Posterior.load(FORMATS / "result-2-site")
    torch.testing.assert_close(
        torch.from_numpy(loaded.maps["mean ln T"]), loaded.mean["u"], equal_nan=True
    )
    assert loaded.observed["well"][0] == "B01" and loaded.mean["u"].isnan().any()
    assert loaded.settings["water_balance"]["wells"]["mean"] == pytest.approx(-604.8)
