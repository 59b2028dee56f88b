"""Against UM-Bridge's own server."""

import pytest
import torch

from tests.helpers import free_port
from tests.models.test_models import server
from torchsmc import GaussianPrior, InputError, JointPrior, SamplingError, UMBridgeModel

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
