"""The problem file's keys. The reference is docs/problem-file.md.

A file is validated twice: first to learn where its tables are, and then, with the `Units` that
those imply as the context, to convert its numbers.
"""

import datetime
import math
import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from torchsmc._core.errors import suggestion
from torchsmc.inputs.tables.dates import Span, span_of

VERSION = 1
MAX_CELLS = 1024
_AMOUNT = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)(?:\s*([^\d\s.,].*?))?\s*")

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Cells = Annotated[int, Field(ge=2, le=MAX_CELLS)]
Name = Annotated[str, Field(min_length=1)]
ColumnName = Annotated[
    Annotated[Name, Tag("<name>")] | Annotated[int, Tag("<number>"), Field(ge=1, strict=True)],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<number>"),
]


def _measured(kind: str, *, logarithm: bool = False) -> BeforeValidator:
    """Lets a number, or an unknown's two, be text with a unit for that kind of quantity."""

    def convert(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict):
            return {
                k: v if logarithm and k == "std" else convert(v, info) for k, v in value.items()
            }
        if isinstance(value, int) and abs(value) > 1e300:
            raise ValueError("the number is too large.")
        found = _AMOUNT.fullmatch(value[:100].replace("−", "-")) if isinstance(value, str) else None
        if found is None:
            return value
        number, unit = float(found[1]), found[2]
        if unit and "_" in unit:  # It is a column's name, such as 2_sigma.
            return value
        if not unit or info.context is None:
            return number
        if not kind:
            raise ValueError(f"this number has no unit, but it is given as {unit!r}.")
        if logarithm and number <= 0:
            raise ValueError("a transmissivity must be positive.")
        number *= info.context.factor(unit, kind)
        return math.log(number) if logarithm else number

    return BeforeValidator(convert)


class _Section(BaseModel):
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
_POSITIVE = Annotated[Positive, Tag("<number>")] | Annotated[Unknown, Tag("<unknown>")]
Noise = Annotated[_POSITIVE | Annotated[str, Tag("<text>")], Discriminator(_kind)]

Place = Annotated[Number, _measured("place")]
Length = Annotated[Positive, _measured("place")]

_UNKNOWN = Annotated[Literal["unknown"], BeforeValidator(lambda text: text.strip().casefold())]
#: A positive number, or an unknown with a log-normal prior.
Size = Annotated[_POSITIVE | Annotated[_UNKNOWN, Tag("<text>")], Discriminator(_kind)]
Level = Annotated[Quantity, _measured("head")]
PerLength = Annotated[Quantity, _measured("transmissivity")]


def _along(one: Any, kind: str) -> Any:
    """A number for a whole line, one for each end, or text: an attribute, or "unknown"."""

    def which(value: Any) -> str:
        return (
            "<ends>" if isinstance(value, list) else "<text>" if isinstance(value, str) else "<one>"
        )

    choice = Annotated[one, Tag("<one>")] | Annotated[tuple[one, one], Tag("<ends>")]
    return Annotated[choice | Annotated[Name, Tag("<text>")], Discriminator(which), _measured(kind)]


if TYPE_CHECKING:
    Levels = float | Unknown | str | tuple
    Fluxes = Levels
else:
    Levels, Fluxes = _along(Level, "head"), _along(PerLength, "transmissivity")


class UnitNames(_Section):
    """Of bare numbers, and of the results."""

    length: Name | None = None
    time: Name | None = None


class Domain(_Section):
    """The outline or the rectangle, and its cells."""

    outline: Name | None = None
    layer: Name | None = None
    cell: Length | None = None
    x: tuple[Place, Place] | None = None
    y: tuple[Place, Place] | None = None
    cells: tuple[Cells, Cells] | None = None
    crs: Name | None = None
    degrees: Name | None = None

    @field_validator("x", "y")
    @classmethod
    def _ascending(cls, limits: tuple[float, float], info: ValidationInfo) -> tuple[float, float]:
        if limits[0] >= limits[1] and info.context is not None:
            raise ValueError(f"write [low, high], not {list(limits)}.")
        return limits

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if self.outline and (self.x or self.y):
            raise ValueError("give an outline, or x and y, not both.")
        if self.cell and self.cells:
            raise ValueError("give cell or cells, not both.")
        return self


