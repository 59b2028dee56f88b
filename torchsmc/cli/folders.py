"""Choosing the result's folder, so that nothing is overwritten unasked."""

import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchsmc._core.atomic import writable_folder
from torchsmc._core.errors import InputError
from torchsmc._core.identity import changes, mark
from torchsmc.cli.options import RunOptions
from torchsmc.report.files import OUTPUTS
from torchsmc.run.saving import result_files as results
from torchsmc.run.saving.saved_run import has_saved_run

#: The subfolder of a result that holds an unfinished run's saved states.
CHECKPOINT = "checkpoint"
#: The file that a run locks while it works in the folder.
_LOCK = ".lock"
#: A request has these options only if they are not at their defaults.
_UNLESS_DEFAULT = ("start", "chains", "coarse_grid", "descents")


def is_finished(folder: Path) -> bool:
    """Whether the folder holds a result, and no run that is still to be resumed."""
    return any((folder / name).exists() for name in OUTPUTS[:-1]) and not has_saved_run(
        folder / CHECKPOINT
    )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of the `folder`. The system lets go of the lock if this one is killed."""
    writable_folder(folder)
    try:
        held = FileLock(folder / _LOCK, timeout=0).acquire()
    except Timeout:
        raise InputError(
            f"Another run is at work in {folder}. Wait for it, or choose another --out."
        ) from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):  # Windows keeps a file that is open.
                (folder / _LOCK).unlink()


def _in_use(folder: Path) -> bool:
    if not (folder / _LOCK).exists():
        return False
    try:
        with locked(folder):
            return False
    except InputError:
        return True


def default_folder(name: str, options: RunOptions) -> Path:
    """The first unused folder of results/name, results/name-2, ….

    With `--resume` or `--overwrite` it is the used one before that, if there is one.
    """
    previous = None
    for number in itertools.count(1):
        folder = Path("results") / (name if number == 1 else f"{name}-{number}")
        if not (is_finished(folder) or has_saved_run(folder / CHECKPOINT) or _in_use(folder)):
            break
        previous = folder
    return previous if previous and (options.resume or options.overwrite) else folder


def claim(folder: Path, options: RunOptions, request: dict[str, Any]) -> bool:
    """Make `folder` ready for this run. Returns False if the run has finished there already."""
    if has_saved_run(folder / CHECKPOINT):
        if options.overwrite and not options.resume:
            clear_checkpoint(folder)
        elif not options.resume:
            raise InputError(
                f"{folder} holds an unfinished run. Add --resume to go on with it, or --overwrite "
                "to start afresh, or choose another --out."
            )
    elif is_finished(folder) and not options.overwrite:
        if options.resume:
            _check_whole(folder)
        changed = _changes(folder, request) if options.resume else "?"
        if not changed:
            return False
        other = f" of another run: {changed}" if changed != "?" else ""
        raise InputError(
            f"{folder} holds a finished result{other}. Choose another --out, or add --overwrite."
        )
    return True


def _check_whole(folder: Path) -> None:
    try:
        results.read(folder)
    except InputError as error:
        raise InputError(
            f"{error} Nothing is left to resume; add --overwrite to run it again."
        ) from error


def _changes(folder: Path, request: dict[str, Any]) -> str:
    """How the `request` differs from the finished run's: "" if not at all, "?" if unknown."""
    try:
        saved = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["settings"][
            "request"
        ]
    except (OSError, ValueError, KeyError):
        return "?"
    given = json.loads(json.dumps(request))
    # An earlier release recorded fewer facts; what it did record must be the same.
    known = {key: value for key, value in given.items() if key in (*saved, *_UNLESS_DEFAULT)}
    found = changes(saved.pop("inputs", {}), known.pop("inputs", {}))
    # With its defaults filled in, the file tells nothing new once one of its own keys has changed.
    sites = saved.pop("site", {}), known.pop("site", {})
    return "; ".join([*(found or changes(*sites)), *changes(_marked(saved), _marked(known))])


def _marked(request: dict[str, Any]) -> dict[str, Any]:
    """The `request`, with each of its checksums as a mark under the name of what it covers."""
    marked = {}
    for key, value in request.items():
        name = key.removeprefix("checksum of the ").removesuffix("_checksum")
        marked[name] = value if name == key else mark(value)
    return marked


def clear_checkpoint(folder: Path) -> None:
    """Remove the saved states, the newest last, and nothing else."""
    for saved in (*(folder / CHECKPOINT).glob("chain-[0-9]*/"), folder / CHECKPOINT):
        for path in sorted(saved.glob("*-[0-9]*.safetensors*")):
            path.unlink(missing_ok=True)
        if saved.is_dir() and not any(saved.iterdir()):
            saved.rmdir()
