"""What every release stored still opens. The files in `tests/formats` are never made anew."""

import copy
import json
import math
import shutil
import zlib

import arviz
import numpy as np
import pytest
import safetensors.torch
import torch
import xarray

import surrogates
import torchsmc
from surrogates import storage
from tests.helpers import ROOT
from torchsmc import Posterior, load_problem
from torchsmc.run.plan import Plan
from torchsmc.run.saving import result_files, saved_run

FORMATS = ROOT / "tests" / "formats"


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
    problem = load_problem(FORMATS / "problem-1" / "site.toml")
    assert (
        problem.prior.parts.keys() == {"u", "noise", "east_head"}
        and len(problem.likelihood.data) == 32
    )
    assert problem.flow.description()["wells"] == [[413900, 5203800, -600]]


def test_version_1_saved_run_of_a_site(tmp_path):
    shutil.copytree(FORMATS / "saved-run-1-site", tmp_path, dirs_exist_ok=True)
    problem = load_problem(FORMATS / "problem-1" / "site.toml", 6)
    resumed = torchsmc.sample(problem.prior, problem.likelihood, particles=100, checkpoint=tmp_path)
    assert resumed.seed == 7 and resumed.start == "prior"
    assert resumed.mean["east_head"] == pytest.approx(54.2, abs=1)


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


def test_version_2_result_of_a_site():
    loaded = Posterior.load(FORMATS / "result-2-site")
    torch.testing.assert_close(
        torch.from_numpy(loaded.maps["mean ln T"]), loaded.mean["u"], equal_nan=True
    )
    assert loaded.observed["well"][0] == "B01" and loaded.mean["u"].isnan().any()
    assert loaded.settings["water_balance"]["wells"]["mean"] == pytest.approx(-604.8)


def parabola(z):
    return z[:, :1] + 0.4 * z[:, 1:].square()


def test_version_2_run_that_stopped_on_a_curved_map(tmp_path):
    shutil.copytree(FORMATS / "saved-run-2-stopped", tmp_path, dirs_exist_ok=True)
    prior = torchsmc.GaussianPrior([0, 0], 1)
    likelihood = torchsmc.GaussianLikelihood(parabola, [1.0], 0.01)
    resumed = torchsmc.sample(prior, likelihood, particles=200, checkpoint=tmp_path)
    y = torch.linspace(-5, 5, 1001).double()
    evidence = torch.trapezoid((-(y**2) / 2 - (1 - 0.4 * y**2) ** 2 / 2).exp() / (2 * torch.pi), y)
    assert resumed.seed == 7 and resumed.start == "linearised"
    assert resumed.log_evidence == pytest.approx(float(evidence.log()), abs=0.1)


def corrected_darcy():
    """A prior, its likelihood, and a surrogate that goes on learning."""
    fine, coarse = torchsmc.Grid((6, 6)), torchsmc.Grid((4, 4))
    exact, cheap = (
        torchsmc.GaussianLikelihood(
            torch.nn.Sequential(
                torchsmc.Darcy(grid), torchsmc.PointValues(grid, [(0.3, 0.3), (0.6, 0.5)])
            ),
            [0.05, 0.07],
            2e-3,
        )
        for grid in (fine, coarse)
    )
    prior = torchsmc.FieldPrior(fine)
    network = surrogates.load(FORMATS / "surrogate-2.safetensors")
    surrogate = torchsmc.Surrogate(cheap, prior.restricted(coarse), learn=True, correction=network)
    return prior, exact, surrogate


def test_version_3_result_of_two_chains():
    loaded = Posterior.load(FORMATS / "result-3")
    summary = json.loads((FORMATS / "result-3" / "summary.json").read_text())
    assert (loaded.chains, loaded.rhat, loaded.solves_saved) == (
        2,
        summary["rhat"],
        summary["solves_saved"],
    )
    data = arviz.from_netcdf(FORMATS / "result-3" / "posterior.nc")
    assert data.posterior.u.shape == (2, 60, 7, 7)
    torch.testing.assert_close(corrected_darcy()[1](loaded.samples), loaded.log_likelihood)


def test_version_3_run_that_stopped_with_a_network(tmp_path):
    shutil.copytree(FORMATS / "saved-run-3", tmp_path, dirs_exist_ok=True)
    prior, exact, surrogate = corrected_darcy()
    resumed = torchsmc.sample(prior, exact, surrogate=surrogate, particles=120, checkpoint=tmp_path)
    whole = Posterior.load(FORMATS / "result-3")
    assert resumed.seed == 7 and resumed.correction is not None
    assert resumed.log_evidence == pytest.approx(whole.log_evidence, abs=0.3)


def test_version_2_surrogate():
    model = surrogates.load(FORMATS / "surrogate-2.safetensors")
    field = torch.linspace(-1, 1, 49, dtype=torch.float64).view(1, 7, 7)
    assert model(field).flatten().tolist() == pytest.approx(model.description["output"], rel=1e-4)


