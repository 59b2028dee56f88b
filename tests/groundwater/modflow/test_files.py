"""What MODFLOW reads, we read. The models are typed as people type them, and run as they stand."""

import subprocess

import flopy
import numpy as np
import pytest
import torch

from tests.groundwater.modflow.made import MODFLOW, needs_modflow
from tests.groundwater.modflow.test_reading import at_the_mean, problem
from torchsmc import InputError
from torchsmc.groundwater.modflow.files import arrays

pytestmark = needs_modflow
PLAIN = {
    "mfsim.nam": "BEGIN TIMING\nTDIS6 m.tdis\nEND TIMING\nBEGIN MODELS\nGWF6 m.nam m\nEND MODELS\n"
    "BEGIN EXCHANGES\nEND EXCHANGES\nBEGIN SOLUTIONGROUP 1\nIMS6 m.ims m\nEND SOLUTIONGROUP\n",
    "m.tdis": "BEGIN OPTIONS\nTIME_UNITS days\nEND OPTIONS\nBEGIN DIMENSIONS\nNPER 3\n"
    "END DIMENSIONS\nBEGIN PERIODDATA\n10 1 1\n10 1 1\n10 1 1\nEND PERIODDATA\n",
    "m.ims": "BEGIN NONLINEAR\nOUTER_DVCLOSE 1e-8\nOUTER_MAXIMUM 99\nEND NONLINEAR\n"
    "BEGIN LINEAR\nINNER_DVCLOSE 1e-10\nINNER_RCLOSE 1e-8\n"
    "LINEAR_ACCELERATION bicgstab\nEND LINEAR\n",
    "m.nam": "BEGIN OPTIONS\nEND OPTIONS\nBEGIN PACKAGES\nDIS6 m.dis\nNPF6 m.npf\nIC6 m.ic\n"
    "STO6 m.sto\nGHB6 m.ghb\nWEL6 m.wel\nRCH6 m.rch\nEVT6 m.evt\nOC6 m.oc\nEND PACKAGES\n",
    "m.dis": "BEGIN OPTIONS\nLENGTH_UNITS meters\nEND OPTIONS\n"
    "BEGIN DIMENSIONS\nNLAY 2\nNROW 2\nNCOL 3\nEND DIMENSIONS\nBEGIN GRIDDATA\nDELR\nCONSTANT 100\n"
    "DELC\nCONSTANT 100\nTOP\nCONSTANT 30\nBOTM LAYERED\nCONSTANT 10\nCONSTANT 0\nEND GRIDDATA\n",
    "m.npf": "BEGIN GRIDDATA\nICELLTYPE\nCONSTANT 0\nK LAYERED\nINTERNAL\n2 2 2\n3 3 3\n"
    "CONSTANT 8\nK33\nCONSTANT 0.01\nEND GRIDDATA\n",
    "m.ic": "BEGIN GRIDDATA\nSTRT\nCONSTANT 28\nEND GRIDDATA\n",
    "m.sto": "BEGIN GRIDDATA\nICONVERT\nCONSTANT 0\nSS\nCONSTANT 1e-4\nSY\nCONSTANT 0.1\n"
    "END GRIDDATA\nBEGIN PERIOD 1\nTRANSIENT\nEND PERIOD\n",
    "m.ghb": "BEGIN DIMENSIONS\nMAXBOUND 1\nEND DIMENSIONS\n"
    "BEGIN PERIOD 1\n1 1 1 28 50\nEND PERIOD\n",
    "m.wel": "BEGIN OPTIONS\nEND OPTIONS\nBEGIN DIMENSIONS\nMAXBOUND 2\nEND DIMENSIONS\n"
    "BEGIN PERIOD 1\n2 2 3 -40\nEND PERIOD\nBEGIN PERIOD 2\n2 2 3 -90\nEND PERIOD\n"
    "BEGIN PERIOD 3\n2 2 3 -10\nEND PERIOD\n",
    "m.rch": "BEGIN OPTIONS\nREADASARRAYS\nEND OPTIONS\nBEGIN PERIOD 1\nRECHARGE\nCONSTANT 1e-3\n"
    "END PERIOD\n",
    "m.evt": "BEGIN OPTIONS\nEND OPTIONS\nBEGIN DIMENSIONS\nMAXBOUND 1\nNSEG 1\nEND DIMENSIONS\n"
    "BEGIN PERIOD 1\n1 1 2 29 2e-3 4\nEND PERIOD\n",
    "m.oc": "BEGIN OPTIONS\nHEAD FILEOUT m.hds\nEND OPTIONS\n"
    "BEGIN PERIOD 1\nSAVE HEAD ALL\nEND PERIOD\n",
}
#: Each is a list of files, with a text in each and what replaces it; or with None, a new file.
WAYS = {
    "no blank lines": [],
    "repeat counts": [("m.npf", "2 2 2\n3 3 3", "3*2.0\n1*3,2*3")],
    "remarks": [
        ("m.npf", "2 2 2\n", "2 2 2 first row\n"),
        ("m.wel", "2 2 3 -90", "// new\n2,2,3,-90 ! x"),
    ],
    "exponents": [("m.npf", "3 3 3", "3D0 .3d+1 30.-1"), ("m.wel", "-90", "-9.0D1")],
    "a factor of 0": [("m.npf", "INTERNAL", "INTERNAL FACTOR 0 IPRN 3")],
    "empty periods": [
        (name, "END PERIOD\n", "END PERIOD\nBEGIN PERIOD 2\nEND PERIOD\n")
        for name in ("m.rch", "m.sto", "m.evt")
    ],
    "a block beyond the end": [
        ("m.wel", "-10\nEND PERIOD\n", "-10\nEND PERIOD\nBEGIN PERIOD 1\nold\nEND PERIOD\n")
    ],
    "included blocks": [
        ("m.dis", "NLAY 2\nNROW 2\nNCOL 3", "OPEN/CLOSE sizes.txt"),
        ("sizes.txt", None, "NLAY 2\nNROW 2\nNCOL 3\n"),
        ("m.wel", "2 2 3 -90", "OPEN/CLOSE 'the wells.txt'"),
        ("the wells.txt", None, "2 2 3 -90\n1 2 1 -5\n"),
    ],
    "auxiliary arrays by name": [
        ("m.rch", "READASARRAYS", "READASARRAYS\nAUXILIARY zone share\nAUXMULTNAME share"),
        ("m.rch", "RECHARGE", "share\nINTERNAL\n1 2 3\n0 1 2\nRECHARGE"),
    ],
    "grid arrays": [
        (
            "m.ghb",
            "BEGIN DIMENSIONS",
            "BEGIN OPTIONS\nREADARRAYGRID\nEND OPTIONS\nBEGIN DIMENSIONS",
        ),
        ("m.ghb", "1 1 1 28 50", "BHEAD\nINTERNAL\n28 11*3e30\nCOND\nCONSTANT 50"),
    ],
    "a rate at the surface": [
        ("m.evt", "END OPTIONS", "SURF_RATE_SPECIFIED\nEND OPTIONS"),
        ("m.evt", "2e-3 4", "2e-3 4 0.3"),
    ],
    "an exchange with itself": [
        ("mfsim.nam", "END EXCHANGES", "GWF6-GWF6 m.exg m m\nEND EXCHANGES"),
        (
            "m.exg",
            None,
            "BEGIN DIMENSIONS\nNEXG 1\nEND DIMENSIONS\n"
            "BEGIN EXCHANGEDATA\n2 2 1 2 2 3 1 50 50 100\nEND EXCHANGEDATA\n",
        ),
    ],
}
HEADS = "layer,row,column,time,head\n" + "".join(f"2,2,3,{time},27\n" for time in (10, 20, 30))


