"""The wheels in dist/, used as a user would: on Linux, and under Wine. See `make test-windows`."""

import re
import shutil
import subprocess
import sys
import tarfile
import time
import zipfile

import numpy as np
import pandas as pd
import pytest
import rasterio
import torch

import torchsmc
from tests.helpers import ENVIRONMENT, ROOT
from tests.windows import wine

COMMAND = ["-c", "from torchsmc.cli.sample import app; app()"]


@pytest.fixture(scope="module")
def python():
    return wine.with_the_wheel()


@pytest.fixture(scope="module")
def on_linux(tmp_path_factory):
    """Runs the Linux wheel outside the checkout, with nothing on the PATH."""
    site = tmp_path_factory.mktemp("site")
    zipfile.ZipFile(next((ROOT / "dist").glob("*manylinux*.whl"))).extractall(site)

    def run(*arguments, cwd):
        variables = ENVIRONMENT | {"PYTHONPATH": str(site), "PATH": str(site)}
        code = f"import torchsmc; assert {str(site)!r} in torchsmc.__file__; {COMMAND[1]}"
        command = [sys.executable, "-c", code, *arguments]
        return subprocess.check_output(command, cwd=cwd, env=variables, text=True)

    return run


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ROOT / "examples", tmp_path / "Mes modèles et données")


@pytest.fixture
def compared(python, on_linux, folder):
    """Runs both wheels, with different seeds, and returns the folder of Windows's result."""

    def run(*arguments):
        said = on_linux(*arguments, "--seed", "1", "--out", "linux", cwd=folder)
        said += wine.run(python, *COMMAND, *arguments, "--out", "on windows", cwd=folder)
        one, other = (torchsmc.Posterior.load(folder / name) for name in ("linux", "on windows"))
        error = (1 / one.effective_samples + 1 / other.effective_samples) ** 0.5
        gaps = (
            (one.coordinates.mean(0) - other.coordinates.mean(0)) / one.coordinates.std(0) / error
        )
        evidence = one.log_evidence - other.log_evidence
        allowed = np.hypot(one.log_evidence_error, other.log_evidence_error)
        print(
            f"\nThe means differ by {gaps.square().mean().sqrt():.2f} standard errors, and the log "
            f"evidences by {evidence:.3f} ± {allowed:.3f}."
        )
        assert "slower path" not in said and other.exact
        assert gaps.square().mean() < 2 and gaps.abs().max() < 5.5 and abs(evidence) < 4 * allowed
        return folder / "on windows"

    return run


def test_the_windows_libraries_need_no_other(tmp_path):
    zipfile.ZipFile(next((ROOT / "dist").glob("*win_amd64.whl"))).extractall(tmp_path)
    libraries = list((tmp_path / "torchsmc/linear/compiled").iterdir())
    said = subprocess.check_output(["objdump", "-p", *libraries], text=True)
    assert len(libraries) == said.count("pei-x86-64") == 6 and "DLL Name" not in said


def test_the_default_example(compared):
    assert (compared() / "report.png").stat().st_size > 50_000


def test_a_site_from_a_workbook_gives_a_geotiff(compared, folder):
    pd.read_csv(folder / "valley/heads.csv").to_excel(folder / "valley/heads.xlsx", index=False)
    problem = folder / "valley/site.toml"
    problem.write_text(problem.read_text().replace("heads.csv", "heads.xlsx"), newline="\r\n")
    result = compared("--problem", "valley/site.toml", "--particles", "400")
    with (
        rasterio.open(result / "maps.tif") as ours,
        rasterio.open(folder / "linux/maps.tif") as map,
    ):
        assert ours.crs == map.crs and ours.transform.almost_equals(map.transform)
        assert np.nanmean(np.abs(ours.read(1) - map.read(1)) / map.read(2)) < 0.15


def test_the_modflow_example(compared):
    result = compared("--problem", "stream/site.toml", "--particles", "400")
    assert (result / "modflow/mfsim.nam").exists() and (result / "report.html").exists()


def test_a_run_is_killed_and_resumed_in_a_long_path(python, folder):
    arguments = [*COMMAND, "--kernel", "pcn", "--steps", "20", "--resume", "--quiet", "--out"]
    deep = "/".join(["a folder with a rather long name, as projects have"] * 6)
    wine.run(python, *arguments, "alone", cwd=folder)
    # The first python.exe only starts the real one, which says who it is.
    code = f"import os; print(os.getpid(), flush=True); {COMMAND[1]}"
    with wine.start(python, "-c", code, *arguments[2:], deep, cwd=folder) as process:
        number = int(process.stdout.readline())
        while process.poll() is None and not any(folder.glob(f"{deep}/checkpoint/state-0002*")):
            time.sleep(0.01)
        wine.run("taskkill", "/f", "/pid", number)
    assert not (folder / deep / "posterior.nc").exists()
    wine.run(python, *arguments, deep, cwd=folder)
    alone, resumed = (torchsmc.Posterior.load(folder / name) for name in ("alone", deep))
    assert torch.equal(alone.samples, resumed.samples)


def pytest_under_wine(python, tmp_path, *arguments, **variables):
    """On a copy of the tests, so that they import the wheel."""
    shutil.copytree(ROOT / "tests", tmp_path / "tests", ignore=shutil.ignore_patterns("*.pyc"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    said = wine.run(python, "-m", "pytest", "-q", *arguments, cwd=tmp_path, **variables)
    print("\n" + said.splitlines()[-1])
    return int(re.findall(r"(\d+) passed", said)[-1])


def test_the_solvers_tests_and_the_systems(python, tmp_path):
    assert pytest_under_wine(python, tmp_path, "tests/linear", "tests/core/test_system.py") > 40


@pytest.mark.parametrize("compiler", ["clang-cl", "x86_64-w64-mingw32-gcc"])
def test_a_build_in_another_compilers_conventions(compiler, python, tmp_path):
    program = tmp_path / "Program Files" / compiler
    program.parent.mkdir()
    program.symlink_to(shutil.which(compiler) or shutil.which("clang"))
    flags = " -fuse-ld=lld" * (compiler == "clang-cl")
    variables = ENVIRONMENT | {"CC": f"{program}{flags}", "_PYTHON_HOST_PLATFORM": "win-amd64"}
    code = "import pathlib, runpy, sys; runpy.run_path(sys.argv[1])['build'](pathlib.Path('built'))"
    command = [sys.executable, "-c", code, ROOT / "torchsmc/linear/build.py"]
    subprocess.run(command, cwd=tmp_path, env=variables, check=True)
    arguments = ["tests/linear/test_factors.py", "-k", "16 or 32"]
    assert pytest_under_wine(python, tmp_path, *arguments, SANITISED_BUILDS="built") > 8


def test_the_readmes_command_needs_only_python(tmp_path):
    with tarfile.open(next((ROOT / "dist").glob("*.tar.gz"))) as source:
        source.extractall(tmp_path / "My Downloads", filter="data")
    (checkout,) = (tmp_path / "My Downloads").iterdir()
    said = wine.run(wine.set_up(), "make.py", "sample", cwd=checkout)
    assert "slower path" not in said and (checkout / "results/darcy/report.png").exists()
