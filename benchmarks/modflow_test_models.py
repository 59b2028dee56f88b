"""MODFLOW's own test models: which the twin matches, which go to MODFLOW, and which are refused.

    python -m benchmarks.modflow_test_models FOLDER [NAME ...]

FOLDER is `mf6` in github.com/MODFLOW-ORG/modflow6-testmodels. Each model is run as it stands, by
the twin and by a tightly closed MODFLOW, and every head is compared at the end of every period.
"""

import argparse
import re
from collections import Counter
from pathlib import Path

import numpy as np
import torch

from benchmarks import common
from torchsmc import InputError, SolveError
from torchsmc.groundwater.modflow.checked_twin import difference, everywhere
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.program import Program, RefusalError, find_program, run
from torchsmc.groundwater.modflow.twin.forward import Forward
from torchsmc.groundwater.modflow.twin.simulation import Simulation

#: The twin agrees if no head is further from MODFLOW's than this, in the model's own unit.
_ALIKE = 1e-3


def verdict(folder: Path, seconds: float) -> tuple[str, str]:
    """What becomes of one model, and why."""
    executable = find_program(None, Path())
    assert executable is not None
    named = re.search(r"(?im)^\s*gwf6\s+\S+\s+(\S+)", (folder / "mfsim.nam").read_text("latin-1"))
    try:
        source = Source(Files(folder, named and named[1]))
        if source.lacking:
            try:
                run(executable, source.files.folder, source.files, 0.3)
            except RefusalError:
                raise
            except SolveError:
                pass
            return "handed over", ", ".join(source.lacking)
        readout, best = everywhere(source), np.inf
        theta = torch.tensor(np.log(source.model.cells.k[: source.model.size]))[None]
        program, ours = Program(executable, source, source.model, seconds), None
        for closure in (0.0, 1e-7):
            try:
                exact = program.answers(None, readout, closure)
            except RefusalError:
                raise
            except SolveError as error:
                if ours is None:
                    return "not compared", str(error)
                break
            if ours is None:
                ours = Forward(Simulation(source.model, 1e-6), readout)(theta)[0].numpy()
            if (best := min(best, difference(ours, exact))) <= _ALIKE:
                return "agrees", f"{best:.0e}"
    except (InputError, RefusalError) as error:
        return "refused", str(error).partition("It says: ")[2] or str(error)
    return "handed over", f"the check finds a difference of {best:.1g}"


def main() -> None:
    """Print each model's verdict, and their counts."""
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("names", nargs="*")
    arguments.add_argument("--seconds", type=float, default=60, help="for one run of MODFLOW")
    options, counts = arguments.parse_args(), Counter[str]()
    for path in sorted(options.folder.glob("*/mfsim.nam")):
        if path.parent.name in (options.names or [path.parent.name]):
            kind, why = verdict(path.parent, options.seconds)
            counts[kind] += 1
            print(f"{path.parent.name}: {kind}: {why[:150]}", flush=True)
    common.table(list(counts), [list(counts.values())])


if __name__ == "__main__":
    main()
