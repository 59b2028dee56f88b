"""MODFLOW's input as text: words, blocks and options. What is not changed stays as it was typed."""

import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from torchsmc._core.errors import InputError
from torchsmc.tables.text import decode

WORD = re.compile(r"""'[^']*'|"[^"]*"|[^\s,]+""")
_COMMENT = ("#", "!", "//")
_MARKS = """'",#!/"""
_MARKED = re.compile(f"[{_MARKS}]")
_EDGE = re.compile(r"(?i)\n[ \t]*(begin|end)[ \t,]+(\w[\w-]*)([^\n]*)")
_FIRST_LINE = re.compile(r"(?m)^[ \t]*(?!#|!|//)\S.*")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])([+-]\d+)$")


def words(line: str) -> list[str]:
    """The words of a `line` up to any comment, without their quotes."""
    if not _MARKED.search(line):
        return line.split()
    tokens = WORD.findall(line)
    end = next((n for n, word in enumerate(tokens) if word.startswith(_COMMENT)), len(tokens))
    return [word.strip("'\"") for word in tokens[:end]]


def is_plain(text: str) -> bool:
    """Whether a `text` has no quotes, commas or comments, so that only blanks part its words."""
    return not any(mark in text for mark in _MARKS)


def lines_of(text: str) -> list[list[str]]:
    """The words of each line that has any."""
    return list(filter(None, map(str.split if is_plain(text) else words, text.split("\n"))))


def joined(line: Iterable[str]) -> str:
    """A line of text from its words, with quotes around any that has a blank or a comma."""
    return " ".join(repr(word) if re.search(r"[\s,]", word) else word for word in line)


def number(word: object) -> float:
    """A `word` as Fortran reads a number, such as 1.0D-3 or 1.0-3. Else raises `ValueError`."""
    return float(_BARE_EXPONENT.sub(r"e\1", re.sub("[dDqQ]", "e", str(word))))


class Block(NamedTuple):
    """A block of a file.

    Attributes:
        name: The word after BEGIN, in capitals.
        heading: The words after that name.
        body: The text between its first and last lines. If that begins with an OPEN/CLOSE line,
            the included file's text stands in its place.
        binary: The path of the included file, if that is binary.
        span: The start and the end of the whole block in its own file's text.
    """

    name: str
    heading: list[str]
    body: str
    binary: Path | None
    span: tuple[int, int]

    @property
    def period(self) -> int:
        """The period of a PERIOD block, counted from 0."""
        return int(self.heading[0]) - 1

    def lines(self) -> list[list[str]]:
        """The words of each line that has any."""
        return lines_of(self.body)


def text_of(path: Path) -> str:
    """A file's text, in whatever encoding it was saved."""
    return decode(path.read_bytes(), path)[0]


class InputFile:
    """The file of blocks with that `name` in a simulation's `folder`."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name, self.text = folder, name, text_of(folder / name)

    @cached_property
    def every_block(self) -> list[Block]:
        """All the file's blocks, in their order."""
        blocks, begin = [], None
        for edge in _EDGE.finditer("\n" + self.text):
            if begin is None and edge[1].upper() == "BEGIN":
                begin = edge
            elif begin is not None:
                if (edge[1] + edge[2]).upper() != "END" + begin[2].upper():
                    break
                body, span = self.text[begin.end() : edge.start()], (begin.start(), edge.end() - 1)
                blocks.append(self._block(begin[2].upper(), words(begin[3]), body, span))
                begin = None
        if begin is not None:
            raise InputError(f"{self.name} has no END for its block {begin[2].upper()[:40]}.")
        return blocks

    def _block(self, name: str, heading: list[str], body: str, span: tuple[int, int]) -> Block:
        first = _FIRST_LINE.search(body)
        keyword, *rest = words(first[0] if first else "") or [""]
        if not first or keyword.upper() != "OPEN/CLOSE" or name == "TIME":
            return Block(name, heading, body, None, span)
        if "(BINARY)" in map(str.upper, rest):
            return Block(name, heading, "", self.folder / rest[0], span)
        included = text_of(self.folder / rest[0])
        return Block(name, heading, included + body[first.end() :], None, span)

    def blocks(self, name: str) -> list[Block]:
        """The file's blocks with that `name`, which is in capitals."""
        return [block for block in self.every_block if block.name == name]

    def lines(self, name: str) -> list[list[str]]:
        """The words of each line of all the blocks with that `name`."""
        return [line for block in self.blocks(name) for line in block.lines()]

    def options(self, name: str = "OPTIONS") -> dict[str, list[str]]:
        """The lines of the block `name`, as a map from each first word in capitals to the rest."""
        return {first.upper(): rest for first, *rest in self.lines(name)}

    def replaced(self, texts: Mapping[tuple[int, int], str]) -> str:
        """The file's text, with each span in `texts` replaced by its new text."""
        parts, done = [], 0
        for (start, stop), text in sorted(texts.items()):
            parts += [self.text[done:start], text]
            done = stop
        return "".join([*parts, self.text[done:]])

    def changed_options(
        self, name: str, changes: Mapping[str, object], more: Iterable[str] = ()
    ) -> dict[tuple[int, int], str]:
        """The span and the new text of the block `name`, to pass to `replaced`.

        Each option in `changes` is set to its value, or is taken out if that is None. The lines
        `more` are appended.

        A block that is not there goes first if it is OPTIONS, and else last.
        """
        existing = self.blocks(name)[:1]
        lines = [line for each in existing for line in each.body.splitlines()]
        kept = [line for line in lines if "".join(words(line)[:1]).upper() not in changes]
        added = [f"{key} {value}" for key, value in changes.items() if value is not None]
        end = 0 if name == "OPTIONS" else len(self.text)
        return {existing[0].span if existing else (end, end): block(name, [*kept, *added, *more])}


def block(header: str, lines: Iterable[str]) -> str:
    """The text of a block with those `lines`, from `BEGIN header` to its END."""
    return "\n".join([f"BEGIN {header}", *lines, f"END {header.split()[0]}", ""])


def set_options(folder: Path, name: str, part: str, options: Mapping[str, object]) -> None:
    """Change a file's options in the block `part`, as `InputFile.changed_options` does."""
    file = InputFile(folder, name)
    (folder / name).write_text(file.replaced(file.changed_options(part, options)), "utf-8")
