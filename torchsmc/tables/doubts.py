"""Stopping where a table may say what would otherwise be assumed, with the lines that settle it."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from torchsmc._core.errors import InputError

#: A column's title, or its number from 1.
ColumnName = str | int


class Doubt(NamedTuple):
    """Something in a table that could be what the problem file leaves to a default.

    Attributes:
        text: Sentences that say what it is.
        line: The line of the problem file that uses it.
        column: The column that holds it, which the key `ignore` would set aside.
        otherwise: The other line that settles it, where `ignore` would not.
    """

    text: str
    line: str
    column: ColumnName | None = None
    otherwise: str = ""


class Place(NamedTuple):
    """Where a table's keys stand in the problem file.

    Attributes:
        heading: Its section, such as `[heads]`.
        ignored: The columns that its key `ignore` has already.
        inline: For a table that a single key names, such as `wells`: that key, and its own keys.
    """

    heading: str
    ignored: tuple[ColumnName, ...] = ()
    inline: tuple[str, dict[str, object]] | None = None


def assignment(key: str, value: object) -> str:
    """The line of TOML that gives `key` that `value`."""
    return f"{key} = {_written(value)}"


def _written(value: object) -> str:
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    keys = [key if key.isascii() and key.isidentifier() else _written(key) for key in value]
    return f"{{ {', '.join(map(assignment, keys, value.values()))} }}"


def stop(source: str, doubts: Sequence[Doubt], place: Place) -> None:
    """Raise for the first of the `doubts` about the table `source`, if there is one."""
    if not doubts:
        return
    first = doubts[0]
    lines = [first.line, first.otherwise or assignment("ignore", [*place.ignored, first.column])]
    if place.inline:
        key, own = place.inline
        kept = [[assignment(*p) for p in own.items() if not n.startswith(p[0])] for n in lines]
        lines = [f"{key} = {{ {', '.join([*k, n])} }}" for k, n in zip(kept, lines, strict=True)]
    others = {repr(doubt.column): 0 for doubt in doubts if doubt.column not in (None, first.column)}
    also = f" There is doubt about {', '.join(others)} too." * bool(others)
    raise InputError(
        f"{source}: {first.text}{also} Write one of these lines under {place.heading}:\n"
        + "\n".join(f"    {line}" for line in lines)
    )
