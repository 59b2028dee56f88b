"""Training on a user's own tensors, and of a user's own network."""

import copy

import numpy as np
import pytest
import torch
from safetensors import safe_open
from torch import nn

import surrogates
import torchsmc
from surrogates import Architecture, SurrogateError
from surrogates.network import Network
from tests.helpers import ROOT

SMALL = Architecture(8, 4, 6, 1)
GRID = torchsmc.Grid((9, 6))
FIELDS = torchsmc.FieldPrior(GRID, alpha=0.3).sample(400, torch.Generator().manual_seed(0))
PAIRS = FIELDS.view(200, 2, 10, 7)


def relative_error(predicted, exact):
    assert predicted.shape == exact.shape
    return float((predicted - exact).norm() / exact.norm())


def own_network(width=6):
    return nn.Sequential(
        nn.Conv2d(2, width, 3, padding=1),
        nn.BatchNorm2d(width),
        nn.Dropout(0.05),
        nn.Conv2d(width, 1, 1),
    )


def test_the_fast_path_is_neuraloperators_fno_for_several_inputs(generator):
    network = Network(Architecture(10, 6, 5, 2), outputs=2, seed=0, inputs=3)
    fields = torch.randn(140, 3, 10, 10, generator=generator)
    torch.testing.assert_close(network(fields), network.fno(fields), atol=1e-5, rtol=1e-4)


def test_arrays_train_as_the_model_that_made_them_does():
    solved = surrogates.train(
        forward=torch.sin, fields=FIELDS.float(), epochs=2, architecture=SMALL
    )
    inputs, outputs = FIELDS.float().numpy(), FIELDS.float().sin().numpy()
    given = surrogates.train(inputs=inputs, outputs=outputs, epochs=2, architecture=SMALL)
    assert given.losses == solved.losses
    assert torch.equal(given.model(inputs[::-1]), solved.model(FIELDS.float().flip(0)))


def test_channels_in_any_units_are_learnt_and_saved(tmp_path):
    first, second = PAIRS.unbind(1)
    inputs = torch.stack([1e-6 * first, 500 + 20 * second, torch.full_like(first, 0.1)], 1)
    outputs = torch.stack([1e4 * (first - second), 1e-5 * (first / 4).exp()], 1)
    model = surrogates.train(inputs[:180], outputs[:180], epochs=50, architecture=SMALL).model
    for predicted, exact in zip(
        model(inputs[180:]).unbind(1), outputs[180:].unbind(1), strict=True
    ):
        assert relative_error(predicted, exact) < 0.2
    surrogates.save(model, tmp_path / "file")
    assert torch.equal(surrogates.load(tmp_path / "file")(inputs), model(inputs))
    with pytest.raises(SurrogateError, match=r"\[batch, 3, nx, ny\], not \[200, 10, 7\]"):
        model(first)


@pytest.mark.parametrize(("shape", "version"), [((-1, 10, 7), "1"), ((-1, 1, 10, 7), "3")])
def test_predictions_have_the_shape_of_the_examples(shape, version, tmp_path):
    facies, outputs = (FIELDS > 0)[:40, None], FIELDS[:40].view(shape)
    training = surrogates.train(facies, outputs, epochs=1, architecture=SMALL)
    surrogates.save(training.model, tmp_path / "file")
    assert surrogates.load(tmp_path / "file")(facies).shape == outputs.shape
    assert training.model(training.inputs).shape == training.outputs.shape
    with safe_open(tmp_path / "file", "pt") as file:
        assert file.metadata()["format_version"] == version


@pytest.mark.parametrize(
    "outputs",
    [FIELDS * (torch.arange(400) % 9 > 0)[:, None, None], (-9 * FIELDS.square()).exp()],
    ids=["some are all zero", "positive, but often all but zero"],
)
def test_outputs_that_vanish_do_not_spoil_the_training(outputs):
    module = nn.Conv2d(1, 1, 1)
    nn.init.zeros_(module.weight), nn.init.zeros_(module.bias)
    training = surrogates.train(
        outputs, outputs, epochs=15, learning_rate=0.05, architecture=module
    )
    assert training.errors.mean() < 0.15


def test_a_users_network_finds_a_linear_law_and_serves_at_points():
    module, outputs = nn.Conv2d(2, 1, 1).double(), 3 * PAIRS[:, 0] - PAIRS[:, 1]
    nn.init.zeros_(module.weight), nn.init.zeros_(module.bias)
    model = surrogates.train(PAIRS, outputs, architecture=module, learning_rate=0.05).model
    assert relative_error(model(PAIRS), outputs) < 0.15
    weights = model.network.module.weight.flatten()
    assert float(weights[0] / weights[1]) == pytest.approx(-3, rel=0.15)
    assert not module.weight.any() and module.weight.requires_grad
    at_a_node = model.at([(1 / 3, 0.5)])(PAIRS)[:, 0]
    torch.testing.assert_close(at_a_node, model(PAIRS)[:, 3, 3], atol=1e-5, rtol=1e-5)


