"""`[[parameters]]`: what each sets in MODFLOW's own files, its derivatives, and its posterior."""

import shutil
import subprocess

import flopy
import numpy as np
import pandas
import pytest
import shapely
import torch
import xarray
from scipy.stats import kstest, truncnorm

import torchsmc
from benchmarks import everything, modflow_factors, modflow_parameters
from tests.groundwater.modflow.made import MODFLOW, needs_modflow
from tests.groundwater.modflow.made_changing import changing
from tests.groundwater.site.made import check_derivatives, layer
from tests.helpers import command, long
from tests.priors.test_waves import matern
from torchsmc import InputError, Posterior, load_problem
from torchsmc.groundwater.modflow import field
from torchsmc.groundwater.modflow.files.inputs import write_sample

HEADS = "well,layer,row,column,time,head\na,1,2,2,50,45\nb,2,2,2,120,44\nc,1,4,5,80,45\n"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    everything.build(folder := tmp_path_factory.mktemp("everything"))
    return folder


@pytest.fixture
def problem(model, tmp_path):
    shutil.copy(model / "zones.txt", tmp_path)

    def load(text, heads=HEADS, keys='executable = "none"', noise=0.1):
        (tmp_path / "heads.csv").write_text(heads)
        first = f"[modflow]\nsimulation = '{model / 'model'}'\n{keys}\n"
        (tmp_path / "site.toml").write_text(
            f'{first}[heads]\nfile = "heads.csv"\nnoise = {noise}\n{text}'
        )
        return load_problem(tmp_path / "site.toml")

    return load


def written(made, values, folder):
    """One sample's files, as flopy reads them."""
    checked_twin = made.model.checked_twin
    shutil.copytree(checked_twin.source.files.folder, folder)
    write_sample(
        checked_twin.source,
        checked_twin.parameter_map.model,
        folder,
        checked_twin.parameter_map.theta(values)[0].numpy(),
    )
    return flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0).get_model()


def test_each_parameter_sets_what_it_names(problem, tmp_path, generator):
    made = problem(everything.entries())
    values = made.prior.sample(1, generator)
    flow, v = (
        written(made, values, tmp_path / "sample"),
        {n: p[0].numpy() for n, p in values.items()},
    )
    zone, same = np.arange(6) // 3, np.testing.assert_allclose
    k = np.exp(v["u"]).reshape(2, 5, 6)
    same(flow.npf.k.array, k)
    same(flow.npf.k22.array, k * v["across"][:, None, None])
    same(flow.npf.k33.array, k * v["vertical"].reshape(2, 5, 6) * 0.05 / [[[4]], [[2]]])
    same(flow.sto.ss.array[:, 0, 0], [1e-4, 1e-4 * v["elastic"]])
    same(flow.sto.sy.array[0, 0], 0.1 * v["drainable"][zone])
    same(flow.ic.strt.array, 45 + v["start"])
    same(flow.evt.rate.get_data(0), 1e-3 * v["evaporation"].reshape(5, 5 + 1))
    for period, rate in enumerate([2e-3, 2e-3, 5e-4, 5e-4]):
        same(flow.rch.recharge.get_data(period)[0], rate * v["upland"][zone] * v["weather"][period])
        wells = np.sort(flow.wel.stress_period_data.get_data(period), order="boundname")
        same(wells["q"], [-80, -50] * v["rates"][period])
        *_, inflow = (row for row in flow.sfr.perioddata.get_data(period).tolist() if row[0] == 0)
        same(float(inflow[2]), 300 * v["headwater"][period])
    edge = flow.ghb.stress_period_data.get_data(0)
    assert made.prior.named["beds"].axes == {"beds_boundname": ["southwest", "west"]}
    same(edge["cond"], 20 * v["beds"][[1, 1, 1, 0, 0]])
    same(edge["bhead"], 45.5 + v["levels"])
    same(flow.sfr.packagedata.array["rhk"], 0.2 * v["streambed"])
    same(flow.lak.connectiondata.array["bedleak"].astype(float), 3e-4 * v["lakebed"])
    same(flow.hfb.stress_period_data.get_data(0)["hydchr"], 0.005 * v["fault"])
    z = torch.zeros(1, made.prior.dim, dtype=torch.float64)
    z[0, made.prior.named["k_zones"].coordinates] = torch.tensor([1.0, -2.0]).double()
    same(made.prior(z)["u"].view(2, 5, 6)[1, 0], np.log(2) + 0.3 * np.array([1, -2])[zone])


