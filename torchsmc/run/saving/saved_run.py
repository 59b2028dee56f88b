"""The folder that a run is saved to and resumed from. Its format is in docs/files.md."""

import dataclasses
import json
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from torchsmc._core.atomic import replacing, writable_folder
from torchsmc._core.errors import InputError
from torchsmc._core.identity import checksum
from torchsmc._core.tensors import CPU
from torchsmc.kernels.particles import Particles
from torchsmc.run.ranks import Ranks
from torchsmc.run.records import RunState
from torchsmc.run.saving import migration
from torchsmc.run.saving.journal import Journal
from torchsmc.smc.state import Finding

VERSION = 5
_SECONDS_BETWEEN_JOURNALS = 2.0
_PARTS = ("coordinates", "log_likelihood", "predictions", "notes")
_PATH = "path."


class Saved(NamedTuple):
    """A whole state, and the model's answers that came after it."""

    description: dict[str, Any]
    state: RunState
    particles: Particles | None
    generator: Tensor
    seconds: float
    answers: list[Tensor]
    path: dict[str, Tensor]
    version: int


def _checksum(tensors: dict[str, Tensor]) -> int:
    total = 0
    for name in sorted(tensors.keys() - {"checksum"}):
        total = checksum(f"{name}{list(tensors[name].shape)}", tensors[name].numpy(), start=total)
    return total


def _write(path: Path, tensors: dict[str, Tensor]) -> None:
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
    tensors["checksum"] = torch.tensor(_checksum(tensors), device=CPU)
    with replacing(path) as temporary:
        safetensors.torch.save_file(tensors, temporary)


def _intact(content: bytes) -> dict[str, Tensor] | None:
    try:
        with CPU:
            tensors = safetensors.torch.load(content)
        return tensors if int(tensors["checksum"]) == _checksum(tensors) else None
    except (SafetensorError, KeyError, ValueError, TypeError, RuntimeError):
        return None


def record_as_tensor(facts: dict[str, Any], state: RunState) -> Tensor:
    """The bytes of a JSON record with all of a run that is no tensor: its `facts` and `state`."""
    text = json.dumps({**facts, "state": dataclasses.asdict(state)}, default=float)
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def record_in(tensors: dict[str, Tensor]) -> Any:
    """The record that a run's `tensors` hold under the name `"record"`."""
    return json.loads(tensors["record"].cpu().numpy().tobytes())


def has_saved_run(folder: Path) -> bool:
    """Whether there is anything to resume in `folder`."""
    return any(folder.glob("state-*.safetensors"))


def saved_device(folder: Path) -> str | None:
    """The kind of device on which the run in `folder` was last saved; None if there is no run."""
    for path in sorted(folder.glob("state-*.safetensors"), reverse=True):
        if tensors := _intact(path.read_bytes()):
            return record_in(tensors)["description"].get("device")
    return None


