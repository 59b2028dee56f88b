"""From a file to rows of cells: delimited text, aligned text and xlsx."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from torchsmc.errors import InputError
from torchsmc.io.numbers import Cell, is_number
from torchsmc.io.text import decode, read_bytes

MAX_ROWS = 200_000
MAX_UNPACKED_BYTES = 512 * 10**6
_MAX_COLUMNS = 1000
_PREVIEW = 300
_COMMENT = re.compile(r"\s*(#|//|%|!)")
#: A cell of aligned text ends at any space, unless a unit follows; or it ends at two spaces.
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
_PHRASE = re.compile(r'"[^"]*"|\S+(?: \S+)*')


class Row(NamedTuple):
    """A row's number in its file, and its cells; in aligned text, also where they stand."""

    number: int
    cells: list[Cell]
    spans: tuple[tuple[int, int], ...] = ()

    @property
    def is_comment(self) -> bool:
        """Whether it begins with a comment sign."""
        return bool(self.cells and _COMMENT.match(str(self.cells[0])))


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as a table."""

    rows: list[Row]
    delimiter: str = ""
    name: str = ""
    code_page: str | None = None


def _too_long(path: Path, count: str) -> InputError:
    return InputError(
        f"{path} has {count} rows, and the limit is {MAX_ROWS:,}. Average repeated readings, or "
        "keep only the site's rows."
    )


def sheets(path: Path, expected: Iterable[str]) -> Iterator[Sheet]:
    """A workbook's sheets; or a text's plausible readings, the likeliest first."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or a protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        yield from _workbook(content, path)
        return
    text, code_page = decode(content, path, expected)
    lines = text.rstrip().split("\n")
    if (count := sum(1 for line in lines if line.strip(" \t,;"))) > MAX_ROWS + _PREVIEW:
        raise _too_long(path, f"{count:,}")
    scores = {}
    for delimiter in ("\t", ";", "|", ",", " ", "  "):
        rows = _split(list(islice(filter(None, lines), _PREVIEW)), delimiter, path)
        counts = [sum(map(is_number, row.cells)) for row in rows]
        scores[delimiter] = (sum(count >= 2 for count in counts), sum(counts))
    most = max(rows for rows, _ in scores.values())
    # Decimal commas and words fake numbers under a comma or a space, never under the others.
    ranked = sorted(
        scores,
        key=lambda mark: (mark in "\t;|" and scores[mark][0] >= 0.8 * most > 0, scores[mark]),
        reverse=True,
    )
    for delimiter in ranked:
        if scores[delimiter][0] or delimiter == ranked[0]:
            yield Sheet(_split(lines, delimiter, path), delimiter, code_page=code_page)


def _split(lines: list[str], delimiter: str, path: Path) -> list[Row]:
    if delimiter.startswith(" "):
        pattern = _WORD if delimiter == " " else _PHRASE
        found = (list(pattern.finditer(line.expandtabs())) for line in lines)
        return [
            Row(
                number, [cell[0].strip('"') for cell in cells], tuple(cell.span() for cell in cells)
            )
            for number, cells in enumerate(found, start=1)
        ]
    # A stray quote in a comment must not swallow the rows below it.
    tamed = (
        (line.replace('"', "") if _COMMENT.match(line) and line.count('"') % 2 else line) + "\n"
        for line in lines
    )
    reader = csv.reader(tamed, delimiter=delimiter, skipinitialspace=True)
    rows, number = [], 1
    try:
        for cells in reader:
            rows.append(Row(number, [cell.strip() for cell in cells]))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number}: {error}. Is a quotation mark left open?"
        ) from error
    return rows


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _workbook(content: bytes, path: Path) -> list[Sheet]:
    import openpyxl

    found = []
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to {unpacked / 1e6:,.0f} MB, and the limit is "
                f"{MAX_UNPACKED_BYTES / 1e6:.0f} MB. Save the one sheet as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that it does not keep.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
                sheet.reset_dimensions()
                rows = []
                for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                    if any(value is not None for value in values):
                        rows.append(Row(number, [_cell(value) for value in values[:_MAX_COLUMNS]]))
                    if len(rows) > MAX_ROWS + _PREVIEW:
                        raise _too_long(path, f"more than {len(rows) - 1:,}")
                found.append(Sheet(rows, name=sheet.title))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile and of its XML parser through.
        raise InputError(f"{path} is not a readable xlsx file ({error}). Save it again.") from error
    return found