@needs_modflow
def test_the_twin_is_modflow_with_all_of_them(tmp_path, generator):
    made = modflow_parameters.everything_problem(tmp_path)
    assert (
        made.surrogate is None
        and made.model.checked_twin.check(made.prior.sample(3, generator), "") < 1e-5
    )
    check_derivatives(made)


@pytest.mark.parametrize(
    "name", ["weather", *long(*(name for name in everything.PARAMETERS if name != "weather"))]
)
def test_each_posterior_against_importance_sampling(problem, name, generator):
    made = problem(f"[prior]\nstd = 0.02\nlength = 1e9\n{everything.entries(name)}", noise=0.15)
    made.likelihood.data.copy_(made.likelihood.predict(made.prior.sample(1, generator))[0])
    draws = made.prior.sample(2000, generator)
    weights = made.likelihood(draws).exp()
    posterior = torchsmc.sample(made.prior, made.likelihood, particles=300, seed=0, descents=0)
    error = 4.5 * (2 / 300 + float((weights / weights.sum()).square().sum())) ** 0.5
    ours, theirs = (
        each[name].reshape(len(each["u"]), -1).mean(1) for each in (posterior.samples, draws)
    )
    assert abs(ours.mean() - weights @ theirs / weights.sum()) < error * ours.std()
    assert posterior.log_evidence == pytest.approx(float(weights.mean().log()), abs=0.15)


def test_bounds_truncate_one_factor_and_clamp_several(problem, tmp_path, generator):
    made = problem(everything.entries("drainable"))
    change = made.prior.sample(3000, generator)["drainable"][:, 0].log() / 0.3
    assert kstest(change, truncnorm(*np.log([0.7, 1.5]) / 0.3).cdf).pvalue > 0.001
    more = """[[parameters]]\nof = "specific_yield"\nby = "cell"\nstd = 1\nlength = 100
    [[parameters]]\nof = "k"\nstd = 1\nbounds = ["1 m/d", "3 m/d"]\nlayers = [2]
    [[parameters]]\nof = "k33"\nstd = 0.1\nbounds = [0.04, 0.06]
    [[parameters]]\nof = "wel"\nstd = 2\nbounds = ["-1 L/s", -40]"""
    made = problem(everything.entries("drainable") + more)
    flow = written(made, made.prior.sample(1, generator), tmp_path / "sample")
    rates = flow.wel.stress_period_data.get_data(0)["q"]
    assert (flow.sto.sy.array[0].min(), flow.sto.sy.array[0].max()) == pytest.approx((0.07, 0.15))
    assert (flow.npf.k33.array.min(), flow.npf.k33.array.max()) == pytest.approx((0.04, 0.06))
    assert np.abs(flow.npf.k.array[1] - 2).max() == pytest.approx(1)
    assert rates.min() >= -86.41 and rates.max() <= -39.99


def test_bounds_on_k_are_judged_at_the_priors_mean(problem):
    entry = '[[parameters]]\nof = "k"\nstd = 0.2\nbounds = [100, 900]\n'
    prior = problem(f'[prior]\nmean = "300 m/d"\n{entry}').prior
    assert prior(torch.zeros(1, prior.dim).double())["u"].exp().numpy() == pytest.approx(300)


