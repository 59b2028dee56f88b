"""Choosing the result's folder, so that nothing is overwritten unasked."""

import itertools
import json
from pathlib import Path
from typing import Any

from torchsmc.cli.options import RunOptions
from torchsmc.errors import InputError
from torchsmc.io.atomic import writable_folder
from torchsmc.io.saved_runs import has_saved_run

CHECKPOINT = "checkpoint"
OUTPUTS = ("posterior.nc", "summary.json", "report.png", "predictions.csv")


def is_finished(folder: Path) -> bool:
    """Whether the folder holds a result, and no run that is still to be resumed."""
    return any((folder / name).exists() for name in OUTPUTS) and not has_saved_run(
        folder / CHECKPOINT
    )


def default_folder(name: str, options: RunOptions) -> Path:
    """The first of results/name, results/name-2, … that is free; or the last one that is not."""
    previous = None
    for number in itertools.count(1):
        folder = Path("results") / (name if number == 1 else f"{name}-{number}")
        if not is_finished(folder) and not has_saved_run(folder / CHECKPOINT):
            break
        previous = folder
    return previous if previous and (options.resume or options.overwrite) else folder


def claim(folder: Path, options: RunOptions, request: dict[str, Any]) -> bool:
    """Make `folder` ready for this run. Returns False if the run has finished there already."""
    writable_folder(folder)
    if has_saved_run(folder / CHECKPOINT):
        if options.overwrite and not options.resume:
            clear_checkpoint(folder)
        elif not options.resume:
            raise InputError(
                f"{folder} holds an unfinished run. Add --resume to go on with it, or --overwrite "
                "to start afresh, or choose another --out."
            )
    elif is_finished(folder) and not options.overwrite:
        changes = _changes(folder, request) if options.resume else "?"
        if not changes:
            return False
        other = f" of another run: {changes}" if changes != "?" else ""
        raise InputError(
            f"{folder} holds a finished result{other}. Choose another --out, or add --overwrite."
        )
    return True


def _changes(folder: Path, request: dict[str, Any]) -> str:
    try:
        saved = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["settings"][
            "request"
        ]
    except (OSError, ValueError, KeyError):
        return "?"
    given = json.loads(json.dumps(request))
    changed = [key for key in given if saved.get(key) != given[key]]
    return "; ".join(f"{key} was {saved.get(key)} and is now {given[key]}" for key in changed)


def clear_checkpoint(folder: Path) -> None:
    """Remove the saved states, the newest last, and nothing else."""
    for path in sorted((folder / CHECKPOINT).glob("*-[0-9]*.safetensors*")):
        path.unlink()
    if (folder / CHECKPOINT).is_dir() and not any((folder / CHECKPOINT).iterdir()):
        (folder / CHECKPOINT).rmdir()
