"""From a problem file to a problem, by the front end that it needs."""

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from torchsmc._core.errors import InputError
from torchsmc._core.system import any_length
from torchsmc.groundwater.modflow.building import modflow_problem
from torchsmc.groundwater.problem_file.inputs import inputs_of, of_the_samples
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.site.building import site_problem
from torchsmc.problem.base import Problem
from torchsmc.problem.facies import FileGeology
from torchsmc.problem.logs import SMOOTH
from torchsmc.problem.parameters import Parameters


def load_problem(path: str | PathLike[str], cells: int | None = None) -> Problem:
    """Read a problem file, with its tables and any MODFLOW model.

    The problem has a `prior`, a `likelihood` and a `surrogate` (often None) for `sample`. Its
    `notes` say what was assumed, and its `warnings` what may be wrong.

    Args:
        path: The problem file.
        cells: For a site, the cells along its longer side, in place of the file's.
    """
    document = Document(any_length(path))
    if document.draft.modflow and cells is not None:
        raise InputError("--grid does not go with a MODFLOW model, which has its own cells.")
    problem = modflow_problem(document) if document.draft.modflow else site_problem(document, cells)
    inputs = inputs_of(document)
    # `sample` sees only the prior and the likelihood, and must know a saved run again.
    likelihood: Any = problem.likelihood
    likelihood.problem_file_inputs = of_the_samples(inputs)
    geology, likelihood.record = None, partial(dict, geology=SMOOTH)
    if document.draft.facies:
        assert isinstance(problem.prior, Parameters)
        geology = FileGeology(problem.prior)
        likelihood.record = geology.record
        problem.warnings.extend(geology.cells.warnings)
        if geology.logs:
            problem = replace(problem, scene=replace(problem.scene, logs=geology.logs.points))
    return replace(problem, inputs=inputs, geology=geology)
