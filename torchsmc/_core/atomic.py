"""Files that appear whole or not at all."""

import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsmc._core.errors import InputError

#: Windows's error codes for a file that another program has open.
_IN_USE_CODES = (5, 32, 33)
#: The seconds to wait after each failed try. A virus scanner lets go within these.
_RETRY_SECONDS = (0.05, 0.1, 0.25, 0.5, 1.0, 2.0)
#: The words in which a system or a library says that the disk is full.
_FULL = re.compile(
    r"(?i)no space left|not enough space|disk (is )?full|quota exceeded|file too large"
)


def move(source: Path, target: Path) -> None:
    """Rename a file or a folder, replacing any file at `target`."""
    for wait in (*_RETRY_SECONDS, None):
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE_CODES:
                raise
            if wait is None:
                held = target if target.exists() else source
                raise PermissionError(
                    f"{held} is open in another program, or is read-only, so it is kept as it was. "
                    "Close it."
                ) from error
            time.sleep(wait)


@contextmanager
def _naming_a_full_disk(path: Path) -> Iterator[None]:
    """Turn any library's way to say that the disk is full into one line about the `path`."""
    try:
        yield
    except Exception as error:
        if not (cause := _FULL.search(str(error))):
            raise
        raise OSError(f"The disk is full, so {path} is kept as it was ({cause[0]}).") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path of this writer's own, which becomes `path` once it is whole on the disk."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(6)}.partial")
    try:
        with _naming_a_full_disk(path):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            move(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing_folder(folder: Path) -> Iterator[Path]:
    """A path at which to make a folder, which takes the place of `folder` once it is whole."""
    # Not from tempfile, whose folders on Windows only their owner may read.
    scratch = folder.with_name(f".{folder.name}-{secrets.token_hex(6)}")
    try:
        with _naming_a_full_disk(folder):
            scratch.mkdir()
            yield scratch / "new"
            if folder.exists():
                move(folder, scratch / "old")
            move(scratch / "new", folder)
    finally:
        if (scratch / "old").exists() and not folder.exists():
            move(scratch / "old", folder)
        shutil.rmtree(scratch, ignore_errors=True)


def writable_folder(folder: Path) -> None:
    """Make `folder`, and make sure that files can be written there before any long work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".probe-{secrets.token_hex(6)}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(
            f"Cannot write to the folder {folder}: {cause}. Choose another."
        ) from error
