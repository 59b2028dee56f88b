"""A dear model's solves and Jacobians, timed and counted."""

import torch
from torch import Tensor

from torchsmc._core.cost import Cost, samples_at_once
from torchsmc._core.jacobian import Jacobian, Solution, Tape
from torchsmc._core.tuning import TUNING
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.linearised.differences import Differences, residuals_of
from torchsmc.linearised.linearisation import Linearisation, Subspace, orthonormal
from torchsmc.linearised.residuals import Residuals
from torchsmc.smc.state import Unsuitable
from torchsmc.smc.target import Target

#: Predictions are differenced by this step, to pass their changes through a likelihood's errors.
_NUDGE = 1e-6


class Errors:
    """The data's errors, with any unknown noise as it is at one `point` `[dim]`."""

    def __init__(self, model: Residuals, point: Tensor) -> None:
        self._likelihood = model.likelihood
        self._values = model.target.prior(point[None].to(model.dtype))
        self.noise = self._likelihood.noise_levels(self._values, point.new_empty(1, model.count))

    def residuals(self, predictions: Tensor) -> Tensor:
        """The residuals `[n, m]` of the `predictions`, whose squares sum to the misfit."""
        return self._likelihood._standardised(predictions[:, None], self.noise, self._values)[:, 0]

    def log_likelihood(self, predictions: Tensor) -> Tensor:
        """The log-likelihoods `[n]` of the `predictions` `[n, m]`."""
        constant = self._likelihood._log_normalisers(self.noise).sum()
        return constant - self.residuals(predictions).square().sum(1) / 2

    def linearised(self, predictions: Tensor, slopes: Tensor) -> Linearisation:
        """The residuals near the `predictions` `[m]`, which have these `slopes` `[k, m]`."""
        residuals, parts = self.residuals(predictions[None]), slopes.split(TUNING.min_batch)
        moved = torch.cat([self.residuals(predictions + _NUDGE * part.double()) for part in parts])
        return Linearisation(residuals[0], (moved - residuals) / _NUDGE)

    def vjp(self, predictions: Tensor, weights: Tensor) -> Tensor:
        """The gradients `[k, m]`, by the `predictions`, of the residuals' sums with `weights`."""
        found: list[Tensor] = []
        for some in weights.split(TUNING.min_batch):
            with torch.enable_grad():
                copies = predictions.repeat(len(some), 1).requires_grad_()
                found += torch.autograd.grad(self.residuals(copies), copies, some)
        return torch.cat(found)


class Solves:
    """The predictions of a `target`, and their slopes, which a cheap `guide` may lend.

    Attributes:
        cost: What they have cost so far, with all the workers together.
        takes_columns: Whether the solver keeps a solution, and takes many columns through it at
            once. It is taken to until the first solve.
        columns: How many the last Jacobian took.
    """

    def __init__(self, target: Target, guide: Target | None, dtype: torch.dtype) -> None:
        self.target, self.guide, self.model = target, guide, Residuals(target, dtype)
        self.cost = Cost(samples_at_once(target.likelihood) * target.workers)
        self.takes_columns, self.columns = guide is None, 0
        self._scaled: tuple[Residuals, Tensor] | None = None

    def now(self) -> float:
        """The seconds on a clock that all the workers share."""
        return -self.target.seconds_until(0.0)

    def __call__(self, points: Tensor, tape: Tape | None = None) -> Tensor:
        """The predictions `[n, m]` at `points`, with a row of NaN for a failed solve.

        A `tape` records the solutions. Every worker needs those, and so solves all the points.
        """
        began, points, workers = self.now(), points.to(self.model.dtype), 1
        if tape and self.takes_columns:
            with tape.running():
                table = self.target.at_once(points, shared=False)
            self.takes_columns, workers = tape.recorded, self.target.workers
        else:
            table = self.target.at_once(points)
        self.cost.hear(len(points) * workers, self.now() - began)
        return table[:, 1:].where(table[:, :1].isfinite(), torch.nan)

    def jacobian_seconds(self, columns: int) -> float:
        """How long a Jacobian of so many `columns` should take.

        Until one has been timed, lent columns count as free, and a batch that the solver takes at
        once as one call.
        """
        if not self.cost.column and (self.guide or self.takes_columns):
            return 0.0 if self.guide else self.cost.call * columns / TUNING.cpu_group
        return self.cost.seconds(0, columns)

    def subspace(
        self,
        point: Tensor,
        solution: Solution | None,
        weights: Tensor,
        fixed: Tensor,
        window: int,
        generator: torch.Generator,
    ) -> tuple[Subspace, int] | Unsuitable:
        """The predictions' slopes at `point` `[dim]`, in a subspace that holds the point too.

        `weights` and `fixed` are those of `Subspace.sketched`. Finite differences take a `window`
        of at most so many leading coordinates instead. It also returns how many combinations were
        asked for, which is 0 if finite differences have left out coordinates that matter.
        """
        began, asked = self.now(), len(weights)
        self.columns = min(2 * asked, self.model.count)
        if solution is not None:
            jacobian = Jacobian(self._predict, point, solution)
            subspace = Subspace.sketched(jacobian, weights, fixed, point[None])
        elif isinstance(scaled := self._in_noise_levels(point, generator), Unsuitable):
            return scaled
        else:
            model, noise = scaled
            head, fixed = point[None, : model.dim], fixed[fixed < model.dim]
            if isinstance(model, Differences):
                svd = model.spectrum(head, fixed, generator, window)
                rows = torch.cat([svd.above(TUNING.faint).right, head]).index_fill(1, fixed, 0)
                basis, asked = orthonormal(rows), 0 if svd.cut else model.count
                slopes = basis @ svd.right.T * svd.values @ svd.left
                self.columns = 1 + int(svd.right.any(0).sum())
            else:
                basis, slopes = Subspace.sketched(
                    model.jacobian(head), weights * noise, fixed, head
                )
            basis = torch.nn.functional.pad(basis, (0, len(point) - model.dim))
            subspace = Subspace(basis, slopes * noise)
        self.cost.column = (self.now() - began) / self.columns
        return subspace, asked

    def _predict(self, points: Tensor) -> Tensor:
        return self.model.likelihood.predict(self.target.prior(points))

    def _in_noise_levels(
        self, point: Tensor, generator: torch.Generator
    ) -> tuple[Residuals, Tensor] | Unsuitable:
        """The predictions over a fixed noise `[m]`, as residuals that can be differentiated."""
        if self._scaled is None:
            source, noise = self.guide or self.target, Errors(self.model, point).noise.flatten()
            predict = source.likelihood.predict  # type: ignore[attr-defined]
            likelihood = GaussianLikelihood(predict, 0 * noise, noise)
            target = source.beside(source.prior, likelihood, source.rows, source.on_count)
            if isinstance(model := residuals_of(target, self.model.dtype, generator), Unsuitable):
                return model
            self._scaled = model, noise
        return self._scaled
