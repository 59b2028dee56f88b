"""Randomised maximum likelihood (RML), with the MAP point's Jacobian for every sample.

A sample minimises |z − a|² + |r(z) + ε|², for its own draws a of the prior and ε of the noise. It
moves only within the Jacobian's subspace, and outside that it stays at a. It begins at the linear
model's minimum, which is a draw from the Laplace approximation. For a linear model whose
informed directions are all in the subspace, the minima are exact samples.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.particles import Particles
from torchsmc.linearised.approximate.descent import MapSearch
from torchsmc.linearised.approximate.hyperparameters import amplitude_ratios
from torchsmc.linearised.approximate.solves import Errors, Solves
from torchsmc.linearised.gaussian import laplace_evidence


@dataclass
class Members:
    """A row for each sample. Points are components in the subspace.

    Attributes:
        seeds: Of its draws a and ε.
        anchors, noise: The components of a, and ε.
        best, predicted, costs: Its best point so far. The cost is infinite until it has one.
        trials, scales, promises: Its next point, that step's share of the whole, and its gain.
        solves: How many it has had.
    """

    seeds: Tensor
    anchors: Tensor
    noise: Tensor
    best: Tensor
    predicted: Tensor
    costs: Tensor
    trials: Tensor
    scales: Tensor
    promises: Tensor
    solves: Tensor

    def joined(self, more: "Members") -> "Members":
        """These samples, followed by `more`."""
        names = (each.name for each in fields(self))
        return Members(*(torch.cat([getattr(self, n), getattr(more, n)]) for n in names))


class Ensemble:
    """The samples around the end of a `descent`, which begin as any `members` say."""

    def __init__(self, solves: Solves, descent: MapSearch, members: Members | None) -> None:
        self.solves, self.descent, self.subspace = solves, descent, descent.subspace
        self.errors, self.linear = (
            Errors(solves.model, descent.point),
            descent.linearisation(solves),
        )
        self.members = members

    def __len__(self) -> int:
        return 0 if self.members is None else len(self.members.seeds)

    @property
    def solved(self) -> Tensor:
        """The numbers of the samples that have a solution."""
        assert self.members is not None
        return self.members.costs.isfinite().nonzero()[:, 0]

    @property
    def solves_made(self) -> int:
        """How many solves all the samples have had."""
        return 0 if self.members is None else int(self.members.solves.sum())

    def _drawn(self, seeds: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """Each sample's a and ε, and the factors from its own coordinates to the MAP point's.

        Its hyperparameters scatter around their estimate. All the samples are fitted in the MAP
        point's coordinates, in which a sample with a wider prior has a longer a.
        """
        point, noisy = self.descent.point, self.descent.noisy
        sizes = [len(point), len(self.descent.predictions)]
        generators = (draws.seeded(torch.Generator(point.device), n) for n in seeds.tolist())
        rows = [draws.normal((1, sum(sizes)), each, torch.float64) for each in generators]
        anchors, noise = torch.cat(rows).split(sizes, 1)
        anchors[:, noisy] = point[noisy] + anchors[:, noisy] @ self.descent.noise_root
        ratios = amplitude_ratios(self.solves.model, anchors, point)
        return (anchors, noise, 1.0) if ratios is None else (anchors * ratios, noise, ratios)

    def _points(self, rows: Tensor, components: Tensor) -> Tensor:
        assert self.members is not None
        moved = self.subspace.spanned(components - self.members.anchors[rows])
        anchors, _, ratios = self._drawn(self.members.seeds[rows])
        return moved.add_(anchors).div_(ratios)

    def _linear_minima(self, anchors: Tensor, noise: Tensor) -> Tensor:
        centre = self.subspace.within(self.descent.point[None])
        return centre + self.linear.step(centre - anchors, self.linear.residuals + noise)

    def add(self, count: int, generator: torch.Generator) -> None:
        """New samples, each solved once.

        They begin at the linear model's minima, plus the mean of what the others have to add to
        theirs: a rough field conducts less than the smooth MAP point, for one thing.
        """
        seeds = torch.randint(2**32, (count,), generator=generator, device=generator.device)
        drawn, noise, _ = self._drawn(seeds)
        anchors = self.subspace.within(drawn)
        start, old = self._linear_minima(anchors, noise), self.members
        if old is not None and len(rows := self.solved) >= TUNING.check_points:
            start += (old.trials - self._linear_minima(old.anchors, old.noise))[rows].mean(0)
        ones, unknown = torch.ones_like(start[:, 0]), torch.full_like(noise, torch.nan)
        known = (seeds, anchors, noise.clone(), start.clone(), unknown, torch.inf * ones, start)
        new = Members(*known, ones, 0 * ones, torch.zeros_like(seeds))
        self.members = new if old is None else old.joined(new)
        self.improve(torch.arange(len(self) - count, len(self), device=seeds.device))

    def unsettled(self) -> Tensor:
        """The numbers of the samples that another solve would improve, the most promising first."""
        members = self.members
        assert members is not None
        order = members.promises.argsort(descending=True, stable=True)
        worth = members.promises > self.descent.least_gain
        return order[(worth & (members.solves < TUNING.max_inner_steps))[order]]

    def _steering(self, predictions: Tensor) -> Tensor:
        """The residuals, with those compressed that no linear model would give.

        The head in a cell that is pumped dry falls by hundreds of times its noise. A step in
        proportion to that would spoil the fit everywhere else. So a residual that is farther from
        the MAP point's than noise explains steers by its logarithm.
        """
        away = self.errors.residuals(predictions) - self.linear.residuals
        beyond = (away.abs() / TUNING.standard_errors).clamp(min=1)
        return self.linear.residuals + away * (1 + beyond.log()) / beyond

    def improve(self, rows: Tensor) -> None:
        """Solve those samples at their next points, and choose the points after those.

        The residuals are taken to be linear between a sample's best point and its last. The next
        step begins at the minimum on that line, which makes up for some of the Jacobian's error.
        """
        members = self.members
        assert members is not None
        trials, first = members.trials[rows], members.solves[rows] == 0
        predictions = self.solves(self._points(rows, trials))

        def terms(components: Tensor, residuals: Tensor) -> Tensor:
            anchors, noise = members.anchors[rows], members.noise[rows]
            return torch.cat([components - anchors, residuals + noise], 1)

        costs = terms(trials, self.errors.residuals(predictions)).square().sum(1) / 2
        new = terms(trials, self._steering(predictions))
        old = terms(members.best[rows], self._steering(members.predicted[rows]))
        old = old.where(~first[:, None], new)
        change, farthest = (new - old).nan_to_num(), 1 + TUNING.max_nonlinearity
        share = (-(old * change).sum(1) / change.square().sum(1)).nan_to_num().clamp(0, farthest)
        offsets, residuals = (old + share[:, None] * change).tensor_split([trials.shape[1]], 1)
        scales = (
            members.scales[rows] * share.clamp(min=1 / TUNING.trust_growth).where(~first, 1)
        ).clamp(max=1)
        steps, better = self.linear.step(offsets, residuals), costs < members.costs[rows]
        members.best[rows[better]] = trials[better]
        members.predicted[rows[better]] = predictions[better]
        members.costs[rows[better]] = costs[better]
        members.trials[rows] = members.anchors[rows] + offsets + scales[:, None] * steps
        members.scales[rows], members.solves[rows] = scales, members.solves[rows] + 1
        # The minimum on the line has not been solved, so its gain is still to be had.
        on_the_line = (
            new.where(better[:, None], old).square() - (old + share[:, None] * change).square()
        )
        members.promises[rows] = (
            on_the_line.sum(1) / 2 + scales * self.linear.gain(steps)
        ).nan_to_num()

    def particles(self) -> Particles:
        """The samples that have a solution, each with the log-likelihood under its own noise."""
        members, model, found = self.members, self.solves.model, []
        assert members is not None
        for rows in self.solved.split(TUNING.min_batch):
            points, predictions = self._points(rows, members.best[rows]), members.predicted[rows]
            density = model.of(points, predictions).log_likelihood
            found.append(Particles(points.to(model.dtype), density, predictions.to(model.dtype)))
        return Particles.joined(found)

    def misfits(self) -> tuple[Tensor, float]:
        """χ² of each sample that has a solution; and their mean χ² if the model were linear."""
        members, linear, rows = self.members, self.linear, self.solved
        assert members is not None
        centre = self.subspace.within(self.descent.point[None])
        steps = self._linear_minima(members.anchors[rows], members.noise[rows]) - centre
        expected = (linear.residuals + steps @ linear.slopes).square().sum(1).mean()
        return self.errors.residuals(members.predicted[rows]).square().sum(1), float(expected)

    def log_evidence(self) -> float:
        """Laplace's estimate, in the subspace and for the hyperparameters."""
        descent = self.descent
        height = self.errors.log_likelihood(descent.predictions[None])
        volume = descent.noise_root.slogdet()[1] + self.linear.log_volume
        return laplace_evidence(height, descent.point, volume)
