"""A program that crashes, hangs or writes too little. It is a script of ours around MODFLOW."""

import signal
import sys
import time

import psutil
import pytest
import torch

from tests.groundwater.modflow.made import MODFLOW, needs_modflow
from tests.groundwater.modflow.test_calibration import strip
from tests.helpers import command, start
from torchsmc import Posterior, load_problem
from torchsmc.groundwater.modflow.model import ModflowModel

pytestmark = [needs_modflow, pytest.mark.skipif(sys.platform == "win32", reason="it needs sh")]


def failing(folder, how, after):
    """MODFLOW for its first runs, and then that."""
    script = folder / "program"
    count = f"echo >> {folder}/runs; n=$(wc -l < {folder}/runs)"
    script.write_text(
        f'#!/bin/sh\n{count}\nif [ "$n" -le {after} ]; then exec {MODFLOW}; fi\n{how}\n'
    )
    script.chmod(0o755)
    with (path := strip(folder, False)).open("a") as file:
        file.write('exact = "modflow"\nexecutable = "program"\nworkers = 1\n')
    return path


@pytest.mark.parametrize(
    ("how", "said"),
    [
        ("echo forrtl: severe: access violation; exit 157", "status 157. It says: forrtl"),
        ("echo Normal termination", "the heads of 0 time steps"),
        (f"{MODFLOW}; truncate -s 60 torchsmc.hds", "the heads of 0 time steps"),
    ],
)
def test_a_run_without_heads_is_a_failed_solve_and_says_why(tmp_path, how, said):
    problem = load_problem(failing(tmp_path, how, after=6))
    values = problem.prior.sample(2, torch.Generator().manual_seed(0))
    assert problem.likelihood(values).isnan().tolist() == [False, True]
    assert said in problem.likelihood.model.solve.run.first_failure


@pytest.mark.long
def test_modflows_words_reach_the_warning(tmp_path):
    how = (
        f"[ $((n % 7)) = 0 ] && {{ echo Simulation convergence failure; exit 1; }}; exec {MODFLOW}"
    )
    arguments = ("--particles", 20, "--start", "prior", "--steps", 1, "--out", tmp_path / "out")
    result = command("--problem", failing(tmp_path, how, after=5), *arguments)
    assert result.exit_code == 0, result.output
    assert "convergence failure" in Posterior.load(tmp_path / "out").diagnostics["failed-solves"]


@pytest.mark.long
def test_sigterm_ends_a_run_whose_program_hangs(tmp_path):
    how = f"cd {tmp_path}; trap '' TERM; sleep 600 & echo $! > new; mv new child; wait"
    run = start(
        "sample.py", "--problem", failing(tmp_path, how, after=5), "--out", tmp_path / "out"
    )
    while not (tmp_path / "child").exists():
        assert run.poll() is None
        time.sleep(0.1)
    child = psutil.Process(int((tmp_path / "child").read_text()))
    assert (
        "Another run is at work" in command("--example", "darcy", "--out", tmp_path / "out").output
    )
    run.send_signal(signal.SIGTERM)
    assert run.wait(30) == 143
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE


def test_the_samples_are_saved_before_the_maps(tmp_path, monkeypatch):
    def broken(*_):
        raise MemoryError("no room for the maps")

    monkeypatch.setattr(ModflowModel, "mapped", broken)
    result = command(
        "--problem", strip(tmp_path, False), "--particles", 60, "--out", tmp_path / "out"
    )
    assert result.exit_code == 1 and "--resume" in result.output
    assert Posterior.load(tmp_path / "out").samples["u"].shape == (60, 6)
