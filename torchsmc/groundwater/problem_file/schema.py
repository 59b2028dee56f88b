"""The problem file's keys. The reference is docs/problem-file.md.

A file is validated twice: first to learn where its tables are, and then, with the `Units` that
those imply as the context, to convert its numbers.
"""

import datetime
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from torchsmc._core.errors import SHARE_ROUNDING
from torchsmc.groundwater.problem_file.asked import ForecastKeys, ScenarioKeys
from torchsmc.groundwater.problem_file.quantities import (
    SPREAD,
    VALUE,
    Cells,
    ColumnName,
    Error,
    Extents,
    Fluxes,
    Length,
    Level,
    Levels,
    Mean,
    Name,
    Noise,
    Number,
    PerLength,
    Place,
    Positive,
    Quantity,
    Section,
    Size,
    Spreads,
    Unknown,
    measured,
)
from torchsmc.tables.dates import Span, span_of
from torchsmc.tables.stamps import stamps_of, zone_named
from torchsmc.tables.units import Units

VERSION = 1


class UnitNames(Section):
    """The keys of `[units]`: the units of bare numbers, and of the results."""

    length: Name | None = None
    time: Name | None = None


class Domain(Section):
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


class Correlation(Section):
    """How a field's values are correlated."""

    length: Annotated[Extents, measured("place")] | None = None
    bearing: Number | None = None
    anisotropy: Positive | None = None
    smoothness: Annotated[Positive, Field(le=10)] | None = None
    layer_correlation: Annotated[Number, Field(ge=0, le=1)] | None = None

    @property
    def ratio(self) -> float | None:
        """The correlation length along the bearing over that across it; None if not given."""
        pair = self.length if isinstance(self.length, tuple) else None
        return pair[0] / pair[1] if pair else self.anisotropy

    @model_validator(mode="after")
    def _one_ratio(self) -> Self:
        if self.anisotropy and isinstance(self.length, tuple):
            raise ValueError("give anisotropy or two lengths, not both.")
        if self.bearing is not None and self.ratio is None:
            raise ValueError("a bearing needs length = [along, across], or anisotropy.")
        return self


class FieldSettings(Correlation):
    """The prior of log-transmissivity."""

    mean: Annotated[Mean, measured("transmissivity", logarithm=True)] | None = None
    std: Annotated[Spreads, measured("")] | None = None
    pattern: Literal["lenses", "channels"] | None = None


class FaciesKeys(Section):
    """One of `[[facies]]`."""

    name: Annotated[Name, BeforeValidator(lambda v: str(v) if type(v) is int else v)]
    share: Annotated[Size, measured("")]
    k: Annotated[Size, measured("recharge")] | None = None
    t: Annotated[Size, measured("transmissivity")] | None = None
    std: Annotated[Size, measured("")] = 0.0

    @property
    def value(self) -> Any:
        """Its K or its T, whichever is given."""
        return self.t if self.k is None else self.k

    @model_validator(mode="before")
    @classmethod
    def _no_variation(cls, given: Any) -> Any:
        """Take `std = 0` for the default, which is no variation."""
        is_zero = isinstance(given, dict) and given.get("std") == 0
        return {key: value for key, value in given.items() if key != "std"} if is_zero else given

    @model_validator(mode="after")
    def _is_a_share(self) -> Self:
        mean = getattr(self.share, "mean", self.share)
        if isinstance(mean, float) and not 0 < mean < 1:
            raise ValueError(
                f'the share of {self.name} is {mean:g}; write it between 0 and 1, or as "35 %".'
            )
        if isinstance(self.share, Unknown):
            most = math.sqrt(self.share.mean * (1 - self.share.mean))
            if self.share.std > 0.99 * most:
                raise ValueError(f"the std of the share of {self.name} must be below {most:.2g}.")
        return self


def _check_shares(facies: tuple[FaciesKeys, ...]) -> None:
    """Refuse shares that do not sum to 1, as far as they are known."""
    stated = [each for each in facies if not isinstance(each.share, str)]
    means: list[Any] = [getattr(each.share, "mean", each.share) for each in stated]
    slack = SHARE_ROUNDING + sum(getattr(each.share, "std", 0) for each in stated)
    known = sum(each.share for each in stated if isinstance(each.share, float))
    listed = ", ".join(f"{each.name} {mean:g}" for each, mean in zip(stated, means, strict=True))
    if len(stated) < len(facies) and sum(means) > 1 - SHARE_ROUNDING:
        raise ValueError(f"the shares of [[facies]] leave nothing for the unknown one: {listed}.")
    if len(stated) == len(facies) and (abs(sum(means) - 1) > slack or known > 1 + SHARE_ROUNDING):
        raise ValueError(
            f"the shares of [[facies]] must sum to 1, and sum to {sum(means):.4g}: {listed}."
        )