def typed(folder, changes=()):
    files = dict(PLAIN)
    for name, old, new in changes:
        assert old is None or old in files[name]
        files[name] = new if old is None else files[name].replace(old, new, 1)
    (folder / "model").mkdir()
    for name, text in files.items():
        (folder / "model" / name).write_text(text)
    return folder / "model"


def modflows(folder):
    subprocess.run([MODFLOW], cwd=folder, check=True, capture_output=True)
    with flopy.utils.HeadFile(folder / "m.hds") as file:
        return file.get_alldata()


@pytest.mark.parametrize("way", WAYS)
def test_the_twin_and_the_export_give_modflows_own_heads(tmp_path, way):
    expected = modflows(typed(tmp_path, WAYS[way]))
    keys = "factors = { pumping = 0.1, recharge = 0.1, conductance = 0.1, storage = 0.1 }"
    made = problem(tmp_path, HEADS, keys=keys, model="model", check=True)
    assert made.surrogate is None and not made.warnings
    np.testing.assert_allclose(at_the_mean(made), expected[:, 1, 1, 2], atol=1e-5)
    values = made.prior.sample(1, torch.Generator().manual_seed(0))
    made.model.export(tmp_path, values)
    exported = modflows(tmp_path / "modflow")[:, 1, 1, 2]
    np.testing.assert_allclose(made.likelihood.predict(values)[0], exported, atol=1e-4)
    assert (tmp_path / "modflow/m.evt").read_text().strip() == (
        tmp_path / "model/m.evt"
    ).read_text().strip()


