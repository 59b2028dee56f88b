"""The keys of the questions that a problem file asks. The reference is docs/forecasts.md."""

import datetime
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from torchsmc.groundwater.problem_file.quantities import (
    VALUE,
    Name,
    Number,
    Place,
    Positive,
    Section,
    measured,
)
from torchsmc.run.saving.names import can_be_stored

Index = Annotated[int, Field(ge=1, strict=True)]


_HOW = (
    'Write a date as 2024-08-01, with the year first and no slashes; a month as "2024-08"; or a '
    'time since the start, as 30 or "30 d".'
)
_TIME: Any = measured("time").func


def _moment(given: Any, info: ValidationInfo) -> float | str:
    """A date as text, whether it is TOML's own or in quotes; or a time, in the model's unit."""
    if isinstance(given, datetime.date):
        return given.isoformat()
    if isinstance(given, str) and re.match(r"\s*\d{4}-\d", given):
        return given.strip()
    cause = ""
    # A time has one number. Text with more is a date of some other form, and so may be a year.
    if not (isinstance(given, str) and re.search(r"\d[-/ :]+\d|\..*\.|^(19|20)\d\d$", given)):
        try:
            if type(time := _TIME(given, info)) in (int, float) and math.isfinite(time):
                return time
        except ValueError as error:
            cause = f": {error}".rstrip(".")
    raise ValueError(f"{str(given)[:40]!r} is no time{cause}. {_HOW}")


def _moments(given: Any, info: ValidationInfo) -> Any:
    """A moment, or the two that end a span."""
    if not isinstance(given, list | tuple):
        return _moment(given, info)
    if len(given) != 2:
        raise ValueError("write a span as [from, to].")
    return tuple(_moment(each, info) for each in given)


#: A time since the model's start, or a date.
Moment = Annotated[float | str, BeforeValidator(_moment)]


class Spot(Section):
    """A place: by its coordinates, or by a MODFLOW grid's indices from 1."""

    x: Place | None = None
    y: Place | None = None
    row: Index | None = None
    column: Index | None = None
    cell: Index | None = None
    layer: Index | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        given = {key for key in Spot.model_fields if getattr(self, key) is not None} - {"layer"}
        if given not in ({"x", "y"}, {"row", "column"}, {"cell"}):
            raise ValueError("give x and y, or row and column, or cell.")
        return self


class NewWell(Spot):
    """A well that a scenario adds. A negative rate extracts."""

    rate: Annotated[Number, measured("rate")]
    name: Name | None = None
    start: Moment | None = None


class Sampled(Spot):
    """Where a transport `model` has a concentration."""

    model: Name | None = None


class ScenarioKeys(Section):
    """One of `[[scenarios]]`."""

    name: Name
    simulation: Name | None = None
    wells: tuple[NewWell, ...] = ()
    start: Moment | None = None
    redraw: tuple[Name, ...] | None = None
    baseline: Name | None = None
    drawdown_limit: Annotated[Positive, measured("head")] | None = None
    own_wells_may_dry: Annotated[bool, Field(strict=True)] | None = None

    @model_validator(mode="after")
    def _differs(self) -> Self:
        if not (self.simulation or self.wells):
            raise ValueError("give a simulation, or wells, or both.")
        if self.start is not None and not self.simulation:
            raise ValueError("start is that of another simulation. A well has a start of its own.")
        if self.redraw and not self.simulation:
            raise ValueError("redraw goes with another simulation.")
        return self


class ForecastKeys(Section):
    """One of `[[forecasts]]`."""

    name: Name
    observation: Name | None = None
    head: Spot | None = None
    flow: Name | None = None
    travel_time: Name | None = None
    concentration: Sampled | None = None
    to: Name | None = None
    scenario: Name | None = None
    change: bool = False
    time: (
        Annotated[tuple[float | str, float | str] | float | str, BeforeValidator(_moments)] | None
    ) = None
    take: Literal["min", "max", "mean"] | None = None
    threshold: Annotated[Number, measured(VALUE)] | None = None
    samples: Annotated[int, Field(ge=2, strict=True)] | None = None

    @model_validator(mode="after")
    def _one_quantity(self) -> Self:
        kinds = ("observation", "head", "flow", "travel_time", "concentration")
        if sum(getattr(self, kind) is not None for kind in kinds) != 1:
            raise ValueError(f"give one of {', '.join(kinds)}.")
        if self.change and not self.scenario:
            raise ValueError("a change needs the scenario that makes it.")
        if self.travel_time and self.time is not None:
            raise ValueError("a travel time has no time; take chooses among its particles.")
        is_month = isinstance(self.time, str) and re.fullmatch(r"\d{4}-\d\d?", self.time)
        is_paired = is_month or bool(self.take) == isinstance(self.time, tuple)
        if not self.travel_time and (self.to or not is_paired):
            raise ValueError(
                "to goes with travel_time."
                if self.to
                else 'a span time = [from, to] and take = "min", "max" or "mean" go together.'
            )
        if not can_be_stored(self.name):
            raise ValueError(f"a result cannot hold the name {self.name!r}. Choose another.")
        return self