class Uncertain(Correlation):
    """One of `[[parameters]]`: a factor or an offset on some of the model's inputs."""

    name: Name | None = None
    of: Name
    package: Name | None = None
    by: Literal["all", "layer", "zone", "entry", "boundname", "cell"] = "all"
    zones: Name | None = None
    attribute: Name | None = None
    std: Annotated[Spreads, measured(SPREAD)]
    in_time: Annotated[Positive, measured("time")] | None = None
    layers: tuple[Annotated[int, Field(ge=1, strict=True)], ...] | None = None
    bounds: Annotated[tuple[float, float], measured(VALUE)] | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if isinstance(self.std, str | Unknown) or isinstance(self.length, str | Unknown):
            raise ValueError(
                "std and length are numbers here; only those of [prior] can be unknown."
            )
        if (self.by == "zone") != (self.zones is not None):
            raise ValueError('zones = "FILE" and by = "zone" go together.')
        if self.attribute and not self.zones:
            raise ValueError("attribute names the zones of a GIS layer, and there are no zones.")
        if self.by != "cell" and (keys := self.model_fields_set & {*Correlation.model_fields}):
            raise ValueError(f'{min(keys)} is for a field: add by = "cell".')
        return self


class Side(Section):
    """The condition on one side of a rectangle: a head or a flux."""

    head: Level | None = None
    flux: PerLength | None = None

    @model_validator(mode="after")
    def _one(self) -> Self:
        if (self.head is None) == (self.flux is None):
            raise ValueError("give either a head or a flux, such as { head = 100 }.")
        return self


class Boundary(Section):
    """A rectangle's four sides, or what holds along an outline."""

    outline: Literal["unknown", "no flow"] | None = None
    west: Side | None = None
    east: Side | None = None
    south: Side | None = None
    north: Side | None = None


class PumpingWell(Section):
    """A point source."""

    x: Place
    y: Place
    rate: Annotated[Quantity, measured("rate")]
    name: str | None = None


class LineBoundary(Section):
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
    conductance: Annotated[Noise, measured("recharge")] | None = None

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


def _listed(given: Any) -> Any:
    """Take one name for a list of one."""
    return given if isinstance(given, list) else [given]


class TableFile(Section):
    """Where a table is, which of its rows and columns count, and the unit of its readings."""

    file: Name
    sheet: ColumnName | None = None
    unit: ColumnName | None = None
    ignore: Annotated[tuple[ColumnName, ...], BeforeValidator(_listed)] | None = None
    only: dict[str, Name | Number] | None = None


def _named(given: Any) -> Any:
    """Take a bare file name for the table `{ file = name }`."""
    return {"file": given} if isinstance(given, str) else given


Located = Annotated[TableFile, BeforeValidator(_named)]


def _interval(given: Any) -> float | str:
    """A word of the calendar as it is, and "1 h before" or "7 d after" as seconds with a sign."""
    if given in ("instant", "day", "month", "year"):
        return given
    found = re.fullmatch(r"(\d*\.?\d+) ?(.+) (before|after)", str(given))
    if found is None or not float(found[1]):
        raise ValueError(
            'write "instant", "day", "month" or "year"; or a length and the side of the stated '
            'time on which it lies, as "1 h before" or "7 d after".'
        )
    seconds = float(found[1]) * Units(time="second").factor(found[2], "time")
    return seconds if found[3] == "after" else -seconds


def _zone(given: str) -> str:
    zone_named(given)
    return given


def _start(given: Any) -> str:
    text = given.isoformat() if isinstance(given, datetime.date) else str(given)
    if not re.match(r"\d{4}-", text) or math.isnan(stamps_of([text]).begins[0]):
        raise ValueError('write a date as 2006-10-31, or as "2006-10-31T14:30+10:00".')
    return text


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
    screen: tuple[ColumnName, ColumnName] | None = None
    time: Name | Number | None = None
    until: ColumnName | None = None
    interval: Annotated[float | str, BeforeValidator(_interval)] | None = None
    time_zone: Annotated[Name, AfterValidator(_zone)] | None = None
    day_first: bool | None = None
    first_index: Literal[0, 1] | None = None