def test_version_4_result_that_is_approximate():
    loaded = Posterior.load(FORMATS / "result-4")
    assert not loaded.exact and loaded.approximations == [loaded.diagnostics["no-search"]]


def test_version_4_run_that_stopped_with_two_components(tmp_path):
    shutil.copytree(FORMATS / "saved-run-4", tmp_path, dirs_exist_ok=True)
    likelihood = torchsmc.GaussianLikelihood(lambda z: (z[:, :1] - 0.2).square(), [1.5], 0.05)
    resumed = torchsmc.sample(
        torchsmc.GaussianPrior([0, 0], 1), likelihood, particles=200, checkpoint=tmp_path
    )
    assert resumed.seed == 7 and resumed.exact and resumed.settings["components"] == 2
    assert (resumed.samples[:, 0] > 0).double().mean() == pytest.approx(0.38, abs=0.12)


class Bent(torch.nn.Module):
    checksum, solves = 1, 0

    def forward(self, z):
        self.solves += len(z)
        return z[:, :2] + 0.1 * z[:, 1:].square()


@pytest.mark.parametrize("kind", ["fit", "rung"])
def test_version_4_run_whose_time_ran_out(kind, tmp_path, monkeypatch):
    """A fit of low rank goes on from its samples, and other approximate samples are made anew."""
    shutil.copytree(FORMATS / f"saved-run-4-{kind}", tmp_path, dirs_exist_ok=True)
    likelihood = torchsmc.GaussianLikelihood(model := Bent(), [1.0, -1.0], 0.1)
    problem, settings = (torchsmc.GaussianPrior([0, 0, 0], 1), likelihood), {"particles": 60}
    with monkeypatch.context() as patch:
        patch.setattr(Plan, "exact_is_worth_beginning", lambda _: False)
        timed = torchsmc.sample(*problem, checkpoint=tmp_path, time=600, **settings)
    assert timed.seed == 7 and "rung-2" in timed.diagnostics and len(timed.samples) >= 50
    assert (model.solves < 40) == (kind == "fit")
    exact = torchsmc.sample(*problem, checkpoint=tmp_path, **settings)
    assert exact.exact and exact.mean[:2].tolist() == pytest.approx(
        timed.mean[:2].tolist(), abs=0.1
    )


def test_version_3_run_of_a_model_whose_stream_the_twin_then_lacked(tmp_path):
    site = shutil.copytree(FORMATS / "saved-run-3-stream", tmp_path / "site")
    problem, states = load_problem(site / "site.toml"), sorted((site / "run").iterdir())
    contents = [path.read_bytes() for path in states]
    with pytest.warns(torchsmc.SamplingWarning, match="It began again|too few"):
        resumed = torchsmc.sample(
            problem.prior, problem.likelihood, particles=40, checkpoint=site / "run"
        )
    assert resumed.seed == 7 and resumed.exact and "new-twin" in resumed.diagnostics
    assert [(site / "run/earlier" / path.name).read_bytes() for path in states] == contents


def stored(path, name):
    """The JSON that a safetensors file holds under that name, read without torchsmc."""
    content = safetensors.torch.load_file(path)[name].numpy().tobytes()
    return json.loads(zlib.decompress(content) if name == "training" else content)


def test_there_is_a_file_of_every_version():
    def versions(pattern, of):
        return {int(of(path)) for path in FORMATS.glob(pattern)}

    def of_surrogate(path):
        with safetensors.safe_open(path, "pt") as file:
            return file.metadata()["format_version"]

    results = versions("*/summary.json", lambda p: json.loads(p.read_bytes())["format_version"])
    runs = versions("**/state-*", lambda path: stored(path, "record")["version"])
    assert results == set(range(1, result_files.VERSION + 1))
    assert runs == set(range(1, saved_run.VERSION + 1))
    assert versions("surrogate-*", of_surrogate) == set(range(1, storage.VERSION + 1))
    assert versions("*.training", lambda path: stored(path, "training")["version"]) == {1}


@pytest.mark.parametrize("name", sorted(path.name for path in FORMATS.glob("result-*")))
def test_a_result_that_is_opened_and_saved_again_has_lost_nothing(name, tmp_path):
    Posterior.load(FORMATS / name).save(tmp_path)
    folders = (FORMATS / name, tmp_path)
    old, new = (json.loads((folder / "summary.json").read_bytes()) for folder in folders)
    for key in old.keys() - {"format_version", "unknowns"}:
        assert new[key] == old[key], key
    for key, figures in old["unknowns"].items():
        assert new["unknowns"][key] == pytest.approx(figures), key
    with (
        xarray.open_datatree(FORMATS / name / "posterior.nc", engine="h5netcdf") as old,
        xarray.open_datatree(tmp_path / "posterior.nc", engine="h5netcdf") as new,
    ):
        for group in old.children:
            for key, array in old[group].variables.items():
                again = new[group].variables[key]
                np.testing.assert_array_equal(again.values, array.values, f"{group}/{key}")


