"""MODFLOW itself, run in scratch copies of the simulation."""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from torchsmc._core.errors import InputError, SolveError
from torchsmc.groundwater.modflow.companions import Companion
from torchsmc.groundwater.modflow.files import outputs
from torchsmc.groundwater.modflow.files.blocks import block, joined, set_options
from torchsmc.groundwater.modflow.files.grids import TooLargeError
from torchsmc.groundwater.modflow.files.inputs import write_sample
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.files.staging import NAME_FILE
from torchsmc.groundwater.modflow.twin.model import TwinModel
from torchsmc.groundwater.modflow.twin.readout import Readout

#: Unless the user sets a timeout, the first run may take this many seconds.
_FIRST_TIMEOUT = 6 * 3600.0
#: Each later run may take this many times as long as the first did, but a minute at least.
_TIMEOUT_FACTOR = 30
#: The statuses after SIGINT, SIGTERM and Windows's Ctrl-C.
_STOPPED = (-2, -15, 0xC000013A)
_UNCONVERGED = re.compile(r"(?i)convergence failure|failed to meet solver|did not converge")


class RefusalError(SolveError):
    """MODFLOW reported an error in its input."""


def find_program(name: str | None, beside: Path) -> Path | None:
    """The path of MODFLOW's executable, which is `mf6` unless a `name` is given, or None.

    A given name is first looked for in the folder `beside`, which holds the problem file. Then come
    the PATH, and the folder in which `make` installs MODFLOW.
    """
    typed = Path((name or "mf6").replace("\\", "/")).expanduser()
    installed = [Path(sys.prefix, "modflow", each) for each in ("bin", "Library/bin")]
    folders = [*[beside.absolute()] * bool(name), Path(), *installed]
    # A problem file may have been written on Windows, or for it.
    names = [typed, typed.with_suffix("") if typed.suffix == ".exe" else Path(f"{typed}.exe")]
    tried = (shutil.which(str(folder / each)) for folder in folders for each in names)
    found = next(filter(None, tried), None)
    return None if found is None else Path(found).absolute()


def stop(process: subprocess.Popen[bytes]) -> None:
    """End a process at once, with all that it has started."""
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        process.kill()


