"""A site's scenarios, which add wells, and what can be forecast in them."""

import copy

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.groundwater.problem_file.asked import ForecastKeys, ScenarioKeys, Spot
from torchsmc.groundwater.problem_file.questions import questions_of, well_in_words
from torchsmc.groundwater.problem_file.unknowns import identifier
from torchsmc.groundwater.site.model import SiteModel
from torchsmc.groundwater.site.solution import Inflows
from torchsmc.problem.model import Model
from torchsmc.problem.observations import Observation
from torchsmc.problem.questions import Quantity, Questions, Scenario

_NO_LEVEL = "needs the level of T, which nothing here tells. Give prior.mean, or a measured T."


def site_questions(model: SiteModel) -> Questions | None:
    """The scenarios and forecasts of a site's problem file; None if it has none."""
    records, candidates = model.records, None
    if (records.file.scenarios or records.file.forecasts) and not records.heads:
        raise InputError(
            "A site's scenarios and forecasts are of its natural flow, so they need [heads]. For "
            "the drawdown in a planned pumping test, use [predict]."
        )
    if records.candidates:
        found, points = records.candidates
        found.refuse(_outside(model, points), "x", "is outside the aquifer.")
        candidates = model.heads_at(points, found.names)

    def varied(keys: ScenarioKeys, where: str) -> Scenario:
        if keys.simulation or any(well.start is not None for well in keys.wells):
            raise InputError(f"{where}: a site is steady, and its scenarios only add wells.")
        if model.balance is None:
            raise InputError(f"{where}: the drawdown by a new well {_NO_LEVEL}")
        points = np.concatenate([_point(model, well, where) for well in keys.wells])
        rates = np.array([well.rate for well in keys.wells]) * records.units.forcing(0)
        for number, (well, (x, y)) in enumerate(zip(keys.wells, points, strict=True)):
            label = f"{where}: well {well.name or number + 1!r}"
            if model.stresses.is_held(points[number]):
                raise InputError(
                    f"{label} is on a fixed head. There it pumps nothing from the aquifer, and "
                    "changes no head. Move it, or use smaller cells."
                )
            said = well_in_words(records.document, keys, number, records.units)
            model.site.notes.append(
                f"{label} {said} at ({x:.10g}, {y:.10g}), for good, since a site is steady."
            )
        other, names = copy.copy(model), [well.name for well in keys.wells]
        other.solve_under(model.stresses.with_wells(points, rates, names))
        return Scenario(keys.name, other)

    return questions_of(
        records.document, records.file, records.units, model, varied, _observed, candidates
    )


def _outside(model: SiteModel, points: np.ndarray) -> np.ndarray:
    low, high = np.array(model.lattice.grid.bounds).T
    return ((points < low) | (points > high)).any(1) | (model.lattice.nearest(points)[0] > 1)


def _point(model: SiteModel, spot: Spot, where: str) -> np.ndarray:
    if spot.x is None or (spot.layer or 1) > 1:
        raise InputError(f"{where}: a site has one layer, and its places are x and y.")
    point = model.records.plane.stated(np.array([[spot.x, spot.y]]))
    if _outside(model, point)[0]:
        (west, east), (south, north) = model.lattice.grid.bounds
        raise InputError(
            f"{where}: ({spot.x:.10g}, {spot.y:.10g}) is outside the aquifer, which lies within x "
            f"= "
            f"{west:.10g} to {east:.10g} and y = {south:.10g} to {north:.10g}; see [domain]."
        )
    return point


def _observed(model: Model, keys: ForecastKeys, where: str) -> Quantity:
    assert isinstance(model, SiteModel)
    if keys.time is not None or not (keys.head or keys.flow):
        raise InputError(f"{where}: a site is steady, and its forecasts are a head or a flow.")
    if keys.head:
        text = f"head at ({keys.head.x or 0:.10g}, {keys.head.y or 0:.10g})"
        return Quantity(
            model.heads_at(_point(model, keys.head, where)), text, "head", samples=keys.samples
        )
    if not isinstance(balance := model.balance, Inflows):
        raise InputError(f"{where}: a flow {_NO_LEVEL}")
    accounts = model.stresses.new_wells | balance.accounts
    names = {identifier(name.lower()): name for name in accounts}
    if (name := names.get(identifier((keys.flow or "").lower()))) is None:
        advice = suggestion(keys.flow or "", accounts)
        raise InputError(f"{where}: the site has no line, side or source {keys.flow!r}. {advice}")
    flow: Observation = Inflows({name: accounts[name]}, balance.unit, balance.scale)
    return Quantity(flow, f"flow into the aquifer from {name}", "rate", samples=keys.samples)