def test_a_misreading_does_not_pass_the_check(tmp_path, monkeypatch):
    right = arrays.numbers
    monkeypatch.setattr(arrays, "numbers", lambda *given: 2 * right(*given))
    with pytest.raises(InputError, match=r"every factor at 1.*m\.npf"):
        problem(tmp_path, HEADS, model=typed(tmp_path), check=True)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (("m.npf", "K33", "KZ"), "MODFLOW refuses.*KZ"),
        (("m.wel", "MAXBOUND 2", "MAXBOUND 0"), "MODFLOW refuses.*MAXBOUND"),
        (("m.wel", "2 2 3 -90", "2 0 3 -90"), r"the cell \(2, 0, 3\)"),
        (("m.wel", None, ""), "m.wel has no block"),
        (("m.dis", "NROW 2", "NROW 90000000"), "declares 540,000,000 cells"),
        (("m.tdis", "10 1 1", "10 90000000 1"), "90,000,002 time steps"),
    ],
)
def test_what_cannot_run_is_refused_with_its_cause(tmp_path, change, said):
    with pytest.raises(InputError, match=said):
        problem(tmp_path, HEADS, model=typed(tmp_path, [change]), check=True)


def test_nothing_is_written_outside_the_copy(tmp_path):
    kept = tmp_path / "kept.txt"
    kept.write_text("mine")
    changes = [
        ("m.nam", "END OPTIONS", f"LIST,{kept}\nEND OPTIONS"),
        ("m.wel", "END OPTIONS", "OPEN/CLOSE options.txt\nEND OPTIONS"),
        (
            "options.txt",
            None,
            f"AUTO_FLOW_REDUCE 0.1\nAUTO_FLOW_REDUCE_CSV FILEOUT {tmp_path}/other/kept.txt\n",
        ),
    ]
    made = problem(tmp_path, HEADS, model=typed(tmp_path, changes), check=True)
    assert kept.read_text() == "mine" and not made.warnings


def test_a_start_that_is_only_a_year(tmp_path):
    model = typed(tmp_path, [("m.tdis", "END OPTIONS", "START_DATE_TIME 2018\nEND OPTIONS")])
    made = problem(tmp_path, "layer,row,column,date,head\n2,2,3,2018-01-21,27\n", model=model)
    assert made.data[0].observation.times.tolist() == [20]


@pytest.mark.parametrize(
    "titles", ["screen top,screen bottom", "top of screen depth,screen base depth"]
)
def test_a_screen_weighs_its_layers_by_transmissivity(tmp_path, titles):
    upper, lower = modflows(model := typed(tmp_path))[1, :, 1, 2]
    ends = ("14,5", "16,25")["depth" in titles]
    made = problem(tmp_path, f"x,y,{titles},time,head\n250,50,{ends},20,27\n", model=model)
    assert float(at_the_mean(made)) == pytest.approx((4 * 3 * upper + 5 * 8 * lower) / 52, abs=1e-5)


def test_indices_from_zero(tmp_path):
    expected = modflows(model := typed(tmp_path))[1]
    made = problem(tmp_path, "k,i,j,time,head\n0,1,1,20,27\n1,1,2,20,27\n", model=model)
    assert at_the_mean(made).tolist() == pytest.approx([expected[0, 1, 1], expected[1, 1, 2]])
    doubtful = "k,i,j,time,head\n1,1,2,20,27\n"
    with pytest.raises(InputError, match="first_index = 0"):
        problem(tmp_path, doubtful, model=model)
    made = problem(tmp_path, doubtful, "first_index = 0", model=model, check=True)
    assert float(at_the_mean(made)) == pytest.approx(expected[1, 1, 2]) and not made.warnings


def test_a_model_in_feet_on_a_map_in_metres(tmp_path):
    model = typed(tmp_path, [("m.dis", "meters", "feet\nXORIGIN 500000\nYORIGIN 4000000")])
    x, y = 500000 + 250 * 0.3048, 4000000 + 50 * 0.3048
    heads = f"x (m),y (m),layer,time,head (ft)\n{x},{y},2,20,27\n"
    made = problem(tmp_path, heads, '[domain]\ncrs = "EPSG:32614"', model=model)
    assert float(at_the_mean(made)) == pytest.approx(modflows(model)[1, 1, 1, 2])
    assert made.model.placement.grid.spacing == pytest.approx((30.48, 30.48))


def test_a_gauges_discharge_is_not_taken_for_the_exchange(tmp_path):
    from tests.groundwater.modflow.made_features import surface_water

    surface_water(tmp_path / "model", 1)

    def flows(title, package):
        (tmp_path / "flows.csv").write_text(f"package,time,{title}\n{package},30,100\n")
        return problem(
            tmp_path, HEADS, '[flows]\nfile = "flows.csv"\nnoise = 9', model="model", check=True
        )

    with pytest.raises(InputError, match="streamflow at a gauge"):
        flows("discharge", "creek")
    assert "streamflow at a gauge" in flows("flow", "creek").warnings[0]
    assert not flows("gain", "part1").warnings and not flows("discharge", "springs").warnings