def run(
    executable: Path,
    folder: Path,
    files: Files,
    timeout: float = _FIRST_TIMEOUT,
    running: set[subprocess.Popen[bytes]] | None = None,
    arguments: Sequence[str] = (),
) -> None:
    """Run MODFLOW in `folder`. If it fails, raise `SolveError` with MODFLOW's own words.

    While the process runs it is in the set `running`, so that another thread can stop it.
    """
    running = set() if running is None else running
    with tempfile.TemporaryFile(dir=folder) as log:
        try:
            process = subprocess.Popen(
                [executable, *arguments],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        except OSError as error:
            raise InputError(
                f"The program {executable} cannot be run: {error.strerror}."
            ) from error
        try:
            running.add(process)
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise SolveError(f"MODFLOW did not finish in {timeout:.3g} s") from None
        finally:
            stop(process)
            process.wait()
            running.discard(process)
        log.seek(0)
        said = log.read().decode(errors="replace")
    if status in _STOPPED or "forrtl: error (200)" in said:
        raise KeyboardInterrupt
    if not status and "Normal termination" in said and not _UNCONVERGED.search(said):
        return
    report = " ".join(said.partition("ERROR REPORT:")[2].split()) or " ".join(said.split())[-300:]
    report = report.replace(str(folder), str(files.source))[:700]
    if _UNCONVERGED.search(said) or "WENT DRY" in said:
        raise SolveError(f"MODFLOW found no solution. It says: {report}")
    if "ERROR REPORT" in said or "Fortran runtime error" in said:
        raise RefusalError(f"MODFLOW refuses the model in {files.source}. It says: {report}")
    raise SolveError(f"MODFLOW crashed with status {status}. It says: {report}")


class Program:
    """Runs samples of a `model`, from any number of threads. Each has a folder to itself.

    Attributes:
        runs: The seconds of each run so far.
        running: The processes that are at work.
    """

    def __init__(
        self, executable: Path, source: Source, model: TwinModel, timeout: float | None
    ) -> None:
        self.executable, self.source, self.model = executable, source, model
        self.timeout, self.runs = timeout, list[float]()
        self.running: set[subprocess.Popen[bytes]] = set()
        self._scratch = tempfile.TemporaryDirectory(prefix="torchsmc-", ignore_cleanup_errors=True)
        self._idle: dict[tuple[bool, bool, float], list[Path]] = {}

    def new_folder(self, closure: float = 0.0) -> Path:
        """A new copy of the simulation, in which a `closure` but 0 replaces the model's own."""
        folder = Path(tempfile.mkdtemp(dir=self._scratch.name))
        shutil.copytree(self.source.files.folder, folder, dirs_exist_ok=True)
        _set_solver(self.source, folder, closure)
        if self.source.shortened:
            _shorten(self.source, folder)
        return folder

    def run_in(self, folder: Path) -> None:
        """Run MODFLOW in one of its copies, within the timeout, and note the seconds in `runs`."""
        usual = max(60, _TIMEOUT_FACTOR * self.runs[0]) if self.runs else _FIRST_TIMEOUT
        began = time.perf_counter()
        try:
            run(self.executable, folder, self.source.files, self.timeout or usual, self.running)
        finally:
            self.runs.append(time.perf_counter() - began)

    @contextmanager
    def _folder(self, sampled: bool, gauged: bool, closure: float) -> Iterator[Path]:
        """Lend an idle copy of the simulation that was set up for such a run, or a new copy."""
        idle = self._idle.setdefault((sampled, gauged, closure), [])
        try:
            folder = idle.pop()
        except IndexError:
            folder = self.new_folder(closure)
        try:
            yield folder
        finally:
            idle.append(folder)

    def answers(
        self,
        theta: np.ndarray | None,
        readout: Readout,
        closure: float = 0.0,
        companions: Sequence[Companion] = (),
    ) -> np.ndarray:
        """Run MODFLOW for one `theta`, and return the answers `[m]` to the `readout`.

        Without `theta`, the user's files are run as they are. A dry cell reads `readout.dry`. A
        `closure` other than 0 replaces the model's own for the heads. The readings of any
        `companions` follow the answers.
        """
        model, source = self.model, self.source
        start = model.cells.start[: model.size]
        if theta is not None and not np.isfinite(theta).all():
            raise SolveError("a parameter was not finite")
        with self._folder(theta is not None, bool(readout.gauges), closure) as folder:
            if theta is not None:
                write_sample(source, model, folder, theta)
                start = start + np.append(theta, 0)[model.cell_places.get("strt", -1)]
            outputs.ask(source, folder, readout.gauges)
            outputs.clear(folder)
            for each in companions:
                each.ask(folder)
            self.run_in(folder)
            answers = outputs.read(source, folder, readout, start)
            return np.concatenate([answers, *(each.written(folder) for each in companions)])


def _set_solver(source: Source, folder: Path, closure: float) -> None:
    """Make the copy in `folder` stop if it does not converge, and use any `closure` but 0."""
    set_options(folder, NAME_FILE, "OPTIONS", {"CONTINUE": None})
    for kind, name, *_ in source.files.simulation.lines("SOLUTIONGROUP") if closure else ():
        if kind.upper() == "IMS6":
            outer = {"OUTER_HCLOSE": None, "OUTER_DVCLOSE": closure, "OUTER_MAXIMUM": 1000}
            inner = {"INNER_HCLOSE": None, "INNER_DVCLOSE": closure / 100, "INNER_MAXIMUM": 500}
            set_options(folder, name, "NONLINEAR", outer)
            set_options(folder, name, "LINEAR", inner)


def _shorten(source: Source, folder: Path) -> None:
    """Make the copy in `folder` end with the last period of a shortened `source`."""
    timing, count = source.timing, source.whens[-1].period + 1
    lines = map(joined, timing.lines("PERIODDATA")[:count])
    changes = timing.changed_options("DIMENSIONS", {"NPER": count})
    changes[timing.blocks("PERIODDATA")[0].span] = block("PERIODDATA", lines)
    (folder / timing.name).write_text(timing.replaced(changes), "utf-8")


def read_source(files: Files, executable: Path | None) -> Source:
    """Read the `files`. If that fails and MODFLOW refuses them too, report MODFLOW's words."""
    try:
        return Source(files)
    except InputError as error:
        with suppress(SolveError):
            try:
                if executable is not None and not isinstance(error, TooLargeError):
                    run(executable, files.folder, files, timeout=20)
            except RefusalError as refusal:
                raise InputError(f"{refusal} Our own reading says: {error}") from error
        raise