class BoreholeTable(Sites):
    """A table of the facies that were logged. Its `screen` is each interval's top and bottom."""

    facies: ColumnName | None = None
    depth: ColumnName | None = None
    ground: ColumnName | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if keys := self.model_fields_set & {"time", "until", "interval", "time_zone", "day_first"}:
            raise ValueError(f"a log has no time, so leave out {min(keys)}.")
        if self.screen and self.depth:
            raise ValueError("give screen or depth, not both.")
        return self


def _period(given: Any) -> Span:
    ends = given if isinstance(given, list) else [given, given]
    spans = [span_of(str(end)) if re.match(r"\d{4}(-|$)", str(end)) else None for end in ends]
    if len(spans) != 2 or spans[0] is None or spans[1] is None or spans[0][0] > spans[1][1]:
        raise ValueError(
            'write a year, a month or a day, as "2006-10", or two of them: [from, to].'
        )
    return spans[0][0], spans[1][1]


class Drift(Section):
    """An error that wanders slowly: its standard deviation, and its correlation time."""

    std: Error = "unknown"
    time: Annotated[Size, measured("time")] = "unknown"


def _error(kind: str) -> BeforeValidator:
    return measured(kind, percent=True)


Drifting = Annotated[Drift, BeforeValidator(lambda v: {} if v == "unknown" else v)]


class Measurements(Sites):
    """A table of measurements."""

    value: ColumnName | None = None
    noise: Annotated[Noise, _error("")] | None = None
    weight: ColumnName | None = None
    qualifier: ColumnName | None = None
    date: Annotated[tuple[datetime.date, datetime.date], BeforeValidator(_period)] | None = None
    robust: bool | None = None

    @model_validator(mode="after")
    def _one_noise(self) -> Self:
        if isinstance(self.noise, Unknown) and self.noise.mean <= 0:
            raise ValueError(f"the noise's mean must be positive, not {self.noise.mean:g}.")
        if self.noise is not None and self.weight is not None:
            raise ValueError("give noise or weight, not both: a weight is 1 / noise.")
        return self


class Levelled(Measurements):
    """A table of measurements whose unit is that of the heads."""

    noise: Annotated[Noise, _error("head")] | None = None
    drift: Annotated[Drifting, _error("head")] | None = None
    offset: Annotated[Error, _error("head")] | None = None


class DifferenceTable(Levelled):
    """A table of the head in a well less that in another. Their places are those of `wells`."""

    minus: ColumnName | None = None
    wells: Annotated[Sites, BeforeValidator(_named)] | None = None


class Observed(Measurements):
    """A table of what a MODFLOW model's OBS files name."""

    noise: Annotated[Noise, _error(VALUE)] | None = None
    drift: Annotated[Drifting, _error(VALUE)] | None = None
    offset: Annotated[Error, _error(VALUE)] | None = None
    observation: Name | None = None


class HeadTable(Levelled):
    """A table of heads; or of depths to water, and the levels that they are measured from."""

    depth: ColumnName | None = None
    ground: ColumnName | None = None
    bottom: ColumnName | None = None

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
    noise: Annotated[Error, _error("head")] | None = None
    qualifier: ColumnName | None = None
    time: ColumnName | None = None
    duration: ColumnName | None = None
    storage: Annotated[Size, measured("")] | None = None
    leakage: Annotated[Size, measured("time")] | None = None
    robust: bool | None = None


class Flows(Measurements):
    """A table of flows through a MODFLOW model's packages."""

    noise: Annotated[Noise, _error("rate")] | None = None
    drift: Annotated[Drifting, _error("rate")] | None = None
    offset: Annotated[Error, _error("rate")] | None = None
    package: Name | None = None


class Candidates(Sites):
    """Where a head could be measured next."""

    noise: Annotated[Positive, measured("head")] | None = None

    @model_validator(mode="before")
    @classmethod
    def _named_as_the_table(cls, given: Any) -> Any:
        """Rename the key `candidates` to `file`, as other tables call it."""
        if not isinstance(given, dict) or "file" in given:
            return given
        if "candidates" not in given:
            raise ValueError('give candidates = "FILE", a table of places.')
        return {"file" if key == "candidates" else key: value for key, value in given.items()}


