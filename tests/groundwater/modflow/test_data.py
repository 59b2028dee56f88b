"""Every kind of datum, against what MODFLOW itself writes or a sum by hand."""

import runpy
import shutil
import subprocess

import numpy as np
import pandas
import pytest
import torch

import torchsmc
from benchmarks import everything
from tests.groundwater.modflow.made import MODFLOW, hillside, needs_modflow
from tests.groundwater.modflow.test_reading import at_the_mean
from tests.groundwater.site.made import check_derivatives
from tests.helpers import ROOT
from torchsmc import InputError, load_problem
from torchsmc.analysis.results import analyse


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    everything.build(folder := tmp_path_factory.mktemp("everything"))
    return folder / "model"


@pytest.fixture
def problem(model, tmp_path):
    def load(text, keys='executable = "none"', model=model, **tables):
        for name, table in tables.items():
            (tmp_path / f"{name}.csv").write_text(table)
        (tmp_path / "site.toml").write_text(f"[modflow]\nsimulation = '{model}'\n{keys}\n{text}")
        return load_problem(tmp_path / "site.toml")

    return load


@needs_modflow
@pytest.mark.parametrize("exact", ["twin", "modflow"])
def test_modflows_own_output_is_fitted_exactly(problem, model, tmp_path, exact):
    subprocess.run(
        [MODFLOW], cwd=shutil.copytree(model, tmp_path / "run"), check=True, capture_output=True
    )
    tables = [pandas.read_csv(tmp_path / f"run/{name}.csv") for name in ("cells", "ghb")]
    long = pandas.read_csv(tmp_path / "run/sfr.csv").rename(columns={"STAGE": "sfr_0/stage"})
    long = long.melt("time", var_name="name")
    text = "".join(
        f'[[observations]]\nfile = "{name}.csv"\nnoise = "10 %"\n'
        for name in ("run/cells", "run/ghb", "long")
    )
    made = problem(text, f'exact = "{exact}"', long=long.to_csv(index=False))
    expected = np.concatenate(
        [*(table.to_numpy()[:, 1:].ravel() for table in tables), long["value"]]
    )
    np.testing.assert_allclose(made.likelihood.data, expected)
    np.testing.assert_allclose(at_the_mean(made), expected, rtol=1e-4, atol=1e-4)
    assert not made.warnings


def test_units_signs_and_blanks(problem):
    wide = "time,gauge (L/s),west (m3/h)\n20,4,\n50,,-2\n80,5,-3\n"
    made = problem('[[observations]]\nfile = "wide.csv"\nnoise = "1 L/s"', wide=wide)
    assert made.likelihood.data.tolist() == pytest.approx([345.6, -48, 432, -72])
    assert made.likelihood.noise.tolist() == pytest.approx([86.4] * 4)
    assert "west has the other sign" in " ".join(made.warnings)
    keys = '[[observations]]\nfile = "one.csv"\nobservation = "gauge"\nnoise = "10 %"'
    made = problem(keys, one="time,flow\n20,400\n50,0\n")
    assert made.likelihood.noise.tolist() == pytest.approx([40, 1])


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("name,time,value\ngage,20,1\n", "no OBS file.*'gage'.*Did you mean 'gauge'.*pond"),
        ("time,gauge,ponds\n20,1,2\n", "no OBS file.*'ponds'"),
        ("name,time,value\nstage,20,1\n", "2 observations named.*lak_0/stage.*sfr_0/stage"),
        ("time,gauge,pond\n20,1,2\n", "different units"),
    ],
)
def test_what_is_refused(problem, table, said):
    with pytest.raises(InputError, match=said):
        problem('[[observations]]\nfile = "t.csv"\nnoise = 1', t=table)