def test_per_cent_is_a_hundredth(problem):
    text = '[prior]\nstd = {}\n[[parameters]]\nof = "sy"\nstd = {}\nbounds = [{}, {}]'
    spelt = [('"50 %"', '"20%"', '"5 percent"', '"12 %"'), (0.5, 0.2, 0.05, 0.12)]
    priors = [problem(text.format(*numbers)).prior for numbers in spelt]
    point = torch.arange(priors[0].dim).double().cos()[None]
    torch.testing.assert_close(*(prior(point) for prior in priors))


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ('[[parameters]]\nof = "recharge"\nstd = 20', "", "std is 20.*For 20 %, write 0.2;"),
        ('[[parameters]]\nof = "k"\nby = "layer"\nstd = [1, 10]', "", "std is 10"),
        ("[prior]\nstd = 30", "", "prior.std is 30"),
        ("[prior]\nstd = { mean = 50, std = 10 }", "", "prior.std is 50"),
        ("", "factors = { recharge = 25 }", "std is 25"),
        ('[[parameters]]\nof = "stage"\nstd = "5 %"', "", "'%'"),
    ],
)
def test_an_absurd_spread_is_refused(problem, text, keys, said):
    with pytest.raises(InputError, match=said):
        problem(text, keys=f'executable = "none"\n{keys}')


def test_an_unknown_mean_shifts_the_models_zonation(problem):
    prior = problem('[prior]\nmean = { mean = "10 m/d", std = 1 }').prior
    k = prior(torch.zeros(1, prior.dim, dtype=torch.float64))["u"].exp().view(2, -1)
    torch.testing.assert_close(k[:, 0], 10 * torch.tensor([2, 0.5]).double().sqrt())


@pytest.mark.parametrize("most", [1500, 10])
def test_a_bearing_and_a_std_for_each_layer(problem, monkeypatch, most):
    monkeypatch.setattr(field, "_MAX_EXACT_COLUMNS", most)
    prior = problem('[prior]\nstd = [0.5, 2]\nlength = ["3 km", 900]\nbearing = 45').prior
    fields = prior(torch.eye(prior.dim + 1, prior.dim, dtype=torch.float64))["u"]
    root = (fields[:-1] - fields[-1]).view(-1, 2, 5, 6)
    torch.testing.assert_close(
        root.square().sum(0)[:, 2, 3].sqrt(), torch.tensor([0.5, 2]).double()
    )
    north_east, south_east = (root[:, 1, 2, 1] @ root[:, 1, row, 3] / 4 for row in (0, 4))
    assert north_east == pytest.approx(matern(283 / 3000, 1), abs=0.03)
    assert south_east == pytest.approx(matern(283 / 900, 1), abs=0.03)


def test_an_unknown_length(problem):
    made = problem('[prior]\nlength = "unknown"\nstd = "unknown"')
    assert {"length", "std"} < made.prior.named.keys()
    check_derivatives(made)


