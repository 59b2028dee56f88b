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
from torchsmc.groundwater.problem_file.inputs import of_the_samples
from torchsmc.problem.base import Problem
from torchsmc.report.files import FILES, OUTPUTS, missing_files
from torchsmc.run.posterior import Posterior
from torchsmc.run.saving import result_files as results
from torchsmc.run.saving.saved_run import has_saved_run

#: The subfolder of a result that holds an unfinished run's saved states.
CHECKPOINT = "checkpoint"
#: The file that a run locks while it works in the folder.
_LOCK = ".lock"
#: A request has these options only if they are not at their defaults.
_UNLESS_DEFAULT = ("start", "chains", "coarse_grid", "descents")


def holds_result(folder: Path) -> bool:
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
        if not (holds_result(folder) or has_saved_run(folder / CHECKPOINT) or _in_use(folder)):
            break
        previous = folder
    return previous if previous and (options.resume or options.overwrite) else folder


def claim(folder: Path, options: RunOptions, request: dict[str, Any]) -> bool:
    """Make `folder` ready for this run. Returns False if it holds that run's samples already."""
    if has_saved_run(folder / CHECKPOINT):
        if options.overwrite and not options.resume:
            clear_checkpoint(folder)
        elif not options.resume:
            raise InputError(
                f"{folder} holds an unfinished run. Add --resume to go on with it, or --overwrite "
                "to start afresh, or choose another --out."
            )
    elif holds_result(folder) and not options.overwrite:
        if not options.resume and lacks_files(folder):
            raise InputError(
                f"{folder} holds a result that lacks some of its files. Add --resume to write "
                "them, or --overwrite to start afresh, or choose another --out."
            )
        saved = _stored_settings(folder).get("request") if options.resume else None
        changed = saved and _changes(_of_the_samples(saved), _of_the_samples(request))
        if saved and not changed:
            return False
        other = f" of another run: {changed}" if changed else ""
        raise InputError(
            f"{folder} holds a finished result{other}. Choose another --out, or add --overwrite."
        )
    return True


def lacks_files(folder: Path) -> bool:
    """Whether the `folder` has a summary of a result, and not all the files that go with it."""
    return bool(missing_files(folder, _summarised_settings(folder)))


def awaits_files_of(folder: Path, posterior: Posterior) -> bool:
    """Whether the `folder` holds the samples of that `posterior`, and lacks some of its files."""
    if holds_result(folder) and (lacks_files(folder) or not _summarised_settings(folder)):
        with suppress(InputError):
            return Posterior.load(folder).coordinates.equal(posterior.coordinates)
    return False


def outdated(folder: Path, problem: Problem, options: RunOptions, request: dict[str, Any]) -> str:
    """Why the files beside the samples in `folder` are not this run's; empty if they are."""
    settings, exports = _stored_settings(folder), problem.model and problem.model.exports
    saved, wanted = settings["request"], [f"{exports}/sample-{n}" for n in options.export]
    if changed := _changes(saved, request):
        return changed
    if FILES not in settings and (problem.questions or problem.request):
        return "an earlier release wrote it, and did not record all that its answers are for"
    if _summarised_settings(folder) != settings:
        return f"its {results.SUMMARY} is missing, or is not its own"
    if missing := missing_files(folder, settings, wanted):
        return f"it lacks {', '.join(missing)}"
    is_cut = settings.get("cut_short") and not options.time
    return "the time ran out before all its samples were solved again" if is_cut else ""


def _stored_settings(folder: Path) -> dict[str, Any]:
    """The settings that the `folder`'s netCDF file holds. A file that is damaged is refused."""
    try:
        return results.read(folder)[1]["settings"]
    except InputError as error:
        raise InputError(
            f"{error} Nothing is left to resume; add --overwrite to run it again."
        ) from error


def _summarised_settings(folder: Path) -> dict[str, Any]:
    """The settings in the `folder`'s `summary.json`; none if that cannot be read."""
    try:
        return json.loads((folder / results.SUMMARY).read_text(encoding="utf-8"))["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _of_the_samples(request: dict[str, Any]) -> dict[str, Any]:
    """The part of a `request` on which the samples depend, which leaves out the questions."""
    return {
        key: of_the_samples(entry) if key in ("inputs", "site") else entry
        for key, entry in request.items()
        if not key.endswith("to predict")
    }


def _changes(saved: dict[str, Any], request: dict[str, Any]) -> str:
    """How the `request` differs from the one that is `saved`; empty if not at all."""
    saved, given = dict(saved), json.loads(json.dumps(request))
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
