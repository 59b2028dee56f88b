"""Whether two runs are the same: the one checksum, and the one comparison that words a change.

A run is described by a dictionary of what it depends on. An entry is a plain value, a further
dictionary, a list of dictionaries, a `mark` of content that is too long to keep, or numbers that
are computed and so need only be `Near`.
"""

import zlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # A problem file is checked before torch is imported, which takes seconds.
    from torch import Tensor

#: A message quotes at most this many characters of a value.
_MAX_QUOTED = 200


def checksum(*parts: bytes | str | np.ndarray, start: int = 0) -> int:
    """The CRC-32 of the `parts`, one after the other, after any whose checksum is `start`.

    Saved runs and results hold these numbers, so the same parts must always give the same one.
    """
    for part in parts:
        if isinstance(part, np.ndarray):
            start = zlib.crc32(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data, start)
        else:
            content = part.encode(errors="replace") if isinstance(part, str) else part
            start = zlib.crc32(content, start)
    return start


def mark(total: object, name: str | None = None) -> dict[str, Any]:
    """An entry that is known by the checksum `total`. A `name` is only for the message."""
    return {"checksum": total} | ({"name": name} if name else {})


class Near(NamedTuple):
    """An entry of numbers, which may differ from the saved ones by `absolute` + `relative` × size.

    NaN stands for a failed solve, and equals NaN.
    """

    values: "Tensor | list[float]"
    relative: float
    absolute: "Tensor | float"

    def matches(self, saved: "Tensor | list[float]") -> bool:
        """Whether the `saved` numbers have the same shape, and are all near enough."""
        old, new, absolute = (
            np.array(each.tolist() if hasattr(each, "tolist") else each, float)
            for each in (saved, self.values, self.absolute)
        )
        if old.shape != new.shape:
            return False
        with np.errstate(invalid="ignore"):
            near = np.isfinite(new) & (abs(old - new) <= absolute + self.relative * abs(new))
        return bool((near | (old == new) | (np.isnan(old) & np.isnan(new))).all())


def changes(saved: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """A phrase for each entry that differs, such as `seed was 0 and is now 1`.

    An entry that only one of the descriptions has is a change. So a caller leaves out what an
    earlier release did not record.
    """
    return list(_changes(saved, given, ""))


def _changes(old: Any, new: Any, name: str) -> Iterator[str]:
    if isinstance(new, Near):
        if old is None or not new.matches(old):
            yield f"the {name} changed"
    elif _is_mark(old) or _is_mark(new):
        if not (_is_mark(old) and _is_mark(new) and old["checksum"] == new["checksum"]):
            label = _is_mark(new) and new.get("name")
            yield f"{label or f'the {name}'} changed"
    elif isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in dict.fromkeys([*old, *new]):
            yield from _changes(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif _are_entries(old) and _are_entries(new):
        if len(old) != len(new):
            yield f"there were {len(old)} {name} and are now {len(new)}"
        else:
            for number, pair in enumerate(zip(old, new, strict=True), start=1):
                yield from _changes(pair[0], pair[1], f"{name}.{number}")
    elif old != new:
        yield f"{name} was {_quoted(old)} and is now {_quoted(new)}"


def _is_mark(entry: Any) -> bool:
    return isinstance(entry, Mapping) and "checksum" in entry


def _are_entries(entry: Any) -> bool:
    return isinstance(entry, list) and all(isinstance(each, Mapping) for each in entry)


def _quoted(entry: Any) -> str:
    if entry is None:
        return "not given"
    is_nested = isinstance(entry, Mapping) or (entry and _are_entries(entry))
    return "given" if is_nested else repr(entry)[:_MAX_QUOTED]
