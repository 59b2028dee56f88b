"""Calibration: on sites drawn from the prior, the truth's rank among the samples is uniform.

python -m benchmarks.calibration [--sites 100] [--quick]
"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy.stats import kstest

import torchsmc
from benchmarks.common import parser, run, table
from torchsmc.site.loading import load_site
from torchsmc.tensors import Values

SITE = """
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
WELLS = 10


def main() -> None:
    """Print, for several quantities, the coverage of the 90 % interval and a test of the ranks."""
    arguments = parser(__doc__)
    arguments.add_argument("--sites", type=int, default=100)
    options = arguments.parse_args()
    generator = torch.Generator().manual_seed(options.seed)
    ranks, warned = [], 0
    with tempfile.TemporaryDirectory() as name:
        file = Path(name) / "site.toml"
        file.write_text(SITE)

        def write(points: np.ndarray, heads: np.ndarray) -> None:
            rows = np.column_stack([points, heads])
            np.savetxt(
                file.with_name("heads.csv"), rows, delimiter=",", header="x,y,head", comments=""
            )

        write(np.array([[1, 1], [9, 2]]), np.array([20, 19]))
        template = load_site(file)
        grid = template.flow.grid
        solver = template.flow.solver(grid)

        def watched(values: Values) -> dict[str, torch.Tensor]:
            numbers = {name: part for name, part in values.items() if name != "u"}
            field = values["u"]
            extra = {"ln T at the centre": field[:, 4, 3], "ln T in a corner": field[:, 0, 0]}
            return numbers | extra | {"head at an undrilled place": solver(values)[:, 6, 1]}

        for site in range(2 if options.quick else options.sites):
            truth = template.prior.sample(1, generator)
            points = torch.rand(WELLS, 2, generator=generator).double() * torch.tensor(grid.lengths)
            heads = torchsmc.PointValues(grid, points)(solver(truth))[0]
            write(
                points.numpy(),
                (heads + truth["noise"] * torch.randn(WELLS, generator=generator)).numpy(),
            )
            posterior = run(load_site(file), particles=100 if options.quick else 500, seed=site)
            drawn, true = watched(posterior.samples), watched(truth)
            ranks.append([float((drawn[name] < true[name]).double().mean()) for name in true])
            warned += bool(posterior.warnings)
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
