"""A MODFLOW model as the analysis sees it: its solver, its maps, its checks and its export."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.sums import add_at
from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow.checked_twin import CheckedTwin
from torchsmc.groundwater.modflow.companions import Companion
from torchsmc.groundwater.modflow.export import export
from torchsmc.groundwater.modflow.gauges import Gauges
from torchsmc.groundwater.modflow.observations import ObservationSolver, RunObservation
from torchsmc.groundwater.modflow.pumping import pumping_of
from torchsmc.groundwater.modflow.selection import in_cells
from torchsmc.groundwater.modflow.twin.cells import Cells
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.groundwater.problem_file.map_units import map_units
from torchsmc.problem.model import MappedQuantity, Model
from torchsmc.problem.observations import HEAD, Observation
from torchsmc.problem.pumping import WellRates

#: At most this many samples are solved again for a result, if the twin is exact.
_MAX_TWIN_SAMPLES = 4000
#: At most this many samples are solved again if MODFLOW itself must run them. `_MAX_NUMBERS` never
#: leaves fewer than this.
_MAX_MODFLOW_SAMPLES = 100
#: Fewer samples are solved if their readings, or for maps of heads their cells times time steps,
#: would be more than this many numbers in all.
_MAX_NUMBERS = 2**25


class ModflowModel(Model):
    """A MODFLOW model, solved by the twin or the program of a `checked_twin`, with its `gauges`.

    Args:
        new_wells: For each boundname of the wells that a scenario adds, their name as it is typed.
        own_must_deliver: Whether the model's own wells are watched too, as the new ones are.
    """

    exports: str = "modflow"

    def __init__(
        self,
        checked_twin: CheckedTwin,
        gauges: Gauges,
        new_wells: dict[str, str] | None = None,
        own_must_deliver: bool = True,
    ) -> None:
        self.new_wells, self._own_must_deliver = new_wells or {}, own_must_deliver
        self.checked_twin, self.source, self.layout = (
            checked_twin,
            checked_twin.source,
            checked_twin.source.layout,
        )
        self.gauges, self.stores = gauges, not self.source.model.steps[-1].steady
        self.placement, self._unit = gauges.georeference.placement(), gauges.units.symbol("head")
        self.map_units = map_units(gauges.georeference.plane, gauges.georeference.units)
        cells, end = len(self.layout.nodes), self.source.model.steps[-1].end
        everywhere, nowhere = Readout(np.arange(cells), np.full(cells, end)), np.empty((cells, 0))
        self.heads = RunObservation(HEAD, (), nowhere, self._unit, everywhere.times, everywhere)
        known = gauges.packages().items()
        names = [name for name, at in known if name == self.source.inputs[at.package].name]
        self.balance = gauges.flows(names, np.full(len(names), end))

    @cached_property
    def pumping(self) -> WellRates | None:
        """The wells of WEL and MAW, in each time step in which they have a rate."""
        return pumping_of(self.source, self._own_must_deliver, self.new_wells)

    def solver(
        self, observations: Sequence[Observation], by_twin: bool = False
    ) -> ObservationSolver:
        """A solver for the `observations`: the exact one of twin and MODFLOW, unless `by_twin`."""
        run = self.checked_twin.twin if by_twin else self.checked_twin.exact
        if not by_twin and any(getattr(each, "by_program", False) for each in observations):
            companions = [each for each in observations if isinstance(each, Companion)]
            run = partial(self.checked_twin.by_program, companions=companions)
        return ObservationSolver(run, observations, len(self.layout.nodes))

    def affordable(self, observations: Sequence[Observation]) -> int:
        """How many samples to solve again for these `observations`.

        They are few if MODFLOW must run them, or if the readings are many.
        """
        most = _MAX_MODFLOW_SAMPLES if self.checked_twin.why_modflow else _MAX_TWIN_SAMPLES
        numbers = sum(each.size for each in observations)
        if self.heads in observations:
            numbers, most = self.source.model.size * len(self.source.model.steps), min(most, 1000)
        return min(most, max(_MAX_NUMBERS // numbers, _MAX_MODFLOW_SAMPLES))

    def on_grid(self, fields: Tensor) -> Tensor:
        """The mean of each column's cells on the map's grid, as a neural operator reads it."""
        columns = torch.from_numpy(self.layout.columns).to(fields.device)
        size = max(int(columns.max()), self.placement.columns.max()) + 2
        sums, counts = (
            add_at(each.new_zeros(len(each), size), columns, each, 1)
            for each in (fields, torch.ones_like(fields[:1]))
        )
        return (sums / counts)[:, self.placement.columns]

    def layers(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The cells of each layer and their columns, from the top down.

        The keys end a map's title, as ", layer 2" does. A model of one layer has the empty key.
        """
        numbers, layout = np.unique(self.layout.layers), self.layout
        cells = {n + 1: np.flatnonzero(layout.layers == n) for n in numbers}
        return {
            f", layer {n}" * (len(cells) > 1): (at, layout.columns[at]) for n, at in cells.items()
        }

    def mapped(
        self, fields: Tensor, values: Values, heads: Tensor | None
    ) -> dict[str, MappedQuantity]:
        """The quantities to map, by title: ln T, the head, each layer's ln K and head, and factors.

        T is the sum over the layers of K × saturated thickness. The head of a column is that of its
        highest wet cell.
        """
        assert heads is not None
        layout, head = self.layout, heads.numpy()
        cells = Cells(*(part[: head.shape[1]] for part in self.source.model.cells))
        thickness, columns = cells.top - cells.bottom, np.arange(layout.columns.max() + 1)
        above = np.nan_to_num(head - cells.bottom).clip(0, thickness)
        wet = np.where(cells.converts, above, thickness * cells.saturation)
        transmissivity = values["u"].exp().numpy() * wet
        total, table = (np.full((len(head), len(columns)), start) for start in (0.0, np.nan))
        for layer, at in reversed(self.layers().values()):
            total[:, at] += transmissivity[:, layer]
            table[:, at] = np.where(wet[:, layer] > 0, head[:, layer], table[:, at])
        log_t = np.log(np.where(total > 0, total, np.nan))
        mapped = {"ln T": MappedQuantity(log_t, columns), "head": MappedQuantity(table, columns)}
        for which, (layer, at) in self.layers().items():
            mapped[f"ln K{which}"] = MappedQuantity(fields.numpy()[:, layer], at)
            if which:
                mapped[f"head{which}"] = MappedQuantity(head[:, layer], at)
        return mapped | dict(self._mapped_factors(values))

    def _mapped_factors(self, values: Values) -> Iterator[tuple[str, MappedQuantity]]:
        """The title and the map of each factor that goes by zone or by cell, layer by layer.

        A factor that varies in time is averaged over the periods.
        """
        layout = self.layout
        for factor in self.checked_twin.parameter_map.factors:
            zones, by = factor.selection.zones, factor.selection.keys.by
            if by not in ("zone", "cell"):
                continue
            target = factor.selection.targets(self.source)[0]
            samples = values[factor.name].reshape(len(values["u"]), -1, len(factor.keys)).mean(1)
            if arrays := in_cells(self.source, target):
                groups = factor.groups(self.source, target, 0)
            else:
                keys = zones.of[layout.nodes] if zones else layout.columns
                groups = np.where(np.isin(keys, factor.keys), factor.keys.searchsorted(keys), -1)
            layers = layout.layers * arrays
            for layer in (distinct := np.unique(layers[groups >= 0])):
                cells = np.flatnonzero((layers == layer) & (groups >= 0))
                cells = cells[np.unique(layout.columns[cells], return_index=True)[1]]
                which = f", layer {layer + 1}" * (len(distinct) > 1)
                yield (
                    factor.name + which,
                    MappedQuantity(samples.numpy()[:, groups[cells]], layout.columns[cells]),
                )

    def check(self, values: Values) -> list[str]:
        """Compare the twin with MODFLOW on the samples `values`, and return any new warnings."""
        checked_twin, known = self.checked_twin, len(self.checked_twin.warnings)
        if checked_twin.program is not None:
            checked_twin.check(values, "after")
        return [*checked_twin.warnings[known:], *checked_twin.cautions()]

    def record(self, samples: int) -> dict[str, Any]:
        """The run's record of whether twin or MODFLOW was exact, why, and their differences."""
        checked_twin = self.checked_twin
        return {
            "modflow": {
                "exact_model": "modflow" if checked_twin.why_modflow else "twin",
                "because": checked_twin.why_modflow,
                "twin_lacks": checked_twin.lacking,
                "largest_difference": checked_twin.differences,
                "runs": checked_twin.runs,
                "periods_checked": checked_twin.checked.whens[-1].period + 1,
                "periods": self.source.whens[-1].period + 1,
                "samples_with_heads": samples,
                "unit_of_head": self._unit,
            }
        }

    def check_folder(self, folder: Path) -> None:
        """Refuse an output `folder` if the export would replace the model or foreign files."""
        target, source = (folder / self.exports).resolve(), self.source.files.source.resolve()
        if source.is_relative_to(target) or folder.resolve() == source:
            raise InputError(
                f"--out {folder} would write over the model in {source}. Choose another."
            )
        if target.exists() and not (target / "ensemble.pst").exists():
            raise InputError(
                f"{target} is not an earlier result, and would be replaced. Choose another --out."
            )

    def export(self, folder: Path, samples: Values, whole: Sequence[int] = ()) -> None:
        """Write the model with the posterior's mean, and PEST's ensemble, to `folder/modflow`."""
        export(folder / self.exports, self.checked_twin, samples, whole)
