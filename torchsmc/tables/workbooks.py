"""Spreadsheets (xlsx, xls, ods) and dBASE tables, as rows of cells."""

import datetime
import io
import re
import struct
import zipfile
from pathlib import Path
from typing import Any

from torchsmc._core.errors import InputError
from torchsmc.tables.numbers import Cell
from torchsmc.tables.rows import MAX_COLUMNS, Row, Sheet, check_length
from torchsmc.tables.text import decode

MAX_UNPACKED_BYTES = 512 * 10**6
#: A sheet is read as the whole rectangle up to its last value, which may have this many cells.
MAX_AREA = 10**7
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]{0,80}?\br="([A-Z]{1,9})(\d{1,18})"[^>/]{0,80}>')
_DBASE_VERSIONS = (0x03, 0x04, 0x30, 0x31, 0x32, 0x83, 0x8B, 0xF5)


def is_workbook(content: bytes) -> bool:
    """Whether a file's first bytes are those of a workbook, whatever its name."""
    return content.startswith((b"\xd0\xcf\x11\xe0", b"PK\x03\x04"))


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return value.isoformat() if isinstance(value, datetime.date) else str(value).strip()


def _check_size(content: bytes, path: Path) -> None:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if (unpacked := sum(part.file_size for part in archive.infolist())) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to {unpacked / 1e6:,.0f} MB, and the limit is "
            f"{MAX_UNPACKED_BYTES / 1e6:.0f} MB. Save the one sheet as CSV."
        )
    for name in archive.namelist():
        rows = columns = 1
        for found in _FILLED_CELL.finditer(archive.read(name)) if "worksheets/" in name else ():
            column = sum((code - 64) * 26**place for place, code in enumerate(found[1][::-1]))
            rows, columns = max(rows, int(found[2])), max(columns, column)
            if rows * columns > MAX_AREA:
                raise InputError(
                    f"{path} has values as far as row {rows:,} and column {columns:,}, and the "
                    f"limit is {MAX_AREA:,} cells. Delete the stray ones, or save the sheet as CSV."
                )


def workbook(content: bytes, path: Path) -> list[Sheet]:
    """Read every worksheet of an xlsx, xls or ods file."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    sheets = []
    try:
        if content.startswith(b"PK"):
            _check_size(content, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for about in (each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet):
            values = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
            filled = [(n, row) for n, row in enumerate(values, start=1) if row.count("") < len(row)]
            check_length(path, len(filled))
            rows = [Row(n, list(map(_cell, row[:MAX_COLUMNS]))) for n, row in filled]
            sheets.append(
                Sheet(rows, name=about.name, hidden=about.visible != SheetVisibleEnum.Visible)
            )
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in the reader's Rust is no Exception.
        raise InputError(
            f"{path} is not a readable xlsx, xls or ods file ({error}). If it has a password, save "
            "it without; otherwise save it again."
        ) from error
    return sheets


def is_dbase(content: bytes) -> bool:
    """Whether a file is a dBASE table, by its version and the end of its list of fields."""
    if len(content) < 65 or content[0] not in _DBASE_VERSIONS:
        return False
    return b"\r" in content[64 : struct.unpack_from("<H", content, 8)[0] : 32] and 0 in content[:32]


def dbase(content: bytes, path: Path) -> Sheet:
    """Read a dBASE table: a row of its fields' names, and then its undeleted records."""
    count, start, size = struct.unpack_from("<IHH", content, 4)
    check_length(path, count)
    fields, offset = [], 1
    for at in range(32, start - 31, 32):
        if content[at] == 0x0D:
            break
        name, kind, width = struct.unpack_from("<11sc4xB", content, at)
        fields.append((name.split(b"\0")[0], kind, slice(offset, offset + width)))
        offset += width
    if offset > size or start + count * size > len(content):
        raise InputError(f"{path} is cut short or damaged. Copy it again, or export it as CSV.")
    records = [content[start + size * n : start + size * (n + 1)] for n in range(count)]
    text = b" ".join(r[where] for r in records[:2000] for _, kind, where in fields if kind == b"C")
    encoding = decode(text.replace(b"\0", b" "), path)[1] or "utf-8"

    def cell(kind: bytes, raw: bytes) -> Cell:
        if (kind, len(raw)) in ((b"B", 8), (b"I", 4)):  # FoxPro's binary numbers.
            return float(struct.unpack("<d" if kind == b"B" else "<i", raw)[0])
        written = raw.decode(encoding, "replace").strip(" \0")
        if kind in b"NF" and re.fullmatch(r"[+-]?\d*\.\d+", written):
            return float(written)  # Its point is never a thousands separator.
        return "" if kind in b"NF" and not written.strip("*") else written

    rows = [Row(1, [name.decode(encoding, "replace") for name, _, _ in fields])]
    for number, record in enumerate(records, start=2):
        if record[:1] != b"*":
            rows.append(Row(number, [cell(kind, record[where]) for _, kind, where in fields]))
    return Sheet(rows)
