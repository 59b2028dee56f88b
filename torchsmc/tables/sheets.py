"""From a file to rows of cells. Text may be delimited, aligned, or in the Geo-EAS format."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from torchsmc._core.errors import InputError
from torchsmc.tables import workbooks
from torchsmc.tables.numbers import is_number
from torchsmc.tables.rows import COMMENT, MAX_COLUMNS, PREVIEW, Row, Sheet, check_length
from torchsmc.tables.text import decode, read_bytes

MAX_LINE = 100_000
#: A cell of aligned text ends at any space, unless a unit follows; or it ends at two spaces.
_WORD = re.compile(r'"[^"]{0,999}"|\S+(?: [(\[][^)\]]{0,60}[)\]])?')
_PHRASE = re.compile(r'"[^"]{0,999}"|\S+(?: \S+)*')
_CONTENT = re.compile(r"[^\s,;|][^\n]*")

Lines = list[tuple[int, str]]


def sheets(path: Path) -> Iterator[Sheet]:
    """A workbook's sheets; or a text's plausible readings, the likeliest first."""
    content = read_bytes(path)
    if workbooks.is_workbook(content):
        yield from workbooks.workbook(content, path)
        return
    if workbooks.is_dbase(content):
        yield workbooks.dbase(content, path)
        return
    text, code_page = decode(content, path)
    lines = _lines(text, path)
    if (listed := _geo_eas(lines)) is not None:
        yield Sheet(listed, code_page=code_page)
        return
    scores, preview = {}, [line for line in lines if not COMMENT.match(line[1])][:PREVIEW]
    for delimiter in ("\t", ";", "|", ",", " ", "  "):
        rows = _split(preview or lines[:PREVIEW], delimiter, path)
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
        # Without any number, as in a table of names, nothing speaks for one reading.
        if scores[delimiter][1] or delimiter == ranked[0] or not any(map(any, scores.values())):
            yield Sheet(_split(lines, delimiter, path), delimiter, code_page=code_page)


def _lines(text: str, path: Path) -> Lines:
    """The numbered lines that hold more than spaces and delimiters."""
    lines: Lines = []
    number, previous = 1, 0
    for found in _CONTENT.finditer(text):
        start = text.rfind("\n", previous, found.start()) + 1
        number, previous = number + text.count("\n", previous, start), found.end()
        lines.append((number, text[start:previous]))
        check_length(path, len(lines))
        if previous - start > MAX_LINE:
            raise InputError(f"{path}, row {number}: a row may have {MAX_LINE:,} characters.")
    return lines


def _geo_eas(lines: Lines) -> list[Row] | None:
    """The rows of a file in the Geo-EAS format; None if it is not one.

    Such a file has a title, the number of columns, a line with each one's name, and the numbers.
    """
    for at in (1, 0):  # The title may be blank.
        found = re.fullmatch(r"\s*(\d{1,3})(\s.*)?", lines[at][1]) if len(lines) > at else None
        end = at + 1 + int(found[1]) if found else len(lines)
        names = [line.strip() for _, line in lines[at + 1 : end]]
        if end >= len(lines) or len(names) < 2 or any(is_number(n.split()[0]) for n in names):
            continue
        rows = [
            Row(number, re.split(r",?\s+|,(?!\d+(?:\s|$))", line.strip()))
            for number, line in lines[end:]
        ]
        if len(rows[0].cells) == len(names):
            # A unit may follow the name after a gap.
            titles = [re.sub(r"(?:\s{2,}|\t)(\S.*)", r" (\1)", name[:80]) for name in names]
            return [Row(lines[at + 1][0], list(titles)), *rows]
    return None


def _split(lines: Lines, delimiter: str, path: Path) -> list[Row]:
    if delimiter.startswith(" "):
        pattern, rows = _WORD if delimiter == " " else _PHRASE, []
        for number, line in lines:
            cells = list(pattern.finditer(line.expandtabs()))[:MAX_COLUMNS]
            rows.append(
                Row(number, [c[0].strip('"') for c in cells], tuple(c.span() for c in cells))
            )
        return rows
    # A stray quote in a comment must not swallow the rows below it.
    tamed = (
        (line.replace('"', "") if line.count('"') % 2 and COMMENT.match(line) else line) + "\n"
        for _, line in lines
    )
    reader = csv.reader(tamed, delimiter=delimiter, skipinitialspace=True)
    rows, first = [], 0
    try:
        for texts in reader:
            rows.append(Row(lines[first][0], [text.strip() for text in texts[:MAX_COLUMNS]]))
            first = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, row {lines[first][0]}: {error}. Is a quotation mark left open?"
        ) from error
    return rows
