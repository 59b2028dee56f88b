"""A MODFLOW model as the analysis sees it: its solver, its maps, its checks and its export."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.tensors import Values
from torchsmc.flow.layered.cells import Cells
from torchsmc.flow.layered.readout import Readout
from torchsmc.modflow.export import export
from torchsmc.modflow.observations import RunObservation, Solver
from torchsmc.modflow.pairing import Pairing
from torchsmc.modflow.selection import in_cells
from torchsmc.modflow.tables import TableReader
from torchsmc.problem.model import Mapped, Model
from torchsmc.problem.observations import HEAD, Observation

#: Heads are worked out for so many samples by the twin, within so many numbers; or by MODFLOW.
_BY_THE_TWIN, _NUMBERS, _BY_MODFLOW = 1000, 2**25, 100


class ModflowModel(Model):
    """The twin and the program of a `pairing`, placed as the `reader` of its tables has it."""

    exports: str = "modflow"

    def __init__(self, pairing: Pairing, reader: TableReader) -> None:
        self.pairing, self.source, self.layout = pairing, pairing.source, pairing.source.layout
        self.gauges = reader.gauges
        self.placement, self._unit = reader.placing.placement(), reader.units.symbol("head")
        cells, end = len(self.layout.nodes), self.source.model.steps[-1].end
        everywhere, nowhere = Readout(np.arange(cells), np.full(cells, end)), np.empty((cells, 0))
        self.heads = RunObservation(HEAD, (), nowhere, self._unit, everywhere.times, everywhere)
        gauges = reader.gauges.packages().items()
        names = [name for name, at in gauges if name == self.source.inputs[at.package].name]
        self.balance = reader.gauges.flows(names, np.full(len(names), end))

    def solver(self, observations: Sequence[Observation], by_twin: bool = False) -> Solver:
        """By whichever of the two is exact, or else `by_twin`."""
        run = self.pairing.twin if by_twin else self.pairing.exact
        return Solver(run, observations, len(self.layout.nodes))

    def affordable(self, observations: Sequence[Observation]) -> int:
        """Few if MODFLOW must run them, or if their readings are many."""
        most = _BY_MODFLOW if self.pairing.why_modflow else _BY_THE_TWIN
        return min(most, max(_NUMBERS // sum(each.size for each in observations), _BY_MODFLOW))

    def mapped(self, fields: Tensor, values: Values, heads: Tensor | None) -> dict[str, Mapped]:
        """T sums the layers' saturated parts, and the head is the highest wet cell's."""
        assert heads is not None
        layout, head = self.layout, heads.numpy()
        cells = Cells(*(part[: head.shape[1]] for part in self.source.model.cells))
        thickness, columns = cells.top - cells.bottom, np.arange(layout.columns.max() + 1)
        above = np.nan_to_num(head - cells.bottom).clip(0, thickness)
        wet = np.where(cells.converts, above, thickness * cells.saturation)
        transmissivity = values["u"].exp().numpy() * wet
        total, table = (np.full((len(head), len(columns)), start) for start in (0.0, np.nan))
        layers = {n + 1: np.flatnonzero(layout.layers == n) for n in np.unique(layout.layers)}
        for layer in reversed(layers.values()):
            at = layout.columns[layer]
            total[:, at] += transmissivity[:, layer]
            table[:, at] = np.where(wet[:, layer] > 0, head[:, layer], table[:, at])
        log_t = np.log(np.where(total > 0, total, np.nan))
        mapped = {"ln T": Mapped(log_t, columns), "head": Mapped(table, columns)}
        for number, layer in layers.items():
            which = f", layer {number}" * (len(layers) > 1)
            mapped[f"ln K{which}"] = Mapped(fields.numpy()[:, layer], layout.columns[layer])
            if which:
                mapped[f"head{which}"] = Mapped(head[:, layer], layout.columns[layer])
        return mapped | dict(self._mapped_factors(values))

    def _mapped_factors(self, values: Values) -> Iterator[tuple[str, Mapped]]:
        """Those by zone or by cell, in each layer; if they vary in time, their mean over it."""
        layout = self.layout
        for factor in self.pairing.wiring.factors:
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
                    Mapped(samples.numpy()[:, groups[cells]], layout.columns[cells]),
                )

    def check(self, values: Values) -> list[str]:
        """Compare the twin with MODFLOW on those samples."""
        pairing, known = self.pairing, len(self.pairing.warnings)
        if pairing.program is not None:
            pairing.check(values, "after")
        return [*pairing.warnings[known:], *pairing.cautions()]

    def record(self, samples: int) -> dict[str, Any]:
        """Which of the two was exact and why, and how far apart they were."""
        pairing = self.pairing
        return {
            "modflow": {
                "exact_model": "modflow" if pairing.why_modflow else "twin",
                "because": pairing.why_modflow,
                "twin_lacks": pairing.lacking,
                "largest_difference": pairing.differences,
                "runs": len(pairing.program.runs) if pairing.program else 0,
                "samples_with_heads": samples,
                "unit_of_head": self._unit,
            }
        }

    def check_folder(self, folder: Path) -> None:
        """Refuse one that would write into the model's folder, or replace another model."""
        target, source = (folder / self.exports).resolve(), self.source.files.source.resolve()
        if source.is_relative_to(target) or folder.resolve() == source:
            raise InputError(
                f"--out {folder} would write over the model in {source}. Choose another."
            )
        if target.exists() and not (target / "ensemble.pst").exists():
            raise InputError(
                f"{target} is not an earlier result, and would be replaced. Choose another --out."
            )

    def export(self, folder: Path, samples: Values) -> None:
        """The model with the posterior's mean, and the samples as PEST's ensemble."""
        export(folder / self.exports, self.pairing, samples)