class FieldSettings(_Section):
    """The prior of log-transmissivity."""

    mean: Annotated[Quantity, _measured("transmissivity", logarithm=True)] | None = None
    std: Annotated[Size, _measured("")] | None = None
    length: Annotated[Size, _measured("place")] | None = None
    smoothness: Annotated[Positive, Field(le=10)] | None = None
    layer_correlation: Annotated[Number, Field(ge=0, le=1)] | None = None


class Side(_Section):
    """A head or a flux."""

    head: Level | None = None
    flux: PerLength | None = None

    @model_validator(mode="after")
    def _one(self) -> Self:
        if (self.head is None) == (self.flux is None):
            raise ValueError("give either a head or a flux, such as { head = 100 }.")
        return self


class Boundary(_Section):
    """A rectangle's four sides, or what holds along an outline."""

    outline: Literal["unknown", "no flow"] | None = None
    west: Side | None = None
    east: Side | None = None
    south: Side | None = None
    north: Side | None = None


class PumpingWell(_Section):
    """A point source."""

    x: Place
    y: Place
    rate: Annotated[Quantity, _measured("rate")]
    name: str | None = None


class Line(_Section):
    """A head, a flux, a river or a drain, along the lines or polygons of a layer."""

    kind: Literal["head", "flux", "river", "drain"]
    name: Name | None = None
    file: Name | None = None
    layer: Name | None = None
    points: Annotated[tuple[tuple[Place, Place], ...], Field(min_length=2)] | None = None
    head: Levels | None = None
    stage: Levels | None = None
    bottom: Levels | None = None
    flux: Fluxes | None = None
    conductance: Annotated[Noise, _measured("recharge")] | None = None

    @property
    def level(self) -> Levels | None:
        """The stage or the head: either word will do."""
        return self.head if self.stage is None else self.stage

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.file is None) == (self.points is None):
            raise ValueError("give either a file or points = [[x, y], …].")
        needs = {"head": "head", "flux": "flux"}.get(self.kind, "stage")
        if (self.flux if self.kind == "flux" else self.level) is None:
            raise ValueError(f"a {self.kind} line needs its {needs}.")
        if self.head is not None and self.stage is not None:
            raise ValueError("give head or stage, not both.")
        takes = {"river": ("bottom", "conductance"), "drain": ("conductance",)}.get(self.kind, ())
        takes += ("flux",) if self.kind == "flux" else ("head", "stage")
        for key in ("head", "stage", "bottom", "flux", "conductance"):
            if key not in takes and getattr(self, key) is not None:
                raise ValueError(f"a {self.kind} line has no {key}.")
        return self


class TableFile(_Section):
    """Where a table is."""

    file: Name
    sheet: ColumnName | None = None


#: A file's name alone will do.
Located = Annotated[TableFile, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)]


class Sites(TableFile):
    """A table of places."""

    join: Located | None = None
    name: ColumnName | None = None
    x: ColumnName | None = None
    y: ColumnName | None = None
    # For a MODFLOW model. A number for the layer or the time is that of every row.
    row: ColumnName | None = None
    column: ColumnName | None = None
    cell: ColumnName | None = None
    layer: ColumnName | None = None
    time: Name | Number | None = None
    first_index: Literal[0, 1] | None = None


def _period(given: Any) -> Span:
    ends = given if isinstance(given, list) else [given, given]
    spans = [span_of(str(end)) if re.match(r"\d{4}(-|$)", str(end)) else None for end in ends]
    if len(spans) != 2 or spans[0] is None or spans[1] is None or spans[0][0] > spans[1][1]:
        raise ValueError(
            'write a year, a month or a day, as "2006-10", or two of them: [from, to].'
        )
    return spans[0][0], spans[1][1]


