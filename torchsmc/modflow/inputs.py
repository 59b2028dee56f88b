"""Writing one sample into a copy of the simulation."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchsmc.flow.layered.model import Model
from torchsmc.flow.layered.packages.base import Table
from torchsmc.modflow.blocks import block
from torchsmc.modflow.package_files import PackageInput
from torchsmc.modflow.reading import Source

_PER_LINE = 10


def write_sample(
    source: Source, model: Model, folder: Path, log_k: np.ndarray, log_factors: np.ndarray
) -> None:
    """Rewrite the packages that it changes. K22 and K33 keep their ratios to K."""

    nodes, k, npf = source.layout.nodes, source.arrays["k"], source.npf
    assert npf is not None
    ratio = np.ones(len(k))
    ratio[nodes] = np.exp(log_k) / k[nodes]
    absolute = [name for name in ("k", "k22", "k33") if f"{name}overk".upper() not in npf.options]
    for number, package in enumerate(source.packages):
        scales = {
            name: np.exp(log_factors[n]) for (at, name), n in model.factors.items() if at == number
        }
        if package is npf:
            scales |= dict.fromkeys(absolute, ratio)
        if not scales:
            continue
        if package.twin.columns:
            text = package.file.with_blocks("PERIOD", list(_periods(package, scales)))
        else:
            arrays = [_array(n, array * scales.get(n, 1)) for n, array in package.arrays.items()]
            text = package.file.with_blocks("GRIDDATA", [block("GRIDDATA", arrays)])
        (folder / package.file.path.relative_to(source.files.folder)).write_text(text, "utf-8")


def _array(name: str, values: np.ndarray) -> str:
    if (values == values[0]).all():
        return f"  {name}\n    CONSTANT {values[0].item()!r}"
    texts = list(map(repr, values.tolist()))
    lines = (" ".join(texts[n : n + _PER_LINE]) for n in range(0, len(texts), _PER_LINE))
    return "\n".join([f"  {name}\n    INTERNAL", *lines])


def _periods(package: PackageInput, scales: dict[str, float]) -> Iterator[str]:
    for period, table in package.periods.items():
        scaled = table and table | {n: package.numbers(table[n]) * s for n, s in scales.items()}
        lines = (_arrays if package.as_arrays else _rows)(package, scaled) if scaled else []
        yield block(f"PERIOD {period + 1}", lines)


def _rows(package: PackageInput, table: Table) -> list[str]:
    cells = np.array(np.unravel_index(table["node"], package.layout.shape)) + 1
    columns = [*cells, *(column for name, column in table.items() if name != "node")]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [
        " ".join(repr(cell) for cell in row if cell is not None and cell == cell) for row in rows
    ]


def _arrays(package: PackageInput, table: Table) -> list[str]:
    shape, nodes = package.layout.shape, table["node"]
    columns = {name: column for name, column in table.items() if name != "node"}
    if "READASARRAYS" in package.options:
        layers = {f"i{package.kind.lower()}": nodes // np.prod(shape[1:]) + 1}
        return [_array(*pair) for pair in (layers | columns).items()]
    whole = np.full((len(columns), np.prod(shape)), 3e30)
    whole[:, nodes] = list(columns.values())
    return list(map(_array, columns, whole))
