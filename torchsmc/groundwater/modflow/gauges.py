"""What a model lets be observed by name: its packages' flows, and the lines of its OBS files."""

import difflib
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.constants import constant
from torchsmc._core.errors import InputError, suggestion
from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow.files.blocks import InputFile
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.gauge_checks import refuse_without_value
from torchsmc.groundwater.modflow.georeference import Georeference
from torchsmc.groundwater.modflow.observations import RunObservation
from torchsmc.groundwater.modflow.twin.faces import FaceFlow
from torchsmc.groundwater.modflow.twin.packages.base import Package
from torchsmc.groundwater.modflow.twin.readout import Gauge, Readout, Times
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE
from torchsmc.groundwater.modflow.wells import Wells
from torchsmc.tables.units import Units

#: The kind of unit of each type of observation that is no flow.
_KINDS = {
    **dict.fromkeys(("head", "drawdown", "stage", "depth", "wet-perimeter", "wet-width"), "head"),
    **dict.fromkeys(("wet-area", "surface-area", "wetted-area"), "area"),
    **dict.fromkeys(("conductance", "fw-conductance"), "conductance"),
    "volume": "volume",
    "water-content": "",
}
#: The types of observation in a model's own OBS file that are read in a cell.
_CELL_TYPES = ("head", "drawdown")
#: A message about an unknown observation lists the nearest name and at most this many others.
_MAX_NAMES_LISTED = 60


class ObsLine(NamedTuple):
    """A line of a `package`'s OBS file: its `name`, its `type`, and the words that say where."""

    package: Package
    name: str
    type: str
    identifiers: list[str]

    @property
    def quantity(self) -> str:
        """The kind of unit that the observation has, such as "head" or "rate", as in `Units`."""
        return _KINDS.get(self.type, "rate")

    @property
    def in_a_cell(self) -> bool:
        """Whether the line observes the head or the drawdown in a cell."""
        return self.package.file.kind == "OBS" and self.type in _CELL_TYPES


