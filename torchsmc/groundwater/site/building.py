"""From a site's problem file to a problem."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.tangents import Probes, affine
from torchsmc._core.tensors import Values
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.site import sense
from torchsmc.groundwater.site.defaults import Defaults
from torchsmc.groundwater.site.geometry import strands
from torchsmc.groundwater.site.lattice import Lattice
from torchsmc.groundwater.site.model import SiteModel
from torchsmc.groundwater.site.questions import site_questions
from torchsmc.groundwater.site.records import Records
from torchsmc.groundwater.site.solution import SiteSolution
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.problem.base import Problem, data_checksum, prior_checksum
from torchsmc.problem.likelihood import likelihood_of
from torchsmc.problem.observations import Request
from torchsmc.problem.scene import Scene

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
    model, measured = SiteModel(site), bool(records.probes or records.pumping or site.file.facies)
    if not (measured or model.driven or (site.typical_level and records.lines)):
        cautions.append(_NO_LEVEL)
    requested, table, unknowns = model.requested, records.sites, {}
    if site.file.parameters:
        unknowns["checksum of the unknowns"] = prior_checksum(model.prior, model.data)
    return Problem(
        prior=model.prior,
        likelihood=likelihood_of(model.data, model.solver()),
        scene=_scene(records, site.lattice),
        settings={**_settings(site), "solver_tolerance": model.tolerance, **unknowns},
        flow=model.flow,
        coarse=partial(_coarse, model),
        model=model,
        data=model.data,
        request=Request(requested, *table.as_given()) if requested and table else None,
        questions=site_questions(model),
        text=document.text,
        notes=[*records.notes, *site.notes],
        warnings=[*records.warnings, *site.warnings, *cautions],
        has_sources=model.driven and (measured or records.file.prior.mean is not None),
    )


def _coarse(fine: SiteModel, cells: int) -> Surrogate:
    """A surrogate that solves the site on `cells` along its longer side, from the fine field."""
    try:
        coarse = SiteModel(Defaults(fine.records, cells, finer=fine.site))
    except InputError as error:
        raise InputError(
            f"On {cells} cells the site has no surrogate: {error} Raise --coarse-grid."
        ) from error
    if coarse.prior.parts.keys() - fine.prior.parts.keys():
        raise InputError(f"On {cells} cells the site has other unknowns. Raise --coarse-grid.")
    nodes, shares = fine.lattice.probes(coarse.lattice.mesh.centres)

    def restricted(field: Tensor) -> Tensor:
        return Probes(nodes.to(field.device), shares.to(field)).read(field.flatten(1))

    def solve(values: Values) -> SiteSolution:
        return coarse.solver()(values | {"u": affine(restricted, values["u"])})

    tables = zip(fine.data, coarse.data, strict=True)
    data = [table._replace(observation=other.observation) for table, other in tables]
    points = np.concatenate([table.observation.points for table in data])
    return Surrogate(likelihood_of(data, solve), fine.prior, points=points)


def _settings(site: Defaults) -> dict[str, Any]:
    """What a finished run must share with one that resumes it."""
    records, pumping = site.records, site.records.pumping
    every = [
        records.heads,
        records.probes,
        pumping.readings if pumping else None,
        records.differences,
    ]
    tables = list(filter(None, every))
    places, values = [table.points for table in tables], [table.values for table in tables]
    noises = [part for table in tables for part in (table.noise, table.scatter) if part is not None]
    sides = [table.sides for table in tables if table.sides is not None]
    layers = [layer for *_, layer in records.lines]
    columns = [column for layer in layers for column in layer.attributes.values()]
    shapes = [site.lattice.active, *(layer.vertices for layer in layers)]
    shapes += [column for column in columns if column.dtype.kind in "fi"]
    tests = pumping and [table.checksum for table in vars(pumping.tables).values()]
    return {
        "site": site.file.model_dump(mode="json", exclude_none=True, warnings=False),
        "cells": list(site.grid.cells),
        "number of data": sum(map(len, values)),
        "data_checksum": data_checksum(*places, *values, *sides),
        "checksum of the noise": data_checksum(*noises),
        "checksum of the outline and lines": data_checksum(*shapes),
        "checksum of the pumping tests": tests,
        "number of places to predict": len(records.sites.kept) if records.sites else 0,
        "checksum of the table to predict": records.sites and records.sites.checksum,
    }


def _scene(records: Records, lattice: Lattice) -> Scene:
    """What the report shows, labelled as the user's tables are."""
    table, units, nowhere = records.tables[0][0].table, records.units, np.empty((0, 2))
    heads, probes, pumping = records.heads, records.probes, records.pumping

    def label(role: str, fallback: str, kind: str) -> str:
        """The column's own title, unless its numbers have been converted."""
        titled = role in table.places and not table.title(role).startswith("column ")
        projected = kind == "place" and records.projected
        same = titled and not projected and units.of_column(table, role, kind) == 1
        return table.title(role) if same else fallback + units.label(kind)

    return Scene(
        title=records.document.path.name,
        grid=lattice.grid,
        field_label=f"log-transmissivity ln T{units.label('transmissivity')}",
        data_label=label("value", "head", "head"),
        axis_labels=(label("x", "x", "place"), label("y", "y", "place")),
        time_label=f"time{units.label('time')}",
        points=heads.points if heads else nowhere,
        names=heads.wells if heads else [],
        probes=probes.points if probes else nowhere,
        pumps=np.concatenate(
            [records.pumps, pumping.points[pumping.pumped] if pumping else nowhere]
        ),
        piezometers=np.delete(pumping.points, pumping.pumped, 0) if pumping else nowhere,
        outline=[ring for _, ring in strands([records.outline])] if records.outline else [],
        lines=[
            (line.kind, part)
            for _, line, layer in records.lines
            for _, part in strands(layer.shapes)
        ],
    )
