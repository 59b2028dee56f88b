"""The docs' examples, the example scripts, the benchmarks and the wheel all run."""

import importlib
import itertools
import re
import runpy
import shlex
import shutil
import sys
import zipfile

import nbclient
import nbformat
import pytest
import torch

from benchmarks.edwards import smoother
from tests.groundwater.modflow.made import MODFLOW
from tests.helpers import ROOT, command, long, python, start
from torchsmc.cli import sample, train

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_python_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path(str(tmp_path / "page.py"))
    assert capsys.readouterr().out


@pytest.mark.parametrize("stream", [False, *long(True)])
def test_the_docs_commands_run_at_a_small_size(stream, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    small = {
        "sample.py": (sample.app, ["--grid", 6, "--particles", 60, "--steps", 1]),
        "train.py": (train.app, ["--grid", 6, "--samples", 40, "--epochs", 1]),
    }
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True) for line in lines if re.match(r"python \w+\.py", line)
    ]
    for _, script, *arguments in commands:
        (app, own), line = small[script], " ".join(arguments)
        if ("examples/stream" in line) != stream:
            continue
        if stream:  # It has its grid.
            own = [*own[2:], "--descents", 0]
            if "wellfield" in line and MODFLOW is None:
                continue
        elif "--problem" in line and script == "sample.py":  # A survey has no small size.
            own = [*own, "--start", "prior"]
        result = command(*arguments, *own, app=app)
        assert result.exit_code == 0, (arguments, result.output)
    assert len(commands) >= 5


def test_the_docs_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize(
    ("page", "example"),
    [
        ("tutorial", "valley"),
        ("pumping-tests", "pumping"),
        ("modflow", "stream"),
        ("forecasts", "stream"),
        ("edwards", "edwards"),
        ("facies", "channels"),
    ],
)
def test_a_page_shows_its_example_file(page, example):
    name = {"forecasts": "wellfield.toml", "edwards": "edwards.toml"}.get(page, "site.toml")
    text = (ROOT / "examples" / example / name).read_text(encoding="utf-8")
    shown = blocks(ROOT / f"docs/{page}.md", "toml")
    assert all(block in text for block in (shown if example == "stream" else shown[-1:]))


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("torch_model", "[2.  0.5]"),
        pytest.param("numpy_model", "[ 2. -7.]", marks=pytest.mark.long),
        pytest.param("mesh_model", "100%", marks=pytest.mark.long),
        ("own_kernel", "[ 1. -2.]"),
        pytest.param("ode_model", "1.000 ± 0.000\nSI ", marks=pytest.mark.long),
        pytest.param("wave_model", "holds 100%", marks=pytest.mark.long),
    ],
)
def test_an_example_finds_its_truth(name, said, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert said in capsys.readouterr().out


@pytest.mark.parametrize(
    "line",
    [
        "solver --parts peers derivatives",
        "accuracy dense",
        "agreement",
        "modes",
        "planning --parts limit",
        "pinned",
        "limits",
        "false_alarms",
        "features",
        "paper_four_modes",
        "paper_darcy",
        "paper_sparse",
        "surrogates --problems dense --choices none coarse",
        "modflow_twin --parts random speed",
        "modflow_calibration",
        "modflow_parameters",
        "modflow_factors",
        "forecasts",
        "facies",
        "slcp",
        "channels.__main__",
        "tuning",
        "hard.__main__",
        "calibration --few",
        "trained_once",
        "own_tensors",
        "pcn",
        "channels.learned",
        "wells --folds 0",
        "calibration",
        "calibration --river",
        "pumping",
        "aristoff_bangerth",
        "scaling --parts profile",
        "gpu.__main__",
        "peers.__main__",
        "hard.peers",
    ],
)
@pytest.mark.long
def test_a_benchmark_runs_at_its_quick_setting(line, tmp_path, monkeypatch, capsys):
    name, *arguments = line.split()
    if name.startswith("modflow") and MODFLOW is None:
        pytest.skip("MODFLOW 6 (mf6) is not installed")
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(sys, "argv", [name, *arguments, "--quick", "--out", str(tmp_path)])
    importlib.import_module(f"benchmarks.{name}").main()
    printed = capsys.readouterr().out
    assert re.search(r"\|---\|\n\| \S", printed) and "no result" not in printed
    assert not name.startswith("paper") or list(tmp_path.glob("*.png"))


@pytest.mark.long
@pytest.mark.parametrize("passes", [1, 5])
def test_the_benchmarks_ensemble_smoother_finds_a_linear_posterior(passes, monkeypatch):
    """By a clock on which each solve of the ensemble takes a second."""
    monkeypatch.setattr(smoother.time, "monotonic", itertools.count().__next__)
    points = torch.randn(8000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    slopes = torch.tensor([4.0, 1.0])
    found, made = smoother.smoothed(points, lambda z: slopes * (z - 1), passes + 1, 0)
    white = (found - slopes**2 / (1 + slopes**2)) * (1 + slopes**2).sqrt()
    assert made == passes and white.mean(0).abs().max() < 0.07
    assert (white.std(0) - 1).abs().max() < 0.04


@pytest.mark.long
def test_progress_in_a_notebook_is_one_line_that_updates():
    code = f"""import sys; sys.path.insert(0, {str(ROOT)!r})
import torchsmc
prior = torchsmc.GaussianPrior([0, 0], 1)
_ = torchsmc.sample(prior, lambda x: -50 * x[:, 0] ** 2, progress=True, seed=0)"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    (output,) = nbclient.NotebookClient(notebook, timeout=200).execute().cells[0].outputs
    assert "temperature 1.00e+00" in output.data["text/plain"]


@pytest.mark.parametrize("compiled", [True, *long(False)])
def test_the_wheel_works_away_from_the_checkout(compiled, tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    if not compiled:
        shutil.rmtree(tmp_path / "site/torchsmc/linear/compiled")
    code = """if True:
        import importlib.metadata, surrogates
        print(surrogates.__file__)
        scripts = importlib.metadata.entry_points(group="console_scripts")
        scripts["torchsmc-train"].load(), scripts["torchsmc-sample"].load()()"""
    arguments = ["--surrogate", "darcy", "--particles", 100]
    with start("-c", code, *arguments, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site")) as process:
        out, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    assert ("slower path" in out) != compiled
    assert (
        out.startswith(str(tmp_path / "site")) and (tmp_path / "results/darcy/report.png").exists()
    )


def test_the_reference_is_what_the_docstrings_say():
    made = runpy.run_path(str(ROOT / "docs/make_reference.py"))["page"]()
    assert made == (ROOT / "docs/reference.md").read_text(encoding="utf-8"), "run: make reference"
