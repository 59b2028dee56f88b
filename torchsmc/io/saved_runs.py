"""The folder that a run is saved to and resumed from. Its format is in docs/files.md."""

import dataclasses
import json
import time
import zlib
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from torchsmc.errors import InputError
from torchsmc.io.atomic import replacing, writable_folder
from torchsmc.kernels.base import Learnt
from torchsmc.smc.journal import Journal
from torchsmc.smc.ranks import Ranks
from torchsmc.smc.state import LayerRecord, Ledger, Particles
from torchsmc.tensors import CPU

VERSION = 3
_SECONDS_BETWEEN_JOURNALS = 2.0
_PARTS = ("coordinates", "log_likelihood", "predictions", "notes")
_PATH = "path."


class Saved(NamedTuple):
    """A whole state, and the model's answers that came after it."""

    description: dict[str, Any]
    ledger: Ledger
    particles: Particles | None
    generator: Tensor
    seconds: float
    answers: list[Tensor]
    path: dict[str, Tensor]


def _checksum(tensors: dict[str, Tensor]) -> int:
    total = 0
    for name in sorted(tensors.keys() - {"checksum"}):
        total = zlib.crc32(f"{name}{list(tensors[name].shape)}".encode(), total)
        total = zlib.crc32(tensors[name].numpy().reshape(-1).data, total)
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


def _upgrade(record: dict[str, Any]) -> None:
    """Version 1 knew only the prior's path, and our kernels kept their numbers in `tuning`.
    Neither it nor version 2 said whose gradient the kernel had; that is found out again."""
    ledger, names = record["ledger"], {part.name for part in dataclasses.fields(Learnt)}
    if record["version"] == 1:
        ledger["learnt"] = {key: value for key, value in ledger["tuning"].items() if key in names}
        ledger["stage"] = record["stage"]
    ledger.pop("has_gradient", None)


def has_saved_run(folder: Path) -> bool:
    """Whether there is anything to resume in `folder`."""
    return any(folder.glob("state-*.safetensors"))


class SavedRun:
    """Keeps the last two states, and journals of the answers since. The leader writes the states,
    and each rank its own journal.

    Files are written in the background. If one cannot be, `warn` is told and the run goes on.
    """

    def __init__(self, folder: Path, ranks: Ranks, warn: Callable[[str], None]) -> None:
        self.folder, self.ranks, self.warn = folder, ranks, warn
        self.journal = Journal(self._journal_grew)
        self._stage = -1
        self._good_stages: list[int] = []
        self._writer = ThreadPoolExecutor(1)
        self._pending = self._writer.submit(lambda: None)
        self._due = time.monotonic() + _SECONDS_BETWEEN_JOURNALS
        self._complained = False

    def _path(self, kind: str, stage: int) -> Path:
        own = f"-{self.ranks.rank}" * (not self.ranks.leads)
        return self.folder / f"{kind}-{stage:04d}{own}.safetensors"

    def load(self, device: torch.device) -> Saved | None:
        """The newest state that is intact; None if nothing was saved."""
        tensors = _intact(self.ranks.from_leader(self._newest_state))
        if tensors is None:
            return None
        record = json.loads(tensors["record"].numpy().tobytes())
        if record["version"] > VERSION:
            raise InputError(
                f"The run in {self.folder} has format version {record['version']}, and this "
                f"torchsmc reads up to {VERSION}. Upgrade torchsmc."
            )
        self._stage = record["stage"]
        self._good_stages = [self._stage]
        _upgrade(record)
        layers = [LayerRecord(**layer) for layer in record["ledger"].pop("layers")]
        learnt = Learnt(**record["ledger"].pop("learnt"))
        own = {name: tensor.to(device, copy=True) for name, tensor in tensors.items()}
        map_ = {name.removeprefix(_PATH): own[name] for name in own if name.startswith(_PATH)}
        particles = None
        if "coordinates" in tensors:
            particles = Particles(*(own[name] for name in _PARTS if name in own))
        ledger = Ledger(layers=layers, learnt=learnt, **record["ledger"])
        state = tensors["generator"]
        return Saved(
            record["description"],
            ledger,
            particles,
            state,
            record["seconds"],
            self._answers(),
            map_,
        )

    def _answers(self) -> list[Tensor]:
        """From the journals of however many ranks there were. Each entry counts once."""
        paths = sorted(self.folder.glob(f"journal-{self._stage:04d}*.safetensors"))
        count, entries, known = (
            int(self.ranks.from_leader(lambda: b"%d" % len(paths))),
            [],
            Counter[int](),
        )
        for number in range(count):
            content = self.ranks.from_leader(
                paths[number].read_bytes if self.ranks.leads else bytes
            )
            answers = _intact(content) or {}
            seen = Counter[int]()
            for entry in (answers[str(index)] for index in range(len(answers) - 1)):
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
                    self.warn(f"{paths[0]} is damaged; the run went on from {path.name}.")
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
        ledger: Ledger,
        particles: Particles | None,
        generator: torch.Generator,
        seconds: float,
        path: dict[str, Tensor],
    ) -> None:
        """Save a whole state. Its tensors must not change afterwards."""
        stage = ledger.stage
        record = {
            "version": VERSION,
            "stage": stage,
            "description": description,
            "seconds": seconds,
        }
        text = bytearray(json.dumps({**record, "ledger": dataclasses.asdict(ledger)}).encode())
        self.journal.restart([])
        self._stage = stage
        if not self.ranks.leads:
            return
        tensors = dict(zip(_PARTS, particles.tensors(), strict=False)) if particles else {}
        tensors |= {_PATH + name: tensor.clone() for name, tensor in path.items()}
        tensors["record"] = torch.frombuffer(text, dtype=torch.uint8)
        tensors["generator"] = generator.get_state()
        self._in_background(lambda: self._write_state(stage, tensors))

    def _write_state(self, stage: int, tensors: dict[str, Tensor]) -> None:
        _write(self._path("state", stage), tensors)
        self._good_stages = [*self._good_stages[-1:], stage]
        for kind in ("state", "journal"):
            # Other ranks may be at the next stage already.
            for path in self.folder.glob(f"{kind}-*.safetensors"):
                own = int(path.stem.split("-")[1])
                if own not in self._good_stages and (own < stage or kind == "state"):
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
        path = self._path("journal", self._stage)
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
                self.warn(
                    f"The run could not be saved in {self.folder}: {error}. The last good state "
                    "is kept, and saving is tried again after each layer."
                )

    def close(self) -> None:
        """Save the journal, and wait until everything is on the disk."""
        self._save_journal()
        self._settle()
        self._writer.shutdown()
