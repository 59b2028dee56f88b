"""A problem's scenarios, solved at some samples for all that is asked of them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.cost import samples_at_once
from torchsmc._core.errors import SolveError
from torchsmc._core.tensors import Values
from torchsmc.analysis.accounts import (
    Cause,
    Failures,
    Range,
    WellCheck,
    forecast_range,
    probability_maps,
    range_of,
)
from torchsmc.analysis.pacing import MIN_SAMPLES, Deadline, SolveClock, chunk_size, spread_out
from torchsmc.problem.factors import carried
from torchsmc.problem.observations import Observation
from torchsmc.problem.parameters import Parameters
from torchsmc.problem.questions import TRAVEL_READINGS, Forecast, Quantity, Questions, Scenario

#: The samples that are solved at a time have at most this many readings in all.
_CHUNK_READINGS = 2**23
Key = tuple[Scenario, Observation]
#: Solves of one scenario: it, their number, and whether the problem file states that number.
Batch = tuple[Scenario, int, bool]


def batches_of(questions: Questions, whole: bool, count: int) -> dict[Batch, list[Observation]]:
    """The observations that are solved together, for at most `count` points.

    The maps and the candidate wells are among them only if `whole`.
    """
    asked = dict[Key, int | None]()
    for each in questions.forecasts:
        asked[each.scenario, each.quantity.observation] = each.quantity.samples
        if each.before and each.scenario.baseline:
            asked[each.scenario.baseline, each.before.observation] = each.before.samples
    for pair in ((s, s.baseline) for s in questions.scenarios if whole and s.has_drawdown):
        asked |= {(one, one.model.heads): None for one in pair if one and one.model.heads}
    if whole and questions.candidates:
        asked[questions.scenarios[0], questions.candidates] = None
    batches = defaultdict(list)
    for (scenario, observation), samples in asked.items():
        most = samples or scenario.model.affordable([observation])
        batches[scenario, min(most, count), bool(samples)].append(observation)
    return batches


def is_map(scenario: Scenario, asked: list[Observation]) -> bool:
    """Whether nothing is `asked` but the heads for a map of drawdown."""
    return all(each is scenario.model.heads for each in asked)


class ScenarioRuns:
    """Every scenario, solved at some `points` for all that is asked of it.

    Args:
        whole: Whether the maps and the candidate wells are solved for too.

    Attributes:
        readings: `[points, m]`, NaN for a point that was not run. Maps are summed up instead.
        failures: How each point fared in the run that gave those readings.
        solved, wanted: How many points were solved, and how many would be without a deadline.
        mapped, wanted_maps: Those two numbers for the maps that need solves of their own.
    """

    def __init__(
        self, prior: Parameters, questions: Questions, points: Tensor, whole: bool
    ) -> None:
        self.questions, self.count, self._prior, self._points = (
            questions,
            len(points),
            prior,
            points,
        )
        self.readings: dict[Key, Tensor] = {}
        self._sums: dict[Scenario | str, Tensor] = {}
        self._mapped = [each for each in questions.scenarios if whole and each.has_drawdown]
        self._batches = batches_of(questions, whole, len(points))
        self._maps = {key for key, asked in self._batches.items() if is_map(key[0], asked)}
        self._checks = {scenario: _check(scenario, questions) for scenario, _, _ in self._batches}
        self._failures = {
            key: Failures.alike(self.count, Cause.NOT_RUN, _well_count(key[0]))
            for key in self._batches
        }
        self.failures = {
            (key[0], each): self._failures[key]
            for key, asked in self._batches.items()
            for each in asked
        }
        self.solved = 0
        self.wanted = max((key[1] for key in self._batches.keys() - self._maps), default=0)
        self.mapped, self.wanted_maps = 0, max((key[1] for key in self._maps), default=0)

    def solve(self, deadline: Deadline) -> None:
        """Solve the points until the `deadline`. The maps give way to the forecasts before that."""
        scenarios, order = self.questions.scenarios, spread_out(self.count)
        solvers = {key: key[0].model.solver(self._watched(key)) for key in self._batches}
        clock = SolveClock(deadline, max(map(samples_at_once, solvers.values()), default=1))
        periods, redrawn = [each.times for each in scenarios], [each.redrawn for each in scenarios]
        generator, usual = torch.Generator().manual_seed(1), _usual_levels(scenarios[0])
        for first, last in pairwise(self._cuts()):
            # The draws go by chunks that do not depend on the clock, so no sample's values do.
            drawn = carried(
                self._prior, self._points[order[first:last]], periods, generator, redrawn
            )
            values = dict(zip(scenarios, drawn, strict=True))
            for start, stop in pairwise(deadline.stops(first, last)):
                due = [key for key in solvers if stop <= key[1]]
                needed = sum(max(key[1] - start, 0) for key in solvers)
                if start >= MIN_SAMPLES and needed > clock.solves_left() and {*due} - self._maps:
                    solvers = {key: each for key, each in solvers.items() if key not in self._maps}
                    due = [key for key in due if key in solvers]
                for piece in clock.pieces(start, stop, len(due)) if due else ():
                    rows, read = order[piece], dict[Key, Tensor]()
                    within = slice(piece.start - first, piece.stop - first)
                    for key in due:
                        some, as_it_is = (_only(values[s], within) for s in (key[0], scenarios[0]))
                        read |= self._solved(
                            key, solvers[key], some, partial(usual, as_it_is), rows
                        )
                    self._keep(read, rows)
                    self.solved = piece.stop
                    self.mapped = piece.stop if self._maps & {*due} else self.mapped
                if self.solved < stop:
                    return

    def _watched(self, key: Batch) -> list[Observation]:
        """What a batch is solved for: all that is asked of it, and then the levels in its wells."""
        pumping = key[0].model.pumping
        return [*self._batches[key], *([pumping.levels] if pumping else [])]

    def _cuts(self) -> list[int]:
        """Where the points are cut into chunks: as memory allows, and wherever a batch ends."""
        sizes = (sum(each.size for each in self._watched(key)) for key in self._batches)
        size = min(max(_CHUNK_READINGS // max(sizes, default=1), 16), chunk_size(self._prior.dim))
        ends = [count for _, count, _ in self._batches]
        return sorted({*range(0, max(ends, default=0), size), *ends})

    def _solved(
        self, key: Batch, solve: Any, values: Values, usual: Callable[..., Tensor], rows: Tensor
    ) -> dict[Key, Tensor]:
        """Solve the `values` of the points `rows`, note how they fare, and give their readings."""
        scenario, asked = key[0], self._batches[key]
        tables = _read(solve, self._watched(key), values)
        check = self._checks[scenario]
        fared = (
            check.failures(tables[-1], usual) if check else Failures.alike(len(rows), Cause.COUNTS)
        )
        if not scenario.name:  # What its wells deliver is a part of the model that was calibrated.
            fared = Failures.alike(len(rows), Cause.COUNTS)._replace(shortfall=fared.shortfall)
        # A map of heads is NaN in each cell that is dry.
        unsolved = torch.stack(
            [
                table.isnan().all(1) if each is scenario.model.heads else table.isnan().any(1)
                for each, table in zip(self._watched(key), tables, strict=True)
            ]
        ).any(0)
        fared.cause[unsolved & (fared.cause == Cause.COUNTS)] = Cause.NO_SOLUTION
        for whole, part in zip(self._failures[key], fared, strict=True):
            whole[rows] = part
        return {(scenario, each): table for each, table in zip(asked, tables, strict=False)}

    def _keep(self, read: dict[Key, Tensor], rows: Tensor) -> None:
        """Store the readings of the points `rows`, and add to the sums for the maps."""

        def for_a_map(key: Key) -> tuple[Tensor, Tensor]:
            """The readings, NaN in any sample whose wells failed; and a mask of all that failed."""
            failed = (self.failures[key].since[rows] < torch.inf) | read[key].isnan().all(1)
            return read[key].masked_fill(failed[:, None], torch.nan), failed[:, None]

        for scenario in self._mapped:
            keys = [
                (s, s.model.heads) for s in (scenario, scenario.baseline) if s and s.model.heads
            ]
            if all(key in read for key in keys):
                (low, low_failed), (high, high_failed) = map(for_a_map, keys)
                fall, failed = high - low, (low_failed | high_failed).expand_as(low)
                # Where only the scenario leaves a cell dry, the drawdown is beyond any limit.
                solved = ~failed & high.isfinite()
                beyond = solved & ~(fall <= (scenario.limit or 0))
                unknown = failed & (high.isfinite() | high_failed)
                self._add(scenario, [fall.isfinite(), fall, fall.square(), solved, beyond, unknown])
        for each in self.questions.forecasts:
            if each.quantity.zone and (key := (each.scenario, each.quantity.observation)) in read:
                zone = for_a_map(key)[0][:, TRAVEL_READINGS:]
                self._add(each.name, [torch.ones_like(zone), zone == 1, zone != 0])
        quantities = [
            q for each in self.questions.forecasts for q in (each.quantity, each.before) if q
        ]
        widths = {quantity.observation: quantity.width for quantity in quantities}
        for key, table in read.items():
            if key[1] is not key[0].model.heads:
                table = table[:, : widths.get(key[1])]
                self.readings.setdefault(
                    key, table.new_full((self.count, table.shape[1]), torch.nan)
                )[rows] = table

    def _add(self, key: Scenario | str, tables: list[Tensor]) -> None:
        self._sums[key] = self._sums.get(key, 0) + torch.stack(
            [t.double().nansum(0) for t in tables]
        )

    def _range(self, scenario: Scenario, quantity: Quantity) -> Range:
        key = (scenario, quantity.observation)
        return range_of(quantity, self.readings[key], self.failures[key])

    def _ranges(self, asked: Forecast) -> tuple[Range, Range | None]:
        """A forecast's readings in its scenario, and for a change those in the baseline."""
        before, baseline = asked.before, asked.scenario.baseline
        after = self._range(asked.scenario, asked.quantity)
        return after, self._range(baseline, before) if before and baseline else None

    def value(self, asked: Forecast) -> Range:
        """What is known of the forecast at each point, `[points]`."""
        return forecast_range(asked, *self._ranges(asked))

    def series(self, asked: Forecast) -> Range:
        """The readings of a forecast that `has_series`, less any baseline's, `[points, times]`."""
        after, before = self._ranges(asked)
        return after.less(before) if before else after

    def by_scenario(self) -> dict[Scenario, Failures]:
        """How each point fared in each scenario. Of several runs of a point, the worst counts."""
        merged: dict[Scenario, Failures] = {}
        for (scenario, _, _), new in self._failures.items():
            old = merged.get(scenario, new)
            is_worse = (old.cause == Cause.NOT_RUN) | (
                new.cause > old.cause.clamp(min=Cause.NOT_RUN)
            )
            merged[scenario] = Failures(
                new.cause.where(is_worse, old.cause),
                new.since.minimum(old.since),
                new.too_low_since.minimum(old.too_low_since),
                new.shortfall.maximum(old.shortfall),
            )
        return merged

    def _in_cells(self) -> Iterator[tuple[str, Tensor]]:
        for key, sums in self._sums.items():
            if isinstance(key, str):
                count, surely, perhaps = sums
                name = f"probability of the capture zone of {key}"
                yield from probability_maps(name, surely / count, perhaps / count).items()
                continue
            wet, total, squares, solved, beyond, unknown = sums
            mean, count = total / wet, solved + unknown
            yield f"mean drawdown in {key.name}", mean
            yield f"std drawdown in {key.name}", (squares / wet - mean.square()).clamp(min=0).sqrt()
            if key.limit:
                name = f"probability of a drawdown over {key.limit:g} in {key.name}"
                yield from probability_maps(
                    name, beyond / count, (beyond + unknown) / count
                ).items()

    def maps(self) -> Iterator[tuple[str, np.ndarray]]:
        """The name and array of each map in each layer; none if the model has no coordinates."""
        model = self.questions.scenarios[0].model
        for name, values in self._in_cells() if model.placement.grid else ():
            for which, (cells, columns) in model.layers().items():
                yield name + which, model.placement.as_map(values.numpy()[cells], columns)


