"""The study's folder, its problem, and the readings that a calibration never sees."""

import json
import re
import shutil
import tarfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import torch
from torch import Tensor

from torchsmc import Posterior, load_problem
from torchsmc.groundwater.modflow.twin.forward import Forward
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.groundwater.modflow.twin.simulation import Simulation
from torchsmc.groundwater.modflow.wells import Wells

EXAMPLE = Path(__file__).parents[2] / "examples/edwards/edwards.toml"
PERIODS = ("history", "drought")
#: The seconds in a day, which turn the model's ft³/d into ft³/s.
DAY = 86400.0
_RECORD = "calibration.json"


def rms(errors: Any) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


class Study:
    """The `data` unpacked into a `folder`, with a random fifth of the wells held out.

    Attributes:
        heads, springs: The tables of both periods. The history's heads have a column `held`.
    """

    def __init__(self, data: Path, folder: Path, seed: int) -> None:
        self.folder, self.file, self.result = folder, folder / EXAMPLE.name, folder / "result"
        folder.mkdir(parents=True, exist_ok=True)
        for period in (each for each in PERIODS if not (folder / each).exists()):
            if (data / period).is_dir():
                shutil.copytree(data / period, folder / period)
            else:
                with tarfile.open(data / f"{period}.tar.xz") as archive:
                    archive.extractall(folder, filter="data")
        for name in ("recharge_zones.txt", "history_springs.csv"):
            shutil.copyfile(data / name, folder / name)
        shutil.copyfile(EXAMPLE, self.file)
        self.heads, self.springs = (
            {
                each: pandas.read_csv(data / f"{each}_{kind}.csv", dtype={"well": str})
                for each in PERIODS
            }
            for kind in ("heads", "springs")
        )
        table = self.heads["history"]
        wells = np.sort(table.well.unique())
        held = table.well.isin(np.random.default_rng(seed).permutation(wells)[: len(wells) // 5])
        table[~held].to_csv(folder / "history_heads.csv", index=False)
        table["held"] = held

    @cached_property
    def problem(self) -> Any:
        """The problem file's, without its checks against MODFLOW."""
        text, path = self.file.read_text("utf-8"), self.folder / "unchecked.toml"
        path.write_text(re.sub(r"\[modflow\]", '[modflow]\nexecutable = "none"', text), "utf-8")
        return load_problem(path)

    def model(self, period: str) -> Any:
        """That of one of the `PERIODS`."""
        return self.problem.questions.scenarios[PERIODS.index(period)].model

    def observations(self, period: str) -> list[Any]:
        """All of that period's heads, and its springs."""
        model, heads, springs = self.model(period), self.heads[period], self.springs[period]
        layout, nowhere = model.layout, np.full((len(heads), 2), np.nan)
        indices = np.column_stack([np.ones(len(heads)), heads.row, heads.column])
        wells = Wells(heads.well.to_numpy(str), nowhere, layout.cells_at(indices, period)[:, None])
        return [
            wells.heads(model.source, "ft", heads.time.to_numpy(float)),
            model.gauges.flows(springs.package.str.upper().tolist(), springs.time.to_numpy(float)),
        ]

    def readout(self, period: str) -> Readout:
        """The same, as MODFLOW is asked for them."""
        size = self.model(period).source.model.size
        return Readout.joined([each.readout for each in self.observations(period)], size)

    def own(self, period: str) -> np.ndarray:
        """The twin's answers to that, for the model as it is."""
        checked_twin = self.model(period).checked_twin
        simulation = Simulation(checked_twin.source.model, checked_twin.simulation.tolerance)
        log_k = torch.from_numpy(np.log(simulation.model.cells.k))[None]
        return Forward(simulation, self.readout(period))(log_k)[0].numpy()

    def readings(self, period: str, values: Any) -> tuple[np.ndarray, np.ndarray]:
        """For a batch: the heads in ft, and the springs' discharge in ft³/s."""
        observations = self.observations(period)
        with torch.no_grad():
            solution = self.model(period).solver(observations)(values)
        heads, flows = (each.read(solution).numpy() for each in observations)
        return heads, -flows / DAY

    def in_tables(self, period: str, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, from the answers `[m]` to its `readout`."""
        heads, flows = np.split(answers, [len(self.heads[period])])
        return heads, -flows / DAY

    def record(self, sampling: float) -> None:
        """Keep all that the peer needs of our run, which had so many seconds for its `sampling`."""
        mean = (points := Posterior.load(self.result).coordinates).mean(0)
        named = {name: mean[each.coordinates] for name, each in self.problem.prior.named.items()}
        numbers = {name: float(own) for name, own in named.items() if len(own) == 1}
        terms = {"sampling": sampling, "samples": len(points), "coordinates": numbers}
        (self.folder / _RECORD).write_text(json.dumps(terms))

    @property
    def recorded(self) -> dict[str, Any]:
        """What `record` kept."""
        if not (path := self.folder / _RECORD).exists():
            raise SystemExit(f"There is no {path}. Run the part calibration first.")
        return json.loads(path.read_text())

    def with_our_noise(self) -> Tensor:
        """A point at which the unknown noise is as our run estimated it."""
        point = torch.zeros(self.problem.prior.dim, dtype=torch.float64)
        for name, coordinate in self.recorded["coordinates"].items():
            point[self.problem.prior.named[name].coordinates] = coordinate
        return point

    def drawn(self, count: int, seed: int) -> Tensor:
        """Coordinates from the prior."""
        generator = torch.Generator().manual_seed(seed)
        return torch.randn(count, self.problem.prior.dim, dtype=torch.float64, generator=generator)
