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
#: A power of ten, as in `10^-3`, `x10-3`, `1e3` and `1,000`, or in words.
POWER_OF_TEN = re.compile(
    r"(?i)(?<![\w.^-])(?:[x×*·] ?)?"
    r"(?:(?:10 ?(?:\^|\*\*|e) ?|1e|10(?=-))[({]?(?P<power>[-+]?\d\d?)[)}]?"
    r"|1(?P<zeros>(?:,?000){1,3})|(?P<word>thousand|million)s?(?: of)?)"
    r"(?![-\d.]|(?<=n) ?(us )?gal|(?<=ns) of (us )?gal)"
)
_NAMES = {
    "meter": "m mtr mtrs metre metres meter meters м",
    "foot": "ft foot feet",
    "survey_foot": "ftus usft sft ft_us us_ft",
    "day": "d day days tag j jour dia сут",
    "year": "a y yr yrs year years annum jahr an",
    "second": "s sec secs seg с",
    "minute": "min mins",
    "hour": "h hr hrs",
    "liter": "l lt litre litres л",
    "inch": "in",
    "degree": "deg degrees dd dms",
    "gallon": "usgal gals gallons",
    "imperial_gallon": "igal impgal ukgal",
    "megagallon": "mgal",
    "kiloliter": "kl",
    "gigaliter": "gl",
    "acre_foot": "af acft acreft acrefeet acrefoot",
    "hectometer": "hm",
    "hectometer ** 3": "mcm",
    "gallon / minute": "gpm usgpm",
    "gallon / hour": "gph",
    "gallon / day": "gpd",
    "imperial_gallon / minute": "igpm",
    "imperial_gallon / hour": "igph",
    "imperial_gallon / day": "igpd",
    "foot ** 3 / minute": "cfm",
    "foot ** 3 / day": "cfd",
    "meter ** 3 / second": "cms cumec cumecs",
    "meter ** 3 / hour": "cmh",
    "meter ** 3 / day": "cmd",
    "liter / minute": "lpm",
    "liter / hour": "lph",
    "liter / day": "lpd",
    "megaliter / day": "mld",
    "acre_foot / year": "afy afa",
    "megagallon / day": "mgd",
    "foot ** 3 / second": "cfs cusec cusecs",
    "liter / second": "lps",
    "kilopascal": "kpa",
    "hectopascal": "hpa",
    "megapascal": "mpa",
    "pascal": "pa",
    **{name: name for name in ("km", "cm", "mm", "dm", "mi", "yd", "gal", "bar", "mbar", "psi")},
}
#: A unit may have a power of ten before it, up to this one. pint knows each as a unit `_TENS`….
_MAX_POWER = 18
_TENS = "tenfold"
_ALIASES = {alias: name for name, aliases in _NAMES.items() for alias in aliases.split()}


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for power in range(-_MAX_POWER, _MAX_POWER + 1):
        registry.define(f"{_tens(power)} = 1e{power}")
    return registry


def _tens(power: int) -> str:
    """The name under which pint knows that `power` of ten."""
    return f"{_TENS}{power}".replace("-", "_")


def plain_text(text: str) -> str:
    """A text with ordinary characters for raised and wide ones; `10⁻³` becomes `10^-3`."""
    marked = re.sub(r"(?<=10)(?=[⁻⁰¹²³⁴-⁹])", "^", text)
    return unicodedata.normalize("NFKC", marked).replace("−", "-")


def power_in(found: re.Match[str]) -> int:
    """The exponent of a match of `POWER_OF_TEN`."""
    if found["word"]:
        return 3 if found["word"].lower() == "thousand" else 6
    return int(found["power"]) if found["power"] else found["zeros"].count("0")


