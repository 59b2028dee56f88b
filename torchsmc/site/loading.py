"""From a problem file to a problem."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchsmc.darcy import Well
from torchsmc.flow.aquifer import Aquifer
from torchsmc.grid import Grid, PointValues
from torchsmc.likelihoods import Likelihood
from torchsmc.linear.solver import Accuracy
from torchsmc.priors import FieldPrior, Prior
from torchsmc.problem import Flow, Problem, data_checksum, tolerance_for
from torchsmc.site import curves, lines, sense, testing
from torchsmc.site.defaults import Defaults
from torchsmc.site.drawdowns import Drawdowns
from torchsmc.site.fields import MaternField
from torchsmc.site.lattice import Lattice
from torchsmc.site.model import AtPoints, NaturalFlow, SiteData, SitePrior
from torchsmc.site.records import Records
from torchsmc.site.results import SiteResults
from torchsmc.site.scene import scene_of
from torchsmc.site.stresses import SiteStresses
from torchsmc.tensors import Values

_NO_LEVEL = (
    "The data cannot tell the level of transmissivity: heads alone fix only its pattern, and the "
    "level on the map is the prior's. Add a measured transmissivity, or a known recharge, flux or "
    "pumping rate."
)

Model = Callable[[Values], Tensor]


def load_site(path: Path, cells: int | None = None) -> Problem:
    """Read a problem file and its tables. `cells`, along the longer side, overrides the file's."""
    records = Records(path)
    doubts = [] if records.outline is not None else list(sense.check_places(records))
    site = Defaults(records, cells)
    doubts += sense.check_prior(records, max(site.grid.lengths), max(site.grid.spacing))
    if records.heads:
        doubts += [*sense.check_heads(records), *sense.check_outliers(records)]
    built = _Assembly(site)
    models: list[Model] = []
    if records.heads:
        models.append(AtPoints(site.lattice.probes(records.heads.points), built.natural))
    if records.probes:
        models.append(AtPoints(site.lattice.probes(records.probes.points)))
    if records.pumping and built.setting:
        models.append(Drawdowns(records.pumping, records.pumping.asked, built.setting))
    if (flow := built.rectangle()) is not None:
        models[0] = nn.Sequential(flow.solver(site.grid), PointValues(site.grid, flow.points))
    likelihood, measured = built.data.likelihood(models), bool(records.probes or records.pumping)
    return Problem(
        prior=SitePrior({**site.unknowns, "u": built.field}, built.mound is not None),
        likelihood=likelihood,
        scene=scene_of(records, site.lattice),
        settings={**_settings(site, built.data), "solver_tolerance": built.tolerance},
        flow=flow,
        site=SiteResults(
            site, built.data, likelihood, built.stresses, built.natural, built.setting
        ),
        notes=[*records.notes, *site.notes],
        warnings=[
            *records.warnings,
            *site.warnings,
            *doubts,
            *[_NO_LEVEL]
            * (not (measured or built.driven or (site.typical_level and records.lines))),
        ],
        has_sources=built.driven and (measured or records.file.prior.mean is not None),
    )


