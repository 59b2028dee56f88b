"""Numbers as people write them."""

import re
from collections.abc import Iterable, Sequence

#: A cell of a table: text, or a spreadsheet's number.
Cell = str | float

_MISSING = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#nv", "nan", "null", "none", "nd", "n.d.", "?"}
_MISSING |= {"-", "--", "---", "–", "—", ".", "<na>", "missing", "\\n"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’\xa0\u202f\u2009]\d{3})+([.,]\d*)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
#: A number that needs no thought.
PLAIN = re.compile(r"[+-]?\d{1,300}(\.\d*)?([eE][+-]?\d\d?)?", re.ASCII)
_REMARK = re.compile(
    r"(?![+-]?inf)(\D+|[<>≤≥~]=? ?[+-]?[\d.,]+\D*|"
    r"[+-]?[\d.,]+( ?[(\[*?]| [A-Za-z])[A-Za-z*?]*[)\]]?|[^\W\d]{3}.*)"
)
_PART = r"\d{1,3}(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? ?(?P<sign>[+-])?(?P<d>{_PART}) ?[°º˚d]?"
    rf"(?:(?<=\D|\d(?=[ :-]))[ :-]?(?P<m>{_PART}) ?['′’m]?"
    rf"(?:(?<=\D|\d(?=[ :-]))[ :-]?(?P<s>{_PART}) ?(?:[\"″”]|''|′′)?)?)? ?(?P<after>[NSEW])?",
    re.IGNORECASE,
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_OTHER = {".": ",", ",": "."}


def _bare(text: str) -> str:
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    text = text.strip().replace("−", "-").removeprefix("'")
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def as_text(cell: Cell) -> str:
    """A name as it was typed, though a spreadsheet has made a number of it."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def is_remark(cell: Cell) -> bool:
    """Whether it is a word, a limit or a flagged number, such as `NM`, `<45.1`, `47.2 E`."""
    return isinstance(cell, str) and len(cell) < 80 and bool(_REMARK.fullmatch(cell.strip()))


def to_angle(cell: Cell) -> float | None:
    """Degrees, from such as `48°11'21"N`, `W 11 38.2` or `-97:59:10`; None if it is not such."""
    found = (
        _ANGLE.fullmatch(cell.strip().replace("−", "-"))
        if isinstance(cell, str) and len(cell) < 40
        else None
    )
    if found is None or (found["before"] and found["after"]):
        return None
    degrees, minutes, seconds = (float((found[p] or "0").replace(",", ".")) for p in "dms")
    if degrees > 360 or max(minutes, seconds) > 60:
        return None
    negative = found["sign"] == "-" or (found["before"] or found["after"] or "N").upper() in "SW"
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if negative else 1)


def is_missing(cell: Cell) -> bool:
    """Whether the cell is blank, or says that it has no value."""
    return isinstance(cell, str) and cell.strip().casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark, or an angle with a degree sign."""
    if not isinstance(cell, str) or PLAIN.fullmatch(cell):
        return True
    if "°" in cell or "º" in cell:
        return to_angle(cell) is not None
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value if `decimal` is its decimal mark; None if it then is no number."""
    if not isinstance(cell, str):
        return cell
    text = _bare(cell[:400])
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


def counts_rows(title: str, cells: Sequence[Cell]) -> bool:
    """Whether a column merely numbers its rows: one by one, or untitled as pandas' index is."""
    texts = list(map(as_text, cells))
    if not all(text.isascii() and text.isdecimal() and len(text) < 12 for text in texts):
        return False
    if re.fullmatch(r"\s*|Unnamed: \d+", title):
        return len(set(texts)) == len(texts) or "0" in texts
    return len(texts) > 2 and all(int(text) - n == int(texts[0]) for n, text in enumerate(texts))


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The marks that some cell needs as its decimal mark. `1,234` needs neither."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str):
            for mark in (mark for mark in ".," if mark not in marks):
                if to_number(cell, _OTHER[mark]) is None and to_number(cell, mark) is not None:
                    marks.add(mark)
    return marks