class ModflowSettings(Section):
    """A MODFLOW 6 simulation, and how to run it."""

    simulation: Name
    executable: Name | None = None
    model: Name | None = None
    start: Annotated[str, BeforeValidator(_start)] | None = None
    factors: dict[str, Positive] = Field(default_factory=dict)
    exact: Literal["twin", "modflow"] | None = None
    workers: Annotated[int, Field(ge=1, le=4096, strict=True)] | None = None
    timeout: Positive | None = None


class ProblemFile(Section):
    """All the keys of a problem file."""

    version: int = VERSION
    recharge: Annotated[Quantity, measured("recharge")] | None = None
    units: UnitNames | None = None
    domain: Domain = Domain()
    prior: FieldSettings = FieldSettings()
    boundary: Boundary = Boundary()
    wells: tuple[PumpingWell, ...] = ()
    lines: tuple[LineBoundary, ...] | None = None
    heads: HeadTable | None = None
    pumping_tests: PumpingTests | None = None
    transmissivities: Transmissivities | None = None
    predict: Sites | None = None
    modflow: ModflowSettings | None = None
    flows: Flows | None = None
    conductivities: Transmissivities | None = None
    differences: DifferenceTable | None = None
    observations: tuple[Observed, ...] | None = None
    parameters: tuple[Uncertain, ...] | None = None
    scenarios: tuple[ScenarioKeys, ...] | None = None
    forecasts: tuple[ForecastKeys, ...] | None = None
    data_worth: Candidates | None = None
    facies: tuple[FaciesKeys, ...] | None = None
    boreholes: BoreholeTable | None = None

    def _check_facies(self) -> None:
        if self.facies is None:
            if self.boreholes or self.prior.pattern:
                key = "[boreholes]" if self.boreholes else "prior.pattern"
                raise ValueError(f"{key} needs the [[facies]]: list them, or leave it out.")
            return
        if len(self.facies) < 2:
            raise ValueError("[[facies]] must list at least two.")
        for key in sorted(self.prior.model_fields_set & {"mean", "std"}):
            raise ValueError(f"prior.{key} does not go with [[facies]], which each have their own.")
        key, other, whose = ("k", "t", "a MODFLOW model") if self.modflow else ("t", "k", "a site")
        names = [re.sub(r"\W", "_", each.name.strip().casefold()) for each in self.facies]
        for name, each in zip(names, self.facies, strict=True):
            if names.count(name) > 1:
                raise ValueError(f"[[facies]] lists {each.name!r} twice. Rename one.")
            if getattr(each, key) is None or getattr(each, other) is not None:
                raise ValueError(
                    f"the facies {each.name!r} of {whose} needs {key}, and no {other}."
                )
        _check_shares(self.facies)
        given = self.boreholes.model_fields_set if self.boreholes and not self.modflow else set()
        for key in sorted(given & {"row", "column", "cell", "layer", "first_index"}):
            raise ValueError(f"boreholes.{key} is a key for [modflow] only.")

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
        others = (self.observations, self.differences, self.transmissivities, self.conductivities)
        if not (self.heads or self.flows or any(others)):
            raise ValueError("heads is missing; add [heads], [flows] or [[observations]].")
        return self

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self._check_facies()
        if self.differences and not (self.differences.wells or self.heads):
            raise ValueError('[differences] needs the places of its wells: add wells = "FILE".')
        if self.data_worth and not self.forecasts:
            raise ValueError(
                "[data_worth] needs the [[forecasts]] that a measurement would narrow."
            )
        if self.modflow:
            return self._with_modflow()
        for name in ("heads", "transmissivities", "differences", "predict", "data_worth", "prior"):
            given = getattr(getattr(self, name), "model_fields_set", set[str]())
            if keys := given & {
                "row",
                "column",
                "cell",
                "layer",
                "screen",
                "time",
                "until",
                "interval",
                "time_zone",
                "day_first",
                "first_index",
                "layer_correlation",
                "drift",
                "offset",
            }:
                raise ValueError(f"{name}.{min(keys)} is a key for [modflow] only.")
        for name in self.model_fields_set & {"flows", "observations", "conductivities"}:
            raise ValueError(f"[{name}] is for [modflow] only.")
        if isinstance(self.prior.std, tuple) or self.prior.mean == "unknown":
            raise ValueError(
                'a list for prior.std, and prior.mean = "unknown", are for [modflow] only.'
            )
        if self.differences and not self.heads:
            raise ValueError("[differences] needs [heads] too, which set the heads' level.")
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
