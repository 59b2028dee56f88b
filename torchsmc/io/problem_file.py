"""The problem file: its keys, and errors that name them. The reference is docs/problem-file.md."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    field_validator,
    model_validator,
)

from torchsmc.errors import InputError, suggestion
from torchsmc.io.text import decode, read_bytes

VERSION = 1
MAX_CELLS = 1024

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Cells = Annotated[int, Field(ge=2, le=MAX_CELLS)]
ColumnName = Annotated[
    Annotated[str, Tag("<name>"), Field(min_length=1)]
    | Annotated[int, Tag("<number>"), Field(ge=1, strict=True)],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<number>"),
]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                advice = suggestion(key, cls.model_fields)
                if key in ("recharge", "version"):
                    advice = "It belongs at the top of the file, above the first [section]."
                raise ValueError(f"there is no key {key!r}. {advice}")
        return given


class Unknown(_Section):
    """A number to infer, with the mean and standard deviation of its prior."""

    mean: Number
    std: Positive


def _kind(value: Any) -> str:
    return (
        "<unknown>"
        if isinstance(value, dict)
        else "<text>"
        if isinstance(value, str)
        else "<number>"
    )


Quantity = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[Unknown, Tag("<unknown>")],
    Discriminator(lambda value: "<unknown>" if isinstance(value, dict) else "<number>"),
]
Noise = Annotated[
    Annotated[Positive, Tag("<number>")]
    | Annotated[Unknown, Tag("<unknown>")]
    | Annotated[str, Tag("<text>")],
    Discriminator(_kind),
]


class Domain(_Section):
    """The rectangle and its cells."""

    x: tuple[Number, Number] | None = None
    y: tuple[Number, Number] | None = None
    cells: tuple[Cells, Cells] | None = None

    @field_validator("x", "y")
    @classmethod
    def _ascending(cls, limits: tuple[float, float]) -> tuple[float, float]:
        if limits[0] >= limits[1]:
            raise ValueError(f"write [low, high], not {list(limits)}.")
        return limits


class FieldSettings(_Section):
    """The prior of log-transmissivity."""

    mean: Quantity | None = None
    std: Positive | None = None
    length: Positive | None = None


class Side(_Section):
    """A head or a flux."""

    head: Quantity | None = None
    flux: Quantity | None = None

    @model_validator(mode="after")
    def _one(self) -> Self:
        if (self.head is None) == (self.flux is None):
            raise ValueError("give either a head or a flux, such as { head = 100 }.")
        return self


class Boundary(_Section):
    """The four sides."""

    west: Side | None = None
    east: Side | None = None
    south: Side | None = None
    north: Side | None = None


class PumpingWell(_Section):
    """A point source."""

    x: Number
    y: Number
    rate: Quantity
    name: str | None = None


class Sites(_Section):
    """A table of places."""

    file: Annotated[str, Field(min_length=1)]
    x: ColumnName | None = None
    y: ColumnName | None = None


class Measurements(Sites):
    """A table of measurements."""

    value: ColumnName | None = None
    noise: Noise | None = None

    @field_validator("noise")
    @classmethod
    def _positive(cls, noise: Any) -> Any:
        if isinstance(noise, Unknown) and noise.mean <= 0:
            raise ValueError(f"the noise's mean must be positive, not {noise.mean:g}.")
        return noise


class Transmissivities(Measurements):
    """A table of transmissivities, or with `log` of their natural logarithms."""

    log: bool = False


class ProblemFile(_Section):
    """A site."""

    version: int = VERSION
    recharge: Quantity | None = None
    domain: Domain = Domain()
    prior: FieldSettings = FieldSettings()
    boundary: Boundary = Boundary()
    wells: tuple[PumpingWell, ...] = ()
    heads: Measurements
    transmissivities: Transmissivities | None = None
    predict: Sites | None = None


def _complaint(error: Any) -> str:
    keys = [str(key + 1 if isinstance(key, int) else key) for key in error["loc"]]
    place = ".".join(key for key in keys if not key.startswith("<")) or "the top level"
    if error["type"] == "missing":
        return f"{place} is missing; add it."
    if error["type"] == "value_error":
        return f"in {place}, {error['ctx']['error']}"
    if error["type"] == "model_type":
        return f"{place} must be a table of keys, not {error['input']!r}."
    if place == "wells":
        return "write each well under its own [[wells]], with double brackets."
    return f"{place} is {error['input']!r}. {error['msg']}."


def read_problem_file(path: Path) -> ProblemFile:
    """Parse and check the file."""
    text, _ = decode(read_bytes(path), path)
    try:
        content = tomllib.loads(text.replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, and a Windows path forward slashes or 'single quotes'."
        ) from error
    if isinstance(content.get("version"), int) and content["version"] > VERSION:
        raise InputError(
            f"{path} has format version {content['version']}, and this torchsmc reads up to "
            f"{VERSION}. Upgrade torchsmc."
        )
    try:
        return ProblemFile.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: {_complaint(error.errors()[0])}") from error
