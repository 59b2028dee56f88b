"""Whether the default run is right on funnels, unknown scales, sparse priors and narrow optima.

    python -m benchmarks.hard [--problems 112] [--kinds funnel spot]

A run is right if every share is within four standard errors of half as many independent draws, and
log Z is within 0.15 or three stated errors. `--seed` is the number of the first problem.
"""

import time

import numpy as np

from benchmarks import common
from benchmarks.hard import family


def main() -> None:
    """Print a row for each problem, and the totals."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--problems", type=int, default=112)
    arguments.add_argument("--kinds", nargs="+", choices=family.KINDS, default=list(family.KINDS))
    options, scores = arguments.parse_args(), []
    print(common.machine())

    def row(number: int) -> list[object]:
        name, form, made = family.problem(number)
        began = time.process_time()
        run = common.quietly(made.prior, made.likelihood, seed=number)
        seconds, error = time.process_time() - began, run.log_evidence_error
        score = family.share_score(made, run.samples, len(run.coordinates) / 2)
        right, warns = family.is_right(made, score, run.log_evidence, error), bool(run.warnings)
        scores.append([right, not right and run.exact and not warns, right and warns, seconds])
        return [
            number,
            f"{name}, {form}",
            made.prior.dim,
            "" if right else "wrong",
            f"{score:.1f}",
            f"{run.log_evidence - made.log_evidence:+.2f} ± {error:.2f}",
            run.start,
            f"{run.exact_evaluations:,}",
            f"{seconds:.1f}",
            ", ".join(run.diagnostics),
        ]

    kinds = list(family.KINDS)
    numbers = range(options.seed, options.seed + (1 if options.quick else options.problems))
    chosen = (number for number in numbers if kinds[number % len(kinds)] in options.kinds)
    header = ["problem", "kind", "unknowns", "", "worst share", "error of log Z", "start"]
    common.table([*header, "evaluations", "CPU seconds", "diagnostics"], map(row, chosen))
    totals = ["problems", "right", "wrong, exact and silent", "right but warned", "CPU seconds"]
    common.table(totals, [[len(scores), *np.sum(scores, 0).round().astype(int)]])


if __name__ == "__main__":
    main()
