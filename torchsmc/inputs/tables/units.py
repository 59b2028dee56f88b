"""Units as people write them in a title or beside a number. pint does the arithmetic.

Only plain names and small powers reach pint, never a user's expression.
"""

import re
import unicodedata
from functools import cache
from typing import Any

#: What a height is measured from. It says nothing of the unit.
_DATUM = re.compile(
    r"(?:(?<=^m)|(?<=^ft)|[\s_,]+)(?:[ab]\.?\s?m?\.?\s?[sgo]\.?\s?[lsd]\b|above|below|über|ü\b|ü\.|"
    r"n\.?h?n\b|nap\b|navd|ngvd|ngf\b|ahd\b|msl\b|b?toc\b|bmp\b|od\b|taw\b|s\.?l\.?m|utm|rl\b|"
    r"h2o|w\.?c\b|wrt\b|epsg).*",
    re.IGNORECASE,
)
_FACTOR = re.compile(r"(sq |square |cu |cubic )?([^\W\d]+) ?(?:\^|\*\*)?(-?[123])?")
_NAMES = {
    "meter": "m mtr mtrs metre metres meter meters м",
    "foot": "ft foot feet",
    "survey_foot": "ftus usft sft ft_us us_ft",
    "day": "d day days tag jour dia сут",
    "year": "a y yr yrs year years annum jahr an",
    "second": "s sec secs с",
    "minute": "min mins",
    "hour": "h hr hrs",
    "liter": "l lt litre litres",
    "inch": "in",
    "degree": "deg degrees dd dms",
    "gallon / minute": "gpm",
    "gallon / day": "gpd",
    "megagallon / day": "mgd",
    "foot ** 3 / second": "cfs",
    "liter / second": "lps",
    "kilopascal": "kpa",
    "hectopascal": "hpa",
    "megapascal": "mpa",
    "pascal": "pa",
    **{name: name for name in ("km", "cm", "mm", "dm", "mi", "yd", "gal", "bar", "mbar", "psi")},
}
_ALIASES = {alias: name for name, aliases in _NAMES.items() for alias in aliases.split()}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def parse_unit(text: str) -> Any | None:
    """The pint unit; None if `text` is not one, as `UTM` and `2019` are not."""
    plain = unicodedata.normalize("NFKC", text[:60]).replace("−", "-").replace("°", "deg").strip()
    plain = re.sub(r"(?i)us[ -]?(survey )?(ft|feet|foot)|survey f(ee|oo)?t", "ftus", plain)
    plain = re.sub(r"(?i)\s+per\s+|_per_|(?<=\d)_(?=[a-z])", "/", _DATUM.sub("", plain))
    unit = _registry().dimensionless
    for number, part in enumerate(plain.split("/")):
        factors = list(_FACTOR.finditer(part))
        if not factors or _FACTOR.sub("", part).strip(" .*·"):
            return None
        for prefix, word, power in (factor.groups() for factor in factors):
            name = "megaliter" if word == "ML" else _ALIASES.get(word.lower())
            # pint would read most short words as a prefix and a symbol.
            if name is None and not (
                len(word) > 3 and word.isalpha() and word.lower() in _registry()
            ):
                return None
            exponent = int(power or 1) * (1 if prefix is None else 2 if prefix[0] == "s" else 3)
            unit = unit * _registry().Unit(name or word.lower()) ** (
                -exponent if number else exponent
            )
    return unit


def dimensions(unit: Any) -> tuple[float, float] | None:
    """The powers of length and of time; None if it has another dimension, or none."""
    powers = dict(unit.dimensionality)
    found = powers.pop("[length]", 0), powers.pop("[time]", 0)
    return found if any(found) and not powers else None


def in_si(unit: Any) -> float:
    """One of `unit`, in metres and seconds."""
    return float(_registry().get_base_units(unit)[0])


def length_and_time(unit: Any) -> tuple[str | None, str | None]:
    """The names of the units of length and of time that `unit` is made of."""
    parts = {dimensions(_registry().Unit(name)): name for name in unit._units}
    return parts.get((1, 0)), parts.get((0, 1))


def symbol(name: str) -> str:
    """Such as `m` for `meter`."""
    return "yr" if name == "year" else str(_registry().get_symbol(name))
