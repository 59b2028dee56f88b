"""Sand channels behind a model with no gradient and no cheap version: when a network pays.

    python -m benchmarks.channels.learned [--reference FILE.npz] [--choices fields wells none]

fields  a network learns the model's whole fields of heads, and makes the moves
wells   the same, but the model shows only the heads at the wells
none    the default run without a surrogate
pcn     pCN without a surrogate, with --steps in each stage

Without a reference, the problem is that of `--example channels` with the truth of `--truth`, and
a run with the gradient and four times the particles stands in. *Error* is the root mean square
difference from the reference's map of sand. The solves count those that taught the network. Other
seconds are the processor's, outside the model. A second table gives the time of a solve above which
a run with a network is the shorter.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

import torchsmc
from benchmarks import common
from benchmarks.channels import NOISE, Case, case, error, sand_of

WITH_A_NETWORK, WITHOUT = ("fields", "wells"), ("none", "pcn")


class Simulator:
    """A problem's model without its gradient, which keeps the processor's time spent in it."""

    def __init__(self, problem: Case, shows_fields: bool) -> None:
        model: Any = problem.likelihood.model
        self.darcy, self.wells, self.seconds = model[0], model[1], 0.0
        self.shows_fields = shows_fields

    def __call__(self, fields: Tensor) -> Tensor:
        """The heads at the wells. A run sees the calls of a module, not of its `forward`."""
        began = time.process_time()
        heads = self.darcy(fields.detach())
        predictions = self.wells(heads) if self.shows_fields else self.wells.forward(heads)
        self.seconds += time.process_time() - began
        return predictions


class Cost(NamedTuple):
    """A run's exact solves, and its seconds outside the model."""

    solves: int
    seconds: float


def measured(problem: Case, sand: Any, choice: str, options: Any) -> tuple[Cost, list[object]]:
    """The cost of one `choice`, and its row of the table."""
    simulator = Simulator(problem, shows_fields=choice == "fields")
    likelihood = torchsmc.GaussianLikelihood(simulator, problem.likelihood.data, NOISE)
    settings: dict[str, Any] = {"particles": options.particles, "seed": options.seed}
    if choice in WITH_A_NETWORK:
        settings["surrogate"] = torchsmc.Surrogate(learn=True, points=problem.points)
        settings["steps"] = 1 if options.quick else None
    elif choice == "pcn":
        settings |= {"kernel": "pcn", "steps": options.steps}
    began = time.process_time()
    run = common.quietly(problem.prior, likelihood, **settings)
    cost = Cost(run.exact_evaluations, time.process_time() - began - simulator.seconds)
    misfits = ((run.predictions - likelihood.data) / NOISE).square().sum(1)
    return cost, [
        choice,
        f"{error(sand_of(run.samples).mean(0), sand):.3f}",
        f"{misfits.median():.0f}",
        f"{cost.solves / options.particles:,.0f}",
        f"{simulator.seconds:,.0f}",
        f"{cost.seconds:,.0f}",
        f"{run.log_evidence:.2f} ± {run.log_evidence_error:.2f}",
        ", ".join(run.diagnostics),
    ]


def break_even(network: Cost, plain: Cost) -> str:
    """The time of a solve above which the `network`'s run is shorter than the `plain` one."""
    if network.solves >= plain.solves:
        return "never"
    return (
        f"{1e3 * max(network.seconds - plain.seconds, 0) / (plain.solves - network.solves):.2g} ms"
    )


def main() -> None:
    """Print a row for each choice, and from which time of a solve the network pays."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--reference", type=Path)
    arguments.add_argument(
        "--choices", nargs="+", choices=WITH_A_NETWORK + WITHOUT, default=["fields", "none"]
    )
    arguments.add_argument("--particles", type=int, default=200)
    arguments.add_argument("--steps", type=int, default=700, help="of pcn")
    arguments.add_argument("--cells", type=int, default=32, help="without a reference")
    arguments.add_argument("--truth", type=int, default=0, help="without a reference")
    options = arguments.parse_args()
    vars(options).update({"cells": 4, "particles": 20} if options.quick else {})
    print(common.machine())
    problem = case(options.reference, options.cells, options.truth)
    if (sand := problem.sand) is None:
        settings = {"particles": 4 * options.particles, "seed": options.seed + 1000}
        sand = sand_of(common.quietly(problem.prior, problem.likelihood, **settings).samples).mean(
            0
        )
    costs: dict[str, Cost] = {}

    def row(choice: str) -> list[object]:
        costs[choice], cells = measured(problem, sand, choice, options)
        return cells

    header = ["run", "error of the map", "median χ²", "solves for each particle", "their seconds"]
    common.table([*header, "other seconds", "log evidence", ""], map(row, options.choices))
    pairs = [(a, b) for a in WITH_A_NETWORK for b in WITHOUT if a in costs and b in costs]
    common.table(
        ["network", "against", "pays above"],
        ([a, b, break_even(costs[a], costs[b])] for a, b in pairs),
    )


if __name__ == "__main__":
    main()