class _Assembly:
    """The parts of a site's model, each made from those before it."""

    def __init__(self, site: Defaults) -> None:
        self.site, records, file = site, site.records, site.file
        guess = testing.first_guess(site, records.pumping) if records.pumping else None
        measured = (
            records.probes.values if records.probes else np.array([guess.level]) if guess else None
        )
        site.typical_level = lines.typical_level(site, measured)
        # The unknowns are met in the order of their coordinates, which saved runs rely on.
        self.sides = site.boundary() if records.heads and site.lattice.whole else {}
        self.rates = [
            site.source(f"well_{n}_rate", well.rate, 0) for n, well in enumerate(file.wells, 1)
        ]
        self.recharge = site.source("recharge", 0.0 if file.recharge is None else file.recharge, 2)
        self.mound = site.recharge_for_a_mound()
        self.stresses = (
            SiteStresses(site, self.mound or self.recharge, self.rates, self.sides)
            if records.heads
            else None
        )
        spread = self.stresses.driven() if self.stresses and self.mound is None else 0.0
        self.driven = spread > 0
        self.level = site.level(measured, spread)
        self.field = self._field()
        self.data, self.setting, self.natural = SiteData(), None, None
        self.noise, self.tolerance = 0.0, 0.0
        if records.heads and file.heads and self.stresses:
            self.data.add(
                records.heads,
                site.noise("noise", records.heads, file.heads.noise, records.scatter() / 4),
                file.heads.robust,
            )
            known = self.data.noises[0]
            self.noise = (
                float(known.min())
                if isinstance(known, Tensor)
                else math.exp(site.unknowns["noise"].mean)
            )
            least = self.noise if isinstance(known, Tensor) else self.noise / 3
            self.tolerance = tolerance_for(least, 2 * records.spread, len(records.heads.values))
            names, terms = self.stresses.terms()
            aquifer = Aquifer(
                site.lattice.mesh, self.stresses.fixed, terms, Accuracy(*[self.tolerance] * 2)
            )
            self.natural = NaturalFlow(aquifer, names, site.scales)
        if records.probes and file.transmissivities:
            noise = site.noise(
                "transmissivity_noise", records.probes, file.transmissivities.noise, 0.5
            )
            self.data.add(records.probes, noise, file.transmissivities.robust)
        if records.pumping and file.pumping_tests and guess:
            pumping, section = records.pumping, file.pumping_tests
            asked = [pumping.asked, *filter(None, [records.questions])]
            self.setting = testing.setting_for(site, pumping, guess, self.level, asked)
            self.data.add(
                pumping.readings,
                site.noise("drawdown_noise", pumping.readings, section.noise, guess.scatter / 2),
                section.robust,
            )
            known = self.data.noises[-1]
            noise = (
                float(known.min())
                if isinstance(known, Tensor)
                else math.exp(site.unknowns[known].mean)
            )
            self.setting = self.setting._replace(tolerance=testing.tolerance(pumping, noise))
            curves.share_errors(site, pumping, self.data)

    def _field(self) -> Prior:
        site, mean = self.site, 0.0 if isinstance(self.level, str) else self.level
        self.correlation = site.correlation()
        if site.lattice.whole and not {"std", "length"} & site.unknowns.keys():
            return FieldPrior.from_correlation(site.grid, **self.correlation, mean=mean)
        return MaternField(site.lattice, **{"smoothness": 1.0, **self.correlation}, mean=mean)

    def rectangle(self) -> Flow | None:
        """The site as a `Darcy`, which a surrogate can stand in for, if it is no more."""
        site, records, field = self.site, self.site.records, self.field
        if (
            not isinstance(field, FieldPrior)
            or records.lines
            or records.pumping
            or not records.heads
        ):
            return None
        assert self.stresses is not None

        def likelihood(grid: Grid, heads: Model) -> Likelihood:
            probes = (
                [AtPoints(Lattice(grid).probes(records.probes.points))] if records.probes else []
            )
            return self.data.likelihood([heads, *probes])

        return Flow(
            grid=site.grid,
            points=records.heads.points,
            noise=self.noise,
            tolerance=self.tolerance,
            likelihood=likelihood,
            prior_on=lambda on: SitePrior(
                {**site.unknowns, "u": field.restricted(on)}, self.mound is not None
            ),
            prior_settings=self.correlation,
            source=self.mound or self.recharge,
            boundary=self.sides,
            wells=tuple(
                Well(x, y, rate)
                for (x, y), rate in zip(records.pumps.tolist(), self.rates, strict=True)
            ),
            scales=site.scales,
        )


def _settings(site: Defaults, data: SiteData) -> dict[str, Any]:
    """What a finished run must share with one that resumes it."""
    records = site.records
    places, values = (
        [getattr(each, name) for each in data.readings] for name in ("points", "values")
    )
    noises = [
        part for each in data.readings for part in (each.noise, each.scatter) if part is not None
    ]
    layers = [layer for *_, layer in records.lines]
    shapes = [site.lattice.active, *(layer.vertices for layer in layers)]
    shapes += [
        column
        for layer in layers
        for column in layer.attributes.values()
        if column.dtype.kind in "fi"
    ]
    tests = records.pumping and [table.checksum for table in vars(records.pumping.tables).values()]
    return {
        "site": site.file.model_dump(mode="json", exclude_none=True, warnings=False),
        "cells": list(site.grid.cells),
        "number of data": sum(map(len, values)),
        "data_checksum": data_checksum(*places, *values),
        "checksum of the noise": data_checksum(*noises),
        "checksum of the outline and lines": data_checksum(*shapes),
        "checksum of the pumping tests": tests,
        "number of places to predict": len(records.sites.kept) if records.sites else 0,
        "checksum of the table to predict": records.sites and records.sites.checksum,
    }