def test_zones_from_polygons_and_from_arrays_agree(problem, tmp_path):
    boxes = [
        shapely.box(0, 0, 300, 200),
        shapely.box(300, 0, 600, 500),
        shapely.box(0, 200, 300, 500),
    ]
    layer(tmp_path / "zones.gpkg", boxes, crs=None, unit=["clay", "sand", "clay"])
    (tmp_path / "other.txt").write_text("\ufeff# zones\r\n" + "3*4, 3*9\r\n" * 5, "utf-8")
    fields = []
    for zones in ('"zones.txt"', '"other.txt"', '"zones.gpkg"\nattribute = "UNIT"'):
        prior = problem(
            f'[[parameters]]\nname = "z"\nof = "k"\nby = "zone"\nstd = 1\nzones = {zones}'
        ).prior
        fields.append(prior(torch.arange(prior.dim).double().cos()[None])["u"])
    assert prior.named["z"].axes == {"z_zone": ["clay", "sand"]}
    assert torch.equal(fields[0], fields[1]) and torch.equal(fields[0], fields[2])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('of = "rechage"', "no 'rechage'.*Did you mean 'recharge'.*southwest"),
        ('of = "stage"\npackage = "riv"', "no 'riv' with stage.*ghb"),
        ('of = "recharge"\nlayers = [2]', r"matches nothing.*layers \[2\]"),
        ('of = "recharge"\nlayers = [3]', "layers 1 to 2"),
        ('of = "recharge"\nby = "boundname"', "with a boundname"),
        ('of = "k"\nin_time = 30', "cannot change from period"),
        ('of = "k"\nby = "entry"', "is an array"),
        ('of = "k"\nby = "zone"', "go together"),
        ('of = "k"\nlength = 30', 'by = "cell"'),
        ('of = "k"\nby = "zone"\nzones = "heads.csv"', "only whole numbers"),
        ('of = "storage"\nbounds = [0, 1]', "Give each its own"),
        ('of = "pumping"\nbounds = [10, 100]', "unit and sign"),
        ('of = "pumping"\nbounds = ["1 m", "2 m"]', "parameters.1.bounds.*volume per time"),
        ('of = "pumping"\nname = "u"', "is taken"),
        ('of = "k"\nbounds = [1e-6, 1e-3]', "nearly all of its prior in layer 1.* around 4"),
        ('of = "k"\nbounds = [15, 500]', "nearly all of its prior in layer 2"),
        ('of = "k"\nlayers = [1]\nbounds = [3.9, 4.1]', "nearly all of its prior, which"),
        ('of = "k33"\nbounds = [10, 100]', "nearly all"),
        ('of = "specific_yield"\nbounds = [0.2, 30]', "nearly all"),
    ],
)
def test_what_is_refused(problem, keys, said):
    with pytest.raises(InputError, match=said):
        problem(f"[[parameters]]\nstd = 0.2\n{keys}")


@pytest.mark.long
@needs_modflow
def test_they_are_in_every_result(problem, tmp_path):
    import pyemu

    problem(everything.entries(), keys="")
    out = tmp_path / "out"
    result = command(
        "--problem", tmp_path / "site.toml", "--particles", 40, "--descents", 0, "--out", out
    )
    assert result.exit_code == 0, result.output
    posterior = Posterior.load(out)
    with xarray.open_dataset(out / "posterior.nc", group="posterior") as group:
        assert group["vertical"].dims == group["u"].dims
        rate = group["rates"].sel(period=3, rates_entry="wel_0 2 4 3").values[0]
    assert {"mean upland", "std vertical, layer 2", "mean evaporation"} < posterior.maps.keys()
    assert posterior.maps["mean upland"][5, 0] == pytest.approx(posterior.mean["upland"][1])
    table = pandas.read_csv(out / "modflow/ensemble.csv")
    np.testing.assert_allclose(table["rates_wel_0_2_4_3_p3"], rate)
    control = pyemu.Pst(str(out / "modflow/ensemble.pst")).parameter_data
    assert control.loc["start", "partrans"] == "none" and len(control) == table.shape[1] - 1
    subprocess.run([MODFLOW], cwd=out / "modflow", check=True, capture_output=True)


@pytest.mark.long
@needs_modflow
@pytest.mark.parametrize("seed", [1, 6])
def test_a_factor_of_two_is_the_input_doubled_by_flopy(tmp_path, seed):
    reference = modflow_factors.Reference(changing(tmp_path / "model", seed), MODFLOW, tmp_path, 60)
    verdicts = modflow_factors.verdicts(reference)
    assert {"k", "k33", "specific_storage", "recharge", "pumping", "stage"} < verdicts.keys()
    assert set(verdicts.values()) == {("right", "")}


@pytest.mark.long
def test_simulation_based_calibration():
    found = modflow_parameters.ranks(30, 100, 0)
    assert min(kstest(each, "uniform").pvalue for each in found.values()) > 0.001 / len(found)
