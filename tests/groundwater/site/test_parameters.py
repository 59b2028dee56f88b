"""`[[parameters]]` on a site are the same as other numbers in its file."""

import numpy as np
import pytest
import shapely
import torch

from tests.groundwater.site.made import at_the_mean, check_derivatives, layer, site, table
from tests.priors.test_waves import matern
from torchsmc import InputError

SITE = """recharge = {recharge}
[domain]\nx = [0, 1000]\ny = [0, 800]\ncells = [10, 8]
[prior]\nmean = {mean}\n{prior}
[boundary]\nwest = {{ head = 10 }}\neast = {{ flux = 0 }}
north = {{ flux = 0 }}\nsouth = {{ flux = 0 }}
[[wells]]\nname = "one"\nx = 320\ny = 300\nrate = {one}
[[wells]]\nname = "two"\nx = 600\ny = 540\nrate = {two}
[[lines]]\nkind = "drain"\nname = "ditch"\npoints = [[800, 0], [800, 800]]
stage = {stage}\nconductance = {bed}
[heads]\nfile = "heads.csv"\nnoise = 1e-6
"""
OWN = {"recharge": 1e-3, "mean": 4.0, "one": -50.0, "two": -80.0, "stage": 9.0, "bed": 0.5}


def made(folder, more="", prior="", **numbers):
    table(folder / "heads.csv", well="abc", x=[200, 500, 900], y=[200, 600, 400], head=[10, 11, 10])
    return site(folder, SITE.format(prior=prior, **OWN | numbers) + more)


def entry(**keys):
    return "[[parameters]]\n" + "".join(f"{key} = {value!r}\n" for key, value in keys.items())


def test_factors_are_the_same_as_other_numbers(tmp_path):
    layer(tmp_path / "zones.gpkg", [shapely.box(-99, -99, 1099, 899)], crs=None, zone=[7])
    zoned = {"by": "zone", "zones": "zones.gpkg", "std": 0.3}
    more = entry(name="r", of="recharge", std=0.2) + entry(name="z", of="recharge", **zoned)
    more += entry(name="q", of="pumping", by="entry", std=0.2) + entry(name="t", of="k", **zoned)
    more += entry(name="c", of="ditch", std=0.5) + entry(name="s", of="stage", std=0.3)
    problem = made(tmp_path, more)
    z = torch.zeros(1, problem.prior.dim, dtype=torch.float64)
    z[0, :7] = torch.linspace(-1, 1.5, 7)
    v = {name: part[0].flatten().tolist() for name, part in problem.prior(z).items()}
    numbers = {"recharge": 1e-3 * v["r"][0] * v["z"][0], "mean": 4 + np.log(v["t"][0])}
    numbers |= {"one": -50 * v["q"][0], "two": -80 * v["q"][1]}
    other = made(tmp_path, **numbers, stage=9 + v["s"][0], bed=0.5 * v["c"][0])
    expected = other.likelihood.predict(at_the_mean(other))
    torch.testing.assert_close(problem.likelihood.predict(problem.prior(z)), expected)
    check_derivatives(problem)


def test_bounds_and_refusals(tmp_path, generator):
    problem = made(tmp_path, entry(name="q", of="pumping", std=1.0, bounds=[-100, -40]))
    factors = problem.prior.sample(2000, generator)["q"]
    assert (float(factors.min()), float(factors.max())) == pytest.approx((0.8, 1.25), abs=0.01)
    for keys, said in (
        ({"of": "lakebed"}, "recharge.*ditch"),
        ({"of": "k", "in_time": 5}, "no periods"),
        ({"of": "k", "bounds": [1e-5, 1e-2]}, "nearly all of its prior, which is around 54.6"),
        ({"of": "pumping", "bounds": [-30, -1]}, "nearly all"),
        ({"of": "recharge", "std": 15}, "For 15 %, write 0.15"),
    ):
        with pytest.raises(InputError, match=said):
            made(tmp_path, entry(**{"std": 0.1} | keys))


def test_an_anisotropic_site_with_differences(tmp_path):
    table(tmp_path / "d.csv", well=["c"], minus=["a"], difference=[0.2])
    more = '[differences]\nfile = "d.csv"\nnoise = 0.01\n' + entry(of="k", by="cell", std=1e-4)
    problem = made(tmp_path, more, "length = [2000, 700]\nbearing = 90")
    root = problem.prior(torch.eye(problem.prior.dim, dtype=torch.float64))["u"].view(-1, 11, 9) - 4
    assert root[:, 2, 2] @ root[:, 5, 2] == pytest.approx(matern(300 / 2000, 1), abs=0.03)
    assert root[:, 2, 2] @ root[:, 2, 5] == pytest.approx(matern(300 / 700, 1), abs=0.03)
    a, _, c, difference = problem.likelihood.predict(at_the_mean(problem))[0]
    assert difference == pytest.approx(c - a)
    check_derivatives(problem)
