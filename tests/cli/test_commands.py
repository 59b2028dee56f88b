import json
import os
import pty
import signal
import subprocess
import sys

import pytest
import torch

import surrogates
import torchsmc
from tests.helpers import ENVIRONMENT, ROOT, command, long, observation_file, python, start
from torchsmc.cli import train
from torchsmc.examples import unit_square
from torchsmc.report import figure


@pytest.fixture
def small(tmp_path):
    return [
        "--observations",
        observation_file(tmp_path),
        "--noise",
        1e-3,
        "--grid",
        8,
        "--particles",
        200,
        "--out",
        tmp_path / "out",
    ]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.rendered
def test_the_default_run_finds_its_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = command()
    folder = tmp_path / "results" / "darcy"
    assert (
        result.exit_code == 0
        and "log evidence" in result.stdout
        and "stage" not in result.stdout.split("stages")[0]
    )
    assert all(word in result.stderr for word in ("stage 1", "temperature", "ESS", "solves"))
    assert "acceptance" not in result.stderr  # Its draws need no move, so none was measured.
    assert "\r" not in result.stderr and "\x1b" not in result.stderr
    assert sorted(path.name for path in folder.iterdir()) == [
        "posterior.nc",
        "report.png",
        "summary.json",
    ]
    assert summary(folder)["exact_evaluations"] < 30_000 and not summary(folder)["warnings"]
    posterior = torchsmc.Posterior.load(folder)
    truth = torch.from_numpy(unit_square.darcy().scene.truth)[::2, ::2]
    assert ((posterior.mean - truth).abs() < 2.5 * posterior.std).double().mean() > 0.9
    assert (folder / "report.png").stat().st_size > 50_000


def test_a_second_run_gets_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("darcy", "darcy-2"):
        assert command("--particles", 100, "--grid", 4).exit_code == 0
        assert (tmp_path / "results" / name).exists()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        pytest.param(
            ["--example", "four-modes", "--grid", 10, "--particles", 1000],
            "4, of weights",
            marks=pytest.mark.rendered,
        ),
        (["--example", "sparse", "--grid", 6, "--kernel", "gm"], "approximate"),
        (
            ["--example", "aristoff-bangerth", "--noise", 5, "--particles", 60, "--steps", 1],
            "not the published data",
        ),
        (["--grid", 24, "--particles", 200, "--surrogate", "darcy", "--alpha", 2], "another prior"),
        (
            ["--grid", 12, "--particles", 200, "--surrogate", "coarse", "--dtype", "float32"],
            "of the surrogate",
        ),
    ],
)
def test_examples_run_and_report(arguments, said, tmp_path):
    result = command(*arguments, "--out", tmp_path, "--quiet")
    assert result.exit_code == 0 and said in result.stdout and "temperature" not in result.stderr
    assert (tmp_path / "report.png").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--observations", "nowhere.csv"], "does not exist"),
        (["--noise", 0], "--noise must be positive"),
        (["--noise", "nan"], "--noise must be a finite"),
        (["--kernel", "pnc"], "Did you mean 'pcn'"),
        (["--example", "dracy"], "Did you mean 'darcy'"),
        (["--particles", 0], "--particles"),
        (["--grid", 5000], "1,024"),
        (["--grid", 1000, "--particles", 10**7], "GB"),
        (["--surrogate", "nothing"], "no surrogate 'nothing'"),
        (["--problem", "site.toml"], "does not go with"),
        pytest.param(
            ["--device", "cuda"],
            "no CUDA",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA"),
        ),
    ],
)
def test_bad_input_is_status_2_and_leaves_nothing(arguments, cause, small, tmp_path):
    result = command(*small, *arguments)
    assert result.exit_code == 2 and cause in result.stderr and "Traceback" not in result.output
    assert not (tmp_path / "out").exists()


def test_a_point_outside_names_its_row(small, tmp_path):
    with (tmp_path / "wells.csv").open("a") as file:
        file.write("0.5,1.5,0.01\n")
    assert "row 11, column 'y': 1.5 is outside" in command(*small).stderr


def test_a_finished_result_is_never_overwritten_unasked(small, tmp_path):
    assert command(*small, "--resume").exit_code == 0
    before = (tmp_path / "out" / "posterior.nc").read_bytes()
    assert command(*small).exit_code == 2
    assert "seed was 0" in command(*small, "--resume", "--seed", 1).stderr
    assert "finished already" in command(*small, "--resume").stdout
    assert (tmp_path / "out" / "posterior.nc").read_bytes() == before
    assert (
        command(*small, "--overwrite", "--seed", 1).exit_code == 0
        and summary(tmp_path / "out")["seed"] == 1
    )


def test_a_failure_while_plotting_keeps_the_result(small, tmp_path, monkeypatch):
    monkeypatch.setattr(figure, "write_report", lambda *_: 1 / 0)
    assert "could not be drawn" in command(*small).stderr
    assert len(torchsmc.Posterior.load(tmp_path / "out").samples) == 200


