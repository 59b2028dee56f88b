"""Heads, fluxes, rivers and drains along lines."""

import math
import shutil

import numpy as np
import pytest
import shapely
import torch

import torchsmc
from tests.groundwater.site.made import (
    CREEK,
    ORIGIN,
    at_the_mean,
    check_derivatives,
    layer,
    site,
    table,
    valley,
)
from tests.helpers import ROOT
from torchsmc import InputError
from torchsmc.analysis.intervals import tabulated
from torchsmc.analysis.predictions import Solutions

MODFLOW = shutil.which("mf6", path=ROOT / ".venv/modflow/bin") or shutil.which("mf6")


def along(*points):
    return f"points = {(ORIGIN + points).tolist()}"


BUSY = f"""heads.noise = 1e-7
recharge = 6e-4
prior = {{ mean = 4.5, std = STD, length = LENGTH }}
wells = [{{ x = {ORIGIN[0] + 650}, y = {ORIGIN[1] + 1250}, rate = -900 }}]
[[lines]]
kind = "river"
name = "creek"
file = "creek.gpkg"
stage = [106, STAGE]
bottom = [105.5, 96]
conductance = BED
[[lines]]
kind = "drain"
{along((100, 200), (2300, 150))}
stage = 100.5
conductance = 2
[[lines]]
kind = "head"
{along((2400, 0), (2400, 900))}
head = 97
[[lines]]
kind = "flux"
{along((0, 2000), (900, 2000))}
flux = FLUX
"""


def water_balance(problem, posterior):
    flows = problem.model.balance
    samples = Solutions(problem, posterior, [flows]).read(flows)
    return tabulated(dict(zip(flows.names, samples.T, strict=True)))


def busy(folder, **numbers):
    layer(folder / "creek.gpkg", [CREEK])
    text = BUSY
    for name, number in (
        {"STD": 1, "LENGTH": 700, "STAGE": 97, "BED": 0.4, "FLUX": 0.2} | numbers
    ).items():
        text = text.replace(name, str(number))
    return valley(folder, text)


