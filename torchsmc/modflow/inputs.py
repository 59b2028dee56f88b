"""Writing one sample into a copy of the simulation."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchsmc.flow.layered.model import Model
from torchsmc.modflow.blocks import block
from torchsmc.modflow.packages import COLUMNS, Package, Table
from torchsmc.modflow.reading import NPF_ARRAYS, STO_ARRAYS, Source

_PER_LINE = 10


def write_sample(
    source: Source, model: Model, folder: Path, log_k: np.ndarray, log_factors: np.ndarray
) -> None:
    """Rewrite the packages that it changes. K22 and K33 keep their ratios to K."""

    def write(package: Package, name: str, blocks: list[str]) -> None:
        path = folder / package.file.path.relative_to(source.files.folder)
        path.write_text(package.file.with_blocks(name, blocks), encoding="utf-8")

    def grid_data(package: Package, names: tuple[str, ...], scales: dict) -> None:
        given = {n: source.arrays[n] * scales.get(n, 1) for n in names if n in source.arrays}
        write(package, "GRIDDATA", [block("GRIDDATA", [_array(*pair) for pair in given.items()])])

    assert source.npf is not None
    nodes, factors = source.layout.nodes, np.exp(np.append(log_factors, 0))
    ratio = np.ones(len(source.arrays["k"]))
    ratio[nodes] = np.exp(log_k) / source.arrays["k"][nodes]
    absolute = [n for n in ("k", "k22", "k33") if f"{n}overk".upper() not in source.npf.options]
    grid_data(source.npf, NPF_ARRAYS, dict.fromkeys(absolute, ratio))
    if source.sto and max(model.storage_factors) >= 0:
        scales = dict(zip(("ss", "sy"), factors[list(model.storage_factors)], strict=True))
        grid_data(source.sto, STO_ARRAYS, scales)
    for package, number in zip(source.packages, model.factors, strict=False):
        if number >= 0:
            write(package, "PERIOD", list(_periods(package, factors[number])))


def _array(name: str, values: np.ndarray) -> str:
    if (values == values[0]).all():
        return f"  {name}\n    CONSTANT {values[0].item()!r}"
    texts = list(map(repr, values.tolist()))
    lines = (" ".join(texts[n : n + _PER_LINE]) for n in range(0, len(texts), _PER_LINE))
    return "\n".join([f"  {name}\n    INTERNAL", *lines])


def _periods(package: Package, factor: float) -> Iterator[str]:
    for period, table in package.periods.items():
        scaled = COLUMNS[package.kind][0]
        own = table and table | {scaled: package.numbers(table[scaled]) * factor}
        lines = (_arrays if package.as_arrays else _rows)(package, own) if own else []
        yield block(f"PERIOD {period + 1}", lines)


def _rows(package: Package, table: Table) -> list[str]:
    cells = np.array(np.unravel_index(table["node"], package.layout.shape)) + 1
    columns = [*cells, *(column for name, column in table.items() if name != "node")]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [
        " ".join(repr(cell) for cell in row if cell is not None and cell == cell) for row in rows
    ]


def _arrays(package: Package, table: Table) -> list[str]:
    shape, nodes = package.layout.shape, table["node"]
    columns = {name: column for name, column in table.items() if name != "node"}
    if "READASARRAYS" in package.options:
        layers = {f"i{package.kind.lower()}": nodes // np.prod(shape[1:]) + 1}
        return [_array(*pair) for pair in (layers | columns).items()]
    whole = np.full((len(columns), np.prod(shape)), 3e30)
    whole[:, nodes] = list(columns.values())
    return list(map(_array, columns, whole))
