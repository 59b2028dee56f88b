"""How many clean, made-up sites get a warning about their data.

    python -m benchmarks.false_alarms [--sites 100]

The sites differ in size, units, roughness, noise, pumping, and in how their wells are spread.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch

import torchsmc
from benchmarks.common import parser, run, table
from torchsmc import load_problem
from torchsmc.analysis import residuals


def made_up(folder: Path, seed: int) -> Path:
    """Write a site, and return its problem file."""
    random = np.random.default_rng(seed)
    side, count = 10 ** random.uniform(2.5, 4.5), int(random.integers(8, 60))
    std = random.uniform(0.3, 1.5)
    level = random.uniform(3, 7)
    drop = side * 10 ** random.uniform(-3, -2)
    points = random.uniform(0.02, 0.98, (count, 2))
    if seed % 3 == 0:  # Half of the wells are in one well field.
        points[::2] = points[0] + (points[::2] - points[0]) / 6
    points, grid = points * side, torchsmc.Grid((16, 16), ((0, side), (0, side)))
    recharge, rate = (
        np.exp(level) * drop * random.uniform(size=2) * [3 / side**2, -0.5 * (seed % 2)]
    )
    sides = {"west": torchsmc.Head(100 + drop), "east": torchsmc.Head(100)}
    sides |= {"north": torchsmc.Flux(), "south": torchsmc.Flux()}
    darcy = torchsmc.Darcy(
        grid, recharge, boundary=sides, wells=[torchsmc.Well(side / 2, side / 2, rate)]
    )
    field = torchsmc.FieldPrior.from_correlation(grid, std, side / 3, level)
    heads = torchsmc.PointValues(grid, points)(
        darcy(field.sample(1, torch.Generator().manual_seed(seed)))
    )
    heads = heads[0].numpy() + drop * 10 ** random.uniform(-2.3, -1.3) * random.normal(size=count)
    header = "x (m),y (m),head (m)"
    np.savetxt(
        folder / "heads.csv",
        np.column_stack([points, heads]),
        "%.4f",
        ",",
        header=header,
        comments="",
    )
    (folder / "site.toml").write_text(
        f"""recharge = {recharge}
        domain = {{ x = [0, {side}], y = [0, {side}], cells = [16, 16] }}
        prior = {{ mean = {level}, std = {std} }}
        boundary = {{ west.head = {100 + drop}, east.head = 100, north.flux = 0, south.flux = 0 }}
        wells = [{{ x = {side / 2}, y = {side / 2}, rate = {rate} }}]
        heads.file = "heads.csv" """
    )
    return folder / "site.toml"


def main() -> None:
    """Print the counts, and each warning."""
    arguments = parser(__doc__)
    arguments.add_argument("--sites", type=int, default=100)
    options = arguments.parse_args()
    count, before, after = 1 if options.quick else options.sites, set(), set()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(options.seed, options.seed + count):
            problem = load_problem(made_up(Path(folder), seed))
            posterior = run(problem, seed=seed, particles=100)
            later = residuals.misfit_warnings(problem, residuals.data_fits(problem, posterior))
            for seeds, texts in ((before, problem.warnings), (after, later)):
                seeds.update([seed] if texts else [])
                print(*(f"site {seed}: {text}\n" for text in texts), end="", flush=True)
    row = [count, len(before), len(after), len(before | after)]
    table(["sites", "warned before the run", "warned after it", "either"], [row])


if __name__ == "__main__":
    main()