@pytest.mark.skipif(MODFLOW is None, reason="MODFLOW 6 (mf6) is not installed")
def test_against_modflow_on_the_same_cells(tmp_path):
    import flopy

    problem = busy(tmp_path)
    values = problem.prior.sample(1, torch.Generator().manual_seed(3))
    natural = problem.model.natural
    lattice = problem.model.lattice
    stresses = problem.model.stresses
    terms = natural.aquifer.terms
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path / "mf", exe_name=MODFLOW)
    simulation.simulation_data.float_precision, simulation.simulation_data.float_characters = 14, 22
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(
        simulation, outer_dvclose=1e-10, inner_dvclose=1e-11, rcloserecord=1e-9, inner_maximum=900
    )
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    # MODFLOW has no geometric mean between cells, so each face's width makes up for the harmonic.
    faces, t = lattice.mesh.faces, values["u"][0].exp().numpy()
    links = [[] for _ in t]
    for one, other in faces.tolist():
        width = 100 * (t[one] + t[other]) / (2 * math.sqrt(t[one] * t[other]))
        links[one].append((other, width)), links[other].append((one, width))
    ja, widths = zip(
        *(link for n, own in enumerate(links) for link in [(n, 0), *sorted(own)]), strict=True
    )
    flopy.mf6.ModflowGwfdisu(
        model,
        nodes=len(t),
        nja=len(ja),
        top=1,
        bot=0,
        area=1e4,
        iac=[len(own) + 1 for own in links],
        ja=list(ja),
        ihc=[1] * len(ja),
        cl12=[50] * len(ja),
        hwva=list(widths),
    )
    flopy.mf6.ModflowGwfic(model, strt=110)
    flopy.mf6.ModflowGwfnpf(model, k=t)
    reaches = list(
        zip(
            terms.cells.tolist(),
            *(part[0].tolist() for part in (terms.stage, terms.conductance, terms.floor)),
            strict=True,
        )
    )
    creek, drain = (reaches[stresses.accounts[name].reaches] for name in ("creek", "drain_2"))
    flopy.mf6.ModflowGwfriv(model, stress_period_data=[((n,), *rest) for n, *rest in creek])
    flopy.mf6.ModflowGwfdrn(
        model, stress_period_data=[((n,), stage, c) for n, stage, c, _ in drain]
    )
    flopy.mf6.ModflowGwfchd(
        model, stress_period_data=[((n,), 97) for n in np.flatnonzero(stresses.fixed)]
    )
    flopy.mf6.ModflowGwfwel(
        model, stress_period_data=[((n,), q) for n, q in enumerate(terms.inflow[0].tolist())]
    )
    flopy.mf6.ModflowGwfoc(model, head_filerecord="m.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    assert simulation.run_simulation(silent=True)[0]
    theirs, ours = model.output.head().get_data().ravel(), natural(values).at()[0, 0].numpy()
    assert np.abs(ours - theirs).max() < 1e-6 * np.ptp(theirs)
    for own in (creek, drain):  # Some of each are switched off, and some not.
        assert len({theirs[n] < floor for n, *_, floor in own}) == 2


def test_a_river_and_recharge_give_the_parabola_and_the_balance(tmp_path):
    table(tmp_path / "heads.csv", x=[200, 600, 1000], y=[100] * 3, head=[10, 11, 12])
    problem = site(
        tmp_path,
        """recharge = "365.25 mm/yr"
        units = { length = "m", time = "d" }
        prior = { mean = "100 m2/d", std = 0.3 }
        domain = { x = [0, 1000], y = [0, 200], cells = [10, 4] }
        boundary = { west.flux = 0, east.flux = 0, north.flux = 0, south.flux = 0 }
        heads = { file = "heads.csv", noise = 5 }
        [[lines]]
        kind = "river"
        name = "Big Wood"
        points = [[0, 0], [0, 200]]
        stage = "1000 cm"
        conductance = "2 m/d" """,
    )
    x = torch.tensor([200, 600, 1000.0]).double()
    exact = 10 + 1e-3 * 1000 / 2 + 1e-3 / 100 * x * (1000 - x / 2)
    torch.testing.assert_close(
        problem.likelihood.predict(at_the_mean(problem))[0], exact, rtol=1e-4, atol=0
    )
    balance = water_balance(
        problem, torchsmc.sample(problem.prior, problem.likelihood, particles=100, seed=0)
    )
    assert {name: flow["mean"] for name, flow in balance.items()} == pytest.approx(
        {"recharge": 200, "Big_Wood": -200}
    )


def test_every_number_may_be_unknown_and_the_balance_closes(tmp_path):
    unknown = {"STAGE": "{ mean = 97, std = 0.3 }", "FLUX": "{ mean = 0.2, std = 0.1 }"}
    problem = busy(tmp_path, **dict.fromkeys(("STD", "LENGTH", "BED"), '"unknown"'), **unknown)
    assert {
        "std",
        "length",
        "creek_conductance",
        "creek_stage_end",
        "flux_4_flux",
    } < problem.prior.parts.keys()
    check_derivatives(problem)
    draws = problem.prior.sample(20, torch.Generator().manual_seed(0))
    balance = water_balance(
        problem, type("Draws", (), {"samples": draws, "coordinates": range(20)})
    )
    assert balance["wells"]["mean"] == pytest.approx(-900) and balance["drain_2"]["upper"] <= 0
    assert (
        abs(sum(flow["mean"] for flow in balance.values())) < 1e-6 and balance["creek"]["std"] > 1
    )


def test_a_stage_runs_along_joined_reaches_or_comes_from_an_attribute(tmp_path):
    points = shapely.get_coordinates(CREEK)
    reaches = [shapely.LineString(points[2:]), shapely.LineString(points[:3])]
    layer(tmp_path / "creek.gpkg", reaches, Level=[98.0, 104.0], z_cm=[9800, 10400])
    levels = [(f'"{name}"', [98, 104]) for name in ("level", "z_cm")]
    for stage, ends in (("[106, 97]", [97, 106]), *levels):
        problem = valley(
            tmp_path, f'[[lines]]\nkind = "head"\nfile = "creek.gpkg"\nstage = {stage}'
        )
        heads = problem.model.natural(at_the_mean(problem)).at(
            problem.model.lattice.probes(points[[3, 0]])
        )
        assert heads.flatten().tolist() == pytest.approx(ends, abs=0.3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('kind = "river"\nstage = 1', "a file or points"),
        (f'kind = "river"\n{along((0, 0), (9, 9))}', "needs its stage"),
        (
            f'kind = "head"\nhead = 1\nconductance = 2\n{along((0, 0), (9, 9))}',
            "has no conductance",
        ),
        ('kind = "head"\nhead = 1\npoints = [[500, 500], [900, 900]]', "lies outside the aquifer"),
        ('kind = "head"\nhead = "z"\nfile = "valley.gpkg"', "has no attribute 'z'"),
        (
            f'kind = "river"\nstage = 1\nbottom = 2\n{along((0, 0), (900, 9))}',
            "bottom.* above its stage",
        ),
    ],
)
def test_a_bad_line_is_refused(line, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        valley(tmp_path, f"[[lines]]\n{line}")


@pytest.mark.long
def test_the_linearised_start_agrees_with_the_priors_about_an_unknown_std(tmp_path):
    layer(tmp_path / "creek.gpkg", [CREEK])
    river = '[[lines]]\nkind = "river"\nfile = "creek.gpkg"\nstage = [104, 98]\nconductance = 1'
    text = f'recharge = 1e-3\nheads.noise = 0.2\nprior = {{ mean = 4.5, std = "unknown" }}\n{river}'
    problem = valley(tmp_path, text, domain="cell = 250")
    generator = torch.Generator().manual_seed(1)
    exact = problem.likelihood.predict(problem.prior.sample(1, generator))[0]
    problem.likelihood.data.copy_(exact + 0.2 * torch.randn(16, generator=generator))
    ours, plain = (
        torchsmc.sample(problem.prior, problem.likelihood, start=start, particles=count, seed=0)
        for start, count in (("auto", 1000), ("prior", 2500))
    )
    assert ours.start == "linearised" and ours.log_evidence == pytest.approx(
        plain.log_evidence, abs=0.15
    )
    for moment in ("mean", "std"):
        assert float(getattr(ours, moment)["std"]) == pytest.approx(
            float(getattr(plain, moment)["std"]), abs=0.15 * float(plain.std["std"])
        )


def test_too_many_unknown_rates_are_refused_before_they_fill_the_memory(tmp_path):
    table(tmp_path / "heads.csv", x=[0, 600, 1000], y=[0, 900, 300], head=[10, 11, 12])
    wells = "[[wells]]\nx = 500\ny = 500\nrate = { mean = -1, std = 1 }\n" * 1000
    with pytest.raises(InputError, match="1,000 are too many"):
        site(tmp_path, f'heads.file = "heads.csv"\ndomain.cells = [512, 512]\n{wells}')
