"""A private copy of a simulation's input, which reads and writes nothing outside its own folder.

File names are mended on the way, for they may have been typed on Windows.
"""

import re
import shutil
from pathlib import Path, PureWindowsPath

from torchsmc._core.errors import InputError
from torchsmc._core.system import any_length
from torchsmc.groundwater.modflow.files.blocks import WORD, InputFile, words
from torchsmc.groundwater.modflow.twin.packages import PACKAGES
from torchsmc.tables.text import decode

NAME_FILE = "mfsim.nam"
#: The kind of file that each kind of model is given by.
_MODELS = {"GWF6": "flow model", **dict.fromkeys(("GWT6", "GWE6", "PRT6"), "name file")}
_NAME_FILES = set(_MODELS.values())
#: The packages of a flow model that have an input which a parameter may change.
_REWRITTEN = {f"{kind}6" for kind, package in PACKAGES.items() if package.inputs}
_REFERS = re.compile(
    r"""(?im)^.*(?:open/close|filein|fileout|^[\s,]*['"]?(?:list|[a-z][a-z0-9-]*6)\b).*$"""
)
_OLDER = re.compile(r"(?im)^\s*(BAS6|LPF|UPW|BCF6)\s+\d+\s")


def find(folder: Path, name: str) -> Path | None:
    """The file or folder `name` in `folder`, whatever its slashes and letter case; or None."""
    typed = Path(name.replace("\\", "/"))
    path = Path(typed.anchor) if typed.is_absolute() else folder
    for part in typed.parts[typed.is_absolute() :]:
        if not any_length(path / part).exists():
            alike = (entry.name for entry in (sorted(path.iterdir()) if path.is_dir() else ()))
            part = next((entry for entry in alike if entry.casefold() == part.casefold()), part)
        path = any_length(path / part)
    return path if path.exists() else None


def simulation_folder(beside: Path, name: str) -> Path:
    """The folder that holds `mfsim.nam`. `name` is the path of that folder, or of a file in it."""
    if (path := find(beside, str(Path(name).expanduser()))) is None:
        raise InputError(f"modflow.simulation: {beside / name} does not exist.")
    folder = path.parent if path.is_file() else path
    if find(folder, NAME_FILE):
        return folder
    for other in sorted(folder.iterdir()):
        named = other.suffix.casefold() in (".nam", ".mfn") and other.is_file()
        if named and _OLDER.search(other.read_text(encoding="latin-1")):
            raise InputError(
                f"{other} is a model for MODFLOW-2005, NWT or USG, and only MODFLOW 6 can be read. "
                "Convert it with the program mf5to6, which comes with MODFLOW 6."
            )
    below = next((file.parent for file in folder.glob(f"*/{NAME_FILE}")), None)
    raise InputError(f"{folder} has no {NAME_FILE}." + f" There is one in {below}." * bool(below))


class Staging:
    """Copies the simulation in `source` to `target`.

    A file that samples may rewrite is copied anew for each line that names it, so that no change
    reaches another package or model that shares it.

    Attributes:
        names: For each file that was copied, and each such line, its name in the copy.
    """

    def __init__(self, source: Path, target: Path) -> None:
        self.source, self.target = source.resolve(), target
        self.names: dict[tuple[Path, int], str] = {}
        self._outputs: dict[str, str] = {}
        self._open: list[Path] = []
        self._copy(NAME_FILE, "", "name file")

    def _copy(self, name: str, referrer: str, kind: str, rewritten: bool = False) -> str:
        """Copy the file `name` and all the files that it names, and return its name in the copy."""
        path = find(self.source, name)
        if path is None and PureWindowsPath(name).drive:  # The model has moved since.
            parts = PureWindowsPath(name).parts[1:]
            tails = (find(self.source, "/".join(parts[n:])) for n in range(len(parts)))
            path = next(filter(None, tails), None)
        if path is None or not path.is_file():
            if kind == "result":  # One model of the simulation may write it for another.
                return self._output(name)
            raise InputError(f"{referrer} names the file {name!r}, which is not in {self.source}.")
        path = path.resolve()
        if path in self._open:
            raise InputError(f"{referrer} names the file {name!r}, and so includes itself.")
        if (key := (path, len(self.names) * rewritten)) in self.names:
            return self.names[key]
        inside = path.is_relative_to(self.source)
        parts = path.relative_to(self.source).parts if inside else (path.name,)
        local = "/".join(map(_plain, parts)) if referrer else NAME_FILE
        self.names[key] = local = self._unused(local)
        copy = self.target / local
        copy.parent.mkdir(parents=True, exist_ok=True)
        if kind == "binary" or (kind == "result" and not _includes(path)):
            shutil.copyfile(path, copy)
            return local
        text = decode(path.read_bytes(), path)[0]
        if kind in _NAME_FILES or any(map(text.lower().__contains__, ("file", "open/"))):
            self._open.append(path)
            text = _REFERS.sub(lambda line: self._mended(line[0], str(path), kind), text)
            self._open.pop()
        copy.write_text(text + "\n", encoding="utf-8")
        return local

    def _mended(self, line: str, referrer: str, kind: str) -> str:
        """Copy any input file that a `line` names, and return the line with the copy's name."""
        typed, places = words(line), list(WORD.finditer(line))
        keys = [word.upper() for word in typed]
        for number, key in enumerate(keys[:-1]):
            name, listed = typed[number + 1], kind in _NAME_FILES and not number
            if key == "FILEOUT" or (listed and key == "LIST"):
                name = self._output(name)
            elif key == "OPEN/CLOSE":
                name = self._copy(name, referrer, "binary" if "(BINARY)" in keys else kind)
            elif key == "FILEIN":
                role = "package" if keys[0].endswith("6") else "result"
                name = self._copy(name, referrer, role, keys[0] in ("TVK6", "TVS6"))
            elif listed and key.endswith("6") and keys[1] != "FILEIN":
                role = _MODELS.get(key, "package")
                rewritten = role == "flow model" or (kind == "flow model" and key in _REWRITTEN)
                name = self._copy(name, referrer, role, rewritten)
            else:
                continue
            return line[: places[number + 1].start()] + name + line[places[number + 1].end() :]
        return line

    def _unused(self, name: str) -> str:
        """The `name`, with as many underscores after it as make it a free name in the copy."""
        taken = {other.casefold() for other in (*self.names.values(), *self._outputs.values())}
        while name.casefold() in taken or (self.source / name).is_dir() or not name.strip("."):
            name += "_"
        return name

    def _output(self, name: str) -> str:
        """Where the copy writes a file: beside its name file, under a name of its own."""
        if (key := str(PureWindowsPath(name)).casefold()) not in self._outputs:
            self._outputs[key] = self._unused(_plain(name))
        return self._outputs[key]

    def file(self, name: str) -> InputFile:
        """The input file with that `name` in the copy."""
        return InputFile(self.target, name)


def _includes(path: Path) -> bool:
    """Whether a table, an SPC file or what another model wrote is text that names further files."""
    with path.open("rb") as file:
        if b"\0" in file.read(2**20):
            return False
    return bool(re.search(rb"(?i)open/close|filein", path.read_bytes()))


def _plain(name: str) -> str:
    """A file's name without its folders, in characters that every system takes."""
    return re.sub(r"[^A-Za-z0-9_.+-]", "_", PureWindowsPath(name).name)
