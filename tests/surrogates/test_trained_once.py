"""A surrogate that is trained over the prior serves other data, and the posterior stays exact."""

import copy
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import surrogates
import torchsmc
from tests.groundwater.modflow.made import needs_modflow
from tests.groundwater.modflow.test_calibration import strip
from tests.helpers import command
from torchsmc import FieldPrior, GaussianLikelihood, Grid, InputError, PointValues, Surrogate
from torchsmc.cli import train

GRID, NOISE = Grid((12, 12)), 0.05
PRIOR = FieldPrior.from_correlation(GRID, 1.0, 0.4)
READ = PointValues(GRID, [(0.25, 0.3), (0.5, 0.75), (0.8, 0.4)])


def exact(data):
    return GaussianLikelihood(torch.nn.Sequential(READ, torch.nn.Identity()), data, NOISE)


def blurred(fields):
    return 0.85 * READ(fields) + 0.15 * fields.mean((1, 2))[:, None] + 0.3


CHEAP = Surrogate(GaussianLikelihood(blurred, [0.0] * 3, 1.0))


@pytest.fixture(scope="module")
def trained():
    return surrogates.train_for(PRIOR, exact([0.0] * 3), CHEAP, samples=400, epochs=15)


def check(posterior, data):
    root = READ(PRIOR(torch.eye(PRIOR.dim, dtype=torch.float64)))
    law = torch.distributions.MultivariateNormal(
        0 * root[0], root.T @ root + NOISE**2 * torch.eye(3)
    )
    assert posterior.log_evidence == pytest.approx(
        float(law.log_prob(torch.tensor(data))), abs=0.15
    )
    np.testing.assert_allclose(posterior.predictions.mean(0), data, atol=0.4 * NOISE)
    np.testing.assert_allclose(posterior.predictions.std(0), NOISE, rtol=0.25)


@pytest.mark.parametrize("data", [[1.0, -0.5, 0.2], [-1.5, 0.8, 1.1]])
def test_it_serves_any_data_at_the_same_places(trained, data):
    errors = trained.correction.description["errors"]
    assert errors["corrected"] < 0.4 * errors["uncorrected"]
    posterior = torchsmc.sample(PRIOR, exact(data), surrogate=trained, particles=400, seed=0)
    assert "network" in posterior.settings["surrogate_role"]
    check(posterior, data)


def test_a_network_that_does_harm_costs_nothing(trained):
    spoilt, data = copy.deepcopy(trained.correction), [1.0, -0.5, 0.2]
    spoilt.of_targets[1] *= -3
    alone = Surrogate(GaussianLikelihood(blurred, data, NOISE))
    first, second = (
        torchsmc.sample(PRIOR, exact(data), surrogate=each, particles=400, seed=0)
        for each in (replace(trained, correction=spoilt), alone)
    )
    assert first.exact_evaluations <= 1.1 * second.exact_evaluations and first.correction is None
    check(first, data)


def test_a_poor_network_alone_is_dropped_early():
    poor, data = surrogates.train_for(PRIOR, exact([0.0] * 3), samples=20, epochs=1), [1.0, 0, 0.2]
    without = torchsmc.sample(PRIOR, exact(data), seed=0)
    with pytest.warns(torchsmc.SamplingWarning, match="too poor"):
        posterior = torchsmc.sample(PRIOR, exact(data), surrogate=poor, seed=0)
    assert posterior.exact_evaluations < 1.25 * without.exact_evaluations
    check(posterior, data)


@pytest.mark.parametrize("last", ["solved 276", "epoch 2"])
def test_a_training_resumes(tmp_path, last):
    lines, keys = [], {"samples": 300, "epochs": 3, "checkpoint": tmp_path / "saved"}

    def interrupting(line):
        if line.startswith(last):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        surrogates.train_for(PRIOR, exact([0.0] * 3), CHEAP, progress=interrupting, **keys)
    done = surrogates.train_for(PRIOR, exact([0.0] * 3), CHEAP, progress=lines.append, **keys)
    assert len(lines) == (1 if last == "epoch 2" else 4) and "× the noise" in lines[-1]
    assert len(done.correction.description["losses"]) == 3
    with pytest.raises(InputError, match="another model"):
        surrogates.train_for(PRIOR, exact([0.0] * 3), **keys)


@pytest.mark.parametrize("began_with_places", [True, False])
def test_a_resumed_training_keeps_the_places_that_it_began_with(began_with_places, tmp_path):
    """A plain function hides where the data are, and is the same model all the same."""
    shown, hidden = exact([0.0] * 3), GaussianLikelihood(lambda u: READ(u), [0.0] * 3, NOISE)
    first, other = (shown, hidden) if began_with_places else (hidden, shown)

    def trained_with(likelihood, name, cheap=CHEAP, progress=False):
        keys = {"samples": 60, "epochs": 3, "checkpoint": tmp_path / name, "progress": progress}
        return surrogates.train_for(PRIOR, likelihood, cheap, **keys).correction

    def interrupting(line):
        if line.startswith("epoch 1"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trained_with(first, "saved", progress=interrupting)
    shutil.copy(tmp_path / "saved", tmp_path / "copy")
    if began_with_places:
        with pytest.raises(InputError, match="other places"):
            trained_with(first, "saved", replace(CHEAP, points=READ.points / 2))
    expected, resumed = trained_with(first, "saved"), trained_with(other, "copy")
    assert resumed.description["losses"] == expected.description["losses"]
    surrogates.save(resumed, tmp_path / "network")
    fields = PRIOR.sample(3, torch.Generator().manual_seed(0))
    assert torch.equal(surrogates.load(tmp_path / "network")(fields), resumed(fields))


@pytest.mark.parametrize("cells", [(30,), (6, 5, 4)])
def test_a_line_and_a_box(cells):
    grid = Grid(cells)
    likelihood = GaussianLikelihood(PointValues(grid, [[0.5] * len(cells)]), [0.0], 0.1)
    prior = FieldPrior.from_correlation(grid, 1.0, 0.5)
    errors = surrogates.train_for(prior, likelihood, samples=300, epochs=10).correction.description[
        "errors"
    ]
    assert errors["corrected"] < 0.5 * errors["uncorrected"]


@pytest.mark.long
@needs_modflow
def test_a_correction_of_a_twin_that_lacks_something(tmp_path):
    path, out = strip(tmp_path), tmp_path / "twin.safetensors"
    result = command("--problem", path, "--samples", 30, "--epochs", 2, "--out", out, app=train.app)
    assert result.exit_code == 0 and "in noise levels" in result.output, result.output
    result = command(
        "--problem",
        path,
        "--surrogate",
        out,
        "--particles",
        50,
        "--descents",
        0,
        "--out",
        tmp_path / "out",
    )
    assert result.exit_code == 0 and "made the map" in result.output, result.output
