"""Running a sampler so that it can be stopped at any moment and resumed."""

import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torchsmc._core import draws
from torchsmc._core.errors import InputError
from torchsmc.kernels.base import name_of
from torchsmc.linearised.records import DESCENTS
from torchsmc.run.records import about_the_device
from torchsmc.run.sampler import Sampler
from torchsmc.run.saving.fingerprints import (
    PROBLEM_FILE,
    declares_checksum,
    differences,
    fingerprint,
)
from torchsmc.run.saving.saved_run import VERSION, Saved, SavedRun
from torchsmc.smc.state import Finding


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived, or on Windows Ctrl-Break."""

    status = 128 + signal.SIGTERM


@contextmanager
def terminable() -> Iterator[None]:
    """Within this block SIGTERM and Ctrl-Break act like Ctrl-C, unless the program handles them."""

    def stop(*_: object) -> None:
        raise Terminated

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    main = threading.current_thread() is threading.main_thread()
    ours = [number for number in numbers if main and signal.getsignal(number) == signal.SIG_DFL]
    for number in ours:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


def _describe(sampler: Sampler, seed: int, saved: dict[str, Any]) -> dict[str, Any]:
    settings = sampler.settings
    kernel: Any = settings.kernel
    options = vars(kernel) if dataclasses.is_dataclass(kernel) else {}
    plain = {key: value for key, value in options.items() if isinstance(value, int | float | str)}
    description: dict[str, Any] = {
        "particles": settings.particles,
        "kernel": name_of(kernel),
        **{f"the kernel's {key}": value for key, value in plain.items()},
        "steps": settings.steps,
        "start": settings.start,
        "seed": seed,
        "device": settings.device.type,
        "dtype": str(settings.dtype),
        "the prior's dimension": sampler.target.prior.dim,
        "the use of a surrogate": sampler.surrogate.cheap is not None,
    }
    learner = sampler.surrogate.learner
    if learner is not None:
        description["learning"] = learner.learns
        description["the correction given"] = {
            "errors": learner.network and learner.network.description.get("errors")
        }
    if settings.descents != DESCENTS:
        description["descents"] = settings.descents
    if settings.chains > 1:
        description["chains"] = settings.chains
    for name, target in (("likelihood", sampler.target), ("surrogate", sampler.surrogate.given)):
        if target is not None:
            # A run is known again in the way that it was first described.
            solves = f"{name}'s values" in saved if saved else settings.time is None
            solves = solves or not declares_checksum(target.likelihood)
            description |= fingerprint(name, target, settings.device, settings.dtype, solves)
    return description


def _may_be_ours(key: str, mark: Any) -> bool:
    """Whether that entry of a description is of the models, which a release may have changed."""
    of_models = isinstance(mark, dict) or "surrogate" in key or "dimension" in key
    return of_models and key not in ("likelihood's data", "likelihood's noise", PROBLEM_FILE)


def _taken_up(store: SavedRun, saved: Saved, description: dict[str, Any]) -> Saved | None:
    """The `saved` run if it is this one; None if it must begin again. Another run is refused.

    An earlier release may have had another prior, twin or surrogate for the same problem file.
    """
    earlier, marks = saved.version < VERSION, saved.description
    changes = differences(marks, description, other_solver=earlier)
    changes = {key: text for key, text in changes.items() if key in marks or not earlier}
    ours = {key for key in changes if earlier and _may_be_ours(key, marks[key])}
    if refused := [text for key, text in changes.items() if key not in ours]:
        raise InputError(
            f"The run saved in {store.folder} is another run: {'; '.join(refused)}. Give the same "
            "data and settings to resume it, or another folder to start afresh."
        )
    if ours:
        text = (
            "The run was saved by an earlier release, whose prior or model was not today's. It "
            f"began again; the saved states are in {store.set_aside()}."
        )
        store.warn(Finding("new-twin", text))
        return None
    return saved


def run_saved(
    sampler: Sampler, store: SavedRun, seed: int, seed_given: bool, observer: Callable[[], None]
) -> tuple[int, float]:
    """Take up the saved run if there is one, and finish it; return its seed and earlier seconds."""
    saved = store.load(sampler.settings.device)
    if saved and not seed_given:
        seed = saved.description["seed"]
    description = _describe(sampler, seed, saved.description if saved else {})
    saved = saved and _taken_up(store, saved, description)
    earlier, start = saved.seconds if saved else 0.0, time.perf_counter()

    def save() -> None:
        seconds = earlier + time.perf_counter() - start
        store.save(
            description,
            sampler.state,
            sampler.shards(held).on_the_leader(held.particles)
            if (held := sampler.population)
            else None,
            sampler.generator,
            seconds,
            sampler.tensors(),
        )

    def save_and_observe() -> None:
        save()
        observer()

    with terminable():
        try:
            if saved:
                sampler.restore(saved.state, saved.particles, saved.path)
                draws.restore(sampler.generator, saved.generator)
                store.journal.restart(saved.answers)
                sampler.state.findings += about_the_device(saved.description, description)
                del saved
            else:
                save()
            sampler.run(save_and_observe)
        except BaseException as error:
            error.add_note(f"The run is saved in {store.folder}. Repeat the call to resume it.")
            raise
        finally:
            store.close()
    return seed, earlier
