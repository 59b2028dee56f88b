"""Writes `modflow/`: the model with the posterior's mean ln K, and the samples for PEST."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsmc._core.atomic import replacing_folder
from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow.checked_twin import CheckedTwin
from torchsmc.groundwater.modflow.files.inputs import write_sample
from torchsmc.groundwater.modflow.parameters import ModelFactor

#: An ensemble of more numbers than this is written only in PEST's dense binary format.
_MOST_AS_TEXT = 5 * 10**6
#: An ensemble with so many values in each sample is cut short: a thousand would take 400 MB.
_MIN_VALUES_TO_SHORTEN = 50_000
#: Such an ensemble has this many samples.
_SHORT_ENSEMBLE = 32


def _indexed(name: str, places: np.ndarray, shape: tuple[int, ...]) -> list[str]:
    """A name such as `k_1_3_16` for each flat index in `places`, with indices counted from 1."""
    indices = np.stack(np.unravel_index(places, shape), 1) + 1
    return ["_".join([name, *map(str, cell)]) for cell in indices.tolist()]


def _names_of(factor: ModelFactor) -> list[str]:
    """PEST's name for each number of a `factor`, by its cell or group and by its period."""
    names, labels = [factor.name], next(filter(None, factor.axes.values()), None)
    if factor.active is not None:
        names = _indexed(factor.name, factor.keys, factor.active.shape)
    elif labels:
        words = [re.sub(r"[^0-9a-z]+", "_", str(label).lower()).strip("_") for label in labels]
        alike = len(set(words)) < len(words)
        names = [f"{factor.name}_{word}" + f"_{n}" * alike for n, word in enumerate(words, 1)]
    if "period" in factor.axes:
        names = [f"{name}_p{period + 1}" for period in range(factor.periods) for name in names]
    return [name.lower() for name in names]


def parameter_names(checked_twin: CheckedTwin) -> list[str]:
    """PEST's names for the K of every cell, and then for the numbers of every factor.

    A cell's is like `k_1_3_16`, with indices counted from 1. A factor's is like `upland_2_p13`.
    """
    layout, factors = checked_twin.source.layout, checked_twin.parameter_map.factors
    return [*_indexed("k", layout.nodes, layout.shape), *(n for f in factors for n in _names_of(f))]


def ensemble_limit(checked_twin: CheckedTwin, samples: Values) -> int | None:
    """The most samples like these that PEST's ensemble gets; None for all of them."""
    factors = checked_twin.parameter_map.factors
    values = checked_twin.source.model.size + sum(samples[f.name][0].numel() for f in factors)
    return _SHORT_ENSEMBLE if values >= _MIN_VALUES_TO_SHORTEN else None


def export(
    folder: Path, checked_twin: CheckedTwin, samples: Values, whole: Sequence[int] = ()
) -> None:
    """Write the model with the mean θ of the `samples`, and PEST's ensemble, to `folder`.

    Each sample whose number is in `whole` also gets a complete model, in `sample-<number>`. An
    existing `folder` is replaced only once all of the new one is written.
    """
    theta, factors = (
        checked_twin.parameter_map.theta(samples).numpy(),
        checked_twin.parameter_map.factors,
    )
    with replacing_folder(folder) as new_folder:
        shutil.copytree(checked_twin.source.files.folder, new_folder)
        write_sample(checked_twin.source, checked_twin.simulation.model, new_folder, theta.mean(0))
        for number in dict.fromkeys(whole):
            sample_folder = Path(
                shutil.copytree(checked_twin.source.files.folder, new_folder / f"sample-{number}")
            )
            write_sample(
                checked_twin.source, checked_twin.simulation.model, sample_folder, theta[number]
            )
        rows = slice(ensemble_limit(checked_twin, samples))
        parts = {"k": np.exp(theta[rows, : checked_twin.source.model.size])}
        parts |= {f.name: samples[f.name].reshape(len(theta), -1)[rows].numpy() for f in factors}
        names, values = parameter_names(checked_twin), np.hstack(list(parts.values()))
        groups = [group for group, part in parts.items() for _ in range(part.shape[1])]
        offsets = np.isin(groups, [factor.name for factor in factors if factor.offset])
        _write_dense(new_folder / "ensemble.bin", names, values)
        if values.size <= _MOST_AS_TEXT:
            table = np.column_stack([np.arange(len(values)), values])
            np.savetxt(
                new_folder / "ensemble.csv",
                table,
                "%.9g",
                ",",
                header=",".join(["real_name", *names]),
                comments="",
            )
        control = _control_file(names, values, groups, offsets)
        (new_folder / "ensemble.pst").write_text(control, encoding="utf-8")


def _write_dense(path: Path, names: list[str], values: np.ndarray) -> None:
    """Write `values` `[samples, parameters]` in PEST's dense binary format."""
    encoded = [name.encode() for name in names]
    with path.open("wb") as file:
        file.write(np.array([0, -len(names), -len(names), *map(len, encoded)], "<i4").tobytes())
        file.write(b"".join(encoded))
        for number, row in enumerate(values):
            label = str(number).encode()
            file.write(np.array(len(label), "<i4").tobytes() + label + row.astype("<f8").tobytes())


def _control_file(
    names: list[str], values: np.ndarray, groups: list[str], offsets: np.ndarray
) -> str:
    """The text of a PEST control file, which pyEMU needs beside an ensemble.

    It only describes the parameters. PEST cannot run it.
    """
    low, high, mean = values.min(0), values.max(0), values.mean(0)
    mean[~offsets] = np.exp(np.log(values[:, ~offsets]).mean(0))
    ends = np.where(offsets, [2 * low - high, 2 * high - low], [low / 10, high * 10])
    parameters = [
        f"{name} {'none relative' if offset else 'log factor'} {centre:.9g} {least:.9g} "
        f"{most:.9g} {group} 1 0 1"
        for name, group, offset, centre, least, most in zip(
            names, groups, offsets, mean, *ends, strict=True
        )
    ]
    sections = {
        "control data": [
            "restart estimation",
            f"{len(names)} 1 {len(set(groups))} 0 1",
            "1 1 single point 1 0 0",
            "10 -3 0.3 0.03 10",
            "10 10 0.001",
            "0.1",
            "0 0.005 4 4 0.005 4",
            "1 1 1",
        ],
        "parameter groups": [
            f"{g} relative 0.01 0 switch 2 parabolic" for g in dict.fromkeys(groups)
        ],
        "parameter data": parameters,
        "observation groups": ["none"],
        "observation data": ["none 0 0 none"],
        "model command line": ["mf6"],
        "model input/output": ["none.tpl none.in", "none.ins none.out"],
    }
    return "\n".join(
        ["pcf", *(line for name, lines in sections.items() for line in (f"* {name}", *lines)), ""]
    )