def test_a_users_network_is_seeded_keeps_frozen_weights_and_is_saved_with_its_buffers(tmp_path):
    module, file = own_network(), tmp_path / "file"
    module[0].requires_grad_(False)
    state = torch.get_rng_state()
    first, second = (
        surrogates.train(PAIRS, PAIRS.sum(1), epochs=12, architecture=module).model
        for _ in range(2)
    )
    assert torch.equal(first(PAIRS), second(PAIRS)) and torch.equal(state, torch.get_rng_state())
    trained = first.network.module
    assert torch.equal(trained[0].weight, module[0].weight) and trained[1].running_mean.any()
    surrogates.save(first, file)
    assert torch.equal(surrogates.load(file, architecture=own_network())(PAIRS), first(PAIRS))
    with pytest.raises(SurrogateError, match=r"load\(path, architecture=Sequential"):
        surrogates.load(file)
    with pytest.raises(SurrogateError, match=r"0\.bias is \[6\] there, and \[5\] here"):
        surrogates.load(file, architecture=own_network(5))
    with pytest.raises(SurrogateError, match="built-in network"):
        surrogates.load("darcy", architecture=module)
    before = copy.deepcopy(first)
    refined = surrogates.train(PAIRS, PAIRS.sum(1), epochs=3, start=first)
    assert refined.losses[-1][0] < refined.losses[0][0] and torch.equal(first(PAIRS), before(PAIRS))


def test_neuraloperators_own_fno_is_a_network_like_any_other(tmp_path):
    fno = Network(SMALL, outputs=1, seed=0).fno
    training = surrogates.train(FIELDS, FIELDS.tanh(), epochs=4, architecture=fno)
    assert training.losses[-1][1] < training.losses[0][1]
    surrogates.save(training.model, tmp_path / "file")
    loaded = surrogates.load(tmp_path / "file", architecture=fno)
    assert torch.equal(loaded(FIELDS), training.model(FIELDS))


@pytest.mark.parametrize(
    ("examples", "options", "cause"),
    [
        ((FIELDS,), {}, r"train\(inputs, outputs\), or"),
        ((FIELDS, FIELDS[1:]), {}, "400 inputs and 399 outputs"),
        ((FIELDS[:5], FIELDS[:5]), {}, "at least 20 examples, not 5"),
        ((FIELDS[:, 0], FIELDS), {}, r"inputs must be \[n, nx, ny\]"),
        ((PAIRS.permute(0, 2, 3, 1), PAIRS[:, 0]), {}, "channels come before"),
        ((FIELDS, FIELDS.index_fill(0, torch.tensor(7), torch.nan)), {}, r"outputs\[7\] is not"),
        ((np.ma.masked_less(FIELDS.numpy(), 0), FIELDS), {}, r"inputs\[\d+\] is not finite"),
        ((FIELDS, FIELDS * 1j), {}, "outputs must be real"),
        (("fields.npy", FIELDS), {}, "inputs must be an array of numbers"),
        ((FIELDS, torch.sin), {}, "outputs must be an array of numbers"),
        ((FIELDS, FIELDS), {"learning_rate": 0}, "learning_rate must be"),
        ((FIELDS, FIELDS), {"architecture": nn.Conv2d}, "an instance of"),
        ((FIELDS, FIELDS), {"architecture": nn.Tanh()}, "no parameters"),
        ((FIELDS, FIELDS), {"architecture": nn.Conv2d(2, 1, 1)}, r"here \[2, 1, 10, 7\].*failed"),
        ((FIELDS, FIELDS), {"architecture": nn.Conv2d(1, 1, 3)}, r"not \[2, 1, 8, 5\]"),
        ((FIELDS, FIELDS), {"start": nn.Conv2d(1, 1, 1)}, "as architecture"),
        ((FIELDS, FIELDS), {"architecture": SMALL, "learning_rate": 1e30}, "diverged"),
    ],
)
def test_bad_input_is_refused_with_its_cause(examples, options, cause):
    with pytest.raises(SurrogateError, match=cause):
        surrogates.train(*examples, **options)


def test_a_stored_file_of_version_3_opens():
    file = ROOT / "tests" / "formats" / "surrogate-3.safetensors"
    model = surrogates.load(file, architecture=nn.Conv2d(2, 1, 1))
    outputs = model(torch.linspace(-1, 1, 40).view(1, 2, 5, 4))
    assert outputs.shape == (1, 1, 5, 4)
    assert outputs.flatten().tolist() == pytest.approx(model.description["output"], abs=1e-5)
