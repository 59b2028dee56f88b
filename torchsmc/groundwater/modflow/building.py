"""Builds the `Problem` that a problem file with a `[modflow]` section describes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchsmc._core.grid import Grid
from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow.boreholes import logs_in_cells
from torchsmc.groundwater.modflow.checked_twin import CheckedTwin, Watched
from torchsmc.groundwater.modflow.export import ensemble_limit
from torchsmc.groundwater.modflow.field import LEVEL, conductivity_prior, facies_in_cells
from torchsmc.groundwater.modflow.files.reading import Files
from torchsmc.groundwater.modflow.files.staging import simulation_folder
from torchsmc.groundwater.modflow.georeference import Georeference, units_of
from torchsmc.groundwater.modflow.model import ModflowModel
from torchsmc.groundwater.modflow.observations import DRY, ModflowSolution, RunObservation
from torchsmc.groundwater.modflow.parameter_map import ParameterMap, on_conductivity
from torchsmc.groundwater.modflow.parameters import FactorReader
from torchsmc.groundwater.modflow.program import find_program, read_source
from torchsmc.groundwater.modflow.questions import Asker
from torchsmc.groundwater.modflow.tables import TableReader
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.questions import questions_of
from torchsmc.groundwater.problem_file.unknowns import Unknowns
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.problem.base import Problem, data_checksum, prior_checksum
from torchsmc.problem.likelihood import likelihood_of
from torchsmc.problem.noise import Data
from torchsmc.problem.observations import HEAD
from torchsmc.problem.scene import Scene


def modflow_problem(document: Document) -> Problem:
    """Read the model and the tables, check the twin against MODFLOW, and return the problem."""
    keys = document.draft.modflow
    assert keys is not None
    files = Files(simulation_folder(document.path.parent, keys.simulation), keys.model)
    executable = find_program(keys.executable, document.path.parent)
    source = read_source(files, executable)
    source.start = keys.start or source.start
    document.simulations[keys.simulation] = files.checksum
    units, size = units_of(source, document.draft.units), source.model.size
    file, unknowns = document.converted(units), Unknowns(units)
    georeference = Georeference(source, file, units)
    factors = FactorReader(document, source, georeference, unknowns).factors
    own_k = source.model.cells.k[:size]
    field: Any = (
        facies_in_cells(georeference, own_k, file, unknowns)
        if file.facies
        else conductivity_prior(georeference, own_k, file.prior, unknowns)
    )
    reader = TableReader(document, source, georeference, unknowns)
    data = list(reader.data(file))
    data += [logs_in_cells(reader, file.boreholes, field)] if file.boreholes else []
    candidates = (
        reader.request(file.data_worth, "[data_worth]").observation if file.data_worth else None
    )
    request = reader.request(file.predict, "[predict]") if file.predict else None
    source.lacking += reader.gauges.lacking

    prior = unknowns.prior(field, "" if file.facies else LEVEL, on_conductivity(source, factors))
    trial = torch.randn(prior.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    points = torch.stack([0 * trial, trial / 2])
    samples, centre = prior(points), prior(points[:1])
    parameter_map, watched = ParameterMap(source, factors), _watched(data, centre, size)
    checked_twin = CheckedTwin(
        source, parameter_map, keys, executable, reader.least, samples, watched
    )
    model, observations = (
        ModflowModel(checked_twin, reader.gauges),
        [table.observation for table in data],
    )
    field.grid, field.on_grid = model.placement.grid, model.on_grid
    twin = model.solver(observations, by_twin=True)
    cheap = likelihood_of(data, twin)
    exact: Any = (
        likelihood_of(data, model.solver(observations)) if checked_twin.why_modflow else cheap
    )
    asker = Asker(model, reader, prior, points)
    questions = questions_of(document, file, units, model, asker.varied, asker.observed, candidates)
    machine = {"modflow": {"executable", "workers", "timeout"}}
    asked = Readout.joined([each.asked for each in twin.parts], size)
    lengths = [asked.when.lengths] * bool(asked.when.lengths.any())
    sides = [table.censored for table in data if table.censored is not None]
    settings = {
        "site": file.model_dump(mode="json", exclude_none=True, warnings=False, exclude=machine),
        "number of data": len(cheap.data),
        "data_checksum": data_checksum(*asked[:2], *lengths, cheap.data.numpy(), *sides),
        "checksum of the noise": data_checksum(*reader.stated),
        "checksum of the MODFLOW model": files.checksum,
        "checksum of the table to predict": request and reader.tables[-1].checksum,
    }
    if file.parameters or file.observations:
        settings["checksum of the unknowns"] = prior_checksum(prior, data)
    tables, steps = [rows.table for rows in reader.tables], len(source.model.steps)
    kinds = ", ".join(dict.fromkeys(package.kind for package in source.inputs))
    warners: list[Any] = [*tables, georeference.plane, units, checked_twin, asker]
    notes = [
        f"Read the model {files.name!r} in {files.source}: {size:,} active cells, "
        f"{steps:,} time step{'s' * (steps > 1)}, and {kinds}.",
        *(rows.described() for rows in reader.tables),
        *(note for table in tables for note in table.notes),
    ]
    if limit := ensemble_limit(checked_twin, centre):
        notes.append(
            f"The model has so many parameters that PEST's ensemble will have only the first "
            f"{limit} samples."
        )
    return Problem(
        prior=prior,
        likelihood=exact,
        scene=_scene(reader, model.placement.grid, data[0] if file.heads else None),
        settings=settings,
        surrogate=Surrogate(cheap, prior) if checked_twin.why_modflow else None,
        model=model,
        data=data,
        request=request,
        notes=[
            *notes,
            *georeference.plane.notes,
            *units.notes,
            *unknowns.notes,
            *checked_twin.notes,
        ],
        warnings=[
            *(text for part in warners for text in part.warnings),
            *(
                _at_the_centre(data, twin(centre))
                if source.model.dries or file.observations
                else ()
            ),
        ],
        has_sources=True,
        questions=questions,
        text=document.text,
    )


def _watched(data: list[Data], centre: Values, cells: int) -> Watched:
    """The gauges of `[flows]` and `[[observations]]`, with their noise at the prior's `centre`.

    The checks of the twin against MODFLOW compare these gauges as well as the heads.
    """
    readouts, noises = [Readout(np.zeros(0, int), np.zeros(0))], [np.zeros(0)]
    for observation, _, noise, *_ in data:
        if isinstance(observation, RunObservation) and observation.kind in ("observation", "flow"):
            readouts.append(observation.readout.only(observation.readout.places >= cells))
            noises.append(noise.levels(centre)[0].numpy()[observation.gauged])
    return Watched(Readout.joined(readouts, cells), np.concatenate(noises))


def _at_the_centre(data: list[Data], solution: ModflowSolution) -> Iterator[str]:
    """Warnings of dry wells and of flows of the wrong sign, in the prior mean's `solution`."""
    for observation, values, _, section, censored in data:
        names = np.array(observation.names)
        exact = np.ones(len(names), bool) if censored is None else censored == 0
        if isinstance(observation, RunObservation) and observation.kind == HEAD:
            answers = solution.answers[observation][0, : len(observation.asked.places)]
            if (dry := (answers.view(len(names), -1) == DRY).all(1).numpy() & exact).any():
                yield (
                    f"{section}: {', '.join(list(dict.fromkeys(names[dry]))[:8])} would be dry at "
                    "the prior's mean. A dry well reads the head of the highest wet cell beneath "
                    "it, or else the model's base. Check its layer, and prior.mean."
                )
        elif observation.kind == "observation":
            agree = np.sign(observation.read(solution)[0].numpy() * values) * exact
            for name in (name for name in np.unique(names) if (agree[names == name] < 0).all()):
                yield (
                    f"{section}: every reading of {name} has the other sign than the model gives "
                    "it. The table must have MODFLOW's signs, in which an outflow is negative."
                )


def _scene(reader: TableReader, grid: Grid | None, heads: Data | None) -> Scene:
    """What the figures show around the maps: the labels, the observation wells and the pumps."""
    source, units, centres = reader.source, reader.georeference.units, reader.georeference.centres
    pumped = [
        package.rows(name, period)["cell"]
        for package in source.packages
        for name, each in package.inputs.items()
        if "pumping" in each.groups and package.file.model == source.files.name
        for period in package.file.periods
    ]
    cells = np.concatenate([np.zeros(0, int), *pumped])
    pumps = np.unique(source.layout.columns[cells[cells >= 0]])
    nowhere = np.empty((0, 2))
    return Scene(
        title=reader.document.path.name,
        grid=grid or Grid((1, 1)),
        field_label=f"ln K{units.label('recharge')}",
        data_label=f"head{units.label('head')}",
        axis_labels=(f"x{units.label('place')}", f"y{units.label('place')}"),
        time_label=f"time{units.label('time')}",
        points=heads.observation.points if heads else nowhere,
        names=list(heads.observation.names) if heads else [],
        pumps=nowhere if centres is None or len(pumps) > 100 else centres[pumps],
        mapped="ln K",
    )
