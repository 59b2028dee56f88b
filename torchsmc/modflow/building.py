"""From a problem file with `[modflow]` to a problem."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsmc._core.errors import InputError, SolveError
from torchsmc._core.grid import Grid
from torchsmc.inference.surrogates.surrogate import Surrogate
from torchsmc.inputs.problem_file import Document
from torchsmc.inputs.schema import ProblemFile
from torchsmc.inputs.tables.unused import unheeded
from torchsmc.inputs.unknowns import Unknowns
from torchsmc.modflow.field import LEVEL, conductivity_prior
from torchsmc.modflow.grids import TooLargeError
from torchsmc.modflow.model import ModflowModel
from torchsmc.modflow.observations import TableReader
from torchsmc.modflow.pairing import Pairing
from torchsmc.modflow.parameters import Wiring, factors_of
from torchsmc.modflow.placing import Placing, units_of
from torchsmc.modflow.program import RefusalError, find_program, run
from torchsmc.modflow.reading import Files, Source
from torchsmc.modflow.staging import simulation_folder
from torchsmc.problem.base import Problem, data_checksum
from torchsmc.problem.noise import Data, likelihood_of
from torchsmc.problem.scene import Scene

#: An unknown noise is thought to be about this share of the heads' spread, or of a flow.
_HEAD_NOISE, _FLOW_NOISE = 0.05, 0.1
_DRY = "is in a cell that is dry at the prior's mean. Check its layer, and prior.mean."


def modflow_problem(document: Document) -> Problem:
    """Read the model and the tables, and check the twin."""
    keys = document.draft.modflow
    assert keys is not None
    files = Files(simulation_folder(document.path.parent, keys.simulation), keys.model)
    executable = find_program(keys.executable, document.path.parent)
    source = _read(files, executable)
    units, layout = units_of(source, document.draft.units), source.layout
    file = document.converted(units)
    reader = TableReader(document, source, Placing(source, file, units), units)
    unknowns = Unknowns(units)
    factors = factors_of(source, keys.factors)
    unknowns.parameters |= {factor.name: factor for factor in factors}
    field = conductivity_prior(
        layout, source.model.cells.k[: source.model.size], file.prior, unknowns
    )
    data, stated, least = _measured(file, reader, unknowns)
    request = reader.request(file.predict) if file.predict else None

    prior = unknowns.prior(field, LEVEL)
    trial = torch.randn(prior.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    samples = prior(torch.stack([0 * trial, trial / 2]))
    pairing = Pairing(source, Wiring(source, factors), keys, executable, least, samples)
    model, observations = ModflowModel(pairing, reader), [table.observation for table in data]
    twin = model.solver(observations, by_twin=True)
    cheap = likelihood_of(data, twin)
    if file.heads:
        dry, heads = cheap.predict(prior(0 * trial[None]))[0].isnan().numpy(), reader.tables[0]
        heads.refuse(dry[: len(heads.kept)], next(iter(heads.table.places)), _DRY)

    exact: Any = likelihood_of(data, model.solver(observations)) if pairing.why_modflow else cheap
    exact.of_modflow = True  # A run that an earlier release saved may have had another twin.
    machine = {"modflow": {"executable", "workers", "timeout"}}
    settings = {
        "site": file.model_dump(mode="json", exclude_none=True, warnings=False, exclude=machine),
        "number of data": len(cheap.data),
        "data_checksum": data_checksum(*twin.readout[:2], cheap.data.numpy()),
        "checksum of the noise": data_checksum(*stated),
        "checksum of the MODFLOW model": files.checksum,
        "checksum of the table to predict": request and reader.tables[-1].checksum,
    }
    tables, steps = [found.table for found in reader.tables], len(source.model.steps)
    kinds = ", ".join(dict.fromkeys(package.kind for package in source.inputs))
    warners: list[Any] = [*tables, reader.placing.plane, units, pairing]
    passed_over = [
        text
        for table in tables
        for text in unheeded(table, *["accuracy"] * bool(request and table is tables[-1]))
    ]
    notes = [
        f"Read the model {files.name!r} in {files.source}: {len(layout.nodes):,} active cells, "
        f"{steps:,} time step{'s' * (steps > 1)}, and {kinds}.",
        *(found.described() for found in reader.tables),
        *(note for table in tables for note in table.notes),
    ]
    return Problem(
        prior=prior,
        likelihood=exact,
        scene=_scene(reader, model.placement.grid, data[0] if file.heads else None),
        settings=settings,
        surrogate=Surrogate(cheap, prior) if pairing.why_modflow else None,
        model=model,
        data=data,
        request=request,
        notes=[*notes, *reader.placing.plane.notes, *units.notes, *unknowns.notes, *pairing.notes],
        warnings=[*(text for part in warners for text in part.warnings), *passed_over],
        has_sources=True,
    )


def _read(files: Files, executable: Path | None) -> Source:
    try:
        return Source(files)
    except InputError as error:
        with suppress(SolveError):
            try:
                if executable is not None and not isinstance(error, TooLargeError):
                    run(executable, files.folder, files, timeout=20)
            except RefusalError as refusal:
                raise InputError(f"{refusal} Our own reading says: {error}") from error
        raise


def _measured(
    file: ProblemFile, reader: TableReader, unknowns: Unknowns
) -> tuple[list[Data], list[np.ndarray], float]:
    """The data, the noise that their tables state, and the least noise of a head."""
    # Without heads, the twin must still be close on the scale of the aquifer's thickness.
    least = 1e-3 * float(np.median(reader.layout.top - reader.layout.bottom))
    data, stated = [], []
    if file.heads:
        heads, read = reader.heads(file.heads)
        noise = unknowns.noise("noise", read, file.heads, _HEAD_NOISE * read.values.std() or least)
        data, stated, least = [Data(heads, read.values, noise)], [read.noise], noise.least
    if file.flows:
        flows, read = reader.flows(file.flows)
        typical = _FLOW_NOISE * np.abs(read.values).mean() or least
        data.append(
            Data(flows, read.values, unknowns.noise("flow_noise", read, file.flows, typical))
        )
        stated.append(read.noise)
    return data, [noise for noise in stated if noise is not None], least


def _scene(reader: TableReader, grid: Grid | None, heads: Data | None) -> Scene:
    source, units, centres = reader.source, reader.placing.units, reader.placing.centres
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
        points=heads.observation.points if heads else nowhere,
        names=list(heads.observation.names) if heads else [],
        pumps=nowhere if centres is None or len(pumps) > 100 else centres[pumps],
        mapped="ln K",
    )
