"""From a problem file to a problem."""

import math
from pathlib import Path

import numpy as np
from torch import nn

from torchsmc.darcy import Well
from torchsmc.errors import InputError
from torchsmc.grid import PointValues
from torchsmc.io.problem_file import Unknown, read_problem_file
from torchsmc.priors import FieldPrior
from torchsmc.problems.problem import Flow, Problem, data_checksum, tolerance_for
from torchsmc.problems.site_defaults import Defaults
from torchsmc.problems.site_model import LEVEL, SiteData, SitePrior
from torchsmc.problems.site_tables import SiteTables

_NO_LEVEL = (
    "The data cannot tell the level of transmissivity: heads alone fix only its pattern, and the "
    "level on the map is the prior's. Add a measured transmissivity, or a known recharge, flux or "
    "pumping rate."
)


def load_site(path: Path, cells: int | None = None) -> Problem:
    """Read a problem file and its tables. `cells`, along the longer side, overrides the file's."""
    file = read_problem_file(path)
    tables = SiteTables(path.parent, file)
    site = Defaults(file, tables, cells)
    grid, boundary = site.grid, site.boundary()
    wells = tuple(
        Well(well.x, well.y, site.quantity(f"well_{number}_rate", well.rate))
        for number, well in enumerate(file.wells, start=1)
    )
    source = site.quantity("recharge", 0.0 if file.recharge is None else file.recharge)

    measured, driven = site.log_transmissivities(), site.driven(source, boundary, wells)
    level = site.level(measured, driven)
    centre = level.mean if isinstance(level, Unknown) else level
    if abs(centre) > 100:
        raise InputError(f"{path}: prior.mean is the mean of ln T, and {centre:g} cannot be one.")
    mound, correlation = site.recharge_for_a_mound(), site.correlation()
    fixed = 0.0 if isinstance(site.quantity(LEVEL, level), str) else centre
    field = FieldPrior.from_correlation(grid, **correlation, mean=fixed)

    values = [tables.data]
    noises = [site.noise("noise", tables.heads, file.heads, tables.scatter(grid) / 4)]
    if tables.probes and file.transmissivities and measured is not None:
        values.append(measured)
        noises.append(site.noise("transmissivity_noise", tables.probes, file.transmissivities, 0.5))
    data = SiteData(values, noises, tables.probe_points)
    known = not isinstance(noises[0], str)
    noise = float(np.min(noises[0])) if known else math.exp(site.unknowns["noise"].mean)

    flow = Flow(
        grid=grid,
        points=tables.heads.points,
        noise=noise,
        tolerance=tolerance_for(noise if known else noise / 3, 2 * tables.spread, len(tables.data)),
        likelihood=data.likelihood,
        prior_on=lambda on: SitePrior({**site.unknowns, "u": field.restricted(on)}, bool(mound)),
        prior_settings=correlation,
        source=mound or source,
        boundary=boundary,
        wells=wells,
    )
    heads = nn.Sequential(flow.solver(grid), PointValues(grid, flow.points))
    warnings = [warning for table in tables.given for warning in table.table.warnings]
    return Problem(
        prior=SitePrior({**site.unknowns, "u": field}, bool(mound)),
        likelihood=data.likelihood(grid, heads),
        scene=tables.scene(path.name, grid),
        settings={
            "site": file.model_dump(mode="json", exclude_none=True, warnings=False),
            "cells": list(grid.cells),
            "solver_tolerance": flow.tolerance,
            "data_checksum": data_checksum(flow.points, tables.probe_points, *values),
        },
        flow=flow,
        sites=tables.sites,
        notes=[*(note for table in tables.given for note in table.table.notes), *site.notes],
        warnings=[*warnings, _NO_LEVEL] if measured is None and not driven else warnings,
    )
