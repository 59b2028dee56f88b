"""Make the test's drawdowns: Theis's, for 12 m²/h and a storage of 4e-4, plus noise.

python examples/pumping/make_data.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from scipy.special import exp1

random, rows = np.random.default_rng(0), ["test,well,time (h),drawdown (m)"]
for well, distance in (("O1", 13.0), ("O2", 37.2), ("O3", 58.5)):
    own = 1 + random.normal(0, 0.04)
    for hours in (0.1, 0.2, 0.35, 0.6, 1, 2, 3.5, 6, 10, 16, 24):
        exact = 30 / (4 * np.pi * 12) * exp1(distance**2 * 4e-4 / (4 * 12 * hours))
        rows.append(f"March,{well},{hours},{own * exact + random.normal(0, 0.01):.3f}")
(Path(sys.argv[1]) / "drawdowns.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")
