"""Wine and a Windows Python, set up once in .venv/wine."""

import os
import shutil
import subprocess

from tests.helpers import ROOT

HOME = ROOT / ".venv/wine"
PYTHON, PREFIX = HOME / "python", HOME / "prefix"
PACKAGES = ["wine", "wine64", "clang", "lld", "gcc-mingw-w64-x86-64-win32"]
ENVIRONMENT = {
    **{name: value for name, value in os.environ.items() if not name.startswith("PYTHON")},
    "WINEPREFIX": str(PREFIX),
    "WINEDEBUG": "-all",
    "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
    "WINEPATH": f"{PYTHON};{PYTHON}/Library/bin",
    "KMP_AFFINITY": "disabled",
    "OMP_NUM_THREADS": "1",
    "LANG": "C.UTF-8",
}
# Extensions in Rust need this function of Windows 10, which Wine 8 lacks.
RANDOM = """
unsigned char SystemFunction036(void *, unsigned long);
__declspec(dllexport) int ProcessPrng(void *to, __SIZE_TYPE__ n) { return SystemFunction036(to, n);
}
"""


def named(path):
    """As Windows sees it."""
    return "Z:" + str(path).replace("/", "\\")


def start(*command, cwd=None, **variables):
    """Its streams are pipes, for Wine cannot give Python a file in their place."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(
        ["wine", *map(str, command)], cwd=cwd, env=ENVIRONMENT | variables, **pipes
    )


def run(*command, **keywords):
    with start(*command, **keywords) as process:
        out, errors = (each.decode("cp1252", "replace") for each in process.communicate())
    assert process.returncode == 0, out[-3000:] + errors[-3000:]
    return out


def set_up():
    """Returns the path of python.exe."""
    if not all(map(shutil.which, ("wine", "clang", "lld-link", "x86_64-w64-mingw32-gcc"))):
        apt = ["sudo"] * bool(os.geteuid()) + ["apt-get", "--yes", "--no-install-recommends"]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "install", *PACKAGES], check=True)
    if not (HOME / "ready").exists():
        shutil.rmtree(HOME, ignore_errors=True)
        create = ["micromamba", "create", "--yes", "--platform", "win-64", "--prefix", PYTHON]
        subprocess.run([*create, "--channel", "conda-forge", "python=3.11"], check=True)
        shutil.rmtree(PYTHON / "lib", ignore_errors=True)  # It would hide Lib.
        run("winecfg", "-v", "win10")
        system = PREFIX / "drive_c/windows/system32"
        if not (shim := system / "bcryptprimitives.dll").exists():
            compiler = ["x86_64-w64-mingw32-gcc", "-shared", "-xc", "-", "-o", shim, "-ladvapi32"]
            subprocess.run(compiler, input=RANDOM.encode(), check=True)
        # A virtual environment's python.exe finds these as it would on Windows.
        for library in ("ucrtbase", "vcruntime140*", "msvcp140*", "concrt140", "vcomp140"):
            for path in PYTHON.glob(f"{library}.dll"):
                (system / path.name).unlink(missing_ok=True)
                shutil.copy(path, system)
        run(PYTHON / "python.exe", "-m", "ensurepip")
        (HOME / "ready").touch()
    return PYTHON / "python.exe"


def with_the_wheel():
    """The python.exe of an environment that has the wheel from dist/, and pytest."""
    folder, (wheel,) = HOME / "with the wheel", (ROOT / "dist").glob("*win_amd64.whl")
    python, stamp = folder / "Scripts/python.exe", folder / "installed"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
    if not stamp.exists():
        run(set_up(), "-m", "venv", named(folder))
        wanted = [f"{named(wheel)}[gis,modflow]", "pytest", "hypothesis"]
        run(*install, "--constraint", "constraints.txt", *wanted, cwd=ROOT)
    elif stamp.stat().st_mtime < wheel.stat().st_mtime:
        run(*install, "--no-deps", "--force-reinstall", named(wheel))
    stamp.touch()
    return python
