"""The kinds of value that a problem file's keys take: numbers with units, and unknowns."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    model_validator,
)

from torchsmc._core.errors import suggestion
from torchsmc.tables.units import Units

MAX_CELLS = 1024
_AMOUNT = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)(?:\s*([^\d\s.,].*?))?\s*")
_PER_CENT = ("%", "percent", "per cent")

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Cells = Annotated[int, Field(ge=2, le=MAX_CELLS)]
Name = Annotated[str, Field(min_length=1)]
ColumnName = Annotated[
    Annotated[Name, Tag("<name>")] | Annotated[int, Tag("<number>"), Field(ge=1, strict=True)],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<number>"),
]


#: Stands for the kind of quantity that a section is about, which only the model can tell.
VALUE = "<value>"
#: Stands for the kind of quantity of that section's standard deviation.
SPREAD = "<spread>"


class Settled(NamedTuple):
    """A validation context whose `kinds` say which quantities `VALUE` and `SPREAD` stand for."""

    units: Units
    kinds: Mapping[str, str]


def measured(kind: str, *, logarithm: bool = False, percent: bool = False) -> BeforeValidator:
    """A validator that converts text with a unit, such as "3 m/d", to a number of that `kind`.

    It also converts the numbers of an unknown or of a list. A number without a unit may be given in
    per cent. With `percent`, that is an error as a share of each reading.
    """

    def convert(value: Any, info: ValidationInfo) -> Any:
        units, actual_kind = info.context, kind
        if isinstance(units, Settled):
            actual_kind, units = units.kinds.get(kind, kind), units.units
        if isinstance(value, dict):
            plain = ("time", "std") if logarithm else ("time",)
            return {k: v if k in plain else convert(v, info) for k, v in value.items()}
        if isinstance(value, list):
            return [convert(each, info) for each in value]
        if isinstance(value, int) and abs(value) > 1e300:
            raise ValueError("the number is too large.")
        amount = (
            _AMOUNT.fullmatch(value[:100].replace("−", "-")) if isinstance(value, str) else None
        )
        if amount is None:
            return value
        number, unit = float(amount[1]), amount[2]
        if unit and ("_" in unit or re.match(r"-\d", unit)):  # A column such as 2_sigma, or a date.
            return value
        if percent and unit in _PER_CENT:
            return {"percent": number}
        if unit in _PER_CENT and actual_kind in ("", VALUE, SPREAD):
            return number / 100
        if not unit or units is None or actual_kind in (VALUE, SPREAD):
            return number
        if not actual_kind:
            raise ValueError(f"this number has no unit, but it is given as {unit!r}.")
        if logarithm and number <= 0:
            raise ValueError("a transmissivity must be positive.")
        number *= units.factor(unit, actual_kind)
        return math.log(number) if logarithm else number

    return BeforeValidator(convert)


class Section(BaseModel):
    """A table of keys, which refuses any that it does not know."""

    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                advice = suggestion(key[:60], cls.model_fields)
                if key in ("recharge", "version"):
                    advice = "It belongs at the top of the file, above the first [section]."
                raise ValueError(f"there is no key {key[:60]!r}. {advice}")
        return given


class Unknown(Section):
    """A number to infer, with the mean and standard deviation of its prior."""

    mean: Number
    std: Positive


class Relative(Section):
    """An error as a share of each measured value."""

    percent: Positive


def _kind(value: Any) -> str:
    if isinstance(value, dict):
        return "<percent>" if "percent" in value else "<unknown>"
    if isinstance(value, list | tuple):
        return "<list>"
    return "<text>" if isinstance(value, str) else "<number>"


Quantity = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[Unknown, Tag("<unknown>")],
    Discriminator(lambda value: "<unknown>" if isinstance(value, dict) else "<number>"),
]
_POSITIVE = Annotated[Positive, Tag("<number>")] | Annotated[Unknown, Tag("<unknown>")]
_RELATIVE = Annotated[Relative, Tag("<percent>")]
#: A positive number, an unknown, a share, or the name of a column.
Noise = Annotated[_POSITIVE | _RELATIVE | Annotated[str, Tag("<text>")], Discriminator(_kind)]

Place = Annotated[Number, measured("place")]
Length = Annotated[Positive, measured("place")]

_UNKNOWN = Annotated[Literal["unknown"], BeforeValidator(lambda text: text.strip().casefold())]
_SIZE = _POSITIVE | Annotated[_UNKNOWN, Tag("<text>")]
#: A positive number, or an unknown with a log-normal prior.
Size = Annotated[_SIZE, Discriminator(_kind)]
#: A positive number, an unknown, or a percentage of each reading.
Error = Annotated[_SIZE | _RELATIVE, Discriminator(_kind)]
#: A positive number, an unknown, or a number for each layer.
Spreads = Annotated[_SIZE | Annotated[tuple[Positive, ...], Tag("<list>")], Discriminator(_kind)]
#: A positive number, an unknown, or two lengths: along the bearing and across it.
Extents = Annotated[
    _SIZE | Annotated[tuple[Positive, Positive], Tag("<list>")], Discriminator(_kind)
]
Mean = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[Unknown, Tag("<unknown>")]
    | Annotated[_UNKNOWN, Tag("<text>")],
    Discriminator(_kind),
]
Level = Annotated[Quantity, measured("head")]
PerLength = Annotated[Quantity, measured("transmissivity")]


def _along(one: Any, kind: str) -> Any:
    """A number for a whole line, one for each end, or text: an attribute, or "unknown"."""

    def which(value: Any) -> str:
        return (
            "<ends>" if isinstance(value, list) else "<text>" if isinstance(value, str) else "<one>"
        )

    choice = Annotated[one, Tag("<one>")] | Annotated[tuple[one, one], Tag("<ends>")]
    return Annotated[choice | Annotated[Name, Tag("<text>")], Discriminator(which), measured(kind)]


if TYPE_CHECKING:
    Levels = float | Unknown | str | tuple
    Fluxes = Levels
else:
    Levels, Fluxes = _along(Level, "head"), _along(PerLength, "transmissivity")