class SavedRun:
    """Keeps the last two states, and journals of the answers since. The leader writes the states,
    and each rank its own journal.

    Files are written in the background. If one cannot be, `warn` is told and the run goes on.
    """

    def __init__(self, folder: Path, ranks: Ranks, warn: Callable[[Finding], None]) -> None:
        self.folder, self.ranks, self.warn = folder, ranks, warn
        self.journal = Journal(self._journal_grew)
        self._number = -1
        self._good_numbers: list[int] = []
        self._writer = ThreadPoolExecutor(1)
        self._pending = self._writer.submit(lambda: None)
        self._due = time.monotonic() + _SECONDS_BETWEEN_JOURNALS
        self._complained = False

    def _path(self, kind: str, number: int) -> Path:
        own = f"-{self.ranks.rank}" * (not self.ranks.leads)
        return self.folder / f"{kind}-{number:04d}{own}.safetensors"

    def load(self, device: torch.device) -> Saved | None:
        """The newest state that is intact; None if nothing was saved."""
        tensors = _intact(self.ranks.from_leader(self._newest_state))
        if tensors is None:
            return None
        record = record_in(tensors)
        if record["version"] > VERSION:
            raise InputError(
                f"The run in {self.folder} has format version {record['version']}, and this "
                f"torchsmc reads up to {VERSION}. Upgrade torchsmc."
            )
        if record["version"] < migration.WHOLE_FROM:
            tensors = migration.migrated(record, tensors)
        tensors = migration.with_todays_plan(migration.without_network_shear(record, tensors))
        self._number = record["number"]
        self._good_numbers = [self._number]
        own = {name: tensor.to(device, copy=True) for name, tensor in tensors.items()}
        map_ = {name.removeprefix(_PATH): own[name] for name in own if name.startswith(_PATH)}
        particles = None
        if "coordinates" in tensors:
            particles = Particles(*(own[name] for name in _PARTS if name in own))
        state = RunState.from_json(record["state"])
        return Saved(
            record["description"],
            state,
            particles,
            tensors["generator"],
            record["seconds"],
            self._answers(),
            map_,
            record["version"],
        )

    def set_aside(self) -> Path:
        """Move the saved run into a folder below its own, and return that."""
        aside, self._number, self._good_numbers = self.folder / "earlier", -1, []
        for path in sorted(self.folder.glob("*-[0-9]*.safetensors")) if self.ranks.leads else ():
            aside.mkdir(exist_ok=True)
            path.replace(aside / path.name)
        return aside

    def _answers(self) -> list[Tensor]:
        """From the journals of however many ranks there were. Each entry counts once."""
        paths = sorted(self.folder.glob(f"journal-{self._number:04d}*.safetensors"))
        count = int(self.ranks.from_leader(lambda: b"%d" % len(paths)))
        entries = []
        known = Counter[int]()
        for index in range(count):
            content = self.ranks.from_leader(paths[index].read_bytes if self.ranks.leads else bytes)
            answers = _intact(content) or {}
            seen = Counter[int]()
            for entry in (answers[str(n)] for n in range(len(answers) - 1)):
                seen[mark := _checksum({"entry": entry})] += 1
                entries += [entry] * (seen[mark] > known[mark])
            known |= seen
        return entries

    def _newest_state(self) -> bytes:
        writable_folder(self.folder)
        paths = sorted(self.folder.glob("state-*.safetensors"), reverse=True)
        for path in paths:
            content = path.read_bytes()
            if _intact(content):
                if path != paths[0]:
                    text = f"{paths[0]} is damaged; the run went on from {path.name}."
                    self.warn(Finding("state-damaged", text))
                return content
        if paths:
            raise InputError(
                f"Every saved state in {self.folder} is damaged. Restore the folder from a copy, "
                "or remove it to start afresh."
            )
        return b""

    def save(
        self,
        description: dict[str, Any],
        state: RunState,
        particles: Particles | None,
        generator: torch.Generator,
        seconds: float,
        path: dict[str, Tensor],
    ) -> None:
        """Save a whole state. Its tensors must not change afterwards."""
        number = state.saves
        record = {
            "version": VERSION,
            "number": number,
            "description": description,
            "seconds": seconds,
        }
        stored = record_as_tensor(record, state)
        if number != self._number:  # The same state is saved again as its plan goes on.
            self.journal.restart([])
        self._number = number
        if not self.ranks.leads:
            return
        tensors = dict(zip(_PARTS, particles.tensors(), strict=False)) if particles else {}
        tensors |= {_PATH + name: tensor.clone() for name, tensor in path.items()}
        tensors["record"] = stored
        tensors["generator"] = generator.get_state()
        self._in_background(lambda: self._write_state(number, tensors))

    def _write_state(self, number: int, tensors: dict[str, Tensor]) -> None:
        _write(self._path("state", number), tensors)
        self._good_numbers = sorted({*self._good_numbers, number})[-2:]
        for kind in ("state", "journal"):
            # Other ranks may be at the next state already.
            for path in self.folder.glob(f"{kind}-*.safetensors"):
                own = int(path.stem.split("-")[1])
                if own not in self._good_numbers and (own < number or kind == "state"):
                    path.unlink(missing_ok=True)
        for path in (
            *self.folder.glob(".state-*.partial"),
            *self.folder.glob(".journal-????.*.partial"),
        ):
            path.unlink()

    def _journal_grew(self) -> None:
        if time.monotonic() >= self._due and self._pending.done():
            self._save_journal()

    def _save_journal(self) -> None:
        entries = {str(index): entry for index, entry in enumerate(self.journal.everything())}
        path = self._path("journal", self._number)
        if entries:
            self._in_background(lambda: _write(path, entries))

    def _in_background(self, write: Callable[[], None]) -> None:
        def timed() -> None:
            start = time.monotonic()
            write()
            now = time.monotonic()
            self._due = now + max(_SECONDS_BETWEEN_JOURNALS, 20 * (now - start))

        self._settle()
        self._pending = self._writer.submit(timed)

    def _settle(self) -> None:
        try:
            self._pending.result()
        except (OSError, SafetensorError) as error:
            # Another rank may be on a machine that does not have the folder.
            if self.ranks.leads and not self._complained:
                self._complained = True
                text = (
                    f"The run could not be saved in {self.folder}: {error}. The last good state "
                    "is kept, and saving is tried again after each stage."
                )
                self.warn(Finding("not-saved", text))

    def close(self) -> None:
        """Save the journal, and wait until everything is on the disk."""
        self._save_journal()
        self._settle()
        self._writer.shutdown()
