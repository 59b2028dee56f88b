"""MODFLOW itself, run in scratch copies of the simulation."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchsmc._core.errors import InputError, SolveError
from torchsmc.flow.layered.model import Model
from torchsmc.flow.layered.readout import Readout
from torchsmc.modflow import outputs
from torchsmc.modflow.blocks import InputFile, block
from torchsmc.modflow.inputs import write_sample
from torchsmc.modflow.reading import Files, Source
from torchsmc.modflow.staging import NAME_FILE

#: Unless the user says, the first run may take this many seconds, and later ones so many times as
#: long as it did, but a minute at least.
_FIRST, _PATIENCE = 6 * 3600.0, 30
_UNCONVERGED = re.compile(r"(?i)convergence failure|failed to meet solver|did not converge")
_QUIET = dict.fromkeys(("PRINT_INPUT", "PRINT_FLOWS"))


def find_program(name: str | None, beside: Path) -> Path | None:
    """Beside the problem file, on the PATH, or where `make` installs it."""
    typed = Path((name or "mf6").replace("\\", "/")).expanduser()
    installed = Path(sys.prefix, "modflow", "bin", typed)
    tried = [*[beside / typed] * bool(name), typed, installed]
    found = next(
        filter(None, (shutil.which(path.absolute() if path != typed else path) for path in tried)),
        None,
    )
    return None if found is None else Path(found).absolute()


def run(executable: Path, folder: Path, files: Files, timeout: float = _FIRST) -> None:
    """Raises `SolveError` if it does not finish, and `InputError` if MODFLOW refuses its input."""
    try:
        done = subprocess.run(
            [executable], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise SolveError(f"MODFLOW did not finish in {timeout:.3g} s") from None
    except OSError as error:
        raise InputError(f"The program {executable} cannot be run: {error.strerror}.") from error
    if done.returncode in (-2, -15):
        raise KeyboardInterrupt
    said = (done.stdout + done.stderr).decode(errors="replace")
    if not done.returncode and "Normal termination" in said and not _UNCONVERGED.search(said):
        return
    report = " ".join(said.partition("ERROR REPORT:")[2].split()) or " ".join(said.split())[-300:]
    report = report.replace(str(folder), str(files.source))[:700]
    if _UNCONVERGED.search(said) or "WENT DRY" in said or done.returncode < 0:
        raise SolveError(f"MODFLOW found no solution. It says: {report}")
    raise InputError(f"MODFLOW refuses the model in {files.source}. It says: {report}")


class Program:
    """Runs samples of a `model`, from any number of threads. Each has a folder to itself.

    Attributes:
        runs: The seconds of each run so far.
    """

    def __init__(
        self, executable: Path, source: Source, model: Model, timeout: float | None
    ) -> None:
        self.executable, self.source, self.model = executable, source, model
        self.timeout, self.runs = timeout, list[float]()
        self._scratch = tempfile.TemporaryDirectory(prefix="torchsmc-")
        self._idle: dict[tuple[bool, float], list[Path]] = {}

    @contextmanager
    def _folder(self, flows: bool, closure: float) -> Iterator[Path]:
        idle = self._idle.setdefault((flows, closure), [])
        try:
            folder = idle.pop()
        except IndexError:
            folder = Path(tempfile.mkdtemp(dir=self._scratch.name))
            shutil.copytree(self.source.files.folder, folder, dirs_exist_ok=True)
            _set_up(self.source.files, folder, flows, closure)
        try:
            yield folder
        finally:
            idle.append(folder)

    def answers(
        self, log_k: np.ndarray, log_factors: np.ndarray, readout: Readout, closure: float = 0.0
    ) -> np.ndarray:
        """`[m]`, NaN for a dry cell. A `closure` overrides the model's own for the heads."""
        if not np.isfinite(np.exp(np.abs(np.append(log_k, log_factors)))).all():
            raise SolveError("a conductivity was not finite")
        with self._folder(bool(readout.gauges), closure) as folder:
            write_sample(self.source, self.model, folder, log_k, log_factors)
            usual = max(60, _PATIENCE * self.runs[0]) if self.runs else _FIRST
            began = time.perf_counter()
            try:
                run(self.executable, folder, self.source.files, self.timeout or usual)
            finally:
                self.runs.append(time.perf_counter() - began)
            return outputs.read(self.source, folder, readout)


def _set_up(files: Files, folder: Path, flows: bool, closure: float) -> None:
    """Have it save what is read and no more, and stop where it does not converge."""

    def change(name: str | os.PathLike[str], part: str, options: dict) -> None:
        (folder / name).write_text(InputFile(folder / name).with_options(part, options), "utf-8")

    named = files.model.path.relative_to(files.folder)
    change(NAME_FILE, "OPTIONS", {"CONTINUE": None})
    change(named, "OPTIONS", _QUIET | {"SAVE_FLOWS": ""})
    change(named, "PACKAGES", {"OC6": "torchsmc.oc"})
    saved = [f"HEAD FILEOUT {outputs.HEADS}", *[f"BUDGET FILEOUT {outputs.FLOWS}"] * flows]
    when = ["SAVE HEAD ALL", *["SAVE BUDGET ALL"] * flows]
    (folder / "torchsmc.oc").write_text(block("OPTIONS", saved) + block("PERIOD 1", when))
    for kind, name, *_ in files.simulation.lines("SOLUTIONGROUP") if closure else ():
        if kind.upper() == "IMS6":
            outer = {"OUTER_HCLOSE": None, "OUTER_DVCLOSE": closure, "OUTER_MAXIMUM": 1000}
            inner = {"INNER_HCLOSE": None, "INNER_DVCLOSE": closure / 100, "INNER_MAXIMUM": 500}
            for part, options in (("NONLINEAR", outer), ("LINEAR", inner)):
                if not InputFile(folder / name).blocks(part):
                    with (folder / name).open("a") as file:
                        file.write("\n" + block(part, []))
                change(name, part, options)
