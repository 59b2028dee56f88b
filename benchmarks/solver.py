"""The Darcy solver beside LAPACK's banded Cholesky, CHOLMOD and SuperLU.

    python -m benchmarks.solver [--parts peers derivatives threads growth] [--cells 20 32 64 128]

All solve the same equations, with one thread. The peers' matrices are assembled before the clock
starts, and CHOLMOD's analysis is reused; it comes with `pip install cvxopt`. Our times are of a
call of `Darcy`, so they include the exponential and the assembly.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from scipy.linalg import solveh_banded
from scipy.sparse import diags_array, tril
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import torchsmc
from benchmarks.common import best_time, parser, run_parts, table

SMOOTH = "the paper's"


def drawn(
    cells: int, std: float | str, count: int | None = None
) -> tuple[torchsmc.Grid, torch.Tensor]:
    """The paper's fields, or rough ones with a correlation length of 0.25."""
    grid = torchsmc.Grid((cells, cells))
    prior = torchsmc.FieldPrior(grid)
    if std != SMOOTH:
        prior = torchsmc.FieldPrior.from_correlation(grid, float(std), 0.25)
    count = count or min(max(2**20 // cells**2, 16), 1000)
    return grid, prior.sample(count, torch.Generator().manual_seed(0))


def diagonals(field: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The five-point matrix's main diagonal, and the two below it."""
    across_x = np.exp((field[1:, 1:-1] + field[:-1, 1:-1]) / 2)
    across_y = np.exp((field[1:-1, 1:] + field[1:-1, :-1]) / 2)
    main = across_x[1:] + across_x[:-1] + across_y[:, 1:] + across_y[:, :-1]
    near = np.pad(across_y[:, 1:-1], ((0, 0), (0, 1))).ravel()[:-1]
    return main.ravel(), -near, -across_x[1:-1].ravel()


def rivals(fields: np.ndarray) -> dict[str, Callable[[], list[np.ndarray]]]:
    """For each peer that is installed, what solves all the fields."""
    inner = fields.shape[1] - 2
    load, banded, sparse = np.full(inner**2, 1 / (inner + 1) ** 2), [], []
    for main, near, far in map(diagonals, fields):
        bands = np.zeros((inner + 1, inner**2), order="F")
        bands[0], bands[1, :-1], bands[inner, :-inner] = main, near, far
        banded.append(bands)
        offsets = [-inner, -1, 0, 1, inner]
        sparse.append(diags_array([far, near, main, near, far], offsets=offsets, format="csc"))
    found = {
        "LAPACK": lambda: [solveh_banded(b, load, lower=True, check_finite=False) for b in banded],
        "SuperLU": lambda: [splu(m, permc_spec="MMD_AT_PLUS_A").solve(load) for m in sparse],
    }
    try:
        from cvxopt import cholmod, matrix, spmatrix
    except ImportError:
        return found
    lower = [spmatrix(m.data, m.row.tolist(), m.col.tolist()) for m in map(tril, sparse)]

    def solved(analysis: object, entries: object) -> np.ndarray:
        cholmod.numeric(entries, analysis)
        cholmod.solve(analysis, head := matrix(load))
        return head

    for name, supernodal in (("CHOLMOD, simplicial", 0), ("CHOLMOD, supernodal", 2)):
        cholmod.options["supernodal"] = supernodal
        analysis = cholmod.symbolic(lower[0])
        found[name] = lambda analysis=analysis: [solved(analysis, entries) for entries in lower]
    return found


def in_turns(works: list[Callable[[], object]], rounds: int = 7) -> np.ndarray:
    """Each one's shortest time. They take turns, so that a busy moment slows them all."""
    return np.min([[best_time(work, 1) for work in works] for _ in range(rounds)], 0)


def peers(options: argparse.Namespace) -> None:
    """Smooth and rough fields, against each peer."""

    def row(cells: int, std: float | str) -> list[object]:
        grid, fields = drawn(cells, std, options.fields)
        share = fields[: max(4, 2**21 // cells**3)].numpy()
        darcy, others = torchsmc.Darcy(grid), rivals(share)
        rough = torchsmc.Darcy(grid, tolerance=1e-5)
        ours, single, *theirs = in_turns(
            [lambda: darcy(fields), lambda: rough(fields), *others.values()]
        )
        ratios = np.array(theirs) / len(share) / (ours / len(fields))
        heads = darcy(fields)[: len(share), 1:-1, 1:-1].flatten(1).numpy()
        exact = np.stack(others["LAPACK"]())
        error = (np.abs(heads - exact).max(1) / exact.max(1)).max()
        cholmod = f"{ratios[2:].min():.1f}×" if len(ratios) > 2 else "not installed"
        times = (f"{seconds / len(fields) * 1e6:,.0f}" for seconds in (ours, single))
        return [
            f"{cells}²",
            std,
            *times,
            f"{ratios[0]:.1f}×",
            cholmod,
            f"{ratios[1]:.0f}×",
            f"{error:.0e}",
        ]

    header = ["grid", "std of ln T", "µs", "µs at a tolerance of 1e-5", "against LAPACK", "CHOLMOD"]
    rows = (row(cells, std) for cells in options.cells for std in (SMOOTH, 1.5, 2.5))
    table([*header, "SuperLU", "largest error"], rows)


def derivatives(options: argparse.Namespace) -> None:
    """What a gradient and a further load cost, in solves."""

    def row(cells: int) -> list[object]:
        grid, fields = drawn(cells, 1.5, options.fields)
        darcy, leaf = torchsmc.Darcy(grid), fields.clone().requires_grad_()
        wells = [[torchsmc.Well(0.1 + 0.016 * number, 0.4, 1)] for number in range(50)]
        many, few = torchsmc.Darcy(grid, tests=wells), fields[: max(8, len(fields) // 32 * 4)]
        solve, gradient, loads = in_turns(
            [
                lambda: darcy(fields),
                lambda: torch.autograd.grad(darcy(leaf), leaf, fields),
                lambda: many(few),
            ],
            15,
        )
        further = (loads / len(few) / (solve / len(fields)) - 1) / 49
        return [f"{cells}²", f"{gradient / solve:.2f}", f"{further:.2f}"]

    table(["grid", "a solve with its gradient", "each further load of 50"], map(row, options.cells))


def _timed(cells: int, count: int | None, threads: int, barrier: object = None) -> float:
    torch.set_num_threads(threads)
    grid, fields = drawn(cells, 1.5, count)
    darcy = torchsmc.Darcy(grid)
    darcy(fields)
    if barrier is not None:
        barrier.wait()
    return float(
        np.median([best_time(lambda: darcy(fields), 1) for _ in range(3 if count else 41)])
    )


def threads(options: argparse.Namespace) -> None:
    """What a second thread gains, beside what a second, unrelated process does."""
    context, cells = multiprocessing.get_context("spawn"), 8 if options.quick else 64
    with ProcessPoolExecutor(2, context) as pool, context.Manager() as manager:
        one, two = (pool.submit(_timed, cells, options.fields, count).result() for count in (1, 2))
        barrier = manager.Barrier(2)
        pair = [pool.submit(_timed, cells, options.fields, 1, barrier) for _ in range(2)]
        apart = sum(one / future.result() for future in pair)
    row = [f"{cells}²", f"{one / two:.2f}×", f"{apart:.2f}×", f"{one / two / apart:.0%}"]
    table(["grid", "two threads", "two processes", "share"], [row])


def _grown(cells: int) -> list[object]:
    torch.set_num_threads(1)
    grid, fields = drawn(cells, 1.5, 64)
    darcy, start = torchsmc.Darcy(grid), time.perf_counter()
    tree = darcy._flow.pattern.tree
    analysis = time.perf_counter() - start
    seconds = best_time(lambda: darcy(fields[:16]), 3) / 16
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    darcy(fields.requires_grad_()).sum().backward()
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**20
    sizes = (f"{tree.multiplications / cells**3:.2f}", f"{tree.panels.sum() * 8e-6:.1f}")
    return [f"{cells}²", f"{analysis:.1f}", f"{seconds * 1e3:.1f}", *sizes, f"{grown:.2f}"]


def growth(options: argparse.Namespace) -> None:
    """Large grids, each in a process of its own."""
    header = ["grid n²", "analysis, s", "solve, ms", "multiplications / n³", "a factor, MB"]
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = pool.map(_grown, [8] if options.quick else [128, 256, 512])
        table([*header, "GiB more for 64 gradients"], rows)


def main() -> None:
    """Print the tables."""
    arguments = parser(__doc__)
    arguments.add_argument("--cells", type=int, nargs="+", default=[20, 32, 64, 128])
    arguments.add_argument(
        "--fields", type=int, help="in a batch; by default a million nodes' worth"
    )
    torch.set_num_threads(1)
    with threadpool_limits(1):
        run_parts(arguments, peers, derivatives, threads, growth, cells=[8], fields=8)


if __name__ == "__main__":
    main()
