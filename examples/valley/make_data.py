"""Make the valley's files: a truth from the prior, solved on cells half as large, plus noise.

python examples/valley/make_data.py FOLDER
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import shapely
import torch

from torchsmc import load_problem

folder, random = Path(sys.argv[1]), np.random.default_rng(0)
if not (folder / "site.toml").exists():
    shutil.copy(Path(__file__).with_name("site.toml"), folder)
along = np.linspace(0, 1, 40)
middle = np.column_stack([512_000 + 3600 * along, 5_204_000 + 350 * np.sin(5 * along)])
pieces = shapely.buffer(shapely.points(middle), 350 + 450 * np.sin(2.6 * along) ** 2)
hill = shapely.Point(514_700, 5_204_050).buffer(130)
aquifer = shapely.union_all(pieces).difference(hill).simplify(8)
creek = shapely.LineString(middle + np.outer(np.sin(17 * along), [0, 90]))
for name, shape in (("aquifer", aquifer), ("creek", creek)):
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    geometry = shapely.geometry.mapping(shapely.set_precision(shape, 1))
    feature = {"type": "Feature", "crs": crs, "properties": {}, "geometry": geometry}
    (folder / f"{name}.geojson").write_text(json.dumps(feature) + "\n")

points = random.uniform(*np.reshape(aquifer.bounds, (2, 2)), (200, 2)).round()
points = points[shapely.contains_xy(aquifer.buffer(-60), *points.T)][:33]
rows = [f"B{number:02d},{x:.0f},{y:.0f}" for number, (x, y) in enumerate(points, start=1)]
(folder / "new_sites.csv").write_text("\n".join(["well,x (m),y (m)", *rows[30:], ""]))


def write(heads: np.ndarray) -> None:
    """The first 30 wells."""
    lines = (f"{row},{head:.2f}" for row, head in zip(rows, heads, strict=False))
    (folder / "heads.csv").write_text("\n".join(["well,x (m),y (m),head (m)", *lines, ""]))


write(62 - (points[:30, 0] - 512_000) / 550)
problem = load_problem(folder / "site.toml", 110)
coordinates = torch.from_numpy(random.normal(size=(1, problem.prior.dim)))
coordinates[:, : len(problem.prior.parts) - 1] = 0
write(
    problem.likelihood.predict(problem.prior(coordinates))[0].numpy() + random.normal(0, 0.08, 30)
)
