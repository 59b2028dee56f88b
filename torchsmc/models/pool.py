"""A plain NumPy function of one sample, run in a pool of processes."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import psutil

from torchsmc._core.errors import InputError, SamplingError, SolveError, whole
from torchsmc._core.tensors import unmasked
from torchsmc.models.base import SampleBySample

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


def _attempts(function: Callable[[Any], Any], samples: list[Any]) -> list[np.ndarray | SolveError]:
    answers: list[np.ndarray | SolveError] = []
    for sample in samples:
        try:
            answer = function(sample)
        except SolveError as error:
            answers.append(SolveError(str(error)))
            continue
        if answer is None:
            raise InputError("The model returned None; it must return a number or an array.")
        kind = complex if np.iscomplexobj(answer) else float
        answers.append(np.array(unmasked(answer), dtype=kind))  # The function may reuse its array.
    return answers


def _follow(parent: int) -> None:
    """End this worker when the run's process is gone, even if that was killed."""

    def watch() -> None:
        with suppress(psutil.Error):  # On Windows a process keeps its dead parent's number.
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class NumpyModel(SampleBySample):
    """A function of one sample, as a batched module: a forward model or a log-likelihood.

    For a sample that has no solution the function returns NaN or raises `SolveError`. Any other
    exception, or a worker's death, stops the run.

    Args:
        function: An array (or a dictionary of them) → an array or a number. Lambdas, closures and
            a notebook's functions all work.
        workers: How many processes, each with one thread; one for each core by default. With 0
            the function runs in this process, where a debugger can see it.
    """

    def __init__(self, function: Callable[[Any], Any], workers: int | None = None) -> None:
        super().__init__()
        if not callable(function):
            raise InputError(f"function must be callable, not a {type(function).__name__}.")
        self.function = function
        self.workers = None if workers is None else whole("workers", workers, 0)
        self._pool: Any = None

    @property
    def samples_at_once(self) -> int:
        """How many samples it solves side by side."""
        import loky

        return loky.cpu_count() if self.workers is None else max(self.workers, 1)

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts workers of its own."""
        return {**self.__dict__, "_pool": None}

    def _run(self, samples: list[Any]) -> list[np.ndarray | SolveError]:
        if self.workers == 0:
            return _attempts(self.function, samples)
        import loky

        workers = self.samples_at_once
        self._pool = self._pool or loky.ProcessPoolExecutor(
            workers, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        size = math.ceil(len(samples) / (4 * workers))
        tasks = [samples[first : first + size] for first in range(0, len(samples), size)]
        try:
            results = self._pool.map(partial(_attempts, self.function), tasks)
            return [answer for answers in results for answer in answers]
        except BaseException as error:
            self.close()
            if isinstance(error, loky.BrokenProcessPool):
                raise SamplingError(f"A worker process of the model died. {error}") from error
            raise

    def close(self) -> None:
        """End the workers. The model starts new ones if it is called again."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(kill_workers=True)
