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
        for _ in range(options.kills):
            with subprocess.Popen([*command, killed], stdout=subprocess.DEVNULL) as process:
                # The clock starts when the run touches its folder, after its imports.
                touched = killed.stat().st_mtime_ns if killed.exists() else 0
                while process.poll() is None and not (
                    killed.exists() and killed.stat().st_mtime_ns != touched
                ):
                    time.sleep(0.005)
                time.sleep(chance.uniform(0, 3 * expected.seconds / options.kills))
                process.kill()
            stages.append(
                max((int(p.stem[-4:]) for p in killed.glob("checkpoint/state-*")), default=None)
            )
        subprocess.run([*command, killed], check=True, stdout=subprocess.DEVNULL)
        same = torch.equal(torchsmc.Posterior.load(killed).samples, expected.samples)
    print(f"saved stage after each kill, of {len(expected.layers) + 1}: {stages}")
    print("the samples are the same, bit for bit" if same else "THE SAMPLES DIFFER")
    sys.exit(not same)


if __name__ == "__main__":
    main()