class Measurements(Sites):
    """A table of measurements."""

    value: ColumnName | None = None
    noise: Annotated[Noise, _measured("")] | None = None
    weight: ColumnName | None = None
    date: Annotated[tuple[datetime.date, datetime.date], BeforeValidator(_period)] | None = None
    robust: bool | None = None

    @model_validator(mode="after")
    def _one_noise(self) -> Self:
        if isinstance(self.noise, Unknown) and self.noise.mean <= 0:
            raise ValueError(f"the noise's mean must be positive, not {self.noise.mean:g}.")
        if self.noise is not None and self.weight is not None:
            raise ValueError("give noise or weight, not both: a weight is 1 / noise.")
        return self


class Heads(Measurements):
    """A table of heads; or of depths to water, and the levels that they are measured from."""

    noise: Annotated[Noise, _measured("head")] | None = None
    depth: ColumnName | None = None
    ground: ColumnName | None = None

    @model_validator(mode="after")
    def _one_reading(self) -> Self:
        if self.value is not None and (self.depth is not None or self.ground is not None):
            raise ValueError("give value, or depth and ground, not both.")
        return self


class Transmissivities(Measurements):
    """A table of transmissivities, or with `log` of their natural logarithms."""

    log: bool = False


class PumpingTests(TableFile):
    """A table of drawdowns, and those of their wells and tests."""

    wells: Located
    tests: Located
    noise: Annotated[Size, _measured("head")] | None = None
    storage: Annotated[Size, _measured("")] | None = None
    leakage: Annotated[Size, _measured("time")] | None = None
    robust: bool | None = None


class Flows(Measurements):
    """A table of flows through a MODFLOW model's packages."""

    noise: Annotated[Noise, _measured("rate")] | None = None
    package: Name | None = None


class Modflow(_Section):
    """A MODFLOW 6 simulation, and how to run it."""

    simulation: Name
    executable: Name | None = None
    model: Name | None = None
    factors: dict[str, Positive] = {}
    exact: Literal["twin", "modflow"] | None = None
    workers: Annotated[int, Field(ge=1, le=4096, strict=True)] | None = None
    timeout: Positive | None = None


class ProblemFile(_Section):
    """A site."""

    version: int = VERSION
    recharge: Annotated[Quantity, _measured("recharge")] | None = None
    units: UnitNames | None = None
    domain: Domain = Domain()
    prior: FieldSettings = FieldSettings()
    boundary: Boundary = Boundary()
    wells: tuple[PumpingWell, ...] = ()
    lines: tuple[Line, ...] | None = None
    heads: Heads | None = None
    pumping_tests: PumpingTests | None = None
    transmissivities: Transmissivities | None = None
    predict: Sites | None = None
    modflow: Modflow | None = None
    flows: Flows | None = None

    def _with_modflow(self) -> Self:
        clashing = self.model_fields_set & {
            "recharge",
            "boundary",
            "wells",
            "lines",
            "pumping_tests",
        }
        clashing |= {f"domain.{key}" for key in self.domain.model_fields_set - {"crs", "degrees"}}
        if clashing:
            raise ValueError(f"{min(clashing)} does not go with [modflow], whose model says that.")
        if self.transmissivities:
            raise ValueError("a MODFLOW model takes [heads] and [flows], not [transmissivities].")
        if self.heads is None and self.flows is None:
            raise ValueError("heads is missing; add [heads], or [flows].")
        return self

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.modflow:
            return self._with_modflow()
        for name in ("heads", "transmissivities", "predict", "prior"):
            given = getattr(getattr(self, name), "model_fields_set", set[str]())
            if keys := given & {
                "row",
                "column",
                "cell",
                "layer",
                "time",
                "first_index",
                "layer_correlation",
            }:
                raise ValueError(f"{name}.{min(keys)} is a key for [modflow] only.")
        if self.flows:
            raise ValueError("[flows] is for [modflow] only.")
        if self.heads is None and self.pumping_tests is None:
            raise ValueError("heads is missing; add [heads], or [pumping_tests].")
        sides = self.boundary.model_fields_set - {"outline"}
        if self.domain.outline and sides:
            raise ValueError(
                f"an outline has no side {min(sides)}: give that stretch in [[lines]]."
            )
        if self.boundary.outline and not self.domain.outline:
            raise ValueError("boundary.outline needs an outline under [domain].")
        return self
