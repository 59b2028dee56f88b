"""The Darcy solver beside LAPACK's banded Cholesky, SuperLU and scikit-fem.

    python -m benchmarks.solver [--cells 20 64 128] [--fields 1000]

LAPACK and SuperLU solve the same equations; their matrices are assembled before the clock starts,
and they run with one thread and with all, whichever is faster. They get a share of the fields.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import solveh_banded
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import torchsmc
from benchmarks.common import best_time, machine, parser, table
from torchsmc.darcy.fem import FiniteElementDarcy


def diagonals(field: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The five-point matrix's main diagonal, and the two below it."""
    across_x = np.exp((field[1:, 1:-1] + field[:-1, 1:-1]) / 2)
    across_y = np.exp((field[1:-1, 1:] + field[1:-1, :-1]) / 2)
    main = across_x[1:] + across_x[:-1] + across_y[:, 1:] + across_y[:, :-1]
    near = np.pad(across_y[:, 1:-1], ((0, 0), (0, 1))).ravel()[:-1]
    return main.ravel(), -near, -across_x[1:-1].ravel()


def measure(cells: int, count: int) -> list[object]:
    """One row of the table."""
    grid = torchsmc.Grid((cells, cells))
    fields = torchsmc.FieldPrior(grid).sample(count, torch.Generator().manual_seed(0))
    inner = cells - 1
    load = np.full(inner**2, 1 / cells**2)
    share = fields[: max(4, min(count, 2**22 // cells**3))]
    banded, sparse = [], []
    for main, near, far in map(diagonals, share.numpy()):
        bands = np.zeros((inner + 1, inner**2), order="F")
        bands[0], bands[1, :-1], bands[inner, :-inner] = main, near, far
        banded.append(bands)
        offsets = [-inner, -1, 0, 1, inner]
        sparse.append(diags_array([far, near, main, near, far], offsets=offsets, format="csc"))

    def cholesky() -> list[np.ndarray]:
        return [solveh_banded(bands, load, lower=True, check_finite=False) for bands in banded]

    def superlu() -> list[np.ndarray]:
        return [splu(matrix, permc_spec="MMD_AT_PLUS_A").solve(load) for matrix in sparse]

    def peer_time(solve: Callable[[], object]) -> float:
        with threadpool_limits(1):
            alone = best_time(solve, 5)
        return min(alone, best_time(solve, 1)) / len(share)

    darcy, twin = torchsmc.Darcy(grid), FiniteElementDarcy(grid)
    ours = best_time(lambda: darcy(fields), max(3, 400 // cells)) / count
    heads = darcy(fields)[: len(share), 1:-1, 1:-1].flatten(1).numpy()
    exact = np.stack(cholesky())
    error = (np.abs(heads - exact).max(1) / exact.max(1)).max()
    peers = [peer_time(cholesky), peer_time(superlu)]
    peers.append(best_time(lambda: twin(share[:20]), 2) / len(share[:20]))
    times = [f"{seconds * 1e6:,.0f}" for seconds in (ours, *peers)]
    return [
        f"{cells}²",
        *times,
        f"{peers[0] / ours:.1f}×",
        f"{min(peers) / ours:.1f}×",
        f"{error:.0e}",
    ]


def main() -> None:
    """Print the table."""
    arguments = parser(__doc__)
    arguments.add_argument("--cells", type=int, nargs="+", default=[20, 64, 128])
    arguments.add_argument("--fields", type=int, default=1000)
    options = arguments.parse_args()
    if options.quick:
        options.cells, options.fields = [8], 10
    print(machine())
    header = ["grid", "torchsmc, µs", "LAPACK, µs", "SuperLU, µs", "scikit-fem, µs"]
    header += ["against LAPACK", "against the fastest", "largest error"]
    table(header, (measure(cells, options.fields) for cells in options.cells))


if __name__ == "__main__":
    main()
