"""The networks that make the moves of a run from the prior, and learn from its exact solves.

Delayed acceptance is exact for any network that does not depend on the particle which it moves.
One that had learnt that particle's solves would. So the first draws are cut into two halves, whose
descendants stay apart through every resampling, and each half's solves teach the other's network.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tensors import CPU, Values
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.particles import Particles
from torchsmc.multifidelity.learner import FEWEST, OVER_THE_PRIOR, Learner
from torchsmc.multifidelity.solutions import WithSolutions
from torchsmc.priors import Prior
from torchsmc.smc.blocks import Blocks
from torchsmc.smc.target import Target, block_rows

#: The names of the tensors that a saved run keeps of the two halves begin with this.
PREFIX = "halves."
#: This share of their mean is added to the estimates' variances, so that copies can be blended.
_RIDGE = 1e-6
#: A network has no lesson while its error in the tempered log-likelihood scatters by less than
#: this, for three in four of its proposals then pass already.
_GOOD_SCATTER = 0.4


class TrainingSolves(NamedTuple):
    """Exact solves that a network learns from, the latest last.

    Attributes:
        points: Their coordinates, `[n, dim]`, in float32.
        targets: `[n, outputs, m]`: the predictions, and what the cheap model lacks if there is one.
        solutions: The whole solutions, `[n, nodes, nodes]`, in float32; NaN if they are not known.
    """

    points: Tensor
    targets: Tensor
    solutions: Tensor

    def at(self, rows: Tensor | slice) -> "TrainingSolves":
        """Those in some `rows`."""
        return TrainingSolves(*(part[rows] for part in self))

    def followed_by(self, more: "TrainingSolves") -> "TrainingSolves":
        """These and `more`, less the oldest if there are more than fill half a working array."""
        each = sum(math.prod(part.shape[1:]) for part in self)
        most = max(TUNING.array_numbers // (2 * each), TUNING.surrogate_training_solves)
        return TrainingSolves(*(torch.cat(pair)[-most:] for pair in zip(self, more, strict=True)))


@dataclass(frozen=True)
class Half:
    """What one half of the particles moves under. All of it comes from the other half's solves.

    Attributes:
        network: The `Emulator`. None until there is something to learn from, or if none learns.
        shares: The share `[k]` that each estimate of the predictions has in their blend.
        biases: What is added to each estimate, `[k, m]`.
        solved: The other half's solves.
    """

    network: Any
    shares: Tensor
    biases: Tensor
    solved: TrainingSolves


class _Coordinates(Prior):
    """The prior whose values are its coordinates, for a likelihood that needs several priors."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def forward(self, coordinates: Any) -> Tensor:
        """The `coordinates` themselves."""
        return coordinates


