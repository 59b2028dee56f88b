"""What `make` does, with nothing but Python. Each task sets up what it needs in .venv.

py make.py sample [options of sample.py]
py make.py test [options of pytest]        the linters and the tests
py make.py test-all [options of pytest]    the same, with the long tests
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).absolute().parent
BIN = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")
EXTRAS = {"runs": "gis,modflow", "develops": "gis,modflow,surrogate,umbridge,dev"}


def status_of(*command: str | Path, cwd: Path | None = ROOT, **variables: str) -> int:
    """Run one of the environment's programs. It gets Ctrl-C too, and has time to save its work."""
    environment = {**os.environ, **variables}
    with subprocess.Popen([BIN / command[0], *command[1:]], cwd=cwd, env=environment) as process:
        while True:
            try:
                return process.wait()
            except KeyboardInterrupt:
                continue


def set_up(purpose: str) -> None:
    """Install what the `purpose` needs, unless that was done since the requirements changed."""
    stamp = ROOT / ".venv" / purpose
    changed = max((ROOT / name).stat().st_mtime for name in ("pyproject.toml", "constraints.txt"))
    if stamp.exists() and stamp.stat().st_mtime >= changed:
        return
    print("Installing into .venv, which takes a few minutes.", flush=True)
    if not any(BIN.glob("python*")):
        venv.create(ROOT / ".venv", with_pip=True)
    install = ["-m", "pip", "install", "--quiet", "--no-compile", "--constraint", "constraints.txt"]
    if status_of("python", *install, "--editable", f".[{EXTRAS[purpose]}]"):
        sys.exit("The installation failed, for the reason above.")
    stamp.touch()


def main(task: str = "", *arguments: str) -> int | str:
    """The exit status, or a message."""
    if sys.version_info < (3, 11):  # noqa: UP036
        return "torchsmc needs Python 3.11 or later."
    if task == "sample":
        set_up("runs")
        return status_of("python", ROOT / "sample.py", *arguments, cwd=None)
    if task not in ("test", "test-all"):
        return __doc__
    set_up("develops")
    linters = ["ruff check .", "ruff format --check .", "mypy", "lint-imports --no-logo"]
    statuses = [status_of(*line.split()) for line in linters]
    tests = ["-m", "pytest", "-rs", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
    tier = ["-m", "not long" if task == "test" else ""]
    return status_of("python", *tests, *tier, *arguments, OMP_NUM_THREADS="1") or max(statuses)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
