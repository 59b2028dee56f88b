"""MODFLOW's input as text: words, blocks and options. What is not changed stays as it was typed."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

WORD = re.compile(r"""'[^']*'|"[^"]*"|[^\s,]+""")
_COMMENT = ("#", "!", "//")
_BLOCK = re.compile(
    r"(?ims)^[ \t]*begin[ \t]+(\w+)[ \t]*(\d*)[^\n]*\n(.*?)^[ \t]*end[ \t]+\1\b[^\n]*"
)


def words(line: str) -> list[str]:
    """Up to a comment, and without their quotes."""
    found = WORD.findall(line)
    end = next((n for n, word in enumerate(found) if word.startswith(_COMMENT)), len(found))
    return [word.strip("'\"") for word in found[:end]]


class Block(NamedTuple):
    """Its name in capitals, its number or 0, and the text between its first and last lines."""

    name: str
    number: int
    body: str

    def lines(self) -> Iterator[list[str]]:
        """The words of each line that has any."""
        return filter(None, map(words, self.body.splitlines()))


class InputFile:
    """A file of blocks, in UTF-8."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, path.read_text(encoding="utf-8")

    def blocks(self, name: str) -> list[Block]:
        """Those of that name."""
        found = (match.groups() for match in _BLOCK.finditer(self.text))
        return [Block(name, int(n or 0), body) for title, n, body in found if title.upper() == name]

    def lines(self, name: str) -> list[list[str]]:
        """Of all the blocks of that name."""
        return [line for block in self.blocks(name) for line in block.lines()]

    def options(self, name: str = "OPTIONS") -> dict[str, list[str]]:
        """Each line's first word in capitals, and the rest."""
        return {first.upper(): rest for first, *rest in self.lines(name)}

    def with_blocks(self, name: str, texts: list[str]) -> str:
        """The text, with `texts` in place of the blocks of that name, or else at the top."""
        spans = [match.span() for match in _BLOCK.finditer(self.text) if match[1].upper() == name]
        start, stop = (spans[0][0], spans[-1][1]) if spans else (0, 0)
        return self.text[:start] + "\n".join(texts) + self.text[stop:]

    def with_options(self, name: str, changes: dict[str, str | None]) -> str:
        """The text, with those options of a block set, or for None taken out."""
        lines = [line for each in self.blocks(name) for line in each.body.splitlines()]
        kept = [line for line in lines if "".join(words(line)[:1]).upper() not in changes]
        added = [f"{key} {value}" for key, value in changes.items() if value is not None]
        return self.with_blocks(name, [block(name, [*kept, *added])])


def block(header: str, lines: list[str]) -> str:
    """A block's text."""
    return "\n".join([f"BEGIN {header}", *lines, f"END {header.split()[0]}", ""])
