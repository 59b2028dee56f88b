"""The twin and the program, as forward models: a prior's values → answers `[batch, m]`."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor, nn

from torchsmc._core.errors import SolveError
from torchsmc._core.tensors import Values
from torchsmc.flow.layered.forward import Forward
from torchsmc.flow.layered.readout import Readout
from torchsmc.flow.layered.simulation import Simulation
from torchsmc.models.base import SampleBySample
from torchsmc.modflow.program import Program


def logarithms(values: Values, factors: list[str]) -> tuple[Tensor, Tensor]:
    """ln K `[batch, cells]`, and that of the `factors` `[batch, any]`."""
    columns = [values[name].log()[:, None] for name in factors]
    return values["u"], torch.cat([values["u"][:, :0].detach(), *columns], 1)


class Twin(nn.Module):
    """Batched, and differentiable."""

    def __init__(self, simulation: Simulation, readout: Readout, factors: list[str]) -> None:
        super().__init__()
        self.answers, self.factors = Forward(simulation, readout), factors
        self.first_failure = "the flow equations had no solution, or an observed cell was dry"

    def forward(self, values: Values) -> Tensor:
        """`[batch, m]`, in the dtype of the field."""
        return self.answers(*logarithms(values, self.factors)).to(values["u"].dtype)


class Modflow(SampleBySample):
    """One run for each sample, `workers` at a time."""

    def __init__(
        self, program: Program, readout: Readout, factors: list[str], workers: int | None
    ) -> None:
        super().__init__()
        self.program, self.readout, self.factors = program, readout, factors
        cores = len(getattr(psutil.Process(), "cpu_affinity", list)()) or os.cpu_count() or 1
        self.workers = workers or max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")))
        self._shape = readout.places.shape

    def _one(self, sample: Any) -> np.ndarray | SolveError:
        try:
            factors = np.log([sample[name] for name in self.factors])
            return self.program.answers(sample["u"], factors, self.readout)
        except SolveError as error:
            return error

    def _run(self, samples: list[Any]) -> list[np.ndarray | SolveError]:
        pool = ThreadPoolExecutor(self.workers)
        try:
            return list(pool.map(self._one, samples))
        finally:
            pool.shutdown(cancel_futures=True)
