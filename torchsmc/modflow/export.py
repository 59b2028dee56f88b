"""`modflow/`: the model with the posterior's mean ln K, and the samples as PEST's ensemble."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from torchsmc._core.tensors import Values
from torchsmc.modflow.inputs import write_sample
from torchsmc.modflow.pairing import Pairing

#: An ensemble of more numbers than this is written only in PEST's dense binary format.
_MOST_AS_TEXT = 5 * 10**6


def parameter_names(pairing: Pairing) -> list[str]:
    """Such as `k_1_3_16`, by the cell's indices from 1; then the factors."""
    layout = pairing.source.layout
    indices = np.stack(np.unravel_index(layout.nodes, layout.shape), 1) + 1
    return ["_".join(["k", *map(str, cell)]) for cell in indices.tolist()] + pairing.wiring.names


def export(folder: Path, pairing: Pairing, samples: Values) -> None:
    """Replace `folder`, once all of the new one is written."""
    theta = pairing.wiring.theta(samples).cpu().double().numpy()
    with tempfile.TemporaryDirectory(prefix=".modflow-", dir=folder.parent) as scratch:
        made = Path(shutil.copytree(pairing.source.files.folder, Path(scratch, "new")))
        write_sample(pairing.source, pairing.simulation.model, made, theta.mean(0))
        names, values = parameter_names(pairing), np.exp(theta)
        _write_dense(made / "ensemble.bin", names, values)
        if values.size <= _MOST_AS_TEXT:
            table = np.column_stack([np.arange(len(values)), values])
            np.savetxt(
                made / "ensemble.csv",
                table,
                "%.9g",
                ",",
                header=",".join(["real_name", *names]),
                comments="",
            )
        (made / "ensemble.pst").write_text(_control_file(names, values), encoding="utf-8")
        if folder.exists():
            folder.rename(Path(scratch, "old"))
        made.rename(folder)


def _write_dense(path: Path, names: list[str], values: np.ndarray) -> None:
    encoded = [name.encode() for name in names]
    with path.open("wb") as file:
        file.write(np.array([0, -len(names), -len(names), *map(len, encoded)], "<i4").tobytes())
        file.write(b"".join(encoded))
        for number, row in enumerate(values):
            label = str(number).encode()
            file.write(np.array(len(label), "<i4").tobytes() + label + row.astype("<f8").tobytes())


def _control_file(names: list[str], values: np.ndarray) -> str:
    """Only describes the parameters, as pyEMU wants beside an ensemble. PEST cannot run it."""
    columns = (np.exp(np.log(values).mean(0)), values.min(0) / 10, values.max(0) * 10)
    parameters = [
        f"{name} log factor {mean:.9g} {low:.9g} {high:.9g} "
        f"{'k' if name[-1].isdigit() else 'factors'} 1 0 1"
        for name, mean, low, high in zip(names, *columns, strict=True)
    ]
    sections = {
        "control data": [
            "restart estimation",
            f"{len(names)} 1 2 0 1",
            "1 1 single point 1 0 0",
            "10 -3 0.3 0.03 10",
            "10 10 0.001",
            "0.1",
            "0 0.005 4 4 0.005 4",
            "1 1 1",
        ],
        "parameter groups": [f"{g} relative 0.01 0 switch 2 parabolic" for g in ("k", "factors")],
        "parameter data": parameters,
        "observation groups": ["none"],
        "observation data": ["none 0 0 none"],
        "model command line": ["mf6"],
        "model input/output": ["none.tpl none.in", "none.ins none.out"],
    }
    return "\n".join(
        ["pcf", *(line for name, lines in sections.items() for line in (f"* {name}", *lines)), ""]
    )
