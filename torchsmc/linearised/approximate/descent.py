"""Levenberg–Marquardt steps to the MAP point, for one descent whose every solve is dear.

The Jacobian is sketched anew at each point, from the last one's leading combinations of residuals.
Several lengths of a step are solved as one batch.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.jacobian import Solution, Tape
from torchsmc._core.tuning import TUNING
from torchsmc.linearised.approximate import hyperparameters
from torchsmc.linearised.approximate.solves import Errors, Solves
from torchsmc.linearised.linearisation import Linearisation, Subspace, combinations, is_too_narrow
from torchsmc.smc.state import Unsuitable


@dataclass
class MapSearch:
    """Where the search for the MAP point stands. Each field is a tensor, which a run can save.

    Attributes:
        point, predictions: The best so far, `[dim]` and `[m]`.
        basis, slopes: The `Subspace` of the latest Jacobian.
        asked: The rank that was asked of it. The basis is smaller if the Jacobian has no more.
        current: Whether that is the Jacobian at this point.
        longest: The longest step to try next.
        gain: By how much the steps with the last Jacobian raised the log density.
        noisy, noise_root: The coordinates of the hyperparameters, and a root of their covariance.
    """

    point: Tensor
    predictions: Tensor
    basis: Tensor
    slopes: Tensor
    asked: Tensor
    current: Tensor
    longest: Tensor
    gain: Tensor
    noisy: Tensor
    noise_root: Tensor

    @property
    def subspace(self) -> Subspace:
        """The directions that the latest Jacobian holds, and its slopes along them."""
        return Subspace(self.basis, self.slopes)

    @property
    def least_gain(self) -> float:
        """The gain in log density below which a step is not worth its solves."""
        return max(TUNING.settled_gain * len(self.predictions), TUNING.negligible_nats)

    def linearisation(self, solves: Solves) -> Linearisation:
        """The model as the latest Jacobian linearises it."""
        return Errors(solves.model, self.point).linearised(self.predictions, self.slopes)

    def is_cut(self, linear: Linearisation) -> bool:
        """Whether the data inform more directions than the subspace holds."""
        whole = min(self.basis.shape[1] - len(self.noisy), len(self.predictions))
        asked = int(self.asked)
        return not asked or (asked < whole and is_too_narrow(linear.curvatures.sqrt(), asked))


def solved_at(solves: Solves, point: Tensor) -> tuple[Tensor, Solution | None]:
    """The predictions `[m]` at `point`, and what the solver needs for the Jacobian there."""
    predictions = solves(point[None], tape := Tape())[0]
    return predictions, tape.solution_of(0)


def begun(
    solves: Solves, start: Tensor | None, generator: torch.Generator
) -> tuple[MapSearch, Solution | None] | Unsuitable:
    """A search that stands at `start` `[dim]`, and the solution there.

    Without a start it is the prior's mean, but for a nudge: a symmetric model has no slope there.
    """
    model = solves.model
    trial = draws.normal((TUNING.check_points, model.dim), generator, torch.float64)
    noisy = hyperparameters.coordinates_of(model, trial)
    point = TUNING.difference_step * trial[0] if start is None else start
    predictions, solution = solved_at(solves, point)
    if predictions.isnan().any():
        return Unsuitable(
            f"the search for the MAP point began where {model.target.first_failure()}"
        )
    descent = MapSearch(
        point,
        predictions,
        basis=point.new_zeros(0, model.dim),
        slopes=point.new_zeros(0, model.count),
        asked=point.new_zeros((), dtype=torch.long),
        current=point.new_zeros((), dtype=torch.bool),
        longest=point.new_tensor(math.inf),
        gain=point.new_tensor(math.inf),
        noisy=noisy,
        noise_root=point.new_zeros(0, 0),
    )
    return descent, solution


def linearise(
    descent: MapSearch,
    solves: Solves,
    solution: Solution | None,
    columns: int,
    generator: torch.Generator,
) -> Unsuitable | None:
    """Take the Jacobian at the descent's point, and estimate the hyperparameters anew.

    Its rank grows until it holds all that the data inform, or takes so many `columns`.
    """
    point, predictions = descent.point, descent.predictions
    errors, size = Errors(solves.model, point), TUNING.sketch_rank
    # The residuals themselves are among the combinations, and the point among the directions. Then
    # the subspace holds the whole gradient.
    known = errors.residuals(predictions[None])
    if len(descent.basis):
        linear = descent.linearisation(solves)
        known = torch.cat([known, linear.axes.T @ linear.slopes])
        size = max(size, int(descent.asked)) * (1 + descent.is_cut(linear))
    storable = TUNING.stored_bytes // (torch.float32.itemsize * len(point))
    size = min(size, TUNING.max_rank, max(storable, TUNING.sketch_rank))
    if len(predictions) > min(columns, storable):
        size = min(size, columns // 2, (len(predictions) - 1) // 2)
    weights = errors.vjp(predictions, combinations(known, max(size, 1), generator))
    descent.basis = descent.basis[:0].clone()  # Its memory is needed.
    found = solves.subspace(point, solution, weights, descent.noisy, columns, generator)
    if isinstance(found, Unsuitable):
        return found
    if not found[0].slopes.any():
        return Unsuitable("the model has no slope on the way to the MAP point")
    descent.asked, descent.current = (
        descent.asked.new_tensor(found[1]),
        torch.ones_like(descent.current),
    )
    descent.point, (descent.basis, descent.slopes), descent.noise_root = hyperparameters.estimated(
        solves.model, point, predictions, found[0], descent.noisy
    )
    return None


def _dampings(linear: Linearisation, offsets: Tensor, lengths: Tensor) -> Tensor:
    """The dampings `[n, 1]` that give the step these `lengths`, by bisection of their logarithm."""
    high = torch.full_like(lengths[:, None], -2 * math.log(torch.finfo(lengths.dtype).eps))
    low = -high
    for _ in range(TUNING.max_iterations):
        middle = (low + high) / 2
        steps = linear.step(offsets, linear.residuals[None], middle.exp())
        short = (steps.norm(dim=1) < lengths)[:, None]
        low, high = low.where(short, middle), middle.where(short, high)
    return low.exp()


def step(descent: MapSearch, solves: Solves, count: int) -> tuple[float, Solution | None]:
    """Solve for steps of so many lengths at once, and take the best if it gains anything.

    Each is then corrected for what the linear model missed at its end, and solved again. That is
    geodesic acceleration (Transtrum and Sethna), and costs far less than a new Jacobian. If none
    gains, shorter ones are tried. It returns the gain, and the solution at the new point.
    """
    point, subspace, linear = descent.point, descent.subspace, descent.linearisation(solves)
    offsets, errors = subspace.within(point[None]), Errors(solves.model, point)

    def costs_at(points: Tensor, predictions: Tensor) -> Tensor:
        costs = points.square().sum(1) / 2 - errors.log_likelihood(predictions)
        return costs.nan_to_num(math.inf)

    whole, solution = linear.step(offsets, linear.residuals[None]), None
    shares = (1 - torch.arange(count).to(point) / count).pow(3 / 2)
    before = least = costs_at(point[None], descent.predictions[None])[0]
    longest = whole.norm().minimum(descent.longest)
    for _ in range(TUNING.max_rounds if descent.current else 1):
        lengths = shares * longest
        dampings, longest = _dampings(linear, offsets, lengths), lengths[-1] / TUNING.trust_growth
        steps = linear.step(offsets, linear.residuals[None], dampings)
        for _ in range(1 + TUNING.corrections):
            points = point + subspace.spanned(steps)
            predictions = solves(points, tape := Tape())
            cost, best = costs_at(points, predictions).min(0)
            if cost < least:
                descent.point, descent.predictions = points[best].clone(), predictions[best].clone()
                descent.longest = TUNING.trust_growth * lengths[best]
                least, solution = cost, tape.solution_of(int(best))
            del tape
            missed = errors.residuals(predictions) - steps @ linear.slopes
            corrections = linear.step(offsets, missed, dampings) - steps
            kept = corrections.norm(dim=1) <= TUNING.max_nonlinearity * lengths
            if not (linear.gain(corrections[kept]) > descent.least_gain).any():
                break
            steps, lengths, dampings = (steps + corrections)[kept], lengths[kept], dampings[kept]
        if least < before or linear.gain(whole) < descent.least_gain:
            break
    descent.gain = before - least + descent.gain.where(~descent.current, 0)
    descent.current = descent.current & (least == before)
    return float(before - least), solution
