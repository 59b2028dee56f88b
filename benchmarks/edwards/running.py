"""`sample.py` as a user runs it, watched from outside: its time, memory and saved states."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

SCRIPT = Path(__file__).parents[2] / "sample.py"


class Watched(NamedTuple):
    """One process. `read` and `saves` are when it had read its input, and saved each state."""

    seconds: float
    peak_bytes: int
    read: float
    saves: list[float]


def watched(arguments: list[object], result: Path, log: Path, kill_after: float) -> Watched:
    """Run it to its end, or kill it after so many seconds."""
    command = [sys.executable, "-u", SCRIPT, *arguments, "--out", result]
    began, peak, read, saves = time.monotonic(), 0, 0.0, dict[str, float]()
    earlier = {path.name for path in result.glob("checkpoint/state-*")}
    with log.open("w") as file:
        process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file)
    try:
        while process.poll() is None and (now := time.monotonic() - began) < kill_after:
            with suppress(psutil.Error):
                family = [own := psutil.Process(process.pid), *own.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            read = read or now * bool(log.stat().st_size)
            for path in result.glob("checkpoint/state-*"):
                if path.name not in earlier:
                    saves.setdefault(path.name, now)
            time.sleep(0.25)
        if process.poll():
            raise SystemExit(f"sample.py failed:\n{log.read_text()[-2000:]}")
    finally:
        process.kill()
        process.wait()
    return Watched(time.monotonic() - began, peak, read, sorted(saves.values()))