def _only(values: Values, rows: slice | Tensor) -> Values:
    return {name: part[rows] for name, part in values.items()}


def _read(solve: Any, asked: list[Observation], values: Values) -> list[Tensor]:
    """The readings of each observation for some `values`, with NaN for a failed solve."""
    try:
        solution = solve(values)
        return [each.read(solution).double() for each in asked]
    except SolveError:
        return [torch.full((len(values["u"]), each.size), torch.nan).double() for each in asked]


def _well_count(scenario: Scenario) -> int:
    return len(pumping.wells) if (pumping := scenario.model.pumping) else 0


def _check(scenario: Scenario, questions: Questions) -> WellCheck | None:
    """The check of a scenario's wells; None if it has none that could fail."""
    if (pumping := scenario.model.pumping) is None:
        return None
    has_own = scenario.name and not all(well.is_new for well in pumping.wells)
    usual = questions.scenarios[0].model.pumping if has_own else None
    same_steps = usual is not None and np.array_equal(usual.starts, pumping.starts)
    return WellCheck(pumping, usual, same_steps and scenario.times is None)


def _usual_levels(as_it_is: Scenario) -> Callable[[Values, Tensor], Tensor]:
    """A function from some values, and a mask of them, to the levels in the model's own wells."""
    solver = cache(lambda levels: as_it_is.model.solver([levels]))

    def usual(values: Values, chosen: Tensor) -> Tensor:
        assert as_it_is.model.pumping is not None
        levels = as_it_is.model.pumping.levels
        return _read(solver(levels), [levels], _only(values, chosen))[0]

    return usual
