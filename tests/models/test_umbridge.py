"""Against UM-Bridge's own server."""

import pytest
import torch

from tests.helpers import free_port
from tests.models.test_models import server
from torchsmc import (
    GaussianLikelihood,
    GaussianPrior,
    InputError,
    JointPrior,
    SamplingError,
    UMBridgeModel,
)
from torchsmc.linearised.differences import residuals_of
from torchsmc.smc.target import Target

SERVER = """if True:
    import functools, sys, umbridge
    from aiohttp import web
    class Echo(umbridge.Model):
        def get_input_sizes(self, config): return config.get("sizes", [2, 1])
        def get_output_sizes(self, config): return [3]
        def supports_evaluate(self): return True
        def __call__(self, inputs, config):
            flat = [number for part in inputs for number in part]
            odd = {-1: float("nan"), -2: float("inf"), -3: None}
            return [[flat[0] + 0 / (flat[0] + 4), flat[1], odd.get(flat[0], flat[2])]]
    web.run_app = functools.partial(web.run_app, host="127.0.0.1", access_log=None)
    import logging; logging.disable()
    umbridge.serve_models([Echo("forward")], port=int(sys.argv[1]))"""


@pytest.fixture(scope="module")
def url():
    with server(port := free_port(), ("-c", SERVER)):
        yield f"http://127.0.0.1:{port}"


def test_parts_go_in_the_declared_order_or_by_name(url):
    values = JointPrior(v=GaussianPrior([1, 2], 1), k=GaussianPrior(100, 1))(torch.zeros(1, 3))
    with pytest.warns(UserWarning, match="earlier releases"):
        assert UMBridgeModel(url)(values).tolist() == [[1, 2, 100]]
    with pytest.warns(UserWarning, match=r"go to 'forward' as \['k', 'v'\]"):
        assert UMBridgeModel(url, config={"sizes": [1, 2]})(values).tolist() == [[100, 1, 2]]
    assert UMBridgeModel(url, inputs=["v", "k"])(values).tolist() == [[1, 2, 100]]
    with pytest.raises(InputError, match=r"sizes \[2, 1\], but a sample has 1 k, 2 v"):
        UMBridgeModel(url, inputs=["k", "v"])(values)


def test_what_is_not_a_number_is_a_failed_solve(url):
    firsts = torch.tensor([5, -1, -2, -3, torch.inf, -4])
    batch = torch.stack([firsts, *torch.ones(2, 6)], 1)
    assert UMBridgeModel(url)(batch[:5]).isnan().any(1).tolist() == [False, *[True] * 4]
    with pytest.raises(SamplingError, match="500"):
        UMBridgeModel(url)(batch)
    assert UMBridgeModel(url, errors_fail=True)(batch)[5].isnan().all()


CURVED = """if True:
    import functools, logging, sys, umbridge
    import numpy as np
    from aiohttp import web
    class Curved(umbridge.Model):
        def get_input_sizes(self, config): return [1, 2]
        def get_output_sizes(self, config): return [1, 1]
        def supports_evaluate(self): return True
        def supports_gradient(self): return self.name != "tangents"
        def supports_apply_jacobian(self): return self.name != "gradients"
        def __call__(self, inputs, config):
            (a,), (b, c) = inputs
            return [[a + 0.2 * b * b], [c + 0.3 * a * b]]
        def block(self, out, of, inputs):
            (a,), (b, c) = inputs
            whole = np.array([[1, 0.4 * b, 0], [0.3 * b, 0.3 * a, 1]])
            return whole[out : out + 1, 1:] if of else whole[out : out + 1, :1]
        def gradient(self, out, of, inputs, sens, config):
            return (np.array(sens) @ self.block(out, of, inputs)).tolist()
        def apply_jacobian(self, out, of, inputs, vec, config):
            return (self.block(out, of, inputs) @ np.array(vec)).tolist()
    web.run_app = functools.partial(web.run_app, host="127.0.0.1", access_log=None)
    logging.disable()
    models = list(map(Curved, ["both", "gradients", "tangents"]))
    umbridge.serve_models(models, port=int(sys.argv[1]))"""


def test_the_servers_own_derivatives_are_used(url, generator):
    def curved(x):
        return torch.stack([x[:, 0] + 0.2 * x[:, 1] ** 2, x[:, 2] + 0.3 * x[:, 0] * x[:, 1]], 1)

    def seen(model):
        likelihood = GaussianLikelihood(model, [0.0, 0.0], 0.5)
        target = Target(GaussianPrior(torch.zeros(3), 1), likelihood, 64)
        residuals = residuals_of(target, torch.float64, generator)
        residuals.focus(unit, unit[0, :0].long(), generator)
        along = residuals.along(points, unit, lambda _, x: x.flatten(1), 6)[1]
        kind = (residuals.has_gradient, residuals.has_tangents, getattr(residuals, "step", 0))
        return kind, along, residuals.rows(points, unit[None, :2, :2])[1]

    points, unit = torch.randn(3, 3, generator=generator).double(), torch.eye(3).double()
    expected = seen(curved)[1:]
    kinds = {"both": (True, True, 0), "gradients": (True, False, 0), "tangents": (False, True, 0)}
    with server(port := free_port(), ("-c", CURVED)):
        for name, kind in kinds.items():
            found, *derivatives = seen(UMBridgeModel(f"http://127.0.0.1:{port}", name))
            assert found == kind
            torch.testing.assert_close(tuple(derivatives), expected)
    with pytest.raises(RuntimeError, match="no gradient"):
        UMBridgeModel(url)(points.requires_grad_())


def test_an_answer_of_the_wrong_size_is_no_failed_solve():
    wrong = SERVER.replace("return [3]", "return [4]")
    with server(port := free_port(), ("-c", wrong)):
        model = UMBridgeModel(f"http://127.0.0.1:{port}", "forward", errors_fail=True)
        with pytest.raises(SamplingError, match="InvalidOutput"):
            model(torch.ones(2, 3, dtype=torch.float64))
