"""Makes up the heads and the logs in this folder, from one draw of the site's prior."""

import sys
from pathlib import Path

import numpy as np
import torch

from torchsmc import load_problem

WELLS, LOGGED, NOISE = 16, 10, 0.1


def make_data(folder: Path) -> None:
    """Write the tables twice: first only to say where the wells are."""
    random = np.random.default_rng(0)
    places = random.uniform([60, 40], [1140, 760], (WELLS, 2)).round()
    wells = [f"W{number:02d},{x:.0f},{y:.0f}" for number, (x, y) in enumerate(places, 1)]

    def write(heads: np.ndarray, facies: np.ndarray) -> None:
        rows = [f"{well},{head:.2f}\n" for well, head in zip(wells, heads, strict=True)]
        (folder / "heads.csv").write_text("well,x (m),y (m),head (m)\n" + "".join(rows))
        rows = [f"{well},{name}\n" for well, name in zip(wells, facies, strict=False)]
        (folder / "logs.csv").write_text("well,x (m),y (m),facies\n" + "".join(rows))

    write(20 - places[:, 0] / 240, np.full(LOGGED, "sand"))
    problem = load_problem(folder / "site.toml")
    truth = problem.prior.sample(1, torch.Generator().manual_seed(1))
    heads = problem.likelihood.predict(truth)[0, :WELLS].numpy()
    # The truth agrees with a log of sand where its value of "logs" is positive.
    write(random.normal(heads, NOISE), np.where(truth["logs"][0] > 0, "sand", "silt"))


if __name__ == "__main__":
    make_data(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
