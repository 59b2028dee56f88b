"""Does a change leave the results alone? Record seeded runs in two checkouts, and compare them.

    python -m benchmarks.pinned --checkout OLD --out before
    python -m benchmarks.pinned --out after --against before

Each run goes through that checkout's `sample.py`, with one thread. Two runs are *identical* if
their samples agree to the last bit. Otherwise the *gap* is the root mean square difference of their
mean fields in posterior standard deviations, and `effective_samples` says what to expect of it.
"""

import math
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import torch

from benchmarks.common import machine, parser, table
from torchsmc import Posterior
from torchsmc._core.tensors import field_of

ROOT = Path(__file__).parents[1]
RUNS = {
    "darcy": "",
    "sparse": "--example sparse",
    "aquifer": "--example aquifer --particles 300",
    "tomography": "--example tomography --particles 200 --grid 20",
    "four-modes": "--example four-modes",
    "aristoff-bangerth": "--example aristoff-bangerth --particles 100 --steps 2 --start prior",
    "pcn": "--kernel pcn --particles 200 --steps 5",
    "chains": "--chains 2",
    "site": "--problem examples/site/site.toml --particles 300",
    "valley": "--problem examples/valley/site.toml --particles 300",
    "pumping": "--problem examples/pumping/site.toml --particles 100",
    "modflow": "--problem examples/modflow/site.toml --particles 300",
    "coarse": "--example sparse --surrogate coarse",
    "coarse-site": "--problem examples/valley/site.toml --particles 100 --surrogate coarse",
    "learn": "--example sparse --surrogate learn --particles 300",
    "operator": "--grid 32 --surrogate darcy",
}
_TABLES = ("residuals.csv", "predictions.csv", "maps.tif", "modflow/ensemble.bin")


def record(checkout: Path, arguments: str, folder: Path) -> None:
    """One run, with what it printed and the seconds that the whole command took."""
    command = [sys.executable, "sample.py", *shlex.split(arguments), "--quiet", "--overwrite"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(checkout.resolve())}
    began = time.perf_counter()
    done = subprocess.run(
        [*command, "--out", folder.resolve()], cwd=checkout, env=environment, capture_output=True
    )
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    (folder / "seconds.txt").write_text(f"{time.perf_counter() - began:.2f}")
    (folder / "printed.txt").write_bytes(done.stdout + done.stderr)


def compared(folder: Path, earlier: Path) -> list[str]:
    """The cells of one row."""
    new, old = Posterior.load(folder), Posterior.load(earlier)
    samples = "identical"
    if not torch.equal(new.coordinates, old.coordinates):
        gap = ((field_of(new.mean) - field_of(old.mean)) / field_of(old.std)).square().nanmean()
        expected = math.sqrt(1 / new.effective_samples + 1 / old.effective_samples)
        samples = f"gap {gap.sqrt():.2g}, expected {expected:.2g}"
    changed = [
        name
        for name in _TABLES
        if (earlier / name).exists()
        and (earlier / name).read_bytes() != (folder / name).read_bytes()
    ]
    seconds = [float((each / "seconds.txt").read_text()) for each in (folder, earlier)]
    return [
        samples,
        f"{new.log_evidence - old.log_evidence:+.2g}",
        ", ".join(changed) or "none",
        f"{new.seconds / old.seconds:.2f}",
        f"{seconds[0] / seconds[1]:.2f}",
    ]


def main() -> None:
    """Record the runs, and print how they compare."""
    arguments = parser(__doc__)
    arguments.add_argument("--checkout", type=Path, default=ROOT)
    arguments.add_argument("--against", type=Path, help="the --out of an earlier call")
    arguments.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    arguments.add_argument("--problems", nargs="+", type=Path, default=[], help="more of them")
    options = arguments.parse_args()
    runs = {name: RUNS[name] for name in options.runs}
    runs |= {
        path.stem: f"--problem {shlex.quote(str(path.resolve()))}" for path in options.problems
    }
    if options.quick:
        runs = {"four-modes": "--example four-modes --grid 8 --particles 100"}

    def row(name: str) -> list[str]:
        record(options.checkout, f"{runs[name]} --seed {options.seed}", options.out / name)
        return [name, *compared(options.out / name, (options.against or options.out) / name)]

    print(machine())
    header = ["run", "samples", "change of log evidence", "files that changed"]
    table([*header, "time sampling, as a ratio", "of the whole command"], map(row, runs))


if __name__ == "__main__":
    main()
