"""The Windows wheel's solver under Wine, beside this checkout's on Linux. Run `make wheels` first.

Each side solves the same rough fields, in turn, and the best of its times counts.
"""

import subprocess
import sys
import tempfile

from benchmarks import common
from tests.windows import wine

_CODE = """if True:
    import sys, timeit, torch, torchsmc
    for case in sys.argv[1:]:
        cells, threads = map(int, case.split(","))
        torch.set_num_threads(threads)
        grid = torchsmc.Grid((cells, cells))
        fields = torchsmc.FieldPrior.from_correlation(grid, 2.5, 0.25).sample(2**20 // cells**2)
        darcy = torchsmc.Darcy(grid)
        print(min(timeit.repeat(lambda: darcy(fields), number=1, repeat=12)) / len(fields))"""


def main() -> None:
    """Print the table."""
    options = common.parser(__doc__).parse_args()
    cases = [(cells, n) for n in (1, 2) for cells in ([20] if options.quick else [20, 64, 128])]
    arguments = ["-c", _CODE, *(f"{cells},{threads}" for cells, threads in cases)]
    with tempfile.TemporaryDirectory() as away:
        windows = wine.run(wine.with_the_wheel(), *arguments, cwd=away, OMP_NUM_THREADS="2").split()
    linux = subprocess.check_output([sys.executable, *arguments], text=True).split()
    rows = (
        [f"{cells}²", threads, f"{1e6 * ours:.0f}", f"{1e6 * theirs:.0f}", f"{theirs / ours:.2f}"]
        for (cells, threads), ours, theirs in zip(
            cases, map(float, linux), map(float, windows), strict=True
        )
    )
    common.table(["grid", "threads", "µs on Linux", "µs under Wine", "ratio"], rows)


if __name__ == "__main__":
    main()
