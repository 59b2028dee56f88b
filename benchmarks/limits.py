"""Huge and odd inputs: each is read in proportion to its size, or refused at once.

    python -m benchmarks.limits

Each runs in a process of its own, under a cap on time. Start-up is not counted.
"""

import multiprocessing
import resource
import tempfile
import time
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import skfem

import torchsmc
from benchmarks.common import parser, run, table
from torchsmc import load_problem
from torchsmc.analysis.predictions import predict

HEADS = '[heads]\nfile = "heads.csv"\n'
_SECONDS, _BYTES = 120, 8 * 2**30


def _rows(count: int, columns: int = 3) -> str:
    places = np.random.default_rng(0).uniform(0, 1000, (count, 2))
    rows = np.column_stack([places, 50 - places[:, 0] / 100])[:, :columns]
    return "\n".join(
        [
            ",".join(["x", "y", "head"][:columns]),
            *(",".join(map(str, row)) for row in rows.round(3)),
        ]
    )


def _site(folder: Path, text: str = HEADS, **files: str) -> Callable[[], object]:
    for name, content in {"heads": _rows(20), **files}.items():
        (folder / f"{name}.csv").write_text(content)
    (folder / "site.toml").write_text(text)
    return partial(load_problem, folder / "site.toml")


def _workbook(folder: Path, cells: str) -> Callable[[], object]:
    openpyxl.Workbook().save(folder / "empty.xlsx")
    with (
        zipfile.ZipFile(folder / "empty.xlsx") as old,
        zipfile.ZipFile(folder / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            filled = f"<sheetData>{cells}</sheetData>".encode()
            new.writestr(name, old.read(name).replace(b"<sheetData></sheetData>", filled))
    return _site(folder, HEADS.replace("heads.csv", "b.xlsx"))


def _pumps(count: int, rate: str) -> str:
    return "".join(
        f"[[wells]]\nx = {n % 999}\ny = {n % 997}\nrate = {rate}\n" for n in range(count)
    )


def _predicting(folder: Path, count: int) -> Callable[[], object]:
    small = _site(folder)()
    posterior = run(small, seed=0)
    load = _site(folder, HEADS + '[predict]\nfile = "new.csv"', new=_rows(count, 2))
    return lambda: predict(
        small, posterior, small.model.heads_at(load().model.records.site_points.clip(100, 900))
    )


CASES: dict[str, Callable[[Path], Callable[[], object]]] = {
    "a cell with 2,000 spaces": lambda at: _site(at, heads=f"a{' ' * 2000}b,c,d\n" + _rows(20)),
    "20 million blank lines": lambda at: _site(at, heads=_rows(20).replace("\n", "\n" * 10**6)),
    "300 empty rows under the titles": lambda at: _site(
        at, heads=_rows(20).replace("\n", "\n,," * 300 + "\n", 1)
    ),
    "an xlsx row numbered 2 × 10⁹": lambda at: _workbook(
        at, '<row r="2000000000"><c r="A2000000000"><v>1</v></c></row>'
    ),
    "10,000 rows that reach column XFD": lambda at: _workbook(
        at, "".join(f'<row r="{n}"><c r="XFD{n}"><v>1</v></c></row>' for n in range(1, 10_001))
    ),
    "a key of 20,000 dotted parts": lambda at: _site(at, "a" + ".a" * 20_000 + " = 1"),
    "an integer of 5,000 digits": lambda at: _site(at, "recharge = " + "9" * 5000),
    "20,000 heads": lambda at: _site(at, heads=_rows(20_000)),
    "200,000 heads": lambda at: _site(at, heads=_rows(200_000)),
    "20,000 rows to predict": lambda at: _predicting(at, 20_000),
    "200,000 rows to predict": lambda at: _predicting(at, 200_000),
    "20,000 pumping wells": lambda at: _site(at, HEADS + _pumps(20_000, "-1")),
    "1,000 wells of unknown rate on 512² cells": lambda at: _site(
        at, HEADS + "[domain]\ncells = [512, 512]\n" + _pumps(1000, "{ mean = -1, std = 1 }")
    ),
    "MeshPrior with 66,000 nodes and 20,000 modes": lambda _: partial(
        torchsmc.MeshPrior, skfem.MeshTri().refined(8), modes=20_000
    ),
}


def _measured(name: str) -> list[str]:
    resource.setrlimit(resource.RLIMIT_DATA, (_BYTES, _BYTES))
    with tempfile.TemporaryDirectory() as folder:
        work, start, outcome = CASES[name](Path(folder)), time.perf_counter(), "read"
        try:
            work()
        except torchsmc.InputError:
            outcome = "refused"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [name, outcome, f"{time.perf_counter() - start:.1f}", f"{peak:.2f}"]


def main() -> None:
    """Print a row for each input."""
    names = list(CASES)[: 1 if parser(__doc__).parse_args().quick else None]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = (pool.apply_async(_measured, [name]).get(_SECONDS) for name in names)
        table(["input", "outcome", "seconds", "peak memory, GB"], rows)


if __name__ == "__main__":
    main()
