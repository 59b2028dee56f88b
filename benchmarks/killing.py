"""Kill sample.py with SIGKILL at random moments, resume it, and compare with a run left alone.

python -m benchmarks.killing [--kills 20] [options of sample.py]
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import torchsmc
from benchmarks.common import parser


def stage(folder: Path) -> int:
    """The newest saved state's number; −1 if there is none."""
    return max((int(path.stem[-4:]) for path in folder.glob("checkpoint/state-*")), default=-1)


def touched(folder: Path) -> int:
    """When a run last claimed the folder, which it does after its imports."""
    return folder.stat().st_mtime_ns if folder.exists() else 0


def main() -> None:
    """Exit with status 1 if the samples differ."""
    arguments = parser(__doc__)
    arguments.add_argument("--kills", type=int, default=20)
    options, passed_on = arguments.parse_known_args()
    chance = random.Random(options.seed)
    with tempfile.TemporaryDirectory() as name:
        alone, killed = Path(name, "alone"), Path(name, "killed")
        command = [sys.executable, "sample.py", *passed_on, "--resume", "--quiet", "--out"]
        subprocess.run([*command, alone], check=True, stdout=subprocess.DEVNULL)
        expected, stages = torchsmc.Posterior.load(alone), []
        last = len(expected.layers) + 1
        # Each kill waits for a random stage, and then for a random part of a layer's time.
        for awaited in sorted(chance.choices(range(last + 1), k=options.kills)):
            before = touched(killed)
            with subprocess.Popen([*command, killed], stdout=subprocess.DEVNULL) as process:
                while process.poll() is None and (
                    touched(killed) == before or stage(killed) < awaited
                ):
                    time.sleep(0.005)
                time.sleep(chance.uniform(0, expected.seconds / last))
                process.kill()
            stages.append(stage(killed))
        subprocess.run([*command, killed], check=True, stdout=subprocess.DEVNULL)
        same = torch.equal(torchsmc.Posterior.load(killed).samples, expected.samples)
    print(f"saved stage after each kill, of {last}: {stages}")
    print("the samples are the same, bit for bit" if same else "THE SAMPLES DIFFER")
    sys.exit(not same)


if __name__ == "__main__":
    main()
