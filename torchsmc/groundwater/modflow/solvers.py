"""The twin and the program, as forward models: a prior's values → answers `[batch, m]`."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import psutil
from torch import Tensor, nn

from torchsmc._core.constants import constant_like
from torchsmc._core.errors import SolveError
from torchsmc._core.identity import checksum
from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow.companions import Companion
from torchsmc.groundwater.modflow.parameter_map import ParameterMap
from torchsmc.groundwater.modflow.program import Program, stop
from torchsmc.groundwater.modflow.twin.forward import Forward, samples_at_once
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.groundwater.modflow.twin.simulation import Simulation
from torchsmc.models.base import SampleBySample


class Twin(nn.Module):
    """The twin as a batched, differentiable forward model. Any `shift` `[m]` is added to it.

    Attributes:
        samples_at_once: How many samples it solves side by side.
        stays_on_the_host: Whether it has so many cells and steps that its solver is the CPU's own.
    """

    def __init__(
        self, simulation: Simulation, readout: Readout, parameter_map: ParameterMap
    ) -> None:
        super().__init__()
        self.answers, self.parameter_map = Forward(simulation, readout), parameter_map
        self.first_failure, self._readout = "the flow equations had no solution", readout
        self.shift: Tensor | None = None
        self.samples_at_once = samples_at_once()
        self.stays_on_the_host = simulation.model.has_many_cell_steps

    @property
    def checksum(self) -> int:
        """A checksum of the model's files, of what the parameters act on, and of the readout."""
        keys = [
            factor.selection.keys.model_dump_json(warnings=False)
            for factor in self.parameter_map.factors
        ]
        arrays = (*self._readout[:2], *(factor.keys for factor in self.parameter_map.factors))
        files = self.parameter_map.source.files
        return checksum(files.checksum, *keys, *(array.astype(float) for array in arrays))

    def forward(self, values: Values) -> Tensor:
        """The twin's answers `[batch, m]` for the parameters' `values`, in the field's dtype."""
        answers = self.answers(*self.parameter_map.parts(values))
        return (answers if self.shift is None else answers + constant_like(self.shift, answers)).to(
            values["u"].dtype
        )


class Modflow(SampleBySample):
    """MODFLOW as a forward model, with one run for each sample and `workers` runs at a time."""

    def __init__(
        self,
        program: Program,
        readout: Readout,
        parameter_map: ParameterMap,
        workers: int | None,
        companions: Sequence[Companion] = (),
    ) -> None:
        super().__init__()
        self.program, self.readout, self.parameter_map = program, readout, parameter_map
        cores = len(getattr(psutil.Process(), "cpu_affinity", list)()) or os.cpu_count() or 1
        self.workers = workers or max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")))
        self.companions = tuple(companions)
        self._shape = (len(readout.places) + sum(each.size for each in companions),)

    @property
    def samples_at_once(self) -> int:
        """How many samples it solves side by side."""
        return self.workers

    def forward(self, values: Values) -> Tensor:
        """MODFLOW's answers `[batch, m]` for the parameters' `values`; NaN for a failed run."""
        return super().forward(self.parameter_map.theta(values)).to(values["u"].dtype)

    def _one(self, theta: np.ndarray) -> np.ndarray | SolveError:
        try:
            return self.program.answers(theta, self.readout, companions=self.companions)
        except SolveError as error:
            return error

    def _run(self, samples: list[Any]) -> list[np.ndarray | SolveError]:
        """The answers or the error of each sample. An interruption ends the runs under way too."""
        with ThreadPoolExecutor(self.workers) as pool:
            runs = [pool.submit(self._one, theta) for theta in samples]
            try:
                return [run.result() for run in runs]
            finally:
                left = [run for run in runs if not run.cancel()]
                while wait(left, 0.05).not_done:
                    for process in list(self.program.running):
                        stop(process)
