"""Cells that give a limit in place of a reading: `<0.01`, `>5`, `dry`, `flowing`."""

import re
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from torchsmc.tables.numbers import Cell


class WaterState(Enum):
    """What a word says of the water, whichever way its column counts."""

    DRY = "there was none"
    LOW = "it was below what could be measured"
    HIGH = "it was above what could be measured"
    FLOWING = "it flowed"
    ARTESIAN = "it flowed, if there is no reading; beside one, this is a kind of well"


class Limit(NamedTuple):
    """What a cell says of a reading that could not be taken exactly.

    Attributes:
        side: −1 for less than the number, +1 for more, and 0 if only the `state` is said.
        number, unit: The limit as it is written, if the cell has it.
    """

    side: int = 0
    state: WaterState | None = None
    number: str = ""
    unit: str = ""


_NUMBER = r"(?P<number>[+-]?[.,]?\d[\d.,]*(?:e[+-]?\d+)?)"
_SIDES = {
    -1: r"<=?|=<|≤|lt\b|(?:less|lower|smaller) than|at most",
    1: r">=?|=>|≥|gt\b|(?:greater|more|higher) than|at least",
}
_REACH = (
    r" (?:the )?(?:detect|report|limit|range|rating|sensor|logger|transducer|probe|intake|pump)"
)
_STATES = {
    WaterState.DRY: r"dry|dried(?: up| out)?|no (?:water|flow)|(?:not|stopped) flowing|zero flow|"
    r"ceased? to flow|trocken|(?:à )?sec|sec+[oa]|asciutto|droog",
    WaterState.LOW: rf"below{_REACH}\w*(?: limit)?|bdl|trace|trickle",
    WaterState.HIGH: rf"above{_REACH}\w*(?: limit)?|over ?range|overtopped",
    WaterState.FLOWING: r"(?:over|free[ -])?flowing(?: artesian)?|artesian flow\w*|overflow",
    WaterState.ARTESIAN: r"artesian|artesisch",
}
_SUBJECT = r"(?:well|bore(?:hole)?|hole|piezometer|spring|stream|creek|channel|gauge|site|level)"
#: A short code of approval may stand before a sign, as in `A:<`.
_COMPARED = {
    side: re.compile(rf"(?:[a-z][:, ] ?)?(?:{signs}) ?(?:{_NUMBER} ?(?P<unit>[^\W\d].*)?|\D*)")
    for side, signs in _SIDES.items()
}
_SAID = {
    state: re.compile(
        rf"(?:{_NUMBER} ?[(\[]?)?(?:(?:the )?{_SUBJECT} )?(?:(?:is|was|went|found|ran) )?"
        rf"(?:{words})(?: {_SUBJECT})?(?: ?(?:at|to|below|@) ?\d.*| ?[-–,;:.(!)\]].*)?"
    )
    for state, words in _STATES.items()
}
_MENTIONED = re.compile(rf"(?i)[<>≤≥] ?\d|\b(?:{'|'.join(_STATES.values())})\b")


@lru_cache(4096)
def limit_in(cell: Cell) -> Limit | None:
    """The limit that the whole cell states; None for a plain number, or any other remark."""
    if not isinstance(cell, str):
        return None
    text = " ".join(cell[:200].replace("−", "-").split())
    folded = text.lower()
    for side, pattern in _COMPARED.items():
        if found := pattern.fullmatch(folded):
            unit = text[found.start("unit") :] if found["unit"] else ""
            return Limit(side, None, found["number"] or "", unit)
    for state, pattern in _SAID.items():
        if found := pattern.fullmatch(folded):
            return Limit(0, state, found["number"] or "")
    return None


def mentions_a_limit(cell: Cell) -> bool:
    """Whether a limit, or a word such as "dry", stands anywhere in the cell."""
    return isinstance(cell, str) and bool(_MENTIONED.search(cell[:200]) or limit_in(cell))
