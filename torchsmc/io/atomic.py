"""Files that appear whole or not at all."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsmc._core.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path of this writer's own, which becomes `path` once it is whole on the disk."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(6)}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except Exception as error:  # Each library that writes has its own way to say it.
        if not re.search(
            r"(?i)no space left|disk (is )?full|quota exceeded|file too large", str(error)
        ):
            raise
        cause = getattr(error, "strerror", None) or error
        raise OSError(f"The disk is full, so {path} is kept as it was ({cause}).") from error
    finally:
        temporary.unlink(missing_ok=True)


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
