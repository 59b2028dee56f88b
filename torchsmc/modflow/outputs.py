"""Reading MODFLOW's heads and budget."""

from pathlib import Path
from typing import Any

import numpy as np

from torchsmc.flow.layered.readout import Gauge, Readout
from torchsmc.modflow.reading import Source, flopy

HEADS, FLOWS = "torchsmc.hds", "torchsmc.cbc"
#: What precedes each layer's heads. flopy's reader would take as long as a small model's run.
_HEADER = [("step", "2i4"), ("within", "f8"), ("time", "f8"), ("text", "S16"), ("sizes", "3i4")]
_DRY = -1e29


def read(source: Source, folder: Path, readout: Readout) -> np.ndarray:
    """The answers, `[m]`."""
    layout, steps = source.layout, source.model.steps
    layers = layout.shape[0] if len(layout.shape) > 1 else 1
    record = np.dtype([*_HEADER, ("heads", "f8", (int(np.prod(layout.shape)) // layers,))])
    records = np.fromfile(folder / HEADS, record).reshape(-1, layers)
    ends, cells = records["time"][:, 0], len(layout.nodes)
    # With adaptive steps, MODFLOW's are not the twin's.
    numbers = np.searchsorted([step.end for step in steps], ends * (1 - 1e-9)).clip(
        max=len(steps) - 1
    )
    numbers = np.arange(len(steps)) if len(ends) == len(steps) else numbers
    shares = readout.shares(ends, np.array([step.steady for step in steps])[numbers], cells).tocoo()
    heads = records["heads"].reshape(len(ends), -1)[:, layout.nodes]
    table = np.vstack([source.model.cells.start, np.where(heads < _DRY, np.nan, heads)])
    if readout.gauges:
        which = [steps[number].stresses for number in numbers]
        with flopy().utils.CellBudgetFile(folder / FLOWS, precision="double") as budget:
            flows = [[0, *_flows(source, budget, gauge, which)] for gauge in readout.gauges]
        table = np.column_stack([table, *flows])
    parts = shares.data * table[shares.row, readout.places[shares.col]]
    return np.bincount(shares.col, parts, len(readout.places))


def _flows(source: Source, budget: Any, gauge: Gauge, which: list[int]) -> np.ndarray:
    """For each step, given the number of its stresses."""
    headers, flows = budget.headers, np.zeros(len(which))
    names, texts = (
        headers[key].astype(str).str.strip().to_numpy(str) for key in ("paknam2", "text")
    )
    step = headers.groupby(["kper", "kstp"]).ngroup().to_numpy()
    chosen = (names == source.packages[gauge.package].name) & ~np.char.endswith(texts, "TO-MVR")
    for number in np.flatnonzero(chosen):
        rows = budget.get_record(int(number))
        if gauge.numbers is not None:
            rows = rows[np.isin(rows["node2"] - 1, gauge.numbers[which[step[number]]])]
        flows[step[number]] += rows["q"].sum()
    return flows
