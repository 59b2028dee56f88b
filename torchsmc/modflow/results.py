"""What a posterior says about its model: maps, predictions, residuals and the water balance."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.grid import Grid
from torchsmc._core.tensors import Values, map_values
from torchsmc.flow.layered.readout import Readout
from torchsmc.inference.posterior import Posterior
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.modflow.pairing import Pairing
from torchsmc.modflow.placing import Placing
from torchsmc.modflow.questions import Asked, Questions
from torchsmc.problem.scene import DataFit, Scene
from torchsmc.site.intervals import STATISTICS, summarised, tabulated
from torchsmc.site.model import SiteData

#: Heads are worked out for so many samples by the twin, within so many numbers; or by MODFLOW.
_BY_THE_TWIN, _NUMBERS, _BY_MODFLOW = 1000, 2**25, 100
#: So many samples check the twin after sampling.
_CHECKED = 4
Columns = dict[str, np.ndarray]


class Outcome(NamedTuple):
    """Some samples' values, their heads at the end and at the places to predict, and each
    package's flow at the end."""

    values: Values
    heads: Tensor
    predicted: Tensor
    flows: dict[str, Tensor]


class ModelResults:
    """Each method takes a posterior whose `u` is in the active cells."""

    def __init__(
        self,
        pairing: Pairing,
        placing: Placing,
        questions: Questions,
        data: SiteData,
        likelihood: GaussianLikelihood,
        asked: list[Asked],
        sites: Asked | None,
    ) -> None:
        self.pairing, self.placing, self.questions = pairing, placing, questions
        self.data, self.likelihood, self.asked, self.sites = data, likelihood, asked, sites
        self.source, self.layout, self.units = (
            pairing.source,
            pairing.source.layout,
            questions.units,
        )
        self.raster = None if placing.centres is None else placing.raster()

    def scene(self, title: str) -> Scene:
        """For the report."""
        heads, units, model = self.data.readings[0], self.units, self.source.model
        has_heads, centres = heads.kind == "head", self.placing.centres
        wells = [number for number, p in enumerate(self.source.packages) if p.kind == "WEL"]
        pumped = np.concatenate([s.cells[np.isin(s.packages, wells)] for s in model.stresses])
        pumps = np.unique(self.layout.columns[pumped])
        return Scene(
            title=title,
            grid=self.raster[0] if self.raster else Grid((1, 1)),
            field_label=f"ln K{units.label('recharge')}",
            data_label=f"head{units.label('head')}",
            axis_labels=(f"x{units.label('place')}", f"y{units.label('place')}"),
            points=heads.points[: len(heads.points) * has_heads],
            names=heads.wells * has_heads,
            pumps=np.empty((0, 2)) if centres is None or len(pumps) > 100 else centres[pumps],
            fields=[],
        )

    def _some(self, posterior: Posterior, most: int) -> Values:
        stride = math.ceil(len(posterior.coordinates) / most)
        return map_values(lambda part: part[::stride].cpu().double(), posterior.samples)

    def check(self, posterior: Posterior) -> list[str]:
        """Compare the twin with MODFLOW on some samples; return the warnings."""
        pairing, known = self.pairing, len(self.pairing.warnings)
        if pairing.program is not None:
            pairing.check(self._some(posterior, _CHECKED), "after")
        return [*pairing.warnings[known:], *pairing.cautions()]

    def outcome(self, posterior: Posterior) -> Outcome:
        """By the exact model."""
        cells, end, packages = (
            len(self.layout.nodes),
            self.source.model.steps[-1].end,
            self.source.packages,
        )
        gauges = {
            n: g for n, g in self.questions.known_gauges().items() if n == packages[g.package].name
        }
        places, times = np.arange(cells + len(gauges)), np.full(cells + len(gauges), end)
        if self.sites:
            places, times = np.append(places, self.sites.places), np.append(times, self.sites.times)
        most = _BY_MODFLOW if self.pairing.why_modflow else _BY_THE_TWIN
        values = self._some(posterior, min(most, max(_NUMBERS // len(places), _BY_MODFLOW)))
        answers = self.pairing.exact(Readout(places, times, tuple(gauges.values())))(values)
        heads, flows, predicted = answers.tensor_split([cells, cells + len(gauges)], 1)
        return Outcome(
            values, heads, predicted, dict(zip(map(str.lower, gauges), flows.T, strict=True))
        )

    def maps(self, posterior: Posterior, outcome: Outcome) -> Columns:
        """On the raster. T sums the layers' saturated parts, and the head is the highest cell's."""
        if self.raster is None:
            return {}
        layout, cells, under = self.layout, self.source.model.cells, self.raster[1]
        heads, log_k, count = (
            outcome.heads.numpy(),
            outcome.values["u"].numpy(),
            int(max(layout.columns.max(), under.max())) + 1,
        )
        thickness = cells.top - cells.bottom
        wet = np.where(
            cells.converts,
            np.nan_to_num(heads - cells.bottom).clip(0, thickness),
            thickness * cells.saturation,
        )
        total, table = np.zeros((len(heads), count)), np.full((len(heads), count), np.nan)
        layers = [np.flatnonzero(layout.layers == layer) for layer in np.unique(layout.layers)]
        for own in layers[::-1]:
            columns = layout.columns[own]
            total[:, columns] += np.exp(log_k[:, own]) * wet[:, own]
            table[:, columns] = np.where(wet[:, own] > 0, heads[:, own], table[:, columns])
        everywhere = np.arange(count)
        samples = {
            "ln T": (np.log(np.where(total > 0, total, np.nan)), everywhere),
            "head": (table, everywhere),
        }
        every = posterior.samples["u"].cpu().numpy()
        for own in layers:
            which = f", layer {layout.layers[own[0]] + 1}" * (len(layers) > 1)
            samples[f"ln K{which}"] = (every[:, own], layout.columns[own])
            if which:
                samples[f"head{which}"] = (heads[:, own], layout.columns[own])
        maps = {}
        for name, (values, columns) in samples.items():
            masked = np.ma.masked_invalid(values)
            for how, band in (("mean", masked.mean(0)), ("std", masked.std(0, ddof=1))):
                plan = np.full(count + 1, np.nan)  # The last is for the pixels outside the grid.
                plan[columns] = band.filled(np.nan)
                maps[f"{how} {name}"] = plan[under]
        return maps

    def predictions(self, outcome: Outcome) -> Columns:
        """For the rows of `[predict]`; blank where the cell is dry in any sample."""
        heads, noise = (
            self.data.readings[0],
            self.data.noise_of_each(self.likelihood, outcome.values),
        )
        noise = noise[:, : len(heads.values)].square().mean(1, keepdim=True).sqrt()
        noise = noise if heads.kind == "head" else torch.full_like(noise, self.pairing.allowed)
        solved = outcome.heads.isfinite().any(1)
        table = summarised(outcome.predicted[solved], noise[solved], self.data.robust[0])
        return dict(zip(STATISTICS, table.numpy(), strict=True))

    def fits(self, posterior: Posterior) -> list[DataFit]:
        """For each kind of datum."""
        return self.data.fits(self.likelihood, posterior)

    def described(self) -> Columns:
        """Each datum's `kind`, `well`, place and `time`. A flow's well is its package."""
        layout, readings, gauges = self.layout, self.data.readings, list(self.questions.gauges)
        places, times, points = (
            np.concatenate(part) for part in [*zip(*self.asked, strict=True)][1:]
        )
        is_head = places < len(layout.nodes)
        indices = np.unravel_index(layout.nodes[places * is_head], layout.shape)
        wells = readings[0].wells * bool(is_head[0])
        return {
            "kind": np.where(is_head, "head", "flow"),
            "well": np.array(
                wells + [gauges[p - len(layout.nodes)].lower() for p in places[~is_head]]
            ),
            **dict(zip("xy", points.T, strict=True)),
            **{
                n: np.where(is_head, own + 1, np.nan)
                for n, own in zip(layout.dimensions, indices, strict=True)
            },
            "time": times,
        }

    def record(self, outcome: Outcome) -> dict[str, Any]:
        """For the summary."""
        pairing, crs = self.pairing, self.placing.plane.crs
        return {
            "modflow": {
                "exact_model": "modflow" if pairing.why_modflow else "twin",
                "because": pairing.why_modflow,
                "twin_lacks": self.source.lacking,
                "largest_difference": pairing.differences,
                "runs": len(pairing.program.runs) if pairing.program else 0,
                "samples_with_heads": len(outcome.heads),
                "unit_of_head": self.units.label("head").strip(" ()"),
            },
            "water_balance": tabulated(outcome.flows),
            "unit_of_flow": self.units.label("rate").strip(" ()"),
            "crs": crs and crs.to_wkt(),
        }

    def on_the_grid(self, field: Tensor) -> Tensor:
        """`[n, cells]` → `[n, *shape]`, with NaN where the model is not active."""
        whole = field.new_full((len(field), math.prod(self.layout.shape)), torch.nan)
        whole[:, self.layout.nodes] = field
        return whole.unflatten(1, self.layout.shape)
