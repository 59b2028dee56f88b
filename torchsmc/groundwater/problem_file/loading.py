"""Reading the problem file, with errors that name its keys."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from torchsmc._core.errors import InputError
from torchsmc._core.system import any_length
from torchsmc.groundwater.problem_file.quantities import Section, Settled
from torchsmc.groundwater.problem_file.schema import VERSION, ProblemFile
from torchsmc.tables.text import decode, read_bytes
from torchsmc.tables.units import Units

Entry = TypeVar("Entry", bound=Section)
MAX_BYTES = 4 * 10**6
#: The parser's time grows as the square of a dotted key's parts.
_LONG_KEY = re.compile(r"(?:\.[^.=,\n]{1,200}){64}")


class Document:
    """A problem file that has been parsed.

    Attributes:
        draft: Its keys, with each number as it is written, whatever its unit.
        content: Its keys as TOML gives them.
        files: The path of each file that has been looked for, by the name that is typed.
        simulations: The checksum of each MODFLOW simulation that has been read, by that name.
    """

    def __init__(self, path: Path) -> None:
        self.path, content = path, read_bytes(path)
        self.files, self.simulations = dict[str, Path](), dict[str, str]()
        if len(content) > MAX_BYTES:
            raise InputError(
                f"{path} is over {MAX_BYTES / 1e6:.0f} MB, the limit of a problem file."
            )
        self.text = text = decode(content, path)[0].replace("\xa0", " ")
        if _LONG_KEY.search(re.sub(r"(?m)^\s?#.*", "", text)):
            raise InputError(f"{path} has a key of over 64 dotted parts; none has more than four.")
        try:
            self.content = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path} is not valid TOML: {str(error)[:200]}. Text needs straight quotes, and so "
                "does a number with a unit; numbers need a decimal point, and a Windows path "
                "forward slashes or 'single quotes'."
            ) from error
        if isinstance(version := self.content.get("version"), int) and version > VERSION:
            raise InputError(
                f"{path} has format version {min(version, 10**9)}, and this torchsmc reads up to "
                f"{VERSION}. Upgrade torchsmc."
            )
        self.draft = self.converted(None)

    def converted(self, units: Units | None) -> ProblemFile:
        """The file's validated keys, with every number in `units`, or as written for None."""
        try:
            return ProblemFile.model_validate(self.content, context=units)
        except ValidationError as error:
            raise InputError(f"{self.path}: {_complaint(error.errors()[0])}") from error

    def entry(self, kind: type[Entry], key: str, number: int, context: Settled) -> Entry:
        """Validate entry `number` of `[[key]]` again, now that `context` has its numbers' units."""
        try:
            return kind.model_validate(self.content[key][number], context=context)
        except ValidationError as error:
            first: Any = error.errors()[0]
            where = first | {"loc": (key, number, *first["loc"])}
            raise InputError(f"{self.path}: {_complaint(where)}") from error

    def beside(self, name: str) -> Path:
        """The path that the problem file calls `name`, which may have been typed on Windows."""
        path = any_length(self.path.parent / Path(name).expanduser())
        self.files[name] = path if path.exists() else self.path.parent / name.replace("\\", "/")
        return self.files[name]


def _complaint(error: Any) -> str:
    """A sentence for the user, from one of pydantic's validation errors."""
    keys = [str(key + 1 if isinstance(key, int) else key) for key in error["loc"]]
    place = ".".join(key for key in keys if not key.startswith("<")) or "the top level"
    if error["type"] == "missing":
        return f"{place} is missing; add it."
    if error["type"] == "value_error":
        return f"in {place}, {error['ctx']['error']}"
    if error["type"] == "tuple_type" and len(keys) == 1:
        return f"write each one under its own [[{place}]], with double brackets."
    huge = isinstance(error["input"], int) and abs(error["input"]) > 10**100
    given = "a huge number" if huge else repr(error["input"])[:80]
    if error["type"] == "union_tag_invalid":
        return f"{place} cannot be {given}."
    if error["type"] == "model_type":
        return f"{place} must be a table of keys, not {given}."
    return f"{place} is {given}. {error['msg']}."
