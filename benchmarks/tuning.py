"""What the sampler's tuned numbers do: the cost and the errors of a suite of small problems.

    python -m benchmarks.tuning [--problems dense sparse] [--seeds 3] [--vary max_rounds]

*Effort* is the exact evaluations for each effective sample, as a geometric mean over the seeds.
With `--vary`, each of those options is also halved and doubled, and only the problems that this
changes are shown.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

import torchsmc
from benchmarks import common, modes, slcp
from torchsmc._core.tuning import TUNING
from torchsmc.examples.four_modes import four_modes
from torchsmc.problem.surrogates import cheap_likelihood

#: The arguments of `sample` for one problem.
Arguments = dict[str, Any]


def _paper(name: str, cells: int | None = None, cheap: str = "", **more: Any) -> Arguments:
    problem = common.paper_problem(name, None, cells)
    more |= {"surrogate": cheap_likelihood(cheap, problem)[0]} if cheap else {}
    return {"prior": problem.prior, "likelihood": problem.likelihood, **more}


def _without_gradient(arguments: Arguments) -> Arguments:
    given = arguments["likelihood"]
    hidden = torchsmc.GaussianLikelihood(lambda u: given.model(u.detach()), given.data, given.noise)
    return arguments | {"likelihood": hidden}


def _of(problem: Any, **more: Any) -> Arguments:
    return {"prior": problem.prior, "likelihood": problem.likelihood, **more}


def _hidden_mode(number: int) -> Arguments:
    case = modes.family(number, list(modes.SHAPES))[1]
    return {"prior": case.prior, "likelihood": case.likelihood()}


def _slcp() -> Arguments:
    points = slcp.points_of(torch.tensor(slcp.TRUTH).double(), torch.Generator().manual_seed(0))
    return {"prior": slcp.PRIOR, "likelihood": slcp.likelihood_of(points)}


SUITE: dict[str, Callable[[], Arguments]] = {
    "dense": lambda: _paper("dense"),
    "sparse": lambda: _paper("sparse"),
    "aquifer": lambda: _paper("aquifer", 16),
    "tomography": lambda: _paper("tomography", 16, particles=500),
    "valley": lambda: _of(torchsmc.load_problem("examples/valley/site.toml"), particles=300),
    "no-gradient": lambda: _without_gradient(_paper("sparse", 12)),
    "fold": lambda: _hidden_mode(5),
    "wave": lambda: _hidden_mode(3),
    "dense-from-prior": lambda: _paper("dense", 12, start="prior"),
    "sparse-from-prior": lambda: _paper("sparse", 12, start="prior"),
    "no-gradient-from-prior": lambda: _without_gradient(_paper("dense", 12, start="prior")),
    "hmc": lambda: _paper("sparse", 12, kernel="hmc", particles=500),
    "four-modes": lambda: _of(four_modes()),
    "slcp": _slcp,
    "dense-coarse": lambda: _paper("dense", cheap="coarse"),
    "aquifer-coarse": lambda: _paper("aquifer", 24, cheap="coarse", particles=500),
    "coarse-from-prior": lambda: _paper("dense", 16, cheap="coarse", start="prior"),
    "dense-fno": lambda: _paper("dense", cheap="darcy"),
}


def _scores(arguments: Arguments, seeds: range) -> tuple[list[str], str]:
    """The cells of a problem's row that its seeds decide, and its mean time."""
    began = time.process_time()
    runs = [common.quietly(**arguments, seed=seed) for seed in seeds]
    efforts = [run.exact_evaluations / run.effective_samples for run in runs]
    logs = [run.log_evidence for run in runs]
    cells = [
        f"{statistics.geometric_mean(efforts):.1f}",
        f"{statistics.mean(run.exact_evaluations for run in runs):,.0f}",
        f"{statistics.mean(logs):.2f} ± {statistics.pstdev(logs):.2f}",
        ", ".join(code for run in runs for code in run.diagnostics),
    ]
    return cells, f"{(time.process_time() - began) / len(runs):.2f}"


def main() -> None:
    """Print the table."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--problems", nargs="+", choices=SUITE, default=list(SUITE))
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--vary", nargs="+", choices=vars(TUNING), default=[], metavar="OPTION")
    options = arguments.parse_args()
    quick = {"problems": ["dense"], "seeds": 1, "vary": ["trial_draws"]}
    vars(options).update(quick if options.quick else {})
    print(common.machine())

    def rows(name: str) -> Iterator[list[object]]:
        problem, seeds = SUITE[name](), range(options.seed, options.seed + options.seeds)
        usual, seconds = _scores(problem, seeds)
        yield [name, "", *usual, seconds]
        for option in options.vary:
            value = getattr(TUNING, option)
            for varied in (value / 2, 2 * value):
                vars(TUNING)[option] = math.ceil(varied) if isinstance(value, int) else varied
                cells, seconds = _scores(problem, seeds)
                if cells != usual:
                    yield [name, f"{option} = {getattr(TUNING, option):g}", *cells, seconds]
            vars(TUNING)[option] = value

    header = ["problem", "option", "effort", "evaluations", "log evidence", "diagnostics"]
    common.table([*header, "CPU seconds"], (row for name in options.problems for row in rows(name)))


if __name__ == "__main__":
    main()
