"""From a problem file's scenarios and forecasts to its questions, for either front end."""

from collections.abc import Callable
from dataclasses import replace

from torchsmc._core.errors import InputError, suggestion
from torchsmc.groundwater.problem_file.asked import ForecastKeys, ScenarioKeys
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.quantities import VALUE, Settled
from torchsmc.groundwater.problem_file.schema import ProblemFile
from torchsmc.problem.model import Model
from torchsmc.problem.observations import Observation
from torchsmc.problem.questions import Forecast, Quantity, Questions, Scenario
from torchsmc.run.saving.names import map_variable
from torchsmc.tables.units import Units


def _chosen(scenarios: dict[str, Scenario], name: str | None, where: str) -> Scenario:
    if (name or "") not in scenarios:
        names = list(scenarios)[1:]
        advice = suggestion(name or "", names) if names else "Add it under [[scenarios]]."
        raise InputError(f"{where}: there is no scenario {name!r} above it. {advice}")
    return scenarios[name or ""]


def _refuse_alike(key: str, names: list[str], stored: Callable[[str], str]) -> None:
    """Refuse two of `[[key]]` whose `names` would be `stored` as the same."""
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.get(stored(name))) == name:
            raise InputError(f"Two of [[{key}]] are named {name!r}. Rename one.")
        if other is not None:
            raise InputError(
                f"Two of [[{key}]] are named {other!r} and {name!r}, so their maps would have the "
                "same name in the result. Rename one."
            )
        seen[stored(name)] = name


def well_in_words(document: Document, keys: ScenarioKeys, number: int, units: Units) -> str:
    """What the well with that `number` in a scenario does, such as "pumps 864 m³/d (10 L/s)"."""
    rate, unit = keys.wells[number].rate, units.symbol("rate")
    entry = next(each for each in document.content["scenarios"] if each["name"] == keys.name)
    said, typed = f"{abs(rate):,.8g} {unit}".rstrip(), entry["wells"][number]["rate"]
    if isinstance(typed, str) and typed.split()[1:] != [unit.replace("³", "3")]:
        said += f" ({typed.strip().lstrip('+-−')})"
    if rate > 0:
        return f"injects {said}, for its rate is positive,"
    return f"pumps {said}" if rate else "pumps nothing"


def questions_of(
    document: Document,
    file: ProblemFile,
    units: Units,
    model: Model,
    varied: Callable[[ScenarioKeys, str], Scenario],
    observed: Callable[[Model, ForecastKeys, str], Quantity],
    candidates: Observation | None,
) -> Questions | None:
    """The file's scenarios, forecasts and candidate wells; None if it asks nothing.

    All that is wrong with them is refused here, before any sampling.

    Args:
        varied: Makes a scenario of its keys, and of how a message names it.
        observed: Makes a forecast's quantity in some scenario's model.
    """
    if not (file.scenarios or file.forecasts):
        return None
    for key in ("scenarios", "forecasts"):
        _refuse_alike(key, [each.name for each in getattr(file, key) or ()], str)
    _refuse_alike("scenarios", [each.name for each in file.scenarios or ()], map_variable)
    _refuse_alike(
        "forecasts", [f.name for f in file.forecasts or () if f.travel_time], map_variable
    )
    entries = [
        document.entry(ForecastKeys, "forecasts", number, Settled(units, {VALUE: "head"}))
        for number, keys in enumerate(file.forecasts or ())
        if keys.head and keys.change
    ]
    scenarios, forecasts = {"": Scenario("", model)}, []
    for keys in file.scenarios or ():
        where = f"[[scenarios]] {keys.name}"
        falls = [
            -e.threshold
            for e in entries
            if e.scenario == keys.name and e.threshold and e.threshold < 0
        ]
        limit = keys.drawdown_limit or next(iter(falls), None)
        baseline = _chosen(scenarios, keys.baseline, where)
        scenarios[keys.name] = replace(varied(keys, where), baseline=baseline, limit=limit)
    for number, asked in enumerate(file.forecasts or ()):
        where = f"[[forecasts]] {asked.name}"
        scenario = _chosen(scenarios, asked.scenario, where)
        quantity, before = observed(scenario.model, asked, where), None
        if asked.change and (baseline_of := scenario.baseline):
            named = baseline_of.name or "the model as it is"
            before = observed(baseline_of.model, asked, f"{where}, whose change is from {named}")
        settled = Settled(units, {VALUE: quantity.kind})
        threshold = document.entry(ForecastKeys, "forecasts", number, settled).threshold
        unit = quantity.kind and units.symbol(quantity.kind)
        take = None if quantity.zone else asked.take
        forecasts.append(Forecast(asked.name, scenario, quantity, before, take, threshold, unit))
    noise = file.data_worth.noise if file.data_worth else None
    if candidates and not (noise or file.heads):
        raise InputError("[data_worth] needs the noise of a new head, for there is no [heads].")
    return Questions(list(scenarios.values()), forecasts, candidates, noise)
