"""Every record of MODFLOW's binary files of heads, concentrations and budgets, one at a time."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

_ARRAY = np.dtype([("step", "2i4"), ("times", "2f8"), ("text", "S16"), ("sizes", "3i4")])
_BUDGET = np.dtype(
    [("step", "2i4"), ("text", "S16"), ("sizes", "3i4"), ("kind", "i4"), ("times", "3f8")]
)


class Record(NamedTuple):
    """The `values` of some `quantity` at a `time`, which are flows if `is_flow`."""

    quantity: str
    time: float
    values: np.ndarray
    is_flow: bool = False


def _take(file: BinaryIO, kind: np.typing.DTypeLike, count: int = 1) -> np.ndarray:
    """The next `count` items of a dtype `kind`. It raises `ValueError` if the `file` has fewer."""
    return np.frombuffer(file.read(np.dtype(kind).itemsize * int(count)), kind, int(count))


def _word(text: bytes) -> str:
    return text.decode(errors="replace").strip()


def records(path: Path) -> Iterator[Record]:
    """The records of a budget if `path` ends in .cbc, or else of heads or concentrations.

    They end where the file does, or with its last whole record. A missing file has none.
    """
    if path.exists():
        with path.open("rb") as file, suppress(ValueError):
            while True:
                yield from _budget_term(file) if path.suffix == ".cbc" else _layer(file)


def _layer(file: BinaryIO) -> Iterator[Record]:
    """The next layer's heads or concentrations."""
    header = _take(file, _ARRAY)[0]
    values = _take(file, "f8", header["sizes"][:2].prod())
    yield Record(_word(header["text"]).lower(), header["times"][1], values)


def _budget_term(file: BinaryIO) -> Iterator[Record]:
    """The flows of a budget's next term, and then each of its auxiliary variables."""
    header = _take(file, _BUDGET)[0]
    text, time = _word(header["text"]), header["times"][2]
    if header["kind"] == 1:
        yield Record(f"flow {text}", time, _take(file, "f8", abs(header["sizes"].prod())), True)
        return
    package, count = _word(_take(file, "S16", 4)[3]), int(_take(file, "i4")[0])
    names = _take(file, "S16", count - 1)
    rows = _take(file, [("nodes", "2i4"), ("values", "f8", (count,))], _take(file, "i4")[0])
    if not text.startswith("DATA"):  # Those only restate the heads and the flows.
        yield Record(f"flow {text} of {package}", time, rows["values"][:, 0], True)
        for name, values in zip(names, rows["values"].T[1:], strict=True):
            yield Record(f"auxiliary {_word(name)} of {package}", time, values)
