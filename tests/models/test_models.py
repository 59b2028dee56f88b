import contextlib
import os
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch

import torchsmc
from tests.helpers import LinearGaussian, free_port, python, start
from torchsmc import GaussianLikelihood, GaussianPrior, NumpyModel, SamplingError, UMBridgeModel

PRIOR = GaussianPrior([0, 0], [1, 1])


@pytest.mark.long
def test_a_pool_gives_the_closed_form():
    problem = LinearGaussian()
    matrix = problem.matrix.numpy()
    with NumpyModel(lambda x: matrix @ x, workers=2) as model:
        problem.check(
            torchsmc.sample(
                problem.prior, GaussianLikelihood(model, problem.data, problem.noise), seed=0
            )
        )


def test_failed_samples_are_nan_and_named_parts_arrive():
    def function(parts):
        if parts["a"] < 0:
            raise torchsmc.SolveError("negative")
        return np.nan if parts["a"] == 0 else parts["a"] * parts["b"]

    model = NumpyModel(function, workers=0)
    result = model({"a": torch.tensor([-1.0, 0.0, 2.0]), "b": torch.ones(3, 2)})
    assert (
        result[:2].isnan().all()
        and result[2].tolist() == [2, 2]
        and model.first_failure == "negative"
    )


def test_if_all_fail_the_first_cause_is_shown():
    def function(_):
        raise torchsmc.SolveError("the mesh is tangled")

    with pytest.raises(SamplingError, match="the mesh is tangled"):
        torchsmc.sample(PRIOR, GaussianLikelihood(NumpyModel(function, 0), [1, 2], 1), particles=50)


@pytest.mark.parametrize(
    ("function", "error", "cause"),
    [(lambda x: x[7], IndexError, "out of bounds"), (lambda x: os._exit(3), SamplingError, "died")],
)
def test_a_bug_or_a_dead_worker_stops_the_run(function, error, cause):
    with NumpyModel(function, workers=1) as model, pytest.raises(error, match=cause):
        torchsmc.sample(PRIOR, model, particles=50)


@contextlib.contextmanager
def server(port, script=("examples/umbridge_server.py",)):
    with start(*script, port) as process:
        try:
            for _ in range(600):
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


@pytest.mark.long
def test_a_stopped_server_stops_the_run_which_resumes_to_the_direct_result(tmp_path):
    def run(model, **settings):
        return torchsmc.sample(
            PRIOR,
            GaussianLikelihood(model, [1.0, 1.5, 2.0], 0.5),
            particles=100,
            seed=0,
            **settings,
        )

    port, calls = free_port(), []
    with server(port) as process:
        model = UMBridgeModel(f"http://127.0.0.1:{port}", retries=1)

        def doomed(values):
            calls.append(len(values))
            if len(calls) == 8:
                process.kill()
                process.wait()
            return model(values)

        with pytest.raises(SamplingError, match="unreachable in 2 tries"):
            run(doomed, checkpoint=tmp_path)
    with server(port):
        resumed = run(model, checkpoint=tmp_path)
        with pytest.raises(torchsmc.InputError, match="Did you mean 'forward'"):
            UMBridgeModel(model.url, "foward")
        with pytest.raises(torchsmc.InputError, match="sizes"):
            model(torch.zeros(1, 3))
        assert "[0.9 0.5]" in python("examples/umbridge_model.py", model.url).replace("1. ", "0.9")
    direct = run(NumpyModel(lambda x: x[0] + x[1] * np.arange(3), workers=0))
    assert torch.equal(resumed.samples, direct.samples) and not resumed.failed_evaluations


@pytest.mark.parametrize(
    ("status", "cause", "tries"), [(None, "timed out", 2), (503, "503", 2), (500, "failed", 1)]
)
def test_a_silent_or_failing_server_is_tried_a_bounded_number_of_times(status, cause, tries):
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            time.sleep(2) if status is None else self.send_error(status)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as mock:
        threading.Thread(target=mock.serve_forever, daemon=True).start()
        with pytest.raises(SamplingError, match=cause):
            UMBridgeModel(f"http://127.0.0.1:{mock.server_port}", timeout=1, retries=1)
        mock.shutdown()
    assert len(requests) == tries
