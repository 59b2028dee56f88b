"""Compiles the C kernels, once for each vector width. The wheel's build runs this file alone."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent / "c"
#: The compiler's flags for each width of a vector, in bytes.
WIDTHS = {16: [], 32: ["-mavx2", "-mfma"], 64: ["-mavx512f", "-mfma"]}
REALS = ("double", "float")
_FLAGS = ["-std=gnu11", "-O2", "-ftree-vectorize", "-fno-math-errno", "-shared", "-fPIC"]


class BuildError(RuntimeError):
    """There is no C compiler, or it failed."""


def library(folder: Path, width: int, real: str) -> Path:
    """Where that build belongs. Its name changes with the source, so a stale one is never used."""
    source = b"".join(path.read_bytes() for path in sorted(SOURCES.parents[1].glob("**/c/*.[ch]")))
    mark = hashlib.sha256(source).hexdigest()[:10]
    return folder / f"solver-{platform.machine()}-{width}-{real}-{mark}.so"


def build(folder: Path, flags: Sequence[str] = ()) -> list[Path]:
    """Compile whatever `folder` lacks, with `$CC` or the system's compiler; return every build."""
    found = next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
    compiler = shlex.split(os.environ.get("CC") or found)
    widths = list(WIDTHS) if platform.machine() in ("x86_64", "AMD64") else [16]
    paths = {(width, real): library(folder, width, real) for width in widths for real in REALS}

    def compiled(width: int, real: str) -> Path:
        path = paths[width, real]
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                made = Path(scratch, path.name)
                options = [*_FLAGS, *WIDTHS[width], f"-DWIDTH={width}", f"-DREAL={real}", *flags]
                command = [*compiler, *options, str(SOURCES / "solver.c"), "-o", str(made), "-lm"]
                subprocess.run(command, check=True, capture_output=True, text=True)
                made.replace(path)
        return path

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(compiled, *zip(*paths, strict=True)))
    except subprocess.CalledProcessError as error:
        raise BuildError(f"{compiler[0]} failed: {error.stderr.strip()[-500:]}") from error
    except OSError as error:
        raise BuildError(str(error)) from error
