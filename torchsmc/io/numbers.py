"""Numbers as people write them."""

import re
from collections.abc import Iterable

#: A cell of a table: text, or a spreadsheet's number.
Cell = str | float

_MISSING = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#nv", "nan", "null", "none", "nd", "n.d.", "?"}
_MISSING |= {"-", "--", "---", "–", "—", ".", "<na>", "missing", "dry", "\\n"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’\xa0\u202f\u2009]\d{3})+([.,]\d*)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_OTHER = {".": ",", ",": "."}


def _bare(text: str) -> str:
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    text = text.strip().replace("−", "-").removeprefix("'")
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def is_missing(cell: Cell) -> bool:
    """Whether the cell is blank, or says that it has no value."""
    return isinstance(cell, str) and cell.strip().casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value if `decimal` is its decimal mark; None if it then is no number."""
    if not isinstance(cell, str):
        return cell
    text = _bare(cell)
    if not _NUMBER.fullmatch(text):
        return None
    grouping = _OTHER[decimal]
    if grouping in text:
        integer, _, fraction = text.partition(decimal)
        if grouping in fraction or not _GROUPED[grouping].fullmatch(integer):
            return None
    try:
        return float(text.replace(grouping, "").replace(decimal, ".").lower().replace("d", "e"))
    except ValueError:
        return None


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The marks that some cell needs as its decimal mark. `1,234` needs neither."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str):
            for mark in (mark for mark in ".," if mark not in marks):
                if to_number(cell, _OTHER[mark]) is None and to_number(cell, mark) is not None:
                    marks.add(mark)
    return marks