class Gauges:
    """Makes observations of a `source` from their names.

    Attributes:
        lacking: The types of observation that were asked for, and that only MODFLOW can give.
    """

    def __init__(self, source: Source, georeference: Georeference, units: Units) -> None:
        self.source, self.georeference, self.units = source, georeference, units
        self.layout, self.lacking = source.layout, list[str]()

    def flows(
        self, names: list[str], when: np.ndarray | Times, where: str = "flows"
    ) -> RunObservation:
        """An observation of flows into the aquifer, one for each of `names` at its time in `when`.

        Each name, in capitals, is that of a package, a kind of package, or a boundname.
        """
        known = self.packages()
        numbers = {name: n for n, name in enumerate(dict.fromkeys(names))}
        for name in (name for name in numbers if name not in known):
            choices = suggestion(name, map(str.lower, list(known)[:40]))
            raise InputError(
                f"{where}: the model has no package or boundname {name[:60]!r}. {choices}"
            )
        places = len(self.layout.nodes) + np.array([numbers[name] for name in names], int)
        readout = Readout.of(places, Times.at(when), tuple(known[name] for name in numbers))
        nowhere, unit = np.full((len(names), 2), np.nan), self.units.symbol("rate")
        blanks: dict[str, Any] = dict.fromkeys(self.layout.dimensions, nowhere[:, 0])
        labels = [name.lower() for name in names]
        observation = RunObservation("flow", labels, nowhere, unit, when, readout, **blanks)
        observation.series, observation.gauged = places, np.ones(len(places), bool)
        return observation

    def packages(self) -> dict[str, Gauge]:
        """The gauge of the flow into the aquifer for each package's name, kind and boundname.

        A kind or a boundname is included only if it belongs to just one package.
        """
        source, by_name, others = self.source, {}, dict[str, list[Gauge]]()
        for number, package in enumerate(source.packages):
            if not package.has_flows or (file := package.file).model != source.files.name:
                continue
            by_name[file.name] = Gauge(number)
            others.setdefault(file.kind, []).append(Gauge(number))
            listed = (package.rows(EXCHANGE, period)["boundname"] for period in {0, *file.periods})
            for name in {str(named) for each in listed for named in np.unique(each)} - {"NONE", ""}:
                others.setdefault(name, []).append(package.named(name))
        return by_name | {
            n: named[0] for n, named in others.items() if len(named) == 1 and n not in by_name
        }

    def _every_line(self) -> Iterator[tuple[str, ObsLine]]:
        """Each line of the model's OBS files, after the name of the file that it is written to."""
        for file, package in zip(self.source.inputs, self.source.packages, strict=True):
            named = file.options.get("OBS6", [])[1:2]
            if file.model == self.source.files.name and (named or file.kind == "OBS"):
                obs_file = InputFile(file.file.folder, named[0]) if named else file.file
                for block in obs_file.blocks("CONTINUOUS"):
                    for name, kind, *rest in (line for line in block.lines() if len(line) > 2):
                        line = ObsLine(package, name.lower(), kind.lower(), rest)
                        yield "".join(block.heading[1:2]).lower(), line

    @cached_property
    def lines(self) -> dict[str, list[ObsLine]]:
        """The lines of the model's OBS files, by their names in lower case.

        Each is also listed under `package/name` and under `output file/name`.
        """
        by_name = defaultdict[str, list[ObsLine]](list)
        for output, line in self._every_line():
            for name in {
                line.name,
                f"{line.package.file.name.lower()}/{line.name}",
                f"{output}/{line.name}",
            }:
                by_name[name] += [line] * (line not in by_name[name])
        return dict(by_name)

    def line(self, name: str, where: str) -> ObsLine:
        """The one OBS line with that `name`, or the lowest of one well's lines in several layers.

        Raises `InputError` for none, or for several others.
        """
        matches = self.lines.get(name.strip().lower(), [])
        if len(matches) > 1 and self._are_one_well(matches):
            return max(matches, key=lambda line: self.layout.layers[self.cell(line)])
        if len(matches) > 1:
            ways = [
                other
                for other, lines in self.lines.items()
                if lines[0] in matches and (len(lines) == 1 or self._are_one_well(lines))
            ]
            advice = f"Say which: {', '.join(sorted(ways)[:10])}."
            if not ways:
                advice = "Give each a name of its own, or put the readings under [heads]."
            raise InputError(
                f"{where}: the model has {len(matches)} observations named {name[:60]!r}. {advice}"
            )
        if not matches:
            names = list(dict.fromkeys(lines[0].name for lines in self.lines.values()))
            near = difflib.get_close_matches(name.lower(), names, 1, 0.5)
            shown = list(dict.fromkeys([*near, *names[:_MAX_NAMES_LISTED]]))
            advice = suggestion(name, [*shown, *["…"] * (len(names) > len(shown))])
            raise InputError(
                f"{where}: no OBS file of the model has {name[:60]!r}. "
                + (advice if names else "It has no OBS file; add one that names what was measured.")
            )
        return matches[0]

    def _are_one_well(self, lines: list[ObsLine]) -> bool:
        """Whether the `lines` read the head, or the drawdown, in cells above one another."""
        if not all(line.in_a_cell and line.type == lines[0].type for line in lines):
            return False
        return len({self.layout.columns[self.cell(line)] for line in lines}) == 1

    def _wells(self, names: list[str], lines: list[ObsLine]) -> Wells:
        """A well for each of the `names`, open to its lines' cells. A gauge's means nothing."""
        layout = self.layout
        listed = [
            sorted({*map(self.cell, self.lines[name])}, key=layout.layers.item)
            if line.in_a_cell
            else [0]
            for name, line in zip(names, lines, strict=True)
        ]
        width = max(map(len, listed))
        cells = np.array([each + each[-1:] * (width - len(each)) for each in listed])
        filler, bottom = np.diff(cells, axis=1, prepend=-1) == 0, layout.bottom[cells]
        screens = (np.where(filler, bottom, layout.top[cells]), bottom) if width > 1 else None
        return Wells(np.array(names), np.empty((len(names), 2)), cells, screens)

    def cell(self, line: ObsLine, first: int = 0) -> int:
        """The active cell that a `line` names; for `first` = 1, the second cell that it names."""
        words = line.identifiers[first * len(self.layout.shape) :][: len(self.layout.shape)]
        if (cell := int(line.package.file.cell(words))) < 0:
            raise InputError(f"The observation {line.name!r} is in a cell that is not active.")
        return cell

    def _gauge(self, line: ObsLine) -> Gauge:
        """The gauge for a `line`. If the twin cannot give its type, that is added to `lacking`."""
        package, model = line.package, self.source.model
        gauge = package.gauge(line.type, line.identifiers)
        twin_has_it = package.exact and line.type in (
            package.file.kind.lower(),
            *package.observations.split(),
        )
        if line.type == "flow-ja-face":
            cells = [self.cell(line, n) for n in range(2)]
            faces = model.faces.between(np.array([cells]))
            corrected = any(file.kind == "GNC" for file in self.source.inputs)
            if twin_has_it := faces[0] >= 0 and not (model.claimed[faces[0]] or corrected):
                face, name = model.faces.only(faces), f"flow into {cells[0]} from {cells[1]}"
                _, flow = next(FaceFlow.groups(model.cells, face, model.formulations))
                reading = package.reading(
                    name, np.zeros(1, int), 1 if face.ends[0, 1] == cells[0] else -1
                )
                gauge = gauge._replace(
                    name=name, terms=(flow.term(face, targets=[], readings=[reading]),)
                )
        if (
            not twin_has_it
            and (text := f"observations of {line.type} in {package.file.kind}") not in self.lacking
        ):
            self.lacking.append(text)
        return gauge

    def observed(self, names: list[str], when: np.ndarray | Times, where: str) -> RunObservation:
        """An observation of the OBS lines with those `names` at the times `when`.

        The readings have MODFLOW's signs.
        """
        distinct, series = np.unique([name.strip().lower() for name in names], return_inverse=True)
        lines, size = [self.line(name, where) for name in distinct.tolist()], self.source.model.size
        self.lacking, lacked = [], self.lacking
        gauges = tuple(self._gauge(line) for line in lines if not line.in_a_cell)
        numbers = iter(range(size, size + len(gauges)))
        places = np.array([self.cell(n) if n.in_a_cell else next(numbers) for n in lines])[series]
        gauged, points = places >= size, np.full((len(names), 2), np.nan)
        when = Times.at(when)
        readout, heads = Readout.of(places[gauged], when.only(gauged), gauges), None
        titles = [f"{where}: {line.name}" for line in lines if not line.in_a_cell]
        refuse_without_value(self.source, readout, titles)
        if len(cells := places[~gauged]):
            if self.georeference.centres is not None:
                points[~gauged] = self.georeference.centres[self.layout.columns[cells]]
            wells = self._wells(distinct.tolist(), lines).only(series[~gauged])
            heads = wells._replace(points=points[~gauged]).heads(
                self.source, "", when.only(~gauged)
            )
            readout = Readout.joined(
                [readout, Readout(cells, np.full(len(cells), -1.0)), heads.readout], size
            )
        is_drawdown = torch.tensor([line.type == "drawdown" for line in lines])[series[~gauged]]
        order = np.append(np.flatnonzero(gauged), np.flatnonzero(~gauged)).argsort()

        def combined(answers: Tensor, values: Values) -> Tensor:
            if heads is None:
                return answers
            read, start, rest = answers.tensor_split([int(gauged.sum()), len(gauged)], 1)
            level = heads.combined(rest, values)
            in_cells = (start - level).where(constant(is_drawdown, rest.device), level)
            return torch.cat([read, in_cells], 1)[:, constant(order, rest.device)]

        kinds = {line.quantity for line in lines}
        unit = self.units.symbol(min(kinds)) if len(kinds) == 1 and min(kinds) else ""
        observation = RunObservation(
            "observation", distinct[series].tolist(), points, unit, when, readout, combined
        )
        observation.series, observation.gauged, observation.by_program = (
            series,
            gauged,
            bool(self.lacking),
        )
        self.lacking = list(dict.fromkeys([*lacked, *self.lacking]))
        return observation