def test_differences_and_measured_conductivities(problem):
    heads = "well,layer,row,column,time,head\na,1,2,2,20,45\nb,2,2,2,20,44\n"
    text = """[heads]\nfile = "heads.csv"\n[differences]\nfile = "d.csv"
    [transmissivities]\nfile = "t.csv"\n[conductivities]\nfile = "k.csv"\nnoise = "20 %" """
    k = "row,column,screen top,screen bottom,K (cm/s)\n2,2,35,15,0.01\n"
    tables = {"d": "well,minus,time,difference (cm)\nB,a,20,-80\n", "t": "row,column,T\n2,2,99\n"}
    made = problem(text, heads=heads, k=k, **tables)
    upper, lower, difference, log_t, log_k = at_the_mean(made).tolist()
    assert difference == pytest.approx(lower - upper)
    assert np.exp([log_t, log_k]) == pytest.approx([4 * (upper - 30) + 60, 2.5], rel=1e-5)
    assert made.likelihood.data[2:].tolist() == pytest.approx([-0.8, *np.log([99, 8.64])])
    assert {"noise", "difference_noise", "transmissivity_noise"} < made.prior.named.keys()
    check_derivatives(made)
    with pytest.raises(InputError, match=r"c is not a well.*a, b"):
        problem(text, d="well,minus,time,difference\nc,a,20,1\n")


@pytest.mark.parametrize(
    "keys", ['executable = "none"', pytest.param('exact = "modflow"', marks=needs_modflow)]
)
def test_a_dry_well_reads_the_water_beneath_it(problem, tmp_path, keys):
    heads = "well,layer,row,column,time,head\nup,1,1,9,1,20\ndown,2,1,9,1,20\n"
    made = problem(
        '[heads]\nfile = "h.csv"\nnoise = 1', keys, hillside(tmp_path / "hill", False), h=heads
    )
    up, down = at_the_mean(made)
    assert up == down < 30 and "up would be dry" in " ".join(made.warnings)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Even the best samples")
def test_a_logger_does_not_count_as_many_wells(problem):
    """Its datum is half a metre off. The posterior is that of its mean, with that error."""
    times, random = np.linspace(1, 120, 10_000), np.random.default_rng(0)
    table = pandas.DataFrame(
        {"well": "a", "layer": 2, "row": 3, "column": 3, "time": times, "head": 45}
    )
    text = '[prior]\nstd = 0.001\n[[parameters]]\nname = "start"\nof = "starting_head"\nstd = 0.3\n'
    text += '[heads]\nfile = "h.csv"\nnoise = 0.05\n'
    made = problem(text + "offset = 0.5", h=table.to_csv(index=False))
    z = torch.zeros(41, made.prior.dim, dtype=torch.float64)
    z[:, 0] = torch.linspace(-0.5, 0.5, 41)
    curves = made.likelihood.predict(made.prior(z)).numpy()
    table["head"] = curves[20] + 0.5 + random.normal(0, 0.05, len(times))
    made = problem(text + "offset = 0.5", h=table.to_csv(index=False))
    errors = table["head"].to_numpy() - curves
    squares = errors.var(1) * 10_000 / 0.05**2 + errors.mean(1) ** 2 / (0.25 + 0.05**2 / 10_000)
    logs = made.likelihood(made.prior(z)).numpy()
    np.testing.assert_allclose(logs - logs[0], (squares[0] - squares) / 2, atol=0.02)
    for shared, warns in (("", True), ("offset = 0.5", False)):
        made = problem(text + shared, h=table[::20].to_csv(index=False))
        posterior = torchsmc.sample(made.prior, made.likelihood, particles=50, seed=0, descents=0)
        assert (
            'drift = "unknown"' in " ".join(analyse(made, posterior).posterior.warnings)
        ) == warns


def test_the_example_is_what_its_script_makes(tmp_path):
    example = ROOT / "examples/stream"
    shutil.copy(example / "site.toml", tmp_path)
    script = runpy.run_path(str(example / "make_model.py"))
    script["build"](tmp_path), script["make_data"](tmp_path)
    for name in ("heads.csv", "gauge.csv", "zones.txt", "model/valley.sfr"):
        assert (tmp_path / name).read_text() == (example / name).read_text()
