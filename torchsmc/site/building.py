"""From a problem file to a problem."""

from functools import partial
from typing import Any

from torchsmc.inputs.problem_file import Document
from torchsmc.problem.base import Problem, data_checksum
from torchsmc.site import sense
from torchsmc.site.assembly import Assembly
from torchsmc.site.coarse import coarse_site
from torchsmc.site.defaults import Defaults
from torchsmc.site.model import SiteData
from torchsmc.site.records import Records
from torchsmc.site.results import SiteResults
from torchsmc.site.scene import scene_of

_NO_LEVEL = (
    "The data cannot tell the level of transmissivity: heads alone fix only its pattern, and the "
    "level on the map is the prior's. Add a measured transmissivity, or a known recharge, flux or "
    "pumping rate."
)


def site_problem(document: Document, cells: int | None) -> Problem:
    """Read the file's tables. `cells`, along the longer side, overrides the file's."""
    records = Records(document)
    cautions = [] if records.outline is not None else list(sense.check_places(records))
    site = Defaults(records, cells)
    cautions += sense.check_prior(records, max(site.grid.lengths), max(site.grid.spacing))
    if records.heads:
        cautions += [*sense.check_heads(records), *sense.check_outliers(records)]
    built, measured = Assembly(site), bool(records.probes or records.pumping)
    if not (measured or built.driven or (site.typical_level and records.lines)):
        cautions.append(_NO_LEVEL)
    return Problem(
        prior=built.prior,
        likelihood=built.likelihood,
        scene=scene_of(records, site.lattice),
        settings={**_settings(site, built.data), "solver_tolerance": built.tolerance},
        flow=built.flow,
        site=SiteResults(built),
        coarse=partial(coarse_site, built),
        notes=[*records.notes, *site.notes],
        warnings=[*records.warnings, *site.warnings, *cautions],
        has_sources=built.driven and (measured or records.file.prior.mean is not None),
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