@cache
def parse_unit(text: str) -> Any | None:
    """The pint unit; None if `text` is not one, as `UTM` and `2019` are not."""
    plain = plain_text(text[:60]).replace("°", "deg").strip()
    if (scale := POWER_OF_TEN.match(plain)) and abs(power_in(scale)) <= _MAX_POWER:
        rest = parse_unit(plain[scale.end() :].lstrip(" x×*·"))
        return None if rest is None else _registry().Unit(_tens(power_in(scale))) * rest
    plain = re.sub(
        r"(?i)^(?:imp(?:erial)?|uk)\.? (gp[mhd])$|^(gp[mhd]) \(?(?:imp\w*|uk)\.?\)?$",
        r"i\1\2",
        plain,
    )
    plain = re.sub(r"(?i)^l(s|min)$", r"l/\1", plain)
    plain = re.sub(r"(?i)us[ -]?(survey )?(ft|feet|foot)|survey f(ee|oo)?t", "ftus", plain)
    plain = re.sub(r"(?i)\s+per\s+|_per_|(?<=\d)_(?=[a-z])", "/", _DATUM.sub("", plain))
    plain = re.sub(r"(?i)\bac(re)?[ .-]?(ft|feet|foot)", "acft", plain)
    plain = re.sub(r"(?i)\b(imp|uk|us)(erial)?[ .]+gal\w*", r"\1gal", plain)
    plain = re.sub(r"(?i)\bmillion(?:s of)? (?:us )?gal\w*", "mgal", plain)
    plain = re.sub(r"(?i)\bmm ?\^?3", "hm3", plain)  # A million cubic metres; no rate is in mm³.
    plain = re.sub(r"(?i)(?<=[mt][23])(?=(s|d|day|h|hr|min|yr|a)$)|(?<=l)_(?=[a-z])", "/", plain)
    unit = _registry().dimensionless
    for number, part in enumerate(plain.split("/")):
        factors = list(_FACTOR.finditer(part))
        if not factors or _FACTOR.sub("", part).strip(" .*·"):
            return None
        for prefix, word, power in (factor.groups() for factor in factors):
            name = "megaliter" if word in ("ML", "Ml") else _ALIASES.get(word.lower())
            if name is None and not _is_spelt_out(word.lower()):
                return None
            exponent = int(power or 1) * (1 if prefix is None else 2 if prefix[0] == "s" else 3)
            unit = unit * _registry().Unit(name or word.lower()) ** (
                -exponent if number else exponent
            )
    return unit


def _is_spelt_out(word: str) -> bool:
    """Whether `word` is a unit's full name.

    pint would read most short words as a prefix and a symbol, and `Mgal` as `mgal`.
    """
    readings = _registry().parse_unit_name(word) if len(word) > 3 and word.isalpha() else ()
    return any(word.startswith(prefix) for prefix, _, _ in readings)


def dimensions(unit: Any) -> tuple[float, float] | None:
    """The powers of length and of time; None if it has another dimension, or none."""
    powers = dict(unit.dimensionality)
    found = powers.pop("[length]", 0), powers.pop("[time]", 0)
    return found if any(found) and not powers else None


def is_pressure(unit: Any) -> bool:
    """Whether `unit` is one of pressure."""
    return bool(unit.dimensionality == _registry().Unit("pascal").dimensionality)


def in_words(unit: Any) -> str:
    """The unit as it is spoken, such as `cubic feet per second`."""
    tens = [name for name in unit._units if name.startswith(_TENS)]
    names = {name: power for name, power in unit._units.items() if name not in tens}
    words = [f"10^{name.removeprefix(_TENS).replace('_', '-')}" for name in tens]
    for name, power in sorted(names.items(), key=lambda part: -part[1]):
        word = name.replace("_", " ").replace("meter", "metre").replace("liter", "litre")
        plural = word.replace("foot", "feet") if "foot" in word else word + "e" * (word == "inch")
        plural += "s" * ("foot" not in word)
        raised = {2: "square ", 3: "cubic "}.get(abs(power), "")
        words.append(f"{raised}{plural}" if power > 0 else f"per {raised}{word}")
    return " ".join(words)


def in_si(unit: Any) -> float:
    """The size of one `unit`, in metres and seconds."""
    return float(_registry().get_base_units(unit)[0])


def length_and_time(unit: Any) -> tuple[str | None, str | None]:
    """The names of the units of length and of time that `unit` is made of."""
    parts = {dimensions(_registry().Unit(name)): name for name in unit._units}
    return parts.get((1, 0)), parts.get((0, 1))


def symbol(name: str) -> str:
    """The symbol of the unit that pint calls `name`, such as `m` for `meter`."""
    return "yr" if name == "year" else str(_registry().get_symbol(name))
