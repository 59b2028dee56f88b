"""From a problem file to a problem."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from torchsmc.darcy import Well
from torchsmc.grid import Grid, PointValues
from torchsmc.priors import FieldPrior
from torchsmc.problem import Flow, Problem, Sites, data_checksum, tolerance_for
from torchsmc.report.scene import Scene
from torchsmc.site import sense
from torchsmc.site.data import Readings
from torchsmc.site.defaults import Defaults
from torchsmc.site.model import LEVEL, SiteData, SitePrior
from torchsmc.site.records import Records
from torchsmc.site.tables.writing import write_predictions

_NO_LEVEL = (
    "The data cannot tell the level of transmissivity: heads alone fix only its pattern, and the "
    "level on the map is the prior's. Add a measured transmissivity, or a known recharge, flux or "
    "pumping rate."
)


def load_site(path: Path, cells: int | None = None) -> Problem:
    """Read a problem file and its tables. `cells`, along the longer side, overrides the file's."""
    records = Records(path)
    doubts = list(sense.check_places(records))
    file, heads, probes, site = (
        records.file,
        records.heads,
        records.probes,
        Defaults(records, cells),
    )
    grid, boundary = site.grid, site.boundary()
    doubts += sense.check_prior(records, max(grid.lengths), max(grid.spacing))
    doubts += [*sense.check_heads(records), *sense.check_outliers(records)]
    wells = tuple(
        Well(x, y, site.source(f"well_{number}_rate", well.rate, 0))
        for number, (well, (x, y)) in enumerate(
            zip(file.wells, records.pumps.tolist(), strict=True), 1
        )
    )
    source = site.source("recharge", 0.0 if file.recharge is None else file.recharge, 2)

    driven = site.driven(source, boundary, wells)
    level = site.level(probes.values if probes else None, driven)
    mound, correlation = site.recharge_for_a_mound(), site.correlation()
    fixed = site.quantity(LEVEL, level)
    field = FieldPrior.from_correlation(
        grid, **correlation, mean=0.0 if isinstance(fixed, str) else fixed
    )

    readings, sections = [heads], [file.heads, *filter(None, [file.transmissivities])]
    noises = [site.noise("noise", heads, file.heads, records.scatter() / 4)]
    if probes and file.transmissivities:
        readings.append(probes)
        noises.append(site.noise("transmissivity_noise", probes, file.transmissivities, 0.5))
    data = SiteData(readings, noises, [bool(section.robust) for section in sections])
    known = not isinstance(noises[0], str)
    noise = float(np.min(noises[0])) if known else math.exp(site.unknowns["noise"].mean)

    flow = Flow(
        grid=grid,
        points=heads.points,
        noise=noise,
        tolerance=tolerance_for(
            noise if known else noise / 3, 2 * records.spread, len(heads.values)
        ),
        likelihood=data.likelihood,
        prior_on=lambda on: SitePrior({**site.unknowns, "u": field.restricted(on)}, bool(mound)),
        prior_settings=correlation,
        source=mound or source,
        boundary=boundary,
        wells=wells,
        scales=site.scales,
    )
    forward = nn.Sequential(flow.solver(grid), PointValues(grid, flow.points))
    return Problem(
        prior=SitePrior({**site.unknowns, "u": field}, bool(mound)),
        likelihood=data.likelihood(grid, forward),
        scene=scene_of(records, grid),
        settings={**settings_of(records, readings, grid), "solver_tolerance": flow.tolerance},
        flow=flow,
        sites=sites_of(records),
        notes=[*records.notes, *site.notes],
        warnings=[*records.warnings, *doubts, *[_NO_LEVEL] * (probes is None and not driven)],
        has_sources=bool(driven) and (probes is not None or file.prior.mean is not None),
    )


def sites_of(records: Records) -> Sites | None:
    """Where to predict, if anywhere."""
    if records.sites is None:
        return None
    return Sites(records.site_points, partial(write_predictions, records.sites))


def settings_of(records: Records, readings: list[Readings], grid: Grid) -> dict[str, Any]:
    """What a finished run must share with one that resumes it."""
    places, values = ([getattr(data, name) for data in readings] for name in ("points", "values"))
    noises = [part for data in readings for part in (data.noise, data.scatter) if part is not None]
    return {
        "site": records.file.model_dump(mode="json", exclude_none=True, warnings=False),
        "cells": list(grid.cells),
        "number of data": sum(map(len, values)),
        "data_checksum": data_checksum(*places, *values),
        "checksum of the noise": data_checksum(*noises),
        "number of places to predict": len(records.site_points),
        "checksum of the table to predict": records.sites and records.sites.checksum,
    }


def scene_of(records: Records, grid: Grid) -> Scene:
    """What the report shows, labelled as the table of heads is."""
    table, units, probes = records.heads.source.table, records.units, records.probes

    def label(role: str, fallback: str, kind: str) -> str:
        """The column's own title, unless its numbers have been converted."""
        if role not in table.places or table.title(role).startswith("column "):
            return fallback + units.label(kind)
        same = records.plane.degrees is None or kind == "head"
        return (
            table.title(role)
            if same and units.of_column(table, role, kind) == 1
            else fallback + units.label(kind)
        )

    return Scene(
        title=records.document.path.name,
        grid=grid,
        field_label=f"log-transmissivity ln T{units.label('transmissivity')}",
        data_label=label("value", "head", "head"),
        axis_labels=(label("x", "x", "place"), label("y", "y", "place")),
        points=records.heads.points,
        names=records.heads.wells,
        probes=probes.points if probes else np.empty((0, 2)),
        probe_names=probes.wells if probes else [],
        pumps=records.pumps,
    )