def test_version_4_result_of_a_site_with_a_map_point_and_a_forecast():
    loaded = Posterior.load(FORMATS / "result-4-site")
    problem = load_problem(FORMATS / "problem-1" / "site.toml", 4)
    torch.testing.assert_close(problem.prior(loaded.coordinates), loaded.samples)
    torch.testing.assert_close(problem.likelihood.predict(loaded.samples), loaded.predictions)
    assert not loaded.exact and loaded.map.keys() == {"u", "noise", "east_head"}
    # The run's forecasts.csv had this mean.
    assert float(loaded.forecasts["middle"].mean()) == pytest.approx(59.9238637379131)


def taken_up(name, folder, forward, data, noise, **settings):
    """The end of a stored run of 200 particles, which must repeat none of its solves."""
    shutil.copytree(FORMATS / name, folder, dirs_exist_ok=True)
    before, rows = stored(max(folder.glob("state-*")), "record")["state"], []

    def counted(z):
        rows.append(len(z))
        return forward(z)

    prior = torchsmc.GaussianPrior([0, 0], 1)
    likelihood = torchsmc.GaussianLikelihood(counted, data, noise)
    resumed = torchsmc.sample(prior, likelihood, particles=200, checkpoint=folder, **settings)
    temperatures = [stage["temperature"] for stage in before["stages"]]
    assert resumed.temperatures[1:][: len(temperatures)] == temperatures
    assert resumed.seed == 7 and resumed.exact and resumed.start == before["start"]
    # Each start probes the likelihood at a few points.
    assert sum(rows) <= resumed.exact_evaluations - before["exact_evaluations"] + 10
    return resumed


#: 4.5 standard errors of a mean of half as many draws as those runs have, in standard deviations.
ERROR = 4.5 / math.sqrt(100)


@pytest.mark.parametrize("version", [4, 5])
def test_a_run_that_stopped_after_two_stages_from_the_prior(version, tmp_path):
    data = torch.tensor([1.0, -1.0], dtype=torch.float64)
    name = f"saved-run-{version}-prior"
    resumed = taken_up(name, tmp_path, lambda z: z, data, 0.1, start="prior")
    white = (resumed.samples - data / 1.01) / math.sqrt(0.01 / 1.01)
    assert white.mean(0).abs().max() < ERROR
    assert (white.var(0) - 1).abs().max() < math.sqrt(2) * ERROR
    evidence = -1 / 1.01 - math.log(2 * math.pi * 1.01)
    assert resumed.log_evidence == pytest.approx(evidence, abs=0.1)


@pytest.mark.parametrize("version", [4, 5])
def test_a_run_that_stopped_on_a_curved_map_with_a_journal(version, tmp_path):
    resumed = taken_up(f"saved-run-{version}-map", tmp_path, parabola, [1.0], 0.01)
    y = torch.linspace(-5, 5, 1001).double()
    weights = (-(y**2) / 2 - (1 - 0.4 * y**2) ** 2 / 2).exp() * 0.01 / (2 * torch.pi)
    assert resumed.log_evidence == pytest.approx(float(weights.sum().log()), abs=0.1)
    weights /= weights.sum()
    for power in (1, 2):
        mean = weights @ y**power
        spread = (weights @ (y**power - mean).square()).sqrt()
        assert abs((resumed.samples[:, 1] ** power).mean() - mean) < ERROR * spread
    misfits = (parabola(resumed.samples) - 1) / 0.01
    assert abs(misfits.square().mean() - 1) < math.sqrt(2) * ERROR


def test_version_1_training_that_stopped_after_two_epochs(tmp_path):
    path = shutil.copy(FORMATS / "training-1.safetensors.training", tmp_path)
    before, rows, lines = stored(path, "training")["losses"], [], []
    grid = torchsmc.Grid((4, 4))
    prior, read = torchsmc.FieldPrior(grid), torchsmc.PointValues(grid, [(0.3, 0.3), (0.6, 0.5)])
    exact = torchsmc.GaussianLikelihood(copy.deepcopy(read), [0.0, 0.0], 0.05)
    exact.model.register_forward_hook(lambda _, fields, heads: rows.append(len(heads)))
    cheap = torchsmc.GaussianLikelihood(lambda u: 0.8 * read(u) + 0.3, [0.0, 0.0], 0.05)
    settings = {"samples": 200, "epochs": 10, "seed": 7, "checkpoint": path}
    cheap = torchsmc.Surrogate(cheap)
    network = surrogates.train_for(
        prior, exact, cheap, progress=lines.append, **settings
    ).correction
    losses = network.description["losses"]
    assert 0 < sum(rows) < 10 and lines[0].startswith("epoch 3 of 10")
    assert len(before) == 2 and losses[:2] == before and len(losses) == 10
    # A network that began anew would lose what the first two epochs gained.
    assert losses[2][1] < before[1][1]
    fields = prior.sample(200, torch.Generator().manual_seed(0))
    lack = 0.2 * read(fields) - 0.3
    assert (network(fields) - lack).norm() < 0.2 * lack.norm()
