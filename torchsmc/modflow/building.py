"""From a problem file with `[modflow]` to a problem."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torchsmc._core.errors import InputError, SolveError
from torchsmc.inference.surrogates.surrogate import Surrogate
from torchsmc.inputs.problem_file import Document
from torchsmc.modflow.pairing import Pairing
from torchsmc.modflow.placing import Placing, units_of
from torchsmc.modflow.program import find_program, run
from torchsmc.modflow.questions import Questions
from torchsmc.modflow.reading import Files, Source
from torchsmc.modflow.results import ModelResults
from torchsmc.modflow.staging import simulation_folder
from torchsmc.modflow.unknowns import ModelUnknowns
from torchsmc.problem.base import Problem, data_checksum
from torchsmc.site.model import SiteData

#: An unknown noise is thought to be about this share of the readings' spread, or of a flow.
_TYPICAL_NOISE = {"head": 0.05, "flow": 0.1}


def modflow_problem(document: Document) -> Problem:
    """Reads the model and the tables, and checks the twin."""
    keys = document.draft.modflow
    assert keys is not None
    files = Files(simulation_folder(document.path.parent, keys.simulation), keys.model)
    executable = find_program(keys.executable, document.path.parent)
    try:
        source = Source(files)
    except InputError:
        with suppress(SolveError):  # MODFLOW's own words are the better ones, if it has any.
            if executable is not None:
                run(executable, files.folder, files, timeout=20)
        raise
    units = units_of(source, document.draft.units)
    file = document.converted(units)
    placing = Placing(source, file, units)
    questions, unknowns = (
        Questions(document, source, placing, units),
        ModelUnknowns(source, keys.factors),
    )
    field, data, asked = unknowns.field(file.prior), SiteData(), []
    # Without heads, the twin must still be close on the scale of the aquifer's thickness.
    least = 1e-3 * float(np.median(source.layout.top - source.layout.bottom))
    for name, section, read in (
        ("noise", file.heads, questions.heads),
        ("flow_noise", file.flows, questions.flows),
    ):
        if section is not None:
            own, readings = read(section)  # type: ignore[arg-type]
            size = (
                readings.values.std() if readings.kind == "head" else np.abs(readings.values).mean()
            )
            noise = unknowns.noise(
                name, readings, section.noise, _TYPICAL_NOISE[readings.kind] * size or least
            )
            data.add(readings, noise, section.robust)
            asked.append(own)
            if readings.kind == "head":
                least = (
                    math.exp(unknowns.unknowns[name].mean) / 3
                    if isinstance(noise, str)
                    else noise.min()
                )
    sites = questions.sites(file.predict) if file.predict else None

    prior = unknowns.prior(field)
    trial = (
        torch.randn(prior.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 2
    )
    samples = prior(torch.stack([0 * trial, trial]))
    pairing, readout = (
        Pairing(unknowns, keys, executable, float(least), samples),
        questions.readout(*asked),
    )
    cheap = data.likelihood([pairing.twin(readout)])
    likelihood = data.likelihood([pairing.exact(readout)]) if pairing.why_modflow else cheap
    dry = cheap.predict(prior(0 * trial[None]))[0].isnan().numpy()
    if file.heads:
        advice = "is in a cell that is dry at the prior's mean. Check its layer, and prior.mean."
        asked[0].found.refuse(
            dry[: len(asked[0].places)], next(iter(asked[0].found.table.places)), advice
        )

    results = ModelResults(pairing, placing, questions, data, likelihood, asked, sites)
    tables = [found.table for found in questions.tables]
    noises = [readings.noise for readings in data.readings if readings.noise is not None]
    settings = {
        "site": file.model_dump(
            mode="json",
            exclude_none=True,
            warnings=False,
            exclude={"modflow": {"executable", "workers", "timeout"}},
        ),
        "number of data": len(readout.places),
        "data_checksum": data_checksum(*readout[:2], likelihood.data.numpy()),
        "checksum of the noise": data_checksum(*noises),
        "checksum of the MODFLOW model": files.checksum,
        "checksum of the table to predict": sites and sites.found.checksum,
    }
    layout, steps = source.layout, len(source.model.steps)
    kinds = ", ".join(dict.fromkeys(package.kind for package in source.packages))
    warners: list[Any] = [*tables, placing.plane, units, pairing]
    read_notes = [
        f"Read the model {files.name!r} in {files.source}: {len(layout.nodes):,} active cells, "
        f"{steps:,} time step{'s' * (steps > 1)}, and {kinds}.",
        *(found.described() for found in questions.tables),
        *(note for table in tables for note in table.notes),
    ]
    return Problem(
        prior=prior,
        likelihood=likelihood,
        scene=results.scene(document.path.name),
        settings=settings,
        surrogate=Surrogate(cheap, prior) if pairing.why_modflow else None,
        modflow=results,
        notes=[*read_notes, *units.notes, *unknowns.notes, *pairing.notes],
        warnings=[text for part in warners for text in part.warnings],
        has_sources=True,
    )
