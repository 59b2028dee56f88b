"""Calibration: on sites drawn from the prior, the truth's rank among the samples is uniform.

python -m benchmarks.calibration [--sites 100] [--river | --few] [--quick]
"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy.stats import kstest

from benchmarks.common import parser, run, table
from torchsmc import load_problem
from torchsmc._core.tensors import Values
from torchsmc.problem.base import Problem

RECTANGLE = """
recharge = { mean = 2e-4, std = 1e-4 }
domain = { x = [0, 1000], y = [0, 800], cells = [8, 6] }
prior = { mean = 3.0, std = 0.5, length = 800 }
heads = { file = "heads.csv", noise = { mean = 0.2, std = 0.1 } }
[boundary]
west = { head = 20 }
east = { head = { mean = 17, std = 1 } }
north = { flux = 0 }
south = { flux = 0 }
"""
RIVER = """
recharge = { mean = 6e-4, std = 1e-4 }
domain = { outline = "outline.csv", cell = 70 }
prior = { mean = 3.5, std = { mean = 0.9, std = 0.35 }, length = { mean = 600, std = 250 } }
heads = { file = "heads.csv", noise = { mean = 0.1, std = 0.04 } }
[[lines]]
kind = "river"
points = [[0, 500], [450, 350], [1000, 420]]
stage = [20, { mean = 17, std = 0.3 }]
conductance = { mean = 0.6, std = 0.3 }
"""
FEW = """
recharge = 2e-4
domain = { x = [0, 1000], y = [0, 800], cells = [14, 11] }
prior = { mean = 3.0, std = { mean = 1, std = 0.6 }, length = { mean = 400, std = 250 } }
heads = { file = "heads.csv", noise = { mean = 0.1, std = 0.17 } }
boundary = { west.head = 20, east.head = 17, north.flux = 0, south.flux = 0 }
"""
OUTLINE = "x,y\n-60,-20\n1050,-50\n1100,400\n1020,830\n500,900\n-30,820\n"
#: The centre, a corner, and an undrilled place.
PLACES = np.array([[500.0, 400], [0, 0], [750, 133]])


def _watched(problem: Problem, values: Values) -> dict[str, torch.Tensor]:
    probes = problem.model.lattice.probes(PLACES)
    field, heads = probes.read(values["u"].flatten(1)), problem.model.natural(values).at(probes)
    return {name: part for name, part in values.items() if name != "u"} | {
        "ln T at the centre": field[:, 0],
        "ln T in a corner": field[:, 1],
        "head at an undrilled place": heads[:, 0, 2],
    }


def main() -> None:
    """Print, for several quantities, the coverage of the 90 % interval and a test of the ranks."""
    arguments = parser(__doc__)
    arguments.add_argument("--sites", type=int, default=100)
    arguments.add_argument("--river", action="store_true", help="with an unknown std and length")
    arguments.add_argument("--few", action="store_true", help="so, with 6 wells and vague priors")
    options = arguments.parse_args()
    generator = torch.Generator().manual_seed(options.seed)
    text, wells = (FEW, 6) if options.few else (RIVER, 16) if options.river else (RECTANGLE, 10)
    ranks, warned = [], 0
    with tempfile.TemporaryDirectory() as name:
        file = Path(name) / "site.toml"
        file.write_text(text)
        file.with_name("outline.csv").write_text(OUTLINE)

        def with_heads(points: np.ndarray, heads: np.ndarray) -> Problem:
            rows = np.column_stack([points, heads])
            np.savetxt(
                file.with_name("heads.csv"), rows, delimiter=",", header="x,y,head", comments=""
            )
            return load_problem(file)

        for site in range(2 if options.quick else options.sites):
            points = torch.rand(wells, 2, generator=generator).double().numpy() * (1000, 800)
            blank = with_heads(points, 20 - points[:, 0] / 300)
            truth = blank.prior.sample(1, generator)
            noise = truth["noise"] * torch.randn(wells, generator=generator)
            problem = with_heads(points, (blank.likelihood.predict(truth)[0] + noise).numpy())
            posterior = run(problem, particles=100 if options.quick else 500, seed=site)
            drawn, true = _watched(problem, posterior.samples), _watched(problem, truth)
            ranks.append([float((drawn[name] < true[name]).double().mean()) for name in true])
            warned += bool(posterior.warnings)
            print(
                f"site {site}: {posterior.start}, {posterior.seconds:.1f} s",
                posterior.settings["why_not_linearised"] or "",
                *posterior.warnings,
                flush=True,
            )
    inside = np.abs(np.array(ranks) - 0.5) <= 0.45
    rows = zip(true, inside.T, np.array(ranks).T, strict=True)
    header = ["quantity", "coverage of the 90 % interval", "p that the ranks are uniform"]
    table(
        header,
        ((n, f"{hit.mean():.0%}", f"{kstest(r, 'uniform').pvalue:.2f}") for n, hit, r in rows),
    )
    print(f"\nall: coverage {inside.mean():.1%}; {warned} of {len(ranks)} runs warned")


if __name__ == "__main__":
    main()
