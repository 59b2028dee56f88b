"""MODFLOW's arrays: CONSTANT, INTERNAL or OPEN/CLOSE, whole or by layers, as text or binary."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.files.blocks import Block, InputFile, number, text_of, words

_RECORD = re.compile(r"(?m)^[ \t]*[A-Za-z_].*")
_HEADER = np.dtype([("step", "2i4"), ("times", "2f8"), ("text", "S16"), ("sizes", "3i4")])
_INTEGERS = re.compile(r"i(domain|celltype|convert|rch|evt|ac|hc)|ja")
_PER_LINE = 10


class Shape(NamedTuple):
    """An array's `size`, its `layers`, and the length of a `row` of one layer, if any."""

    size: int
    layers: int = 1
    row: int = 0


class Array(NamedTuple):
    """An array's `values`, or the name of its series of arrays, and its `text` in its block."""

    values: np.ndarray | str
    text: str


def arrays_in(file: InputFile, block: Block, shape_of: Callable[[str], Shape]) -> dict[str, Array]:
    """The arrays of a `block`, by their names in lower case.

    `shape_of` gives the shape for a name, and raises `KeyError` for a name that is not known.
    """
    records = list(_RECORD.finditer(block.body))
    ends = [record.start() for record in records[1:]] + [len(block.body)]
    arrays, place = {}, 0
    while place < len(records):
        (name, *rest), first = [word.lower() for word in words(records[place][0])], place
        try:
            shape = shape_of(name)
        except KeyError:
            raise InputError(
                f"{file.name} has an array {name[:40]!r}, which is not known."
            ) from None
        values: np.ndarray | str
        if rest[:1] == ["timearrayseries"]:
            values = rest[1]
        elif "netcdf" in rest:
            raise InputError(
                f"{file.name} takes {name.upper()} from a NetCDF file, and NetCDF input cannot be "
                "read. Write the model's arrays as text or as binary files."
            )
        else:
            layers, parts = shape.layers if "layered" in rest else 1, []
            row = shape.row * ("layered" in rest or name == "top")
            for place in range(first + 1, first + 1 + layers):
                if place == len(records):
                    raise InputError(f"{file.name} ends before all of {name.upper()} is given.")
                data = block.body[records[place].end() : ends[place]]
                parts.append(read(file, name, records[place][0], data, shape.size // layers, row))
            values = np.concatenate(parts)
        arrays[name] = Array(values, block.body[records[first].start() : ends[place]].rstrip())
        place += 1
    return arrays


def read(file: InputFile, name: str, record: str, data: str, size: int, row: int = 0) -> np.ndarray:
    """One array, from its control `record` and the `data` after that. A FACTOR of 0 is 1."""
    given = words(record)
    keys, whole = [word.upper() for word in given], bool(_INTEGERS.fullmatch(name))
    try:
        if keys[0] == "CONSTANT":
            return np.full(size, number(given[1]), int if whole else float)
        if keys[0] not in ("INTERNAL", "OPEN/CLOSE"):
            raise ValueError(f"{given[0][:40]!r} is not CONSTANT, INTERNAL or OPEN/CLOSE")
        if "(BINARY)" in keys:
            values = _binary(file.folder / given[1], size, "i4" if whole else "f8")
        else:
            values = numbers(
                data if keys[0] == "INTERNAL" else text_of(file.folder / given[1]), size, row
            )
        factor = number(given[keys.index("FACTOR") + 1]) if "FACTOR" in keys else 1
    except (ValueError, IndexError) as error:
        raise InputError(f"{name.upper()} in {file.name} cannot be read: {error}.") from None
    return (values * (factor or 1)).astype(int if whole else float)


def numbers(text: str, size: int, row: int = 0) -> np.ndarray:
    """The first `size` numbers of a `text`, as Fortran reads them, with repeats such as `3*1.5`.

    If `row` is not 0, each row of that length begins on a new line. The rest of the line on which a
    row or the array ends is ignored.
    """
    try:
        if len(plain := np.array(text.split(), float)) == size:
            return plain
    except ValueError:
        pass
    values: list[float] = []
    for line in text.split("\n"):
        stop = min((len(values) // row + 1) * row, size) if row else size
        for word in words(line.replace(";", " ")):
            count, _, value = word.rpartition("*")
            if len(values) < stop:
                values += [number(value)] * min(int(count or 1), stop - len(values))
        if len(values) == size:
            return np.array(values)
    raise ValueError(f"it has {len(values):,} numbers, and needs {size:,}")


def _binary(path: Path, size: int, kind: str) -> np.ndarray:
    """`size` numbers of the dtype `kind` from a binary file, in one record or in several."""
    content, parts, place = path.read_bytes(), list[np.ndarray](), 0
    while (missing := size - sum(map(len, parts))) > 0:
        count = int(np.frombuffer(content, _HEADER, 1, place)["sizes"][0, :2].prod())
        count = count if 0 < count < missing else missing
        parts.append(np.frombuffer(content, kind, count, place := place + _HEADER.itemsize))
        place += parts[-1].nbytes
    return np.concatenate(parts)


def written(name: str, values: np.ndarray) -> str:
    """The text of the array `name` for an input file, with every digit of its `values`."""
    if (values == values[0]).all():
        return f"  {name}\n    CONSTANT {values[0].item()!r}"
    texts = list(map(repr, values.tolist()))
    lines = (" ".join(texts[n : n + _PER_LINE]) for n in range(0, len(texts), _PER_LINE))
    return "\n".join([f"  {name}\n    INTERNAL", *lines])
