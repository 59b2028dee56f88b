"""What a column's title says that it holds."""

import re
import unicodedata
from enum import Enum


class Meaning(Enum):
    """What a column can hold. Each value is how a message names it."""

    WEIGHT = "a weight"
    SCATTER = "an error or a spread"
    DRAWDOWN = "a drawdown or a change"
    WATER_DEPTH = "a depth to water"
    DEPTH = "a depth or a size"
    GROUND = "the level of the ground or of the casing"
    CONDUCTIVITY = "a hydraulic conductivity K"
    TRANSMISSIVITY = "a transmissivity"
    HEAD = "a head"
    OTHER = "something else"


_BELOW = (
    r"\b(m|ft)? ?(b ?g ?[ls]|btoc|bmp|bls|blsd|bns|u ?gok)\b|"
    r"\b(below|unter)\b(?! (mean )?(sea|msl))"
)
_WATER = r"\b(ground)?water|\b(s?wl|gwl?|head|level|table|piezo\w*)\b"
_WORDS = {
    Meaning.WEIGHT: r"\b(weights?|wt|wgt|wght|gewicht)\b",
    Meaning.SCATTER: r"\b(std\w*|sd|sigma|err(or)?|noise|uncertainty|acy|accuracy|var(iance)?)\b",
    Meaning.DRAWDOWN: r"\b(drawdown|change|decline|residual|difference)\b",
    Meaning.WATER_DEPTH: r"\b(dt(g?w|wl)|(flur)?abstand|abstich|dip)\b|^lev va$|"
    rf"^(?=.*(\bdepth\b|{_BELOW}))(?=.*({_WATER}))",
    Meaning.DEPTH: rf"\b(depth|tiefe|screen|thick\w*|radius|diameter|bot(to)?m|base)\b|{_BELOW}",
    Meaning.GROUND: r"\b(ground(?! ?water)|land|casing|toc|gok|dem|dtm|"
    r"terrain|collar|topo\w*|gse|lsd)\b|"
    r"\b(measuring|reference) (point|elev\w*|level)|"
    r"^(surface|well|mp) (el|elev\w*|level)\b|^alt va$",
    Meaning.CONDUCTIVITY: r"\b(conductivity|permeability|(log|ln|lg)? ?(10)?k[fhxs]?|hk|ksat)\b",
    Meaning.TRANSMISSIVITY: r"\b(transmissivi\w*|trans|(log|ln|lg)(10)? ?t|kd)\b|^t\b",
    Meaning.HEAD: r"\b(heads?|gwl|gwe|wle|rwl|s?wl|piezometric|potentiometric)\b|^sl lev va$|"
    r"\b((ground)?water|gw) ?(level|table|elev\w*|surface)",
    Meaning.OTHER: r"\b(date|year|time|temp\w*|ph|id|no|"
    r"number|layer|rate|yield|storage|storativity)\b",
}
_PATTERNS = {meaning: re.compile(words) for meaning, words in _WORDS.items()}


def words_of(title: str) -> str:
    """A title in small letters, with only spaces between its words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", title[:200]))
    return " ".join(re.sub(r"[\W_]+", " ", spaced).casefold().split())


def meaning_of(title: str) -> Meaning | None:
    """The first meaning that fits; None for a title that says nothing known."""
    words = words_of(title)
    return next((meaning for meaning, pattern in _PATTERNS.items() if pattern.search(words)), None)


def is_vertical(text: str) -> bool:
    """Whether a title or a label is that of a vertical conductivity."""
    return bool(re.search(r"^(?!.*\bhoriz).*\b(vert\w*|k ?(v|z|zz|33)|vka?)\b", words_of(text)))


def is_of_water(text: str) -> bool:
    """Whether a title or a label speaks of the water's level."""
    return meaning_of(text) in (None, Meaning.HEAD, Meaning.WATER_DEPTH) and bool(
        re.search(_WATER, words_of(text))
    )


def logarithm_in(title: str) -> str | None:
    """`"10"` or `"e"` for a logarithm to that base, `"?"` if the base is not said, else None."""
    words = words_of(title)
    if re.search(r"\b(log ?10|lg|decadic)", words):
        return "10"
    if re.search(r"\b(ln(t|k)?|log ?e|natural)\b", words):
        return "e"
    return "?" if re.search(r"\blog(t|k|arithm)?\b", words) else None