class Teacher:
    """The cheap test of delayed acceptance, which learns between the sweeps.

    There are up to three estimates of the predictions: the network's own, the cheap model's with
    what the network says it lacks, and that of a `Correction` which was given, and stays as it is.
    The test is on the blend of them that errs least.

    Attributes:
        halves: What each half moves under; empty until the first particles have been drawn.
        boundary: The number of the second half's first particle.
        first: The number of the first of the particles that are being moved, if any are.
        floor: The cheap log-likelihood wherever the blend has none, which keeps that in reach.
    """

    def __init__(
        self,
        exact: Target,
        cheap: Target | None,
        learner: Learner,
        on_count: Callable[[int, int], None],
        dtype: torch.dtype,
    ) -> None:
        self.exact, self.cheap, self.learner, self.on_count = exact, cheap, learner, on_count
        self.dim, self.dtype, self.learns = exact.prior.dim, dtype, learner.learns
        self.solver = WithSolutions(exact, learner)
        emulates = hasattr(learner.network, "estimates")
        self.given: Any = learner.network if emulates else None
        self.fixed: Any = None if emulates else learner.network
        self.halves: list[Half] = []
        self.boundary, self.floor, self.cheap_has_gradient = 0, 0.0, False
        self.first: int | None = None
        self._unlearnt: list[Tensor] = []

    @property
    def network(self) -> Any:
        """The network that has learnt from more solves, if there is any."""
        taught = (half.network for half in self.halves if half.network is not None)
        return max(taught, key=lambda each: each.description.get("solves", 0), default=None)

    def begin(self, drawn: Particles, blocks: Blocks, generator: torch.Generator) -> Particles:
        """Learn from the first particles, `drawn` by the `solver`. Returns them without notes."""
        self.halves, self.boundary = [], blocks.count // 2
        numbers = torch.arange(blocks.count, device=drawn.coordinates.device)
        plain = self._kept(blocks.mine(numbers), drawn)
        self.learn(blocks, 1.0, generator)
        return plain

    def follow(self, old: Particles, blocks: Blocks, ancestors: Tensor) -> None:
        """Begin a stage, whose particles descend from those `ancestors`, in order, among the `old`.

        If one half has died out, the other is cut in two. Its network has seen neither part.
        """
        self.first, self.boundary = None, int((ancestors < self.boundary).sum())
        if self.boundary in (0, len(ancestors)):
            self.halves, self.boundary = [self.halves[self.boundary == 0]] * 2, len(ancestors) // 2
        self.floor = float(blocks.rows(old.log_likelihood)[ancestors].min())
        if self.cheap is not None:
            points = blocks.rows(old.coordinates, ancestors[[0, -1]])
            self.cheap_has_gradient = self.cheap.has_gradient(points[:, : self.cheap.prior.dim])

    def evaluate(self, coordinates: Tensor) -> Particles:
        """Particles with the cheap log-likelihood, and no predictions."""
        parts = self._by_half(coordinates)
        values = torch.cat([self._target(half).evaluate(z).log_likelihood for half, z in parts])
        floored = values.where(values.isfinite(), self.floor)
        return Particles(coordinates, floored, coordinates.new_empty(len(coordinates), 0))

    def gradient(self, coordinates: Tensor) -> Tensor:
        """The cheap log-likelihood's gradient, or the network's own if the cheap model has none."""
        parts = self._by_half(coordinates)
        return torch.cat([self._target(self._smooth(half)).gradient(z) for half, z in parts])

    def has_gradient(self, points: Tensor) -> bool:
        """Whether torch can differentiate the cheap log-likelihood at these few `points`."""
        return self._target(self._smooth(self.halves[0])).has_gradient(points)

    def solve(self, numbers: Tensor, points: Tensor) -> Particles:
        """Solve the `points` that the particles of those `numbers` propose; keep the solves."""
        return self._kept(numbers, self.solver.evaluate(points))

    def learn(self, blocks: Blocks, temperature: float, generator: torch.Generator) -> float | None:
        """Teach each half what the other has solved since the last time.

        Returns:
            How the error in the log-likelihood scattered on those solves, before they were learnt.
        """
        widths = [1, 1, self.dim, self.solver.data, self.solver.width]
        none = torch.empty(0, sum(widths), dtype=torch.float64, device=generator.device)
        table, self._unlearnt = blocks.joined(torch.cat([none, *self._unlearnt])), []
        if not len(table := table[table[:, 1].isfinite()]) and self.halves:
            return None
        numbers, density, points, predictions, notes = table.split(widths, 1)
        targets = [predictions]
        if self.cheap is not None:
            guess = self.cheap.evaluate(points[:, : self.cheap.prior.dim].to(self.dtype))
            targets.append(predictions - guess.predictions)
        places, solutions = self.solver.parts(notes)
        solved = TrainingSolves(points.float(), torch.stack(targets, 1), solutions.float())
        halves, scatters = self.halves or [self._untaught(solved)] * 2, []
        self.halves, in_second = [], numbers[:, 0] >= self.boundary
        for half, rows in zip(halves, (in_second, ~in_second), strict=True):
            seed, fresh = draws.seed_from(generator), solved.at(rows)
            half, scatter = replace(half, solved=half.solved.followed_by(fresh)), 0.0
            if len(fresh.points) >= FEWEST and len(half.shares):
                guessed = self._target(half).evaluate(points[rows].to(self.dtype)).log_likelihood
                errors = (density[rows, 0] - guessed)[guessed.isfinite()]
                scatters.append(scatter := float(errors.std()) if len(errors) > 1 else math.inf)
            errs = half.network is None or temperature * scatter > _GOOD_SCATTER
            if len(half.solved.points) >= FEWEST:
                taught = self._taught(half, fresh, places, seed) if self.learns and errs else half
                half = self._blended(taught)
            self.halves.append(half)
        return sum(scatters) / len(scatters) if scatters else None

    def _kept(self, numbers: Tensor, solved: Particles) -> Particles:
        """Keep what the particles with those `numbers` have `solved`; return it without notes."""
        points, density, predictions, notes = (part.double() for part in solved.tensors())
        self._unlearnt.append(torch.column_stack([numbers, density, points, predictions, notes]))
        return replace(solved, notes=None)

    def _untaught(self, like: TrainingSolves) -> Half:
        """A half that has only what was given, and estimates nothing if that is no network."""
        count = len(self._estimates_of(self.given))
        shares = like.targets.new_full((count,), 1 / max(count, 1))
        biases = like.targets.new_zeros(count, self.solver.data)
        return Half(self.given, shares, biases, like.at(slice(0)))

    def _taught(self, half: Half, fresh: TrainingSolves, places: Tensor, seed: int) -> Half:
        """The `half` after a lesson. A copy is taught, since a saved state may refer to the old."""
        learner, solved = self.learner, half.solved
        latest = solved.at(slice(-TUNING.surrogate_training_solves, None))
        noise = learner.noise_at(latest.points.to(self.dtype), latest.targets[:, 0])
        network = copy.deepcopy(half.network)
        if network is None:
            inputs = learner.inputs_at(latest.points.to(self.dtype))
            network = learner.new_emulator(inputs, *latest[1:], places, noise, seed)
        if len(unseen := fresh.at(slice(TUNING.trial_draws)).targets[:, -1]):
            said = network(*learner.inputs_at(fresh.points[: len(unseen)].to(self.dtype)))
            errors = {"uncorrected": unseen - unseen.nanmean(0), "corrected": unseen - said}
            sizes = {name: (each / noise).norm(dim=1).nanmean() for name, each in errors.items()}
            network.description["errors"] = {name: float(size) for name, size in sizes.items()}
        network.description.pop(OVER_THE_PRIOR, None)
        network.description["solves"] = network.description.get("solves", 0) + len(fresh.points)

        def examples(rows: Tensor) -> tuple[Tensor, ...]:
            some = solved.at(rows)
            return *learner.inputs_at(some.points.to(self.dtype)), some.targets, some.solutions

        network.teach(examples, len(solved.points), noise, seed % 2**32)
        return replace(half, network=network)

    def _blended(self, half: Half) -> Half:
        """The `half` with the biases and the shares that suit its latest solves best.

        An estimate with a small share is left out, which spares its evaluations.
        """
        if not (estimates := self._estimates_of(half.network)):
            return half
        latest = half.solved.at(slice(-TUNING.trial_draws, None))
        points, exact = latest.points.to(self.dtype), latest.targets[:, 0]
        guess, errors = exact - latest.targets[:, -1], []
        for rows in torch.arange(len(points), device=points.device).split(self.exact.rows):
            found = self._estimates(half, self.exact.prior(points[rows]), guess[rows], estimates)
            errors.append(exact[rows, None] - torch.stack(found, 1))
        biases = (error := torch.cat(errors)).nanmean(0).nan_to_num(0, 0, 0)
        # Where the cheap model has no value, it is as if it had said the mean.
        error = (error - biases).where(error.isfinite(), (exact - exact.mean(0))[:, None])
        scaled = (error / self.learner.noise_at(points, exact)).transpose(0, 1).flatten(1)
        gram, ones = scaled @ scaled.T, biases.new_ones(len(biases))
        shares = torch.linalg.solve_ex(
            gram + _RIDGE * gram.diag().mean() * ones.diag(), ones
        ).result
        shares = shares.nan_to_num(1, 1, 1)
        shares = shares * (shares >= TUNING.overhead_share * shares.max())
        return replace(half, shares=shares / shares.sum(), biases=biases)

    def _estimates_of(self, network: Any) -> list[str]:
        """The names of the estimates that there are with that `network`, which may be None."""
        there = {
            "network": network is not None,
            "corrected": network is not None and self.cheap is not None,
            "given": self.fixed is not None,
        }
        return [name for name in there if there[name]]

    def _estimates(self, half: Half, values: Values, guess: Any, names: list[str]) -> list[Tensor]:
        """The estimates with those `names`, each `[n, m]`, given the cheap model's `guess`."""
        inputs, found = self.learner.inputs(values), {}
        if names != ["given"]:
            outputs = half.network.estimates(*inputs)
            found = {"network": outputs[:, 0], "corrected": guess + outputs[:, -1]}
        if "given" in names:
            found["given"] = guess + self.fixed(*inputs)
        return [found[name] for name in names]

    def _log_likelihood(self, half: Half, coordinates: Tensor) -> Tensor:
        """That of the `half`'s blend. It is flat while there is nothing to blend."""
        estimates, shares = self._estimates_of(half.network), half.shares.tolist()
        if not (rows := [row for row, share in enumerate(shares) if share]):
            return 0 * coordinates[:, 0]
        names, values = [estimates[row] for row in rows], self.exact.prior(coordinates)
        guess: Any = 0
        if self.cheap is not None and names != ["network"]:
            model: Any = self.cheap.likelihood
            guess = model.predict(self.cheap.prior(coordinates[:, : self.cheap.prior.dim]))
        found = torch.stack(self._estimates(half, values, guess, names), 1) + half.biases[rows]
        return self.learner.likelihood.log_density(half.shares[rows] @ found, values)

    def _smooth(self, half: Half) -> Half:
        """The `half` with a blend that has a gradient, if any has. Any force keeps HMC exact."""
        if self.cheap is None or self.cheap_has_gradient or half.network is None:
            return half
        return replace(half, shares=torch.eye(len(half.shares)).to(half.shares)[0])

    def _target(self, half: Half) -> Target:
        """What evaluates the `half`'s blend in blocks, and counts that."""
        # Each point takes a working array of some dozens of hidden fields.
        width = max(self.dim, math.prod(self.learner.shape))
        rows = min(self.exact.rows, block_rows(width, half.shares.device))
        likelihood: Any = partial(self._log_likelihood, half)
        return self.exact.beside(_Coordinates(self.dim), likelihood, rows, self.on_count)

    def _by_half(self, coordinates: Tensor) -> list[tuple[Half, Tensor]]:
        """Each half with its rows of the `coordinates`. Outside a move, the first has them all."""
        cut = len(coordinates) if self.first is None else max(self.boundary - self.first, 0)
        parts = zip(self.halves, (coordinates[:cut], coordinates[cut:]), strict=True)
        return [(half, rows) for half, rows in parts if len(rows)]

    def tensors(self, finished: bool) -> dict[str, Tensor]:
        """What a saved run keeps of the halves. A `finished` one needs their solves no more."""
        kept = {"boundary": torch.tensor(self.boundary, device=CPU)} if self.halves else {}
        for number, half in enumerate(self.halves):
            solved = half.solved.at(slice(0)) if finished else half.solved
            own = {"shares": half.shares, "biases": half.biases, **solved._asdict()}
            own |= self.learner.tensors_of(half.network)
            kept |= {f"{number}.{name}": tensor for name, tensor in own.items()}
        return {PREFIX + name: tensor for name, tensor in kept.items()}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take up the halves that gave these `tensors`."""
        self.halves, self.boundary = [], int(tensors[PREFIX + "boundary"])
        for start in (f"{PREFIX}0.", f"{PREFIX}1."):
            own = {n.removeprefix(start): t for n, t in tensors.items() if n.startswith(start)}
            solved = TrainingSolves(*(own[name] for name in TrainingSolves._fields))
            network = self.learner.network_from(own)
            self.halves.append(Half(network, own["shares"], own["biases"], solved))