@pytest.mark.parametrize("stop", [signal.SIGINT, *long(signal.SIGTERM)])
def test_a_signal_saves_and_says_how_to_resume(stop, small, tmp_path):
    slow = [*small, "--kernel", "pcn", "--steps", 4]
    code = (
        "import signal; signal.signal(2, signal.default_int_handler); from sample import app; app()"
    )
    with start("-c", code, *slow) as process:
        next(line for line in process.stderr if "stage 2" in line)
        process.send_signal(stop)
        errors = process.stderr.read()
    assert process.returncode == 128 + stop and "--resume" in errors and "Traceback" not in errors
    assert "unfinished run" in command(*slow).stderr
    assert "steps was 4" in command(*slow, "--resume", "--steps", 5).stderr
    assert "layer 1 " not in command(*slow, "--resume").stderr
    command(*slow, "--out", tmp_path / "alone")
    assert torch.equal(
        *(torchsmc.Posterior.load(tmp_path / name).samples for name in ("out", "alone"))
    )


@pytest.mark.long
def test_a_terminal_gets_a_bar(small):
    ours, theirs = pty.openpty()
    line = [sys.executable, "sample.py", *map(str, small)]
    with subprocess.Popen(
        line,
        cwd=ROOT,
        env={**ENVIRONMENT, "TERM": "xterm"},
        stderr=theirs,
        stdout=subprocess.DEVNULL,
    ) as process:
        shown = b""
        while b"1.00e+00" not in shown:
            shown += os.read(ours, 4096)
        process.kill()
    assert "━" in shown.decode(errors="replace") and b"\r" in shown


@pytest.mark.parametrize("name", ["sample", "train"])
def test_help_answers_without_torch(name):
    code = f"import sys; from {name} import app; app(['--help'], standalone_mode=False)"
    code += "; print('torch' in sys.modules)"
    printed = python("-c", code)
    assert "--device" in printed and printed.endswith("False\n")


@pytest.mark.long
@pytest.mark.rendered
def test_training_draws_its_plot(tmp_path):
    quick = ["--samples", 60, "--epochs", 2, "--grid", 6, "--quiet"]
    assert command(*quick, "--out", tmp_path / "a.safetensors", app=train.app).exit_code == 0
    assert (tmp_path / "a.png").stat().st_size > 20_000


def test_train_then_sample_then_refine(small, tmp_path):
    quick = ["--samples", 300, "--epochs", 4, "--quiet"]
    first = command(*quick, "--grid", 8, "--out", tmp_path / "a.safetensors", app=train.app)
    assert first.exit_code == 0 and "× the noise" in first.stdout and (tmp_path / "a.png").exists()
    assert command(*quick, "--out", tmp_path / "a.safetensors", app=train.app).exit_code == 2
    assert command(*small, "--surrogate", tmp_path / "a.safetensors").exit_code == 0
    refine = ["--refine", tmp_path / "out", "--surrogate", tmp_path / "a.safetensors"]
    assert command(*quick, *refine, "--out", tmp_path / "b", app=train.app).exit_code == 0
    samples = torchsmc.Posterior.load(tmp_path / "out").samples
    exact = torchsmc.Darcy(torchsmc.Grid((8, 8)))(samples)
    before, after = (
        (surrogates.load(tmp_path / n)(samples) - exact).norm() for n in ("a.safetensors", "b")
    )
    assert after < before


@pytest.mark.long
def test_a_site_gets_its_own_surrogate_and_refuses_the_shipped_one(tmp_path):
    site = ["--problem", ROOT / "examples/site/site.toml", "--grid", 6, "--quiet"]
    refused = command(*site, "--surrogate", "darcy", "--out", tmp_path / "out")
    assert refused.exit_code == 2 and all(
        word in refused.stderr for word in ("domain", "source", "boundary")
    )
    trained = command(
        *site, "--samples", 500, "--epochs", 5, "--out", tmp_path / "fno", app=train.app
    )
    assert trained.exit_code == 0
    assert surrogates.load(tmp_path / "fno").description["errors"]["points"] < 0.01
    site += ["--surrogate", tmp_path / "fno", "--start", "prior", "--particles", 100, "--steps", 2]
    assert command(*site, "--out", tmp_path / "out").exit_code == 0
    assert summary(tmp_path / "out")["surrogate_evaluations"] > 0


def test_a_mistake_in_a_problem_file_is_named_before_torch_is_imported(tmp_path):
    (tmp_path / "p.toml").write_text('[heads]\nfile = "h.csv"\nnosie = 0.1\n')
    code = "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules))"
    code += "; from torchsmc.cli.sample import app; app()"
    arguments = [sys.executable, "-c", code, "--problem", tmp_path / "p.toml"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.strip()) == (2, "False") and "'noise'" in done.stderr
