"""What is asked of a run: heads in cells and the readings of gauges, at given times."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchsmc.groundwater.modflow.twin.entries import Entries
from torchsmc.groundwater.modflow.twin.network import NodeNetwork, Period
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, Term

#: A time within this share of the run's length from a step's end is that end: sums of steps round.
TIME_ROUNDING = 1e-9


class Times(NamedTuple):
    """When `m` readings are taken: each at an instant, or as the mean over an interval.

    Attributes:
        ends: The instants, or the ends of the intervals, on the model's clock.
        lengths: Those of the intervals, whose starts are open; 0 for an instant.
    """

    ends: np.ndarray
    lengths: np.ndarray

    @classmethod
    def at(cls, times: "np.ndarray | Times") -> "Times":
        """Readings at those instants, unless they are `Times` already."""
        return times if isinstance(times, Times) else cls(times, np.zeros(len(times)))

    @property
    def begins(self) -> np.ndarray:
        """The starts of the intervals."""
        return self.ends - self.lengths

    def only(self, rows: np.ndarray) -> "Times":
        """The times of those `rows`, which are a mask or indices."""
        return Times(self.ends[rows], self.lengths[rows])

    def repeated(self, count: int) -> "Times":
        """Each of the times, `count` times in a row."""
        return Times(self.ends.repeat(count), self.lengths.repeat(count))


class Gauge(NamedTuple):
    """The sum of a `package`'s readings with that `name`: by default, its flow into the aquifer.

    Attributes:
        rows: A function from a period to the package's rows that count. None means all of them.
        observation: The type and the identifiers by which an OBS file asks MODFLOW for it.
        terms: Terms that add to no equation, and exist only to be read by this gauge.
    """

    package: int
    name: str = EXCHANGE
    rows: Callable[[int], np.ndarray] | None = None
    observation: tuple[str, ...] = ()
    terms: tuple[Term, ...] = ()


class Readout(NamedTuple):
    """What a run must answer: the value at each of the `places` `[m]`, at its one of the `times`.

    A place below the number of cells is a cell's head. The places from there on are the `gauges`.

    A negative time stands for a cell's starting head. A cell that has fallen dry reads `dry`. An
    answer with one of the `lengths` above 0 is the mean over so long before its time.
    """

    places: np.ndarray
    times: np.ndarray
    gauges: tuple[Gauge, ...] = ()
    dry: float = np.nan
    lengths: np.ndarray | None = None

    @classmethod
    def of(cls, places: np.ndarray, when: Times, gauges: tuple[Gauge, ...] = ()) -> "Readout":
        """The readout of the `places`, each at its instant or over its interval in `when`."""
        return cls(places, when.ends, gauges, lengths=when.lengths)

    @property
    def when(self) -> Times:
        """The instant or the interval of each answer."""
        return Times.at(self.times) if self.lengths is None else Times(self.times, self.lengths)

    def only(self, rows: np.ndarray) -> "Readout":
        """The readout of those `rows`, which are a mask or indices."""
        return Readout.of(self.places[rows], self.when.only(rows), self.gauges)._replace(
            dry=self.dry
        )

    @classmethod
    def joined(cls, parts: "list[Readout]", cells: int) -> "Readout":
        """One readout that asks for each of the `parts` in turn, in a model of so many `cells`."""
        places, gauges = [], tuple[Gauge, ...]()
        for part in parts:
            places.append(part.places + len(gauges) * (part.places >= cells))
            gauges += part.gauges
        when = Times(*map(np.concatenate, zip(*(part.when for part in parts), strict=True)))
        return cls.of(np.concatenate(places), when, gauges)

    def shares(self, ends: np.ndarray, steady: np.ndarray, cells: int) -> csr_array:
        """The weights `[1 + steps, m]` of the start and of each step's end in each answer.

        A head is linear in time within a transient step. All else holds for the whole of its step.
        """
        slack, edges, when = TIME_ROUNDING * ends[-1], np.append(0, ends), self.when
        last = ends.searchsorted(when.ends - slack).clip(max=len(ends) - 1)
        first = ends.searchsorted(when.begins + slack, "right").clip(max=last)
        # An answer has a piece in each step that it touches; an instant has one, of no length.
        data = np.arange(len(last)).repeat(last - first + 1)
        step = first[data] + np.arange(len(data)) - data.searchsorted(data)
        low, high = (each[data].clip(edges[step], ends[step]) for each in (when.begins, when.ends))
        share = np.where((first == last)[data], 1, high - low)
        share = share / np.bincount(data, share)[data]
        middle = (low + high) / 2
        late = (middle - edges[step]) / np.maximum(ends[step] - edges[step], 1e-300)
        whole = steady[step] | (self.places[data] >= cells) | (middle > ends[step] - slack)
        late = np.where(whole, when.ends[data] >= 0, late.clip(0, 1))
        weights = np.append(share * (1 - late), share * late)
        entries = (np.append(step, step + 1), np.append(data, data))
        table = csr_array((weights, entries), (len(edges), len(last)))
        table.eliminate_zeros()
        return table


class Counted(NamedTuple):
    """Which `entries` add to which `gauges`, and with what `signs` `[any, 1]`, pair by pair."""

    gauges: Tensor
    entries: Tensor
    signs: Tensor


class Counts:
    """What some gauges count in one period.

    Attributes:
        size: The number of gauges.
        flows: For each `Entries` that a gauge reads, and each of its outputs, what is counted.
        supplied: What is counted of the flows that keep held heads where they are. Its `entries`
            are those heads' nodes.
    """

    def __init__(self, network: NodeNetwork, period: Period, gauges: tuple[Gauge, ...]) -> None:
        def counted(parts: list[Any]) -> Counted:
            numbers, entries, signs = map(np.concatenate, zip(*parts, strict=True))
            arrays = (numbers, entries, signs[:, None])
            return Counted(*(torch.tensor(array, device=network.device) for array in arrays))

        self.size, readings, supplied = len(gauges), defaultdict(list), []
        of_gauges = [e for gauge in gauges for term in gauge.terms for e in network.entries(term)]
        for entries in dict.fromkeys([*period.hold, *period.flows, *of_gauges]):
            for reading in entries.term.readings:
                readings[reading.package, reading.name].append((entries, reading))
        flow_parts: dict[Entries, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for number, gauge in enumerate(gauges):
            for entries, reading in readings[gauge.package, gauge.name]:
                rows = reading.rows[entries.kept]
                counts = (
                    rows >= 0 if gauge.rows is None else np.isin(rows, gauge.rows(period.number))
                )
                if not len(chosen := np.flatnonzero(counts)):
                    continue
                numbers, signs = (
                    np.full(len(chosen), number),
                    np.full(len(chosen), reading.sign, float),
                )
                if entries.condition.holds:
                    supplied.append((numbers, entries.term_nodes.reads[0, chosen], signs))
                else:
                    flow_parts[entries][reading.output].append((numbers, chosen, signs))
        self.flows = {e: {n: counted(p) for n, p in each.items()} for e, each in flow_parts.items()}
        self.supplied = counted(supplied) if supplied else None
