"""The residuals r(z) = (prediction − datum) / noise, and their derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core import tangents
from torchsmc._core.errors import SolveError
from torchsmc._core.tensors import CPU
from torchsmc._core.tuning import TUNING
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.linearised.linearisation import Derivatives
from torchsmc.priors.base import Spread
from torchsmc.smc.target import Target, if_differentiable


class Answers(NamedTuple):
    """What the model says at n points, in float64. All of a row is NaN where it failed.

    The `log_likelihood` is `[n]`, and the `predictions` and the `residuals` are `[n, m]`.
    """

    log_likelihood: Tensor
    predictions: Tensor
    residuals: Tensor


class Residuals:
    """A `GaussianLikelihood` as a function of the prior's coordinates, counted by `target`.

    Attributes:
        dim: The number of coordinates.
        count: m, the number of data.
        has_tangents: Whether derivatives along directions come from `tangents.jvp`.
        spread: The prior's unknown factor on its field, if it declares one. Like an unknown noise,
            it has no useful joint maximum with the field, and is treated apart.
        trend: `[m, dim]`, or None. A surrogate's predictions gain this times the coordinates,
            beside the target's offset. Set it before that offset, which renews the target's graphs.
    """

    has_gradient = True
    #: The error of a log weight that comes from finite differences in its determinant.
    volume_error = 0.0

    def __init__(self, target: Target, dtype: torch.dtype) -> None:
        assert isinstance(target.likelihood, GaussianLikelihood)
        self.target, self.likelihood, self.dtype = target, target.likelihood, dtype
        self.dim, self.count = target.prior.dim, len(self.likelihood.data)
        self.has_tangents = True
        self.trend: Tensor | None = None
        self.spread: Spread | None = getattr(target.prior, "_spread", None)

    def _call(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The differentiable residuals; and the table `[n, 1 + 2m]` of the three `Answers`."""
        values = self.target.prior(points)
        predictions = self.likelihood.predict(values).to(points.device, torch.float64)
        if self.target.offset is not None:
            predictions = predictions + self.target.offset
        if (trend := self.trend) is not None:
            predictions = predictions + tangents.affine(lambda z: z.double() @ trend.T, points)
        noise = self.likelihood.noise_levels(values, predictions)
        residuals = self.likelihood._standardised(predictions, noise, values)
        with torch.no_grad():
            density = self.likelihood.log_density(predictions, values)
            return residuals, torch.cat([density[:, None], predictions, residuals], 1)

    def _run(
        self, points: Tensor, work: Callable[[Tensor], Tensor], extra_width: int, cost: int
    ) -> tuple[Answers, Tensor]:
        """Apply `work` to blocks of the `points`, and count `cost` evaluations for each point.

        It gives the table of `Answers` and `extra_width` further columns, which are returned apart.
        """

        def guarded(block: Tensor) -> Tensor:
            try:
                return work(block)
            except SolveError as error:
                return self.target.isolate_failures(
                    error, block, guarded, 2 * self.count + extra_width
                )

        table = self.target.blockwise(points, guarded, cost)
        table += 0 * table[:, :1]  # NaN throughout, unless the log-likelihood is finite.
        density, predictions, residuals, rest = table.split(
            [1, self.count, self.count, extra_width], 1
        )
        return Answers(density[:, 0], predictions, residuals), rest

    def at(self, points: Tensor, live: Tensor | None = None) -> Answers:
        """Solve the model at `points` `[n, dim]`.

        Rows that the mask `live` leaves out are not counted, and their answers mean nothing.
        """
        work = partial(self.target.replayed, "answers", lambda block: self._call(block)[1])
        points = self.target.masked(points, live)
        return self._run(points, lambda block: work(block.to(self.dtype)), 0, 1)[0]

    def of(self, points: Tensor, predictions: Tensor) -> Answers:
        """The answers at `points` if the model gave these `predictions`. It takes no solve."""
        values = self.target.prior(points.to(self.dtype))
        residuals = self.likelihood._standardised(
            predictions, self.likelihood.noise_levels(values, predictions), values
        )
        return Answers(self.likelihood.log_density(predictions, values), predictions, residuals)

    def rows(self, points: Tensor, mixes: Tensor) -> tuple[Answers, Tensor]:
        """The answers at `points`, and the rows MJ `[n, p, dim]` of the Jacobian J = ∂r/∂z.

        M is `mixes` `[n or 1, p, m]`. Each of its combinations of residuals takes a backward pass.
        """
        # Copies of a few points share out their gradients, since a batch is the faster.
        count = mixes.shape[1]
        copies = min(TUNING.min_batch // len(points), count // TUNING.gradients_per_copy)
        if not points.is_cpu:  # A GPU takes all the copies in one go.
            copies = min(self.target.rows // len(points), count)
        if copies > 1:
            padded = torch.nn.functional.pad(mixes, (0, 0, 0, -count % copies))
            mixes_of_copies = (
                padded.unflatten(1, (copies, -1)).expand(len(points), -1, -1, -1).flatten(0, 1)
            )
            answers, rows = self._rows(points.repeat_interleave(copies, 0), mixes_of_copies)
            firsts = Answers(*(part[::copies] for part in answers))
            return firsts, rows.unflatten(0, (-1, copies)).flatten(1, 2)[:, :count]
        return self._rows(points, mixes)

    def _rows(self, points: Tensor, mixes: Tensor) -> tuple[Answers, Tensor]:
        """The answers and the rows MJ, from one solve of each point and p backward passes."""
        count = mixes.shape[1]

        def work(block: Tensor) -> Tensor:
            block_mixes = mixes if len(mixes) == 1 else mixes[block[:, -1].long()]
            answers, rows = self._vjps(block[:, :-1], block_mixes)
            return torch.cat([answers, *rows], 1)

        answers, rows = self._run(_numbered(points), work, count * self.dim, 1 + count)
        return answers, rows.unflatten(1, (count, self.dim))

    def along(
        self,
        points: Tensor,
        directions: Tensor,
        reduce: Callable[[Tensor, Tensor], Tensor],
        width: int,
        tolerance: float = 0.0,
    ) -> tuple[Answers, Tensor]:
        """The answers at `points`, and what `reduce` makes of the derivatives along `directions`.

        Args:
            directions: `[k, dim]`, the same for every point.
            reduce: Given the numbers of a block of points and their derivatives `[rows, m, k]`, it
                returns `[rows, width]`. So the derivatives of all the points are never held.
            tolerance: The relative error that the derivatives may have.
        """

        def work(block: Tensor) -> Tensor:
            answers, slopes = self._jvps(block[:, :-1], directions, tolerance)
            return torch.cat([answers, reduce(block[:, -1].long(), slopes)], 1)

        solves = len(directions) if self.has_tangents else self.count
        return self._run(_numbered(points), work, width, 1 + solves)

    def jacobian(self, point: Tensor) -> Derivatives:
        """The Jacobian at one `point` `[1, dim]`."""
        return _AtPoint(self, point)

    def tensors(self) -> dict[str, Tensor]:
        """What a saved run needs: how derivatives are taken, and what the predictions gain."""
        gains = {"offset": self.target.offset, "trend": self.trend}
        given = {name: gain for name, gain in gains.items() if gain is not None}
        return {"has_tangents": torch.tensor(self.has_tangents, device=CPU), **given}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take up the way of taking derivatives, and any offset and trend, from a saved run."""
        self.has_tangents, self.trend = bool(tensors["has_tangents"]), tensors.get("trend")
        self.target.offset = tensors.get("offset")

    def focus(self, directions: Tensor, noisy: Tensor, generator: torch.Generator) -> None:
        """Where gradients are dear, confine `rows` to a few directions, with these among them."""

    def confined(self, vectors: Tensor) -> Tensor:
        """The projection of `vectors` `[n, dim]` on the directions to which `rows` is confined."""
        return vectors

    def _vjps(self, points: Tensor, mixes: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The table of answers, and a gradient `[n, dim]` for each of the p `mixes`."""
        with torch.enable_grad():
            leaf = points.to(self.dtype).contiguous().requires_grad_()
            residuals, answers = self._call(leaf)
            rows = [
                torch.autograd.grad(residuals, leaf, mix.expand_as(residuals), retain_graph=True)[0]
                for mix in mixes.unbind(1)
            ]
        return answers, rows

    def _jvps(self, points: Tensor, directions: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """The table of answers, and the derivatives `[n, m, k]` along the k `directions`."""
        if self.has_tangents:
            with if_differentiable():
                inputs = points.to(self.dtype)
                (_, answers), slopes = tangents.jvp(self._call, inputs, directions, tolerance)
                if slopes is not None:
                    return answers, slopes.permute(1, 2, 0)
        # A model whose gradient cannot be differentiated again gives its Jacobian by rows.
        self.has_tangents = False
        units = torch.eye(self.count, dtype=torch.float64, device=points.device)
        answers, rows = self._vjps(points, units[None])
        return answers, torch.stack([row.double() @ directions.T for row in rows], 1)

    def log_noise(self, points: Tensor) -> Tensor:
        """The log of each datum's noise level at `points`, `[n, m]`. It takes no solve."""
        pieces = []
        for block in points.split(self.target.rows):
            like = block.new_empty(len(block), self.count, dtype=torch.float64)
            values = self.target.prior(block.to(self.dtype))
            pieces.append(self.likelihood.noise_levels(values, like).log().expand_as(like))
        return torch.cat(pieces)

    def log_spread(self, points: Tensor) -> Tensor:
        """The log `[n, 1]` of the prior's unknown factor, but for a constant; 0 if it has none."""
        coordinate, slope, _ = self.spread or (0, 0.0, None)
        return slope * points[:, coordinate, None]

    def noise_slopes(self, points: Tensor, noisy: Tensor) -> Tensor:
        """The derivatives `[n, h, m + 1]` of log standard deviations by the h coordinates `noisy`.

        They are those of each datum's noise, and last that of the field's spread.
        """
        shifts = points.new_zeros(len(noisy) + 1, 1, self.dim)
        shifts[torch.arange(1, len(shifts), device=points.device), 0, noisy] = (
            TUNING.difference_step
        )
        shifted = (points + shifts).flatten(0, 1)
        levels = torch.cat([self.log_noise(shifted), self.log_spread(shifted)], 1).unflatten(
            0, (-1, len(points))
        )
        return (levels[1:] - levels[0]).movedim(0, 1) / TUNING.difference_step

    def turns(self, points: Tensor, noisy: Tensor, vectors: Tensor) -> Tensor:
        """How whitened residuals change with the h coordinates `noisy`, through the correlation.

        If W whitens the errors at a fixed noise level, this is (∂W) W⁻¹v, `[n, h, k, m]`, for each
        v of the `vectors` `[n, k, m]`. It takes no solve.
        """
        likelihood, values = self.likelihood, self.target.prior(points.to(self.dtype))
        levels = likelihood.noise_levels(values, vectors[:, 0])
        errors = likelihood._decorrelated(vectors.transpose(0, 1) * levels, values, inverse=True)
        nudges = TUNING.difference_step * torch.nn.functional.one_hot(noisy, self.dim).to(points)
        nearby = (self.target.prior((points + nudge).to(self.dtype)) for nudge in nudges)
        rewhitened = torch.stack(
            [likelihood._decorrelated(errors, each) / levels for each in nearby]
        )
        return (rewhitened.permute(2, 0, 1, 3) - vectors[:, None]) / TUNING.difference_step

    def rewhitened(self, point: Tensor, other: Tensor, vectors: Tensor) -> Tensor:
        """Whitened errors `[1, k, m]` at a `point`, as the noise at an `other` whitens them."""
        likelihood, like = self.likelihood, vectors[:, 0]
        here, there = (self.target.prior(each.to(self.dtype)) for each in (point, other))
        scaled = vectors.transpose(0, 1) * likelihood.noise_levels(here, like)
        errors = likelihood._decorrelated(scaled, here, inverse=True)
        return (
            likelihood._decorrelated(errors, there) / likelihood.noise_levels(there, like)
        ).transpose(0, 1)

    def noise_coordinates(self, points: Tensor) -> Tensor:
        """The few coordinates on which the noise, or the spread, depends; none if they are many."""
        slopes = torch.zeros_like(points)
        with torch.enable_grad(), if_differentiable():  # They may be NumPy's work.
            leaf = points.clone().requires_grad_()
            total = self.log_noise(leaf).exp().square().sum() + self.log_spread(leaf).sum()
            (slopes,) = torch.autograd.grad(total, leaf)
        noisy = (slopes != 0).any(0).nonzero()[:, 0]
        return noisy if len(noisy) <= min(TUNING.watched, self.dim - 1) else noisy[:0]


class _AtPoint(NamedTuple):
    """The `Derivatives` of a `model`'s residuals at one `point` `[1, dim]`."""

    model: Residuals
    point: Tensor

    def vjp(self, weights: Tensor) -> Tensor:
        return self.model.rows(self.point, weights[None])[1][0]

    def jvp(self, directions: Tensor) -> Tensor:
        width = self.model.count * len(directions)
        flat = self.model.along(self.point, directions, lambda _, x: x.flatten(1), width)[1]
        return flat.view(self.model.count, -1).T


def _numbered(points: Tensor) -> Tensor:
    """The `points` with their row numbers as a last column, which follows them into any block."""
    numbers = torch.arange(len(points), dtype=torch.float64, device=points.device)
    return torch.cat([points, numbers[:, None]], 1)
